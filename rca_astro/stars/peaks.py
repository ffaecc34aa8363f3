"""photutils' search for maxima."""

from __future__ import annotations

import numpy as np
from photutils.detection import find_peaks
from photutils.utils.exceptions import NoDetectionsWarning

from ..exceptions import ignoring_warnings


def local_maxima(image: np.ndarray, level: float, box: int) -> np.ndarray:
    """(n, 2) x and y of the pixels over `level` that are the highest in a square of side `box`."""
    with ignoring_warnings(NoDetectionsWarning):
        peaks = find_peaks(image, level, box_size=box)
    if peaks is None:
        return np.empty((0, 2), int)
    return np.column_stack([np.array(peaks["x_peak"]), np.array(peaks["y_peak"])])
