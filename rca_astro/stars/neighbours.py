"""Masking the light in a stamp that is not the star's own.

A neighbour is told from a diffraction ring or spike by comparing the star with the others: what
they share belongs to the PSF, unless it is far out and as bright as a star, as on a regular grid.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial import KDTree

from ..conventions import FWHM_PER_SIGMA
from ..numerics.arrays import flush_to_zero
from ..numerics.medians import nan_median, robust_sigma
from ..numerics.parallel import threads
from .detect import chunks
from .filters import dilate, smooth_stamps

_WITHIN_STAMP = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))
_TEMPLATE_STARS = 100  # the brightest: their median is far less noisy than any one stamp
_SIZE_CLASS, _FEWEST_IN_CLASS = 0.2, 5  # in log(size): stars that differ more get their own median
# A source with this share of a star's flux, so many FWHM from it, is no diffraction spot of its.
_BRIGHTEST_SPOT, _FURTHEST_LOBE = 0.04, 2.0
_MOSTLY = 0.7  # of the stamps: in no random crowd do so many have a bright neighbour at one place
_FILTER = 0.7  # of the stars' width: a little sharper, to part a neighbour from the star
# In sigmas of the filtered residual: a neighbour is found at the first, and masked to the second.
_SEED, _SKIRT = 4.0, 1.5
_HOT_PIXEL = 5.0  # sigma at which one pixel is masked on its own
_BRIGHTEST = 8.0  # sigma: clipped here, a cosmic ray is not smoothed far beyond its pixels
_ENOUGH_SNR = 100.0  # of all stars together: it gives the PSF's size to a percent or two
_BLENDED_SHARE = 0.05  # of a star's light: what spills past the mask of more would bias it


def gaussians(offsets: np.ndarray, size: int, sigma: float) -> np.ndarray:
    """(n, size, size) Gaussians of unit height, `offsets` from the middle of their stamps."""
    lag = (np.arange(size) - size // 2 - offsets[..., None]).astype(np.float32)
    profile = flush_to_zero(np.exp(-0.5 * (lag / np.float32(sigma)) ** 2))
    return profile[:, 1, :, None] * profile[:, 0, None, :]


def _shift(images: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Move one image, or each, by (x, y) of under a pixel, with linear interpolation."""
    padded = np.pad(images.reshape(-1, *images.shape[-2:]), ((0, 0), (1, 1), (1, 1)), "edge")
    moved = sliding_window_view(padded, images.shape[-2:], (1, 2)).reshape(len(padded), 9, -1)
    taps = (1 - abs(offsets[..., None] + np.arange(-1, 2))).clip(0).astype(np.float32)
    weights = (taps[:, 1, :, None] * taps[:, 0, None]).reshape(len(padded), -1, 9)
    return (weights @ moved).reshape(-1, *images.shape[-2:])


def _other_stars(
    xy: np.ndarray, flux: np.ndarray, size: int, fwhm: float, sources: np.ndarray
) -> np.ndarray:
    """True on the pixels of each stamp that belong to another of the (x, y, flux) `sources`."""
    theirs = np.zeros((len(xy), size, size), bool)
    if not len(sources):
        return theirs
    nearby = KDTree(sources[:, :2]).query_ball_point(xy, size / 2 + fwhm, p=np.inf)
    star, other = np.repeat(np.arange(len(xy)), list(map(len, nearby))), np.concatenate(nearby)
    at, light = np.split(sources[other.astype(int)], [2], 1)
    distance = np.hypot(*(at - xy[star]).T)
    real = (distance > _FURTHEST_LOBE * fwhm) & (light[:, 0] > _BRIGHTEST_SPOT * flux[star])
    pixels = np.arange(size) - size // 2
    star, radius = star[real], np.minimum(distance[real] / 2, _FURTHEST_LOBE * fwhm)
    across, down = (pixels - (at[real] - xy[star].round()).T[..., None]) ** 2
    discs = across[:, None] < (radius[:, None] ** 2 - down)[..., None]
    disc, pixel = np.divmod(np.flatnonzero(discs), size**2)
    theirs.reshape(len(xy), -1)[star[disc], pixel] = True
    return theirs


def _size_classes(sizes: np.ndarray) -> list[np.ndarray]:
    """The rows of each class of stars that are alike enough to share a median."""
    label = np.round(np.log(sizes / np.median(sizes)) / _SIZE_CLASS)
    labels, counts = np.unique(label, return_counts=True)
    labels = labels[counts >= min(_FEWEST_IN_CLASS, counts.max())]
    nearest = abs(label[:, None] - labels).argmin(1)
    return [np.flatnonzero(nearest == k) for k in range(len(labels))]


