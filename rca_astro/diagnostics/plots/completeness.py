"""The figure of an artificial-star test."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from .drawing import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_completeness(bins: Table, stars: Table, figure: Figure | None) -> Figure:
    """Completeness, and the magnitudes' errors, against the true magnitude."""
    figure = canvas(figure, 3.8)
    left, right = figure.subplots(1, 2, sharex=True)
    mag, half = bins["mag"].data, bins.meta["mag_50"]
    left.errorbar(mag, bins["completeness"], bins["completeness_err"], marker="o")
    if np.isfinite(half):
        left.axvline(half, color="0.5", linestyle=":", label=f"half are found at {half:.2f}")
        left.legend(loc="lower left")
    left.set(xlabel="true magnitude", ylabel="share found", ylim=(-0.03, 1.05))

    right.axhline(0, color="0.7", linewidth=0.8)
    right.plot(stars["mag"], stars["mag_fit"] - stars["mag"], ".", color="0.65", markersize=3)
    right.errorbar(mag, bins["bias"].data, bins["scatter"].data, marker="o", label="bias, scatter")
    stated = bins["stated_error"].data
    right.plot(mag, stated, "C1--", label="stated error")
    right.plot(mag, -stated, "C1--")
    right.legend(loc="lower left")
    right.set(xlabel="true magnitude", ylabel="measured \N{MINUS SIGN} true [mag]")
    return figure
