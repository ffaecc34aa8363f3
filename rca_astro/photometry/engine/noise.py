"""The noise: its model, and what the residuals show of it from place to place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .banded import Banded, project
from .sky import Axis, Spline

_CELL = 32  # pixels a side, in which the variance of single pixels is measured
_SCORE_CELL = 14  # samples a side, one FWHM apart, in which the scatter of fluxes is measured
_QUANTILES, _QUANTILE_SPAN = (0.1, 0.35, 0.6), 1.535  # low ones, which sources hardly move
_WORTH_LOOSENING = 0.02  # of the flux error: a looser sky must gain more than this
_WORST = 10.0  # times the typical excess: no one galaxy or defect is to decide on the sky
# A cell's variance is believed as far as its own error allows: alone, and with those around it.
_SURE_ALONE, _SURE_TOGETHER = 0.65, 0.88


def variance(
    sky_variance: np.ndarray, light: np.ndarray, inverse_gain: np.ndarray | float, accuracy: float
) -> np.ndarray:
    """Of pixels that hold a model's `light`, which is right to a relative `accuracy`.

    The model stands in for the data, whose own noise would bias faint stars.
    """
    light = light.clip(0, np.inf)  # twice as fast as with one bound
    total = light * np.float32(accuracy**2)
    total += inverse_gain
    total *= light
    total += sky_variance
    return total


def _cells(image: np.ndarray, side: int) -> np.ndarray:
    """(rows, columns, values) of an image cut into cells of about `side`; a few pixels are lost."""
    ny, nx = (max(n // side, 1) for n in image.shape)
    height, width = image.shape[0] // ny, image.shape[1] // nx
    y, x = (
        np.linspace(0, n - length, count).astype(int)
        for n, length, count in zip(image.shape, (height, width), (ny, nx), strict=True)
    )
    return sliding_window_view(image, (height, width))[y[:, None], x].reshape(ny, nx, -1)


def enlarge(mesh: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate linearly between the centres of cells that tile an image."""
    rows, columns = (
        (1 - abs(((np.arange(n) + 0.5) * m / n - 0.5).clip(0, m - 1)[:, None] - np.arange(m)))
        .clip(0)
        .astype(np.float32)
        for n, m in zip(shape, mesh.shape, strict=True)
    )
    return rows @ mesh.astype(np.float32) @ columns.T


def pixel_excess(squares: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A map of the factor on the sky's variance that brings squared residuals, in sigmas, to 1.

    `share` is the sky's part in each pixel's variance, and 0 for a pixel that must not count.
    """
    shares = _cells(share, _CELL)
    excess, weight = (
        np.vecdot(shares, _cells(squares, _CELL).clip(max=16)),
        np.vecdot(shares, shares),
    )
    excess -= shares.sum(2)
    # Cells with few pixels lean on the rest.
    prior = 0.05 * _CELL**2
    overall = excess.sum() / max(weight.sum(), prior)
    return enlarge((1 + (excess + prior * overall) / (weight + prior)).clip(0.02), squares.shape)


@dataclass(frozen=True)
class SkyChoice:
    """A sky, and what it does to the flux of a faint star."""

    spline: Spline
    response: float  # the share of the star's signal that the sky leaves to it
    excess: np.ndarray  # mesh: the variance of such fluxes, over that from independent pixels


class BlankFluxes:
    """The fluxes of stars that are not there, fitted all over an image along with a sky.

    Their scatter is the error of a faint star, whatever its cause: correlated noise, confusion, or
    clouds that the sky does not follow. `profiles` are the PSF's, along y and x.
    """

    def __init__(self, shape: tuple[int, ...], profiles: np.ndarray, fwhm: float) -> None:
        self.stride = max(round(fwhm), 1)
        self._filters = []
        for pixels, profile in zip(shape, profiles, strict=True):
            middle = pixels + len(profile) // 2
            windows = sliding_window_view(np.pad(profile, pixels), pixels)
            values = windows[middle : middle - pixels : -self.stride]
            self._filters.append(Banded(values / np.sqrt(np.vecdot(values, values))[:, None]))

    def _share(self, axis: Axis, filters: Banded) -> float:
        return float(np.sum((filters @ axis.basis) * (filters @ axis.projector.T), 1).mean())

    def choose(
        self,
        skies: list[Spline],
        image: np.ndarray,
        variance: np.ndarray,
        blank: np.ndarray,
    ) -> SkyChoice:
        """The one of `skies` that gives the least scatter in a star-free `image`.

        `variance` is a pixel's, and only the places marked `blank` count.
        """
        down, along = self._filters
        every = np.s_[:: self.stride, :: self.stride]
        filtered = project(down, image, along)
        scale = np.where(blank[every], variance[every] ** -0.5, np.nan)
        best, least = None, np.inf
        for spline in skies:
            response = max(1 - self._share(spline.y, down) * self._share(spline.x, along), 0.05)
            if (
                -np.log(response) / 2 > least - _WORTH_LOOSENING
            ):  # white noise alone would be no better
                break
            sky = (down @ spline.y.basis) @ spline.fit(image) @ (along @ spline.x.basis).T
            excess = _spread((filtered - sky) * scale) / response
            cap = _WORST * max(np.median(excess), 1)
            cost = np.log(max(np.sqrt(excess.clip(max=cap)).mean(), 1) / response**0.5)
            if best is None or cost < least - _WORTH_LOOSENING:
                best, least = SkyChoice(spline, response, excess), cost
        assert best is not None
        return SkyChoice(best.spline, best.response, _significant(best.excess))


def excess_of(scores: np.ndarray, good: np.ndarray, stride: int) -> np.ndarray:
    """A mesh of the variance of a map of signal-to-noise ratios, in the `good` pixels."""
    every = np.s_[::stride, ::stride]
    return _significant(_spread(np.where(good[every], scores[every], np.nan)))


def _spread(scores: np.ndarray) -> np.ndarray:
    """A robust mean square in each cell. NaN scores do not count."""
    values = np.sort(_cells(scores, _SCORE_CELL))
    count = np.isfinite(values).sum(2, keepdims=True)
    ranks = (count * np.array(_QUANTILES)).astype(int)
    low, between, high = np.moveaxis(np.take_along_axis(values, ranks, 2), 2, 0)
    sigma = (high - low) / _QUANTILE_SPAN
    squares = sigma**2 + (between + 0.385 * sigma) ** 2  # 0.385 sigma below the mean
    known = count[..., 0] > values.shape[2] / 8
    if not known.any():
        return np.ones(known.shape)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return squares[tuple(nearest)]


def _significant(excess: np.ndarray) -> np.ndarray:
    """A noisy mesh of excess variance: its typical value, except where it is clearly higher."""
    typical = max(float(np.median(excess)), 1.0)
    together = ndimage.median_filter(excess, 3, mode="mirror")
    return np.maximum(np.maximum(_SURE_ALONE * excess, _SURE_TOGETHER * together), typical)
