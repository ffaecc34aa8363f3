"""How each star differs from a fixed PSF field: in size, in ellipticity, and pixel by pixel.

Adaptive moments of an undersampled star depend on its sub-pixel phase, or fail. So the star's
own moments are never taken. Gaussian-weighted moments of (star - model) are matched to those
that a small shift, dilation and shear of the oversampled model leave on the same pixels. On a
well-sampled star this equals the difference of adaptive moments, to first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.stats import mad_std, sigma_clip
from astropy.table import Table
from numpy import fft

from ..model.field import PSFField
from ..numerics.arrays import centred_indices, within
from ..numerics.parallel import blocks
from ..numerics.sampling import Sampler
from ..solver.default.starblock import FLUX, X, Y, star_directions
from ..solver.starfit import StarFit, fit_stars
from ..stars.container import Stars
from ..stars.flags import usable
from .shapes import round_size_squared

SHAPES = ("size", "e1", "e2")
# Radii in sigmas of the window: of the part that is judged, and of the annulus that shows the sky.
_CORE_RADIUS, _SKY_ANNULUS = 4.0, (3.5, 6.0)
_MIN_WINDOW_SIGMA = 0.9  # pixels: a narrower Gaussian sees too few pixels to give six moments
_MIN_FIT_RADIUS = 7  # pixels
_KERNEL_MARGIN = 4  # pixels of PSF beyond a stamp, for the star's offset and the interpolation
_MAX_NOISE_STARS = 40  # the faintest, whose sky annuli show the noise
_MIN_SKY_PIXELS = 20


@dataclass(frozen=True)
class Core:
    """The part of a stamp that is judged, and the grid on which stars are compared."""

    sigma: float  # of the Gaussian window, in pixels
    half: int  # pixels either side of the middle one
    factor: int  # samples per pixel of the common grid

    @classmethod
    def of(cls, field: PSFField, stars: Stars) -> Core:
        """Matched to the PSF in the middle of the stars."""
        image = field.psf(*np.median(stars.positions[usable(stars.flags)], 0))
        size = round_size_squared(image[None], field.oversampling)[0]
        sigma = max(float(np.sqrt(size / 2)), _MIN_WINDOW_SIGMA)
        half = min(int(np.ceil(_CORE_RADIUS * sigma)), (min(stars.stamps.shape[1:]) - 1) // 2)
        return cls(sigma, half, 2 if sigma < 1.3 else 1)

    @property
    def reach(self) -> int:
        """Pixels either side of the middle one that are fitted: the core, and sky around it."""
        return max(int(np.ceil(_SKY_ANNULUS[1] * self.sigma)), _MIN_FIT_RADIUS)

    def register(self, cuts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Move `cuts` onto the common grid, centred on their stars, within 3 sigma.

        One undersampled star is aliased on that grid, but the mean over phases is not.
        """
        reach = min(int(3 * self.sigma * self.factor), self.half * self.factor)
        axis = np.arange(-reach, reach + 1)
        sampler = Sampler.at(offsets, cuts.shape[1:], (len(axis),) * 2, self.factor)
        inside = np.hypot(axis, axis[:, None]) <= reach + 0.5
        return sampler.adjoint(cuts.astype(np.float32)) * (inside * np.float32(self.factor**2))


@dataclass(frozen=True)
class NoiseCorrection:
    """How the noise of the stars' residuals differs from their error maps."""

    scale: float  # of a pixel's sigma
    correlation: np.ndarray  # (3,) times that it raises the variance of each of `SHAPES`


@dataclass(frozen=True)
class Residuals:
    """Stars set against a field."""

    table: Table  # one row a star
    patterns: np.ndarray  # (n, m, m) star - model on the common grid, in units of the model's norm
    model: np.ndarray  # (m, m) the mean model on that grid, of unit norm
    fit: StarFit
    stamps: np.ndarray  # the pixels that were fitted
    noise: NoiseCorrection


def predict(field: PSFField, stars: Stars, core: Core) -> np.ndarray:
    """(n, ny, nx) fine PSFs for each star's place, flux and spectrum, as `measure` needs them."""
    half = (core.reach + _KERNEL_MARGIN) * field.oversampling
    parts = []
    for part in blocks(len(stars), field.components[0].size):
        own: dict[str, Any] = {name: stars.coordinates[name][part] for name in field.coordinates}
        if field.brightness is not None:
            own["flux"] = stars.stamps[part].sum((1, 2)).clip(0)
        if field.spectra is not None and stars.seds is not None:
            own["sed"] = stars.seds[0], stars.seds[1][part]
        parts.append(within(field.psf(*stars.positions[part].T, **own), half).astype(np.float32))
    return np.concatenate(parts)


