"""The prior of a component: a variance for each ring wavelet, reweighted against the noise.

Iterated reweighting by the evidence (sparse Bayesian learning) drives the variance of wavelets
that hold only noise towards zero, and leaves strong ones unbiased. Variances are pooled through
a log-linear model, so that a faint wing is judged together with its like.

They start from a pattern typical of simulated optics and seeing, in units of the stars' width.
Components lend each other their radial profiles, since all mix the same aberrations.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...numerics.arrays import flush_to_zero
from .priors import Priors
from .rings import SCALES, RingBasis

FIRST_ORDERS = 9  # angular orders of a new component: the common aberrations and their products
_MIN_ORDERS = 7  # up to order 6, that of a hexagonal pupil
_REWEIGHTING_STEPS = 2  # of reweighting, each round
_MIN_STEP_GAIN = 0.3  # chi-square that such a step must gain: the evidence cannot tell less
_OVER_RELAXATION = 1.4  # MacKay's steps fall short; this lengthens them and stays stable
#: Signal over noise, in variance, of all the radial modes that an order leaves out.
_MAX_OMITTED_SIGNAL = 0.01
_LEVEL_SPREAD = 10.0  # of the log of the overall level, which is as good as free
_MAX_OMITTED_FREEDOM = 0.5, 0.01  # the orders left out may hold so many parameters, or such a share


@dataclass(frozen=True)
class Posterior:
    """What one component's prior and an approximate Hessian imply, order by order."""

    covariance: np.ndarray  # (orders, n_radial, n_radial)
    mean: np.ndarray  # (orders, 2, n_radial)
    freedom: np.ndarray  # (orders,) parameters that the data determine


