"""Small operations on arrays and stacks of images."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

_ROUNDING_ERROR = 1e-10  # of values of order 1


def plain(value: Any, unit: str) -> Any:
    """A Quantity, or a pair of them, as numbers in `unit`. Anything else is left as it is."""
    if isinstance(value, tuple | list) and any(hasattr(one, "to_value") for one in value):
        return tuple(plain(one, unit) for one in value)
    return value.to_value(unit) if hasattr(value, "to_value") else value


def central(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view of the part of `images` that has this `shape` and the same middle pixel."""
    y, x = (whole // 2 - part // 2 for whole, part in zip(images.shape[-2:], shape, strict=True))
    return images[..., y : y + shape[0], x : x + shape[1]]


def within(images: np.ndarray, half: int) -> np.ndarray:
    """A view of at most `half` pixels either side of the middle one."""
    return central(images, tuple(min(2 * half + 1, n) for n in images.shape[-2:]))


def centred_indices(shape: tuple[int, ...]) -> np.ndarray:
    """(2, ny, nx) y and x of each pixel, counted from the middle one."""
    return np.indices(shape) - np.array(shape)[:, None, None] // 2


def flush_to_zero(values: np.ndarray) -> np.ndarray:
    """Values of order 1, with those that are zero but for rounding set to it.

    Their products would underflow in single precision, which is many times slower.
    """
    return values * (np.abs(values) > _ROUNDING_ERROR)


def phasor(phase: np.ndarray) -> np.ndarray:
    """``exp(1j * phase)`` in single precision, several times faster than the complex function."""
    phase = phase.astype(np.float32, copy=False)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def read_only(values: ArrayLike, dtype: DTypeLike = float) -> np.ndarray:
    """A copy that cannot be changed."""
    copy = np.array(values, dtype, order="C")
    copy.flags.writeable = False
    return copy


def freeze_arrays(instance: object, **dtypes: DTypeLike) -> None:
    """Give a frozen dataclass `read_only` copies of its arrays, of float unless named here."""
    for name, values in list(vars(instance).items()):
        if isinstance(values, np.ndarray | list):
            object.__setattr__(instance, name, read_only(values, dtypes.get(name, float)))
