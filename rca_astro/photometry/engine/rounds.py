"""Fit, look at what is left, and fit again, until nothing new appears."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from . import detection, noise
from .scene import Scene
from .shapes import shapes
from .stamps import Plane, pixelwise

_MOST_ROUNDS = 12
_ROUGH, _FINE = 1.0, 0.1  # tolerances of the fit, in sigmas: between rounds, and at the end
_PEAK_LOSS = 0.9  # of a star's signal-to-noise ratio, that is sure to show in the nearest pixel
_DOUBT = 0.02  # of a star's light: residuals below this are the PSF's errors, not companions
_KEPT = 0.6  # of the threshold: fainter sources are not even kept as others' neighbours
_COMPANION = 1.2  # of the threshold: the same within a brighter star's core
_CLOSEST = 0.35  # in FWHM: a closer pair is one star
_CLOSEST_TO_LISTED = 0.75  # in FWHM: light that near a listed position belongs to it
_ELONGATED = 4.0  # sigmas, from which a source is tried as a pair
_UNEXPLAINED = 4.0  # sigmas of filtered residual, from which the sky leaves a place alone
_STAR_FREE = 5.0  # sigmas at which residuals are clipped, for judging the sky
_CROWDED = 1.0  # sources within two FWHM of a point, from which the place is a crowd
_SURROUNDINGS = 10.0  # in FWHM: the radius within which they are counted
_IN_A_CROWD = 0.75  # of the usual evidence is enough there to try a companion
_GALAXY = 0.05  # of the PSF's variance: a source this much wider along its short axis is no pair
_THINNEST = 0.2  # of its elongation: a bright neighbour alone can feign less than this
_MANY = 3e-3  # new sources in a square FWHM, after which the sky is studied again
_FEW = 0.005  # of the sources: a round that gains no more only trades one doubtful pair for another
_NOISE_REVISED = 0.75  # of the variance: after a fall to this, it may well fall further


def _distance(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of `points` to the nearest of `others`."""
    return KDTree(others).query(points)[0]


