"""Whether a component's variation over the field helps to predict stars that it has not seen."""

from __future__ import annotations

import numpy as np

from .weights import Weights

MAX_STARS = 40  # with more, noise cannot pass for a smooth pattern, and the evidence suffices
_N_FOLDS = 4
#: Chi-square that held-out stars must gain from any variation at all, and that they must lose
#: by the weaker components before those alone are dropped. Less is chance.
_MIN_HELD_OUT_GAIN = 4.0
#: A share of the whole gain, besides: a fit to fewer stars undersells its weak components.
_GAIN_TOLERANCE = 0.02


def folds(shares: np.ndarray) -> list[np.ndarray]:
    """Sets of stars to hold out in turn, each with a like range of `shares` of the information."""
    order = np.argsort(-shares, kind="stable")
    return [order[first::_N_FOLDS] for first in range(min(_N_FOLDS, len(order)))]


def held_out_gains(
    rows: np.ndarray, fisher: np.ndarray, data: np.ndarray, trial: Weights, shares: np.ndarray
) -> np.ndarray:
    """The chi-square that the stars `rows` gain from 0, 1, 2... varying components.

    A star's log likelihood in its weights is ``data . a - a . fisher . a / 2``. The weights
    `trial`, and the `shares` that average them, are those of a fit without these stars.
    """
    count = trial.values.shape[1]
    # A bright star can only judge a prediction as finely as that claims to be right
    spread = trial.variances[rows] + np.exp(trial.levels[:, -1])
    softening = np.linalg.inv(np.eye(count) + fisher[rows] * spread[:, None])
    fisher, data = softening @ fisher[rows], softening @ data[rows, :, None]
    varying = np.tri(count + 1, count, -1, bool)
    predicted = np.where(varying, trial.values[rows, None], shares @ trial.values)
    fit = np.sum(predicted * (2 * data.mT - predicted @ fisher), (0, 2))
    return fit - fit[0]


def validated_rank(gains: np.ndarray) -> int:
    """How many varying components to keep, given the `held_out_gains` of all the stars."""
    if gains.max() < _MIN_HELD_OUT_GAIN:
        return 0
    return int(np.flatnonzero(gains > (1 - _GAIN_TOLERANCE) * gains.max() - _MIN_HELD_OUT_GAIN)[-1])
