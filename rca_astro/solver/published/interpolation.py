"""From weights at the stars to weights anywhere. The paper stops short of this."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ...numerics.weightmap import WeightMap, bumps

_N_SCALES = 8
_RIDGES = np.geomspace(1e-7, 1e3, 21)
#: A narrow bump is this many sigmas from the next star, and so leaves it alone.
_NARROW_BUMP_SIGMAS = 6.0


def axis_scales(points: np.ndarray) -> np.ndarray:
    """Factors that give each further axis the spread of the positions, which get a spread of 1."""
    spread = points.std(0)
    spread[:2] = np.sqrt(np.mean(spread[:2] ** 2))
    return np.divide(1, spread, out=np.zeros_like(spread), where=np.ptp(points, axis=0) > 0)


def _kriging(
    kernel: np.ndarray, values: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and leave-one-out error of each column of `values`, at its best ridge."""
    root = np.sqrt(trust)[:, None]
    spectrum, basis = linalg.eigh(root * kernel * root.T, driver="evd")
    inverse = 1 / (spectrum.clip(0) + _RIDGES[:, None])
    coefficients = basis @ (inverse[..., None] * (basis.T @ (root * values)))
    errors = np.sum((coefficients / (inverse @ basis.T**2)[..., None]) ** 2, 1)
    best = errors.argmin(0)
    return root * coefficients[best, :, np.arange(len(best))].T, errors.min(0)


def interpolate(points: np.ndarray, values: np.ndarray, trust: np.ndarray) -> WeightMap:
    """Functions that pass through (n_stars, n_functions) `values` at `points`.

    Each is a mean, plus broad bumps whose width best predicts stars left out, plus a narrow bump
    on each star for what the broad ones miss. So a star's noise stays next to that star.
    `trust` is each star's inverse variance, up to a factor.
    """
    trust = trust / trust.mean()
    mean = trust @ values / len(trust)
    scales = axis_scales(points)
    places, place = np.unique(points, axis=0, return_inverse=True)
    if len(places) == 1:
        return WeightMap.constant(mean, points.shape[1])
    gaps = KDTree(places * scales).query(places * scales, 2)[0][:, 1]

    widths = np.geomspace(np.median(gaps), 8, _N_SCALES)
    fits = [_kriging(bumps(points, points, scales / w), values - mean, trust) for w in widths]
    best = int(np.argmin([errors.sum() for _, errors in fits]))
    broad, sharpness = fits[best][0], np.tile(scales / widths[best], (len(points), 1))

    missed = values - mean - bumps(points, points, sharpness) @ broad
    narrow = np.zeros((len(places), values.shape[1]))
    np.add.at(narrow, place, missed * (trust / np.bincount(place, trust)[place])[:, None])

    origin = np.zeros((1, points.shape[1]))
    return WeightMap(
        np.vstack([origin, points, places]),
        np.vstack([origin, sharpness, scales * _NARROW_BUMP_SIGMAS / gaps[:, None]]),
        np.vstack([mean, broad, narrow]),
        np.array([points.min(0), points.max(0)]),
    )
