"""Options as plain numbers, whether or not they were given with a unit."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u

from ..model.sky_coordinates import sky_jacobian
from .exposure import Exposure


def in_magnitudes(value: Any, option: str) -> Any:
    """A magnitude in any system, such as ``25 * u.ABmag``, without its unit."""
    if not isinstance(value, u.Quantity):
        return value
    if getattr(value.unit, "function_unit", value.unit) not in (u.mag, u.mmag, u.one):
        raise ValueError(f"{option} is in magnitudes, not {value.unit}")
    return value.to_value(u.mag) if value.unit == u.mmag else value.value


def in_pixels(length: Any, exposure: Exposure, option: str) -> Any:
    """A length in pixels. An angle is taken in the middle of the image."""
    if not isinstance(length, u.Quantity):
        return length
    if length.unit in (u.pix, u.one):
        return length.value
    if not length.unit.is_equivalent(u.arcsec):
        raise ValueError(f"{option} is in pixels, or is an angle, and not in {length.unit}")
    return length.to_value(u.arcsec) / arcseconds_a_pixel(exposure, f"{option} as an angle")


def side_in_pixels(length: Any, exposure: Exposure, option: str) -> Any:
    """Likewise for the side of a box. An angle gives the odd count that spans it."""
    if not isinstance(length, u.Quantity):
        return length
    side = float(in_pixels(length, exposure, option))
    if length.unit.is_equivalent(u.arcsec):
        return int(np.ceil(side - 1e-6)) | 1
    return int(side) if side.is_integer() else side


def arcseconds_a_pixel(exposure: Exposure, purpose: str) -> float:
    """The scale in the middle of the image, or an error that says that `purpose` needs a WCS."""
    if exposure.wcs is None:
        raise ValueError(f"{purpose} needs a celestial WCS, and {exposure.name} has no usable one")
    steps = sky_jacobian(exposure.wcs, *(np.flip(exposure.data.shape) - 1) / 2)
    return float(np.sqrt(abs(np.linalg.det(steps))))
