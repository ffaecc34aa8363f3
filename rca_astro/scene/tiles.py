"""Tiles that overlap, so that the time and memory of a fit grow only with the image's area."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from .planes import Window

_MAX_SIDE = 1100  # pixels, without the margins


@dataclass(frozen=True)
class Tile:
    """The pixels that a tile answers for, and the wider ones that it fits."""

    own: Window
    fitted: Window

    @property
    def origin(self) -> np.ndarray:
        """The x and y of the first fitted pixel."""
        return np.array([part.start for part in self.fitted[::-1]])

    @property
    def inner(self) -> Window:
        """Its own pixels among the fitted ones."""
        (y, x), (x0, y0) = self.own, self.origin
        return slice(y.start - y0, y.stop - y0), slice(x.start - x0, x.stop - x0)

    def depth(self, xy: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """How far inside its own pixels positions lie. The image's edges do not count."""
        low, high = np.array([(part.start, part.stop) for part in self.own[::-1]], float).T
        low[low == 0], high[high == shape[::-1]] = -np.inf, np.inf
        return np.minimum(xy + 0.5 - low, high - 0.5 - xy).min(1)


def tiles(shape: tuple[int, ...], margin: int) -> list[Tile]:
    """Even tiles that cover an image."""
    counts = [-(-n // max(_MAX_SIDE, 6 * margin)) for n in shape]
    axes = [
        [
            (slice(low, high), slice(max(low - margin, 0), min(high + margin, n)))
            for low, high in pairwise(np.linspace(0, n, count + 1).astype(int).tolist())
        ]
        for n, count in zip(shape, counts, strict=True)
    ]
    return [Tile((y[0], x[0]), (y[1], x[1])) for y, x in product(*axes)]
