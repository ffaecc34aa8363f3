"""`Sky`: a smooth surface, as stiff as the residuals allow.

The test of a sky is the scatter of fluxes that are fitted at blank-sky positions. That is the error
of a faint star, whatever its cause: correlated noise, confusion, or clouds that the sky misses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .banded import Banded, project
from .planes import cell_quantiles, sample_lines, sampled
from .spline import Axis, Spline

_KNOT_SPACINGS = 16.0, 1.8  # in FWHM, the widest and the closest: a looser sky would fit stars
_MIN_KNOT_SPACINGS = 64.0, 5.0  # the same two, in pixels
_CELL = 14  # samples a side, one FWHM apart, in which the scatter of fluxes is measured
_QUANTILES = 0.1, 0.35, 0.6  # low ones, which sources hardly move
_QUANTILE_SPAN, _MIDDLE_OFFSET = 1.535, 0.385  # sigmas: between the outer two, and up to the mean
_MIN_IMPROVEMENT = 0.02  # of the flux error: what each step to a looser sky must gain
_COST_ERROR = 0.015  # likewise: about what the choice of samples alone changes
_MAX_EXCESS = 10.0  # times the typical one: no one galaxy or defect is to decide on the sky
# A cell's variance is believed as far as its own error allows: alone, and with those around it.
_CELL_CONFIDENCE, _GROUP_CONFIDENCE = 0.65, 0.88


@dataclass(frozen=True)
class Sky:
    """How flexible a tile's sky is, and what that does to the flux of a faint star."""

    spline: Spline
    response: float = 1.0  # the share of the star's signal that the sky leaves to it
    #: A mesh of the variance of such fluxes, over that from independent pixels
    excess: np.ndarray | None = None

    @classmethod
    def stiffest(cls, shape: tuple[int, ...], fwhm: float) -> Sky:
        """The sky that a fit starts from."""
        return cls(Spline(shape, _spacings(fwhm)[0]))

    @classmethod
    def best_for(
        cls,
        image: np.ndarray,
        variance: np.ndarray,
        blank: np.ndarray,
        profiles: np.ndarray,
        fwhm: float,
        closest: float = 0.0,
    ) -> Sky:
        """The sky that gives the least scatter of fluxes in a star-free `image`.

        `variance` is a pixel's, and only the places marked `blank` count. `profiles` are the PSF's,
        along y and x. The knots stay at least `closest` pixels apart.
        """
        stride = max(round(fwhm), 1)
        down, along = map(_flux_filters, image.shape, profiles, [stride] * 2)
        filtered = project(down, image, along)
        scale = np.where(sampled(blank, stride), sampled(variance, stride) ** -0.5, np.nan)
        skies, costs = list[Sky](), list[float]()
        for step, spacing in enumerate(_spacings(fwhm)):
            if skies and spacing < closest:
                break
            spline, penalty = Spline(image.shape, spacing), step * _MIN_IMPROVEMENT
            response = max(1 - _taken_up(spline.y, down) * _taken_up(spline.x, along), 0.05)
            if skies and penalty - np.log(response) / 2 > min(costs):
                break  # even white noise would be no better under this sky
            sky = (down @ spline.y.basis) @ spline.fit(image) @ (along @ spline.x.basis).T
            excess = _mean_squares((filtered - sky) * scale) / response
            capped = excess.clip(max=_MAX_EXCESS * max(np.median(excess), 1))
            costs.append(penalty + np.log(max(np.sqrt(capped).mean(), 1) / response**0.5))
            skies.append(cls(spline, response, _significant(excess)))
        # Of several that are about as good, the middle one: the very best is a matter of chance.
        chances = np.exp((min(costs) - np.array(costs)) / _COST_ERROR)
        return skies[round(np.average(np.arange(len(skies)), weights=chances))]


def excess_of(scores: np.ndarray, good: np.ndarray, fwhm: float, least: float = 1.0) -> np.ndarray:
    """A mesh of the variance of signal-to-noise ratios in `good` pixels; `least` or more."""
    good, scores = (sampled(one, max(round(fwhm), 1)) for one in (good, scores))
    return _significant(_mean_squares(np.where(good, scores, np.nan)), least)


def _spacings(fwhm: float) -> np.ndarray:
    """The distances between knots to choose from, the widest first."""
    widest, closest = np.maximum(np.multiply(_KNOT_SPACINGS, fwhm), _MIN_KNOT_SPACINGS)
    return np.geomspace(widest, closest, round(2 * np.log2(widest / closest)) + 1)


def _flux_filters(pixels: int, profile: np.ndarray, stride: int) -> Banded:
    """The PSF's `profile` at every `stride` pixels along one axis, with unit norm."""
    start = pixels + len(profile) // 2
    values = sliding_window_view(np.pad(profile, pixels), pixels)[
        start - sample_lines(pixels, stride)
    ]
    return Banded(values / np.sqrt(np.vecdot(values, values))[:, None])


def _taken_up(axis: Axis, filters: Banded) -> float:
    """The share of a star's signal along one axis that the splines can imitate."""
    return float(np.sum((filters @ axis.basis) * (filters @ axis.projector.T), 1).mean())


def _mean_squares(scores: np.ndarray) -> np.ndarray:
    """A robust mean square in each cell. NaN scores do not count."""
    low, between, high = cell_quantiles(scores, _CELL, _QUANTILES)
    sigma = (high - low) / _QUANTILE_SPAN
    return np.nan_to_num(sigma**2 + (between + _MIDDLE_OFFSET * sigma) ** 2, nan=1)


def _significant(excess: np.ndarray, least: float = 1.0) -> np.ndarray:
    """A noisy mesh of excess variance: its typical value, except where it is clearly higher."""
    typical = max(float(np.median(excess)), least)
    together = ndimage.median_filter(excess, 3, mode="mirror")
    return np.maximum(np.maximum(_CELL_CONFIDENCE * excess, _GROUP_CONFIDENCE * together), typical)
