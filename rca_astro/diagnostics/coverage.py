"""How much of the frame the stars vouch for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy import ndimage
from scipy.spatial import KDTree

from ..model.field import PSFField
from .checks import positions
from .shapes import round_size_squared

FRAME_SHARE = 0.9  # on which the bounds hold; a gap is named if it takes the rest
_CELLS_PER_SIDE = 32  # along the frame's longer side
_MAX_SHAPE_OFFSET = 0.1  # in size and distortion: a source so near a region's PSF may be its star
_MAX_DISTANCE_RATIO = 1.5  # to the nearest star's: a seam may pass on either side of the point
_TESTED_SPACINGS = 0.7  # four in five random stars have a neighbour within so many mean spacings
#: A gap is at least so many mean spacings in radius, which random stars seldom leave ...
_MIN_GAP_SPACINGS = 1.8
_GAP_RADIUS_RANGE = 0.08, 0.3  # ... but within these fractions of the frame's size
#: The excess of rejected sources that puts a gap in doubt. A gap is rare, so a hint is enough.
_MIN_EXCESS_SIGMAS, _MIN_REJECTED = 1.5, 3


@dataclass(frozen=True)
class Gap:
    """The largest part of the frame that has no star."""

    share: float  # of the frame
    box: list[int]  # its lowest and highest x, then y
    farthest: np.ndarray  # (x, y) of its point that is farthest from a star
    cells: np.ndarray  # (ny, nx) over the frame: True inside it
    lost_stars: int  # the rejected sources in it, if they are denser than elsewhere; else 0


@dataclass(frozen=True)
class Coverage:
    """Points all over the frame's data, and the stars that shaped the model."""

    stars: np.ndarray  # (n_stars, 2)
    points: np.ndarray  # (n_points, 2): the stars again, if the frame's shape is unknown
    size: float  # the side of a square with the frame's area, in pixels
    cells: np.ndarray | None = None  # (ny, nx): True for each of the grid's points that is kept

    @classmethod
    def of(
        cls, stars: np.ndarray, shape: list[int] | None, covered: list | None = None
    ) -> Coverage:
        """For a frame of this (ny, nx) `shape`. `covered` is a coarse map of where it has data."""
        if shape is None:
            return cls(stars, stars, max(float(np.ptp(stars, axis=0).mean()), 1.0))
        rows, columns = (max(round(_CELLS_PER_SIDE * n / max(shape)), 1) for n in shape)
        u, v = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (columns, rows)))
        data = np.array(covered if np.any(covered) else [[1]], bool)
        cells = data[(v * data.shape[0]).astype(int), (u * data.shape[1]).astype(int)]
        cells = cells if cells.any() else ~cells
        points = np.c_[u[cells], v[cells]] * shape[::-1] - 0.5
        return cls(stars, points, float(np.sqrt(np.prod(shape) * cells.mean())), cells)

    @property
    def spacing(self) -> float:
        """How far from a star the held-out ones test the model, as a fraction of the frame."""
        return _TESTED_SPACINGS / float(np.sqrt(len(self.stars)))

    def distances(self) -> np.ndarray:
        """From each point to the nearest star, as a fraction of the frame's size."""
        return KDTree(self.stars).query(self.points)[0] / self.size

    def gap(self, rejected: np.ndarray) -> Gap | None:
        """The largest gap, if it takes a tenth of the frame. `rejected` are (n, 2) positions."""
        radius = np.clip(_MIN_GAP_SPACINGS / np.sqrt(len(self.stars)), *_GAP_RADIUS_RANGE)
        centres = self.points[self.distances() > radius]
        if self.cells is None or not len(centres):
            return None
        empty = np.zeros_like(self.cells)
        reach = max(radius - self.spacing, 1e-9) * self.size
        empty[self.cells] = KDTree(centres).query(self.points)[0] < reach
        labels = ndimage.label(empty)[0]
        largest = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
        inside = largest[self.cells]
        share = float(inside.mean())
        if share < 1 - FRAME_SHARE:
            return None
        low, high = self.points[inside].min(0), self.points[inside].max(0)
        half = self.size / np.sqrt(len(self.points)) / 2
        box = np.c_[low - half + 0.5, high + half - 0.5].clip(0).round().astype(int)
        count = int(inside[KDTree(self.points).query(rejected)[1]].sum())
        expected = share * len(rejected)
        dense = count >= max(
            expected + _MIN_EXCESS_SIGMAS * np.sqrt(expected * (1 - share)), _MIN_REJECTED
        )
        farthest = self.points[np.argmax(self.distances() * inside)]
        return Gap(share, box.ravel().tolist(), farthest, largest, count * bool(dense))


def log_sizes(field: PSFField, xy: np.ndarray) -> np.ndarray:
    """The model's ln R^2 at (n, 2) positions."""
    return np.log(round_size_squared(field.psf(*xy.T), field.oversampling))


def seam_errors(field: PSFField, rejected: Table, cover: Coverage) -> np.ndarray:
    """At each point, the step in ln R^2 to its nearest stars, if the model has a seam between.

    The stars place a seam only as well as they crowd it, and holding some out does not move it.
    A `rejected` source with the shape that the model has elsewhere may be a star on the wrong side.
    """
    if field.weight_map.regions is None:
        return np.zeros(len(cover.points))
    others = list(field.coordinates.values())
    xy = np.r_[cover.stars, positions(rejected), cover.points]
    steps = field.weight_map.step(np.c_[xy, np.tile(others, (len(xy), 1))])
    _, first, region = np.unique(steps, axis=0, return_index=True, return_inverse=True)
    # One size a region: the smooth change within it is allowed for elsewhere.
    levels = log_sizes(field, xy[first])
    stars, sources, points = np.split(levels[region], np.cumsum([len(cover.stars), len(rejected)]))

    sources = sources + np.asarray(rejected["dsize"])
    apart = np.abs(sources[:, None] - levels)
    alike = np.maximum(apart.min(1), np.hypot(rejected["de1"], rejected["de2"])) < _MAX_SHAPE_OFFSET
    alike &= rejected["dsize_error"] < _MAX_SHAPE_OFFSET
    known = np.r_[stars, levels[apart.argmin(1)][alike]]
    tree = KDTree(np.r_[cover.stars, positions(rejected)[alike]])
    distance, nearest = tree.query(cover.points, np.arange(min(len(known), 4)) + 1)
    as_near = distance <= _MAX_DISTANCE_RATIO * distance[:, :1]
    return np.max(np.abs(known[nearest] - points[:, None]) * as_near, 1)
