"""A file that is opened and recognised once, however many readers look into it."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeVar

from astropy.io import fits

from .file_kinds import FITS, SIGNATURE_BYTES, ZIP, file_kind
from .fits_file import check_image_shape, lenient
from .inputs import FilePath

Source = TypeVar("Source")

_FITS_BLOCK = 2880  # bytes
_PACKINGS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, fits.VerifyError)


def split_path(source: FilePath) -> tuple[Path, str | None]:
    """A path, and the HDU that a suffix such as ``[SCI,2]`` names."""
    path = Path(source).expanduser()
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(path))
    return (Path(match[1]), match[2]) if match and not os.path.exists(path) else (path, None)


class InputFile:
    """An open file. It is path-like, so it may be passed on wherever its path may be.

    Attributes
    ----------
    path : Path
    hdu : str or None
        What a suffix of the name, such as ``[SCI,2]``, asks for.
    kind : str or None
        The name of its format, within any packing. None for text and the unknown.
    """

    def __init__(self, source: FilePath, closing: ExitStack) -> None:
        self._source, self._closing = os.fspath(source), closing
        self.path, self.hdu = split_path(source)
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder: name a file in it")
        if not self.path.exists():
            raise FileNotFoundError(f"there is no file {self.path}")
        self._stream = closing.enter_context(self.path.open("rb"))
        self._start = self._stream.read(len("SIMPLE  "))
        if not self._start:
            raise OSError(f"{self.path} is empty (0 bytes): copy or download it again")
        self.kind = file_kind(self.read(SIGNATURE_BYTES), self.path.suffix)

    def __fspath__(self) -> str:
        return self._source

    __str__ = __fspath__

    @property
    def may_be_fits(self) -> bool:
        """False if it is known to be something else. astropy unpacks more than is recognised."""
        return self.kind in (FITS, ZIP, None)

    def rewound(self) -> IO[bytes]:
        """The bytes as they are stored, from the first."""
        self._stream.seek(0)
        return self._stream

    def read(self, size: int = -1) -> bytes:
        """The first `size` bytes, or all of them, unpacked if the file is packed."""
        marks = (one for mark, one in _PACKINGS.items() if self._start.startswith(mark))
        unpack: Callable[[Any], Any] = next(marks, nullcontext)
        try:
            with unpack(self.rewound()) as stream:
                return stream.read(size)
        except _DAMAGE as error:
            raise self._damaged() from error

    @cached_property
    def hdus(self) -> fits.HDUList:
        """The HDUs of a FITS file that is whole and within the limits. No pixel is read."""
        with lenient():
            try:
                hdus = self._closing.enter_context(fits.open(self.rewound(), memmap=False))
            except (ValueError, KeyError, TypeError, *_DAMAGE) as error:
                if self.kind == FITS or len(self._start) < len("SIMPLE  "):
                    raise self._damaged() from error
                kind = f": its format is {self.kind}" if self.kind else ""
                raise OSError(f"{self.path} is not a FITS file{kind}") from error
            try:
                _check_whole(hdus, str(self.path))
            except (LookupError, AttributeError, TypeError, *_DAMAGE) as error:
                raise self._damaged() from error
        return hdus

    def _damaged(self) -> OSError:
        return OSError(f"{self.path} is truncated or damaged: copy or download it again")


def _check_whole(hdus: fits.HDUList, name: str) -> None:
    for hdu in hdus:
        if hdu.header.cards[0].keyword not in ("SIMPLE", "XTENSION"):
            raise OSError("a header starts with the wrong card")
        for key in {"EXTNAME", "EXTVER"} & set(hdu.header):
            hdu.header.cards[key].verify("silentfix")  # some writers leave out the quotes
        if hdu.is_image:
            check_image_shape(hdu.shape, name)
    last, place = hdus[-1], hdus[-1].fileinfo()
    # Some writers leave out the last block's padding, and nothing is lost by that.
    padding = _FITS_BLOCK - 1 if isinstance(last, fits.CompImageHDU) else -last.size % _FITS_BLOCK
    padding = min(padding, place["datSpan"])
    place["file"].seek(place["datLoc"] + place["datSpan"] - padding - 1)
    tail = place["file"].read(padding + 1 + len("XTENSION"))
    beyond = tail[padding + 1 :]
    if not tail or (beyond and b"XTENSION".startswith(beyond)):
        raise EOFError("the file ends within an HDU")


@contextmanager
def open_input(source: FilePath) -> Iterator[InputFile]:
    """Open a file. One that is open already is given as it is, and left open."""
    with ExitStack() as closing:
        yield source if isinstance(source, InputFile) else InputFile(source, closing)


@contextmanager
def open_if_path(source: Source) -> Iterator[Source | InputFile]:
    """`open_input` for a path. What is in memory is given as it is."""
    is_path = isinstance(source, str | os.PathLike)
    with open_input(source) if is_path else nullcontext(source) as opened:  # type: ignore[arg-type]
        yield opened
