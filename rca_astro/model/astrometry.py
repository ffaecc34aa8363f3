"""An image's WCS, kept as FITS cards and parsed only when it is needed.

Importing `astropy.wcs` takes longer than many fits, so a fit only copies the cards.
"""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy.io import fits

from ..exceptions import ignoring_warnings
from ..messages import get_logger
from .sky_frames import in_known_frame

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from astropy.wcs.wcsapi import BaseHighLevelWCS

logger = get_logger(__name__)

WCSTable: TypeAlias = fits.ImageHDU | fits.BinTableHDU

WCS_KEYWORD = re.compile(
    r"WCSAXES|WCSNAME|CRPIX|CRVAL|CDELT|CROTA|CTYPE|CUNIT|(CD|PC|PV|PS)\d|PROJP|L(ON|AT)POLE"
    r"|RADE(C)?SYS|EQUINOX|EPOCH|(MJD|DATE)-OBS"
    r"|[AB]P?_|C[PQ]DIS|C[PQ]ERR|D[PQ]\d|DVERR|D2IM|AXISCORR"  # SIP, and lookup tables
    r"|WAT\d|PLT|AMD[XY]|PPO\d|CNPIX|[XY]PIXELSZ"  # IRAF's polynomials, and scanned plates
)
_TABLE_KEYWORDS = {
    "WCSDVARR": re.compile(r"CPDIS|CPERR|DP\d"),
    "D2IMARR": re.compile("D2IM|AXISCORR"),
}
_SIP_DEGREE = 6  # of the polynomial that stands in for a WCS that FITS cannot hold
_SIP_TOLERANCE = 0.05  # pixels: a stand-in that errs by more is worth a line in the log


@dataclass(frozen=True, eq=False, repr=False)
class Astrometry:
    """The cards of a celestial WCS, and the bytes of a FITS file with its lookup tables."""

    cards: str
    tables: np.ndarray | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Astrometry:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Astrometry, (self.cards, self.tables)

    @classmethod
    def from_header(cls, header: fits.Header, tables: Sequence[WCSTable] = ()) -> Astrometry | None:
        """What `header` says of the sky, or None if it names no coordinates."""
        if "CTYPE1" not in header and "PLTRAH" not in header:
            return None
        with ignoring_warnings():  # a faulty card is mended as it is written
            cards = "".join(card.image for card in header.cards if WCS_KEYWORD.match(card.keyword))
            if not tables:
                return cls(cards)
            file = io.BytesIO()
            hdus = fits.HDUList([fits.PrimaryHDU(), *(table.copy() for table in tables)])
            hdus.writeto(file, output_verify="ignore")
        return cls(cards, np.frombuffer(file.getvalue(), np.uint8))

    @classmethod
    def from_wcs(
        cls, wcs: WCS | BaseHighLevelWCS, shape: Sequence[int] | None = None
    ) -> Astrometry:
        """An astropy WCS whole; any other, such as a gwcs, as a polynomial over `shape`."""
        from astropy.wcs import WCS

        if not isinstance(wcs, WCS):
            if not hasattr(wcs, "pixel_to_world"):
                raise TypeError(f"wcs must be an astropy WCS, not a {type(wcs).__name__}")
            wcs = _polynomial_wcs(wcs, shape or wcs.array_shape)
        if not wcs.has_celestial:
            raise ValueError("this WCS has no sky coordinates: give one with a celestial pair")
        with ignoring_warnings():
            primary, *tables = (wcs if wcs.naxis == 2 else wcs.celestial).to_fits(relax=True)
        kept = cls.from_header(primary.header, tables)
        assert kept is not None
        return kept

    @cached_property
    def wcs(self) -> WCS | None:
        """The celestial WCS with its distortions, or None if the cards do not make one."""
        with ignoring_warnings():
            file = b"" if self.tables is None else self.tables.astype(np.uint8).tobytes()
            tables = list(fits.HDUList.fromstring(file))[1:] if file else []
            return celestial_wcs(fits.Header.fromstring(self.cards), tables)


