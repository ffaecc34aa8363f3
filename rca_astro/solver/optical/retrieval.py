"""From nothing to a wavefront over the whole field: start locally, then widen."""

from __future__ import annotations

import numpy as np

from ...messages import get_logger
from ...numerics.parallel import Mapper
from ..alternation import Observations
from .imaging import ROTATION
from .likelihood import Drawing
from .prior import camera_variances
from .regression import ZernikeField
from .search import Minimum, best_angle, search
from .stars import StarFits
from .steps import OpticalSteps, twin_signs

log = get_logger(__name__)

_STAR_GROWTH = 2.5  # factor in the number of stars
_MAX_ROUGH_STARS = 250  # the most that are drawn while the region widens
_SPIKE_STARS = 20
_MAX_CANDIDATES = 3
#: The chi-square, plus a share of the best one's, by which a minimum may lag and still be tried.
_MAX_EXCESS_CHI2, _MAX_EXCESS_FRACTION = 15.0, 0.1
_ROUGH_TOL = 1.0
_MAX_ROTATION_FOR_SIGN = np.radians(10)
_SIGN_STARS = 300
_TWIN_ROUNDS = 3
_MAX_TWIN_EXCESS = 100.0  # chi-square, plus a tenth of the whole, from which a twin cannot catch up


def _nearest_first(stars: Observations, trust: np.ndarray) -> np.ndarray:
    """The trusted stars in order of their distance from one near the middle."""
    rows = np.flatnonzero(trust >= min(np.median(trust), 0.5))
    points = stars.points[rows].copy()
    span = np.ptp(points, axis=0)
    span[:2] = span[:2].max()
    span[2:] *= 3  # other coordinates matter less than position does
    span[list(stars.labels)] = np.inf
    points /= np.where(span > 0, span, 1)
    middle = np.argmin(np.sum((points - np.median(points, 0)) ** 2, 1))
    distance = np.sum((points - points[middle]) ** 2, 1)
    # Another detector has another focus
    distance += 0.02 * np.any(
        stars.points[rows][:, stars.labels] != stars.points[rows[middle], stars.labels], 1
    )
    return rows[np.argsort(distance, kind="stable")]


def brightest(stars: Observations, rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of `rows`: those with the highest signal-to-noise ratio."""
    sky = np.min(stars.sky_variance[rows], (1, 2))
    flux = stars.flux[rows]
    information = flux**2 / (2.3 * stars.fwhm**2 * sky + flux * stars.inverse_gain[rows])
    return np.sort(rows[np.argsort(-information, kind="stable")[:count]])


def _best(candidates: list[OpticalSteps]) -> list[tuple[float, OpticalSteps]]:
    """The candidates and their costs under one set of weights, the best first."""
    judge = min(candidates, key=lambda steps: steps.stars.noise.floor)
    costs = [judge.with_field(s.field).chi2 + s.posterior.penalty for s in candidates]
    log.debug("Candidates cost %s", np.round(np.array(costs) - min(costs)))
    return sorted(zip(costs, candidates, strict=True), key=lambda pair: pair[0])


def _first_minima(
    stars: Observations, order: np.ndarray, count: int, fine: Drawing, rough: Drawing
) -> list[Minimum]:
    local = StarFits(stars, brightest(stars, order[: 2 * count], count), rough.detail.window)
    minima = search(local, rough, 0.0)
    if not fine.telescope.is_round:
        bright = StarFits(
            stars, brightest(stars, order[: 4 * _SPIKE_STARS], _SPIKE_STARS), fine.detail.window
        )
        if angle := best_angle(bright, fine, minima[0].parameters):
            turned = search(local, rough, angle)
            minima = turned if turned[0].cost < minima[0].cost + _MAX_EXCESS_CHI2 else minima
    behind = _MAX_EXCESS_CHI2 + _MAX_EXCESS_FRACTION * minima[0].cost
    return [m for m in minima[:_MAX_CANDIDATES] if m.cost < minima[0].cost + behind]


def retrieve(
    stars: Observations, trust: np.ndarray, fine: Drawing, rough: Drawing, mapper: Mapper
) -> tuple[ZernikeField, float]:
    """A field near the best one, and the log of the odds against its twin.

    `trust` tells the stars that are safe to start from.
    """
    order = _nearest_first(stars, trust)
    count = int(np.clip(0.5 * np.sqrt(len(order)), 4, 12))
    blank = ZernikeField(stars.points, stars.labels, camera_variances(fine.telescope.spot))
    fields = []
    for minimum in _first_minima(stars, order, count, fine, rough):
        fields.append(blank.copy())
        fields[-1].start_from(minimum.parameters)
    while True:
        count = int(count * _STAR_GROWTH)
        rows = brightest(stars, order[:count], _MAX_ROUGH_STARS)
        candidates = [
            OpticalSteps(StarFits(stars, rows, rough.detail.window), field, rough, rough, mapper)
            for field in fields
        ]
        candidates = [steps.settle(4, _ROUGH_TOL) for steps in candidates]
        if len(candidates) > 1:
            ranked = _best(candidates)
            fields = _distinct(
                [s for cost, s in ranked if cost < ranked[0][0] + 3 * _MAX_EXCESS_CHI2]
            )
        if count >= len(order):
            break
    bright = StarFits(stars, brightest(stars, order, _SIGN_STARS), fine.detail.window)
    steps = OpticalSteps(bright, fields[0], fine, rough, mapper).settle(3, _ROUGH_TOL)
    field, odds = _choose_sign(steps)
    # The twin is also the wavefront of a pupil upside down, as it may be if its angle was far off
    return field, 0.0 if abs(field.coefficients[0, ROTATION]) > _MAX_ROTATION_FOR_SIGN else odds


def _distinct(candidates: list[OpticalSteps]) -> list[ZernikeField]:
    """The fields of those candidates that have not run into a better one, or into its twin."""
    kept: list[np.ndarray] = []
    fields = []
    for steps in candidates:
        values = steps.field.values(steps.stars.rows)
        shared = min([values.shape[1], *(other.shape[1] for other in kept)])
        apart = [
            np.linalg.norm(values[:, :shared] * signs - other[:, :shared]) / np.sqrt(len(values))
            for other in kept
            for signs in (1, twin_signs(shared))
        ]
        if min(apart, default=np.inf) > 0.05:
            kept.append(values)
            fields.append(steps.field)
    return fields


def _choose_sign(steps: OpticalSteps) -> tuple[ZernikeField, float]:
    """Of a wavefront and its twin, the better, and the log of the odds on it."""
    flipped = steps.field.copy()
    flipped.coefficients *= twin_signs(flipped.coefficients.shape[1])
    own, twin = (steps.with_field(f).settle(1, 0) for f in (steps.field.copy(), flipped))
    for _ in range(_TWIN_ROUNDS):
        if (
            not 0 < twin.cost() - own.cost() < _MAX_TWIN_EXCESS + own.cost() / 10
            or twin.change() < 0.05
        ):
            break
        twin.settle(1, 0)
    return (own if own.cost() <= twin.cost() else twin).field, abs(own.cost() - twin.cost()) / 2
