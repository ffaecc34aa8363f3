"""Band-limited images on a periodic grid, which can be shifted and sampled anywhere."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...numerics.arrays import phasor


class Grid:
    """`samples` a side across `width` pixels, centred on sample ``samples // 2``."""

    def __init__(self, width: float, samples: int) -> None:
        self.samples = samples
        self.axis = (np.arange(samples) - samples // 2) * width / samples
        self.fy = fft.fftfreq(samples, width / samples)  # cycles a pixel
        self.fx = fft.rfftfreq(samples, width / samples)
        self._copies = np.where(self.fx > 0, 2, 1).astype(np.float32)  # a real image's other half
        self._below_nyquist = 2 * np.arange(samples) != samples

    def transform(self, images: np.ndarray) -> np.ndarray:
        """The Fourier amplitudes of (..., samples, samples) images."""
        return fft.rfft2(images, norm="forward")

    def transform_adjoint(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the images of ``sum(gradient * transform(images)).real``."""
        return fft.irfft2(gradient.conj() / self._copies, (self.samples,) * 2)

    def waves(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices such that ``(rows @ amplitudes @ columns).real`` is the image at `x` and `y`."""
        rows = _phasor(np.outer(y - self.axis[0], self.fy)) * self._below_nyquist
        columns = _phasor(np.outer(x - self.axis[0], self.fx)) * self._copies
        return rows, np.ascontiguousarray((columns * self._below_nyquist[: len(self.fx)]).T)

    def ramps(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factors along fx and along fy that move images by (n, 2) `offsets`."""
        return _phasor(-offsets[:, :1] * self.fx), _phasor(-offsets[:, 1:] * self.fy)

    def shifts(self, offsets: np.ndarray) -> np.ndarray:
        """The factors on (n, ...) amplitudes that move images by `offsets`."""
        across, down = self.ramps(offsets)
        return down[:, :, None] * across[:, None]

    def stretch(self, images: np.ndarray) -> np.ndarray:
        """The derivative of ``s**2 * image(s * position)`` in s, at 1."""
        slope = fft.ifft(
            2j * np.pi * (self.fy * self._below_nyquist)[:, None] * fft.fft(np.eye(self.samples)),
            axis=0,
        ).real
        outward = (self.axis[:, None] * slope + np.eye(self.samples)).astype(np.float32)
        return outward @ images + images @ outward.T


def sample(rows: np.ndarray, amplitudes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Images from their amplitudes and `Grid.waves`."""
    return real_product(rows @ amplitudes, columns)


def real_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``(left @ right).real`` of single-precision matrices, at half the cost."""
    pairs = np.ascontiguousarray(right.conj().mT, np.complex64).view(np.float32).mT
    left = np.ascontiguousarray(left, np.complex64).view(np.float32)
    if pairs.ndim > 2:
        return left @ pairs
    return (left.reshape(-1, len(pairs)) @ pairs).reshape(*left.shape[:-1], -1)


def _phasor(turns: np.ndarray) -> np.ndarray:
    return phasor(2 * np.pi * (turns - np.rint(turns)))
