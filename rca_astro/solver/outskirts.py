"""The PSF far from its centre: a denoised stack of the stars, the same over the whole field.

The cost of components grows as the fourth power of the stamp's side, and so far out the stars
hold too little light to show any variation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import ndimage

from ..numerics.arrays import central, centred_indices
from ..numerics.parallel import Mapper, blocks
from ..numerics.sampling import Sampler, psf_shape
from .alternation import Observations
from .noise import Noise, robust_pixel_weights

_MIN_CORE_PIXELS, _MIN_CORE_FWHM = 45, 12  # the core's side is at least this, and so many FWHM
_MIN_STAMP_TO_CORE = 1.2  # a stamp less than this much wider than the core is fitted whole
_BLEND_WIDTH = 4.0  # pixels over which the core gives way to the outskirts
_N_STACKED_STARS = 300  # the brightest stars; wings are measured in proportion to the flux squared
_N_MEDIAN_STARS = 11  # for the start: enough to outvote a neighbour
_MIN_SHARED = 0.5  # of their median: the light that all but a fifth of them have in a tail
_PASSES = 4  # each sharpens what the last one's interpolation blurred, and sheds more outliers
_RING_RATIO = 1.15  # between the radii at which the round profile is measured
_SCALES = (0.0, 1.0, 2.0, 4.0, 8.0)  # sigmas in pixels of the blurs that split the rest
_MIN_POWER_RATIO = 2.5  # local power over that of the noise, from which a feature is kept


def cores(stars: Observations) -> Observations:
    """The stars cut to the part that components describe; `stars` itself, if that is all."""
    side = int(max(_MIN_CORE_PIXELS, _MIN_CORE_FWHM * stars.fwhm)) | 1
    if max(stars.stamps.shape[1:]) <= _MIN_STAMP_TO_CORE * side:
        return stars
    shape = tuple(min(n, side) for n in stars.stamps.shape[1:])
    return replace(
        stars, stamps=central(stars.stamps, shape), sky_variance=central(stars.sky_variance, shape)
    )


@dataclass(frozen=True)
class Outskirts:
    """The mean PSF beyond the core, on the whole stamp's fine grid."""

    light: np.ndarray
    core_share: np.ndarray  # 1 in the core, falling to 0 at its edge

    def around(self, components: np.ndarray) -> np.ndarray:
        """Components on the whole grid, from those of the core; the first is the mean."""
        whole = np.zeros((len(components), *self.light.shape))
        central(whole, components.shape[1:])[:] = components
        whole *= self.core_share
        whole[0] += (1 - self.core_share) * self.light
        return whole


def stack_outskirts(
    stars: Observations,
    trust: np.ndarray,
    noise: Noise,
    core: np.ndarray,
    factor: int,
    mapper: Mapper,
) -> Outskirts:
    """The outskirts of the mean PSF `core`, which has `factor` samples a pixel.

    `stars` are the whole stamps less their sky, with the fluxes and offsets of the core's fit.
    """
    shape = psf_shape(stars.stamps.shape[1:], factor)
    y, x = centred_indices(shape) / factor
    radius, edge = np.hypot(x, y), max(core.shape) // 2 / factor
    core_share = np.sin(np.pi / 2 * np.clip((edge - radius) / _BLEND_WIDTH, 0, 1)) ** 2
    inside = Outskirts(np.zeros(shape), radius < edge - _BLEND_WIDTH)
    brightest = np.argsort(-trust * stars.flux**2, kind="stable")[:_N_STACKED_STARS]
    parts = [brightest[part] for part in blocks(len(brightest), radius.size)]

    light = _first_guess(stars, brightest[:_N_MEDIAN_STARS], core, radius, factor)
    for _ in range(_PASSES):
        psf = replace(inside, light=light).around(core[None])[0].astype(np.float32)
        stack = partial(_stack, stars, trust, noise, psf, factor)
        pull, weight = reduce(np.add, mapper(stack, parts))
        weight = np.maximum(weight, 1e-6 * np.median(weight) + 1e-30)
        light = _denoised(psf + pull / weight, weight, radius, edge - 2 * _BLEND_WIDTH, factor)
    return Outskirts(light, core_share)


