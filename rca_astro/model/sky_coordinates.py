"""Between a field's pixels and the sky: positions, lengths and the local distortion."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from ..exceptions import RCAWarning, ignoring_warnings
from .sampled import fitted_shape

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS

    from .field import PSFField

#: An x in pixels, which a y follows, or a place on the sky.
Position: TypeAlias = "ArrayLike | SkyCoord"

_PIXEL_UNITS = ("", "pix", "pixel", "pixels", "px")  # as tables spell it
# How far beyond the image a position may lie, over its longer side, before it looks mistaken.
# Pixel positions just over the edge, or in a dither's margin, are usual.
_MAX_SKY_OVERHANG, _MAX_PIXEL_OVERHANG = 0.05, 0.25


def require_wcs(field: PSFField, purpose: str) -> WCS:
    """The field's WCS, or an error that says that `purpose` needs one."""
    if field.wcs is None:
        raise ValueError(
            f"{purpose} needs a WCS, and this model has none: work in pixels, or attach the "
            "image's with field.with_wcs(wcs)"
        )
    return field.wcs


def is_on_sky(position: object) -> bool:
    """Whether this is a SkyCoord or a frame. Asking does not import `astropy.coordinates`."""
    return hasattr(position, "transform_to")


def to_pixels(wcs: WCS, position: SkyCoord) -> tuple[np.ndarray, np.ndarray]:
    """0-based x and y of a sky `position`; NaN where the WCS cannot reach it."""
    from astropy.coordinates import SkyCoord

    position = SkyCoord(position)
    # Far from the image a distortion has no inverse, or a false one: the way back tells.
    with ignoring_warnings(), np.errstate(all="ignore"):
        x, y = wcs.world_to_pixel(position)
        back = wcs.pixel_to_world(x, y)
        miss = back.separation(position.transform_to(back.frame))
        found = miss < back.separation(wcs.pixel_to_world(x + 0.1, y))
    return np.where(found, x, np.nan), np.where(found, y, np.nan)


