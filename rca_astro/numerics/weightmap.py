"""Functions over the field, as sums of Gaussian bumps, with steps at any seams."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iand, imul

import numpy as np
from scipy import special

from .arrays import freeze_arrays
from .parallel import blocks

_MIN_EXPONENT = -100.0  # along one axis: as good as zero; numbers that underflow are slow
_BUMP_REACH = 6.0  # widths, at which a bump has fallen to 1e-8
_NO_REACH = 9.0  # widths, at which it is lost in rounding
_BUMPS_NEAR_A_CELL = 2000  # about so many of a fine lattice reach the points of one cell
_END_NODES = 9  # that are added at each end of a lattice

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]  # distinct centres, their sharpness, each bump's


def _axes(centres: np.ndarray, sharpness: np.ndarray) -> list[Axis]:
    """Bumps on lattices are products of a few Gaussians along each axis."""
    pairs = (centres + 1j * sharpness).T
    distinct = (np.unique(one, return_inverse=True) for one in pairs)
    return [(values.real, values.imag, which) for values, which in distinct]


def _reaching(low: float, high: float, axis: Axis) -> np.ndarray:
    """Which bumps reach a span of one axis."""
    centres, sharpness, which = axis
    return (abs(centres.clip(low, high) - centres) * sharpness < _NO_REACH)[which]


def _products(points: np.ndarray, axes: list[Axis]) -> np.ndarray:
    """(n_bumps, n_points) values."""

    def along(at: np.ndarray, axis: Axis) -> np.ndarray:
        centres, sharpness, which = axis
        exponent = -0.5 * ((at - centres[:, None]) * sharpness[:, None]) ** 2
        return np.exp(np.maximum(exponent, _MIN_EXPONENT))[which]

    return reduce(imul, map(along, points.T, axes))


def bumps(points: np.ndarray, centres: np.ndarray, sharpness: np.ndarray) -> np.ndarray:
    """(n_points, n_bumps) values of Gaussians whose inverse widths are `sharpness`."""
    if not points.shape[1]:
        return np.ones((len(points), len(centres)))
    return _products(points, _axes(centres, sharpness)).T


def region_of(points: np.ndarray, regions: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The value at each point of a raster that spans `bounds` in x and y."""
    low, high = bounds[:, :2]
    cells = np.array(regions.shape[::-1])
    column, row = np.clip((points[:, :2] - low) / (high - low) * cells, 0, cells - 1).astype(int).T
    return regions[row, column]


