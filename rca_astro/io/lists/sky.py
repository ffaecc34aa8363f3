"""From a list's sky coordinates to an image's pixels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.coordinates import FK4, FK5, Angle, BaseCoordinateFrame, SkyCoord
from astropy.table import Table

from ...exceptions import RCAWarning, ignoring_warnings
from ..fits_file import lenient
from ..inputs import AnyWCS
from .columns import column_unit
from .names import match_column, plain_name
from .tables import as_floats, bad_cell, numbers

_MAX_FIELD_WIDTH = 10 * u.deg
_ASSUMED_SIDE = 10_000  # pixels, where a WCS does not know its image's shape
_MOTION_NAMES = (("pmra", "pmdec"), ("pmra", "pmde"), ("pmracosdec", "pmdec"))
_GAIA_NAMES = ("source_id", "phot_g_mean_mag", "RA_ICRS")
_GAIA_EPOCH = 2016.0  # of its third release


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


def _frame(longitude: str, wcs: AnyWCS | None) -> str | BaseCoordinateFrame:
    """The frame that the longitude's name implies, with any equinox in it: "RA (B1950)"."""
    name, written = plain_name(longitude), longitude.lower()
    if name.endswith("world") and wcs is not None:  # Source Extractor's, for the image's own frame
        return wcs.pixel_to_world(0, 0).frame.replicate_without_data()
    if re.search("^l$|glon", name):
        return "galactic"
    if "elon" in name:
        return "barycentricmeanecliptic"
    # "Ep=2016" is the epoch of a moving star's position, and says nothing of the axes.
    written = re.sub(r"ep(och)? ?[=:]? ?[bj]?[\d.]+", "", written)
    found = re.search(r"([bj]?)((?:18|19|20)\d\d(?:\.\d+)?)", written)
    if "icrs" in written or not found or (found[1] != "b" and float(found[2]) == 2000):
        return "fk4" if "fk4" in written else "icrs"
    letter = found[1] or ("b" if float(found[2]) < 1984 else "j" * ("eq" in written))
    if not letter:  # a bare recent year is an epoch
        return "icrs"
    return (FK4 if letter == "b" else FK5)(equinox=f"{letter.upper()}{found[2]}")


def _listed_epoch(table: Table, longitude: str, name: str) -> np.ndarray | float:
    """The Julian year for which a list gives its moving stars."""
    for wanted in ("ref_epoch", "epoch"):
        if (column := match_column(table.colnames, wanted)) and table[column].dtype.kind in "iuf":
            years = as_floats(table[column])
            return np.where(years > 3000, 2000 + (years % 2400000.5 - 51544.5) / 365.25, years)
    if found := re.search(r"ep(?:och)? ?[=:]? ?j?(\d{4}\.?\d*)", longitude, re.IGNORECASE):
        return float(found[1])
    if "2000" in longitude:
        return 2000.0
    year = _GAIA_EPOCH if any(match_column(table.colnames, one) for one in _GAIA_NAMES) else 2000.0
    warnings.warn(
        f"{name} has proper motions but no column ref_epoch, so its positions are taken to be for "
        f"{year}: if they are not, add that column",
        RCAWarning,
        stacklevel=2,
    )
    return year


def _moved(sky: SkyCoord, table: Table, longitude: str, name: str, year: float | None) -> SkyCoord:
    """The stars where their proper motions have taken them by `year`."""
    pairs = ([match_column(table.colnames, one) for one in pair] for pair in _MOTION_NAMES)
    pair = next((pair for pair in pairs if all(pair)), None)
    if pair is None or sky.frame.name not in ("icrs", "fk5"):
        return sky
    if year is None:
        message = f"the proper motions of {name} are not applied, since the image has no DATE-OBS"
        warnings.warn(message, RCAWarning, stacklevel=2)
        return sky
    years, steps = year - _listed_epoch(table, longitude, name), []
    for column in pair:
        unit = table[column].unit
        rate = unit.to(u.mas / u.yr) if unit and unit.is_equivalent(u.mas / u.yr) else 1.0
        steps.append(np.nan_to_num(as_floats(table[column]) * rate * years) * u.mas)
    return sky.directional_offset_by(np.arctan2(*steps), np.hypot(*steps))


def sky_positions(
    table: Table, columns: Sequence[str], name: str, wcs: AnyWCS | None, year: float | None
) -> SkyCoord:
    """The places in a Julian `year`, from two columns of angles or one of SkyCoord."""
    if len(columns) == 1:
        return table[columns[0]]
    frame = _frame(columns[0], wcs)
    hours = getattr(frame, "name", frame) in ("icrs", "fk5", "fk4")
    longitude = _degrees(table, columns[0], name, hours)
    latitude = _degrees(table, columns[1], name, hours=False)
    if (beyond := np.flatnonzero(np.abs(latitude) > 90)).size:
        raise bad_cell(table, columns[1], beyond[0], name, "a latitude within 90 degrees")
    sky = SkyCoord(longitude, latitude, unit="deg", frame=frame)
    return _moved(sky, table, columns[0], name, year)


def sky_to_pixels(sky: SkyCoord, wcs: AnyWCS) -> tuple[np.ndarray, np.ndarray]:
    """0-based x and y; NaN where the WCS fails."""
    with ignoring_warnings():
        x, y = wcs.world_to_pixel(sky)
        # Far from the image a distortion polynomial folds back, and may land a star inside it.
        back = wcs.pixel_to_world(x, y)
        lost = ~(back.separation(sky) < back.separation(wcs.pixel_to_world(x + 1, y)))
    return np.where(lost, np.nan, x), np.where(lost, np.nan, y)


def lie_on_image_as_degrees(xy: np.ndarray, wcs: AnyWCS) -> bool:
    """Whether (2, n) numbers, read as RA and Dec, fall on the image: pixels never do by chance."""
    pixels = np.array(sky_to_pixels(SkyCoord(*xy, unit="deg"), wcs))
    sides = np.array(getattr(wcs, "pixel_shape", None) or (_ASSUMED_SIDE, _ASSUMED_SIDE))[:, None]
    # A catalogue of the field often reaches beyond the image.
    near = (np.abs(pixels - sides / 2) < 2 * sides).all(0)
    # On an image of much of the sky, any numbers would.
    pixel = wcs.pixel_to_world(0, 0).separation(wcs.pixel_to_world(1, 0))
    return bool(near.mean() > 0.9 and pixel * sides.max() < _MAX_FIELD_WIDTH)
