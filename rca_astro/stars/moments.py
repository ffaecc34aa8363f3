"""The centre, brightness and shape of each source, from moments in a Gaussian window."""

from __future__ import annotations

import numpy as np
from astropy.table import Table

from ..conventions import FWHM_PER_SIGMA
from ..numerics.parallel import blocks, threads
from ..scene.planes import cut
from .pixels import Pixels

NARROWEST_WINDOW = 1.2  # sigma in pixels; under it, moments depend on the sub-pixel phase
# Sigmas of the windows for ever wider sources. Each range needs larger stamps than the last.
_WINDOW_RANGES = ((NARROWEST_WINDOW, 2.0), (2.0, 5.0), (5.0, 14.0))
_WIDE_BUDGET = 20_000  # sources times their window's sigma: the brightest are enough
_STEPS = 10  # a window settles on a star in three or four, and on a blend in ten or never
_CONVERGED = 0.002  # window sigmas: a smaller step is far under any centroid's error
_FASTEST_GROWTH = 1.5  # of a window in one step, or it would leap to take in a neighbour
_FULLEST = 0.9  # of the window's variance: a source that fills more is just "very wide"
_SETTLED = 0.1  # window sigmas: the last step of a centre that has converged
_THINNEST = 0.8  # FWHM in pixels: no optics put light into a thinner line
_DARK = 0.03  # of a peak pixel: even a star 0.8 pixels wide puts more into those around it


def window_for(fwhm: float) -> float:
    """Sigma of the Gaussian window that stars of this FWHM are measured in."""
    return max(fwhm / FWHM_PER_SIGMA, NARROWEST_WINDOW)


