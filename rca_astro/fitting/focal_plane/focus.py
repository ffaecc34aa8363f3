"""The fit of dithered exposures, whose PSFs differ mostly by one number: focus, or seeing.

A first fit gives each exposure a free step in every component, from its own few stars. The leading
direction of those steps then places the exposures on one scale, and a second fit takes that as a
coordinate, so that exposures of like focus share their stars. The free steps stay, for whatever
else changed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.weightmap import WeightMap, bumps
from ...solver.alternation import Observations, Solution
from ..rca import RCA

_MIN_EXPOSURES = 3  # two lie on one scale whatever their PSFs
_MAX_STARS_PER_EXPOSURE = 100  # with more, its own step is known well enough
_PROBE_STARS = 20  # at whose places the exposures are compared
_LABEL_SHARPNESS = 10.0  # a bump so narrow is 1 at its own label, and 0 at the next


class DitherRCA(RCA):
    """`RCA` for stars whose label names an exposure of one detector."""

    @classmethod
    def like(cls, fitter: RCA) -> RCA:
        """With the settings of `fitter`. Optics have a focus of their own, and need nothing."""
        if fitter.optics is not None:
            return fitter
        own = cls()
        vars(own).update(vars(fitter))
        return own

    def _solve(
        self, data: Observations, oversampling: int, trial: Solution | None = None
    ) -> tuple[Solution, int, bool]:
        first = super()._solve(data, oversampling, trial)
        if not data.labels:
            return first
        axis = data.labels[0]
        labels, exposure = np.unique(data.points[:, axis], return_inverse=True)
        if not _MIN_EXPOSURES <= len(labels) >= len(exposure) / _MAX_STARS_PER_EXPOSURE:
            return first
        focus = _focus(first[0], data.points, axis, labels)
        if focus is None:
            return first
        extended = replace(data, points=np.c_[data.points, focus[exposure]])
        solution, rounds, converged = super()._solve(extended, oversampling)

        def by_label(found: Solution) -> Solution:
            weight_map, shape_errors = (
                functions and fold_into_labels(functions, axis, labels, focus)
                for functions in (found.weight_map, found.shape_errors)
            )
            assert weight_map is not None
            update = found.without
            without = update and (lambda rows: by_label(update(rows)))
            return replace(found, weight_map=weight_map, shape_errors=shape_errors, without=without)

        return by_label(solution), rounds, converged


def _focus(found: Solution, points: np.ndarray, axis: int, labels: np.ndarray) -> np.ndarray | None:
    """Each exposure's place along the main difference between their PSFs; None if there is none."""
    probes = np.tile(points[:: -(-len(points) // _PROBE_STARS)], (len(labels), 1, 1))
    probes[..., axis] = labels[:, None]
    weights = found.weight_map(probes.reshape(-1, points.shape[1]))
    psfs = (weights @ found.components.reshape(len(found.components), -1)).reshape(len(labels), -1)
    places, strengths, _ = np.linalg.svd(psfs - psfs.mean(0), full_matrices=False)
    return places[:, 0] if strengths[0] > 1e-6 * np.linalg.norm(psfs) else None


def fold_into_labels(
    functions: WeightMap, axis: int, labels: np.ndarray, values: np.ndarray
) -> WeightMap:
    """The same functions without their last axis, which takes `values` at the `labels` of `axis`.

    At any other label it takes 0.
    """
    centres, sharpness = functions.centres[:, :-1], functions.sharpness[:, :-1]
    along = bumps(np.r_[0, values][:, None], functions.centres[:, -1:], functions.sharpness[:, -1:])
    varies = functions.sharpness[:, -1] > 0
    shapes, coefficients = [np.c_[centres, sharpness]], [along[0, :, None] * functions.coefficients]
    for label, change in zip(labels, along[1:] - along[0], strict=True):
        own = shapes[0][varies]
        own[:, [axis, centres.shape[1] + axis]] = label, _LABEL_SHARPNESS
        shapes.append(own)
        coefficients.append((change[:, None] * functions.coefficients)[varies])
    # Bumps that differed only along the last axis are now alike, and are added.
    distinct, group = np.unique(np.concatenate(shapes), axis=0, return_inverse=True)
    summed = np.zeros((len(distinct), functions.coefficients.shape[1]))
    np.add.at(summed, group.ravel(), np.concatenate(coefficients))
    centres, sharpness = np.hsplit(distinct, 2)
    return replace(
        functions,
        centres=centres,
        sharpness=sharpness,
        coefficients=summed,
        bounds=functions.bounds[:, :-1],
    )
