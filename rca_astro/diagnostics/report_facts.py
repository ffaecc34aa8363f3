"""What the report says of a model in words and figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..model.field import PSFField
from ..model.sampled import fitted_shape
from ..names import counted
from ..stars.flags import count_flags, usable
from . import report_markup as markup
from .plots.drawing import centre, grid, has_stars, is_constant

_QUANTITIES = {"size": "Size (R\N{SUPERSCRIPT TWO})", "pattern": "Pattern", "flux": "Total flux"}
_UNVALIDATED = {
    "verdict": "untested",
    "summary": "The fit is untested: it was not validated on held-out stars. fit_image does that, "
    "and so does rca_astro.diagnostics.validation.validate.",
}
_MIN_SHOWN_FRACTION = 0.0005  # a smaller fraction would be printed as 0
_MAX_VALUE_LENGTH = 300  # characters in the record: longer values are maps, and no use as text


def verdict(meta: Mapping[str, Any]) -> Mapping[str, Any]:
    """The result of validation, or words for its absence."""
    return meta.get("validation", _UNVALIDATED)


def central_fwhm(field: PSFField) -> str:
    """The FWHM at the middle of the field, in pixels and if possible in arcseconds."""
    middle = centre(field)
    pixels = float(field.fwhm(**middle))
    if field.wcs is None:
        return f"{pixels:.2f} pixels"
    arcsec = pixels * field.pixel_scale(middle["x"], middle["y"]).value
    return f"{pixels:.2f} pixels = {arcsec:#.3g} arcsec".replace(". arcsec", " arcsec")


def fwhm_sentence(field: PSFField) -> str:
    """The FWHM, and its range."""
    lack = "" if field.wcs is not None else " The model has no WCS to give it in arcseconds."
    if is_constant(field):
        return f"FWHM {central_fwhm(field)}, everywhere.{lack}"
    widths = field.fwhm(**grid(field))
    return (
        f"FWHM {central_fwhm(field)} at the centre, and {np.nanmin(widths):.2f} to "
        f"{np.nanmax(widths):.2f} pixels across the field.{lack}"
    )


def fwhm_range(fields: Mapping[str, PSFField], member: str) -> str:
    """The least and the greatest FWHM among detectors or exposures."""
    ranked = sorted(fields, key=lambda name: float(fields[name].fwhm(**centre(fields[name]))))
    least, most = (central_fwhm(fields[name]) for name in (ranked[0], ranked[-1]))
    span = least if least == most else f"from {least} to {most}"
    return f"FWHM {span}, at the centre of each {member}."


def summary(field: PSFField) -> Iterator[tuple[str, object]]:
    """The rows of the table at the top of the page."""
    meta, stars = field.meta, field.stars
    origin, result = meta.get("stars", {}), verdict(meta)
    if origin.get("source"):
        shape = fitted_shape(field)
        yield "Image", origin["source"] + (f", {shape[1]} x {shape[0]} pixels" if shape else "")
    if has_stars(stars):
        flags = np.asarray(stars["flags"])
        yield "Stars", f"{usable(flags).sum()} of {len(stars)} candidates are used"
        if not usable(flags).all():
            yield "Left out", f"{count_flags(flags)} (a source may have several reasons)"
    ny, nx = np.array(field.components.shape[1:]) // field.oversampling
    count = len(field.components)
    yield (
        "Model",
        (
            f"{counted(count, 'component')} of {nx} x {ny} pixels, "
            f"at oversampling {field.oversampling}"
        ),
    )
    if field.coordinates:
        yield "Drawn at", ", ".join(f"{k} = {v:.4g}" for k, v in field.coordinates.items())
    if meta.get("solver", {}).get("converged") is False:
        yield "Warning", "the solver had not converged"
    if result.get("n_held_out"):
        yield "Held-out stars", _held_out(result)
        scatter = [result[f"d{name}_scatter"] for name in ("size", "e1", "e2")]
        words = "size {:.1%}, e1 {:.3f}, e2 {:.3f}".format(*scatter)
        yield (
            "Star-to-star scatter",
            words if max(scatter) > _MIN_SHOWN_FRACTION else "none beyond the noise",
        )


def _held_out(result: Mapping[str, Any]) -> str:
    words = f"{result['n_held_out']}, with a median reduced chi-square of {result['chi2']:.2f}"
    if result["misfit"] > _MIN_SHOWN_FRACTION:
        words += f"; their pixels differ from the model by {result['misfit']:.1%} beyond the noise"
    return words


def notes(field: PSFField) -> str:
    """What was decided in reading the image and choosing its stars."""
    lines = field.meta.get("stars", {}).get("notes", [])
    lines = [line for line in lines if not field.wings or line != field.wings.note]  # said later
    items = "".join(markup.tag("li", markup.typeset(line)) for line in lines)
    return markup.folded("What was decided", f"<ul>{items}</ul>", opened=True) if lines else ""


def checks(field: PSFField) -> str:
    """The table of the verdict's checks, unfolded if one fails."""
    found = field.tables.get("checks")
    if found is None or not len(found):
        return ""
    failures, rows = np.abs(found["value"]) > found["limit"], []
    for check, failed in zip(found, failures, strict=True):
        style = ".1%" if check["quantity"] in _QUANTITIES else ".3f"
        cells = (
            _QUANTITIES.get(check["quantity"], check["quantity"]),
            *check["against", "group", "n_stars"],
            f"{check['value']:+{style}}{markup.PLUS_MINUS}{check['error']:{style}}",
            f"{check['limit']:{style}}",
            "fails" if failed else "passes",
        )
        rows.append((failed, cells))
    titles = "Quantity", "Grouped by", "Worst group", "Stars", "Shared error", "Limit", "Result"
    line = f"{np.sum(~failures)} of {len(found)} checks on held-out stars pass"
    return markup.folded(line, markup.table(titles, rows), opened=failures.any())


def record(meta: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Every entry of `meta`, by its path."""
    for key, value in meta.items():
        if isinstance(value, Mapping):
            yield from record(value, f"{prefix}{key}.")
        else:
            text = f"{value:.5g}" if isinstance(value, float) else str(value)
            yield (
                f"{prefix}{key}",
                text[:_MAX_VALUE_LENGTH] + " ..." * (len(text) > _MAX_VALUE_LENGTH),
            )
