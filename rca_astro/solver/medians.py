"""Order statistics by one partition. NumPy's own take several, which is many times slower."""

from __future__ import annotations

import numpy as np

SIGMA_PER_MAD = 1.482602218505602  # for a Gaussian


def median(values: np.ndarray) -> np.ndarray:
    """`numpy.median` along the last axis, of values that hold no NaN."""
    middle, is_odd = divmod(values.shape[-1], 2)
    ranked = np.partition(values, middle)
    upper = ranked[..., middle]
    return upper if is_odd else (ranked[..., :middle].max(-1) + upper) / 2


def lower_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """`numpy.quantile` by its method "lower", likewise."""
    rank = int(share * (values.shape[-1] - 1))
    return np.partition(values, rank)[..., rank]


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of the bulk of `values`, from their median absolute deviation."""
    if not values.size:
        return np.nan
    return SIGMA_PER_MAD * float(median(abs(values.ravel() - median(values.ravel()))))
