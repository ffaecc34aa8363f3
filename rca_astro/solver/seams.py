"""Seams of a mosaic: straight lines across which the stars show a step in the PSF.

Lines are tried in the weights of the three strongest components. A region is split where the step
adds 6.5 ln n to twice the log of the evidence, for n stars. So a seam may end on another, and the
earlier ones are then placed again. Among fewer than 200 stars, seams are also tried in place of the
fine graphs, which could mimic them. Among more, a step is refused if a continuous ramp would gain
over half as much: that is a PSF which worsens steeply towards an edge.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .harmonics import BROAD_GRAPHS, Dictionary
from .regression import Regression, learn_levels

_MIN_SIDE_STARS = 5  # on each side: fewer could be a few odd stars, and would not place a line
_N_ANGLES = 36  # of the first search; each refinement then looks between the best one's neighbours
_REFINEMENTS, _REFINEMENT_FACTOR = 3, 4
_LINES_PER_ANGLE = 4  # lines at each angle, one from each quarter of the way across
#: Twice the log evidence that a seam must add, over the log of the number of stars. Two of it pay
#: for the choice among n^2 lines; the rest is because no real field is as smooth as its graphs.
_SEAM_PENALTY = 6.5
_MIN_GAIN_FRACTION = 0.55  # of that cost; the best of all lines through a smooth field gains less
_NOISE_SIGMAS = 1.0  # by which the chi-square of the noise alone may fall short of its mean
_MIN_COARSE_GAIN = 0.7  # a line that is off by a few degrees keeps this much of its gain
#: A PSF that rolls off steeply at an edge also gains by a step, but then as much by a ramp that
#: starts so far before the line, in shares of the field. Ramps take up to a third of a true step's.
_RAMP_LEADS, _MAX_RAMP_GAIN = np.array([0.01, 0.02, 0.04, 0.08, 0.16]), 0.5
#: Among fewer stars, the fine graphs can mimic a step so well that no line seems promising. So
#: seams are also sought in a field of the broadest graphs alone, so many at a time.
_MAX_STIFF_STARS, _LOOKAHEAD = 200, 3
_OMITTED_LEVEL = -30.0  # the log variance of a graph that is left out
#: The angles by which a line may be turned once it is placed.
_TURN_ANGLES = np.radians(np.arange(-60, 60.1, 0.5))
_MIN_MOVE_GAIN = 2.0  # chi-square: less is no reason to move a line
_MAX_SEAMS = 12  # in one search
_MAX_REGIONS = 255  # their labels are bytes
_LEARNING_STEPS = 4  # after a seam is added, the fine graphs need these to give way to it


@dataclass(frozen=True)
class Seam:
    """The line ``(x, y) . normal = offset``, within one region."""

    gain: float  # in chi-square
    angle: float  # of its normal
    offset: float
    region: int


def _split(
    regions: np.ndarray, x: np.ndarray, y: np.ndarray, seams: list[Seam], first: int
) -> np.ndarray:
    """The labels `regions` at `x` and `y`, with a new one from `first` up beyond each seam."""
    for label, seam in enumerate(seams, first):
        beyond = x * np.cos(seam.angle) + y * np.sin(seam.angle) > seam.offset
        regions = np.where(beyond & (regions == seam.region), label, regions)
    return regions


def with_seams(
    fit: Regression, measured: np.ndarray, precision: np.ndarray, thorough: bool
) -> Regression:
    """`fit`, or a regression with steps at the seams that these weights demand."""
    if _misfit_beyond_gradient(fit.dictionary, measured, precision) < _seam_cost(measured):
        return fit
    searches = (False, True) if thorough and len(measured) < _MAX_STIFF_STARS else (False,)
    found = [
        one for stiff in searches for one in _successive_seams(fit, measured, precision, stiff)
    ]
    if not found:
        return fit
    # A seam must not take the credit for what leaving out the fine graphs gains
    without = [_learned(fit.dictionary, fit.levels, measured, precision, one) for one in searches]
    if max(evidence for evidence, _ in found) <= max(one.evidence(measured) for one in without):
        return fit
    # The best single line cuts across a tile's corner, and leads the search away from its edges
    found += _successive_seams(fit, measured, precision, searches[-1], n_angles=2)
    return max(found, key=lambda each: each[0])[1]


def _seam_cost(measured: np.ndarray) -> float:
    return float(_SEAM_PENALTY * np.log(len(measured)))


def _misfit_beyond_gradient(
    dictionary: Dictionary, measured: np.ndarray, precision: np.ndarray
) -> float:
    """The chi-square that a plane leaves beyond the least that noise gives: all a seam can gain."""
    xy, root = dictionary.points[:, :2], np.sqrt(precision)
    design = np.c_[root, (xy - xy.mean(0)) * root[:, None]]
    left = measured * root - design @ np.linalg.lstsq(design, measured * root)[0]
    return float(left @ left - len(left) + _NOISE_SIGMAS * np.sqrt(2 * len(left)))


def gain_of_steps(fit: Regression, measured: np.ndarray, precision: np.ndarray) -> float:
    """Twice the log of the evidence that the steps between the regions of `fit` add."""
    smooth = fit.dictionary.without_regions(), np.delete(fit.levels, -2)
    return fit.evidence(measured) - _learned(*smooth, measured, precision, False).evidence(measured)


def _successive_seams(
    fit: Regression,
    measured: np.ndarray,
    precision: np.ndarray,
    stiff: bool,
    n_angles: int = _N_ANGLES,
) -> Iterator[tuple[float, Regression]]:
    """Regressions with one seam more each time, and their evidence less the seams' cost.

    They are judged together: one edge of a strip explains little until the other is there too.
    """
    cost, best, since_best = _seam_cost(measured), fit.evidence(measured), 0
    promising = _MIN_GAIN_FRACTION * cost
    whole, seams = fit.dictionary, list[Seam]()

    def divided(seams: list[Seam]) -> Regression:
        regions = _split(*whole.raster(), seams, whole.region_count)
        return _learned(whole.with_regions(regions), fit.levels, measured, precision, stiff)

    if stiff:
        fit = _learned(whole, fit.levels, measured, precision, stiff)
    while len(seams) < min(_MAX_SEAMS, _MAX_REGIONS - whole.region_count):
        seam = _best_seam(fit, measured, n_angles, _MIN_COARSE_GAIN * promising)
        if seam is None or seam.gain <= promising:
            return
        if _is_ramp(seam, fit, measured):
            return
        if stiff:  # the scatter now holds the other edges, and hides what each would gain
            promising = 0.0
        seams.append(seam)
        fit = divided(seams)
        while len(seams) > 1 and (moved := _moved(seams, whole, fit, measured)) != seams:
            refit = divided(moved)
            if refit.evidence(measured) < fit.evidence(measured) + _MIN_MOVE_GAIN:
                break
            seams, fit = moved, refit
        evidence = fit.evidence(measured) - len(seams) * cost
        yield evidence, fit
        best, since_best = (evidence, 0) if evidence > best else (best, since_best + 1)
        if since_best >= _LOOKAHEAD:
            return


def _moved(
    seams: list[Seam], whole: Dictionary, fit: Regression, measured: np.ndarray
) -> list[Seam]:
    """The seams across `whole`, each moved to where the regions' medians suit the stars best.

    A line was placed before the later ones were known, when the smooth field stood in for them.
    """
    seams, xy = list(seams), whole.points[:, :2].T
    region = fit.dictionary.region
    # Not the steps of `fit`, whose smooth field bends to suit the stars that are misplaced
    every = np.arange(whole.region_count + len(seams))  # the last may have been left empty
    steps = np.nan_to_num(ndimage.median(measured, region, every))

    def labels(index: int, offset: float) -> np.ndarray:
        trial = [*seams[:index], replace(seams[index], offset=offset), *seams[index + 1 :]]
        return _split(whole.region, xy[0], xy[1], trial, whole.region_count)

    for index, seam in enumerate(seams):
        before, beyond = labels(index, np.inf), labels(index, -np.inf)
        rows = np.flatnonzero(before != beyond)
        if len(rows) < 2 * _MIN_SIDE_STARS:
            continue
        # The chi-square that each star gains by lying before the line
        gain = fit.precision * ((measured - steps[beyond]) ** 2 - (measured - steps[before]) ** 2)
        angles = seam.angle + _TURN_ANGLES
        along = np.c_[np.cos(angles), np.sin(angles)] @ xy[:, rows]
        order = np.argsort(along, axis=1)
        ranked, places = (
            np.take_along_axis(along, order, 1),
            slice(_MIN_SIDE_STARS - 1, -_MIN_SIDE_STARS),
        )
        gains = np.cumsum(gain[rows][order], 1)[:, places]
        if gains.max() < gain[labels(index, seam.offset) == before].sum() + _MIN_MOVE_GAIN:
            continue
        gaps = np.diff(ranked, append=np.inf)[:, places]
        widest = np.argmax(np.where(gains > gains.max() - 1e-6, gaps, -1))
        middle = ranked[:, places].flat[widest] + gaps.flat[widest] / 2
        seams[index] = replace(seam, angle=angles[widest // gaps.shape[1]], offset=middle)
    return seams


def _learned(
    dictionary: Dictionary,
    levels: np.ndarray,
    measured: np.ndarray,
    precision: np.ndarray,
    stiff: bool,
) -> Regression:
    """The regression with the best levels near these; if `stiff`, without the fine graphs."""
    levels = dictionary.extended_levels(levels)
    fine = [stiff and graph.sharpness[:2].any() for graph in dictionary.graphs]
    off = np.array([*fine, False]) & (np.arange(len(levels)) >= BROAD_GRAPHS)
    start = Regression(dictionary, np.where(off, _OMITTED_LEVEL, levels), precision)
    centre = np.where(off, _OMITTED_LEVEL, np.r_[dictionary.expected, levels[-1]])
    return learn_levels(start, measured, precision, centre, _LEARNING_STEPS)


def _best_seam(
    regression: Regression, measured: np.ndarray, n_angles: int, refine_above: float
) -> Seam | None:
    """The line within any region across which a step would lower the chi-square most."""
    dictionary, pull = regression.dictionary, regression.pull(measured)
    seams = []
    for region in np.unique(dictionary.region):
        rows = np.flatnonzero(dictionary.region == region)
        if len(rows) < 2 * _MIN_SIDE_STARS:
            continue
        spacing = np.pi / _N_ANGLES
        seam = _best_at(np.pi / n_angles * np.arange(n_angles), rows, regression, pull)
        for _ in range(_REFINEMENTS if seam.gain > refine_above else 0):
            spacing /= _REFINEMENT_FACTOR
            angles = seam.angle + spacing * np.arange(-_REFINEMENT_FACTOR, _REFINEMENT_FACTOR + 1)
            seam = _best_at(angles, rows, regression, pull)
        seams.append(seam)
    return max(seams, key=lambda seam: seam.gain, default=None)


def shows_ramp(fit: Regression, measured: np.ndarray) -> bool:
    """Whether the strongest step in these weights is rather a steep, continuous rise."""
    promising = _MIN_GAIN_FRACTION * _seam_cost(measured)
    seam = _best_seam(fit, measured, _N_ANGLES, promising)
    return seam is not None and seam.gain > promising and _is_ramp(seam, fit, measured)


def _is_ramp(seam: Seam, fit: Regression, measured: np.ndarray) -> bool:
    """Whether a continuous rise towards either side of the `seam` would gain nearly as much."""
    if len(measured) < _MAX_STIFF_STARS:  # the graphs of so few could not follow a ramp
        return False
    dictionary = fit.dictionary
    beyond = dictionary.points[:, :2] @ [np.cos(seam.angle), np.sin(seam.angle)] - seam.offset
    leads = np.ptp(beyond) * _RAMP_LEADS[:, None]
    ramps = np.r_[leads + beyond, leads - beyond].clip(0) * (dictionary.region == seam.region)
    gains = (ramps @ fit.pull(measured)) ** 2 / fit.information(ramps)
    return bool(gains.max() > _MAX_RAMP_GAIN * seam.gain)


def _best_at(angles: np.ndarray, rows: np.ndarray, fit: Regression, pull: np.ndarray) -> Seam:
    """The best line through the stars `rows` that has one of these `angles`."""
    along = np.c_[np.cos(angles), np.sin(angles)] @ fit.dictionary.points[rows, :2].T
    order = np.argsort(along, axis=1)
    ranked, sums = np.take_along_axis(along, order, 1), np.cumsum(pull[rows][order], 1)

    # The pull on a step is cheap for every line, and its variance is not: try the strongest few
    places = np.arange(_MIN_SIDE_STARS - 1, len(rows) - _MIN_SIDE_STARS)
    parts = np.array_split(places, min(_LINES_PER_ANGLE, len(places)))
    last = np.concatenate([part[np.abs(sums[:, part]).argmax(1)] for part in parts])
    angle = np.tile(np.arange(len(angles)), len(parts))
    before, after = ranked[angle, last], ranked[angle, last + 1]
    steps = np.zeros((len(last), len(pull)))
    steps[:, rows] = along[angle] <= before[:, None]
    gains = (steps @ pull) ** 2 / fit.information(steps) * (after > before)

    # Of the lines that part the stars alike, take the one that keeps furthest from them
    best = np.argmax(np.where(gains >= (1 - 1e-6) * gains.max(), after - before, -1))
    middle, region = (before[best] + after[best]) / 2, fit.dictionary.region[rows[0]]
    return Seam(gains[best], angles[angle[best]], middle, region)
