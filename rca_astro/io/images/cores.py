"""Saturated cores that no level marks: those that hold a constant, and those that fold back."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...numerics.neighbours import touching_groups
from ..findings import Findings
from .samples import Samples

_MIN_FILLED = 4  # pixels that must hold one value, before it is taken for a filling
_MAX_FILL = 0.4  # of the rim's height: a filled core lies lower
#: Of the top: the peaks of stars that are surely linear, and the least of one at a soft ceiling
_LINEAR_PEAKS, _MIN_CEILING_PEAK = (0.2, 0.5), 0.6
_MIN_LINEAR = 5  # stars, that show the usual area above half the peak
_SWELLINGS = 2.5, 20.0  # times that: more than a change of the PSF gives, and less than a planet's
#: The area above half the peak over that above a fifth: 0.43 for a Gaussian, and less for a galaxy
_MIN_FLATNESS = 0.5
_MAX_ELONGATION = 0.3  # of a swollen star: a blend of such an area has more
_LINEAR_SHARE = 0.7  # of the swollen stars' peaks: a soft ceiling starts to show there


def restore_filled_cores(pixels: Samples, findings: Findings) -> np.ndarray | None:
    """The saturated cores that hold a constant, such as 0. They are raised to their rims' top."""
    data, sky, bright, top = pixels.data, pixels.sky, pixels.bright, pixels.top
    rim = bright[data.take(bright) > sky + 0.3 * (top - sky)]
    # A brink: the light rises towards a pixel, and is gone in the next.
    steps = np.array([[1], [-1], [data.shape[1]], [-data.shape[1]]])
    height, before, after = (data.take(rim + k * steps, mode="wrap") - sky for k in (0, -1, 1))
    brink = (after < _MAX_FILL * height) & (before > np.maximum(after, 0.05 * height))
    at = np.unique((rim + steps)[brink] % data.size)
    values, counts = np.unique(data.take(at[~pixels.bad.take(at)]), return_counts=True)
    if counts.max(initial=0) < _MIN_FILLED:
        return None
    fill = values[counts.argmax()]
    equal = (data == fill) & ~pixels.bad
    labels = ndimage.label(equal)[0]
    boxes, filled = ndimage.find_objects(labels), np.zeros(data.shape, bool)
    for label in np.setdiff1d(labels.take(at), 0):
        box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in boxes[label - 1])
        core = labels[box] == label
        around = data[box][ndimage.binary_dilation(core) & ~core]
        if np.quantile(around, 0.2) > max(pixels.bright_level, sky + 1.5 * (fill - sky)):
            filled[box] |= core
    if np.count_nonzero(filled) < _MIN_FILLED:
        return None
    data[filled] = top
    findings.notes.append(f"Saturated cores hold {fill:g}: {np.count_nonzero(filled):,} pixels.")
    return filled


def _elongation(places: np.ndarray) -> float:
    """Of some pixels, given as x + iy: 0 for a disc or a ring, and 1 for a line."""
    offsets = places - places.mean()
    return float(abs(np.sum(offsets**2)) / np.sum(abs(offsets) ** 2))


def restore_soft_cores(pixels: Samples, findings: Findings) -> tuple[float, np.ndarray] | None:
    """The level of a soft ceiling, and the cores that swell under it, which are raised to the top.

    In a mosaic each frame saturates at a level of its own, and an infrared array's counts fall
    again beyond it. There is no plateau, but the brightest stars grow wider instead of higher.
    """
    data, sky, height = pixels.data, pixels.sky, pixels.top - pixels.sky
    lowest = sky + _LINEAR_PEAKS[0] / 2 * height
    at = pixels.bright[data.take(pixels.bright) > lowest]
    if len(at) <= _MIN_LINEAR or lowest < pixels.bright_level:
        return None
    source, values = touching_groups(at, data.shape[1]), (data.take(at) - sky) / height
    peak = ndimage.maximum(values, source, np.arange(source.max() + 1))
    area, wider = (np.bincount(source, values > share * peak[source]) for share in (0.5, 0.2))
    # One pixel alone is a hot one.
    linear = (peak > _LINEAR_PEAKS[0]) & (peak < _LINEAR_PEAKS[1]) & (np.bincount(source) > 1)
    if np.count_nonzero(linear) < _MIN_LINEAR:
        return None
    least, most = np.multiply(_SWELLINGS, np.median(area[linear]))
    swollen = (peak > _MIN_CEILING_PEAK) & (area > least) & (area < most)
    in_core = swollen[source] & (values > peak[source] / 2)
    y, x = np.divmod(at, data.shape[1])
    is_flat = swollen & (area > _MIN_FLATNESS * wider)
    shapes = (_elongation((x + 1j * y)[in_core & (source == k)]) for k in np.flatnonzero(is_flat))
    if min(shapes, default=1) > _MAX_ELONGATION:
        return None
    level = sky + _LINEAR_SHARE * float(np.median(peak[swollen])) * height
    cores = np.zeros(data.shape, bool)
    cores.flat[at[in_core]] = True
    cores = ndimage.binary_fill_holes(cores)
    data[cores] = pixels.top
    findings.notes.append(
        f"Saturation is at {level:.6g}, since the brightest stars grow wider instead of higher."
    )
    return level, cores
