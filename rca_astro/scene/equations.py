"""The sparse normal equations of overlapping stars: their solution, and their covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ..numerics.parallel import long_blocks
from ..numerics.sampling import products

_SKY_DAMPING = 1e-5  # of a typical spline's weight: one that reaches no pixel stays as it is
_RIDGE = 1e-6  # the rounding of single precision, on a diagonal of 1
_CONJUGATE_STEPS = 150  # what they leave undone, the next Gauss-Newton step takes up
_NEIGHBOURHOODS = (1, 2, 4, 8, 14, 28)  # sizes of the blocks that are inverted


@dataclass(frozen=True)
class Boxes:
    """Stars that are fitted in boxes of one size."""

    rows: np.ndarray  # which sources
    index: np.ndarray  # (n, side, side) flat pixels
    directions: np.ndarray  # (n, 1 or 3, side, side): the light's change with flux, x and y


@dataclass(frozen=True)
class SkyEquations:
    """The sky's part of a step."""

    normal: sparse.csr_array
    cross: sparse.csr_array  # its products with the stars' directions
    gradient: np.ndarray
    unmix: Callable[[np.ndarray], np.ndarray]  # nearly the inverse of `normal` at a diagonal of 1


def normal_matrix(groups: Sequence[Boxes], weight: np.ndarray) -> sparse.csr_array:
    """J' W J for the parameters of all `groups`, in their order. `weight` is flat."""
    values = [one.directions * np.sqrt(weight.take(one.index))[:, None] for one in groups]
    values = [one.reshape(*one.shape[:2], -1) for one in values]
    each = values[0].shape[1]
    sizes = np.concatenate([np.full(len(one), one.shape[2]) for one in values])
    pixels = np.concatenate([one.index.ravel() for one in groups])
    # Number the pixels in use afresh, so that the cost follows the stars and not the image.
    order, last_use = np.arange(len(pixels), dtype=np.int32), np.empty(len(weight), np.int32)
    last_use[pixels] = order
    numbers, shared = last_use.take(pixels), np.zeros(len(pixels), bool)
    shared[numbers[numbers != order]] = True
    # Without weight, as beyond the image's edges, a pixel joins no stars.
    shared = shared.take(numbers) & (weight.take(pixels) > 0)

    # A star's pixels that are in no other box give a dense block; only the rest need sparse work.
    own, overlapping, start = [], [], 0
    for one in values:
        theirs = shared[start : start + len(one) * one.shape[2]].reshape(len(one), -1)
        own.append(products(one * ~theirs[:, None], one).astype(np.float32))
        overlapping.append(one.swapaxes(0, 1)[:, theirs])
        start += theirs.size
    count, columns = len(sizes), np.arange(len(sizes) + 1)
    alone = sparse.bsr_array((np.concatenate(own), columns[:-1], columns), (count * each,) * 2)
    starts = np.r_[0, np.cumsum(np.add.reduceat(shared, np.cumsum(sizes) - sizes, dtype=int))]
    parts = np.concatenate(overlapping, 1).T[:, :, None], numbers[shared], starts
    design = sparse.bsr_array(parts, (count * each, len(pixels)))
    return (design @ design.T + alone).tocsr()


def solve(
    stars: sparse.csr_array,
    damping: np.ndarray,
    gradient: np.ndarray,
    tolerance: float,
    sky: SkyEquations | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The step in the stars' parameters and in the sky's, to a `tolerance` in sigmas."""
    count = len(gradient)
    diagonal = stars.diagonal().astype(float) + damping
    if sky is not None:
        own, cross = sky.normal, sky.cross
        weights = own.diagonal().astype(float)
        held = np.full(len(weights), _SKY_DAMPING * weights.mean() + 1e-20)
        diagonal, damping = np.r_[diagonal, weights + held], np.r_[damping, held]
        gradient, across = np.r_[gradient, sky.gradient], cross.T
    # In units of each parameter's own error, single precision is enough.
    scale = (diagonal**-0.5).astype(np.float32)
    damping = (damping / diagonal + _RIDGE).astype(np.float32)

    def product(vector: np.ndarray) -> np.ndarray:
        step = vector * scale
        result = stars @ step[:count]
        if sky is not None:
            result = np.concatenate(
                [result + cross @ step[count:], across @ step[:count] + own @ step[count:]]
            )
        return result * scale + damping * vector

    def smoothed(vector: np.ndarray) -> np.ndarray:
        return (
            vector if sky is None else np.concatenate([vector[:count], sky.unmix(vector[count:])])
        )

    operator, inverse = (
        LinearOperator((len(scale),) * 2, one, dtype=np.float32) for one in (product, smoothed)
    )
    target = (gradient * scale).astype(np.float32)
    step = scale * cg(
        operator, target, rtol=1e-4, atol=tolerance / 2, maxiter=_CONJUGATE_STEPS, M=inverse
    )[0]  # fmt: skip
    return step[:count].astype(float), step[count:]


def variances(normal: sparse.csr_array, prior: np.ndarray, most: int) -> np.ndarray:
    """(n, k) diagonal of the inverse of `normal`, with the (n, k) precisions `prior` added.

    Each star is inverted along with those that it is most tightly coupled to, `most` in all.
    """
    count, each = prior.shape
    diagonal = normal.diagonal().reshape(count, each) + prior
    scale = diagonal**-0.5
    matrix = (normal + sparse.diags_array(prior.ravel())).tobsr((each, each))
    matrix.sort_indices()
    owner, other = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    values = matrix.data * scale[owner, :, None] * scale[other, None]
    keys = owner * count + other
    values = np.concatenate([values, np.zeros((1, each, each))])

    coupling = np.where(owner == other, np.inf, np.sum(values[:-1] ** 2, (1, 2)))
    ranked = other[np.lexsort((-coupling, owner))]
    # A neighbour with a correlation under 3% adds a thousandth to the variance.
    coupled = np.minimum(np.bincount(owner, coupling > 1e-3, count).astype(int), most)
    sizes = np.take(_NEIGHBOURHOODS, np.searchsorted(_NEIGHBOURHOODS, coupled))
    result = np.empty((count, each))
    for size in np.unique(sizes):
        chosen, rank = np.flatnonzero(sizes == size), np.arange(size)
        for part in long_blocks(len(chosen), (size * each) ** 2):
            rows = chosen[part]
            real = rank < coupled[rows, None]
            members = ranked.take(matrix.indptr[rows, None] + rank, mode="clip").astype(np.intp)
            wanted = members[:, :, None] * count + members[:, None]
            at = np.searchsorted(keys, wanted)
            at[(keys.take(at, mode="clip") != wanted) | ~(real[:, :, None] & real[:, None])] = -1
            block = values[at].swapaxes(2, 3).reshape(len(rows), size * each, -1)
            block[:, np.arange(size * each), np.arange(size * each)] = 1 + 10 * _RIDGE
            inverse = np.linalg.solve(block, np.eye(size * each, each)[None])
            result[rows] = np.diagonal(inverse, 0, 1, 2)
    # Rounding can leave stars at one place with no variance that makes sense.
    return np.where(result > 0.99, result, 1 / _RIDGE) / diagonal
