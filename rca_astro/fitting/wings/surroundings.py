"""The pixels around an image's brightest stars, kept so that the image itself can be let go."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from ...stars.container import Stars
from ...stars.filters import patches
from ...stars.flags import StarFlag, usable
from ...stars.maps import cut, pixels_at
from ...stars.search import Search
from ...stars.sky import Frame

WIDEST = 300  # pixels from a star
_DENSE = 32  # pixels: further out, rings keep as many samples as they have here
_MOST_STARS, _MOST_SATURATED = 64, 24  # more add time, and little to what these show
_MOST_NEIGHBOURS = 4000  # fainter ones count as sky
_FAINTEST_HALO = 0.04  # of the noise: where a ring no longer shows a halo, and its sky is found
_WITNESSES = 3  # stars that must reach a radius: one alone may lie in a nebula or a galaxy


@cache
def _pattern() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole-pixel dx, dy and radius of the samples about any star, from the centre outwards.

    They are thinned at random, since a lattice would favour or miss the spikes.
    """
    dy, dx = np.mgrid[-WIDEST : WIDEST + 1, -WIDEST : WIDEST + 1].reshape(2, -1).astype(np.int32)
    squares = dx * dx + dy * dy
    kept = np.flatnonzero(np.random.default_rng(0).random(len(dx)) * squares < _DENSE**2)
    kept = kept[np.argsort(squares[kept], kind="stable")]
    return dx[kept], dy[kept], np.sqrt(squares[kept])


@dataclass(frozen=True)
class BrightStar:
    """Samples of the image about one star, in the frame's unit and with the sky left in."""

    xy: np.ndarray
    row: int  # among the candidates; for a saturated star, among the `Surroundings.saturated`
    is_saturated: bool
    reach: float  # of the samples, in pixels
    columns: np.ndarray  # of each sample in the image
    rows: np.ndarray
    values: np.ndarray
    variance: np.ndarray

    @classmethod
    def at(
        cls, frame: Frame, xy: np.ndarray, row: int, is_saturated: bool, inner: float, reach: float
    ) -> BrightStar:
        """The usable samples from `inner` to `reach` pixels away."""
        dx, dy, radius = _pattern()
        part = slice(*np.searchsorted(radius, [inner, reach]))
        columns, rows = dx[part] + round(xy[0]), dy[part] + round(xy[1])
        ny, nx = frame.data.shape
        index = (rows * nx + columns)[(columns >= 0) & (columns < nx) & (rows >= 0) & (rows < ny)]
        # The pixel at the end of a trail of bled charge is part full, and has no flag
        beside = index + np.array([0, -1, 1, -nx, nx])[:, None]
        index = index[~(frame.mask.take(index) | frame.saturated.take(beside, mode="clip").any(0))]
        light = frame.data.take(index)
        rows, columns = np.divmod(index, nx)
        variance = frame.variance(pixels_at(frame.error, rows, columns), light)
        values = light + pixels_at(frame.sky, rows, columns)
        return cls(xy, row, is_saturated, reach, columns, rows, values, variance)

    @property
    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """(dx, dy) of the samples from the star."""
        x, y = self.xy.tolist()
        return self.columns.astype(np.float32) - x, self.rows.astype(np.float32) - y


@dataclass(frozen=True)
class Surroundings:
    """All that the wings need of an image. It is made before there is a PSF."""

    stars: list[BrightStar]
    saturated: np.ndarray  # (n, 4) x, y, a radius outside the spoilt pixels, and the light there
    sources: np.ndarray  # (n, 4) x, y, the peak, and the level around; brightest first
    shape: tuple[int, ...]
    scale: float  # the image's units in one of the frame's
    noise: float

    @classmethod
    def of(cls, search: Search, candidates: Stars) -> Surroundings:
        """From a search, and its `candidates` as they were finally judged."""
        frame, least = search.frame, 1.1 * candidates.stamps.shape[-1]
        noise = float(np.median(frame.error[::16, ::16]))
        swollen = candidates.positions[(candidates.flags & StarFlag.NONLINEAR) > 0]
        saturated = _saturated_stars(frame, swollen, search.fwhm)

        flux = np.nan_to_num(candidates.columns["aperture_flux"]) / frame.scale
        rows = np.flatnonzero(usable(candidates.flags) & (flux > 0))
        rows = rows[np.argsort(-flux[rows], kind="stable")[:_MOST_STARS]]
        # Rough reaches, for a halo that holds a tenth of the light and falls as r**-3
        reach = 1.3 * np.cbrt(0.02 * search.fwhm * flux[rows] / (_FAINTEST_HALO * noise))
        far = saturated[:, 2] * (saturated[:, 3] / (_FAINTEST_HALO * noise)) ** (1 / 3.5)
        far = far.clip(1.7 * least)  # a few rings beyond the rim, in which to look for spikes
        order = np.argsort(-far, kind="stable")
        # Stars of every brightness link the farthest rings to those that unsaturated stars show
        spread = np.linspace(0, 1, min(len(order), _MOST_SATURATED)) ** 1.5 * (len(order) - 1)
        picked = order[np.unique(np.maximum(spread.astype(int), np.arange(len(spread))))]
        witnessed = np.sort(np.r_[0, reach, far])[-_WITNESSES:][0]
        widest = min(max(witnessed, least), WIDEST)

        stars = [
            BrightStar.at(frame, candidates.positions[row], row, False, 1, radius)
            for row, radius in zip(
                rows.tolist(), np.clip(reach, min(least, widest), widest), strict=True
            )
        ]
        for row in picked.tolist():
            radius = np.clip(far[row], min(least, widest), widest)
            stars.append(
                BrightStar.at(frame, saturated[row, :2], row, True, saturated[row, 2], radius)
            )
        sources = _neighbours(frame, search.detections, stars, least / 2, search.fwhm)
        return cls(stars, saturated, sources, frame.data.shape, frame.scale, noise)


