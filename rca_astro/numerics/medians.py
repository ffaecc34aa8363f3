"""Order statistics by one partition or sort. NumPy's own are many times slower."""

from __future__ import annotations

import numpy as np

SIGMA_PER_MAD = 1.482602218505602  # for a Gaussian


def median(values: np.ndarray) -> np.ndarray:
    """`numpy.median` along the last axis, of values that hold no NaN."""
    middle, is_odd = divmod(values.shape[-1], 2)
    ranked = np.partition(values, middle)
    upper = ranked[..., middle]
    return upper if is_odd else (ranked[..., :middle].max(-1) + upper) / 2


def nan_median(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, without any NaN; 0 where there is nothing else."""
    ordered, count = np.sort(values), np.count_nonzero(~np.isnan(values), -1, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.nan_to_num(middle.mean(-1))


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of the bulk of `values`, from their median absolute deviation."""
    if not values.size:
        return np.nan
    return SIGMA_PER_MAD * float(median(abs(values.ravel() - median(values.ravel()))))
