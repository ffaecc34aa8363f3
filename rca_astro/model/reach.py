"""A warning for pixel positions that cannot be meant for the fitted image."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..exceptions import RCAWarning

# Of the image's longer side. Sources just over the edge, or in a dither's margin, are usual.
_FAR = 0.25


def warn_if_far(
    shape: Sequence[int] | None,
    x: ArrayLike,
    y: ArrayLike,
    is_true: Callable[[], object] = lambda: True,
) -> None:
    """Warn of 0-based positions far outside an image of `shape`, if that is known.

    `is_true` tells whether the shape can be believed. It may be slow, so it is asked last.
    """
    if shape is None:
        return
    x, y = np.broadcast_arrays(x, y)
    ny, nx = shape
    far = np.maximum(abs(x - nx / 2) - nx / 2, abs(y - ny / 2) - ny / 2) > _FAR * max(shape)
    if far.any() and is_true():
        warnings.warn(
            f"{far.sum()} of {far.size} positions lie far outside the fitted image of {nx} x {ny} "
            f"pixels, such as ({x[far][0]:g}, {y[far][0]:g}), where no star shows the PSF: check "
            "that they are pixels of this image",
            RCAWarning,
            stacklevel=3,
        )
