"""The detectors of an exposure, known from their headers until their turn comes to be read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ...exceptions import RCAWarning
from ...io.astrometry import wcs_tables
from ...io.fits_file import clean_header, lenient, number
from ...io.images import layout
from ...io.images.sources import open_image
from ...io.input_file import open_if_path, open_input
from ...io.lists import ldac
from ...io.star_list import load_table, rows_on_detector
from ...model.astrometry import WCSTable, celestial_wcs
from ...names import list_names, match_name
from ...stars.container import Stars


@dataclass(frozen=True)
class Detector:
    """One image, catalogue or set of stars."""

    name: str
    source: Any
    hdu: str | int | None = None
    header: fits.Header = field(default_factory=fits.Header)
    shape: tuple[int, ...] = ()  # (ny, nx), if it is known
    wcs: Any = None
    #: For each image of its file in turn, the detector that it is or is a map of, or None.
    image_hdus: tuple[str | None, ...] = ()


@contextmanager
def open_detectors(source: Any, wanted: Sequence[str] | str | None) -> Iterator[list[Detector]]:
    """The `wanted` detectors of a path, an HDU list or a dict. A file stays open meanwhile."""
    with ExitStack() as stack:
        if isinstance(source, Mapping):
            names = {str(name): one for name, one in source.items()}
            found = [_describe(name, names[name]) for name in _choose(list(names), wanted)]
        elif isinstance(source, str | os.PathLike | fits.HDUList):
            if not isinstance(source, fits.HDUList):
                source = stack.enter_context(open_input(source))
            hdus = source if isinstance(source, fits.HDUList) else source.hdus
            with lenient():
                listed = _list_file(hdus, source)
                order = _image_owners(hdus) or tuple(listed)
            found = [replace(listed[k], image_hdus=order) for k in _choose(list(listed), wanted)]
        else:
            raise TypeError(
                "a focal plane is a FITS path, an HDUList or a dict of detector names and images "
                f"or Stars, not {type(source).__name__}; for one image use fit_image"
            )
        yield found


def _choose(names: list[str], wanted: Sequence[str] | str | None) -> list[str]:
    if wanted is not None:
        asked = [wanted] if isinstance(wanted, str) else list(wanted)
        if unknown := [name for name in asked if match_name(name, names) is None]:
            raise ValueError(f"there is no detector {unknown[0]!r}, only {list_names(names)}")
        names = [name for name in names if name in {match_name(one, names) for one in asked}]
    if not names:
        raise ValueError("there is no detector to fit: no science image, and no table of stamps")
    return names


def _from_header(
    name: str, source: Any, hdu: str | None, header: fits.Header, tables: Sequence[WCSTable] = ()
) -> Detector:
    shape = tuple(int(number(header, key) or 0) for key in ("NAXIS2", "NAXIS1"))
    wcs = celestial_wcs(header, tables)
    return Detector(name, source, hdu, header, shape if all(shape) else (), wcs)


def _list_file(hdus: fits.HDUList, source: Any) -> dict[str, Detector]:
    images = layout.detectors(layout.image_layers(hdus))
    if images:
        headers = {k: clean_header(layer.hdu.header, hdus[0].header) for k, layer in images.items()}
        return {
            name: _from_header(name, hdus, name, header, wcs_tables(header, hdus))
            for name, header in headers.items()
        }
    path = hdus.filename() if source is hdus else source
    return {
        name: _from_header(name, path, name, catalogue.header)
        for name, catalogue in ldac.catalogues(hdus).items()
    }


def _image_owners(hdus: fits.HDUList) -> tuple[str | None, ...]:
    layers = layout.image_layers(hdus)
    science = layout.detectors(layers)
    by_tag = {(layer.stem, layer.version): name for name, layer in science.items()}
    owners = {layer.index: by_tag.get((layer.stem, layer.version)) for layer in layers}
    owners |= {layer.index: name for name, layer in science.items()}
    images = [n for n, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2]
    return tuple(owners.get(index) for index in images) if owners else ()


def _describe(name: str, source: Any) -> Detector:
    if isinstance(source, Stars | Table):
        return Detector(name, source)
    with open_if_path(source) as opened:
        if ldac.is_star_catalogue(opened):
            header = ldac.choose_catalogue(opened.hdus, None, str(source)).header
            return _from_header(name, source, None, header)
        with open_image(opened, None, None) as raw:
            wcs = celestial_wcs(raw.header, raw.wcs_tables) if raw.wcs is None else raw.wcs
            return Detector(name, source, None, raw.header, np.shape(raw.pixels), wcs)


def options_by_detector(
    detectors: list[Detector], options: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Each detector's options, with its own part of a list of stars for the whole exposure."""
    shared = {name: value for name, value in options.items() if value is not None}
    own = [shared | ({} if one.hdu is None else {"hdu": one.hdu}) for one in detectors]
    if "positions" not in shared:
        return own
    columns, origin = shared.get("position_columns"), shared.get("origin")
    table = load_table(shared["positions"], columns)
    coordinates = shared.get("coordinates")
    if isinstance(coordinates, Mapping):  # values must follow their stars, as columns do
        for name, values in coordinates.items():
            if not isinstance(values, str):
                table[name] = values
        coordinates = {k: v if isinstance(v, str) else k for k, v in coordinates.items()}
    placed = np.zeros(len(table), bool)
    for one, given in zip(detectors, own, strict=True):
        rows, pair = rows_on_detector(table, one.name, one.wcs, one.shape, columns, origin)
        placed |= rows
        given |= {"positions": table[rows], "position_columns": pair, "coordinates": coordinates}
    if not placed.all():
        warnings.warn(
            f"{np.count_nonzero(~placed)} of the {len(table)} listed stars are on none of these "
            "detectors, and are left out",
            RCAWarning,
            stacklevel=3,
        )
    return own
