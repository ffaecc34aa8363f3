"""From what a user says of the telescope and the stars' colours to `Optics` and spectra."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..io.inputs import FilePath
from ..io.optics_file import read_optics
from ..model.optics import Optics
from ..model.presets import TELESCOPES
from ..model.spectra import SEDLike, as_wavelengths
from ..stars.blackbodies import seds_from_column
from ..stars.container import Stars

#: `Optics`, the name of a preset, or a file that `write_optics` made.
OpticsSource: TypeAlias = Optics | FilePath

_MAX_SCALE_OFFSET = 0.05  # from the camera's: a WCS further off is that of a resampled image
_BAND_NODES = 15


def is_preset(optics: OpticsSource) -> bool:
    """Whether this names a preset, wholly or in part."""
    named = isinstance(optics, str) and optics.lower().split("/")[0] in TELESCOPES
    return named and not os.path.isfile(str(optics))


def check_optics(optics: OpticsSource | None) -> OpticsSource | None:
    """Read a file now, and refuse what is not optics. A preset may still need the stars' header."""
    if optics is None or isinstance(optics, Optics) or is_preset(optics):
        return optics
    if not isinstance(optics, str | os.PathLike):
        raise TypeError(
            f"optics must be Optics, a preset's name or a file, not {type(optics).__name__}"
        )
    return read_optics(optics) if os.path.exists(optics) else Optics.preset(str(optics))


def complete_optics(optics: OpticsSource | None, meta: Mapping[str, Any]) -> Optics | None:
    """`Optics`, with what a preset leaves open taken from the stars' image, through `meta`."""
    optics = check_optics(optics)
    if optics is None or isinstance(optics, Optics):
        return optics
    name, implied = str(optics), meta.get("preset") or ""
    found = Optics.preset(implied if f"{implied}/".lower().startswith(f"{name.lower()}/") else name)
    astrometry = meta.get("frame", {}).get("astrometry")
    if astrometry is not None and astrometry.wcs is not None:
        scale = float(np.sqrt(astrometry.wcs.proj_plane_pixel_area()).to_value("arcsec"))
        if abs(scale / found.pixel_scale - 1) > _MAX_SCALE_OFFSET:
            return found.replace(pixel_scale=scale)
    return found


def with_seds(
    stars: Stars,
    seds: SEDLike | str | None,
    band: tuple[float, float] | None,
    optics: OpticsSource | None,
) -> Stars:
    """`stars` with spectra: those given, or black bodies from a column, seen through the band."""
    if band is not None and not isinstance(seds, str):
        raise ValueError(
            "band goes with a temperature or a colour: give seds= (--seds) too, or leave it out"
        )
    if not isinstance(seds, str):
        return stars if seds is None else stars.replace(seds=seds)
    if band is not None:
        ends = as_wavelengths(band)
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"band must be the lowest and highest wavelength in nm, not {band}")
        nm, weights = np.linspace(ends[0], ends[1], _BAND_NODES), np.ones(_BAND_NODES)
    elif (known := complete_optics(optics, stars.meta)) is not None:
        nm, weights = known.wavelengths, known.weights
    else:
        raise ValueError(
            "seds from a temperature or a colour need the filter: give band= (--band) or "
            "optics= (--optics)"
        )
    return stars.replace(seds=seds_from_column(seds, stars.columns, nm, weights))
