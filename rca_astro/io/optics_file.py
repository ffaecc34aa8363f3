"""`Optics` as a FITS file: numbers in the header, the band as a table, the pupil as the image."""

from __future__ import annotations

import os

from astropy.io import fits
from astropy.table import Table

from ..atomic import atomic_write
from ..model.optics import Optics
from .input_file import open_input

_KEYWORDS = {
    "diameter": ("DIAMETER", "[m] of the entrance pupil"),
    "pixel_scale": ("PIXSCALE", "[arcsec] to a pixel"),
    "obscuration": ("OBSCURAT", "share of the diameter"),
    "struts": ("NSTRUTS", "evenly spaced and radial"),
    "strut_width": ("STRUTWID", "share of the diameter"),
    "strut_angle": ("STRUTANG", "[deg] from +x towards +y"),
    "rotation": ("ROTATION", "[deg] of the whole aperture"),
    "ipc": ("IPC", "share of the charge in each neighbour"),
    "name": ("OPTICS", ""),
}
_BAND = "BAND"


def write_optics(optics: Optics, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write optics to a FITS file for `read_optics` and ``--optics``, whole or not at all.

    Parameters
    ----------
    optics : Optics
        The telescope.
    path : path-like
        Where to write.
    overwrite : bool
        Whether an existing file may be replaced.

    Examples
    --------
    >>> import rca_astro as rca
    >>> rca.write_optics(rca.Optics(1.2, 0.1, [600, 700], 0.33), "optics.fits", overwrite=True)
    """
    primary = fits.PrimaryHDU(optics.pupil)
    for name, (keyword, comment) in _KEYWORDS.items():
        value = getattr(optics, name)
        plain = value.encode("ascii", "replace").decode() if isinstance(value, str) else value
        primary.header[keyword] = plain, comment
    band = Table({"WAVELENGTH": optics.wavelengths, "WEIGHT": optics.weights})
    band["WAVELENGTH"].unit = "nm"
    with atomic_write(path, overwrite) as draft:
        fits.HDUList([primary, fits.BinTableHDU(band, name=_BAND)]).writeto(draft)


def read_optics(path: str | os.PathLike[str]) -> Optics:
    """Read a file of optics.

    It is FITS. The pupil, if there is one, is the primary image, whose header has ``DIAMETER`` and
    ``PIXSCALE`` and may have ``OBSCURAT``, ``NSTRUTS``, ``STRUTWID``, ``STRUTANG``, ``ROTATION``,
    ``IPC`` and a name, ``OPTICS``. The table ``BAND`` has ``WAVELENGTH`` and may have ``WEIGHT``.

    Parameters
    ----------
    path : path-like
        A file such as `write_optics` makes.

    Returns
    -------
    Optics

    Examples
    --------
    >>> import rca_astro as rca
    >>> rca.write_optics(rca.Optics(1.2, 0.1, [600, 700], 0.33), "optics.fits", overwrite=True)
    >>> rca.read_optics("optics.fits").obscuration
    0.33
    """
    cure = "make it with write_optics(Optics(...), path)"
    with open_input(path) as file:
        hdus = file.hdus
        header = hdus[0].header
        band = Table.read(hdus[_BAND]) if _BAND in hdus else Table()
        pupil = hdus[0].data if band.colnames else None
    missing = [key for key in ("DIAMETER", "PIXSCALE") if key not in header]
    if missing or "WAVELENGTH" not in band.colnames:
        lacking = missing[0] if missing else f"{_BAND} table with a WAVELENGTH column"
        raise ValueError(f"{path} does not describe optics, having no {lacking}: {cure}")
    given = {name: header[key] for name, (key, _) in _KEYWORDS.items() if key in header}
    weights = band["WEIGHT"] if "WEIGHT" in band.colnames else None
    return Optics(wavelengths=band["WAVELENGTH"], weights=weights, pupil=pupil, **given)
