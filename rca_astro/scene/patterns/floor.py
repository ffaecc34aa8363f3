"""A sky that is cut off at the lowest value of its type, as after a dark's subtraction."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.special import ndtr, ndtri

from .pattern import Pattern

_SHARES = 0.02, 0.8  # of the pixels: fewer move no flux, and more leave no sky to measure
_MIN_PIXELS = 50  # at the floor: every image has a lowest one
_MAX_CLUSTERING = 0.25  # how much likelier a cut pixel's neighbour is cut too: padding has more
_MIN_LEVELS = 3.0  # steps of the counts in one sigma: with fewer, the floor is that of photons
_SMOOTHING = 1.5  # sigma in pixels, within which the light is taken to be known
_ROUNDS = 5


def restore_floor(light: np.ndarray, data: np.ndarray) -> Iterator[Pattern]:
    """Give each pixel at the floor of `data` a value under it, drawn from the noise about it.

    Such a pixel is only a bound. Left as it is, it would raise the sky and dim the faint stars.
    """
    rows = slice(None, None, data.size // 50_000 + 1)
    some = np.where(np.isnan(light[rows]), np.inf, data[rows])
    floor, values = some.min(), some[np.isfinite(some)]
    cut = some == floor
    share = cut.sum() / max(len(values), 1)
    if not _SHARES[0] < share < _SHARES[1] or np.isinf(floor) or cut.sum() < _MIN_PIXELS:
        return
    if np.sum(cut[:, 1:] & cut[:, :-1]) / cut.sum() > share + _MAX_CLUSTERING * (1 - share):
        return
    shares = share + (1 - share) * np.array([0.1, 0.5])
    sigma = float(np.ptp(np.quantile(values, shares)) / np.ptp(ndtri(shares)))
    step = values[values > floor].min() - floor
    # Sources widen the histogram too, but hardly the differences of neighbours.
    both = np.isfinite(some) & ~cut
    rough = abs(np.diff(data[rows])[both[:, 1:] & both[:, :-1]])
    first, third = (np.sum(np.rint((values - floor) / step) == k) for k in (1, 3))
    # Over a floor the noise falls off slowly. The wings of stars on an empty sky do not.
    is_piled = cut.sum() > 2 * first and first < 2 * third + _MIN_PIXELS
    if not is_piled or not len(rough) or min(sigma, 2 * np.median(rough)) < _MIN_LEVELS * step:
        return
    cut, restored = (data == floor) & np.isfinite(light), data.copy()
    chance = np.random.default_rng(0).uniform(1e-6, 1, np.count_nonzero(cut))
    for _ in range(_ROUNDS):
        level = ndimage.gaussian_filter(restored.clip(max=floor + 4 * sigma), _SMOOTHING)[cut]
        under = ndtr(((floor + step / 2 - level) / sigma).clip(-5))
        restored[cut] = level + sigma * ndtri(chance * under)
    light += restored - data
    yield Pattern("floor that cuts off the sky")
