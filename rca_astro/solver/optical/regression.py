"""The weight step: all Zernike coefficients at once, as a regression on the graph harmonics.

Unlike principal components, the terms are strongly coupled, so they are solved for jointly.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lapack

from ...numerics.parallel import blocks
from ...numerics.weightmap import WeightMap, bumps
from ..harmonics import Dictionary
from .imaging import CAMERA, ROTATION
from .prior import ZernikePrior

_MIN_SIGNAL_TO_NOISE = 0.05  # an unknown's prior variance over its noise variance
_MAX_UNKNOWNS = 1600
_MAX_HARMONICS = 250
_LABEL_SHARPNESS = 10.0  # a bump this narrow covers one whole number
#: Expected log variances of polynomials of degree 1, 2 and 3, and of the graphs beside them
_DEGREE_LEVELS, _GRAPH_LEVEL = (-1.0, -2.0, -5.0), -2.0


@dataclass(frozen=True)
class Posterior:
    """The unknowns that matter: each is one parameter's amplitude in one mode of the field."""

    extension: np.ndarray  # (n_harmonics, n_modes): from modes to harmonics
    mode: np.ndarray  # (n_unknowns,)
    parameter: np.ndarray  # (n_unknowns,)
    mean: np.ndarray
    root: np.ndarray  # ``root.T @ root`` is the covariance
    penalty: float  # the prior's part of the chi-square
    freedom: float  # how many unknowns the data determine
    gain: float  # in log evidence, from the step that the prior then took

    def coefficients(self, unknowns: np.ndarray, parameters: int) -> np.ndarray:
        """(..., n_harmonics, n_parameters) coefficients, from (..., n_unknowns) values."""
        table = np.zeros((*unknowns.shape[:-1], self.extension.shape[1], parameters))
        table[..., self.mode, self.parameter] = unknowns
        return np.asarray(self.extension @ table)

    def significance(self, parameters: int) -> np.ndarray:
        """For each parameter, the chi-square that its unknowns explain, less what noise would."""
        squares = self.mean**2 / np.sum(self.root**2, 0)
        return np.bincount(self.parameter, np.maximum(squares - 4, 0), parameters)


