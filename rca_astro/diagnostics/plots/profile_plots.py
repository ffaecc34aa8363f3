"""Plots of how the light is spread: with radius, and with flux."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...model.field import PSFField
from ...model.interpolation import interpolate
from ...model.wings import wings_of
from ...model.wings.whole import encircled_total, wide_psf
from ..checks import MIN_GROUP, robust_mean, shape_residuals, slices
from ..validation import held_out_table
from .drawing import canvas, centre

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKED_FLUX_SHARES = (0.5, 0.8, 0.9)  # of the flux, whose radii are marked
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)


def _ring_means(field: PSFField, radii: np.ndarray) -> np.ndarray:
    """The share of the total flux in a pixel so far from a star at the field's centre."""
    wings, where = wings_of(field), centre(field)
    x, y = where.pop("x"), where.pop("y")
    halo = np.interp(radii, wings.radii, wings.amplitudes(x, y) @ wings.radial)
    means = halo / wings.total(x, y)[0]
    inner = radii < wings.rim
    image = wide_psf(field, x, y, 1.5 * wings.rim, **where)
    samples = np.outer(radii[inner] * field.oversampling, np.exp(1j * _ANGLES)).ravel()
    values = interpolate(image, samples.real + image.shape[1] // 2, samples.imag + len(image) // 2)
    means[inner] = values.reshape(-1, len(_ANGLES)).mean(1)
    return means


def _draw_by_source(axes: Axes, field: PSFField, radii: np.ndarray, values: np.ndarray) -> None:
    """One curve, in a style for each source of knowledge."""
    wings = wings_of(field)
    known = max(wings.rim, wings.measured_radius)
    stretches = {
        "the PSF image": (0, wings.rim, "C0-"),
        "wings, from bright stars": (wings.rim, known, "C1-"),
        "wings, extrapolated": (known, np.inf, "C1--"),
    }
    for label, (start, stop, style) in stretches.items():
        if stop > start:
            rows = slice(max(np.searchsorted(radii, start) - 1, 0), np.searchsorted(radii, stop))
            axes.plot(radii[rows], values[rows], style, label=label)
    axes.set(xscale="log", xlabel="radius [pixel]", xlim=(radii[0], radii[-1]))
    axes.xaxis.set_major_formatter("{x:g}")
    if field.wcs is not None:
        middle = centre(field)
        scale = field.pixel_scale(middle["x"], middle["y"]).value
        top = axes.secondary_xaxis("top", functions=(lambda r: r * scale, lambda r: r / scale))
        top.set_xlabel("radius [arcsec]")
        top.xaxis.set_major_formatter("{x:g}")


def plot_profile(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The radial profile with the wings, and the encircled energy, at the centre of the field.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_profile
    >>> figure = plot_profile(PSFField.read("psf.fits"))
    """
    wings, where = wings_of(field), centre(field)
    fwhm = float(field.fwhm(**where))
    radii = np.geomspace(fwhm / 8, max(5 * wings.rim, 1.5 * wings.measured_radius), 160)
    figure = canvas(figure, 4.2)
    profile, energy = figure.subplots(1, 2)

    means = _ring_means(field, radii)
    _draw_by_source(profile, field, radii, np.where(means > 0, means, np.nan))
    profile.axvline(fwhm / 2, color="0.4", lw=0.8, ls=":", label="half the FWHM")
    profile.set(yscale="log", ylabel="share of the flux in a pixel")
    profile.set_ylim(max(profile.get_ylim()[0], 1e-8 * means.max()), 2 * means.max())
    profile.legend(frameon=False, loc="lower left")

    shares = encircled_total(field, where.pop("x"), where.pop("y"), radii, **where)
    _draw_by_source(energy, field, radii, shares)
    marks = []
    for share in filter(lambda share: share < shares[-1], _MARKED_FLUX_SHARES):
        radius = np.interp(share, shares, radii)
        marks += energy.plot(radius, share, "k.", label=f"{share:.0%} within {radius:.3g} pixels")
    energy.legend(handles=marks[::-1], frameon=False, loc="lower right")
    energy.set(ylim=(0, 1.02), ylabel="encircled energy")
    energy.grid(axis="y", color="0.9")
    return figure


def plot_brightness(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The size of held-out stars against their flux, and the model's.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_brightness
    >>> figure = plot_brightness(PSFField.read("psf.fits"))
    """
    stars, found = held_out_table(field, "validation"), field.meta.get("brightness", {})
    slope = found["size_change"] / found["flux"] if found.get("modelled") else 0.0
    flux = np.asarray(stars["flux"])
    residuals, errors, _ = shape_residuals(stars, "size")
    # Validation sees the stars with the modelled change taken off, so it is put back.
    sizes = residuals + slope * flux
    bins = slices(flux, int(np.clip(len(stars) // MIN_GROUP, 1, 10)))
    means, bars = np.transpose([robust_mean(sizes[rows], errors[rows]) for rows in bins])
    middles = [np.average(flux[rows], weights=errors[rows] ** -2.0) for rows in bins]

    figure = canvas(figure, 3.6)
    axes = figure.subplots()
    axes.plot(flux, sizes, ".", color="0.6", ms=3, label="held-out stars")
    axes.errorbar(middles, means, bars, fmt="o", color="C0", ms=4, label="their means")
    along = np.geomspace(flux[flux > 0].min(), max(flux.max(), found.get("flux") or 0), 50)
    axes.plot(along, slope * along, "C1", label="the model")
    if found.get("flux_limit"):
        axes.axvline(found["flux_limit"], color="C3", ls="--", label="not to be trusted above")
    reach = 1.3 * max(np.quantile(np.abs(sizes), 0.8), abs(slope * along[-1]), 0.005)
    axes.set(xscale="log", xlabel="flux", ylim=(-reach, reach))
    axes.set_ylabel(r"$R^2$, relative to a faint star's, less 1")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
