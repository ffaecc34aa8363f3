"""From `Stars` to the plain arrays that the solver takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conventions import DETECTOR
from ..numerics.parallel import blocks, threads
from ..stars.container import Stars
from ..stars.flags import StarFlag, usable
from . import first_guess
from .alternation import Observations

_MIN_SNR = 4.0  # signal-to-noise ratio; below it, a star's own position is not measurable
_MIN_CORE_FRACTION = 0.4  # share of the core's light that falls on usable pixels
_MAX_MASKED_FRACTION = 0.9  # share of a stamp; with more, not even its noise can be measured
#: Relative to the peak, about float32's precision: noiseless stamps still need a scale.
_MIN_RELATIVE_NOISE = 1e-6
_MAX_SIGMA = 1e15  # its square still fits a float32
_CENTROID_WINDOW = 1.8  # sigma in pixels; a narrower one is biased by the sub-pixel phase


@dataclass(frozen=True)
class FirstEstimates:
    """First measurements of every candidate. Fluxes are in multiples of `unit`."""

    unit: float  # a typical pixel's noise, in the stars' own units
    stamps: np.ndarray
    sky_variance: np.ndarray
    inverse_gain: np.ndarray
    offsets: np.ndarray
    flux: np.ndarray
    fwhm: float  # of the Gaussian that matches the stars, not of the PSF itself
    flags: np.ndarray  # the stars' own, and those of stars that cannot be fitted


def _noise(stars: Stars, good: np.ndarray) -> tuple[float, np.ndarray]:
    """A typical pixel's noise among the `good` stars, and every pixel's variance in that unit."""
    if stars.error is None:
        least = _MIN_RELATIVE_NOISE * float(np.median(np.abs(stars.stamps[good]).max((1, 2))))
        unit = max(first_guess.border_noise(stars.stamps[good], stars.mask[good]), least) or 1.0
        return unit, np.where(stars.mask, np.float32(np.inf), np.float32(1))
    quietest = np.where(stars.mask, np.inf, stars.error).min((1, 2))[good]
    unit = float(np.median(quietest[np.isfinite(quietest)])) if min(quietest) < np.inf else 1.0
    sigma = np.minimum(stars.error / unit, _MAX_SIGMA)
    return unit, np.where(stars.mask, np.inf, sigma**2).astype(np.float32)


def first_estimates(stars: Stars, fwhm: float | None = None) -> FirstEstimates:
    """Measure the noise, the width unless it is given, and each star's centroid and flux."""
    flags = np.array(stars.flags)
    flags[stars.mask.mean((1, 2)) > _MAX_MASKED_FRACTION] |= StarFlag.MASKED
    good = usable(flags) if usable(flags).any() else np.ones(len(stars), bool)
    unit, variance = _noise(stars, good)
    stamps = (stars.stamps / unit).astype(np.float32)

    # Whatever the gain, a map may or may not hold the star's photons
    map_slope = first_guess.photon_slope(stamps[good], variance[good])
    inverse_gain = np.full(len(stars), map_slope)
    if stars.gain is not None:
        inverse_gain = 1 / (np.asarray(stars.gain) * unit)
    if map_slope:
        in_map = inverse_gain.clip(0, 2 * map_slope)
        variance = first_guess.without_photons(stamps, variance, in_map)

    positions = np.nan_to_num(stars.positions, posinf=0, neginf=0)
    start = positions - np.round(positions)
    fwhm = fwhm or first_guess.measure_fwhm(stamps[good], start[good])
    window, reach = max(_CENTROID_WINDOW, fwhm / 2), first_guess.position_reach(fwhm)

    def measure(part: slice) -> np.ndarray:
        whole = first_guess.fill_masked(stamps[part], stars.mask[part])
        offsets = first_guess.centroids(whole, start[part], window, reach)
        light = first_guess.gaussian_flux(stamps[part], variance[part], offsets, fwhm)
        return np.column_stack([offsets, *light])

    with threads() as mapper:
        measured = np.concatenate(list(mapper(measure, blocks(len(stars), stamps[0].size))))
    offsets, (flux, error, core) = measured[:, :2], measured[:, 2:].T
    unflagged = usable(flags)
    flags[unflagged & (core < _MIN_CORE_FRACTION)] |= StarFlag.MASKED
    flags[unflagged & (core >= _MIN_CORE_FRACTION) & ~(flux > _MIN_SNR * error)] |= StarFlag.FAINT
    return FirstEstimates(unit, stamps, variance, inverse_gain, offsets, flux, fwhm, flags)


def observations(stars: Stars, estimates: FirstEstimates) -> Observations:
    """The usable stars, as the solver takes them."""
    use = usable(estimates.flags)
    points = np.column_stack([stars.positions, *stars.coordinates.values()])[use]
    labels = tuple(2 + i for i, name in enumerate(stars.coordinates) if name == DETECTOR)
    patches = stars.meta.get("regions")
    regions = None if patches is None else (np.asarray(patches["labels"]), float(patches["cell"]))
    return Observations(
        estimates.stamps[use], estimates.sky_variance[use], estimates.inverse_gain[use],
        estimates.offsets[use], estimates.flux[use], estimates.fwhm, points, labels, regions,
    )  # fmt: skip
