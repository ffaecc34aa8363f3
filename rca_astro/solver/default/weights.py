"""The weight step: each component's weights as a regression on the graph harmonics.

The variance given to each graph, and to the scatter of single stars about the smooth field, is
the one with the best evidence. A graph that does not help to predict one star from the others
loses its variance, and with it its harmonics.
"""

from __future__ import annotations

import copy

import numpy as np

from ...numerics.parallel import Mapper
from ..harmonics import Dictionary
from ..regression import Regression, learn_levels
from ..seams import gain_of_steps, shows_ramp, with_seams
from .priors import Priors

_SWEEPS, _PRIOR_STEPS = 3, 2  # each round: of the weights, and of their priors
_MIN_ONE_STEP_STARS = 300  # their priors are so well known that one step does, and it is dear
_FIRST_SCATTER, _NO_SCATTER = -5.0, -50.0  # log variances of single stars about the smooth field
_EXPECTED_WEIGHT = 0.3  # the expected levels count as this much of a component
_MAX_LEVEL_DROP = 4.0  # the most that a log variance falls when a seam takes over its work
_SEAM_COMPONENTS = 3  # a step that matters shows in one of the strongest
_MIN_STEP_GAIN = 4.0  # twice the log evidence that an exposure map's steps must add: two sigma


