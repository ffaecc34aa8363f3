"""One PSF as a plain FITS image, as galaxy fitters and deconvolution programs take it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from ...messages import get_logger
from ..products.drawing import Size
from ..sky_coordinates import Position, pixel_position

if TYPE_CHECKING:
    from ..field import PSFField

logger = get_logger(__name__)

OPTIONS = {"x", "y", "size", "oversampling", "pixel", "wings"}


def image_hdus(
    field: PSFField,
    *,
    x: Position | None = None,
    y: ArrayLike | None = None,
    size: Size | None = None,
    oversampling: float = 1,
    pixel: bool = True,
    wings: bool = False,
    **coordinates: Any,
) -> list[fits.PrimaryHDU]:
    """`PSFField.draw` at unit sum, with a header that says what it holds."""
    if x is None:
        raise ValueError("an image needs the PSF's position: give x and y, or a SkyCoord as x")
    column, row = pixel_position(field, x, y)
    image = field.draw(
        column, row, size, oversampling=oversampling, pixel=pixel, wings=wings, **coordinates
    )
    if not all(n % 2 for n in image.shape):
        raise ValueError(
            f"programs disagree on the centre of an image of even size: choose an odd one, "
            f"not {size}"
        )
    hdu = fits.PrimaryHDU((image / image.sum()).astype(np.float32))
    header = hdu.header
    header["PSF_X"] = float(column), "0-based pixel of the fitted image"
    header["PSF_Y"] = float(row), "0-based pixel of the fitted image"
    header["OVERSAMP"] = oversampling, "samples per detector pixel"
    header["PIXRESP"] = bool(pixel), "whether the pixel's response is included"
    whole = "total flux" if wings else "flux in the model's PSF image"
    header["FLUXFRAC"] = float(image.sum()), f"share of the {whole}"
    if field.wcs is not None:
        place = field.wcs.pixel_to_world(column, row).icrs
        scale = field.pixel_scale(column, row).value / oversampling
        header["PSF_RA"] = place.ra.deg, "[deg] ICRS"
        header["PSF_DEC"] = place.dec.deg, "[deg] ICRS"
        header["PIXSCALE"] = float(scale), "[arcsec] side of one sample"
    header["COMMENT"] = "The PSF is centred on the middle sample and sums to 1."
    logger.info(
        "The image is %d x %d samples, %g to a pixel, %s the pixel's response.",
        *image.shape[::-1], oversampling, "with" if pixel else "without",
    )  # fmt: skip
    return [hdu]
