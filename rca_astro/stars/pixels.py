"""`Pixels`: an image without its sky, on which sources are measured before there is a PSF."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..scene.first_estimates import ONE_SIGMA_BELOW
from ..scene.flaws import PixelFlag
from ..scene.planes import binned, cell_quantiles, cut, enlarge
from ..scene.scene import Scene

_CLOUD_CELL = 16  # pixels a side, in which the test for clouds looks at the sky
_CLOUD_SAMPLE = 32  # rows of such cells, which are enough for that test
#: In a cloudy frame, this share of the cells is so many sigmas of a pixel under the first sky.
_HOLLOW_SHARE, _HOLLOW_DEPTH = 0.15, 0.5
_NOISE_CELLS = 3  # the noise is measured in so many of the sky's cells a side


@dataclass(frozen=True)
class Pixels:
    """(ny, nx) maps in units of the typical noise, so that no flux unit matters."""

    data: np.ndarray  # float32; masked pixels are interpolated from those around them
    error: np.ndarray  # sigma, without the sources' own photons
    mask: np.ndarray
    saturated: np.ndarray
    inverse_gain: float

    @classmethod
    def of(cls, scene: Scene) -> Pixels:
        """The unmasked window of a scene's image, less its sky."""
        window = scene.exposure.window
        flaws = scene.flaws.part(window)
        saturated = flaws.marked(PixelFlag.SATURATED)
        mask = flaws.marked(~(PixelFlag.SATURATED | PixelFlag.BLEED))
        data = _filled(scene.data[window] - scene.sky_level[window], mask)
        error = np.sqrt(scene.noise.sky_variance[window])
        return cls(data, error, mask, saturated, scene.noise.inverse_gain)

    @classmethod
    def of_stamps(
        cls, data: np.ndarray, error: np.ndarray, mask: np.ndarray, gain: float | None
    ) -> Pixels:
        """One above another, (n, ny, nx) stamps are an image like any other."""
        width = data.shape[-1]
        data, error = (one.astype(np.float32).reshape(-1, width) for one in (data, error))
        mask = mask.reshape(-1, width)
        return cls(_filled(data, mask), error, mask, np.zeros_like(mask), 1 / gain if gain else 0.0)

    def binned(self, factor: int) -> Pixels:
        """A coarser copy, again in units of its noise. Bad pixels are taken as filled in."""
        data = binned(self.data, factor) / np.float32(factor)
        ny, nx = data.shape
        error, clear = self.error[::factor, ::factor][:ny, :nx], np.zeros(data.shape, bool)
        return Pixels(data, error, clear, clear, self.inverse_gain / factor)

    def is_cloudy(self) -> bool:
        """Whether what passes for noise is mostly a nebula that the first sky misses."""
        count = len(self.data) // _CLOUD_CELL
        step = count // _CLOUD_SAMPLE + 1
        rows = (np.arange(0, count, step)[:, None] * _CLOUD_CELL + np.arange(_CLOUD_CELL)).ravel()
        if not len(rows) or self.mask[rows].all():
            return False
        data = np.where(self.mask[rows], np.nan, self.data[rows])
        shares = ONE_SIGMA_BELOW, 0.5, 1 - ONE_SIGMA_BELOW
        low, middle, high = cell_quantiles(data, _CLOUD_CELL, shares)
        scatter = np.median(high - low) / 2  # from both sides, so that a crowd is no cloud
        # Clouds have hollows, which the haloes of bright stars and galaxies do not.
        return bool(0 < _HOLLOW_DEPTH * scatter < -np.quantile(middle, _HOLLOW_SHARE))

    def without_clouds(self, cell: int) -> Pixels:
        """Less the sky in cells of so many pixels a side, and with the noise that this leaves."""
        data, shape = np.where(self.mask, np.nan, self.data), self.data.shape
        for _ in range(2):  # one interpolation falls short of the crests
            data -= enlarge(np.nan_to_num(cell_quantiles(data, cell, [0.5])[0]), shape)
        sigma = -np.nan_to_num(cell_quantiles(data, _NOISE_CELLS * cell, [ONE_SIGMA_BELOW])[0])
        sigma = sigma.clip(max(np.median(sigma) / 2, 1e-3))
        return replace(self, data=_filled(data, self.mask), error=enlarge(sigma, shape))

    def variance(self, error: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Of pixels that hold `light` above the sky."""
        return error**2 + light.clip(0) * np.float32(self.inverse_gain)


def _filled(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`data`, changed so that masked pixels hold the mean of any good ones around them, or 0."""
    if mask.any():
        data[mask], good = 0, ~mask
        beside = np.zeros_like(mask)
        for mine, theirs in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            beside[mine] |= good[theirs]
            beside[:, mine] |= good[:, theirs]
        y, x = np.nonzero(mask & beside)
        xy = np.c_[x, y]
        data[y, x] = cut(data, xy, 3).sum((1, 2)) / cut(good, xy, 3).sum((1, 2))
    return data
