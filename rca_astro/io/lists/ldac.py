"""Catalogues that carry a stamp of each source: Source Extractor's FITS_LDAC, and its like."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ...names import list_names
from ..file_kinds import FITS
from ..fits_file import clean_header, holds_image, lenient, text
from ..input_file import open_input
from ..inputs import ImageSource, StarListSource
from .names import match_column


@dataclass(frozen=True)
class Catalogue:
    """A table with a VIGNET column, not yet read."""

    index: int
    hdu: fits.BinTableHDU
    header: fits.Header  # of the image that it was made from, as far as the file keeps that

    @property
    def stamp_shape(self) -> tuple[int, ...]:
        """(n_stars, ny, nx) of the stamps, from the table's header alone."""
        column = self.hdu.columns[match_column(self.hdu.columns.names, "VIGNET")]
        sides = re.findall(r"\d+", column.dim or "") or [column.format.repeat]
        return square((self.hdu.header["NAXIS2"], *map(int, sides[::-1])))


def square(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a VIGNET column, whose stamps some writers flatten."""
    if len(shape) == 2 and math.isqrt(shape[1]) ** 2 == shape[1]:
        return shape[0], math.isqrt(shape[1]), math.isqrt(shape[1])
    if len(shape) != 3:
        raise ValueError(f"VIGNET must hold one 2-D stamp a row, but has shape {shape}")
    return shape


def _image_header(hdu: fits.BinTableHDU) -> fits.Header:
    """The header that an LDAC_IMHEAD table holds as one cell of 80-character cards."""
    raw = np.asarray(hdu.data).tobytes().replace(b"\0", b" ").decode("ascii", "replace")
    with lenient():
        # Source Extractor's own cards can follow the image's END card.
        images = (raw[start : start + 80] for start in range(0, len(raw), 80))
        cards = [fits.Card.fromstring(image) for image in images if "=" in image]
        # Where a key comes twice, the later card is Source Extractor's.
        return clean_header(fits.Header(cards[::-1]))


def _with_image_shape(header: fits.Header) -> fits.Header:
    """`header`, in which NAXIS1 and NAXIS2 are now the image's sides, or are gone.

    In a table, as in a tile-compressed image, they count the bytes of a row and the rows.
    """
    if "TABLE" in text(header, "XTENSION") or "TFIELDS" in header or "ZNAXIS1" in header:
        for key in ("NAXIS1", "NAXIS2"):
            header.remove(key, ignore_missing=True)
            if f"Z{key}" in header:
                header[key] = header[f"Z{key}"]
    return header


def catalogues(hdus: fits.HDUList) -> dict[str, Catalogue]:
    """The tables with stamps, each under its detector's name or else its index."""
    found = []
    for index, hdu in enumerate(hdus):
        if type(hdu) is fits.BinTableHDU and match_column(hdu.columns.names, "VIGNET"):
            before = hdus[index - 1]
            header = _image_header(before) if before.name == "LDAC_IMHEAD" else None
            header = header or clean_header(hdu.header, hdus[0].header)
            found.append(Catalogue(index, hdu, _with_image_shape(header)))
    for key in ("CCDNAME", "DETECTOR", "EXTNAME"):
        names = [text(one.header, key) for one in found]
        if all(names) and len(set(names)) == len(names):
            return dict(zip(names, found, strict=True))
    return {str(one.index): one for one in found}


def choose_catalogue(hdus: fits.HDUList, key: int | str | None, name: str) -> Catalogue:
    """The table that `key` names, or else the only one with stamps."""
    found = catalogues(hdus)
    if not found:
        cure = (
            "it is an image, so use find_stars"
            if any(map(holds_image, hdus))
            else "add VIGNET(25,25) to Source Extractor's parameters, or give the image to "
            "find_stars with this list as its positions"
        )
        raise ValueError(f"{name} has no table with a VIGNET column: {cure}")
    if key is None and len(found) == 1:
        return next(iter(found.values()))
    for label, one in found.items():
        if str(key).upper() in (label.upper(), str(one.index)):
            return one
    problem = f"{len(found)} catalogues" if key is None else f"no catalogue in HDU {key!r}"
    raise ValueError(
        f"{name} has {problem}: choose one of {list_names(list(found))} with hdu= (--hdu), or "
        "fit them together with fit_focal_plane"
    )


def is_star_catalogue(source: ImageSource | StarListSource) -> bool:
    """Whether `source` is a table of stamps or the path of one, and so not an image."""
    if not isinstance(source, str | os.PathLike):
        return bool(match_column(getattr(source, "colnames", []), "VIGNET"))
    with open_input(source) as file, lenient():
        hdus = file.hdus if file.kind == FITS else []
        return not any(map(holds_image, hdus)) and bool(catalogues(hdus))
