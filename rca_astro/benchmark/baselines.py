"""The denoisers that the paper compares with. They need centred, well-sampled stamps."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..stars.container import Stars
from .scoring import Model


def _nearest_star(stars: Stars, rows: np.ndarray) -> Model:
    """Neither method has a notion of position, so between stars each gives the nearest one."""
    tree, images = KDTree(stars.positions), rows.reshape(stars.stamps.shape)
    return lambda x, y: images[tree.query(np.c_[x, y])[1]]


def _project(rows: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows on their best affine subspace, and their coordinates in it."""
    mean = rows.mean(0)
    left, values, right = np.linalg.svd(rows - mean, full_matrices=False)
    coordinates = (left * values)[:, :dimension]
    return mean + coordinates @ right[:dimension], coordinates


def pca(stars: Stars, oversampling: int, *, components: int = 10) -> Model:
    """Each stamp's projection on the leading principal components."""
    rows = stars.stamps.reshape(len(stars), -1).astype(float)
    return _nearest_star(stars, _project(rows, components)[0])


def gmra(stars: Stars, oversampling: int, *, dimension: int = 2) -> Model:
    """Geometric multi-resolution analysis: planes that follow the manifold of the stamps.

    A cell is halved along its first principal axis until a plane fits it to the noise.
    """
    if stars.error is None:
        raise ValueError("GMRA needs the stars' errors, to know when a plane fits")
    rows = stars.stamps.reshape(len(stars), -1).astype(float)
    variance = np.mean(stars.error.astype(float) ** 2, (1, 2))
    fitted, cells = np.empty_like(rows), [np.arange(len(rows))]
    while cells:
        cell = cells.pop()
        fitted[cell], coordinates = _project(rows[cell], dimension)
        misfit = np.mean((fitted[cell] - rows[cell]) ** 2)
        if misfit > variance[cell].mean() and len(cell) > 2 * (dimension + 1):
            cells += np.array_split(cell[np.argsort(coordinates[:, 0])], 2)
    return _nearest_star(stars, fitted)