def typical_stars(
    stamps: np.ndarray,
    mask: np.ndarray,
    stars: np.ndarray,
    sizes: np.ndarray,
    trusted: np.ndarray,
    sources: np.ndarray,
) -> np.ndarray:
    """A rough model of every stamp: the median of the brightest `trusted` stars of its size.

    `stars` and `sources` have rows of (x, y, flux): one a stamp, and one for all that is in the
    image. `sizes` is the size that a star has at each stamp's place.
    """
    xy, flux = stars[:, :2], stars[:, 2].astype(np.float32)
    offsets, model = xy - np.round(xy), np.empty_like(stamps)
    for rows in _size_classes(sizes):
        best = rows[trusted[rows]] if trusted[rows].any() else rows
        best = best[np.argsort(-flux[best])[:_TEMPLATE_STARS]]
        fwhm = float(np.median(sizes[best]))
        theirs = _other_stars(xy[best], flux[best], stamps.shape[-1], fwhm, sources)
        # Where most have a neighbour, the rest have one that was too faint to be known.
        hidden = mask[best] | theirs | (theirs.sum(0) > _MOSTLY * np.sum(~mask[best], 0))
        centred = _shift(stamps[best], -offsets[best]) / flux[best, None, None]
        stack = np.where(hidden, np.nan, centred)
        if len(best) < 3:  # too few to outvote a neighbour, which at least has no twin opposite
            stack = np.minimum(stack, stack[:, ::-1, ::-1])
        template = nan_median(stack.reshape(len(best), -1).T).reshape(stamps.shape[1:])
        model[rows] = _shift(template, offsets[rows]) * flux[rows, None, None]
    return model


def foreign_light(
    residual: np.ndarray,
    sigma: np.ndarray,
    model: np.ndarray,
    fwhm: float,
    tolerance: float,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """True where `residual` shows another source, out to where that sinks into the noise.

    `sigma` is infinite on masked pixels. The `model` of the star is trusted only to `tolerance`
    times its value nearby, so that its own rings and spikes are left alone. Light that
    touches the `known` pixels of a neighbour is foreign too.
    """
    width = max(_FILTER * fwhm / FWHM_PER_SIGMA, 0.8)

    def search(part: slice) -> np.ndarray:
        good = np.isfinite(sigma[part])
        level = nan_median(np.where(good, residual[part], np.nan).reshape(len(good), -1))
        excess = (residual[part] - level[:, None, None]) / sigma[part]
        allowance = tolerance * dilate(model[part].clip(0), 1) / sigma[part]
        blurred = smooth_stamps(np.minimum(excess, _BRIGHTEST + 4 * allowance), width)
        blurred_allowance = smooth_stamps(allowance, width)
        # The noise is measured away from the star, since resampling correlates it.
        quiet = blurred[good & (allowance < 1)][::7]
        noise = max(robust_sigma(quiet) if quiet.size else 0, 1 / (2 * np.sqrt(np.pi) * width))
        sources = blurred > _SEED * noise + blurred_allowance
        if known is not None:
            sources |= known[part] & (blurred > _SKIRT * noise + blurred_allowance)
        if (rows := sources.any((1, 2))).any():
            own, light = blurred_allowance[rows], blurred[rows]
            patches, count = ndimage.label(light > _SKIRT * noise + own / 2, _WITHIN_STAMP)
            seeded = np.bincount(patches[sources[rows]], minlength=count + 1) > 0
            grown = dilate(seeded[patches], max(round(width), 1))
            # The margin stops short of pixels that the star itself outshines.
            sources[rows] = grown & ((own < 3 * noise) | (light > own / 4))
        return good & (sources | (excess > _HOT_PIXEL + allowance))

    with threads() as mapper:
        return np.concatenate(list(mapper(search, chunks(len(residual), residual.shape[-1]))))


def contamination(
    foreign: np.ndarray, model: np.ndarray, offsets: np.ndarray, fwhm: float
) -> np.ndarray:
    """The `foreign` light close to each star, as a share of the star's own.

    Cosmic rays count for little: unlike stars, they have no wings to spill past their masks.
    """
    share, rows = np.zeros(len(model)), foreign.any((1, 2))
    near = gaussians(offsets[rows], model.shape[-1], 1.5 * fwhm + 1)[:, 1:, 1:]
    theirs, own = ((near * _without_spikes(light[rows])).sum((1, 2)) for light in (foreign, model))
    share[rows] = theirs / own.clip(1e-6)
    return share


def _without_spikes(light: np.ndarray) -> np.ndarray:
    """Stamps less what is thinner than two pixels: a grey opening, from pixel (1, 1) on."""
    floor = np.minimum(light[:, 1:], light[:, :-1])
    floor = np.minimum(floor[..., 1:], floor[..., :-1])
    floor[:, :-1] = np.maximum(floor[:, 1:], floor[:, :-1])
    floor[..., :-1] = np.maximum(floor[..., 1:], floor[..., :-1])
    return floor


def blended(share: np.ndarray, stars: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """True where the contamination is too high.

    The cleaner half of `stars` always pass, and more if those are too faint to give a PSF.
    """
    if not stars.any():
        return share > _BLENDED_SHARE
    order = np.flatnonzero(stars)[np.argsort(share[stars], kind="stable")]
    signal = np.cumsum(snr[order] ** 2)
    needed = order[np.searchsorted(signal, min(_ENOUGH_SNR**2, signal[-1] / 2))]
    return share > max(_BLENDED_SHARE, np.median(share[stars]), share[needed])
