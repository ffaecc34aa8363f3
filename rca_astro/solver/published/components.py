"""The component step: reweighted l1 under SA >= 0, by the Condat-Vu primal-dual algorithm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .misfit import Misfit, combine
from .starlet import Starlet

KAPPA = 3.0  # thresholds, in propagated sigmas
REWEIGHTINGS = 2  # the paper's j_max
MAX_STEPS = 40  # for each set of thresholds
STEP_TOL = 0.003  # rms move of a step, in units of the components' noise
_DUAL_SHARE = 0.25  # dual step * |operator|^2, as a fraction of the Lipschitz constant


def largest_eigenvalue(operator: Callable[[np.ndarray], np.ndarray], like: np.ndarray) -> float:
    """Of a symmetric, positive `operator` on arrays like `like`, by power iteration."""
    vector = np.random.default_rng(0).standard_normal(like.shape, np.float32)
    value = float(np.linalg.norm(vector))
    for _ in range(15):
        vector = operator(vector / value)
        value = float(np.linalg.norm(vector))
    return value


class CondatVu:
    """Minimises ``misfit(SA) + sum(thresholds * |Phi S|)`` over S, with SA >= 0.

    Phi is `starlet`, or the identity for None. Each `solve` starts where the last one ended.
    """

    def __init__(
        self, misfit: Misfit, weights: np.ndarray, starlet: Starlet | None, start: np.ndarray
    ) -> None:
        self._misfit, self._weights, self._starlet = misfit, weights, starlet
        self._components = start
        self.lipschitz = lipschitz = largest_eigenvalue(
            lambda images: combine(weights.T, misfit.hessian(combine(weights, images))), start
        )
        # Convergence needs 1 / step > lipschitz / 2 + the sum of dual step * |operator|^2.
        # The margin covers the power iteration, which approaches from below.
        share = _DUAL_SHARE * lipschitz
        self._step = 1 / (0.7 * lipschitz + share * (1 if starlet is None else 2))
        self._positive_step = share / float(np.linalg.norm(weights, 2)) ** 2
        self._positive = np.zeros((weights.shape[1], *start.shape[1:]), np.float32)
        if starlet is not None:
            norm = largest_eigenvalue(lambda s: starlet.adjoint(starlet.forward(s)), start[:1])
            self._sparse_step = share / norm
            self._sparse = np.zeros_like(starlet.forward(start))

    def solve(self, thresholds: np.ndarray, max_steps: int, tol: float) -> np.ndarray:
        """The components, once a step moves them by an rms of `tol` or less."""
        components, starlet = self._components, self._starlet
        for _ in range(max_steps):
            slope = self._misfit.gradient(combine(self._weights, components))
            slope += self._positive
            new = components - self._step * combine(self._weights.T, slope)
            if starlet is None:
                new -= new.clip(-self._step * thresholds, self._step * thresholds)
            else:
                new -= self._step * starlet.adjoint(self._sparse)

            ahead = 2 * new - components
            self._positive += combine(self._weights, self._positive_step * ahead)
            np.minimum(self._positive, 0, out=self._positive)
            if starlet is not None:
                self._sparse += self._sparse_step * starlet.forward(ahead)
                self._sparse = self._sparse.clip(-thresholds, thresholds)

            move = np.sqrt(np.mean((new - components) ** 2))
            components = new
            if move <= tol:
                break
        self._components = components
        return components


def propagated_noise(misfit: Misfit, weights: np.ndarray, starlet: Starlet | None) -> np.ndarray:
    """The sigma of each coefficient of the misfit's gradient: the paper's Sigma / mu."""
    variance = misfit.gradient_variance(weights)
    return np.sqrt(variance if starlet is None else starlet.variance(variance))


def solve_components(
    misfit: Misfit, weights: np.ndarray, starlet: Starlet | None, start: np.ndarray
) -> np.ndarray:
    """The inner loop of Algorithm 1: solve, relax the thresholds of strong features, repeat."""
    solver = CondatVu(misfit, weights, starlet, start)
    mu = 1 / solver.lipschitz  # the step of the paper's steepest descent
    first = KAPPA * propagated_noise(misfit, weights, starlet)
    significant = mu * first + np.finfo(np.float32).tiny  # kappa * Sigma
    tol = STEP_TOL * mu**0.5

    components = solver.solve(first, MAX_STEPS, tol)
    for _ in range(REWEIGHTINGS):
        strength = np.abs(components if starlet is None else starlet.forward(components))
        components = solver.solve(first * (significant / (significant + strength)), MAX_STEPS, tol)
    return components
