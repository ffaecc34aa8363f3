"""When an image was taken, for how long, in which band and through how much air."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

from astropy.io import fits

from .fits_file import number, positive_card, text

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_OF_MJD_ZERO = 2400000.5
_SECONDS_A_DAY = 86400.0
_MIDDLE_CARDS = ("MJD-AVG", "EXPMID", "MJD-MID", "DATE-AVG")
_SPAN_CARDS = (("MJD-BEG", "MJD-END"), ("EXPSTART", "EXPEND"), ("MJDSTART", "MJDEND"))
# A date is written in full, where a number of days is often rounded to a minute or more.
_START_CARDS = ("DATE-BEG", "DATE-OBS", "MJD-BEG", "EXPSTART", "MJD-OBS", "MJD", "JD-OBS", "JD")
_CLOCK_CARDS = ("TIME-OBS", "UTSTART", "UT", "UTC", "UT-OBS", "UTC-OBS")
# ACS, WFPC2 and Webb have two wheels, and WFPC2's FILTER1 is a mere number.
_FILTER_CARDS = (
    ("FILTNAM1", "FILTNAM2"), ("FILTER", "PUPIL"), ("FILTER1", "FILTER2"), ("FPA.FILTER",),
    ("ESO INS FILT1 NAME",), ("BAND",),
)  # fmt: skip


def exposure_time(header: fits.Header) -> tuple[str, float] | None:
    """The card that gives the exposure time, and its seconds."""
    # Webb's EXPOSURE counts the exposures, and Kepler's is in days.
    in_seconds = text(header, "TELESCOP") != "JWST" and text(header, "TIMEUNIT") in ("", "s")
    cards = ["EXPTIME", "XPOSURE", "EFFEXPTM", "EXP_TIME"] + ["EXPOSURE"] * in_seconds
    return positive_card(header, *cards)


def _date(value: str) -> float | None:
    """The MJD of an ISO date, or of the DD/MM/YY that FITS had until 1999."""
    value = re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"19\3-\2-\1", value)
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)


def _instant(header: fits.Header, key: str) -> float | None:
    """The MJD in a card. A date counts only with its time of day."""
    if not key.startswith("DATE"):
        days = number(header, key) or 0
        return days % _JD_OF_MJD_ZERO if days > 0 else None
    if ":" in (value := text(header, key)):
        return _date(value)
    clocks = (_date(f"{value}T{text(header, card)}") for card in _CLOCK_CARDS)
    return next(filter(None, clocks), None)


def mid_exposure(header: fits.Header) -> float | None:
    """The MJD of the middle of the exposure, on the header's own time scale."""
    if middle := next(filter(None, (_instant(header, key) for key in _MIDDLE_CARDS)), None):
        return middle
    for keys in _SPAN_CARDS:
        start, end = (_instant(header, key) for key in keys)
        if start and end:
            return (start + end) / 2
    start = next(filter(None, (_instant(header, key) for key in _START_CARDS)), None)
    seconds = exposure_time(header)
    return start and start + (seconds[1] / 2 / _SECONDS_A_DAY if seconds else 0)


def epoch(header: fits.Header) -> float | None:
    """The Julian year of the exposure, for which a date with no time of day is enough."""
    mjd = mid_exposure(header) or _date(text(header, "DATE-OBS"))
    return mjd and 2000 + (mjd - 51544.5) / 365.25


def filter_name(header: fits.Header) -> str | None:
    """The filters in the beam, joined by "+". An empty slot is named only if all are empty."""
    for keys in _FILTER_CARDS:
        if names := [name for key in keys if (name := text(header, key))]:
            return "+".join([one for one in names if "CLEAR" not in one.upper()] or names[:1])
    return None


def airmass(header: fits.Header) -> float | None:
    """The airmass; of two cards for the start and the end, their mean."""
    for keys in (("AIRMASS",), ("SECZ",), ("ESO TEL AIRM START", "ESO TEL AIRM END")):
        if values := [value for key in keys if (value := number(header, key) or 0) > 0.99]:
            return sum(values) / len(values)
    return None


def observation(header: fits.Header) -> dict[str, float | str]:
    """What a catalogue records of all this. What the header does not give is left out."""
    middle, seconds = mid_exposure(header), exposure_time(header)
    facts = {
        "mjd_mid": middle,
        "time_scale": (text(header, "TIMESYS") or "UTC") if middle else None,
        "exposure_time": seconds[1] if seconds else None,
        "filter": filter_name(header),
        "airmass": airmass(header),
    }
    return {name: value for name, value in facts.items() if value is not None}
