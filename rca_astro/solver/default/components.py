"""The component step: penalised least squares by preconditioned conjugate gradients."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from ...conventions import FWHM_PER_SIGMA
from ...numerics.arrays import centred_indices
from ...numerics.parallel import Mapper
from .priors import Priors
from .rings import RingBasis
from .sparsity import FIRST_ORDERS, Posterior, WaveletPrior, orders_needed
from .weights import mix_logs

#: Chi-square an iteration must gain for each parameter: far below its noise.
_MIN_ITERATION_GAIN = 0.003
#: Or it must gain this much of the round's gain; at ten times that, the deepest data diverge.
_MIN_RELATIVE_GAIN = 0.003
_MAX_ITERATIONS = 30  # of conjugate gradients; the next round carries on from there
_GAUGE_WEIGHT = 1e3  # over that of the data along it: firm, yet well conditioned
_N_GAUGES = 3  # flux, x and y: parameters that the gauges fix, and the data do not
_MIN_WINDOW_SIGMA = 0.8  # sigma in pixels; a narrower one would centre on the pixel's own shape
_FIRST_LEVEL = -5.0  # log of a component's variance over the squared peak: changes of about 10%


class Components:
    """The mean PSF and the components after it (the paper's S), with their priors.

    The stars' free fluxes and positions leave the scale and the centre of the PSF undecided. In
    a Gaussian window, the mean is therefore given a fixed flux, the others none, and all a zero
    first moment. Being linear, this holds at every position.

    With `known` images, those of a prior PSF, the mean is only the departure from their first.
    """

    def __init__(self, basis: RingBasis, fwhm: float, priors: Priors, known: np.ndarray) -> None:
        self.known = known
        self.basis, self.prior = basis, WaveletPrior(basis, fwhm, priors, mean=False)
        self._mean_prior = WaveletPrior(basis, fwhm, priors, mean=not len(known))
        self.window = max(fwhm / 2, _MIN_WINDOW_SIGMA)  # sigma, in pixels
        y, x = centred_indices((basis.size,) * 2) / basis.factor
        window = np.exp(-0.5 * (x * x + y * y) / self.window**2)
        gauges = basis.analyse(np.array([window, x * window]), 2)[[0, 1], [0, 1], 0]
        self._gauges = gauges / np.linalg.norm(gauges, axis=1, keepdims=True)

        # Start from a Moffat profile of the stars' width
        sigma = fwhm / FWHM_PER_SIGMA
        start = 0.2 / sigma**2 / (1 + (x * x + y * y) / (3 * sigma**2)) ** 2
        self.coefficients = basis.zeros(1)
        if not len(known):
            self.coefficients[:, :1] = basis.analyse(start[None], 1) / basis.factor**2
        self.images = self.solved = basis.synthesise(self.coefficients)

        self._first_parameters = np.zeros(len(self.prior.spread))
        self._first_parameters[0] = np.log(start.max() ** 2) + _FIRST_LEVEL
        self.parameters = self._first_parameters[None].copy()
        # The mean is far better measured than the rest, and has the spikes: give it more orders
        self.orders = [min(3 * FIRST_ORDERS, basis.orders)]
        self.freedom = np.zeros(1)  # parameters of each component that the data determine
        self.covariances: list[np.ndarray] = []

    def mean_psf(self) -> np.ndarray:
        """The mean PSF's image, with any prior."""
        return self.images[0] + self.known[:1].sum(0)

    def copy(self) -> Components:
        """A copy that can be updated on its own."""
        other = copy.copy(self)
        other.parameters, other.orders = self.parameters.copy(), list(self.orders)
        return other

    def typical_parameters(self) -> np.ndarray:
        """The hyperparameters typical of a component after the mean."""
        return (self.parameters[1:].sum(0) + self._first_parameters) / len(self.parameters)

    def _shared_profiles(self, k: int, orders: int) -> np.ndarray:
        """(orders, n, n_radial) profiles of every component but `k`, whose squares sum to 1."""
        profiles = self.coefficients[:, :orders].copy()
        profiles[0, 0] = profiles[k] = 0  # the round part of the mean is no aberration
        sizes = np.sum(profiles**2, (1, 2, 3))
        shares = sizes**0.25  # strong components are better known, but must not drown the rest
        profiles *= np.sqrt(shares / (shares.sum() * sizes + 1e-300))[:, None, None, None]
        return profiles.transpose(1, 0, 2, 3).reshape(orders, -1, profiles.shape[-1])

    def add(self, levels: np.ndarray, parameters: np.ndarray) -> None:
        """Append blank components, with these hyperparameters but for their overall `levels`."""
        count = len(levels)
        new = np.tile(parameters, (count, 1))
        new[:, 0] = levels
        self.parameters = np.r_[self.parameters, new]
        self.coefficients = np.r_[self.coefficients, self.basis.zeros(count)]
        self.images = np.r_[self.images, np.zeros((count, *self.images.shape[1:]), np.float32)]
        self.orders += [min(max([FIRST_ORDERS, *self.orders[1:][-1:]]), self.basis.orders)] * count

    def transform(self, shift: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """The mean takes in `shift`, and `inverse` mixes the rest; give the whole mixing matrix."""
        full = np.zeros((len(inverse) + 1, len(shift) + 1))
        full[0], full[1:, 1:] = np.r_[1, shift], inverse
        self.coefficients = np.tensordot(full, self.coefficients, 1)
        self.images = np.tensordot(full, self.images, 1).astype(np.float32)
        shares = inverse**2 / np.sum(inverse**2, 1, keepdims=True)
        mixed = shares @ self.parameters[1:]
        mixed[:, :1] = mix_logs(self.parameters[1:, :1], inverse.T)
        self.parameters = np.r_[self.parameters[:1], mixed]
        self.orders = [self.orders[0], *np.rint(shares @ self.orders[1:]).astype(int).tolist()]
        return full

    def update(
        self,
        gradient: np.ndarray,
        hessian: Callable[[np.ndarray], np.ndarray],
        pixel_weights: np.ndarray,
        weight_uncertainty: np.ndarray,
        prior_step: float,
        mapper: Mapper,
    ) -> None:
        """Reweight the priors, then solve.

        `gradient` and `hessian` are those of the data in the fine images. `pixel_weights` are the
        stamps' summed weights for each component, and `weight_uncertainty` the share that the
        errors of its weights add to them. `prior_step` scales the step in the priors.
        """
        basis, count, top = self.basis, len(self.images), max(self.orders)
        radial = self.coefficients.shape[-1]
        old = self.coefficients[:, :top]
        slope = basis.analyse(gradient, top)

        # Alone, and with round weights, each order of each component is a small dense problem
        curvature, covariance = np.zeros((2, count, top, radial, radial))
        solution, typical = np.zeros_like(old), self.typical_parameters()

        def solve_alone(k: int) -> Posterior:
            orders = self.orders[k]
            curvature[k, :orders] = basis.curvature(pixel_weights[k], orders)
            data = slope[k, :orders] + old[k, :orders] @ curvature[k, :orders]
            precision = (1 + weight_uncertainty[k]) * curvature[k, :orders]
            if self.covariances:  # in the first round the stars are held, so no gauge is free
                self._fix_gauges(k, precision, data)
            posterior = self._reweight(k, precision, data, typical, prior_step)
            covariance[k, :orders], solution[k, :orders] = posterior.covariance, posterior.mean
            return posterior

        self._keep_posteriors(list(mapper(solve_alone, range(count))))

        # Those solutions start and precondition the true problem, which couples them all
        separate = curvature.astype(np.float32)  # as exact as the Hessian, and half the memory

        def coupling(direction: np.ndarray) -> np.ndarray:
            whole = basis.analyse(hessian(basis.synthesise(direction)), top)
            return whole - direction.astype(np.float32) @ separate

        step = solution - old
        residual = -coupling(step)
        # On deep data that start can be far worse than the old components
        lost = max(-float(np.vdot(step, 2 * slope - step @ curvature + residual)), 0)
        enough = _MIN_ITERATION_GAIN * self.freedom.sum()
        _refine(solution, residual, coupling, covariance, enough, _MIN_RELATIVE_GAIN, -lost)
        self.coefficients = basis.zeros(count)
        self.coefficients[:, :top] = solution
        self.images = self.solved = basis.synthesise(solution)

    def _fix_gauges(self, k: int, precision: np.ndarray, data: np.ndarray) -> None:
        """Add, in place, the terms that hold component `k`'s flux (order 0) and centre (1)."""
        for order, gauge in enumerate(self._gauges):
            weight = _GAUGE_WEIGHT * gauge @ precision[order] @ gauge
            precision[order] += weight * np.outer(gauge, gauge)
            if k == order == 0:  # the mean keeps its flux; all else is held at zero
                data[0, 0] += weight * (gauge @ self.coefficients[0, 0, 0]) * gauge

    def _reweight(
        self, k: int, precision: np.ndarray, data: np.ndarray, typical: np.ndarray, step: float
    ) -> Posterior:
        """Move component `k`'s hyperparameters towards more evidence; give its posterior."""
        prior, centre = (self.prior, typical) if k else (self._mean_prior, self._first_parameters)
        shared = self._shared_profiles(k, len(data))
        self.parameters[k], posterior = prior.reweight(
            self.parameters[k], centre, precision, data, shared, step
        )
        return posterior

    def _keep_posteriors(self, posteriors: list[Posterior]) -> None:
        """Note how well each component is known, and how many orders it needs next."""
        self.covariances = [each.covariance for each in posteriors]
        self.freedom = np.array([max(each.freedom.sum() - _N_GAUGES, 0) for each in posteriors])
        self.orders = [orders_needed(each.freedom, self.basis.orders) for each in posteriors]


def _refine(
    solution: np.ndarray,
    residual: np.ndarray,
    coupling: Callable[[np.ndarray], np.ndarray],
    inverse: np.ndarray,
    enough: float,
    share: float = 0.0,
    gained: float = 0.0,
) -> None:
    """Conjugate gradients, in place, on the matrix ``inv(inverse) + coupling``.

    `inverse` is singular where the prior allows nothing, so the product of its inverse with the
    search direction is carried along, never computed. It ends with an iteration that gains under
    `enough`, or under this `share` of the chi-square `gained` in all.
    """
    direction, carried = residual @ inverse, residual.copy()
    size = np.vdot(residual, direction)
    for taken in range(_MAX_ITERATIONS):
        if size <= 1e-3 * enough:  # nothing is left to gain
            return
        product = carried + coupling(direction)
        step = size / np.vdot(direction, product)
        solution += step * direction
        gained += step * size
        if step * size <= max(enough, share * gained) and taken:
            return
        residual = residual - step * product
        smoothed = residual @ inverse
        previous, size = size, np.vdot(residual, smoothed)
        direction = smoothed + size / previous * direction
        carried = residual + size / previous * carried
