"""Weights under a `Spectrum`: the broad graphs, plus values on a lattice as fine as the stars.

The spectrum's inverse is the square of the lattice's graph Laplacian, plus one (Lindgren, Rue &
Lindstrom 2011). So the normal matrix is banded, and the fit and its draws are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..numerics.weightmap import WeightMap
from .harmonics import Dictionary
from .spectrum import BROAD, OTHER, SCATTER, TURBULENCE, Spectrum, star_spacing

_NODE_SPACING = 0.6  # star spacings: the stars show nothing finer
_MAX_CELLS = 128  # across the stars; the cost grows as the fourth power
_MARGIN_CELLS = 5  # beyond the stars, where the lattice's edge no longer bends the prior
_MIN_SIGNAL_TO_NOISE = 0.02  # of a harmonic, in variance: below, it is left out
_MAX_HARMONICS = 200  # the lattice can take the place of any others


@dataclass(frozen=True)
class Functions:
    """Functions over the field, one a column: sums of harmonics, plus a lattice's values."""

    coefficients: np.ndarray  # (n_harmonics, n_functions)
    values: np.ndarray  # (n_nodes, n_functions)


class Lattice:
    """Nodes over the stars of a `dictionary`, with the prior that a `spectrum` gives them."""

    def __init__(self, dictionary: Dictionary, spectrum: Spectrum) -> None:
        self.dictionary, self.spectrum = dictionary, spectrum
        xy = dictionary.points[:, :2]
        spacing = max(_NODE_SPACING * star_spacing(xy), np.ptp(xy, axis=0).max() / _MAX_CELLS)
        low = xy.min(0) - _MARGIN_CELLS * spacing
        nx, ny = np.ceil(np.ptp(xy, axis=0) / spacing).astype(int) + 2 * _MARGIN_CELLS + 1
        self._x, self._y = low[0] + spacing * np.arange(nx), low[1] + spacing * np.arange(ny)
        self._at_stars = _bilinear((xy - low) / spacing, nx, ny)
        self._stiffness = _stiffness(np.linalg.inv(spectrum.metric) / spacing**2, nx, ny)

    def solve(
        self,
        k: int,
        levels: np.ndarray,
        measured: np.ndarray,
        precision: np.ndarray,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Functions:
        """Component `k`'s weight, then draws of its error. `levels` are those of its graphs."""
        own = np.exp(self.spectrum.levels[k])
        precision = precision / (1 + precision * own[SCATTER])
        live, variance = self._live_harmonics(levels, own, precision)
        harmonics, nodes = self.dictionary.harmonics[live].T, self._at_stars
        weighted = nodes.T @ sparse.diags_array(precision)
        root = _banded_cholesky(self._stiffness / own[TURBULENCE] + weighted @ nodes)

        # Eliminate the lattice, solve for the few harmonics, and substitute back
        given = np.c_[harmonics, measured]
        taken = lapack.dtbtrs(root, weighted @ given, trans="T")[0]
        left = (given.T * precision) @ given - taken.T @ taken
        normal = left[:-1, :-1] * (1 + 1e-12 * np.eye(len(live))) + np.diag(1 / variance)
        upper = linalg.cholesky(normal)
        pull = linalg.solve_triangular(upper, left[:-1, -1], trans="T")
        some, many = (rng.choice([-1.0, 1.0], (n, n_draws)) for n in (len(live), len(taken)))
        found = linalg.solve_triangular(upper, np.c_[pull, some])
        coefficients = np.zeros((len(self.dictionary.harmonics), 1 + n_draws))
        coefficients[live] = found
        values = lapack.dtbtrs(root, np.c_[taken[:, -1], many] - taken[:, :-1] @ found)[0]
        return Functions(coefficients, values)

    def _live_harmonics(
        self, levels: np.ndarray, own: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The harmonics that the stars could show through the turbulence, and their variances."""
        dictionary = self.dictionary
        broad, _, other = dictionary.kinds()
        graphs = np.exp(levels[:-1]) * (own[BROAD] * broad + own[OTHER] * other)
        variance = np.r_[graphs, 1.0][dictionary.graph_of]
        signal = variance * dictionary.power * np.sum(precision / (1 + precision * own[TURBULENCE]))
        signal[0] = np.inf  # the constant
        strongest = np.argsort(-signal, kind="stable")[:_MAX_HARMONICS]
        live = strongest[signal[strongest] > _MIN_SIGNAL_TO_NOISE]
        return live, variance[live]

    def weight_map(self, functions: Functions) -> WeightMap:
        """The `functions`, anywhere."""
        values = functions.values.reshape(len(self._y), len(self._x), -1)
        smooth = self.dictionary.weight_map(functions.coefficients)
        fine = WeightMap.through(self._x, self._y, values).with_axes(smooth.bounds.shape[1])
        return fine.beside(smooth).mixed(np.tile(np.eye(values.shape[-1]), (2, 1)))


def _bilinear(places: np.ndarray, nx: int, ny: int) -> sparse.csr_array:
    """(n_places, n_nodes) interpolation at (x, y) `places`, which are in cells."""
    (column, row), (u, v) = np.floor(places).astype(int).T, (places % 1).T
    nodes = (row * nx + column)[:, None] + [0, 1, nx, nx + 1]
    shares = np.c_[(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]
    starts = 4 * np.arange(len(places) + 1)
    return sparse.csr_array((shares.ravel(), nodes.ravel(), starts), (len(places), nx * ny))


def _stiffness(tensor: np.ndarray, nx: int, ny: int) -> sparse.csr_array:
    """The precision of a field of unit variance whose spectrum has H = `tensor`, in cells."""

    def pairs(n: int, first: float, second: float) -> sparse.dia_array:
        return sparse.diags_array([first, second], offsets=[0, 1], shape=(n - 1, n))

    along_x = sparse.kron(sparse.eye_array(ny), pairs(nx, -1.0, 1.0))
    along_y = sparse.kron(pairs(ny, -1.0, 1.0), sparse.eye_array(nx))
    # The mixed derivative needs both slopes at one place: the middle of a cell
    mixed = sparse.kron(pairs(ny, 0.5, 0.5), pairs(nx, -1.0, 1.0)).T @ sparse.kron(
        pairs(ny, -1.0, 1.0), pairs(nx, 0.5, 0.5)
    )
    laplacian = tensor[0, 0] * along_x.T @ along_x + tensor[1, 1] * along_y.T @ along_y
    root = sparse.csr_array(
        sparse.eye_array(nx * ny) + laplacian + tensor[0, 1] * (mixed + mixed.T)
    )
    return root @ root / (4 * np.pi * np.sqrt(np.linalg.det(tensor)))


def _banded_cholesky(matrix: sparse.sparray) -> np.ndarray:
    upper = sparse.triu(matrix, format="coo")
    width = int((upper.col - upper.row).max())
    bands = np.zeros((width + 1, matrix.shape[0]), order="F")
    bands[width + upper.row - upper.col, upper.col] = upper.data
    return linalg.cholesky_banded(bands, overwrite_ab=True)