class Weights:
    """The weights (the paper's A) of the components after the mean, with their priors."""

    def __init__(self, dictionary: Dictionary, priors: Priors) -> None:
        self.dictionary, self.priors = dictionary, priors
        harmonics, stars = dictionary.harmonics.shape
        self.coefficients = np.zeros((harmonics, 0))  # the paper's alpha
        self.values = np.zeros((stars, 0))  # at the stars, with their own scatter
        self.variances = np.zeros((stars, 0))  # of those values
        scatter = _FIRST_SCATTER if priors.scatter else _NO_SCATTER
        self.expected = np.r_[dictionary.expected, scatter]
        self.levels = np.zeros((0, len(self.expected)))
        self.regressions: list[Regression] = []

    def copy(self) -> Weights:
        """A copy that can be updated on its own."""
        other = copy.copy(self)
        for name in ("coefficients", "values", "variances", "levels"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def extend(self, dictionary: Dictionary, rows: np.ndarray) -> None:
        """Carry the weights over to all of `dictionary`'s stars, of which these were `rows`."""
        values = (self.coefficients.T @ dictionary.harmonics).T
        variances = np.tile(np.median(self.variances, 0), (len(values), 1))
        values[rows], variances[rows] = self.values, self.variances
        self.dictionary, self.values, self.variances = dictionary, values, variances

    def take_up(self, earlier: Weights) -> None:
        """Start from the smooth fields of a fit to other stars, which has other harmonics."""
        values = earlier.dictionary.weight_map(earlier.coefficients)(self.dictionary.points)
        self.add(np.zeros((len(self.coefficients), values.shape[1])))
        self.values = values
        self.variances = np.tile(np.median(earlier.variances, 0), (len(values), 1))

    def significance(self) -> np.ndarray:
        """The chi-square that each component's smooth variation explains, less its freedom."""
        found = []
        smooth = self.coefficients.T @ self.dictionary.pooled_harmonics
        for values, regression in zip(
            smooth[:, self.dictionary.pool], self.regressions, strict=True
        ):
            precision = regression.precision
            spread = values - precision @ values / precision.sum()
            found.append(precision @ spread**2 - regression.freedom[regression.live[1:]].sum())
        return np.array(found)

    def freedom(self) -> float:
        """How many parameters the data determine, in the smooth fields and at single stars."""
        return sum(
            r.freedom[r.live].sum() + r.scatter * r.precision.sum() for r in self.regressions
        )

    def typical_levels(self) -> np.ndarray:
        """The log variances typical of a component: all share one telescope's spatial scales."""
        return (self.levels.sum(0) + _EXPECTED_WEIGHT * self.expected) / (
            len(self.levels) + _EXPECTED_WEIGHT
        )

    def update(
        self,
        fisher: np.ndarray,
        gradient: np.ndarray,
        shape_uncertainty: np.ndarray,
        prior_step: float,
        mapper: Mapper = map,
    ) -> None:
        """Refit, given each star's likelihood about the present values.

        `fisher` is (n_stars, n, n) and `gradient` (n_stars, n). `shape_uncertainty` (n_stars, n) is
        what the components' own errors add to the diagonal of `fisher`; it starves components
        that fit only noise. `prior_step` scales the step in the priors.
        """
        data = gradient + np.einsum("ikl,il->ik", fisher, self.values)
        own = np.einsum("ikk->ik", fisher)
        precision = np.maximum(own + shape_uncertainty, 1e-12)
        # The regressions see pools of stars, and the last fit gives what differs within those
        within = self.dictionary.within_pools(self.coefficients)
        centre, each = self.typical_levels(), range(self.values.shape[1])

        def measured(k: int) -> np.ndarray:
            """Each star's own estimate of weight `k`, with the other weights as they stand."""
            others = (
                np.einsum("il,il->i", fisher[:, k], self.values) - own[:, k] * self.values[:, k]
            )
            return (data[:, k] - others) / precision[:, k] - within[:, k]

        def learn(k: int) -> Regression:
            return self._learn(k, measured(k), precision[:, k], centre, prior_step)

        self.regressions = list(mapper(learn, each))
        for _ in range(_SWEEPS):  # Gauss-Seidel: principal components are nearly independent
            for k in each:
                self._assign(k, measured(k), precision[:, k])
                self.values[:, k] += within[:, k]
        own_estimates = [measured(k) for k in each]
        self._measured, self._precision = own_estimates[:_SEAM_COMPONENTS], precision
        #: Each star's own estimate of its weights, and its variance, as (n_stars, n).
        self.estimates = np.reshape(own_estimates, within.T.shape).T + within
        self.estimate_variances = 1 / precision

    def _learn(
        self, k: int, measured: np.ndarray, precision: np.ndarray, centre: np.ndarray, step: float
    ) -> Regression:
        levels = self.levels[k].copy()
        if not self.priors.graph_scales:
            levels[:-1] = 0
        if not self.priors.scatter:
            levels[-1] = _NO_SCATTER
        free = np.r_[np.full(len(levels) - 1, self.priors.graph_scales), self.priors.scatter]
        regression = Regression(self.dictionary, levels, precision)
        steps = _PRIOR_STEPS if len(measured) < _MIN_ONE_STEP_STARS else 1
        regression = learn_levels(regression, measured, precision, centre, steps, step * free)
        self.levels[k] = regression.levels
        return regression

    def add_seams(self, mapper: Mapper) -> bool:
        """Give the dictionary any steps that the last `update` shows; if so, it must run again."""

        def search(k: int) -> Regression:
            measured, precision = self._measured[k], self._precision[:, k]
            return with_seams(self.regressions[k], measured, precision, thorough=k == 0)

        for k, found in enumerate(list(mapper(search, range(len(self._measured))))):
            divided = found.dictionary
            if divided is not self.dictionary:
                # Weaker components hold the strongest one's higher orders, which bend like steps
                if k and shows_ramp(self.regressions[0], self._measured[0]):
                    return False
                added = len(divided.harmonics) - len(self.coefficients)
                self.coefficients = np.pad(self.coefficients, ((0, added), (0, 0)))
                self.levels = divided.extended_levels(self.levels)
                self.levels[k] = np.maximum(found.levels, self.levels[k] - _MAX_LEVEL_DROP)
                self.expected = divided.extended_levels(self.expected)
                self.dictionary = divided
                return True
        return False

    def drop_idle_steps(self) -> bool:
        """Join the regions if the last `update` shows no step; if so, it must run again."""
        if self.dictionary.regions is None or any(
            gain_of_steps(self.regressions[k], measured, self._precision[:, k]) > _MIN_STEP_GAIN
            for k, measured in enumerate(self._measured)
        ):
            return False
        self.dictionary = self.dictionary.without_regions()
        self.coefficients = self.coefficients[: len(self.dictionary.harmonics)]
        self.levels, self.expected = np.delete(self.levels, -2, 1), np.delete(self.expected, -2)
        return True

    def _assign(self, k: int, measured: np.ndarray, precision: np.ndarray) -> None:
        regression = self.regressions[k]
        coefficients, smooth = regression.solve(measured)
        self.coefficients[:, k] = 0
        self.coefficients[regression.live, k] = coefficients
        trust = regression.scatter * regression.precision  # in the star's own measurement
        self.values[:, k] = smooth + trust * (measured - smooth)
        field = regression.leverage / regression.precision
        self.variances[:, k] = trust / precision + (1 - trust) ** 2 * field

    def add(self, coefficients: np.ndarray) -> None:
        """Start new components from (n_harmonics, n_new) coefficients."""
        values = (coefficients.T @ self.dictionary.harmonics).T
        self.levels = np.r_[self.levels, np.tile(self.typical_levels(), (values.shape[1], 1))]
        self.coefficients = np.c_[self.coefficients, coefficients]
        self.values = np.c_[self.values, values]
        self.variances = np.c_[self.variances, np.zeros_like(values)]

    def transform(self, shift: np.ndarray, matrix: np.ndarray) -> None:
        """Replace the weights by ``(weights - shift) @ matrix``."""
        self.coefficients[0] -= shift
        self.coefficients = self.coefficients @ matrix
        self.values = (self.values - shift) @ matrix
        self.variances = self.variances @ matrix**2
        self.estimates = (self.estimates - shift) @ matrix
        self.estimate_variances = self.estimate_variances @ matrix**2
        self.levels = mix_logs(self.levels, matrix)


def mix_logs(logs: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Log variances (one row a component) carried through a change of components."""
    total = np.sum(matrix**2, 0)
    return (matrix**2 / total).T @ logs + np.log(total)[:, None]
