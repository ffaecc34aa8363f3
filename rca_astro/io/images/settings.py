"""The gain and the saturation level: the user's, or else the header's, held against the pixels."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..findings import Findings
from ..inputs import Number
from ..pixels import convert, unwrap
from . import counts
from .instruments import recognise
from .samples import Samples
from .saturation import saturation_level


def _one_number(value: Number, unit: u.UnitBase | None, option: str) -> float:
    array, _, own_unit = unwrap(value, option)
    if array.size != 1 or np.isnan(array).any():
        raise ValueError(f"{option} must be one number, not {value!r}")
    return float(convert(array, own_unit, unit, option).item())


def settle_saturation(
    given: Number | None,
    unit: u.UnitBase | None,
    header: fits.Header,
    ceiling: float,
    pixels: Samples,
    findings: Findings,
) -> float | None:
    """The level in the image's `unit`. `ceiling` is the largest value of the pixels' type."""
    if given is None:
        level = saturation_level(header, recognise(header), ceiling, pixels, findings)
    elif (level := _one_number(given, unit, "saturation")) <= pixels.sky:
        raise ValueError(
            f"the saturation level given, {level:g}, is not above the sky, at {pixels.sky:g}"
        )
    if (
        level is not None
        and len(heights := pixels.data[pixels.peaks])
        and np.median(heights) >= level
    ):
        findings.suspects.append(
            f"most bright sources reach the saturation level of {level:.6g}: if they are not "
            "saturated, raise it with saturation= (--saturation)"
        )
    return level


def settle_gain(
    given: Number | None,
    unit: u.UnitBase | None,
    header: fits.Header,
    pixels: Samples,
    findings: Findings,
) -> float | None:
    """Electrons in a unit of the image; None if unknown, or given as 0."""
    if given is None:
        return counts.header_gain(header, recognise(header), unit, pixels, findings)
    gain = _one_number(given, None, "gain")
    if gain < 0:
        raise ValueError(f"gain must be positive, or 0 for no photon noise, not {gain:g}")
    if not 0 < gain < np.inf:
        return None
    if reason := counts.refute_gain(gain, pixels):  # it stands: the user has the last word
        warning = (
            f"the gain given, {gain:g}, is doubtful, since {reason}: omit it to have it measured"
        )
        findings.warn(warning)
        findings.suspects.append(warning)
    return gain
