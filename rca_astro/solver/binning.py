"""Coarser pixels for a PSF that is wide and smooth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import fft

from .alternation import Observations

_MIN_BINS_PER_FWHM = 3.6  # at least: the band that the fit considers then stays below their Nyquist
_MIN_BINS = 15  # across a stamp, so that it keeps a core, wings and sky
_N_STACKED_STARS = 40  # the brightest stars, which show the finest detail there is
_MAX_FREQUENCY = 0.45  # cycles per bin up to which the sampling kernel is faithful
_MAX_LOST_RMS = 2e-3  # share of the PSF, in rms, that may lie beyond
_LOSS_SIGMAS = 4.0  # sigmas at which more than that is believed


def bin_size(stars: Observations) -> int:
    """The most pixels a side that can be summed without losing detail that the stars show.

    The width alone cannot tell: a defocused star is wide, and has sharp edges.
    """
    most = int(min(stars.fwhm / _MIN_BINS_PER_FWHM, min(stars.stamps.shape[1:]) / _MIN_BINS))
    if most < 2 or len(stars.stamps) < 2:
        return 1
    frequency, power = _shared_power(stars)
    for size in range(most, 1, -1):
        lost = power[frequency > _MAX_FREQUENCY / size]
        # Noise is as often negative as positive, so the negative terms give its size. Neighbouring
        # frequencies are tied by the taper, and opposite ones are equal: hence the 4.
        noise = np.sqrt(2 * 4 * np.sum(lost.clip(None, 0) ** 2))
        if lost.sum() < _MAX_LOST_RMS**2 * power.sum() + _LOSS_SIGMAS * noise:
            return size
    return 1


def _shared_power(stars: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each frequency, and the power there that two separate stacks of stars have in common.

    Noise of any spectrum, cosmic rays and masks differ between the two, and so add nothing.
    """
    rows = np.argsort(-stars.flux, kind="stable")[:_N_STACKED_STARS]
    stamps, _ = _interpolate_masked(stars.stamps[rows], stars.sky_variance[rows])
    ny, nx = stamps.shape[1:]
    taper = np.outer(np.hanning(ny), np.hanning(nx))  # a stamp's own edge is no detail
    fy, fx = fft.fftfreq(ny)[:, None], fft.fftfreq(nx)
    stacks = np.zeros((2, ny, nx), complex)
    for i, (stamp, (x, y)) in enumerate(zip(stamps, stars.offsets[rows], strict=True)):
        stacks[i % 2] += fft.fft2(stamp * taper) * np.exp(2j * np.pi * (fx * x + fy * y))
    return np.hypot(fx, fy), (stacks[0] * stacks[1].conj()).real


def _interpolate_masked(stamps: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masked pixels that lie between two good ones, interpolated: each would cost a whole bin."""
    stamps, variance = stamps.copy(), variance.copy()
    for values, noise in ((stamps, variance), (stamps.mT, variance.mT)):
        good = np.isfinite(noise)
        star, row, left = np.nonzero(good[..., :-2] & ~good[..., 1:-1] & good[..., 2:])
        values[star, row, left + 1] = (values[star, row, left] + values[star, row, left + 2]) / 2
        noise[star, row, left + 1] = noise[star, row, left] + noise[star, row, left + 2]
    return stamps, variance


def binned(stars: Observations, size: int) -> Observations:
    """The stars on pixels `size` times as wide. Their `points` stay as they are."""
    shape = np.array(stars.stamps.shape[1:])
    bins, first = shape // size, shape % size // 2
    (y0, x0), (y1, x1) = first, first + bins * size

    def summed(images: np.ndarray) -> np.ndarray:
        return images[:, y0:y1, x0:x1].reshape(-1, bins[0], size, bins[1], size).sum(2).sum(-1)

    stamps, variance = map(summed, _interpolate_masked(stars.stamps, stars.sky_variance))
    middle = first + bins // 2 * size + (size - 1) / 2 - shape // 2  # of the middle bin
    return replace(
        stars,
        stamps=np.where(np.isfinite(variance), stamps, 0),
        sky_variance=variance,
        offsets=(stars.offsets - middle[::-1]) / size,
        fwhm=stars.fwhm / size,
    )
