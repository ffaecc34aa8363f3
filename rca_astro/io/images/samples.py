"""Quick looks at the pixels, against which a header is tested. None reads a whole large frame."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.medians import robust_sigma
from ..pixels import sample, sample_index

Places = tuple[np.ndarray, np.ndarray]  # rows and columns

_SEARCHED = 2_000_000  # pixels that are searched for bright ones
_MOST_PATCHES = 15_000
_SKY_PATCHES = 4000  # they give the noise to 2%
_LAG = 4  # pixels: beyond the correlation that resampling leaves
_BRIGHT = 10.0  # times the sky's noise, which no noise reaches
_FLANK = 0.05  # of its peak: a star lights all four neighbours so, and a cosmic ray does not
_BACKGROUND_AT = 6  # pixels from a peak
# An eighth difference along both axes. It keeps white noise whole, and next to nothing of a star.
_EIGHTH = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1])
_CHECKER = np.outer(_EIGHTH, _EIGHTH) / (_EIGHTH @ _EIGHTH)
_REACH = len(_EIGHTH) // 2
_SMOOTH = 0.01  # roughness over scatter: resampling leaves a tenth or so
_HEAVY_TAILS = 3.0  # the 90th percentile of a size over its median; 2.4 for a Gaussian
_MEDIAN_OF_SQUARES = 0.455  # of a unit Gaussian
_LEAST_IN_BIN = 100  # pixels of like brightness, whose variance is then known to 40%
_QUIETEST_SKY = 0.5  # electrons of noise, which even a dark sky on a quiet detector has
_STEADY_BINS = 4  # of a factor of two each: what stars leave grows eightfold over them


@dataclass(frozen=True)
class PhotonNoise:
    """The variance that a unit of light adds to a pixel: the inverse of the gain."""

    at_most: float  # inf if too few pixels are bright
    measured: float | None  # None unless the variance is seen to grow as the light does


@dataclass(frozen=True)
class Samples:
    """Statistics of an image's usable pixels, each worked out when it is first asked for."""

    data: np.ndarray
    bad: np.ndarray

    @cached_property
    def sky(self) -> float:
        """The median."""
        some = sample(self.data)[~sample(self.bad)]
        return float(np.median(some if some.size > 100 else self.data[~self.bad]))

    @cached_property
    def scatter(self) -> float:
        """The noise of the sky, between pixels some way apart; 0 if it has none."""
        return float(np.nan_to_num(self.scatter_over(None)))

    @cached_property
    def noiseless(self) -> bool:
        """Whether the sky holds only rounding errors or smooth wings, as a simulation's may."""
        size = np.abs(sample(self.data)[~sample(self.bad)]).max(initial=0)
        rounding = self.scatter <= max(1e-5 * abs(self.sky), 1e-7 * size)
        return rounding or not self.roughness > _SMOOTH * self.scatter

    def scatter_over(self, sigma: np.ndarray | None) -> float:
        """The sky's scatter, in units of `sigma` if that is given; NaN if it has none."""
        lag = min(_LAG, self.data.shape[1] - 1)
        rows = slice(None, None, max(1, self.data.size // 100_000))
        left, right = (rows, slice(None, -lag)), (rows, slice(lag, None))
        good = ~(self.bad[left] | self.bad[right])
        # A pair's sum says nothing of the noise in its difference, and the fainter half of the
        # pairs is clear of the sources' wings.
        sums = self.data[left] + self.data[right]
        good &= sums <= np.median(sums[good]) if good.any() else False
        steps = self.data[left][good] - self.data[right][good]
        steps /= np.sqrt(2) if sigma is None else np.hypot(sigma[left][good], sigma[right][good])
        return robust_sigma(steps) or np.nan if steps.size > 20 else np.nan

    @cached_property
    def roughness(self) -> float:
        """The noise from pixel to pixel, to which nebulae and stars add next to nothing."""
        ripples = self._ripples(None)
        return robust_sigma(ripples) if ripples.size > 20 else np.nan

    def is_noisier_than(self, sigma: np.ndarray, factor: float) -> bool:
        """Whether the roughness is `factor` times `sigma`, and is noise, not a crowd of stars."""
        sizes = np.abs(self._ripples(sigma))
        if sizes.size <= 20:
            return False
        middle, tail = np.percentile(sizes, [50, 90])
        return bool(middle > factor * np.sqrt(_MEDIAN_OF_SQUARES) and tail < _HEAVY_TAILS * middle)

    def _ripples(self, sigma: np.ndarray | None) -> np.ndarray:
        spread = np.unique(sample_index(self.data.size, _SKY_PATCHES))
        patches, places = self._patches(np.divmod(spread, self.data.shape[1]))
        return np.tensordot(patches, _CHECKER) / (1 if sigma is None else sigma[places])

    @cached_property
    def peaks(self) -> Places:
        """The peaks of bright sources as wide as stars; in a large frame, of some of them."""
        y, x = self._above(_BRIGHT, _BACKGROUND_AT)
        for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            highest = self.data[y, x] >= self.data[y + down, x + right]
            y, x = y[highest], x[highest]
        dy, dx = np.array([[0], [1], [0], [-1]]), np.array([[1], [0], [-1], [0]])
        base = np.median(self.data[y + _BACKGROUND_AT * dy, x + _BACKGROUND_AT * dx], 0)
        height, flank = self.data[y, x] - base, self.data[y + dy, x + dx].min(0) - base
        starlike = (height > _BRIGHT * self.scatter) & (flank > _FLANK * height)
        starlike &= flank > 3 * self.scatter
        return y[starlike], x[starlike]

    def photon_noise(self) -> PhotonNoise:
        """How the noise from pixel to pixel grows on the sources.

        A source's own shape can only add to it, and as the square of the light. So each level of
        brightness gives a bound, and a growth in proportion over several levels is photons.
        """
        y, x = self._above(_BRIGHT / 2, _REACH)
        step = len(y) // _MOST_PATCHES + 1
        patches = self._patches((y[::step], x[::step]))[0]
        light = np.tensordot(patches, _CHECKER**2) - self.sky
        bright = light > _BRIGHT * self.scatter
        # In units of the sky's own, since resampling smooths both alike.
        ripples = (np.tensordot(patches[bright], _CHECKER) / self.roughness) ** 2
        light = light[bright]
        level = np.log2(light / self.scatter).astype(int)
        at_most, slopes = np.inf, []
        for one in np.flatnonzero(np.bincount(level) >= _LEAST_IN_BIN):
            chosen = level == one
            variance = np.median(ripples[chosen]) / _MEDIAN_OF_SQUARES
            error = 4 / np.sqrt(chosen.sum())  # of a median of squares, in patches that overlap
            per_light = self.scatter**2 / np.median(light[chosen])
            at_most = min(at_most, float((variance * (1 + 2 * error) - 1) * per_light))
            if variance * (1 - 2 * error) > 1:
                slopes.append((variance - 1) * per_light)
        faintest = slopes[:_STEADY_BINS]
        steady = len(faintest) == _STEADY_BINS and max(faintest) < 2 * min(*faintest, at_most)
        # Undersampled stars of like flux can mimic that, but imply a sky with next to no noise.
        steady = steady and self.scatter > _QUIETEST_SKY * np.median(faintest)
        return PhotonNoise(at_most, float(np.median(faintest)) if steady else None)

    def _above(self, height: float, margin: int) -> Places:
        """Usable pixels `height` times the noise above the sky, in rows all over the image."""
        step = self.data.size // _SEARCHED | 1
        part = np.s_[margin:-margin:step, margin:-margin]
        high = (self.data[part] > self.sky + height * self.scatter) & ~self.bad[part]
        y, x = np.divmod(np.flatnonzero(high), max(high.shape[1], 1))
        return y * step + margin, x + margin

    def _patches(self, places: Places) -> tuple[np.ndarray, Places]:
        """The pixels that `_CHECKER` takes about those `places` that have them, and the places."""
        (y, x), (ny, nx) = places, self.data.shape
        inside = (y >= _REACH) & (y < ny - _REACH) & (x >= _REACH) & (x < nx - _REACH)
        y, x = y[inside], x[inside]
        if not len(y):
            return np.empty((0, *_CHECKER.shape)), (y, x)
        # Beyond the middle 5 x 5 the weights are small, and few patches would have no bad pixel.
        whole = ~sliding_window_view(self.bad, (5, 5))[y - 2, x - 2].any((1, 2))
        y, x = y[whole], x[whole]
        windows = sliding_window_view(self.data, _CHECKER.shape)
        return windows[y - _REACH, x - _REACH].astype(float), (y, x)

    def share_of_peaks(self, chosen: np.ndarray) -> float:
        """The share of the stars' peaks at which `chosen` is true; 0 if there are none."""
        return float(chosen[self.peaks].mean()) if len(self.peaks[0]) else 0.0
