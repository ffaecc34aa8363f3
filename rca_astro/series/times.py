"""The time at which a frame's light would have reached the solar system's barycentre."""

from __future__ import annotations

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.io import fits
from astropy.time import Time

_POINTING_CARDS = ("RA_TARG", "DEC_TARG"), ("OBJCTRA", "OBJCTDEC"), ("RA", "DEC")


def pointing(header: fits.Header) -> tuple[float, float]:
    """The RA and Dec in degrees that a header gives for its target; NaN if it gives none."""
    for keys in _POINTING_CARDS:
        if all(key in header for key in keys):
            ra, dec = (header[key] for key in keys)
            in_hours = isinstance(ra, str) and any(mark in ra.strip() for mark in ": h")
            try:
                place = SkyCoord(ra, dec, unit=(u.hourangle if in_hours else u.deg, u.deg))
            except (ValueError, TypeError):
                continue
            return place.ra.deg, place.dec.deg
    return np.nan, np.nan


def barycentric(mjd: float, scale: str, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """BJD in TDB for places in degrees, as seen from the Earth's centre: good to 0.03 s."""
    if not np.isfinite(mjd) or scale.lower() not in ("utc", "tai", "tt"):
        # A header in TDB, as Kepler's, has been corrected already.
        return np.full(len(ra), mjd + 2400000.5 if scale.lower() == "tdb" else np.nan)
    time = Time(mjd, format="mjd", scale=scale.lower()).tdb
    earth = (get_body_barycentric("earth", time, "builtin").xyz / constants.c).to_value(u.day)
    ra, dec = np.radians(ra), np.radians(dec)
    towards = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1)
    return np.asarray(time.jd + towards @ earth)