def _interpolator(nodes: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Bumps' centres and sharpness, and the matrix from values at `nodes` to their heights."""
    if len(nodes) == 1:
        return nodes, 0.0, np.ones((1, 1))
    spacing = nodes[1] - nodes[0]
    # Beyond the ends the values go on along their slope and fade, or the bumps would ring there
    extended = np.pad(
        np.eye(len(nodes)), ((_END_NODES,) * 2, (0, 0)), "reflect", reflect_type="odd"
    )
    index = np.arange(len(extended)) - _END_NODES
    beyond = np.abs(index - index.clip(0, len(nodes) - 1)) / _END_NODES
    extended *= special.erfc(5 * (beyond[:, None] - 0.55)) / 2
    overlaps = np.exp(-0.5 * np.subtract.outer(index, index) ** 2)
    return nodes[0] + spacing * index, 1 / spacing, np.linalg.solve(overlaps, extended)


@dataclass(frozen=True)
class WeightMap:
    """Several functions of a point (x, y, then any other coordinates).

    Harmonics of a Gaussian-weight graph extend to any point as sums of bumps on its landmarks,
    so this one form holds them all. A bump of zero sharpness along an axis ignores that axis.
    Points are clipped to `bounds`, so that nothing grows far from the stars.

    In a mosaic, each of the `regions` adds its own row of `steps`.
    """

    centres: np.ndarray  # (n_bumps, n_axes)
    sharpness: np.ndarray  # (n_bumps, n_axes)
    coefficients: np.ndarray  # (n_bumps, n_functions); float64, since broad bumps cancel
    bounds: np.ndarray  # (2, n_axes): lowest and highest
    regions: np.ndarray | None = None  # (ny, nx) uint8 labels, on a raster that spans the bounds
    steps: np.ndarray | None = None  # (n_regions, n_functions)

    def __post_init__(self) -> None:
        freeze_arrays(self, regions=np.uint8)

    @classmethod
    def constant(cls, values: np.ndarray, n_axes: int = 2) -> WeightMap:
        """Functions that take `values` everywhere."""
        origin = np.zeros((1, n_axes))
        return cls(origin, origin, np.array(values, dtype=float)[None], np.zeros((2, n_axes)))

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> WeightMap:
        """Smooth functions with these (ny, nx, n_functions) `values` at evenly spaced nodes."""
        (across, x_sharpness, columns), (down, y_sharpness, rows) = map(_interpolator, (x, y))
        coefficients = np.einsum("ay,bx,yxf->abf", rows, columns, values, optimize=True)
        centres = np.stack(np.meshgrid(across, down), -1).reshape(-1, 2)
        sharpness = np.tile([x_sharpness, y_sharpness], (len(centres), 1))
        bounds = np.array([(x[0], y[0]), (x[-1], y[-1])])
        return cls(centres, sharpness, coefficients.reshape(len(centres), -1), bounds)

    @cached_property
    def _lattice(self) -> list[Axis]:
        return _axes(self.centres, self.sharpness)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(n_points, n_functions) values at (n_points, n_axes) `points`."""
        points = np.clip(points, *self.bounds)
        values = np.empty((len(points), self.coefficients.shape[1]))
        # Points that lie together feel few of the fine bumps, so they are taken cell by cell.
        cells = (points - self.bounds[0])[:, :2] * self.sharpness[:, :2].max(0) // _NO_REACH
        order = np.lexsort(cells.T)
        count = min(len(self.centres), _BUMPS_NEAR_A_CELL)
        for part in (order[some] for some in blocks(len(points), count)):
            ends = zip(points[part].min(0), points[part].max(0), self._lattice, strict=True)
            near = np.flatnonzero(reduce(iand, (_reaching(*one) for one in ends)))
            axes = [(centres, widths, which[near]) for centres, widths, which in self._lattice]
            coefficients = self.coefficients[near]
            for rows in (part[some] for some in blocks(len(part), len(near))):
                values[rows] = _products(points[rows], axes).T @ coefficients
        return values + self.step(points)

    def step(self, points: np.ndarray) -> np.ndarray | float:
        """What the regions add to the bumps' sum: (n_points, n_functions), or 0 with no seam."""
        if self.regions is None or self.steps is None:
            return 0.0
        return self.steps[region_of(points, self.regions, self.bounds)]

    def mixed(self, matrix: np.ndarray) -> WeightMap:
        """The functions ``self(points) @ matrix``."""
        steps = None if self.steps is None else self.steps @ matrix
        return replace(self, coefficients=self.coefficients @ matrix, steps=steps)

    def beside(self, other: WeightMap) -> WeightMap:
        """These functions, then the `other`s, within its bounds. Seams in both must be the same."""
        counts = self.coefficients.shape[1], other.coefficients.shape[1]
        paddings = ((0, 0), (0, counts[1])), ((0, 0), (counts[0], 0))
        both = list(zip((self.within(other.bounds), other), paddings, strict=True))
        steps = [np.pad(one.steps, pad) for one, pad in both if one.steps is not None]
        return WeightMap(
            np.r_[self.centres, other.centres],
            np.r_[self.sharpness, other.sharpness],
            np.concatenate([np.pad(one.coefficients, pad) for one, pad in both]),
            other.bounds,
            both[0][0].regions if other.regions is None else other.regions,
            np.sum(steps, 0) if steps else None,
        )

    def within(self, bounds: np.ndarray) -> WeightMap:
        """The same bumps and seams, held beyond other `bounds`."""
        if self.regions is None or np.array_equal(bounds, self.bounds):
            return replace(self, bounds=bounds)
        cells = (np.indices(self.regions.shape)[::-1].reshape(2, -1).T + 0.5) / self.regions.T.shape
        points = bounds[0, :2] + cells * np.ptp(bounds[:, :2], axis=0)
        regions = region_of(points, self.regions, self.bounds).reshape(self.regions.shape)
        return replace(self, bounds=bounds, regions=regions)

    def with_axes(self, n_axes: int) -> WeightMap:
        """The same functions, of points with further coordinates that they ignore."""
        further = (0, 0), (0, n_axes - self.bounds.shape[1])
        centres, sharpness, bounds = (
            np.pad(one, further) for one in (self.centres, self.sharpness, self.bounds)
        )
        return replace(self, centres=centres, sharpness=sharpness, bounds=bounds)

    def near(self, box: np.ndarray) -> WeightMap:
        """The functions less the bumps that miss a `box`: its lowest and highest (x, y)."""
        outside = self.centres[:, :2] - np.clip(self.centres[:, :2], *box)
        keep = np.hypot(*(outside * self.sharpness[:, :2]).T) < _BUMP_REACH
        return replace(
            self,
            centres=self.centres[keep],
            sharpness=self.sharpness[keep],
            coefficients=self.coefficients[keep],
        )
