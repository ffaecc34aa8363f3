"""What a patch's residual shows of its sky and its noise."""

from __future__ import annotations

import numpy as np

from ..numerics.neighbours import tree
from ..numerics.sampling import products
from .noise import HALO_ZONE, ZONE_RADII, NoiseSample, variance
from .patch import Patch
from .planes import Plane, middle, pick, pixelwise
from .shapes import shapes
from .sky import Sky

_CLIP_SIGMAS = 5.0  # at which residuals are clipped, for judging the sky
_MIN_CORE_ERROR = 0.02  # of a star's light: its pixels say little of the sky's noise
_BLANK_VARIANCE = 0.1  # of the sky's: where the wings' error adds more, the sky is not blank
_RESAMPLED = 0.2  # correlation of neighbouring pixels: more than faint stars give
_MIN_LIGHT = 0.3  # of the sky's noise: a pixel with less is sky
_MAX_LEVERAGE = 0.9  # a pixel that fixes its star's flux alone has no residual to speak of
_PIXELS_AN_OCTAVE = 4000  # of brightness: they give a median to a few per cent
_THINNING = 1, 1009  # of x and y: a prime keeps the pixels that are taken out of rows and columns
_MAX_WIDENING = 0.1  # of the PSF's variance, beyond the narrower sources': more is no star


def study_sky(patch: Patch, profiles: np.ndarray, closest: float = 0.0) -> float:
    """Measure the sky's noise, and give the sky the freedom that it needs.

    The options are those of `Sky.best_for`. Gives the factor by which the variance changed.
    """
    noise, residual, level = patch.noise, patch.residual(), patch.sky_level
    error = max(noise.psf_error.core, _MIN_CORE_ERROR)
    total = pixelwise(
        lambda sky, light, photons, wings: variance(sky, light, photons, error) + wings,
        noise.sky_variance, patch.light.image, noise.photons(), patch.wing_variance.image,
    )  # fmt: skip
    share = noise.sky_variance / total
    share *= patch.good.image
    squares = pixelwise(lambda misfit, expected: misfit**2 / expected, residual, total, out=total)
    factor = noise.rescale_sky(squares, share * ~patch.unexplained)

    image = pixelwise(_star_free, residual, share, patch.flux_variance, level, out=residual)
    blank = Plane(patch.wing_variance.image < _BLANK_VARIANCE * noise.sky_variance)
    blank.image &= patch.good.image
    blank.flat[blank.index(patch.sources.centres, int(patch.settings.fwhm) | 1)] = False
    sky = Sky.best_for(
        image, noise.sky_variance, blank.image, profiles, patch.settings.fwhm, closest
    )
    if sky.spline.shape != patch.sky.spline.shape:
        patch.starlight.image[...] = patch.data - sky.spline.image(sky.spline.fit(image))
    patch.use_sky(sky)
    return factor


def _star_free(
    residual: np.ndarray, share: np.ndarray, variance: np.ndarray, sky: np.ndarray
) -> np.ndarray:
    """The sky and the clipped residual, in which each pixel has the say that it has in the fit."""
    limit = _CLIP_SIGMAS * np.sqrt(variance)
    return np.maximum(np.minimum(residual * share, limit), -limit) + sky


def noise_sample(patch: Patch) -> NoiseSample:
    """Pixels of the stars, whose residuals grow with the gain's inverse and the PSF's error."""
    noise, sources, light = patch.noise, patch.sources, patch.light.image
    index = np.flatnonzero(
        patch.good.image & (light * abs(light) > _MIN_LIGHT**2 * noise.sky_variance)
    )
    index = index[: None if len(sources) else 0]
    octave = np.log2(1 + light.take(index) / np.sqrt(noise.sky_variance.take(index))).astype(int)
    stride = np.bincount(octave) // _PIXELS_AN_OCTAVE + 1
    # They are thinned by their distance from the middle, so that a mirror takes the same.
    places = np.c_[np.divmod(index, patch.shape[1])[::-1]]
    kept = abs(2 * places + 1 - patch.shape[::-1]) // 2 @ _THINNING % stride[octave] == 0
    index = index[kept]

    distance, nearest = tree(sources.xy).query(places[kept])
    zone = np.searchsorted(ZONE_RADII, distance / patch.settings.fwhm)
    # A saturated star has no core: all its pixels lie where the PSF is far less sure than they are.
    zone[patch.is_saturated()[nearest]] = len(ZONE_RADII)
    zone[patch.haloes.flat.take(index) > light.take(index) / 2] = HALO_ZONE
    leverage, unsettled = (one.take(index) for one in _taken_up(patch))
    use = (leverage < _MAX_LEVERAGE) & _is_point(patch)[nearest]
    use &= patch.extended.flat.take(index) < _MIN_CORE_ERROR * light.take(index) + _MIN_LIGHT
    if _is_resampled(patch):  # a peak then has so few independent pixels that the fit takes them up
        use &= zone > 0
    index, peaks = index[use], sources.flux * middle(sources.stamps, 3).max((1, 2))
    return NoiseSample(
        (patch.residual_at(index) - unsettled[use]) ** 2 / (1 - leverage[use]),
        noise.sky_variance.take(index),
        light.take(index),
        peaks[nearest[use]],
        np.broadcast_to(pick(1 if noise.depth is None else noise.depth, index), index.shape),
        zone[use],
        patch.correlation,
    )


def _is_point(patch: Patch) -> np.ndarray:
    """The sources that are not clearly wider than the narrower ones, which are stars."""
    found = shapes(patch)
    measured = found.size[
        found.size_error <= np.nanquantile(np.r_[found.size_error, np.inf], 0.3, method="lower")
    ]
    narrow = max(np.quantile(measured, 0.25), 0) if len(measured) else 0
    return ~(found.size - narrow > np.maximum(3 * found.size_error, _MAX_WIDENING))


def _is_resampled(patch: Patch) -> bool:
    """Whether neighbouring pixels share their noise. From signs, so that no source can sway it."""
    signs = np.sign(patch.starlight.image[::4] - patch.light.image[::4]) * patch.good.image[::4]
    pairs = signs[:, 1:] * signs[:, :-1]
    return bool(np.sin(np.pi / 2 * pairs.sum() / max(np.count_nonzero(pairs), 1)) > _RESAMPLED)


def _taken_up(patch: Patch) -> tuple[np.ndarray, np.ndarray]:
    """What the stars' fluxes and positions take up: of each pixel's variance, and of its residual.

    The second is what a fit that had fully settled under the present weights would also have taken.
    """
    sources = patch.sources
    leverage, light = (Plane.zeros(patch.shape) for _ in range(2))
    for one in patch.boxes(np.arange(len(sources))):
        count, centres = len(one.rows), sources.centres[one.rows]
        directions = one.directions.reshape(count, 3, -1)
        weighted = directions * patch.weight.flat.take(one.index).reshape(count, 1, -1)
        normal = products(weighted, directions)
        normal += (1e-6 * normal + patch.prior(count)[:, None]) * np.eye(3)
        response = np.linalg.inv(normal).astype(np.float32) @ weighted
        step = response @ patch.residual_at(one.index).reshape(count, -1, 1)
        leverage.add(centres, np.sum(directions * response, 1).reshape(one.index.shape))
        light.add(centres, (step.mT @ directions).reshape(one.index.shape))
    return leverage.image, light.image
