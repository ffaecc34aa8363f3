"""What an image's WCS takes from other HDUs: cards, and look-up tables of distortion."""

from __future__ import annotations

import math
from collections.abc import Sequence

from astropy.io import fits

from ..model.astrometry import WCS_KEYWORD, WCSTable
from .fits_file import lenient, number, text
from .inputs import AnyWCS


def inherited_cards(own: fits.Header, primary: fits.Header | None) -> fits.Header | None:
    """The `primary` header, less its WCS if an extension has a whole one of its `own`.

    Only the date is then kept, and the frame of the axes if INHERIT asks for it.
    """
    if primary is None or primary is own or "CTYPE1" not in own:
        return primary
    kept = {"DATE-OBS", "MJD-OBS"}
    if text(own, "INHERIT") == "True":
        kept |= {"RADESYS", "RADECSYS", "EQUINOX"}
    cards = (c for c in primary.cards if c.keyword in kept or not WCS_KEYWORD.match(c.keyword))
    return fits.Header(list(cards))


def own_frame(wcs: AnyWCS | None, header: fits.Header) -> AnyWCS | None:
    """Likewise for a `CCDData`, which has mixed the two headers, and taken EPOCH for an equinox."""
    year = number(header, "EPOCH")
    is_date = "XTENSION" in header and year not in (None, 1950, 2000)
    if wcs is None or not is_date or not hasattr(wcs, "wcs") or wcs.wcs.equinox != year:
        return wcs
    wcs = wcs.deepcopy()
    wcs.wcs.radesys, wcs.wcs.equinox = "ICRS", math.nan
    return wcs


def group_cards(header: fits.Header, hdus: fits.HDUList, plane: int | None) -> dict[str, object]:
    """The cards of one `plane` of a cube whose header is the first plane's, as WFPC2's is.

    Such a file has a table, with a row for each plane and a column for each card.
    """
    tables = (hdu for hdu in hdus if type(hdu) in (fits.TableHDU, fits.BinTableHDU))
    with lenient():
        for table in tables if plane is not None else ():
            if table.header["NAXIS2"] == header.get("NAXIS3") and "CRVAL1" in table.columns.names:
                row = {name: table.data[name][plane] for name in table.columns.names}
                return {name: one for name, one in row.items() if name in header and one == one}
    return {}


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
