"""From fluxes in an image's unit to magnitudes and janskys, as far as its header allows."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from astropy import units as u
from astropy.io import fits

from .fits_file import number, positive_card, text
from .images.instruments import Aperture, ZeroPoint, recognise
from .images.samples import Samples
from .images.units import holds_counts
from .observation import airmass, exposure_time
from .pixel_areas import is_surface_brightness, nominal_area

if TYPE_CHECKING:
    from .exposure import Exposure

_AB_OF_ONE_JANSKY = 8.9
_AB_OF_ONE_NANOMAGGY = 22.5
_AB_CARDS = ("ZPAB", "ZP_AB", "ABMAGZP", "ABZP")
#: By the conventions that define these cards, the exposure time is in them.
_WHOLE_CARDS = ("PHOTZP", "MAGZP", "MAGZERO")
#: Some programs give these for one count, and others for one count a second.
_LOOSE_CARDS = ("MAGZPT", "ZEROPT", "ZEROPNT", "ZPT", "ZP")
_ERROR_CARDS = {
    "ZPAB": "ZPABERR", "PHOTZP": "PHOTZPER", "MAGZP": "MAGZPUNC", "MAGZPT": "MAGZRR",
    "L1ZP": "L1ZPERR",
}  # fmt: skip
#: The scatter of a sky under the first is a rate's: read noise alone makes counts noisier. Over the
#: second it is that of counts.
_MAX_RATE_SCATTER, _MIN_COUNT_SCATTER = 0.25, 1.0
_FLAM = u.erg / u.s / u.cm**2 / u.AA


class UnsettledCalibration(ValueError):
    """A header has a calibration, but does not say how it applies. The message is a clause."""


@dataclass(frozen=True)
class Calibration:
    """What a source's total flux, summed over the pixels in the image's unit, is worth.

    Attributes
    ----------
    zero_point : float
        The magnitude is ``zero_point - 2.5 log10(flux)``.
    system : str
        "AB", "Vega", or "unknown" if the file does not say.
    source : str
        The cards that it is from.
    error : float
        Of the zero point, in magnitudes; 0 if the header gives none.
    aperture : Aperture or None
        The part of a star's light that the zero point is for, if not all of it.
    """

    zero_point: float
    system: str
    source: str
    error: float = 0.0
    aperture: Aperture | None = None

    @property
    def jansky(self) -> float | None:
        """Janskys in one unit of flux. None unless the system is AB."""
        return 10 ** (0.4 * (_AB_OF_ONE_JANSKY - self.zero_point)) if self.system == "AB" else None


def find_calibration(exposure: Exposure) -> Calibration | None:
    """The calibration from a physical unit, or else from the header's cards."""
    found = _from_unit(exposure)  # cards that describe the counts often outlive a conversion
    instrument, doubt = recognise(exposure.header), None
    for read in (_from_own_zero_point, _from_sensitivity, _from_any_zero_point):
        try:
            found = found or read(exposure)
        except UnsettledCalibration as error:
            doubt = doubt or error
    if found is None and doubt is not None:
        raise doubt
    return found and replace(found, aperture=instrument.aperture)


def _from_jansky(jansky: float, source: str) -> Calibration:
    return Calibration(_AB_OF_ONE_JANSKY - 2.5 * math.log10(jansky), "AB", source)


def _in_jansky(flux: u.Quantity, header: fits.Header) -> float:
    """A flux density for each unit of frequency or, with the band's PHOTPLAM, of wavelength."""
    if flux.unit.is_equivalent(u.Jy):
        return float(flux.to_value(u.Jy))
    if not (pivot := positive_card(header, "PHOTPLAM")):
        raise UnsettledCalibration(f"fluxes in {flux.unit} need the band's wavelength, PHOTPLAM")
    return float(flux.to_value(u.Jy, u.spectral_density(pivot[1] * u.AA)))


def _from_unit(exposure: Exposure) -> Calibration | None:
    unit = exposure.unit
    if re.fullmatch(r"(nanomagg(y|ies?)|nmgy)( ?/ ?pix(el)?)?", str(unit), re.IGNORECASE):
        return Calibration(_AB_OF_ONE_NANOMAGGY, "AB", "the unit, nanomaggies")
    if unit is None or isinstance(unit, u.UnrecognizedUnit):
        return None
    for flux_unit in (unit, unit * u.pix, unit * u.sr):
        if flux_unit.is_equivalent((u.Jy, _FLAM)):
            jansky, source = _in_jansky(1 * flux_unit, exposure.header), f"the unit, {unit}"
            if not is_surface_brightness(unit):
                return _from_jansky(jansky, source)
            origin, steradians = _solid_angle(exposure)
            return _from_jansky(jansky * steradians, f"{source}, and {origin}")
    return None


def _solid_angle(exposure: Exposure) -> tuple[str, float]:
    """Where the nominal area of a pixel is from, and its steradians."""
    if not (area := nominal_area(exposure)):
        raise UnsettledCalibration("neither a WCS nor PIXAR_SR gives the area of a pixel")
    return area[0], area[1] * (u.arcsec**2).to(u.sr)


