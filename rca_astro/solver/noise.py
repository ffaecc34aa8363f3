"""The noise of real stars: a map that may be off, an accuracy floor, and outlying pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import nnls

from ..numerics.arrays import flush_to_zero

_CLIP_SIGMAS = 3.5  # sigmas beyond which a pixel starts to lose its weight
_FLOOR_IN_FIT = 0.5  # share of the accuracy floor that weighs pixels; see `Noise.for_fitting`
#: Share of a star's light by which it may differ from the model and not be an outlier.
_MODEL_TOLERANCE = 0.05
_REFIT_STEPS = 5  # of reweighted least squares, which has settled by then
_REFIT_TOLERANCE = 0.05  # change of any variance, after which a step would add about 1%
#: Capped at 3 sigma, a Gaussian's squares lose 0.5% of their mean.
_CAP_SIGMAS, _CAP_LOSS = 3.0, 0.005
_OUTLIER_SIGMAS = 5.0  # sigmas beyond which a pixel says nothing about the noise
_MIN_SKY_SCALE = 1e-4  # of the map's variance: noiseless stamps still need finite weights
_MIN_PATCHES = 100  # with fewer, their median is too noisy to show a correlation
_MIN_PATCH_COVERAGE = 0.8  # a sum with less of its pixels, by a mask or an edge, shows too little
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
_MEDIAN_ERROR = 2.3  # relative error of the median of n such squares, times the root of n
_STAR_SIGMAS = 3.0  # by which a star's chi-square may exceed the typical one by chance
_MAX_SKY_SIGMAS = 4.0  # sigmas: one star on a nebula must not free the skies of all
_MIN_BRIGHT_FRACTION = 0.02  # of a star's peak: such pixels set the accuracy floor, so all count
_MIN_STAR_WEIGHT = 0.2  # a star with less would teach the noise model its own faults
_MIN_CORE_FRACTION = (
    0.1  # of the peak's signal-to-noise ratio: such pixels count in full in a misfit
)
_MAX_PIXEL_SIGMAS = 10.0  # in a star's misfit, so that one cosmic ray does not condemn it
MAX_LEVERAGE = 0.9  # a pixel that fixes its star's flux alone must keep a finite residual


class FittedStars(Protocol):
    """Stars under a model, with (n_stars, n_pixels) arrays."""

    model: np.ndarray  # of the star alone, not negative
    residual: np.ndarray
    leverage: np.ndarray
    sky_variance: np.ndarray
    inverse_gain: np.ndarray  # (n_stars, 1)
    trust: np.ndarray  # (n_stars,)


@dataclass(frozen=True)
class Noise:
    """``variance = sky * sky_variance + (inverse_gain + photons) * model + (floor * model)**2``.

    The model stands in for the data, whose own noise would bias faint stars.
    """

    sky: float = 1.0
    photons: float = 0.0
    floor: float = 0.2  # the first model is no better than this
    correlation: float = 1.0  # variance of a 3x3 patch's sum, over that of independent pixels
    psf_correlation: float = 1.0  # the same for a sum weighted by the PSF, if that is more
    wing_correlation: float = 1.0  # and by a wider window, in which the sky alone counts

    def variance(self, sky: np.ndarray, inverse_gain: np.ndarray, model: np.ndarray) -> np.ndarray:
        """For a non-negative `model` of the star alone."""
        return self.sky * sky + model * (inverse_gain + self.photons + self.floor**2 * model)

    def for_fitting(
        self, sky: np.ndarray, inverse_gain: np.ndarray, model: np.ndarray
    ) -> np.ndarray:
        """The variance that weighs pixels.

        Half of the floor is left out: it also holds what the next round could fit, which the
        whole floor would hide from it.
        """
        own = max(self.correlation, self.psf_correlation)
        sky_term = max(own, self.wing_correlation) * self.sky * sky
        photons = own * (inverse_gain + self.photons)
        return sky_term + model * (photons + (_FLOOR_IN_FIT * self.floor) ** 2 * model)

    def for_clipping(
        self, sky: np.ndarray, inverse_gain: np.ndarray, model: np.ndarray
    ) -> np.ndarray:
        """The variance against which a pixel or a star is found to be an outlier.

        It is lenient on the star's own light. Otherwise the brightest stars, which alone show
        what the model still lacks, would be shut out before it could learn from them.
        """
        return self.variance(sky, inverse_gain, model) + (_MODEL_TOLERANCE * model) ** 2

    def refit(self, sample: np.ndarray, with_floor: bool) -> Noise:
        """The terms that best explain a `noise_sample`; outliers are left out."""
        squares, sky, inverse_gain, model = sample
        terms = np.stack([sky, model, model**2 * with_floor]).astype(float)
        target = squares - inverse_gain * model
        variance = self.variance(sky, inverse_gain, model)
        for step in range(_REFIT_STEPS):
            capped = (
                target - np.maximum(squares - _CAP_SIGMAS**2 * variance, 0) + _CAP_LOSS * variance
            )
            keep = (squares < _OUTLIER_SIGMAS**2 * variance) | (
                step == 0
            )  # the old noise may be far off
            design = terms * (keep / variance)
            norms = np.linalg.norm(design, axis=1) + 1e-300  # the terms differ by many decades
            found = nnls(design.T / norms, capped / variance)[0] / norms
            noise = Noise(
                max(float(found[0]), _MIN_SKY_SCALE),
                float(found[1]),
                float(found[2] + 1e-10) ** 0.5,
            )
            last, variance = variance, noise.variance(sky, inverse_gain, model)
            if step and abs(variance / last - 1).max() < _REFIT_TOLERANCE:
                break
        return noise


def noise_sample(stars: FittedStars, sky_stride: int) -> np.ndarray:
    """(4, n) squared residuals, sky variances, inverse gains and models, for `Noise.refit`.

    It holds every bright pixel, and one in `sky_stride` of the rest.
    """
    pick = stars.model > _MIN_BRIGHT_FRACTION * stars.model.max(1, keepdims=True)
    pick.ravel()[::sky_stride] = True
    pick &= np.isfinite(stars.sky_variance) & (stars.trust[:, None] > _MIN_STAR_WEIGHT)
    squares = stars.residual[pick] ** 2 / (1 - stars.leverage[pick])
    gain = np.broadcast_to(stars.inverse_gain, pick.shape)[pick]
    return np.array([squares, stars.sky_variance[pick], gain, stars.model[pick]], dtype=float)


def star_misfit(stars: FittedStars, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """Each star's mean squared residual in sigmas where it has light, and the pixel count."""
    variance = noise.for_clipping(stars.sky_variance, stars.inverse_gain, stars.model)
    light = stars.model / np.sqrt(variance)
    share = (light / (_MIN_CORE_FRACTION * light.max(1, keepdims=True) + 1e-30)).clip(0, 1)
    squares = (stars.residual**2 / variance).clip(0, _MAX_PIXEL_SIGMAS**2)
    expected = np.sum(share * (1 - stars.leverage), 1) + 1e-6
    return np.sum(share * squares, 1) / expected, expected


