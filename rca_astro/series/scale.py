"""One band's frames on one scale, by their steady stars; and errors that the repeats bear out.

    flux in a frame = the star's mean * exp(the frame's terms + the detector's terms)

A frame's terms are smooth in position and brightness, or follow the pixel phase; the detector's
are its flat field and the phase, alike in all frames. Each kind of a frame's terms has a Gaussian
prior whose width the frames set together, so terms that the data do not call for add no noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..registration.mapping import monomials

_DEGREE = 4  # of a frame's scale across the field
_FLAT_CELLS, _FLAT_ERROR = 12, 0.005  # along a side; and the usual error of a flat field in one
_ROUNDS = 40  # the stars' means and the frames' terms settle slowly where the terms are large
_MIN_SNR = 5.0  # of a star in a typical frame, for it to have a say
_FIRST_PRIOR = 0.03  # of each term: clouds, flat fields and pixel phases are of this order
_MIN_SCATTER = 0.002  # of a flux: no star is trusted to be steadier, so none rules the fit
_OUTLIER_SIGMAS = 3.0  # beyond which a point loses its weight
_STARS_PER_BIN, _MIN_STARS = 60, 10  # for a median of the scatter that no variable can move
#: A bright star's error is mostly the PSF's, much of which repeats. Repeats that agree better than
#: this share their noise too.
_MIN_ERROR_FACTOR = 0.3


@dataclass(frozen=True)
class Points:
    """A band's measurements, one entry each, in the order of their frames."""

    star: np.ndarray
    frame: np.ndarray  # from 0, with none left out
    xy: np.ndarray
    uv: np.ndarray  # the same, from -1 to 1 across the frame
    flux: np.ndarray
    error: np.ndarray
    usable: np.ndarray  # False where a flag says that the flux may be off

    def by_frame(self) -> list[slice]:
        """Each frame's entries."""
        ends = np.cumsum(np.bincount(self.frame))
        return list(map(slice, np.r_[0, ends[:-1]], ends))


