"""The maps that go with an image, the file's own or the user's: flags, noise, area and exposure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from astropy import units as u

from ..findings import Findings
from ..inputs import MapSource
from ..pixels import native_float, unwrap
from .layout import NOISE_ROLES
from .noise import noise_role
from .quality import read_flags
from .raw import Map, RawImage
from .samples import Samples
from .sources import open_map


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The union of two masks, of which None has no pixel."""
    return first if second is None else second if first is None else first | second


def apply_flags(
    raw: RawImage,
    mask: MapSource | None,
    bad_bits: int | None,
    pixels: Samples,
    bad: np.ndarray,
    saturated: np.ndarray | None,
    findings: Findings,
) -> np.ndarray | None:
    """Add the quality maps to `bad`, and give `saturated` with the pixels that they call so."""
    maps = [] if mask is False else [raw.own_map(("flags",))]
    if mask is not None and mask is not False:
        maps.append(replace(open_map(raw, mask, "flags", "mask"), given=True))
    for one in filter(None, maps):
        flagged, full = read_flags(one, bad_bits, pixels, findings)
        bad |= flagged
        saturated = either(saturated, full)
        if bad.all():
            raise ValueError(
                f"{one.label} masks every pixel of {raw.name}: a mask is True or non-zero "
                "where a pixel is bad; choose its bits with bad_bits= (--bad-bits), or pass "
                "mask=False (--mask none)"
            )
    return saturated


def noise_map(raw: RawImage, given: dict[str, MapSource], unit: u.UnitBase | None) -> Map | None:
    """The noise map that was `given`, or else the file's."""
    noise = None if given else raw.own_map(NOISE_ROLES)
    for option, source in given.items():
        if source is not False:
            noise = open_map(raw, source, "sigma" if option == "error" else option, option)
    return noise and replace(noise, role=noise_role(noise, unit))


def area_map(
    raw: RawImage, given: MapSource | None, bad: np.ndarray, findings: Findings
) -> np.ndarray | None:
    """The map of the pixels' areas that was `given`, or else the file's."""
    if given is None:
        return relative_map(raw.own_map(("area",)), bad, findings)
    if given is False:
        return np.broadcast_to(np.float32(1), bad.shape)
    found = open_map(raw, given, "area", "pixel_area")
    values = unwrap(found.values, found.label)[0]
    fits_image = values.shape in ((), bad.shape) and np.any(values > 0)
    if not fits_image:
        raise ValueError(
            f"the map of the pixels' areas ({found.label}, of shape {values.shape}) must be "
            f"positive, and of the image's shape, {bad.shape}"
        )
    return relative_map(replace(found, values=np.broadcast_to(values, bad.shape)), bad, findings)


def relative_map(found: Map | None, bad: np.ndarray, findings: Findings) -> np.ndarray | None:
    """A map of the pixels' areas or their exposure, about 1, and 1 where it has no value."""
    if found is None or np.shape(found.values) != bad.shape:
        return None
    values, missing = native_float(unwrap(found.values, found.label)[0])
    missing |= values <= 0
    if missing.all():
        return None
    middle = Samples(values, missing).sky
    # Areas near 1 are in units of the nominal pixel, to which the calibration refers.
    if found.role != "area" or not 0.5 < middle < 2:
        values /= middle
    values[missing] = 1
    findings.notes.append(f"The map of the pixels' {found.role} is {found.label}.")
    return values.astype(np.float32, copy=False)
