"""Detecting sources: the peaks of the image, filtered to the stars' size."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ..conventions import FWHM_PER_SIGMA
from ..numerics.medians import robust_sigma
from .filters import block_sums, dilate, gaussian_kernel, smooth
from .maps import Map, cut, in_strips
from .peaks import local_maxima
from .sky import Frame

DETECTION_SIGMA = 5.0  # noise alone passes it in about one pixel of three million
_NARROWEST_FILTER = 0.8  # sigma in pixels: a narrower filter would favour hot pixels
_WELL_SAMPLED = 1.2  # filter sigma in pixels: an image binned down to it loses no source
_COARSE_FILTER = 0.7  # sigma in pixels, which finds sources of 0.8 to 3 pixels FWHM about as well
_TILE = 7  # pixels: peaks are sought only in the tiles that reach the threshold
_LEVEL_BOX = 6  # filter sigmas: the local level is the mean over a source's whole core
_LEAST_NOISE = 0.7  # of the filtered white noise: what taking off the local level leaves
_FILLED = 4.0  # times the white noise: more than an ordinary crowd of faint stars makes
_LEAST_SKY = 0.05  # of the pixels must lie below the sky, to measure the noise there
_NOISE_SAMPLE = 100_000  # pixels, which give the noise to under a percent
_VISIBLE = 3.0  # times the noise: a lower peak has no centre to move to
_CHUNK_PIXELS = 300_000  # of stamps at once, which keeps temporary arrays in the cache


def filter_sigma(fwhm: float) -> float:
    """Sigma in pixels of the Gaussian filter that finds stars of this FWHM best."""
    return max(fwhm / FWHM_PER_SIGMA, _NARROWEST_FILTER)


def chunks(count: int, size: int) -> list[slice]:
    """Runs of stamps that are few enough to work on at once."""
    step = max(_CHUNK_PIXELS // size**2, 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def detect(data: np.ndarray, error: Map, sigma: float, threshold: float) -> np.ndarray:
    """(n, 2) peaks of the image filtered to the scale `sigma`, the most significant first."""
    factor = max(min(int(sigma / _WELL_SAMPLED), min(data.shape)), 1)
    sigma /= factor
    if factor > 1:
        data = block_sums(data, factor, error)
        error = np.broadcast_to(np.float32(factor), data.shape)
    # Taking off the local level parts sources from the wings of others.
    kernel, box = gaussian_kernel(sigma), int(_LEVEL_BOX * sigma) | 1
    score = smooth(data, kernel, np.convolve(kernel, np.full(box, 1 / box)), error)
    noise = _noise(score, sigma)
    if noise > _FILLED * _white_noise(sigma):
        # Bright stars that fill the frame pass for noise, but only noise goes below the sky.
        smoothed = _sample(smooth(data, kernel, error=error))
        if np.mean(smoothed < 0) > _LEAST_SKY:
            below = smoothed[smoothed < 0]
            noise = min(noise, max(robust_sigma(np.r_[below, -below]), _white_noise(sigma)))
    return unbinned(_peaks(score, sigma, threshold * noise, local_maxima), factor)


def detect_coarsely(frame: Frame, threshold: float) -> np.ndarray:
    """Like `detect`, on a binned frame, for sources one to three of its pixels wide."""
    score = smooth(frame.data, gaussian_kernel(_COARSE_FILTER), error=frame.error)
    return _peaks(score, _COARSE_FILTER, threshold * _noise(score, _COARSE_FILTER), _plain_maxima)


def _plain_maxima(image: np.ndarray, level: float, box: int) -> np.ndarray:
    """`local_maxima` for the first pass, which gives only a size, while photutils loads."""
    return np.argwhere((image > level) & (image == dilate(image, box // 2)))[:, ::-1]


def unbinned(xy: np.ndarray, factor: int) -> np.ndarray:
    """Positions on an image, from those on its copy binned by `factor`."""
    return factor * xy + (factor - 1) / 2


def _sample(image: np.ndarray) -> np.ndarray:
    return image.ravel()[:: image.size // _NOISE_SAMPLE | 1]


def _white_noise(sigma: float) -> float:
    """What a Gaussian filter leaves of independent pixels with unit noise."""
    return float(1 / (2 * np.sqrt(np.pi) * sigma))


def _noise(score: np.ndarray, sigma: float) -> float:
    """The noise of a filtered image: measured as well as predicted, as resampling correlates it."""
    return max(robust_sigma(_sample(score)), _LEAST_NOISE * _white_noise(sigma))


def _peaks(
    score: np.ndarray,
    sigma: float,
    level: float,
    maxima: Callable[[np.ndarray, float, int], np.ndarray],
) -> np.ndarray:
    """(n, 2) local maxima over `level`, the highest first."""
    # Most of a frame is empty sky. The rest is packed into one tall image, tile by tile, each
    # with the margin that is needed to tell its peaks.
    lit = np.zeros([n // _TILE + 1 for n in score.shape], bool)

    def mark(strip: slice) -> None:
        rows, columns = np.divmod(np.flatnonzero(score[strip] > level), score.shape[1])
        lit[(rows + strip.start) // _TILE, columns // _TILE] = True

    in_strips(mark, score.shape, _TILE)
    middles = np.argwhere(lit)[:, ::-1] * _TILE + _TILE // 2
    if not len(middles):
        return np.empty((0, 2))
    margin = max(1, int(sigma))
    side = _TILE + 2 * margin
    tiles = cut(score, middles, side).reshape(-1, side)
    x, y = maxima(tiles, level, 2 * margin + 1).T
    tile, row = np.divmod(y, side)
    within = np.c_[x, row] - side // 2
    # Margins are dropped only now: a mask would hide them from the test for a maximum too.
    own = (abs(within) <= _TILE // 2).all(1)
    xy, height = (middles[tile] + within)[own], tiles[y, x][own]
    return xy[np.argsort(-height, kind="stable")].astype(float)


def recentre(frame: Frame, xy: np.ndarray, fwhm: float) -> np.ndarray:
    """Move rough positions to the centre of the light within about one FWHM."""
    from photutils.centroids import centroid_com

    half = max(round(fwhm), 2)
    moved = xy.copy()
    for k, stamp in enumerate(cut(frame.data, xy, 2 * half + 1)):
        if stamp.max() > _VISIBLE:
            centre = centroid_com(stamp, mask=stamp < stamp.max() / 2)
            moved[k] = np.round(xy[k]) + centre - half
    return moved


def positions_of(sources: Table) -> np.ndarray:
    """(n, 2) positions of a table's rows."""
    return np.c_[sources["x"], sources["y"]].astype(float)


def repeats(xy: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
    """True for positions within `radius` of an earlier one."""
    repeated = np.zeros(len(xy), bool)
    if len(xy) > 1:
        distance, other = KDTree(xy).query(xy, min(len(xy), 8))
        near = distance < np.reshape(radius, (-1, 1))
        repeated = (near & (other < np.arange(len(xy))[:, None])).any(1)
    return repeated
