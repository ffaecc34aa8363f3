"""Stars beyond a seam: a part of a mosaic or co-add where they share another size.

Galaxies lie among the stars, and differ from each other. Sources that are all alike, in a place
where the locus has no stars, are the stars of that place.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .locus import shape_flags

# Differences between two neighbours in (log(size), e1 / 2, e2 / 2), beyond their noise
STAR_SCATTER = np.array([0.02, 0.015, 0.015])
_GALAXY_SCATTER = np.array([0.15, 0.04, 0.04])
_NEIGHBOURS = 12  # the nearest rejected sources, with which each is compared
_STAR_SHARE = 0.3  # of those that are taken to be stars, if there is a sequence
_NARROWER_LOG_ODDS = 2.5  # against, for each narrower one: it undoes one that is alike
_MIN_LOG_ODDS = 7.0  # three bright companions, or more faint ones
_MAX_VOID_SEPARATION = 0.75  # of two voids' radii: if they only touched, a star could lie between
_MIN_STARS = 6  # on the locus: with fewer, every place is far from them


def _seeds(
    xy: np.ndarray, shapes: np.ndarray, errors: np.ndarray, void: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sources with enough of their like within their `void`, and the shape that they share."""
    distance, other = KDTree(xy).query(xy, min(len(xy), _NEIGHBOURS + 1))
    inside = (distance < void[:, None]) & (distance > 0)
    apart, noise = shapes[other] - shapes[:, None], errors[other] ** 2 + errors[:, None] ** 2
    tight, broad = noise + STAR_SCATTER**2, noise + _GALAXY_SCATTER**2
    odds = np.exp(0.5 * np.sum(apart**2 * (1 / broad - 1 / tight) + np.log(broad / tight), 2))
    alike, unlike = _STAR_SHARE * odds, 1 - _STAR_SHARE
    narrower = apart[..., 0] < -3 * np.sqrt(tight[..., 0])
    evidence = np.sum(inside * (np.log(alike + unlike) - _NARROWER_LOG_ODDS * narrower), 1)
    weight = (distance <= void[:, None]) * alike / (alike + unlike) / tight[..., 0]
    shared = np.sum(weight[..., None] * shapes[other], 1) / weight.sum(1)[:, None]
    return evidence > _MIN_LOG_ODDS, shared


def local_shapes(
    xy: np.ndarray, shapes: np.ndarray, errors: np.ndarray, stars: np.ndarray, off_locus: np.ndarray
) -> np.ndarray:
    """(n, 3) shape of the local sequence that each source belongs to; NaN if there is none.

    `stars` marks the well-measured sources on the locus, and `off_locus` the others. `errors`
    has one column, for all three of `shapes`.
    """
    local = np.full(shapes.shape, np.nan)
    if stars.sum() < _MIN_STARS or off_locus.sum() < 4:
        return local
    # Out to the second nearest star, since one may be a chance match
    void = KDTree(xy[stars]).query(xy, [2])[0][:, 0]
    rows = np.flatnonzero(off_locus)
    seeds, shared = _seeds(xy[rows], shapes[rows], errors[rows], void[rows])
    local[rows[seeds]] = shared[seeds]

    # A sequence spreads to the sources of its shape whose voids overlap, as along a narrow strip.
    newest = rows[seeds]
    while len(newest):
        rest = np.flatnonzero(np.isnan(local[:, 0]) & ~stars)
        distance, nearest = KDTree(xy[newest]).query(xy[rest])
        shape, sigma = local[newest[nearest]], np.hypot(errors[rest], STAR_SCATTER)
        joins = shape_flags(shapes[rest] - shape, sigma) == 0
        joins &= distance < _MAX_VOID_SEPARATION * (void[rest] + void[newest[nearest]])
        local[rest[joins]] = shape[joins]
        newest = rest[joins & off_locus[rest]]
    return local
