"""Hot and dead pixels and cosmic rays: what is sharper than the PSF, on the sky or on a star."""

from __future__ import annotations

import numpy as np

from .flaws import PixelFlag
from .patch import Patch
from .patterns.pattern import quantiles
from .planes import pixelwise

_MIN_SIGMAS, _MIN_JOINED_SIGMAS = 5.0, 2.5  # of a single pixel, and of one that adjoins a defect
_MAX_FITTING_SIGMAS = 2.0  # a masked pixel that the fit meets so well was no defect
_DARK_SHARE, _DARK_SIGMAS = 0.3, 3.5  # of a star's light beside such a pixel; and how surely less
_STEPS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])  # to a pixel's neighbour; and as far back
#: The means of a pixel's opposite neighbours, and of its nearest four
_SIDES = np.r_[np.eye(4), [[0.5, 0.5, 0, 0]]]
_DIAGONAL = np.array([False, False, True, True, False])
_MAX_PSF_ERROR = 0.5  # of a star's peak: how far an undersampled PSF may be off in one pixel
_BORDER = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)
_PSF_CELL = 32  # pixels a side, within which defects are held to one PSF


def hot_pixels(patch: Patch, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Flat pixels that differ too much from those on either side, whatever star might be there."""
    if not patch.flaws.sought:
        return np.empty(0, int)
    odd = np.flatnonzero(pixelwise(lambda r, w: r * r * w > _MIN_SIGMAS**2, residual, weight))
    found = odd[:0]
    # The wider the stars, the thicker a track can be and still be no star.
    for lag in (1, 2, 3)[: max(int(patch.settings.fwhm / 2), 1)]:
        # Most are the pixels of stars, which have no dark side at all.
        steps, value = lag * _STEPS @ [1, patch.shape[1]], residual.take(odd)
        before, after = (residual.take(odd + way * steps[:, None], mode="clip") for way in (1, -1))
        bare = odd[((before + after) / value < 2 * _DARK_SHARE).any(0)]
        found = np.union1d(found, _too_sharp(patch, bare, weight, lag))
    return np.r_[found, _edges(patch, found)]


def revise_mask(patch: Patch) -> bool:
    """Free the sharp pixels that a better fit explains, and mask more of the tracks' edges.

    Says whether anything has changed.
    """
    bits = patch.flaws.bits.ravel()
    known = np.flatnonzero(bits == PixelFlag.SHARP)
    patch.good.flat[known] = True  # so that they have a precision
    fitting = abs(patch.residual_at(known)) * np.sqrt(patch.precision(known)) < _MAX_FITTING_SIGMAS
    patch.good.flat[known], bits[known[fitting]] = fitting, 0
    edges = _edges(patch, np.empty(0, int))
    patch.good.flat[edges] = False
    bits[edges] |= np.uint8(PixelFlag.SHARP)
    return bool(len(edges) or fitting.any())


def _edges(patch: Patch, found: np.ndarray) -> np.ndarray:
    """The faint ends and edges of tracks: beside a defect, and brighter than most around them."""
    defects = np.union1d(found, np.flatnonzero(patch.flaws.marked(PixelFlag.SHARP)))
    at = np.setdiff1d(patch.light.index(_places(patch, defects), 3), defects)
    at = at[at < patch.data.size]
    at = at[patch.residual_at(at) * np.sqrt(patch.precision(at)) > _MIN_JOINED_SIGMAS]
    if not len(at):
        return at
    pixels, value = _places(patch, at), patch.residual_at(at)
    box = patch.light.index(pixels, 3).reshape(-1, 9)
    others = patch.good.flat.take(box) & ~np.isin(box, found) & (box != at[:, None])
    around = quantiles(np.where(others, patch.residual_at(box), np.nan), [0.45])[0]
    share, steepness = _star_sides(patch, pixels, 1)
    doubt = (steepness[:, 0] ** 2).clip(max=_MAX_PSF_ERROR) * abs(patch.light.flat.take(at))
    return at[(around < _DARK_SHARE * share.min(1) * value) & (value > doubt)]


def _places(patch: Patch, at: np.ndarray) -> np.ndarray:
    """(n, 2) the x and y of flat pixels."""
    return np.c_[np.divmod(at, patch.shape[1])[::-1]]


def _too_sharp(patch: Patch, at: np.ndarray, weight: np.ndarray, lag: int) -> np.ndarray:
    """Those of the flat pixels `at` whose residual is gone `lag` pixels away, on both sides."""
    pixels, value = _places(patch, at), patch.residual_at(at)[:, None]
    around = pixels[:, None, None] + lag * np.stack([_STEPS, -_STEPS], 1)
    inside = ((around >= 0) & (around < np.flip(patch.shape))).all(3)
    around = np.where(inside, around @ [1, patch.shape[1]], weight.size)
    sides = patch.residual_at(around).mean(2) @ _SIDES.T
    known = patch.good.flat.take(around).mean(2) @ _SIDES.T > 0.99
    # Only usable pixels make a side dark. The sky only lifts the sides.
    bare = (known & (sides / value < _DARK_SHARE)).any(1)
    at, pixels, value, around, sides, known = (
        one[bare] for one in (at, pixels, value, around, sides, known)
    )
    if not len(at):
        return at
    box, sign = patch.light.index(pixels, 5), np.sign(value)
    # A sky that is too high makes the top of any faint star look bare.
    level = np.median(sign * patch.residual_at(box[:, _BORDER]), 1, keepdims=True).clip(max=0)
    value, sides = abs(value) - level, (sign * sides - level).clip(0)

    share, steepness = _star_sides(patch, pixels, lag)
    light = abs(patch.light.flat.take(box[:, ~_BORDER])).max(1, keepdims=True)
    # A PSF's own errors are sharp too, the more so the steeper it is, and first along diagonals.
    doubt = np.where(_DIAGONAL | (lag > 1), _MAX_PSF_ERROR, steepness**2).clip(max=_MAX_PSF_ERROR)
    known &= value > doubt * light
    expected = value * share
    variance = 1 / weight.take(at)[:, None] + expected * float(np.mean(patch.noise.photons()))
    sigma = np.sqrt(variance * (np.sum(_SIDES**2, 1) / 2 + share**2))
    dark = known & (sides < np.minimum(_DARK_SHARE * expected, expected - _DARK_SIGMAS * sigma))
    # A dead pixel is a pit in the image itself, and not only under a model that is too bright.
    own, beside = patch.starlight.flat.take(at)[:, None], patch.starlight.flat.take(around[:, :2])
    is_pit = (beside.min(2) - own > value / 2).any(1)
    return at[dark.any(1) & ((sign[:, 0] > 0) | is_pit)]


def _star_sides(patch: Patch, pixels: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The `_SIDES` and the steepest fall of a star on each of `pixels`, over its peak."""
    cells, which = np.unique(pixels // _PSF_CELL, axis=0, return_inverse=True)
    places = np.minimum((cells + 0.5) * _PSF_CELL, np.flip(patch.shape) - 1)
    stars = np.pad(patch.painter.centred(places, patch.settings.box), [(0, 0), *[(lag, lag)] * 2])
    # The peak of a ring is not at its centre.
    flat, side = stars.reshape(len(stars), -1), stars.shape[-1]
    peak, steps = flat.argmax(1)[:, None], lag * _STEPS @ [1, side]
    sides = sum(np.take_along_axis(flat, peak + way * steps, 1) for way in (1, -1))
    sides = sides / (2 * flat.max(1, keepdims=True, initial=1e-9))
    return (sides @ _SIDES.T)[which], 1 - sides[:, :2].min(1, keepdims=True)[which]
