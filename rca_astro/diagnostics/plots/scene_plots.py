"""Plots of what the fitted scene leaves, and of the stars' fluxes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Row

from ...model.field import PSFField
from ..checks import MIN_GROUP, TOLERANCE, robust_means, shape_residuals, slices
from .drawing import aspect, canvas, field_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESIDUAL_SIGMAS = 5  # the span of the subtracted image's colours
_MAX_BINS = 6


def _extent(picture: Row) -> tuple[float, float, float, float]:
    height, width = np.multiply(picture["pixels"].shape, picture["binning"])
    return -0.5, width - 0.5, -0.5, height - 0.5


def plot_scene(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The image less its sky and its sources, and that sky. Both are binned, in the image's unit.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_scene
    >>> figure = plot_scene(PSFField.read("psf.fits"))
    """
    tables = field.tables
    if not {"residual", "sky"} <= set(tables):
        raise ValueError("this model keeps no picture of its scene: fit it to an image")
    (residual,), (sky,) = tables["residual"], tables["sky"]
    figure = canvas(figure, np.clip(4.2 * aspect(field) + 0.7, 2.5, 7), "compressed")
    left, right = figure.subplots(1, 2)
    reach = _RESIDUAL_SIGMAS * residual["sigma"]
    pictures = (
        (left, "Subtracted image", residual, residual["step"], "RdBu_r", (-reach, reach)),
        (right, "Sky", sky, 1.0, "viridis", None),
    )
    for axes, title, picture, step, colours, span in pictures:
        values = np.asarray(picture["pixels"], float) * step
        drawn = axes.imshow(
            values, colours, origin="lower", extent=_extent(picture), aspect="auto", clim=span
        )
        field_axes(axes, field, title)
        figure.colorbar(drawn, ax=axes, shrink=0.8).formatter.set_useOffset(False)  # type: ignore[attr-defined]
    return figure


def plot_flux_residuals(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """Total fluxes by a wide aperture over those by the PSF, less 1, against flux, x and y.

    Dots are stars, error bars are robust means in bins, and the band is the tolerance.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_flux_residuals
    >>> figure = plot_flux_residuals(PSFField.read("psf.fits"))
    """
    if (stars := field.tables.get("apertures")) is None:
        raise ValueError("this model's stars were not measured in apertures")
    values, errors, _ = shape_residuals(stars, "flux")
    against = {
        "log10 total flux": np.log10(stars["flux"]),
        "x [pixel]": stars["x"],
        "y [pixel]": stars["y"],
    }
    figure = canvas(figure, 3.2)
    panels = figure.subplots(1, len(against), sharey=True)
    for axes, (label, along) in zip(panels, against.items(), strict=True):
        bins = slices(np.asarray(along), int(np.clip(len(stars) // MIN_GROUP, 1, _MAX_BINS)))
        means, bars = robust_means(values, errors, bins).T
        axes.axhspan(-TOLERANCE["flux"], TOLERANCE["flux"], color="C2", alpha=0.15, lw=0)
        axes.axhline(0, color="0.4", lw=0.6)
        axes.plot(along, values, ".", color="0.6", ms=3)
        axes.errorbar([np.median(along[rows]) for rows in bins], means, bars, fmt="o", ms=4)
        axes.set_xlabel(label)
    reach = 1.5 * max(np.quantile(np.abs(values), 0.8), TOLERANCE["flux"])
    panels[0].set(ylim=(-reach, reach), ylabel="aperture / PSF - 1")
    return figure
