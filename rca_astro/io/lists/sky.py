"""From a list's sky coordinates to an image's pixels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle, BaseCoordinateFrame, SkyCoord
from astropy.table import Table

from ...exceptions import ignoring_warnings
from ..fits_file import lenient
from ..inputs import AnyWCS
from .columns import column_unit
from .names import plain_name
from .tables import bad_cell, numbers

_MAX_FIELD_WIDTH = 10 * u.deg
_ASSUMED_SIDE = 10_000  # pixels, where a WCS does not know its image's shape


def _degrees(table: Table, column: str, name: str, hours: bool) -> np.ndarray:
    cells = table[column]
    unit = column_unit(cells) or u.deg
    if not unit.is_equivalent(u.deg):
        raise ValueError(f"column {column!r} of {name} is in {unit}, which is not an angle")
    if cells.dtype.kind not in "USO":
        return numbers(table, column, name) * unit.to(u.deg)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell is np.ma.masked or not (text := str(cell).strip().lstrip("'")):
            continue
        text = text.replace(",", ".").replace("\u2212", "-")
        sexagesimal = re.search(r"\d[: ]+\d", text)
        try:
            with lenient():
                own = (u.hourangle if hours else u.deg) if sexagesimal else unit
                values[row] = Angle(text, own).deg
        except (ValueError, u.UnitsError):
            raise bad_cell(table, column, row, name, "an angle") from None
    return values


def _frame(longitude: str, wcs: AnyWCS) -> str | BaseCoordinateFrame:
    """The frame that the longitude's name implies."""
    name = plain_name(longitude)
    if name.endswith("world"):  # Source Extractor's name for the image's own frame
        return wcs.pixel_to_world(0, 0).frame.replicate_without_data()
    frames = {"^l$|glon": "galactic", "elon": "barycentricmeanecliptic", "1950": "fk4"}
    named = (frame for pattern, frame in frames.items() if re.search(pattern, name))
    return next(named, "icrs")


def sky_to_pixels(
    table: Table, columns: Sequence[str], name: str, wcs: AnyWCS
) -> tuple[np.ndarray, np.ndarray]:
    """0-based x and y of two columns of angles or one of SkyCoord; NaN where the WCS fails."""
    if len(columns) == 1:
        sky = table[columns[0]]
    else:
        frame = _frame(columns[0], wcs)
        hours = getattr(frame, "name", frame) in ("icrs", "fk5", "fk4")
        longitude = _degrees(table, columns[0], name, hours)
        latitude = _degrees(table, columns[1], name, hours=False)
        if (beyond := np.flatnonzero(np.abs(latitude) > 90)).size:
            raise bad_cell(table, columns[1], beyond[0], name, "a latitude within 90 degrees")
        sky = SkyCoord(longitude, latitude, unit="deg", frame=frame)
    with ignoring_warnings():
        x, y = wcs.world_to_pixel(sky)
        # Far from the image a distortion polynomial folds back, and may land a star inside it.
        back = wcs.pixel_to_world(x, y)
        lost = ~(back.separation(sky) < back.separation(wcs.pixel_to_world(x + 1, y)))
    return np.where(lost, np.nan, x), np.where(lost, np.nan, y)


def lie_on_image_as_degrees(xy: np.ndarray, wcs: AnyWCS) -> bool:
    """Whether (2, n) numbers, read as RA and Dec, fall on the image: pixels never do by chance."""
    pixels = np.array(sky_to_pixels(Table(xy.T, names=("ra", "dec")), ("ra", "dec"), "", wcs))
    sides = np.array(getattr(wcs, "pixel_shape", None) or (_ASSUMED_SIDE, _ASSUMED_SIDE))[:, None]
    # A catalogue of the field often reaches beyond the image.
    near = (np.abs(pixels - sides / 2) < 2 * sides).all(0)
    # On an image of much of the sky, any numbers would.
    pixel = wcs.pixel_to_world(0, 0).separation(wcs.pixel_to_world(1, 0))
    return bool(near.mean() > 0.9 and pixel * sides.max() < _MAX_FIELD_WIDTH)
