"""Algorithm 1 of the paper, and what goes into and comes out of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..numerics.weightmap import WeightMap


@dataclass(frozen=True)
class Observations:
    """The usable stars (the paper's Y), in units where a typical pixel's noise is 1."""

    stamps: np.ndarray  # (n_stars, ny, nx) float32; 0 where masked
    sky_variance: np.ndarray  # like stamps, without the star's own photons; inf where masked
    inverse_gain: np.ndarray  # (n_stars,) variance that a unit of signal adds
    offsets: np.ndarray  # (n_stars, 2) first (x, y) of each star from its stamp's middle pixel
    flux: np.ndarray  # (n_stars,) first estimate, positive
    fwhm: float  # first estimate along the narrow axis, in pixels
    points: np.ndarray  # (n_stars, n_axes): x, y, then any other coordinates
    labels: tuple[int, ...] = ()  # axes of `points` that name a group, such as a detector
    #: Patches of a mosaic between which the PSF may step: a raster of labels that starts at pixel
    #: (0, 0), and the side of its cells in pixels.
    regions: tuple[np.ndarray, float] | None = None
    linear: tuple[int, ...] = ()  # axes of `points` in which the weights are linear
    #: A PSF on the grid of the result. The components are then only the departure from it.
    prior: Solution | None = None

    def take(self, rows: np.ndarray) -> Observations:
        """Some of the stars."""
        names = "stamps", "sky_variance", "inverse_gain", "offsets", "flux", "points"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True)
class Solution:
    """A fitted factorisation: the PSF at a point is ``weight_map(point) @ components``."""

    components: np.ndarray  # (n_components, *psf_shape): S. Any overall scale will do.
    weight_map: WeightMap  # A, anywhere
    star_weights: np.ndarray  # (n_stars,) from 1 for a full say in the fit to 0 for none
    shape_errors: WeightMap | None = None  # draws of the error in (R^2 relative, e1, e2)
    info: dict[str, Any] = field(default_factory=dict)  # what was learned, for the model file
    parts: dict[str, Any] = field(default_factory=dict)  # further parts of the field, by name
    #: The solution had these stars (indices) been left out, where that is cheaper than a new fit.
    without: Callable[[np.ndarray], Solution] | None = None
    steps: Steps | None = None  # as they ended, where a fit to like stars can go on from them


class Steps(Protocol):
    """One way to take the steps of the alternation."""

    def update_components(self) -> None:
        """Solve for S, with A fixed."""

    def update_weights(self) -> None:
        """Solve for A, with S fixed."""

    def update_stars(self) -> None:
        """Refit what belongs to single stars: flux, position, sky and noise."""

    def change(self) -> float:
        """How far the last round moved the model, in the units of the tolerance."""

    def solution(self) -> Solution:
        """The model as it stands."""


def alternate_until(steps: Steps, rounds: Iterable[int], tol: float) -> tuple[int, bool]:
    """Alternate until the model settles; give the rounds taken, and whether it did."""
    taken = 0
    for taken, _ in enumerate(rounds, 1):
        steps.update_components()
        steps.update_weights()
        steps.update_stars()
        if steps.change() <= tol:
            return taken, True
    return taken, False


def alternate(steps: Steps, rounds: Iterable[int], tol: float) -> tuple[Solution, int, bool]:
    """The model after `alternate_until`, with the rounds taken and whether it settled."""
    taken, settled = alternate_until(steps, rounds, tol)
    return steps.solution(), taken, settled
