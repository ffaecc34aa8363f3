"""From what a user names or passes to the raw image or map that it holds."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData, NDUncertainty

from ...names import list_names
from ..astrometry import group_cards, inherited_cards, own_frame, wcs_tables
from ..fits_file import clean_header, lenient, plane_index, read_pixels
from ..input_file import InputFile, open_if_path, open_input, split_path
from ..inputs import HDUKey, ImageHDU, ImageSource, MapSource
from . import layout
from .formats import read_picture
from .layout import Layer
from .raw import Map, RawImage
from .scaling import undo_asinh

IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)


@contextmanager
def open_image(image: ImageSource, hdu: HDUKey | None, plane: int | None) -> Iterator[RawImage]:
    """The image of a path, HDU list, HDU, NDData or array. A file stays open for its maps."""
    with open_if_path(image) as source:
        if isinstance(source, InputFile):
            yield _from_file(source, hdu, plane)
        else:
            yield _from_memory(source, hdu, plane)


def _from_file(file: InputFile, hdu: HDUKey | None, plane: int | None) -> RawImage:
    name, hdu = str(file.path), file.hdu if hdu is None else hdu
    if file.may_be_fits:
        return _from_hdus(file.hdus, name, hdu, plane)
    if hdu is not None:
        raise ValueError(f"{name} is not a FITS file, so it has no HDU {hdu!r}")
    return read_picture(file, plane)


def _from_memory(image: Any, hdu: HDUKey | None, plane: int | None) -> RawImage:
    if isinstance(image, fits.HDUList):
        return _from_hdus(image, image.filename() or "the HDU list", hdu, plane)
    if hdu is not None:
        raise ValueError(f"hdu={hdu!r} needs a FITS file, not {type(image).__name__}")
    if isinstance(image, IMAGE_HDUS):
        return _from_hdu(image, f"HDU {image.name}".strip(), plane, None)
    if isinstance(image, NDData):
        return _from_nddata(image, plane)
    if isinstance(image, Cutout2D):
        return RawImage(image, "the cutout", wcs=image.wcs)
    if hasattr(image, "bounds") and hasattr(image, "array"):  # GalSim's, which is slow to import
        return RawImage(image.array, "the image", _galsim_header(image))
    if hasattr(image, "shape"):  # an array or its like, such as a dask array
        return RawImage(image[plane_index(image.shape, "the image", plane)], "the image")
    if isinstance(image, list | tuple):
        return RawImage(image, "the image")
    raise TypeError(
        f"an image is a FITS path or another file's, an HDU, an NDData or a 2-D array, not "
        f"{type(image).__name__}"
    )


def _from_hdus(hdus: fits.HDUList, name: str, key: HDUKey | None, plane: int | None) -> RawImage:
    with lenient():
        layers = layout.image_layers(hdus)
        science = layout.science_layer(hdus, layers, key, name)
        named = layout.detectors(layers)
    if len(named) > 1:
        name += f"[{next((k for k, v in named.items() if v is science), science.index)}]"
    image = _from_hdu(science.hdu, name, plane, hdus[0].header)
    image.header.update(group_cards(image.header, hdus, plane))
    return replace(
        image,
        layers=tuple(layers),
        science=science,
        wcs_tables=wcs_tables(image.header, hdus),
        notes=(f"The image is {science.label}.",) * (len(layers) > 1) + image.notes,
    )


def _from_hdu(hdu: ImageHDU, name: str, plane: int | None, primary: fits.Header | None) -> RawImage:
    header = clean_header(hdu.header, inherited_cards(hdu.header, primary))
    pixels, notes = _linear(read_pixels(hdu, name, plane), header)
    return RawImage(pixels, name, header, plane=plane, primary=primary, notes=notes)


def _linear(stored: np.ndarray, header: fits.Header) -> tuple[np.ndarray, tuple[str, ...]]:
    """Linear pixels and a note on them. `header` loses the cards that then no longer hold."""
    pixels = undo_asinh(stored, header)
    for key in ("BSOFTEN", "BOFFSET"):
        header.remove(key, ignore_missing=True)
    return pixels, ("The asinh scaling of BSOFTEN is undone.",) * (pixels is not stored)


def _from_nddata(image: NDData, plane: int | None) -> RawImage:
    name = f"the {type(image).__name__}"
    index = plane_index(image.data.shape, name, plane)

    def cut(values: np.ndarray) -> np.ndarray:
        return values[index] if getattr(values, "shape", ()) == image.data.shape else values

    maps = []
    if image.uncertainty is not None:
        kind = type(image.uncertainty).__name__
        role = {"std": "sigma", "var": "variance", "ivar": "inverse variance"}.get(
            image.uncertainty.uncertainty_type
        )
        if role is None:
            raise ValueError(
                f"the uncertainty of {name} is {kind}: wrap it in StdDevUncertainty, "
                "VarianceUncertainty or InverseVariance to say what it holds"
            )
        values, unit = cut(image.uncertainty.array), image.uncertainty.unit
        maps.append(Map(values if unit is None else values * unit, role, f"its {kind}"))
    if image.mask is not None:
        maps.append(Map(cut(image.mask), "flags", "its mask"))
    header = clean_header(_as_header(image.meta))
    pixels, notes = _linear(image.data[index], header)
    return RawImage(
        pixels,
        name,
        header,
        own_frame(image.wcs, header),
        tuple(maps),
        image.unit,
        notes=notes,
        plane=plane,
    )


def _galsim_header(image: Any) -> fits.Header:
    """The cards of a ``galsim.Image``'s WCS, if that is on the sky."""
    header = fits.Header()
    if image.wcs is not None and image.wcs.isCelestial():
        image.wcs.writeToFitsHeader(header, image.bounds)
    return header


