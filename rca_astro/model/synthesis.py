"""The PSF from its components and their weights: the one place where X = SA is evaluated."""

from __future__ import annotations

import numpy as np


def psf_images(weights: np.ndarray, components: np.ndarray, oversampling: int) -> np.ndarray:
    """Non-negative PSFs that sum to ``oversampling**2``, with any of their derivatives.

    `weights` is (..., 1 + n_slopes, n_components): the weights, then their derivatives along any
    axes. The result is (..., 1 + n_slopes, ny, nx) in the same order.
    """
    count = len(components)
    images = weights.reshape(-1, count) @ components.reshape(count, -1)
    images = images.reshape(*weights.shape[:-1], components[0].size)
    values, slopes = images[..., :1, :], images[..., 1:, :]
    if slopes.size:
        slopes *= values > 0
    values.clip(0, np.inf, out=values)
    totals = images.sum(-1, keepdims=True)
    if slopes.size:  # the quotient rule, for the normalisation
        slopes -= totals[..., 1:, :] / totals[..., :1, :] * values
    images *= oversampling**2 / totals[..., :1, :]
    return images.reshape(*weights.shape[:-1], *components.shape[1:])
