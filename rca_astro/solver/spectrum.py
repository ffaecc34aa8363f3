"""The spatial spectrum of turbulence, learned from the stars' own weights.

The atmosphere changes the PSF on every scale below an outer one, and the wind draws the pattern
out. The spectrum ``(1 + k' H k) ** -2`` is within a sixth in exponent of von Karman's, and has
Whittle's covariance ``r K1(r)``. All components share H.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack

from .harmonics import Dictionary

#: Each component's levels are the log variances of these. Those of the graphs are relative.
TURBULENCE, SCATTER, BROAD, OTHER = range(4)
_N_SHAPE = 3  # the log of the inverse squared outer scale, and two of the anisotropy
_PATCH_STARS, _MAX_PATCHES = 160, 12  # the cost grows as the cube of the first
_MIN_SIGNAL_TO_NOISE = 0.1  # in variance: a fainter star says nothing of the spectrum
_FIRST_OUTER_SCALE = 4.0  # star spacings
_SHAPE_SPREAD, _LEVEL_SPREAD = (2.0, 1.0, 1.0), 2.5  # about the first values
_FIRST_LEVELS = 0.0, -4.0, -2.0, -2.0  # weights have unit variance
_STEPS, _MAX_STEP, _MIN_STEP_GAIN = 12, 1.5, 0.1  # the last in chi-square


@dataclass(frozen=True)
class Spectrum:
    """The prior of some components' weights, and how it compares with the graphs'."""

    shape: np.ndarray  # the parameters of the `metric`
    levels: np.ndarray  # (n_components, 4)
    gain: float  # twice the log of its evidence over the graphs'

    @property
    def metric(self) -> np.ndarray:
        """(2, 2) the inverse of H, in inverse square pixels."""
        return _metric(self.shape)[0]

    def outer_scales(self) -> list[float]:
        """The longest and the shortest correlation length, in pixels."""
        return (np.linalg.eigvalsh(self.metric) ** -0.5).tolist()


def star_spacing(xy: np.ndarray) -> float:
    """The side of the square that each star has to itself, in pixels."""
    span = np.ptp(xy, axis=0)
    return float(np.sqrt(np.prod(span + span.max() / len(xy)) / len(xy)))


def _patches(xy: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The stars `rows` in compact groups."""
    if len(rows) <= _PATCH_STARS:
        return [rows]
    order = np.argsort(xy[rows, np.ptp(xy[rows], axis=0).argmax()], kind="stable")
    return [one for half in np.array_split(rows[order], 2) for one in _patches(xy, half)]


def _metric(shape: np.ndarray) -> np.ndarray:
    """(4, 2, 2) the metric, then its derivatives in the `shape` parameters."""
    scale, g1, g2 = np.exp(shape[0]), *shape[1:]
    root, one = np.sqrt(1 + g1**2 + g2**2), np.eye(2)
    plus, cross = np.diag([1.0, -1.0]), one[::-1]
    metric = root * one + g1 * plus + g2 * cross
    return scale * np.array([metric, metric, g1 / root * one + plus, g2 / root * one + cross])


