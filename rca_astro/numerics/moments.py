"""How a PSF's adaptive size and ellipticity respond to its samples."""

from __future__ import annotations

import numpy as np

from .arrays import centred_indices
from .sampling import derivative_matrix

_MOMENT_STEPS = 30  # each halves the error of the adaptive width
_MIN_WINDOW_VARIANCE = 0.2  # of the window, in samples squared: a narrower one sees a single sample


def shape_gradients(psf: np.ndarray, sigma: float) -> np.ndarray:
    """(3, ny, nx) derivatives of ln R^2, e1 and e2 in the samples of a nearly round `psf`.

    `sigma` is a first guess of its width, in samples.
    """
    y, x = centred_indices(psf.shape)
    squares = x * x + y * y
    variance = sigma**2
    for _ in range(_MOMENT_STEPS):
        light = psf * np.exp(-0.5 * squares / variance)
        variance = np.clip(
            np.sum(light * squares) / light.sum(), _MIN_WINDOW_VARIANCE, len(psf) ** 2 / 16
        )
    # Adaptive moments make these weighted sums vanish; differentiate that condition
    rho, window = squares / variance, np.exp(-0.5 * squares / variance)
    light = psf * window
    gradients = [window * (rho - 1) / np.sum(light * rho * (3 - rho) / 2)]
    for stretch in ((x * x - y * y) / variance, 2 * x * y / variance):
        gradients.append(window * stretch / np.sum(light * (1 - stretch**2 / 2)))
    return np.array(gradients)


def moment_directions(image: np.ndarray, factor: float) -> np.ndarray:
    """(3, ny, nx) change of `image` with its moments (xx + yy) / 2, (xx - yy) / 2 and xy.

    They are in square pixels, of `factor` samples a side.
    """
    down, across = (derivative_matrix(n, factor) for n in image.shape)
    xx, yy = image @ across.T @ across.T, down @ (down @ image)
    return np.array([(xx + yy) / 2, (xx - yy) / 2, down @ image @ across.T])
