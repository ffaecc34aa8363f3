"""The steps of the default RCA."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .alternation import Observations, Solution
from .components import Components
from .harmonics import Dictionary
from .noise import Noise, correlation
from .parallel import Mapper, blocks
from .priors import Priors
from .rank import Probes, propose
from .rings import RingBasis
from .sampling import flat_kernel, psf_shape
from .starblock import StarBlock
from .weights import Weights

_MOST_COMPONENTS = 32
_NEW_EACH_ROUND = 8
_NOISE_STARS = 600


def band_limit(fwhm: float, stamp_shape: tuple[int, ...], oversampling: int) -> float:
    """The highest frequency considered, in cycles a pixel; the prior learns the real limit."""
    return min(oversampling / 2, max(1.8 / fwhm, min(0.5, 40 / max(stamp_shape))))


class DefaultSteps:
    """Variational Bayes on the factorisation, with every prior strength set by the evidence."""

    MAX_ITER = 30
    TOL = 0.05

    def __init__(
        self,
        stars: Observations,
        oversampling: int,
        n_components: int | None = None,
        priors: Priors = Priors(),  # noqa: B008
        mapper: Mapper = map,
    ) -> None:
        self.stars, self.oversampling, self.priors, self._map = stars, oversampling, priors, mapper
        shape = stars.stamps.shape[1:]
        band = (
            band_limit(stars.fwhm, shape, oversampling) if priors.band_limit else oversampling / 2
        )
        basis = RingBasis(shape, band, priors.band_limit)
        self.components = Components(basis, stars.fwhm, priors)
        self.weights = Weights(Dictionary(stars.points, stars.labels), priors)
        self.blocks = [StarBlock(stars, p, basis) for p in blocks(len(stars.stamps), basis.size**2)]
        self.most = min(n_components or _MOST_COMPONENTS, len(stars.stamps) // 3) - 1
        self.noise = Noise(floor=0.2)
        self.sky_variance = 1e-4
        self.round, self.growing, self.added = 0, True, 0
        self._evaluate()
        self._each(lambda block: block.weigh(self.noise, False, self.sky_variance, False))

    def _each(self, job: Callable[[StarBlock], Any]) -> list[Any]:
        return list(self._map(job, self.blocks))

    def _gather(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(block, name) for block in self.blocks])

    def _all_weights(self) -> np.ndarray:
        return np.c_[np.ones(len(self.weights.values)), self.weights.values]

    def _evaluate(self) -> None:
        weights = self._all_weights()
        self._each(lambda block: block.evaluate(self.components.images, weights))

    def _pixel_weights(self, squares: np.ndarray) -> np.ndarray:
        """The stamps' weights, summed with each column of (n_stars, n) `squares`."""
        return np.sum(
            [(squares[b.part].T * b.flux**2).astype(np.float32) @ b.weight for b in self.blocks], 0
        ).astype(float)

    def _shares(self) -> np.ndarray:
        """Each star's part of the information."""
        information = self._gather("information")
        return information / information.sum()

    def _grow(self) -> None:
        room = min(self.most - self.weights.values.shape[1], _NEW_EACH_ROUND)
        self.added = 0
        if not self.growing or self.round < 1 or room <= 0:
            return
        shares = self._shares()
        probes = Probes(self.components, self._pixel_weights(np.ones((len(shares), 1)))[0])
        scores = np.concatenate(self._each(lambda block: block.slopes() @ probes.images.T))
        coefficients, levels = propose(probes, scores, shares, self.weights.dictionary, room)
        self.weights.add(coefficients)
        self.components.add(levels, probes.parameters)
        self.added = len(levels)

    def update_components(self) -> None:
        """Add the components that the residuals call for, and solve for all."""
        self._grow()
        weights, shares, old = self._all_weights(), self._shares(), self.components.images
        single = weights.astype(np.float32)
        gradient = np.sum(self._each(lambda block: single[block.part].T @ block.slopes()), 0)

        def hessian(images: np.ndarray) -> np.ndarray:
            return np.sum(self._each(lambda b: b.hessian(images, weights)), 0).reshape(old.shape)

        self._power = shares @ weights**2
        self._blur = np.r_[0, shares @ self.weights.variances] / self._power
        self.products = self.components.update(
            gradient.reshape(old.shape),
            hessian,
            self._pixel_weights(weights**2),
            self._blur * 0.3,
            int(2),
            0.003,
        )
        self._step = self.components.images - old

    def update_weights(self) -> None:
        """Solve for the weights, and with them each star's flux, position and sky."""
        weights, shares, images = self._all_weights(), self._shares(), self.components.images
        parts = self._each(lambda block: block.weight_likelihood(images, self._step, weights))
        fisher, gradient = (np.concatenate(each) for each in zip(*parts, strict=True))
        blur = np.outer(shares, (self.components.freedom / self._power / (1 + self._blur))[1:])
        self.weights.update(fisher, gradient, blur * 0.3, int(2))
        step = self.weights.values - weights[:, 1:]
        self._each(lambda block: block.move(step))
        self._tidy(fisher.sum(0), shares)

    def _tidy(self, fisher: np.ndarray, shares: np.ndarray) -> None:
        """Drop components with no smooth signal, and turn the rest to principal components."""
        weights = self.weights
        self.energy = weights.significance()
        keep = self.energy > 5
        if self.round > 2 and 0 < self.added <= np.count_nonzero(~keep):
            self.growing = False
        self.dropped = not keep.all()
        shift = shares @ weights.values
        centred = (weights.values - shift)[:, keep]
        doubt = np.diag(shares @ weights.variances[:, keep] + 1e-12)
        root = np.linalg.cholesky((centred.T * shares) @ centred + doubt)
        turn = np.linalg.eigh(root.T @ fisher[keep][:, keep] @ root)[1][:, ::-1]
        pick = np.eye(len(keep))[:, keep]
        weights.transform(shift, pick @ np.linalg.solve(root.T, turn))
        self.components.transform(shift, (pick @ root @ turn).T)

    def update_stars(self) -> None:
        """Relinearise, and learn the noise and which pixels and stars to trust."""
        self._evaluate()
        robust = self.priors.robust
        self._learn_noise()
        if robust:
            misfit, pixels = (
                np.concatenate(each)
                for each in zip(*self._each(lambda b: b.misfit(self.noise)), strict=True)
            )
            allowed = max(np.median(misfit), 1) * (
                1 + 3 * np.sqrt(2 * self.noise.correlation / pixels)
            )
            trust = np.minimum(allowed / (misfit + 1e-30), 1) ** 2
            for block in self.blocks:
                block.trust = trust[block.part]
        self._learn_sky()
        self._each(lambda b: b.weigh(self.noise, robust, self.sky_variance, self.priors.positions))
        self.round += 1

    def _learn_noise(self) -> None:
        columns = []
        for block in self.blocks[:: -(-len(self.stars.stamps) // _NOISE_STARS)]:
            # The bright pixels set the floor; a tenth of the rest is enough for the sky
            pick = block.model > 0.02 * block.model.max(1, keepdims=True)
            pick.ravel()[::11] = True
            pick &= np.isfinite(block.sky_variance) & (block.trust[:, None] > 0.2)
            squares = block.residual[pick] ** 2 / (1 - block.leverage[pick])
            gain = np.broadcast_to(block.inverse_gain, pick.shape)[pick]
            columns.append([squares, block.sky_variance[pick], gain, block.model[pick]])
        squares, sky, gain, model = np.concatenate(columns, 1).astype(float)
        self.noise = self.noise.refit(squares, sky, gain, model, self.priors.robust)
        sample = self.blocks[:: -(-len(self.blocks) // 2)]
        sigmas = np.concatenate([b.residual / np.sqrt(b.variance(self.noise)) for b in sample])
        found = correlation(sigmas.reshape(-1, *sample[0].shape))
        self.noise = replace(self.noise, correlation=found)

    def _learn_sky(self) -> None:
        if not self.priors.sky:
            return
        precision = self._gather("sky_precision")
        measured = self._gather("sky") * (1 + 1 / (precision * self.sky_variance))
        # Sky in proportion to the flux is the PSF's own wings
        flux = self._gather("flux")
        measured -= flux * np.quantile(measured / flux, 0.5, weights=flux, method="inverted_cdf")
        trials = np.logspace(-2, 6, 33)[:, None] / np.median(precision)
        total = trials + 1 / precision
        cost = np.sum(np.log(total) + np.minimum(measured**2 / total, 16), 1)
        self.sky_variance = float(trials[cost.argmin(), 0])

    def change(self) -> float:
        """The last round's change in chi-square for each parameter that the data determine."""
        chi2 = sum(block.moved for block in self.blocks)
        return np.inf if self.round < 3 else chi2 / max(self.components.freedom.sum(), 1)

    def solution(self) -> Solution:
        """The model as it stands, on the grid that was asked for."""
        basis = self.components.basis
        rows, columns = (
            flat_kernel(
                (np.arange(n)[:, None] - n // 2) * basis.factor / self.oversampling
                - (np.arange(basis.size) - basis.size // 2)
            )
            for n in psf_shape(self.stars.stamps.shape[1:], self.oversampling)
        )
        mean = np.eye(len(self.weights.coefficients), 1)
        weight_map = self.weights.dictionary.weight_map(np.c_[mean, self.weights.coefficients])
        return Solution(
            rows @ self.components.images @ columns.T, weight_map, self._gather("trust")
        )
