"""`read_star_list`: a list of stars, in pixel or sky coordinates, from any usual format."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from ..conventions import DETECTOR
from ..exceptions import RCAWarning, ignoring_warnings
from ..limits import check_star_count
from ..messages import get_logger
from ..names import list_names
from .fits_file import number
from .inputs import AnyWCS, StarListSource
from .lists import columns as choice
from .lists.columns import HOW_TO_CHOOSE, HOW_TO_STATE, Pair, column_unit
from .lists.sky import lie_on_image_as_degrees, sky_positions, sky_to_pixels
from .lists.tables import as_floats, match_column, numbers, read_table
from .observation import epoch
from .pixels import unwrap

__all__ = ["read_star_list"]

log = get_logger(__name__)

Columns = Sequence[str | int] | None

#: Degrees: the steps to which people round a declination, the coarsest first.
_ROUNDINGS = (1e-3, 1 / 3600, 1e-4, 0.1 / 3600, 1e-5)
_SAME_PIXEL = 1e-3  # a list's two kinds of position that agree so well are one
_READER_META = ("bare", "lines", "first_pixel", "physical")  # what a file's reader tells us


def read_star_list(
    source: StarListSource,
    wcs: AnyWCS | None = None,
    *,
    columns: Columns = None,
    origin: int | None = None,
    header: fits.Header | None = None,
) -> Table:
    """Read a list of stars, and give their 0-based pixel positions.

    Parameters
    ----------
    source : path, Table, SkyCoord, dict of columns or (n, 2) array
        A file may be FITS, ECSV, VOTable, CSV, TST, DS9 regions, bare columns, or the text of
        Source Extractor, DAOPHOT or IPAC.
    wcs : astropy.wcs.WCS, optional
        The image's WCS, which sky coordinates need.
    columns : pair of str or int, optional
        The position columns, by name or by number from 1, if their names are not usual ones.
        They are sky coordinates if their names or units say so, and otherwise pixels. Each may
        end in its unit, as in ``("2:deg", "3:deg")``.
    origin : {0, 1}, optional
        The number of the first pixel. By default 1 for Source Extractor, DAOPHOT and DS9,
        else 0.
    header : astropy.io.fits.Header, optional
        The image's. Proper motions need its date, and DS9's physical pixels its LTV and LTM.

    Returns
    -------
    astropy.table.Table
        Columns ``x`` and ``y``, then the list's own. Every row is kept, in order; one with no
        position has NaN. Times become MJD, and columns of images are left out.

    Examples
    --------
    >>> from rca_astro.io.star_list import read_star_list
    >>> stars = read_star_list({"X_IMAGE": [11.0, 31.5], "Y_IMAGE": [21.0, 8.0]})
    >>> stars["x"].tolist()
    [10.0, 30.5]
    """
    if origin not in (None, 0, 1):
        raise ValueError(f"origin is the number of the first pixel, 0 or 1, not {origin!r}")
    name = _name(source)
    table = load_table(source, columns)
    if not len(table):
        raise ValueError(f"{name} has no rows: it lists no star")
    x, y, used = _positions(table, name, wcs, columns, origin, header or fits.Header())
    if table.meta.get("bare") and origin is None and not _on_sky(table, used):
        warnings.warn(
            f"{name} has no header, so {' and '.join(used)} are read as pixels, counted from 0: "
            "origin= (--origin) confirms that, or says that they count from 1",
            RCAWarning,
            stacklevel=2,
        )
    for key in _READER_META:
        table.meta.pop(key, None)
    for column in table.colnames:
        values = table[column]
        if isinstance(values, SkyCoord):
            table[f"{column}_ra"], table[f"{column}_dec"] = values.icrs.ra, values.icrs.dec
            table.remove_column(column)
        elif hasattr(values, "mjd"):
            table[column] = values.mjd
        elif values.ndim > 2 or (column.lower() in ("x", "y") and column in used):
            table.remove_column(column)
        elif column.lower() in ("x", "y"):
            table.rename_column(column, f"{column}_listed")
    table.add_columns([x, y], [0, 0], ["x", "y"])
    return table


def _name(source: StarListSource) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "the star list"


def load_table(source: StarListSource, columns: Columns) -> Table:
    """The list as it stands, in a table that may be changed, with any units in `columns`."""
    wanted, name = choice.parse_wanted(columns), _name(source)
    if isinstance(source, str | os.PathLike):
        places = [one.number - 1 for one in wanted if one.number]
        places = places if len(places) == 2 else []
        table = read_table(source, lambda names: choice.named_pair(names, wanted), places)
    else:
        table = _as_table(source)
    check_star_count(len(table), name)
    if table.meta.get("bare") and not any(one.number is not None for one in wanted):
        if len(table.colnames) > 2:
            first = " ".join(str(cell) for cell in table[0])
            raise ValueError(
                f"{name} has no header, and {len(table.colnames)} columns ({first[:60]}) that "
                f"could be the positions: {HOW_TO_CHOOSE}, such as 1 and 2"
            )
        table.rename_columns(table.colnames, [one.name for one in wanted] or ["x", "y"])
    if wanted:
        for column, one in zip(choice.wanted_pair(table, wanted, name), wanted, strict=True):
            if one.unit is not None:
                table[column] = MaskedColumn(getattr(table[column], "value", table[column]))
                table[column].unit = one.unit
    return table


def _on_sky(table: Table, pair: Sequence[str]) -> bool:
    unit = column_unit(table[pair[0]])
    named = choice.names_the_sky(pair)
    return unit != u.pix and (named or choice.is_angle(unit))


def sky_columns(table: Table, columns: Columns, name: str | None = None) -> tuple[str, ...] | None:
    """The names of two columns of angles, or of one of SkyCoord; `columns` if they are angles."""
    if columns:
        pair = choice.wanted_pair(table, choice.parse_wanted(columns), name or "the star list")
        if choice.names_the_sky(pair[::-1]):
            raise ValueError(f"the longitude comes first: name {pair[1]!r}, and then {pair[0]!r}")
        return pair if _on_sky(table, pair) else None
    objects = [(column,) for column in table.colnames if isinstance(table[column], SkyCoord)]
    return choice.usual_sky_pair(table, name) or next(iter(objects), None)


def _as_table(source: StarListSource) -> Table:
    if isinstance(source, SkyCoord):
        sky = source.reshape(-1).icrs
        return Table({"ra": sky.ra.to_value(u.deg), "dec": sky.dec.to_value(u.deg)})
    if hasattr(source, "to_records"):
        return Table.from_pandas(source)
    if isinstance(source, Table | Mapping) or getattr(getattr(source, "dtype", 0), "names", None):
        return Table(source, copy=False).copy(copy_data=False)
    values, mask, unit = unwrap(source, "the star list")
    if values.shape != (2,) and (values.ndim != 2 or values.shape[1] != 2):
        raise ValueError(
            f"positions must have shape (n_stars, 2), not {values.shape}: "
            "use numpy.column_stack([x, y])"
        )
    values = np.where(False if mask is None else mask, np.nan, values).reshape(-1, 2)
    names = ("ra", "dec") if choice.is_angle(unit) else ("x", "y")
    return Table(values, names=names, units=[unit] * 2)


def _positions(
    table: Table,
    name: str,
    wcs: AnyWCS | None,
    columns: Columns,
    origin: int | None,
    header: fits.Header,
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """0-based x and y, and the columns that they are from."""
    pixel = None if columns else choice.usual_pixel_pair(table, name)
    sky = sky_columns(table, columns, None if pixel else name)
    if sky is None and pixel is None:
        pixel = _other_pixel_pair(table, name, columns)
    if pixel is None:
        assert sky is not None
        if wcs is None:
            raise ValueError(
                f"{name} gives sky coordinates ({', '.join(sky)}), but the image has no usable "
                "celestial WCS: list pixel positions, as x and y"
            )
        return *sky_to_pixels(sky_positions(table, sky, name, wcs, epoch(header)), wcs), sky

    xy = np.array([numbers(table, column, name) for column in pixel])
    if table.meta.get("physical"):
        xy = _from_physical(xy, header)
    first = origin
    if first is None:
        first = table.meta.get("first_pixel", choice.first_pixel(pixel[0]))
        if wcs is not None and sky and not all(map(_is_blank, table[list(sky)].itercols())):
            places = sky_positions(table, sky, name, wcs, epoch(header))
            expected = np.array(sky_to_pixels(places, wcs))
            if (agreed := _origin_that_agrees(xy, first, expected, places, wcs)) is None:
                log.info("%s: positions are %s, through the WCS", name, " and ".join(sky))
                x, y = np.where(np.isnan(places.spherical.lat), xy - first, expected)
                return x, y, sky
            first = agreed
        elif wcs is not None and column_unit(table[pixel[0]]) is None:
            _check_not_degrees(xy, wcs, pixel, name)
    log.info("%s: positions are %s and %s, counted from %d", name, *pixel, first)
    return xy[0] - first, xy[1] - first, pixel


def _is_blank(column: Column) -> bool:
    return not isinstance(column, SkyCoord) and (
        column.dtype.kind in "if" and bool(np.isnan(as_floats(column)).all())
    )


def _from_physical(xy: np.ndarray, header: fits.Header) -> np.ndarray:
    """(2, n) pixels of an image, from those of the frame that it was cut or binned from."""
    matrix = [[number(header, f"LTM{i}_{j}") for j in (1, 2)] for i in (1, 2)]
    cards = np.array(matrix, float)
    offset = [[number(header, f"LTV{i}") or 0] for i in (1, 2)]
    return (np.eye(2) if np.isnan(cards).all() else np.nan_to_num(cards)) @ xy + offset


def _other_pixel_pair(table: Table, name: str, columns: Columns) -> Pair:
    """The user's columns if they can be pixels. Without such, say what the list lacks."""
    wanted = choice.parse_wanted(columns)
    pair = choice.wanted_pair(table, wanted, name) if wanted else None
    pair = pair or choice.named_pair(table.colnames, ())
    if pair is None:
        raise ValueError(
            f"{name} has no position columns among {list_names(table.colnames, 30)}: name them x "
            f"and y, or ra and dec, or {HOW_TO_CHOOSE}"
        )
    for column in pair:
        if (unit := column_unit(table[column])) not in (None, u.pix):
            raise ValueError(
                f"column {column!r} of {name} is in {unit}, which is neither pixels nor a place on "
                f"the sky: convert it, or if the unit is wrong, {HOW_TO_STATE}"
            )
    return pair


