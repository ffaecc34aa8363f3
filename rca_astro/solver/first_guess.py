"""What can be measured on stamps before there is a model."""

from __future__ import annotations

import numpy as np
from astropy.stats import mad_std

from ..conventions import FWHM_PER_SIGMA

_N_SAMPLED_STARS = 500  # stars enough for any figure that they all share
_MIN_ALLOWED_SHIFT = 1.5  # pixels: a listed position may be rounded, or off by one
_CENTROID_STEPS, _CENTROID_GAIN = 8, 1.2  # a window halves each step, so it may be lengthened
_CENTROID_TOLERANCE = 1e-3  # of the window: a shorter step is the last
_FIRST_WINDOW, _WIDE_WINDOW = 1.5, 2.0  # sigmas in pixels; the wide one ignores sub-pixel phase
_MAX_FIRST_SHIFT = 3.0  # pixels that a centroid may move before the width is known
_SIZE_QUANTILES = 0.15, 0.85  # quantiles between which no cosmic ray or galaxy is expected
_WIDTH_STEPS = 12  # each halves the error of the matched window
_MIN_WINDOW_SIGMA, _MIN_STAR_SIGMA = 0.42, 0.38  # sigmas in pixels: little more than one pixel
_MAX_DISTORTION = 0.6  # beyond it, a round window's moments no longer give the narrow axis
_SKY_QUANTILE = 0.2  # of a stamp's variances: low enough to be free of the star's photons
_MIN_PHOTON_VARIANCE = 0.05  # of the sky's variance: a smooth map differs by less across a stamp
_MIN_EXPONENT = -30  # of a window: as good as zero, and numbers that underflow are slow


