"""One self-contained HTML page on a fit."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from .. import __version__
from ..field import PSFField
from ..io.atomic import atomic_write
from ..progress import progress
from ..stars.flags import count_flags
from . import plots

__all__ = ["write_report"]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin: 2.2rem 0 0.2rem; }
img { width: 100%; } p { margin: 0.3rem 0 0.6rem; } .aside, footer { color: #57606a; }
.verdict { padding: 0.8rem 1rem; border-left: 6px solid #6e7781; background: #f3f4f6; }
.good { border-color: #1a7f37; background: #e8f6ec; }
.poor { border-color: #cf222e; background: #fdeceb; }
.inconclusive { border-color: #bf8700; background: #fff6d9; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; margin: 0.6rem 0; }
th, td { text-align: left; vertical-align: top; padding: 0.15rem 1.2rem 0.15rem 0.3rem;
         border-bottom: 1px solid #e1e4e8; font-variant-numeric: tabular-nums; }
th, .checks td { overflow-wrap: normal; } th { font-weight: 600; }
summary { cursor: pointer; } footer { margin-top: 2rem; }
"""

_PLOTS: dict[str, tuple[Callable[..., Any], str]] = {
    "Choice of stars": (
        plots.plot_selection,
        "The stars used should form a narrow, level band, and cover the field.",
    ),
    "The PSF across the field": (
        plots.plot_psf_grid,
        "It should look like the stars, with no checkerboard and no split core.",
    ),
    "Components and their weights": (
        plots.plot_components,
        "The PSF at a place is the sum of the components times their weights there. Titles give "
        "each one's rms share of the PSF; red is positive and blue negative.",
    ),
    "Ellipticity and size": (plots.plot_whiskers, "Adaptive moments of the oversampled model."),
    "Held-out stars": (
        plots.plot_gallery,
        "Each model comes from a fit without that star. Red titles mark the two worst stars.",
    ),
    "Residuals against position and flux": (
        plots.plot_residuals,
        "Star minus model. Single stars (grey) scatter; their means (blue) should reach the "
        "tolerance (green) to within their error bars.",
    ),
    "Residuals across the field": (plots.plot_residual_maps, "These should show no pattern."),
    "Rho statistics": (
        plots.plot_rho,
        "Correlations of the residuals between stars, which should be consistent with zero.",
    ),
}
_QUANTITIES = {"size": "Size (R\N{SUPERSCRIPT TWO})", "pattern": "Pixel pattern"}
_UNVALIDATED = {
    "verdict": "untested",
    "summary": "The fit is untested: it was not validated on held-out stars. fit_image does that, "
    "and so does rca_astro.diagnostics.validation.validate.",
}


def _tag(name: str, text: object, kind: str = "") -> str:
    """An element that holds text. Nothing from a model file reaches the page another way."""
    attribute = f' class="{escape(kind)}"' if kind else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _pairs(rows: Iterable[tuple[str, object]]) -> str:
    cells = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in rows)
    return f"<table>{''.join(cells)}</table>"


def _facts(field: PSFField, result: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    origin, stars = field.meta.get("stars", {}), field.stars
    if origin.get("source"):
        yield "Image", origin["source"]
    if len(stars):
        left_out = count_flags(np.asarray(stars["flags"]))
        yield "Stars", f"{np.count_nonzero(stars['used'])} of {len(stars)} candidates used"
        yield "Left out", left_out
    yield "Components", f"{len(field.components)}, at oversampling {field.oversampling}"
    if field.coordinates:
        yield "Drawn at", ", ".join(f"{k} = {v:.4g}" for k, v in field.coordinates.items())
    if field.meta.get("solver", {}).get("converged") is False:
        yield "Warning", "the solver had not converged"
    if result.get("n_held_out"):
        chi2, misfit = result["chi2"], result["misfit"]
        yield "Held-out stars", f"median reduced chi-square {chi2:.2f}; {misfit:.1%} beyond noise"
        scatter = (result[f"d{name}_scatter"] for name in ("size", "e1", "e2"))
        yield "Star-to-star scatter", "size {:.1%}, e1 {:.3f}, e2 {:.3f}".format(*scatter)
    for note in origin.get("notes", []):
        yield "Note", note


def _checks(field: PSFField) -> str:
    checks = field.tables.get("checks")
    if checks is None or not len(checks):
        return ""
    titles = "Quantity", "Grouped by", "Worst group", "Stars", "Shared error", "Limit", "Result"
    rows = ["<tr>" + "".join(_tag("th", title) for title in titles) + "</tr>"]
    failures = np.abs(checks["value"]) > checks["limit"]
    for check, failed in zip(checks, failures, strict=True):
        style = ".1%" if check["quantity"] in _QUANTITIES else ".3f"
        cells = (
            _QUANTITIES.get(check["quantity"], check["quantity"]),
            *check["against", "group", "n_stars"],
            f"{check['value']:+{style}} \N{PLUS-MINUS SIGN} {check['error']:{style}}",
            f"{check['limit']:{style}}",
            "fails" if failed else "passes",
        )
        opening = '<tr class="poor">' if failed else "<tr>"
        rows.append(opening + "".join(_tag("td", cell) for cell in cells) + "</tr>")
    summary = _tag("summary", f"{np.sum(~failures)} of {len(checks)} checks pass")
    table = f'<div class="scroll"><table class="checks">{"".join(rows)}</table></div>'
    return f"<details{' open' if failures.any() else ''}>{summary}{table}</details>"


def _section(field: PSFField, title: str) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure

    plot, caption = _PLOTS[title]
    picture = io.BytesIO()
    with style.context("default"):  # the page looks the same whatever the user's matplotlibrc
        try:
            figure = plot(field, figure=Figure())
        except (ValueError, ImportError) as error:
            return _tag("h2", title) + _tag("p", f"Not drawn: {error}", "aside")
        figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    image = f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'
    return _tag("h2", title) + _tag("p", caption, "aside") + image


def _record(meta: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in meta.items():
        if isinstance(value, Mapping):
            yield from _record(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", f"{value:.5g}" if isinstance(value, float) else value


def _page(field: PSFField, title: str) -> str:
    result = field.meta.get("validation", _UNVALIDATED)
    tested = bool(result.get("n_held_out"))
    titles = list(_PLOTS)[: None if tested else 4]
    body = [
        _tag("h1", title),
        _tag("p", result["summary"], f"verdict {result['verdict']}"),
        _pairs(_facts(field, result)),
        _checks(field),
        *(_section(field, name) for name in progress(titles, "Drawing")),
        _tag("h2", "Record"),
        f"<details><summary>Settings and figures</summary>{_pairs(_record(field.meta))}</details>",
        _tag("footer", f"rca_astro {__version__}"),
    ]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", title),
        f"<style>{_STYLE}</style>",
    ]
    parts = ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body]
    return "\n".join([*parts, "</body>\n</html>\n"])


def write_report(
    field: PSFField,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    title: str = "PSF report",
) -> None:
    """Write the verdict and every plot to one HTML page, which needs no other file or script.

    Parameters
    ----------
    field : `~rca_astro.PSFField`
        Any field. One that was not validated gets the plots of the model alone.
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
    if not isinstance(field, PSFField):
        raise TypeError(f"a report is of a PSFField, not {type(field).__name__}: see PSFField.read")
    with atomic_write(path, overwrite) as draft:
        # A file name need not be valid Unicode.
        draft.write_text(_page(field, title), encoding="utf-8", errors="replace")
