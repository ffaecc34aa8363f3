"""All the stars of a fit: sums over their blocks, and the noise model that they share.

Correlated noise is measured by summing the residuals in 3 x 3 patches, in a Gaussian as wide as the
stars, and in one twice as wide. The variance of those sums, over what independent pixels would
give, multiplies the noise: the first two for every photon, and the last for the sky alone.

The skies' prior is as wide as the part of their spread that does not follow the flux. Faint stars
use only their cores, out to two widths, while together they say little about the wings.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from ...conventions import FWHM_PER_SIGMA
from ...numerics.arrays import central
from ...numerics.parallel import Mapper, blocks
from ..alternation import Observations
from ..binaries import companion_moments, show_binaries
from ..noise import (
    Noise,
    correlation,
    noise_sample,
    psf_correlation,
    robust_star_weights,
    sky_variance,
    star_misfit,
)
from .priors import Priors
from .rings import RingBasis
from .starblock import StarBlock

Result = TypeVar("Result")

_NOISE_STARS = 600  # enough to learn the noise to a per cent
_SKY_STRIDE = 11  # a tenth of their faint pixels is enough; a prime avoids whole columns
_MAX_SUSPECT_WEIGHT = 0.5  # a star with less is first compared with its neighbours
_N_NEIGHBOURS = 5  # most of so many are seldom outliers alike by chance
_FIXED_PRECISION = 1e14  # an inverse variance that holds a parameter still
_FREE_SKY_VARIANCE = 1e6  # a variance, in units of a pixel's, that leaves the sky free
#: Inverse variances of a step in relative flux, x and y: they only keep a matrix from singularity.
_FREE_PRECISIONS = (1e-2, 1.0, 1.0)
_HESSIAN_STARS, _HESSIAN_STARS_EACH = 250, 30  # in all and for each component: right to a quarter
#: Stars and their share drawn: else little is saved.
_MIN_STARS_TO_SAMPLE, _MAX_SAMPLED_FRACTION = 100, 0.6
_CORRELATION_PIXELS = 60_000  # enough to measure the noise's correlation to a few per cent
_CORE_RADIUS, _MIN_CORE_RADIUS = 2.0, 5  # in FWHM and in pixels
_MAX_FAINT_SNR = 2000.0  # a brighter star shows on its own how the wings vary over the field
_MAX_FAINT_INFORMATION = 0.05  # of all that the stars say about the wings, which is given up
_N_CAPPED_STARS = 5  # stars, which each count as the least of them
_MIN_FAINT_STARS = 100  # fewer cost too little to be worth a block of their own


def faint_stars(stars: Observations) -> tuple[np.ndarray, int]:
    """Which stars need only their cores, and the pixels to leave off each edge of their stamps."""
    radius = max(round(_CORE_RADIUS * stars.fwhm), _MIN_CORE_RADIUS)
    trim = (min(stars.stamps.shape[1:]) - 1) // 2 - radius
    information = stars.flux**2 / stars.sky_variance.min((1, 2))
    snr = np.sqrt(information / (4 * np.pi)) * FWHM_PER_SIGMA / stars.fwhm
    order = np.argsort(information, kind="stable")
    # The very brightest may turn out to be no stars, and must not make all the others faint.
    information = np.minimum(information, information[order[-_N_CAPPED_STARS:][0]])
    faint = np.zeros(len(order), bool)
    faint[order] = np.cumsum(information[order]) < _MAX_FAINT_INFORMATION * information.sum()
    faint &= snr < _MAX_FAINT_SNR
    return faint & (trim > 0) & (faint.sum() >= _MIN_FAINT_STARS), trim


class StarSet:
    """The stars, linearised about a model. `weights` are (n_stars, n_components), mean included."""

    def __init__(
        self,
        stars: Observations,
        basis: RingBasis,
        priors: Priors,
        mapper: Mapper,
        known: np.ndarray | None = None,
    ) -> None:
        self.priors, self.mapper, self.count = priors, mapper, len(stars.stamps)
        self._xy = stars.points[:, :2]
        self._width = stars.fwhm / FWHM_PER_SIGMA
        (faint, trim), side = faint_stars(stars), max(stars.stamps.shape[1:])
        self.blocks = [
            StarBlock(stars, rows[part], basis, edge, known)
            for rows, edge in ((np.flatnonzero(~faint), 0), (np.flatnonzero(faint), trim))
            if rows.size
            for part in blocks(len(rows), basis.samples_across(side - 2 * edge) ** 2)
        ]
        self._place = np.argsort(np.concatenate([block.part for block in self.blocks]))
        self.noise, self.sky_variance = Noise(), 1 / _FIXED_PRECISION
        self.binary_fraction = 0.0

    def start(self, images: np.ndarray) -> None:
        """Take up the first model. It is too crude to say how the stars' own parameters act."""
        self.each(lambda block: block.evaluate(images, np.ones((self.count, 1))))
        self.each(lambda block: block.weigh(self.noise, False, np.full(4, _FIXED_PRECISION)))

    def join(self, images: np.ndarray, weights: np.ndarray, pilot: StarSet) -> None:
        """Take up a model that was fitted to the stars `pilot`, and fit each star with it."""
        self.sky_variance = pilot.sky_variance
        scale = np.median(pilot.gather("flux") / pilot.gather("first_flux"))
        # First estimates leave residuals that would pass for outliers at the pilot's floor
        lenient = replace(pilot.noise, floor=Noise().floor)

        def measure(block: StarBlock) -> None:
            block.flux = block.flux * scale
            block.evaluate(images, weights)
            block.weigh(lenient, self.priors.robust, self._prior_precision())
            block.refit_alone()

        self.each(measure)
        self.noise = pilot.noise
        self.relinearise(images, weights)

    def without(self, held_out: np.ndarray, mapper: Mapper) -> StarSet:
        """A copy in which the stars marked `held_out` have no say."""
        other = copy.copy(self)
        other.mapper, other.blocks = mapper, [block.without(held_out) for block in self.blocks]
        return other

    def each(self, job: Callable[[StarBlock], Result]) -> list[Result]:
        """The results of `job` on every block, in order."""
        return list(self.mapper(job, self.blocks))

    def total(self, job: Callable[[StarBlock], np.ndarray | float]) -> np.ndarray:
        """The sum of `job` over the blocks."""
        return np.asarray(sum(self.mapper(job, self.blocks)))

    def joined(self, job: Callable[[StarBlock], tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        """Each of the arrays that `job` returns, joined in the stars' order."""
        return [np.concatenate(parts)[self._place] for parts in zip(*self.each(job), strict=True)]

    def gather(self, name: str) -> np.ndarray:
        """One attribute of every star."""
        return np.concatenate([getattr(block, name) for block in self.blocks])[self._place]

    def shares(self) -> np.ndarray:
        """Each star's part of the information; they sum to 1."""
        information = self.gather("information")
        return information / information.sum()

    def pixel_weights(self, squares: np.ndarray) -> np.ndarray:
        """The stamps' weights, summed with each column of (n_stars, n) `squares`."""
        return self.total(lambda block: block.pixel_weights(squares))

    def hessian(self, weights: np.ndarray, exact: bool) -> Callable[[np.ndarray], np.ndarray]:
        """The least-squares Hessian in the components, as a function to apply to images.

        It sets only how fast the fit converges, not to what. So unless it must be `exact`, a
        sample stands in for many stars, each drawn in proportion to its leverage.
        """
        wanted = max(_HESSIAN_STARS, _HESSIAN_STARS_EACH * weights.shape[1])
        parts = self.blocks
        if not exact and self.count > _MIN_STARS_TO_SAMPLE:
            (wings,) = self.joined(lambda block: (block.flux**2 * block.weight.mean(1),))
            leverage = sum(
                share * (weights**2 @ (1 / (share @ weights**2)))
                for share in (self.shares(), wings)
            )
            chance = np.minimum(wanted * leverage / np.sum(leverage), 1)
            if chance.mean() < _MAX_SAMPLED_FRACTION:
                drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
                parts = [block.sample(drawn) for block in parts if drawn[block.part].any()]
                weights = weights / np.sqrt(np.where(drawn, chance, 1))[:, None]
        return lambda images: reduce(
            np.add, self.mapper(lambda block: block.hessian(images, weights), parts)
        )

    def weight_likelihood(
        self, images: np.ndarray, step: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        """Each star's Fisher matrix and gradient in its weights, after a `step` to `images`."""
        return self.joined(lambda block: block.weight_likelihood(images, step, weights))

    def allow_for_binaries(
        self, images: np.ndarray, weights: np.ndarray, strays: np.ndarray
    ) -> bool:
        """Give each star the companion that is expected of it, if the stars show binaries."""
        moments, variances = self.joined(lambda block: block.residual_moments(images, strays))
        if not (self.binary_fraction or show_binaries(moments, variances, self._width)):
            return False
        companions, self.binary_fraction = companion_moments(moments, variances)
        for block in self.blocks:
            block.companion = companions[block.part]
        self.follow(images, weights)
        return True

    def relinearise(self, images: np.ndarray, weights: np.ndarray) -> float:
        """Take up a new model, and learn the noise from it; give the chi-square it moved by."""
        robust = self.priors.robust
        moved = self.total(lambda block: block.evaluate(images, weights))
        self._learn_noise()
        if robust:
            misfit, pixels = self.joined(lambda block: star_misfit(block, self.noise))
            trust = robust_star_weights(misfit, pixels / self.noise.correlation)
            suspects = np.flatnonzero(trust < _MAX_SUSPECT_WEIGHT)
            if suspects.size and self.count > 2 * _N_NEIGHBOURS:
                trust[suspects] = np.maximum(trust[suspects], self._shared_fraction(suspects) ** 2)
            for block in self.blocks:
                block.trust = trust[block.part]
        sky, precision, flux = map(self.gather, ("own_sky", "sky_precision", "flux"))
        self.sky_variance = (
            sky_variance(sky, precision, flux) if self.priors.sky else _FREE_SKY_VARIANCE
        )
        self._weigh()
        return float(moved)

    def _shared_fraction(self, rows: np.ndarray) -> np.ndarray:
        """The part of these stars' chi-square that their neighbours' median residual explains.

        What neighbours share is the model's error, as where the PSF changes steeply in a corner.
        Were such stars rejected, the model could never learn it.
        """
        shape = min(block.shape for block in self.blocks)

        def cores(block: StarBlock) -> tuple[np.ndarray, ...]:
            variance = self.noise.for_clipping(block.sky_variance, block.inverse_gain, block.model)
            flux = block.flux[:, None].astype(np.float32)
            scaled = np.where(np.isfinite(variance), block.residual, 0) / flux, flux**2 / variance
            return tuple(central(one.reshape(-1, *block.shape), shape) for one in scaled)

        residual, weight = self.joined(cores)
        nearest = KDTree(self._xy).query(self._xy[rows], _N_NEIGHBOURS + 1)[1][:, 1:]
        own, shared = residual[rows], np.median(residual[nearest], 1)
        before, after = (np.sum(weight[rows] * one**2, (1, 2)) for one in (own, own - shared))
        return np.maximum(before - after, 0) / (before + 1e-30)

    def follow(self, images: np.ndarray, weights: np.ndarray) -> None:
        """Take up a new model, and keep what was learned of the noise."""
        self.each(lambda block: block.evaluate(images, weights))
        self._weigh()

    def _prior_precision(self) -> np.ndarray:
        free = (
            _FREE_PRECISIONS
            if self.priors.positions
            else (_FREE_PRECISIONS[0], _FIXED_PRECISION, _FIXED_PRECISION)
        )
        return np.array([*free, 1 / self.sky_variance])

    def _weigh(self) -> None:
        self.each(
            lambda block: block.weigh(self.noise, self.priors.robust, self._prior_precision())
        )

    def _learn_noise(self) -> None:
        sample = self.blocks[:: -(-self.count // _NOISE_STARS)]
        pixels = self.mapper(lambda block: noise_sample(block, _SKY_STRIDE), sample)
        noise = self.noise.refit(np.hstack(list(pixels)), self.priors.robust)
        whole = [block for block in self.blocks if block.shape == self.blocks[0].shape]
        count = -(-_CORRELATION_PIXELS // whole[0].data.shape[1])
        # From the last blocks: lists tend to start with bright stars, whose misfit is no noise
        sigmas = np.concatenate(
            [b.sigmas(noise) for b in whole[-(1 + count // len(whole[0].data)) :]]
        )
        sigmas = sigmas[-count:]
        self.noise = replace(
            noise,
            correlation=correlation(sigmas),
            psf_correlation=psf_correlation(sigmas, self._width),
            wing_correlation=psf_correlation(sigmas, 2 * self._width),
        )