def _sample(count: int) -> slice:
    return slice(None, None, -(-count // _N_SAMPLED_STARS))


def pixel_axes(shape: tuple[int, ...], offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dx (n_stars, nx) and dy (n_stars, ny) of the pixel centres from each star."""
    ny, nx = shape[-2:]
    return np.arange(nx) - nx // 2 - offsets[:, :1], np.arange(ny) - ny // 2 - offsets[:, 1:]


def window_moments(stamps: np.ndarray, offsets: np.ndarray, sigma: float) -> np.ndarray:
    """(n_stars, 3, 3) sums of ``stamp * window * dy**i * dx**j`` in a Gaussian window."""
    powers = []
    for distances in pixel_axes(stamps.shape, offsets):
        lag = distances.astype(np.float32)
        window = np.exp(np.maximum(lag * lag * np.float32(-0.5 / sigma**2), _MIN_EXPONENT))
        powers.append(np.stack([window, window * lag, window * lag * lag], 1))
    return (powers[1] @ stamps @ powers[0].mT).astype(float)


def position_reach(fwhm: float) -> float:
    """How many pixels a star may be moved from its first position before it counts as lost."""
    return max(_MIN_ALLOWED_SHIFT, fwhm / 2)


def fill_masked(stamps: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The stamps, with each masked pixel set to the mean of the good ones beside it."""
    inner = np.zeros_like(mask)
    inner[:, 1:-1, 1:-1] = mask[:, 1:-1, 1:-1]
    at, width = np.flatnonzero(inner), mask.shape[2]
    beside = at + np.array([-width, width, -1, 1])[:, None]
    count = len(beside) - mask.take(beside).sum(0)
    result = stamps.copy()
    result.put(at, stamps.take(beside).sum(0) / np.maximum(count, 1))
    return result


def centroids(stamps: np.ndarray, start: np.ndarray, sigma: float, reach: float) -> np.ndarray:
    """Windowed centroids; `start` is kept where one runs off by more than `reach` pixels."""
    offsets, rows = start.copy(), np.arange(len(start))
    for _ in range(_CENTROID_STEPS):
        moments = window_moments(stamps, offsets[rows], sigma)
        light = moments[:, :1, 0]
        step = np.c_[moments[:, 0, 1], moments[:, 1, 0]] / np.where(light > 0, light, np.inf)
        offsets[rows] += np.clip(_CENTROID_GAIN * step, -sigma, sigma)
        moving = abs(step).max(1, initial=0) > _CENTROID_TOLERANCE * sigma
        if not moving.any():
            break
        if not moving.all():
            rows, stamps = rows[moving], stamps[moving]
    return np.where((np.hypot(*(offsets - start).T) < reach)[:, None], offsets, start)


def measure_fwhm(stamps: np.ndarray, start: np.ndarray) -> float:
    """FWHM in pixels of the Gaussian that matches a typical bright star: along its narrow axis."""
    stamps, start = stamps[_sample(len(stamps))], start[_sample(len(stamps))]
    light = window_moments(stamps, start, _WIDE_WINDOW)[:, 0, 0]
    bright = light >= np.median(light)
    stamps = stamps[bright]
    offsets = centroids(stamps, start[bright], _FIRST_WINDOW, _MAX_FIRST_SHIFT)
    wide = window_moments(stamps, offsets, _WIDE_WINDOW)
    size = (wide[:, 0, 2] + wide[:, 2, 0]) / np.maximum(wide[:, 0, 0], 1e-30)
    low = np.quantile(size, _SIZE_QUANTILES[0], method="lower")
    high = np.quantile(size, _SIZE_QUANTILES[1], method="higher")
    shares = ((size >= low) & (size <= high)) / np.maximum(wide[:, 0, 0], 1e-30)
    sigma, largest = _FIRST_WINDOW, min(stamps.shape[1:]) / 4
    for _ in range(_WIDTH_STEPS):
        # Pooled, since the moments of one undersampled star depend on its sub-pixel phase
        moments = np.tensordot(shares, window_moments(stamps, offsets, sigma), 1)
        trace = max(moments[0, 2] + moments[2, 0], 1e-30)
        sigma = float(
            np.clip(np.sqrt(trace / max(moments[0, 0], 1e-30)), _MIN_WINDOW_SIGMA, largest)
        )
    # A round window shows about half of the distortion
    distortion = 2 * np.hypot(moments[0, 2] - moments[2, 0], 2 * moments[1, 1]) / trace
    narrow = sigma * np.sqrt(1 - min(distortion, _MAX_DISTORTION))
    return float(max(narrow, _MIN_STAR_SIGMA) * FWHM_PER_SIGMA)


def border_noise(stamps: np.ndarray, mask: np.ndarray) -> float:
    """The sky's sigma, from second differences in the stamps' outer parts; 0 if there is none."""
    stamps = np.where(mask, np.nan, stamps)[_sample(len(stamps))]
    dx, dy = pixel_axes(stamps.shape, np.zeros((1, 2)))
    radius = np.hypot(dx, dy.T)
    # Pixels two apart, since resampling correlates neighbours
    ripple = (stamps[:, :, 4:] - 2 * stamps[:, :, 2:-2] + stamps[:, :, :-4]) / np.sqrt(6)
    outer = ripple[:, radius[:, 2:-2] >= np.median(radius[:, 2:-2])]
    outer = outer[np.isfinite(outer)]
    return float(mad_std(outer)) if outer.size else 0.0


def _sky_variance(variance: np.ndarray) -> np.ndarray:
    return np.quantile(variance.reshape(len(variance), -1), _SKY_QUANTILE, 1, method="lower")


def photon_slope(stamps: np.ndarray, variance: np.ndarray) -> float:
    """How fast a noise map's variance grows with the pixel's own value: the inverse gain."""
    pick = _sample(len(stamps))
    count = len(stamps[pick])
    values, variance = stamps[pick].reshape(count, -1), variance[pick].reshape(count, -1)
    rows, peak = np.arange(count), values.argmax(1)
    sky = _sky_variance(variance)
    known = np.isfinite(variance[rows, peak]) & (values[rows, peak] > 0)
    excess = variance[rows, peak][known] - sky[known]
    if not np.any(excess > _MIN_PHOTON_VARIANCE * sky[known]):
        return 0.0
    return max(float(np.median(excess / values[rows, peak][known])), 0.0)


def without_photons(
    stamps: np.ndarray, variance: np.ndarray, inverse_gain: np.ndarray
) -> np.ndarray:
    """A noise map less the star's own photons, which the model gives without their noise."""
    sky = _sky_variance(variance)
    sky = np.where(np.isfinite(sky), sky, variance.min((1, 2)))[:, None, None]
    photons = stamps.clip(0, np.inf) * inverse_gain[:, None, None].astype(np.float32)
    return np.maximum(variance - photons, np.minimum(variance, sky))


def gaussian_flux(
    stamps: np.ndarray, variance: np.ndarray, offsets: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each star's flux and its error under a Gaussian PSF, and the share of the core unmasked."""
    sigma = fwhm / FWHM_PER_SIGMA
    good = np.isfinite(variance)
    matched = sigma / np.sqrt(2)  # a window of this width is the square of the Gaussian

    def total(images: np.ndarray, width: float) -> np.ndarray:
        return window_moments(images, offsets, width)[:, 0, 0]

    unmasked = total(good.astype(np.float32), matched)
    scale = 2 * np.pi * sigma**2 / np.maximum(unmasked, 1e-12)
    noise = np.sqrt(total(np.where(good, variance, 0), matched))
    share = total(good.astype(np.float32), sigma) / (2 * np.pi * sigma**2)
    return total(stamps, sigma) * scale, noise * scale, share
