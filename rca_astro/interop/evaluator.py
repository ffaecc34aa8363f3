"""One source's PSF at given pixels, with its derivatives, in tens of microseconds."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..solver.sampling import LANCZOS_ORDER, lanczos

if TYPE_CHECKING:
    from ..field import PSFField

_TAPS = np.arange(1 - LANCZOS_ORDER, LANCZOS_ORDER + 1)
_CHUNK = 4096
_CACHED_SOURCES = 128  # a grouped fit returns to each member's position again and again


def _lanczos_slope(t: np.ndarray) -> np.ndarray:
    """The derivative of `lanczos`, for ``abs(t) <= LANCZOS_ORDER``."""
    fast, slow = np.sinc(t), np.sinc(t / LANCZOS_ORDER)
    rise = np.cos(np.pi * t) * slow + fast * np.cos(np.pi * t / LANCZOS_ORDER) - 2 * fast * slow
    return np.divide(rise, t, out=np.zeros_like(t), where=np.abs(t) > 1e-8)


def interpolate(
    images: np.ndarray, x: np.ndarray, y: np.ndarray, *, along: str | None = None
) -> np.ndarray:
    """(..., n_points) values of (..., ny, nx) `images`, at flat `x` and `y` in sample indices.

    The result falls to 0 one sample past the edge. `along` "x" or "y" gives that derivative.
    """
    ny, nx = images.shape[-2:]
    padding = [(0, 0)] * (images.ndim - 2) + [(LANCZOS_ORDER, LANCZOS_ORDER)] * 2
    windows = sliding_window_view(np.pad(images, padding), (len(_TAPS),) * 2, axis=(-2, -1))
    x_kernel, y_kernel = (_lanczos_slope if along == axis else lanczos for axis in "xy")
    values = np.zeros((*images.shape[:-2], len(x)))
    inside = np.flatnonzero((x >= -1) & (x < nx) & (y >= -1) & (y < ny))
    for start in range(0, len(inside), _CHUNK):
        part = inside[start : start + _CHUNK]
        column, row = np.floor(x[part]).astype(int), np.floor(y[part]).astype(int)
        across = x_kernel((x[part] - column)[:, None] - _TAPS)
        down = y_kernel((y[part] - row)[:, None] - _TAPS)
        near = windows[..., row + 1, column + 1, :, :]
        values[..., part] = (down[:, None] @ near @ across[:, :, None])[..., 0, 0]
    return values


def _tap_tables(samples: int, factor: int) -> np.ndarray:
    """For each phase, the tap that joins a pixel to a sample; ``len(_TAPS)`` for none.

    The shape is (factor, pixels, samples). The first and last pixel lie outside the PSF.
    """
    pixels = np.arange(-1, samples // factor + 2)
    nearest = (np.arange(-1, factor - 1)[:, None] + factor * pixels)[..., None]
    tap = np.arange(samples) - nearest - _TAPS[0]
    joined = (tap >= 0) & (tap < len(_TAPS)) & (nearest >= -1) & (nearest < samples)
    return np.where(joined, tap, len(_TAPS))


class Evaluator:
    """A field's PSF for a source at ``point = (x_0, y_0, *coordinates)``.

    It never changes, so every copy of a model shares one. At whole pixels, which is all that
    photutils asks for, interpolation is separable: a source's whole stamp is made at once and
    remembered.
    """

    def __init__(self, field: PSFField, origin: tuple[float, float]) -> None:
        self.field, self.origin = field, origin
        self._factor = factor = field.oversampling
        self._shape = ny, nx = field.components.shape[1:]
        self.reach = (nx // 2 + 1) / factor, (ny // 2 + 1) / factor  # in x and y, in pixels
        self._components = field.components.reshape(-1, ny * nx)
        self._tables = _tap_tables(nx, factor), _tap_tables(ny, factor)
        functions = field.weight_map
        self._offset = np.r_[origin, np.zeros(len(field.coordinates))]
        self._low, self._high = functions.bounds
        self._centres = np.ascontiguousarray(functions.centres.T)
        self._curvature = np.ascontiguousarray(functions.sharpness.T**2)
        self._coefficients = functions.coefficients
        self._stamp = lru_cache(_CACHED_SOURCES)(self._draw_stamp)

    def __deepcopy__(self, memo: dict[int, Any]) -> Evaluator:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.field, self.origin)

    def values(self, x: np.ndarray, y: np.ndarray, point: tuple[float, ...]) -> np.ndarray:
        """The fraction of the source's flux in pixels centred on `x` and `y`."""
        if _whole(x) and _whole(y):
            return _pick(*self._stamp(point), x, y)
        return interpolate(self._fine(point), *self._indices(x, y, point)).reshape(x.shape)

    def slopes(self, x: np.ndarray, y: np.ndarray, point: tuple[float, ...]) -> np.ndarray:
        """`values`, then its derivative along each axis of `point`, stacked."""
        fine = self._fine_and_slopes(point)
        if _whole(x) and _whole(y):
            corner, phases, lags = self._align(point)
            across, down = self._matrices(lanczos(lags), phases)
            d_across, d_down = self._matrices(self._factor * _lanczos_slope(lags), phases)
            half = fine @ across.T
            stamps = down @ half
            stamps[1] -= down @ fine[0] @ d_across.T
            stamps[2] -= d_down @ half[0]
            return _pick(stamps, corner, x, y)
        indices = self._indices(x, y, point)
        values = interpolate(fine, *indices)
        values[1] -= self._factor * interpolate(fine[0], *indices, along="x")
        values[2] -= self._factor * interpolate(fine[0], *indices, along="y")
        return values.reshape(-1, *x.shape)

    def _bumps(self, point: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weight map's bumps, their logarithmic slopes, and the axes that are in bounds."""
        wanted = self._offset + point
        held = np.minimum(np.maximum(wanted, self._low), self._high)
        distance = self._centres - held[:, None]
        pull = distance * self._curvature
        return np.exp(-0.5 * (pull * distance).sum(0)), pull, wanted == held

    def _fine(self, point: tuple[float, ...]) -> np.ndarray:
        """`PSFField.psf` for one point, without its checks, which cost more than the sums."""
        image = np.maximum(self._bumps(point)[0] @ self._coefficients @ self._components, 0)
        image *= self._factor**2 / image.sum()
        return image.reshape(self._shape)

    def _fine_and_slopes(self, point: tuple[float, ...]) -> np.ndarray:
        bumps, pull, free = self._bumps(point)
        rows = np.concatenate([bumps[None], bumps * pull * free[:, None]])
        images = rows @ self._coefficients @ self._components
        images *= images[0] > 0
        totals = images.sum(1)
        images[1:] -= (totals[1:, None] / totals[0]) * images[0]
        images *= self._factor**2 / totals[0]
        return images.reshape(-1, *self._shape)

    def _indices(
        self, x: np.ndarray, y: np.ndarray, point: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        ny, nx = self._shape
        return (
            (x.ravel() - point[0]) * self._factor + nx // 2,
            (y.ravel() - point[1]) * self._factor + ny // 2,
        )

    def _align(self, point: tuple[float, ...]) -> tuple[list[float], list[int], np.ndarray]:
        """In x and y: the stamp's first pixel, its table of taps, and the kernel's arguments."""
        corner, phases, fractions = [], [], []
        for centre, reach in zip(point, self.reach, strict=False):
            first = math.ceil(centre - reach)
            depth = (first - centre + reach) * self._factor
            phase = min(max(int(depth), 0), self._factor - 1)
            corner.append(first - 1.0)
            phases.append(phase)
            fractions.append([depth - phase])
        return corner, phases, np.array(fractions) - _TAPS

    def _matrices(self, kernels: np.ndarray, phases: list[int]) -> list[np.ndarray]:
        padded = np.zeros((2, len(_TAPS) + 1))
        padded[:, :-1] = kernels
        return [padded[axis].take(self._tables[axis][phases[axis]]) for axis in (0, 1)]

    def _draw_stamp(self, point: tuple[float, ...]) -> tuple[np.ndarray, list[float]]:
        corner, phases, lags = self._align(point)
        across, down = self._matrices(lanczos(lags), phases)
        return down @ self._fine(point) @ across.T, corner


def _whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" or not np.count_nonzero(np.rint(values) != values)


def _pick(stamps: np.ndarray, corner: list[float], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Pixels of `stamps`, whose border of zeros stands for everything outside."""
    ny, nx = stamps.shape[-2:]
    column = np.minimum(np.maximum(x - corner[0], 0), nx - 1)
    row = np.minimum(np.maximum(y - corner[1], 0), ny - 1)
    return stamps.reshape(*stamps.shape[:-2], -1).take((row * nx + column).astype(np.intp), -1)
