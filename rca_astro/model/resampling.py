"""What resampling an image onto other pixels does to its stars."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from ..numerics.sampling import lanczos
from .products.drawing import FinePSF

_KERNEL_RADIUS = 8  # input pixels from an output pixel; a spline's weights are 1e-4 there


def _cubic_spline(lags: np.ndarray) -> np.ndarray:
    """The weights with which a cubic spline through the pixels interpolates them."""
    nodes = np.arange(-20, 21)
    return make_interp_spline(nodes, nodes == 0)(lags)


# Each gives the weight of an input pixel, so many pixels from the place to be interpolated.
_INTERPOLANTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "nearest": lambda lags: (lags > -0.5) & (lags <= 0.5),
    "bilinear": lambda lags: np.maximum(1 - np.abs(lags), 0),
    "spline": _cubic_spline,
    "lanczos3": lambda lags: lanczos(lags, 3),
}
RESAMPLINGS = (*_INTERPOLANTS, "area")


def _area_weights(lags: np.ndarray, steps: np.ndarray, pixfrac: float) -> np.ndarray:
    """The overlaps of an output pixel with input pixels at `lags` (..., 2), shrunk by `pixfrac`."""
    count = 8  # points across an input pixel
    offsets = (np.indices((count, count)).reshape(2, -1).T + 0.5 - count / 2) * pixfrac / count
    back = np.linalg.inv(steps)
    inside = 0.5 - np.abs((lags[..., None, :] + offsets) @ back.T)
    # Each point stands for a small square, so it crosses the output pixel's edge gradually.
    softness = np.maximum(np.linalg.norm(back, axis=1) * pixfrac / count, 1e-9)
    return np.clip(inside / softness + 0.5, 0, 1).prod(-1).mean(-1)


@dataclass(frozen=True)
class Resampling:
    """One of `RESAMPLINGS`, from one input to an output whose pixel steps `jacobian` maps to it.

    The methods take the `centres` (n, 2) of output pixels, as (x, y) in the input.
    """

    method: str
    jacobian: np.ndarray
    pixfrac: float = 1.0

    def taps(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets (n, 2, m) of the input's columns and rows from each, and weights (n, m, m).

        The weights sum to 1, or to 0 for an output pixel that small drops miss altogether.
        """
        by_area = self.method == "area"
        reach = (
            int(np.ceil(np.abs(self.jacobian).sum(1).max() / 2)) + 1 if by_area else _KERNEL_RADIUS
        )
        lags = (np.round(centres) - centres)[..., None] + np.arange(-reach, reach + 1)
        if by_area:
            pairs = np.stack(np.broadcast_arrays(lags[:, 0, None, :], lags[:, 1, :, None]), -1)
            weights = _area_weights(pairs, self.jacobian, self.pixfrac)
        else:
            across, down = _INTERPOLANTS[self.method](lags).swapaxes(0, 1)
            weights = 1.0 * down[:, :, None] * across[:, None, :]
        totals = weights.sum((1, 2), keepdims=True)
        return lags, weights / np.where(totals > 0, totals, 1)

    def blur(self, psf: FinePSF, centres: np.ndarray, shares: np.ndarray) -> FinePSF:
        """`psf` with the mean blur of these output pixels, which count by their `shares`.

        The blur depends on where they fall between the input's pixels. Grids that are turned or
        scaled go through all such phases, but a shifted grid keeps one, and may not blur at all.
        """
        lags, weights = self.taps(centres)
        weights *= shares[:, None, None]
        if not weights.any():
            raise ValueError(
                f"with pixfrac={self.pixfrac}, an input misses the pixels at this place"
            )
        spectrum, fx, fy = psf.spectrum(margin=lags.shape[-1] // 2)
        across, down = (
            np.exp(2j * np.pi * lags[:, axis, :, None] * frequencies.ravel())
            for axis, frequencies in enumerate((fx, fy))
        )
        transfer = np.tensordot(down, weights @ across, ((0, 1), (0, 1))) / weights.sum()
        return FinePSF(fft.ifft2(spectrum * transfer).real, psf.factor)

    def star(self, psf: FinePSF, place: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The share of a star at `place` in the input that each output pixel gets, or else NaN."""
        lags, weights = self.taps(centres)
        pixels = np.round(lags + centres[..., None]).astype(int)
        low, high = pixels.min((0, 2)), pixels.max((0, 2))
        image = psf.on_grid(*(np.arange(low[i], high[i] + 1) - place[i] for i in (0, 1)))
        columns, rows = (pixels - low[:, None]).swapaxes(0, 1)
        values = np.sum(weights * image[rows[:, :, None], columns[:, None, :]], (1, 2))
        return np.where(weights.any((1, 2)), values, np.nan) * abs(np.linalg.det(self.jacobian))