def _level_on_circles(frame: Frame, xy: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The median of the image on a circle about each point."""
    circle = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24) * radius[:, None]
    points = xy[:, None] + np.stack([circle.real, circle.imag], -1)
    return np.median(cut(frame.data, points.reshape(-1, 2), 1).reshape(circle.shape), 1)


def _saturated_patches(saturated: np.ndarray) -> np.ndarray:
    """(n, 3) x, y and radius of each patch of saturated pixels, less any trail of bled charge."""
    x, y, patch = patches(saturated)
    if not len(patch):
        return np.empty((0, 3))

    def in_line(coordinate: np.ndarray) -> np.ndarray:
        line = patch * max(saturated.shape) + coordinate
        _, which, counts = np.unique(line, return_inverse=True, return_counts=True)
        return counts[which]

    thickness = np.minimum(in_line(x), in_line(y)).astype(float)
    weight, diameter = thickness**4, np.zeros(patch.max() + 1)
    np.maximum.at(diameter, patch, thickness)
    centre = [np.bincount(patch, weight * axis) / np.bincount(patch, weight) for axis in (x, y)]
    return np.column_stack([*centre, diameter / 2])


def _saturated_stars(frame: Frame, swollen: np.ndarray, fwhm: float) -> np.ndarray:
    """`Surroundings.saturated`, with the `swollen` stars that left the locus without a flag."""
    spoilt = np.r_[_saturated_patches(frame.saturated), np.c_[swollen, np.full(len(swollen), fwhm)]]
    radius = 1.25 * spoilt[:, 2] + 1.5  # a detector is not linear just short of saturation
    light = _level_on_circles(frame, spoilt[:, :2], radius)
    found = np.c_[spoilt[:, :2], radius, light]
    found = found[light > 10 * cut(frame.error, spoilt[:, :2], 1, 1)[:, 0, 0]]  # or a hot pixel
    found = found[np.argsort(-found[:, 2], kind="stable")[:_MOST_NEIGHBOURS]]
    # A patch's own centre is only good to half a pixel: its isophotes do better
    halves = np.ceil(found[:, 2] + 1).astype(int)
    for half in np.unique(halves):
        xy, level = found[halves == half, :2], found[halves == half, 3, None, None]
        above = (cut(frame.data, xy, 2 * half + 1) / level - 1).clip(0, 1)
        above[cut(frame.saturated, xy, 2 * half + 1)] = 1
        total, steps = above.sum((1, 2))[:, None].clip(1e-9), np.arange(-half, half + 1)
        found[halves == half, :2] = (
            xy.round() + np.c_[above.sum(1) @ steps, above.sum(2) @ steps] / total
        )
    return found


def _neighbours(
    frame: Frame, xy: np.ndarray, stars: list[BrightStar], margin: float, fwhm: float
) -> np.ndarray:
    """`Surroundings.sources`: those of `xy` whose light may reach the samples of any star."""
    near = np.zeros(len(xy), bool)
    x, y = xy.T.astype(np.float32)
    for star in stars:
        near |= (x - float(star.xy[0])) ** 2 + (y - float(star.xy[1])) ** 2 < (
            star.reach + margin
        ) ** 2
    near[near] = ~cut(frame.saturated, xy[near], 5).any((1, 2))  # a trail is no row of stars
    if stars:
        near[near] = KDTree([star.xy for star in stars]).query(xy[near])[0] > fwhm / 2
    # A star that is out of focus is brightest on a ring
    on_ring = _level_on_circles(frame, xy[near], np.full(near.sum(), 0.55 * fwhm))
    peak = np.maximum(cut(frame.data, xy[near], 3).mean((1, 2)), on_ring)
    found = np.c_[xy[near], peak][np.argsort(-peak, kind="stable")[:_MOST_NEIGHBOURS]]
    return np.c_[found, _level_on_circles(frame, found[:, :2], np.full(len(found), 2 * fwhm + 1))]
