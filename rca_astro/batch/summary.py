"""The summary table: one row an input."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..atomic import check_writable
from ..io.outputs import write_table
from ..model.field import PSFField
from ..model.focal_plane import FocalPlane

Row = dict[str, Any]

NAME = "summary.ecsv"
_MARK = "rca_astro batch summary"
_COLUMNS = {
    "file": (str, "the input, as it was given"),
    "output": (str, "the model's name in this folder"),
    "catalog": (str, "likewise the catalogue's, if one was asked for"),
    "status": (str, "fitted, kept, failed or pending"),
    "verdict": (str, "from stars held out of the fit"),
    "n_detectors": (int, "detectors with a PSF"),
    "n_stars": (int, "stars used"),
    "n_candidates": (int, "sources considered"),
    "oversampling": (int, "samples of the PSF per pixel"),
    "n_components": (int, "components of the model"),
    "fwhm": (float, "in pixels, amid the stars; the median over detectors"),
    "chi2": (float, "median reduced chi-square of the held-out stars"),
    "seconds": (float, "wall time that this run spent on the file"),
    "message": (str, "why it failed, or the warnings of its fit"),
}


def describe(model: PSFField | FocalPlane) -> Row:
    """The figures of a model that a batch has made."""
    fields = list(model.values()) if isinstance(model, FocalPlane) else [model]
    tables, meta = [field.stars for field in fields], model.meta
    widths = [
        field.fwhm(float(np.median(used["x"])), float(np.median(used["y"])))
        for field, stars in zip(fields, tables, strict=True)
        if len(used := stars[stars["used"]])
    ]
    validation = meta.get("validation", {})
    return {
        "verdict": validation.get("verdict", "untested"),
        "n_detectors": len(fields),
        "n_stars": sum(int(stars["used"].sum()) for stars in tables),
        "n_candidates": sum(map(len, tables)),
        "oversampling": max(field.oversampling for field in fields),
        "n_components": max(len(field.components) for field in fields),
        "fwhm": float(np.median(widths)),
        "chi2": validation.get("chi2"),
        "message": " | ".join(meta["batch"]["warnings"]),
    }


def earlier_rows(path: Path) -> list[Row]:
    """The rows of the summary at `path`, if any. Raise unless a new one can be written there."""
    check_writable(path, overwrite=True)
    if not path.exists():
        return []
    try:
        with path.open("rb") as file:
            if _MARK.encode() not in file.read(10_000):
                raise ValueError
        table = Table.read(path.read_text("utf-8").splitlines(), format="ascii.ecsv")
    except ValueError:
        message = f"{path} is not a batch's summary: move it, or write elsewhere"
        raise FileExistsError(message) from None
    columns = [table[name].tolist() for name in table.colnames]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]


def write_summary(rows: Sequence[Row], path: Path) -> Table:
    """Write the rows as a table, and return it. A figure that a row lacks is masked."""
    table = Table(meta={"content": _MARK})
    for name, (kind, description) in _COLUMNS.items():
        missing = [kind is not str and row.get(name) is None for row in rows]
        values: np.ndarray = np.array([row.get(name) or kind() for row in rows], kind)
        details = {"description": description, "format": ".3g" if kind is float else None}
        table[name] = (
            MaskedColumn(values, mask=missing, **details)
            if any(missing)
            else Column(values, **details)
        )
    write_table(table, path, overwrite=True)
    return table
