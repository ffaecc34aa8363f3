"""An image and its maps as the source holds them, before anything is inferred."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from astropy import units as u
from astropy.io import fits

from ...model.astrometry import WCSTable
from ..fits_file import clean_header, read_pixels
from ..inputs import AnyWCS, Pixels
from ..pixels import unwrap
from . import layout
from .instruments import UNKNOWN, Instrument, recognise
from .layout import Layer
from .scaling import undo_asinh


@dataclass(frozen=True)
class Map:
    """A map of the noise, the flags, the pixels' areas or the exposure."""

    values: Pixels
    role: str  # as a Layer's
    label: str  # for notes and messages
    header: fits.Header = field(default_factory=fits.Header)  # its own cards
    instrument: Instrument = UNKNOWN  # whose conventions it follows
    given: bool = False  # by an option

    @property
    def is_one_number(self) -> bool:
        """Whether it is one value for the whole image."""
        return not np.ndim(getattr(self.values, "array", self.values))

    def unwrap(
        self, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray | None, u.UnitBase | None]:
        """The values at an image's `shape`, their mask and their unit."""
        values, hidden, unit = unwrap(self.values, self.label)
        if values.shape not in ((), shape):
            is_mask = self.role == "flags"
            raise ValueError(
                f"the {self.role} map ({self.label}) has shape {values.shape}, but the image has "
                f"{shape}: give one that matches, or do without the file's by "
                + ("mask=False (--mask none)" if is_mask else "error=False (--error none)")
            )
        return np.broadcast_to(values, shape), hidden, unit


@dataclass(frozen=True)
class RawImage:
    """The pixels of one image, and the way to the maps that come with it."""

    pixels: Pixels
    name: str
    header: fits.Header = field(default_factory=fits.Header)
    wcs: AnyWCS | None = None
    maps: tuple[Map, ...] = ()  # those of an NDData or an ASDF file
    unit: u.UnitBase | None = None  # that of an NDData, which outranks BUNIT
    layers: tuple[Layer, ...] = ()  # those of a FITS file
    science: Layer | None = None
    plane: int | None = None
    primary: fits.Header | None = None
    wcs_tables: tuple[WCSTable, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # clauses, each worth a warning

    def own_map(self, roles: tuple[str, ...]) -> Map | None:
        """The map that the source itself holds in one of `roles`."""
        if self.science is None:
            return next((one for role in roles for one in self.maps if one.role == role), None)
        layer = layout.companion(list(self.layers), self.science, roles)
        return self.read_map(layer, layer.role, layer.label, self.primary) if layer else None

    def read_map(self, layer: Layer, role: str, label: str, primary: fits.Header | None) -> Map:
        """The map in an HDU, of this file or of one with the header `primary`."""
        plane = self.plane if len(layer.hdu.shape) > 2 else None
        header = clean_header(layer.hdu.header, primary if role == "flags" else None)
        values = read_pixels(layer.hdu, label, plane)
        if role != "flags":
            values = undo_asinh(values, layer.hdu.header)
        # A map of the user's own making follows no instrument, though the image does. The
        # instrument's own has its cards and comes in a file apart, or else has the usual name.
        own = (header,) if primary is None else (header, primary)
        instrument = recognise(*own)
        if not instrument.flag_file:
            instrument = recognise(*own, self.header)
            usual = instrument.planes.items()
            if not any(kind == role and layer.is_called(key) for key, kind in usual):
                instrument = UNKNOWN
        return Map(values, role, label, header, instrument)
