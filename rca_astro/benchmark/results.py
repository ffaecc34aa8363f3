"""An experiment's result, as a full table, a short one to read, and plots."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from . import peers
from .folder import result_file
from .scoring import MEASURES
from .trials import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_MEASURES = ("E_gamma", "B_gamma", "E_S", "sigma_S", "nmse")


@dataclasses.dataclass
class Result:
    """Every row measured; and by file name, summaries and figures."""

    rows: list[Row]
    summaries: Mapping[str, list[Row]]
    figures: Mapping[str, Figure] = dataclasses.field(default_factory=dict)

    def write(self, folder: Path, name: str, meta: Mapping[str, Any]) -> Table:
        """Write ``name.ecsv``, a CSV file for each summary and a PNG for each figure."""
        table = Table(_columns(self.rows), meta=dict(meta))
        with result_file(folder / f"{name}.ecsv") as path:
            table.write(path)
        for title, rows in self.summaries.items():
            write_summary(rows, folder / f"{title}.csv")
        for title, figure in self.figures.items():
            with result_file(folder / f"{title}.png") as path:
                figure.savefig(path, dpi=80)
        return table


def _columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Rows as columns. A row that lacks a value gets NaN, or a blank of the column's type."""
    samples = {name: value for row in rows for name, value in row.items()}
    blanks = {k: type(v)() if isinstance(v, str | bool) else np.nan for k, v in samples.items()}
    return {name: [row.get(name, blank) for row in rows] for name, blank in blanks.items()}


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "n/a"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def write_summary(rows: Sequence[Row], path: Path) -> None:
    """Write rows as CSV, with three significant digits."""
    columns = {name: list(map(_text, values)) for name, values in _columns(rows).items()}
    with result_file(path) as temporary:
        Table(columns).write(temporary, format="ascii.csv")


def least(rows: Sequence[Row], measure: str) -> float:
    """The smallest value that any of the rows has, or NaN."""
    return float(np.fmin.reduce([row.get(measure, np.nan) for row in rows], initial=np.nan))


def group(rows: Sequence[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their values of `keys`, in order of appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def best(rows: Sequence[Row], keys: Sequence[str], measures: Sequence[str] = MEASURES) -> list[Row]:
    """A row for each value of `keys`, with each measure at the setting that suits it best."""
    summary = []
    for values, members in group(rows, *keys).items():
        row = dict(zip(keys, values, strict=True))
        outcomes = {member.get("status", "ok").split(":")[0] for member in members}
        if not outcomes & {"ok", "warned"}:
            row["method"] += f" ({min(outcomes)})"
        summary.append(row | {measure: least(members, measure) for measure in measures})
    return summary


def leads(rows: Sequence[Row], key: str) -> list[Row]:
    """Each other method's errors, and after each the least error of any peer divided by it."""
    summary = []
    for (value,), members in group(rows, key).items():
        theirs = [row for row in members if row["method"].split()[0] in peers.NAMES]
        for row in best([row for row in members if row not in theirs], ["method"]):
            cells = {key: value, "method": row["method"]}
            for measure in MEASURES:
                ratio = least(theirs, measure) / row[measure]
                cells[measure] = _text(row[measure]) + (f" ({ratio:.1f}x)" if ratio > 0 else "")
            summary.append(cells)
    return summary
