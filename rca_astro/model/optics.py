"""`Optics`: what is known of a telescope before its stars are seen."""

from __future__ import annotations

import hashlib
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from numpy import fft
from numpy.typing import ArrayLike
from scipy import special

from ..limits import MAX_OVERSAMPLING
from ..numerics.arrays import read_only
from ..numerics.pupil import PUPIL_SAMPLES, central_obscuration, draw_aperture, rebinning, turned
from .presets import preset_arguments
from .spectra import SEDLike, as_sed, as_wavelengths, is_bandpass, through_bandpass

if TYPE_CHECKING:
    import galsim

_MIN_PUPIL_SAMPLES = 16
#: Pixels to one lambda / D. Below, the pixels hide the optics; above, the units must be wrong.
_SAMPLING_BOUNDS = (0.2, 30.0)
_MAX_IPC = 0.1


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Optics:
    """A telescope near its diffraction limit, for ``RCA(optics=...)``.

    Plain numbers are metres, arcseconds, nanometres and degrees; Quantities work too. The fit
    refines the scale (by up to 15%), the rotation and `ipc`, and finds the aberrations and the
    detector's blur.

    Parameters
    ----------
    diameter : float
        Of the circle around the entrance pupil.
    pixel_scale : float
        Arcseconds to a pixel.
    wavelengths : array-like or galsim.Bandpass
        The band.
    obscuration : float, optional
        The diameter of the central obstruction, as a share of `diameter`.
    weights : array-like, optional
        A typical star's detected photons at each of `wavelengths`; equal by default.
    struts : int, optional
        How many evenly spaced radial struts there are.
    strut_width : float, optional
        As a share of `diameter`.
    strut_angle : float, optional
        Of the first strut, from the image's +x axis towards +y.
    pupil : (n, n) array, optional
        In place of the struts and the obstruction: the aperture's transmission, on a square as
        wide as `diameter` and with the image's axes.
    rotation : float, optional
        Turns the whole aperture, from +x towards +y.
    ipc : float, optional
        Inter-pixel capacitance: the share of a pixel's charge seen in each of its four neighbours.
    name : str, optional
        For notes and reports.

    Examples
    --------
    >>> from rca_astro import Optics
    >>> Optics(1.2, 0.1, [600, 700, 800], obscuration=0.33, struts=3)
    <Optics: 1.2 m, 0.1 arcsec a pixel, 600 to 800 nm>
    """

    diameter: float
    pixel_scale: float
    wavelengths: np.ndarray
    obscuration: float
    _: KW_ONLY
    weights: np.ndarray
    struts: int
    strut_width: float
    strut_angle: float
    pupil: np.ndarray | None
    rotation: float
    ipc: float
    name: str

    def __init__(
        self,
        diameter: float | u.Quantity,
        pixel_scale: float | u.Quantity,
        wavelengths: ArrayLike | galsim.Bandpass,
        obscuration: float = 0.0,
        *,
        weights: ArrayLike | None = None,
        struts: int = 0,
        strut_width: float = 0.01,
        strut_angle: float | u.Quantity = 0.0,
        pupil: ArrayLike | None = None,
        rotation: float | u.Quantity = 0.0,
        ipc: float = 0.0,
        name: str = "",
    ) -> None:
        if isinstance(struts, bool) or not isinstance(struts, Integral) or not 0 <= struts <= 24:
            raise ValueError(f"struts must be a whole number from 0 to 24, not {struts!r}")
        if pupil is not None and (struts or obscuration):
            raise ValueError("give either pupil, or obscuration and struts: the image holds those")
        if isinstance(pixel_scale, u.Quantity) and pixel_scale.unit.is_equivalent(u.deg / u.pix):
            pixel_scale = pixel_scale * u.pix
        nm, photons = _band(wavelengths, weights)
        vars(self).update(
            diameter=_number("diameter", diameter, u.m, 1e-3, 200),
            pixel_scale=_number("pixel_scale", pixel_scale, u.arcsec, 1e-5, 3600),
            wavelengths=read_only(nm),
            obscuration=_number(
                "obscuration, a share of the diameter,", obscuration, u.one, 0, 0.9
            ),
            weights=read_only(photons),
            struts=int(struts),
            strut_width=_number(
                "strut_width, a share of the diameter,", strut_width, u.one, 0, 0.2
            ),
            strut_angle=_number("strut_angle", strut_angle, u.deg, -720, 720),
            pupil=None if pupil is None else read_only(_pupil(pupil)),
            rotation=_number("rotation", rotation, u.deg, -720, 720),
            ipc=_number("ipc", ipc, u.one, 0, _MAX_IPC),
            name=str(name),
        )
        width = float(photons @ nm) / self.resolution
        low, high = _SAMPLING_BOUNDS
        if not low <= width <= high:
            raise ValueError(
                f"lambda / D is {width:.3g} pixels, outside {low:g} to {high:g}: "
                "check that the diameter is in metres, the scale in arcseconds and the wavelengths "
                "in nm. If they are, diffraction does not shape this PSF: fit without optics"
            )

    def __repr__(self) -> str:
        low, high = self.wavelengths.min(), self.wavelengths.max()
        band = f"{low:.0f} to {high:.0f}" if high > low else f"{low:.0f}"
        return (
            f"<Optics: {self.name + ', ' if self.name else ''}{self.diameter:g} m, "
            f"{self.pixel_scale:g} arcsec a pixel, {band} nm>"
        )

    @property
    def resolution(self) -> float:
        """The wavelength in nm at which lambda / D is one pixel."""
        return self.diameter * 1e9 * self.pixel_scale * u.arcsec.to(u.rad)

    @property
    def oversampling(self) -> int:
        """Samples to a pixel that hold the PSF's finest detail, as far as a pixel passes it."""
        finest = self.resolution / self.wavelengths.min()  # cycles a pixel
        return int(min(np.ceil(2 * min(finest, 1.5)), MAX_OVERSAMPLING))

    @cached_property
    def aperture(self) -> np.ndarray:
        """The transmission on a square as wide as the diameter, `rotation` included."""
        if self.pupil is None:
            angles = np.linspace(0, 360, self.struts, endpoint=False) + self.strut_angle
            angles = np.radians(angles + self.rotation)
            return read_only(
                draw_aperture(PUPIL_SAMPLES, self.obscuration, angles, self.strut_width)
            )
        cells = rebinning(len(self.pupil), PUPIL_SAMPLES)
        return read_only(turned(cells @ self.pupil @ cells.T, np.radians(self.rotation)))

    @property
    def inner_radius(self) -> float:
        """Of the annulus on which the Zernike polynomials are defined, over its outer radius."""
        return self.obscuration if self.pupil is None else central_obscuration(self.aperture)

    def replace(self, **changes: Any) -> Optics:
        """Optics like these, with some of the constructor's arguments changed.

        Examples
        --------
        >>> from rca_astro import Optics
        >>> Optics(1.2, 0.1, [600, 700]).replace(wavelengths=[850])
        <Optics: 1.2 m, 0.1 arcsec a pixel, 850 nm>
        """
        outdated: dict[str, Any] = {"weights": None} if "wavelengths" in changes else {}
        return replace(self, **(outdated | changes))

    def summary(self) -> dict[str, Any]:
        """The arguments as plain values, with a digest in place of the pupil image."""
        plain = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if self.pupil is not None:
            plain["pupil"] = hashlib.sha256(self.pupil.astype("<f4").tobytes()).hexdigest()[:16]
        return plain | {name: plain[name].round(9).tolist() for name in ("wavelengths", "weights")}

    def encircled_energy(self, radius: ArrayLike, sed: SEDLike | None = None) -> np.ndarray:
        """The share of all the light that diffraction leaves within circles.

        Aberrations and the detector are left out, so it holds in the wings: beyond the first few
        rings. Light scattered by the mirrors' roughness comes on top.

        Parameters
        ----------
        radius : float or array-like
            In pixels.
        sed : tuple, optional
            One spectrum, ``(wavelengths, photons)``; by default that of `weights`.

        Returns
        -------
        numpy.ndarray
            Shaped like `radius`.

        Examples
        --------
        >>> from rca_astro import Optics
        >>> print(Optics(1.2, 0.1, [600]).encircled_energy([5, 50]).round(2))
        [0.96 1.  ]
        """
        nm, photons = (self.wavelengths, self.weights) if sed is None else as_sed(sed)
        known, outside = self._light_outside
        angles = np.asarray(radius, float)[..., None] * self.resolution / nm
        # Further out, sharp edges leave a share that falls as 1 / radius
        far = np.mean((known * outside)[-len(known) // 4 :]) / np.maximum(angles, known[-1])
        return 1 - np.where(angles < known[-1], np.interp(angles, known, outside), far) @ photons

    @cached_property
    def _light_outside(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii in lambda / D and the light beyond each, from the aperture's own transform."""
        size, reach = 4 * PUPIL_SAMPLES, PUPIL_SAMPLES / 8
        angle = fft.fftfreq(size, 1 / PUPIL_SAMPLES)
        near = np.abs(angle) <= reach + 1
        field = fft.fft(fft.fft(self.aperture, size)[:, near], size, axis=0)[near]
        cell = np.sinc(angle[near] / PUPIL_SAMPLES)  # what averaging over cells took from the field
        # A grey cell is one that an edge crosses, so the total goes with the transmission itself
        total = size**2 * np.sum(self.aperture) * self.aperture.max()
        light = np.abs(field / np.outer(cell, cell)) ** 2 / total
        radii = np.hypot(angle[near], angle[near, None]).ravel()
        known = np.arange(0, reach, 0.125)
        rings = np.bincount(np.rint(radii * 32).astype(int), light.ravel())
        within = special.expit((known[:, None] - np.arange(len(rings)) / 32) / 0.04) @ rings
        return known, np.r_[1, 1 - within[1:]]

    @classmethod
    def preset(cls, name: str) -> Optics:
        """A known telescope, from its published geometry; see :ref:`presets` for the names.

        Examples
        --------
        >>> from rca_astro import Optics
        >>> Optics.preset("euclid-vis").diameter
        1.2
        """
        return cls(**preset_arguments(name))


def _number(name: str, value: object, unit: u.UnitBase, low: float, high: float) -> float:
    try:
        number = float(u.Quantity(value, unit).value)
    except (TypeError, ValueError):
        number = np.nan
    if not low <= number <= high:
        raise ValueError(
            f"{name} must be a number from {low:g} to {f'{high:g} {unit}'.strip()}, not {value!r}"
        )
    return number


def _band(wavelengths: Any, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if is_bandpass(wavelengths):
        if weights is not None:
            raise ValueError("a bandpass has its own weights: leave out weights")
        wavelengths, (weights,) = through_bandpass(wavelengths, [None])
    nm = as_wavelengths(wavelengths)
    nm, photons = as_sed((nm, np.ones(len(nm)) if weights is None else weights))
    if photons.ndim != 1 or photons.min() < 0:
        raise ValueError("weights must be one number for each wavelength, and none negative")
    return nm, photons


def _pupil(pupil: ArrayLike) -> np.ndarray:
    image = np.array(pupil, dtype=float)
    if image.ndim != 2 or image.shape[0] != image.shape[1] or len(image) < _MIN_PUPIL_SAMPLES:
        raise ValueError(
            f"pupil must be a square image of at least {_MIN_PUPIL_SAMPLES} samples a side, not of "
            f"shape {image.shape}"
        )
    if not (np.isfinite(image).all() and image.min() >= 0 and image.max() > 0):
        raise ValueError("pupil must be a transmission: finite, not negative, and not all zero")
    filled = max(np.ptp(lit) + 1 for lit in np.nonzero(image > 0.01 * image.max())) / len(image)
    if filled < 0.8:
        raise ValueError(
            f"the aperture spans only {filled:.0%} of the pupil image: crop the padding, so that "
            "the image is as wide as the diameter"
        )
    return image / image.max()
