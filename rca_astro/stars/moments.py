"""The centre, brightness and shape of each source, from moments in a Gaussian window."""

from __future__ import annotations

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from ..conventions import FWHM_PER_SIGMA
from ..numerics.parallel import threads
from . import detect
from .detect import chunks, positions_of, repeats
from .maps import cut
from .sky import Frame

NARROWEST_WINDOW = 1.2  # sigma in pixels; under it, moments depend on the sub-pixel phase
# Sigmas of the windows for ever wider sources. Each range needs larger stamps than the last.
_WINDOW_RANGES = ((NARROWEST_WINDOW, 2.0), (2.0, 5.0), (5.0, 14.0))
_WIDE_BUDGET = 20_000  # sources times their window's sigma: the brightest are enough
# Binning, and the brightest sources measured at it. Cosmic rays can swamp the finest scale.
_SCALES = ((1, 10_000), (2, 1000), (4, 500), (8, 250))
_OCTAVE = 1.1, 2.5  # sigmas in binned pixels that one scale measures, overlapping the next
_STEPS = 10  # a window settles on a star in three or four, and on a blend in ten or never
_CONVERGED = 0.002  # window sigmas: a smaller step is far under any centroid's error
_FASTEST_GROWTH = 1.5  # of a window in one step, or it would leap to take in a neighbour
_FULLEST = 0.9  # of the window's variance: a source that fills more is just "very wide"
_SETTLED = 0.1  # window sigmas: the last step of a centre that has converged
_THINNEST = 0.8  # windowed FWHM in pixels: no optics put light into a thinner line
_DARK = 0.03  # of a peak pixel: even a star 0.8 pixels wide puts more into those around it


def window_for(fwhm: float) -> float:
    """Sigma of the Gaussian window that stars of this FWHM are measured in."""
    return max(fwhm / FWHM_PER_SIGMA, NARROWEST_WINDOW)


