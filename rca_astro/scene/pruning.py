"""Which detected sources a patch gives up again: those that have faded, or met another."""

from __future__ import annotations

import numpy as np

from ..numerics.neighbours import close_pairs, is_near
from .detection import in_crowd
from .patch import Patch

# Signal-to-noise ratios, as shares of the threshold
KEPT_SNR = 0.6  # fainter sources are not even kept as others' neighbours
_COMPANION_SNR = 1.2  # the same within a brighter star's core

CONFUSED_SNR = 2.5  # down to which peaks are taken where stars, not photons, make the noise

# Distances, in FWHM
MIN_SEPARATION = 0.35  # a closer pair is one star
_FAINT_SEPARATION = 0.8  # the same for two that are under the threshold
_LISTED_RADIUS = 0.75  # light that near a listed position belongs to it
CORE_RADIUS = 1.3  # sources this close are fitted against each other


def prune(patch: Patch, threshold: float, confused: np.ndarray) -> int:
    """Remove such sources, and give their number. Fainter ones stay at the `confused` places."""
    sources, fwhm = patch.sources, patch.settings.fwhm
    snr, listed = abs(patch.significance(patch.errors(4)[:, 0])), sources.listed >= 0
    rank = np.where(listed, np.inf, abs(sources.flux))
    weak, strong = close_pairs(sources.xy, rank, CORE_RADIUS * fwhm)
    distance = np.hypot(*(sources.xy[weak] - sources.xy[strong]).T) / fwhm
    merged = distance < np.where(listed[strong], _LISTED_RADIUS, MIN_SEPARATION)
    # Two faint halves may make one good star: the stronger is judged once it is alone.
    merged |= (snr[strong] < threshold) & ~listed[strong] & (distance < _FAINT_SEPARATION)
    # Outside a crowd, a doubtful companion adds more noise to a flux than it takes bias away.
    crowded = snr[weak] < _COMPANION_SNR * threshold
    crowded[crowded] = in_crowd(sources.xy[weak[crowded]], sources.xy, fwhm)
    least = np.where(crowded, KEPT_SNR, _COMPANION_SNR)
    merged = (merged | (snr[weak] < least * threshold)) & ~listed[weak]
    deep = is_near(sources.xy, confused, fwhm)
    gone = (snr < KEPT_SNR * np.where(deep, CONFUSED_SNR, threshold)) & ~listed
    gone[strong[merged]] = False
    gone[weak[merged]] = True
    same_sign = sources.flux[weak] * sources.flux[strong] > 0
    heirs = merged & same_sign & ~gone[strong] & ~listed[strong]
    _merge(patch, weak[heirs], strong[heirs])
    sources.settled[is_near(sources.xy, sources.xy[gone], 2 * fwhm)] = False
    patch.remove(gone)
    return int(gone.sum())


def _merge(patch: Patch, weak: np.ndarray, strong: np.ndarray) -> None:
    """Give the `strong` source of each pair the pair's common flux and centre."""
    sources = patch.sources
    weak, first = np.unique(weak, return_index=True)
    flux, moment = sources.flux.copy(), sources.flux[:, None] * sources.xy
    np.add.at(flux, strong[first], sources.flux[weak])
    np.add.at(moment, strong[first], moment[weak])
    strong = np.unique(strong[first])
    patch.update(strong, flux[strong], moment[strong] / flux[strong, None])