def _is_rate(exposure: Exposure, card: str) -> bool:
    """Whether the pixels hold counts a second, as `card` expects, and not counts."""
    unit, header = exposure.unit, exposure.header
    if unit is not None and not (holds_counts(unit) or holds_counts(unit, u.s) or unit == 1 / u.s):
        raise UnsettledCalibration(f"{card} is for counts, and the pixels are in {str(unit)!r}")
    if drizzled := text(header, "D001OUUN"):
        return drizzled.lower() == "cps"
    if unit is not None:
        return not holds_counts(unit)
    usual, scatter = recognise(header).is_rate, Samples(exposure.data, exposure.mask).scatter
    if scatter and scatter < _MAX_RATE_SCATTER:
        return True
    if "NDRIZIM" not in header and (usual is not None or scatter > _MIN_COUNT_SCATTER):
        return bool(usual)
    raise UnsettledCalibration(f"{card} is for a rate, and no BUNIT says if the pixels are one")


def _seconds(exposure: Exposure, card: str) -> tuple[str, float]:
    """Words for the source, and the seconds in one unit of the data: 1 if it is a rate."""
    if _is_rate(exposure, card):
        return "", 1.0
    if not (time := exposure_time(exposure.header)):
        raise UnsettledCalibration(f"{card} is for one second, and there is no EXPTIME")
    return f", and {time[0]}", time[1]


def _from_sensitivity(exposure: Exposure) -> Calibration | None:
    """From a card that gives the flux of one count a second, or the counts of magnitude 0."""
    header = exposure.header
    if card := positive_card(header, "FLUXMAG0"):
        error = 2.5 * math.log10(1 + abs(number(header, "FLUXMAG0ERR") or 0) / card[1])
        return Calibration(2.5 * math.log10(card[1]), "AB", card[0], error)
    if (card := positive_card(header, "PHOTFLAM")) and "PHOTPLAM" in header:
        source, jansky = "PHOTFLAM and PHOTPLAM", _in_jansky(card[1] * _FLAM, header)
    elif card := positive_card(header, "PHOTFNU"):
        source, jansky = card[0], card[1] * recognise(header).photfnu
    elif card := positive_card(header, "PHOTMJSR"):
        origin, steradians = _solid_angle(exposure)
        source, jansky = f"PHOTMJSR and {origin}", 1e6 * card[1] * steradians
    else:
        return None
    words, seconds = _seconds(exposure, card[0])
    return _from_jansky(jansky / seconds, source + words)


def _is_zero_point(header: fits.Header, key: str) -> bool:
    return 0 < abs(number(header, key) or 0) < 50  # 0, 99 and -999 stand for "not calibrated"


def _from_card(exposure: Exposure, point: ZeroPoint) -> Calibration:
    header, card = exposure.header, point.card
    words, seconds = _seconds(exposure, card) if point.per_second else ("", 1.0)
    zero_point = float(text(header, card)) + 2.5 * math.log10(seconds)
    error = number(header, _ERROR_CARDS.get(card, f"{card}ERR")) or 0.0
    return Calibration(zero_point, point.system, card + words, error if 0 < error < 1 else 0.0)


def _from_own_zero_point(exposure: Exposure) -> Calibration | None:
    point = recognise(exposure.header).zero_point
    is_there = point is not None and _is_zero_point(exposure.header, point.card)
    return _from_card(exposure, point) if point and is_there else None


def _from_any_zero_point(exposure: Exposure) -> Calibration | None:
    """A zero point of no known instrument, as its name, its comment and PHOTSYS describe it."""
    header = exposure.header
    keys = (key for key in _AB_CARDS + _WHOLE_CARDS + _LOOSE_CARDS if _is_zero_point(header, key))
    if (key := next(keys, None)) is None:
        return None
    comment = header.comments[key]
    words = " ".join([text(header, "PHOTSYS"), text(header, "MAGSYS"), comment])
    if key in _AB_CARDS or re.search(r"\bAB(mag)?\b", words, re.IGNORECASE):
        system = "AB"
    else:
        system = "Vega" if "vega" in words.lower() else "unknown"
    if key == "MAGZPT" and ("MAGZRR" in header or "EXTINCT" in header):
        # The Cambridge pipeline's, for INT, UKIRT, VISTA and VST: for one second at the zenith
        found = _from_card(exposure, ZeroPoint(key, system, per_second=True))
        lost = (number(header, "EXTINCT") or 0) * ((airmass(header) or 1) - 1)
        return replace(found, zero_point=found.zero_point - lost)
    per_second = bool(re.search(r"/ ?s(ec)?\b|per sec|\b1 ?s(ec(ond)?)?\b", comment, re.IGNORECASE))
    per_count = re.search(r"\b(1|one) ?(count|adu|dn|e)|exptime|exposure", comment, re.IGNORECASE)
    time = exposure_time(header)
    matters = time is not None and time[1] != 1 and not holds_counts(exposure.unit, u.s)
    if key in _LOOSE_CARDS and matters and not (per_second or per_count):
        raise UnsettledCalibration(
            f"nothing says whether {key} = {text(header, key)} is for one count, or for one count "
            "a second"
        )
    return _from_card(exposure, ZeroPoint(key, system, per_second))