def _lone_pixel(frame: Frame, xy: np.ndarray) -> np.ndarray:
    """True where a bright pixel has most of the eight around it dark, as no star has."""
    brightest = cut(frame.data, xy, 3).reshape(len(xy), 9).argmax(1)
    peak = np.round(xy) + np.c_[brightest % 3, brightest // 3] - 1
    values = np.sort(cut(frame.data, peak, 3).reshape(len(xy), 9))
    return values[:, 4] + cut(frame.error, peak, 1, 1)[:, 0, 0] < _DARK * values[:, 8]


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


def _pedestal(frame: Frame, xy: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The level on the rim of each stamp, as far as it is surely above the sky."""
    rim = np.hstack([stamps[:, 0], stamps[:, -1], stamps[:, 1:-1, 0], stamps[:, 1:-1, -1]])
    level = np.sort(rim)[:, rim.shape[1] // 2, None, None]
    return (level - 3 * cut(frame.error, xy, 1, 1) / rim.shape[1] ** 0.5).clip(0)


def _measure_chunk(
    frame: Frame, xy: np.ndarray, narrowest: float, widest: float
) -> dict[str, np.ndarray]:
    """Let a window follow each source, and its size within the bounds; give the columns."""
    size = 2 * int(np.ceil(3 * widest)) + 3
    stamps = cut(frame.data, xy, size)
    if widest > narrowest:  # on a galaxy or a glow, a free window would grow to take that in
        stamps -= _pedestal(frame, xy, stamps)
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
    variance = frame.variance(cut(frame.error, xy, size, 1), stamps)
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
        | _lone_pixel(frame, np.round(xy) + centre),
        "settled": np.hypot(moments.dx, moments.dy) < _SETTLED * window,
    }


def measure(frame: Frame, xy: np.ndarray, narrowest: float, widest: float | None = None) -> Table:
    """Centre, brightness and shape of the sources near `xy`.

    ``size`` is the FWHM of the Gaussian that has the same windowed moments, ``size_error`` its
    relative error. A ``spike`` is too thin for any star. ``settled`` is False where the light has
    no centre near the position. ``core_flux`` is the light in the window, whose noise is
    independent of the size's.
    """
    widest = widest or narrowest

    def columns(part: slice) -> dict[str, np.ndarray]:
        return _measure_chunk(frame, xy[part], narrowest, widest)

    with threads() as mapper:
        parts = list(mapper(columns, chunks(len(xy), int(7 * widest))))
    return Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def measure_any_size(frame: Frame, xy: np.ndarray) -> Table:
    """Like `measure`, but each source gets a window of its own size."""
    sources = measure(frame, xy, *_WINDOW_RANGES[0])
    for narrowest, widest in _WINDOW_RANGES[1:]:
        wider = np.flatnonzero(sources["size"] > FWHM_PER_SIGMA * narrowest)
        wider = wider[: int(_WIDE_BUDGET / widest)]
        sources[wider] = measure(frame, positions_of(sources)[wider], narrowest, widest)
    return sources


def _unbinned(sources: Table, factor: int) -> Table:
    """Measurements on a binned frame, as they would be on its own pixels."""
    sources["x"], sources["y"] = detect.unbinned(positions_of(sources), factor).T
    for name in ("aperture_flux", "core_flux"):
        sources[name] *= factor
    bin_variance = (factor**2 - 1) / 12
    sources["size"] = np.sqrt((factor * sources["size"]) ** 2 - FWHM_PER_SIGMA**2 * bin_variance)
    return sources


def sources_of_any_size(frame: Frame, threshold: float) -> Table:
    """Sources up to 45 pixels wide, each found and measured at the scale where it stands out most.

    One filter would miss faint wide stars, and leave a cluster's glow as the only source.
    """
    found = [measure(frame, np.empty((0, 2)), NARROWEST_WINDOW)]
    for factor, most in _SCALES:
        if min(frame.data.shape) < 2:
            break
        coarser = frame.binned(2)
        peaks = detect.unbinned(detect.detect_coarsely(coarser, threshold)[:most], 2)
        sources = measure(frame, peaks, NARROWEST_WINDOW, _OCTAVE[1])
        sigma = np.array(sources["size"]) / FWHM_PER_SIGMA
        at_scale = ((sigma > _OCTAVE[0]) | (factor == 1)) & (sigma < _OCTAVE[1])
        found.append(_unbinned(sources[at_scale], factor))
        frame = coarser
    sources = vstack(found)
    sources = sources[np.argsort(-sources["snr"], kind="stable")]
    # Of two that overlap, such as a ring and a knot on it, the more significant is the source.
    xy, lesser = positions_of(sources), np.zeros(len(sources), bool)
    if len(xy) > 1:
        distance, other = KDTree(xy).query(xy, min(len(xy), 8))
        radius = np.array(sources["size"] * sources["settled"]) / 2
        lesser = ((distance < radius[other]) & (other < np.arange(len(xy))[:, None])).any(1)
    return sources[~lesser]


def detect_and_measure(frame: Frame, fwhm: float, threshold: float, most: int) -> Table:
    """The `most` significant sources of the frame, measured as stars of this FWHM."""
    threshold = min(threshold, detect.DETECTION_SIGMA)
    peaks = detect.detect(frame.data, frame.error, detect.filter_sigma(fwhm), threshold)[:most]
    sources = measure(frame, peaks, window_for(fwhm))
    xy = positions_of(sources)
    moved = np.hypot(*(xy - peaks).T)
    # Two peaks on one source end at one centre.
    repeated = repeats(xy, fwhm / 2) & (moved < fwhm)
    # Beside a brighter source, the window slides away: such a one stays at its peak.
    slid = ~sources["settled"] | (moved > max(fwhm, 1.5))
    sources["settled"][slid] = False
    sources["x"][slid], sources["y"][slid] = peaks[slid].T
    return sources[slid | ~repeated]
