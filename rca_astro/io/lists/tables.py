"""Catalogue files of any usual format, recognised by what is in them."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits, votable
from astropy.table import Column, Table

from ...limits import MAX_LIST_BYTES, MAX_STARS, check_star_count
from ...names import list_names
from ..file_kinds import FITS
from ..fits_file import lenient
from ..input_file import open_input
from ..inputs import FilePath
from . import programs
from .columns import HOW_TO_CHOOSE
from .names import match_column
from .text_table import first_non_number, read_text_table, read_unnamed, text_lines

KeyColumns = Callable[[list[str]], tuple[str, ...] | None]

_MAX_LINES_A_STAR = 3.1  # DAOPHOT's apertures take two and a blank one
_DECLARED = {
    "ascii.ecsv": r"# %ECSV",
    "ascii.sextractor": r"#\s+1\s+[A-Z][A-Z0-9_]+(\s.*)?\n#\s+\d+\s+[A-Z]",
    "ascii.daophot": r"#K\s",
    "ascii.ipac": r"(\\.*\n)*\|.*\|\s*\n\|\s*(char|int|long|double|float|real|[cildfr])\s*\|",
}


def find_column(table: Table, wanted: str) -> Column:
    """A column by its name in any case, or an error that lists those there are."""
    name = match_column(table.colnames, wanted)
    if name is None:
        raise ValueError(f"there is no column {wanted!r}, only {list_names(table.colnames, 30)}")
    return table[name]


def table_of(hdu: fits.BinTableHDU | fits.TableHDU) -> Table:
    """The rows of a table HDU."""
    with lenient():
        return Table.read(hdu, unit_parse_strict="silent", character_as_bytes=False)


def read_table(source: FilePath, key_columns: KeyColumns, places: Sequence[int] = ()) -> Table:
    """The table of a file. `key_columns` tells, from their names, if columns are those needed.

    If no line of a text has such names, the columns at `places`, from 0, must hold positions.
    Text with no header gives col1, col2 and so on, with ``meta["bare"]`` set.
    """
    with open_input(source) as file:
        path, kind = file.path, file.kind
        if kind == FITS:
            return _fits_table(file.hdus, path, file.hdu, key_columns)
        raw = b"" if kind else file.read(MAX_LIST_BYTES + 1)
    if len(raw) > MAX_LIST_BYTES:
        raise ValueError(
            f"{path} is past the limit of {MAX_LIST_BYTES >> 20} MiB for a list in text"
        )
    _check_length(raw, str(path))
    lines = text_lines(raw)
    text = "\n".join(line for line in lines if line.strip()).lstrip()
    if not text:
        what = f"in {kind} format, and " if kind else ""
        raise ValueError(
            f"{path} is {what}not a table: save the stars as CSV, ECSV, FITS or VOTable"
        )
    declared = [name for name, start in _DECLARED.items() if re.match(start, text)]
    if declared or (text.startswith("<") and "<VOTABLE" in text.upper()):
        table = _declared_table(text, declared[0] if declared else "votable", path, key_columns)
        if declared == ["ascii.daophot"]:
            table.meta["first_pixel"] = 1
        return table
    if programs.is_daophot(text):
        return programs.read_daophot(lines, str(path))
    if programs.is_regions(text):
        return programs.read_regions(lines, str(path))
    table = read_text_table(lines, str(path), key_columns)
    if table is None:
        table = read_unnamed(lines, str(path), places)
    if table is None:
        rows = [line for line in text.split("\n") if not line.startswith("#")] or [text]
        raise ValueError(
            f"no line of {path} names the position columns; it starts {rows[0][:80]!r}. Name "
            f"them x and y, or ra and dec, or {HOW_TO_CHOOSE}"
        )
    return table


def _check_length(raw: bytes, name: str) -> None:
    """Refuse, before it is parsed, a text that plainly has too many rows."""
    if b"<VOTABLE" in raw[:2000].upper():
        rows = raw.count(b"<TR>")
    else:  # DAOPHOT's rows go on after a backslash
        rows = max(raw.count(b"\n"), raw.count(b"\r")) - raw.count(b"\\\n")
    if rows > _MAX_LINES_A_STAR * MAX_STARS:
        check_star_count(rows - 1, name)


def _declared_table(text: str, form: str, path: Path, key_columns: KeyColumns) -> Table:
    try:
        with lenient():
            if form != "votable":
                return Table.read(text.split("\n"), format=form, guess=False)
            # The text is decoded already, so the encoding that it declares no longer holds.
            stream = io.BytesIO(re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0"?>', text).encode())
            parts = votable.parse(stream, verify="ignore").iter_tables()
            tables = [part.to_table(use_names_over_ids=True) for part in parts]
            return next((table for table in tables if key_columns(table.colnames)), tables[0])
    except MemoryError:
        raise
    except Exception as error:  # the parsers of YAML, XML and text each have their own
        reason = " ".join(str(error).split())[:200]
        kind = form.removeprefix("ascii.").upper()
        raise ValueError(f"{path} starts as {kind}, but is damaged ({reason})") from error


def _fits_table(hdus: fits.HDUList, path: Path, key: str | None, key_columns: KeyColumns) -> Table:
    tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
    tables = [hdu for hdu in tables if hdu.name != "LDAC_IMHEAD"]
    if key is not None:
        tables = [hdu for hdu in tables if key.upper() in (hdu.name, str(hdus.index(hdu)))]
    if not tables:
        where = "" if key is None else f" in HDU {key!r}"
        raise ValueError(f"{path} holds no table{where}, so it is not a list of stars")
    tables = [hdu for hdu in tables if key_columns(hdu.columns.names)] or tables[:1]
    if len(tables) > 1:
        raise ValueError(
            f"{path} has lists of stars in HDUs {[hdus.index(hdu) for hdu in tables]}: "
            f"name one, as in '{path}[{hdus.index(tables[0])}]'"
        )
    check_star_count(tables[0].header["NAXIS2"], str(path))
    return table_of(tables[0])


def as_floats(column: Column) -> np.ndarray:
    """A numeric column as plain floats, with NaN where it is masked or infinite."""
    values = np.array(getattr(column, "unmasked", column), float)
    return np.where(np.isinf(values) | getattr(column, "mask", False), np.nan, values)


def numbers(table: Table, column: str, name: str) -> np.ndarray:
    """`as_floats`, or an error that names the cell of the list `name` that is not a number."""
    if table[column].ndim != 1:
        raise ValueError(f"column {column!r} of {name} has several values in a row, not one")
    try:
        values = as_floats(table[column])
    except (TypeError, ValueError):
        row = first_non_number([str(cell) for cell in table[column]])
        raise bad_cell(table, column, row, name, "a number") from None
    if np.isnan(values).all():
        raise ValueError(f"column {column!r} of {name} is empty")
    return values


def bad_cell(table: Table, column: str, row: int, name: str, kind: str) -> ValueError:
    """The error for a cell that is not of the `kind` that its column needs."""
    where = f"line {table.meta['lines'][row]}" if "lines" in table.meta else f"row {row + 1}"
    return ValueError(
        f"{where} of {name} has {column} = {str(table[column][row])!r}, which is not {kind}"
    )
