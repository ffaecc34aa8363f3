"""How well solutions predict stars that they were not fitted to."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...solver.alternation import Solution
from ...solver.optical.retrieval import brightest
from .drawn import Drawer

_FOLDS = 5
_MAX_STARS = 1000  # that are judged
#: No further fold is drawn once, on this many stars, each lead is of this many standard errors.
_MIN_STARS, _MIN_LEAD_SIGMAS = 50, 4.0
_MAX_LEAD_SHARE = 0.05  # or is surely under this share of the largest lead


@dataclass(frozen=True)
class Score:
    """One solution's misfit to stars while they were held out."""

    chi2: np.ndarray  # of each star
    residual: float  # rms of the pixels, relative to the stars; their noise is in it

    def lead_over(self, other: Score) -> tuple[float, float]:
        """By how much this chi-square is the lower, and the standard error of that."""
        gains = other.chi2 - self.chi2
        return float(gains.sum()), float(np.sqrt(len(gains)) * gains.std())


def cross_validate(
    drawer: Drawer, solutions: dict[str, Solution], reference: Solution
) -> dict[str, Score]:
    """Each solution's score on the same stars, with the pixel weights that `reference` shows."""
    everyone = np.arange(len(drawer.data.flux))
    stars = drawer.fit(reference, brightest(drawer.data, everyone, _MAX_STARS))
    variance = stars.noise.for_fitting(stars.sky_variance, stars.inverse_gain, stars.model)
    trust = stars.weight * np.where(np.isfinite(variance), variance, 0)  # 1 but for outliers
    # Each fold gets its share of the bright stars
    order = np.argsort(-stars.information(), kind="stable")
    chi2, squares = np.zeros((2, len(solutions), len(stars)))
    for turn in range(min(_FOLDS, len(stars))):
        fold = np.sort(order[turn::_FOLDS])
        for k, solution in enumerate(solutions.values()):
            assert solution.without is not None
            held_out = drawer.refit(stars.take(fold), solution.without(stars.rows[fold]))
            chi2[k, fold] = held_out.chi2
            squares[k, fold] = np.sum(trust[fold] * held_out.residual**2, 1, dtype=float)
        done = order[np.arange(len(stars)) % _FOLDS <= turn]
        light = np.sum(trust[done] * stars.model[done] ** 2, dtype=float)
        scores = [
            Score(own[done], float(np.sqrt(left.sum() / light)))
            for own, left in zip(chi2, squares, strict=True)
        ]
        leads, errors = np.abs([a.lead_over(b) for a, b in combinations(scores, 2)]).T
        settled = (leads > _MIN_LEAD_SIGMAS * errors) | (
            leads + 2 * errors < _MAX_LEAD_SHARE * leads.max()
        )
        if len(done) >= _MIN_STARS and settled.all():
            break
    return dict(zip(solutions, scores, strict=True))
