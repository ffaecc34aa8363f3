"""The arguments of `Stars`, checked and brought to one form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .. import limits
from ..conventions import DETECTOR
from ..io.pixels import convert, native_float, unwrap
from ..model.spectra import SEDLike, as_sed

_MIN_STAMP_SIZE = 5


def check_stamp_shape(shape: tuple[int, ...]) -> None:
    """Refuse (n_stars, ny, nx) stamps that are too small, or past the limits."""
    count, ny, nx = shape
    if min(ny, nx) < _MIN_STAMP_SIZE or max(ny, nx) > limits.MAX_STAMP_SIZE:
        raise ValueError(
            f"stamps of {nx} x {ny} pixels are outside the limits of {_MIN_STAMP_SIZE} to "
            f"{limits.MAX_STAMP_SIZE} a side: cut them about 8 FWHM wide, with shape "
            "(n_stars, ny, nx)"
        )
    if count > limits.MAX_STARS or count * ny * nx > limits.MAX_STAMP_PIXELS:
        raise ValueError(
            f"{count:,} stamps of {nx} x {ny} pixels are past the limits of {limits.MAX_STARS:,} "
            f"stars and {limits.MAX_STAMP_PIXELS:,} pixels in all: keep the brightest stars, or "
            "cut smaller stamps"
        )


def pixel_arrays(
    stamps: Any, error: Any, mask: Any
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, u.UnitBase | None]:
    """Stamps (0 where masked), sigma (inf there), the mask, and the stamps' unit."""
    if isinstance(stamps, list | tuple) and stamps and len(getattr(stamps[0], "shape", ())) == 2:
        check_stamp_shape((len(stamps), *stamps[0].shape))
    values, hidden, unit = unwrap(stamps, "stamps")
    if values.ndim not in (2, 3):
        raise ValueError(f"stamps must have shape (n_stars, ny, nx), not {values.shape}")
    values = values[None] if values.ndim == 2 else values
    check_stamp_shape(values.shape)
    data, bad = native_float(values)
    if hidden is not None:
        bad |= hidden
    if mask is not None:
        bad |= _like_stamps(unwrap(mask, "mask")[0], data.shape, "mask") != 0
    sigma = None
    if error is not None:
        sigma, unknown = _sigma(error, data, unit)
        if not bad.all() and (bad | unknown).all():
            raise ValueError(
                "error is zero, negative or NaN at every usable pixel: give sigma in the "
                "stamps' unit, or None to have the noise estimated"
            )
        bad |= unknown
        sigma[bad] = np.inf
    data[bad] = 0
    return data, sigma, bad, unit


def _sigma(error: Any, data: np.ndarray, unit: Any) -> tuple[np.ndarray, np.ndarray]:
    values, hidden, own_unit = unwrap(error, "error")
    values = _like_stamps(convert(values, own_unit, unit, "error"), data.shape, "error")
    with np.errstate(over="ignore"):
        sigma = np.array(values, data.dtype, order="C")
    unknown = ~((sigma > 0) & (sigma < np.inf))
    if hidden is not None:
        unknown |= _like_stamps(hidden, data.shape, "error")
    return sigma, unknown


def _like_stamps(values: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    # One axis always means the stars, even where there are as many of them as columns.
    spread = values[:, None, None] if values.ndim == 1 else values
    if spread.ndim != 2 or spread.shape == shape[1:]:
        try:
            return np.broadcast_to(spread, shape)
        except ValueError:
            pass
    raise ValueError(
        f"{what} has shape {values.shape}, but must be one value, one a star {shape[:1]}, one "
        f"stamp {shape[1:]} or one a pixel {shape}"
    )


def positions_array(positions: Any, count: int) -> np.ndarray:
    """(count, 2) floats, with NaN for a position that is missing."""
    if isinstance(positions, Table | Mapping):
        from ..io.star_list import read_star_list

        table = read_star_list(positions)
        positions = np.c_[table["x"], table["y"]]
    if hasattr(positions, "to_pixel"):
        raise TypeError("positions must be in pixels: convert them with wcs.world_to_pixel")
    values, hidden, unit = unwrap(positions, "positions")
    if unit not in (None, u.pix, u.one):
        raise ValueError(f"positions must be in pixels, not {unit}")
    if values.shape != (count, 2) and not (
        values.shape in ((2,), (0,)) and values.size == 2 * count
    ):
        hint = ": use numpy.column_stack([x, y])" if values.shape == (2, count) else ""
        raise ValueError(
            f"{count} stamps need positions of shape ({count}, 2), not {values.shape}{hint}"
        )
    return _finite_or_nan(values, hidden).reshape(count, 2)


def _finite_or_nan(values: np.ndarray, hidden: np.ndarray | None) -> np.ndarray:
    known = np.isfinite(values) if hidden is None else np.isfinite(values) & ~hidden
    return np.where(known, values.astype(float), np.nan)


def _one_a_star(values: np.ndarray, count: int, what: str) -> np.ndarray:
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{what} has shape {values.shape}, but must be one value, or one for each of the "
            f"{count} stars"
        )
    return np.array(np.broadcast_to(values, count))


