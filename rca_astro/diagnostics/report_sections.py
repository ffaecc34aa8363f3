"""The report's sections: which a model gets, and how to read each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..model.field import PSFField
from ..model.wings import wings_of
from . import plots
from .plots.drawing import is_constant

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Section(NamedTuple):
    """A heading, the words under it, and the function that draws its plot, if it has one."""

    title: str
    caption: str
    plot: Callable[..., Figure] | None = None


def opening(field: PSFField) -> Section:
    """The picture of the image and its stars."""
    result = field.meta.get("validation", {})
    caption = "The stars used should cover the image."
    if "uncovered" in field.tables:
        caption += f" The shaded {result['uncovered']:.0%} of the frame is far from any star."
    if len(field.tables.get("rejected", ())):
        caption += " Red squares mark sources that share one size, unlike the model's."
    if field.preview is None:
        caption += " This model keeps no picture of the image."
    return Section("The image and its stars", caption, plots.plot_image)


def of_model(field: PSFField) -> Iterator[Section]:
    """The sections on the scene, on the choice of stars and on the model."""
    if "residual" in field.tables:
        yield Section(
            "The subtracted image and the sky",
            "What the stars were cut from: the image less the sky and every source, drawn with a "
            "trial PSF. It should be noise, but for galaxies and the cores of bright stars. The "
            "sky should show no trace of the stars.",
            plots.plot_scene,
        )
    yield Section(
        "Choice of stars",
        "The stars used should form a narrow, level band. Galaxies and doubles lie above it, and "
        "cosmic rays below.",
        partial(plots.plot_selection, places=False),
    )
    looks = "It should look like the stars, with no checkerboard and no split core."
    if is_constant(field):
        constant = "The model is one PSF for the whole field, so there are no maps of it."
        yield Section("The PSF", f"{constant} {looks}", plots.plot_psf_grid)
    else:
        yield Section("The PSF across the field", looks, plots.plot_psf_grid)
        yield Section(
            "FWHM and ellipticity",
            "The FWHM is that of the mean radial profile, with the pixel's response. Ellipticity "
            "and the size R are from adaptive moments; sticks lie along the major axis.",
            plots.plot_whiskers,
        )
    yield Section(
        "Radial profile and encircled energy",
        f"At the centre of the field, in shares of the total flux. {wings_of(field).note}",
        plots.plot_profile,
    )
    yield from _brightness(field)
    if field.wavefront is not None:
        yield Section("The wavefront", field.wavefront.ambiguity, plots.plot_wavefront)
    elif note := field.meta.get("solver", {}).get("optics", {}).get("note"):
        yield Section("The wavefront", note)
    if not is_constant(field):
        yield Section(
            "Components and their weights",
            "The PSF at a place is the sum of the components times their weights there. Titles "
            "give each one's rms share of the PSF; red is positive and blue negative.",
            plots.plot_components,
        )


def _brightness(field: PSFField) -> Iterator[Section]:
    title, found = "Change with brightness", field.meta.get("brightness")
    if not found:
        return
    if found.get("size_change") is None:
        yield Section(title, "There are too few stars to tell whether bright ones are wider.")
        return
    change, error = found["size_change"], found["size_change_error"]
    caption = (
        f"A star of flux {found['flux']:.3g} is {abs(change):.1%} \N{PLUS-MINUS SIGN} {error:.1%} "
        f"{'larger' if change > 0 else 'smaller'} in R\N{SUPERSCRIPT TWO} than a faint one. "
    )
    if found["modelled"]:
        caption += "The model follows this; everywhere else, this page shows a faint source's PSF."
    else:
        caption += "Allowing for it did not predict stars better, so the model has no such change."
    yield Section(title, caption, plots.plot_brightness if "validation" in field.tables else None)


def of_residuals(field: PSFField) -> Iterator[Section]:
    """The sections on held-out stars, if there were any."""
    if not field.meta.get("validation", {}).get("n_held_out"):
        return
    origin, no_gain = field.meta.get("stars", {}), ""
    if "gain" in origin and origin["gain"] is None:
        no_gain = " No gain was found, so the noise may lack the stars' own photons."
    yield Section(
        "Held-out stars",
        "Each model comes from a fit without that star; red titles mark the two worst. Grey pixels "
        "were masked, as defects or as a neighbour's light, and had no part in the fit. Residuals "
        "are in units of the noise, so a bright star shows a pattern even when the model is "
        "right to 1%: judge it by the largest residual as a share of the peak, given below each. "
        "For a faint star, that is only noise." + no_gain,
        plots.plot_gallery,
    )
    yield Section(
        "Residuals against position and flux",
        "Star minus model. Single stars (grey) scatter; their means (blue) should reach the "
        "tolerance (green) to within their error bars. Chi-square rises for the brightest stars, "
        "whose noise is smaller than any model's error.",
        plots.plot_residuals,
    )
    yield Section(
        "Residuals across the field", "These should show no pattern.", plots.plot_residual_maps
    )
    if "apertures" in field.tables:
        yield Section(
            "Fluxes against apertures",
            "Each star's total flux from a wide aperture, with a local sky and the model's curve "
            "of growth, against that from the PSF. The means (blue) should not change with "
            "brightness or place.",
            plots.plot_flux_residuals,
        )
    yield Section(
        "Rho statistics",
        "Correlations of the residuals between stars, which should be consistent with zero.",
        plots.plot_rho,
    )
