"""The steps of RCA with optics: Gauss-Newton, under priors whose strengths the evidence sets.

The PSF's derivatives in the Zernike coefficients play the components, and the coefficients are
their weights.
"""

from __future__ import annotations

import copy

import numpy as np

from ...messages import get_logger
from ...numerics.parallel import Mapper
from ...numerics.pupil import FOCUS, last_of_order, noll_orders
from ..alternation import Solution, alternate
from . import likelihood
from .imaging import CAMERA
from .likelihood import Drawing
from .prior import HIGHEST_ORDER, camera_limits
from .regression import Posterior, ZernikeField
from .stars import StarFits

log = get_logger(__name__)

_GROWTH_ROUNDS = 4  # after these, the priors settle
_PRIOR_STEP_DECAY = 0.6  # by which their step then shrinks in each round
_MIN_ORDER_CHI2 = 12.0  # chi-square in the highest two radial orders that calls for two more
_MAX_BACKTRACKS = 4
_MAX_STEP_RATIO = 1.6  # times the best length; at 2 a step would gain nothing
_PRIOR_STEPS = 5  # the most in a round,
_MIN_EVIDENCE_GAIN = 0.3  # or until one gains less than this in log evidence


def parameter_count(order: int) -> int:
    """The length of a row of parameters with every Zernike term up to a radial order."""
    return CAMERA + last_of_order(order) - FOCUS + 1


def radial_orders(parameters: int) -> np.ndarray:
    """The radial order of each parameter; 0 for the camera's."""
    return np.r_[
        np.zeros(CAMERA, int), noll_orders(parameters - CAMERA + FOCUS - 1)[0][FOCUS - 1 :]
    ]


def twin_signs(parameters: int) -> np.ndarray:
    """The signs that give the wavefront -W(-u), which has the same PSF in a symmetric pupil."""
    order = radial_orders(parameters)
    return np.where((order > 0) & (order % 2 == 0), -1.0, 1.0)


class OpticalSteps:
    """Refines `field` on `stars`. The `rough` drawing gives the components."""

    MAX_ITER = 12
    TOL = 0.1

    posterior: Posterior
    fisher: np.ndarray

    def __init__(
        self, stars: StarFits, field: ZernikeField, drawing: Drawing, rough: Drawing, mapper: Mapper
    ) -> None:
        self.stars, self.field, self.drawing, self.rough = stars, field, drawing, rough
        self.mapper, self.round, self.learning, self._moved = mapper, 0, True, np.inf
        for _ in range(2):  # the first weights, taken from the pixels themselves, bias the fluxes
            self.chi2 = self._misfit()
            stars.reweigh()

    def _values(self) -> np.ndarray:
        return self.field.values(self.stars.rows)

    def _misfit(self) -> float:
        return likelihood.misfit(self.stars, self.drawing, self._values(), self.mapper)

    def with_field(self, field: ZernikeField) -> OpticalSteps:
        """Steps from another field, with these weights and priors held, so that the two compare."""
        other = copy.copy(self)
        other.stars, other.field = self.stars.take(np.arange(len(self.stars))), field
        other.learning, other.chi2 = False, other._misfit()
        return other

    def update_components(self) -> None:
        """Add the radial orders that the stars call for, and take the derivatives."""
        count = self.field.coefficients.shape[1]
        order = radial_orders(count)
        if self.learning and 0 < self.round <= _GROWTH_ROUNDS and order[-1] < HIGHEST_ORDER:
            highest = self.posterior.significance(count)[order >= order[-1] - 1]
            if highest.sum() > _MIN_ORDER_CHI2:
                self.field.resize(parameter_count(min(order[-1] + 2, HIGHEST_ORDER)))
        self.fisher = likelihood.fisher(self.stars, self.rough, self._values(), self.mapper)

    def update_weights(self) -> None:
        """Solve for the coefficients, and shorten the step until the stars bear it out."""
        field, old, before = self.field, self.field.coefficients, self._values()
        gradient = likelihood.gradients(self.stars, self.drawing, before, self.mapper)
        start = self.stars.chi2.sum()
        pace = self.learning * _PRIOR_STEP_DECAY ** max(self.round - _GROWTH_ROUNDS, 0)
        for _ in range(_PRIOR_STEPS if self.drawing is not self.rough else 2):
            self.posterior = field.solve(self.stars.rows, self.fisher, gradient, pace)
            if self.posterior.gain < _MIN_EVIDENCE_GAIN:
                break
        field.coefficients = new = self.posterior.coefficients(self.posterior.mean, old.shape[1])
        new[0, :CAMERA] = new[0, :CAMERA].clip(*camera_limits(self.drawing.telescope.spot))
        step = self._values() - before
        slope = np.vdot(gradient, step)
        bend = np.einsum("ikl,il->ik", self.fisher, step)
        curvature = np.vdot(step, bend)
        length = 1.0
        for attempt in range(_MAX_BACKTRACKS + 1):
            self.chi2 = self._misfit()
            # The curvature that the stars showed along the step, over the one that was expected
            shown = (self.chi2 - start + 2 * length * slope) / (length**2 * curvature + 0.5)
            if shown * length < _MAX_STEP_RATIO or attempt == _MAX_BACKTRACKS:
                break
            length = max(1 / shown, length / 4)
            field.coefficients = old + length * (new - old)
        self._moved, self._gradient = curvature, gradient - length * bend
        log.debug(
            "%d stars, %d parameters, %d unknowns, %.0f free: chi-square %.0f to %.0f, step %.2f "
            "of %.1f, floor %.4f", len(step), step.shape[1], len(self.posterior.mean),
            self.posterior.freedom, start, self.chi2, length, curvature, self.stars.noise.floor,
        )  # fmt: skip

    def update_stars(self) -> None:
        """Learn the noise, and which pixels and stars to trust."""
        if self.learning:
            self.stars.reweigh()
        self.round += 1

    def change(self) -> float:
        """The last round's change in chi-square for each parameter that the data determine."""
        return self._moved / (self.posterior.freedom + 1)

    def solution(self) -> Solution:
        """The wavefront as it stands: Zernike polynomials on the pupil, and their coefficients."""
        cells = self.drawing.imager(self.field.coefficients[0]).cells
        return Solution(
            cells.zernikes.reshape(-1, *cells.amplitude.shape),
            self.field.weight_map(self.field.coefficients[:, CAMERA:]),
            self.stars.trust,
        )

    def without(self, rows: np.ndarray) -> np.ndarray:
        """The field's coefficients had the stars `rows` been left out, to first order."""
        keep = ~np.isin(self.stars.rows, rows)
        kept = self.stars.rows[keep]
        posterior = self.field.solve(kept, self.fisher[keep], self._gradient[keep])
        return posterior.coefficients(posterior.mean, self.fisher.shape[1])

    def settle(self, most: int, tol: float) -> OpticalSteps:
        """Take rounds until they change little."""
        alternate(self, range(most), tol)
        return self

    def cost(self) -> float:
        """The chi-square, with the prior's part."""
        return self.chi2 + self.posterior.penalty
