"""Ways to sweep over the sources of a frame, and words for the regions that they find."""

from __future__ import annotations

import numpy as np

#: A cluster of like sources is reported if chance would give it less often than this.
MAX_FALSE_ALARM = 0.02
MIN_CLUSTER = 4  # sources: a few blends would not give so many
#: (n_directions, 2) unit vectors, all round the half circle.
DIRECTIONS = np.array([(np.cos(a), np.sin(a)) for a in np.radians(np.arange(0, 180, 15))])
_BOXES_PER_SIDE = 5
N_SWEEPS = len(DIRECTIONS) + _BOXES_PER_SIDE**2
_MIN_STRIP_ASPECT = 2.0  # length over width, from which a region is called a strip


def straight_sweeps(xy: np.ndarray) -> np.ndarray:
    """(n_directions, n) rows in order along each of `DIRECTIONS`. Any run of them is a strip."""
    return np.argsort(DIRECTIONS @ xy.T, 1, kind="stable")


def searches(xy: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """The sweeps for strips and for boxes, each with whether a run must begin at its first row.

    Boxes grow from points all over the frame and its edge, as the tiles of a mosaic lie.
    """
    x, y = np.meshgrid(*np.linspace(xy.min(0), xy.max(0), _BOXES_PER_SIDE).T)
    distance = np.maximum(np.abs(xy[:, 0] - x.reshape(-1, 1)), np.abs(xy[:, 1] - y.reshape(-1, 1)))
    return [(straight_sweeps(xy), False), (np.argsort(distance, 1, kind="stable"), True)]


def running_sums(values: np.ndarray) -> np.ndarray:
    """Sums of the first 0, 1, 2, ... values along the last axis."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, -1)], -1)


def best_run(gains: np.ndarray, sweeps: np.ndarray, from_start: bool) -> np.ndarray:
    """The run of rows, in any of the `sweeps`, whose `gains` add up to most."""
    sums = running_sums(gains[sweeps])
    totals = sums if from_start else sums - np.minimum.accumulate(sums, 1)
    sweep, end = np.unravel_index(totals.argmax(), totals.shape)
    first = 0 if from_start else end - sums[sweep, end::-1].argmin()
    return sweeps[sweep, first:end]


def chance(matches: int, stars: int, all_matches: int, all_stars: int) -> float:
    """That a random draw of so many sources holds at least so many matches."""
    from scipy.stats import hypergeom  # slow to import, and few frames come here

    return float(hypergeom.sf(matches - 1, all_matches + all_stars, all_matches, matches + stars))


def extent(xy: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The width and length of the region that (n, 2) positions fill, and its long direction."""
    centred = xy - xy.mean(0)
    across, along = np.linalg.eigh(centred.T @ centred)[1].T
    return float(np.ptp(xy @ across)), float(np.ptp(xy @ along)), along


def point(xy: np.ndarray) -> str:
    """A position in words."""
    return f"({round(xy[0])}, {round(xy[1])})"


def line(xy: np.ndarray, through: np.ndarray, along: np.ndarray) -> str:
    """In words, the ends of the line `through` a point that runs the length of `xy`."""
    reach = (xy - through) @ along
    ends = (through + along * reach.min(), through + along * reach.max())
    return "from {} to {}".format(*(point(end.clip(xy.min(0), xy.max(0))) for end in ends))


def place(xy: np.ndarray) -> str:
    """Where these (n, 2) positions lie, in words that follow "the stars"."""
    middle, (width, length, along) = xy.mean(0), extent(xy)
    if length > _MIN_STRIP_ASPECT * width:
        return f"in a strip {width:.0f} pixels wide {line(xy, middle, along)}"
    return f"around {point(middle)}"
