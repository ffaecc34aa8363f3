"""Spectra, and how the PSF depends on them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike

from ..exceptions import RCAWarning
from ..numerics.arrays import freeze_arrays
from ..numerics.weightmap import WeightMap

if TYPE_CHECKING:
    import galsim

SEDLike: TypeAlias = (
    "tuple[ArrayLike, ArrayLike] | tuple[galsim.SED | Sequence[galsim.SED], galsim.Bandpass]"
)

_WAVELENGTH_BOUNDS = (50.0, 1e6)  # nm; below it, the numbers are surely microns or metres
_BAND_NODES = 65  # across a GalSim bandpass
_BAND_TAIL = 5e-4  # share of a bandpass at each end that is folded into the rest
_MAX_OUT_OF_BAND = 0.01  # share of a spectrum that may lie outside the model's band


def as_wavelengths(wavelengths: ArrayLike) -> np.ndarray:
    """(n,) wavelengths in nm, from plain numbers or a Quantity."""
    try:
        if getattr(wavelengths, "unit", None) is not None:
            wavelengths = u.Quantity(wavelengths).to_value(u.nm, u.spectral())
        nm = np.array(wavelengths, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"wavelengths must be numbers in nm, or lengths: {error}") from None
    if nm.ndim != 1 or not nm.size:
        raise ValueError(f"wavelengths must be one row of numbers, not of shape {nm.shape}")
    if (wrong := nm[~((nm >= _WAVELENGTH_BOUNDS[0]) & (nm <= _WAVELENGTH_BOUNDS[1]))]).size:
        raise ValueError(
            f"a wavelength of {wrong[0]:g} nm is not plausible: give nanometres, or a Quantity"
        )
    return nm


def is_bandpass(value: object) -> bool:
    """Whether `value` is a GalSim bandpass, told without importing GalSim."""
    return hasattr(value, "effective_wavelength") and hasattr(value, "blue_limit")


def through_bandpass(
    bandpass: galsim.Bandpass, seds: Sequence[galsim.SED | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths across a bandpass, and the photons of each SED (None is flat) about each."""
    low, high = bandpass.blue_limit, bandpass.red_limit
    even = np.union1d(np.linspace(low, high, 1024), bandpass.wave_list)
    shares = np.cumsum(bandpass(even) * np.gradient(even))
    ends = even[np.searchsorted(shares, np.array([_BAND_TAIL, 1 - _BAND_TAIL]) * shares[-1])]
    nm = np.linspace(ends[0], ends[1], _BAND_NODES)

    def photons(sed: galsim.SED | None) -> np.ndarray:
        if sed is not None and not sed.blue_limit <= low <= high <= sed.red_limit:
            raise ValueError(
                f"an SED from {sed.blue_limit:g} to {sed.red_limit:g} nm does not cover the "
                f"bandpass, {low:g} to {high:g} nm: extend it, or truncate the bandpass"
            )
        # On the SED's own samples too, so that no line falls between two of ours
        fine = even if sed is None else np.union1d(even, np.clip(sed.wave_list, low, high))
        light = bandpass(fine) * np.gradient(fine) * (1 if sed is None else sed(fine))
        place = np.interp(fine, nm, np.arange(len(nm)))
        below = np.minimum(place.astype(int), len(nm) - 2)
        above = light * (place - below)
        return np.bincount(np.r_[below, below + 1], np.r_[light - above, above], len(nm))

    distinct = {id(sed): sed for sed in seds}
    found = {key: photons(sed) for key, sed in distinct.items()}
    return nm, np.array([found[id(sed)] for sed in seds])


