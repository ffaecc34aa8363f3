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
Place = tuple[int, int, int, list[Patch]]  # a source's x, y and reach, and the patches within that


class _Patches:
    """Blank rectangles that cover the samples and the sources: a small part of a large frame."""

    def __init__(self, seen: Surroundings) -> None:
        self._last = (np.flip(seen.shape) - 1) // _CELL
        xy = np.r_[[star.xy for star in seen.stars], seen.sources[:, :2]]
        reach = np.r_[[int(star.reach) + 1 for star in seen.stars], np.ones(len(seen.sources))]
        first, last = (self._cells(xy.round() + side * reach[:, None]) for side in (-1, 1))
        covered = np.zeros(self._last[::-1] + 1, bool)
        for left, low, right, high in np.unique(np.c_[first, last + 1], axis=0).tolist():
            covered[low:high, left:right] = True
        self._labels = ndimage.label(covered)[0]
        boxes = ndimage.find_objects(self._labels)
        self._first = _CELL * np.array([(x.start, y.start) for y, x in boxes])
        self._beyond = _CELL * np.array([(x.stop, y.stop) for y, x in boxes])
        self._patches = [
            (np.zeros((high - low, right - left), "f4"), left, low)
            for left, low, right, high in np.c_[self._first, self._beyond].tolist()
        ]

    def _cells(self, xy: np.ndarray) -> np.ndarray:
        return (xy.astype(int) // _CELL).clip(0, self._last)

    def near(self, xy: np.ndarray, reach: np.ndarray) -> list[list[Patch]]:
        """For each of some pixels, the patches that cover any other within its `reach`."""
        at, reach = xy[:, None], reach[:, None, None]
        touched = ((at + reach >= self._first) & (at - reach < self._beyond)).all(2)
        found: list[list[Patch]] = [[] for _ in xy]
        for row, patch in np.argwhere(touched).tolist():
            found[row].append(self._patches[patch])
        return found

    def under(self, xy: np.ndarray) -> list[Patch]:
        """The patch of each of some stars or sources."""
        x, y = self._cells(xy.round()).T
        return [self._patches[label - 1] for label in self._labels[y, x].tolist()]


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
        for place, amount in zip(self._places(xy, known), known.tolist(), strict=True):
            self._add(place, amount)

        middle = slice(self._half - int(core.rim), self._half + int(core.rim) + 1)
        in_peak = float(ndimage.uniform_filter(self._template[middle, middle], 3).max())
        xy, levels = seen.sources[:, :2], seen.sources[:, 2:].tolist()
        places = self._places(xy, seen.sources[:, 2] / in_peak)
        for place, (image, left, low), (peak, around) in zip(
            places, self._image.under(xy), levels, strict=True
        ):
            x, y = place[0] - left, place[1] - low
            drawn = float(image[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].sum()) / 9
            if peak > _EXPLAINED * max(drawn, around):
                self._add(place, (peak - max(drawn, around)) / in_peak)

    def _places(self, xy: np.ndarray, flux: np.ndarray) -> list[Place]:
        pixels, reach = xy.round().astype(int), np.minimum(self._reach(flux), self._half)
        x, y = pixels.T.tolist()
        return list(zip(x, y, reach.tolist(), self._image.near(pixels, reach), strict=True))

    def _reach(self, flux: np.ndarray) -> np.ndarray:
        level = self._level / np.maximum(flux, self._level)
        return np.ceil(np.minimum(self._wings.reach(level), WIDEST)).astype(int)

    def _add(self, place: Place, flux: float) -> None:
        x, y, reach, patches = place
        for image, x0, y0 in patches:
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
        image, left, low = self._image.under(star.xy[None])[0]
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
