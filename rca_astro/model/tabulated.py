"""Any PSF that is a sum of images with weights over the field, as a field's own parts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.sampling import lanczos_matrix
from ..numerics.weightmap import WeightMap

_NODES = 49  # a side: grids of 2, 3, 4, 5, 7 or 9 PSFs then have theirs on nodes
_MIN_VARIATION = 1e-5  # of the mean PSF, in rms: a weaker component is dropped


def resampled(
    images: np.ndarray,
    factors: np.ndarray | float,
    shape: tuple[int, ...],
    oversampling: int,
    centre: np.ndarray | None = None,
) -> np.ndarray:
    """`images` with `factors` samples a pixel (in y and x), on an odd `shape` about `centre`."""
    sides = np.array(images.shape[-2:])
    shifts = np.zeros(2) if centre is None else centre - sides // 2
    rows, columns = (
        lanczos_matrix((np.arange(n) - n // 2) * factor / oversampling + shift, side)
        for n, factor, shift, side in zip(shape, np.resize(factors, 2), shifts, sides, strict=True)
    )
    return rows @ images @ columns.T


def tabulated(
    images: np.ndarray,
    weights: Callable[[np.ndarray], np.ndarray],
    bounds: np.ndarray,
    oversampling: int,
) -> tuple[np.ndarray, WeightMap]:
    """The mean and principal components of ``weights(xy) @ images``, and their weights.

    `bounds` are the lowest and the highest (x, y), beyond which the PSF stays as it is.
    """
    x, y = (np.unique(np.linspace(low, high, _NODES)) for low, high in bounds.T)
    values = weights(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    flat = images.reshape(len(images), -1)
    values = values * oversampling**2 / (values @ flat.sum(1))[:, None]
    mean = values.mean(0)
    # The PSFs at all nodes are never formed: they lie in the span of the images
    span, coordinates = np.linalg.qr(flat.T)
    scores, strengths, modes = np.linalg.svd((values - mean) @ coordinates.T, full_matrices=False)
    scores, strengths = scores * np.sqrt(len(values)), strengths / np.sqrt(len(values))
    keep = strengths > _MIN_VARIATION * np.linalg.norm(mean @ flat)
    components = np.r_[[mean @ flat], strengths[keep, None] * modes[keep] @ span.T]
    weight_map = WeightMap.constant(np.ones(1))
    if keep.any():
        varying = WeightMap.through(x, y, scores[:, keep].reshape(len(y), len(x), -1))
        weight_map = weight_map.beside(varying)
    return components.reshape(-1, *images.shape[1:]), weight_map
