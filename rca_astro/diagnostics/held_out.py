"""Which stars are held out of a fit, and the models that are made without them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..messages import quiet
from ..model.field import PSFField
from ..stars.container import Stars
from ..stars.flags import StarFlag, usable

MAX_HELD_OUT = 500  # a tenth of the frame then has fifty, and more would only cost time
_MIN_STARS_FOR_QUARTER = 64  # from so many on, a quarter can be held out at once
_MIN_STARS_FOR_THIRD = 300  # and a third: the rest still give a model that is much the same
_MIN_HELD_OUT = 16  # with fewer, a second refit adds more
_MAX_FOLDS = 12  # an update holds out one star of up to so many, and then uses half as many folds

#: Gives the model that these rows of the stars had no part in.
Without = Callable[[np.ndarray], PSFField]
#: Rows of the stars, each with that model.
Trials = list[tuple[np.ndarray, PSFField]]


class Fitter(Protocol):
    """Anything that makes a field from stars, such as `~rca_astro.RCA`."""

    def fit(self, stars: Stars) -> PSFField:
        """Fit the unflagged stars."""


def offered_rows(field: PSFField, stars: Stars) -> tuple[np.ndarray, float]:
    """Rows of the stars that the fit could use, and the fraction that it threw out as outliers.

    Those are tested too: a model may have thrown out the very stars that show it to be wrong.
    """
    table = field.stars
    flags = np.asarray(table["flags"]) if len(table) == len(stars) else stars.flags
    rows = np.flatnonzero(usable(stars.flags | (flags & ~int(StarFlag.OUTLIER))))
    return rows, np.count_nonzero(flags[rows] & StarFlag.OUTLIER) / max(len(rows), 1)


def updates_cheaply(field: PSFField) -> bool:
    """Whether the solver of `field` can take stars out of its fit without starting again."""
    return bool(field.meta.get("solver", {}).get("updates"))


def held_out_rows(
    field: PSFField,
    stars: Stars,
    *,
    by_update: bool = False,
    most: int = MAX_HELD_OUT,
    beside: int = 0,
) -> list[np.ndarray]:
    """Rows to hold out, one array a model, spread evenly in brightness. None for a lone star.

    Refits are dear, so there are one or two. `by_update`, every star is tested, up to about `most`.
    `beside` counts the stars of other detectors that share the fit.
    """
    rows = offered_rows(field, stars)[0]
    count = len(rows)
    if count < 2:
        return []
    rows = rows[np.argsort(-stars.stamps.max((1, 2))[rows], kind="stable")]
    if count + beside >= _MIN_STARS_FOR_QUARTER:
        # Updates test every star anyway, so larger folds only make them fewer.
        share = 3 if by_update and count >= _MIN_STARS_FOR_THIRD else 4
        stride = max(min(share, count), -(-count // most))
        folds = min(max(most * stride // count, 1), stride) if by_update else 1
    elif by_update:
        stride = folds = count if count <= _MAX_FOLDS else _MAX_FOLDS // 2
    else:
        stride, folds = 3, 1 if len(rows[1::3]) >= _MIN_HELD_OUT else min(count - 1, 2)
    # The brightest star goes last: without it a model may be quite unlike the user's.
    return [np.sort(rows[first % stride :: stride]) for first in range(1, folds + 1)]


def held_out_models(field: PSFField, stars: Stars, without: Without, by_update: bool) -> Trials:
    """The `held_out_rows`, each with the model that `without` makes `by_update` or by a refit."""
    with quiet():
        return [(rows, without(rows)) for rows in held_out_rows(field, stars, by_update=by_update)]


def refit_without(stars: Stars, rows: np.ndarray, fitter: Fitter) -> PSFField:
    """The fit of the usable stars other than `rows`."""
    kept = usable(stars.flags)
    kept[rows] = False
    with quiet():
        return fitter.fit(stars[kept])
