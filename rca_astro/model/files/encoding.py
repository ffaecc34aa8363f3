"""Metadata and tables as FITS extensions, with nothing lost.

FITS alone would lose NaN and non-ASCII text in headers, and in tables the masks, the units it
does not know, and column names that differ only in case.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table

_STAND_INS = {"i1": "i2", "f2": "f4", "M8": "i8", "m8": "i8"}  # types that FITS lacks


def _tagged(value: Any) -> Any:
    """`value` in strict JSON, with a one-key object for each thing that JSON lacks."""
    if isinstance(value, u.Quantity):
        return {"$quantity": [_tagged(value.value), value.unit.to_string()]}
    if isinstance(value, np.ndarray):
        return {"$array": [_tagged(value.ravel().tolist()), value.dtype.str, list(value.shape)]}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, bytes):
        return {"$bytes": value.decode("latin-1")}
    if isinstance(value, tuple):
        return {"$tuple": _tagged(list(value))}
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key not in _UNTAG for key in value):
            return {key: _tagged(item) for key, item in value.items()}
        return {"$items": [_tagged(list(pair)) for pair in value.items()]}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"a model file cannot hold the {type(value).__name__} {value!r}: "
        "use text, numbers, arrays, lists or dicts"
    )


def _unit(text: str | None) -> u.UnitBase | None:
    return None if text is None else u.Unit(text, parse_strict="silent")


_UNTAG: dict[str, Any] = {
    "$quantity": lambda parts: parts[0] * _unit(parts[1]),
    "$array": lambda parts: np.array(parts[0], dtype=parts[1]).reshape(parts[2]),
    "$float": float,
    "$bytes": lambda text: text.encode("latin-1"),
    "$tuple": tuple,
    "$items": dict,
}


def _dumps(value: Any) -> str:
    return json.dumps(_tagged(value), allow_nan=False)


def _loads(text: str | bytes) -> Any:
    def untag(pairs: dict[str, Any]) -> Any:
        tag = next(iter(pairs), "")
        return _UNTAG[tag](pairs[tag]) if tag in _UNTAG else pairs

    return json.loads(text, object_hook=untag)


def json_to_hdu(value: Any, name: str) -> fits.ImageHDU:
    """An extension whose bytes are `value` as ASCII JSON."""
    return fits.ImageHDU(np.frombuffer(_dumps(value).encode("ascii"), np.uint8), name=name)


def json_from_hdu(hdu: fits.ImageHDU) -> Any:
    """Undo `json_to_hdu`."""
    return _loads(hdu.data.tobytes())


def _is_plain(text: str) -> bool:
    """Whether FITS gives this text back unchanged."""
    return text.isascii() and text.isprintable() and not text.endswith(" ")


def _storable(values: np.ndarray) -> tuple[np.ndarray, bool]:
    """`values` as a type that FITS has, and whether each cell had to become JSON."""
    if values.dtype.kind not in "OSUV":
        return values.astype(_STAND_INS.get(values.dtype.str[1:3], values.dtype)), False
    cells = values.ravel().tolist()
    plain = values.dtype.kind == "U" and all(map(_is_plain, cells))
    text = cells if plain else [_dumps(cell) for cell in cells]
    return np.array(text, dtype="S").reshape(values.shape), not plain


def table_to_hdu(table: Table, name: str) -> tuple[fits.BinTableHDU, dict[str, Any]]:
    """A table that any FITS reader opens, and the description that restores it exactly."""
    stored = Table()

    def store(wanted: str, values: np.ndarray) -> str:
        key = re.sub(r"\W", "_", wanted, flags=re.ASCII).lstrip("_")[:60] or "column"
        while key.upper() in map(str.upper, stored.colnames):
            key = f"{key[:60]}_{len(stored.columns)}"
        stored[key] = values
        return key

    columns = []
    for label, column in Table(table, copy=False).columns.items():
        if not isinstance(column, Column) or column.dtype.names:
            raise TypeError(
                f"a model file cannot hold the {type(column).__name__} column {label!r}: "
                "split it into columns of numbers or text"
            )
        values, as_json = _storable(np.array(np.ma.getdata(column), subok=False))
        masked = isinstance(column, MaskedColumn)
        columns.append(
            {
                "name": label,
                "stored": store(label, values) if values.size else None,
                "mask": store(f"{label}_mask", column.mask) if masked and values.size else None,
                "masked": masked,
                "json": as_json,
                "dtype": column.dtype.str[1:],
                "shape": list(column.shape),
                "unit": None if column.unit is None else column.unit.to_string(),
                "description": column.description,
                "format": column.format if isinstance(column.format, str) else None,
                "meta": column.meta,
            }
        )
    hdu = fits.BinTableHDU(stored.as_array() if stored.columns else None, name=name)
    for entry in columns:
        if entry["stored"] and entry["unit"] and _is_plain(entry["unit"]):
            hdu.columns[entry["stored"]].unit = entry["unit"][:60]
    return hdu, {"columns": columns, "meta": table.meta, "quantities": isinstance(table, QTable)}


def table_from_hdu(hdu: fits.BinTableHDU, description: Mapping[str, Any]) -> Table:
    """Undo `table_to_hdu`."""
    columns = []
    for entry in description["columns"]:
        values = np.zeros(entry["shape"], entry["dtype"])
        cells = np.ravel(hdu.data[entry["stored"]]) if entry["stored"] else values.ravel()
        if entry["json"]:
            for index, cell in enumerate(cells):
                values.reshape(-1)[index] = _loads(cell)
        else:
            values = np.asarray(cells).astype(values.dtype).reshape(values.shape)
        details = {key: entry[key] for key in ("name", "description", "format", "meta")}
        if entry["masked"]:
            mask = hdu.data[entry["mask"]].reshape(values.shape) if entry["mask"] else False
            columns.append(MaskedColumn(values, mask=mask, unit=_unit(entry["unit"]), **details))
        else:
            columns.append(Column(values, unit=_unit(entry["unit"]), **details))
    return (QTable if description["quantities"] else Table)(columns, meta=description["meta"])
