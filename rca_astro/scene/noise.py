"""`Noise`: the sky's variance, the sources' photons, and the PSF's own error."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import nnls

from .planes import Window, cells, enlarge, pick

#: In FWHM from a star: where the PSF's error is given. One more value is for the halo.
ERROR_RADII = np.array([0.3, 0.9, 1.7, 3.0])
#: That error, as a share of the light in a pixel, where the stars cannot show it.
USUAL_PSF_ERROR = np.array([0.0, 0.0, 0.05, 0.15, 0.3])

_MAX_PSF_ERROR = 0.4  # larger residuals are of other light, which must not hide real sources
_CELL = 32  # pixels a side, in which the variance of single pixels is measured
#: Sigmas at which residuals are capped, so that stars not yet found count for little; and the mean
#: square of a Gaussian that is capped there
_CAP, _CAPPED_MEAN = 2.0, 0.9205
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
_MIN_BIN_PIXELS, _MIN_BINS = 12, 5  # for a median, and for the terms of the variance
_MEDIAN_VARIANCE = 5.4  # relative variance of the median of n squares, times n
_BIN_ACCURACY = 0.05  # of a bin's variance: what the few terms leave out
_MIN_SIGMAS = 2.0  # of a PSF's error, for it to be believed
_MIN_PHOTON_SHARE = 0.2  # of the variance at some brightness: less gives no gain worth having
#: A header's gain stands unless the pixels differ from it by this factor, and by so many sigmas.
_GAIN_TOLERANCE, _GAIN_SIGMAS = 1.6, 4.0


@dataclass
class Noise:
    """``variance = sky_variance + light / gain + (psf_error * light)**2``, for a model's light.

    The model stands in for the data, whose own noise would bias faint stars.
    """

    sky_variance: np.ndarray  # of single pixels
    least_variance: np.ndarray | float  # the residuals may not lower it below this
    inverse_gain: float  # 0 for no photon noise
    depth: np.ndarray | None = None  # each pixel's exposure time over the median
    #: "given" by the user, from the "header" (if any), or "measured" from the residuals
    gain_source: str = "header"
    psf_error: np.ndarray = field(default_factory=USUAL_PSF_ERROR.copy)

    def part(self, window: Window) -> Noise:
        """A copy for some of the pixels."""
        maps = {
            name: np.array(values[window], np.float32)
            for name in ("sky_variance", "least_variance", "depth")
            if isinstance(values := getattr(self, name), np.ndarray)
        }
        return replace(self, **maps)  # type: ignore[arg-type]

    def photons(self, index: np.ndarray | None = None) -> np.ndarray:
        """The variance that a unit of light adds, in all pixels or in flat ones."""
        return np.float32(self.inverse_gain) / pick(1 if self.depth is None else self.depth, index)

    def rescale_sky(self, squares: np.ndarray, share: np.ndarray) -> float:
        """Bring squared residuals, in sigmas, to 1. Gives the mean factor on the variance.

        `share` is the sky's part in each pixel's variance, and 0 for a pixel that must not count.
        """
        shares = cells(share, _CELL)
        capped = cells(squares, _CELL).clip(max=_CAP**2) / _CAPPED_MEAN
        excess = np.vecdot(shares, capped) - shares.sum(2)
        weight = np.vecdot(shares, shares)
        prior = 0.05 * _CELL**2  # cells with fewer pixels than this lean on the rest
        overall = excess.sum() / max(weight.sum(), prior)
        factor = (1 + (excess + prior * overall) / (weight + prior)).clip(0.02)
        factor **= 1.2  # the cap hides a fifth of a change
        before = self.sky_variance[::8, ::8].copy()
        self.sky_variance *= enlarge(factor, squares.shape)
        np.maximum(self.sky_variance, self.least_variance, out=self.sky_variance)
        return float(np.mean(self.sky_variance[::8, ::8] / before))

    def calibrated(self, sample: NoiseSample, header_gain: float) -> Noise:
        """With the gain and the PSF's error that a `sample` of residuals shows.

        `header_gain` is the inverse of the header's gain, or 0. It stands unless it is refuted.
        """
        terms, weight = sample.binned()
        if len(weight) < _MIN_BINS:
            return self
        (found, error), stated = _inverse_gain(terms, weight, sample.resampled), header_gain
        # Resampling lowers the variance of single pixels, but not that of a flux.
        expected = np.clip(found, stated / sample.correlation, stated)
        refuted = not expected / _GAIN_TOLERANCE < found < expected * _GAIN_TOLERANCE
        refuted &= abs(found - expected) > _GAIN_SIGMAS * error
        if not stated and (terms[:, 1] * found).max() < _MIN_PHOTON_SHARE:
            found = 0.0
        seen = expected if stated and not refuted else found
        inverse_gain, source = found, "measured"
        if self.gain_source == "given" or (stated and not refuted):
            inverse_gain, source = stated, self.gain_source.replace("measured", "header")
        amounts, errors = _fit_terms(np.delete(terms, 1, 1), weight, 1 - terms[:, 1] * seen)
        # The usual error, as far as the residuals allow it
        least, most = amounts[1:] - _MIN_SIGMAS * errors[1:], amounts[1:] + errors[1:]
        squares = (USUAL_PSF_ERROR**2).clip(least, most)
        psf_error = np.maximum.accumulate(np.sqrt(squares.clip(0, _MAX_PSF_ERROR**2)))
        return replace(self, inverse_gain=inverse_gain, psf_error=psf_error, gain_source=source)


def variance(
    sky_variance: np.ndarray, light: np.ndarray, photons: np.ndarray | float, psf_error: float
) -> np.ndarray:
    """The formula of `Noise`, for arrays that broadcast."""
    light = light.clip(0, np.inf)  # twice as fast as with one bound
    total = light * np.float32(psf_error**2)
    total += photons
    total *= light
    total += sky_variance
    return total


@dataclass(frozen=True)
class NoiseSample:
    """Pixels that stars light. Arrays have one entry a pixel."""

    squares: np.ndarray  # of the residual, with what the fit took up of it given back
    sky_variance: np.ndarray
    light: np.ndarray
    depth: np.ndarray
    zone: np.ndarray  # which of the PSF's errors applies
    correlation: float  # the variance of a faint flux, over that from independent pixels
    resampled: bool = False  # whether neighbouring pixels share their noise

    @classmethod
    def joined(cls, samples: list[NoiseSample]) -> NoiseSample:
        """One sample from those of several tiles."""
        *arrays, correlation, resampled = zip(*(vars(one).values() for one in samples), strict=True)
        squares, sky, light, depth, zone = map(np.concatenate, arrays)
        return cls(squares, sky, light, depth, zone, float(np.median(correlation)), any(resampled))

    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """(n_bins, n_terms) the terms of the variance over the one seen, and each bin's weight.

        A bin is half an octave of brightness in one zone. Its median ignores galaxies and defects.
        """
        level = np.floor(np.log2((self.light**2 / self.sky_variance).clip(1))).astype(int)
        zones = len(USUAL_PSF_ERROR)
        label, rows, weight = level * zones + self.zone, [], []
        columns = np.array([self.squares, self.light / self.depth, self.light**2], float)
        columns /= self.sky_variance
        counts = np.bincount(label)
        columns, ends = columns[:, np.argsort(label.astype(np.int16), kind="stable")], counts.cumsum()
        for one in np.flatnonzero(counts >= _MIN_BIN_PIXELS):
            members = columns[:, ends[one] - counts[one] : ends[one]]
            square, photons, squared = np.median(members, 1)
            if square > 0:
                terms = np.r_[1, photons, squared * (np.arange(zones) == one % zones)]
                rows.append(terms * _MEDIAN_SQUARE / square)
                weight.append((_MEDIAN_VARIANCE / members.shape[1] + _BIN_ACCURACY**2) ** -0.5)
        return np.reshape(rows, (-1, 2 + zones)), np.array(weight)


def _inverse_gain(terms: np.ndarray, weight: np.ndarray, resampled: bool) -> tuple[float, float]:
    """The photons' term and its error, from two fits that a PSF's error misleads in different ways.

    One takes every zone, with an error of its own; the other only two inner zones, with one error.
    """
    # A resampled core has so few independent pixels that a fit takes up more than its leverage.
    first, ones = 3 if resampled else 2, np.ones(len(weight))
    every = _fit_terms(terms, weight * terms[:, first:].any(1), ones, prune=2)
    merged = np.c_[terms[:, :2], terms[:, 2:].sum(1)]
    inner = _fit_terms(merged, weight * terms[:, first : first + 2].any(1), ones, prune=2)
    values, errors = np.array([(amounts[1], error[1]) for amounts, error in (every, inner)]).T
    return float(values.mean()), float(np.hypot(errors.min(), values.std() / 2))


def _fit_terms(
    terms: np.ndarray, weight: np.ndarray, target: np.ndarray, prune: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative amounts of the `terms` whose sum is nearest `target`, and their errors.

    The terms from number `prune` on are dropped unless they are significant. Since they cannot be
    negative, they would take variance from the others by chance.
    """
    model, free = np.ones(len(weight)), np.ones(terms.shape[1], bool)
    for _ in range(4):
        # A bin that is low by chance has large terms, so the bins are weighed by the model.
        design = terms * free * (weight / model)[:, None]
        norm = np.linalg.norm(design, axis=0).clip(1e-30)
        unit = design / norm
        amounts = nnls(unit, target * weight / model)[0] / norm
        misfit = np.mean(((terms @ amounts - target) * weight / model) ** 2)
        spread = np.linalg.inv(unit.T @ unit + 1e-6 * np.eye(len(norm))).diagonal()
        errors = np.sqrt(spread * max(misfit, 1)) / norm
        model = (terms @ amounts + 1 - target).clip(0.3, 3)
        if prune:
            free[prune:] = (amounts > _MIN_SIGMAS * errors)[prune:]
    return amounts, errors
