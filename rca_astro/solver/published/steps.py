"""The paper's steps for the alternation, and its initialisation."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import numpy as np

from ...conventions import FWHM_PER_SIGMA
from ...numerics.sampling import Sampler, psf_shape
from ..alternation import Observations, Solution
from .components import solve_components
from .interpolation import axis_scales, interpolate
from .misfit import Misfit, combine
from .notch import choose_dictionary
from .starlet import Starlet
from .weights import hard_thresholding, least_squares

VARIANTS = ("analysis", "direct", "lsq")
MAX_STARS = 2000  # the dictionary's time is cubic in the stars, and its memory quadratic
MAX_SAMPLES = 20_000_000  # of all stars' fine images: SA >= 0 holds a dual variable for each
MAX_FIRST_RANK = 15  # as in the paper's experiments
_WINDOW_SIGMA = 2.0  # sigma in pixels: wide enough to ignore the sub-pixel phase
_MIN_FLUX_RATIO = 0.1  # of a new flux to the last: anything less is noise, or no star


def _check(stars: Observations, oversampling: int) -> None:
    n_stars = len(stars.stamps)
    samples = n_stars * prod(psf_shape(stars.stamps.shape[1:], oversampling))
    if n_stars > MAX_STARS:
        raise ValueError(
            f"the published algorithm takes at most {MAX_STARS} stars, not {n_stars}, since its "
            "time grows as their cube: give fewer, or use the default RCA"
        )
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"the published algorithm takes at most {MAX_SAMPLES:,} oversampled pixels in all, not "
            f"{samples:,}: use fewer stars, smaller stamps, less oversampling or the default RCA"
        )
    if np.ptp(stars.points[:, list(stars.labels)], axis=0).any():
        raise ValueError(
            "the published algorithm has no steps between detectors: fit each on its own "
            "(independent=True, --independent), or use the default RCA"
        )


def _aperture_flux(stars: Observations) -> np.ndarray:
    """Fluxes in a Gaussian window too wide to depend on the sub-pixel phase.

    A narrower window's bias would be learned as part of the PSF, and no refit would undo it.
    """
    y, x = (np.arange(n) - n // 2 for n in stars.stamps.shape[1:])
    dx, dy = x - stars.offsets[:, :1], y - stars.offsets[:, 1:]
    half_square = (dy[:, :, None] ** 2 + dx[:, None, :] ** 2) / 2
    sigma = stars.fwhm / FWHM_PER_SIGMA
    window = np.exp(-half_square / max(sigma, _WINDOW_SIGMA) ** 2)
    light = window * np.exp(-half_square / sigma**2)
    unmasked = np.sum(light * np.isfinite(stars.sky_variance), (1, 2)) / light.sum((1, 2))
    ratio = np.sum(window * stars.stamps, (1, 2)) / unmasked / stars.flux
    # A faint star's sum may be mostly noise, and a flux must stay positive.
    return stars.flux * np.where(ratio > _MIN_FLUX_RATIO, ratio, 1)


class PublishedSteps:
    """Algorithm 1 of Ngolè et al. (2016), as steps for `alternate`."""

    MAX_ITER = 30
    TOL = 5e-4  # on the fraction of the misfit that a round removes

    def __init__(
        self,
        observations: Observations,
        oversampling: int,
        variant: str = "analysis",
        n_components: int | None = None,
        shift: bool = True,
    ) -> None:
        _check(observations, oversampling)
        n_stars, stamp_shape = len(observations.stamps), observations.stamps.shape[1:]
        shape = psf_shape(stamp_shape, oversampling)
        offsets = observations.offsets if shift else np.zeros((n_stars, 2))
        n_scales = max(1, int(np.log2(min(shape))) - 2)
        self._stars = replace(observations, flux=_aperture_flux(observations))
        self._variant = variant
        self._sampler = Sampler.at(offsets, stamp_shape, shape, oversampling)
        self._starlet = Starlet(shape, n_scales) if variant == "analysis" else None

        # The paper's stars have unit flux. Ours are scaled to it by a fit of their mean PSF.
        self._weigh(observations.stamps / self._stars.flux[:, None, None])
        self._adopt(np.zeros((1, *shape)), np.ones((1, n_stars)))
        self.update_components()
        psfs = combine(self._weights, self._components)
        self._refit_flux(self._sampler.forward(psfs))

        # Raw stamps differ mostly by their shifts, so the harmonics are chosen on registered
        # ones: the mean PSF plus each star's residual, put back on the fine grid. For M = I and
        # equal noise, these are the stamps.
        registered = psfs - self._misfit.gradient(psfs) * (oversampling**2 / self._trust.mean())
        self._dictionary = choose_dictionary(
            registered.reshape(n_stars, -1),
            observations.points * axis_scales(observations.points),
            min(n_components or self._first_rank(psfs), n_stars),
        )
        weights = self._dictionary.first_weights
        self._adopt(combine(np.linalg.pinv(weights), psfs), weights)
        self._psfs, self._gain = psfs, np.inf

    def _weigh(self, model: np.ndarray) -> None:
        """Set up the misfit, with the photon noise of `model` stamps of unit flux."""
        stars, flux = self._stars, self._stars.flux[:, None, None]
        light = model.clip(0)
        variance = (stars.sky_variance + stars.inverse_gain[:, None, None] * flux * light) / flux**2
        good = np.isfinite(variance)
        # The paper's noise is white, so a star has one precision: that of its core. Only worse
        # pixels count for less.
        core = good * (light**2 + 1e-20)
        self._trust = np.sum(core / variance, (1, 2)) / core.sum((1, 2))
        precision = np.minimum(1 / variance, self._trust[:, None, None])
        arrays = stars.stamps / flux, precision, np.where(good, variance, 0)
        self._misfit = Misfit(self._sampler, *(array.astype(np.float32) for array in arrays))

    def _refit_flux(self, model: np.ndarray) -> None:
        if not model.any():
            raise ValueError("no pixel of the mean star stands above the noise: give more stars")
        weighted = self._misfit.precision * model
        ratio = np.sum(weighted * self._misfit.stamps, (1, 2)) / np.sum(weighted * model, (1, 2))
        # A star that is unlike the mean keeps its first estimate, which is positive.
        self._stars = replace(
            self._stars, flux=self._stars.flux * np.where(ratio > _MIN_FLUX_RATIO, ratio, 1)
        )
        self._weigh(model)

    def _first_rank(self, psfs: np.ndarray) -> int:
        """The mean, the principal components that stand above the noise, and one to spare."""
        residuals = self._misfit.residuals(psfs).reshape(len(psfs), -1)
        noise_edge = np.sqrt(residuals.shape).sum()
        found = int(np.sum(np.linalg.svd(residuals, compute_uv=False) > noise_edge))
        return min(found + 2, MAX_FIRST_RANK)

    def _adopt(self, components: np.ndarray, weights: np.ndarray) -> None:
        """Drop null rows of A and normalise the rest, rescaling S so that SA is unchanged."""
        norms = np.copysign(np.sqrt(weights**2 @ self._trust), weights.sum(1))
        keep = norms != 0
        self._weights = (weights[keep] / norms[keep, None]).astype(np.float32)
        self._components = (components[keep] * norms[keep, None, None]).astype(np.float32)

    def update_components(self) -> None:
        """Solve for S, with A fixed."""
        self._components = solve_components(
            self._misfit, self._weights, self._starlet, self._components
        )

    def update_weights(self) -> None:
        """Drop null components, and solve for A with S fixed."""
        gram, target = self._misfit.normal_equations(self._components)
        atoms = self._dictionary.atoms
        by_chance = np.log(len(atoms) + 1)  # the misfit that the luckiest atom removes from noise
        # Iterations leave no exact zeros: a component is null if it is weaker than that.
        strength = np.einsum("kii,ik->i", gram, self._weights**2) / 2
        order = np.argsort(-strength, kind="stable")
        keep = order[: max(1, np.count_nonzero(strength > by_chance))]

        # Components of one norm converge at one rate, and a row's support ignores its scale.
        norms = np.sqrt(np.einsum("kii->i", gram)[keep])
        gram = gram[:, keep[:, None], keep] / np.outer(norms, norms)
        target = target[:, keep] / norms
        if self._variant == "lsq":
            weights = least_squares(gram, target)
        else:
            weights = hard_thresholding(gram, target, atoms, len(keep) * by_chance) @ atoms
        self._adopt(self._components[keep] / norms[:, None, None], weights)

    def update_stars(self) -> None:
        """Update the noise. Positions and sky stay as given, as in the paper."""
        psfs = combine(self._weights, self._components)
        self._weigh(self._sampler.forward(psfs))
        # A misfit below 1 is a perfect fit, whatever fraction of it a round removes.
        self._gain = (self._misfit(self._psfs) + 1) / (self._misfit(psfs) + 1) - 1
        self._psfs = psfs

    def change(self) -> float:
        """The fraction of the misfit that the last round removed."""
        return self._gain

    def solution(self) -> Solution:
        """The model as it stands: at each star, exactly SA."""
        # With components of unit norm, an error in a weight is an error in the PSF.
        norms = np.linalg.norm(self._components, axis=(1, 2)).astype(float)
        weight_map = interpolate(self._stars.points, self._weights.T * norms, self._trust)
        info = {"notch_filters": [list(pair) for pair in self._dictionary.parameters]}
        components = self._components / norms[:, None, None]
        return Solution(components, weight_map, np.ones(len(self._trust)), info=info)
