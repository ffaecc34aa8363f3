"""The plot of a fitted wavefront. `plots` is its public home."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...model.field import PSFField
from .drawing import canvas, centre, field_map, grid, show_signed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPPED_TERMS = 4  # those that change most across the field


def plot_wavefront(field: PSFField, *, figure: Figure | None = None) -> Figure:
    """The wavefront at the centre, its Zernike terms, and maps of its rms and of four terms.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.plots import plot_wavefront
    >>> plot_wavefront(PSFField.read("psf.fits"))
    Traceback (most recent call last):
    ValueError: this field has no wavefront: fit it with optics=
    """
    if (wavefront := field.wavefront) is None:
        raise ValueError("this field has no wavefront: fit it with optics=")
    middle, everywhere = centre(field), wavefront.coefficients(**grid(field, 24, 24))
    figure = canvas(figure, 7)
    above, below = figure.subfigures(2, 1, height_ratios=[4, 3], squeeze=False)[:, 0]
    pupil, terms = above.subplots(1, 2, width_ratios=[1, 2])

    above.colorbar(show_signed(pupil, wavefront.image(**middle)), label="nm", shrink=0.8)
    pupil.set_title(f"At the centre: {wavefront.rms(**middle):.0f} nm rms")
    terms.axhline(0, color="0.4", lw=0.6)
    low, high = everywhere.min((0, 1)), everywhere.max((0, 1))
    terms.bar(wavefront.noll, high - low, bottom=low, color="0.8", label="range across the field")
    central = wavefront.coefficients(**middle)
    terms.errorbar(wavefront.noll, central, wavefront.errors, fmt="o", ms=3, label="at the centre")
    terms.set(xlabel="Zernike term (Noll's index)", ylabel="coefficient [nm]")
    terms.use_sticky_edges = False
    terms.locator_params(axis="x", integer=True)
    terms.legend(frameon=False)

    maps = {"rms": np.linalg.norm(everywhere, axis=-1)}
    for term in np.sort(np.argsort(-everywhere.std((0, 1)))[:_MAPPED_TERMS]):
        maps[wavefront.names[term]] = everywhere[..., term]
    for axes, (name, values) in zip(below.subplots(1, len(maps)), maps.items(), strict=True):
        drawn = field_map(axes, field, values, f"{name} [nm]", least_span=1)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
        axes.title.set_fontsize("medium")
        below.colorbar(drawn, location="bottom", shrink=0.85, pad=0.04)
    return figure