def _as_header(meta: Mapping[str, object]) -> fits.Header:
    if isinstance(meta, fits.Header):
        return meta
    header = fits.Header()
    with lenient():
        for key, value in meta.items():
            try:
                header[str(key)] = value
            except ValueError:
                continue  # metadata may hold anything; only what fits a card can be a keyword
    return header


def open_map(image: RawImage, source: MapSource, role: str, option: str) -> Map:
    """The map that an option gives: values, an HDU, a file, or the name of an HDU of `image`."""
    if isinstance(source, IMAGE_HDUS):
        return image.read_map(Layer(0, source, role, "", 1), role, f"the {option} option", None)
    if isinstance(source, NDUncertainty):
        return Map(source, "sigma", f"the {option} option")
    if not isinstance(source, str | os.PathLike):
        return Map(source, role, f"the {option} option")
    path = split_path(source)[0]
    if image.layers and isinstance(source, str) and not path.exists() and "/" not in source:
        try:
            layer = layout.find_layer(list(image.layers), _own_key(image, source), image.name)
        except ValueError as error:
            raise ValueError(f"the {option} {source!r} is not a file, and {error}") from None
        return image.read_map(layer, role, layer.label, image.primary)
    with open_input(source) as file:
        if not file.may_be_fits:
            return Map(read_picture(file, None).pixels, role, path.name)
        layer = _matching_layer(image, file.hdus, file.hdu, role, str(path))
        return image.read_map(layer, role, path.name, file.hdus[0].header)


def _own_key(image: RawImage, name: str) -> HDUKey:
    """A bare "ERR" means the one that goes with this science image."""
    assert image.science is not None
    for key in (f"{image.science.stem}.{name}", f"{name},{image.science.version}"):
        for layer in image.layers:
            if key.upper() in (layer.name, f"{layer.name},{layer.version}"):
                return layer.index
    return name


def _matching_layer(
    image: RawImage, hdus: fits.HDUList, key: HDUKey | None, role: str, name: str
) -> Layer:
    """The HDU of a separate file that goes with this image: by name, or else by order."""
    layers = layout.image_layers(hdus)
    if key is None and image.science is not None:
        maps = [layer for layer in layers if layer.role == role] or layers
        same = [layer for layer in maps if layer.stem and layer.stem == image.science.stem]
        images = list(layout.detectors(list(image.layers)).values())
        if len(same) == 1:
            return same[0]
        if len(maps) == len(images) and image.science in images:
            return maps[images.index(image.science)]
    if key is None and len(layers) > 1:
        choices = list_names([layer.label for layer in layers])
        raise ValueError(f"{name} holds {choices}: name one, as in '{name}[{layers[0].index}]'")
    return layout.science_layer(hdus, layers, key, name)
