"""Sigma from any kind of noise map, and its test against the scatter of the sky."""

from __future__ import annotations

import numpy as np
from astropy import units as u

from ..findings import Findings
from ..fits_file import text
from ..pixels import convert, native_float
from .raw import Map
from .samples import Samples
from .units import parse_unit

# The power of sigma that each kind of map holds.
_POWERS = {"sigma": 1, "variance": 2, "inverse variance": -2, "inverse sigma": -1, "weight": -2}
_MAX_WEIGHT_RATIO = 1.2  # weights that miss the sky's scatter by more are not absolute
_MAX_MAP_RATIO = 3.0  # resampling can make the scatter half of a correct sigma, but hardly a third
_MAX_NUMBER_RATIO = 10.0  # one number from the user is often only a rough one


def noise_role(noise: Map, unit: u.UnitBase | None) -> str:
    """What a noise map holds. Its own unit and its instrument outrank what it is called."""
    own = parse_unit(text(noise.header, "BUNIT"))
    if own is not None and unit is not None and not isinstance(unit, u.UnrecognizedUnit):
        for role in ("variance", "inverse variance"):
            if own != unit and own == unit ** _POWERS[role]:
                return role
    return noise.instrument.weights if noise.role == "weight" else noise.role


def as_sigma(
    noise: Map, pixels: Samples, unit: u.UnitBase | None, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Sigma in the image's unit, and the pixels that have none."""
    values, hidden, own_unit = noise.unwrap(pixels.data.shape)
    power = _POWERS[noise.role]
    if own_unit is not None and unit is not None and noise.role != "weight":
        values = convert(values, own_unit, unit**power, noise.label)
    values, missing = native_float(values)
    with np.errstate(all="ignore"):
        if abs(power) == 2:
            np.sqrt(values, out=values)
        sigma = (values if power > 0 else 1 / values).astype(pixels.data.dtype, copy=False)
    if not (sigma.min() > 0 and sigma.max() < np.inf):
        missing |= ~((sigma > 0) & np.isfinite(sigma))
    if hidden is not None:
        missing |= hidden
    if missing.any():
        problem = f"the {noise.role} map ({noise.label}) is zero, negative or NaN at"
        cure = "give another, or pass error=False (--error none) to have the noise estimated"
        if (missing | pixels.bad).all():
            raise ValueError(f"{problem} every usable pixel: {cure}")
        if (share := pixels.share_of_peaks(missing)) > 0.5:
            findings.suspects.append(f"{problem} {share:.0%} of the bright sources: {cure}")
    return sigma, missing


def match_to_sky(noise: Map, sigma: np.ndarray, pixels: Samples, findings: Findings) -> None:
    """Scale `sigma`, in place, if it is relative or grossly wrong. One given number stands."""
    ratio = pixels.scatter_over(sigma)
    if noise.role == "weight":
        if abs(np.log(ratio)) > np.log(_MAX_WEIGHT_RATIO):
            sigma *= ratio
            findings.notes.append(
                f"The weights are relative: sigma is scaled by {ratio:.3g} to match the sky."
            )
        return
    # Crowding raises the scatter too, so a map is too low only if the white noise is so too.
    too_high = ratio < 1 / _MAX_MAP_RATIO
    too_low = ratio > _MAX_MAP_RATIO and pixels.is_noisier_than(sigma, _MAX_MAP_RATIO)
    if not (too_high or too_low) or pixels.noiseless:
        return
    factor = f"{1 / ratio:.3g} times" if too_high else f"1/{ratio:.3g} of"
    problem = f"the noise from {noise.label}, read as {noise.role}, is {factor} the sky's scatter"
    if not noise.is_one_number:
        sigma *= ratio
        findings.warn(f"{problem}, so it is scaled to match; error=False (--error none) ignores it")
        return
    problem += ": leave it out to have the noise measured"
    if too_high:
        findings.suspects.append(problem)
    if abs(np.log(ratio)) > np.log(_MAX_NUMBER_RATIO):
        findings.warn(problem)
