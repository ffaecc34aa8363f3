"""A small picture of an image, on which the report marks the stars."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

_LONGEST_SIDE = 320  # at most 100 kB in a model file
_BLACK, _WHITE = -2.0, 1000.0  # above the sky, in units of the picture's scatter


def block_size(shape: tuple[int, ...], longest: int = _LONGEST_SIDE) -> int:
    """The pixels across a block, for a picture of at most `longest` blocks a side."""
    return int(min(-(-max(shape) // longest), min(shape)))


def block_means(image: np.ndarray, longest: int = _LONGEST_SIDE) -> tuple[np.ndarray, int]:
    """`image` binned to at most `longest` blocks a side, and the pixels across a block."""
    binning = block_size(image.shape, longest)
    ny, nx = (n // binning for n in image.shape)
    # Whole rows first: that reads the image once, in order, and copies nothing.
    rows = image[: ny * binning].reshape(ny, binning, -1).sum(1)
    sums = rows[:, : nx * binning].reshape(ny, nx, binning).sum(2, dtype=float)
    return sums / binning**2, binning


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """Means of blocks of `binning` x `binning` pixels, as 8-bit greys on an asinh stretch."""

    pixels: np.ndarray
    binning: int

    def __deepcopy__(self, memo: dict[int, Any]) -> Preview:
        return self

    @classmethod
    def of(cls, image: np.ndarray) -> Preview:
        """The preview of a finite 2-D `image`. Partial blocks at its far edges are left out."""
        blocks, binning = block_means(image)
        # Masked pixels share one value, and a mosaic may be mostly blank: count each value once.
        low, sky = np.quantile(np.unique(blocks), [0.16, 0.5])
        scaled = np.clip((blocks - sky) / ((sky - low) or 1), _BLACK, _WHITE)
        greys = np.interp(np.arcsinh(scaled), np.arcsinh([_BLACK, _WHITE]), [0, 255])
        return cls(greys.round().astype(np.uint8), binning)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top of the picture, in the image's 0-based pixels."""
        height, width = np.multiply(self.pixels.shape, self.binning)
        return -0.5, width - 0.5, -0.5, height - 0.5
