"""Unresolved binaries, as a population among the stars.

A close companion adds ``q (1 - q) d d'`` to a star's second moments, for a share `q` of the light
at a separation `d`. That raises the size and the ellipticity by the same amount, which neither
noise nor a change of the PSF does. Moments here are (xx + yy) / 2, (xx - yy) / 2 and xy.
"""

from __future__ import annotations

import numpy as np
from scipy import special

_MIN_STARS = 30  # fewer cannot show a population
_MIN_DETECTION_SIGMAS = 3.0  # of the tie between the stars' sizes and their ellipticities
#: Of the PSF's variance. Stars that differ by more have each a blur of their own, as when an
#: undersampled frame is resampled, and that widens them along one axis as a companion does.
_MAX_SIZE_SCATTER = 0.05
_CLIP_SIGMAS = 4.0  # in that test, so that no single star decides it
#: The excesses of the population's classes, in the scatter of a well-measured star.
_EXCESSES = np.r_[0, 0.41, 1.5 * 1.45 ** np.arange(9)]
#: The closest pairs cannot be told from single stars. If separations are spread evenly, their class
#: has that mean excess, and this many members for each of the next three classes' together.
_CLOSE_RATIO = 1.33
_FIRST_SHARE = 0.2  # of binaries
_OUTLIER_SHARE, _OUTLIER_VARIANCE = 0.01, 50.0  # stars that are odd in any other way
_STEPS = 40  # of expectation and maximisation
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian


def _scatter(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variance of each column of `values` beyond the noise, from the better-measured half."""
    best = variances.sum(1) <= np.median(variances.sum(1))
    values, variances = values[best], variances[best]
    trials = np.median(variances) * np.r_[0, np.geomspace(0.03, 1e4, 30)]
    typical = np.median(values**2 / (variances + trials[:, None, None]), 1)
    return trials[np.minimum(np.sum(typical > _MEDIAN_SQUARE, 0), len(trials) - 1)]


def show_binaries(moments: np.ndarray, variances: np.ndarray, sigma: float) -> bool:
    """Whether the larger stars are also the more elongated, given (n, 3) residual `moments`.

    `sigma` is the PSF's Gaussian width in pixels.
    """
    if len(moments) < _MIN_STARS:
        return False
    scatter = _scatter(moments, variances)
    if scatter[0] > (_MAX_SIZE_SCATTER * sigma**2) ** 2:
        return False
    variances = variances + scatter
    sigmas = (moments / np.sqrt(variances)).clip(-_CLIP_SIGMAS, _CLIP_SIGMAS)
    weights = np.minimum(np.quantile(variances[:, 0], 0.25) / variances[:, 0], 1)
    size, elongation = (
        one - np.average(one, weights=weights) for one in (sigmas[:, 0], np.hypot(*sigmas[:, 1:].T))
    )
    spreads = np.average([size**2, elongation**2], 1, weights)
    by_chance = np.sqrt(spreads.prod()) * np.linalg.norm(weights)  # were the two independent
    return bool(weights @ (size * elongation) > _MIN_DETECTION_SIGMAS * by_chance)


def companion_moments(moments: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
    """What each star's companion is expected to add to its `moments`; and the share of binaries.

    The shares of the classes, the single stars' size and the scatter are those of most likelihood.
    """
    size, shape = moments[:, :1], np.hypot(*moments[:, 1:].T)[:, None]
    noise = np.c_[variances[:, 0], variances[:, 1:].mean(1)]
    scatter = _scatter(moments, variances)
    scatter = np.array([scatter[0], scatter[1:].mean()])
    excess = _EXCESSES * np.sqrt(np.quantile(noise[:, 0] + scatter[0], 0.25))
    shares = np.r_[1 - _FIRST_SHARE, np.full(len(excess) - 1, _FIRST_SHARE / (len(excess) - 1))]
    single = 0.0
    for _ in range(_STEPS):
        of_size, of_shape = (noise + scatter).T[:, :, None]
        # With the companion's direction unknown, the ellipticity has Rice's distribution
        overlap = shape * excess / of_shape
        bessel, left = special.i0e(overlap), size - single - excess
        chances = np.exp(-0.5 * (left**2 / of_size + (shape - excess) ** 2 / of_shape))
        chances *= shares * bessel
        odd = np.exp(-0.5 * (size**2 / of_size + shape**2 / of_shape) / _OUTLIER_VARIANCE)
        odd *= _OUTLIER_SHARE / _OUTLIER_VARIANCE**1.5
        chances /= chances.sum(1, keepdims=True) + odd + 1e-300
        along = excess * special.i1e(overlap) / bessel  # its part along the measured direction

        shares, members = chances.sum(0) / chances.sum(), chances.sum(1, keepdims=True)
        close = min(_CLOSE_RATIO * shares[2:5].sum(), shares[:2].sum())
        shares[:2] = shares[:2].sum() - close, close
        single += np.sum(chances * left / of_size) / np.sum(members / of_size)
        across = (shape**2 + excess**2) / 2 - shape * along
        for k, (squares, total) in enumerate(((left**2, of_size), (across, of_shape))):
            step = np.sum(chances * (squares - total) / total**2) / np.sum(members / total**2)
            scatter[k] = max(scatter[k] + step, 0)
    direction = moments[:, 1:] / (shape + 1e-300)
    expected = np.c_[chances @ excess, np.sum(chances * along, 1, keepdims=True) * direction]
    return expected, float(1 - shares[0])
