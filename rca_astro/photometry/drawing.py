"""Stars drawn with a PSF field: each with its own PSF, and the bright ones with their haloes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.field import PSFField
from ..model.synthesis import psf_images
from ..model.wings import Wings, wings_of
from ..model.wings.halo import JOIN, ramp
from .engine.stamps import Plane, blocks, draw, middle, nearest_pixel

if TYPE_CHECKING:
    from ..model.spectra import SEDLike

FAINTEST_HALO = 0.05  # in sigmas of a pixel; fainter light is left to the sky
_HALO_STEP = 1.5  # between the sizes that haloes are drawn at


class Painter:
    """A field's stars on the pixels of an image, or of its part that starts at `origin` (x, y).

    A *point* is a row of x, y and the field's other coordinates. Fluxes are in multiples of `unit`
    of the image's own, which is about the noise of a pixel. Without `wings`, a star ends where its
    PSF image does.
    """

    def __init__(
        self, field: PSFField, wings: Wings | None, unit: float, origin: ArrayLike = (0, 0)
    ) -> None:
        self.field, self.wings, self.unit, self.origin = field, wings, unit, np.asarray(origin)
        self.factor, self.fine_shape = field.oversampling, field.components.shape[1:]
        self.size = -(-max(self.fine_shape) // self.factor) | 1
        self.brightness = field.brightness
        self.rim = 0.0  # the light of a unit star in a pixel where its halo starts
        if wings is not None:
            self.rim = abs(float(np.interp(wings.rim, wings.radii, wings.radial[0])))
            dy, dx = ((np.arange(n) - n // 2) / self.factor for n in self.fine_shape)
            self._inner_haloes = wings.profiles(dx, dy[:, None]).reshape(-1, dx.size * dy.size)

    def at(self, origin: np.ndarray) -> Painter:
        """The same for another part of the image."""
        moved = copy(self)
        moved.origin = origin
        return moved

    def arguments(self, points: np.ndarray) -> dict[str, Any]:
        """Points as the keywords of the field's methods."""
        x, y = (points[:, :2] + self.origin).T
        return {"x": x, "y": y, **dict(zip(self.field.coordinates, points[:, 2:].T, strict=True))}

    def _amplitudes(self, points: np.ndarray) -> np.ndarray:
        assert self.wings is not None
        return self.wings.amplitudes(*(points[:, :2] + self.origin).T).astype(np.float32)

    def psfs(
        self, points: np.ndarray, flux: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The fine PSF image of each star. With wings, it fades out as the halo fades in."""
        weights, components = self.field.weights(**self.arguments(points)), self.field.components
        if self.brightness is not None:
            weights, components = self.brightness.expand(weights, components, flux * self.unit)
        weights, components = weights.astype(np.float32), components.astype(np.float32)
        images = np.empty((len(points), *self.fine_shape), np.float32) if out is None else out
        for part in blocks(len(points), components[0].size):
            images[part] = psf_images(weights[part, None], components, self.factor)[:, 0]
            if self.wings is not None:
                haloes = self._amplitudes(points[part]) @ self._inner_haloes
                images[part] += haloes.reshape(-1, *self.fine_shape)
                images[part] *= self.wings.taper.astype(np.float32)
        return images

    def haloes(self, xy: np.ndarray, centres: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) light of unit stars about `centres`, less what `psfs` hold of it."""
        assert self.wings is not None
        dx, dy = (np.arange(size) - size // 2 - (xy - centres).T[..., None]).astype(np.float32)
        terms = self.wings.profiles(dx[:, None], dy[:, :, None])
        light = np.einsum("nk,knyx->nyx", self._amplitudes(xy), terms)
        inner = min(size, self.size + 2)
        part = slice((size - inner) // 2, (size + inner) // 2)
        radius = np.sqrt(dx[:, None, part] ** 2 + dy[:, part, None] ** 2)
        middle(light, inner)[...] *= ramp(radius, JOIN * self.wings.rim, self.wings.rim)
        return light

    def add_haloes(
        self,
        planes: Sequence[Plane],
        xy: np.ndarray,
        flux: np.ndarray,
        change: np.ndarray | None = None,
    ) -> None:
        """Add haloes, out to where those of a flux `change` (by default `flux`) cease to matter."""
        if self.wings is None or not len(xy):
            return
        centres = nearest_pixel(xy)
        reach = self.wings.reach(FAINTEST_HALO / (abs(flux if change is None else change) + 1e-9))
        farthest = np.maximum(abs(centres), abs(centres - np.flip(planes[0].image.shape))).max(1)
        steps = np.log(np.minimum(reach, farthest) / self.wings.rim) / np.log(_HALO_STEP)
        nearest = np.maximum(-centres, centres - np.flip(planes[0].image.shape)).max(1)
        steps = np.ceil(steps - 1e-6) * (reach > nearest)
        for step in np.unique(steps[steps > 0]):
            rows = np.flatnonzero(steps == step)
            size = 2 * round(self.wings.rim * _HALO_STEP**step) + 1
            for part in blocks(len(rows), 2 * size**2):
                some = rows[part]
                light = self.haloes(xy[some], centres[some], size)
                light *= flux[some, None, None].astype(np.float32)
                for plane in planes:
                    plane.add(centres[some], light)


def render(
    field: PSFField,
    shape: tuple[int, int],
    xy: ArrayLike,
    flux: ArrayLike,
    *,
    coordinates: Mapping[str, ArrayLike] | None = None,
    sed: SEDLike | None = None,
    noise: float | None = None,
) -> np.ndarray:
    """An image of stars at (n, 2) `xy`, whose `flux` is that within the PSF image.

    Haloes are drawn until they are far below `noise`, a pixel's sigma. By default that is a
    thousandth of the faintest star's flux.
    """
    if sed is not None:
        field = field.for_sed(sed)
    xy = np.asarray(xy, float).reshape(-1, 2)
    flux = np.broadcast_to(np.asarray(flux, float), len(xy))
    given = {**field.coordinates, **(coordinates or {})}
    points = np.column_stack([xy, *(np.broadcast_to(v, len(xy)) for v in given.values())])
    if not flux.any():
        return np.zeros(shape)
    unit = noise or 1e-3 * float(abs(flux[flux != 0]).min())
    painter, plane = Painter(field, wings_of(field), unit), Plane(np.zeros(shape, np.float32))
    flux, centres = (flux / unit).astype(np.float32), nearest_pixel(xy)
    for part in blocks(len(xy), field.components[0].size):
        psfs = painter.psfs(points[part], flux[part])
        stamps = draw(psfs, painter.factor, xy[part] - centres[part], (painter.size,) * 2)[:, 0]
        plane.add(centres[part], stamps * flux[part, None, None])
    painter.add_haloes([plane], xy, flux)
    return plane.image * np.float64(unit)
