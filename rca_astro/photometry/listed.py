"""Listed sources as the scene needs them: each star once, with a value for every coordinate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .. import limits
from ..model.field import PSFField
from ..model.source_list import choose_coordinates
from ..numerics.neighbours import close_pairs
from ..scene.scene import Scene

Coordinates: TypeAlias = "str | Sequence[str] | Mapping[str, str | ArrayLike] | None"


def distinct(points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """A list's first row for each star, and which of those each row has.

    Rows within `radius` pixels are one star, as in two merged lists.
    """
    placed = np.flatnonzero(np.isfinite(points[:, :2]).all(1))
    same = np.arange(len(points))
    # By cells first, so that thousands of rows at one place make no pairs.
    cells = np.floor(points[placed, :2] / (radius / 2))
    _, firsts, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    firsts = placed[firsts]
    same[placed] = firsts[cell]
    later, earlier = close_pairs(points[firsts, :2], -firsts, radius)
    # Only a star's first row takes in others, or a chain of close rows would become one star.
    for row, first in sorted(zip(firsts[later], firsts[earlier], strict=True)):
        if same[row] == row and same[first] == first:
            same[row] = first
    same = same[same]
    rows, places = np.unique(same, return_inverse=True)
    return points[rows], places


def check_density(xy: np.ndarray, scene: Scene) -> None:
    """Refuse a knot of sources, whose fit would take time as the square of their number."""
    reach = scene.settings.box
    xy = xy[((xy > -reach) & (xy < np.flip(scene.shape) + reach)).all(1)]
    radius, most = scene.settings.fwhm, limits.MAX_SOURCES_IN_A_CORE
    beyond = KDTree(xy).query(xy, [most + 1], distance_upper_bound=radius)[0][:, 0]
    if (dense := np.isfinite(beyond)).any():
        raise ValueError(
            "the list is past the limit of {} different positions within one FWHM, about ({:.1f}, "
            "{:.1f}), where no fit can tell them apart: keep one".format(most, *xy[dense][0])
        )


def source_coordinates(
    field: PSFField, given: Coordinates, sources: Table | None
) -> tuple[dict[str, Any], list[str]]:
    """Each coordinate of the field, as one number or one for each listed source; and warnings."""
    if not isinstance(given, Mapping):
        given = {name: name for name in ([given] if isinstance(given, str) else given or ())}
    texts = {name: value if isinstance(value, str) else "0" for name, value in given.items()}
    chosen, doubts = choose_coordinates(field, texts, sources), []
    for name, value in given.items():
        if not isinstance(value, str):
            chosen[name] = np.ma.filled(np.ma.asarray(value, float), np.nan)
            if chosen[name].shape not in ((), () if sources is None else (len(sources),)):
                raise ValueError(f"give {name} as one number, or as one for each row of positions=")
    for name, median in field.coordinates.items():
        if name not in chosen:
            message = (
                f"every source gets the stars' median {name}, {median:.4g}: use --coordinate "
                f"{name}=COLUMN for each source's own, or {name}=NUMBER for one value"
            )
        elif missing := np.count_nonzero(~np.isfinite(chosen[name])):
            message = (
                f"{missing} of {np.size(chosen[name])} sources have no {name}, and take the model's"
            )
        else:
            continue
        doubts.append(message)
        chosen[name] = np.where(
            np.isfinite(chosen.get(name, median)), chosen.get(name, median), median
        )
    return {name: chosen[name] for name in field.coordinates}, doubts
