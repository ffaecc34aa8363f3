"""One self-contained HTML page on a fit."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from .. import __version__
from ..atomic import atomic_write
from ..model.field import PSFField
from ..progress import progress
from ..stars.flags import usable
from . import report_facts as facts
from . import report_markup as markup
from . import report_sections as sections
from .plots.drawing import has_stars
from .plots.plane_plots import plot_detectors, plot_layout
from .report_markup import tag, typeset
from .report_sections import Section

if TYPE_CHECKING:
    from ..model.focal_plane import FocalPlane

__all__ = ["write_report"]


def _section(model: PSFField | FocalPlane, section: Section) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure

    heading, words = tag("h2", section.title), tag("p", typeset(section.caption), "aside")
    if section.plot is None:
        return heading + words
    with style.context("default"):  # the page looks the same whatever the user's matplotlibrc
        try:
            figure = section.plot(model, figure=Figure())
        except (ValueError, ImportError) as error:
            return heading + tag("p", f"Not drawn: {error}", "aside")
        return heading + words + markup.picture(figure, section.title)


def _field_body(field: PSFField) -> Iterator[str]:
    yield tag("p", facts.fwhm_sentence(field), "fwhm")
    yield markup.pairs(facts.summary(field))
    yield _section(field, sections.opening(field))
    yield facts.notes(field)
    yield facts.checks(field)
    for section in progress([*sections.of_model(field), *sections.of_residuals(field)], "Drawing"):
        yield _section(field, section)


def _plane_body(plane: FocalPlane) -> Iterator[str]:
    meta = plane.meta
    member = "exposure" if meta.get("dithers") else "detector"
    yield tag("p", facts.fwhm_range(plane, member), "fwhm")
    yield tag("p", f"For one {member}'s full page, add --detector NAME.", "aside")
    if "layout" in meta and not meta.get("dithers"):
        caption = "The stars used, and the FWHM. Red outlines mark detectors whose fit is poor."
        yield _section(plane, Section("The focal plane", caption, plot_layout))
    yield _section(plane, Section(f"The PSF of each {member}", "At its centre.", plot_detectors))
    rows = [(True, (name, 0, "", reason)) for name, reason in meta.get("failed", {}).items()]
    for name, field in plane.items():
        result, stars = facts.verdict(field.meta), field.stars
        used = int(usable(stars["flags"]).sum()) if has_stars(stars) else 0
        cells = name, used, facts.central_fwhm(field), typeset(result["summary"])
        rows.append((result["verdict"] == "poor", cells))
    yield tag("h2", "Verdicts")
    yield markup.table((member.title(), "Stars", "FWHM", "Verdict"), rows)


def _page(model: PSFField | FocalPlane, title: str) -> str:
    result = facts.verdict(model.meta)
    body = [
        tag("p", typeset(result["summary"]), f"verdict {result['verdict']}"),
        *(_field_body(model) if isinstance(model, PSFField) else _plane_body(model)),
        tag("h2", "Record"),
        markup.folded("Settings and figures", markup.pairs(facts.record(model.meta))),
        tag("footer", f"rca_astro {__version__}"),
    ]
    return markup.document(title, body)


def write_report(
    field: PSFField | FocalPlane,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    title: str = "PSF report",
) -> None:
    """Write the verdict and every plot to one HTML page, which needs no other file or script.

    Parameters
    ----------
    field : `~rca_astro.PSFField` or `~rca_astro.FocalPlane`
        A field that was not validated gets the plots of the model alone. A focal plane gets an
        overview of its detectors.
    path : str or path-like
        The page to write.
    overwrite : bool, optional
        Replace an existing file.
    title : str, optional
        The page's heading.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.diagnostics.report import write_report
    >>> write_report(PSFField.read("psf.fits"), "report.html", title="Exposure 1")
    """
    if not isinstance(field, PSFField | Mapping) or not hasattr(field, "meta"):
        raise TypeError(f"a report is of a PSFField, not {type(field).__name__}: see PSFField.read")
    with atomic_write(path, overwrite) as draft:
        # A file name need not be valid Unicode.
        draft.write_text(_page(field, title), encoding="utf-8", errors="replace")
