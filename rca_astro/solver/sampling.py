"""The shift-and-decimate operator (the paper's M): a fine PSF image to each star's pixels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LANCZOS_ORDER = 8  # shorter kernels lose accuracy at oversampling 2


def lanczos(t: np.ndarray) -> np.ndarray:
    """The interpolation kernel, `t` fine samples from its centre."""
    return np.sinc(t) * np.sinc(t / LANCZOS_ORDER) * (np.abs(t) < LANCZOS_ORDER)


def psf_shape(stamp_shape: tuple[int, ...], oversampling: int) -> tuple[int, int]:
    """The odd shape of the fine image that stamps of this shape constrain."""
    ny, nx = ((((n - 1) | 1) if n % 2 == 0 else n) * oversampling | 1 for n in stamp_shape)
    return ny, nx


def sampling_matrices(offsets: np.ndarray, pixels: int, samples: int, factor: int) -> np.ndarray:
    """Along one axis, (n_stars, pixels, samples) weights of the fine samples in each pixel.

    A star lies `offsets` pixels from pixel ``pixels // 2``.
    """
    # A matrix depends on (pixel * factor - sample) alone: evaluate each lag once.
    lags = factor * (np.arange(pixels)[:, None] - pixels // 2) - (np.arange(samples) - samples // 2)
    first = lags.min()
    kernel = lanczos(np.arange(first, lags.max() + 1) - factor * offsets[:, None])
    return np.take(kernel.astype(np.float32), lags - first, axis=1)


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
        oversampling: int,
    ) -> Sampler:
        """For stars at `offsets` (n_stars, 2), as (x, y) from their stamps' middle pixel."""
        return cls(
            sampling_matrices(offsets[:, 1], stamp_shape[0], fine_shape[0], oversampling),
            sampling_matrices(offsets[:, 0], stamp_shape[1], fine_shape[1], oversampling),
        )

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Stamps from one fine image, or from one for each star."""
        return self.rows @ images @ self.columns.mT

    def adjoint(self, stamps: np.ndarray) -> np.ndarray:
        """One fine image for each stamp."""
        return self.rows.mT @ (stamps @ self.columns)
