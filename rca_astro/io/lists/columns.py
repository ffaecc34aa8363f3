"""Which two columns of a list are its positions, and what they measure."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from astropy import units as u
from astropy.table import Column, Table

from ...exceptions import RCAWarning
from ...names import list_names
from .names import match_column, plain_name, unit_of_label

Pair = tuple[str, str]

#: Names of x, best first. That of y follows from each.
_X_NAMES = (
    "x xfit xcentroid xwinimage xpsfimage xmodelimage ximage ximagedbl xcenter xcentre xcen xpix "
    "xpixel pixelx xpos xcoord x0 xinit xpeak xpeakimage"
)
_PIXEL = tuple((x, re.sub(r"^x|x$", "y", x)) for x in _X_NAMES.split())
_SKY_NAMES = (
    "ra dec", "ra de", "ra decl", "radeg decdeg", "radeg dedeg", "raicrs deicrs", "raicrs decicrs",
    "raj2000 dej2000", "raj2000 decj2000", "alphawinj2000 deltawinj2000", "alphaj2000 deltaj2000",
    "alphasky deltasky", "alpha delta", "rightascension declination", "ramean decmean",
    "coordra coorddec", "skycentroidra skycentroiddec", "glon glat", "l b", "elon elat",
    "xwinworld ywinworld", "xworld yworld",
)  # fmt: skip
_SKY = tuple((names.split()[0], names.split()[1]) for names in _SKY_NAMES)
# Two names that differ only so are sky coordinates, whatever else is in them: ra_1, raStack.
_SKY_WORDS = (("ra", "dec"), ("ra", "de"), ("alpha", "delta"), ("glon", "glat"), ("elon", "elat"))

HOW_TO_CHOOSE = (
    "say which they are with position_columns= (--position-columns), by name or by number from 1"
)
HOW_TO_STATE = (
    'end each of position_columns= (--position-columns) in ":deg" for RA and Dec, or in ":pix" for '
    "pixels"
)


@dataclass(frozen=True)
class Wanted:
    """One of the two columns that a user asks for."""

    name: str  # or its number, from 1
    unit: u.UnitBase | None

    @property
    def number(self) -> int | None:
        """Its number, if it is given as "2" or as "col2"."""
        found = re.fullmatch(r"(?:col)?(\d+)", self.name, re.IGNORECASE)
        return int(found[1]) if found else None


def parse_wanted(columns: Sequence[str | int] | None) -> tuple[Wanted, ...]:
    """The user's choice of columns, each of which may end in a unit: ``"2:deg"``."""
    if columns is None:
        return ()
    if isinstance(columns, str) or len(columns) != 2:
        raise ValueError(f"columns must be two names, such as ('x', 'y'), not {columns!r}")
    wanted = []
    for column in map(str, columns):
        name, _, label = column.rpartition(":")
        unit = unit_of_label(label) if name else None
        wanted.append(Wanted(column if unit is None else name, unit))
    return tuple(wanted)


def _style(name: str) -> tuple[bool, str]:
    """What the two columns of one pair share: their case, and what they have in brackets."""
    return name.lstrip("_")[:1].isupper(), "".join(re.findall(r"[(\[].*", name)).lower()


def _pairs(names: list[str], usual: Sequence[Pair]) -> Iterator[list[Pair]]:
    """Groups of pairs that are equally likely, the best first. Like goes with like."""
    plain = [plain_name(name) for name in names]
    unlike = []
    for x, y in usual:
        if x in plain and y in plain:
            xs, ys = ([n for n, p in zip(names, plain, strict=True) if p == one] for one in (x, y))
            pairs = list(dict.fromkeys((first, second) for first in xs for second in ys))
            alike = [pair for pair in pairs if _style(pair[0]) == _style(pair[1])]
            # "RA (h)" and "Dec (deg)" differ by nature, but "X" and "y" may be strangers.
            alike = alike or [one for one in pairs if _style(one[0])[0] == _style(one[1])[0]]
            if alike:
                yield alike
            else:
                unlike.append(pairs)
    yield from unlike


def named_pair(names: list[str], wanted: Sequence[Wanted]) -> Pair | None:
    """The `wanted` columns, if `names` has them by name; else any usual pair."""
    if wanted:
        first, second = (match_column(names, one.name) for one in wanted)
        if first and second and first != second:
            return first, second
        if any(one.number is None for one in wanted):
            return None
    return next((group[0] for group in _pairs(names, _PIXEL + _SKY)), None)


