"""From one input file to its model and that model's name, as ``rca-astro fit`` has them."""

from __future__ import annotations

import os
from typing import Any

from ..io.contents import detector_names
from ..io.input_file import open_input, split_path
from ..model.field import PSFField
from ..model.focal_plane import FocalPlane
from .focal_plane.fit import fit_focal_plane
from .image import fit_image


def short_name(source: str | os.PathLike[str]) -> str:
    """A file's name without its folder and endings: ``a/b.fits.fz`` gives ``b``."""
    path = split_path(source)[0]
    while path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip", ".fz"):
        path = path.with_suffix("")
    return path.stem


def fit_file(
    source: str | os.PathLike[str], *, independent: bool = False, **options: Any
) -> PSFField | FocalPlane:
    """Fit a file as a focal plane if it has several detectors and ``hdu`` names none."""
    asked = options.keys() & {"detectors", "offsets"}
    with open_input(source) as file:
        if asked or (options.get("hdu") is None and len(detector_names(file)) > 1):
            return fit_focal_plane(file, independent=independent, **options)
        return fit_image(file, **options)
