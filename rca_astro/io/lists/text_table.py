"""Tables of text as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, islice

import numpy as np
from astropy import units as u
from astropy.table import Table
from bs4 import UnicodeDammit

from ...exceptions import RCAWarning
from ...messages import get_logger
from .names import unit_of_label

log = get_logger(__name__)

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_PREAMBLE = 500  # lines
_MAX_CELL_LINES = 30  # that one row may span
_IDENTIFIER = re.compile(r"(.*[\W_])?(name|id|star|object|target|label|designation|source)", re.I)
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "indef", "?"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\0]|\x1b\\[[0-9;]*m")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")
_SUMMARY = re.compile(r"(total|sum|mean|median|average)s?:?", re.IGNORECASE)
_FLOAT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,99}", re.ASCII)
_RULE = re.compile(r"[\s,;|+]*([-=]{3}[-=\s,;|+]*)")
_SEXAGESIMAL = re.compile(r"[+-]?\d+[:hd\u00b0 ]\d+[:m' ][\d.,]+[s\"]?")
# Beside the units of a position, what a line under the names holds: types, formats, other units.
_ANNOTATION = re.compile(
    r"[(\[].*[)\]]|-+|=+|double|float|real|int|long|char|adu|counts?|[mun]?jy|[hd]+[: ]?m+[: ]?s.*",
    re.IGNORECASE,
)
_NUMBERED_STAR = re.compile(r"\s*#\d+\s*[^\d.]")  # "#3": a star's name, or a row commented out
_AMBIGUOUS_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
)  # 1.234: about one, or over a thousand


def text_lines(raw: bytes) -> list[str]:
    """The lines of a text in Unicode or Windows' Western code page, whatever their ends."""
    text = UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    return re.split(r"\r\n|\r|\n", _INVISIBLE.sub("", text))


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(re.split(r"[ \t]+", line.strip())) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _with_dittos(line: str, above: list[str], delimiter: str) -> list[str] | None:
    """The cells of a row in which a lone quotation mark repeats the cell `above`, if it has one."""
    cells = line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    quoted = [cell for cell in cells if cell.count('"') % 2 and cell.startswith('"')]
    if len(cells) != len(above) or set(quoted) != {'"'} or _is_closed(line, delimiter, len(above)):
        return None
    pairs = zip(cells, above, strict=True)
    return [old if cell == '"' else "".join(_cells(cell, delimiter)) for cell, old in pairs]


def _is_closed(line: str, delimiter: str, width: int | None = None) -> bool:
    """Whether each quoted cell ends with its quotation mark, in a row of any given `width`."""
    try:
        reader = csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True, strict=True)
        return width in (None, len(next(reader, [])))
    except csv.Error:
        return False


