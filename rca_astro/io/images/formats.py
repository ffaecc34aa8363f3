"""Images that are not FITS: TIFF, PNG, NumPy's .npy, and ASDF as Roman writes it."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from ...names import list_names
from .. import file_kinds
from ..fits_file import check_image_shape, plane_index
from ..inputs import AnyWCS

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

_GREEN = 1  # the sharpest and least noisy channel of a colour camera
_DNG_VERSION, _BITS_PER_SAMPLE, _SAMPLE_FORMAT = 50706, 258, 339  # TIFF tags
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


@dataclass(frozen=True)
class Picture:
    """What such a file holds."""

    pixels: np.ndarray
    header: fits.Header = field(default_factory=fits.Header)
    maps: Mapping[str, tuple[np.ndarray, str]] = field(default_factory=dict)  # values and role
    wcs: AnyWCS | None = None
    doubts: tuple[str, ...] = ()  # clauses, each worth a warning


def is_picture(path: Path) -> bool:
    """Whether a file is in one of these formats, or in another that is known not to be FITS."""
    return file_kinds.file_kind(path) not in (None, file_kinds.FITS, file_kinds.ZIP)


def read_picture(path: Path, plane: int | None) -> Picture | None:
    """The image of a file in one of these formats; None for what may be FITS."""
    if not is_picture(path):
        return None
    kind = file_kinds.file_kind(path)
    if kind in _READERS:
        return _READERS[kind](path, plane)
    if kind == "HTML":
        raise OSError(f"{path} is not a FITS file but an HTML page: download the image again")
    raise _unread(path, kind)


def _unread(path: Path, kind: str | None) -> OSError:
    return OSError(
        f"{path} is in {kind} format, which is not read: save its linear pixels as FITS, or as a "
        "TIFF, PNG or .npy file"
    )


def _read_npy(path: Path, plane: int | None) -> Picture:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise OSError(
            f"{path} is a NumPy file, but is cut short, packed or holds Python objects ({error})"
        ) from error
    return Picture(np.array(array[plane_index(array.shape, str(path), plane)]))


def _read_bitmap(path: Path, plane: int | None) -> Picture:
    """A TIFF or PNG file. Its planes are its pages if it has several, and else its colours."""
    from PIL import Image

    kind = file_kinds.file_kind(path)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if _DNG_VERSION in getattr(image, "tag_v2", {}):
                raise _unread(path, file_kinds.CAMERA_RAW)
            check_image_shape(image.size[::-1], str(path))
            page = 0
            if (pages := getattr(image, "n_frames", 1)) > 1:
                plane_index((pages, *image.size[::-1]), str(path), plane)
                page, plane = plane or 0, None
            image.seek(page)
            stretched = "srgb" in image.info or abs(image.info.get("gamma", 1) - 1) > 0.01
            values, has_alpha = _all_bits(image, path, page)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise OSError(
            f"{path} starts as {kind}, but is damaged or of a kind that Pillow does not read "
            f"({error}): save it as FITS"
        ) from error

    doubts = []
    if stretched or values.dtype == np.uint8:
        doubts.append(
            f"a {kind} file with 8 bits or a gamma curve is usually stretched for display, and "
            "the PSF is right only if the pixels are in proportion to the light"
        )
    channels = np.moveaxis(np.atleast_3d(values), -1, 0)
    if has_alpha:
        transparent = np.broadcast_to(channels[-1] == 0, channels[:-1].shape)
        channels = np.ma.array(channels[:-1], mask=transparent)
    if plane is None and len(channels) > 1:
        plane = _GREEN
        if (channels != channels[0]).any():
            doubts.append(
                "it is in colour, and its green is used: plane= (--plane) chooses 0, 1 or 2"
            )
    return Picture(channels[plane_index(channels.shape, str(path), plane)], doubts=tuple(doubts))


def _all_bits(image: ImageFile, path: Path, page: int) -> tuple[np.ndarray, bool]:
    """(ny, nx) or (ny, nx, channels) values at their full depth, and whether the last is alpha."""
    from PIL import Image

    if image.mode in ("P", "PA", "CMYK", "YCbCr"):
        return np.asarray(image.convert("RGB")), False
    layouts = {str(_arguments(tile.args)[0]) for tile in image.tile}
    tags = getattr(image, "tag_v2", {})
    deep = any(";16" in one for one in layouts) or max(tags.get(_BITS_PER_SAMPLE, [8])) > 8
    values, has_alpha = np.asarray(image), image.mode in ("LA", "RGBA")
    if image.mode == "I" and tags and tags.get(_SAMPLE_FORMAT, (1,)) == (1,):
        values = values.view(np.uint32)  # Pillow has only signed integers of this size
    if values.ndim == 2 or not deep:
        return values, has_alpha

    # Of 16-bit colours Pillow keeps the high bytes. Told the other byte order, it gives the low.
    layout = layouts.pop()
    if layouts or not (layout.startswith("RGB") and layout[-4:-1] == ";16"):
        raise OSError(f"its 16-bit channels are laid out as {layout}")
    order = sys.byteorder[0].upper() if layout[-1] == "N" else layout[-1]
    swapped = layout[:-1] + {"L": "B", "B": "L"}[order]
    with Image.open(path) as again:
        again.seek(page)
        again.tile = [one._replace(args=(swapped, *_arguments(one.args)[1:])) for one in again.tile]
        return values.astype(np.uint16) << 8 | np.asarray(again), has_alpha


def _arguments(given: str | tuple[object, ...] | None) -> tuple[object, ...]:
    """The arguments of a Pillow tile's decoder, of which the first names the bytes' layout."""
    return given if isinstance(given, tuple) else (given,)


def _read_asdf(path: Path, plane: int | None) -> Picture:
    try:
        import asdf
    except ImportError:
        raise OSError(
            f"{path} is an ASDF file, which needs an extra: pip install 'rca_astro[asdf]'"
        ) from None

    try:
        # Roman's tags are unknown without its own package, but its plain tree is all that is used.
        with warnings.catch_warnings(action="ignore"), asdf.open(path, memmap=False) as file:
            tree = file.tree.get("roman", file.tree)
            arrays = {key: tree[key] for key in tree if len(getattr(tree[key], "shape", ())) >= 2}
            only = next(iter(arrays)) if len(arrays) == 1 else None
            name = next((key for key in ("data", "sci", "image") if key in arrays), only)
            if name is not None:
                check_image_shape(arrays[name].shape, str(path))
                names = [name, *(key for key in _ASDF_MAPS if key in arrays and key != name)]
                arrays = {key: np.asanyarray(arrays[key][...]).copy() for key in names}
            meta = tree.get("meta", {})
            header = _roman_header(meta, "weight" in arrays) if "roman" in file.tree else None
            wcs = _look_up(meta, "wcs") or tree.get("wcs")
    except MemoryError:
        raise
    except Exception as error:  # YAML, schemas and codecs each have their own
        reason = " ".join(str(error).split())[:200]
        raise OSError(f"{path} starts as ASDF, but cannot be read ({reason})") from error
    if name is None:
        raise ValueError(
            f"the ASDF file {path} has no image named data; its arrays are "
            f"{list_names(list(arrays)) or 'none'}: pass one as an array"
        )
    pixels = arrays.pop(name)
    index = plane_index(pixels.shape, str(path), plane)
    maps = {
        key: (values[index] if values.shape == pixels.shape else values, _ASDF_MAPS[key])
        for key, values in arrays.items()
    }
    wcs = wcs if hasattr(wcs, "pixel_to_world") else None
    return Picture(pixels[index], header or fits.Header(), maps, wcs)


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


_READERS: dict[str | None, Callable[[Path, int | None], Picture]] = {
    file_kinds.NPY: _read_npy,
    file_kinds.TIFF: _read_bitmap,
    file_kinds.PNG: _read_bitmap,
    file_kinds.ASDF: _read_asdf,
}
