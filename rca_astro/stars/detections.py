"""The sources of an image before its PSF is known: the scene's detector, with Gaussian filters.

A first pass seeks sources at four scales, each twice the last, and measures each in a window of
its own size, above its local level. So faint, wide stars are found beside a cluster's glow. Their
locus gives the stars' size, to which the image is then filtered.
"""

from __future__ import annotations

import numpy as np
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..conventions import FWHM_PER_SIGMA
from ..numerics.parallel import blocks, threads
from ..scene.detection import MatchedFilter
from . import moments
from .moments import positions_of
from .pixels import Pixels

_MIN_FILTER = 0.8  # sigma in pixels: a narrower filter would favour hot pixels
_WELL_SAMPLED = 1.2  # filter sigma in pixels: an image binned down to it loses no source
_COARSE_FILTER = 0.7  # sigma in pixels, which finds sources of 0.8 to 3 pixels FWHM about as well
_LEVEL_BOX = 6  # filter sigmas: the local level is the mean over a source's whole core
_MAX_SCATTER = 4.0  # times white noise: more is not noise, but bright stars that fill the frame
_STRIP_WIDTH = 2000  # pixels: a wider image is filtered in strips as high as one of this width
_NOISE_SAMPLE = 100_000  # pixels, which give the noise to under a percent
# Binning, and the brightest sources measured at it. Cosmic rays can swamp the finest scale.
_SCALES = ((1, 10_000), (2, 1000), (4, 500), (8, 250))
_SKY_CELL = 16  # binned pixels: on clouds, the sky is that in cells which hold the widest source
_OCTAVE = 1.1, 2.5  # sigmas in binned pixels that one scale measures, overlapping the next


def _peaks(pixels: Pixels, sigma: float, threshold: float, *, local: bool) -> np.ndarray:
    """(n, 2) peaks of the image filtered to the scale `sigma`, the most significant first.

    Taking off the `local` level parts sources from the wings of others.
    """
    box = int(_LEVEL_BOX * sigma) | 1
    steps = np.arange(2 * box - 1 if local else box) - (box - 1 if local else box // 2)
    star = np.exp(-0.5 * (steps**2 + steps[:, None] ** 2) / sigma**2)
    detector = MatchedFilter(star - local * ndimage.uniform_filter(star, box, mode="constant"))
    score, reach = np.empty(pixels.data.shape, np.float32), len(steps) // 2
    norm = 1 / np.linalg.norm(detector.star).astype(np.float32)

    def fill(rows: slice) -> None:  # the noise is smooth, so it need not be filtered too
        wider = slice(max(rows.start - reach, 0), rows.stop + reach)
        signal = detector.signal(pixels.data[wider] / pixels.error[wider])
        np.multiply(signal[rows.start - wider.start :][: len(score[rows])], norm, out=score[rows])

    with threads() as mapper:
        list(mapper(fill, blocks(len(score), min(pixels.data.shape[1], _STRIP_WIDTH))))
    every = slice(None, None, score.size // _NOISE_SAMPLE | 1)
    # Resampling raises the scatter. Sources may fill much of the frame, so a low quantile gives it.
    some = abs(score.ravel()[every])  # where all is masked, it is 0
    scatter = np.quantile(some[some > 0] if some.any() else 0, 0.2) / ndtri(0.6)
    return detector.peaks(score, threshold * float(np.clip(scatter, 1, _MAX_SCATTER)))


def _unbinned(xy: np.ndarray, factor: int) -> np.ndarray:
    """Positions on an image, from those on its copy binned by `factor`."""
    return factor * xy + (factor - 1) / 2


def repeats(xy: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
    """True for positions within `radius` of an earlier one. It may be each earlier one's own."""
    if len(xy) < 2:
        return np.zeros(len(xy), bool)
    distance, other = KDTree(xy).query(xy, min(len(xy), 8))
    near = distance < np.broadcast_to(radius, len(xy))[other]
    return (near & (other < np.arange(len(xy))[:, None])).any(1)


def of_any_size(pixels: Pixels, threshold: float) -> Table:
    """Sources up to 45 pixels wide, each found and measured at the scale where it stands out most.

    One filter would miss faint wide stars, and leave a cluster's glow as the only source.
    """
    found = [moments.measure(pixels, np.empty((0, 2)), moments.NARROWEST_WINDOW)]
    is_cloudy, whole = pixels.is_cloudy(), pixels
    for factor, most in _SCALES:
        if min(whole.data.shape) < 2:
            break
        pixels = whole.without_clouds(_SKY_CELL) if is_cloudy else whole
        coarser = pixels.binned(2)
        peaks = _unbinned(_peaks(coarser, _COARSE_FILTER, threshold, local=False)[:most], 2)
        sources = moments.measure(pixels, peaks, moments.NARROWEST_WINDOW, _OCTAVE[1])
        sigma = np.array(sources["size"]) / FWHM_PER_SIGMA
        sources = sources[((sigma > _OCTAVE[0]) | (factor == 1)) & (sigma < _OCTAVE[1])]
        sources["x"], sources["y"] = _unbinned(positions_of(sources), factor).T
        for name in ("aperture_flux", "core_flux"):
            sources[name] *= factor
        bin_variance = FWHM_PER_SIGMA**2 * (factor**2 - 1) / 12
        sources["size"] = np.sqrt((factor * sources["size"]) ** 2 - bin_variance)
        found.append(sources)
        whole = whole.binned(2) if is_cloudy else coarser
    sources = vstack(found)
    sources = sources[np.argsort(-sources["snr"], kind="stable")]
    # Of two that overlap, such as a ring and a knot on it, the more significant is the source.
    radius = np.array(sources["size"] * sources["settled"]) / 2
    return sources[~repeats(positions_of(sources), radius)]


def of_one_size(pixels: Pixels, fwhm: float, threshold: float, most: int) -> Table:
    """The `most` significant sources, measured as stars of this FWHM."""
    sigma = max(fwhm / FWHM_PER_SIGMA, _MIN_FILTER)
    factor = max(min(int(sigma / _WELL_SAMPLED), min(pixels.data.shape)), 1)
    coarse = pixels.binned(factor) if factor > 1 else pixels
    peaks = _unbinned(_peaks(coarse, sigma / factor, threshold, local=True)[:most], factor)
    sources = moments.measure(pixels, peaks, moments.window_for(fwhm))
    xy = positions_of(sources)
    moved = np.hypot(*(xy - peaks).T)
    # Two peaks on one source end at one centre.
    repeated = repeats(xy, fwhm / 2) & (moved < fwhm)
    # Beside a brighter source, the window slides away: such a one stays at its peak.
    slid = ~sources["settled"] | (moved > max(fwhm, 1.5))
    sources["settled"][slid] = False
    sources["x"][slid], sources["y"][slid] = peaks[slid].T
    return sources[slid | ~repeated]
