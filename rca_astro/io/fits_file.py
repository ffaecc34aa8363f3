"""The cards and pixels of FITS HDUs, as instruments write them."""

from __future__ import annotations

import copy
import math
from contextlib import AbstractContextManager

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .. import limits
from ..exceptions import ignoring_warnings
from .inputs import ImageHDU

_STRUCTURAL = {"SIMPLE", "XTENSION", "BITPIX", "EXTEND", "EXTNAME", "EXTVER", "BSCALE", "BZERO"}


def lenient() -> AbstractContextManager[None]:
    """Silence astropy's remarks on headers that bend the standard: users cannot act on them."""
    return ignoring_warnings(AstropyWarning)


def check_image_shape(shape: tuple[int, ...], name: str) -> None:
    """Refuse an image whose planes are past the limit."""
    if math.prod(shape[-2:]) > limits.MAX_IMAGE_PIXELS:
        raise ValueError(
            f"{name} has {' x '.join(map(str, shape[::-1]))} pixels, past the limit of "
            f"{limits.MAX_IMAGE_PIXELS:,}: cut it into tiles, as with astropy.nddata.Cutout2D"
        )


def read_pixels(hdu: ImageHDU, name: str, plane: int | None = None) -> np.ndarray:
    """One 2-D plane of an image HDU, masked where it is BLANK. The HDU keeps no copy."""
    index = plane_index(hdu.shape, name, plane)
    on_disk = "data" not in vars(hdu) and hdu.fileinfo() is not None
    try:
        with lenient():
            pixels = (hdu.section if on_disk else hdu.data)[index]
    except MemoryError:
        raise
    except Exception as error:  # each tile codec raises a type of its own
        raise OSError(
            f"the pixels of {name} cannot be read, so it is truncated, damaged or closed ({error})"
        ) from error
    blank = number(hdu.header, "BLANK")
    if blank is not None and pixels.dtype.kind in "iu":
        zero = 2 ** (8 * pixels.dtype.itemsize - 1) if pixels.dtype.kind == "u" else 0
        return np.ma.masked_equal(pixels, int(blank) + (zero if pixels.itemsize > 1 else 0))
    return pixels


def plane_index(shape: tuple[int, ...], name: str, plane: int | None) -> tuple[int | slice, ...]:
    """The index that takes a 2-D image from an array of this shape."""
    if len(shape) < 2 or min(shape[-2:]) < 2:
        raise ValueError(f"{name} has shape {shape}, but an image has two axes")
    check_image_shape(shape, name)
    count = math.prod(shape[:-2])
    if plane is None and count != 1:
        raise ValueError(
            f"{name} is a cube of shape {shape}: choose a plane from 0 to {count - 1} with "
            "plane= (--plane), or pass star stamps to Stars"
        )
    if plane is not None and plane not in range(count):
        raise ValueError(f"{name} has planes 0 to {count - 1}, so there is no plane {plane!r}")
    leading = np.unravel_index(int(plane or 0), shape[:-2]) if shape[:-2] else ()
    return (*map(int, leading), slice(None), slice(None))


def clean_header(own: fits.Header, primary: fits.Header | None = None) -> fits.Header:
    """The readable cards of a header, then those that it inherits from the primary one."""
    cards: dict[str, fits.Card] = {}
    with lenient():
        for header in (own, primary or fits.Header()):
            for original in header.cards:
                key = original.keyword
                structural = header is not own and (key in _STRUCTURAL or key.startswith("NAXIS"))
                if key in ("", "COMMENT", "HISTORY") or key in cards or structural:
                    continue
                try:
                    card = copy.copy(original)
                    card.verify("silentfix")
                    if card.value is not fits.card.UNDEFINED:
                        cards[key] = card
                except (fits.VerifyError, ValueError):
                    continue
        return fits.Header(list(cards.values()))


def text(header: fits.Header, key: str) -> str:
    """A card's value as text; empty if it is absent or unreadable."""
    try:
        value = header.get(key)
    except fits.VerifyError:
        return ""
    return "" if value is None else str(value).strip()


def number(header: fits.Header, key: str) -> float | None:
    """A card's value if it is a finite number, quoted or not."""
    try:
        value = float(text(header, key))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def positive_card(header: fits.Header, *keys: str) -> tuple[str, float] | None:
    """The first of `keys` whose value is a positive number, and that value."""
    return next(((key, value) for key in keys if (value := number(header, key) or 0) > 0), None)


def holds_image(hdu: ImageHDU | fits.BinTableHDU | fits.TableHDU) -> bool:
    """Whether an HDU is an image of at least 2 x 2 pixels, or a cube of them."""
    return bool(hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape[-2:]) >= 2)
