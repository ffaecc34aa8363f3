"""Which sources are stars: the flags from their pixels, their shapes and their brightness."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from astropy.table import Table

from ..numerics.parallel import blocks
from ..scene.planes import cut
from ..scene.scene import DETECTION_SNR
from . import detections, haloes, moments, sequences
from .flags import StarFlag, usable
from .listed import recentre
from .locus import WELL_MEASURED, Locus, find_locus, nonlinear, shape_flags
from .moments import positions_of
from .pixels import Pixels

CANDIDATE_SNR = 10.0  # under it, a size is too uncertain to tell a star from a galaxy
_STAR_SNR = 20.0  # fainter stars add little to a fit, and hide galaxies among them
_CLEAR_SNR = 60.0  # the sources from `_STAR_SNR` to here show what the fainter ones are
_ENOUGH_STARS = 30  # with fewer, faint stars are worth that risk
_MOST_STARS = 5000  # more take time, and no longer improve the PSF
_EDGE_MARGIN = 1.5  # FWHM: nearer to the edge, a star's core is cut
_MOST_HIDDEN = 0.1  # of a core on bad pixels: more would bias its size
_MAX_FOREIGN_SHARE = 0.05  # of a star's light: more from its neighbours would bias its shape
ENOUGH_SNR = 100.0  # of all stars together: it gives the PSF's size to a percent, and shows wings
_USUAL_FWHM = 2.5  # pixels: assumed where nothing looks like a star
_FIRST_PASS_SOURCES = 30_000  # of a list, which hold enough stars to give their size
_FIRST_PASS_SNR = 0.6 * CANDIDATE_SNR  # its filters match no source exactly
# A swollen star is round, and its peak is about as high as any star's: a galaxy's need not be.
_ROUND, _HIGH_PEAK = 0.1, 0.7
_LINEAR = 0.015  # swelling in log(size) from which a star would bias a PSF that ignores flux
_MILDLY_SWOLLEN = 0.08  # up to here, a term in proportion to the flux describes the swelling
_MAX_CLUMP_SIZE, _MIN_SPIKES = (
    2.5,
    10,
)  # pixels: of hot pixels that meet by chance; and among how many
_MAX_STAR_ELONGATION, _MAX_SIZE_RATIO = 0.3, 1.1  # three galaxies are seldom so round and so alike


def gaussians(offsets: np.ndarray, size: int, sigma: float) -> np.ndarray:
    """(n, size, size) Gaussians of unit height, `offsets` from the middle of their stamps."""
    profile = np.exp(-0.5 * ((np.arange(size) - size // 2 - offsets[..., None]) / sigma) ** 2)
    return profile[:, 1, :, None] * profile[:, 0, None, :]


def pixel_flags(mask: np.ndarray, saturated: np.ndarray, xy: np.ndarray, fwhm: float) -> np.ndarray:
    """EDGE, MASKED and SATURATED: what the pixels under each source rule out."""
    to_edge = np.minimum(xy, np.array(mask.shape[::-1]) - 1 - xy).min(1)
    flags = np.where(to_edge < _EDGE_MARGIN * fwhm + 1, StarFlag.EDGE, 0).astype(np.int32)
    size = 2 * int(fwhm + 1) + 1
    for part in blocks(len(xy), size**2):
        at = xy[part]
        core = gaussians(at - np.round(at), size, max(fwhm / 2, 0.8))
        hidden = (core * cut(mask, at, size)).sum((1, 2)) / core.sum((1, 2))
        flags[part][hidden > _MOST_HIDDEN] |= StarFlag.MASKED
        flags[part][cut(saturated, at, size).any((1, 2))] |= StarFlag.SATURATED
    return flags


def _clumps_of_hot_pixels(sources: Table) -> np.ndarray:
    """Narrow sources among many spikes, if the brightest are wide and alike, as stars are."""
    snr, size, spike = (np.array(sources[name]) for name in ("snr", "size", "spike"))
    none = np.zeros(len(sources), bool)
    if spike.sum() < _MIN_SPIKES:
        return none
    is_round = np.hypot(sources["e1"], sources["e2"]) < _MAX_STAR_ELONGATION
    leaders = np.sort(size[(snr > 1.3 * snr[spike].max()) & is_round & sources["settled"]])
    if len(leaders) < 3 or not leaders[0] > max(_MAX_CLUMP_SIZE, leaders[2] / _MAX_SIZE_RATIO):
        return none
    narrow = size < 0.8 * leaders[0]
    return narrow if spike.sum() > np.sum(narrow & ~spike & (snr > CANDIDATE_SNR)) / 2 else none


def measure_star_size(pixels: Pixels, listed: np.ndarray | None) -> float:
    """The stars' size in pixels, from a first pass over all sources or the (n, 2) `listed`."""
    if listed is not None:
        xy = recentre(pixels, listed[:_FIRST_PASS_SOURCES], 3)
        sources = moments.measure_any_size(pixels, xy)
        sources = sources[~detections.repeats(positions_of(sources), sources["size"] / 2)]
    else:
        sources = detections.of_any_size(pixels, _FIRST_PASS_SNR)
    haloes.measure_haloes(pixels, sources)
    flags = pixel_flags(pixels.mask, pixels.saturated, positions_of(sources), 2.0)
    # Where every star is spoilt, they still show the size, and the flags then say why.
    for eligible in (flags == 0, flags >= 0):
        eligible &= (sources["snr"] > DETECTION_SNR) & ~_clumps_of_hot_pixels(sources)
        locus = find_locus(sources, eligible & ~haloes.likely_galaxies(sources, eligible))
        if locus is not None:
            return locus.fwhm
    return _USUAL_FWHM


