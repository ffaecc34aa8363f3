"""The joint fit of the sources and the sky in one piece of an image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..drawing import Painter
from . import equations, noise
from .equations import Boxes, SkyEquations
from .sky import Spline, splines
from .sources import Starlight
from .stamps import SLOPES, Plane, blocks, draw, middle, pick, pixelwise

_LONGEST_STEP = 0.3  # in FWHM: the star's light is linear in its position no further
_WORTH_DRAWING = 0.3  # of the tolerance: a smaller step is not taken
_ODD_PIXEL = 4.0  # sigmas, beyond which a pixel that is no source's starts to lose its weight
_WING_ACCURACY = 0.15  # of a star's light in one pixel of its wings
_HALO_ACCURACY = 0.3  # the same further out, where the model is only a round profile
_LOST_CORE = 0.3  # of that error holds right up to a saturated core, whose charge spills over
_WINGS_FROM = 1.2, 2.5  # in FWHM: where that error sets in, and where it is whole
_MOST_LOST = 0.25  # of a box to saturation: the ring that is left lies where the PSF is best known
_UNEXPLAINED_MISFIT = 20  # divides the weight of light that stands out, but is no source's
_WIDER = 1.6  # a bright star's box over a faint one's
_FAINT_RIM = 2.0  # sigmas: a star with less light at its box's edge needs no wider one


@dataclass(frozen=True)
class Pixels:
    """A piece of an image, in units of the typical noise."""

    data: np.ndarray
    sky: np.ndarray  # a first guess
    variance: np.ndarray  # without the sources' own photons
    mask: np.ndarray
    saturated: np.ndarray
    inverse_gain: np.ndarray | float


@dataclass(frozen=True)
class Settings:
    """What is the same for every piece of an image."""

    fwhm: float
    box: int  # side of the pixels that a star is fitted in
    wide_box: int  # the same for a bright star
    accuracy: float  # of the PSF, pixel by pixel
    fixed: bool = False  # listed sources keep their positions
    gain_from_pixels: bool = False  # such a gain misses what resampling has spread between them
    least_variance: float = 1.0  # how far the residuals may scale `Pixels.variance` down

    @staticmethod
    def boxes(fwhm: float, given: int | None = None) -> tuple[int, int]:
        """`box` and `wide_box`, unless one size is `given` for all stars."""
        box = max(5, int(2.5 * fwhm + 1) | 1)
        return (box, int(_WIDER * box) | 1) if given is None else (given, given)

    @property
    def reach(self) -> float:
        """How far a listed source may move along each axis."""
        return max(self.fwhm, 1.5)


def _robust(
    weight: np.ndarray, data: np.ndarray, model: np.ndarray, unexplained: np.ndarray
) -> np.ndarray:
    """The `weight`, lowered for odd pixels and for light that is no source's."""
    misfit = np.square(data - model)
    misfit *= weight
    misfit *= _ODD_PIXEL**-2
    misfit[unexplained] += _UNEXPLAINED_MISFIT
    return np.divide(weight, misfit.clip(1, np.inf, out=misfit), out=misfit)


