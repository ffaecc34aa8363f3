"""Where an image may hold a straight ridge: the peaks of its Radon transform."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..planes import binned_formula
from .pattern import spread

_CELLS = 128, 256  # along the image, once it is binned: for a small one, and for a large one
_LARGE = 800  # pixels a side
_CLIP_SIGMAS = 3.0, 2.0  # of pixels and of cells: a star counts for no more than a piece of trail
_SKY_BOX, _NOISE_BOX = 7, 15  # in cells
_MAX_RIDGES = 4  # if so many in turn are no trail, none is left
_MIN_SIGMAS = 5.5  # noise alone passes it on one of a few hundred images


@dataclass(frozen=True)
class Line:
    """``y = start + slope * x``, good to a few `cell` pixels; x and y are swapped if `steep`."""

    steep: bool
    start: float
    slope: float
    cell: int


def ridges(light: np.ndarray, most: int = _MAX_RIDGES) -> list[Line]:
    """Up to `most` lines along which the image is brighter than beside them, the surest first."""
    side = _CELLS[max(light.shape) > _LARGE]
    cell = -(-max(light.shape) // side)
    if min(light.shape) < _NOISE_BOX * cell:
        return []
    cells, found = _contrast(light, cell), []
    for steep in (False, True):
        for way in (1, -1):
            image = (cells.T if steep else cells)[::way]
            for score, start, slope in _peaks(image, side, most):
                start = start if way > 0 else len(image) - 1 - start
                middle = (cell - 1) / 2 * (1 - way * slope)
                found.append((score, Line(steep, start * cell + middle, way * slope, cell)))
    return [line for _, line in sorted(found, key=lambda one: -one[0])[:most]]


def _contrast(light: np.ndarray, cell: int) -> np.ndarray:
    """The binned image less its local level, over its local scatter, and clipped."""
    limit = np.float32(_CLIP_SIGMAS[0] * spread(light[:: len(light) // 32 + 1]))
    cells = binned_formula(lambda v: np.where(v == v, v.clip(-limit, limit), 0), cell, light)
    # Clipped, a bright source digs no moat.
    rough = cells - ndimage.uniform_filter(cells, _SKY_BOX)
    limit = np.float32(_CLIP_SIGMAS[1] * spread(rough[::3]))
    cells -= ndimage.uniform_filter(cells - (rough - limit).clip(0), _SKY_BOX)
    scatter = 1.25 * ndimage.uniform_filter(abs(cells).clip(max=2 * limit), _NOISE_BOX)
    cells /= np.maximum(scatter, limit / 4 + 1e-20)
    cells = cells.clip(-_CLIP_SIGMAS[1], _CLIP_SIGMAS[1])
    return cells - cells.mean()


def _peaks(image: np.ndarray, side: int, most: int) -> list[tuple[float, float, float]]:
    """The significance, start and slope of the best lines that rise by 0 to 45 degrees."""
    (ny, nx), sums = image.shape, line_sums(image, side)
    slope = (np.arange(side, dtype=np.float32)[:, None] + 1e-3) / (side - 1)
    start = np.arange(-side, ny, dtype=np.float32)
    length = ((ny - start) / slope).clip(0, nx) - (-start / slope).clip(0, nx)
    scores = sums / np.sqrt(length.clip(_NOISE_BOX))
    scores /= max(spread(scores[::4, side::2]), 0.5)
    found = []
    for _ in range(most):
        rise, at = np.unravel_index(scores.argmax(), scores.shape)
        if scores[rise, at] < _MIN_SIGMAS:
            break
        found.append((float(scores[rise, at]), float(start[at]), float(slope[rise, 0])))
        # Lines that cross this one at a small angle share its light.
        gap, turn = start - start[at], (slope - slope[rise]) * nx
        crossing = (np.minimum(gap, gap + turn) < 3) & (np.maximum(gap, gap + turn) > -3)
        scores[crossing & (abs(turn) < side / 6)] = 0
    return found


def line_sums(image: np.ndarray, side: int) -> np.ndarray:
    """(side, side + ny) sums along lines, by their rise over `side` columns and first row + `side`.

    Lines over 2n columns are joined from those over n (Brady 1998, SIAM J. Comput. 27, 107), so
    `side` is a power of two.
    """
    ny, nx = image.shape
    sums = np.zeros((side, 1, 2 * side + ny), np.float32)  # strip, rise, first row
    sums[:nx, 0, side : side + ny] = image.T
    while len(sums) > 1:
        rises, rows = sums.shape[1], side + ny
        joined = np.zeros((len(sums) // 2, 2 * rises, sums.shape[2]), np.float32)
        for jump in (0, 1):
            later = sliding_window_view(sums[1::2, :, jump:], rows, 2).diagonal(0, 1, 2)
            np.add(sums[::2, :, :rows], later.swapaxes(1, 2), out=joined[:, jump::2, :rows])
        sums = joined
    return sums[0, :, : side + ny]