def _inverse(covariance: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of `covariance`, and twice the log likelihood of `values` up to a constant."""
    root = np.linalg.cholesky(covariance)
    whitening = lapack.dtrtri(root, lower=1)[0]
    evidence = -2 * np.log(root.diagonal()).sum() - np.sum((whitening @ values) ** 2)
    return whitening.T @ whitening, float(evidence)


class _Patch:
    """Some neighbouring stars, with the covariances that the graphs give each component there."""

    def __init__(
        self,
        dictionary: Dictionary,
        levels: np.ndarray,
        measured: np.ndarray,
        precision: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        self.measured, self.noise = measured[rows].T, 1 / precision[rows].T
        xy = dictionary.points[rows, :2]
        dx, dy = (np.subtract.outer(along, along) for along in xy.T)
        self._products = np.array([[dx * dx, dx * dy], [dx * dy, dy * dy]])
        graphs = np.array([g.harmonics[rows] @ g.harmonics[rows].T for g in dictionary.graphs])
        self._broad, fine, self._other = (
            np.tensordot(np.exp(levels[:, :-1]) * kind, graphs, 1) for kind in dictionary.kinds()
        )
        whole = 1 + self._broad + fine + self._other
        self.graph_evidence = sum(
            _inverse(own + np.diag(noise + np.exp(scatter)), values)[1]
            for own, noise, scatter, values in zip(
                whole, self.noise, levels[:, -1], self.measured, strict=True
            )
        )

    def likelihood(self, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Twice the log evidence, its gradient, and its curvature by the average information."""
        squares = np.tensordot(_metric(parameters[:_N_SHAPE]), self._products, 2)
        distance = np.sqrt(squares[0]) + 1e-9
        correlation, slopes = (
            distance * special.k1(distance),
            -special.k0(distance) / 2 * squares[1:],
        )
        evidence, count = 0.0, len(parameters)
        gradient, curvature = np.zeros(count), np.zeros((count, count))
        for k, variances in enumerate(np.exp(parameters[_N_SHAPE:]).reshape(-1, 4)):
            terms = [*slopes, correlation, np.eye(len(distance)), self._broad[k], self._other[k]]
            parts = np.array(terms) * np.r_[[variances[0]] * _N_SHAPE, variances][:, None, None]
            covariance = 1 + parts[_N_SHAPE:].sum(0) + np.diag(self.noise[k])
            inverse, own_evidence = _inverse(covariance, self.measured[k])
            pull = inverse @ self.measured[k]
            moved, own = parts @ pull, np.r_[:_N_SHAPE, _N_SHAPE + 4 * k + np.arange(4)]
            evidence += own_evidence
            gradient[own] += moved @ pull - np.tensordot(parts, inverse, 2)
            curvature[np.ix_(own, own)] += moved @ inverse @ moved.T
        return evidence, gradient, curvature


def learn_spectrum(
    dictionary: Dictionary,
    levels: np.ndarray,
    measured: np.ndarray,
    precision: np.ndarray,
    start: Spectrum | None = None,
) -> Spectrum:
    """The spectrum of most evidence, where it takes the place of the fine graphs.

    `measured` and `precision` are (n_stars, n_components), and `levels` those of the components'
    graphs. Patches of stars count as independent, which keeps the cost bounded. The search may
    `start` from a spectrum of the first components.
    """
    xy, best = dictionary.points[:, :2], precision.max(1)
    groups = _patches(xy, np.flatnonzero(best >= min(_MIN_SIGNAL_TO_NOISE, np.median(best))))
    chosen = np.unique(np.linspace(0, len(groups) - 1, _MAX_PATCHES).round().astype(int))
    patches = [_Patch(dictionary, levels, measured, precision, groups[i]) for i in chosen]
    outer = _FIRST_OUTER_SCALE * star_spacing(xy)
    first = np.r_[-2 * np.log(outer), 0, 0, np.tile(_FIRST_LEVELS, len(levels))]
    stiffness = 2 / np.r_[_SHAPE_SPREAD, np.full(4 * len(levels), _LEVEL_SPREAD)] ** 2

    kept, step, highest, evidence = first.copy(), 0 * first, -np.inf, -np.inf
    if start is not None:
        kept[: _N_SHAPE + start.levels.size] = np.r_[start.shape, start.levels.ravel()]
    for _ in range(_STEPS):
        trial = kept + step
        found, gradient, curvature = map(
            sum, zip(*(p.likelihood(trial) for p in patches), strict=True)
        )
        if (posterior := found - stiffness @ (trial - first) ** 2 / 2) < highest:
            step = step / 2
            continue
        kept, highest, evidence = trial, posterior, found
        gradient = gradient - stiffness * (kept - first)
        step = np.linalg.solve(curvature + np.diag(stiffness), gradient)
        if step @ gradient / 2 < _MIN_STEP_GAIN:
            break
        step *= min(_MAX_STEP / np.abs(step).max(), 1)
    gain = evidence - sum(patch.graph_evidence for patch in patches)
    return Spectrum(kept[:_N_SHAPE], kept[_N_SHAPE:].reshape(-1, 4), gain)
