"""What fits with and without optics share in making a field's `Spectra`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...numerics.weightmap import WeightMap
from ...solver.alternation import Observations, Solution

#: Wavelengths in nm, and each usable star's (n_stars, n_wavelengths) share of photons.
SEDs: TypeAlias = tuple[np.ndarray, np.ndarray]
#: A solution, the rounds that it took, and whether it settled.
Fit: TypeAlias = tuple[Solution, int, bool]
FreeForm: TypeAlias = Callable[[Observations, int], Fit]

_STEPS = 128  # across the band: between them, the response is linear to 0.5% of its finest mode


def wavelength_table(seds: SEDs, band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths that fill a `band` and hold the stars' own; and the stars' mean photons there."""
    wavelengths, photons = seds
    mean = photons.mean(0)
    lit = (wavelengths >= band.min()) & (wavelengths <= band.max())
    table = np.union1d(np.linspace(band.min(), band.max(), _STEPS + 1), wavelengths[lit])
    shares = np.bincount(np.searchsorted(table, wavelengths[lit]), mean[lit], len(table))
    return table, shares / shares.sum()


def side_by_side(first: WeightMap, second: WeightMap) -> WeightMap:
    """The functions of both, within the bounds of `second`, which alone may have seams."""
    counts = first.coefficients.shape[1], second.coefficients.shape[1]
    return replace(
        second,
        centres=np.r_[first.centres, second.centres],
        sharpness=np.r_[first.sharpness, second.sharpness],
        coefficients=np.r_[
            np.pad(first.coefficients, ((0, 0), (0, counts[1]))),
            np.pad(second.coefficients, ((0, 0), (counts[0], 0))),
        ],
        steps=None if second.steps is None else np.pad(second.steps, ((0, 0), (counts[0], 0))),
    )
