"""Each source's own colour or other coordinates, found from where the source is."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ..exceptions import RCAWarning

if TYPE_CHECKING:
    from .field import PSFField

_POINTS_PER_PIXEL = 8  # points to a pixel
_POSITION_NAMES = ("{}_init", "{}", "{}_0", "{}_centroid", "{}centroid", "{}_fit")


def _numbers(table: Table, name: str) -> np.ndarray:
    """A column as floats, NaN where it is masked."""
    try:
        return np.where(np.ma.getmaskarray(table[name]), np.nan, np.asarray(table[name], float))
    except ValueError:
        raise ValueError(f"the column {name!r} of the sources must hold numbers") from None


def choose_coordinates(
    field: PSFField, given: Mapping[str, str], table: Table | None
) -> dict[str, Any]:
    """The field's coordinates that a command was given: each a number, or a column of `table`.

    `given` holds the text of a number or a column's name. A column with a coordinate's own name
    needs no mention.
    """
    if unknown := sorted(set(given) - set(field.coordinates)):
        known = ", ".join(field.coordinates) or "none but x and y"
        raise ValueError(f"the model has no coordinate {unknown[0]!r}; it has {known}")
    columns = [] if table is None else table.colnames
    chosen: dict[str, Any] = {}
    for name in field.coordinates:
        wanted = given.get(name, name)
        if matches := [column for column in columns if column.lower() == wanted.lower()]:
            chosen[name] = _numbers(table, wanted if wanted in matches else matches[0])
        elif name in given:
            try:
                chosen[name] = float(wanted)
            except ValueError:
                listed = f"the list has {', '.join(columns)}" if columns else "there is no list"
                raise ValueError(
                    f"{name}={wanted} is neither a number nor a column of --positions: {listed}"
                ) from None
    return chosen


class SourceList:
    """The coordinates of the listed source nearest a position, within `radius` pixels.

    photutils drops the values of a fixed parameter and fits those of a free one. Position is
    the one thing it hands to the model in every kind of fit and image, so it serves as the key.
    """

    def __init__(self, table: Table, names: Sequence[str], radius: float) -> None:
        table = Table(table, copy=False)
        columns = table.colnames
        if not set(names) & set(columns):
            raise ValueError(
                f"sources has no column for a coordinate of this field "
                f"({', '.join(names) or 'it has none but x and y'}); it has {', '.join(columns)}"
            )
        if not radius > 0:
            raise ValueError(f"match_radius must be positive, not {radius}")
        pairs = ([form.format(axis) for axis in "xy"] for form in _POSITION_NAMES)
        pair = next((pair for pair in pairs if set(pair) <= set(columns)), None)
        if pair is None:
            raise ValueError(f"sources needs columns x and y; it has {', '.join(columns)}")
        positions = np.column_stack([_numbers(table, name) for name in pair])
        self.names = [name for name in names if name in columns]
        values = np.full((len(table), len(names)), np.nan)
        for axis, name in enumerate(names):
            if name in columns:
                values[:, axis] = _numbers(table, name)
                if missing := np.count_nonzero(~np.isfinite(values[:, axis])):
                    message = f"{missing} of {len(table)} sources have no {name}"
                    warnings.warn(f"{message}, and take the model's", RCAWarning, stacklevel=3)
        placed = np.isfinite(positions).all(1)
        self._tree = KDTree(positions[placed])
        # KDTree answers "none in reach" with one index past the end.
        self._values = np.vstack([values[placed], np.full(len(names), np.nan)])
        self._radius = radius + 1 / _POINTS_PER_PIXEL
        self._recent: dict[tuple[int, int], list[float | None]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> SourceList:
        return self

    def lookup(self, x: float, y: float) -> list[float | None]:
        """Each coordinate of the source at (x, y), or None where the list gives none."""
        # A fit asks at almost one place many times, so answers are kept on a fine lattice.
        key = round(x * _POINTS_PER_PIXEL), round(y * _POINTS_PER_PIXEL)
        if (found := self._recent.get(key)) is None:
            place = key[0] / _POINTS_PER_PIXEL, key[1] / _POINTS_PER_PIXEL
            row = self._values[self._tree.query(place, distance_upper_bound=self._radius)[1]]
            found = [value if math.isfinite(value) else None for value in row.tolist()]
            if len(self._recent) > 1000:
                self._recent.clear()
            self._recent[key] = found
        return found
