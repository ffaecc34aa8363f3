"""The one detector of sources: a matched filter and its peaks, and the cores of saturated stars."""

from __future__ import annotations

from functools import reduce
from operator import iadd

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.neighbours import touching_groups, tree
from .planes import cut

_MISSED_POWER = 0.02  # the share of the PSF's power that the filter's few terms may leave out
_BLOCK = 16  # rows or columns that are filtered at once
_SIDELOBE_SHARE = 0.6  # a peak is a brighter one's sidelobe if that explains so much of it
_CORE_DEPTH = 0.7  # of the greatest distance from a saturated patch's edge: a bleed trail has less
_CROWD_RADIUS = 10.0  # in FWHM, within which sources are counted
_CROWD_DENSITY = 0.08  # sources in a square FWHM that make a crowd


class MatchedFilter:
    """Correlation with the odd, square image of a `star`, as a few products of profiles."""

    def __init__(self, star: np.ndarray) -> None:
        self.star = star
        down, strengths, along = np.linalg.svd(star)
        kept = np.cumsum(strengths**2) / np.sum(strengths**2)
        count = 1 + np.searchsorted(kept, 1 - _MISSED_POWER)
        self._terms = [(down[:, k] * strengths[k], along[k]) for k in range(count)]
        self.profiles = abs(np.array([down[:, 0], along[0]]))
        size = (2 * len(star) - 1,) * 2
        overlap = fft.fftshift(fft.irfft2(abs(fft.rfft2(star, size)) ** 2, size))
        self._overlap = overlap / overlap.max()

    def __call__(self, residual: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maps of the signal-to-noise ratio of a further star, and of its flux's error."""
        squares = self.star**2
        error = correlate(weight, squares.sum(1), squares.sum(0) / squares.sum()).clip(
            1e-20, np.inf
        )
        np.reciprocal(np.sqrt(error, out=error), out=error)
        return self.signal(residual * weight) * error, error

    def signal(self, image: np.ndarray) -> np.ndarray:
        """An image correlated with the star."""
        return reduce(iadd, (correlate(image, *term) for term in self._terms))

    def peaks(self, score: np.ndarray, least: float) -> np.ndarray:
        """(n, 2) maxima above `least`, the highest first, without a ring's or trail's sidelobes."""
        at = np.flatnonzero(score > least)
        for step in (
            score.shape[1],
            -score.shape[1],
        ):  # most are lower than the pixel above or below
            is_last = (at + step < 0) | (at + step >= score.size)
            at = at[is_last | (score.take(at) >= score.take(at + step, mode="clip"))]
        y, x = np.divmod(at, score.shape[1])
        around = cut(score, np.c_[x, y], 3, -np.inf)
        top = np.flatnonzero(around.reshape(-1, 9).argmax(1) == 4)
        top = top[np.argsort(-around[top, 1, 1], kind="stable")]
        pixels, around, reach = np.c_[x, y][top], around[top], len(self._overlap) // 2
        strong, weak = tree(pixels).query_pairs(reach, p=np.inf, output_type="ndarray").T
        dx, dy = (pixels[weak] - pixels[strong] + reach).T
        expected = around[strong, 1, 1] * self._overlap[dy, dx]
        sidelobes = weak[expected > _SIDELOBE_SHARE * around[weak, 1, 1]]
        # The top of the parabola through each peak and the pixels beside it
        lines = np.stack([around[:, 1], around[:, :, 1]], 1).clip(0).astype(float)
        bend = 2 * lines[..., 1] - lines[..., 0] - lines[..., 2]
        xy = pixels + (lines[..., 2] - lines[..., 0]) / (2 * bend + 1e-30)
        return np.delete(xy, sidelobes, 0)


def correlate(image: np.ndarray, down: np.ndarray, along: np.ndarray) -> np.ndarray:
    """An image correlated with two odd profiles of one length, with zeros beyond its edges.

    Products with banded blocks are several times quicker than SciPy's filters.
    """
    (ny, nx), reach = image.shape, len(down) - 1
    lags = np.arange(_BLOCK + reach) - np.arange(_BLOCK)[:, None] + 1
    rows, columns = (np.pad(k, 1).take(lags, mode="clip").astype(np.float32) for k in (down, along))
    high, wide = -(-ny // _BLOCK), -(-nx // _BLOCK)
    padded = np.zeros((high * _BLOCK + reach, wide * _BLOCK + reach), np.float32)
    padded[reach // 2 : reach // 2 + ny, reach // 2 : reach // 2 + nx] = image
    half = rows @ sliding_window_view(padded, _BLOCK + reach, 0)[::_BLOCK].mT
    windows = sliding_window_view(half.reshape(high * _BLOCK, -1), _BLOCK + reach, 1)[:ny, ::_BLOCK]
    whole = np.empty((ny, wide, _BLOCK), np.float32)
    np.matmul(windows.swapaxes(0, 1), np.ascontiguousarray(columns.T), out=whole.swapaxes(0, 1))
    return whole.reshape(ny, -1)[:, :nx]


def saturated_stars(saturated: np.ndarray) -> np.ndarray:
    """(n, 2) the middle of each patch of saturated pixels, whatever trail of charge it has."""
    if not saturated.any():
        return np.empty((0, 2))
    at = np.flatnonzero(saturated)
    (y, x), owner = np.divmod(at, saturated.shape[1]), touching_groups(at, saturated.shape[1])
    pixels = np.c_[x, y]
    edge = ~cut(saturated, pixels, 3, True).all((1, 2))
    depth = tree(pixels[edge]).query(pixels)[0] if edge.any() else np.zeros(len(x))
    deepest = np.zeros(owner.max() + 1)
    np.maximum.at(deepest, owner, depth)
    inner = depth >= _CORE_DEPTH * deepest[owner]
    sums = [np.bincount(owner, inner * values) for values in (x, y, 1)]
    return np.c_[sums[0], sums[1]] / sums[2][:, None]


def in_crowd(places: np.ndarray, sources: np.ndarray, fwhm: float) -> np.ndarray:
    """The places where sources are so dense that a blend is likelier than noise or a galaxy."""
    count = int(_CROWD_DENSITY * np.pi * _CROWD_RADIUS**2) + 2  # with the place's own source
    reach = _CROWD_RADIUS * fwhm
    return np.isfinite(tree(sources).query(places, [count], distance_upper_bound=reach)[0][:, 0])