class Features:
    """Functions over the wavelets, each a function of the order times one of the atom.

    Sums over all wavelets then fall apart into short ones, along the orders and along the atoms.
    """

    def __init__(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._by_order, self._by_atom = (np.array(one, float).T for one in zip(*pairs, strict=True))
        # Many share their function of the atom, so the products of those are few.
        names = [column.tobytes() for column in self._by_atom.T]
        distinct, which = np.unique([names.index(name) for name in names], return_inverse=True)
        self._atom_pairs, place = _pair_products(self._by_atom[:, distinct])
        self._order_pairs, self._place = _pair_products(self._by_order)
        first, second = np.triu_indices(len(pairs))
        self._pair_of = place[which[first], which[second]]

    def combined(self, amounts: np.ndarray, orders: int) -> np.ndarray:
        """(orders, n_atoms): the sum of so much of each."""
        return (self._by_order[:orders] * amounts) @ self._by_atom.T

    def sums(self, weight: np.ndarray) -> np.ndarray:
        """(n,) the sum of each under an (orders, n_atoms) `weight`."""
        return np.sum(self._by_order[: len(weight)] * (weight @ self._by_atom), 0)

    def products(self, weight: np.ndarray) -> np.ndarray:
        """(n, n) the same for the product of each with each."""
        along_atoms = (flush_to_zero(weight).astype("f4") @ self._atom_pairs).take(self._pair_of, 1)
        return np.einsum("mp,mp->p", self._order_pairs[: len(weight)], along_atoms)[self._place]


def _pair_products(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of every two of n `columns`, each pair once; and the (n, n) place of each."""
    first, second = np.triu_indices(columns.shape[1])
    place = np.empty((columns.shape[1],) * 2, np.intp)
    place[first, second] = place[second, first] = np.arange(len(first))
    return flush_to_zero(columns[:, first] * columns[:, second]).astype("f4", order="C"), place


class WaveletPrior:
    """Turns a component's hyperparameters into the variances of all its wavelets.

    The first hyperparameter is the log of the overall level; zeros for the rest give the pattern
    typical of aberrated optics and of seeing, in units of the FWHM: flat out to the first ring,
    then falling steeply in radius, in angular order, and beyond the diffraction limit. Only the
    round part of the mean has the broad wings of a PSF.
    """

    def __init__(self, basis: RingBasis, fwhm: float, priors: Priors, mean: bool) -> None:
        self.atoms, scale, radius = basis.wavelets(priors.band_limit)
        order = np.arange(basis.orders)
        # Each wavelet is described by how fine it is, how far out, and how high in order. The
        # last two are logs that set in at the first ring (1.4 FWHM) and after trefoil (3.5).
        fine = np.minimum(SCALES[scale] * basis.band * fwhm, 2.5) - 1.2
        far = np.log1p((radius / (1.4 * fwhm)) ** 4) / 4
        high = np.log1p((order / 3.5) ** 4) / 4
        spiky, round_ = np.minimum(high, 1.3), order == 0
        # Log variances, rounded from fits to simulated optics and seeing; `spiky` lets high orders
        # reach further out, as diffraction spikes do
        base = np.outer(3.6 * spiky, far) - 5 * high[:, None]
        base -= far * (11 + 2 * fine) + 2.5 * fine**2
        if mean:
            base[round_] = 4.2 - far * (10.5 + 6 * fine) + 1.7 * fine * (1 - fine)

        zones = [
            np.exp(-0.5 * ((np.log1p((radius / fwhm) ** 2) - at) / 0.7) ** 2) for at in range(6)
        ]
        scales = [scale == index for index in range(scale.max() + 1)]
        periods = [order % n == 0 for n in (2, 3, 4, 6)]
        orders, atoms = np.ones(len(order)), np.ones(len(radius))
        # How the data may bend that pattern: (prior spread, functions of the order, of the atom)
        groups = [
            (0.5, [orders], [far, fine, fine**2, far * fine, *zones]),
            (0.5, [high, *periods], [atoms]),
            (0.5, [spiky, *(spiky * each for each in periods)], [far]),
            (0.8, [orders], scales),
            (0.5, [orders], [far * each for each in scales]),
            (0.8, [order == m for m in range(9)], [atoms]),
            (1.0 if mean else 0.5, [round_], [far, far * fine, *scales]),
        ]
        if not priors.sparsity:
            base, groups = np.zeros_like(base), []
        groups.insert(0, (_LEVEL_SPREAD, [orders], [atoms]))
        features = [(spread, pair) for spread, *factors in groups for pair in product(*factors)]
        self.spread = np.array([spread for spread, _ in features])
        self.base, self.features = base, Features([pair for _, pair in features])
        self._energies = np.einsum("mna,mna->ma", self.atoms, self.atoms) * priors.sparsity
        self._energies[round_] = 0
        none = self.atoms[:0]
        self._modes: tuple[np.ndarray, ...] = none @ none.mT, none, none  # found as they are needed

    def variances(self, parameters: np.ndarray, orders: int) -> np.ndarray:
        """(orders, n_atoms) variances."""
        return np.exp(self.base[:orders] + self.features.combined(parameters, orders))

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """The prior covariance of the Fourier-Bessel coefficients of each order."""
        return _covariance(self.atoms[: len(variances)], variances)

    def _radial_modes(self, orders: int) -> tuple[np.ndarray, ...]:
        """Each order's principal axes under the first pattern; the atoms in those, and squared."""
        known = self._modes
        if (first := len(known[0])) < orders:
            atoms = self.atoms[first:orders]
            typical = _covariance(atoms, np.exp(self.base[first:orders]))
            modes = np.linalg.eigh(typical)[1][..., ::-1]
            atoms = np.ascontiguousarray(modes.mT) @ atoms
            added = zip(known, (modes, atoms, atoms**2), strict=True)
            self._modes = known = tuple(np.concatenate(pair) for pair in added)
        return tuple(each[:orders] for each in known)

    def _visible(
        self, parameters: np.ndarray, hessian: np.ndarray, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The radial modes that the stars could show, and in them the atoms and two matrices.

        Those are the Hessian and the covariance of the `others`. Most components need under half
        of the modes, and the cost grows as their cube.
        """
        modes, atoms, squares = self._radial_modes(len(hessian))
        variances = self.variances(parameters, len(hessian))
        turned, others = hessian @ modes, others @ modes
        signal = (squares @ variances[..., None])[..., 0]
        signal += np.sum(others**2, 1) * self._energy(variances)
        from_the_last = np.cumsum((signal * np.sum(turned * modes, 1))[:, ::-1], 1).max(0)
        count = max(np.count_nonzero(from_the_last > _MAX_OMITTED_SIGNAL), 1)
        modes, turned, others = (one[..., :count] for one in (modes, turned, others))
        return modes, atoms[:, :count], modes.mT @ turned, others.mT @ others

    def _energy(self, variances: np.ndarray) -> float:
        return float(np.vdot(variances, self._energies[: len(variances)]))

    def reweight(
        self,
        parameters: np.ndarray,
        centre: np.ndarray,
        hessian: np.ndarray,
        data: np.ndarray,
        others: np.ndarray,
        prior_step: float,
    ) -> tuple[np.ndarray, Posterior]:
        """Raise the evidence for the likelihood ``exp(data . c - c . hessian . c / 2)``.

        The hyperparameters are drawn towards `centre`, and `prior_step` scales their step.
        `others` are the (orders, n, n_radial) profiles of the other components, of unit norm. All
        mix the same few aberrations, so these get as much variance again as the wavelets.
        """
        modes, atoms, hessian, others = self._visible(parameters, hessian, others)
        (orders, radial), data = hessian.shape[:2], data @ modes
        copies = np.where(np.arange(orders) == 0, 1, 2)[:, None]
        for step in range(_REWEIGHTING_STEPS + 1):
            variances = self.variances(parameters, orders)
            prior = _covariance(atoms, variances) + others * self._energy(variances)
            damping = np.linalg.inv(np.eye(radial) + hessian @ prior)
            pull = data @ damping.mT
            if step == _REWEIGHTING_STEPS:
                break
            # MacKay: a variance is right where the data's pull on it is what noise would give
            pull_squared = np.sum((pull @ atoms) ** 2, 1)
            noise = np.einsum("mna,mna->ma", damping @ hessian @ atoms, atoms)
            energy, freedom = variances * pull_squared, copies * variances * noise.clip(0)
            gradient = self.features.sums(energy - freedom) / 2
            gradient -= (parameters - centre) / self.spread**2
            curvature = self.features.products((energy + freedom) / 4) + np.diag(self.spread**-2)
            move = np.linalg.solve(curvature, gradient)
            if move @ gradient < _MIN_STEP_GAIN:
                break
            parameters = parameters + _OVER_RELAXATION * prior_step * move
        covariance, mean = modes @ (prior @ damping) @ modes.mT, pull @ prior @ modes.mT
        freedom = copies[:, 0] * (radial - np.trace(damping, axis1=1, axis2=2))
        return parameters, Posterior((covariance + covariance.mT) / 2, mean, freedom)


def _covariance(atoms: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return (atoms * variances[:, None]) @ atoms.mT


def orders_needed(freedom: np.ndarray, most: int) -> int:
    """Angular orders to solve for next: those that the data determine, and room to grow."""
    from_here_on = np.cumsum(freedom[::-1])[::-1]
    parameters, share = _MAX_OMITTED_FREEDOM
    used = int(np.count_nonzero(from_here_on > max(parameters, share * from_here_on[0])))
    spare = 2 + (used // 2 if used >= len(freedom) - 1 else 0)  # more, if all were needed
    return min(max(used + spare, _MIN_ORDERS), most)
