"""The pixels' areas on the sky, and the frames whose fluxes need them.

A flat field makes a uniform sky look uniform. Where pixels are large it therefore dims the stars,
whose fluxes must be multiplied by the pixel's area over the nominal one.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u

from ..model.sky_coordinates import sky_jacobian
from .fits_file import positive_card, text
from .images.instruments import UNKNOWN, recognise

if TYPE_CHECKING:
    from .exposure import Exposure

_MAX_AREA_RATIO = 1.3  # of the middle pixel to the nominal one: more is binning, or another grid
_MIN_SKEW = 1e-4  # between a pixel's longest and shortest widths: a resampled grid has none
_FLAT_CARDS = ("FLATCOR", "FLATCORR", "FLATSTAT")


def _jacobians(exposure: Exposure, xy: np.ndarray | None = None) -> np.ndarray:
    x, y = (np.flip(exposure.data.shape) - 1) / 2 if xy is None else xy.T
    return sky_jacobian(exposure.wcs, x, y)


def nominal_area(exposure: Exposure) -> tuple[str, float] | None:
    """Where the area of the pixel that a calibration is for is from, and its square arcseconds."""
    header = exposure.header
    if card := positive_card(header, "PIXAR_SR"):
        return card[0], card[1] * u.sr.to(u.arcsec**2)
    if card := positive_card(header, "PIXAR_A2"):
        return card
    if exposure.wcs is None:
        return None
    area = float(abs(np.linalg.det(_jacobians(exposure))))
    return ("the WCS", area) if area > 0 else None


def is_surface_brightness(unit: u.UnitBase | None) -> bool:
    """Whether a unit is one of light from a solid angle, such as MJy/sr."""
    if unit is None or isinstance(unit, u.UnrecognizedUnit):
        return False
    parts = unit.decompose()
    return dict(zip(parts.bases, parts.powers, strict=True)).get(u.rad) == -2


def _is_flat_fielded(exposure: Exposure) -> bool:
    """Whether a uniform sky gives equal pixels. A survey's own flat fields allow for the areas."""
    header, instrument = exposure.header, recognise(exposure.header)
    if is_surface_brightness(exposure.unit):
        return True
    if "NDRIZIM" in header or "D001OUUN" in header:
        return False
    if instrument is UNKNOWN or instrument.gain_dial:
        records = (text(header, key) for key in _FLAT_CARDS)
        done = any(not re.fullmatch(r"|0|F|FALSE|NO|NONE|OMIT|PERFORM", r, re.I) for r in records)
        return done or "F" in text(header, "CALSTAT")
    return instrument.pixel_scales is not None


def areas_from_wcs(exposure: Exposure, xy: np.ndarray) -> np.ndarray | None:
    """(n,) the pixels' areas at (n, 2) `xy` over the nominal one; None if fluxes need none."""
    if not _is_flat_fielded(exposure) or exposure.wcs is None or not len(xy):
        return None
    header, middle = exposure.header, _jacobians(exposure)
    widths = np.linalg.svd(middle, compute_uv=False)
    central = nominal = float(widths.prod())
    if is_surface_brightness(exposure.unit):
        nominal = (nominal_area(exposure) or ("", central))[1]
    elif widths[0] / widths[1] - 1 > _MIN_SKEW or getattr(exposure.wcs, "has_distortion", False):
        scales, card = recognise(header).pixel_scales or {}, positive_card(header, "IDCSCALE")
        scale = card[1] if card and scales else scales.get(text(header, "DETECTOR").upper())
        nominal = scale**2 if scale else central
    if not 1 / _MAX_AREA_RATIO < central / nominal < _MAX_AREA_RATIO:
        nominal = central
    areas = abs(np.linalg.det(_jacobians(exposure, xy))) / nominal
    return np.where(np.isfinite(areas), areas, 1.0)