class ZernikeField:
    """Every parameter as a function over the field. The camera's are constant."""

    def __init__(self, points: np.ndarray, labels: tuple[int, ...], camera: np.ndarray) -> None:
        """`camera` holds the prior variances of its parameters."""
        unlabelled = points.copy()
        unlabelled[:, labels] = 0
        self.dictionary = dictionary = Dictionary(unlabelled, labels)
        self._steps = [(axis, label) for axis in labels for label in np.unique(points[:, axis])]
        members = np.reshape([points[:, a] == label for a, label in self._steps], (-1, len(points)))
        self._polynomials, degrees = _polynomials(dictionary, points)
        self.harmonics = np.r_[
            dictionary.harmonics, self._polynomials.T @ dictionary.harmonics, members
        ]
        self._power = np.mean(self.harmonics**2, 1)
        expected = np.r_[dictionary.expected + _GRAPH_LEVEL, _DEGREE_LEVELS[: len(set(degrees))]]
        #: Each harmonic's row in the prior's table.
        self._row = np.r_[
            dictionary.graph_of + 1,
            len(dictionary.graphs) + degrees,
            np.full(len(members), len(expected) + 1),
        ]
        self.prior, self._camera = ZernikePrior(expected), camera
        self.coefficients, self._angle = np.zeros((len(self.harmonics), CAMERA)), 0.0

    def copy(self) -> ZernikeField:
        """A field that can be changed without changing this one."""
        other = copy.copy(self)
        other.prior, other.coefficients = copy.copy(self.prior), self.coefficients.copy()
        return other

    def start_from(self, parameters: np.ndarray) -> None:
        """Take the same `parameters` everywhere. The prior on the pupil's angle moves there too."""
        self.resize(len(parameters))
        self.coefficients[0], self._angle = parameters, parameters[ROTATION]

    def resize(self, parameters: int) -> None:
        """Add Zernike terms, which start at zero."""
        missing = parameters - self.coefficients.shape[1]
        self.coefficients = np.pad(self.coefficients, ((0, 0), (0, missing)))

    def values(self, rows: np.ndarray) -> np.ndarray:
        """(n_rows, n_parameters) values at stars."""
        return np.asarray(self.harmonics[:, rows].T @ self.coefficients)

    def weight_map(self, coefficients: np.ndarray) -> WeightMap:
        """The functions with these (n_harmonics, n_functions) coefficients, anywhere."""
        own, polynomial, steps = np.split(coefficients, np.cumsum(self._polynomials.shape))
        functions = self.dictionary.weight_map(own + self._polynomials @ polynomial)
        centres, sharpness = np.zeros((2, len(self._steps), functions.centres.shape[1]))
        for index, (axis, label) in enumerate(self._steps):
            centres[index, axis], sharpness[index, axis] = label, _LABEL_SHARPNESS
        return replace(
            functions,
            centres=np.r_[functions.centres, centres],
            sharpness=np.r_[functions.sharpness, sharpness],
            coefficients=np.r_[functions.coefficients, steps],
        )

    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Modes that the prior leaves independent, far fewer than the redundant harmonics.

        Gives their (n_harmonics, n_modes) unit vectors, the same times the harmonics' prior
        amplitudes, and the (n_modes, n_parameters) prior variances.
        """
        table = self.prior.variances(self.coefficients.shape[1])
        last = len(table) - 1
        graphs = np.flatnonzero((self._row > 0) & (self._row < last))
        single = np.flatnonzero((self._row == 0) | (self._row == last))
        strength = table[self._row[graphs], 0] * self._power[graphs]
        graphs = graphs[np.argsort(-strength, kind="stable")[:_MAX_HARMONICS]]
        amplitude = np.sqrt(table[self._row[graphs], :1] / table[1, 0])
        scaled = self.harmonics[graphs] * amplitude
        vectors = np.zeros((len(self.harmonics), len(single) + len(graphs)))
        vectors[single, np.arange(len(single))] = 1
        vectors[graphs, len(single) :] = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1]
        extension = vectors.copy()
        extension[graphs] *= amplitude
        variances = np.zeros((vectors.shape[1], self.coefficients.shape[1]))
        variances[0, :CAMERA] = self._camera
        variances[:, CAMERA:] = table[np.r_[self._row[single], np.ones(len(graphs), int)]]
        return vectors, extension, variances

    def solve(
        self, rows: np.ndarray, fisher: np.ndarray, gradient: np.ndarray, pace: float = 0.0
    ) -> Posterior:
        """The posterior, given each star's likelihood about its present values.

        `pace` scales a step in the prior, which holds from the next solution on.
        """
        vectors, extension, variances = self._modes()
        modes = self.harmonics[:, rows].T @ extension
        data = gradient + np.einsum("ikl,il->ik", fisher, self.values(rows))
        signal = variances * ((modes**2).T @ np.einsum("ikk->ik", fisher).clip(0))
        threshold = max(
            _MIN_SIGNAL_TO_NOISE, np.sort(signal, None)[-min(_MAX_UNKNOWNS, signal.size)]
        )
        live = signal > threshold
        live[0] = True
        parameter, mode = np.nonzero(live.T)

        normal = _normal_matrix(fisher, modes, mode, parameter)
        precision = 1 / variances[mode, parameter]
        np.fill_diagonal(normal, normal.diagonal() + precision)
        root = lapack.dtrtri(np.linalg.cholesky(normal), lower=1)[0]
        expected = np.where(parameter == ROTATION, self._angle, 0)
        mean = root @ ((modes.T @ data)[mode, parameter] + precision * expected) @ root
        determined = 1 - np.sum(root**2, 0) * precision

        gain = 0.0
        if pace:
            amplitudes = np.zeros_like(variances)
            amplitudes[mode, parameter] = mean
            pull = modes.T @ (data - np.einsum("ikl,il->ik", fisher, modes @ amplitudes))
            # An unknown that was left out is nearly independent of the rest
            sigmas, freedom = np.sqrt(variances) * pull / (1 + signal), signal / (1 + signal)
            sigmas[mode, parameter], freedom[mode, parameter] = mean * precision**0.5, determined
            by_row = np.eye(self.prior.rows)[:, self._row]
            energy, freedom = by_row @ (vectors @ sigmas) ** 2, by_row @ vectors**2 @ freedom
            gain = self.prior.learn(energy[:, CAMERA:], freedom[:, CAMERA:], pace)
        penalty = float((mean - expected) ** 2 @ precision)
        return Posterior(
            extension, mode, parameter, mean, root, penalty, float(determined.sum()), gain
        )


def _polynomials(dictionary: Dictionary, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n_harmonics, n) blends of the broadest graph that are polynomials, and their degrees.

    A telescope's own aberrations are polynomials of low degree in the field (Hopkins 1950). With a
    variance for each degree, the prior can learn where they stop.
    """
    half = np.ptp(points[:, :2], axis=0).max() / 2
    if not (half and dictionary.graphs and dictionary.graphs[0].sharpness[:2].all()):
        return np.zeros((len(dictionary.harmonics), 0)), np.zeros(0, int)
    graph = dictionary.graphs[0]
    x, y = ((graph.centres[:, :2] - graph.centres[:, :2].mean(0)) / half).T
    i, j = np.array([(i, d - i) for d in range(1, len(_DEGREE_LEVELS) + 1) for i in range(d + 1)]).T
    along_x, along_y = (legendre.legvander(axis, len(_DEGREE_LEVELS)) for axis in (x, y))
    values = along_x[:, i] * along_y[:, j] * np.sqrt((2 * i + 1) * (2 * j + 1) / (i + j + 1))
    harmonics = bumps(graph.centres, graph.centres, graph.sharpness) @ graph.extension
    blends = np.zeros((len(dictionary.harmonics), len(i)))
    blends[dictionary.graph_of == 0] = np.linalg.lstsq(harmonics, values, rcond=None)[0]
    return blends, i + j


def _normal_matrix(
    fisher: np.ndarray, modes: np.ndarray, mode: np.ndarray, parameter: np.ndarray
) -> np.ndarray:
    """The lower triangle of the sum over stars; `parameter` is sorted."""
    normal = np.zeros((len(mode),) * 2)
    ends = np.searchsorted(parameter, np.arange(fisher.shape[1] + 1))
    for part in blocks(len(modes), len(mode) // 4):
        design = np.ascontiguousarray(modes[part].T[mode])
        curvature = np.ascontiguousarray(fisher[part].transpose(1, 2, 0))
        for k, (low, high) in enumerate(pairwise(ends)):
            normal[low:high, :high] += (
                design[low:high] @ (curvature[k, parameter[:high]] * design[:high]).T
            )
    return normal
