"""Stamps of a scene's stars, with the sky and the neighbours removed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.parallel import long_blocks, threads
from .flaws import PixelFlag
from .noise import Noise, variance
from .planes import cut, values_at

OWN_RADIUS = 1.0  # in FWHM: closer companions stay in a star's stamp, where they show it a double
_MIN_NEIGHBOUR_ERROR = 0.05  # of a neighbour's light: its flux and place are not exact either
_SHARED_LIGHT_ERROR = 0.3  # of the lesser light. More would let a wrong wing vouch for itself.


@dataclass(frozen=True)
class Stamps:
    """(n, size, size) pixels about some places, in the image's unit.

    Attributes
    ----------
    data : the image, less the sky and every source but that of the place.
    error : its sigma, without that source's own photons.
    mask : True where a pixel is flawed or beyond the image.
    neighbours : the light that was subtracted.
    """

    data: np.ndarray
    error: np.ndarray
    mask: np.ndarray
    neighbours: np.ndarray


def cut_stamps(
    xy: np.ndarray,
    size: int,
    maps: tuple[np.ndarray, ...],
    noise: Noise,
    own_light: Callable[[np.ndarray], np.ndarray],
    unit: np.floating,
) -> Stamps:
    """Stamps from the `maps` of the data, the sky, the sources' light and the flaws' bits.

    `own_light` draws the stamps of what is to stay at some places. All is multiplied by `unit`.
    """
    pixels, sky, light, bits = maps
    data, error, neighbours = (np.empty((len(xy), size, size), unit.dtype) for _ in range(3))
    masks = cut(bits, xy, size, PixelFlag.MASKED) != 0

    def fill(part: slice) -> None:
        at, mask, own = xy[part], masks[part], own_light(xy[part])
        others = (cut(light, at, size) - own) * ~mask
        alone = (cut(pixels, at, size) - cut(sky, at, size) - others) * ~mask
        photons = noise.inverse_gain / (1 if noise.depth is None else values_at(noise.depth, at))
        sky_variance = cut(noise.sky_variance, at, size)
        sky_variance[mask] = 1  # as beyond the image, where the map has no value
        total = variance(
            sky_variance, others, np.reshape(photons, (-1, 1, 1)),
            max(noise.psf_error.near, _MIN_NEIGHBOUR_ERROR),
        )  # fmt: skip
        # Light that two sources share may be either's: a faint neighbour can be the PSF's own lobe.
        total += (_SHARED_LIGHT_ERROR * np.minimum(abs(others), abs(own))) ** 2
        data[part], error[part], neighbours[part] = alone * unit, total**0.5 * unit, others * unit

    with threads() as mapper:  # in blocks, so that the stamps take little memory but their own
        list(mapper(fill, long_blocks(len(xy), size**2)))
    return Stamps(data, error, masks, neighbours)