def _lone_pixel(pixels: Pixels, xy: np.ndarray) -> np.ndarray:
    """True where a bright pixel has most of the eight around it dark, as no star has."""
    brightest = cut(pixels.data, xy, 3).reshape(len(xy), 9).argmax(1)
    peak = np.round(xy) + np.c_[brightest % 3, brightest // 3] - 1
    values = np.sort(cut(pixels.data, peak, 3).reshape(len(xy), 9))
    return values[:, 4] + cut(pixels.error, peak, 1, 1)[:, 0, 0] < _DARK * values[:, 8]


class _Moments:
    """The moments of stamps, each in a Gaussian window of sigma `window` about its `centre`."""

    def __init__(self, stamps: np.ndarray, centre: np.ndarray, window: np.ndarray) -> None:
        size = stamps.shape[-1]
        lag = np.arange(size, dtype=np.float32) - size // 2 - centre[..., None]
        self.profiles = np.exp(-0.5 * (lag / window[:, None, None]) ** 2)  # [:, axis, pixel]
        powers = np.stack([self.profiles, self.profiles * lag, self.profiles * lag**2], -1)
        sums = powers[:, 1].mT @ stamps @ powers[:, 0]  # [:, power of y, power of x]
        self.total = sums[:, 0, 0].clip(1e-3)
        sums = (sums / self.total[:, None, None]).clip(-(size**2), size**2)
        self.dx, self.dy = sums[:, 0, 1], sums[:, 1, 0]
        self.xx, self.yy = sums[:, 0, 2] - self.dx**2, sums[:, 2, 0] - self.dy**2
        self.xy = sums[:, 1, 1] - self.dx * self.dy
        # The windowed light's variance over the window's: 0 for a point, 1/2 for a source that
        # matches the window, and 1 for flat sky. It undoes the window's effect on a Gaussian.
        self.filling = ((self.xx + self.yy) / (2 * window**2)).clip(1e-3, _FULLEST)
        self.sigma = window * np.sqrt(self.filling / (1 - self.filling))


def _pedestal(pixels: Pixels, xy: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The level on the rim of each stamp, as far as it is surely above the sky."""
    rim = np.hstack([stamps[:, 0], stamps[:, -1], stamps[:, 1:-1, 0], stamps[:, 1:-1, -1]])
    level = np.sort(rim)[:, rim.shape[1] // 2, None, None]
    return (level - 3 * cut(pixels.error, xy, 1, 1) / rim.shape[1] ** 0.5).clip(0)


def _measure_chunk(
    pixels: Pixels, xy: np.ndarray, narrowest: float, widest: float
) -> dict[str, np.ndarray]:
    """Let a window follow each source, and its size within the bounds; give the columns."""
    size = 2 * int(np.ceil(3 * widest)) + 3
    stamps = cut(pixels.data, xy, size)
    if widest > narrowest:  # on a galaxy or a glow, a free window would grow to take that in
        stamps -= _pedestal(pixels, xy, stamps)
    start = (xy - np.round(xy)).astype(np.float32)
    centre, window = start.copy(), np.full(len(xy), narrowest, np.float32)
    rows = np.arange(len(xy))  # those that still move
    for _ in range(_STEPS - 1):
        moments, last = _Moments(stamps[rows], centre[rows], window[rows]), window[rows]
        # The window pulls the centroid towards its own middle, by the share `filling`.
        step = np.c_[moments.dx, moments.dy] / (1 - moments.filling.clip(0, 0.5))[:, None]
        centre[rows] = (centre[rows] + step).clip(start[rows] - widest, start[rows] + widest)
        window[rows] = np.minimum(moments.sigma, _FASTEST_GROWTH * last).clip(narrowest, widest)
        rows = rows[np.hypot(*step.T) + abs(window[rows] - last) > _CONVERGED * last]
        if not len(rows):
            break
    moments = _Moments(stamps, centre, window)

    across, down = moments.profiles.swapaxes(0, 1) ** 2
    variance = pixels.variance(cut(pixels.error, xy, size, 1), stamps)
    snr = moments.total / np.sqrt(down[:, None] @ variance @ across[..., None])[:, 0, 0]
    filling, stretch = moments.filling, moments.xx - moments.yy
    trace = 2 * filling * window**2
    minor_variance = (trace - np.hypot(stretch, 2 * moments.xy)) / 2
    size_noise = np.sqrt(2 - 4 * filling + 4 * filling**2)
    return {
        "x": np.round(xy[:, 0]) + centre[:, 0],
        "y": np.round(xy[:, 1]) + centre[:, 1],
        "aperture_flux": moments.total / (1 - filling),
        "core_flux": moments.total,
        "snr": snr,
        "size": FWHM_PER_SIGMA * moments.sigma,
        "size_error": size_noise / (4 * filling * (1 - filling) * snr),
        "e1": (stretch / trace / (1 - filling)).clip(-2, 2),
        "e2": (2 * moments.xy / trace / (1 - filling)).clip(-2, 2),
        "spike": (FWHM_PER_SIGMA**2 * minor_variance < _THINNEST**2)
        | _lone_pixel(pixels, np.round(xy) + centre),
        "settled": np.hypot(moments.dx, moments.dy) < _SETTLED * window,
    }


def measure(pixels: Pixels, xy: np.ndarray, narrowest: float, widest: float | None = None) -> Table:
    """Centre, brightness and shape of the sources near `xy`.

    ``size`` is the FWHM of the Gaussian that has the same weighted moments, ``size_error`` its
    relative error. A ``spike`` is too thin for any star. ``settled`` is False where the light has
    no centre near the position. ``core_flux`` is the light in the window, whose noise is
    independent of the size's.
    """
    widest = widest or narrowest

    def columns(part: slice) -> dict[str, np.ndarray]:
        return _measure_chunk(pixels, xy[part], narrowest, widest)

    with threads() as mapper:
        parts = list(mapper(columns, blocks(max(len(xy), 1), int(7 * widest) ** 2)))
    return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def measure_any_size(pixels: Pixels, xy: np.ndarray) -> Table:
    """Like `measure`, but each source gets a window of its own size."""
    sources = measure(pixels, xy, *_WINDOW_RANGES[0])
    for narrowest, widest in _WINDOW_RANGES[1:]:
        wider = np.flatnonzero(sources["size"] > FWHM_PER_SIGMA * narrowest)
        wider = wider[: int(_WIDE_BUDGET / widest)]
        sources[wider] = measure(pixels, positions_of(sources)[wider], narrowest, widest)
    return sources


def positions_of(sources: Table) -> np.ndarray:
    """(n, 2) positions of a table's rows."""
    return np.c_[sources["x"], sources["y"]].astype(float)
