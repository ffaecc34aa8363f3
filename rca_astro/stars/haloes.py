"""Telling a star from a galaxy's nucleus, which can be as narrow, by the light around it."""

from __future__ import annotations

import numpy as np
from astropy.table import Table

from ..scene.planes import cut
from .locus import CLIP, WELL_MEASURED, intrinsic_scatter
from .moments import positions_of
from .pixels import Pixels

# Radii in units of a source's core size. A star has faded at the first, and a disc at the second.
_HALO_RADII, _SKY_RADII = np.array([1.5, 2.0, 2.5]), np.array([4.0, 5.0, 6.0])
_CORE_RADII = np.linspace(
    0, 0.5, 8
)  # in Gaussian-equivalent FWHM: they span any source's half maximum
_SIZE_PER_FWHM = 1.2  # Gaussian-equivalent over true FWHM, for a star under ordinary seeing
_RESOLVED = 3.0  # pixels: the half maximum of a narrower source is lost in them
_FAINTEST, _MOST = 10.0, 2000  # signal-to-noise ratio and number: no other halo is measurable
_DIRECTIONS = 16
_QUARTILE = 0.57  # sigmas from the mean to the fifth of 16 sorted pixels
_PATCHES = 6  # independent ones around a ring that crosses a neighbour or a cloud
HEAVY = 0.025  # of the peak: a Moffat profile with beta = 1.5, the worst of seeing, has 0.017
_BRIGHT, _LOPSIDED = 200.0, 0.008  # at this signal-to-noise ratio, noise gives half that error
_MANY = 10  # so many sources with heavy haloes may show the PSF's own, as with adaptive optics
_LEAST_EXCESS = 0.012  # of the peak: stars differ by less, whatever their colour or place


def _rings(image: np.ndarray, xy: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(n, rings, directions) pixels at the (n, rings) `radii` from each source, sorted."""
    count = radii.shape[1]
    turns = (np.arange(_DIRECTIONS) + np.arange(count)[:, None] / count) / _DIRECTIONS
    points = radii[..., None] * np.exp(2j * np.pi * turns)
    columns = np.round(xy[:, 0, None, None] + points.real).clip(0, image.shape[1] - 1)
    rows = np.round(xy[:, 1, None, None] + points.imag).clip(0, image.shape[0] - 1)
    return np.sort(image[rows.astype(int), columns.astype(int)])


def _core(pixels: Pixels, xy: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each source's highest ring, and its size by where it falls to half of that.

    The size from moments would not do: a halo widens it, and so hides itself.
    """
    radii = sizes[:, None] * _CORE_RADII
    profile = _rings(pixels.data, xy, radii).mean(2)
    peak = profile.max(1)
    last = len(_CORE_RADII) - 1 - (profile >= peak[:, None] / 2)[:, ::-1].argmax(1)
    width = sizes * (2 * _CORE_RADII[last] + _CORE_RADII[1])
    return peak, np.minimum(sizes, np.maximum(_SIZE_PER_FWHM * width, _RESOLVED)).clip(2)


def _ring_level(pixels: Pixels, xy: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The light that lies all around each source at its `radii`, and the error of that."""
    rings = _rings(pixels.data, xy, radii)
    # The lower quartile, since a neighbour lifts only one side.
    low, high = rings[..., _DIRECTIONS // 4].mean(1), rings[..., -1 - _DIRECTIONS // 4].mean(1)
    noise, scatter = cut(pixels.error, xy, 1, 1)[:, 0, 0], (high - low) / (2 * _QUARTILE)
    lopsided = (scatter**2 - noise**2).clip(0) / _PATCHES
    return low, np.sqrt(2 * noise**2 / rings[0].size + lopsided)


def measure_haloes(pixels: Pixels, sources: Table, fwhm: float = 0.0) -> None:
    """Add ``halo``, the light at two sizes from each source over its peak, and ``halo_error``.

    Both are NaN for faint sources. Around stars of a large `fwhm`, binned pixels are sampled.
    """
    halo, error = np.full((2, len(sources)), np.nan)
    rows = np.flatnonzero((sources["snr"] > _FAINTEST) & sources["settled"] & ~sources["spike"])
    rows = rows[np.argsort(-sources["snr"][rows], kind="stable")[:_MOST]]
    if len(rows):
        factor = max(min(int(fwhm / _RESOLVED), min(pixels.data.shape)), 1)
        pixels = pixels.binned(factor) if factor > 1 else pixels
        xy = (positions_of(sources)[rows] + 0.5) / factor - 0.5
        peak, sizes = _core(pixels, xy, np.array(sources["size"])[rows] / factor)
        inner, inner_error = _ring_level(pixels, xy, sizes[:, None] * _HALO_RADII)
        outer, outer_error = _ring_level(pixels, xy, sizes[:, None] * _SKY_RADII)
        peak = np.where(peak > outer, peak - outer, np.nan)
        halo[rows] = (inner - outer) / peak
        error[rows] = np.hypot(inner_error, outer_error) / peak
    sources["halo"], sources["halo_error"] = halo, error


def heavy(sources: Table) -> np.ndarray:
    """True for the sources whose halo is surely heavier than a star's under any seeing."""
    return np.array(sources["halo"] - 2 * sources["halo_error"] > HEAVY)


def on_other_light(sources: Table) -> np.ndarray:
    """True for the bright sources whose surroundings are lopsided, as on a galaxy or a cloud."""
    return np.array((sources["snr"] > _BRIGHT) & (sources["halo_error"] > _LOPSIDED))


def likely_galaxies(sources: Table, eligible: np.ndarray) -> np.ndarray:
    """The few `eligible` sources with heavy haloes, if others are there to be the stars."""
    suspects = eligible & heavy(sources)
    # A much fainter source may only be too noisy to show the same halo.
    faintest = min(WELL_MEASURED, np.max(sources["snr"][suspects], initial=0) / 3)
    others = eligible & ~suspects & np.isfinite(sources["halo"]) & (sources["snr"] > faintest)
    return suspects & (suspects.sum() < _MANY) & others.any()


def too_heavy(sources: Table, stars: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """True where a halo is heavier than those of the `stars`.

    The `suspects` pass only if the other stars are seen to have much of a halo too.
    """
    halo, error = np.array(sources["halo"]), np.array(sources["halo_error"])
    rows = np.flatnonzero(stars & ~suspects & np.isfinite(halo))
    if not len(rows):
        return np.zeros(len(sources), bool)
    rows = rows[error[rows] <= np.median(error[rows])]
    # Of two that disagree, the one with less is the star.
    typical = np.quantile(halo[rows], 0.5, method="lower")
    typical_error = np.median(error[rows]) / np.sqrt(len(rows))
    scatter = intrinsic_scatter(halo[rows] - typical, error[rows]) if len(rows) > 4 else 0
    sigma = np.sqrt(error**2 + typical_error**2 + scatter**2)
    excess = halo - typical > np.maximum(CLIP * sigma, max(_LEAST_EXCESS, typical))
    return excess | (suspects & (typical - 2 * typical_error < HEAVY / 2))
