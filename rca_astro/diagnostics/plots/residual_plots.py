"""Plots of the held-out stars' residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...model.field import PSFField
from ..checks import MIN_GROUP, TOLERANCE, cells, positions, robust_mean, shape_residuals, slices
from ..residuals import SHAPES
from ..rho import rho_statistics
from ..validation import held_out_table
from .drawing import canvas, field_axes, show_light, show_signed, whiskers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__doctest_requires__ = {"plot_rho": ["treecorr"]}

_LABELS = {"size": r"$\delta R^2 / R^2$", "e1": r"$\delta e_1$", "e2": r"$\delta e_2$"}
_AXES = {"x": "x [pixel]", "y": "y [pixel]", "flux": "log10 flux"}


def plot_residuals(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """Held-out size, ellipticity and chi-square against x, y, flux and any other coordinate.

    Dots are stars, error bars are robust means in bins, and the band is the tolerance.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_residuals
    >>> figure = plot_residuals(PSFField.read("psf.fits"))
    """
    stars = held_out_table(field, "validation")
    against = ["x", "y", "flux", *field.coordinates]
    figure = canvas(figure, 7.5)
    panels = figure.subplots(4, len(against), sharex="col", sharey="row")
    for column, key in zip(panels.T, against, strict=True):
        along = np.asarray(np.log10(stars[key]) if key == "flux" else stars[key])
        bins = slices(along, int(np.clip(len(stars) // MIN_GROUP, 1, 8)))
        middles = [np.median(along[rows]) for rows in bins]
        for axes, name in zip(column, SHAPES, strict=False):
            values, errors, _ = shape_residuals(stars, name)
            means, bars = np.transpose([robust_mean(values[rows], errors[rows]) for rows in bins])
            axes.axhspan(-TOLERANCE[name], TOLERANCE[name], color="C2", alpha=0.15, lw=0)
            axes.axhline(0, color="0.4", lw=0.6)
            axes.plot(along, values, ".", color="0.6", ms=3)
            axes.errorbar(middles, means, bars, fmt="o", color="C0", ms=4)
            reach = max(1.5 * np.quantile(np.abs(values), 0.9), 1.5 * TOLERANCE[name])
            axes.set(ylim=(-reach, reach), ylabel=_LABELS[name] if key == "x" else "")
        chi2 = np.log10(np.maximum(stars["chi2"], 1e-6))
        column[3].axhline(0, color="0.4", lw=0.6)
        column[3].plot(along, chi2, ".", color="0.6", ms=3)
        column[3].plot(middles, [np.median(chi2[rows]) for rows in bins], "o", color="C0", ms=4)
        column[3].set_xlabel(_AXES.get(key, key), parse_math=False)
    panels[3, 0].set_ylabel(r"log10 reduced $\chi^2$")
    return figure


def plot_residual_maps(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """Held-out ellipticity and size residuals over the field, and the stacked residual image.

    Where there are enough stars, each mark is the robust mean of a cell of them.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_residual_maps
    >>> figure = plot_residual_maps(PSFField.read("psf.fits"))
    """
    stars, stack = (held_out_table(field, name) for name in ("validation", "stack"))
    xy, count = positions(stars), min(int(np.sqrt(len(stars) / MIN_GROUP)), 10)
    groups = cells(xy, count, count) if count > 1 else list(np.arange(len(stars))[:, None])
    x, y = np.transpose([xy[rows].mean(0) for rows in groups])
    size, e1, e2 = (
        np.array([robust_mean(values[rows], errors[rows])[0] for rows in groups])
        for values, errors, _ in (shape_residuals(stars, name) for name in SHAPES)
    )
    figure = canvas(figure, 3.7, "compressed")
    sticks, sizes, stacked = figure.subplots(1, 3, width_ratios=[5, 5, 4])
    scale = whiskers(sticks, x, y, e1 + 1j * e2, 1 / 8)
    field_axes(sticks, field, rf"$\delta e$ ({scale})")
    reach = max(np.quantile(np.abs(size), 0.9), TOLERANCE["size"])
    dots = sizes.scatter(x, y, 90, size, cmap="RdBu_r", vmin=-reach, vmax=reach, edgecolors="0.5")
    figure.colorbar(dots, label=_LABELS["size"], shrink=0.7)
    field_axes(sizes, field, "Size residual")
    image = stack["residual"][0] / stack["model"][0].max()
    drawn = show_signed(stacked, image, max(np.abs(image).max(), 0.01))
    figure.colorbar(drawn, label="fraction of the peak", shrink=0.7)
    stacked.set_title("Mean of star - model")
    stacked.set_xlabel(f"{len(image) / stack['oversampling'][0]:.0f} pixels")
    return figure


def plot_gallery(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """Held-out stars from bright to faint, and the two worst: star, prediction and residual.

    Residuals are in units of the noise; grey pixels are masked. Under each is the span of its
    colours, its reduced chi-square, and the largest residual as a share of the star's peak.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_gallery
    >>> figure = plot_gallery(PSFField.read("psf.fits"))
    """
    gallery = held_out_table(field, "gallery")
    figure = canvas(figure, 4.2)
    panels = figure.add_gridspec(3, max(len(gallery), 8))
    for index, entry in enumerate(gallery):
        column = [figure.add_subplot(panels[row, index]) for row in range(3)]
        star, model, sigma = (np.ma.filled(entry[k], np.nan) for k in ("star", "model", "sigma"))
        show_light(column[0], star, model.max())
        show_light(column[1], model, model.max())
        pulls = (star - model) / sigma
        reach = max(5.0, float(np.nanmax(np.abs(pulls))))
        show_signed(column[2], pulls, reach)
        title = f"({entry['x']:.0f}, {entry['y']:.0f})\nSNR {entry['snr']:.0f}"
        column[0].set_title(title, fontsize="small", color="C3" if entry["worst"] else "k")
        chi2 = f"{entry['chi2']:.2f}" if entry["chi2"] < 10 else f"{entry['chi2']:.0f}"
        largest = np.nanmax(np.abs(star - model)) / model.max()
        scale = f"$\\pm{reach:.0f}\\sigma$\n$\\chi^2$ {chi2}\n{largest:.1%} of peak"
        column[2].set_xlabel(scale, fontsize="small")
        if index == 0:
            for axes, label in zip(column, ("star", "model", "residual"), strict=True):
                axes.set_ylabel(label)
    return figure


def plot_rho(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The five `~rca_astro.diagnostics.rho.rho_statistics`. It needs the ``treecorr`` extra.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_rho
    >>> figure = plot_rho(PSFField.read("psf.fits"))
    """
    rho = rho_statistics(field)
    figure = canvas(figure, 2.7)
    for number, axes in enumerate(figure.subplots(1, 5, sharex=True), 1):
        columns = "separation", f"rho{number}", f"rho{number}_error"
        separation, values, errors = (np.asarray(rho[name]) for name in columns)
        axes.axhline(0, color="0.4", lw=0.6)
        axes.errorbar(separation, values, errors, fmt="o", ms=4)
        axes.set(xscale="log", xlabel="separation [pixel]", title=rf"$\rho_{number}$")
        axes.tick_params(which="minor", labelbottom=False)
        axes.ticklabel_format(axis="y", scilimits=(0, 0))
    return figure
