"""What every command writes: the check of its outputs' names, and tables that keep their text."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from astropy.io import ascii, fits, votable
from astropy.table import Column, MaskedColumn, Table

from ..atomic import atomic_write, check_writable
from .fits_file import lenient
from .input_file import split_path
from .inputs import FilePath

TABLE_FORMATS = {
    ".ecsv": "ascii.ecsv",
    ".csv": "ascii.csv",
    ".fits": "fits",
    ".vot": "votable",
    ".xml": "votable",
}
# What a spreadsheet would run. A signed number is only a number.
_FORMULA = re.compile(
    r"\s*(?![+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$)[=+\-@\uff1d\uff0b\uff0d\uff20]"
)
_CONTROL = re.compile("[\x00-\x1f\x7f\x85\u2028\u2029]")  # these would end a row or spoil XML
_ROWS_AT_ONCE = 10_000  # as text, a row of a catalogue takes two kilobytes of memory
_LONGEST_FITS_NAME = 68  # characters of a column's name: the value of one card


def check_outputs(
    outputs: Iterable[FilePath | None], inputs: Iterable[object] = (), overwrite: bool = False
) -> None:
    """Raise unless each output can be written, and is neither an input nor another output.

    Files are compared, not names, so links and suffixes such as ``[SCI,2]`` hide nothing.
    An output of None, and an input that names no file, are passed over.
    """
    read = [split_path(one)[0] for one in inputs if isinstance(one, str | os.PathLike)]
    written: list[Path] = []
    for output in outputs:
        if output is None:
            continue
        path = Path(output).expanduser()
        for source in read:
            if os.path.exists(source) and _same_file(path, source):
                alias = "" if path == source else f" ({source})"
                raise ValueError(f"{output} is an input{alias}: name another output")
        if any(_same_file(path, other) for other in written):
            raise ValueError(f"{output} is the other output too: give each its own name")
        written.append(check_writable(output, overwrite))


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:  # one is yet to be written
        return os.path.realpath(first) == os.path.realpath(second)


def table_format(path: FilePath) -> str:
    """The format that a table's suffix asks for, as astropy names it."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_FORMATS:
        raise ValueError(f"end the name {path} in one of {', '.join(TABLE_FORMATS)}")
    return TABLE_FORMATS[suffix]


def write_table(table: Table, path: FilePath, overwrite: bool = False) -> None:
    r"""Write a table whole or not at all, in the format of its suffix, whatever text it holds.

    In a CSV, text that a spreadsheet would run gets a leading apostrophe. FITS holds only ASCII,
    so other characters are escaped, as ``\u03b1`` is for alpha. `table` is not changed.
    """
    writer = _WRITERS[table_format(path)]
    with atomic_write(path, overwrite) as draft, lenient():
        writer(table, draft)


def _one_line(text: str) -> str:
    # A file's name that is not UTF-8 comes with surrogates, which no encoding holds.
    return _CONTROL.sub(" ", text).encode(errors="backslashreplace").decode()


def _ascii(text: str) -> str:
    return _one_line(text).encode("ascii", "backslashreplace").decode()


def _inert(text: str) -> str:
    return "'" * bool(_FORMULA.match(_one_line(text))) + _one_line(text)


def _cell_text(cell: object) -> str:
    if cell is None or cell is np.ma.masked:
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return str(cell.tolist() if isinstance(cell, np.ndarray) else cell)


def _with_safe_text(
    table: Table, spell: Callable[[str], str], longest_name: int | None = None
) -> Table:
    """A copy in which names and cells of text or objects have passed through `spell`."""
    safe = Table(meta=table.meta)
    for name, column in Table(table, copy=False).columns.items():
        if isinstance(column, Column) and column.dtype.kind in "USOM":
            cells = [spell(_cell_text(cell)) for cell in np.asarray(column).flat]
            values = np.array(cells, str).reshape(column.shape)
            about = {"unit": column.unit, "description": column.description}
            if isinstance(column, MaskedColumn):
                column = MaskedColumn(values, mask=column.mask, **about)
            else:
                column = Column(values, **about)
        safe.add_column(column, name=spell(name)[:longest_name], rename_duplicate=True, copy=False)
    return safe


def _write_ecsv(table: Table, path: Path) -> None:
    safe = _with_safe_text(table, _one_line)
    writer = ascii.get_writer(writer_cls=ascii.Ecsv, fast_writer=False)
    first = safe.columns[0]
    if getattr(first, "dtype", np.dtype(float)).kind == "U" and any("#" in str(c) for c in first):
        writer.data.splitter.quoting = csv.QUOTE_ALL  # or such a row would be read as a comment
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        for start in range(0, len(safe) or 1, _ROWS_AT_ONCE):
            lines = writer.write(rows := safe[start : start + _ROWS_AT_ONCE])
            file.writelines(f"{line}\n" for line in (lines[-len(rows) :] if start else lines))


def _write_csv(table: Table, path: Path) -> None:
    safe = _with_safe_text(table, _inert)
    for name, column in list(safe.columns.items()):
        if column.ndim > 1:  # a cell holds one value
            parts = list(column.reshape(len(column), math.prod(column.shape[1:])).T)
            names = [f"{name}_{number}" for number in range(1, len(parts) + 1)]
            place = safe.colnames.index(name)
            safe.add_columns(parts, [place] * len(parts), names, rename_duplicate=True)
            safe.remove_column(name)
    text = io.StringIO()
    safe.write(text, format="ascii.csv")
    path.write_bytes(text.getvalue().encode())


def _flat_meta(meta: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Nested metadata as joined names, and values that are numbers or text."""
    for key, value in meta.items():
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, Mapping):
            yield from _flat_meta(value, f"{prefix}{key}_")
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", json.dumps(value, default=_cell_text)
        elif isinstance(value, int | float) and math.isfinite(value):
            yield f"{prefix}{key}", value
        elif value is not None:
            yield f"{prefix}{key}", _cell_text(value)


def _write_fits(table: Table, path: Path) -> None:
    fits_safe(table).write(path, format="fits")


def fits_safe(table: Table) -> Table:
    """A copy of a table whose text and metadata FITS can hold."""
    safe = _with_safe_text(table, _ascii, _LONGEST_FITS_NAME)
    safe.meta = {"comments": []}
    for key, value in _flat_meta(table.meta):
        key, value = _ascii(key), _ascii(value) if isinstance(value, str) else value
        if _fits_a_card(key, value):
            safe.meta[key] = value
        else:
            safe.meta["comments"].append(f"{key}: {value}")
    return safe


def _fits_a_card(key: str, value: object) -> bool:
    try:
        image = fits.Card(key, value).image
        card = fits.Card.fromstring(image)
        return card.value == value and card.rawkeyword.lower() == key.lower() != "comments"
    except (ValueError, fits.VerifyError):
        return False


def _write_votable(table: Table, path: Path) -> None:
    safe = _with_safe_text(table, _one_line)
    for name, column in list(safe.columns.items()):
        kind = getattr(column, "dtype", np.dtype(float)).str[1:]
        if kind in ("i1", "u2", "u4", "u8"):  # types that a VOTable lacks
            safe[name] = column.astype(str if np.any(column > 2**63 - 1) else np.int64)
    safe.meta = {}
    document = votable.from_table(safe)
    for key, value in _flat_meta(table.meta):
        info = votable.tree.Info(name=_ascii(key), value=_one_line(str(value)))
        document.get_first_table().infos.append(info)
    document.to_xml(str(path))


_WRITERS = {
    "ascii.ecsv": _write_ecsv,
    "ascii.csv": _write_csv,
    "fits": _write_fits,
    "votable": _write_votable,
}
