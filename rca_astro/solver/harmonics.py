"""The redundant dictionary of graph harmonics (the paper's V), at a cost linear in the stars.

Each graph joins a lattice of landmarks with Gaussian weights of one scale. Its eigenvectors
extend to any point by Nystrom's formula, so the weights need no second interpolation.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from ..numerics.weightmap import WeightMap, region_of

#: Spatial scales as fractions of the field, each with the weakest harmonic that it keeps.
_SPATIAL_SCALES = (
    (1.6, 1e-9), (0.7, 1e-8), (0.38, 1e-6), (0.24, 1e-4),
    (0.16, 3e-4), (0.11, 1e-3), (0.075, 3e-3), (0.05, 1e-2),
)  # fmt: skip
BROAD_GRAPHS = 2  # the first: they hold gradients and curvature, and no more
_EXTRAPOLATION_MARGIN = 0.25  # of the stars' range: beyond it, weights stay as they are
_MIN_GRAPH_SCALE = 1.5  # star spacings: the stars cannot follow a graph of a smaller scale
_USUAL_SCALE = 0.7  # of the field: aberrations vary about this slowly
#: The width of the bumps that stand for a line in a coordinate, in units of its spread.
_LINEAR_BUMP_WIDTH = 300.0
_LABEL_SCALE = 0.1  # labels are whole numbers, so at this scale no two are linked
#: For a further coordinate: scales as fractions of its range, with their expected log variances
_COORDINATE_SCALES = (1.0, 0.0), (0.25, -5.0), (0.06, -9.0)
#: and spatial scales on which its effect may vary, likewise.
_JOINT_SCALES = (_USUAL_SCALE, -2.0), (0.3, -6.0)
_STEP_LEVEL = -1.0  # expected log variance of the steps between detectors, or regions of a mosaic
_RASTER_SIZE = 512  # cells across the bounds: a seam is placed to 0.3% of the field
_MAX_PATCHES = 100  # of an exposure map, which leaves labels for the seams that stars show
_POOL_WIDTH = 0.5  # of the finest graph's scale: harmonics hardly change across such a pool


@dataclass(frozen=True)
class Graph:
    """The leading harmonics of one graph, each scaled by its prior amplitude."""

    centres: np.ndarray  # (n_landmarks, n_axes)
    sharpness: np.ndarray  # (n_axes,)
    extension: np.ndarray  # (n_landmarks, n_harmonics): from bumps to harmonics
    harmonics: np.ndarray  # (n_stars, n_harmonics)
    expected: float  # log of the share of the variance that this graph holds, before any data


def _graph(
    points: np.ndarray, lattice: dict[int, tuple[np.ndarray, float]], cut: float, expected: float
) -> Graph:
    """`lattice` gives the landmarks and the scale along each axis that the graph depends on."""
    sharpness = np.zeros(points.shape[1])
    strengths, vectors, at_stars = [], [], []
    for axis, (marks, scale) in lattice.items():
        sharpness[axis] = 1 / scale
        values, modes = np.linalg.eigh(
            np.exp(-0.5 * (np.subtract.outer(marks, marks) / scale) ** 2)
        )
        values = np.maximum(values, 1e-14)
        strengths.append(values / values[-1])
        vectors.append(modes / np.sqrt(values))
        near = np.exp(-0.5 * (np.subtract.outer(points[:, axis], marks) / scale) ** 2)
        at_stars.append(near @ vectors[-1])
    # A lattice's harmonics are products of those of its axes
    strength = reduce(np.multiply.outer, strengths)
    order = np.argsort(-strength, axis=None, kind="stable")[: np.count_nonzero(strength > cut)]
    picks = np.unravel_index(order, strength.shape)
    harmonics = reduce(np.multiply, [each[:, i] for each, i in zip(at_stars, picks, strict=True)])
    extension = reduce(
        lambda a, b: (a[:, None] * b).reshape(-1, len(order)),
        [each[:, i] for each, i in zip(vectors, picks, strict=True)],
    )
    centres = np.zeros((len(extension), points.shape[1]))
    grids = np.meshgrid(*[marks for marks, _ in lattice.values()], indexing="ij")
    centres[:, list(lattice)] = np.stack(grids, -1).reshape(len(centres), -1)
    return Graph(centres, sharpness, extension, harmonics, expected)


def _expected_level(scale: float) -> float:
    """A spatial graph's log variance before any data: most in gradients, and falling steeply."""
    return float(4 * np.log(min(scale / _USUAL_SCALE, 1)) + 1.5 * (scale > 1))


def _times_axis(graph: Graph, points: np.ndarray, axis: int, expected: float) -> Graph:
    """The harmonics of `graph`, each times one coordinate in units of its spread about its mean."""
    middle, spread = points[:, axis].mean(), points[:, axis].std()
    # The difference of two bumps this far apart is a straight line between them
    along, reach = np.eye(points.shape[1])[axis], _LINEAR_BUMP_WIDTH * spread
    centres = np.concatenate([graph.centres + along * (middle + side * reach) for side in (1, -1)])
    extension = np.r_[graph.extension, -graph.extension] * _LINEAR_BUMP_WIDTH * np.exp(0.5) / 2
    harmonics = graph.harmonics * (points[:, axis, None] - middle) / spread
    return Graph(centres, graph.sharpness + along / reach, extension, harmonics, expected)