def _correlation_gain(pulls: np.ndarray, known: np.ndarray, core: Core) -> np.ndarray:
    """How many times the noise's correlation raises the variance of each of `SHAPES`.

    `pulls` are stamps of residuals in sigmas, and are noise alone where `known`.
    """
    if np.count_nonzero(known) < 10 * _MIN_SKY_PIXELS:
        return np.ones(len(SHAPES))
    # Clipped, since a neighbour's light is not noise that every star has.
    limit = 3 * mad_std(pulls[known])
    shape = [8 * -(-(n + 2 * core.half) // 8) for n in pulls.shape[1:]]  # quick lengths

    def autocorrelation(images: np.ndarray) -> np.ndarray:
        power = np.abs(fft.rfft2(images.astype(np.float32), shape)) ** 2
        return fft.irfft2(power.sum(0), shape)

    pairs = np.maximum(autocorrelation(known), _MIN_SKY_PIXELS)
    noise = autocorrelation(np.where(known, pulls.clip(-limit, limit), 0)) / pairs
    v, u = centred_indices((2 * core.half + 1,) * 2) / core.sigma
    squares, white = u**2 + v**2, noise[0, 0]
    # The sky that was taken off held some of the noise, and its error is in the size as well.
    near = autocorrelation((squares <= (_CORE_RADIUS / 2) ** 2)[None]) > 0.5
    noise += 2 * max(noise[near].sum(), 0) * len(known) / np.count_nonzero(known)
    filters = np.exp(-squares / 2) * np.array([squares - 1, u**2 - v**2, u * v])
    responses = np.array([autocorrelation(one[None]) for one in filters])
    gains = np.sum(noise * responses, (1, 2)) / (responses[:, 0, 0] * (white or 1))
    return np.maximum(gains, 1)


def _distortions(
    psfs: np.ndarray,
    oversampling: int,
    offsets: np.ndarray,
    residual: np.ndarray,
    variance: np.ndarray,
    core: Core,
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) dR^2 / R^2, de1 and de2 that take each model to its star, and their errors.

    `residual` and `variance` are cut to the core, for unit flux.
    """
    count = len(psfs)
    sampler = Sampler.at(offsets, residual.shape[1:], psfs.shape[1:], oversampling)
    directions = star_directions(sampler, psfs, oversampling)
    model, px, py = directions[:, FLUX], -directions[:, X], -directions[:, Y]
    rows, columns = centred_indices(residual.shape[1:]).reshape(2, -1)
    x, y = (columns - offsets[:, :1]).astype("f4"), (rows - offsets[:, 1:]).astype("f4")
    dilation, plus, cross = x * px + y * py + 2 * model, x * px - y * py, x * py + y * px
    changes = np.stack([model, px, py, -dilation / 2, -plus / 2, -cross / 2], 1)

    # The window ignores the noise, so that bright and faint stars are measured alike.
    residual, variance = residual.reshape(count, -1), variance.reshape(count, -1)
    good = np.isfinite(variance)
    u, v = x / core.sigma, y / core.sigma
    window = np.exp(-0.5 * (u**2 + v**2)) * good
    moments = np.stack([window * m for m in (1, u, v, u**2 + v**2 - 1, u**2 - v**2, u * v)], 1)
    response = (moments @ changes.mT).astype(float)
    solvable = np.linalg.cond(response) < 1e5
    response[~solvable] = np.eye(6)
    filters = np.linalg.inv(response)[:, 3:] @ moments
    found = np.einsum("nkp,np->nk", filters, residual)
    noise = np.einsum("nkp,np->nk", filters**2, np.where(good, variance, 0))
    # The flux in the window does not correlate with the size, so dividing by it adds no bias.
    star, expected = (np.sum(window * image, 1) for image in (model + residual, model))
    flux = (star / np.where(solvable & (star > 0.1 * expected), expected, np.nan))[:, None]
    return found / flux, np.sqrt(noise) / flux


def _noise_correction(
    field: PSFField, fit: StarFit, residual: np.ndarray, annulus: np.ndarray, core: Core
) -> NoiseCorrection:
    """From the fainter stars. An error map that is too large must not hide a misfit."""
    faint = np.argsort(fit.flux / fit.flux_error)[: min(len(residual) // 2 + 1, _MAX_NOISE_STARS)]
    pulls = np.nan_to_num(residual[faint] / np.sqrt(fit.variance[faint]))
    good = np.isfinite(fit.variance[faint])
    scale = mad_std(pulls[good]) if good.any() else 1.0
    most = max(field.meta.get("solver", {}).get("noise_scale", 1.0), 1.0)
    return NoiseCorrection(
        float(np.clip(scale, 1e-6, most)), _correlation_gain(pulls, annulus[faint], core)
    )


def measure(
    field: PSFField,
    stars: Stars,
    core: Core,
    psfs: np.ndarray | None = None,
    noise: NoiseCorrection | None = None,
) -> Residuals:
    """Fit each star's flux, position and sky, and measure what is left.

    `psfs` are from `predict`, where each star has a model of its own; by default `field`'s.
    The `noise` is measured on these stars unless it is given.
    """
    psfs = predict(field, stars, core) if psfs is None else psfs
    if stars.error is not None:  # otherwise the noise is measured on the stamps' outer parts
        pixels = ("stamps", "error", "mask")
        stars = stars.replace(**{name: within(getattr(stars, name), core.reach) for name in pixels})
    fit = fit_stars(field, stars, psfs)
    good = np.isfinite(fit.variance)
    residual = np.where(good, stars.stamps - fit.model, 0.0)

    # The fitted sky takes up part of a size error. The annulus shows how much to give back.
    annulus = good & (np.hypot(*centred_indices(good.shape[1:])) > _SKY_ANNULUS[0] * core.sigma)
    wide = annulus.sum((1, 2)) >= _MIN_SKY_PIXELS
    if wide.any():  # clipped, since a user's stamps may hold neighbours
        sky = np.ma.masked_invalid(np.where(annulus, residual, np.nan)[wide])
        level = sigma_clip(sky, 4, maxiters=1, stdfunc="mad_std", axis=(1, 2)).mean((1, 2))
        residual[wide] -= level.filled(0)[:, None, None] * good[wide]

    noise = noise or _noise_correction(field, fit, residual, annulus, core)
    flux = np.where(fit.flux > 0, fit.flux, np.nan).astype(float)[:, None, None]
    variance = within(fit.variance, core.half) * noise.scale**2 / flux**2
    signal = np.where(good, fit.model - fit.sky[:, None, None], 0.0)
    residual, signal = (np.nan_to_num(within(one, core.half) / flux) for one in (residual, signal))
    offsets = np.nan_to_num(fit.positions - np.round(stars.positions))

    shapes, errors = np.empty((2, len(stars), 3))
    for part in blocks(len(stars), 6 * residual[0].size):
        shapes[part], errors[part] = _distortions(
            psfs[part], field.oversampling, offsets[part], residual[part], variance[part], core
        )
    errors *= np.sqrt(noise.correlation)

    power = np.sum(signal**2, (1, 2))
    power = np.where(power > 0, power, np.nan)
    noise_power = np.sum(variance, (1, 2), where=np.isfinite(variance)) / power
    table = Table(
        {
            "x": fit.positions[:, 0],
            "y": fit.positions[:, 1],
            **{name: stars.coordinates[name] for name in field.coordinates},
            "flux": fit.flux,
            "snr": fit.flux / fit.flux_error,
            "chi2": fit.chi2,
            "residual": np.sqrt(np.sum(residual**2, (1, 2)) / power),
            "noise": np.sqrt(noise_power),
            **{f"d{name}": shapes[:, i] for i, name in enumerate(SHAPES)},
            **{f"d{name}_error": errors[:, i] for i, name in enumerate(SHAPES)},
        }
    )
    model = core.register(signal, offsets).mean(0)
    # By Parseval's theorem the model's norm on the common grid is that of its pixels, rescaled.
    norm = core.factor * np.sqrt(np.median(np.nan_to_num(power))) or 1.0
    patterns = core.register(residual / norm, offsets)
    return Residuals(table, patterns, model / norm, fit, stars.stamps, noise)
