"""From pixels of any type, byte order, unit and scale to native floats."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from astropy import units as u
from astropy.nddata import Cutout2D, NDData, NDUncertainty, StdDevUncertainty
from astropy.utils.masked import Masked

from ..conventions import MIN_FILL_VALUE
from .inputs import Pixels

_SAMPLE_SIZE = 20_000  # pixels, whose median is known to 1% of their scatter
_SCALE_SAMPLE_SIZE = 4000  # enough to tell their magnitude
_MAX_ROUNDING = 0.01  # of the pixels' spread, that single precision may lose
_WRAPPERS = (u.Quantity, np.ma.MaskedArray, Masked, NDData, Cutout2D)


def unwrap(
    values: Pixels | NDUncertainty, what: str
) -> tuple[np.ndarray, np.ndarray | None, u.UnitBase | None]:
    """The plain numbers, mask and unit of any array-like, cutout or uncertainty (as sigma)."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], _WRAPPERS):
        parts = [unwrap(item, what) for item in values]
        unit = parts[0][2]
        masks = [np.zeros(part.shape, bool) if mask is None else mask for part, mask, _ in parts]
        items = [convert(part, own, unit, what) for part, _, own in parts]
        return unwrap(items, what)[0], np.array(masks), unit
    if hasattr(values, "bounds") and hasattr(values, "array"):  # a galsim.Image
        values = values.array
    unit, mask = getattr(values, "unit", None), None
    if isinstance(values, NDData | Cutout2D):
        array, own_mask, own_unit = unwrap(values.data, what)
        mask = getattr(values, "mask", None)
        mask = own_mask if mask is None else np.broadcast_to(mask, array.shape) != 0
        return array, mask, unit or own_unit
    if isinstance(values, NDUncertainty):
        sigma = values.represent_as(StdDevUncertainty)
        return np.asarray(sigma.array), None, sigma.unit
    if isinstance(values, Masked):
        values, mask = values.unmasked, np.asarray(values.mask)
    elif isinstance(values, np.ma.MaskedArray):
        unit = unit or getattr(values.data, "unit", None)
        values, mask = values.data, np.ma.getmaskarray(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"the items of {what} differ in shape; they must be alike") from error
    if array.dtype.kind == "O":
        try:
            array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must be numbers, not {type(values).__name__}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be real numbers, not {array.dtype}")
    return array, mask, unit


def convert(
    array: np.ndarray, unit: u.UnitBase | None, wanted: u.UnitBase | None, what: str
) -> np.ndarray:
    """`array` in the `wanted` unit. A bare number is taken to be in it already."""
    if unit is None or wanted is None or unit == wanted:
        return array
    try:
        return array.astype(float) * unit.to(wanted)
    except (u.UnitsError, ValueError) as error:
        raise ValueError(f"{what} is in {unit}, which does not convert to {wanted}") from error


def sample(array: np.ndarray, size: int = _SAMPLE_SIZE) -> np.ndarray:
    """About `size` values from all over an array."""
    if array.size <= size:
        return array.ravel()
    index = sample_index(array.size, size)
    return array.take(index) if array.flags.c_contiguous else array.flat[index]  # take would copy


@lru_cache(8)
def sample_index(length: int, size: int) -> np.ndarray:
    """`size` indices from all over `length` values."""
    # Steps of the golden ratio never fall in with rows, columns or stamps.
    index = (np.arange(size) * 0.6180339887498949 % 1 * length).astype(np.intp)
    index.flags.writeable = False
    return index


def median(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, without any NaN. A sort is several times numpy's speed."""
    ordered = np.sort(values, -1)
    count = np.count_nonzero(ordered == ordered, -1, keepdims=True)
    if not ordered.shape[-1]:
        return np.full(ordered.shape[:-1], np.nan)
    low, high = (np.take_along_axis(ordered, n // 2, -1)[..., 0] for n in (count - 1, count))
    return (low + high) / 2


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """The standard deviation of (n,) `values`, from their median absolute deviation."""
    return 1.482602218505602 * median(abs(values - median(values)))


def native_float(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A native float copy, and where it holds NaN, infinity or a fill value such as -1e30.

    The copy is float32, unless the values are so large or small that their squares need float64,
    or lie on so large a constant that their noise does.
    """
    some = np.abs(sample(array, _SCALE_SAMPLE_SIZE).astype(float))
    fill = np.isclose(some, 1e30) | np.isclose(some, np.finfo(np.float32).max, 1e-2)
    some = np.sort(some[np.isfinite(some) & (some > 0) & ~fill])
    low, middle, scale = some[len(some) * np.array([1, 5, 9]) // 10] if some.size else (1, 1, 1)
    limit = MIN_FILL_VALUE if scale < 1e20 else np.inf
    is_coarse = 0 < _MAX_ROUNDING * (middle - low) < middle * np.finfo(np.float32).eps
    is_single = 1e-13 < scale < 1e13 and (np.can_cast(array.dtype, np.float32) or not is_coarse)
    with np.errstate(over="ignore", invalid="ignore"):
        copy: np.ndarray = np.array(array, np.float32 if is_single else float, order="C")
    if copy.size and -limit < copy.min() and copy.max() < limit:  # NaN passes neither
        return copy, np.zeros(copy.shape, bool)
    return copy, np.asarray(~((copy > -limit) & (copy < limit)))
