"""Frames are too large to copy: stamps cut from them, and smooth maps drawn only where needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.parallel import threads

Result = TypeVar("Result")
Rows: TypeAlias = "slice | np.ndarray"

_STRIP_PIXELS = 500_000  # a few such arrays stay in the cache, and are worth a thread


class SmoothMap:
    """An image of some `shape` that is linear between the nodes of a `mesh`.

    The nodes are the centres of cells of `sides` (y, x) pixels, and the first cell lies just before
    the first pixel. Indexing it by rows, or by rows and a slice of columns, gives float32 pixels.
    """

    def __init__(self, mesh: np.ndarray, shape: Sequence[int], sides: Sequence[float]) -> None:
        self.mesh, self.shape, self.sides = mesh, tuple(shape), tuple(sides)
        y, x = ((np.arange(n) + 0.5) / side + 0.5 for n, side in zip(shape, sides, strict=True))
        lines = np.array([np.interp(x, np.arange(len(row)), row) for row in mesh])
        self._lines, self._rises = lines.astype(np.float32), np.diff(lines, axis=0).astype("f4")
        self._below = np.minimum(y.astype(np.intp), len(mesh) - 2)
        self._share = (y - self._below).astype(np.float32)

    def __getitem__(self, key: Rows | tuple[Rows, slice]) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        pixels = self._rises[:, columns][self._below[rows]]
        pixels *= self._share[rows, None]
        pixels += self._lines[:, columns][self._below[rows]]
        return pixels

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Single pixels."""
        below = self._below[rows]
        return self._rises[below, columns] * self._share[rows] + self._lines[below, columns]

    def squares(self, corners: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) pixels from the `corners` (x, y) on."""
        rows = corners[:, 1:] + np.arange(size)
        index = self._below[rows], corners[:, :1]
        pixels = sliding_window_view(self._rises, size, 1)[index]
        pixels *= self._share[rows, None]
        pixels += sliding_window_view(self._lines, size, 1)[index]
        return pixels


Map: TypeAlias = "np.ndarray | SmoothMap"


def pixels_at(image: Map, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Single pixels of either kind of image."""
    return image.at(rows, columns) if isinstance(image, SmoothMap) else image[rows, columns]


def coarser(image: Map, factor: int, times: float = 1) -> Map:
    """A map, `times` a number, at the middles of whole squares of `factor` pixels a side."""
    ny, nx = (n // factor for n in image.shape)
    if isinstance(image, SmoothMap):
        return SmoothMap(image.mesh * times, (ny, nx), [side / factor for side in image.sides])
    return image[factor // 2 :: factor, factor // 2 :: factor][:ny, :nx] * np.float32(times)


def cut(image: Map, xy: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """(n, size, size) stamps about the pixels nearest `xy`, with `fill` beyond the image."""
    ny, nx = image.shape
    corners = np.round(xy.clip(-size, max(ny, nx) + size)).astype(np.intp) - size // 2

    def pixel_by_pixel(corners: np.ndarray) -> np.ndarray:
        x, y = corners.T[..., None] + np.arange(size)
        near_x, near_y = x.clip(0, nx - 1), y.clip(0, ny - 1)
        stamps = pixels_at(image, near_y[:, :, None], near_x[:, None])
        stamps[(near_y != y)[:, :, None] | (near_x != x)[:, None]] = fill
        return stamps

    if size > min(ny, nx):
        return pixel_by_pixel(corners)
    inner = corners.clip(0, [nx - size, ny - size])  # copying whole rows is far quicker
    if isinstance(image, SmoothMap):
        stamps = image.squares(inner, size)
    else:
        stamps = sliding_window_view(image, (size, size))[inner[:, 1], inner[:, 0]]
    if (at_edge := (inner != corners).any(1)).any():
        stamps[at_edge] = pixel_by_pixel(corners[at_edge])
    return stamps


def in_strips(job: Callable[[slice], Result], shape: Sequence[int], step: int = 1) -> list[Result]:
    """The results of `job` on runs of an image's rows, each a multiple of `step` but the last."""
    height = max(_STRIP_PIXELS // max(shape[1], 1) // step, 1) * step
    starts = range(0, shape[0], height)
    with threads() as mapper:
        return list(mapper(job, [slice(at, min(at + height, shape[0])) for at in starts]))
