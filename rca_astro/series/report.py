"""The report of a series: one web page."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ..diagnostics import report_markup as markup
from ..diagnostics.plots.drawing import canvas

_CURVES = 6  # of the stars that vary most
_MAX_COLOUR_ERROR = 0.15  # magnitudes


def page(frames: Table, points: Table, stars: dict[str, Table]) -> str:
    """The HTML. `stars` has each band's columns under their plain names."""
    body = []
    for band, table in stars.items():
        if np.isfinite(table["chi2"]).any():
            curves = _curves(table, points[points["band"] == band])
            body += [
                markup.tag("h2", f"Band {band}" if band else "Light curves"),
                markup.picture(curves, "The stars that vary most"),
                markup.picture(_scatter(table), "Scatter against magnitude"),
            ]
    if len(stars) > 1:
        title = "Colour-magnitude diagram"
        body += [markup.tag("h2", title), markup.picture(_colours(stars), title)]
    names = "frame", "file", "band", "psf_fwhm", "scale", "error_factor", "n_stars", "message"
    rows = (
        (row["status"] == "failed", [_cell(row[name]) for name in names]) for row in frames
    )  # fmt: skip
    body += [markup.tag("h2", "Frames"), markup.table(names, rows)]
    return markup.document(f"{len(next(iter(stars.values())))} stars in {len(frames)} frames", body)


def _cell(value: object) -> object:
    return ("" if np.isnan(value) else f"{value:.3g}") if isinstance(value, float) else value


def _curves(stars: Table, points: Table) -> Figure:
    figure = canvas(Figure(), 5.5)
    # Pieces of a saturated star vary most of all, and have flags.
    clean = np.bincount(points["id"], np.where(points["flags"] == 0, 1, -1), len(stars) + 1)[1:] > 0
    stars = stars[clean] if clean.any() else stars
    stars = stars[np.isfinite(stars["rms"]) & (stars["n_points"] >= stars["n_points"].max() / 2)]
    stars = stars[np.argsort(-stars["chi2"].data)[:_CURVES]]
    timed = np.isfinite(points["mjd_mid"]).all()
    start = np.floor(points["mjd_mid"].min()) if timed else 0
    for number, star in enumerate(stars, 1):
        axes, rows = figure.add_subplot(2, _CURVES // 2, number), points[points["id"] == star["id"]]
        when = rows["mjd_mid"].data - start if timed else rows["frame"].data
        flux, error = (rows[name].data / star["flux"] for name in ("flux", "flux_err"))
        axes.errorbar(when, flux, error, fmt=".", elinewidth=0.6)
        axes.set_title(f"Star {star['id']}, magnitude {star['mag']:.1f}")
    figure.supxlabel(f"MJD - {start:.0f}" if timed else "frame")
    figure.supylabel("flux over the mean")
    return figure


def _scatter(stars: Table) -> Figure:
    figure = canvas(Figure(), 4)
    axes, stars = figure.add_subplot(), stars[stars["rms"] > 0]
    axes.plot(stars["mag"], stars["rms"], ".", markersize=3, label="measured")
    expected = stars["rms"] / np.sqrt(stars["chi2"])
    axes.plot(stars["mag"], expected, ".", markersize=1, label="from the errors")
    axes.set(xlabel="magnitude", ylabel="relative scatter", yscale="log")
    axes.legend(markerscale=4)
    return figure


def _colours(stars: dict[str, Table]) -> Figure:
    """The first band against each of the others."""
    figure, (first, *others) = canvas(Figure(), 6), stars
    for number, band in enumerate(others, 1):
        axes, one, other = figure.add_subplot(1, len(others), number), stars[first], stars[band]
        good = np.hypot(one["mag_err"].data, other["mag_err"].data) < _MAX_COLOUR_ERROR
        axes.plot((one["mag"] - other["mag"])[good], other["mag"][good], "k.", markersize=2)
        axes.set_xlabel(f"{first} - {band}", parse_math=False)
        axes.set_ylabel(band, parse_math=False)
        axes.invert_yaxis()
    return figure
