"""`Search`: fit a patch, look at what is left, and fit again, until nothing new appears."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..conventions import FWHM_PER_SIGMA
from ..numerics.neighbours import close_pairs, distance_to, is_near
from .detection import MatchedFilter, in_crowd, saturated_stars
from .flaws import PixelFlag
from .galaxies import fit_galaxies, make_galaxies
from .hot_pixels import hot_pixels, revise_mask
from .patch import Patch
from .planes import enlarge, nearest_pixel, sampled, spread_over, values_at
from .profiles import LOG_RADIUS
from .pruning import CONFUSED_SNR, CORE_RADIUS, KEPT_SNR, MIN_SEPARATION, prune
from .residuals import noise_sample, study_sky
from .shapes import Shapes, shapes
from .sky import Sky, excess_of

MAX_ROUNDS = 12
ROUGH, FINE = 1.0, 0.1  # tolerances of the fit, in sigmas: between rounds, and at the end

# Signal-to-noise ratios, as shares of the threshold
_PEAK_SNR = 0.9  # what is sure to show of a star in the nearest pixel
_CROWD_EVIDENCE = 0.75  # of the usual evidence is enough in a crowd to try a companion

_SURE_SNR = 8.0  # of a peak that no noise makes
_STRUCTURED_EXCESS = 4.0  # of the filtered variance: more than resampling alone gives
_MIN_NEGATIVE_SHARE = 0.15  # of such peaks: an image with so many negative ones is a difference
_MAX_LEVEL = 0.1  # sigmas: the median of the filtered residual, beyond which it is taken off
_CONFUSED_DENSITY = 0.012  # such peaks in a square FWHM, beyond twice the troughs, that are needed
_MAX_SOURCES_A_PIXEL = 0.05  # more would take up much of the noise itself

# Distances, in FWHM
_GUESS_KNOT_SPACING = 7.0  # a looser sky would take up the rings and wings that a guessed PSF lacks
_CONFUSED_CELL, _CONFUSED_CELLS = 2.6, 17  # peaks and troughs are counted in so many cells a side

_MIN_PSF_ERROR = 0.02  # of a star's light: smaller residuals are never taken for companions
#: The PSF's errors are alike in neighbouring pixels, and so add up in the matched filter: by this
#: share of the root of the pixels that it spans.
_COHERENCE = 0.5
_ELONGATION_SIGMAS = 4.0  # from which a source is tried as a pair
_UNEXPLAINED_SIGMAS = 4.0  # of filtered residual, from which the sky leaves a place alone
_MIN_GALAXY_WIDTH = 0.05  # of the PSF's variance, along the short axis: a pair has none there
_MIN_GALAXY_ROUNDNESS = 0.2  # that width over the elongation: a bright neighbour can feign less
_RESTUDY_DENSITY = 3e-3  # new sources in a square FWHM, after which the sky is studied again
_RESTUDY_AREA = 5e-3  # likewise, the share of the pixels in which galaxies have changed by a sigma
_GALAXY_STEPS = 5  # in each round
_RESTUDY_VARIANCE = 0.75  # after the variance has fallen to this share, it may well fall further
_HOST_REACH = 5.0  # in FWHM: a galaxy this near can make a star look wide
_GALAXY_TURNS = 3  # at the start: for a host, for it to settle, and for the galaxies on it
_GAIN_TOLERANCE = 0.2  # a smaller change of the gain hardly changes the weights
_MIN_GROWTH = 0.01  # of the sources: a round that adds no more only trades one pair for another


class Search:
    """Completes a patch with the sources that reach a signal-to-noise ratio of `threshold`.

    `header_gain` is as for `Noise.calibrated`. Only if the `sky_is_zero` can it be a difference.
    """

    def __init__(
        self, patch: Patch, threshold: float, header_gain: float, sky_is_zero: bool
    ) -> None:
        self.patch, self.threshold, self.fwhm = patch, threshold, patch.settings.fwhm
        self._header_gain, self._may_be_signed = header_gain, sky_is_zero
        centre = np.flip(patch.shape)[None] / 2
        self.filter = MatchedFilter(patch.painter.centred(centre, patch.settings.box + 2)[0])
        self._coherence = max(_COHERENCE / float(np.linalg.norm(self.filter.star)), 1)
        self._tried = np.empty((0, 2))  # places where a source was tried in vain
        self._confused = np.empty((0, 2))  # places where the search has gone under the threshold
        self._widened = np.empty((0, 2))  # likewise, where a galaxy was tried
        #: Whether the image is a difference, whose sources may be negative
        self._signed = bool(np.any(patch.sources.flux[patch.sources.listed < 0] < 0))

    def run(self, max_rounds: int = MAX_ROUNDS) -> None:
        """Find the sources, and fit them roughly."""
        patch = self.patch
        if not patch.sources.flux.any():
            self._add_saturated()
            self._add_obvious()
        self._refit(with_sky=True)
        for _ in range(_GALAXY_TURNS):  # the sky is judged only once the large ones are out of it
            waiting = self._make_galaxies(shapes(patch))
            if not self._fit_galaxies():
                break
            self._refit(with_sky=True)
            if not waiting:
                break
        changed = True  # so much that the sky and the noise must be looked at again
        many = _RESTUDY_DENSITY * patch.light.image.size / self.fwhm**2
        for turn in range(max_rounds):
            before, revised = len(patch.sources), changed and self._study_noise()
            score, error = self._score()
            found = shapes(patch)
            new = self._detect(score, error, found)
            waiting = self._make_galaxies(found)
            patch.add(*new)
            revised |= self._fit_galaxies(2**turn)  # what still changes by now goes to and fro
            if revised or not patch.sources.settled.all():
                self._refit(with_sky=revised or len(new[0]) > many)
            gained = len(patch.sources) - before
            changed = revised or gained > many
            if changed:  # a place may look different by now
                self._tried = self._tried[:0]
            elif max(gained, waiting) <= _MIN_GROWTH * before:
                break

    def fit_sky(self) -> None:
        """Fit the sky and its noise among sources whose PSF is only a guess, and find no more."""
        self._smooth_sky()
        for _ in range(3):
            self.patch.fit(ROUGH, 1, 1)
            if not self._study_sky(_GUESS_KNOT_SPACING * self.fwhm):
                break

    def polish(self) -> None:
        """Fit the sources that were found, to a small part of their errors."""
        patch = self.patch
        self._mark_unexplained(self._score()[0])
        patch.core_coherence = self._coherence
        for _ in range(3):
            fit_galaxies(patch, _GALAXY_STEPS, KEPT_SNR * self.threshold)
            patch.fit(FINE, 4, 10)
            if not self._prune() + revise_mask(patch) and patch.galaxies.settled.all():
                break
        patch.settle(FINE, 30)
        if patch.noise.psf_error.core:  # under such weights, its coherent part has left the fluxes
            patch.core_coherence = 1.0
            patch.reweigh()

    # The start

    def _add_saturated(self) -> None:
        """Saturated stars come first. Listed ones wait, or they would take unlisted ones' light."""
        patch, reach = self.patch, 1.5 * self.patch.settings.reach
        xy = saturated_stars(patch.saturated.image)
        patch.sources.settled[:] = ~is_near(patch.sources.xy, xy, reach)
        xy = xy[~is_near(xy, patch.sources.xy, reach)]
        patch.add(xy, self._first_flux(xy))
        if not patch.sources.settled.all():
            patch.reweigh()
            patch.settle(ROUGH, 4)

    def _first_flux(self, xy: np.ndarray) -> np.ndarray:
        """A start for stars at `xy`, from the brightness of the middle pixel."""
        return values_at(self.patch.residual(), xy).clip(1) / self.filter.star.max()

    def _add_obvious(self) -> None:
        """Add the sources that stand out from the first sky, whatever structure that misses."""
        patch = self.patch
        patch.use_sky(Sky(patch.sky.spline))
        score, error = self._score()
        excess = excess_of(score, patch.good.image, self.fwhm)
        root = enlarge(np.sqrt(excess), patch.shape)
        score /= root
        error *= root
        if self._may_be_signed:
            positive, negative = (len(self.filter.peaks(one, _SURE_SNR)) for one in (score, -score))
            self._signed = negative > _MIN_NEGATIVE_SHARE * positive
        if excess.max() > _STRUCTURED_EXCESS:
            # On a halo or a cloud that the first sky misses, stars stand out from the local level.
            # Were they left, a loose sky would take them up.
            local = MatchedFilter(self.filter.star - self.filter.star.mean())
            sharp, its_error = local(patch.residual(), patch.precision())
            root = enlarge(excess_of(sharp, patch.good.image, self.fwhm, 0.01) ** 0.5, patch.shape)
            sharp /= root
            better = np.flatnonzero(sharp > _SURE_SNR)
            better = better[sharp.take(better) > score.take(better)]
            score.put(better, sharp.take(better))
            error.put(better, its_error.take(better) * root.take(better))
        patch.use_sky(Sky(patch.sky.spline, excess=excess))
        patch.add(*self._detect(score, error, shapes(patch)))
        if (waiting := np.flatnonzero(patch.sources.flux == 0)).size:
            xy = patch.sources.xy[waiting]
            patch.update(waiting, self._first_flux(xy), xy)
            patch.sources.settled[waiting] = False
            patch.reweigh()
            patch.settle(ROUGH, 3)
        self._smooth_sky()
        self._tried = self._tried[:0]

    def _smooth_sky(self) -> None:
        """Make the sky one of its splines, which alone a step of the fit can add to it."""
        patch, spline = self.patch, self.patch.sky.spline
        patch.starlight.image[...] = patch.data - spline.image(spline.fit(patch.sky_level))

    # A round

    def _refit(self, *, with_sky: bool) -> None:
        if with_sky:
            self.patch.fit(ROUGH, 1, 1)
        self.patch.reweigh()
        self.patch.settle(ROUGH, 2)
        self._prune()

    def _fit_galaxies(self, patience: float = 1.0) -> bool:
        """Move the galaxies that have not settled. Says whether the sky may have changed."""
        patch = self.patch
        if patch.galaxies.settled.all():
            return False
        before = patch.extended.image.copy()
        fit_galaxies(patch, _GALAXY_STEPS, KEPT_SNR * self.threshold)
        changed = abs(patch.extended.image - before) > 1
        patch.sources.settled[patch.at(changed)] = False
        return bool(np.count_nonzero(changed) > patience * _RESTUDY_AREA * changed.size)

    def _make_galaxies(self, found: Shapes) -> int:
        """Turn wide sources into galaxies. Gives how many must wait for a neighbour's fit."""
        patch, sources, galaxies = self.patch, self.patch.sources, self.patch.galaxies
        least = np.maximum(_ELONGATION_SIGMAS * found.size_error, 2 * _MIN_GALAXY_WIDTH)
        wide = self._galaxies_and_pairs(found)[0] & (found.size > least)
        wide &= (sources.flux > 0) & ~patch.is_saturated()
        wide[wide] = ~is_near(sources.xy[wide], self._widened, 1)
        # A star on a galaxy looks wide until that galaxy is fitted, so the widest goes first.
        rows, reach = np.flatnonzero(wide), _HOST_REACH * self.fwhm
        waiting = wide & is_near(sources.xy, galaxies.points[~galaxies.settled, :2], reach)
        waiting[rows[close_pairs(sources.xy[rows], found.size[rows], reach)[0]]] = True
        self._widened = np.r_[self._widened, sources.xy[wide & ~waiting]]
        make_galaxies(patch, wide & ~waiting, found)
        return int(waiting.sum())

    def _study_sky(self, closest: float = 0.0) -> bool:
        """Says whether the sky or its noise has changed so much that they must be studied again."""
        knots = self.patch.sky.spline.size
        factor = study_sky(self.patch, self.filter.profiles, closest)
        looser = self.patch.sky.spline.size > 3 * knots
        return looser or not _RESTUDY_VARIANCE < factor < _RESTUDY_VARIANCE**-4

    def _study_noise(self) -> bool:
        """Likewise, after measuring the gain and the PSF's error too."""
        patch = self.patch
        for _ in range(3):  # the leverage is right only under weights that have the right gain
            before = patch.noise.inverse_gain
            patch.noise = patch.noise.calibrated(noise_sample(patch), self._header_gain)
            patch.reweigh()
            if abs(patch.noise.inverse_gain - before) <= _GAIN_TOLERANCE * before:
                break
        return self._study_sky()

    def _score(self) -> tuple[np.ndarray, np.ndarray]:
        """Mask the residual's hot pixels, and give its maps from the matched filter."""
        patch = self.patch
        residual, weight = patch.residual(), patch.precision(None, self._coherence, _MIN_PSF_ERROR)
        hot = hot_pixels(patch, residual, weight)
        patch.flaws.bits.ravel()[hot] |= np.uint8(PixelFlag.SHARP)
        patch.good.flat[hot], weight.ravel()[hot] = False, 0
        score, error = self.filter(residual, weight)
        score /= np.float32(patch.sky.response**0.5)
        return score, error

    def _mark_unexplained(self, score: np.ndarray) -> None:
        """The sky must leave alone what stands out in the matched filter."""
        self.patch.unexplained = (abs(score) if self._signed else score) > _UNEXPLAINED_SIGMAS

    def _detect(
        self, score: np.ndarray, error: np.ndarray, found: Shapes
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places and fluxes of the sources that the matched filter and the shapes show."""
        patch, sources, fwhm = self.patch, self.patch.sources, self.fwhm
        self._mark_unexplained(score)
        galaxies, pairs = self._galaxies_and_pairs(found)
        xy = self._peaks(score)
        # Light this near a source is its own misfit, or will go to the companion that it gets.
        for others, radius in (
            (np.r_[self._tried, sources.xy], 0.5),
            (sources.xy[sources.listed >= 0], 1.0),
            (sources.xy[pairs], CORE_RADIUS),
            (sources.xy[galaxies], 2.0),
            (patch.galaxies.points[:, :2], 1.0),
        ):
            xy = xy[~is_near(xy, others, radius * fwhm)]
        flux = values_at(score, xy) * values_at(error, xy)
        self._tried = np.r_[self._tried, xy, sources.xy[pairs]]
        # A galaxy is fitted again once a star on it is known.
        radius = np.exp(patch.galaxies.profiles[:, LOG_RADIUS])
        patch.galaxies.settled[
            distance_to(patch.galaxies.points[:, :2], xy) < 2 * (radius + fwhm)
        ] = False
        companions = self._split(np.flatnonzero(pairs), found, score)
        return np.r_[xy, companions[:, :2]], np.r_[flux, companions[:, 2]]

    def _peaks(self, score: np.ndarray) -> np.ndarray:
        """(n, 2) the peaks that may be sources."""
        least = _PEAK_SNR * self.threshold
        # A sky that is a little low lifts every peak of the noise, as if they were a crowd.
        if (level := np.median(sampled(score, 2 * round(self.fwhm + 0.5)))) > _MAX_LEVEL:
            score = score - level
        xy = self.filter.peaks(score, min(_CROWD_EVIDENCE * least, CONFUSED_SNR))
        confused, height = self._is_confused(xy, score), values_at(score, xy)
        self._confused = np.r_[self._confused, xy[confused]]
        # In a crowd, the fit of its neighbours has taken up some of a source's signal.
        known = self.patch.sources.xy
        hidden = (height > _CROWD_EVIDENCE * least) & (height <= least) & ~confused
        hidden[hidden] = is_near(xy[hidden], known, 1.5 * self.fwhm)
        hidden[hidden] = in_crowd(xy[hidden], known, self.fwhm)
        xy = xy[confused | hidden | (height > least)]
        if self._signed:
            xy = np.r_[xy, self.filter.peaks(-score, least)]
        # A saturated core's rim is where the PSF fits worst, and its misfit there is no star.
        patch, reach = self.patch, round(self.fwhm / 2 + 0.5)
        on_rim = patch.saturated.cut(nearest_pixel(xy), 2 * reach + 1).any((1, 2))
        on_rim &= values_at(patch.light.image, xy) > values_at(patch.starlight.image, xy) / 2
        return xy[~on_rim & ~values_at(patch.saturated.image, xy)]

    def _is_confused(self, xy: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The faint peaks `xy` that lie where such peaks far outnumber the troughs.

        Noise has as many of each. So these are stars, which pass for noise until they are fitted.
        """
        patch, shape = self.patch, np.array(self.patch.shape)
        counts = np.maximum(np.rint(shape / (_CONFUSED_CELL * self.fwhm)), 1).astype(int)

        def cell(places: np.ndarray) -> np.ndarray:
            index = ((places[:, ::-1] + 0.5) * counts / shape).astype(int)
            return np.ravel_multi_index(tuple(index.T), tuple(counts), "clip")

        def number(places: np.ndarray) -> np.ndarray:
            return np.bincount(cell(places), minlength=counts.prod()).reshape(counts)

        def around(values: np.ndarray) -> np.ndarray:
            return ndimage.uniform_filter(values, _CONFUSED_CELLS, mode="constant").take(cell(xy))

        middles = map(spread_over, shape - 1, counts)
        pixels = patch.good.image[np.ix_(*middles)] * (shape / counts).prod()
        excess = number(xy) - 2 * number(self.filter.peaks(-score, CONFUSED_SNR))
        has_room = around(_MAX_SOURCES_A_PIXEL * pixels - number(patch.sources.xy)) > 0
        return has_room & (around(excess - _CONFUSED_DENSITY * pixels / self.fwhm**2) > 0)

    def _galaxies_and_pairs(self, found: Shapes) -> tuple[np.ndarray, np.ndarray]:
        """The sources that are wide in both directions, and those that are in only one."""
        sources = self.patch.sources
        galaxies = found.narrowest > np.maximum(3 * found.error, _MIN_GALAXY_WIDTH)
        # Only those that may be either are asked whether they lie in a crowd.
        sigmas = abs(found.stretch) / found.stretch_error
        crowded = galaxies | (sigmas > _ELONGATION_SIGMAS * _CROWD_EVIDENCE)
        crowded[crowded] = in_crowd(sources.xy[crowded], sources.xy, self.fwhm)
        galaxies &= (found.narrowest > _MIN_GALAXY_ROUNDNESS * abs(found.stretch)) & ~crowded
        least = _ELONGATION_SIGMAS * np.where(crowded, _CROWD_EVIDENCE, 1)
        pairs = (sigmas > least) & ~galaxies
        pairs &= (found.narrowest > -3 * found.error) & (found.size > 0)
        pairs &= (sources.listed < 0) & (sources.flux > 0) & ~self.patch.is_saturated()
        pairs[pairs] = ~is_near(sources.xy[pairs], self._tried, MIN_SEPARATION * self.fwhm)
        # Of two close sources that both look elongated, the brighter one goes first.
        rows = np.flatnonzero(pairs)
        pairs[rows[close_pairs(sources.xy[rows], sources.flux[rows], 1.5 * self.fwhm)[0]]] = False
        return galaxies, pairs

    def _split(self, rows: np.ndarray, found: Shapes, score: np.ndarray) -> np.ndarray:
        """Make two of each of some elongated sources. Gives the (n, 3) new x, y and flux.

        A companion with a share q of the light, d away, adds q (1 - q) d^2 to the moment along d.
        """
        sources, fwhm = self.patch.sources, self.fwhm
        xy, flux, stretch = sources.xy[rows], sources.flux[rows], found.stretch[rows]
        moment = 2 * abs(stretch) * (fwhm / FWHM_PER_SIGMA) ** 2
        angle = np.angle(stretch) / 2
        axis = np.c_[np.cos(angle), np.sin(angle)]
        ahead, behind = (
            ndimage.map_coordinates(score, (xy + side * axis).T[::-1], order=1, mode="nearest")
            for side in (0.9 * fwhm, -0.9 * fwhm)
        )
        axis[behind > ahead] *= -1
        distance = np.clip(np.sqrt(moment / 0.2), 0.65 * fwhm, fwhm)
        share = 0.5 - np.sqrt(0.25 - np.minimum(moment / distance**2, 0.24))
        self.patch.update(rows, flux * (1 - share), xy - (share * distance)[:, None] * axis)
        return np.c_[xy + ((1 - share) * distance)[:, None] * axis, flux * share]

    def _prune(self) -> int:
        gone = prune(self.patch, self.threshold, self._confused)
        if gone:
            self.patch.settle(ROUGH, 1)
        return gone
