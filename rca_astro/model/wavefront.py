"""`Wavefront`: the aberrations that a fit with optics found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import freeze_arrays
from ..numerics.pupil import FOCUS, cell_centres, zernikes
from ..numerics.weightmap import WeightMap
from .optics import Optics

_NAMES = (
    "focus", "oblique astigmatism", "vertical astigmatism", "vertical coma", "horizontal coma",
    "vertical trefoil", "oblique trefoil", "spherical",
)  # fmt: skip
_MIN_SIGN_ODDS = 10.0  # log odds


@dataclass(frozen=True, eq=False, repr=False)
class Wavefront:
    """The wavefront error across the field, in nm: ``field.wavefront``.

    Its terms are Zernike polynomials of unit rms on the pupil's annulus, in Noll's order from
    focus on, with the image's axes. They are those of `galsim.OpticalPSF` with
    ``annular_zernike=True``.

    Attributes
    ----------
    errors : numpy.ndarray
        (n_terms,) typical one-sigma error of each coefficient among the stars, in nm.
    obscuration : float
        The annulus' inner radius, over its outer one.
    pixel_scale, rotation, ipc : float
        As fitted; see `Optics`.
    blur : float
        The variance, in square pixels, of the Gaussian that stands for jitter and the diffusion
        of charge. It is negative for a pixel that is sharper than a uniform square.
    sign_odds : float
        The log of the odds on this wavefront against its twin; see `ambiguity`.
    """

    zernikes: WeightMap
    errors: np.ndarray
    obscuration: float
    pupil: np.ndarray  # as fitted, so already turned by `rotation`
    diameter: float
    pixel_scale: float
    rotation: float
    blur: float
    ipc: float
    wavelengths: np.ndarray
    weights: np.ndarray
    defaults: dict[str, float]  # of the coordinates besides position, in the map's order
    sign_odds: float

    def __post_init__(self) -> None:
        freeze_arrays(self, pupil=np.float32)

    def __repr__(self) -> str:
        return f"<Wavefront: Zernike terms {FOCUS} to {self.noll[-1]}>"

    @property
    def noll(self) -> np.ndarray:
        """Noll's index of each term."""
        return FOCUS + np.arange(len(self.errors))

    @property
    def names(self) -> list[str]:
        """A name for each term."""
        return [*_NAMES, *(f"Z{index}" for index in self.noll[len(_NAMES) :])][: len(self.errors)]

    @property
    def ambiguity(self) -> str:
        """What the stars can tell of the sign."""
        twin = (
            "Changing the sign of all the even terms (focus, astigmatism, spherical and so on) "
            "gives a twin wavefront, which only an asymmetric pupil tells apart."
        )
        if self.sign_odds > _MIN_SIGN_ODDS:
            return f"{twin} The stars favour this one, provided that the pupil is not upside down."
        return f"{twin} These stars do not: either sign may be the true one."

    @cached_property
    def optics(self) -> Optics:
        """The telescope as fitted. Its `~Optics.encircled_energy` predicts the wings."""
        return Optics(
            self.diameter, self.pixel_scale, self.wavelengths, weights=self.weights,
            pupil=self.pupil, ipc=float(np.clip(self.ipc, 0, 0.1)),
        )  # fmt: skip

    def coefficients(self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
        """The Zernike coefficients at any positions.

        Parameters
        ----------
        x, y, **coordinates : float or array-like
            As for `PSFField.psf`.

        Returns
        -------
        numpy.ndarray
            (..., n_terms) in nm, in the order of `noll`.
        """
        if unknown := sorted(set(coordinates) - set(self.defaults)):
            raise ValueError(f"this wavefront has no coordinate {unknown[0]!r}; leave it out")
        axes = np.broadcast_arrays(x, y, *(self.defaults | coordinates).values())
        points = np.stack(axes, -1).reshape(-1, len(axes)).astype(float)
        return self.zernikes(points).reshape(*axes[0].shape, len(self.errors))

    def rms(self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
        """The rms error over the annulus in nm, shaped like the positions."""
        return np.linalg.norm(self.coefficients(x, y, **coordinates), axis=-1)

    def image(self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
        """(..., n, n) error in nm across the pupil, and NaN where the pupil is dark."""
        across, up = np.meshgrid(*[cell_centres(len(self.pupil))] * 2)
        terms = zernikes(self.noll[-1], across, up, self.obscuration)[FOCUS - 1 :]
        error = np.tensordot(self.coefficients(x, y, **coordinates), terms, 1)
        return np.where(self.pupil > self.pupil.max() / 2, error, np.nan)
