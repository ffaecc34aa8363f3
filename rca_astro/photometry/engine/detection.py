"""Sources that the model still lacks: saturated stars, peaks in the residual, and close pairs."""

from __future__ import annotations

from functools import reduce

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial import KDTree

from ...conventions import FWHM_PER_SIGMA
from ...stars.filters import patches
from ...stars.maps import cut
from .scene import Scene
from .shapes import Shapes
from .stamps import draw, middle, nearest_pixel, pixelwise

_MISSED_SIGNAL = 0.02  # the share of the PSF's power that the filter's few terms may leave out
_BLOCK = 32  # rows or columns that are filtered at once
_HOT = 5.0  # sigmas, from which a single pixel may be a defect
_DARK, _SURELY_DARK = 0.3, 3.5  # the share of a star's light beside such a pixel; and in sigmas
# In 3 x 3 pixels, the means of the middle one's opposite neighbours, and of its nearest four.
_SIDES = np.array([np.eye(9)[k].mean(0) for k in ([3, 5], [1, 7], [0, 8], [2, 6], [1, 3, 5, 7])])
_BORDER = np.pad(np.zeros((3, 3), bool), 1, constant_values=True)
_PSF_CELL = 32  # pixels a side, within which hot pixels are held to one PSF
_ECHO = 0.6  # a peak is a brighter one's echo if that explains so much of it


