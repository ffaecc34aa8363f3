"""A first wavefront, from a few neighbouring stars. Phase retrieval has many false minima."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...messages import get_logger
from .imaging import BLUR, CAMERA, ROTATION
from .likelihood import Drawing
from .prior import camera_limits, camera_variances
from .stars import StarFits
from .steps import parameter_count, radial_orders, twin_signs

log = get_logger(__name__)

#: Ever wider searches: (radial order, power of it in a term's variance, starts). Most telescopes
#: have mostly low orders; some have as much in each term.
_SEARCHES = (5, -3.0, 8), (8, 0.0, 48)
_AMPLITUDES = 0.3, 0.6, 1.0, 0.45, 0.8, 1.5  # radians rms of the starts, in turn
_DEFOCUS = np.arange(0.25, 6.1, 0.25)  # radians rms, tried alone
_MIN_DEFOCUS = 1.0  # if the best is this much, half of the starts are about it
_FIRST_BLUR = 0.03  # square pixels
_MAX_STEPS = 30
_MIN_STEPS = 10  # steps after which a start that is far behind is dropped
_PROJECTED_STEPS = 20  # steps like its last, in which it could not catch up
_MIN_STEP_GAIN = 0.3, 1e-4  # gain in chi-square, and in share of it, at which a descent stops
_SAME_MINIMUM_RMS = 0.15  # radians rms within which two minima are one
_MIN_REPEATS = 3  # the best minimum is believed once so many starts have found it
_ANGLE_STEP = np.radians(4)  # between the angles tried
_MIN_ANGLE_GAIN = 25.0  # chi-square that another angle must gain, and
_MIN_ANGLE_GAIN_FRACTION = 0.05  # share of what is then left beyond the noise


@dataclass(frozen=True)
class Minimum:
    """One wavefront for all the stars."""

    parameters: np.ndarray
    cost: float  # the chi-square, with the prior's part


def _descend(
    stars: StarFits, drawing: Drawing, start: np.ndarray, variances: np.ndarray, best_cost: float
) -> Minimum:
    """Levenberg-Marquardt from `start`, given up if it stays far above `best_cost`."""
    stars = stars.take(np.arange(len(stars)))
    shares, everyone = drawing.shares[stars.rows], np.arange(len(stars))
    centre = np.where(np.arange(len(start)) == ROTATION, start, 0)
    free = np.arange(len(start)) != ROTATION

    def measure(parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        imager = drawing.imager(parameters)
        fields = imager.fields(parameters[None])
        psfs = imager.detect(imager.light(fields, shares))
        stars.fit(slice(None), imager.grid, psfs)
        cost = stars.chi2.sum() + np.sum((parameters - centre) ** 2 / variances)
        return cost, psfs.mean(0), stars.gradient(slice(None), imager.grid).sum(0)

    best, damping = start, 1.0
    cost, psf, pull = measure(best)
    for taken in range(_MAX_STEPS):
        imager = drawing.imager(best)
        slopes = imager.derivatives(best, shares.mean(0))[free]
        normal = stars.fisher(everyone, imager.grid, stars.window, psf, slopes).sum(0)
        gradient = np.tensordot(slopes, pull).real - (best / variances)[free]
        # Damp in the prior's own measure, so that the camera does not take the wavefront's part
        unit = np.median(normal.diagonal()[CAMERA:] * variances[free][CAMERA:]) / 10
        for _ in range(6):
            trial = best.copy()
            damped = normal + np.diag((1 + damping * unit) / variances[free])
            trial[free] += np.linalg.solve(damped, gradient)
            trial[:CAMERA] = trial[:CAMERA].clip(*camera_limits(drawing.telescope.spot))
            found = measure(trial)
            if found[0] < cost:
                break
            damping = 5 * damping + 1e-3
        else:
            break
        gain, best, (cost, psf, pull), damping = cost - found[0], trial, found, damping / 5
        hopeless = taken >= _MIN_STEPS and cost - best_cost > _PROJECTED_STEPS * gain
        if hopeless or (gain < _MIN_STEP_GAIN[0] + _MIN_STEP_GAIN[1] * cost and taken > 2):
            break
    return Minimum(best, float(cost))


def _scan(stars: StarFits, drawing: Drawing, trials: np.ndarray) -> np.ndarray:
    """The chi-square under each row of parameters."""
    shares, costs = drawing.shares[stars.rows], []
    for trial in trials:
        imager, own = drawing.imager(trial), stars.take(np.arange(len(stars)))
        own.fit(slice(None), imager.grid, imager.draw(trial[None], shares))
        costs.append(own.chi2.sum())
    return np.array(costs)


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """Radians rms between two wavefronts, or between one and the other's twin if that is less."""
    a, b = (np.pad(p, (0, max(len(a), len(b)) - len(p))) for p in (a, b))
    return min(float(np.linalg.norm((a - s * b)[CAMERA:])) for s in (1, twin_signs(len(a))))