def _check_not_degrees(xy: np.ndarray, wcs: AnyWCS, pixel: Pair, name: str) -> None:
    """Ask, if what would be taken for pixels is the image's own RA and Dec."""
    xy = xy[:, np.isfinite(xy).all(0)]
    in_range = xy.size and np.abs(xy[0]).max() <= 360 and np.abs(xy[1]).max() <= 90
    if in_range and lie_on_image_as_degrees(xy, wcs):
        raise ValueError(
            f"{' and '.join(pixel)} of {name} have no unit, and fall on the image if they are "
            f"degrees: {HOW_TO_STATE}, as in {pixel[0]}:deg {pixel[1]}:deg"
        )


def _origin_that_agrees(
    xy: np.ndarray, first: int, expected: np.ndarray, places: SkyCoord, wcs: AnyWCS
) -> int | None:
    """The first pixel's number, if a list's `xy` are where the WCS puts its sky coordinates.

    They are then this image's, and may have more digits. Otherwise they may be another image's.
    """
    latitude = places.spherical.lat.deg
    placed = np.isfinite(latitude)
    counts = (latitude[placed] / step for step in _ROUNDINGS)
    whole = [np.allclose(one, np.round(one), rtol=0, atol=1e-4) for one in counts]
    pixel = wcs.pixel_to_world(0, 0).separation(wcs.pixel_to_world(1, 0)).deg
    tolerance = _SAME_PIXEL + (_ROUNDINGS[whole.index(True)] / pixel if any(whole) else 0)
    offsets = (xy - expected)[:, placed]
    return next((n for n in (first, 1 - first) if np.all(abs(offsets - n) < tolerance)), None)


def rows_on_detector(
    table: Table,
    name: str,
    wcs: AnyWCS | None,
    shape: tuple[int, ...],
    columns: Columns,
    origin: int | None,
) -> tuple[np.ndarray, Columns]:
    """Which rows of a list for several detectors lie on one, and the columns that place them."""
    for wanted in (DETECTOR, "ccdname", "extname"):
        if column := match_column(table.colnames, wanted):
            names = np.char.upper(np.char.strip(np.asarray(table[column]).astype(str)))
            return names == name.upper(), columns
    sky = sky_columns(table, columns)
    if sky is None:
        raise ValueError(
            "a list for several detectors needs sky coordinates, or a column 'detector' with the "
            "name of each row's"
        )
    pair = sky if len(sky) == 2 else None
    with ignoring_warnings(RCAWarning):  # the rows that are chosen are read again, with the header
        listed = read_star_list(table, wcs, columns=pair, origin=origin)
    xy = np.c_[listed["x"], listed["y"]]
    return np.all((xy >= -0.5) & (xy < np.array(shape[::-1]) - 0.5), 1), pair
