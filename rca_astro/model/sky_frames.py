"""A FITS WCS in any sky frame, as one whose positions astropy places rightly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS

#: Slips for the names that FITS has for equatorial frames.
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4", "ICRF": "ICRS", "FK4-NO-E": "FK4-NO-E"}
_SYSTEMS |= {name: name for name in ("ICRS", "FK5", "FK4")}
_STEP = 0.01 * u.deg  # over which a direction on the sky is carried to another frame

ToICRS = Callable[[u.Quantity, u.Quantity], "SkyCoord"]


def in_known_frame(wcs: WCS) -> WCS | None:
    """`wcs` if its axes are equatorial or galactic, or else the same mapping on ICRS axes.

    astropy takes ecliptic axes for RA and Dec, and gives plain angles for a frame that it does not
    know. None if the axes cannot be placed among the stars, as a planet's cannot.
    """
    from astropy.coordinates import SkyCoord

    wcs.wcs.set()
    axis, system = wcs.wcs.lngtyp, wcs.wcs.radesys.upper()
    if axis == "GLON" or (axis == "RA" and _SYSTEMS.get(system) == wcs.wcs.radesys):
        return wcs
    if axis == "RA" and system != "GAPPT":
        wcs = wcs.deepcopy()
        wcs.wcs.radesys = _SYSTEMS.get(system, "")  # if blank, the equinox decides
        wcs.wcs.set()
        return wcs
    if axis == "RA" and np.isfinite(wcs.wcs.mjdobs):
        return _turned(wcs, partial(_from_apparent, mjd=wcs.wcs.mjdobs))
    if axis == "ELON":
        year = f"J{np.nan_to_num(wcs.wcs.equinox, nan=2000)}"
        return _turned(wcs, partial(SkyCoord, frame="barycentricmeanecliptic", equinox=year))
    return _turned(wcs, partial(SkyCoord, frame="supergalactic")) if axis == "SLON" else None


def _from_apparent(ra: u.Quantity, dec: u.Quantity, mjd: float) -> SkyCoord:
    """From geocentric apparent places. astropy's own frame for them may fetch tables."""
    import erfa
    from astropy.coordinates import SkyCoord

    date = erfa.DJM0, mjd
    *place, _ = erfa.atic13(ra.to_value(u.rad) + erfa.eo06a(*date), dec.to_value(u.rad), *date)
    return SkyCoord(*place, unit="rad")


def _turned(wcs: WCS, to_icrs: ToICRS) -> WCS:
    """The same projection, with the rotation from its native sphere that ends in ICRS."""
    from astropy.coordinates import angular_separation, offset_by, position_angle

    axes = [wcs.wcs.lng, wcs.wcs.lat]
    reference = wcs.wcs.crval[axes] * u.deg
    centre = to_icrs(*reference).icrs
    north = centre.position_angle(to_icrs(*offset_by(*reference, 0 * u.deg, _STEP)).icrs)
    # The pole of ICRS, in the old frame and then on the native sphere
    pole = offset_by(*reference, -north, 90 * u.deg - centre.dec)
    longitude, colatitude, lonpole = wcs.wcs.cel.euler[:3] * u.deg
    native_pole = longitude, 90 * u.deg - colatitude

    turned, ctype, crval = wcs.deepcopy(), list(wcs.wcs.ctype), wcs.wcs.crval.copy()
    for axis, name, value in zip(axes, ("RA--", "DEC-"), (centre.ra, centre.dec), strict=True):
        ctype[axis], crval[axis] = name + ctype[axis][4:], value.deg
    turned.wcs.ctype, turned.wcs.crval = ctype, crval
    turned.wcs.lonpole = (lonpole - position_angle(*native_pole, *pole)).to_value(u.deg) % 360
    turned.wcs.latpole = 90 - angular_separation(*native_pole, *pole).to_value(u.deg)
    turned.wcs.radesys, turned.wcs.equinox = "ICRS", np.nan
    turned.wcs.set()
    return turned
