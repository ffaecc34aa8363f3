"""The saturation level: from the header, the pixels' type, or the flat tops of bright sources."""

from __future__ import annotations

import numpy as np
from astropy.io import fits
from scipy import ndimage

from ..findings import Findings
from ..fits_file import positive_card
from .instruments import Instrument
from .samples import Samples

_SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATLEV", "SATURLEV", "SATUR")
_MAX_OVERSHOOT = 3.0  # a cautious header gives half of the full well, but not a third
_MIN_PLATEAU_SIGMAS = 20.0  # times the sky's scatter
_MIN_PILE, _MIN_PILE_CONTRAST = 15, 3.0  # pixels; and their density over that of fainter ones
_MIN_FILLED = 4  # pixels that must hold one value, before it is taken for a filling


def saturation_level(
    header: fits.Header, instrument: Instrument, ceiling: float, pixels: Samples, findings: Findings
) -> float | None:
    """The lowest of the header's level, the integer type's `ceiling` and a plateau in the data."""
    data, sky = pixels.data, pixels.sky
    bright = np.flatnonzero(data > min(sky + _MIN_PLATEAU_SIGMAS * pixels.scatter, ceiling - 1))
    highest, top = data.take(bright).max(initial=sky), _broad_top(data, bright, sky)
    levels = {}
    if card := positive_card(header, *_SATURATION_KEYS, *instrument.saturation):
        key, level = card
        if level <= sky:
            findings.notes.append(f"{key} = {level:g} is not used: it is below the sky.")
        elif top - sky > _MAX_OVERSHOOT * (level - sky):
            findings.warn(
                f"{key} = {level:g} is not used, since sources rise through it to {top:.4g}; "
                "saturation= (--saturation) gives the level"
            )
        else:
            levels[key] = level
    if highest >= ceiling:
        levels["the largest value of the pixel type"] = ceiling
    # Headers often keep a nominal level that calibration has since moved out of reach.
    reached = any(highest >= level for level in levels.values())
    if not reached and (flat := _plateau(data, bright, sky, top)):
        levels["the flat tops of the brightest sources"] = flat
    if piled := _pile_up(data, bright, sky, top, min(levels.values(), default=np.inf)):
        levels["the pile-up of the brightest pixels"] = piled
    if not levels:
        return None
    source = min(levels, key=levels.__getitem__)
    findings.notes.append(f"Saturation is at {levels[source]:.6g}, from {source}.")
    return levels[source]


def _broad_top(data: np.ndarray, bright: np.ndarray, sky: float) -> float:
    """The highest value that three `bright` pixels in a line reach: no hot pixel sets it."""
    values, top = data.take(bright), sky
    for step in (1, data.shape[1]):
        before, after = (data.take(bright + shift, mode="wrap") for shift in (-step, step))
        top = max(top, float(np.minimum(np.minimum(before, after), values).max(initial=sky)))
    return top


def _plateau(data: np.ndarray, bright: np.ndarray, sky: float, top: float) -> float | None:
    """The level at which the `bright` pixels pile up, if they do."""
    values = data.take(bright)
    if top < values.min(initial=np.inf):
        return None
    level = sky + 0.95 * (top - sky)
    count = np.count_nonzero(values >= level)
    # A rounded peak has over four times as many pixels from 75% to 95% of its height as above.
    if count < 5 or count < np.count_nonzero(values >= sky + 0.75 * (top - sky)) - count:
        return None
    rows = np.unique(bright[values >= level] // data.shape[1])
    part = data[np.union1d(rows, np.minimum(rows + 1, len(data) - 1))]  # a gap between the groups
    flat = part >= level
    labels = ndimage.label(flat)[0][flat]
    sizes = np.bincount(labels)
    level_top = part[flat][labels == sizes.argmax()].max() - sky < 1.06 * (top - sky)
    return level if sizes.max() >= 5 and level_top else None


def _pile_up(
    data: np.ndarray, bright: np.ndarray, sky: float, top: float, known: float
) -> float | None:
    """Where pixels start to pile up under a `known` level, as a flat field makes clipped ones."""
    if top <= sky or known < sky + 0.85 * (top - sky):
        return None
    heights, end = (data.take(bright) - sky) / (top - sky), min((known - sky) / (top - sky), 1)
    starts = np.arange(0.75, end - 0.02, 0.01)
    counted = np.sort(heights[(heights > 0.5) & (heights < end)])
    under = np.searchsorted(counted, starts)
    over = len(counted) - under
    low, high = (under + 1) / (starts - 0.5), (over + 1) / (end - starts)  # the two densities
    piled = (over >= _MIN_PILE) & (high > _MIN_PILE_CONTRAST * low)
    if not piled.any():
        return None
    start = starts[np.where(piled, under * np.log(low) + over * np.log(high), -np.inf).argmax()]
    level = sky + (start - 0.02) * (top - sky)
    if np.isfinite(known):
        return level
    # The flat top of a star out of focus is as wide in every star; a saturated core is not.
    sizes = np.bincount(ndimage.label(data >= level, np.ones((3, 3)))[0].ravel())[1:]
    return level if len(sizes) >= 3 and sizes.max() > 2 * np.median(sizes) else None


def restore_filled_cores(pixels: Samples, findings: Findings) -> np.ndarray | None:
    """The saturated cores that hold a constant, such as 0. They are raised to their rims' top."""
    data, sky = pixels.data, pixels.sky
    least = sky + _MIN_PLATEAU_SIGMAS * pixels.scatter
    bright = np.flatnonzero(data > least)
    top = _broad_top(data, bright, sky)
    rim = bright[data.take(bright) > sky + 0.3 * (top - sky)]
    # A brink: the light rises towards a pixel, and is gone in the next.
    steps = np.array([[1], [-1], [data.shape[1]], [-data.shape[1]]])
    height, before, after = (data.take(rim + k * steps, mode="wrap") - sky for k in (0, -1, 1))
    brink = (after < 0.4 * height) & (before > np.maximum(after, 0.05 * height))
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
        if np.quantile(around, 0.2) > max(least, sky + 1.5 * (fill - sky)):
            filled[box] |= core
    if np.count_nonzero(filled) < _MIN_FILLED:
        return None
    data[filled] = top
    findings.notes.append(f"Saturated cores hold {fill:g}: {np.count_nonzero(filled):,} pixels.")
    return filled
