"""Products of images with matrices whose rows each reach only a few neighbouring pixels."""

from __future__ import annotations

import numpy as np

_BLOCK = 64  # pixels in one product: more would multiply mostly by zeros


class Banded:
    """A (n, pixels) matrix that is zero away from its diagonal, held as dense blocks."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._count, self._blocks = len(matrix), []
        for start in range(0, matrix.shape[1], _BLOCK):
            pixels = slice(start, start + _BLOCK)
            if (used := np.flatnonzero(matrix[:, pixels].any(1))).size:
                rows = slice(used[0], used[-1] + 1)
                self._blocks.append((rows, pixels, matrix[rows, pixels].astype(np.float32)))

    def __matmul__(self, image: np.ndarray) -> np.ndarray:
        result = np.zeros((self._count, image.shape[1]), np.float32)
        for rows, pixels, block in self._blocks:
            result[rows] += block @ image[pixels]
        return result


def project(down: Banded, image: np.ndarray, along: Banded) -> np.ndarray:
    """``down @ image @ along.T``."""
    return (along @ (down @ image).T).T
