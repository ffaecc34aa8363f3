"""Unit, gain and saturation: what the header says, and whether the pixels bear it out."""

from __future__ import annotations

import re

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..findings import Findings
from ..fits_file import lenient, positive_card
from ..pixels import sample
from .instruments import Instrument
from .samples import Samples

_SPELLINGS = {
    r"electrons?|e-?": "electron",
    r"adus?|dn|data numbers?": "adu",
    r"counts?|cts?": "count",
    r"photons?": "photon",
    r"s|secs?|seconds?": "s",
    r"pix|pixels?": "pix",
    r"sr|ster(adian)?": "sr",
    r"(?-i:MJY)": "MJy",
}
_GAIN_KEYS = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN")  # beside EGAIN, GAIN is a camera's dial
_SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATLEV", "SATURLEV", "SATUR")

_GROSS_GAIN = 4.0  # the pixels give the gain only within a factor of two
_MOST_SMOOTHING = 4.0  # of a pixel's variance, by bilinear resampling
_QUIETEST = 1.0  # electrons: a sky with less noise is suspect, and with a tenth of it refuted
_LOUDEST = 300.0  # electrons of read noise, which no detector has
_PADDED = 4  # the step between the counts of a 14-bit camera, when they fill 16 bits
_GROSS_SATURATION = 3.0  # a cautious header gives half of the full well, but not a third
_BRIGHT = 20.0  # times the sky's noise: nothing fainter is a plateau


def parse_unit(name: str) -> u.UnitBase | None:
    """The unit that a BUNIT stands for, in the spellings of real headers."""
    if not name:
        return None
    parts = [part.strip() for part in re.split(r"/| per ", name)]
    for pattern, spelling in _SPELLINGS.items():
        parts = [spelling if re.fullmatch(pattern, part, re.I) else part for part in parts]
    with lenient():
        unit = u.Unit("/".join(parts), parse_strict="silent")
        return u.Unit(name, parse_strict="silent") if isinstance(unit, u.UnrecognizedUnit) else unit


def exposure_time(header: fits.Header) -> tuple[str, float] | None:
    """The card that gives the exposure time, and its seconds."""
    return positive_card(header, "EXPTIME", "XPOSURE")


def _gain_card(header: fits.Header, instrument: Instrument) -> tuple[str, float] | None:
    if card := positive_card(header, *_GAIN_KEYS):
        return card
    for keys in (instrument.gain, ("GAINA", "GAINB")):
        if cards := dict(filter(None, (positive_card(header, key) for key in keys))):
            return " and ".join(cards), float(np.mean(list(cards.values())))
    return None


def header_gain(
    header: fits.Header,
    instrument: Instrument,
    unit: u.UnitBase | None,
    pixels: Samples,
    findings: Findings,
) -> float | None:
    """Electrons for each unit of the data. A GAIN card describes counts, so the unit decides."""
    card, seconds = _gain_card(header, instrument), exposure_time(header)
    per_count = {u.electron: ("the unit", 1.0), u.photon: ("the unit", 1.0)}
    per_count |= {u.adu: card, u.count: card, u.DN: card}  # type: ignore[dict-item]
    found = card if unit is None else None
    for counted, source in per_count.items():
        if source and unit in (counted, counted / u.pix):
            found = source
        elif source and seconds and unit == counted / u.s:
            found = (f"{source[0]} and {seconds[0]}", source[1] * seconds[1])
    if not found:
        if card:
            findings.notes.append(
                f"{card[0]} is not used: it describes counts, and the data are in {unit}."
            )
        return None
    origin, gain = found
    if reason := refute_gain(gain, pixels, of_counts=found is card):
        findings.warn(
            f"the gain of {gain:.4g}, from {origin}, is not used, since {reason}. It is left to "
            "be measured on the stars, unless gain= (--gain) gives it"
        )
    elif instrument.gain_dial and origin == "GAIN" and gain.is_integer():
        findings.notes.append(f"GAIN = {gain:g} is not used: it is the camera's dial.")
    else:
        findings.notes.append(f"The gain is {gain:.4g}, from {origin}.")
        return gain
    return None


def refute_gain(gain: float, pixels: Samples, of_counts: bool = False) -> str | None:
    """Why the pixels cannot have this gain, if they cannot.

    The sky's level is no test by itself: it may hold a bias, or have been subtracted.
    """
    if pixels.noiseless:
        return None
    photons, electrons = pixels.photon_noise(), gain * pixels.scatter
    if photons.measured:
        # Resampling smooths photon noise as it does the sky's, and makes the gain look higher.
        smoothing = np.clip(pixels.scatter / pixels.roughness, 1, _MOST_SMOOTHING)
        gross = not 1 / smoothing / _GROSS_GAIN < gain * photons.measured < _GROSS_GAIN
        return f"the noise on the sources shows about {1 / photons.measured:.2g}" if gross else None
    too_smooth = gain * photons.at_most < 1 / _GROSS_GAIN
    untested = photons.at_most == np.inf
    if electrons < _QUIETEST * (too_smooth or untested / 10):
        return (
            f"the sky's scatter would be {electrons:.2g} electrons, as in an image that has been "
            "averaged or rescaled"
        )
    # The rest holds for whole counts, which are as the camera gave them, with their sky in them.
    some = sample(pixels.data)[~sample(pixels.bad)]
    if not of_counts or pixels.sky < 5 * pixels.scatter or np.any(some % 1):
        return None
    step = int(np.gcd.reduce(np.diff(np.unique(some)).astype(np.int64)))
    if step >= _PADDED and gain * step > _GROSS_GAIN / 2:
        return f"the counts go in steps of {step}, as when a camera's fewer bits are stored as 16"
    if electrons**2 > _LOUDEST**2 + 10 * gain * pixels.sky:
        return f"the sky's scatter would be {electrons:,.0f} electrons, far too many for its level"
    return None


def saturation_level(
    header: fits.Header, instrument: Instrument, ceiling: float, pixels: Samples, findings: Findings
) -> float | None:
    """The lowest of the header's level, the integer type's `ceiling` and a plateau in the data."""
    data, sky = pixels.data, pixels.sky
    bright = np.flatnonzero(data > min(sky + _BRIGHT * pixels.scatter, ceiling - 1))
    highest, top = data.take(bright).max(initial=sky), _broad_top(data, bright, sky)
    levels = {}
    if card := positive_card(header, *_SATURATION_KEYS, *instrument.saturation):
        key, level = card
        if level <= sky:
            findings.notes.append(f"{key} = {level:g} is not used: it is below the sky.")
        elif top - sky > _GROSS_SATURATION * (level - sky):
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
    from scipy import ndimage

    rows = np.unique(bright[values >= level] // data.shape[1])
    part = data[np.union1d(rows, np.minimum(rows + 1, len(data) - 1))]  # a gap between the groups
    flat = part >= level
    labels = ndimage.label(flat)[0][flat]
    sizes = np.bincount(labels)
    level_top = part[flat][labels == sizes.argmax()].max() - sky < 1.06 * (top - sky)
    return level if sizes.max() >= 5 and level_top else None
