"""The notch-filter matrices, and the dictionary of their eigenvectors (the paper's V)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

N_EXPONENTS = 5
DIAGONALS = (0.0, 0.25, 0.5, 1.0, 2.0)  # the paper's a; at 1, P is a graph Laplacian
WEAKEST_LINK = 0.01  # of a typical nearest neighbour's weight: anything less connects nothing
MAX_EXPONENT = 8.0  # a regular grid stays connected at any exponent
#: In units of the typical spacing: two stars at one position must not weigh infinitely.
_MIN_SEPARATION = 0.05


def star_distances(points: np.ndarray) -> np.ndarray:
    """(n, n) distances in units of the median distance to a nearest neighbour; inf to itself."""
    distances = squareform(pdist(points))
    nearest = np.where(distances > 0, distances, np.inf).min(1)
    distances = np.maximum(distances / np.median(nearest), _MIN_SEPARATION)
    np.fill_diagonal(distances, np.inf)
    return distances


def notch_matrix(distances: np.ndarray, exponent: float, diagonal: float) -> np.ndarray:
    """The paper's P(e, a)."""
    links = distances**-exponent
    return np.diag(diagonal * links.sum(1)) - links


def harmonics(distances: np.ndarray, exponent: float, diagonal: float) -> np.ndarray:
    """Eigenvectors of Q = P^T P, one a row, from the notch outwards (by rising eigenvalue)."""
    # P is symmetric, so it has the eigenvectors of Q and the root of its condition number.
    values, vectors = linalg.eigh(notch_matrix(distances, exponent, diagonal), driver="evd")
    return vectors.T[np.argsort(np.abs(values), kind="stable")].astype(np.float32)


def connectivity_bound(distances: np.ndarray) -> float:
    """The highest exponent at which links above `WEAKEST_LINK` still connect all the stars."""
    bottleneck = minimum_spanning_tree(np.where(np.isfinite(distances), distances, 0)).max()
    if WEAKEST_LINK * bottleneck**MAX_EXPONENT <= 1:
        return MAX_EXPONENT
    return max(1.0, float(-np.log(WEAKEST_LINK) / np.log(bottleneck)))


def parameter_grid(distances: np.ndarray) -> list[tuple[float, float]]:
    """The (e, a) to choose from, in logarithmic steps."""
    exponents = np.unique(np.geomspace(1, connectivity_bound(distances), N_EXPONENTS))
    return [(float(e), a) for e in exponents for a in DIAGONALS]


@dataclass(frozen=True)
class Dictionary:
    """The outcome of the greedy choice."""

    atoms: np.ndarray  # (n_atoms, n_stars): V^T, one orthonormal basis for each distinct (e, a)
    first_weights: np.ndarray  # (n_components, n_stars): A_0
    parameters: list[tuple[float, float]]  # (e, a) of each row of A_0


def choose_dictionary(images: np.ndarray, points: np.ndarray, count: int) -> Dictionary:
    """Choose `count` times the harmonic that explains most of what is left of the stars.

    `images` is (n_stars, n_pixels), and `points` is (n_stars, n_axes).
    """
    distances = star_distances(points)
    grid = parameter_grid(distances)
    bases = np.empty((len(grid), *distances.shape), np.float32)
    for basis, pair in zip(bases, grid, strict=True):
        basis[:] = harmonics(distances, *pair)
    candidates = bases.reshape(-1, len(points))

    # |R v|^2 needs only R^T R, and changes by rank-one terms when R loses a harmonic.
    gram = images.astype(float) @ images.T.astype(float)
    energy = np.concatenate([np.sum((basis @ gram) * basis, 1) for basis in bases])
    chosen = []
    for _ in range(count):
        chosen.append(int(energy.argmax()))
        best = candidates[chosen[-1]].astype(float)
        pull = gram @ best
        pull -= best * (best @ pull) / 2
        gram -= np.outer(best, pull) + np.outer(pull, best)
        energy -= 2 * np.concatenate([(basis @ best) * (basis @ pull) for basis in bases])
        energy[chosen] = -np.inf

    owners = np.array(chosen) // len(points)
    atoms = bases[np.unique(owners)].reshape(-1, len(points))
    return Dictionary(atoms, candidates[chosen], [grid[owner] for owner in owners])
