"""Fine PSF images on the detector's pixels, with their derivatives in position."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..numerics.arrays import flush_to_zero
from ..numerics.parallel import long_blocks
from ..numerics.sampling import LANCZOS_ORDER, lanczos, windows

SLOPES = ((1, 0), (0, 1))  # the orders of the derivatives in x and in y
_STEPS = 8192  # tabulated shifts in one sample: their rounding is below the kernel's own ripple
_REACH = LANCZOS_ORDER + 1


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
    for part in long_blocks(len(psfs), max(ny, down * high) * max(nx, along * wide)):
        x, y = offsets[part].T
        # All orders in one product: for a small stamp, the call costs more than its sums.
        rows = sampling(y, high, ny, factor, int(down)) @ psfs[part]
        every = rows @ sampling(x, wide, nx, factor, int(along)).mT
        every = every.reshape(-1, down, high, along, wide)
        for slot, (along_x, along_y) in enumerate(orders):
            drawn[part, slot] = every[:, along_y, :, along_x]
    return drawn
