"""Fine PSF images on the detector's pixels, and those pixels' places in an image."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...numerics.arrays import flush_to_zero
from ...numerics.sampling import LANCZOS_ORDER, lanczos, windows

SLOPES = ((1, 0), (0, 1))  # the orders of the derivatives in x and in y
_STEPS = 8192  # tabulated shifts in one sample: their rounding is below the kernel's own ripple
_REACH = LANCZOS_ORDER + 1
_BLOCK_SAMPLES = 300_000  # worked on at once: they stay in the cache
_WORTH_A_SLICE = 36  # pixels a side: larger stamps are added sooner one by one than by an index
_STRIP_PIXELS = 32_000  # likewise, in each of the several images that a formula takes


@cache
def _exact_kernel(order: int) -> np.ndarray:
    """The interpolation kernel, or a derivative of it as the star moves by one sample."""
    if not order:
        half = flush_to_zero(lanczos(np.arange(_REACH * _STEPS + 1) / _STEPS))
        return np.r_[half[:0:-1], half]
    values = -np.gradient(_exact_kernel(order - 1), 1 / _STEPS)
    # The kernel's curvature jumps at its ends.
    values[: _STEPS + 2] = values[-_STEPS - 2 :] = 0
    return values


@cache
def _kernels(count: int, factor: int) -> np.ndarray:
    """(n_shifts, count, n_lags): for each shift within a sample, the first `count` orders."""
    tables = [
        _exact_kernel(k)[:-1].reshape(-1, _STEPS).T[:, ::-1] * factor**k for k in range(count)
    ]
    return np.stack(tables, 1).astype(np.float32, order="C")


def sampling(offsets: np.ndarray, pixels: int, samples: int, factor: int, count: int) -> np.ndarray:
    """`solver.sampling.sampling_matrices` from a table, above their derivatives in the offset.

    The result is (n, count * pixels, samples), for the orders below `count`.
    """
    width, length = 2 * _REACH, samples + factor * (pixels - 1)
    top = factor * (pixels - 1 - pixels // 2) + samples // 2
    whole, shift = np.divmod(np.rint(offsets * (-factor * _STEPS)).astype(np.intp), _STEPS)
    # Each star's kernel is set into a line of all lags, whose spare ends take what falls outside.
    lines = np.zeros((len(offsets), count, length + 2 * width), np.float32)
    first = np.minimum(np.maximum(whole + (top + _REACH + 1), 0), length + width)
    shape = len(first), length + width + 1, count, width
    star, order, lag = lines.strides
    places = np.ndarray(shape, np.float32, lines, strides=(star, lag, order, lag))
    places[np.arange(len(first)), first] = _kernels(count, factor)[shift]
    matrices = windows(lines.reshape(-1, lines.shape[2]), pixels, samples, factor, spare=width)
    return matrices.reshape(len(offsets), count * pixels, samples)


def draw(
    psfs: np.ndarray,
    factor: int,
    offsets: np.ndarray,
    shape: tuple[int, ...],
    orders: tuple[tuple[int, int], ...] = ((0, 0),),
    out: np.ndarray | None = None,
) -> np.ndarray:
    """(n, len(orders), *shape) unit stars, `offsets` (x, y) from their stamps' middle pixels.

    Each of `orders` says how often the star is differentiated by its x and its y.
    """
    drawn = np.empty((len(psfs), len(orders), *shape), np.float32) if out is None else out
    # A small stamp is reached only by the PSF's middle.
    reach = int(factor * (max(shape) // 2 + abs(offsets).max(initial=0))) + _REACH
    psfs = psfs[:, *(slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in psfs.shape[1:])]
    ny, nx = psfs.shape[1:]
    (high, wide), (along, down) = shape, np.max(orders, 0) + 1
    for part in blocks(len(psfs), max(ny, down * high) * max(nx, along * wide)):
        x, y = offsets[part].T
        # All orders in one product: for a small stamp, the call costs more than its sums.
        rows = sampling(y, high, ny, factor, int(down)) @ psfs[part]
        every = rows @ sampling(x, wide, nx, factor, int(along)).mT
        every = every.reshape(-1, down, high, along, wide)
        for slot, (along_x, along_y) in enumerate(orders):
            drawn[part, slot] = every[:, along_y, :, along_x]
    return drawn


def blocks(count: int, samples_each: int) -> list[slice]:
    """Runs of stars that are few enough to work on at once."""
    step = max(_BLOCK_SAMPLES // samples_each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def pixelwise(
    function: Callable[..., np.ndarray], *images: Any, out: np.ndarray | None = None
) -> np.ndarray:
    """A `function` of images or single numbers, pixel by pixel. The first must be an image.

    It is worked out in strips, whose temporary arrays stay in the cache.
    """
    count, *rest = shape = np.shape(images[0])
    step = max(_STRIP_PIXELS // math.prod(rest), 1)
    for start in range(0, max(count, 1), step):
        strip = slice(start, start + step)
        values = function(*(one[strip] if getattr(one, "ndim", 0) else one for one in images))
        out = np.empty(shape, values.dtype) if out is None else out
        out[strip] = values
    assert out is not None
    return out


def middle(stamps: np.ndarray, size: int) -> np.ndarray:
    """The central `size` x `size` pixels of odd, square stamps."""
    part = slice((stamps.shape[-1] - size) // 2, (stamps.shape[-1] + size) // 2)
    return stamps[..., part, part]


class Plane:
    """An image as a flat array with one spare pixel, which stands for all that lie outside it."""

    def __init__(self, image: np.ndarray, outside: float = 0) -> None:
        self.flat = np.empty(image.size + 1, image.dtype)
        self.image: np.ndarray = self.flat[:-1].reshape(image.shape)
        self.image[...], self.flat[-1] = image, outside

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
        if size < _WORTH_A_SLICE:
            np.add.at(self.flat, self.index(centres, size).ravel(), stamps.ravel())
            self.flat[-1] = 0
            return
        for (x, y), stamp in zip((centres - size // 2).tolist(), stamps, strict=True):
            under = self.image[max(y, 0) : max(y + size, 0), max(x, 0) : max(x + size, 0)]
            under += stamp[max(-y, 0) :, max(-x, 0) :][: under.shape[0], : under.shape[1]]


def pick(image: np.ndarray | float, index: np.ndarray | None) -> np.ndarray:
    """An image at flat pixels, or whole for None. One number stands for a uniform image."""
    values = np.asarray(image, np.float32)
    return values if index is None or not values.ndim else values.take(index, mode="clip")


def nearest_pixel(xy: np.ndarray) -> np.ndarray:
    """The whole pixels that hold positions."""
    return np.rint(xy).astype(np.intp)
