"""Stars drawn with a PSF field: each with its own PSF, and the bright ones with their haloes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.field import PSFField
from ..model.synthesis import psf_images
from ..model.wings import wings_of
from ..model.wings.halo import JOIN, ramp
from ..model.wings.rings import RING_STEP
from ..numerics.parallel import long_blocks
from .planes import Plane, middle, nearest_pixel
from .stamps import draw

if TYPE_CHECKING:
    from ..model.spectra import SEDLike

_FAINTEST_HALO = 0.05  # in sigmas of a pixel; fainter light is left to the sky
MIN_HALO = 0.2  # likewise, at its brightest: a fainter halo, or change of one, is not drawn at all
_HALO_STEP = 2 * RING_STEP  # between the logarithms of the radii that haloes are drawn out to


class Painter:
    """A field's stars on the pixels of an image, or of its part that starts at `origin` (x, y).

    A *point* is a row of x, y and the field's other coordinates. Fluxes are in multiples of `unit`
    of the image's own, which is about the noise of a pixel.
    """

    def __init__(self, field: PSFField, unit: float) -> None:
        self.field, self.wings, self.unit, self.origin = field, wings_of(field), unit, np.zeros(2)
        self.factor, self.fine_shape = field.oversampling, field.components.shape[1:]
        self.size = -(-max(self.fine_shape) // self.factor) | 1
        self.brightness, wings = field.brightness, self.wings
        #: The light of a unit star in a pixel where its halo starts
        self.rim_light = abs(float(np.interp(wings.rim, wings.radii, wings.radial[0])))
        dy, dx = ((np.arange(n) - n // 2) / self.factor for n in self.fine_shape)
        self._inner_haloes = wings.profiles(dx, dy[:, None]).reshape(-1, dx.size * dy.size)

    def at(self, origin: np.ndarray) -> Painter:
        """The same for a part of its image."""
        moved = copy(self)
        moved.origin = self.origin + origin
        return moved

    def points(self, xy: np.ndarray) -> np.ndarray:
        """Positions, with the field's default for each of its other coordinates."""
        return np.c_[xy, np.tile(list(self.field.coordinates.values()), (len(xy), 1))]

    def arguments(self, points: np.ndarray) -> dict[str, Any]:
        """Points as the keywords of the field's methods."""
        x, y = (points[:, :2] + self.origin).T
        return {"x": x, "y": y, **dict(zip(self.field.coordinates, points[:, 2:].T, strict=True))}

    def _amplitudes(self, points: np.ndarray) -> np.ndarray:
        return self.wings.amplitudes(*(points[:, :2] + self.origin).T).astype(np.float32)

    def inner_haloes(self, points: np.ndarray) -> np.ndarray:
        """The halo of each unit star, on the samples of the PSF image."""
        return (self._amplitudes(points) @ self._inner_haloes).reshape(-1, *self.fine_shape)

    def psfs(
        self, points: np.ndarray, flux: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The fine PSF image of each star, which fades out as its halo fades in."""
        weights, components = self.field.weights(**self.arguments(points)), self.field.components
        if self.brightness is not None:
            weights, components = self.brightness.expand(weights, components, flux * self.unit)
        weights, components = weights.astype(np.float32), components.astype(np.float32)
        images = np.empty((len(points), *self.fine_shape), np.float32) if out is None else out
        for part in long_blocks(len(points), components[0].size):
            images[part] = psf_images(weights[part, None], components, self.factor)[:, 0]
            images[part] += self.inner_haloes(points[part])
            images[part] *= self.wings.taper.astype(np.float32)
        return images

    def centred(self, xy: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) faint unit stars with the PSFs of `xy`, each in the middle of a pixel."""
        psfs = self.psfs(self.points(xy), np.zeros(len(xy)))
        return draw(psfs, self.factor, np.zeros((len(xy), 2)), (size, size))[:, 0]

    def haloes(self, xy: np.ndarray, centres: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) light of unit stars about `centres`, less what `psfs` hold of it."""
        dx, dy = (np.arange(size) - size // 2 - (xy - centres).T[..., None]).astype(np.float32)
        terms = self.wings.profiles(dx[:, None], dy[:, :, None])
        light = np.einsum("nk,knyx->nyx", self._amplitudes(xy), terms)
        inner = min(size, self.size + 2)
        part = slice(size // 2 - inner // 2, size // 2 - inner // 2 + inner)
        radius = np.sqrt(dx[:, None, part] ** 2 + dy[:, part, None] ** 2)
        middle(light, inner)[...] *= ramp(radius, JOIN * self.wings.rim, self.wings.rim)
        return light

    def halo_radii(self, flux: np.ndarray) -> np.ndarray:
        """How far out, in pixels, the halo of each flux matters; 0 if it nowhere does."""
        reach = self.wings.reach(_FAINTEST_HALO / (abs(flux) + 1e-9))
        steps = np.ceil(np.log(reach / self.wings.rim) / _HALO_STEP - 1e-6)
        shows = (steps > 0) & (abs(flux) * self.rim_light > MIN_HALO)
        return self.wings.rim * np.exp(steps * _HALO_STEP) * shows

    def add_haloes(
        self,
        planes: Sequence[Plane],
        xy: np.ndarray,
        flux: np.ndarray,
        change: np.ndarray | None = None,
    ) -> None:
        """Add haloes, out to where those of a flux `change` (by default `flux`) cease to matter."""
        centres, shape = nearest_pixel(xy), np.flip(planes[0].image.shape)
        radii = self.halo_radii(flux if change is None else change)
        radii *= radii > np.maximum(-centres, centres - shape).max(1)  # it must reach the image
        for radius in np.unique(radii[radii > 0]):
            rows = np.flatnonzero(radii == radius)
            farthest = np.maximum(abs(centres[rows]), abs(centres[rows] - shape)).max()
            size = 2 * int(min(radius, farthest)) + 1
            within = _disc(size, radius)
            for part in long_blocks(len(rows), 2 * size**2):
                some = rows[part]
                light = self.haloes(xy[some], centres[some], size)
                light *= flux[some, None, None].astype(np.float32)
                light *= within
                for plane in planes:
                    plane.add(centres[some], light)

    def _cores(
        self, points: np.ndarray, flux: np.ndarray, centres: np.ndarray, size: int
    ) -> np.ndarray:
        offsets = points[:, :2] - centres
        stamps = draw(self.psfs(points, flux), self.factor, offsets, (size, size))[:, 0]
        return stamps * flux[:, None, None].astype(np.float32)

    def add_stars(self, plane: Plane, points: np.ndarray, flux: np.ndarray) -> None:
        """Add whole stars to an image."""
        centres = nearest_pixel(points[:, :2])
        for part in long_blocks(len(points), self.field.components[0].size):
            plane.add(
                centres[part], self._cores(points[part], flux[part], centres[part], self.size)
            )
        self.add_haloes([plane], points[:, :2], flux)

    def stamps(
        self, points: np.ndarray, flux: np.ndarray, centres: np.ndarray, size: int
    ) -> np.ndarray:
        """(n, size, size) the light that `add_stars` gives each star about the pixels `centres`."""
        light, radii = np.zeros((len(points), size, size), np.float32), self.halo_radii(flux)
        core = min(size, self.size + 2 * int(abs(points[:, :2] - centres).max(initial=0) + 1))
        for part in long_blocks(len(points), max(self.field.components[0].size, size**2)):
            middle(light, core)[part] = self._cores(points[part], flux[part], centres[part], core)
            rows = part.start + np.flatnonzero(radii[part])
            haloes = self.haloes(points[rows, :2], centres[rows], size) * flux[rows, None, None]
            light[rows] += haloes * _disc(size, radii[rows, None, None])
        return light


def _disc(size: int, radius: np.ndarray) -> np.ndarray:
    steps = np.arange(size) - size // 2
    return steps**2 + steps[:, None] ** 2 < radius**2


def render(
    field: PSFField,
    shape: tuple[int, int],
    xy: ArrayLike,
    flux: ArrayLike,
    *,
    coordinates: Mapping[str, ArrayLike] | None = None,
    sed: SEDLike | None = None,
    noise: float | None = None,
    origin: ArrayLike = (0, 0),
) -> np.ndarray:
    """An image of stars at (n, 2) `xy`, whose `flux` is that within the PSF image.

    Haloes are drawn until they are far below `noise`, a pixel's sigma. By default that is a
    ten-thousandth of the faintest star's flux. `origin` is as for `Scene.use_psf`.
    """
    if sed is not None:
        field = field.for_sed(sed)
    xy = np.asarray(xy, float).reshape(-1, 2)
    flux = np.broadcast_to(np.asarray(flux, float), len(xy))
    given = {**field.coordinates, **(coordinates or {})}
    points = np.column_stack([xy, *(np.broadcast_to(v, len(xy)) for v in given.values())])
    if not flux.any():
        return np.zeros(shape)
    unit = noise or 1e-4 * float(abs(flux[flux != 0]).min())
    plane = Plane.zeros(shape)
    Painter(field, unit).at(np.asarray(origin)).add_stars(plane, points, flux / unit)
    return plane.image * np.float64(unit)