def _under_clouds(
    factor: np.ndarray, given: np.ndarray, sky: np.ndarray, first_sky: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """The `given` variance, scaled by a `factor`, and with a cloud's own photons."""
    smooth = factor * given
    return np.maximum(smooth + (sky - first_sky) * gain, smooth / 2)


def _star_free(
    residual: np.ndarray, share: np.ndarray, variance: np.ndarray, sky: np.ndarray
) -> np.ndarray:
    """The sky and the clipped residual, in which each pixel has the say that it has in the fit."""
    limit = _STAR_FREE * np.sqrt(variance)
    return np.maximum(np.minimum(residual * share, limit), -limit) + sky


class Rounds:
    """Completes a scene with the sources that reach a signal-to-noise ratio of `threshold`."""

    def __init__(self, scene: Scene, threshold: float) -> None:
        self.scene, self.threshold = scene, threshold
        self.fwhm = scene.settings.fwhm
        self.filter = detection.MatchedFilter(scene)
        self._blank = noise.BlankFluxes(scene.shape, self.filter.profiles, self.fwhm)
        self._factor = np.ones(scene.shape, np.float32)  # on the variance that was given
        self._tried = np.empty((0, 2))  # places where a source was tried in vain

    def search(self, most_rounds: int = _MOST_ROUNDS) -> None:
        """Find the sources, and fit them roughly."""
        scene = self.scene
        self._fit_saturated()
        self._first_look()
        changed = True  # so much that the sky and the noise must be looked at again
        many = _MANY * scene.light.image.size / self.fwhm**2
        for _ in range(most_rounds):
            before, revised = len(scene.sources), changed and self._study_sky()
            tried = self._detect()
            if not tried and not revised:
                break
            self._refit(with_sky=revised or tried > many)
            gained = len(scene.sources) - before
            changed = revised or gained > many
            if changed:  # a place may look different by now
                self._tried = self._tried[:0]
            elif gained <= _FEW * before:
                break

    def polish(self, tolerance: float = _FINE) -> None:
        """Fit the sources that were found, to a `tolerance` in sigmas."""
        scene = self.scene
        scene.careful = True
        for _ in range(3):
            scene.fit(tolerance, 4, 10)
            if not self._prune():
                break
        scene.settle(tolerance, 30)

    def touch_up(self) -> None:
        """Fit the sources roughly, and look once for those that they were hiding."""
        self._refit(with_sky=True)
        self._study_sky()
        self._detect()
        self._refit(with_sky=True)

    def _fit_saturated(self) -> None:
        """Saturated stars come first. Listed ones wait, or they would take unlisted ones' light."""
        scene, reach = self.scene, 1.5 * self.scene.settings.reach
        xy = detection.saturated_stars(scene.pixels.saturated)
        scene.sources.settled[:] = _distance(scene.sources.xy, xy) > reach
        xy = xy[_distance(xy, scene.sources.xy) > reach]
        scene.add(xy, self.first_flux(xy))
        if not scene.sources.settled.all():
            scene.reweigh()
            scene.settle(_ROUGH, 4)

    def first_flux(self, xy: np.ndarray) -> np.ndarray:
        """A start for stars at `xy`, from the brightness of the middle pixel."""
        return detection.values_at(self.scene.residual(), xy).clip(1) / self.filter.star.max()

    def _first_look(self) -> None:
        """Take off the sources that stand out from the first guess at the sky."""
        scene = self.scene
        score, error = self._score()
        excess = noise.excess_of(score, scene.good.image, self._blank.stride)
        root = np.sqrt(noise.enlarge(excess, scene.shape))
        scene.sky_variance = scene.pixel_variance * root**2
        self._detect((score / root, error * root))
        if (waiting := np.flatnonzero(scene.sources.flux == 0)).size:
            xy = scene.sources.xy[waiting]
            scene.update(waiting, self.first_flux(xy), xy)
            scene.sources.settled[waiting] = False
            scene.reweigh()
            scene.settle(_ROUGH, 3)
        scene.set_sky(scene.spline.image(scene.spline.fit(scene.sky)))
        self._refit(with_sky=True)
        self._tried = self._tried[:0]

    def _refit(self, *, with_sky: bool) -> None:
        if with_sky:
            self.scene.fit(_ROUGH, 1, 1)
        self.scene.reweigh()
        self.scene.settle(_ROUGH, 2)
        self._prune()

    def _study_sky(self) -> bool:
        """Measure the noise in the residual, and give the sky the freedom that it needs.

        Says whether the sky has changed so much that this must be done again.
        """
        scene, pixels, gain = self.scene, self.scene.pixels, self.scene.pixels.inverse_gain
        residual = scene.residual()
        total = pixelwise(
            lambda sky, light, gain, wings: noise.variance(sky, light, gain, _DOUBT) + wings,
            scene.pixel_variance, scene.light.image, gain, scene.wing_variance.image,
        )  # fmt: skip
        share = scene.pixel_variance / total
        share *= scene.good.image
        squares = pixelwise(
            lambda misfit, variance: misfit**2 / variance, residual, total, out=total
        )
        before = float(self._factor[::8, ::8].mean())
        self._factor *= noise.pixel_excess(squares, share * ~scene.unexplained)
        np.maximum(self._factor, scene.settings.least_variance, out=self._factor)
        scene.pixel_variance = pixelwise(
            _under_clouds, self._factor, pixels.variance, scene.sky, pixels.sky, gain
        )

        image = pixelwise(_star_free, residual, share, scene.sky_variance, scene.sky, out=residual)
        blank = Plane(scene.good.image & (scene.wing_variance.image < 0.1 * scene.pixel_variance))
        blank.flat[blank.index(scene.sources.centres, int(self.fwhm) | 1)] = False
        choice = self._blank.choose(scene.skies, image, scene.pixel_variance, blank.image)
        revised = choice.spline.size > 3 * scene.spline.size
        revised |= bool(self._factor[::8, ::8].mean() < _NOISE_REVISED * before)
        if choice.spline is not scene.spline:
            scene.set_sky(choice.spline.image(choice.spline.fit(image)))
        scene.spline, scene.response = choice.spline, choice.response
        scene.sky_variance = scene.pixel_variance * noise.enlarge(choice.excess, scene.shape)
        if scene.settings.gain_from_pixels:
            scene.photon_excess = float(choice.excess.min())
        return revised

    def _score(self) -> tuple[np.ndarray, np.ndarray]:
        """Mask the residual's hot pixels, and give its maps from the matched filter."""
        scene = self.scene
        doubt = max(_DOUBT, 2 * scene.settings.accuracy)
        residual, weight = scene.residual(), scene.precision(doubt)
        hot = detection.hot_pixels(scene, residual, weight)
        scene.good.flat[hot], weight.ravel()[hot] = False, 0
        score, error = self.filter(residual, weight)
        return score / np.float32(scene.response**0.5), error

    def _crowded(self, xy: np.ndarray) -> np.ndarray:
        """Places where sources are so dense that a blend is likelier than noise or a galaxy."""
        radius, tree = _SURROUNDINGS * self.fwhm, KDTree(self.scene.sources.xy)
        others = tree.query_ball_point(xy, radius, return_length=True) - 1
        return others * (2 / _SURROUNDINGS) ** 2 > _CROWDED

    def _detect(self, maps: tuple[np.ndarray, np.ndarray] | None = None) -> int:
        """Add what the residual shows, and give its number."""
        scene, fwhm = self.scene, self.fwhm
        sources = scene.sources
        score, error = maps or self._score()
        scene.unexplained = score > _UNEXPLAINED  # the sky must leave this light alone
        xy = self.filter.peaks(score, _IN_A_CROWD * _PEAK_LOSS * self.threshold)
        # The fit of its neighbours has taken up some of a source's signal.
        hidden = self._crowded(xy) & (_distance(xy, sources.xy) < 1.5 * fwhm)
        xy = xy[hidden | (detection.values_at(score, xy) > _PEAK_LOSS * self.threshold)]
        found = shapes(scene)
        crowded, listed = self._crowded(sources.xy), sources.listed >= 0
        galaxy = found.narrowest > np.maximum(3 * found.error, _GALAXY)
        galaxy &= (found.narrowest > _THINNEST * abs(found.stretch)) & ~crowded
        least = _ELONGATED * np.where(crowded, _IN_A_CROWD, 1)
        pair = (abs(found.stretch) > least * found.stretch_error) & ~galaxy & ~listed
        pair &= (found.narrowest > -3 * found.error) & (found.size > 0)
        pair &= sources.box <= scene.settings.wide_box
        pair &= _distance(sources.xy, self._tried) > _CLOSEST * fwhm
        # Of two close sources that both look elongated, the brighter one goes first.
        rows = np.flatnonzero(pair)
        pair[rows[_weaker(sources.xy[rows], sources.flux[rows], 1.5 * fwhm)]] = False

        new = _distance(xy, self._tried) > 0.5 * fwhm
        new &= _distance(xy, sources.xy) > 0.5 * fwhm
        new &= _distance(xy, sources.xy[listed]) > fwhm
        new &= _distance(xy, sources.xy[pair]) > 1.3 * fwhm
        new &= _distance(xy, sources.xy[galaxy]) > 2 * fwhm
        new &= ~detection.values_at(scene.pixels.saturated, xy)
        xy = xy[new]
        flux = detection.values_at(score, xy) * detection.values_at(error, xy)
        self._tried = np.r_[self._tried, xy, sources.xy[pair]]
        companions = detection.split(scene, np.flatnonzero(pair), found, score)
        scene.add(np.r_[xy, companions[:, :2]], np.r_[flux, companions[:, 2]])
        return len(xy) + len(companions)

    def _prune(self) -> int:
        """Remove the detected sources that have faded or met another, and give their number."""
        scene, fwhm = self.scene, self.fwhm
        sources = scene.sources
        snr, listed = sources.flux / scene.errors(4)[:, 0], sources.listed >= 0
        pairs = KDTree(sources.xy).query_pairs(1.3 * fwhm, output_type="ndarray")
        rank = np.where(listed, np.inf, sources.flux)
        weak, strong = np.take_along_axis(pairs, np.argsort(rank[pairs], 1, kind="stable"), 1).T
        distance = np.hypot(*(sources.xy[weak] - sources.xy[strong]).T)
        merged = distance < np.where(listed[strong], _CLOSEST_TO_LISTED, _CLOSEST) * fwhm
        merged |= (snr[strong] < self.threshold) & ~listed[strong] & (distance < 0.8 * fwhm)
        # Two faint halves may make one good star: the stronger is judged once it is alone.
        faint = snr < _KEPT * self.threshold
        # Outside a crowd, a doubtful companion adds more noise to a flux than it takes bias away.
        least = np.where(self._crowded(sources.xy[weak]), _KEPT, _COMPANION) * self.threshold
        merged = (merged | (snr[weak] < least)) & ~listed[weak]
        gone = faint & ~listed
        gone[strong[merged]] = False
        gone[weak[merged]] = True

        # The heir starts from the pair's common flux and centre.
        heirs = merged & ~gone[strong] & ~listed[strong]
        weak, first = np.unique(weak[heirs], return_index=True)
        strong = strong[heirs][first]
        flux, moment = sources.flux.copy(), sources.flux[:, None] * sources.xy
        np.add.at(flux, strong, sources.flux[weak])
        np.add.at(moment, strong, moment[weak])
        strong = np.unique(strong)
        scene.update(strong, flux[strong], moment[strong] / flux[strong, None])
        sources.settled[_distance(sources.xy, sources.xy[gone]) < 2 * fwhm] = False
        scene.remove(gone)
        if gone.any():
            scene.settle(_ROUGH, 1)
        return int(gone.sum())


def _weaker(xy: np.ndarray, flux: np.ndarray, radius: float) -> np.ndarray:
    """The rows that have a brighter one within `radius`."""
    pairs = KDTree(xy).query_pairs(radius, output_type="ndarray")
    return np.where(flux[pairs[:, 0]] < flux[pairs[:, 1]], pairs[:, 0], pairs[:, 1])