def _first_guess(
    stars: Observations, rows: np.ndarray, core: np.ndarray, radius: np.ndarray, factor: int
) -> np.ndarray:
    """Diffraction's r^-3 wings at the level of the core's rim, and what most stars add to them.

    From the wings alone, every bright star's tail or second image would pass for a neighbour.
    """
    edge = max(core.shape) // 2 / factor
    rim = (central(radius, core.shape) / edge).clip(None, 2)
    level = np.mean((core * rim**3)[(rim > 0.6) & (rim < 1)])
    wings = level * (edge / np.maximum(radius, edge / 2)) ** 3
    grids = stars.offsets[rows], stars.stamps.shape[1:], radius.shape, factor
    unit = (stars.stamps[rows] / stars.flux[rows, None, None]).astype(np.float32)
    images = _spreader(*grids).adjoint(unit)
    lower, middle = np.quantile(images, [0.2, 0.5], 0, method="lower")
    is_shared = (lower > _MIN_SHARED * middle) & (len(rows) > 2)
    return np.where(is_shared, np.maximum(middle, wings), wings)


def _spreader(
    offsets: np.ndarray, stamp_shape: tuple[int, ...], shape: tuple[int, ...], factor: int
) -> Sampler:
    """Linear interpolation, which keeps every weight positive whatever the sub-pixel phases."""
    return Sampler.at(offsets, stamp_shape, shape, factor, lambda t: (1 - abs(t) / factor).clip(0))


def _stack(
    stars: Observations,
    trust: np.ndarray,
    noise: Noise,
    psf: np.ndarray,
    factor: int,
    rows: np.ndarray,
) -> np.ndarray:
    """The weighted residuals of the stars `rows`, and their weights, summed on `psf`'s grid."""
    grids = stars.offsets[rows], stars.stamps.shape[1:], psf.shape, factor
    flux = stars.flux[rows, None, None].astype(np.float32)
    model = flux * Sampler.at(*grids).forward(psf)
    terms = stars.sky_variance[rows], stars.inverse_gain[rows, None, None], model.clip(0)
    residual = stars.stamps[rows] - model
    weight = trust[rows, None, None] / noise.for_fitting(*terms)
    weight *= robust_pixel_weights(
        residual / np.sqrt(noise.for_clipping(*terms)), noise.correlation
    )
    spread = _spreader(*grids)
    sums = weight * flux * residual, weight * flux**2
    return np.array([spread.adjoint(each.astype(np.float32)).sum(0, float) for each in sums])


def _denoised(
    image: np.ndarray, weight: np.ndarray, radius: np.ndarray, inner: float, factor: int
) -> np.ndarray:
    """Beyond `inner`: the round profile of `image`, and what else stands out at any scale.

    `weight` is the inverse variance of one pixel's worth of it.
    """
    outside = radius > inner
    ring = (np.log(radius[outside] / inner) / np.log(_RING_RATIO)).astype(int)
    total = np.bincount(ring, weight[outside]).clip(1e-300)
    radii = np.bincount(ring, (weight * radius)[outside]) / total
    # The median of a blurred image is as sure as a mean, and no tail or spike lifts it.
    smooth = ndimage.gaussian_filter(image * radius**3, factor)
    levels = ndimage.median(smooth[outside], ring, np.arange(len(radii)))
    result = np.interp(radius, radii, levels) / np.maximum(radius, inner) ** 3
    rest = (image - result) * outside

    def details(values: np.ndarray) -> np.ndarray:
        blurs = [ndimage.gaussian_filter(values, s * factor) for s in _SCALES]
        return -np.diff(blurs, axis=0, append=0)

    # What one pixel's noise leaves at each scale
    tent = np.maximum(1 - np.abs(np.arange(-24 * factor, 24 * factor + 1)) / factor, 0)
    noises = np.sum(details(np.outer(tent, tent)) ** 2, (1, 2)) / factor**2
    for detail, noise, scale in zip(
        details(rest), noises, [*_SCALES[1:], _SCALES[-1]], strict=True
    ):
        power = ndimage.gaussian_filter(detail**2 * weight, 1.5 * scale * factor) / noise
        result += detail * (1 - (_MIN_POWER_RATIO / np.maximum(power, _MIN_POWER_RATIO)) ** 2)
    return result
