"""The weight step: each component's weights as a regression on the graph harmonics.

The variance given to each graph, and to the scatter of single stars about the smooth field, is
the one with the best evidence. A graph that does not help to predict one star from the others
loses its variance, and with it its harmonics.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .harmonics import Dictionary
from .priors import Priors

_NEGLIGIBLE = 0.01  # a harmonic's prior variance over its noise variance
_SPREAD = 2.0  # of one component's log variances about those of all


@dataclass(frozen=True)
class Regression:
    """One component's weights given their prior: a linear smoother, ready to apply."""

    live: np.ndarray  # indices of the harmonics that take part
    root: np.ndarray  # (n_live, n_live); root.T @ root is their posterior covariance
    whitened: np.ndarray  # (n_live, n_stars): root @ harmonics
    precision: np.ndarray  # (n_stars,) of a star's own measurement, scatter included
    scatter: np.ndarray  # (n_stars,) variance of a star about the smooth field

    @classmethod
    def of(
        cls, dictionary: Dictionary, levels: np.ndarray, precision: np.ndarray, oddness: np.ndarray
    ) -> Regression:
        """`levels` are log variances: one for each graph, then the scatter's."""
        scatter = np.exp(levels[-1]) * oddness
        precision = precision / (1 + precision * scatter)
        variance = np.r_[np.exp(levels[:-1]), 1.0][dictionary.graph_of]
        useful = variance * dictionary.power * precision.sum() > _NEGLIGIBLE
        live = np.flatnonzero(useful | (dictionary.graph_of < 0))
        harmonics = dictionary.harmonics[live]
        scaled = harmonics * np.sqrt(precision)
        normal = scaled @ scaled.T
        normal[np.diag_indices(len(live))] *= 1 + 1e-12
        normal[np.diag_indices(len(live))] += 1 / variance[live]
        root = lapack.dtrtri(np.linalg.cholesky(normal), lower=1)[0]
        return cls(live, root, root @ harmonics, precision, scatter)

    def solve(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of the live harmonics, and the smooth field at the stars."""
        white = self.whitened @ (self.precision * measured)
        return white @ self.root, white @ self.whitened

    def reweight(
        self, dictionary: Dictionary, levels: np.ndarray, centre: np.ndarray, measured: np.ndarray
    ) -> np.ndarray:
        """Levels with better evidence, by MacKay's rule; they are drawn towards `centre`."""
        pull = self.precision * (measured - self.solve(measured)[1])
        variance = np.r_[np.exp(levels[:-1]), 1.0][dictionary.graph_of]
        energy = variance * (dictionary.harmonics @ pull) ** 2
        freedom = variance * dictionary.power * self.precision.sum()
        freedom[self.live] = 1 - np.sum(self.root**2, 0) / variance[self.live]
        leverage = self.precision * np.einsum("ji,ji->i", self.whitened, self.whitened)
        energy, freedom = (
            np.r_[np.bincount(dictionary.graph_of + 1, graphs)[1:], stars].clip(1e-12)
            for graphs, stars in (
                (energy, self.scatter @ pull**2),
                (freedom, self.scatter @ (self.precision * (1 - leverage))),
            )
        )
        ratio = np.log(energy / freedom)
        weight = freedom * np.where(np.abs(ratio) > 1e-6, np.expm1(ratio) / (ratio + 1e-300), 1) / 2
        step = (weight * ratio - (levels - centre) / _SPREAD**2) / (weight + _SPREAD**-2)
        return levels + np.clip(1.3 * step, -6, 6)


class Weights:
    """The weights (the paper's A) of the components after the mean, with their priors."""

    def __init__(self, dictionary: Dictionary, priors: Priors) -> None:
        self.dictionary, self.priors = dictionary, priors
        harmonics, stars = dictionary.harmonics.shape
        self.coefficients = np.zeros((harmonics, 0))  # the paper's alpha
        self.values = np.zeros((stars, 0))  # at the stars, with their own scatter
        self.variances = np.zeros((stars, 0))  # of those values
        self.expected = np.r_[dictionary.expected, -4.0 if priors.scatter else -50.0]
        self.levels = np.zeros((0, len(self.expected)))
        self.oddness = np.ones(stars)  # each star's scatter over the typical one
        self.regressions: list[Regression] = []

    def smooth(self) -> np.ndarray:
        """(n_stars, n_components) values of the smooth field at the stars."""
        return self.dictionary.harmonics.T @ self.coefficients

    def significance(self) -> np.ndarray:
        """The chi-square that each component's smooth variation explains, beyond what its freedom would."""
        found = []
        for smooth, regression in zip(self.smooth().T, self.regressions, strict=True):
            precision = regression.precision
            spread = smooth - precision @ smooth / precision.sum()
            freedom = np.sum(regression.whitened**2 @ precision) - 1
            found.append(precision @ spread**2 - 1 * freedom)
        return np.array(found)

    def centre(self) -> np.ndarray:
        """The log variances typical of a component: all share one telescope's spatial scales."""
        return (self.levels.sum(0) + 0.3 * self.expected) / (len(self.levels) + 0.3)

    def update(
        self, fisher: np.ndarray, gradient: np.ndarray, blur: np.ndarray, steps: int
    ) -> None:
        """Refit, given each star's likelihood about the present values.

        `fisher` is (n_stars, n, n) and `gradient` (n_stars, n). `blur` (n_stars, n) is what the
        components' own uncertainty adds to the diagonal of `fisher`; it starves components that
        fit only noise.
        """
        data = gradient + np.einsum("ikl,il->ik", fisher, self.values)
        own = np.einsum("ikk->ik", fisher)
        precision = np.maximum(own + blur, 1e-12)
        centre, self.regressions = self.centre(), []
        for sweep in range(3):
            for k in range(self.values.shape[1]):
                others = np.einsum("il,il->i", fisher[:, k], self.values)
                measured = (data[:, k] - others + own[:, k] * self.values[:, k]) / precision[:, k]
                if sweep == 0:
                    self.regressions.append(
                        self._learn(k, measured, precision[:, k], centre, steps)
                    )
                self._assign(k, measured, precision[:, k], sweep == 0)

    def _learn(
        self, k: int, measured: np.ndarray, precision: np.ndarray, centre: np.ndarray, steps: int
    ) -> Regression:
        regression = Regression.of(self.dictionary, self.levels[k], precision, self.oddness)
        for _ in range(steps):
            levels = regression.reweight(self.dictionary, self.levels[k], centre, measured)
            if not self.priors.graph_scales:
                levels[:-1] = 0
            if not self.priors.scatter:
                levels[-1] = self.expected[-1]
            self.levels[k] = levels.clip(-50, 12)
            regression = Regression.of(self.dictionary, self.levels[k], precision, self.oddness)
        return regression

    def _assign(self, k: int, measured: np.ndarray, precision: np.ndarray, fresh: bool) -> None:
        regression = self.regressions[k]
        coefficients, smooth = regression.solve(measured)
        self.coefficients[:, k] = 0
        self.coefficients[regression.live, k] = coefficients
        trust = regression.scatter * regression.precision  # in the star's own measurement
        self.values[:, k] = smooth + trust * (measured - smooth)
        if fresh:
            field = np.einsum("ji,ji->i", regression.whitened, regression.whitened)
            self.variances[:, k] = trust / precision + (1 - trust) ** 2 * field

    def add(self, coefficients: np.ndarray) -> None:
        """Start new components from (n_harmonics, n_new) coefficients."""
        values = self.dictionary.harmonics.T @ coefficients
        self.levels = np.r_[self.levels, np.tile(self.centre(), (values.shape[1], 1))]
        self.coefficients = np.c_[self.coefficients, coefficients]
        self.values = np.c_[self.values, values]
        self.variances = np.c_[self.variances, np.zeros_like(values)]

    def transform(self, shift: np.ndarray, matrix: np.ndarray) -> None:
        """Replace the weights by ``(weights - shift) @ matrix``."""
        self.coefficients[0] -= shift
        self.coefficients = self.coefficients @ matrix
        self.values = (self.values - shift) @ matrix
        self.variances = self.variances @ matrix**2
        self.levels = mix_logs(self.levels, matrix)


def mix_logs(logs: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Log variances (one row a component) carried through a change of components."""
    total = np.sum(matrix**2, 0)
    return (matrix**2 / total).T @ logs + np.log(total)[:, None]
