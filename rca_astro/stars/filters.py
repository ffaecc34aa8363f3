"""Smoothing, binning, dilation and labelling, quick enough for whole frames.

Smoothing is written as products with band matrices, which BLAS does several times faster than
`scipy.ndimage` filters the same image.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .maps import Map, in_strips

_BLOCK = 32  # rows or columns in one product: more would multiply mostly by zeros
_TRUNCATE = 3  # sigmas at which a Gaussian kernel ends


def gaussian_kernel(sigma: float) -> np.ndarray:
    """A Gaussian on an odd number of pixels, with a sum of 1."""
    radius = int(_TRUNCATE * sigma + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return kernel / kernel.sum()


def _band(kernel: np.ndarray, count: int, margin: int) -> np.ndarray:
    """The matrix that filters `count` pixels, given with `margin` more at each end."""
    lag = np.arange(count + 2 * margin) - margin - np.arange(count)[:, None] + len(kernel) // 2
    inside = (lag >= 0) & (lag < len(kernel))
    return (kernel[lag.clip(0, len(kernel) - 1)] * inside).astype(np.float32)


def smooth(
    image: np.ndarray,
    kernel: np.ndarray,
    minus: np.ndarray | None = None,
    error: Map | None = None,
) -> np.ndarray:
    """An image filtered by `kernel` along both axes, less the same by the longer kernel `minus`.

    The image is divided by any `error`, and mirrored at its edges. The result is float32.
    """
    (ny, nx), margin = image.shape, len(kernel if minus is None else minus) // 2
    rows = np.pad(np.arange(ny), (margin, margin + -ny % _BLOCK), "symmetric")
    columns = np.pad(np.arange(nx), (margin, margin + -nx % _BLOCK), "symmetric")
    bands = [_band(one, _BLOCK, margin) for one in (kernel, minus) if one is not None]
    smoothed = np.empty(image.shape, np.float32)

    def filtered(strip: np.ndarray, band: np.ndarray) -> np.ndarray:
        blocks = sliding_window_view(band @ strip, band.shape[1], 1)[:, ::_BLOCK]
        return blocks.swapaxes(0, 1) @ band.T

    def fill(part: slice) -> None:
        for start in range(part.start, part.stop, _BLOCK):
            fill_block(start)

    def fill_block(start: int) -> None:
        strip = np.empty((_BLOCK + 2 * margin, len(columns)), np.float32)
        taken = rows[start : start + len(strip)]
        strip[:, margin : margin + nx] = (
            image[taken] if error is None else image[taken] / error[taken]
        )
        for edge in (slice(margin), slice(margin + nx, None)):
            strip[:, edge] = strip[:, columns[edge] + margin]
        blocks = filtered(strip, bands[0])
        if minus is not None:
            blocks -= filtered(strip, bands[1])
        whole = blocks.swapaxes(0, 1).reshape(_BLOCK, -1)
        smoothed[start : start + _BLOCK] = whole[: ny - start, :nx]

    in_strips(fill, image.shape, _BLOCK)
    return smoothed


def smooth_stamps(stamps: np.ndarray, sigma: float) -> np.ndarray:
    """(n, size, size) stamps filtered by a Gaussian, with zeros beyond their edges."""
    band = _band(gaussian_kernel(sigma), stamps.shape[-1], 0)
    return band @ (stamps.reshape(-1, len(band)) @ band).reshape(stamps.shape)


def block_sums(image: np.ndarray, factor: int, over: Map | int = 1) -> np.ndarray:
    """Sums of ``image / over`` in squares of `factor` pixels. The rest at the far edges is lost."""
    ny, nx = (n - n % factor for n in image.shape)
    sums = np.empty((ny // factor, nx // factor), np.float32)

    def fill(part: slice) -> None:
        strip = image[part, :nx] if isinstance(over, int) else image[part, :nx] / over[part, :nx]
        rows = sum((strip[k::factor] for k in range(1, factor)), strip[::factor])
        squares = sum((rows[:, k::factor] for k in range(1, factor)), rows[:, ::factor])
        out = sums[part.start // factor : part.stop // factor]
        np.divide(squares, over if isinstance(over, int) else 1, out=out)

    in_strips(fill, (ny, nx), factor)
    return sums


def patches(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x, y and patch number of each marked pixel. The cost follows their count."""
    width = marked.shape[1]
    y, x = np.divmod(np.flatnonzero(marked), width)
    if not len(x):
        return x, y, x
    index = y * (width + 1) + x  # a spare column keeps the rows' ends apart
    beside = index + np.array([1, width, width + 1, width + 2])[:, None]
    place = np.searchsorted(index, beside).clip(max=len(index) - 1)
    step, pixel = np.nonzero(index[place] == beside)
    links = sparse.coo_array((np.ones(len(pixel)), (pixel, place[step, pixel])), (len(index),) * 2)
    return x, y, connected_components(links, directed=False)[1].astype(np.intp)


def dilate(values: np.ndarray, radius: int) -> np.ndarray:
    """The largest value within a square of this `radius`, along the last two axes."""
    values = values.copy()
    for view in (values, values.swapaxes(-1, -2)):
        for _ in range(radius):
            pairs = np.maximum(view[..., 1:], view[..., :-1])
            view[..., 1:] = pairs
            np.maximum(view[..., :-1], pairs, out=view[..., :-1])
    return values
