"""Lanczos interpolation of a fine image: at any points, and much faster at whole pixels."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.parallel import blocks
from ..numerics.sampling import LANCZOS_ORDER, lanczos

STEPS = 2048  # tabulated shifts in one sample
_TAPS = np.arange(-LANCZOS_ORDER, LANCZOS_ORDER + 1)


def _lanczos_slope(t: np.ndarray) -> np.ndarray:
    fast, slow = np.sinc(t), np.sinc(t / LANCZOS_ORDER)
    rise = np.cos(np.pi * t) * slow + fast * np.cos(np.pi * t / LANCZOS_ORDER) - 2 * fast * slow
    return np.divide(
        rise, t, out=np.zeros_like(t), where=(abs(t) > 1e-8) & (abs(t) < LANCZOS_ORDER)
    )


def interpolate(
    images: np.ndarray, x: np.ndarray, y: np.ndarray, *, along: str | None = None
) -> np.ndarray:
    """(..., n_points) values of (..., ny, nx) `images`, at flat `x` and `y` in sample indices.

    The result falls to 0 one sample past the edge. `along` "x" or "y" gives that derivative.
    """
    ny, nx = images.shape[-2:]
    padding = [(0, 0)] * (images.ndim - 2) + [(LANCZOS_ORDER + 1, LANCZOS_ORDER)] * 2
    windows = sliding_window_view(np.pad(images, padding), (len(_TAPS),) * 2, axis=(-2, -1))
    x_kernel, y_kernel = (_lanczos_slope if along == axis else lanczos for axis in "xy")
    values = np.zeros((*images.shape[:-2], len(x)))
    inside = np.flatnonzero((x > -1) & (x < nx) & (y > -1) & (y < ny))
    for block in blocks(len(inside), len(_TAPS) ** 2):
        part = inside[block]
        column, row = np.floor(x[part]).astype(int), np.floor(y[part]).astype(int)
        across = x_kernel((x[part] - column)[:, None] - _TAPS)
        down = y_kernel((y[part] - row)[:, None] - _TAPS)
        near = windows[..., row + 1, column + 1, :, :]
        values[..., part] = (down[:, None] @ near @ across[:, :, None])[..., 0, 0]
    return values


@cache
def _kernels() -> np.ndarray:
    """(STEPS, 2, n) the kernel and its derivative by the shift, for shifts of -1/2 to 1/2.

    The last axis holds the taps three times, then a 0: for a pixel inside the image, and for one
    on its lower and upper limit, which a shift takes in or out.
    """
    shifts = np.arange(STEPS)[:, None, None] / STEPS - 0.5
    lags = -shifts - _TAPS
    taps = np.concatenate([lanczos(lags), -_lanczos_slope(lags)], 1)
    return np.concatenate([taps, taps * (shifts < 0), taps * (shifts > 0), 0 * taps[..., :1]], 2)


def tap_tables(samples: int, factor: int) -> np.ndarray:
    """(factor, pixels, samples): for each phase, the tap that joins a pixel to a sample.

    The first and the last pixel lie outside the image, and are joined to nothing.
    """
    pixels = np.arange(-1, (samples + 1) // factor + 2)
    nearest = (np.arange(-1, factor - 1)[:, None] + factor * pixels)[..., None]
    tap = np.arange(samples) - nearest
    joined = (abs(tap) <= LANCZOS_ORDER) & (nearest >= -1) & (nearest <= samples)
    copy = (nearest == -1) + 2 * (nearest == samples)
    return np.where(joined, tap + LANCZOS_ORDER + copy * len(_TAPS), 3 * len(_TAPS))


class PixelPatch:
    """Fine `images` seen at (2, n) whole `pixels`, for centres within half a sample of `node`.

    `node` is (x, y) in samples, and `tables` are the `tap_tables` of x and y. Interpolation is
    then separable, and only the part of the images near the pixels is kept.
    """

    def __init__(
        self,
        images: np.ndarray,
        pixels: np.ndarray,
        node: tuple[int, int],
        tables: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._taps, crops, windows = [], [], []
        limits = pixels.min(1).tolist(), pixels.max(1).tolist()
        for least, most, centre, table in zip(*limits, node, tables, strict=True):
            factor, count, samples = table.shape
            corner, depth = divmod(centre - samples // 2 - 2, factor)
            phase = factor - 1 - depth
            first = int(min(max(least - corner, 0), count - 1))
            last = int(min(max(most - corner, 0), count - 1))
            low, high = phase - 1 + factor * (first - 1), phase - 1 + factor * (last - 1)
            crops.append(slice(max(low - LANCZOS_ORDER, 0), max(high + LANCZOS_ORDER + 1, 1)))
            self._taps.append(table[phase, first : last + 1, crops[-1]].copy())
            windows.append((float(corner + first), float(last - first)))
        start, span = np.array(windows).T[..., None]
        # Pixels beyond the image fall on the tables' empty first and last rows.
        column, row = np.minimum(np.maximum(pixels - start, 0), span)
        self._index = (row * len(self._taps[0]) + column).astype(np.intp)
        self._images = images[:, crops[1], crops[0]].copy()

    def at(self, x_shift: int, y_shift: int) -> np.ndarray:
        """Values (n_images, 2, 2, n) with the centre moved by so many `STEPS` from the node.

        The middle axes are the order of the derivative by the shift in y and in x, per sample.
        """
        kernels = _kernels()
        across = kernels[x_shift + STEPS // 2].take(self._taps[0], 1)
        down = kernels[y_shift + STEPS // 2].take(self._taps[1], 1)
        count, ny, nx = self._images.shape
        half = self._images.reshape(-1, nx).dot(across.reshape(-1, nx).T)
        stamps = down.reshape(-1, ny) @ half.reshape(count, ny, -1)
        stamps = stamps.reshape(count, 2, -1, 2, across.shape[1]).swapaxes(2, 3)
        return stamps.reshape(count, 2, 2, -1).take(self._index, 3)