def _graphs(points: np.ndarray, labels: tuple[int, ...], linear: tuple[int, ...]) -> list[Graph]:
    """The graphs over position, then those of each further coordinate."""
    low, span = points.min(0), np.ptp(points, axis=0)
    field = span[:2].max()

    def along(axis: int, scale: float, cut: float) -> tuple[np.ndarray, float]:
        # Just enough landmarks to carry the harmonics stronger than `cut`
        count = int(np.ceil(span[axis] / scale * 0.36 * np.sqrt(-np.log(cut)) - np.log10(cut) / 2))
        pad = max(0.0, (0.3 * scale - span[axis]) / 2)  # stars on a line
        return np.linspace(low[axis] - pad, low[axis] + span[axis] + pad, count + 1), scale

    def plane(scale: float, cut: float) -> dict[int, tuple[np.ndarray, float]]:
        return {axis: along(axis, scale * field, cut) for axis in (0, 1)} if field > 0 else {}

    graphs = [
        _graph(points, plane(scale, cut), cut, _expected_level(scale))
        for scale, cut in _SPATIAL_SCALES
        if field > 0 and scale * np.sqrt(len(points)) > _MIN_GRAPH_SCALE
    ]
    for axis in (np.flatnonzero(span[2:] > 0) + 2).tolist():
        if axis in labels:
            graphs.append(
                _graph(points, {axis: (np.unique(points[:, axis]), _LABEL_SCALE)}, 0.5, _STEP_LEVEL)
            )
            # A step in focus acts through the local aberrations, so its effect varies too
            steps = plane(_USUAL_SCALE, 0.01) | {axis: (np.unique(points[:, axis]), _LABEL_SCALE)}
            graphs.append(_graph(points, steps, 0.01, -4.0))
            continue
        if axis in linear:
            origin, one = np.zeros((1, points.shape[1])), np.ones((len(points), 1))
            graphs.append(_times_axis(Graph(origin, origin[0], one[:1], one, 0), points, axis, 0))
            for scale, expected in _JOINT_SCALES if field > 0 else ():
                across = _graph(points, plane(scale, 1e-4), 1e-4, expected)
                graphs.append(_times_axis(across, points, axis, expected - 2))
            continue
        for scale, expected in _COORDINATE_SCALES:
            line = {axis: along(axis, scale * span[axis], 1e-5)}
            graphs.append(_graph(points, line, 1e-5, expected))
        for scale, expected in _JOINT_SCALES:
            both = plane(scale, 1e-4) | {axis: along(axis, span[axis], 1e-4)}
            graphs.append(_graph(points, both, 1e-4, expected))
    return graphs


