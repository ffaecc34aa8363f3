"""Stars' spectra from a temperature or a colour, taking each star for a black body.

For a colour, it is the black body that differs from one of 5772 K, at the two bands' pivot
wavelengths, as much as the star differs from the Sun. The band's weights are taken for the photons
detected from a star like the Sun.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from astropy import units as u

from ..io.lists.tables import as_floats, match_column
from ..names import list_names

_RADIATION_CONSTANT = 1.438777e7  # h c / k, in nm K
_SOLAR_TEMPERATURE = 5772.0  # K
_TEMPERATURES = np.geomspace(1500, 100_000, 400)  # K: from brown dwarfs to the hottest stars


class Colour(NamedTuple):
    """A colour index: its two bands' pivot wavelengths in nm, and its value for the Sun."""

    blue: float
    red: float
    solar: float


COLOURS = {
    "bp-rp": Colour(511, 777, 0.82),  # Gaia
    "b-v": Colour(438, 545, 0.65),  # Johnson
    "g-r": Colour(470, 618, 0.45),  # SDSS, AB
    "g-i": Colour(470, 750, 0.57),
    "j-k": Colour(1235, 2159, 0.37),  # 2MASS
}


def _photons(nm: np.ndarray, kelvin: np.ndarray | float) -> np.ndarray:
    """(..., n_wavelengths) photons per unit wavelength, on an arbitrary scale."""
    return nm**-4.0 / np.expm1(_RADIATION_CONSTANT / np.multiply.outer(kelvin, nm))


def temperature_of(index: np.ndarray, colour: Colour) -> np.ndarray:
    """The temperature of the black body that is as much redder than the Sun's as the star is."""
    pivots = np.array([colour.blue, colour.red], float)
    blue, red = (_photons(pivots, _TEMPERATURES) / _photons(pivots, _SOLAR_TEMPERATURE)).T
    indices = colour.solar - 2.5 * np.log10(blue / red)
    return np.interp(index, indices[::-1], _TEMPERATURES[::-1])


def seds_from_column(
    choice: str, columns: Mapping[str, np.ndarray], nm: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra for a `choice` such as ``"temperature=teff"``; NaN for a star with no value.

    `weights` are the photons that the band detects from a star like the Sun, at each of `nm`.
    """
    kind, _, wanted = (part.strip() for part in choice.partition("="))
    kind = kind.lower().replace("_", "-")
    if kind != "temperature" and kind not in COLOURS:
        raise ValueError(
            f"seds must name what the list gives, as temperature=COLUMN or bp-rp=COLUMN, not "
            f"{choice!r}; the colours are {', '.join(COLOURS)}"
        )
    name = match_column(list(columns), wanted or kind)
    if name is None:
        raise ValueError(
            f"seds needs a column {wanted or kind!r} in the list of stars, positions= "
            f"(--positions), which has {list_names(list(columns), 30)}"
        )
    column = columns[name]
    if getattr(column, "unit", None) is not None and kind == "temperature":
        column = u.Quantity(column).to_value(u.K, u.temperature())
    try:
        values = as_floats(column)
    except ValueError:
        raise ValueError(f"the column {name!r} must hold numbers, to give spectra") from None
    low, high = _TEMPERATURES[[0, -1]] if kind == "temperature" else (-1.5, 8.0)
    # Catalogues mark a missing value with 0, 99 or -999: those stars are flagged, like NaN
    plausible = (values >= low) & (values <= high)
    if plausible.sum() <= np.isfinite(values).sum() / 2:
        raise ValueError(
            f"most of the column {name!r} is missing or outside {low:g} to {high:g}, so it is no "
            f"{'temperature in kelvin' if kind == 'temperature' else kind + ' colour'}"
        )
    values = np.where(plausible, values, np.nan)
    kelvin = values if kind == "temperature" else temperature_of(values, COLOURS[kind])
    return nm, weights * _photons(nm, kelvin) / _photons(nm, _SOLAR_TEMPERATURE)
