"""The benchmark's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .results import best, group
from .trials import Row

_TITLES = {
    "E_gamma": r"Ellipticity error $E_\gamma$",
    "B_gamma": r"Its dispersion $B_\gamma$",
    "E_S": r"Size error $E_S$ (pixels)",
    "sigma_S": r"Its dispersion $\sigma_S$ (pixels)",
    "nmse": "Normalised squared error",
    "pixel": "Pixel error, no star",
    "e": "Ellipticity error, no star",
    "size": "Size error, no star",
    "plain_e": "Unweighted e error, no star",
}
_STYLES = {
    "RCA": ("black", "o"),
    "RCA analysis": ("tab:blue", "o"),
    "RCA direct": ("tab:cyan", "v"),
    "RCA lsq": ("tab:purple", "^"),
    "Constant PSF": ("tab:gray", "x"),
    "PCA": ("tab:olive", "P"),
    "GMRA": ("tab:brown", "X"),
    "PSFEx": ("tab:red", "s"),
    "Piff": ("tab:green", "D"),
    "EPSFBuilder": ("tab:orange", "p"),
}


def _style(method: str) -> dict[str, Any]:
    """One colour for each method in every figure, dashed where it is tuned."""
    colour, marker = _STYLES.get(method.removesuffix(" tuned"), ("magenta", "*"))
    line = "--" if method.endswith(" tuned") else "-"
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 4}


def curves(rows: Sequence[Row], x: str, measures: Sequence[str]) -> Figure:
    """A panel for each measure against the column `x`, with a line for each method."""
    columns = 4
    lines = -(-len(measures) // columns)
    figure = Figure(figsize=(12, 3.1 * lines + 0.6), layout="constrained")
    ran = [row for row in rows if "seconds" in row]
    methods = group(best(ran, ["method", x], measures), "method")
    ticks = sorted({row[x] for row in rows})
    for index, measure in enumerate(measures, 1):
        axes = figure.add_subplot(lines, columns, index, xscale="log", title=_TITLES[measure])
        for (name,), points in methods.items():
            axes.plot(*([p[k] for p in points] for k in (x, measure)), label=name, **_style(name))
        if any(row.get(measure, 0) > 0 for row in rows):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        axes.set_xticks([], minor=True)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xlabel(x)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def gallery(columns: Mapping[str, np.ndarray], places: Sequence[str]) -> Figure:
    """A column for each named set of images and a row for each place, on one log scale."""
    figure = Figure(figsize=(1.35 * len(columns) + 1, 1.35 * len(places)), layout="constrained")
    panels = figure.subplots(len(places), len(columns), squeeze=False)
    norm = LogNorm(1e-4, 1)
    for (name, images), column in zip(columns.items(), panels.T, strict=True):
        column[0].set_title(name, size=10)
        for image, axes in zip(images, column, strict=True):
            relative = np.clip(image / (image.max() or 1), 1e-4, None)
            shown = axes.imshow(relative, norm=norm, origin="lower", cmap="magma")
            axes.set(xticks=[], yticks=[])
    for place, axes in zip(places, panels[:, 0], strict=True):
        axes.set_ylabel(place)
    figure.colorbar(shown, ax=panels, shrink=0.5, label="Fraction of the peak")
    return figure
