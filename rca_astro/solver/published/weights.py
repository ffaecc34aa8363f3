"""The weight step: Algorithm 2 on the dictionary of harmonics, or plain least squares.

Both work from each star's normal equations, `gram` (n_stars, n_components, n_components) and
`target` (n_stars, n_components), and never touch a pixel.
"""

from __future__ import annotations

from math import isqrt

import numpy as np

MAX_STEPS = 400  # so a component's weights mix 20 harmonics at most


def least_squares(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(n_components, n_stars) weights that fit each star alone."""
    return np.einsum("kij,kj->ik", np.linalg.pinv(gram, 1e-6, hermitian=True), target)


def keep_largest(values: np.ndarray, count: int) -> np.ndarray:
    """`values` with all but the `count` largest of each row set to zero."""
    count = min(count, values.shape[1])
    support = np.argpartition(np.abs(values), -count, axis=1)[:, -count:]
    kept = np.zeros_like(values)
    np.put_along_axis(kept, support, np.take_along_axis(values, support, 1), 1)
    return kept


def hard_thresholding(
    gram: np.ndarray, target: np.ndarray, atoms: np.ndarray, tol: float, max_steps: int = MAX_STEPS
) -> np.ndarray:
    """Algorithm 2: (n_components, n_atoms) codes, the paper's alpha, for weights ``codes @ atoms``.

    Step k keeps ``sqrt(k) + 1`` atoms a row. It stops once one more atom a row has changed the
    misfit by `tol` or less.
    """

    def weights_of(codes: np.ndarray) -> np.ndarray:
        active = codes.any(0)
        return codes[:, active] @ atoms[active]

    def hessian(weights: np.ndarray) -> np.ndarray:
        return (gram @ weights.T[..., None])[..., 0].T

    # Sparse moves meet far less curvature than the whole dictionary has, so rho starts low and
    # backtracks, as in Beck & Teboulle (2009).
    rho = np.linalg.eigvalsh(gram.mean(0)).max()
    codes = ahead = np.zeros((gram.shape[1], len(atoms)))
    momentum, before = 1.0, np.inf
    for k in range(max_steps):
        weights = weights_of(ahead)
        slope = hessian(weights) - target.T
        if isqrt(k + 1) > isqrt(k):  # the last step at this size of support
            misfit = np.sum(weights * (slope - target.T)) / 2
            if abs(before - misfit) <= tol:
                break
            before = misfit
        gradient = slope.astype(atoms.dtype) @ atoms.T
        while True:
            new = keep_largest(ahead - gradient / rho, isqrt(k) + 1)
            move = weights_of(new - ahead)
            if not np.sum(move * hessian(move)) > rho * np.sum((new - ahead) ** 2):
                break
            rho *= 1.5
        following = (1 + np.sqrt(4 * momentum**2 + 1)) / 2
        ahead = new + (momentum - 1) / following * (new - codes)
        codes, momentum = new, following
    return codes
