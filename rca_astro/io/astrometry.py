"""The look-up tables of distortion that an image's WCS keeps in other HDUs."""

from __future__ import annotations

from collections.abc import Sequence

from astropy.io import fits

from ..model.astrometry import WCSTable
from .fits_file import lenient, text


def _table_names(header: fits.Header) -> set[str]:
    """The names of the HDUs in which a header's WCS keeps look-up tables."""
    names = set()
    for axis in (1, 2):
        if text(header, f"CPDIS{axis}").upper() == "LOOKUP":
            names.add("WCSDVARR")
        if f"D2IMDIS{axis}" in header or "AXISCORR" in header:
            names.add("D2IMARR")
        if text(header, f"CTYPE{axis}").endswith("-TAB"):
            names.add(text(header, f"PS{axis}_0").upper())
    return names


def wcs_tables(header: fits.Header, hdus: fits.HDUList) -> tuple[WCSTable, ...]:
    """Copies, in memory, of the HDUs that the WCS of `header` needs."""
    names = _table_names(header)
    with lenient():
        return tuple(hdu.copy() for hdu in hdus if hdu.name in names) if names else ()


def missing_tables(header: fits.Header, tables: Sequence[WCSTable]) -> list[str]:
    """The HDUs that the WCS needs and does not have, as when an image was saved by itself."""
    return sorted(_table_names(header) - {table.name for table in tables})
