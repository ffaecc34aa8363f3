"""Hot pixels and cosmic rays: light that is sharper than the PSF."""

from __future__ import annotations

import numpy as np

from .patch import Patch
from .planes import middle, pixelwise

_MIN_SIGMAS = 5.0  # from which a single pixel may be a defect
_DARK_SHARE, _DARK_SIGMAS = 0.3, 3.5  # of a star's light beside such a pixel; and how surely less
# In 3 x 3 pixels, the means of the middle one's opposite neighbours, and of its nearest four.
_SIDES = np.array([np.eye(9)[k].mean(0) for k in ([3, 5], [1, 7], [0, 8], [2, 6], [1, 3, 5, 7])])
_BORDER = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)
_PSF_CELL = 32  # pixels a side, within which hot pixels are held to one PSF


def hot_pixels(patch: Patch, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Flat pixels that are too bright for those on either side, whatever star might be there.

    They are hot pixels and cosmic rays. Each is held to the PSF of its part of the image.
    """
    if not patch.flaws.sought:
        return np.empty(0, int)
    at = np.flatnonzero(pixelwise(lambda r, w: r * abs(r) * w > _MIN_SIGMAS**2, residual, weight))
    pixels = np.c_[np.divmod(at, patch.shape[1])[::-1]]
    # Most are the pixels of stars, which have no dark side at all. The sky only lifts the sides.
    near = patch.residual_at(patch.light.index(pixels, 3)).reshape(-1, 9)
    bare = (near @ _SIDES.T).min(1, initial=np.inf) < _DARK_SHARE * near[:, 4]
    at, pixels = at[bare], pixels[bare]
    around = patch.light.index(pixels, 5)
    index = middle(around, 3).reshape(-1, 9)
    # A sky that is too high makes the top of any faint star look bare.
    level = np.median(patch.residual_at(around[:, _BORDER]), 1, keepdims=True).clip(max=0)
    values, known = patch.residual_at(index) - level, patch.good.flat.take(index) @ _SIDES.T > 0.99
    sides, value = (values @ _SIDES.T).clip(0), values[:, 4:5]
    # A PSF's own errors are sharp too, but they are a small part of the star.
    known &= value > 0.5 * patch.light.flat.take(index).max(1, keepdims=True, initial=0)
    chosen = np.flatnonzero((known & (sides < _DARK_SHARE * value)).any(1))
    star = _peaks_of_stars(patch, pixels[chosen])
    expected = value[chosen] * (star @ _SIDES.T) / star.max(1, keepdims=True, initial=1e-9)
    sky_variance = 1 / weight.ravel()[at[chosen], None]
    variance = sky_variance + expected * float(np.mean(patch.noise.photons()))
    sigma = np.sqrt(variance * (np.sum(_SIDES**2, 1) + (expected / value[chosen]) ** 2))
    dark = sides[chosen] < np.minimum(_DARK_SHARE * expected, expected - _DARK_SIGMAS * sigma)
    return at[chosen[(dark & known[chosen]).any(1)]]


def _peaks_of_stars(patch: Patch, pixels: np.ndarray) -> np.ndarray:
    """(n, 9) the middle pixels of a unit star that is centred on each of `pixels`."""
    cells, which = np.unique(pixels // _PSF_CELL, axis=0, return_inverse=True)
    places = np.minimum((cells + 0.5) * _PSF_CELL, np.flip(patch.shape) - 1)
    return patch.painter.centred(places, 3).reshape(-1, 9)[which]
