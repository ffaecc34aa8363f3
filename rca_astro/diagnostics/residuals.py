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
from astropy.table import Table
from numpy import fft

from ..model.field import PSFField
from ..numerics.parallel import blocks
from ..numerics.sampling import Sampler
from ..photometry.starfit import StarFit, fit_stars
from ..solver.default.starblock import FLUX, X, Y, star_directions
from ..solver.first_guess import window_moments
from ..stars.container import Stars
from ..stars.flags import usable

SHAPES = ("size", "e1", "e2")
_BLOCK_PIXELS = 50_000  # of the cores worked on at once: they stay in the cache
_CORE, _OUTSKIRTS, _REACH = 4.0, 3.5, 6.0  # window sigmas: the judged part, the sky, and its end
_LEAST_REACH = 7  # pixels
_KERNEL_MARGIN = 4  # pixels of PSF beyond a stamp, for the star's offset and the interpolation
_NOISE_SAMPLE = 40  # the faintest stars, whose outskirts show the noise
_MIN_SKY_PIXELS = 20
_SKY_CLIP = 4.0  # sigmas from the median, beyond which a pixel is a neighbour's
_MAD = 0.6745  # the median absolute value of a unit Gaussian
_MIN_WINDOW = 0.9  # pixels: a narrower Gaussian sees too few pixels to give six moments


