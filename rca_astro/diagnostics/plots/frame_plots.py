"""Plots of the image and of the choice of its stars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from ...model.field import PSFField
from ...stars.flags import ADVISORY, StarFlag
from .drawing import aspect, canvas, extent, field_axes, has_stars

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOCUS = {  # the columns that may show the stellar locus, best first
    ("aperture_flux", "size"): "Gaussian FWHM [pixel]",
    ("flux", "FLUX_RADIUS"): "half-light radius [pixel]",
    ("flux", "chi2"): "reduced chi-square",
}
_NAMES = [str(flag.name).lower() for flag in StarFlag]
_COLOURS = ("C0", "C5", "C3", "C6", "C1", "C9", "C4", "C7", "C8")  # green is for the stars used
_SHADE = (0.85, 0.15, 0.15, 0.18)  # red, green, blue and opacity
_MAX_DARKNESS = 0.75  # of black: marks must show on the brightest star
_MAX_REJECTED_MARKS = 1000  # more marks than these would hide the image
_MAX_FULL_SIZE_MARKS = 300  # marks on the image: with more, each is smaller


def selection_groups(stars: Table) -> dict[str, np.ndarray]:
    """Which candidates are used, and which have each flag that excludes them, as the log counts."""
    flags = np.asarray(stars["flags"]) & ~int(ADVISORY)
    groups = {name: flags & int(flag) != 0 for name, flag in zip(_NAMES, StarFlag, strict=True)}
    return {name: rows for name, rows in ({"used": flags == 0} | groups).items() if rows.any()}


def _style(group: str) -> dict[str, Any]:
    if group == "used":
        return {"color": "#00b418", "marker": "o", "mfc": "none", "ls": "", "zorder": 3}
    index = _NAMES.index(group)
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": "x+1"[index % 3], "ls": ""}


def _candidates(field: PSFField) -> Table:
    if not has_stars(stars := field.stars):
        raise ValueError("this field has no table of stars")
    return stars


def _mark_regions(axes: Axes, field: PSFField) -> None:
    """What the verdict says of places: a gap with no star, and rejected sources of one size."""
    if (uncovered := field.tables.get("uncovered")) is not None:
        cells = np.asarray(uncovered["cells"][0], bool)
        shade = np.where(cells[..., None], _SHADE, 0.0)
        axes.imshow(shade, origin="lower", extent=extent(field), aspect="auto")
        axes.fill([], [], color=_SHADE, lw=0, label="far from any star")
    if len(rejected := field.tables.get("rejected", Table())):
        style: dict[str, Any] = {"color": "C3", "mfc": "none", "ms": 13, "mew": 1.5}
        axes.plot(rejected["x"], rejected["y"], "s", label="of another size", **style)


def _mark_flaws(axes: Axes, field: PSFField) -> None:
    """The columns, steps and trails that were subtracted or masked."""
    flaws = field.meta.get("stars", {}).get("flaws", [])
    for index, kind in enumerate(dict.fromkeys(one["kind"] for one in flaws)):
        ends = np.array([one["ends"] for one in flaws if one["kind"] == kind])
        style: dict[str, Any] = {"color": _COLOURS[-1 - index % len(_COLOURS)], "lw": 1}
        lines = axes.plot(ends[:, ::2].T, ends[:, 1::2].T, "--", **style)
        lines[0].set_label(f"{kind} ({len(ends)})")


def plot_image(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The image, binned, with every candidate marked, and any region that the verdict doubts.

    A model that was fitted to stamps keeps no image, so only the marks are drawn. If over a
    thousand candidates were left out, only the stars used are marked.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_image
    >>> figure = plot_image(PSFField.read("psf.fits"))
    """
    stars = _candidates(field)
    figure = canvas(figure, np.clip(8.6 * aspect(field) + 0.7, 3, 7), "compressed")
    axes = figure.subplots()
    if (preview := field.preview) is not None:
        black = max(int(preview.pixels.max()), 1) / _MAX_DARKNESS
        greys: dict[str, Any] = {"cmap": "gray_r", "vmin": 0, "vmax": black, "aspect": "auto"}
        axes.imshow(preview.pixels, origin="lower", extent=preview.extent, **greys)
    groups = selection_groups(stars)
    if len(stars) - np.sum(groups.get("used", 0)) > _MAX_REJECTED_MARKS:
        groups = {name: rows for name, rows in groups.items() if name == "used"}
    shrink = np.clip(np.sqrt(_MAX_FULL_SIZE_MARKS / max(np.sum([*groups.values()]), 1)), 0.35, 1.4)
    for name, rows in groups.items():
        size = shrink * (10 if name == "used" else 6)
        style = _style(name) | {"ms": size, "mew": 1.1 * shrink**0.5}
        axes.plot(stars["x"][rows], stars["y"][rows], label=f"{name} ({rows.sum()})", **style)
    _mark_regions(axes, field)
    _mark_flaws(axes, field)
    field_axes(axes, field, "")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure


def plot_selection(field: PSFField, *, figure: Figure | None = None, places: bool = True) -> Figure:
    """Size against magnitude, and position, of every candidate, marked by why it was left out.

    Stars that came without sizes are shown by their chi-square in place of their size.
    ``places=False`` leaves out the positions.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_selection
    >>> figure = plot_selection(PSFField.read("psf.fits"))
    """
    stars = _candidates(field)
    names = next((pair for pair in _LOCUS if set(pair) <= set(stars.colnames)), None)
    if names is None:
        raise ValueError("this field's table of stars has neither their sizes nor their chi-square")
    flux, size = (np.ma.filled(stars[name].astype(float), np.nan) for name in names)
    magnitude = -2.5 * np.log10(np.where(flux > 0, flux, np.nan))
    groups = selection_groups(stars)

    figure = canvas(figure, 4.8)
    locus, where = (
        figure.subplots(1, 2, width_ratios=[3, 2]) if places else (figure.subplots(), None)
    )
    for name, rows in groups.items():
        style: dict[str, Any] = _style(name) | {"ms": 3 if name == "used" else 5}
        locus.plot(magnitude[rows], size[rows], label=f"{name} ({rows.sum()})", **style)
        if where:
            where.plot(stars["x"][rows], stars["y"][rows], **style)
    locus.set(xlabel="instrumental magnitude", ylabel=_LOCUS[names], title="Candidates")
    used = size[groups.get("used", [])]
    if np.isfinite(used).any() and (middle := np.nanmedian(used)) > 0:
        locus.set_ylim(0, max(2.5 * middle, 1.1 * np.nanmax(used)))
    if hidden := np.count_nonzero(~(np.isfinite(magnitude) & (size < locus.get_ylim()[1]))):
        locus.set_title(f"Candidates (off the plot, or with no size: {hidden})")
    figure.legend(loc="outside right upper", frameon=False)
    if where:
        field_axes(where, field, "Where they lie")
    return figure
