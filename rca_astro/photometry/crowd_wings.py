"""Wings for a trial PSF in a packed field, fitted to all its sources at once.

Where a stamp holds more of its neighbours' light than of the star's own, PSF and subtraction
cannot be improved in turn: each error of the wings comes back reversed and larger. So one linear
fit of the image says how much of the trial's outskirts to keep, and what round wings to add.
"""

from __future__ import annotations

import numpy as np

from ..model.field import PSFField
from ..model.wings.halo import ramp
from .crowd import ACCURACY, Crowd
from .drawing import Painter
from .engine import noise
from .engine.sky import Spline
from .engine.stamps import Plane, blocks, draw, nearest_pixel
from .tiles import Tile, tiles

_CORE = 1.0, 1.6  # in FWHM: the core fades out between these, before most neighbours begin
_NEAR = 2.0, 3.2  # the same for the near wings, which a trial knows better than the far ones
_RING_RATIO = 1.3  # between the radii at which the wings are free
_RING_SLOPE = 4  # between those, light falls about as this power of the radius
_SKY_SPACING = 2.0  # stamps between the sky's knots: a looser sky would take up the wings
_ODD_PIXEL = 3.0  # sigmas from which a pixel loses weight, as on a galaxy or a missed star
_PASSES = 3


def _rings(radius: np.ndarray, fwhm: float) -> np.ndarray:
    """(n_rings, ny, nx) images whose sums are round wings that reach 0 in the corners."""
    first, rim = _CORE[0] * fwhm, radius.max()
    count = max(int(np.ceil(np.log(rim / first) / np.log(_RING_RATIO))), 1)
    knots, radius = (
        np.geomspace(first, max(rim, _RING_RATIO * first), count + 1),
        radius.clip(first),
    )
    tents = [np.interp(np.log(radius), np.log(knots), one) for one in np.eye(count, count + 1)]
    return np.array(tents) * (first / radius) ** _RING_SLOPE


def _light(
    crowd: Crowd, tile: Tile, painter: Painter, zones: np.ndarray, rings: np.ndarray
) -> np.ndarray:
    """Images of a tile's sources, drawn with each of the `zones` of their PSFs and each ring."""
    shape, xy = crowd.frame.data[tile.fitted].shape, crowd.xy - tile.origin
    near = ((xy > -crowd.size) & (xy < np.flip(shape) + crowd.size)).all(1)
    xy, flux = xy[near], crowd.flux[near].astype(np.float32)
    points = np.c_[xy, np.tile(list(painter.field.coordinates.values()), (len(xy), 1))]
    planes = [Plane(np.zeros(shape, np.float32)) for _ in (*zones, *rings)]
    for part in blocks(len(xy), rings[0].size):
        psfs, centres = painter.psfs(points[part], flux[part]), nearest_pixel(xy[part])
        for plane, fine in zip(planes, (*(zones[:, None] * psfs), *rings), strict=True):
            fine = np.broadcast_to(fine.astype(np.float32), psfs.shape)
            stamps = draw(fine, painter.factor, xy[part] - centres, (painter.size,) * 2)[:, 0]
            plane.add(centres, stamps * flux[part, None, None])
    return np.array([plane.image for plane in planes])


def _amounts(terms: np.ndarray, data: np.ndarray, precision: np.ndarray, sky: Spline) -> np.ndarray:
    """The robust least-squares amount of each of the images `terms` in `data`, beside a sky."""
    weight = precision
    for _ in range(_PASSES):
        # The sky is taken out of the data and of every term alike.
        normal = sky.normal(weight).toarray()
        normal += 1e-6 * normal.diagonal().mean() * np.eye(len(normal))
        images = [data, *terms]
        levels = np.linalg.solve(normal, np.transpose([sky.adjoint(weight * i) for i in images]))
        flat = np.array(
            [(i - sky.image(one)).ravel() for i, one in zip(images, levels.T, strict=True)]
        )
        products = (flat * weight.ravel()).astype(float) @ flat.T
        amounts = np.linalg.lstsq(products[1:, 1:], products[1:, 0])[0]
        misfit = (flat[0] - amounts @ flat[1:]).reshape(data.shape) ** 2 * precision
        weight = (precision / np.maximum(misfit / _ODD_PIXEL**2, 1)).astype(np.float32)
    return amounts


def with_fitted_wings(field: PSFField, crowd: Crowd) -> PSFField:
    """The core of `field`, with the wings that best explain a fitted `crowd`'s fullest tile."""
    frame, fwhm, factor = crowd.frame, crowd.settings.fwhm, field.oversampling
    dy, dx = ((np.arange(n) - n // 2) / factor for n in field.components.shape[1:])
    radius = np.hypot(dx, dy[:, None])
    beyond_core, far = (ramp(radius / fwhm, *edge) for edge in (_CORE, _NEAR))
    zones, rings = np.array([1 - beyond_core, beyond_core - far, far]), _rings(radius, fwhm)

    stars, shape = crowd.xy[: crowd.n_stars], frame.data.shape
    tile = max(tiles(shape, crowd.size), key=lambda one: np.sum(one.depth(stars, shape) >= 0))
    terms = _light(crowd, tile, Painter(field, None, frame.scale, tile.origin), zones, rings)
    data, error = frame.data[tile.fitted], frame.error[tile.fitted]
    variance = noise.variance(error**2, terms[0], 1 / frame.gain if frame.gain else 0.0, ACCURACY)
    precision = ~(frame.mask | frame.saturated)[tile.fitted] / variance
    amounts = _amounts(terms, data, precision, Spline(data.shape, _SKY_SPACING * crowd.size))
    kept, added = np.split(amounts / amounts[0], [len(zones)])

    components = field.components.copy()
    components[0] = components[0].clip(0)  # as it was drawn, and with a sum of 1
    light = components[0].sum() / factor**2
    components *= np.tensordot(kept, zones, 1)
    components[0] += light * np.tensordot(added, rings, 1)
    return field.replace(components=components)
