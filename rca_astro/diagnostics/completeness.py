"""Artificial stars: how complete, how biased and how precise a catalogue is at each magnitude."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.stats import mad_std
from astropy.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BINS, MIN_STARS_PER_BIN = 12, 15


@dataclass(frozen=True)
class ArtificialStars:
    """What `artificial_stars` found.

    Attributes
    ----------
    bins : astropy.table.Table
        A row for each bin of true magnitude: ``mag``, ``n_injected``, ``n_found``,
        ``completeness`` and its error; and for the stars found, the median ``bias`` (measured less
        true), the robust ``scatter`` and the median ``stated_error``, all in magnitudes.
        ``meta["mag_50"]`` is where half are found.
    stars : astropy.table.Table
        A row for each star: its true ``x``, ``y`` and ``mag``; ``found``; and from its row in the
        catalogue ``x_fit``, ``y_fit``, ``mag_fit``, ``mag_err`` and ``flags``.

    Examples
    --------
    See `artificial_stars`.
    """

    bins: Table
    stars: Table

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Completeness, and each star's error with the bias and scatter, against magnitude."""
        from .plots.completeness import plot_completeness

        return plot_completeness(self.bins, self.stars, figure)


def in_bins(stars: Table, bright: float, faint: float) -> Table:
    edges = np.linspace(bright, faint, min(len(stars) // MIN_STARS_PER_BIN, _MAX_BINS) + 1)
    index, rows = np.digitize(stars["mag"], edges) - 1, []
    for number, middle in enumerate((edges[1:] + edges[:-1]) / 2):
        injected = np.count_nonzero(index == number)
        found = stars[(index == number) & stars["found"]]
        errors = np.array(found["mag_fit"] - found["mag"])
        likely = (len(found) + 1) / (injected + 2)  # Laplace's rule: never certain from few stars
        shares = len(found) / injected, np.sqrt(likely * (1 - likely) / injected)
        figures = (np.nan,) * 3
        if len(found) >= 3:
            figures = np.median(errors), mad_std(errors), np.median(found["mag_err"].data)
        rows.append((middle, injected, len(found), *shares, *figures))
    counts = ("n_injected", "n_found", "completeness", "completeness_err")
    figure_names = ("bias", "scatter", "stated_error")
    units = dict.fromkeys(("mag", *figure_names), u.mag)
    bins = Table(rows=rows, names=("mag", *counts, *figure_names), units=units)
    bins.meta["mag_50"] = _half_complete(bins["mag"].data, bins["completeness"].data)
    return bins


def _half_complete(mag: np.ndarray, completeness: np.ndarray) -> float:
    """Where the completeness first falls through a half; NaN if it never does."""
    (falls,) = np.nonzero((completeness[:-1] >= 0.5) & (completeness[1:] < 0.5))
    if not len(falls):
        return np.nan
    pair = [falls[0] + 1, falls[0]]
    return float(np.interp(0.5, completeness[pair], mag[pair]))
