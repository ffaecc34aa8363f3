"""The second-generation starlet transform (the paper's Phi), without its coarse scale."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_B3_SPLINE = np.array([1, 4, 6, 4, 1]) / 16


def smoothing_matrix(size: int, scale: int) -> np.ndarray:
    """The B3-spline filter with ``2**scale - 1`` holes between taps, mirrored at the ends."""
    kernel = np.zeros(4 * 2**scale + 1)
    kernel[:: 2**scale] = _B3_SPLINE
    return ndimage.convolve1d(np.eye(size), kernel, axis=0, mode="reflect")


def _filters(size: int, n_scales: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the two low-pass filters whose difference in 2-D is each scale."""
    sharp, blurred, approximation = [], [], np.eye(size)
    for scale in range(n_scales):
        smooth = smoothing_matrix(size, scale)
        sharp.append(approximation)
        approximation = smooth @ approximation
        blurred.append(smooth @ approximation)  # smoothing twice makes it second-generation
    return np.array(sharp, np.float32), np.array(blurred, np.float32)


class Starlet:
    """Maps (n, ny, nx) images to their (n, n_scales, ny, nx) wavelet coefficients."""

    def __init__(self, shape: tuple[int, int], n_scales: int) -> None:
        self.n_scales = n_scales
        self._sharp_y, self._blurred_y = _filters(shape[0], n_scales)
        self._sharp_x, self._blurred_x = _filters(shape[1], n_scales)

    def forward(self, images: np.ndarray) -> np.ndarray:
        """The coefficients, finest scale first."""
        images = images[:, None]
        sharp = self._sharp_y @ images @ self._sharp_x.mT
        return sharp - self._blurred_y @ images @ self._blurred_x.mT

    def adjoint(self, coefficients: np.ndarray) -> np.ndarray:
        """The transpose of `forward`, which is not its inverse."""
        sharp = self._sharp_y.mT @ coefficients @ self._sharp_x
        return (sharp - self._blurred_y.mT @ coefficients @ self._blurred_x).sum(1)

    def variance(self, pixel_variance: np.ndarray) -> np.ndarray:
        """The coefficients' variance if the pixels are independent: Phi squared entry by entry."""
        variance = pixel_variance[:, None]
        sy, by, sx, bx = self._sharp_y, self._blurred_y, self._sharp_x, self._blurred_x
        squares = sy**2 @ variance @ (sx**2).mT + by**2 @ variance @ (bx**2).mT
        return (squares - 2 * (sy * by) @ variance @ (sx * bx).mT).clip(0)
