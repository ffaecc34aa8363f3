"""Plots of the model across the field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...model.field import PSFField
from ...numerics.arrays import within
from ..shapes import adaptive_moments
from .drawing import (
    PANELS_PER_ROW,
    aspect,
    canvas,
    centre,
    field_axes,
    field_map,
    grid,
    is_constant,
    show_light,
    show_signed,
    visible_radius,
    whiskers,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_COLOUR_SPAN = 0.002  # of a size, in a map of it


def _span(field: PSFField, images: np.ndarray) -> str:
    ny, nx = np.divide(images.shape[-2:], field.oversampling)
    return f"the middle {nx:.0f} x {ny:.0f} pixels"


def _plot_one_psf(field: PSFField, figure: Figure | None) -> Figure:
    image = field.psf(**centre(field))
    image = within(image, visible_radius(image)) / image.max()
    figure = canvas(figure, 4, "compressed")
    axes = figure.subplots()
    drawn = show_light(axes, image, 1.0)
    axes.set_title(_span(field, image).capitalize())
    figure.colorbar(drawn, ticks=[0, 0.01, 0.1, 1], format="%g", label="fraction of the peak")
    return figure


def plot_psf_grid(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The PSF at 3 x 3 places across the field, and each one's difference from their mean.

    A constant PSF is drawn once. The panels leave out a border in which no light would show.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_psf_grid
    >>> figure = plot_psf_grid(PSFField.read("psf.fits"))
    """
    if is_constant(field):
        return _plot_one_psf(field, figure)
    where = grid(field, 3, 3)
    images = field.psf(**where)
    images = within(images, visible_radius(images))
    images /= images.max()
    differences = images - images.mean((0, 1))
    limit = max(np.abs(differences).max(), 1e-4)
    figure = canvas(figure, 5.2)
    halves = figure.subfigures(1, 2, squeeze=False)[0]
    light, signed = (half.subplots(3, 3)[::-1] for half in halves)
    for cell in np.ndindex(3, 3):
        psf = show_light(light[cell], images[cell], 1.0)
        change = show_signed(signed[cell], differences[cell], limit)
        for axes in (light[cell], signed[cell]):
            axes.set_title(f"({where['x'][cell]:.0f}, {where['y'][cell]:.0f})", fontsize="small")
    halves[0].suptitle(f"PSF ({_span(field, images)})")
    halves[1].suptitle("Difference from the mean")
    halves[0].colorbar(psf, ax=light, shrink=0.8, ticks=[0, 0.01, 0.1, 1], format="%g")
    halves[1].colorbar(change, ax=signed, shrink=0.8, label="fraction of the peak")
    return figure


def plot_components(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The first twelve components, each above the map of its weight.

    Each title gives the rms of the component's part in the PSF, relative to the PSF's.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_components
    >>> figure = plot_components(PSFField.read("psf.fits"))
    """
    weights = field.weights(**grid(field, 48, 48))
    norms = np.linalg.norm(field.components, axis=(1, 2))
    mean = np.tensordot(weights.mean((0, 1)), field.components, 1)
    shares = np.sqrt(np.mean(weights**2, (0, 1))) * norms / np.linalg.norm(mean)
    count = min(len(norms), 2 * PANELS_PER_ROW)
    rows = -(-count // PANELS_PER_ROW)
    figure = canvas(figure, 3.9 * rows)
    cells = figure.add_gridspec(2 * rows, PANELS_PER_ROW)
    shown = within(field.components, visible_radius(mean))
    for k in range(count):
        row, column = divmod(k, PANELS_PER_ROW)
        above, below = (figure.add_subplot(cells[2 * row + i, column]) for i in (0, 1))
        show_signed(above, shown[k])
        above.set_title(f"{k}: {shares[k]:.1%}")
        show_signed(below, weights[..., k], aspect="auto")
        below.set_box_aspect(aspect(field))
        low, high = weights[..., k].min(), weights[..., k].max()
        span = f"{low:.2g} to {high:.2g}"
        if np.isclose(low, high):
            span = f"{low:.2g} everywhere"
            below.images[0].set_alpha(0.25)
            below.set_facecolor("w")
        below.set_xlabel(span, fontsize="small")
        if column == 0:
            above.set_ylabel("component")
            below.set_ylabel("weight map")
    return figure


def plot_whiskers(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The model's ellipticity and size across the field, from adaptive moments, and its FWHM.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_whiskers
    >>> figure = plot_whiskers(PSFField.read("psf.fits"))
    """
    where = grid(field)
    e1, e2, size = adaptive_moments(field.psf(**where), field.oversampling)
    if not (good := np.isfinite(size)).any():
        raise ValueError("the model has no adaptive moments: it is too narrow for its sampling")
    figure = canvas(figure, 3.9, "compressed")
    sticks, sizes, widths = figure.subplots(1, 3, sharey=True)
    scale = whiskers(sticks, where["x"][good], where["y"][good], (e1 + 1j * e2)[good], 1 / 12)
    field_axes(sticks, field, f"Ellipticity ({scale})")
    for axes, values, title in ((sizes, size, "Size R"), (widths, field.fwhm(**where), "FWHM")):
        least = _MIN_COLOUR_SPAN * np.nanmean(values)
        figure.colorbar(field_map(axes, field, values, f"{title} [pixel]", least))
        axes.set_ylabel("")
    return figure
