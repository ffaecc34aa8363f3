"""The model file: plain FITS, laid out as docs/file_format.rst says."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from ...atomic import atomic_write
from ...exceptions import ignoring_warnings
from ...names import list_names, match_name
from ...numerics.weightmap import WeightMap
from ..astrometry import Astrometry
from ..brightness import Brightness
from ..preview import Preview
from ..spectra import Spectra
from ..wavefront import Wavefront
from ..wings import Wings
from .encoding import json_from_hdu, json_to_hdu, table_from_hdu, table_to_hdu
from .migrations import current_parts
from .parts import part_from_hdus, part_to_hdus

if TYPE_CHECKING:
    from ..field import PSFField

FORMAT_VERSION = 3
#: Each attribute of a field that is stored as a part: its extensions' prefix, and its class.
_PARTS: dict[str, tuple[str, type]] = {
    "weight_map": ("WEIGHT", WeightMap),
    "shape_errors": ("ERROR", WeightMap),
    "astrometry": ("WCS", Astrometry),
    "preview": ("PREVIEW", Preview),
    "wings": ("WINGS", Wings),
    "brightness": ("BRIGHTNESS", Brightness),
    "spectra": ("SPECTRA", Spectra),
    "wavefront": ("WAVEFRONT", Wavefront),
}
_FOCAL_PLANE = "focal plane"  # the CONTENT of a file with a field for each detector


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


def _arguments(named: dict[str, Any]) -> dict[str, Any]:
    contents = json_from_hdu(named["META"])
    described = current_parts(contents, named)
    parts: dict[str, Any] = {
        attribute: part_from_hdus(kind, named, prefix, described[attribute])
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
    with file.open("rb") as stream, ignoring_warnings():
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


def write_focal_plane(
    fields: Mapping[str, PSFField],
    meta: Mapping[str, Any],
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Write an index of the detectors, then their fields. The n-th one's have EXTVER n."""
    hdus = [json_to_hdu({"detectors": list(fields), "meta": dict(meta)}, "DETECTORS")]
    for number, field in enumerate(fields.values(), 1):
        for hdu in field_to_hdus(field):
            hdu.ver = number
            hdus.append(hdu)
    write_hdus(hdus, path, overwrite, content=_FOCAL_PLANE)


def _detector_field(hdus: list[Any], index: int) -> dict[str, Any]:
    return field_from_hdus(hdu for hdu in hdus[2:] if hdu.ver == index + 1)


def read_fields(path: str | os.PathLike[str]) -> tuple[dict[str, dict], dict[str, Any] | None]:
    """`PSFField`'s arguments for each detector, and the focal plane's meta.

    The file of a single field gives that one, under the name "", and None for the meta.
    """
    hdus = read_hdus(path)
    if hdus[0].header["CONTENT"] != _FOCAL_PLANE:
        return {"": field_from_hdus(hdus)}, None
    index = json_from_hdu(hdus[1])
    fields = {name: _detector_field(hdus, k) for k, name in enumerate(index["detectors"])}
    return fields, index["meta"]


def read_field(path: str | os.PathLike[str], detector: str | None = None) -> dict[str, Any]:
    """`PSFField`'s arguments, from the file of one field or from a detector of a focal plane."""
    hdus = read_hdus(path)
    if hdus[0].header["CONTENT"] != _FOCAL_PLANE:
        if detector is not None:
            raise ValueError(f"{path} holds the PSF of one image: leave out detector {detector!r}")
        return field_from_hdus(hdus)
    names = json_from_hdu(hdus[1])["detectors"]
    if detector is None and len(names) > 1:
        raise ValueError(
            f"{path} holds a focal plane: choose one of {list_names(names)} with "
            "detector= (--detector), or open them all with FocalPlane.read"
        )
    name = names[0] if detector is None else match_name(detector, names)
    if name is None:
        raise ValueError(f"{path} has no detector {detector!r}, only {list_names(names)}")
    return _detector_field(hdus, names.index(name))
