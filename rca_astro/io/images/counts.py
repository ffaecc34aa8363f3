"""The gain: what the header says, and whether the pixels bear it out."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..findings import Findings
from ..fits_file import positive_card
from ..observation import exposure_time
from .instruments import Instrument
from .samples import Samples

_GAIN_KEYS = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN")  # beside EGAIN, GAIN is a camera's dial

_MIN_SKY_NOISE = 0.1  # electrons, which even a dark sky on a quiet detector exceeds
_MAX_READ_NOISE = 300.0  # electrons of read noise, which no detector has
_MIN_PADDED_STEP = 4  # the step between the counts of a 14-bit camera, when they fill 16 bits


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
    electrons = gain * pixels.scatter
    if electrons < _MIN_SKY_NOISE:
        return (
            f"the sky's scatter would be {electrons:.2g} electrons, as in an image that has been "
            "averaged or rescaled"
        )
    # The rest holds for whole counts, which are as the camera gave them, with their sky in them.
    some = pixels.values
    if not of_counts or pixels.sky < 5 * pixels.scatter or np.any(some % 1):
        return None
    step = int(np.gcd.reduce(np.diff(np.unique(some)).astype(np.int64)))
    if step >= _MIN_PADDED_STEP and gain * step > 2:
        return f"the counts go in steps of {step}, as when a camera's fewer bits are stored as 16"
    if electrons**2 > _MAX_READ_NOISE**2 + 10 * gain * pixels.sky:
        return f"the sky's scatter would be {electrons:,.0f} electrons, far too many for its level"
    return None
