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
_MIN_PILE, _MIN_PILE_CONTRAST = 15, 3.0  # pixels; and their density over that of fainter ones


def saturation_level(
    header: fits.Header, instrument: Instrument, ceiling: float, pixels: Samples, findings: Findings
) -> float | None:
    """The lowest of the header's level, the integer type's `ceiling` and a plateau in the data."""
    data, sky, bright, top = pixels.data, pixels.sky, pixels.bright, pixels.top
    highest = float(data.max())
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
    is_high = (sky + top) / 2 > pixels.bright_level  # else too little of a source's top is known
    if is_high and not reached and (flat := _plateau(data, bright, sky, top)):
        levels["the flat tops of the brightest sources"] = flat
    lowest = min(levels.values(), default=np.inf)
    if is_high and (piled := _pile_up(data, bright, sky, top, lowest)):
        levels["the pile-up of the brightest pixels"] = piled
    if not levels:
        return None
    source = min(levels, key=levels.__getitem__)
    findings.notes.append(f"Saturation is at {levels[source]:.6g}, from {source}.")
    return levels[source]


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
