"""`Wings`: a smooth halo that carries the PSF on from the rim of its image."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ...numerics.arrays import centred_indices, freeze_arrays

FAR_SLOPE = 3.0  # diffraction at a pupil's edge falls as r**-3, and aureoles nearly so
JOIN = 0.75  # of the rim's radius: where the halo starts to take over from the PSF image
_PATTERN_WEIGHT = 0.25  # a thin spike must be four times as bright as a halo to matter as much


def ramp(radius: ArrayLike, start: float, stop: float) -> np.ndarray:
    """0 up to `start` and 1 from `stop` on, with no kink."""
    t = np.clip((np.asarray(radius) - start) / (stop - start), 0, 1)
    return t * t * (3 - 2 * t)


def on_grid(values: np.ndarray, extent: np.ndarray, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """(ny, nx, n) `values` on a grid that spans `extent`, interpolated to (..., n) at x, y."""
    points = np.stack(np.broadcast_arrays(x, y), -1).astype(float)
    if not np.isfinite(points).all():
        raise ValueError("positions must be finite; drop those that are not")
    cells = np.array(values.shape[1::-1]) - 1
    place = ((points - extent[0]) / np.maximum(extent[1] - extent[0], 1e-9)).clip(0, 1) * cells
    corner = np.minimum(place.astype(int), cells - 1)
    i, j = corner[..., 0], corner[..., 1]
    u, v = (place - corner)[..., :1], (place - corner)[..., 1:]
    below = values[j, i] * (1 - u) + values[j, i + 1] * u
    above = values[j + 1, i] * (1 - u) + values[j + 1, i + 1] * u
    return below * (1 - v) + above * v


def annuli(side: int) -> np.ndarray:
    """(side, side) each pixel's distance from the middle one, to the nearest pixel."""
    return np.rint(np.hypot(*centred_indices((side, side)))).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Wings:
    """What makes a PSF image whole: a star is ``flux_fit * (taper * psf + halo)``.

    The halo is a sum of a few round profiles, whose amplitudes vary across the field. The first
    is the mean, and carries the `pattern` of spikes and speckles. Within the PSF image the halo is
    small: it puts right the mean of each ring, which stamps cannot tell from their sky.

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> from rca_astro.model.wings import wings_of
    >>> total, error = wings_of(PSFField.read("psf.fits")).total(100, 200)
    >>> print(1 < total < 1.1)
    True
    """

    radii: np.ndarray  #: (n_radii,) pixels, in equal ratios. Further out, light falls as r**-3.
    radial: np.ndarray  #: (n_terms, n_radii) light in a pixel, per unit of ``flux_fit``.
    extent: np.ndarray  #: (2, 2) lowest and highest (x, y) of the two grids that follow.
    amplitude_grid: np.ndarray  #: (ny, nx, n_terms).
    total_grid: np.ndarray  #: (ny, nx, 2) total flux per unit of ``flux_fit``, and its error.
    taper: np.ndarray  #: Shaped like the PSF image: 1 in the middle, and 0 from the rim on.
    rim: float  #: Radius in pixels of the largest circle in the PSF image.
    #: (m, m) light in the pixels about a star, beyond that of its ring; empty if the halo is round.
    pattern: np.ndarray
    measured_radius: float  #: How far out stars showed the halo, in pixels; 0 if none did.
    note: str  #: How the wings were found, in a sentence.

    def __post_init__(self) -> None:
        freeze_arrays(self, pattern=np.float32)

    def total(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The total flux of a star at (x, y) per unit of ``flux_fit``, and its one-sigma error."""
        values = on_grid(self.total_grid, self.extent, x, y)
        return values[..., 0][()], values[..., 1][()]

    def amplitudes(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """(..., n_terms) factors of the `profiles` for stars at (x, y). The first is 1."""
        return on_grid(self.amplitude_grid, self.extent, x, y)

    def profiles(self, dx: ArrayLike, dy: ArrayLike, terms: int | None = None) -> np.ndarray:
        """(n_terms, ...) light in the pixels (dx, dy) from a star, of the first `terms` or all."""
        return self._draw(self.radial[:terms], *_offsets(dx, dy, np.float32))

    def halo(self, x: float, y: float, dx: ArrayLike, dy: ArrayLike) -> np.ndarray:
        """The halo's light in the pixels (dx, dy) from one star at (x, y)."""
        profile = self.amplitudes(x, y) @ self.radial
        return self._draw(profile[None], *_offsets(dx, dy, None))[0]

    def _draw(self, radial: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Each of some `radial` profiles at the offsets. The first gets the pattern."""
        first, last = float(self.radii[0]), float(self.radii[-1])
        squares = np.maximum(dx * dx + dy * dy, first**2)
        place = np.log(squares / first**2) * (0.5 / float(np.log(self.radii[1] / first)))
        index = np.minimum(place.astype(np.intp), len(self.radii) - 2)
        table = radial.astype(squares.dtype)
        step = np.minimum(place - index.astype(squares.dtype), 1)
        light = np.diff(table).take(index, 1)
        light *= step
        light += table.take(index, 1)
        if squares.size and squares.max() > last**2:
            light *= np.minimum(last**2 / squares, 1) ** (FAR_SLOPE / 2)
        if self.pattern.size:
            light[0] += self._pattern_at(dx, dy)
        return light

    @cached_property
    def _padded_pattern(self) -> np.ndarray:
        return np.pad(self.pattern, 2)

    def _pattern_at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The pattern, interpolated linearly. Offsets that broadcast are worked on only once."""
        table, side = self._padded_pattern.ravel(), len(self._padded_pattern)
        (u, x), (v, y) = (np.modf((one + side // 2).clip(0, side - 2)) for one in (dx, dy))
        at = y.astype(np.intp) * side + x.astype(np.intp)
        below, above = (
            table[row:].take(at) * (1 - u) + table[row + 1 :].take(at) * u for row in (0, side)
        )
        return below + (above - below) * v

    @cached_property
    def _envelope(self) -> np.ndarray:
        """The brightest that the mean halo gets at each radius or beyond, with its pattern."""
        light = abs(self.radial[0])
        if side := len(self.pattern):
            rings = np.arange(side // 2 + 1)
            brightest = ndimage.maximum(self.pattern, annuli(side), rings)
            light += _PATTERN_WEIGHT * np.interp(self.radii, rings, brightest)
        return np.maximum.accumulate(light[::-1])[::-1]

    def reach(self, level: ArrayLike) -> np.ndarray:
        """The radius in pixels, at least the rim's, beyond which the mean halo is under `level`."""
        return np.maximum(np.interp(np.negative(level), -self._envelope, self.radii), self.rim)

    def light_within(self, x: ArrayLike, y: ArrayLike, radius: ArrayLike) -> np.ndarray:
        """The halo's light within `radius` pixels of stars at (x, y). The arguments broadcast."""
        radius = np.asarray(radius, float)
        summed, beyond = cumulative(self.radii, self.radial)
        far = 1 - (self.radii[-1] / np.maximum(radius, self.radii[-1])) ** (FAR_SLOPE - 2)
        terms = [
            np.interp(radius**2, np.r_[0, self.radii**2], np.r_[0, inner]) + outer * far
            for inner, outer in zip(summed, beyond, strict=True)
        ]
        return np.sum(self.amplitudes(x, y) * np.stack(terms, -1), -1)


def cumulative(radii: np.ndarray, radial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The light of (..., n_radii) profiles within each of the `radii`, and beyond the last."""
    in_ring = 2 * np.pi * radii**2 * radial
    summed = (in_ring.cumsum(-1) - (in_ring + in_ring[..., :1]) / 2) * np.log(radii[1] / radii[0])
    summed += in_ring[..., :1] / 2  # it is level within the first radius
    return summed, in_ring[..., -1] / (FAR_SLOPE - 2)


def _offsets(dx: ArrayLike, dy: ArrayLike, kind: type | None) -> tuple[np.ndarray, np.ndarray]:
    """Offsets as floats of one `kind`; by default, float32 only if they are."""
    kind = kind or (np.float32 if np.asarray(dx).dtype == np.float32 else np.float64)
    return np.asarray(dx, kind), np.asarray(dy, kind)
