"""One function over the field as a regression on the graph harmonics, with its evidence."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.linalg import lapack

from .harmonics import Dictionary

#: A harmonic's prior variance over its noise variance: below, it is left out.
_MIN_SIGNAL_TO_NOISE = 0.02
_MAX_HARMONICS = 500  # of one component; the cost grows as their cube
_LEVEL_SPREAD = 2.5  # of one component's log variances about those of all
_LEVEL_BOUNDS = -50, 12  # bounds of a log variance, which keep the matrices finite
_MAX_LEVEL_STEP = 4  # in a log variance; the quadratic model of the evidence holds no further
_DAMPING = 0.25  # share of MacKay's cautious curvature that is added, where Newton's is too bold
_MIN_STEP_GAIN = 4e-4  # chi-square that a step must gain, for each harmonic that it refactorises


class Regression:
    """One component's weights given their prior: a linear smoother, ready to apply.

    `levels` are log variances: one for each graph, then that of the scatter.
    """

    def __init__(self, dictionary: Dictionary, levels: np.ndarray, precision: np.ndarray) -> None:
        self.dictionary, self.levels = dictionary, levels
        self.scatter = np.exp(levels[-1])
        self.precision = precision / (1 + precision * self.scatter)
        self._variance = np.r_[np.exp(levels[:-1]), 1.0][dictionary.graph_of]
        signal = self._variance * dictionary.power * self.precision.sum()
        signal[0] = np.inf  # the constant
        strongest = np.argsort(-signal, kind="stable")[:_MAX_HARMONICS]
        self.live = np.sort(strongest[signal[strongest] > _MIN_SIGNAL_TO_NOISE])

        scaled = dictionary.pooled_harmonics[self.live]
        scaled *= np.sqrt(dictionary.pooled(self.precision))
        normal = scaled @ scaled.T
        np.fill_diagonal(normal, normal.diagonal() * (1 + 1e-12) + 1 / self._variance[self.live])
        #: ``root.T @ root`` is the posterior covariance of the live harmonics' coefficients.
        self.root = lapack.dtrtri(np.linalg.cholesky(normal), lower=1)[0]
        #: The share of each harmonic's coefficient that the data determine.
        self.freedom = np.minimum(signal, 1)
        self.freedom[self.live] = 1 - np.sum(self.root**2, 0) / self._variance[self.live]
        self.leverage = _share_out(self.freedom[self.live].sum(), self.precision)

    def solve(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of the live harmonics, and the smooth field at the stars."""
        dictionary = self.dictionary
        harmonics = dictionary.pooled_harmonics[self.live]
        data = harmonics @ dictionary.pooled(self.precision * measured)
        coefficients = self.root @ data @ self.root
        return coefficients, (coefficients @ harmonics)[dictionary.pool]

    def pull(self, measured: np.ndarray) -> np.ndarray:
        """Each star's residual from the smooth field, over its variance."""
        return self.precision * (measured - self.solve(measured)[1])

    def information(self, patterns: np.ndarray) -> np.ndarray:
        """The inverse variance with which each of (n, n_stars) `patterns` could be added."""
        weighted = (patterns * self.precision).T
        harmonics = self.dictionary.pooled_harmonics[self.live]
        taken = self.root @ (harmonics @ self.dictionary.pooled(weighted))
        alone = np.sum(weighted * patterns.T, 0)
        return np.maximum(alone - np.sum(taken**2, 0), 1e-9 * alone + 1e-300)

    def evidence(self, measured: np.ndarray) -> float:
        """Twice the log of the probability of `measured` under these levels, up to a constant."""
        volume = np.sum(np.log(self.root.diagonal() ** 2 / self._variance[self.live]))
        return float(volume + np.log(self.precision).sum() - measured @ self.pull(measured))

    def level_step(self, measured: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Newton's step towards levels with more evidence, and towards `centre`; 0 once there."""
        dictionary, pull = self.dictionary, self.pull(measured)
        along = dictionary.pooled_harmonics @ dictionary.pooled(pull)
        own = self.scatter * self.precision * (1 - self.leverage)
        # MacKay: a level is right where the energy that it explains equals its freedom
        energy, freedom = (
            np.r_[np.bincount(dictionary.graph_of + 1, graphs)[1:], stars.sum()].clip(1e-12)
            for graphs, stars in (
                (self._variance * along**2, self.scatter * pull**2),
                (self.freedom, own),
            )
        )
        # Graphs of like scale explain the same things. Moved one by one, they would seesaw.
        curvature = np.diag(_DAMPING * freedom)
        curvature[:-1, :-1] += self._overlaps()
        curvature[-1, -1] += own @ own
        # Far from the optimum, the step is the log of the ratio and not the ratio less one
        stretch = np.sqrt(special.exprel(np.log(energy / freedom)))
        curvature = curvature * np.outer(stretch, stretch) + 2 / _LEVEL_SPREAD**2 * np.eye(
            len(energy)
        )
        slope = energy - freedom - 2 * (self.levels - centre) / _LEVEL_SPREAD**2
        step = np.linalg.solve(curvature, slope)
        worthwhile = step @ slope / 2 > _MIN_STEP_GAIN * len(self.live)
        return np.clip(step, -_MAX_LEVEL_STEP, _MAX_LEVEL_STEP) * worthwhile

    def _overlaps(self) -> np.ndarray:
        """Twice the Fisher matrix of the graphs' levels."""
        scaled = (self.root / np.sqrt(self._variance[self.live])).astype(np.float32)
        determined = np.eye(len(scaled), dtype=np.float32) - scaled.T @ scaled
        member = self.dictionary.graph_of[self.live, None] == np.arange(len(self.levels) - 1)
        return member.T @ determined**2 @ member


def _share_out(freedom: float, precision: np.ndarray) -> np.ndarray:
    """Each star's leverage on its own prediction, as if the field were equally sure everywhere."""
    variance = freedom / precision.sum()
    for _ in range(4):
        variance = freedom / (precision @ (1 / (1 + precision * variance)))
    return precision * variance / (1 + precision * variance)


def learn_levels(
    regression: Regression,
    measured: np.ndarray,
    precision: np.ndarray,
    centre: np.ndarray,
    steps: int,
    length: np.ndarray | float = 1.0,
) -> Regression:
    """The regression after up to so many `steps` in its levels, each scaled by `length`."""
    for _ in range(steps if np.any(length) else 0):
        step = length * regression.level_step(measured, centre)
        if not step.any():
            break
        levels = np.clip(regression.levels + step, *_LEVEL_BOUNDS)
        regression = Regression(regression.dictionary, levels, precision)
    return regression
