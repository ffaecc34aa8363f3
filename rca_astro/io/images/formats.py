"""Images that are not FITS: TIFF, PNG, NumPy's .npy, and ASDF as Roman writes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits
from PIL.PngImagePlugin import PngImageFile

from ...exceptions import ignoring_warnings
from ...names import list_names
from .. import file_kinds
from ..fits_file import check_image_shape, plane_index
from ..input_file import InputFile
from .instruments import recognise
from .raw import Map, RawImage

_GREEN = 1  # the sharpest and least noisy channel of a colour camera
_ASDF_MAPS = {"err": "sigma", "weight": "weight", "dq": "flags"}
_ROMAN_CARDS = {
    "TELESCOP": "telescope",
    "INSTRUME": "instrument.name",
    "DETECTOR": "instrument.detector",
    "FILTER": "instrument.optical_element",
    "EXPTIME": "exposure.effective_exposure_time",
    "PHOTMJSR": "photometry.conversion_megajanskys",
    "PIXAR_SR": "photometry.pixel_area",
}


def read_picture(file: InputFile, plane: int | None) -> RawImage:
    """The image of a file that is not FITS."""
    if file.kind in _READERS:
        return _READERS[file.kind](file, plane)
    if file.kind == "HTML":
        raise OSError(f"{file.path} is not a FITS file but an HTML page: download the image again")
    raise _unsupported(file, file.kind)


def _unsupported(file: InputFile, kind: str | None) -> OSError:
    return OSError(
        f"{file.path} is in {kind} format, which is not read: save its linear pixels as FITS, or "
        "as a TIFF, PNG or .npy file"
    )


@contextmanager
def _decoding(file: InputFile) -> Iterator[None]:
    """Put a library's failure into words: each parser and codec raises a type of its own."""
    try:
        with ignoring_warnings():
            yield
    except MemoryError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise OSError(
            f"{file.path} starts as {file.kind}, but is damaged or cannot be read ({reason}): "
            "copy it again, or save it as FITS"
        ) from error


def _read_npy(file: InputFile, plane: int | None) -> RawImage:
    with _decoding(file):
        array = np.load(file.path, mmap_mode="r", allow_pickle=False)  # mapped, to check its size
    name = str(file.path)
    return RawImage(np.array(array[plane_index(array.shape, name, plane)]), name)


def _read_tiff(file: InputFile, plane: int | None) -> RawImage:
    """Its planes are its pages if it has several, and else its colours."""
    with _decoding(file):
        tiff = tifffile.TiffFile(file.rewound())
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages  # without previews
        page = pages[0]
    if tiff.is_dng:
        raise _unsupported(file, file_kinds.CAMERA_RAW)
    if len(pages) > 1:
        plane_index((len(pages), page.imagelength, page.imagewidth), str(file.path), plane)
        page, plane = pages[plane or 0], None
    shape = page.imagelength, page.imagewidth
    check_image_shape(shape, str(file.path))
    if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
        raise _unsupported(file, "CMYK")
    with _decoding(file):
        channels = np.moveaxis(page.asarray(squeeze=False), -1, 0).reshape(-1, *shape)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            channels = page.colormap[:, channels[0]]
    has_alpha = any(page.extrasamples) and len(channels) in (2, 4)
    return _from_channels(file, channels, plane, has_alpha, stretched=page.bitspersample <= 8)


def _read_png(file: InputFile, plane: int | None) -> RawImage:
    with _decoding(file):
        header = PngImageFile(file.rewound())  # Pillow's own decoder keeps 8 bits of a colour
    check_image_shape(header.size[::-1], str(file.path))
    with _decoding(file):
        channels = np.moveaxis(np.atleast_3d(imagecodecs.png_decode(file.read())), -1, 0)
    has_gamma = "srgb" in header.info or abs(header.info.get("gamma", 1) - 1) > 0.01
    stretched = has_gamma or channels.dtype == np.uint8
    return _from_channels(file, channels, plane, len(channels) in (2, 4), stretched)


