"""`Patch`: the joint fit of the sources and the sky in one tile of a scene."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.neighbours import is_near
from . import equations
from .drawing import Painter
from .equations import Boxes, SkyEquations
from .flaws import Flaws, PixelFlag
from .model_errors import PROFILE_ERROR, paint_errors
from .noise import Noise, variance
from .planes import Plane, enlarge, middle, pick, pixelwise, values_at
from .sky import Sky
from .sources import Starlight
from .stamps import SLOPES, draw

_MAX_STEP = 0.3  # in FWHM: the star's light is linear in its position no further
_MIN_STEP = 0.3  # of the tolerance: a smaller step is not worth drawing
_OUTLIER_SIGMAS = 4.0  # beyond which a pixel that is no source's starts to lose its weight
_MAX_BEND = 6.0  # times the sky's usual bend: a prior that holds only where pixels fail
_NOISE_BEND = 15.0  # that bend from noise alone, in sigmas of the mean between four knots
_SURE_DETECTION = 4.0  # times the threshold, in noise alone: no misfit can undo such a source
_SATURATED_SNR = 100.0  # the least significance of a star that has filled its pixels
_MAX_WING_ERROR = 0.25  # of the light, in detection: more would hide the stars on the wings
_MAX_SATURATED = 0.25  # of a box: the ring that is left then lies where the PSF is best known
_UNEXPLAINED_PENALTY = 20  # divides the weight of light that stands out, but is no source's
_BOX_SIDES = 2.5, 4.0  # in FWHM: for a faint star, and for a bright one
_BRIGHT_SIGMAS = 2.0  # at the edge of a faint star's box: a star with more light there is bright


@dataclass(frozen=True)
class Settings:
    """What is the same for every tile."""

    fwhm: float
    box: int  # side of the pixels that a star is fitted in
    wide_box: int  # the same for a bright star
    fixed: bool  # listed sources keep their positions

    @classmethod
    def of(cls, fwhm: float, box: int | None = None, fixed: bool = False) -> Settings:
        """With the boxes that suit a PSF, unless one `box` is given for all stars."""
        faint = max(5, int(_BOX_SIDES[0] * fwhm + 1) | 1)
        return cls(fwhm, box or faint, box or int(faint * _BOX_SIDES[1] / _BOX_SIDES[0]) | 1, fixed)

    @property
    def reach(self) -> float:
        """How far a listed source may move along each axis."""
        return max(self.fwhm, 1.5)


def _robust(
    weight: np.ndarray, data: np.ndarray, model: np.ndarray, unexplained: np.ndarray
) -> np.ndarray:
    """The `weight`, lowered for outliers and for light that is no source's."""
    misfit = np.square(data - model)
    misfit *= weight
    misfit *= _OUTLIER_SIGMAS**-2
    misfit[unexplained] += _UNEXPLAINED_PENALTY
    return np.divide(weight, misfit.clip(1, np.inf, out=misfit), out=misfit)