def as_sed(sed: SEDLike, missing: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """(n,) wavelengths in nm, and (..., n) photons that sum to 1.

    With `missing`, a spectrum that has a NaN or a masked value comes back as all NaN.
    """
    if not isinstance(sed, tuple | list) or len(sed) != 2:
        raise TypeError(
            f"a spectrum is a pair, (wavelengths, photons) or (galsim.SED, galsim.Bandpass), not "
            f"{type(sed).__name__}"
        )
    first: Any = sed[0]
    second: Any = sed[1]
    if is_bandpass(second):
        seds = [first] if callable(first) else list(first)
        if not all(hasattr(one, "calculateFlux") for one in seds):
            raise TypeError("a bandpass goes with a galsim.SED, or with a list of them")
        nm, photons = through_bandpass(second, seds)
        photons = photons[0] if callable(first) else photons
    else:
        nm = as_wavelengths(first)
        unit = getattr(second, "unit", None)
        if unit is not None and "spectral flux density" in str(unit.physical_type):
            raise ValueError(
                f"a spectrum counts the photons detected at each wavelength, not {unit}: convert "
                "it and apply the filter, or give (galsim.SED, galsim.Bandpass)"
            )
        values: np.ma.MaskedArray = np.ma.asarray(
            second if unit is None else second.value, dtype=float
        )
        photons = np.atleast_1d(values.filled(np.nan))
    if photons.shape[-1] != len(nm):
        raise ValueError(
            f"photons of shape {photons.shape} do not match {len(nm)} wavelengths: the last axis "
            "must be the wavelengths'"
        )
    unknown = ~np.isfinite(photons).all(-1, keepdims=True)
    if unknown.any() and not missing:
        raise ValueError("a spectrum's photons must all be finite: put 0 where there are none")
    photons = np.where(unknown, np.nan, photons)
    total = photons.sum(-1, keepdims=True)
    # A measured spectrum may dip below zero by its noise, but not by much
    if np.any(total <= 0) or np.any(np.abs(photons).sum(-1, keepdims=True) > 1.2 * total):
        raise ValueError(
            "a spectrum is empty or negative: give the photons detected at each wavelength"
        )
    return nm, photons / total


@dataclass(frozen=True, eq=False, repr=False)
class Spectra:
    """How the eigen-PSFs depend on the spectrum: ``field.spectra``.

    A spectrum's photons times `response` are its amplitudes in a few modes. Those times `tensor`
    are its eigen-PSFs, so the PSF is linear in the spectrum.

    Attributes
    ----------
    wavelengths : numpy.ndarray
        (n_wavelengths,) in nm, rising across the band.
    response : numpy.ndarray
        (n_wavelengths, n_modes).
    tensor : numpy.ndarray
        (n_modes, n_components, ny, nx) polychromatic eigen-PSFs.
    mean : numpy.ndarray
        (n_wavelengths,) photons of the stars' mean spectrum, which is the default.
    span, limits : numpy.ndarray or None
        Without optics, the stars vouch only for spectra whose ``photons @ span`` lies between the
        two rows of `limits`.
    """

    wavelengths: np.ndarray
    response: np.ndarray
    tensor: np.ndarray
    mean: np.ndarray
    span: np.ndarray | None = None
    limits: np.ndarray | None = None
    shape_errors: WeightMap | None = None  # the field's own, for each mode in turn

    def __post_init__(self) -> None:
        freeze_arrays(self, tensor=np.float32)

    def __repr__(self) -> str:
        low, high = self.wavelengths[[0, -1]]
        return f"<Spectra: {len(self.tensor)} modes from {low:.0f} to {high:.0f} nm>"

    def amplitudes(self, sed: SEDLike) -> np.ndarray:
        """(..., n_modes) amplitudes of spectra. A star's missing one (NaN) counts as the mean."""
        nm, photons = as_sed(sed, missing=True)
        unknown = np.isnan(photons[..., :1])
        if photons.ndim == 1 and unknown.all():
            as_sed(sed)
        low, high = self.wavelengths[[0, -1]]
        stray = np.abs(photons[..., (nm < 0.995 * low) | (nm > 1.005 * high)]).sum(-1)
        if np.any(stray > _MAX_OUT_OF_BAND):
            raise ValueError(
                f"{np.nanmax(stray):.0%} of the spectrum's photons lie outside this model's band, "
                f"{low:.0f} to {high:.0f} nm: give those detected, with the filter applied"
            )

        def project(table: np.ndarray) -> np.ndarray:
            rows = np.transpose([np.interp(nm, self.wavelengths, column) for column in table.T])
            return np.where(unknown, self.mean @ table, photons @ rows)

        if self.span is not None and self.limits is not None:
            moments = project(self.span)
            if np.any((moments < self.limits[0]) | (moments > self.limits[1])):
                warnings.warn(
                    "this spectrum lies beyond those of the stars, so its PSF is extrapolated and "
                    "may be wrong by several percent; fit with optics= to reach any spectrum",
                    RCAWarning,
                    stacklevel=4,
                )
        return project(self.response)

    def at(self, sed: SEDLike) -> dict[str, Any]:
        """The `components` and `shape_errors` of the field for one spectrum."""
        amplitudes = self.amplitudes(sed)
        if amplitudes.size != len(self.tensor):
            raise ValueError(f"give one spectrum here, not {amplitudes[..., 0].size}")
        amplitudes, errors = amplitudes.ravel(), self.shape_errors
        if errors is not None:
            draws = errors.coefficients.shape[1] // len(amplitudes)
            errors = errors.mixed(np.kron(amplitudes[:, None], np.eye(draws)))
        return {"components": np.tensordot(amplitudes, self.tensor, 1), "shape_errors": errors}

    def expand(self, weights: np.ndarray, sed: SEDLike) -> tuple[np.ndarray, np.ndarray]:
        """Weights and components that give the PSFs of spectra which broadcast with `weights`."""
        amplitudes = self.amplitudes(sed)
        if amplitudes.ndim == 1:
            return weights, np.tensordot(amplitudes, self.tensor, 1)
        both = _broadcast(amplitudes, weights[..., None, :])
        flat = self.tensor.reshape(-1, *self.tensor.shape[2:])
        return both.reshape(*both.shape[:-2], len(flat)), flat

    def error_draws(self, evaluate: Callable[[WeightMap], np.ndarray], sed: SEDLike) -> np.ndarray:
        """Draws of the errors in shape, at the positions where `evaluate` takes a map."""
        if self.shape_errors is None:
            raise ValueError("this field has no uncertainty; fit with the default RCA to get one")
        draws = evaluate(self.shape_errors)
        modes = len(self.tensor)
        draws = draws.reshape(*draws.shape[:-1], modes, draws.shape[-1] // modes)
        return _broadcast(self.amplitudes(sed), draws).sum(-2)

    def monochromatic(self) -> np.ndarray:
        """Wavelengths in nm, close enough that the PSF is linear between them."""
        return np.linspace(self.wavelengths[0], self.wavelengths[-1], 4 * len(self.tensor) - 2)


def _broadcast(amplitudes: np.ndarray, values: np.ndarray) -> np.ndarray:
    try:
        return amplitudes[..., None] * values
    except ValueError:
        raise ValueError(
            f"spectra of shape {amplitudes.shape[:-1]} do not match positions of shape "
            f"{values.shape[:-2]}: give one spectrum, or one for each position"
        ) from None
