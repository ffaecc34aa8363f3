"""A field in formats that other programs read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike

from ...atomic import check_writable
from ...exceptions import RCAWarning
from ...messages import get_logger
from ...names import list_names
from ..sampled import grid_axes, images_at, require_scalars
from .encoding import table_to_hdu
from .image_file import OPTIONS as IMAGE_OPTIONS
from .image_file import image_hdus
from .model_file import write_fits, write_model
from .psfex_file import psfex_hdus

if TYPE_CHECKING:
    from ..field import PSFField
    from ..focal_plane import FocalPlane

logger = get_logger(__name__)

_STDPSF_OVERSAMPLING = 4  # photutils assumes it
_STDPSF_MOSAICS = (36, 56, 90, 200)  # photutils takes these counts for Hubble and Webb mosaics


def _stdpsf_hdus(
    field: PSFField, *, grid: int | tuple[int, int] = (9, 9), **coordinates: float
) -> list[Any]:
    require_scalars(**coordinates)
    x, y = grid_axes(field, grid)
    if len(x) * len(y) in _STDPSF_MOSAICS:
        raise ValueError(
            f"photutils would read a STDPSF grid of {len(x) * len(y)} PSFs as a Hubble or Webb "
            "mosaic: add or remove a row"
        )
    if max(len(x), len(y)) > 99:
        raise ValueError(f"a STDPSF grid has at most 99 PSFs each way, not {grid}")
    images = images_at(field, x, y[:, None], _STDPSF_OVERSAMPLING, coordinates)
    hdu = fits.PrimaryHDU(images.reshape(-1, *images.shape[2:]).astype(np.float32))
    hdu.header["NXPSFS"], hdu.header["NYPSFS"] = len(x), len(y)
    for prefix, axis in (("IPSFX", x), ("JPSFY", y)):
        for number, position in enumerate(axis, 1):
            hdu.header[f"{prefix}{number:02d}"] = int(position) + 1, "1-based pixels"

    # Blending is at its worst in the middle of a cell.
    middles = (x[1:] + x[:-1]) / 2, (y[1:, None] + y[:-1, None]) / 2
    wanted = images_at(field, *middles, _STDPSF_OVERSAMPLING, coordinates)
    blend = (images[1:, 1:] + images[1:, :-1] + images[:-1, 1:] + images[:-1, :-1]) / 4
    loss = np.max(np.linalg.norm(blend - wanted, axis=(2, 3)) / np.linalg.norm(wanted, axis=(2, 3)))
    hdu.header["LOSS_MAX"] = float(loss), "relative pixel error in the worst cell"
    logger.info(f"a {len(y)} x {len(x)} grid differs from the PSF by {loss:.2%} in its worst cell")
    return [hdu]


def _cube_hdus(
    field: PSFField,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    oversampling: int | None = None,
    **coordinates: ArrayLike,
) -> list[Any]:
    if x is None or y is None or not np.size(x):
        raise ValueError("a cube needs the positions of its planes: give x and y")
    given = {"x": x, "y": y, **field.coordinates, **coordinates}
    axes = np.broadcast_arrays(*(np.ma.asarray(v, float).filled(np.nan) for v in given.values()))
    points = {name: axis.ravel() for name, axis in zip(given, axes, strict=True)}
    for name, axis in points.items():
        if missing := np.count_nonzero(~np.isfinite(axis)):
            raise ValueError(f"{missing} of {len(axis)} planes have no {name}: fill or drop them")
    table, _ = table_to_hdu(Table(points), "POSITIONS")
    table.header["COMMENT"] = "One row for each plane. x and y are 0-based pixels."
    images = images_at(field, points.pop("x"), points.pop("y"), oversampling, points)
    hdu = fits.PrimaryHDU(images.astype(np.float32))
    hdu.header["OVERSAMP"] = int(oversampling or field.oversampling), "samples per detector pixel"
    hdu.header["COMMENT"] = "Each plane includes the pixel response and sums to OVERSAMP**2."
    return [hdu, table]


_FORMATS: dict[str, tuple[Callable[..., list[Any]], set[str]]] = {
    "psfex": (psfex_hdus, {"degree"}),
    "stdpsf": (_stdpsf_hdus, {"grid"}),
    "cube": (_cube_hdus, {"x", "y", "oversampling"}),
    "image": (image_hdus, IMAGE_OPTIONS),
}


def export(
    field: PSFField,
    path: str | os.PathLike[str],
    format: str,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Write `field` as "rca", "psfex", "stdpsf", "cube" or "image"; see docs/exports.rst."""
    if format == "rca":
        if options:
            raise TypeError(f"format 'rca' holds the whole field: leave out {', '.join(options)}")
        return write_model(field, path, overwrite)
    if format not in _FORMATS:
        raise ValueError(f"unknown format {format!r}: choose from rca, {', '.join(_FORMATS)}")
    check_writable(path, overwrite)
    write_fits(_exported_hdus(field, format, options), path, overwrite)