class Patch(Starlight):
    """The pixels of a tile, and their model: a smooth sky and the light of sources."""

    def __init__(
        self,
        data: np.ndarray,
        sky_level: np.ndarray,
        sky: Sky,
        noise: Noise,
        flaws: Flaws,
        painter: Painter,
        settings: Settings,
    ) -> None:
        super().__init__(data.shape, painter, settings.box, settings.wide_box)
        self.data, self.noise, self.flaws, self.settings = data, noise, flaws, settings
        self.good = Plane(flaws.bits == 0)
        self.saturated = Plane(flaws.marked(PixelFlag.SATURATED))
        self.starlight = Plane(data - sky_level)  # the data less the sky
        self.weight = Plane.zeros(self.shape)
        #: What the PSF's error in its wings adds to that in its core
        self.wing_variance = Plane.zeros(self.shape)
        #: Set for the final fit, as for `paint_errors`. Only then do bright stars get wide boxes.
        self.core_coherence: float | None = None
        self.unexplained = np.zeros(self.shape, bool)  # light that is no source's
        self.use_sky(sky)

    def use_sky(self, sky: Sky) -> None:
        """Take another flexibility for the sky, with the errors that it leaves."""
        self.sky, pixels = sky, self.noise.sky_variance
        #: The sky's variance, raised so that independent pixels give a flux its true error
        self.flux_variance = pixels * (1 if sky.excess is None else enlarge(sky.excess, self.shape))

    @property
    def correlation(self) -> float:
        """The least factor by which a flux's variance exceeds that from independent pixels."""
        return 1.0 if self.sky.excess is None else float(self.sky.excess.min())

    @property
    def sky_level(self) -> np.ndarray:
        """The image of the sky."""
        return self.data - self.starlight.image

    def residual(self) -> np.ndarray:
        """The data less the model."""
        return self.starlight.image - self.light.image

    def residual_at(self, index: np.ndarray) -> np.ndarray:
        """The same at flat pixels."""
        return self.starlight.flat.take(index) - self.light.flat.take(index)

    def precision(
        self, index: np.ndarray | None = None, coherence: float = 1.0, floor: float = 0.0
    ) -> np.ndarray:
        """The inverse variance of all pixels or of flat ones.

        The PSF's error is multiplied by `coherence`, and is at least `floor` in its core.
        """
        error = max(coherence * self.noise.psf_error.core, floor)
        most = _MAX_WING_ERROR / max(self.noise.psf_error.far, 1e-3)
        in_wings = 1 if coherence == 1 else min(coherence, most)
        # A gain from single pixels misses what resampling has spread between them.
        spread = self.correlation if self.noise.gain_source == "measured" else 1

        def inverse(good: np.ndarray, *terms: np.ndarray) -> np.ndarray:
            sky, light, wings, photons = terms
            total = variance(sky, light, photons, error)
            total += wings * np.float32(in_wings**2)
            return np.divide(good, total, out=total)

        good = self.good.image if index is None else self.good.flat.take(index)
        images = self.flux_variance, self.light.image, self.wing_variance.image
        photons = self.noise.photons(index) * np.float32(spread)
        return pixelwise(inverse, good, *(pick(one, index) for one in images), photons)

    # The pixels that each source is fitted in

    def bright(self) -> np.ndarray:
        """The sources whose light stands above the noise beyond a faint one's box."""
        edge = middle(self.sources.stamps, self.settings.box)[:, [0, -1]].max((1, 2), initial=0)
        sigma = np.sqrt(self.at(self.noise.sky_variance))
        return edge * abs(self.sources.flux) > _BRIGHT_SIGMAS * sigma

    def _choose_boxes(self) -> None:
        """A faint star needs only its core, and a saturated one a ring of pixels about that."""
        sources, box, wide = self.sources, self.settings.box, self.settings.wide_box
        sources.box[:] = box if self.core_coherence is None else np.where(self.bright(), wide, box)
        rows = np.arange(len(sources))
        side = box
        while rows.size and side < 2 * max(self.shape):
            lost = self.saturated.cut(sources.centres[rows], side).mean((1, 2))
            rows, side = rows[lost > (_MAX_SATURATED if side > box else 0)], int(1.4 * side) | 1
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

    def is_saturated(self) -> np.ndarray:
        """Which sources have a saturated pixel in their middle."""
        return np.asarray(self.saturated.cut(self.sources.centres, 3).any((1, 2)))

    def lost_light(self, rows: np.ndarray) -> np.ndarray:
        """The share of each of some sources' light on saturated pixels, if their boxes have any."""
        centres, lost = self.sources.centres[rows], np.zeros(len(rows), np.float32)
        near = self.saturated.cut(centres, self.settings.box).any((1, 2))
        hidden = self.saturated.cut(centres[near], self.size)
        lost[near] = np.sum(self.sources.stamps[rows[near]] * hidden, (1, 2))
        return lost

    def reweigh(self, *, with_sky: bool = False) -> None:
        """Set the pixels' weights from the model: in the boxes, and `with_sky` everywhere.

        What is no point source must not pull on the sky. Outside all boxes, odd pixels lose their
        weight. A box with a clear misfit loses weight as a whole, which leaves its own flux as it
        is, and makes that flux's error honest.
        """
        sources, weight = self.sources, self.weight
        self.refresh()
        self._choose_boxes()
        rows, error = np.flatnonzero(self.bright()), self.noise.psf_error
        lost, fwhm = self.lost_light(rows), self.settings.fwhm
        paint_errors(self.wing_variance, self, rows, lost, error, fwhm, self.core_coherence)
        if with_sky:
            plain, maps = self.precision(), (self.starlight, self.light)
            pixelwise(
                _robust, plain, *(one.image for one in maps), self.unexplained, out=weight.image
            )
        doubtful = []
        for side in np.unique(sources.box):
            index = weight.index(sources.centres[sources.box == side], side)
            weight.flat[index] = plain = self.precision(index)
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
            near = is_near(sources.xy, sources.xy[~sources.settled], 1.5 * self.settings.fwhm)
            self._step(np.flatnonzero(near), tolerance, with_sky=False)

    def prior(self, count: int) -> np.ndarray:
        """(count, 3) slight precisions that keep a star with no signal near its place."""
        return np.tile([1e-16, *[(2 / self.settings.fwhm) ** 2] * 2], (count, 1))

    def _sky_equations(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The normal matrix and the gradient of the sky's coefficients.

        Where the pixels say little, as under a bright star, it bends little more than elsewhere.
        """
        spline, images = (
            self.sky.spline,
            (self.weight.image, self.starlight.image, self.light.image),
        )
        gradient = spline.adjoint(pixelwise(lambda w, data, fit: w * (data - fit), *images))
        bends = spline.bending @ spline.fit(self.sky_level).ravel()
        # A sky that has not been fitted yet is smoother than its noise would make it.
        least = _NOISE_BEND / (spline.x.spacing * spline.y.spacing) ** 0.5
        stiffness = np.float32((_MAX_BEND * max(np.quantile(abs(bends), 0.75), least)) ** -2)
        normal = spline.normal(self.weight.image) + stiffness * spline.roughness
        return normal, gradient - stiffness * (spline.bending.T @ bends)

    def _step(self, rows: np.ndarray, tolerance: float, *, with_sky: bool) -> float:
        """One step. Gives the change in flux, in sigmas, that all but a few stars stayed under."""
        sources, weight = self.sources, self.weight
        groups, sky = list(self.boxes(rows)), None
        if with_sky:
            own, gradient = self._sky_equations()
            if not groups:
                none = sparse.csr_array((0, 0), dtype=np.float32), np.empty(0), np.empty(0)
                cross = sparse.csr_array((0, self.sky.spline.size), dtype=np.float32)
                sky = SkyEquations(own, cross, gradient, self.sky.spline.unmix)
                change = equations.solve(*none, tolerance, sky)[1]
                self.starlight.image -= self.sky.spline.image(change)
                return 0.0
        rows = np.concatenate([one.rows for one in groups])
        weighted = [one.directions * weight.flat.take(one.index)[:, None] for one in groups]
        pairs = list(zip(groups, weighted, strict=True))
        if with_sky:
            cross = [
                self.sky.spline.products(sources.centres[one.rows], boxes) for one, boxes in pairs
            ]
            sky = SkyEquations(own, sparse.vstack(cross, "csr"), gradient, self.sky.spline.unmix)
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
            self.starlight.image -= self.sky.spline.image(change)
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
        sources, longest = self.sources, _MAX_STEP * self.settings.fwhm
        size = abs(step) * sharpness
        length = np.hypot(*step[:, 1:].T)
        move = step[:, 1:] * (longest / np.maximum(length, longest))[:, None]
        move[size[:, 1:].max(1) < _MIN_STEP * tolerance] = 0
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
        fading = ~listed & (flux * sources.flux[rows] < 0.3 * sources.flux[rows] ** 2)
        flux[fading] = 0.3 * sources.flux[rows[fading]]
        size[:, 0] = abs(flux - sources.flux[rows]) * sharpness[:, 0]
        worth = size.max(1) >= _MIN_STEP * tolerance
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
            sky = (1 / self.sky.response - 1) * per_sky * self.at(self.flux_variance, one.rows)
            information = np.sum(weight * star**2, (1, 2), float) + 1e-30
            result[one.rows, 0] += sky * (np.sum(weight * star, (1, 2)) / information) ** 2
            if len(self.galaxies):  # a profile's error is alike all over a star
                host = np.sum(weight * star * self.extended.flat.take(one.index), (1, 2))
                result[one.rows, 0] += (PROFILE_ERROR * host / information) ** 2
        return np.sqrt(result)

    def significance(self, errors: np.ndarray) -> np.ndarray:
        """How surely each source is there, in sigmas: by its flux's error, or else by its light.

        A star that the PSF fits badly has a large error, but it is no less there for that.
        """
        sources, noise, side = self.sources, self.noise, self.settings.box
        index, flux = self.light.index(sources.centres, side), abs(sources.flux)
        star = middle(sources.stamps, side) * self.good.flat.take(index)
        others = abs(self.light.flat.take(index) - star * sources.flux[:, None, None])
        own = flux * middle(sources.stamps, 1)[:, 0, 0]
        outshines = 2 * own > self.light.cut(sources.centres, 1)[:, 0, 0]
        # No trust is put in the model of the neighbours, unless the source outshines them all.
        total = variance(pick(self.flux_variance, index), others, noise.photons(index), 0)
        total[~outshines] += others[~outshines] ** 2
        by_light = flux * np.sqrt(np.sum(star**2 / total, (1, 2))) / _SURE_DETECTION
        by_light[outshines & self.is_saturated()] = _SATURATED_SNR
        return np.sign(sources.flux) * np.maximum(flux / errors, by_light)

    def at(self, image: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """An image's values at the sources' middle pixels, or the nearest that it has."""
        return values_at(image, self.sources.centres[rows])
