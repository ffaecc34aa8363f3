"""Which points lie near which."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree


def tree(points: np.ndarray) -> KDTree:
    """A tree for a single search, which would not repay the time to balance it."""
    return KDTree(points, leafsize=16, compact_nodes=False, balanced_tree=False)


def distance_to(points: np.ndarray, others: np.ndarray, most: float = np.inf) -> np.ndarray:
    """From each of (n, 2) `points` to the nearest of `others`; inf if none is within `most`."""
    if not (len(points) and len(others)):
        return np.full(len(points), np.inf)
    return tree(others).query(points, distance_upper_bound=most)[0]


def is_near(points: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Which `points` have one of `others` within `radius`."""
    return np.isfinite(distance_to(points, others, radius))


def close_pairs(xy: np.ndarray, rank: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each pair within `radius`: the one of lower `rank`, and the other."""
    pairs = tree(xy).query_pairs(radius, output_type="ndarray")[:, ::-1]
    weak, strong = np.take_along_axis(pairs, np.argsort(rank[pairs], 1, kind="stable"), 1).T
    return weak, strong


def touching_groups(pixels: np.ndarray, width: int) -> np.ndarray:
    """From 0, the group of each of some flat `pixels` of an image. Corners touch too.

    For a few pixels of a large image, this is far quicker than `scipy.ndimage.label`.
    """
    pairs = tree(np.c_[np.divmod(pixels, width)]).query_pairs(1.5, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(pixels),) * 2)
    return csgraph.connected_components(links, directed=False)[1]
