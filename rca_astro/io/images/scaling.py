"""Stored values that are not in proportion to the light: asinh scaling, and wrapped integers."""

from __future__ import annotations

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy import ndimage

from ..findings import Findings
from ..fits_file import number
from ..pixels import sample

_ASINH_UNIT = 2.5 / np.log(10)
_MAX_ASINH = 30.0  # it would be 1e12 softenings: such pixels have been made linear already
_RANGE = 2**16  # only 16-bit integers are small enough to wrap, and large enough to be science
_MAX_PIXEL_RATIO = 5.0  # the most that a star's light grows from one pixel to the next
_MAX_CORE_WIDTH = 8  # pixels
_SIDES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


def undo_asinh(values: np.ndarray, header: fits.Header) -> np.ndarray:
    """Linear values, if `header` says that these are scaled as Pan-STARRS scales them."""
    softening, offset = number(header, "BSOFTEN"), number(header, "BOFFSET") or 0
    if not softening or values.dtype.kind != "f" or np.any(values > _MAX_ASINH):
        return values
    return offset + 2 * softening * np.sinh(values / np.float32(_ASINH_UNIT))


def unwrap_counts(data: np.ndarray, bad: np.ndarray, findings: Findings) -> np.ndarray | None:
    """Put right, in place, 16-bit counts that left their type's range at either end.

    Returns the pixels that passed 65535, whose values cannot be restored, if there are any.
    """
    some = sample(data)[~sample(bad)]
    if not some.size or np.any(some % 1) or some.min() < -_RANGE / 2 or some.max() >= _RANGE:
        return None
    count = _undo_underflow(data, some)
    if data.min() < 0 and (count or data.max() < _RANGE / 2):
        restored = _undo_overflow(data, bad)
        count = max(count - restored, 0) if count else restored
    if count:
        findings.warn(
            f"{count:,} pixels had wrapped around the range of a 16-bit integer, as when signed "
            "and unsigned are confused, and are put right"
        )
    cores = _wrapped_cores(data, bad)
    if cores is not None:
        findings.warn(
            "the cores of bright stars drop by half the range of a 16-bit integer, as when "
            "counts have wrapped around past 65535, and are taken for saturated"
        )
    return cores


def _undo_underflow(data: np.ndarray, some: np.ndarray) -> int:
    """Make negative again the lower half of a sky near zero that was stored unsigned."""
    signed = np.where(some >= _RANGE / 2, some - _RANGE, some)
    sky, noise = np.median(signed), mad_std(signed)
    depth = 10 * noise - sky
    # 65535 alone would be saturation.
    if not 0 < depth < _RANGE / 8 or np.mean((some > _RANGE - depth) & (some < _RANGE - 1)) < 1e-3:
        return 0
    under = data > _RANGE - depth
    data[under] -= _RANGE
    return int(np.count_nonzero(under))


def _undo_overflow(data: np.ndarray, bad: np.ndarray) -> int:
    """Lift each patch of negative pixels that is ringed by bright ones: the core of a star."""
    y, x = np.divmod(np.flatnonzero(data > _RANGE / 2 / _MAX_PIXEL_RATIO), data.shape[1])
    if not np.any(_neighbours(data, y, x, 1) < 0):
        return 0
    labels, count = ndimage.label((data < 0) & ~bad)
    y, x = np.nonzero(labels)
    patch, around = labels[y, x], _neighbours(data, y, x, 1)
    on_rim = around >= 0
    # An edge of a true core is a cliff on most sides. A dead column or the sky's noise is not.
    cliff = on_rim & (around * _MAX_PIXEL_RATIO > data[y, x] + _RANGE)
    cliffs, rim = (np.bincount(patch, kind.sum(0), count + 1) for kind in (cliff, on_rim))
    wrapped = (cliffs >= rim / 2)[patch] & (cliffs > 0)[patch]
    data[y[wrapped], x[wrapped]] += _RANGE
    return int(np.count_nonzero(wrapped))


def _wrapped_cores(data: np.ndarray, bad: np.ndarray) -> np.ndarray | None:
    """Pixels at the foot of a cliff that have far brighter ones on every side."""
    highest = data.max(1)
    if not _RANGE / 2 < highest.max() < _RANGE - 1:  # counts that wrap never pile up at the ceiling
        return None
    y = np.flatnonzero(highest > _RANGE / 2)
    columns = [np.flatnonzero(data[row] > _RANGE / 2) for row in y]
    y, x = np.repeat(y, list(map(len, columns))), np.concatenate(columns)
    side, which = np.nonzero(data[y, x] - _neighbours(data, y, x, 1) > _RANGE / 2)
    y, x = y[which] + _SIDES[side, 0], x[which] + _SIDES[side, 1]
    walls = np.max([_neighbours(data, y, x, n) for n in range(1, _MAX_CORE_WIDTH + 1)], 0)
    sunk = (walls.min(0) > data[y, x] + _RANGE / 8) & ~bad[y, x]
    if not sunk.any():
        return None
    cores = np.zeros(data.shape, bool)
    cores[y[sunk], x[sunk]] = True
    return cores


def _neighbours(data: np.ndarray, y: np.ndarray, x: np.ndarray, distance: int) -> np.ndarray:
    """(4, n) values at `distance` to each side; at the image's edge, those of the edge."""
    dy, dx = distance * _SIDES.T[..., None]
    return data[(y + dy).clip(0, data.shape[0] - 1), (x + dx).clip(0, data.shape[1] - 1)]