def patch_sigmas(sigmas: np.ndarray) -> np.ndarray:
    """Sums over 3x3 pixels, scaled to unit variance for independent ones."""
    down, across = (
        np.tri(n, k=1, dtype="f4") - np.tri(n, k=-2, dtype="f4") for n in sigmas.shape[1:]
    )
    return down @ sigmas @ (across / 3)


def correlation(sigmas: np.ndarray) -> float:
    """How much resampling or confusion adds to the variance of a 3x3 patch's sum."""
    patches = patch_sigmas(sigmas)[:, 1:-1:2, 1:-1:2]
    single = sigmas[:, 1:-1:2, 1:-1:2]
    known = single != 0
    if known.sum() < _MIN_PATCHES:
        return 1.0
    return max(float(np.median(patches[known] ** 2) / np.median(single[known] ** 2)), 1.0)


def psf_correlation(sigmas: np.ndarray, width: float) -> float:
    """The same for sums in a Gaussian of sigma `width`: a flux's, or a component's weight's.

    An atlas image is smoothed over the PSF's whole width, far beyond a patch of 3x3 pixels.
    An excess of under two sigma is taken for chance.
    """
    stride = max(width, 2)
    lags = (np.arange(n) - np.arange(0, n, stride)[:, None] for n in sigmas.shape[1:])
    down, across = (flush_to_zero(np.exp(-0.5 * (t / width) ** 2, dtype="f4")) for t in lags)
    known = sigmas != 0
    expected = down**2 @ known.astype("f4") @ across.T**2
    whole = expected > _MIN_PATCH_COVERAGE * expected.max()
    if not whole.any():
        return 1.0
    single = np.median(sigmas[known][::3] ** 2)
    limit = _OUTLIER_SIGMAS * np.sqrt(single / _MEDIAN_SQUARE)  # a cosmic ray would spoil many sums
    sums = down @ sigmas.clip(-limit, limit) @ across.T
    ratio = float(np.median(sums[whole] ** 2 / expected[whole]) / single)
    independent = whole.sum() * min(stride**2 / (2 * np.pi * width**2), 1)
    return ratio if ratio > 1 + 2 * _MEDIAN_ERROR / np.sqrt(independent) else 1.0


def robust_pixel_weights(sigmas: np.ndarray, correlation: float) -> np.ndarray:
    """Weights in (0, 1] for (n_stars, ny, nx) residuals in sigmas.

    A pixel is judged alone, which finds cosmic rays, and with those around it, which finds
    faint neighbours.
    """
    excess = np.maximum(sigmas**2, patch_sigmas(sigmas) ** 2 / correlation) / _CLIP_SIGMAS**2
    return 1 / excess.clip(1, np.inf) ** 2


def robust_star_weights(misfit: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Weights in (0, 1] for stars, from their mean squared residuals over so many `pixels`."""
    allowed = max(np.median(misfit), 1) * (1 + _STAR_SIGMAS * np.sqrt(2 / pixels))
    return np.minimum(allowed / (misfit + 1e-30), 1) ** 2


def sky_variance(sky: np.ndarray, precision: np.ndarray, flux: np.ndarray) -> float:
    """The variance of the sky left in the stamps, from each star's own estimate of it."""
    # Sky in proportion to the flux is the PSF's own wings
    sky = sky - flux * np.quantile(sky / flux, 0.5, weights=flux, method="inverted_cdf")
    trials = np.logspace(-2, 6, 33) / np.median(precision)
    total = trials[:, None] + 1 / precision
    return float(
        trials[np.sum(np.log(total) + np.minimum(sky**2 / total, _MAX_SKY_SIGMAS**2), 1).argmin()]
    )
