"""Ring means about the bright stars, and their errors, from the sectors of each ring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.wings.rings import N_RINGS, Core, Rings
from ...numerics.medians import nan_median

_SECTORS = 12
_MASK_NOISE, _MASK_OWN = 2.0, 0.3  # a neighbour is masked above these times the noise and the star
_NEIGHBOUR_ERROR = 0.3  # of the neighbours' light that is subtracted
_LEAST_COVER = 0.3  # of a sector's samples that must be unmasked
_LOPSIDED = 0.8  # of a ring's mean: by so much may a star's own sectors differ from it
_OWN_SCATTER = 0.3  # of a ring's mean: the rms among sectors that a star's own shape may make
# Clouds do not average away round a ring, and neighbouring rings share them: so their variance
_CLOUDS = 2.0  # counts in full, and this many times
_FLUX_ERROR = 0.005, 2.0  # in log flux: of a fitted star, and of a saturated one
_FREE = 1e4  # times the noise: a prior that leaves a sky free


@dataclass(frozen=True)
class Samples:
    """The pixels about one star, less the light of other sources. Arrays have one entry each."""

    dx: np.ndarray
    dy: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    others: np.ndarray  # what has been subtracted
    own: np.ndarray  # roughly, the star's light

    @property
    def clear(self) -> np.ndarray:
        """Whether each is far enough from other sources."""
        return self.others < _MASK_NOISE * np.sqrt(self.variance) + _MASK_OWN * self.own


def _sector_sums(core: Core, samples: Samples) -> np.ndarray:
    """(8, N_RINGS, _SECTORS): the count of all samples, and sums over the clear ones."""
    log_radius = 0.5 * np.log(np.maximum(samples.dx**2 + samples.dy**2, 0.01))
    ring = core.ring_of(log_radius)
    turn = np.arctan2(samples.dy, samples.dx) * (_SECTORS / (2 * np.pi)) + (_SECTORS + 0.5)
    size = N_RINGS * _SECTORS
    cell = np.where(
        (ring >= 0) & (ring < N_RINGS), ring * _SECTORS + turn.astype(int) % _SECTORS, size
    )
    every = np.bincount(cell, minlength=size + 1)
    cell[~samples.clear] = size
    terms = (
        None,
        samples.values,
        samples.variance,
        samples.others,
        samples.own,
        log_radius,
        log_radius**2,
    )
    sums = [every, *(np.bincount(cell, term, size + 1) for term in terms)]
    return np.array(sums)[:, :size].reshape(-1, N_RINGS, _SECTORS)


def _median(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept; 0 where nothing is valid."""
    return nan_median(np.where(valid, values, np.nan))[..., None]


def ring_means(
    core: Core,
    stars: list[Samples],
    xy: np.ndarray,
    flux: np.ndarray,
    saturated: np.ndarray,
    noise: float,
) -> Rings:
    """The `Rings` of stars at `xy`, given a first `flux` for each.

    Opposite sectors are averaged first, so that a slope of the sky and an error of the centre
    cancel. The scatter of those pairs then tells what galaxies and clouds add to the noise.
    """
    every, count, *sums = np.stack([_sector_sums(core, one) for one in stars], 1)
    means = np.array(sums) / count.clip(1)
    means[1] = means[1] / count.clip(1) + (_NEIGHBOUR_ERROR * means[2]) ** 2
    half = _SECTORS // 2
    light, variance, _, own, log_radius, log_square = (means[..., :half] + means[..., half:]) / 2
    variance /= 2
    covered = count > _LEAST_COVER * every
    valid = covered[..., :half] & covered[..., half:]

    deviation = abs(light - _median(light, valid))
    allowed = 4 * np.maximum(np.sqrt(variance), _median(deviation, valid)) + _LOPSIDED * own
    valid &= deviation <= allowed
    # Equal weights, but for the sectors that a neighbour or a mask makes much the worse
    weight = valid / np.maximum(variance, 2 * _median(variance, valid)).clip(1e-30)
    weight /= weight.sum(-1, keepdims=True).clip(1e-300)
    pairs = valid.sum(-1)
    mean, middle = np.vecdot(weight, light), np.vecdot(weight, log_radius)
    scatter = np.vecdot(weight, (light - mean[..., None]) ** 2) / (pairs - 1).clip(1)
    used = pairs >= 3
    noise_alone = np.vecdot(weight**2, variance)
    own_shape = (_OWN_SCATTER * np.vecdot(weight, own)) ** 2
    clouds = (scatter - 2 * noise_alone) * pairs - own_shape
    # One star's sectors may agree by chance, so it has at least the clouds of a typical star
    clouds = np.maximum(clouds, _median(clouds.T, used.T).T).clip(0)
    error = np.sqrt(np.maximum(noise_alone, scatter) + _CLOUDS * clouds)
    return Rings(
        xy,
        mean / flux[:, None],
        np.where(used, error, np.inf) / flux[:, None],
        np.where(used, middle, core.knots),
        np.where(used, np.vecdot(weight, log_square) - middle**2, 0).clip(0),
        np.c_[np.where(saturated, *_FLUX_ERROR[::-1]), np.outer(noise / flux, [_FREE, _FREE])],
    )
