"""The sky and its noise before any source is known, from the lower quantiles of a mesh of cells."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..io.exposure import Exposure
from ..io.images.samples import Samples
from .noise import Noise
from .planes import Window, cell_quantiles, enlarge

_CELL = 64  # pixels a side: a star fills little of one
_MAX_SAMPLES = 2_000_000  # a larger image is sampled, since the sky's error is negligible by then
ONE_SIGMA_BELOW = 0.159  # the share of a Gaussian. Sources hardly move this quantile.
_MIN_LOCAL_NOISE = 0.1  # of the typical noise: a flat patch must not get all the weight
_NOISE_FLOOR = 1e-5  # of the brightest pixels: lets an image with no noise through
_MAX_SPREAD = 1.2  # times the scatter between close pixels, which is of the fainter half
_MIN_VARIANCE = 1e-3  # of the first estimate, which takes clouds and crowds for noise
_WARM_SIGMAS, _MIN_WARM_SHARE = 3.0, 0.02  # of a warm pixel; and of all pixels, to count as noise
_MAP_TOLERANCE = 2.0  # times a noise map's variance: a sky that scatters more is a better start
_PHOTONS_SHOW, _PHOTONS_COUNT = 10, 2  # in sky sigmas: in a noise map, and enough to be taken out
_MIN_PHOTON_SHARE = 0.05  # of the sky's variance: less on bright pixels means a map without photons


def level_and_scale(exposure: Exposure) -> tuple[float, float, float]:
    """The image's median, its typical noise, and the least noise that any part may have."""
    data, mask = exposure.data[exposure.window], exposure.mask[exposure.window]
    step = (mask.size - np.count_nonzero(mask)) // 100_000 | 1
    sample = data.flat[::step][~mask.flat[::step]]
    sample = sample if len(sample) else data[~mask]
    level = float(np.median(sample))
    # The tenth brightest pixel, so that no few hot ones can set the floor.
    brightest = np.sort(data[np.argsort(data.max(1))[-10:]], None)[-10:][0]
    floor = _NOISE_FLOOR * (float(brightest) - level)
    distance = abs(sample - level)
    if np.mean(distance == 0) > 0.5 and distance.any():  # whole counts, and a sky of under one
        floor = max(floor, min(0.5 * float(distance[distance > 0].min()), 5e3 * floor))
    # A crowd or a sloping sky spreads the pixels far more than their noise does.
    noise = min(
        float(np.percentile(distance, 68)), _MAX_SPREAD * Samples(data, mask).scatter or np.inf
    )
    return level, max(noise, floor) or float(np.ptp(data)), floor


def _mesh(image: np.ndarray, mask: np.ndarray, *shares: float) -> np.ndarray:
    """Quantiles of the unmasked pixels in each cell."""
    # An odd stride, so that patterns of period two are sampled evenly.
    stride = min(int(np.sqrt(image.size / _MAX_SAMPLES) + 1) | 1, 5, min(image.shape) // 16 | 1)
    every = np.s_[stride // 2 :: stride, stride // 2 :: stride]
    sample = np.where(mask[every], np.nan, image[every])
    return np.nan_to_num(cell_quantiles(sample, _CELL // stride, shares))


def _over_image(
    mesh: np.ndarray, window: Window, shape: tuple[int, ...], margin: int = 0
) -> np.ndarray:
    """A mesh of a `window` as a map of the whole image, level beyond that window."""
    beyond = [(part.start, n - part.stop) for part, n in zip(window, shape, strict=True)]
    inner = enlarge(mesh, tuple(part.stop - part.start for part in window), margin)
    return np.pad(inner, beyond, "edge") if np.any(beyond) else inner


def first_sky(data: np.ndarray, exposure: Exposure) -> np.ndarray:
    """The cells' medians, without the odd ones, and with their gradients kept out to the edges."""
    window, mask = exposure.window, exposure.mask
    padded = np.pad(_mesh(data[window], mask[window], 0.5)[0], 2, "reflect", reflect_type="odd")
    return _over_image(ndimage.median_filter(padded, 3), window, data.shape, margin=2)


def first_noise(exposure: Exposure, light: np.ndarray, scale: float, floor: float) -> Noise:
    """The noise of an exposure whose pixels hold `light` above the sky, in units of `scale`."""
    mask, gain = exposure.mask, exposure.gain and exposure.gain * scale
    window = exposure.window
    low, middle = _mesh(light[window], mask[window], ONE_SIGMA_BELOW, 0.5)
    sigma = ndimage.median_filter(middle - low, 3, mode="nearest")
    sigma = sigma.clip(max(floor / scale, _MIN_LOCAL_NOISE * float(np.median(sigma)), 1e-3))
    variance = _over_image(sigma**2, window, light.shape)
    least: np.ndarray | float = float(sigma.min() ** 2) * (
        1 if _is_flat(exposure) else _MIN_VARIANCE
    )
    if exposure.error is not None:
        error = (exposure.error / scale).astype(np.float32, copy=False)
        least, implied = _without_photons(error, light, exposure)
        # Too low a start would take noise for sources and hot pixels. The map remains the floor.
        if np.median(variance[::8, ::8] / least[::8, ::8]) > _MAP_TOLERANCE:
            variance = np.maximum(variance, least)
        else:
            variance = least.copy()
        gain = implied or gain
    else:
        variance *= np.float32(_warm_pixel_factor(light, variance, mask))
    source = "given" if exposure.gain_is_given else "header"
    return Noise(variance, least, 1 / gain if gain else 0.0, exposure.exposure_map, source)


def _warm_pixel_factor(light: np.ndarray, variance: np.ndarray, mask: np.ndarray) -> float:
    """By how much the variance exceeds what its low side shows, where warm pixels are common.

    They are too many to mask, and so are noise. Unlike a crowd's, their neighbours are no brighter.
    """
    rows = slice(None, None, len(light) // 64 + 1)
    sigmas = np.where(mask[rows], 0, light[rows] / np.sqrt(variance[rows]))
    warm = sigmas > _WARM_SIGMAS
    share = warm.mean()
    if share < _MIN_WARM_SHARE or np.mean(warm[:, 1:] & warm[:, :-1]) > 2 * share**2:
        return 1.0
    return (
        max(float(np.var(sigmas.clip(max=np.quantile(sigmas, 0.99)))), 1.0) if share < 0.4 else 1.0
    )


def _is_flat(exposure: Exposure) -> bool:
    """Whether most pixels equal their neighbours, as in a sky of zeros. They show no noise."""
    rows = slice(None, None, max(len(exposure.data) // 64, 1))
    good = ~exposure.mask[rows, 1:]
    return bool(np.sum((np.diff(exposure.data[rows]) == 0) & good) >= 0.5 * good.sum())


def _without_photons(
    error: np.ndarray, light: np.ndarray, exposure: Exposure
) -> tuple[np.ndarray, float | None]:
    """The variance of a noise map without the sources' photons, and the gain that those imply.

    Weights made from the noisy pixels themselves would bias the fit towards low pixels.
    """
    variance, smooth = error**2, first_sky(error, exposure)
    lit = light > _PHOTONS_COUNT * smooth
    light, level = light[lit], smooth[lit]
    bright = ~exposure.mask[lit] & (light > _PHOTONS_SHOW * level)
    extra = (variance[lit] - level**2)[bright]
    if len(extra) < 10 or np.median(extra / level[bright] ** 2) < _MIN_PHOTON_SHARE:
        return variance, None
    slope = np.median(extra / light[bright])
    variance[lit] = np.maximum(variance[lit] - slope * light, np.minimum(variance[lit], level**2))
    return variance, float(1 / slope)
