"""Plots of all the detectors of a focal plane, or of all the exposures of a dither."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...model.field import PSFField
from ...numerics.arrays import within
from ...stars.flags import usable
from .drawing import (
    PANELS_PER_ROW,
    WIDTH,
    canvas,
    centre,
    extent,
    grid,
    has_stars,
    show_light,
    visible_radius,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...model.focal_plane import FocalPlane

_MAP_POINTS = 600  # at which the FWHM is measured, on all the detectors together


def plot_detectors(fields: Mapping[str, PSFField], *, figure: Figure | None = None) -> Figure:
    """The PSF in the middle of each detector."""
    columns = max(PANELS_PER_ROW, int(np.ceil(np.sqrt(len(fields)))))
    rows = -(-len(fields) // columns)
    figure = canvas(figure, rows * (WIDTH / columns + 0.25))
    images = {name: field.psf(**centre(field)) for name, field in fields.items()}
    for index, (name, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        # Those of a joint fit share their sampling, and so can be compared at one scale.
        half = visible_radius(
            np.array([one for one in images.values() if one.shape == image.shape])
        )
        show_light(axes, within(image, half), image.max())
        axes.set_title(name, fontsize="small", parse_math=False)
    return figure


def plot_layout(plane: FocalPlane, *, figure: Figure | None = None) -> Figure:
    """The detectors in their places: the stars used, beside a map of the FWHM."""
    layout = plane.meta["layout"]
    cells = int(np.clip(np.sqrt(_MAP_POINTS / len(plane)), 2, 8))
    widths = {name: field.fwhm(**grid(field, cells, cells)) for name, field in plane.items()}
    low, high = np.nanmin([*widths.values()]), np.nanmax([*widths.values()])
    figure = canvas(figure, 5.2, "compressed")
    places, sizes = figure.subplots(1, 2, sharex=True, sharey=True)
    for name, field in plane.items():
        matrix, shift = (np.array(layout[name][key]) for key in ("matrix", "shift"))
        left, right, bottom, top = extent(field)
        edges = np.meshgrid(
            np.linspace(left, right, cells + 1), np.linspace(bottom, top, cells + 1)
        )
        x, y = np.moveaxis(np.stack(edges, -1) @ matrix.T + shift, -1, 0)
        drawn = sizes.pcolormesh(x, y, widths[name], vmin=0.999 * low, vmax=1.001 * high)
        poor = field.meta.get("validation", {}).get("verdict") == "poor"
        corners = [0, 0, -1, -1, 0], [0, -1, -1, 0, 0]
        places.plot(x[corners], y[corners], color="C3" if poor else "0.5", lw=2 if poor else 0.8)
        font = min(10, 40 / np.sqrt(len(plane)))
        places.text(x.mean(), y.mean(), name, ha="center", va="center", size=font, parse_math=False)
        if has_stars(stars := field.stars):
            used = np.c_[stars["x"], stars["y"]][usable(stars["flags"])] @ matrix.T + shift
            places.plot(*used.T, ".", color="C2", ms=np.clip(8 / np.sqrt(len(plane)), 0.5, 3))
    figure.colorbar(drawn, ax=sizes, label="FWHM [pixel]")
    places.set(xlabel="x [pixel]", ylabel="y [pixel]", title="Stars used", aspect="equal")
    sizes.set(xlabel="x [pixel]", title="FWHM", aspect="equal")
    return figure
