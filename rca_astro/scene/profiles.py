"""Galaxies as images: a Spergel profile, which is close to Sersic's, convolved with the PSF.

Its Fourier transform is ``(1 + k' S k / c**2)**-m``, where S is the squared half-light radius times
``[[1 + e1, e2], [e2, 1 - e1]]`` (Spergel 2010, ApJS 191, 58). An exponential disc has m = 1.5, and
de Vaucouleurs' profile about 0.4.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ..numerics.parallel import long_blocks
from .drawing import Painter
from .planes import Plane, middle, nearest_pixel
from .stamps import SLOPES, draw

#: The columns of a profile. `SIDE` is that of the box that it is drawn in, and 0 for a point.
LOG_RADIUS, E1, E2, LOG_INDEX, SIDE = range(5)
_RADIUS_SCALE, _RADIUS_POWER = 1.26, 0.72  # c = 1.26 m**0.72 gives the half-light radius to 10%
_PADDING = 1.3  # the transform's period over the box: little light then folds back into it


def draw_profiles(
    painter: Painter, points: np.ndarray, profiles: np.ndarray, slopes: bool = False
) -> np.ndarray:
    """(n, 1 or 7, side, side) galaxies of unit flux and one `SIDE`, about their nearest pixels.

    With `slopes`, each is followed by its derivatives in x, y and the first four columns.
    """
    side, xy = int(profiles[0, SIDE]), points[:, :2]
    period, size = fft.next_fast_len(int(_PADDING * side), True), min(side, painter.size)
    psfs, orders = painter.psfs(points, np.zeros(len(xy))), ((0, 0), *SLOPES)[: 1 + 2 * slopes]
    stars = draw(psfs, painter.factor, xy - nearest_pixel(xy), (size, size), orders)
    stars = fft.rfft2(np.pad(stars, [(0, 0)] * 2 + [((side - size) // 2,) * 2] * 2), (period,) * 2)

    ky, kx = (
        2 * np.pi * k.astype("f4") for k in (fft.fftfreq(period)[:, None], fft.rfftfreq(period))
    )
    log_radius, e1, e2, log_index = profiles[:, :SIDE].T[..., None, None].astype(np.float32)
    index, plus, cross = np.exp(log_index), kx**2 - ky**2, 2 * kx * ky
    scale = np.exp(2 * (log_radius - _RADIUS_POWER * log_index)) / _RADIUS_SCALE**2
    square = scale * (kx**2 + ky**2 + e1 * plus + e2 * cross)
    logarithm = -index * np.log1p(square)
    images = stars * np.exp(logarithm)[:, None]
    if slopes:
        by_square = -index / (1 + square)
        by_radius = 2 * square * by_square
        factors = [by_radius, scale * plus * by_square, scale * cross * by_square]
        factors.append(logarithm - _RADIUS_POWER * by_radius)
        images = np.concatenate([images, images[:, :1] * np.stack(factors, 1)], 1)
    return fft.irfft2(images, (period, period))[..., :side, :side]


def above_edge(images: np.ndarray) -> np.ndarray:
    """The light of (n, side, side) galaxies over the brightest of their borders.

    Only that is painted. The rest is left to the sky, which could not follow a step at the border.
    """
    border = np.concatenate([images[:, [0, -1]], images[:, :, [0, -1]].mT], 1)
    return (images - border.max((1, 2), keepdims=True)).clip(0)


def by_side(profiles: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Some `rows`, in groups that have one box and can be worked on at once."""
    for side in np.unique(profiles[rows, SIDE]):
        alike = rows[profiles[rows, SIDE] == side]
        yield from (alike[part] for part in long_blocks(len(alike), 8 * int(side) ** 2))


def add_profiles(
    planes: list[Plane],
    painter: Painter,
    points: np.ndarray,
    flux: np.ndarray,
    profiles: np.ndarray,
) -> None:
    """Add galaxies to images."""
    for rows in by_side(profiles, np.arange(len(flux))):
        light = above_edge(draw_profiles(painter, points[rows], profiles[rows])[:, 0])
        light *= flux[rows, None, None].astype(np.float32)
        for plane in planes:
            plane.add(nearest_pixel(points[rows, :2]), light)


def profile_stamps(
    painter: Painter, points: np.ndarray, profiles: np.ndarray, centres: np.ndarray, size: int
) -> np.ndarray:
    """(n, size, size) galaxies of unit flux about the pixels `centres`, which lie near them."""
    stamps, shifts = (
        np.empty((len(points), size, size), "f4"),
        nearest_pixel(points[:, :2]) - centres,
    )
    margin = size // 2 + abs(shifts).max(initial=0)
    for rows in by_side(profiles, np.arange(len(points))):
        images = above_edge(draw_profiles(painter, points[rows], profiles[rows])[:, 0])
        for row, image in zip(rows, images, strict=True):
            stamps[row] = middle(np.roll(np.pad(image, margin), shifts[row, ::-1], (0, 1)), size)
    return stamps