def _middle(images: np.ndarray, half: int) -> np.ndarray:
    """At most `half` samples either side of each image's middle one."""
    y, x = (slice(max(n // 2 - half, 0), n // 2 + half + 1) for n in images.shape[1:])
    return images[:, y, x]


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
        y, x = ((np.arange(n) - n // 2) / field.oversampling for n in image.shape)
        r2 = x**2 + y[:, None] ** 2
        variance = image.sum() / image.max() / (2 * np.pi * field.oversampling**2)
        for _ in range(20):
            weighted = image * np.exp(-0.5 * r2 / max(variance, 0.01))
            variance = np.sum(weighted * r2) / weighted.sum()
        sigma = max(float(np.sqrt(variance)), _MIN_WINDOW)
        half = min(int(np.ceil(_CORE * sigma)), (min(stars.stamps.shape[1:]) - 1) // 2)
        return cls(sigma, half, 2 if sigma < 1.3 else 1)

    @property
    def reach(self) -> int:
        """Pixels either side of the middle one that are fitted: the core, and sky around it."""
        return max(int(np.ceil(_REACH * self.sigma)), _LEAST_REACH)

    def cut(self, stamps: np.ndarray) -> np.ndarray:
        """The core of each stamp."""
        return _middle(stamps, self.half)

    def sizes(self, psfs: np.ndarray, oversampling: int) -> np.ndarray:
        """For each of the fine `psfs`, R^2 of the Gaussian with the same moments in the window."""
        sigma = self.sigma * oversampling
        sums = window_moments(psfs, np.zeros((len(psfs), 2)), sigma)
        seen = ((sums[:, 0, 2] + sums[:, 2, 0]) / (2 * sigma**2 * sums[:, 0, 0])).clip(0.01, 0.99)
        return 2 * self.sigma**2 * seen / (1 - seen)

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
class TrueNoise:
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
    noise: TrueNoise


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
        parts.append(_middle(field.psf(*stars.positions[part].T, **own), half).astype(np.float32))
    return np.concatenate(parts)


def _trimmed(stars: Stars, half: int) -> Stars:
    if stars.error is None:  # the noise is then measured on the stamps' outer parts
        return stars
    return stars.replace(
        **{name: _middle(getattr(stars, name), half) for name in ("stamps", "error", "mask")}
    )


def _correlation_gain(pulls: np.ndarray, known: np.ndarray, core: Core) -> np.ndarray:
    """How many times the noise's correlation raises the variance of each of `SHAPES`.

    `pulls` are stamps of residuals in sigmas, and are noise alone where `known`.
    """
    if np.count_nonzero(known) < 10 * _MIN_SKY_PIXELS:
        return np.ones(len(SHAPES))
    # Clipped, since a neighbour's light is not noise that every star has.
    limit = 3 * np.median(np.abs(pulls[known])) / _MAD
    shape = [8 * -(-(n + 2 * core.half) // 8) for n in pulls.shape[1:]]  # quick lengths

    def autocorrelation(images: np.ndarray) -> np.ndarray:
        power = np.abs(fft.rfft2(images.astype(np.float32), shape)) ** 2
        return fft.irfft2(power.sum(0), shape)

    pairs = np.maximum(autocorrelation(known), _MIN_SKY_PIXELS)
    noise = autocorrelation(np.where(known, pulls.clip(-limit, limit), 0)) / pairs
    v, u = (np.indices((2 * core.half + 1,) * 2) - core.half) / core.sigma
    squares, white = u**2 + v**2, noise[0, 0]
    # The sky that was taken off held some of the noise, and its error is in the size as well.
    near = autocorrelation((squares <= (_CORE / 2) ** 2)[None]) > 0.5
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
    rows, columns = np.indices(residual.shape[1:]).reshape(2, -1) - core.half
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


def _sky_level(residual: np.ndarray, variance: np.ndarray, outskirts: np.ndarray) -> np.ndarray:
    """The mean of each stamp's `outskirts`, neighbours aside; 0 if they are too few."""
    count = np.count_nonzero(outskirts, (1, 2))
    ranked = np.sort(np.where(outskirts, residual, np.inf).reshape(len(count), -1))
    median = np.where(count > 0, ranked[np.arange(len(count)), count // 2], 0.0)
    weights = (
        outskirts * ((residual - median[:, None, None]) ** 2 < _SKY_CLIP**2 * variance) / variance
    )
    total = np.where(count >= _MIN_SKY_PIXELS, weights.sum((1, 2)), np.inf)
    return np.sum(residual * weights, (1, 2)) / total


def _true_noise(
    field: PSFField, fit: StarFit, residual: np.ndarray, outskirts: np.ndarray, core: Core
) -> TrueNoise:
    """From the fainter stars. An error map that is too large must not hide a misfit."""
    faint = np.argsort(fit.flux / fit.flux_error)[: min(len(residual) // 2 + 1, _NOISE_SAMPLE)]
    pulls = np.nan_to_num(residual[faint] / np.sqrt(fit.variance[faint]))
    good = np.isfinite(fit.variance[faint])
    scale = np.median(np.abs(pulls[good])) / _MAD if good.any() else 1.0
    most = max(field.meta.get("solver", {}).get("noise_scale", 1.0), 1.0)
    return TrueNoise(
        float(np.clip(scale, 1e-6, most)), _correlation_gain(pulls, outskirts[faint], core)
    )


def measure(
    field: PSFField,
    stars: Stars,
    core: Core,
    psfs: np.ndarray | None = None,
    noise: TrueNoise | None = None,
) -> Residuals:
    """Fit each star's flux, position and sky, and measure what is left.

    `psfs` are from `predict`, where each star has a model of its own; by default `field`'s.
    The `noise` is measured on these stars unless it is given.
    """
    psfs = predict(field, stars, core) if psfs is None else psfs
    stars = _trimmed(stars, core.reach)
    fit = fit_stars(field, stars, psfs)
    good = np.isfinite(fit.variance)
    residual = np.where(good, stars.stamps - fit.model, 0.0)

    # The fitted sky takes up part of a size error. The outskirts show how much to give back.
    y, x = (np.arange(n) - n // 2 for n in good.shape[1:])
    outskirts = (np.hypot(x, y[:, None]) > _OUTSKIRTS * core.sigma) & good
    residual -= _sky_level(residual, fit.variance, outskirts)[:, None, None] * good

    noise = noise or _true_noise(field, fit, residual, outskirts, core)
    flux = np.where(fit.flux > 0, fit.flux, np.nan).astype(float)[:, None, None]
    variance = core.cut(fit.variance) * noise.scale**2 / flux**2
    signal = np.where(core.cut(good), core.cut(fit.model) - fit.sky[:, None, None], 0.0)
    residual, signal = np.nan_to_num(core.cut(residual) / flux), np.nan_to_num(signal / flux)
    offsets = np.nan_to_num(fit.positions - np.round(stars.positions))

    shapes, errors = np.empty((2, len(stars), 3))
    block = max(_BLOCK_PIXELS // residual[0].size, 1)
    for start in range(0, len(stars), block):
        part = slice(start, start + block)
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
