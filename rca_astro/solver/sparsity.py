"""The prior of a component: a variance for each ring wavelet, reweighted against the noise.

Iterated reweighting by the evidence (sparse Bayesian learning) drives the variance of wavelets
that hold only noise towards zero, and leaves strong ones unbiased. Variances are pooled through
a log-linear model, so that a faint wing is judged together with its like.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .priors import Priors
from .rings import SCALES, RingBasis

_FEWEST_ORDERS = 7


@dataclass(frozen=True)
class Posterior:
    """What one component's prior and an approximate Hessian imply, order by order."""

    covariance: np.ndarray  # (orders, n_radial, n_radial)
    mean: np.ndarray  # (orders, 2, n_radial)
    freedom: np.ndarray  # (orders,) parameters that the data determine


class WaveletPrior:
    """Turns a component's few hyperparameters into the variances of all its wavelets."""

    def __init__(self, basis: RingBasis, fwhm: float, priors: Priors) -> None:
        self.atoms, scale, radius = basis.wavelets(priors.band_limit)
        order = np.arange(basis.orders)[:, None]
        reach = np.log1p((radius / fwhm) ** 2)
        band = SCALES[scale] * basis.band * fwhm

        # Before any data: wings that fall as r^-3, little beyond the diffraction limit
        self.base = -3 * reach - np.log1p(order) - 4 * np.maximum(band - 1.1, 0)
        groups = [(10.0, [np.ones(1)])]
        if priors.sparsity:
            zones = [np.exp(-0.5 * ((reach - at) / 0.7) ** 2) for at in np.arange(0, 6.0, 1.0)]
            scales = [scale == index for index in range(scale.max() + 1)]
            tilt, far, high = band - 1, (reach - 1.5) / 2, np.log1p(order) - 1
            groups += [
                (1.5, [far, tilt, high, far * tilt]),
                (1.0, [far * high, tilt * high]),
                (1.0, zones),
                (2.0, scales),
                (1.0, [far * each for each in scales]),
                (1.5, [order == m for m in range(9)]),
                (1.0, [order % n == 0 for n in (2, 3, 4, 6)]),
                (1.0, [far * (order % 2 == 0), far * (order == 0), far * (order == 2)]),
                (1.5, [(order == 0) * each for each in scales]),
            ]
        else:
            self.base = np.zeros_like(self.base)
        columns = [np.broadcast_to(f, self.base.shape) for _, each in groups for f in each]
        self.features = np.stack(columns, -1).astype(float)
        self.spread = np.array([spread for spread, each in groups for _ in each])

    def variances(self, parameters: np.ndarray, orders: int) -> np.ndarray:
        """(orders, n_atoms) variances; ``parameters[0]`` is the log of their overall level."""
        return np.exp(self.base[:orders] + self.features[:orders] @ parameters)

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """The prior covariance of the Fourier-Bessel coefficients of each order."""
        atoms = self.atoms[: len(variances)]
        return (atoms * variances[:, None]) @ atoms.mT

    def reweight(
        self,
        parameters: np.ndarray,
        centre: np.ndarray,
        hessian: np.ndarray,
        data: np.ndarray,
        steps: int,
    ) -> tuple[np.ndarray, Posterior]:
        """Raise the evidence for the likelihood ``exp(data . c - c . hessian . c / 2)``.

        The hyperparameters are drawn towards `centre`.
        """
        orders, radial = hessian.shape[:2]
        atoms, features = self.atoms[:orders], self.features[:orders].reshape(-1, len(parameters))
        copies = np.where(np.arange(orders) == 0, 1, 2)[:, None]
        for step in range(steps + 1):
            variances = self.variances(parameters, orders)
            prior = self.covariance(variances)
            damping = np.linalg.inv(np.eye(radial) + hessian @ prior)
            pull = data @ damping.mT
            if step == steps:
                break
            energy = (variances * np.sum((pull @ atoms) ** 2, 1)).ravel()
            expected = np.sum(atoms * (damping @ hessian @ atoms), 1).clip(0)
            freedom = (copies * variances * expected).ravel()
            weight = (energy + freedom) / 4
            live = weight > 1e-4
            rows = features[live]
            gradient = (energy - freedom) @ features / 2 - (parameters - centre) / self.spread**2
            curvature = (rows.T * weight[live]) @ rows + np.diag(self.spread**-2)
            parameters = parameters + 1.4 * np.linalg.solve(curvature, gradient)
        covariance = prior @ damping
        freedom = copies[:, 0] * (radial - np.trace(damping, axis1=1, axis2=2))
        return parameters, Posterior((covariance + covariance.mT) / 2, pull @ prior, freedom)


def orders_needed(freedom: np.ndarray, most: int) -> int:
    """Angular orders to solve for next: those that the data determine, and room to grow."""
    beyond = np.cumsum(freedom[::-1])[::-1]
    used = int(np.count_nonzero(beyond > max(0.5, 0.01 * beyond[0])))
    return min(max(used + 2 + (used // 2 if used >= len(freedom) - 1 else 0), _FEWEST_ORDERS), most)
