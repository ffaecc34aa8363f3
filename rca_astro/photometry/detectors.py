"""One catalogue for all the detectors of a focal plane."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from ..conventions import DETECTOR
from ..exceptions import RCAWarning
from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource, StarListSource
from ..io.star_list import load_table, read_star_list, rows_on_detector
from ..messages import get_logger
from ..model.focal_plane import FocalPlane
from ..names import list_names, match_name
from ..progress import progress
from ..scene.scene import Scene
from .request import Listing, Request
from .results import Images

logger = get_logger(__name__)


def measure_detectors(
    image: ImageSource | Mapping[str, ImageSource | Exposure],
    plane: FocalPlane,
    positions: StarListSource | None,
    request: Request,
    listing: Mapping[str, Any],
    reading: Mapping[str, Any],
) -> tuple[Table, dict[str, Images | None]]:
    """Measure each detector in turn. `listing` and `reading` say how to read list and image."""
    if reading.get("hdu") is not None:
        raise ValueError("the model is of a focal plane: choose a detector of it, not only an HDU")
    if failed := list(plane.meta.get("failed", {})):
        message = f"the model has no PSF for {list_names(failed)}: the catalogue leaves them out"
        warnings.warn(message, RCAWarning, stacklevel=3)
    table = None if positions is None else load_table(positions, listing["columns"])
    parts, images, listed_rows = {}, {}, []
    for name in progress(plane, "Detectors"):
        exposure, sources, own = _read(image, name, reading), None, request
        if table is not None:
            sources, rows = _sources_on(name, exposure, table, listing)
            if not len(rows):
                continue
            own = replace(request, coordinates=_follow(request.coordinates, rows))
            listed_rows.append(rows)
        parts[name], images[name] = own.measure(Scene(exposure), plane[name], sources)
        if DETECTOR in parts[name].colnames:
            parts[name].rename_column(DETECTOR, f"{DETECTOR}_input")
        parts[name].add_column(np.full(len(parts[name]), name), 1, DETECTOR)
        logger.info("%s: %d sources.", exposure.name, len(parts[name]))
    if table is not None and not parts:
        raise ValueError(f"none of the {len(table)} listed sources lies on any detector")

    catalogue = _stack(parts)
    if table is not None:
        rows = np.concatenate(listed_rows)
        catalogue = catalogue[np.argsort(rows, kind="stable")]
        if lost := len(table) - len(np.unique(rows)):
            message = f"{lost} of the {len(table)} listed sources are on no detector, and left out"
            warnings.warn(message, RCAWarning, stacklevel=3)
    catalogue["id"] = np.arange(len(catalogue)) + 1
    request.check_found(catalogue, "any detector", table is not None)
    return catalogue, images


def _read(
    image: ImageSource | Mapping[str, ImageSource | Exposure], name: str, reading: Mapping[str, Any]
) -> Exposure:
    if not isinstance(image, Mapping):
        return read_exposure(image, **{**reading, "hdu": name})
    named = {str(key): one for key, one in image.items()}
    if (key := match_name(name, list(named))) is None:
        raise ValueError(
            f"there is no image of detector {name!r}, only of {list_names(list(named))}"
        )
    return read_exposure(named[key], **reading)


def _sources_on(
    name: str, exposure: Exposure, table: Table, listing: Mapping[str, Any]
) -> tuple[Listing, np.ndarray]:
    """What reads the listed sources of one detector, and their rows in the list."""
    wcs, origin = exposure.wcs, listing["origin"]
    on, pair = rows_on_detector(table, name, wcs, exposure.data.shape, listing["columns"], origin)
    read = partial(read_star_list, table[on], columns=pair, origin=origin, header=exposure.header)
    return read, np.flatnonzero(on)


def _follow(coordinates: Any, rows: np.ndarray) -> Any:
    """The coordinates of some rows of the list."""
    if not isinstance(coordinates, Mapping):
        return coordinates
    return {k: np.asanyarray(v)[rows] if np.ndim(v) else v for k, v in coordinates.items()}


def _stack(parts: Mapping[str, Table]) -> Table:
    """One table. Metadata that differ between the detectors are given for each by name."""
    metas = {name: dict(part.meta) for name, part in parts.items()}
    catalogue = vstack(list(parts.values()), metadata_conflicts="silent")
    for key in list(catalogue.meta):
        values = {name: meta.get(key) for name, meta in metas.items()}
        if any(value != catalogue.meta[key] for value in values.values()):
            catalogue.meta[key] = values
    return catalogue