def _exported_hdus(field: PSFField, format: str, options: dict[str, Any]) -> list[Any]:
    build, own = _FORMATS[format]
    known = [*sorted(own), *field.coordinates]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"format {format!r} has no option or coordinate {unknown[0]!r}; "
            f"it has {', '.join(known)}"
        )
    hdus = build(field, **options)
    header = hdus[0].header
    header["CREATOR"] = f"rca_astro {version('rca_astro')}"
    if format != "cube":  # which lists them plane by plane
        for number, (name, median) in enumerate(field.coordinates.items(), 1):
            header[f"COORD{number}"] = name.encode("unicode_escape").decode()
            header[f"COVAL{number}"] = value = float(options.get(name, median))
            logger.info(f"the file holds the PSF at {name} = {value:.4g}")
    return hdus


def write_focal_plane_psfex(
    fields: FocalPlane, path: str | os.PathLike[str], overwrite: bool = False, **options: Any
) -> None:
    """Write one .psf file for Source Extractor to use on the whole multi-extension image.

    It takes the n-th table for the n-th image that it meets, be that a noise map or a detector
    with no PSF. So a map repeats its detector's table, and the rest get a stand-in.
    """
    check_writable(path, overwrite)
    meta = fields.meta
    if meta.get("dithers") or (meta.get("failed") and not meta.get("image_hdus")):
        raise ValueError(
            "this model does not record which image of one file each of its PSFs belongs to: "
            "export one at a time, with --detector"
        )
    order = meta.get("image_hdus") or list(fields)
    if not meta.get("image_hdus"):
        warnings.warn(
            "this model does not record its file's layout, so the .psf file is right only for an "
            f"image whose extensions are {list_names(order)} and no others: fit it again if not",
            RCAWarning,
            stacklevel=2,
        )
    first = next(iter(fields))
    if unfitted := list(dict.fromkeys(name for name in order if name and name not in fields)):
        warnings.warn(
            f"there is no PSF for {list_names(unfitted)}, so that of {first!r} stands in: do not "
            "use Source Extractor's PSF photometry there",
            RCAWarning,
            stacklevel=2,
        )
    # The file records one value of each coordinate, which all detectors must then share.
    shared = fields[first].coordinates
    exported = {
        name: _exported_hdus(
            field,
            "psfex",
            {key: shared[key] for key in field.coordinates if key in shared} | options,
        )
        for name, field in fields.items()
    }
    hdus = [exported[first][0]]
    for number, name in enumerate(order, 1):
        owner = name if name in exported else first
        hdus.append(exported[owner][1].copy())
        hdus[-1].header["EXTVER"] = number
        hdus[-1].header["DETECTOR"] = owner.encode("unicode_escape").decode(), "whose PSF this is"
        hdus[-1].header["STAND_IN"] = owner != name, "whether this image is another's"
    write_fits(hdus, path, overwrite)
