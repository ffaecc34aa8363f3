"""`Noise`: the sky's variance, the sources' photons, and the PSF's own error."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .planes import Window, cells, enlarge, pick

#: In FWHM from a star: where its peak, its core and its near wings end. The far wings follow, and
#: the halo is a zone of its own.
ZONE_RADII = np.array([0.6, 1.3, 2.35])
HALO_ZONE = len(ZONE_RADII) + 1

MAX_PSF_ERROR = 0.4  # larger residuals are of other light, which must not hide real sources
_CELL = 32  # pixels a side, in which the variance of single pixels is measured
#: Sigmas at which residuals are capped, so that stars not yet found count for little; and the mean
#: square of a Gaussian that is capped there
_CAP, _CAPPED_MEAN = 2.0, 0.9205
_CAPPED_VARIANCE = 2.4  # the relative variance of a sigma squared that n such pixels give, times n
#: Of a pixel's variance. With less, too large an error of the PSF would lower the sky's.
_MIN_SKY_SHARE = 0.5
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
_MIN_BIN_PIXELS, _MIN_BINS = 12, 5  # for a variance, and for its terms
_BIN_ACCURACY = 0.05  # of a bin's variance: what the few terms leave out
_MIN_SIGMAS = 2.0  # of a PSF's error, for it to be believed
_ERROR_ACCURACY = 0.3  # of the PSF's part in a bin's variance: it follows its law only roughly
_MIN_PHOTON_SHARE = 0.2  # of the variance at some brightness: less gives no gain worth having
#: A header's gain stands unless the pixels differ from it by this factor, and by so many sigmas.
_GAIN_TOLERANCE, _GAIN_SIGMAS = 1.6, 4.0


class PSFError(NamedTuple):
    """The PSF's error as a share of a star's light in a pixel. The defaults are the usual ones.

    `core` is that at the peak. Errors there move light about and conserve it, as photon noise
    does, so the share grows as the root of the peak over the pixel. A very bright star's flux then
    tends to the plain sum of its pixels, which such errors leave alone.
    """

    core: float = 0.0
    near: float = 0.05
    far: float = 0.15
    halo: float = 0.3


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
    psf_error: PSFError = field(default_factory=PSFError)
    gain_is_final: bool = False  # a measured one is then not measured again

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
        shares *= shares > _MIN_SKY_SHARE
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
        inner = terms[:, 2:4].any(1)  # further out, the PSF's error outgrows the photons at once
        amounts, errors = _fit_terms(terms, weight * inner, np.ones(len(weight)), for_gain=True)
        found, error, stated = float(amounts[1]), errors[1], header_gain
        # Resampling lowers the variance of single pixels, but not that of a flux.
        expected = np.clip(found, stated / sample.correlation, stated)
        refuted = not expected / _GAIN_TOLERANCE < found < expected * _GAIN_TOLERANCE
        refuted &= abs(found - expected) > _GAIN_SIGMAS * error
        if not stated and (terms[:, 1] * found).max() < _MIN_PHOTON_SHARE:
            found = 0.0
        found = self.inverse_gain if self.gain_is_final else found
        inverse_gain, seen, source = found, found, "measured"
        if self.gain_source == "given" or (stated and not refuted):
            inverse_gain, seen = stated, expected
            source = self.gain_source.replace("measured", "header")
        amounts, errors = _fit_terms(np.delete(terms, 1, 1), weight, 1 - terms[:, 1] * seen)
        # The usual error, as far as the residuals allow it. A clear one counts nearly in full.
        doubt, most = _MIN_SIGMAS * errors[1:], amounts[1:] + errors[1:]
        least = amounts[1:] - doubt**2 / np.maximum(amounts[1:], doubt)
        squares = np.square(PSFError()).clip(least, most).clip(0, MAX_PSF_ERROR**2)
        psf_error = PSFError(*np.maximum.accumulate(np.sqrt(squares)).tolist())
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
    peak: np.ndarray  # the light in the brightest pixel of the nearest star
    depth: np.ndarray
    zone: np.ndarray  # by `ZONE_RADII`
    correlation: float  # the variance of a faint flux, over that from independent pixels

    @classmethod
    def joined(cls, samples: list[NoiseSample]) -> NoiseSample:
        """One sample from those of several tiles."""
        *arrays, correlation = zip(*(vars(one).values() for one in samples), strict=True)
        squares, sky, light, peak, depth, zone = map(np.concatenate, arrays)
        return cls(squares, sky, light, peak, depth, zone, float(np.median(correlation)))

    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """(n_bins, n_terms) the terms of the variance over the one seen, and each bin's weight.

        The terms are the sky's, the photons' and those of `PSFError`. A bin is half an octave of
        brightness in one zone. Its capped mean ignores galaxies and defects.
        """
        level = np.floor(np.log2((self.light**2 / self.sky_variance).clip(1))).astype(np.int16)
        zones, kind = HALO_ZONE + 1, np.maximum(self.zone - 1, 0)
        label, rows, weight = level * zones + self.zone.astype(np.int16), [], []
        scale = np.where(kind == 0, np.maximum(self.peak, self.light), self.light)
        columns = np.array([self.squares, self.light / self.depth, self.light * scale], float)
        columns = (columns / self.sky_variance)[:, np.argsort(label, kind="stable")]
        counts = np.bincount(label)
        for one, end in enumerate(counts.cumsum()):
            if counts[one] < _MIN_BIN_PIXELS:
                continue
            members = columns[:, end - counts[one] : end]
            square, photons, squared = np.median(members, 1)
            if square > 0:
                square /= _MEDIAN_SQUARE
                for _ in range(4):
                    square = members[0].clip(max=_CAP**2 * square).mean() / _CAPPED_MEAN
                own = np.arange(HALO_ZONE) == max(one % zones - 1, 0)
                rows.append(np.r_[1, photons, squared * own] / square)
                weight.append((_CAPPED_VARIANCE / counts[one] + _BIN_ACCURACY**2) ** -0.5)
        return np.reshape(rows, (-1, 2 + HALO_ZONE)), np.array(weight)


def _fit_terms(
    terms: np.ndarray, weight: np.ndarray, target: np.ndarray, *, for_gain: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative amounts of the `terms` whose sum is nearest `target`, and their errors.

    `for_gain`, the bins that the PSF's error rules count for little, and such an error is dropped
    if it is under its own sigma: since it cannot be negative, it would take photons by chance.
    """
    scale, free = weight, np.ones(terms.shape[1], bool)
    for turn in range(6):
        design = terms * free * scale[:, None]
        norm = np.linalg.norm(design, axis=0).clip(1e-30)
        unit = design / norm
        amounts = nnls(unit, target * scale)[0] / norm
        misfit = np.sum(((terms @ amounts - target) * scale) ** 2) / max(np.sum(weight > 0), 1)
        spread = np.linalg.inv(unit.T @ unit + 1e-6 * np.eye(len(norm))).diagonal()
        errors = np.sqrt(spread * max(misfit, 1)) / norm
        # A bin that is low by chance has large terms, so the bins are weighed by the model.
        model, doubt = terms @ amounts + 1 - target, 0
        if for_gain:
            doubt = _ERROR_ACCURACY * (terms[:, 2:] @ amounts[2:]) / model.clip(1e-9)
            if turn < 3:
                free[2:] = (amounts > errors)[2:]
        scale = weight / (np.hypot(1, weight * doubt) * model.clip(0.3, 3))
    return amounts, errors