class MatchedFilter:
    """The PSF at the middle of a scene, as a few products of profiles along y and x."""

    def __init__(self, scene: Scene) -> None:
        painter, side = scene.painter, scene.settings.box + 2
        ny, nx = scene.shape
        point = np.array([[nx / 2, ny / 2, *painter.field.coordinates.values()]])
        psf = painter.psfs(point, np.zeros(1))
        self.star = draw(psf, painter.factor, np.zeros((1, 2)), (side, side))[0, 0]
        down, strengths, along = np.linalg.svd(self.star)
        kept = np.cumsum(strengths**2) / np.sum(strengths**2)
        count = 1 + np.searchsorted(kept, 1 - _MISSED_SIGNAL)
        self._terms = [(down[:, k] * strengths[k], along[k]) for k in range(count)]
        self.profiles = abs(np.array([down[:, 0], along[0]]))
        power = abs(fft.rfft2(self.star, (2 * side - 1,) * 2)) ** 2
        overlap = fft.fftshift(fft.irfft2(power, (2 * side - 1,) * 2))
        self._overlap = overlap / overlap.max()

    def __call__(self, residual: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maps of the signal-to-noise ratio of a further star, and of its flux's error."""
        weighted = residual * weight
        signal = reduce(np.add, (_correlate(weighted, *term) for term in self._terms))
        squares = self.star**2
        information = _correlate(weight, squares.sum(1), squares.sum(0) / squares.sum())
        error = pixelwise(lambda values: 1 / np.sqrt(values.clip(1e-20, np.inf)), information)
        return signal * error, error

    def peaks(self, score: np.ndarray, least: float) -> np.ndarray:
        """(n, 2) maxima above `least`, without the echoes that a ring or a trail has."""
        y, x = np.divmod(np.flatnonzero(score > least), score.shape[1])
        around = cut(score, np.c_[x, y], 3, -np.inf)
        top = around.reshape(-1, 9).argmax(1) == 4
        pixels, around, height = np.c_[x, y][top], around[top], score[y, x][top]
        reach = len(self._overlap) // 2
        pairs = KDTree(pixels).query_pairs(reach, p=np.inf, output_type="ndarray")
        weak, strong = np.take_along_axis(pairs, np.argsort(height[pairs], 1, kind="stable"), 1).T
        dx, dy = (pixels[weak] - pixels[strong] + reach).T
        echo = np.zeros(len(pixels), bool)
        echo[weak[height[strong] * self._overlap[dy, dx] > _ECHO * height[weak]]] = True
        # The top of the parabola through each peak and the pixels beside it
        lines = np.stack([around[:, 1], around[:, :, 1]], 1).clip(0).astype(float)
        bend = 2 * lines[..., 1] - lines[..., 0] - lines[..., 2]
        return (pixels + (lines[..., 2] - lines[..., 0]) / (2 * bend + 1e-30))[~echo]


def _correlate(image: np.ndarray, down: np.ndarray, along: np.ndarray) -> np.ndarray:
    """As products with banded blocks, which are several times quicker than SciPy's filters."""
    (ny, nx), reach = image.shape, len(down) - 1
    lags = np.arange(_BLOCK + reach) - np.arange(_BLOCK)[:, None] + 1
    rows, columns = (np.pad(k, 1).take(lags, mode="clip").astype(np.float32) for k in (down, along))
    columns, count = np.ascontiguousarray(columns.T), -(-nx // _BLOCK)
    whole = np.empty((ny, count, _BLOCK), np.float32)
    half = np.zeros((_BLOCK, count * _BLOCK + reach), np.float32)  # a strip, filtered along y
    windows = sliding_window_view(half, _BLOCK + reach, 1)[:, ::_BLOCK].swapaxes(0, 1)
    for start in range(0, ny, _BLOCK):
        first = start - reach // 2
        low, high = max(first, 0), min(first + _BLOCK + reach, ny)
        inner = half[:, reach // 2 : reach // 2 + nx]
        np.matmul(rows[:, low - first : high - first], image[low:high], out=inner)
        strip = whole[start : start + _BLOCK]
        np.matmul(windows[:, : len(strip)], columns, out=strip.swapaxes(0, 1))
    return whole.reshape(ny, -1)[:, :nx]


def hot_pixels(scene: Scene, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Flat pixels that are too bright for those on either side, whatever star might be there.

    They are hot pixels and cosmic rays. Each is held to the PSF of its part of the image.
    """
    at = np.flatnonzero(pixelwise(lambda r, w: r * abs(r) * w > _HOT**2, residual, weight))
    pixels = np.c_[np.divmod(at, scene.shape[1])[::-1]]
    # Most are the pixels of stars, which have no dark side at all. The sky only lifts the sides.
    near = scene.residual_at(scene.light.index(pixels, 3)).reshape(-1, 9)
    bare = (near @ _SIDES.T).min(1, initial=np.inf) < _DARK * near[:, 4]
    at, pixels = at[bare], pixels[bare]
    around = scene.light.index(pixels, 5)
    index = middle(around, 3).reshape(-1, 9)
    # A sky that is too high makes the top of any faint star look bare.
    level = np.median(scene.residual_at(around[:, _BORDER]), 1, keepdims=True).clip(max=0)
    values, known = scene.residual_at(index) - level, scene.good.flat.take(index) @ _SIDES.T > 0.99
    sides, value = (values @ _SIDES.T).clip(0), values[:, 4:5]
    # A PSF's own errors are sharp too, but they are a small part of the star.
    known &= value > 0.5 * scene.light.flat.take(index).max(1, keepdims=True, initial=0)
    chosen = np.flatnonzero((known & (sides < _DARK * value)).any(1))
    star = _peaks_of_stars(scene, pixels[chosen])
    expected = value[chosen] * (star @ _SIDES.T) / star.max(1, keepdims=True, initial=1e-9)
    sky_variance = 1 / weight.ravel()[at[chosen], None]
    variance = sky_variance + expected * float(np.mean(scene.pixels.inverse_gain))
    sigma = np.sqrt(variance * (np.sum(_SIDES**2, 1) + (expected / value[chosen]) ** 2))
    dark = sides[chosen] < np.minimum(_DARK * expected, expected - _SURELY_DARK * sigma)
    return at[chosen[(dark & known[chosen]).any(1)]]


def _peaks_of_stars(scene: Scene, pixels: np.ndarray) -> np.ndarray:
    """(n, 9) the middle pixels of a unit star that is centred on each of `pixels`."""
    painter, last = scene.painter, np.flip(scene.shape) - 1
    named, which = np.unique(pixels // _PSF_CELL @ [1, 1j], return_inverse=True)
    cells = np.c_[named.real, named.imag]
    others = np.tile(list(painter.field.coordinates.values()), (len(cells), 1))
    points = np.c_[np.minimum((cells + 0.5) * _PSF_CELL, last), others]
    psfs = painter.psfs(points, np.zeros(len(cells)))
    peaks = draw(psfs, painter.factor, np.zeros((len(cells), 2)), (3, 3))
    return peaks.reshape(-1, 9)[which]


def saturated_stars(saturated: np.ndarray) -> np.ndarray:
    """(n, 2) the middle of each patch of saturated pixels, whatever trail of charge it has."""
    x, y, owner = patches(saturated)
    if not len(owner):
        return np.empty((0, 2))
    pixels = np.c_[x, y]
    around = cut(saturated, pixels, 3, True).reshape(-1, 9)
    edge = ~around.all(1)
    depth = np.zeros(len(x))
    if edge.any():
        depth = KDTree(pixels[edge]).query(pixels)[0]
    deepest = np.zeros(owner.max() + 1)
    np.maximum.at(deepest, owner, depth)
    inner = depth >= 0.7 * deepest[owner]
    sums = [np.bincount(owner, inner * values) for values in (x, y, 1)]
    return np.c_[sums[0], sums[1]] / sums[2][:, None]


def split(scene: Scene, rows: np.ndarray, shapes: Shapes, score: np.ndarray) -> np.ndarray:
    """Make two of each of some elongated sources. Gives the (n, 3) new x, y and flux.

    A companion with a share q of the light, d away, adds q (1 - q) d^2 to the long axis' moment.
    """
    sources, fwhm = scene.sources, scene.settings.fwhm
    xy, flux, stretch = sources.xy[rows], sources.flux[rows], shapes.stretch[rows]
    moment = 2 * abs(stretch) * (fwhm / FWHM_PER_SIGMA) ** 2
    angle = np.angle(stretch) / 2
    axis = np.c_[np.cos(angle), np.sin(angle)]
    ahead, behind = (
        ndimage.map_coordinates(score, (xy + side * fwhm * axis).T[::-1], order=1, mode="nearest")
        for side in (0.9, -0.9)
    )
    axis[behind > ahead] *= -1
    distance = np.clip(np.sqrt(moment / 0.2), 0.65 * fwhm, fwhm)
    share = 0.5 - np.sqrt(0.25 - np.minimum(moment / distance**2, 0.24))
    scene.update(rows, flux * (1 - share), xy - (share * distance)[:, None] * axis)
    return np.c_[xy + ((1 - share) * distance)[:, None] * axis, flux * share]


def values_at(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The pixels nearest some positions."""
    x, y = nearest_pixel(xy).clip(0, np.array(image.shape[::-1]) - 1).T
    return image[y, x]
