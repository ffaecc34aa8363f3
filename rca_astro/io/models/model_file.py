"""The model file: plain FITS, laid out as docs/file_format.rst says."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from ..atomic import atomic_write
from .encoding import json_from_hdu, json_to_hdu, table_from_hdu, table_to_hdu
from .parts import part_from_hdus, part_to_hdus

if TYPE_CHECKING:
    from ...model.field import PSFField

FORMAT_VERSION = 2
#: Each attribute of a field that is stored as a part: its extensions' prefix, and its class.
#: A class is imported only for a file that holds it, which keeps the commands quick to start.
_PARTS = {
    "weight_map": ("WEIGHT", "numerics.weightmap:WeightMap"),
    "shape_errors": ("ERROR", "numerics.weightmap:WeightMap"),
    "astrometry": ("WCS", "model.astrometry:Astrometry"),
    "preview": ("PREVIEW", "model.preview:Preview"),
    "wings": ("WINGS", "model.wings:Wings"),
    "brightness": ("BRIGHTNESS", "model.brightness:Brightness"),
    "spectra": ("SPECTRA", "model.spectra:Spectra"),
    "wavefront": ("WAVEFRONT", "model.wavefront:Wavefront"),
}


def field_to_hdus(field: PSFField) -> list[Any]:
    """The extensions that hold `field`, starting with COMPONENTS."""
    hdus = [fits.ImageHDU(np.array(field.components, dtype=float), name="COMPONENTS")]
    hdus[0].header["OVERSAMP"] = int(field.oversampling), "samples per detector pixel"
    parts = {}
    for attribute, (prefix, _) in _PARTS.items():
        if (part := getattr(field, attribute)) is not None:
            own, parts[attribute] = part_to_hdus(part, prefix)
            hdus += own
    stars, stars_description = table_to_hdu(field.stars, "STARS")
    hdus.append(stars)
    tables = {}
    for number, (name, table) in enumerate(field.tables.items(), 1):
        hdu, tables[name] = table_to_hdu(table, f"TABLE{number}")
        hdus.append(hdu)
    contents = {
        "coordinates": field.coordinates,
        "meta": field.meta,
        "stars": stars_description,
        "tables": tables,
        "parts": parts,
    }
    return [*hdus, json_to_hdu(contents, "META")]


def field_from_hdus(hdus: Iterable[Any]) -> dict[str, Any]:
    """`PSFField`'s arguments, from the extensions of one field. Others are ignored."""
    try:
        return _arguments({hdu.name: hdu for hdu in hdus})
    except (KeyError, TypeError) as error:  # checksums do not catch an edit that renews them
        raise _damaged("the model file", f"it has been edited: {error!r}") from error


def _parts_of_version_1(named: dict[str, Any]) -> dict[str, Any]:
    """Version 1 does not list its parts: they are the weights, and perhaps the uncertainty."""
    names = ["weight_map", "shape_errors"] if "ERROR_CENTRES" in named else ["weight_map"]
    return {name: {"arrays": ["centres", "sharpness", "coefficients", "bounds"]} for name in names}


def _arguments(named: dict[str, Any]) -> dict[str, Any]:
    contents = json_from_hdu(named["META"])
    described = contents["parts"] if "parts" in contents else _parts_of_version_1(named)
    parts: dict[str, Any] = {
        attribute: part_from_hdus(
            resolve_name(f"rca_astro.{kind}"), named, prefix, described[attribute]
        )
        for attribute, (prefix, kind) in _PARTS.items()
        if attribute == "weight_map" or attribute in described
    }
    return {
        "components": named["COMPONENTS"].data.astype(float),
        "oversampling": named["COMPONENTS"].header["OVERSAMP"],
        **parts,
        "coordinates": contents["coordinates"],
        "stars": table_from_hdu(named["STARS"], contents["stars"]),
        "meta": contents["meta"],
        "tables": {
            name: table_from_hdu(named[f"TABLE{number}"], description)
            for number, (name, description) in enumerate(contents["tables"].items(), 1)
        },
    }


def write_hdus(
    extensions: Sequence[Any], path: str | os.PathLike[str], overwrite: bool, *, content: str
) -> None:
    """Write a model file whose `content` is "field" or "focal plane"."""
    primary = fits.PrimaryHDU()
    primary.header["RCAFMT"] = FORMAT_VERSION, "version of the rca_astro model format"
    primary.header["CONTENT"] = content, "what the extensions describe"
    primary.header["NEXTEND"] = len(extensions), "number of extensions"
    primary.header["CREATOR"] = f"rca_astro {version('rca_astro')}"
    write_fits([primary, *extensions], path, overwrite)


def write_fits(hdus: Sequence[Any], path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write any FITS file atomically, with checksums."""
    with atomic_write(path, overwrite) as draft:
        fits.HDUList(list(hdus)).writeto(draft, checksum=True)


def read_hdus(path: str | os.PathLike[str]) -> list[Any]:
    """Every HDU of a model file, in memory, once it is known to be ours, whole and not too new."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    hdus: list[Any] = []
    # astropy meets damage with many kinds of warning and error. One message stands for them all.
    with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            with fits.open(stream, memmap=False) as opened:
                for hdu in opened:
                    hdus.append(hdu)
                    if "RCAFMT" not in hdus[0].header:
                        break
                    if hdu.verify_checksum() != 1:
                        raise OSError(f"HDU {len(hdus) - 1} fails its checksum")
                    _ = hdu.data  # read it while the file is open
        except MemoryError:
            raise
        except Exception as error:
            if not hdus:
                raise ValueError(
                    f"{path} is not a PSF model: it is not FITS, or its start is damaged"
                ) from error
            raise _damaged(path, f"HDU {len(hdus) - 1} or the next cannot be trusted") from error
    header = hdus[0].header
    if "RCAFMT" not in header:
        raise ValueError(
            f"{path} is not an rca_astro PSF model (its header has no RCAFMT): "
            "make one from an image with `rca-astro fit`"
        )
    if header["RCAFMT"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header['RCAFMT']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade rca_astro"
        )
    if len(hdus) - 1 < header["NEXTEND"]:
        raise _damaged(path, f"it has {len(hdus) - 1} of its {header['NEXTEND']} extensions")
    return hdus


def _damaged(path: str | os.PathLike[str], symptom: str) -> ValueError:
    return ValueError(f"{path} is truncated or corrupt ({symptom}): copy it again, or refit")


def write_model(field: PSFField, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write `field` to a model file."""
    write_hdus(field_to_hdus(field), path, overwrite, content="field")
