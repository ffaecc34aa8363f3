"""The pupils of space telescopes, drawn from their published geometry.

Each is the transmission on a square as wide as the telescope's diameter, indexed (y, x).
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import ndimage

from ..numerics.arrays import centred_indices
from ..numerics.pupil import PUPIL_SAMPLES

_SUBSAMPLES = 3  # along each side of a sample, which gives edges and thin struts their grey

WEBB_DIAMETER = 6.603  # metres, across the outermost corners
_ROMAN_BINNING = 4  # of the mission's files, as GalSim has it by default


def _plane(diameter: float) -> np.ndarray:
    """Points x + iy, in the unit of `diameter`."""
    count = PUPIL_SAMPLES * _SUBSAMPLES
    axis = ((np.arange(count) + 0.5) / count - 0.5) * diameter
    return axis + 1j * axis[:, None]


def _transmission(clear: np.ndarray) -> np.ndarray:
    return clear.reshape(PUPIL_SAMPLES, _SUBSAMPLES, PUPIL_SAMPLES, _SUBSAMPLES).mean((1, 3))


def _strut(plane: np.ndarray, start: complex, degrees: float, width: float) -> np.ndarray:
    """The shadow of a straight strut that runs outwards from `start`."""
    turned = (plane - start) * np.exp(-1j * np.radians(degrees))
    return (turned.real > 0) & (abs(turned.imag) < width / 2)


def euclid() -> np.ndarray:
    """An off-centre obscuration and three tangential struts, from WaveDiff's figures."""
    plane = _plane(1200)  # millimetres
    clear = (abs(plane) < 600) & (abs(plane - 51j) > 395 / 2)
    for middle, degrees in ((260 + 240j, 16.78), (-330 + 130j, 140.11), (70 - 330j, -100.76)):
        # Each strut is known by its middle, and is 700 mm long
        clear &= ~_strut(plane, middle - 350 * np.exp(1j * np.radians(degrees)), degrees, 12)
    return _transmission(clear)


def hubble() -> np.ndarray:
    """The secondary, four vanes and three mirror pads, from Tiny Tim's pupil tables."""
    plane = _plane(2)  # in units of the radius
    clear = (abs(plane) < 1) & (abs(plane) > 0.33)
    for degrees in (0, 90, 180, 270):
        clear &= ~_strut(plane, 0, degrees, 0.022)
    for pad in (0.8921j, -0.7555 - 0.4615j, 0.7606 - 0.4564j):
        clear &= abs(plane - pad) > 0.065
    return _transmission(clear)


def webb(clearp: bool = False) -> np.ndarray:
    """Eighteen hexagons and three struts, with V3 along y, from WebbPSF's figures.

    NIRISS's `clearp` stop adds a disc and three vanes.
    """
    plane = _plane(WEBB_DIAMETER)
    sides = np.exp(1j * np.radians(90 + 60 * np.arange(6)))  # the normals of a segment's sides
    centres = np.r_[1.3235 * sides, 2.6347 * sides, 2.2859 * sides * np.exp(1j * np.pi / 6)]
    across = [(plane * side.conjugate()).real for side in sides[:3]]
    apothem = 1.517 / 2 * np.cos(np.pi / 6)
    clear = np.zeros(plane.shape, bool)
    for centre in centres:
        offsets = (centre * sides[:3].conjugate()).real
        clear |= np.all([abs(a - b) < apothem for a, b in zip(across, offsets, strict=True)], 0)
    for degrees, width in ((90, 0.111), (240, 0.122), (300, 0.122)):
        clear &= ~_strut(plane, 0, degrees, width)
    if clearp:
        scale = WEBB_DIAMETER / 39  # metres in a millimetre of the stop
        clear &= abs(plane) > 6 * scale
        for degrees in (90, 210, 330):
            clear &= ~_strut(plane, 0, degrees, 2 * scale)
    return _transmission(clear)


def roman(detector: int, band: str) -> np.ndarray:
    """The mission's own pupil for a detector and one of GalSim's bands, from GalSim's files."""
    import galsim.roman

    mask = "F184" if band in galsim.roman.longwave_bands else "skinny"
    file = Path(
        galsim.meta_data.share_dir, "roman", f"RST_WIM_Filter_{mask}_SCA_{detector}.fits.gz"
    )
    # The file has the exit pupil, which is mirrored from the detector's point of view.
    clear = galsim.fits.read(str(file)).bin(_ROMAN_BINNING, _ROMAN_BINNING).array[::-1] > 0
    points = _plane(2 * np.hypot(*centred_indices(clear.shape))[clear].max())
    indices = np.array([points.imag, points.real]) + len(clear) // 2
    return _transmission(ndimage.map_coordinates(clear * 1.0, indices, order=1))
