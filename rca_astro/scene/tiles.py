"""Tiles that overlap, so that the time and memory of a fit grow only with the image's area."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from .planes import Window

_MAX_SIDE = 1400  # pixels, without the margins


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

    def depth(self, xy: np.ndarray) -> np.ndarray:
        """How far inside its own pixels positions lie. Sides with no tile beyond do not count."""
        own, fitted = (
            np.array([(part.start, part.stop) for part in window[::-1]])
            for window in (self.own, self.fitted)
        )
        low, high = np.where(own == fitted, [-np.inf, np.inf], own).T
        return np.minimum(xy + 0.5 - low, high - 0.5 - xy).min(1)


def tiles(window: Window, margin: int) -> list[Tile]:
    """Even tiles that cover a window of an image."""
    axes = []
    for start, stop in ((part.start, part.stop) for part in window):
        count = -((start - stop) // max(_MAX_SIDE, 6 * margin))
        ends = pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
        axes.append([
            (slice(low, high), slice(max(low - margin, start), min(high + margin, stop)))
            for low, high in ends
        ])  # fmt: skip
    return [Tile((y[0], x[0]), (y[1], x[1])) for y, x in product(*axes)]