def across_seams(sources: Table, locus: Locus, clean: np.ndarray) -> Locus:
    """The locus, stepping to the size of each tight local sequence of `clean` sources."""
    on_locus = shape_flags(locus.offsets, locus.sigma) == 0
    sure = clean & np.array(sources["snr"] > WELL_MEASURED)
    errors = np.array(sources["size_error"], float)[:, None]
    shapes = locus.expected + locus.offsets
    shapes[:, 0] -= locus.swelling
    xy = positions_of(sources)
    local = sequences.local_shapes(xy, shapes, errors, sure & on_locus, sure & ~on_locus)
    beyond_seam = np.isfinite(local)
    offsets = np.where(beyond_seam, shapes - local, locus.offsets)
    sigma = np.where(beyond_seam, np.hypot(errors, sequences.STAR_SCATTER), locus.sigma)
    expected = locus.expected + locus.offsets - offsets
    return replace(locus, offsets=offsets, sigma=sigma, expected=expected)


def too_swollen(locus: Locus, stars: np.ndarray) -> np.ndarray:
    """True far up the locus's bend. If all `stars` are swollen, their faintest third must do."""
    least = np.quantile(locus.swelling[stars], 1 / 3) if stars.any() else 0
    return locus.swelling > max(_LINEAR, least)


def _shape_flags(sources: Table, locus: Locus, clean: np.ndarray) -> np.ndarray:
    """What each source's size and shape rule out. Only `clean` ones can show non-linearity."""
    flags = shape_flags(locus.offsets, locus.sigma)
    wide = locus.offsets[:, 0] > 2 * locus.sigma[:, 0]
    normal = (flags == 0) & clean & ~wide
    flags[(flags == 0) & too_swollen(locus, normal)] = StarFlag.NONLINEAR
    # Beyond the bend, or where the response ends without one
    swollen = wide & (abs(locus.offsets[:, 1:]) < _ROUND).all(1) & clean
    swollen &= sources["peak"] > _HIGH_PEAK * np.max(sources["peak"][normal], initial=0)
    flags[nonlinear(np.array(sources["aperture_flux"]), swollen, normal)] = StarFlag.NONLINEAR
    return flags


