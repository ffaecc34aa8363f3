"""A field as plain images: at one point, on another sampling, or on a grid of positions."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..limits import check_values
from ..numerics.sampling import lanczos_matrix

if TYPE_CHECKING:
    from .field import PSFField

_MAX_STAR_OVERHANG = 0.1  # of an image's side: no star that was used lies so far beyond it


def require_scalars(**values: Any) -> None:
    """Refuse arrays where a result describes one point."""
    for name, value in values.items():
        if np.ndim(value) or not np.isfinite(value):
            raise ValueError(f"{name} must be one finite number here, not {value}")


def images_at(
    field: PSFField, x: Any, y: Any, oversampling: int | None, coordinates: Mapping[str, Any]
) -> np.ndarray:
    """`PSFField.psf`, at `oversampling` samples a pixel if that is given."""
    own = field.oversampling
    factor = own if oversampling is None else oversampling
    if not isinstance(factor, Integral) or factor < 1:
        raise ValueError(f"oversampling must be a whole number, 1 or more, not {oversampling}")
    count = np.broadcast(x, y, *coordinates.values()).size
    values = count * field.components[0].size * max(factor / own, 1) ** 2
    check_values(values, f"{count} images at oversampling {factor}")
    images = field.psf(x, y, **coordinates)
    if factor == own:
        return images

    def matrix(samples: int) -> np.ndarray:
        half = ((samples // 2 + 1) * factor - 1) // own  # as far as RCAPSF is not 0
        return lanczos_matrix(np.arange(-half, half + 1) * own / factor, samples)

    return matrix(images.shape[-2]) @ images @ matrix(images.shape[-1]).T


def fitted_shape(field: PSFField) -> tuple[int, int] | None:
    """(ny, nx) of the image that was fitted, or None if the stars came with none.

    Some version 1 files hold a table's or a compressed image's NAXIS instead. Their stars show it.
    """
    shape = field.meta.get("stars", {}).get("image_shape")
    if shape is None:
        return None
    stars = field.stars
    if {"x", "y", "used"} <= set(stars.colnames):
        used = np.c_[stars["y"], stars["x"]][stars["used"]]
        if np.any(used > np.multiply(shape, 1 + _MAX_STAR_OVERHANG)):
            return None
    return shape[0], shape[1]


def extent(field: PSFField, shape: tuple[int, int] | None = None) -> np.ndarray:
    """The lowest and the highest (x, y) of an image of `shape`, by default the fitted one.

    For stars that came with no image, it is the region in which the PSF varies.
    """
    shape = fitted_shape(field) if shape is None else shape
    if shape is None:
        return np.array(field.weight_map.bounds[:, :2], dtype=float)
    if np.shape(shape) != (2,) or min(shape) < 1:
        raise ValueError(f"shape must be the image's (ny, nx), not {shape}")
    return np.array([(0, 0), (shape[1] - 1, shape[0] - 1)], dtype=float)


def grid_axes(
    field: PSFField, grid: int | tuple[int, int], shape: tuple[int, int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Whole-pixel x and y of a `grid` of (ny, nx) positions that spans the `extent`."""
    counts = np.ravel(grid)
    if counts.size not in (1, 2) or counts.dtype.kind not in "iu" or not all(counts >= 2):
        raise ValueError(f"grid must be (ny, nx) PSFs, at least 2 each way, not {grid}")
    values = np.prod(np.resize(counts, 2), dtype=float) * field.components[0].size
    check_values(values, f"a grid of {grid} PSFs")
    low, high = extent(field, shape)
    x, y = (
        np.linspace(np.floor(start), max(np.ceil(stop), np.floor(start) + count - 1), count).round()
        for start, stop, count in zip(low, high, np.resize(counts, 2)[::-1], strict=True)
    )
    return x, y