def search(stars: StarFits, drawing: Drawing, angle: float) -> list[Minimum]:
    """Distinct minima from random starts, the best first, with the pupil at `angle`."""
    rng, minima = np.random.default_rng(0), list[Minimum]()
    noise = np.count_nonzero(stars.weight) - 4 * len(stars)
    plain = np.zeros((len(_DEFOCUS), CAMERA + 1))
    plain[:, ROTATION], plain[:, BLUR], plain[:, CAMERA] = angle, _FIRST_BLUR, _DEFOCUS
    focus = _DEFOCUS[_scan(stars, drawing, plain).argmin()]
    for order, power, starts in _SEARCHES:
        shape = radial_orders(parameter_count(order))[CAMERA:] ** power
        shape /= shape.sum()
        variances = np.r_[camera_variances(drawing.telescope.spot), shape]
        variances[CAMERA] += focus**2
        for index in range(starts):
            start = np.r_[np.zeros(CAMERA), rng.normal(size=len(shape)) * np.sqrt(shape)]
            start *= _AMPLITUDES[index % len(_AMPLITUDES)] / np.linalg.norm(start)
            start[[ROTATION, BLUR]] = angle, _FIRST_BLUR
            if focus >= _MIN_DEFOCUS and index % 2 == 0:
                start[CAMERA:] /= 2
                start[CAMERA] = focus
            minima.append(
                _descend(stars, drawing, start, variances, minima[0].cost if minima else np.inf)
            )
            minima.sort(key=lambda minimum: minimum.cost)
            best = minima[0]
            repeats = sum(
                distance(m.parameters, best.parameters) < _SAME_MINIMUM_RMS for m in minima
            )
            if repeats >= _MIN_REPEATS and index >= 2 * _MIN_REPEATS:
                break
        log.debug("Costs for %d pixels: %s", noise, [round(m.cost) for m in minima])
        if best.cost < noise + 3 * np.sqrt(2 * noise):  # nothing is left to find
            break
    distinct: list[Minimum] = []
    for minimum in minima:
        if all(
            distance(minimum.parameters, other.parameters) > _SAME_MINIMUM_RMS / 2
            for other in distinct
        ):
            distinct.append(minimum)
    return distinct


def best_angle(stars: StarFits, drawing: Drawing, parameters: np.ndarray) -> float:
    """The pupil's angle, from its spikes: the present one, unless another is clearly better.

    Half a turn leaves the spikes as they are, so the answer is within a quarter of a turn.
    """
    angles = parameters[ROTATION] + np.r_[0, np.arange(-np.pi / 2, np.pi / 2, _ANGLE_STEP)]
    trials = np.tile(parameters, (len(angles), 1))
    trials[:, ROTATION] = angles
    costs = _scan(stars, replace(drawing, telescope=drawing.telescope.coarse()), trials)
    excess = costs - costs.min()
    # Of the angles that a symmetric pupil makes equal, the nearest
    near = np.where(excess < 0.2 * excess[0], np.abs(angles - angles[0]), np.inf).argmin()
    left = max(costs.min() - np.count_nonzero(stars.weight), 0)
    return float(
        angles[near if excess[0] > _MIN_ANGLE_GAIN + _MIN_ANGLE_GAIN_FRACTION * left else 0]
    )