def _from_channels(
    file: InputFile, channels: np.ndarray, plane: int | None, has_alpha: bool, stretched: bool
) -> RawImage:
    """One of the (n, ny, nx) `channels`, masked where it is transparent."""
    warnings = []
    if stretched:
        warnings.append(
            f"a {file.kind} file with 8 bits or a gamma curve is usually stretched for display, "
            "and the PSF is right only if the pixels are in proportion to the light"
        )
    if has_alpha:
        transparent = np.broadcast_to(channels[-1] == 0, channels[:-1].shape)
        channels = np.ma.array(channels[:-1], mask=transparent)
    if plane is None and len(channels) > 1:
        plane = _GREEN
        if (channels != channels[0]).any():
            warnings.append("it is in colour, and its green is used: plane= (--plane) is 0, 1 or 2")
    pixels = channels[plane_index(channels.shape, str(file.path), plane)]
    return RawImage(pixels, str(file.path), warnings=tuple(warnings))


def _read_asdf(file: InputFile, plane: int | None) -> RawImage:
    try:
        import asdf
    except ImportError:
        raise OSError(
            f"{file.path} is an ASDF file, which needs an extra: pip install 'rca_astro[asdf]'"
        ) from None

    # Roman's tags are unknown without its own package, but its plain tree is all that is used.
    with _decoding(file), asdf.open(file.path, memmap=False) as content:
        tree = content.tree.get("roman", content.tree)
        arrays = {key: tree[key] for key in tree if len(getattr(tree[key], "shape", ())) >= 2}
        only = next(iter(arrays)) if len(arrays) == 1 else None
        name = next((key for key in ("data", "sci", "image") if key in arrays), only)
        if name is not None:
            check_image_shape(arrays[name].shape, str(file.path))
            names = [name, *(key for key in _ASDF_MAPS if key in arrays and key != name)]
            arrays = {key: np.asanyarray(arrays[key][...]).copy() for key in names}
        meta = tree.get("meta", {})
        header = (
            _roman_header(meta, "weight" in arrays) if "roman" in content.tree else fits.Header()
        )
        wcs = _look_up(meta, "wcs") or tree.get("wcs")
    if name is None:
        raise ValueError(
            f"the ASDF file {file.path} has no image named data; its arrays are "
            f"{list_names(list(arrays)) or 'none'}: pass one as an array"
        )
    pixels = arrays.pop(name)
    index = plane_index(pixels.shape, str(file.path), plane)
    arrays = {key: one[index] if one.shape == pixels.shape else one for key, one in arrays.items()}
    maps = tuple(
        Map(values, _ASDF_MAPS[key], f"its array {key!r}", instrument=recognise(header))
        for key, values in arrays.items()
    )
    wcs = wcs if hasattr(wcs, "pixel_to_world") else None
    return RawImage(pixels[index], str(file.path), header, wcs, maps)


def _look_up(tree: object, path: str) -> object:
    for key in path.split("."):
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree


def _roman_header(meta: Mapping[str, object], is_mosaic: bool) -> fits.Header:
    """The cards that say of a FITS image what Roman's metadata say."""
    header = fits.Header({"TELESCOP": "ROMAN"})
    for key, path in _ROMAN_CARDS.items():
        value = _look_up(meta, path)
        value = getattr(value, "value", value)  # earlier files hold Quantities
        if isinstance(value, str) or (isinstance(value, float) and 0 < value < math.inf):
            header[key] = str(value) if isinstance(value, str) else value
    converted = is_mosaic or _look_up(meta, "cal_step.flux") == "COMPLETE"
    header["BUNIT"] = "MJy/sr" if converted else "DN/s"
    return header


_READERS: dict[str | None, Callable[[InputFile, int | None], RawImage]] = {
    file_kinds.NPY: _read_npy,
    file_kinds.TIFF: _read_tiff,
    file_kinds.PNG: _read_png,
    file_kinds.ASDF: _read_asdf,
}
