"""The photon-transfer curve of one image: how its noise grows with the light."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .samples import BRIGHT_SIGMAS, HIGH_PASS, MEDIAN_OF_SQUARES, Samples

_MAX_PATCHES = 15_000
_MIN_IN_BIN = 100  # pixels of like brightness, whose variance is then known to 40%
_MIN_SKY_NOISE = 0.5  # electrons, which even a dark sky on a quiet detector has
_STEADY_BINS = 4  # of a factor of two each: what stars leave grows eightfold over them


@dataclass(frozen=True)
class PhotonNoise:
    """The variance that a unit of light adds to a pixel: the inverse of the gain."""

    at_most: float  # inf if too few pixels are bright
    measured: float | None  # None unless the variance is seen to grow as the light does


def photon_noise(pixels: Samples) -> PhotonNoise:
    """How the noise from pixel to pixel grows on the sources.

    A source's own shape can only add to it, and as the square of the light. So each level of
    brightness gives a bound, and a growth in proportion over several levels is photons.
    """
    y, x = pixels.above(BRIGHT_SIGMAS / 2, len(HIGH_PASS) // 2)
    step = len(y) // _MAX_PATCHES + 1
    patches = pixels.patches((y[::step], x[::step]))[0]
    light = np.tensordot(patches, HIGH_PASS**2) - pixels.sky
    bright = light > BRIGHT_SIGMAS * pixels.scatter
    # In units of the sky's own, since resampling smooths both alike.
    filtered = (np.tensordot(patches[bright], HIGH_PASS) / pixels.white_noise) ** 2
    light = light[bright]
    level = np.log2(light / pixels.scatter).astype(int)
    at_most, slopes = np.inf, []
    for one in np.flatnonzero(np.bincount(level) >= _MIN_IN_BIN):
        chosen = level == one
        variance = np.median(filtered[chosen]) / MEDIAN_OF_SQUARES
        error = 4 / np.sqrt(chosen.sum())  # of a median of squares, in patches that overlap
        per_light = pixels.scatter**2 / np.median(light[chosen])
        at_most = min(at_most, float((variance * (1 + 2 * error) - 1) * per_light))
        if variance * (1 - 2 * error) > 1:
            slopes.append((variance - 1) * per_light)
    faintest = slopes[:_STEADY_BINS]
    steady = len(faintest) == _STEADY_BINS and max(faintest) < 2 * min(*faintest, at_most)
    # Undersampled stars of like flux can mimic that, but imply a sky with next to no noise.
    steady = steady and pixels.scatter > _MIN_SKY_NOISE * np.median(faintest)
    return PhotonNoise(at_most, float(np.median(faintest)) if steady else None)