def classify(
    pixels: Pixels, sources: Table, fwhm: float, slack: float, faintest: float, select: bool
) -> Locus | None:
    """Add ``flags``, ``plausible`` and each source's place on the locus; give that, if any.

    The `sources` have their haloes measured. The locus is sought within a factor `slack` of
    `fwhm` first, and then anywhere.
    """
    xy = positions_of(sources)
    sources["peak"] = cut(pixels.data, xy, 3).max((1, 2))
    flags = pixel_flags(pixels.mask, pixels.saturated, xy, fwhm)
    sources["spike"] |= _clumps_of_hot_pixels(sources)
    judged = (flags == 0) & np.array(sources["snr"] >= faintest)
    clean = judged & np.array(sources["settled"] & ~sources["spike"])
    suspects = haloes.likely_galaxies(sources, clean)
    locus = find_locus(sources, clean & ~suspects, (fwhm / slack, fwhm * slack))
    locus = locus or find_locus(sources, clean & ~suspects)

    by_shape, beyond_help = np.zeros_like(flags), np.array(sources["spike"])
    if locus is not None:
        locus = across_seams(sources, locus, clean)
        by_shape = _shape_flags(sources, locus, clean)
        galaxies = haloes.too_heavy(sources, clean & (by_shape == 0), suspects)
        galaxies &= (by_shape != StarFlag.NONLINEAR) & (locus.swelling < _MILDLY_SWOLLEN)
        by_shape[galaxies] = StarFlag.EXTENDED
        beyond_help |= galaxies | (locus.swelling >= _MILDLY_SWOLLEN)
        beyond_help |= (by_shape == StarFlag.NONLINEAR) & (
            shape_flags(locus.offsets, locus.sigma) > 0
        )
    by_shape[~sources["settled"]] = StarFlag.BLENDED
    by_shape[sources["spike"]] = StarFlag.SHARP
    sources["flags"] = np.where(judged & select, by_shape, flags)
    sources["plausible"], sources["swollen"] = ~beyond_help, sources["flags"] == StarFlag.NONLINEAR
    sources["swelling"] = locus.swelling if locus else np.zeros(len(sources))
    return locus


def _galaxies_prevail(sources: Table, stars: np.ndarray) -> bool:
    """Among the faintest sources that can be told apart. Fainter ones then pass for `stars`."""
    faintest = (sources["snr"] > _STAR_SNR) & (sources["snr"] < _CLEAR_SNR)
    return bool(np.sum(sources["flags"][faintest] == StarFlag.EXTENDED) > stars[faintest].sum())


def default_threshold(sources: Table, least: float, confusion_snr: float) -> float:
    """The signal-to-noise ratio that a star needs: down to `least` where stars are few."""
    stars = usable(sources["flags"] & ~int(StarFlag.FAINT))
    if (sources["swelling"][stars] > _LINEAR).any():  # the fainter, the nearer to linear
        return least
    snr = np.array(sources["snr"][stars])
    for_enough = np.sort(snr)[-_ENOUGH_STARS:][0] if len(snr) else 0
    if _galaxies_prevail(sources, stars) and np.linalg.norm(snr[snr > _STAR_SNR]) > ENOUGH_SNR:
        for_enough = _STAR_SNR
    return float(
        max(np.clip(for_enough, least, _STAR_SNR), confusion_snr * (least >= CANDIDATE_SNR))
    )


def blended(share: np.ndarray, stars: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """True where the `share` of a source's light that may be its neighbours' is too high.

    The cleaner half of `stars` always pass, and more if those are too faint to give a PSF.
    """
    if not stars.any():
        return share > _MAX_FOREIGN_SHARE
    order = np.flatnonzero(stars)[np.argsort(share[stars], kind="stable")]
    signal = np.cumsum(snr[order] ** 2)
    needed = order[np.searchsorted(signal, min(ENOUGH_SNR**2, signal[-1] / 2))]
    return share > max(_MAX_FOREIGN_SHARE, np.median(share[stars]), share[needed])


def flag_faint(sources: Table, threshold: float, most: int | None) -> float:
    """Flag the sources under `threshold`, raised to leave at `most` so many stars; return it."""
    snr, most = np.array(sources["snr"]), most or _MOST_STARS
    sources["flags"] &= ~int(StarFlag.FAINT)
    ranked = np.sort(snr[usable(sources["flags"])])
    threshold = max(threshold, ranked[-most] if len(ranked) > most else 0)
    sources["flags"][snr < threshold] |= StarFlag.FAINT
    return float(threshold)
