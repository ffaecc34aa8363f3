"""What kind of file this is, from its first bytes and not from its name."""

from __future__ import annotations

import re

FITS, TIFF, PNG, NPY, ASDF = "FITS", "TIFF", "PNG", "NumPy .npy", "ASDF"
CAMERA_RAW = "camera raw"
ZIP = "spreadsheet or zip"  # astropy reads a zipped FITS file
_SIGNATURES = {
    rb"SIMPLE  ": FITS,
    rb"II\*\0....CR|....ftypcrx|FUJIFILM|IIRO|IIU\0": CAMERA_RAW,
    rb"II[*+]\0|MM\0[*+]": TIFF,
    rb"\x89PNG": PNG,
    rb"\x93NUMPY": NPY,
    rb"#ASDF": ASDF,
    rb"\xff\xd8\xff": "JPEG",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": "JPEG 2000",
    rb"GIF8[79]a": "GIF",
    rb"BM....\0\0\0\0": "BMP",
    rb"RIFF....WEBP": "WebP",
    rb"RIFF....AVI ": "AVI video",
    rb"....ftyp": "HEIF or MP4",
    rb"LUCAM-RECORDER": "SER video",
    rb"XISF0100": "XISF",
    rb"P[2356]\s+(#|\d+\s)": "Netpbm",
    rb"\x89HDF": "HDF5",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"CDF[\x01\x02\x05]": "netCDF",
    rb"PAR1": "Parquet",
    rb"MATLAB \d": "MATLAB",
    rb"PDS_VERSION_ID|LBLSIZE=": "PDS or VICAR",
    rb"%PDF": "PDF",
    rb"\x80[\x02-\x05]": "Python pickle",
    rb"PK\x03\x04.{26}[^\0]*?\.npy": "NumPy .npz",
    rb"PK\x03\x04": ZIP,
    rb"\xd0\xcf\x11\xe0": "spreadsheet",
    rb".{257}ustar": "tar",
    rb"(?i)\s*<(!doctype )?html": "HTML",
}
# These start as TIFF does, but all that a TIFF reader finds in them is a preview.
_RAW_SUFFIXES = {".arw", ".cr2", ".dng", ".nef", ".nrw", ".pef", ".sr2", ".srw"}
SIGNATURE_BYTES = 512


def file_kind(start: bytes, suffix: str) -> str | None:
    """The name of the format of a file that has this `start`. None for text and the unknown."""
    kinds = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    kind = next(kinds, None)
    return CAMERA_RAW if kind == TIFF and suffix.lower() in _RAW_SUFFIXES else kind
