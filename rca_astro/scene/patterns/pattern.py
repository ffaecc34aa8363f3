"""`Pattern`: one flaw that has been subtracted, and the robust statistics that find it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..first_estimates import ONE_SIGMA_BELOW

_ONE_SIGMA = ONE_SIGMA_BELOW, 1 - ONE_SIGMA_BELOW
_MAX_UNEVENNESS = 1.5  # the shift of an upper quantile over that of a lower one


@dataclass(frozen=True)
class Pattern:
    """What a flaw has done to some pixels, besides the light that was subtracted."""

    kind: str  # a noun, for the log
    ends: tuple[float, float, float, float] | None = None  # x and y of each end, if it is a line
    pixels: tuple[np.ndarray, np.ndarray] | None = None  # rows and columns, for the next two
    noise: np.ndarray | float = 1.0  # the factor on their variance
    lost: np.ndarray | bool = False  # whether they must be masked

    def transposed(self) -> Pattern:
        """The same, if it was found in the transposed image."""
        ends = self.ends and (self.ends[1], self.ends[0], self.ends[3], self.ends[2])
        pixels = self.pixels and (self.pixels[1], self.pixels[0])
        return Pattern(self.kind.replace("column", "row"), ends, pixels, self.noise, self.lost)


def quantiles(values: np.ndarray, shares: Sequence[float] | np.ndarray) -> np.ndarray:
    """(len(shares), ...) quantiles along the last axis, without NaN; quicker than NumPy's."""
    values = np.sort(values)
    count = np.isfinite(values).sum(-1, keepdims=True)
    return np.moveaxis(
        np.take_along_axis(values, (count * np.array(shares)).astype(int), -1), -1, 0
    )


def midmean(values: np.ndarray) -> np.ndarray:
    """The mean of the middle half along the last axis. Unlike a median, it suits whole counts."""
    return quantiles(values, np.linspace(0.25, 0.75, 11)).mean(0)


def spread(values: np.ndarray) -> float:
    """The sigma of all values, from their middle two thirds."""
    low, high = quantiles(values.ravel(), _ONE_SIGMA)
    return float(high - low) / 2


def is_even(on: np.ndarray, off: np.ndarray, error: float) -> bool:
    """Whether values `on` a line are those `off` it plus one amount, good to about `error`.

    A row of stars, a spike or a galaxy moves the upper values far more than the lower ones.
    """
    shifts = quantiles(on.ravel(), (0.2, 0.8)) - quantiles(off.ravel(), (0.2, 0.8))
    least, most = np.sort(shifts * np.sign(shifts.sum()))
    return bool(least > 0 and most < _MAX_UNEVENNESS * least + 2 * error)