def star_means(star: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each entry, the weighted mean of the `values` of its star."""
    return (np.bincount(star, values * weight) / np.bincount(star, weight).clip(1e-300))[star]


def _rough_scale(points: Points) -> np.ndarray:
    """Each frame's median ratio to the frames before it, of which the first is the best."""
    known, scale = np.full(points.star.max() + 1, np.nan), np.ones(len(points.star))
    for rows in points.by_frame():
        star, flux = points.star[rows], points.flux[rows]
        clear = flux > _MIN_SNR * points.error[rows]
        both = clear & np.isfinite(known[star])
        if both.any():
            weight = np.minimum(flux / points.error[rows], 100)[both]
            ratios = (flux / known[star])[both]
            scale[rows] = np.quantile(ratios, 0.5, weights=weight, method="inverted_cdf")
        known[star[clear & ~both]] = (flux / scale[rows])[clear & ~both]
    return scale


def _phase_terms(xy: np.ndarray) -> np.ndarray:
    (cos_x, cos_y), (sin_x, sin_y) = np.cos(2 * np.pi * xy.T), np.sin(2 * np.pi * xy.T)
    return np.stack([cos_x, cos_y, sin_x, sin_y, cos_x * cos_y], 1)


#: The kind of each of a frame's terms: the degree in position, then brightness, then phase
_KINDS = np.repeat(np.arange(_DEGREE + 3), [*range(1, _DEGREE + 2), 2, 5])


def _frame_terms(points: Points, rows: slice, brightness: np.ndarray) -> np.ndarray:
    smooth, phase = monomials(points.uv[rows], _DEGREE), _phase_terms(points.xy[rows])
    return np.c_[smooth, brightness[rows], brightness[rows] ** 2, phase]


def _ridge(
    terms: np.ndarray, target: np.ndarray, weight: np.ndarray, prior: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of the `terms`, and their covariance, under a `prior` variance of each."""
    weighted = terms.T * weight
    covariance = np.linalg.inv(weighted @ terms + np.eye(terms.shape[1]) / prior)
    return covariance @ (weighted @ target), covariance


def _flat_field(points: Points, miss: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The response of the detector where each point lies, by the other stars that drifted there.

    Only its change along a star's track is known, so it leaves every star's mean as it is.
    """
    star, flat = points.star, np.zeros(len(miss))
    for offset in np.array([(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]):  # which softens the cells
        column, row = ((points.uv.clip(-1, 1) + 1) / 2 * _FLAT_CELLS + offset).astype(int).T
        cell = row * (_FLAT_CELLS + 1) + column
        visit = np.unique(star * (_FLAT_CELLS + 1) ** 2 + cell, return_inverse=True)[1]
        signal, information = (
            np.bincount(cell, one)[cell] - np.bincount(visit, one)[visit]
            for one in (weight * miss, weight)
        )
        flat += signal / (information + _FLAT_ERROR**-2) / 4
    return flat - star_means(star, flat, weight)


def fit_scale(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The scale at each point, which is 1 in the first frame, and its relative error.

    Each point's scale comes from the other stars alone, so that none flattens its own curve.
    """
    star, rough, frames = points.star, _rough_scale(points), points.by_frame()
    count = np.bincount(star)[star]
    own, shared, doubt, left_out = np.zeros((4, len(star)))  # logarithms, like all that follows
    scatter, trust = np.zeros(len(star)), np.ones(len(star))
    prior = np.r_[1.0, np.full(_KINDS.max(), _FIRST_PRIOR**2)]
    phase = _phase_terms(points.xy)
    for _ in range(_ROUNDS if len(frames) > 1 else 0):
        scale = rough * np.exp(own + shared)
        flux, error = points.flux / scale, points.error / scale
        mean = star_means(star, flux, trust / (error**2 + (scatter * flux) ** 2))
        typical = star_means(star, error, error**-2)
        steady = (mean > _MIN_SNR * typical) & (count > 1)
        mean = np.where(steady, mean, typical)
        miss, noise = flux / mean - 1, (error / mean) ** 2 + _MIN_SCATTER**2
        # A variable star shows more scatter than its errors, and has that much less weight.
        squares = star_means(star, miss**2, 1 / noise) * count / np.maximum(count - 1, 1)
        scatter = np.sqrt((squares - star_means(star, noise, 1 / noise)).clip(0))
        variance = noise + scatter**2
        trust = 1 / np.maximum(miss**2 / variance / _OUTLIER_SIGMAS**2, 1)
        trust *= np.where(points.usable, 1, 1e-3)
        weight = steady * trust / variance

        # Only the changes of a star's phase tell, since its mean is free.
        changes = phase - np.stack([star_means(star, one, weight) for one in phase.T], 1)
        target = miss + shared - star_means(star, miss + shared, weight)
        new = phase @ _ridge(changes, target, weight, _FIRST_PRIOR**2)[0]
        rest = target - (new - star_means(star, new, weight))
        new += _flat_field(points, rest, weight)
        miss -= (new - shared) - star_means(star, new - shared, weight)
        shared = new

        brightness = np.log10((mean / typical).clip(_MIN_SNR))
        brightness -= np.average(brightness, weights=weight + 1e-30)
        powers = np.zeros((2, len(_KINDS)))
        for rows in frames:
            terms, target = _frame_terms(points, rows, brightness), (miss + own)[rows]
            amounts, covariance = _ridge(terms, target, weight[rows], prior[_KINDS])
            own[rows], spread = terms @ amounts, np.vecdot(terms @ covariance, terms)
            leverage = (spread * weight[rows]).clip(max=0.99)
            left_out[rows] = leverage / (1 - leverage) * (target - own[rows])
            doubt[rows] = spread / (1 - leverage)
            powers += amounts**2, 1 - covariance.diagonal() / prior[_KINDS]
        # The widths that make the data likeliest (MacKay 1992)
        sums, freedom = (np.bincount(_KINDS, one) for one in powers)
        prior[1:] = (sums / freedom.clip(1e-9)).clip(1e-10, 1)[1:]
    scale = rough * np.exp(own + shared - left_out)
    return scale / np.median(scale[frames[0]]), np.sqrt(doubt)


def error_factors(points: Points) -> np.ndarray:
    """What brings the errors of points on one scale to the scatter of the typical star.

    One factor depends on the stars' brightness, and another, of at least 1, on the frame.
    """
    star, factor = points.star, np.ones(len(points.star))
    count, frames = np.bincount(star), points.by_frame()
    stars = np.flatnonzero((count > 1) & (np.bincount(star, points.usable) > count / 2))
    if len(stars) < _MIN_STARS:
        return factor
    level = np.arcsinh(np.bincount(star, points.flux / points.error) / count.clip(1))
    bins = np.array_split(stars[np.argsort(level[stars])], max(len(stars) // _STARS_PER_BIN, 1))
    of_frame = np.ones(len(frames))
    for last in (False, True):
        weight = (points.error * of_frame[points.frame]) ** -2
        squares = (points.flux - star_means(star, points.flux, weight)) ** 2 * weight
        # Each star's chi-square over the median that chance gives it
        excess = np.bincount(star, squares) / chdtri(np.maximum(count - 1, 1), 0.5)
        medians = np.array([(np.median(level[one]), np.median(excess[one])) for one in bins])
        factor = np.interp(level, *medians.T).clip(_MIN_ERROR_FACTOR**2)[star]
        if not last:
            share = 1 - weight / np.bincount(star, weight)[star]  # the mean takes up the rest
            pulls = np.where(share > 0.1, squares / factor / share.clip(0.1), np.nan)
            for number, rows in enumerate(frames):
                if len(seen := pulls[rows][np.isfinite(pulls[rows])]) >= _STARS_PER_BIN:
                    of_frame[number] = max(np.median(seen) / chdtri(1, 0.5), 1) ** 0.5
    return np.asarray(np.sqrt(factor) * of_frame[points.frame])
