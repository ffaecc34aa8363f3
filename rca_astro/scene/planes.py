"""Whole images: stamps cut from them and added to them, and statistics in cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..numerics.arrays import central
from ..numerics.parallel import long_blocks

Window = tuple[slice, slice]

_SLICED_SIZE = 36  # pixels a side: larger stamps are moved sooner one by one than by an index
_MIN_CELL_COVER = 1 / 8  # of a cell's pixels: with fewer, it takes its neighbour's statistics
_TEMPORARIES = 4  # images that a formula makes on its way, which should all stay in the cache


def nearest_pixel(xy: np.ndarray) -> np.ndarray:
    """The whole pixels that hold positions."""
    return np.rint(xy).astype(np.intp)


def values_at(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The pixels of an image that are nearest (n, 2) positions, which may lie beyond it."""
    x, y = nearest_pixel(xy).clip(0, np.array(image.shape[::-1]) - 1).T
    return image[y, x]


def middle(stamps: np.ndarray, size: int) -> np.ndarray:
    """The central `size` x `size` pixels of square stamps, about the pixel ``side // 2``."""
    return central(stamps, (size, size))


def cut(image: np.ndarray, xy: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """(n, size, size) stamps about the pixels nearest `xy`, with `fill` beyond the image."""
    ny, nx = image.shape
    corners = nearest_pixel(xy.clip(-size, max(ny, nx) + size)) - size // 2
    inside = ((corners >= 0) & (corners <= [nx - size, ny - size])).all(1)
    stamps = np.empty((len(xy), size, size), image.dtype)
    if inside.any():  # copying whole rows is far quicker than indexing pixels
        stamps[inside] = sliding_window_view(image, (size, size))[*corners[inside].T[::-1]]
    if size >= _SLICED_SIZE:
        for row in np.flatnonzero(~inside):
            (x, y), stamps[row] = corners[row], fill
            part = image[max(y, 0) : max(y + size, 0), max(x, 0) : max(x + size, 0)]
            stamps[row, max(-y, 0) :, max(-x, 0) :][: part.shape[0], : part.shape[1]] = part
        return stamps
    x, y = corners[~inside].T[..., None] + np.arange(size)
    near_x, near_y = x.clip(0, nx - 1), y.clip(0, ny - 1)
    at_edge = image[near_y[:, :, None], near_x[:, None]]
    at_edge[(near_y != y)[:, :, None] | (near_x != x)[:, None]] = fill
    stamps[~inside] = at_edge
    return stamps


def pixelwise(
    function: Callable[..., np.ndarray], *images: Any, out: np.ndarray | None = None
) -> np.ndarray:
    """A `function` of images or single numbers, pixel by pixel. The first must be an image.

    It is worked out in strips, whose temporary arrays stay in the cache.
    """
    count, *rest = shape = np.shape(images[0])
    for strip in long_blocks(max(count, 1), _TEMPORARIES * math.prod(rest)):
        values = function(*(one[strip] if getattr(one, "ndim", 0) else one for one in images))
        out = np.empty(shape, values.dtype) if out is None else out
        out[strip] = values
    assert out is not None
    return out


def pick(image: np.ndarray | float, index: np.ndarray | None) -> np.ndarray:
    """An image at flat pixels, or whole for None. One number stands for a uniform image."""
    values = np.asarray(image, np.float32)
    return values if index is None or not values.ndim else values.take(index, mode="clip")


def spread_over(last: int, count: int) -> np.ndarray:
    """So many whole numbers from 0 to `last`, evenly spread and alike from either end."""
    places = np.linspace(0, last, count)
    return np.where(
        places < last / 2, np.floor(places + 0.5), last - np.floor(last - places + 0.5)
    ).astype(int)


def sample_lines(pixels: int, stride: int) -> np.ndarray:
    """Rows or columns about `stride` apart. An even number, so that a mirror takes the same."""
    return np.unique(spread_over(pixels - 1, 2 * -(-pixels // (2 * stride))))


def sampled(image: np.ndarray, stride: int) -> np.ndarray:
    """The pixels of an image on its `sample_lines`."""
    rows, columns = (sample_lines(n, stride) for n in image.shape)
    return image.take(rows, 0).take(columns, 1)


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """Sums in squares of `factor` pixels. The rest at the far edges is lost."""
    ny, nx = (n - n % factor for n in image.shape)
    # Sums of strided slices are ten times quicker than those over short axes.
    rows = sum((image[k:ny:factor, :nx] for k in range(1, factor)), image[:ny:factor, :nx])
    return sum((rows[:, k::factor] for k in range(1, factor)), rows[:, ::factor])


def binned_formula(
    function: Callable[..., np.ndarray], factor: int, *images: np.ndarray
) -> np.ndarray:
    """``binned(function(*images), factor)``, in strips: a large image is slow to allocate."""
    ny, nx = images[0].shape
    strips = long_blocks(ny // factor, _TEMPORARIES * factor * nx)
    rows = (slice(strip.start * factor, strip.stop * factor) for strip in strips)
    return np.vstack([binned(function(*(one[some] for one in images)), factor) for some in rows])


def cells(image: np.ndarray, side: int) -> np.ndarray:
    """(rows, columns, values) of an image cut into cells of about `side`; a few pixels are lost."""
    counts = [max(n // side, 1) for n in image.shape]
    sides = tuple(n // count for n, count in zip(image.shape, counts, strict=True))
    y, x = (
        spread_over(n - length, count)
        for n, length, count in zip(image.shape, sides, counts, strict=True)
    )
    return sliding_window_view(image, sides)[y[:, None], x].reshape(*counts, -1)


def cell_quantiles(image: np.ndarray, side: int, shares: Sequence[float]) -> np.ndarray:
    """(len(shares), rows, columns) quantiles in cells. NaN does not count, unless all is NaN."""
    values = np.sort(cells(image, side))
    count = np.isfinite(values).sum(2, keepdims=True)
    quantiles = np.take_along_axis(values, (count * np.array(shares)).astype(int), 2)
    known = count[..., 0] >= max(_MIN_CELL_COVER * count.max(), 1)
    if known.any():
        nearest = ndimage.distance_transform_edt(~known, None, False, return_indices=True)
        quantiles = quantiles[tuple(nearest)]
    return np.moveaxis(quantiles, 2, 0)


def enlarge(mesh: np.ndarray, shape: tuple[int, ...], margin: int = 0) -> np.ndarray:
    """Interpolate linearly between the centres of cells that tile an image.

    The mesh has a `margin` of further cells all round. Without one, it is level at the edges.
    """

    def weights(pixels: int, count: int) -> np.ndarray:
        place = (np.arange(pixels) + 0.5) * (count - 2 * margin) / pixels - 0.5 + margin
        return (1 - abs(place.clip(0, count - 1)[:, None] - np.arange(count))).clip(0).astype("f4")

    rows, columns = map(weights, shape, mesh.shape)
    return rows @ mesh.astype(np.float32) @ columns.T


class Plane:
    """An image as a flat array with one spare pixel, which stands for all that lie outside it."""

    def __init__(self, image: np.ndarray, outside: float = 0) -> None:
        self.flat = np.empty(image.size + 1, image.dtype)
        self.image: np.ndarray = self.flat[:-1].reshape(image.shape)
        self.image[...], self.flat[-1] = image, outside

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> Plane:
        """An empty image in single precision."""
        return cls(np.broadcast_to(np.float32(0), shape))

    def index(self, centres: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) indices into `flat` of the boxes about the pixels `centres` (x, y)."""
        ny, nx = self.image.shape
        steps = np.arange(size) - size // 2
        index = (centres @ [1, nx])[:, None] + (steps[:, None] * nx + steps).ravel()
        index = index.reshape(-1, size, size)
        edge = ((centres < size // 2) | (centres >= np.array([nx, ny]) - size // 2)).any(1)
        if edge.any():
            x, y = centres[edge, :1] + steps, centres[edge, 1:] + steps
            outside = ((y < 0) | (y >= ny))[:, :, None] | ((x < 0) | (x >= nx))[:, None]
            index[edge] = np.where(outside, self.image.size, index[edge])
        return index

    def cut(self, centres: np.ndarray, size: int) -> np.ndarray:
        """The boxes about `centres`."""
        return self.flat.take(self.index(centres, size))

    def add(self, centres: np.ndarray, stamps: np.ndarray) -> None:
        """Add square stamps, which may overlap."""
        size = stamps.shape[-1]
        if size < _SLICED_SIZE:
            np.add.at(self.flat, self.index(centres, size).ravel(), stamps.ravel())
            self.flat[-1] = 0
            return
        for (x, y), stamp in zip((centres - size // 2).tolist(), stamps, strict=True):
            under = self.image[max(y, 0) : max(y + size, 0), max(x, 0) : max(x + size, 0)]
            under += stamp[max(-y, 0) :, max(-x, 0) :][: under.shape[0], : under.shape[1]]
