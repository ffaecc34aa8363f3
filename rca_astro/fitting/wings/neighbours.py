"""A rough image of every source near the bright stars, to take off their rings."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...model.wings import Wings
from ...model.wings.rings import Core
from .surroundings import WIDEST, BrightStar, Surroundings

_FAINTEST = 0.05  # of the noise: the level down to which a source is drawn
_EXPLAINED = 2.0  # a peak under this many times the light around it is part of a star or a cloud
_CELL = 32  # pixels a side, of which patches are made

Patch = tuple[np.ndarray, int, int]  # pixels, and the x and y of the first


class _Patches:
    """Blank rectangles that cover the samples and the sources: a small part of a large frame."""

    def __init__(self, seen: Surroundings) -> None:
        self._last = [(n - 1) // _CELL for n in seen.shape]
        covered = np.zeros(np.add(self._last, 1), bool)
        for star in seen.stars:
            x, y = star.xy.tolist()
            covered[self._cells(round(x), round(y), int(star.reach) + 1)] = True
        for x, y in seen.sources[:, :2].tolist():
            covered[self._cells(round(x), round(y), 1)] = True
        self._labels = ndimage.label(covered)[0]
        self._patches = [
            (
                np.zeros(np.multiply(covered[y, x].shape, _CELL), "f4"),
                _CELL * x.start,
                _CELL * y.start,
            )
            for y, x in ndimage.find_objects(self._labels)
        ]

    def _cells(self, x: int, y: int, reach: int) -> tuple[slice, ...]:
        return tuple(
            slice(min(max((at - reach) // _CELL, 0), last), max((at + reach) // _CELL, 0) + 1)
            for at, last in zip((y, x), self._last, strict=True)
        )

    def near(self, x: int, y: int, reach: int) -> list[Patch]:
        """The patches that cover any pixel within `reach` of a place."""
        labels = set(self._labels[self._cells(x, y, reach)].ravel().tolist())
        return [self._patches[label - 1] for label in labels if label]

    def under(self, x: int, y: int) -> Patch:
        """The patch of a star or a source."""
        return self.near(x, y, 0)[0]


class Neighbours:
    """Every source, drawn with the field's middle PSF at its nearest pixel.

    That is good to some tens of per cent, which is enough for a halo and for a mask of the core.
    `flux` is that of each of the bright stars, and `saturated_flux` that of every saturated one.
    """

    def __init__(
        self,
        seen: Surroundings,
        core: Core,
        wings: Wings,
        flux: np.ndarray,
        saturated_flux: np.ndarray,
    ) -> None:
        self._level, self._wings = _FAINTEST * seen.noise, wings
        plain = np.array([not star.is_saturated for star in seen.stars], bool)
        xy = np.r_[np.array([star.xy for star in seen.stars])[plain], seen.saturated[:, :2]]
        known = np.r_[flux[plain], saturated_flux]
        self._half = int(self._reach(known).max())
        self._template = whole_on_pixels(core, wings, self._half)
        self._image = _Patches(seen)
        for (x, y), amount, reach in zip(
            xy.tolist(), known.tolist(), self._reach(known), strict=True
        ):
            self._add(round(x), round(y), amount, reach)

        middle = slice(self._half - int(core.rim), self._half + int(core.rim) + 1)
        in_peak = float(ndimage.uniform_filter(self._template[middle, middle], 3).max())
        reaches = np.minimum(self._reach(seen.sources[:, 2] / in_peak), self._half)
        for (x, y, peak, around), reach in zip(
            seen.sources.tolist(), reaches.tolist(), strict=True
        ):
            x, y = round(x), round(y)
            image, left, low = self._image.under(x, y)
            rows, columns = (slice(max(at - 1, 0), at + 2) for at in (y - low, x - left))
            drawn = float(image[rows, columns].sum()) / 9
            if peak > _EXPLAINED * max(drawn, around):
                self._add(x, y, (peak - max(drawn, around)) / in_peak, reach)

    def _reach(self, flux: np.ndarray) -> np.ndarray:
        level = self._level / np.maximum(flux, self._level)
        return np.ceil(np.minimum(self._wings.reach(level), WIDEST)).astype(int)

    def _add(self, x: int, y: int, flux: float, reach: int) -> None:
        for image, x0, y0 in self._image.near(x, y, reach):
            left, right = max(x - x0 - reach, 0), min(x - x0 + reach + 1, image.shape[1])
            low, high = max(y - y0 - reach, 0), min(y - y0 + reach + 1, image.shape[0])
            i, j = self._half - x + x0, self._half - y + y0
            if left < right and low < high:
                image[low:high, left:right] += (
                    flux * self._template[low + j : high + j, left + i : right + i]
                )

    def about(self, star: BrightStar, flux: float) -> tuple[np.ndarray, np.ndarray]:
        """The light of the other sources at the samples of a `star`, and its own."""
        dx, dy = star.columns - round(star.xy[0]), star.rows - round(star.xy[1])
        drawn = np.maximum(abs(dx), abs(dy)) <= int(self._reach(np.array(flux)))
        index = (dy + self._half) * len(self._template) + dx + self._half
        own = np.float32(flux) * self._template.take(index, mode="clip") * drawn
        image, left, low = self._image.under(*map(round, star.xy))
        return image.take((star.rows - low) * image.shape[1] + star.columns - left) - own, own


def whole_on_pixels(core: Core, wings: Wings, half: int) -> np.ndarray:
    """The PSF at the field's middle with its halo, on whole pixels out to `half` of them."""
    steps = np.arange(-half, half + 1, dtype=np.float32)
    image = wings.profiles(steps, steps[:, None], 1)[0]
    factor, inner = core.field.oversampling, min(int(core.rim), half)
    rows, columns = (n // 2 + factor * np.arange(-inner, inner + 1) for n in core.middle.shape)
    middle = slice(half - inner, half + inner + 1)
    image[middle, middle] += (core.middle * core.taper)[np.ix_(rows, columns)]
    return image.clip(0)
