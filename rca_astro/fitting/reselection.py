"""A second look at the candidates, against a fitted PSF: the sharpest test of what is a star.

A star is told by its core, so the fits here keep to that, unless a crowd must be subtracted. All is
in the frame's units until `SecondLook.candidates`.
"""

from __future__ import annotations

import numpy as np

from ..messages import get_logger
from ..model.field import PSFField
from ..photometry.crowd import ACCURACY, Crowd
from ..photometry.crowd_wings import with_fitted_wings
from ..photometry.starfit import fit_stars
from ..solver.alternation import Solution
from ..stars import candidates, neighbours
from ..stars.container import Stars
from ..stars.distortions import distortion_flags
from ..stars.flags import StarFlag, usable
from ..stars.maps import cut
from ..stars.search import Search
from ..stars.sky import infer_gain
from .rca import RCA, fit_psf_alone

logger = get_logger(__name__)

# A trial PSF has too little freedom to learn the doubles that it is meant to expose.
_TRIAL = RCA(n_components=6, max_iter=3, tol=1.0)
#: Pixels, and the fewest and most stars: they give a PSF far better than any one star's.
_TRIAL_PIXELS, _TRIAL_STARS = 100_000, (60, 250)
_TRIAL_CELLS = 8  # a side: the trial's stars are the brightest of each part of the frame
_CORE_RADIUS, _SMALLEST_CORE = 2.0, 13  # sizes and pixels: beyond, a shape leaves no trace
_PSF_ERROR = 0.015  # of a star's light, added to its noise: no PSF is exact
_CROWDED = 0.15  # share of a typical stamp that is lost to neighbours
_FEWEST_TO_SUBTRACT = 3  # stars: a PSF from fewer holds the very neighbours that it is to remove
_PACKED = 0.5  # of a bright star's light in neighbours: the first trial PSF then holds some
_TOLERANCE = 0.5  # of the trial PSF's light: any more in a pixel is a neighbour's
_SUBTRACTION_RISK = 4 * ACCURACY  # of a subtracted neighbour counts as contamination
_NOTICEABLE = 3.0  # sigma: a subtracted neighbour this bright earns the NEIGHBOUR flag


