"""Statistics of a sample of the pixels, against which a header and its maps are tested.

They need no model of the sky.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..pixels import median, robust_sigma, sample, sample_index

Places = tuple[np.ndarray, np.ndarray]  # rows and columns

_MEDIAN_OF_SQUARES = 0.455  # of a unit Gaussian
_BRIGHT_SIGMAS = 10.0  # times the sky's scatter, which no noise reaches
_CORE_SIGMAS = 20.0  # likewise: no detector saturates lower
# An eighth difference along both axes. It keeps white noise whole, and next to nothing of a star.
_DIFFERENCE = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1])
_HIGH_PASS = np.outer(_DIFFERENCE, _DIFFERENCE) / (_DIFFERENCE @ _DIFFERENCE)

_SEARCHED_PIXELS = 2_000_000  # the most that are searched for bright ones
_NOISE_PATCHES = 4000  # they give the noise to 2%
_MIN_VALUES = 20  # fewer give no useful scatter
_PAIR_DISTANCE = 4  # pixels: beyond the correlation that resampling leaves
_MIN_FLANK = 0.05  # of its peak: a star lights all four neighbours so, and a cosmic ray does not
_BACKGROUND_DISTANCE = 6  # pixels from a peak
_MIN_WHITE_NOISE = 0.01  # over the scatter: resampling leaves a tenth or so
_MAX_TAIL = 3.0  # the 90th percentile of |noise| over its median; 2.4 for a Gaussian


@dataclass(frozen=True)
class Samples:
    """Statistics of an image's usable pixels, each worked out when it is first asked for."""

    data: np.ndarray
    bad: np.ndarray

    @cached_property
    def values(self) -> np.ndarray:
        """Usable pixels from all over the image."""
        some = sample(self.data)[~sample(self.bad)]
        return some if some.size > 100 else self.data[~self.bad]

    @cached_property
    def sky(self) -> float:
        """The median."""
        return float(median(self.values))

    @cached_property
    def scatter(self) -> float:
        """The noise of the sky, between pixels some way apart; 0 if it has none."""
        return float(np.nan_to_num(self.scatter_over(None)))

    @cached_property
    def noiseless(self) -> bool:
        """Whether the sky holds only rounding errors or smooth wings, as a simulation's may."""
        size = np.abs(self.values - self.sky).max(initial=0)
        # Double precision is kept for a large constant, under which the noise may be real.
        of_sky = 1e-5 if self.data.dtype == np.float32 else 1e-13
        rounding = self.scatter <= max(of_sky * abs(self.sky), 1e-7 * size)
        return rounding or not self.white_noise > _MIN_WHITE_NOISE * self.scatter

    def scatter_over(self, sigma: np.ndarray | None) -> float:
        """The sky's scatter, in units of `sigma` if that is given; NaN if it has none."""
        lag = min(_PAIR_DISTANCE, self.data.shape[1] - 1)
        rows = slice(None, None, max(1, self.data.size // 100_000))
        left, right = (rows, slice(None, -lag)), (rows, slice(lag, None))
        good = ~(self.bad[left] | self.bad[right])
        # A pair's sum says nothing of the noise in its difference, and the fainter half of the
        # pairs is clear of the sources' wings.
        sums = self.data[left] + self.data[right]
        good &= sums <= median(sums[good]) if good.any() else False
        steps = self.data[left][good] - self.data[right][good]
        steps /= np.sqrt(2) if sigma is None else np.hypot(sigma[left][good], sigma[right][good])
        return float(robust_sigma(steps)) or np.nan if steps.size > _MIN_VALUES else np.nan

    @cached_property
    def white_noise(self) -> float:
        """The noise from pixel to pixel, to which nebulae and stars add next to nothing."""
        filtered = self._high_pass(None)
        return float(robust_sigma(filtered)) if filtered.size > _MIN_VALUES else np.nan

    def is_noisier_than(self, sigma: np.ndarray, factor: float) -> bool:
        """Whether the white noise is `factor` times `sigma`, and is noise, not a crowd of stars."""
        sizes = np.abs(self._high_pass(sigma))
        if sizes.size <= _MIN_VALUES:
            return False
        middle, tail = np.percentile(sizes, [50, 90])
        return bool(middle > factor * np.sqrt(_MEDIAN_OF_SQUARES) and tail < _MAX_TAIL * middle)

    def _high_pass(self, sigma: np.ndarray | None) -> np.ndarray:
        spread = np.sort(sample_index(self.data.size, _NOISE_PATCHES))
        spread = spread[np.diff(spread, prepend=-1) > 0]
        patches, places = self._patches(np.divmod(spread, self.data.shape[1]))
        return np.tensordot(patches, _HIGH_PASS) / (1 if sigma is None else sigma[places])

    @cached_property
    def peaks(self) -> Places:
        """The peaks of bright sources as wide as stars; in a large frame, of some of them."""
        y, x = self._above(_BRIGHT_SIGMAS, _BACKGROUND_DISTANCE)
        for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            highest = self.data[y, x] >= self.data[y + down, x + right]
            y, x = y[highest], x[highest]
        dy, dx = np.array([[0], [1], [0], [-1]]), np.array([[1], [0], [-1], [0]])
        base = np.median(self.data[y + _BACKGROUND_DISTANCE * dy, x + _BACKGROUND_DISTANCE * dx], 0)
        height, flank = self.data[y, x] - base, self.data[y + dy, x + dx].min(0) - base
        starlike = (height > _BRIGHT_SIGMAS * self.scatter) & (flank > _MIN_FLANK * height)
        starlike &= flank > 3 * self.scatter
        return y[starlike], x[starlike]

    @cached_property
    def bright_level(self) -> float:
        """The value from which a pixel may belong to a saturated core."""
        return self.sky + _CORE_SIGMAS * self.scatter

    @cached_property
    def bright(self) -> np.ndarray:
        """All the flat pixels above that."""
        return np.flatnonzero(self.data > self.bright_level)

    @cached_property
    def top(self) -> float:
        """The highest value that three `bright` pixels in a line reach: no hot pixel sets it."""
        values, top = self.data.take(self.bright), self.sky
        for step in (1, self.data.shape[1]):
            before, after = (self.data.take(self.bright + k, mode="wrap") for k in (-step, step))
            top = float(np.minimum(np.minimum(before, after), values).max(initial=top))
        return top

    def _above(self, height: float, margin: int) -> Places:
        """Usable pixels `height` times the noise above the sky, in rows all over the image."""
        step = self.data.size // _SEARCHED_PIXELS | 1
        part = np.s_[margin:-margin:step, margin:-margin]
        high = (self.data[part] > self.sky + height * self.scatter) & ~self.bad[part]
        y, x = np.divmod(np.flatnonzero(high), max(high.shape[1], 1))
        return y * step + margin, x + margin

    def _patches(self, places: Places) -> tuple[np.ndarray, Places]:
        """The pixels that `_HIGH_PASS` takes about those `places` that have them, and those."""
        (y, x), (ny, nx), reach = places, self.data.shape, len(_HIGH_PASS) // 2
        inside = (y >= reach) & (y < ny - reach) & (x >= reach) & (x < nx - reach)
        y, x = y[inside], x[inside]
        if not len(y):
            return np.empty((0, *_HIGH_PASS.shape)), (y, x)
        # Beyond the middle 5 x 5 the weights are small, and few patches would have no bad pixel.
        whole = ~sliding_window_view(self.bad, (5, 5))[y - 2, x - 2].any((1, 2))
        y, x = y[whole], x[whole]
        windows = sliding_window_view(self.data, _HIGH_PASS.shape)
        return windows[y - reach, x - reach].astype(float), (y, x)

    def share_of_peaks(self, chosen: np.ndarray) -> float:
        """The share of the stars' peaks at which `chosen` is true; 0 if there are none."""
        return float(chosen[self.peaks].mean()) if len(self.peaks[0]) else 0.0
