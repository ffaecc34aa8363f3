"""The unit of an image's pixels, however its header spells it."""

from __future__ import annotations

import re

from astropy import units as u
from astropy.io import fits

from ..fits_file import lenient, text

COUNTS = (u.electron, u.photon, u.adu, u.count, u.DN)  # type: ignore[attr-defined]

_JANSKY = r"[ _-]?(jy|janskys?|janskies)"
#: Whole words, in any case. Each is tried on what those before it have left.
_SPELLINGS = {
    r" *per +": "/",
    r"cps": "count/s",
    r"eps": "electron/s",
    r"electrons?|elec|(?<![\d.])e-?": "electron",
    r"adus?|dns?|data numbers?": "adu",
    r"counts?|cts?|cnts?": "count",
    r"photons?": "photon",
    r"s|secs?|seconds?": "s",
    r"px|pix|pixels?": "pix",
    r"sr|ster(adians?)?": "sr",
    r"arcsec(onds?)?": "arcsec",
    r"ergs?": "erg",
    r"cm": "cm",
    r"a|aa|ang(stroms?)?": "Angstrom",
    r"hz": "Hz",
    rf"mega{_JANSKY}|(?-i:MJY)(?= ?/ ?sr| sr)": "MJy",  # "MJY" for each pixel would be mJy
    rf"milli{_JANSKY}": "mJy",
    rf"(micro|mu|[uµμ]){_JANSKY}": "uJy",
    rf"(nano|n){_JANSKY}": "nJy",
    r"jy|janskys?|janskies": "Jy",
}


def parse_unit(name: str) -> u.UnitBase | None:
    """The unit that a BUNIT stands for, in the spellings of real headers."""
    if not name:
        return None
    plain = name
    for pattern, spelling in _SPELLINGS.items():
        word = pattern if spelling == "/" else rf"(?<![^\W\d])(?:{pattern})(?![^\W\d])"
        plain = re.sub(word, spelling, plain, flags=re.IGNORECASE)
    with lenient():
        unit = u.Unit(plain, parse_strict="silent")
        return u.Unit(name, parse_strict="silent") if isinstance(unit, u.UnrecognizedUnit) else unit


def holds_counts(unit: u.UnitBase | None, per: u.UnitBase = u.one) -> bool:
    """Whether a unit is some kind of counts in a pixel, for each `per`."""
    return any(unit in (one / per, one / per / u.pix) for one in COUNTS)


def image_unit(header: fits.Header, own: u.UnitBase | None) -> u.UnitBase | None:
    """An array's `own` unit, or else BUNIT. Drizzle may call the rate that it writes counts."""
    unit = own or parse_unit(text(header, "BUNIT"))
    is_rate = text(header, "D001OUUN").lower() == "cps"
    return unit / u.s if is_rate and holds_counts(unit) else unit
