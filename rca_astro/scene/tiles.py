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
    def core(self) -> Window:
        """Among the fitted pixels, those that no other tile fits."""
        return self._less_margins(2)

    @property
    def seams(self) -> list[Window]:
        """Among the fitted pixels, the rest of its own: four strips about the `core`."""
        (y, x), (rows, columns) = self._less_margins(1), self.core
        return [
            (slice(y.start, rows.start), x),
            (slice(rows.stop, y.stop), x),
            (rows, slice(x.start, columns.start)),
            (rows, slice(columns.stop, x.stop)),
        ]

    def _less_margins(self, count: int) -> Window:
        y, x = (
            slice(
                count * (own.start - fit.start),
                fit.stop - fit.start - count * (fit.stop - own.stop),
            )
            for own, fit in zip(self.own, self.fitted, strict=True)
        )
        return y, x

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