def gain_array(gain: Any, count: int) -> np.ndarray | None:
    """Each star's gain, with inf for no photon noise; None if no star has any."""
    if gain is None:
        return None
    values = _one_a_star(unwrap(gain, "gain")[0].astype(float), count, "gain")
    if (wrong := np.flatnonzero(~(values >= 0))).size:
        raise ValueError(
            f"gain must be positive, or 0 for no photon noise, but is {values[wrong[0]]:g} for "
            f"star {wrong[0]}"
        )
    values[values == 0] = np.inf
    return values if np.isfinite(values).any() else None


def flags_array(flags: Any, count: int) -> np.ndarray:
    """Each star's bits."""
    values = unwrap(0 if flags is None else flags, "flags")[0]
    if values.size and (
        values.dtype.kind not in "iu" or not 0 <= values.min() <= values.max() < 2**31
    ):
        raise ValueError(
            "flags must be whole numbers made of StarFlag bits, with 0 for a good star"
        )
    return _one_a_star(values, count, "flags").astype(np.int32)


def _named(values: Any, what: str) -> dict[str, Any]:
    if isinstance(values, Table):
        return dict(values.columns)
    if values is not None and not (
        isinstance(values, Mapping) and all(isinstance(name, str) and name for name in values)
    ):
        raise TypeError(f"{what} must map names to one value a star, as {{'colour': values}}")
    return dict(values or {})


def coordinate_arrays(coordinates: Any, count: int) -> dict[str, np.ndarray]:
    """Each coordinate as floats, with NaN where a star has none. Times become MJD."""
    arrays = {}
    for name, given in _named(coordinates, "coordinates").items():
        what = f"the coordinate {name!r}"
        if name in ("x", "y"):
            raise ValueError(f"{what} is a position: give it in positions, or rename it")
        values, hidden, _ = unwrap(getattr(given, "mjd", given), what)
        arrays[name] = values = _one_a_star(_finite_or_nan(values, hidden), count, what)
        if count and np.isnan(values).all():
            raise ValueError(f"{what} is missing for every star: leave it out")
        if name == DETECTOR and (np.nan_to_num(values) % 1).any():
            raise ValueError(f"{what} is a label, and must be whole numbers")
    return arrays


def sed_arrays(seds: SEDLike | None, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Wavelengths in nm and (count, n) shares of the photons, NaN where a star has none."""
    if seds is None:
        return None
    wavelengths, photons = as_sed(seds, missing=True)
    if photons.shape[:-1] not in ((), (count,)):
        raise ValueError(
            f"seds has photons of shape {photons.shape}, but must have one spectrum, or one for "
            f"each of the {count} stars"
        )
    if count and np.isnan(photons).all():
        raise ValueError("the spectrum is missing for every star: leave out seds")
    return wavelengths, np.array(np.broadcast_to(photons, (count, len(wavelengths))))


def column_arrays(columns: Any, count: int) -> dict[str, np.ndarray]:
    """Copies of columns of any type. Masked numbers become NaN."""
    arrays = {}
    for name, given in _named(columns, "columns").items():
        values = np.array(given)
        if values.shape[:1] != (count,):
            raise ValueError(f"the column {name!r} has shape {values.shape}, for {count} stars")
        if values.dtype.kind in "iuf" and np.any(getattr(given, "mask", False)):
            values = np.where(given.mask, np.nan, values)
        values = values.astype(str) if values.dtype.kind == "O" else values
        arrays[name] = values.astype(values.dtype.newbyteorder("="), copy=False)
    return arrays