class Scene(Starlight):
    """Pixels, and their model: a smooth sky and the light of point sources."""

    def __init__(self, pixels: Pixels, painter: Painter, settings: Settings) -> None:
        super().__init__(pixels.data.shape, painter, settings.box, settings.wide_box)
        self.pixels, self.settings = pixels, settings
        # Charge bleeds along columns, and leaves the pixel at each end part full but unflagged.
        spoilt = pixels.mask | pixels.saturated
        spoilt[1:] |= pixels.saturated[:-1]
        spoilt[:-1] |= pixels.saturated[1:]
        self.good = Plane(~spoilt)
        self.saturated = Plane(pixels.saturated)
        self.sky = pixels.sky.copy()
        self.starlight = Plane(pixels.data - self.sky)  # the data less the sky
        self.weight = Plane(np.zeros(self.shape, np.float32))
        self.skies = splines(self.shape, settings.fwhm)
        self.spline: Spline = self.skies[0]
        self.response = 1.0  # the share of a faint star's signal that the sky leaves to it
        self.pixel_variance = pixels.variance  # of the sky in single pixels
        self.sky_variance = pixels.variance  # the same, raised to give a flux its true error
        self.wing_variance = Plane(np.zeros(self.shape, np.float32))  # of the model itself
        self.photon_excess = 1.0  # the same factor for the sources' photons
        self.careful = False  # whether bright stars get their wide boxes, which cost time
        self.unexplained = np.zeros(self.shape, bool)  # light that is no point source's

    def residual(self) -> np.ndarray:
        """The data less the model."""
        return self.starlight.image - self.light.image

    def residual_at(self, index: np.ndarray) -> np.ndarray:
        """The same at flat pixels."""
        return self.starlight.flat.take(index) - self.light.flat.take(index)

    def precision(self, accuracy: float, index: np.ndarray | None = None) -> np.ndarray:
        """The inverse variance of all pixels or of flat ones, with a PSF of this `accuracy`."""
        images = (
            self.sky_variance,
            self.light.image,
            self.pixels.inverse_gain,
            self.wing_variance.image,
        )

        def inverse(good: np.ndarray, *terms: np.ndarray) -> np.ndarray:
            sky, light, gain, wings = terms
            total = noise.variance(sky, light, gain * self.photon_excess, accuracy)
            total += wings
            return np.divide(good, total, out=total)

        good = self.good.image if index is None else self.good.flat.take(index)
        return pixelwise(inverse, good, *(pick(one, index) for one in images))

    def set_sky(self, sky: np.ndarray) -> None:
        """Take another image for the sky."""
        self.sky = sky
        np.subtract(self.pixels.data, sky, out=self.starlight.image)

    # The pixels that each source is fitted in

    def _bright(self) -> np.ndarray:
        """The sources whose light stands above the noise beyond a faint one's box."""
        edge = middle(self.sources.stamps, self.settings.box)[:, [0, -1]].max((1, 2), initial=0)
        return edge * abs(self.sources.flux) > _FAINT_RIM * np.sqrt(self.at(self.pixel_variance))

    def _choose_boxes(self) -> None:
        """A faint star needs only its core, and a saturated one a ring of pixels about that."""
        sources, box, wide = self.sources, self.settings.box, self.settings.wide_box
        sources.box[:] = np.where(self._bright() & self.careful, wide, box)
        rows = np.arange(len(sources))
        side, largest = box, np.inf if self.painter.wings else self.size
        while rows.size and side < min(largest, 2 * max(self.shape)):
            lost = self.saturated.cut(sources.centres[rows], side).mean((1, 2))
            rows, side = (
                rows[lost > (_MOST_LOST if side > box else 0)],
                int(min(1.4 * side, largest)) | 1,
            )
            sources.box[rows] = np.maximum(sources.box[rows], side)

    def boxes(self, rows: np.ndarray, sides: np.ndarray | None = None) -> Iterator[Boxes]:
        """The directions of some sources, in their own boxes or in boxes of other `sides`."""
        sources, painter = self.sources, self.painter
        sides = sources.box[rows] if sides is None else sides
        for side in np.unique(sides):
            some = rows[sides == side]
            centres = sources.centres[some]
            if side <= self.settings.wide_box:
                stamps, slopes = middle(sources.stamps, side), middle(sources.slopes, side)
                directions = np.concatenate([stamps[some, None], slopes[some]], 1)
            else:
                offsets, orders = sources.xy[some] - centres, ((0, 0), *SLOPES)
                directions = draw(sources.psfs[some], painter.factor, offsets, (side, side), orders)
                if painter.wings is not None:
                    haloes = painter.haloes(sources.xy[some], centres, side)
                    down, along = np.gradient(haloes, axis=(1, 2))
                    directions += np.stack([haloes, -along, -down], 1)
            # A position that is fixed has no direction, and so takes no step.
            moving = sources.flux[some] * self.free[some]
            directions[:, 1:] *= moving[:, None, None, None].astype(np.float32)
            yield Boxes(some, self.light.index(centres, side), directions)

    @property
    def free(self) -> np.ndarray:
        """Which sources have their positions fitted."""
        return (self.sources.listed < 0) | (not self.settings.fixed)

    def lost_light(self, rows: np.ndarray) -> np.ndarray:
        """The share of each of some sources' light that falls on saturated pixels."""
        hidden = self.saturated.cut(self.sources.centres[rows], self.size)
        return np.sum(self.sources.stamps[rows] * hidden, (1, 2))

    def _doubt_wings(self) -> None:
        """A PSF is far less exact in its wings than in its core, which bright stars show."""
        sources, steps = self.sources, np.arange(self.size) - self.size // 2
        errors = np.multiply(self.haloes.flat, _HALO_ACCURACY, out=self.wing_variance.flat)
        errors *= errors
        rows = np.flatnonzero(self._bright())
        if not rows.size:
            return
        radius = np.hypot(steps, steps[:, None])
        outer = np.interp(radius / self.settings.fwhm, _WINGS_FROM, (0, 1)).astype(np.float32)
        # Where the model dips below the mean of its ring, its error does not.
        rings = np.rint(radius / 1.5).astype(int).ravel()
        means = np.bincount(rings, sources.stamps[rows[:50]].mean(0).ravel()) / np.bincount(rings)
        least = means[rings].reshape(radius.shape).astype(np.float32)
        for part in blocks(len(rows), self.size**2):
            some = rows[part]
            errors = np.maximum(outer, _LOST_CORE * self.lost_light(some)[:, None, None])
            errors *= np.maximum(sources.stamps[some], least)
            errors *= (_WING_ACCURACY * sources.flux[some, None, None]).astype(np.float32)
            self.wing_variance.add(sources.centres[some], errors**2)

    def reweigh(self, *, with_sky: bool = False) -> None:
        """Set the pixels' weights from the model: in the boxes, and `with_sky` everywhere.

        What is no point source must not pull on the sky. Outside all boxes, odd pixels lose their
        weight. A box with a clear misfit loses weight as a whole, which leaves its own flux as it
        is, and makes that flux's error honest.
        """
        sources, weight = self.sources, self.weight
        self.refresh()
        self._choose_boxes()
        self._doubt_wings()
        if with_sky:
            plain, maps = self.precision(self.settings.accuracy), (self.starlight, self.light)
            pixelwise(
                _robust, plain, *(one.image for one in maps), self.unexplained, out=weight.image
            )
        doubtful = []
        for side in np.unique(sources.box):
            index = weight.index(sources.centres[sources.box == side], side)
            weight.flat[index] = plain = self.precision(self.settings.accuracy, index)
            count = np.maximum(np.count_nonzero(plain, (1, 2)), 1)
            excess = np.sum(self.residual_at(index) ** 2 * plain, (1, 2)) / count
            excess /= 1 + 3 * np.sqrt(2 / count)
            bad = excess > 1
            doubtful.append((index[bad], plain[bad] / excess[bad, None, None].astype(np.float32)))
        for index, lowered in doubtful:
            np.minimum.at(weight.flat, index.ravel(), lowered.ravel())

    # Fitting

    def fit(self, tolerance: float, passes: int, steps: int = 6) -> None:
        """Gauss-Newton, until no parameter is `tolerance` of its error from its best value.

        Each pass sets the weights, and moves the sky and all sources at once. In the `steps` that
        follow, the sources that have settled drop out.
        """
        for _ in range(passes):
            self.reweigh(with_sky=True)
            everyone = np.arange(len(self.sources))
            largest = self._step(everyone, tolerance, with_sky=True)
            self.settle(tolerance, steps)
            if largest < 5 * tolerance:
                break

    def settle(self, tolerance: float, steps: int) -> None:
        """Move the sources that have not settled, along with their close neighbours."""
        for _ in range(steps):
            sources = self.sources
            if sources.settled.all():
                break
            near = KDTree(sources.xy[~sources.settled])
            distance = near.query(sources.xy, distance_upper_bound=1.5 * self.settings.fwhm)[0]
            self._step(np.flatnonzero(np.isfinite(distance)), tolerance, with_sky=False)

    def prior(self, count: int) -> np.ndarray:
        """(count, 3) slight precisions that keep a star with no signal near its place."""
        return np.tile([1e-16, *[(2 / self.settings.fwhm) ** 2] * 2], (count, 1))

    def _step(self, rows: np.ndarray, tolerance: float, *, with_sky: bool) -> float:
        """One step. Gives the change in flux, in sigmas, that all but a few stars stayed under."""
        sources, weight = self.sources, self.weight
        groups, sky = list(self.boxes(rows)), None
        if with_sky:
            own = self.spline.normal(weight.image)
            images = weight.image, self.starlight.image, self.light.image
            gradient = self.spline.adjoint(
                pixelwise(lambda w, data, fit: w * (data - fit), *images)
            )
            if not groups:
                none = sparse.csr_array((0, 0), dtype=np.float32), np.empty(0), np.empty(0)
                cross = sparse.csr_array((0, self.spline.size), dtype=np.float32)
                sky = SkyEquations(own, cross, gradient, self.spline.unmix)
                change = equations.solve(*none, tolerance, sky)[1]
                self.set_sky(self.sky + self.spline.image(change))
                return 0.0
        rows = np.concatenate([one.rows for one in groups])
        weighted = [one.directions * weight.flat.take(one.index)[:, None] for one in groups]
        pairs = list(zip(groups, weighted, strict=True))
        if with_sky:
            cross = [self.spline.products(sources.centres[one.rows], boxes) for one, boxes in pairs]
            sky = SkyEquations(own, sparse.vstack(cross, "csr"), gradient, self.spline.unmix)
        pull = np.concatenate(
            [np.einsum("nkyx,nyx->nk", boxes, self.residual_at(one.index)) for one, boxes in pairs]
        )
        normal = equations.normal_matrix(groups, weight.flat)
        information = normal.diagonal().reshape(-1, 3).astype(float)
        damping = self.prior(len(rows))
        damping[:, 1:] += sources.damping[rows, None] * (information + damping)[:, 1:]
        damping[:, 1:][self._held(rows, pull[:, 1:])] = 1e20
        step, change = equations.solve(normal, damping.ravel(), pull.ravel(), tolerance, sky)
        if with_sky:
            self.set_sky(self.sky + self.spline.image(change))
        size = self._take(rows, step.reshape(-1, 3), np.sqrt(information), tolerance)
        return float(np.quantile(size[:, 0], 0.98))

    def _held(self, rows: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Which coordinates of listed sources are at their bound, and pulled beyond it."""
        sources = self.sources
        outwards = (sources.xy[rows] - sources.start[rows]) * np.sign(pull)
        return (outwards > 0.999 * self.settings.reach) & (sources.listed[rows, None] >= 0)

    def _take(
        self, rows: np.ndarray, step: np.ndarray, sharpness: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Take as much of a step as is safe. `sharpness` is the inverse of the errors."""
        sources, longest = self.sources, _LONGEST_STEP * self.settings.fwhm
        size = abs(step) * sharpness
        length = np.hypot(*step[:, 1:].T)
        move = step[:, 1:] * (longest / np.maximum(length, longest))[:, None]
        move[size[:, 1:].max(1) < _WORTH_DRAWING * tolerance] = 0
        # Levenberg-Marquardt, star by star: one that overshoots or turns back is held more firmly.
        last = sources.last_move[rows]
        wild = (length > longest) | (np.sum(move * last, 1) < -0.5 * np.sum(last**2, 1))
        sources.damping[rows] *= np.where(wild, 3, 0.5)
        sources.damping[rows] += 0.03 * wild
        sources.last_move[rows] = move

        listed, start, reach = sources.listed[rows] >= 0, sources.start[rows], self.settings.reach
        xy, flux = sources.xy[rows] + move, sources.flux[rows] + step[:, 0]
        xy[listed] = xy.clip(start - reach, start + reach)[listed]
        # A detected source fades step by step, so that no pair runs off to opposite fluxes.
        flux[~listed] = np.maximum(flux, 0.3 * sources.flux[rows])[~listed]
        size[:, 0] = abs(flux - sources.flux[rows]) * sharpness[:, 0]
        worth = size.max(1) >= _WORTH_DRAWING * tolerance
        self.update(rows[worth], flux[worth], xy[worth])
        sources.settled[rows] = size.max(1) < tolerance
        return size

    def errors(self, neighbours: int = 14) -> np.ndarray:
        """(n, 3) errors of flux, x and y, from the pixels, the neighbours and the sky."""
        sources = self.sources
        result = np.empty((len(sources), 3))
        groups = list(self.boxes(np.arange(len(sources))))
        if not groups:
            return result
        rows = np.concatenate([one.rows for one in groups])
        normal = equations.normal_matrix(groups, self.weight.flat)
        result[rows] = equations.variances(normal, self.prior(len(rows)), neighbours)
        for one in groups:
            star, weight = one.directions[:, 0], self.weight.flat.take(one.index)
            # The sky's own variance is that which takes 1 - response from a faint star's signal.
            faint = middle(sources.stamps, self.settings.box)[one.rows]
            per_sky = np.sum(faint**2, (1, 2)) / np.sum(faint, (1, 2)) ** 2
            sky = (1 / self.response - 1) * per_sky * self.at(self.sky_variance, one.rows)
            information = np.sum(weight * star**2, (1, 2), float) + 1e-30
            result[one.rows, 0] += sky * (np.sum(weight * star, (1, 2)) / information) ** 2
        return np.sqrt(result)

    def at(self, image: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """An image's values at the sources' middle pixels, or the nearest that it has."""
        x, y = self.sources.centres[rows].clip(0, np.array(self.shape[::-1]) - 1).T
        return image[y, x]