def wanted_pair(table: Table, wanted: Sequence[Wanted], name: str) -> Pair:
    """The names of the columns that the user asks for."""
    names, found = table.colnames, []
    for one in wanted:
        column = match_column(names, one.name)
        if column is None and one.number in range(1, len(names) + 1):
            column = names[(one.number or 0) - 1]
        if column is None:
            raise ValueError(
                f"{name} has no column {one.name!r}, only {list_names(names, 30)}, which are "
                f"numbered from 1 to {len(names)}"
            )
        found.append(column)
    if found[0] == found[1]:
        raise ValueError(f"x and y cannot both be column {found[0]!r} of {name}")
    return found[0], found[1]


def column_unit(column: Column) -> u.UnitBase | None:
    """A column's unit, from its metadata or from a name such as "RA (deg)"."""
    unit = getattr(column, "unit", None)
    if unit is None or unit == u.one or isinstance(unit, u.UnrecognizedUnit):
        written = re.search(r"[(\[](.*?)[)\]]", column.info.name)
        return unit_of_label(str(unit or (written[1] if written else "")))
    return u.hourangle if unit == u.hour else unit


def is_angle(unit: u.UnitBase | None) -> bool:
    """Whether this is the unit of a place on the sky. Arcseconds are those of an offset."""
    return unit in (u.deg, u.rad, u.hourangle)


def _only(pairs: list[Pair], name: str) -> Pair:
    """The one pair of several that are equally likely, or a question."""
    if len(pairs) == 1:
        return pairs[0]
    choices = " or ".join(f"{x!r} and {y!r}" for x, y in pairs)
    exact = [pair for pair in pairs if pair in _PIXEL + _SKY]
    if not exact:
        raise ValueError(f"the position columns of {name} could be {choices}: {HOW_TO_CHOOSE}")
    warnings.warn(
        f"the position columns of {name} could be {choices}. {' and '.join(exact[0])} are used: "
        f"if that is wrong, {HOW_TO_CHOOSE}",
        RCAWarning,
        stacklevel=4,
    )
    return exact[0]


def usual_pixel_pair(table: Table, name: str) -> Pair | None:
    """The columns that are pixels by their names, and not something else by their units."""
    for group in _pairs(table.colnames, _PIXEL):
        units = {pair: {column_unit(table[column]) for column in pair} for pair in group}
        stated = [pair for pair in group if units[pair] == {u.pix}]
        if possible := stated or [pair for pair in group if units[pair] <= {u.pix, None}]:
            return _only(possible, name)
    return None


def usual_sky_pair(table: Table, name: str | None) -> Pair | None:
    """The columns that are sky coordinates by their names, or x and y in an angle's unit.

    With no `name` to ask a question about, the first of equally likely pairs will do.
    """
    for group in _pairs(table.colnames, _SKY):
        return group[0] if name is None else _only(group, name)
    pairs = (pair for group in _pairs(table.colnames, _PIXEL) for pair in group)
    return next((pair for pair in pairs if is_angle(column_unit(table[pair[0]]))), None)


def names_the_sky(pair: Sequence[str]) -> bool:
    """Whether two names are those of a longitude and a latitude, in that order."""
    first, second = map(plain_name, pair)
    return (first, second) in _SKY or any(
        first[: found.start()] + latitude + first[found.end() :] == second
        for longitude, latitude in _SKY_WORDS
        for found in re.finditer(longitude, first)
    )


def first_pixel(x_name: str) -> int:
    """The number that a column's maker gives the first pixel."""
    note = "".join(re.findall(r"[(\[].*", x_name)).lower()
    if stated := re.search(
        r"\b(0|1|zero|one)[- ]?(?:based|index)|(?:origin|from)\W*([01])\b", note
    ):
        return int((stated[1] or stated[2]) in ("1", "one"))
    source_extractor = re.fullmatch(r"[xy].*image(dbl)?", plain_name(x_name))
    counts_from_one = re.search(r"\b(fits|ds9|iraf)\b", note)
    return int(bool(source_extractor or counts_from_one) or x_name == "XCENTER")
