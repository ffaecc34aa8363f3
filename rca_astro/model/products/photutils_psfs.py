"""A field as photutils' own image models."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

from ..sampled import grid_axes, images_at, require_scalars

if TYPE_CHECKING:
    from ..field import PSFField


def to_image_psf(
    field: PSFField, x: float, y: float, *, oversampling: int | None = None, **coordinates: float
) -> ImagePSF:
    """The PSF at one point, as a model that starts there and does not vary."""
    require_scalars(x=x, y=y, **coordinates)
    image = images_at(field, x, y, oversampling, coordinates)
    return ImagePSF(image, x_0=x, y_0=y, oversampling=oversampling or field.oversampling)


def to_gridded_psf(
    field: PSFField,
    shape: tuple[int, int] | None = None,
    *,
    grid: int | tuple[int, int] = (9, 9),
    oversampling: int | None = None,
    **coordinates: float,
) -> GriddedPSFModel:
    """The PSF at a `grid` of (ny, nx) positions across an image of `shape`."""
    require_scalars(**coordinates)
    x, y = (axis.ravel() for axis in np.meshgrid(*grid_axes(field, grid, shape)))
    images = images_at(field, x, y, oversampling, coordinates)
    meta = {"grid_xypos": np.c_[x, y], "oversampling": oversampling or field.oversampling}
    return GriddedPSFModel(NDData(images, meta=meta))
