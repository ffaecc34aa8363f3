"""The types of what users hand in: images, maps and star lists."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io import fits
    from astropy.nddata import Cutout2D, NDData, NDUncertainty
    from astropy.table import Table
    from astropy.units import Quantity
    from astropy.wcs import WCS
    from astropy.wcs.wcsapi import BaseHighLevelWCS

    from .exposure import Exposure

#: The name of a file.
FilePath: TypeAlias = str | os.PathLike[str]
#: Pixels in memory. An array may be masked or a Quantity.
Pixels: TypeAlias = "ArrayLike | NDData | Cutout2D"
#: An HDU that holds an image.
ImageHDU: TypeAlias = "fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU"
#: An image, in a file or in memory.
ImageSource: TypeAlias = "FilePath | fits.HDUList | ImageHDU | Pixels | Exposure"
#: An HDU, by its index, its name or (EXTNAME, EXTVER).
HDUKey: TypeAlias = int | str | tuple[str, int]
#: One number: bare, in the image's unit, or with a unit of its own.
Number: TypeAlias = "float | Quantity"
#: A FITS WCS, or any other that follows astropy's shared interface, as gwcs does.
AnyWCS: TypeAlias = "WCS | BaseHighLevelWCS"
#: A noise map or a mask: pixels, one number, a file, an HDU's name, or False for none.
MapSource: TypeAlias = "FilePath | ImageHDU | Pixels | NDUncertainty | float | bool"
#: Stars' positions: a file, a table or its columns, sky coordinates, or (n, 2) pixels.
StarListSource: TypeAlias = "FilePath | Table | Mapping[str, ArrayLike] | SkyCoord | ArrayLike"
