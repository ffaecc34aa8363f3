"""How each source's shape differs from a fitted PSF's, and the flags that follow."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..conventions import FWHM_PER_SIGMA
from ..numerics.parallel import blocks, threads
from .flags import StarFlag
from .locus import intrinsic_scatter, nonlinear, shape_flags

# The least scatter in log(size) among stars. A PSF fitted to few follows them, and hides theirs.
_LEAST_SCATTER, _SCATTER_OF_ONE = 0.002, 0.15
_MOST_SCATTER = 0.02  # of real stars about a fitted PSF
_CROWD_CLIP = (
    0.5  # of the usual limits: in a crowd, a source that is off by more is likelier a blend
)
_NEIGHBOURS = 6  # stars that tell how good the PSF is at a place
_TYPICAL_MISFIT = 1.5  # sigma: the second worst of six stars seldom fits worse
_TREND_STARS = 12  # that a trend with flux needs


def distortions(
    residual: np.ndarray, model: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The second moments that each source has beyond the PSF's, and their errors, in pixels^2.

    A slightly extended source is the PSF plus its second derivatives times half those moments.
    The columns are ``(xx + yy) / 2``, ``(xx - yy) / 2`` and ``xy``.
    """

    def fit(part: slice) -> np.ndarray:
        star, padded = model[part], np.pad(model[part], ((0, 0), (1, 1), (1, 1)), "edge")
        across, down = padded[:, 1:-1], padded[:, :, 1:-1]
        slope = (padded[:, :, 2:] - padded[:, :, :-2]) / 2
        dx, dy = slope[:, 1:-1], (down[:, 2:] - down[:, :-2]) / 2
        xx, yy = np.diff(across, 2, 2), np.diff(down, 2, 1)
        xy = (slope[:, 2:] - slope[:, :-2]) / 2
        # The flux, the position and the sky are fitted along with them.
        terms = [(xx + yy) / 2, (xx - yy) / 2, xy, star, dx, dy, np.ones_like(star)]
        design = (np.stack(terms, 1) / sigma[part, None]).reshape(len(star), 7, -1).astype(float)
        covariance = np.linalg.inv(design @ design.mT + 1e-6 * np.eye(7))
        scaled = (residual[part] / sigma[part]).reshape(len(star), -1, 1)
        errors = np.sqrt(abs(np.diagonal(covariance, 0, 1, 2)))
        return np.stack([(covariance @ (design @ scaled))[:, :3, 0], errors[:, :3]])

    with threads() as mapper:
        moments, errors = np.hstack(list(mapper(fit, blocks(len(model), 4 * model[0].size))))
    return moments, errors


def _growth_with_flux(flux: np.ndarray, widening: np.ndarray) -> float:
    """The slope that the brighter stars share against the fainter ones; never negative.

    It is a median, so that a few stars near saturation make no slope of their own.
    """
    if len(flux) < _TREND_STARS:
        return 0.0
    bright = flux > np.median(flux)
    lever = flux[bright] - np.median(flux[~bright])
    slopes = (widening[bright] - np.median(widening[~bright])) / lever
    return (
        max(np.quantile(slopes, 0.5, weights=lever, method="inverted_cdf"), 0) if len(lever) else 0
    )


def _local_misfit(
    xy: np.ndarray, offsets: np.ndarray, errors: np.ndarray, stars: np.ndarray
) -> np.ndarray:
    """How far the second worst of the `stars` around each source is off, beyond its noise.

    One may be a double. Two show that the PSF itself is wrong there, as beside a seam, and the
    stars of such a place are the ones that the final fit needs most.
    """
    rows = np.flatnonzero(stars)
    if len(rows) <= 2 * _NEIGHBOURS:
        return np.zeros_like(offsets)
    nearest = rows[KDTree(xy[rows]).query(xy, _NEIGHBOURS + 1)[1]]
    misfit = np.sqrt((offsets**2 - 4 * errors**2).clip(0))[nearest]
    misfit[nearest == np.arange(len(xy))[:, None]] = 0
    return np.sort(misfit, 1)[:, -2]


def distortion_flags(
    xy: np.ndarray,
    residual: np.ndarray,
    light: np.ndarray,
    sigma: np.ndarray,
    fwhm: float,
    trusted: np.ndarray,
    crowded: np.ndarray,
) -> np.ndarray:
    """Flags for the sources whose shape differs from the PSF's more than the `trusted` stars' does.

    A widening in proportion to the flux is allowed for. Where sources are `crowded`, a misfit that
    many share is no fault of the PSF: they are blends, and would widen it pass by pass.
    """
    # In the locus's units: a change in the logarithm of the size.
    offsets, errors = np.divide(
        distortions(residual, light, sigma), 2 * (fwhm / FWHM_PER_SIGMA) ** 2
    )
    flux, precise = light.sum((1, 2)), errors[:, 0] <= np.median(errors[trusted, 0])
    sure = trusted & precise
    alone = precise & ~crowded  # a blend is both brighter and wider
    offsets[:, 0] -= flux * _growth_with_flux(flux[alone], offsets[alone, 0])
    offsets -= np.median(offsets[sure], 0)
    least = _LEAST_SCATTER + _SCATTER_OF_ONE / trusted.sum()
    spread = np.hypot(errors, intrinsic_scatter(offsets[sure], errors[sure]).clip(least))
    # That allowance must not bring back what the locus has ruled out.
    strict = ~trusted | crowded
    spread[strict] = np.minimum(spread, np.hypot(errors, _MOST_SCATTER))[strict]
    local = np.hypot(errors, _local_misfit(xy, offsets, errors, trusted) / _TYPICAL_MISFIT)
    allowed = np.where(crowded[:, None], _CROWD_CLIP * spread, np.maximum(spread, local))
    flags = shape_flags(offsets, allowed)

    swollen = (offsets[:, 0] > 2 * spread[:, 0]) & (trusted | (flags == 0)) & ~crowded
    flags[nonlinear(flux, swollen, (flags == 0) & ~swollen)] = StarFlag.NONLINEAR
    return flags
