"""Non-negative least squares in a few unknowns. SciPy's costs a small frame's fit its import."""

from __future__ import annotations

from itertools import product

import numpy as np

_RIDGE = 1e-9  # on a unit diagonal: terms may be alike, or zero


def nonnegative_fit(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The non-negative amounts of the (n_terms, n_points) `terms` whose sum is nearest `target`.

    Every subset of the terms is tried, so there can be only a few.
    """
    normal = terms @ terms.T
    scale = 1 / np.sqrt(normal.diagonal() + 1e-300)
    free = np.array(list(product((0, 1), repeat=len(terms))))
    pull, kept = free * scale * (terms @ target), free * scale
    normal = normal * kept[:, None] * kept[:, :, None] + _RIDGE * np.eye(len(terms))
    amounts = np.linalg.solve(normal, pull[..., None])[..., 0]
    gains = np.where((amounts >= 0).all(1), np.vecdot(amounts, pull), -np.inf)
    return amounts[gains.argmax()] * scale
