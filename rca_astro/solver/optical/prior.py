"""The prior of the wavefront: a variance for each Zernike term on each graph, set by evidence."""

from __future__ import annotations

import numpy as np

from ...numerics.pupil import FOCUS, last_of_order, noll_orders
from .imaging import BLUR, CAMERA, IPC, ROTATION

HIGHEST_ORDER = 10
#: One-sigma ranges of the camera's parameters about what was given; see `imaging`. Those of the
#: blur are for a PSF a pixel wide.
_CAMERA_SPREAD = np.array([0.03, 0.05, 0.2, 0.01, 0.01, 0.015, 0.002, 0.002])
_MAX_CAMERA_SIGMAS = 5.0  # sigmas
#: Radians rms of a second-order term: its constant part, its variation, a detector's step.
_TYPICAL_RMS = 0.25, 0.1, 0.1
_OVER_RELAXATION = 1.4  # the curvature that is used is too high for weak terms
_VARIANCE_SLOPE = -3.0  # power of the radial order in a term's variance


def camera_variances(spot: float) -> np.ndarray:
    """The camera's prior variances, where lambda / D is `spot` pixels."""
    spread = _CAMERA_SPREAD.copy()
    spread[BLUR:IPC] *= max(spot / 2, 1) ** 2
    return np.asarray(spread**2)


def camera_limits(spot: float) -> np.ndarray:
    """(2, CAMERA) bounds, which keep optics that do not suit the stars from running away."""
    limits = np.outer([-_MAX_CAMERA_SIGMAS, _MAX_CAMERA_SIGMAS], np.sqrt(camera_variances(spot)))
    limits[:, ROTATION] = -np.inf, np.inf
    limits[0, BLUR] = -1 / 12  # that of the pixel itself
    return limits


class ZernikePrior:
    """Log variances are a sum: one part for the term and its radial order, one for the graph.

    Rows of the table are the constant, each graph or degree, then the detectors' steps, which only
    focus has.
    """

    def __init__(self, expected: np.ndarray) -> None:
        order = noll_orders(last_of_order(HIGHEST_ORDER))[0][FOCUS - 1 :]
        self.rows = len(expected) + 2
        row = np.arange(self.rows)[:, None]
        constant, step = row == 0, row == row[-1]
        varying = ~constant & ~step
        steepness = np.log(order / 2)
        levels = 2 * np.log(_TYPICAL_RMS)
        self._base = (
            np.r_[levels[0], levels[1] + expected, levels[2]][:, None] + _VARIANCE_SLOPE * steepness
        )
        self._base[-1, 1:] = -np.inf
        orders = [order == n for n in range(2, HIGHEST_ORDER + 1)]
        terms = np.eye(len(order))
        # How the data may bend that pattern: (prior spread, features)
        groups = [
            (3.0, [constant, varying, step]),
            (2.0, [row == r for r in range(1, len(expected) + 1)]),
            (2.0, [steepness]),
            (1.2, [steepness * varying, *orders, terms[0] * varying]),
            (0.7, [*(varying * each for each in orders), *(varying * each for each in terms)]),
            (0.7, list(terms)),
        ]
        self._spread = np.array([spread for spread, each in groups for _ in each])
        columns = [np.broadcast_to(f, self._base.shape) for _, each in groups for f in each]
        self._features = np.stack(columns, -1).astype(float)
        self.parameters = np.zeros(len(columns))

    def variances(self, parameters: int) -> np.ndarray:
        """(rows, n_terms) variances, for rows of so many `parameters`."""
        return np.exp(self._base + self._features @ self.parameters)[:, : parameters - CAMERA]

    def learn(self, energy: np.ndarray, freedom: np.ndarray, pace: float) -> float:
        """Raise the evidence (MacKay 1992): a variance is right where these tables are equal.

        `energy` sums the squared coefficients over their variance, and `freedom` counts those
        that the data determine. Gives about how much the log of the evidence rose.
        """
        features = self._features[:, : energy.shape[1]].reshape(energy.size, -1)
        energy, freedom = energy.ravel(), freedom.ravel()
        gradient = (energy - freedom) @ features / 2 - self.parameters / self._spread**2
        curvature = (features.T * (energy + freedom) / 4) @ features + np.diag(self._spread**-2)
        step = _OVER_RELAXATION * pace * np.linalg.solve(curvature, gradient)
        self.parameters = self.parameters + step
        return float(step @ gradient)