def _spread_out(xy: np.ndarray, flux: np.ndarray, count: int) -> np.ndarray:
    """The rows of `count` bright stars, taken in turn from each part of the frame."""
    column, row = (_TRIAL_CELLS * (xy - xy.min(0)) / (np.ptp(xy, axis=0) + 1)).astype(int).T
    cell = row * _TRIAL_CELLS + column
    order = np.lexsort((-flux, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return np.sort(order[np.lexsort((-flux[order], rank))[:count]])


class SecondLook:
    """The plausible candidates of a search, to be cleaned and judged anew."""

    def __init__(self, search: Search) -> None:
        self.search = search
        stars, frame = search.stars, search.frame
        wanted = candidates.deserve_second_look(search.sources)
        self.rows = np.flatnonzero(wanted & (stars.flags & ~candidates.LIFTABLE == 0))
        self.xy, self.flags = stars.positions[self.rows], stars.flags[self.rows]
        self.flux = np.array(search.sources["aperture_flux"])[self.rows]
        self.gain, self.size = frame.gain, stars.stamps.shape[-1]
        self.data, self.error = cut(frame.data, self.xy, self.size), self._sky_error()
        self.bad = frame.bad_pixels(self.xy, self.size)
        self.foreign = stars.mask[self.rows] & ~self.bad
        self.subtracted: np.ndarray | None = None  # the light of a crowd
        self.whole_trial: Solution | None = None  # the last on whole stamps, as the final fit is

        half = max(int(np.ceil(_CORE_RADIUS * search.fwhm)), _SMALLEST_CORE // 2)
        middle = slice(max(self.size // 2 - half, 0), self.size // 2 + half + 1)
        self.core = slice(None), middle, middle

    def _sky_error(self) -> np.ndarray:
        return cut(self.search.frame.error, self.xy, self.size, 1)

    def _photon_variance(self, light: np.ndarray) -> np.ndarray:
        return light.clip(0) * np.float32(1 / self.gain if self.gain else 0)

    def _stars(self, rows: np.ndarray, *, whole: bool = False) -> Stars:
        """Some of the candidates, or only their cores, as the solver takes them."""
        part = ... if whole else self.core
        data, error, bad, foreign = (
            pixels[part][rows] for pixels in (self.data, self.error, self.bad, self.foreign)
        )
        everyone = self.search.stars
        coordinates = {name: at[self.rows[rows]] for name, at in everyone.coordinates.items()}
        meta = {"regions": everyone.meta.get("regions")}
        return Stars(data, self.xy[rows], error, bad | foreign, self.gain, coordinates, meta=meta)

    def share_lost(self) -> float:
        """How much of a typical star's stamp the masks of its neighbours take."""
        return float(self.foreign[usable(self.flags)].mean())

    def share_subtracted(self) -> float:
        """The light taken off the stamps of the brighter stars, as a share of their own."""
        if self.subtracted is None:
            return 0.0
        bright = usable(self.flags) & (
            self.flux >= np.quantile(self.flux[usable(self.flags)], 0.75)
        )
        return float(np.median(self.subtracted[bright].sum((1, 2)) / self.flux[bright]))

    def trial_psf(self, *, whole: bool = False) -> PSFField:
        """A quick fit to the best stars' cores, or to their `whole` stamps."""
        rows = np.flatnonzero(usable(self.flags))
        pixels = self.data[... if whole else self.core][0].size
        count = int(np.clip(_TRIAL_PIXELS // pixels, *_TRIAL_STARS))
        rows = rows[_spread_out(self.xy[rows], self.flux[rows], count)]
        field, solution = fit_psf_alone(_TRIAL, self._stars(rows, whole=whole))
        self.whole_trial = solution if whole else self.whole_trial
        return field

    def subtract(self, crowd: Crowd, field: PSFField) -> None:
        """Fit the whole `crowd`, take each star's neighbours off its stamp, and mask the rest."""
        search = self.search
        crowd.fit(field)
        others, sky = crowd.neighbours(field, self.xy)
        self.data = cut(search.frame.data, self.xy, self.size) - (others + sky)
        added = self._photon_variance(others) + (ACCURACY * others) ** 2
        self.error, self.subtracted = np.sqrt(self._sky_error() ** 2 + added), others

        stars, sizes = np.c_[self.xy, self.flux], np.array(search.sources["expected_size"])
        model = neighbours.typical_stars(
            self.data, self.bad, stars, sizes[self.rows], usable(self.flags), np.empty((0, 3))
        )
        sigma = np.where(self.bad, np.inf, np.sqrt(self.error**2 + self._photon_variance(model)))
        self.foreign = neighbours.foreign_light(
            self.data - model, sigma, model, search.fwhm, candidates.ROUGH_TOLERANCE
        )

    def _fit_cores(self, field: PSFField, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The light of some stars under `field`, and their residuals."""
        fit = fit_stars(field, self._stars(rows))
        model, sky = (np.nan_to_num(values).astype(np.float32) for values in (fit.model, fit.sky))
        return model - sky[:, None, None], self.data[self.core][rows] - model

    def remask(self, field: PSFField) -> tuple[np.ndarray, np.ndarray]:
        """Mask what `field` does not explain in each core; give the cores' light and residuals."""
        light, residual = self._fit_cores(field, np.arange(len(self.xy)))
        variance = self.error[self.core] ** 2 + self._photon_variance(light)
        sigma = np.where(self.bad[self.core], np.inf, np.sqrt(variance))
        before = self.foreign[self.core].copy()
        from_outside = before.copy()
        from_outside[:, 1:-1, 1:-1] = False
        self.foreign[self.core] = neighbours.foreign_light(
            residual, sigma, light, self.search.fwhm, _TOLERANCE, from_outside
        )
        # Only a change within a star's own light can move its fit.
        lit = light > 0.01 * light.max((1, 2), keepdims=True)
        changed = np.flatnonzero(((self.foreign[self.core] != before) & lit).any((1, 2)))
        if len(changed):
            light[changed], residual[changed] = self._fit_cores(field, changed)
        return light, residual

    def find_gain(self, light: np.ndarray, residual: np.ndarray) -> None:
        """Infer the gain from the cores of the stars."""
        clean = usable(self.flags)[:, None, None] & ~(self.bad | self.foreign)[self.core]
        self.gain = infer_gain(residual[clean], light[clean], self.error[self.core][clean])

    def judge(self, light: np.ndarray, residual: np.ndarray) -> None:
        """Flag each source anew, by its shape and by the light of its neighbours."""
        variance = self.error[self.core] ** 2 + self._photon_variance(light)
        sigma = np.sqrt(variance + (_PSF_ERROR * light) ** 2)
        sigma[(self.bad | self.foreign)[self.core]] = np.inf
        flags = distortion_flags(
            self.xy, residual, light, sigma, self.search.fwhm, usable(self.flags)
        )

        stray, own = self.data * self.foreign, np.zeros_like(self.data)
        stray[self.core], own[self.core] = residual * self.foreign[self.core], light
        if self.subtracted is not None:
            stray += _SUBTRACTION_RISK * self.subtracted
        share = neighbours.contamination(stray, own, self.xy - self.xy.round(), self.search.fwhm)
        # Whatever else seems wrong with a source so close to another may come from that.
        snr = np.array(self.search.sources["snr"])[self.rows]
        blended = neighbours.blended(share, flags == 0, snr) & (flags != StarFlag.NONLINEAR)
        flags[blended] = StarFlag.BLENDED
        if usable(flags).any():
            self.flags = flags

    def candidates(self, notes: list[str]) -> Stars:
        """Every candidate, with the plausible ones as they now stand, in the image's unit."""
        everyone, frame = self.search.stars, self.search.frame
        touched = self.foreign
        if self.subtracted is not None:
            touched = touched | (self.subtracted > _NOTICEABLE * self.error)
        neighbour = int(StarFlag.NEIGHBOUR)
        own = {
            "stamps": frame.in_image_unit(self.data),
            "error": frame.in_image_unit(self.error),
            "mask": self.bad | self.foreign,
            "flags": self.flags & ~neighbour | neighbour * touched.any((1, 2)),
        }
        changes = {name: getattr(everyone, name).copy() for name in own}
        for name, values in own.items():
            changes[name][self.rows] = values
        meta, gain = everyone.meta, self.gain and self.gain / frame.scale
        meta |= {"gain": gain, "notes": [*meta["notes"], *notes]}
        return everyone.replace(**changes, gain=gain, meta=meta)


def reselect_stars(
    search: Search, crowded: bool | None, *, find_gain: bool
) -> tuple[Stars, Solution | None]:
    """The candidates of a search, cleaned and judged with a PSF fitted to them.

    Stars that widen mildly and in proportion to their flux become usable again, since the final
    fit models that. The second result is a trial that it can go on from, if there was one.
    """
    if not usable(search.stars.flags).any():
        return search.stars, None
    second, notes = SecondLook(search), []
    if crowded is None:
        enough = usable(second.flags).sum() >= _FEWEST_TO_SUBTRACT
        crowded = enough and second.share_lost() > _CROWDED
    trial = second.trial_psf(whole=crowded)
    if crowded:
        crowd = Crowd(second.xy, search.detections, search.frame, search.fwhm, second.size)
        second.subtract(crowd, trial)
        if second.share_subtracted() > _PACKED:
            second.subtract(crowd, with_fitted_wings(trial, crowd))
            second.subtract(crowd, with_fitted_wings(second.trial_psf(whole=True), crowd))
            trial = second.trial_psf()
        notes.append(f"The frame is crowded: {len(crowd.xy)} sources are fitted together.")

    light, residual = second.remask(trial)
    if find_gain and second.gain is None:
        second.find_gain(light, residual)
        if second.gain:
            gain = second.gain / search.frame.scale
            notes.append(f"The stars' residuals imply a gain of {gain:.3g}.")
    if search.select:
        second.judge(light, residual)
    for note in notes:
        logger.info("%s: %s", search.stars.meta["source"], note)
    return second.candidates(notes), second.whole_trial