def distance_outside(field: PSFField, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """How far positions lie beyond the fitted image, in units of its longer side.

    It is 0 on the image, and everywhere if the stars came without one; infinite for NaN.
    """
    return _overhang(fitted_shape(field), x, y)


def _overhang(shape: Sequence[int] | None, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    points = np.stack(np.broadcast_arrays(x, y), -1)
    if shape is None:
        return np.where(np.isfinite(points).all(-1), 0.0, np.inf)
    sides = np.array(shape[::-1])
    beyond = (np.abs(points - (sides - 1) / 2) - sides / 2).max(-1).clip(0) / sides.max()
    return np.where(np.isnan(beyond), np.inf, beyond)


def warn_if_far(field: PSFField, shape: Sequence[int] | None, x: Any, y: Any) -> None:
    """Warn of pixel positions far outside the image of `field`, whose recorded `shape` is given."""
    x, y = np.broadcast_arrays(x, y)
    far = _overhang(shape, x, y) > _MAX_PIXEL_OVERHANG
    if far.any() and (fitted := fitted_shape(field)):  # which is slow, so it is asked last
        warnings.warn(
            f"{far.sum()} of {far.size} positions lie far outside the fitted image of {fitted[1]} "
            f"x {fitted[0]} pixels, such as ({x[far][0]:g}, {y[far][0]:g}), where no star shows "
            "the PSF: check that they are pixels of this image",
            RCAWarning,
            stacklevel=3,
        )


def pixel_position(field: PSFField, x: Position, y: ArrayLike | None) -> tuple[Any, Any]:
    """Plain 0-based x and y, from two numbers or arrays, or from one SkyCoord."""
    if not is_on_sky(x):
        if y is None:
            raise TypeError("a position is x and y in pixels, or one SkyCoord: y is missing")
        return _plain(x), _plain(y)
    if y is not None:
        raise TypeError(
            f"a SkyCoord stands for both x and y, so {y!r} has no place after it: "
            "give the other arguments by name"
        )
    x, y = to_pixels(require_wcs(field, "a position on the sky"), x)
    outside = distance_outside(field, x, y)
    if lost := np.count_nonzero(np.isinf(outside)):
        raise ValueError(
            f"{lost} of {outside.size} sky positions are undefined, or too far from this image "
            "for its WCS to place them: check their units, and the order of RA and Dec"
        )
    if (far := outside > _MAX_SKY_OVERHANG).any():
        warnings.warn(
            f"{far.sum()} of {far.size} sky positions lie outside the fitted image, such as the "
            f"one at pixel ({x[far][0]:.0f}, {y[far][0]:.0f}); they get the PSF near its edge",
            RCAWarning,
            stacklevel=3,
        )
    return x[()], y[()]


def _plain(position: Any) -> Any:
    unit = getattr(position, "unit", None)
    if unit is None:
        return position
    if str(unit).lower() not in _PIXEL_UNITS:
        raise ValueError(
            f"x and y are pixels, not {unit}: for a place on the sky give one SkyCoord(ra, dec)"
        )
    return position.value if isinstance(position, u.Quantity) else position


def _steps(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """(2, ..., 4) x and y of the points half a pixel to the left, right, bottom and top."""
    steps = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])
    points = np.broadcast_arrays(x, y)
    return np.array([np.add.outer(axis, step) for axis, step in zip(points, steps, strict=True)])


def sky_jacobian(wcs: WCS, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """(..., 2, 2) matrices from small steps (dx, dy) in pixels to arcseconds west and north."""
    centre = wcs.pixel_to_world(*np.array(np.broadcast_arrays(x, y))[..., None])
    if not is_on_sky(centre):
        raise ValueError("this WCS has no sky coordinates: leave it out, and work in pixels")
    around = wcs.pixel_to_world(*_steps(x, y))
    length, angle = centre.separation(around).arcsec, centre.position_angle(around).rad
    moved = np.stack([-length * np.sin(angle), length * np.cos(angle)], -2)
    return moved[..., 1::2] - moved[..., ::2]


def pixel_scale(field: PSFField, x: ArrayLike, y: ArrayLike) -> u.Quantity:
    """The side of a square with the area of the pixel at (x, y), in arcseconds."""
    steps = sky_jacobian(require_wcs(field, "a size on the sky"), x, y)
    return np.sqrt(abs(np.linalg.det(steps))) * u.arcsec


def jacobian(source: WCS, target: WCS, x: float, y: float) -> np.ndarray:
    """The (2, 2) matrix from small steps (dx, dy) at a pixel of `source` to steps in `target`."""
    moved = np.array(to_pixels(target, source.pixel_to_world(*_steps(x, y))))
    return moved[:, 1::2] - moved[:, ::2]


def in_pixels(field: PSFField, length: Any, x: ArrayLike, y: ArrayLike) -> Any:
    """A `length` at (x, y) in pixels: a plain number is that already, and an angle is converted."""
    unit = getattr(length, "unit", None)
    if unit is None:
        return length
    if unit.physical_type == "angle":
        return (u.Quantity(length) / pixel_scale(field, x, y)).to_value(u.one)
    if unit in (u.pix, u.one):
        return u.Quantity(length).value
    raise ValueError(f"a size is in pixels or an angle, such as 0.5 * u.arcsec, not in {unit}")


def in_unit(
    field: PSFField, pixels: np.ndarray, unit: str | u.UnitBase | None, x: ArrayLike, y: ArrayLike
) -> np.ndarray | u.Quantity:
    """A length in `pixels` at (x, y) as a Quantity in `unit`, or as it is if that is None."""
    if unit is None:
        return pixels
    wanted = u.Unit(unit)
    if wanted == u.pix:
        return pixels * u.pix
    if wanted.physical_type != "angle":
        raise ValueError(f"unit must be 'pix' or an angle, such as 'arcsec', not {unit!r}")
    return (pixels * pixel_scale(field, x, y)).to(wanted)