def celestial_wcs(header: fits.Header, tables: Sequence[WCSTable] = ()) -> WCS | None:
    """The celestial WCS of a header and its lookup tables; None if it has none or a broken one."""
    if "CTYPE1" not in header and "PLTRAH" not in header:  # spares a slow import
        return None
    from astropy.wcs import WCS

    # A table that is not there amounts to a small part of a pixel, and the rest still holds.
    present = {table.name for table in tables}
    orphans = [cards for name, cards in _TABLE_KEYWORDS.items() if name not in present]
    cards = [card for card in header.cards if not any(o.match(card.keyword) for o in orphans)]
    hdus = fits.HDUList([fits.PrimaryHDU(), *tables]) if tables else None
    try:
        with ignoring_warnings():  # of the cards that wcslib mends
            own = fits.Header(cards, copy=True)
            try:
                wcs = WCS(own, hdus, naxis=2)
            except ValueError:  # axes are cut before such slips as CUNIT = 'degrees' are mended
                wcs = WCS(own, hdus).sub(2)
            if wcs.has_celestial and np.isfinite(wcs.wcs_pix2world([wcs.wcs.crpix], 1)).all():
                return in_known_frame(wcs) if np.linalg.det(wcs.pixel_scale_matrix) else None
    except Exception as error:  # wcslib raises anything from KeyError to MemoryError
        logger.info("The WCS is broken, and is not used: %s", " ".join(str(error).split()))
    return None


def _polynomial_wcs(given: BaseHighLevelWCS, shape: Sequence[int] | None) -> WCS:
    """A tangent projection with SIP distortion that follows `given` over an image of `shape`.

    It is a linear fit: `astropy.wcs.utils.fit_wcs_from_points` stops many pixels short of the
    solution at such a degree.
    """
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS, Sip

    if shape is None:
        raise ValueError("a WCS that is not a FITS one needs the image's shape: set array_shape")
    middle = (np.array(shape[::-1]) - 1) / 2
    centre = given.pixel_to_world(*middle)
    if not isinstance(centre, SkyCoord):
        raise ValueError("this WCS has no sky coordinates: give one with a celestial pair")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], middle + 1
    wcs.wcs.crval = centre.icrs.ra.deg, centre.icrs.dec.deg

    # With unit pixels, this projection gives degrees on the tangent plane.
    reach = max(middle.max(), 1)
    offsets = (np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1).T * middle).T
    sky = given.pixel_to_world(*(offsets + middle[:, None]))
    plane = np.transpose(wcs.world_to_pixel(sky)) - middle
    powers = np.array([p for p in np.ndindex((_SIP_DEGREE + 1,) * 2) if 0 < sum(p) <= _SIP_DEGREE])
    design = np.prod((offsets.T[:, None] / reach) ** powers, -1)
    fitted = np.linalg.lstsq(design, plane, rcond=None)[0]
    terms = np.zeros((_SIP_DEGREE + 1, _SIP_DEGREE + 1, 2))
    terms[*powers.T] = fitted / reach ** powers.sum(1, keepdims=True)
    linear = np.c_[terms[1, 0], terms[0, 1]]
    terms[1, 0] = terms[0, 1] = 0
    across, up = np.moveaxis(terms @ np.linalg.inv(linear).T, -1, 0).copy()
    wcs.wcs.ctype, wcs.wcs.pc = ["RA---TAN-SIP", "DEC--TAN-SIP"], linear
    wcs.sip = Sip(across, up, None, None, wcs.wcs.crpix)
    error = np.abs(np.linalg.solve(linear, (design @ fitted - plane).T)).max()
    if error > _SIP_TOLERANCE:
        logger.info("The model keeps the WCS as a polynomial, good to %.2g pixels.", error)
    return wcs