class Dictionary:
    """A constant, then the harmonics of every graph, side by side.

    In a mosaic, the last graph links the stars of each region, and its harmonics are steps.
    Where the stars are far denser than any graph can follow, neighbours are pooled.
    """

    def __init__(
        self, points: np.ndarray, labels: tuple[int, ...] = (), linear: tuple[int, ...] = ()
    ) -> None:
        self.points, self.graphs = points, _graphs(points, labels, linear)
        self._may_pool = not linear  # neighbours differ in such a coordinate, which shows its slope
        self.regions: np.ndarray | None = None  # a raster of labels that spans the bounds
        self.region, self.region_count = np.zeros(len(points), int), 1
        span = np.ptp(points, axis=0)
        span[:2] = span[:2].max()
        span[list(labels)] = 1e30
        self.bounds = np.array(
            [
                points.min(0) - _EXTRAPOLATION_MARGIN * span,
                points.max(0) + _EXTRAPOLATION_MARGIN * span,
            ]
        )
        self._assemble()

    def _assemble(self) -> None:
        parts = [np.ones((1, len(self.points))), *(graph.harmonics.T for graph in self.graphs)]
        self.harmonics = np.concatenate(parts)  # (n_harmonics, n_stars)
        self.power = np.einsum("hi,hi->h", self.harmonics, self.harmonics) / len(self.points)
        self.graph_of = np.repeat(np.arange(-1, len(self.graphs)), [len(part) for part in parts])
        self.expected = np.array([graph.expected for graph in self.graphs])
        ends = np.cumsum([len(part) for part in parts])
        self.graphs = [  # views, so that the harmonics are held once
            replace(graph, harmonics=self.harmonics[start:end].T)
            for graph, start, end in zip(self.graphs, ends, ends[1:], strict=False)
        ]

        count = len(self.points)
        sharpest = np.max([0 * self.points[0], *(graph.sharpness for graph in self.graphs)], 0)
        cells = np.c_[np.floor(self.points * sharpest / _POOL_WIDTH), self.region]
        _, pool, sizes = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        self._members: sparse.csr_array | None = None
        #: Each star's pool, and the (n_harmonics, n_pools) mean harmonics of the pools.
        self.pool, self.pooled_harmonics = np.arange(count), self.harmonics
        if self._may_pool and 2 * len(sizes) <= count:
            self.pool = pool.ravel()
            self._members = sparse.csr_array((np.ones(count), (self.pool, np.arange(count))))
            self.pooled_harmonics = np.array([self.pooled(row) for row in self.harmonics]) / sizes

    def kinds(self) -> np.ndarray:
        """(3, n_graphs): which are broad graphs of position alone, which fine, and which others."""
        spatial = np.array(
            [g.sharpness[:2].any() and not g.sharpness[2:].any() for g in self.graphs], bool
        )
        broad = spatial & (np.arange(len(spatial)) < BROAD_GRAPHS)
        return np.array([broad, spatial & ~broad, ~spatial])

    def take(self, rows: np.ndarray) -> Dictionary:
        """The same harmonics, at some of the stars."""
        other = copy.copy(self)
        other.points, other.region = self.points[rows], self.region[rows]
        other.graphs = [replace(graph, harmonics=graph.harmonics[rows]) for graph in self.graphs]
        other._assemble()
        return other

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Sums over each pool of `values`, which have a row for each star."""
        return values if self._members is None else self._members @ values

    def within_pools(self, coefficients: np.ndarray) -> np.ndarray:
        """(n_stars, n_functions): by how much these functions differ at a star from its pool."""
        if self._members is None:
            return np.zeros((len(self.points), coefficients.shape[1]))
        at_pools = coefficients.T @ self.pooled_harmonics
        return (coefficients.T @ self.harmonics - at_pools[:, self.pool]).T

    def raster(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels of the regions on their raster, and the x and y of its cells."""
        low, high = self.bounds[:, :2]
        x, y = (low + (high - low) * (np.arange(_RASTER_SIZE)[:, None] + 0.5) / _RASTER_SIZE).T
        blank = np.zeros((_RASTER_SIZE, _RASTER_SIZE), int)
        return blank if self.regions is None else self.regions, x, y[:, None]

    def with_regions(self, regions: np.ndarray) -> Dictionary:
        """The same dictionary, with a step for each of `regions`, a `raster` of labels."""
        other, axes = copy.copy(self), self.points.shape[1]
        other.regions, other.region_count = regions, int(regions.max()) + 1
        other.region = region_of(self.points, regions, self.bounds)
        steps = np.eye(other.region_count)
        graph = Graph(
            np.zeros((0, axes)), np.zeros(axes), steps[:0], steps[other.region], _STEP_LEVEL
        )
        other.graphs = [*(self.graphs if self.regions is None else self.graphs[:-1]), graph]
        other._assemble()
        return other

    def without_regions(self) -> Dictionary:
        """Undo `with_regions`."""
        other = copy.copy(self)
        other.regions, other.region, other.region_count = None, 0 * self.region, 1
        other.graphs = self.graphs[:-1]
        other._assemble()
        return other

    def with_patches(self, labels: np.ndarray, cell: float) -> Dictionary:
        """`with_regions`, for labels on cells of `cell` pixels that start at pixel (0, 0)."""
        if not np.ptp(self.points[:, :2], axis=0).any():
            return self
        _, x, y = self.raster()
        row, column = (
            np.clip((at + 0.5) / cell, 0, count - 1).astype(int)
            for at, count in zip((y, x), labels.shape, strict=True)
        )
        regions = labels[row, column]
        # The fullest patches get a step each; any others, and those with no star, share one
        names, counts = np.unique(region_of(self.points, regions, self.bounds), return_counts=True)
        kept = names[np.argsort(-counts, kind="stable")[:_MAX_PATCHES]]
        if len(kept) < 2:
            return self
        found = regions[..., None] == kept
        return self.with_regions(np.where(found.any(-1), found.argmax(-1), len(kept)))

    def extended_levels(self, levels: np.ndarray) -> np.ndarray:
        """Log variances (each graph's, then the scatter's) that may lack the one of the steps."""
        lacking = levels.shape[-1] == len(self.graphs)
        return np.insert(levels, -1, _STEP_LEVEL, axis=-1) if lacking else levels

    def weight_map(self, coefficients: np.ndarray) -> WeightMap:
        """The functions with these (n_harmonics, n_functions) coefficients, anywhere."""
        origin = np.zeros((1, self.bounds.shape[1]))
        parts = [(origin, origin, coefficients[:1])]
        for index, graph in enumerate(self.graphs):
            own = coefficients[self.graph_of == index]
            if own.any():
                sharpness = np.broadcast_to(graph.sharpness, graph.centres.shape)
                parts.append((graph.centres, sharpness, graph.extension @ own))
        centres, sharpness, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        steps = coefficients[-self.region_count :]
        if self.regions is None or not steps.any():
            return WeightMap(centres, sharpness, values, self.bounds)
        return WeightMap(centres, sharpness, values, self.bounds, self.regions, steps)
