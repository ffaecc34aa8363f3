"""What a file holds, be it images or tables of stamps, from its headers alone."""

from __future__ import annotations

from .fits_file import lenient
from .images.layout import detectors, image_layers
from .input_file import open_input
from .inputs import FilePath
from .lists.ldac import catalogues


def detector_names(source: FilePath) -> list[str]:
    """The names of a file's science images or tables of stamps, without reading them."""
    with open_input(source) as file, lenient():
        if file.hdu is not None or not file.may_be_fits:
            return [file.hdu or "0"]
        return list(detectors(image_layers(file.hdus)) or catalogues(file.hdus))