def _rows(
    lines: list[str], start: int, delimiter: str, hidden: list[tuple[int, list[str]]] | None = None
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row from `start` on that has any.

    Those that a "#" directly before their first cell makes comments are added to `hidden`.
    """
    numbered, above = enumerate(lines[start:], start + 1), list[str]()
    # Where other rows start with a bare number, "#3" is such a row commented out.
    named = not any(re.match(r"\s*[\d.+-]+[\s,;|]", line) for line in lines[start:])
    for number, line in numbered:
        if line.strip() == "[EOD]":  # the end of a TST table
            return
        is_name = named and delimiter != " " and _NUMBERED_STAR.match(line) and delimiter in line
        if (_is_comment(line) and not is_name) or _RULE.fullmatch(line):
            if hidden is not None and named and re.match(r"\s*#[^\s#]", line):
                hidden.append((number, _cells(line, delimiter)))
            continue
        cells = _with_dittos(line, above, delimiter) if '"' in line else None
        if cells is None and '"' in line and not _is_closed(line, delimiter):
            # Line breaks within cells
            joined = accumulate(lines[number - 1 : number + _MAX_CELL_LINES], "{} {}".format)
            whole = ((n, one) for n, one in enumerate(joined) if _is_closed(one, delimiter))
            count, line = next(whole, (0, line))
            list(islice(numbered, count))
        if any(cells := cells or _cells(line, delimiter)):
            above = cells
            yield number, cells


def read_text_table(
    lines: list[str], name: str, key_columns: Callable[[list[str]], tuple[str, ...] | None]
) -> Table | None:
    """The table under the first line in which `key_columns` finds what it needs, if there is one.

    Lines above it, comments, blank rows, and a row of units or dashes below it are passed over.
    """
    for number, line in enumerate(lines[:_MAX_PREAMBLE]):
        for delimiter in _DELIMITERS:
            names = _cells(line.lstrip(" ").lstrip("#%"), delimiter)
            keys = key_columns(names)
            if not keys:
                continue
            hidden: list[tuple[int, list[str]]] = []
            rows = [row for row in _rows(lines, number + 1, delimiter, hidden) if row[1] != names]
            places = [names.index(key) for key in keys]
            # A title may name the columns too, but no numbers follow it.
            if rows and key_columns(rows[0][1]):
                continue
            if line.lstrip().startswith("#") and rows and len(rows[0][1]) != len(names):
                continue
            for place, cells in hidden:
                if len(cells) == len(names) and all(_is_position(cells[i]) for i in places):
                    warnings.warn(
                        f"line {place} of {name} is taken for a comment: if {cells[0]!r} is a "
                        "star's name, put it in quotation marks",
                        RCAWarning,
                        stacklevel=2,
                    )
                    break
            return _table(names, rows, places, delimiter, name)
    return None


def read_unnamed(lines: list[str], name: str, places: Sequence[int]) -> Table | None:
    """The table whose columns at `places` hold positions, under whatever header it may have.

    With no `places` it must have no header, and start with a row that has two positions.
    """
    for delimiter in _DELIMITERS:
        rows = list(_rows(lines, 0, delimiter))
        for start, (_, cells) in enumerate(rows[: _MAX_PREAMBLE if places else 1]):
            held = [i for i, cell in enumerate(cells) if _is_position(cell)]
            if len(held) >= 2 and set(places) <= set(held):
                keys = list(places) or held[:2]
                # Rows with no position may come before the first that has one.
                while start and _has_no_position(rows[start - 1][1], keys, len(cells)):
                    start -= 1
                headers = [above for _, above in rows[:start] if len(above) == len(cells)]
                names = headers[0] if headers else [f"col{i + 1}" for i in range(len(cells))]
                table = _table(names, rows[start:], keys, delimiter, name)
                table.meta["bare"] = not headers
                return table
    return None


def _is_position(cell: str) -> bool:
    value = _number(cell.replace(",", "."), ".")
    return bool(_SEXAGESIMAL.fullmatch(cell)) or (value is not None and not np.isnan(value))


def _has_no_position(cells: list[str], keys: list[int], width: int) -> bool:
    return len(cells) == width and all(cells[key].lower() in _MISSING for key in keys)


def _is_annotation(cells: list[str], keys: list[int], where: str) -> bool:
    """Whether a row under the names holds units, types or dashes, and so is no star."""
    filled = list(filter(None, cells))
    positions = [cells[key] if key < len(cells) else "" for key in keys]
    if any(map(_is_position, positions)):
        return False
    if all(cell.lower() in _MISSING for cell in positions):  # a star's name alone is no unit
        return all(_ANNOTATION.fullmatch(c) or (len(c) > 1 and unit_of_label(c)) for c in filled)
    if any(_ANNOTATION.fullmatch(cell) or unit_of_label(cell) for cell in positions):
        return True
    if re.search(r"\d", "".join(cells)):
        return False
    warnings.warn(
        f"{where} has no number, so it is taken for part of the header: {' '.join(filled)[:60]!r}",
        RCAWarning,
        stacklevel=2,
    )
    return True


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(line)


def _table(
    names: list[str], rows: list[tuple[int, list[str]]], keys: list[int], delimiter: str, name: str
) -> Table:
    units: dict[int, u.UnitBase] = {}
    while rows and _is_annotation(rows[0][1], keys, f"line {rows[0][0]} of {name}"):
        if len(labels := rows.pop(0)[1]) == len(names):
            units |= {i: unit for i, label in enumerate(labels) if (unit := unit_of_label(label))}
    if rows and _SUMMARY.fullmatch(rows[-1][1][0]):
        log.info("%s: line %d is a summary, not a star", name, rows.pop()[0])
    width = max(i for i, title in enumerate(names) if title) + 1
    for line, cells in rows:
        short = len(cells) < (width if delimiter == " " else max(keys) + 1)
        if short or any(cells[len(names) :]):
            cure = "; put numbers with decimal commas in quotes" * (delimiter == "," and not short)
            raise ValueError(
                f"line {line} of {name} has {len(cells)} values for {width} columns: "
                f"{delimiter.join(cells)[:60]!r}{cure}"
            )
    for key in keys:
        if names.count(names[key]) > 1:
            raise ValueError(f"{name} has two columns named {names[key]!r}: rename one")
    lines = [line for line, _ in rows]
    columns = [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(len(names))]
    marks = [_decimal_mark(column) for column in columns]
    usual = {mark for mark in marks if mark}
    table = Table(meta={"lines": lines})
    for i, (title, column) in enumerate(zip(names, columns, strict=True)):
        if not (title or any(column)):
            continue
        mark = marks[i] or _doubtful_mark(column, usual, delimiter)
        if mark is None and i in keys:
            line, cell = next(pair for pair in zip(lines, column, strict=True) if "," in pair[1])
            raise ValueError(
                f"line {line} of {name} has {title} = {cell!r}, whose comma could mark decimals "
                "or thousands: save the list with decimal points and no separators"
            )
        values = [_number(cell, mark or "?") for cell in column]
        title = title if title and title not in table.colnames else f"{title or 'col'}{i + 1}"
        table[title] = _typed(column, values, i not in keys and bool(_IDENTIFIER.fullmatch(title)))
        table[title].unit = units.get(i)
    return table


def _typed(column: list[str], values: list[float | None], is_name: bool) -> np.ndarray:
    """A column as numbers, unless that would change a name or an identifier."""
    filled = [cell for cell in column if cell.lower() not in _MISSING]
    if None in values:
        return np.array(column, str)
    if not filled or not all(map(_INTEGER.fullmatch, filled)):
        return np.array(column, str) if filled and is_name else np.array(values, float)
    largest = max(abs(int(cell)) for cell in filled)
    if largest >= 2**63 or (is_name and any(str(int(cell)) != cell for cell in filled)):
        return np.array(column, str)
    if len(filled) == len(column):
        return np.array([int(cell) for cell in column])
    if largest < 2**53 and not is_name:  # a float holds these exactly
        return np.array(values, float)
    missing = [cell.lower() in _MISSING for cell in column]
    pairs = zip(column, missing, strict=True)
    return np.ma.masked_array([0 if blank else int(cell) for cell, blank in pairs], missing)


def _decimal_mark(column: list[str]) -> str | None:
    """The decimal mark that some cell of a column proves, if one does."""
    for cell in column:
        found = re.fullmatch(r"[+-]?[\d.,' ]*([.,])\d+([eEdD][+-]?\d+)?", _tidy(cell))
        if found and cell.count(found[1]) == 1 and not _AMBIGUOUS_NUMBER.fullmatch(_tidy(cell)):
            return found[1]
    return None


def _doubtful_mark(column: list[str], usual: set[str], delimiter: str) -> str | None:
    """The decimal mark of a column such as "1.234, 5.678", from the rest of the file."""
    if len(usual) == 1:
        return next(iter(usual))
    if not any("," in cell for cell in column):
        return "."
    return "," if delimiter == ";" and not usual else None


def _tidy(cell: str) -> str:
    return (
        unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip().lstrip("'=").strip('"')
    )


def _number(cell: str, mark: str) -> float | None:
    """The value of a cell: NaN if it is empty, None if it is not a number."""
    if mark == "." and _FLOAT.fullmatch(cell):
        return float(cell)
    cell = _tidy(cell).lower()
    if cell in _MISSING:
        return np.nan
    whole, found, rest = cell.partition(mark)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ]\d{3})+", whole) and mark != "?":
        whole = re.sub(r"[.,' ]", "", whole)
    elif "." in whole:
        return None
    cell = (whole + "." * bool(found) + rest).replace("d", "e")
    return float(cell) if _FLOAT.fullmatch(cell) else None


def first_non_number(column: list[str]) -> int:
    """The row that keeps a column from being numbers."""
    mark = _decimal_mark(column) or "."
    return next((i for i, cell in enumerate(column) if _number(cell, mark) is None), 0)
