"""Stripes: an offset of every column, from pickup or a drifting bias."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from .pattern import Pattern, midmean, quantiles, spread

_MIN_SIDE = 64  # pixels: a smaller image cannot tell stripes from its sources
_MAX_ROWS = 768  # they give an offset to a twentieth of the noise
_OCTAVES = 4  # of periods from 2 pixels up: longer waves are left to the sky
_MIN_SIGMAS = 5.0  # of the correlation between the two ends of the columns
_CLIP_SIGMAS = 3.5  # of the offsets
_MIN_RMS = 0.1  # of a pixel's noise, in one octave
_MAX_UNEVENNESS = 1.5  # how much more than the lower quantile the rest may follow the stripes


def subtract_stripes(light: np.ndarray) -> Iterator[Pattern]:
    """The octaves of the columns' profile that the first and last third of the image share."""
    if min(light.shape) < _MIN_SIDE:
        return
    columns = light[:: len(light) // _MAX_ROWS + 1].T
    count, third = len(columns), columns.shape[1] // 3
    ends = _waves(np.array([midmean(columns[:, :third]), midmean(columns[:, -third:])]))
    noise, kept = spread(np.diff(columns[:: count // 32])) / np.sqrt(2), np.zeros(count)
    for octave in range(_OCTAVES):
        band = slice(count >> octave + 1, count >> octave)
        first, last = ends[:, band]
        shared, power = first @ last, (first @ first + last @ last) / 2
        if shared > count * (_MIN_RMS * noise) ** 2 > 0:
            correlation = min(shared / power, 0.999)
            if np.arctanh(correlation) * np.sqrt(max(len(first) - 3, 0)) > _MIN_SIGMAS:
                kept[band] = 3 * correlation / (1 + 2 * correlation)  # Wiener's, for all thirds
    if not kept.any():
        return
    profile = _waves(midmean(columns))[0]
    waves = kept * profile
    low, high = _waves(quantiles(columns, (0.15, 0.85))) @ waves
    if max(high, profile @ waves) < _MAX_UNEVENNESS * low:  # or else it is stars on a lattice
        light -= fft.idct(waves, norm="ortho").astype(np.float32)
        yield Pattern("set of stripes along columns")


def _waves(profiles: np.ndarray) -> np.ndarray:
    """The cosine transform of each profile, without odd columns, which would ring in it."""
    profiles = np.atleast_2d(np.nan_to_num(profiles)).astype(float)
    fine = profiles - ndimage.median_filter(profiles, (1, 2 ** (_OCTAVES + 1) + 1))
    limit = _CLIP_SIGMAS * spread(fine)
    return fft.dct(fine.clip(-limit, limit), norm="ortho")
