"""Stars fitted under any `Solution`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ...numerics.parallel import blocks
from ...solver.alternation import Observations, Solution
from ...solver.optical.grid import Grid
from ...solver.optical.stars import StarFits
from .colours import SEDs

_MARGIN = 2  # pixels around a PSF's image: room for a star's offset
_MAX_WINDOW = 41  # pixels that are fitted; the rest holds little of the information


class Drawer:
    """Draws solutions on one grid at the stars, each with its own spectrum."""

    def __init__(
        self, data: Observations, seds: SEDs | None, shape: tuple[int, ...], oversampling: int
    ) -> None:
        self.data, self.seds = data, seds
        samples = fft.next_fast_len(max(shape) + 2 * _MARGIN * oversampling, True)
        self.grid = Grid(samples / oversampling, samples)
        # The outermost pixels of a stamp may lie beyond the PSF's image
        self.window = min(max(min(data.stamps.shape[1:]) - 3, 5), _MAX_WINDOW) | 1

    def amplitudes(self, images: np.ndarray) -> np.ndarray:
        """Those on `grid` of (..., ny, nx) centred images."""
        size = self.grid.samples
        pads = [(size // 2 - n // 2, size - size // 2 - n // 2 - 1) for n in images.shape[-2:]]
        padded = np.pad(images.astype(np.float32), [(0, 0)] * (images.ndim - 2) + pads, "edge")
        return self.grid.transform(padded)

    def psfs(self, solution: Solution, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of `rows`, and the amplitudes of those stars' PSFs."""
        spectra = solution.parts.get("spectra")
        for part in blocks(len(rows), self.grid.samples**2):
            weights, images = solution.weight_map(self.data.points[rows[part]]), solution.components
            if spectra is not None and self.seds is not None:
                weights, images = spectra.expand(weights, (self.seds[0], self.seds[1][rows[part]]))
            yield part, self.amplitudes(np.tensordot(weights.astype(images.dtype), images, 1))

    def refit(self, stars: StarFits, solution: Solution) -> StarFits:
        """Fit `stars` again, with their weights as they are."""
        for part, psfs in self.psfs(solution, stars.rows):
            stars.fit(part, self.grid, psfs)
        return stars

    def fit(self, solution: Solution, rows: np.ndarray) -> StarFits:
        """Fit the stars `rows`, with the noise and the outliers that this solution shows."""
        stars = StarFits(self.data, rows, self.window)
        for _ in range(2):
            self.refit(stars, solution).reweigh()
        return self.refit(stars, solution)
