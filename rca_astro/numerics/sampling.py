"""The shift-and-decimate operator (the paper's M): a fine PSF image to each star's pixels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import flush_to_zero, read_only

Kernel = Callable[[np.ndarray], np.ndarray]
LANCZOS_ORDER = 8  # shorter kernels lose accuracy at oversampling 2
_FLAT_KERNEL_RADIUS = 20  # samples; long enough to be flat to 1e-5 over the band in use


def lanczos(t: np.ndarray, order: int = LANCZOS_ORDER) -> np.ndarray:
    """The interpolation kernel, `t` samples from its centre."""
    return np.sinc(t) * np.sinc(t / order) * (np.abs(t) < order)


def lanczos_matrix(positions: np.ndarray, samples: int, order: int = LANCZOS_ORDER) -> np.ndarray:
    """(n, samples) weights that interpolate a row of samples at `positions` from its middle one."""
    return lanczos(positions[:, None] - (np.arange(samples) - samples // 2), order)


def flat_kernel(t: np.ndarray) -> np.ndarray:
    """A longer kernel for fitting: Lanczos' ripple of 1e-4 would show in deep data."""
    window = np.cos(np.pi / 2 / _FLAT_KERNEL_RADIUS * t) * (np.abs(t) < _FLAT_KERNEL_RADIUS)
    return flush_to_zero(np.sinc(t) * window * window * window)


def pixel_kernel(t: np.ndarray, width: float) -> np.ndarray:
    """`flat_kernel`, averaged over a pixel that is `width` samples wide."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return flat_kernel(t[..., None] + width * nodes / 2) @ weights / 2


@lru_cache(8)
def derivative_matrix(samples: int, factor: float) -> np.ndarray:
    """D such that ``matrices @ D`` is the derivative of `sampling_matrices` in the offset."""
    lags = np.subtract.outer(np.arange(samples), np.arange(samples))
    step = 1e-4
    slope = (flat_kernel(lags + step) - flat_kernel(lags - step)) / (2 * step)
    return read_only(-factor * slope, np.float32)


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.mT`` in float64, for each star's few (n_stars, n, n_pixels) long vectors."""
    return (right[:, None] @ left[..., None])[..., 0].astype(float)  # twice as fast as that


def psf_shape(stamp_shape: tuple[int, ...], oversampling: int) -> tuple[int, int]:
    """The odd shape of the fine image that stamps of this shape constrain."""
    ny, nx = (((n - 1) | 1) * oversampling | 1 for n in stamp_shape)
    return ny, nx


def sampling_matrices(
    offsets: np.ndarray, pixels: int, samples: int, factor: float, kernel: Kernel = lanczos
) -> np.ndarray:
    """Along one axis, (n_stars, pixels, samples) weights of the fine samples in each pixel.

    A star lies `offsets` pixels from pixel ``pixels // 2``. `factor`, the samples in a pixel, is
    a whole number or a few halves or quarters.
    """
    # A matrix depends on (pixel * factor - sample) alone: evaluate each lag once.
    per_pixel, per_sample = float(factor).as_integer_ratio()
    top = per_pixel * (pixels - 1 - pixels // 2) + per_sample * (samples // 2)
    lags = top - np.arange(per_pixel * (pixels - 1) + per_sample * (samples - 1) + 1)
    distances = lags / per_sample - factor * offsets[:, None]
    values = kernel(distances.astype(np.float32)).astype(np.float32, copy=False)
    return windows(values, pixels, samples, per_pixel, per_sample)


def windows(
    values: np.ndarray,
    pixels: int,
    samples: int,
    per_pixel: int,
    per_sample: int = 1,
    spare: int = 0,
) -> np.ndarray:
    """Sampling matrices from each star's `values` at every lag, from the highest lag down.

    The first `spare` values of each star are not used.
    """
    shape, values = (len(values), pixels, samples), np.ascontiguousarray(values)
    if not len(values):
        return np.empty(shape, values.dtype)
    star, lag = values[0].nbytes, values.itemsize
    start = lag * (spare + per_pixel * (pixels - 1))
    strides = star, -per_pixel * lag, per_sample * lag
    return np.ndarray(shape, values.dtype, values, start, strides).copy()


@dataclass(frozen=True)
class Sampler:
    """``rows @ image @ columns.T`` for every star at once."""

    rows: np.ndarray  # (n_stars, ny, fine ny)
    columns: np.ndarray  # (n_stars, nx, fine nx)

    @classmethod
    def at(
        cls,
        offsets: np.ndarray,
        stamp_shape: tuple[int, ...],
        fine_shape: tuple[int, ...],
        oversampling: float,
        kernel: Kernel = lanczos,
    ) -> Sampler:
        """For stars at `offsets` (n_stars, 2), as (x, y) from their stamps' middle pixel."""
        return cls(
            sampling_matrices(offsets[:, 1], stamp_shape[0], fine_shape[0], oversampling, kernel),
            sampling_matrices(offsets[:, 0], stamp_shape[1], fine_shape[1], oversampling, kernel),
        )

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Stamps from one fine image, or from one for each star."""
        return self.rows @ images @ self.columns.mT

    def adjoint(self, stamps: np.ndarray) -> np.ndarray:
        """One fine image for each stamp."""
        return self.rows.mT @ (stamps @ self.columns)
