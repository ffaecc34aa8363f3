"""Charge-transfer trails: traps hold back some of a source's charge, and release it behind it.

Unlike a PSF's tail, such a trail grows with the distance from the readout, and more slowly than
the flux. The model is that of Massey et al. (2010, MNRAS 401, 371), with one kind of trap.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from itertools import product

import numpy as np
from scipy import ndimage, special

from ..planes import cut
from .pattern import Pattern, spread

_PEAK_SIGMAS = 15.0  # of a pixel: a fainter source shows no trail
_MIN_WHITENESS = 0.6  # the noise between adjacent pixels, over that between further ones
_MIN_PEAKS, _MAX_PEAKS = 25, 600
_CORE_LEVEL, _MAX_CORE = 0.15, 10  # of the peak, where a core ends; and at most so many pixels out
_LAGS, _HALF_WIDTH = 14, 2  # pixels beyond the core, and to either side, that show the trail
_WING_ERROR = 0.02  # of a source's own light: how much its two sides may differ by chance
_MIN_SIGMAS, _MIN_GROWTH_SIGMAS = 5.0, 2.0  # of the trails, and of their growth with the distance
_MIN_LOSS, _MAX_LOSS = 0.01, 0.6  # of a faint pixel's charge: less is harmless, more is no trap
_MAX_ROUNDS, _SETTLED = 10, 0.02  # they end once the loss changes by less than this share
# The models to choose from
_POWERS = 0.3, 0.5, 0.7  # of the charge, as which the traps that it reaches grow
_FLOORS = 1.5, 5.0, 15.0, 50.0  # in sigmas of a pixel: the sky's own charge
_LENGTHS = 3.0, 4.2, 6.0, 8.5, 12.0, 17.0  # pixels, in which a trail fades by e


@dataclass(frozen=True)
class _Traps:
    power: float
    floor: float  # in the image's unit
    length: float

    def held(self, light: np.ndarray) -> np.ndarray:
        """The charge that is held back from `light`, if that from faint light is all of it."""
        grown = (1 + light.clip(0) / np.float32(self.floor)) ** np.float32(self.power) - 1
        return np.float32(self.floor / self.power) * grown + light.clip(max=0)

    def moved(self, held: np.ndarray) -> np.ndarray:
        """What the release of `held` charge does to an image whose readout is before row 0."""
        tail = np.exp(-np.arange(int(5 * self.length)) / self.length)
        kernel = np.r_[np.zeros(len(tail)), -1, tail / tail.sum()]
        return ndimage.convolve1d(held, kernel, 0, mode="constant")


def peaks_of(light: np.ndarray) -> np.ndarray:
    """(n, 2) the x and y of bright local maxima, from the brightest to the faintest."""
    least = _PEAK_SIGMAS * _noise(light)
    y, x = np.divmod(np.flatnonzero(light > least), light.shape[1])
    for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        top = light[y, x] > light[(y + down) % len(light), (x + right) % light.shape[1]]
        y, x = y[top], x[top]
    order = np.argsort(-light[y, x], kind="stable")
    if len(order) > _MAX_PEAKS:  # all the brightest, and ever fewer of the rest
        ramp = np.linspace(0, 1, _MAX_PEAKS) ** 3 * (len(order) - _MAX_PEAKS)
        order = order[np.arange(_MAX_PEAKS) + ramp.astype(int)]
    return np.c_[x, y][order]


def _noise(light: np.ndarray) -> float:
    return spread(np.diff(light[:: len(light) // 32 + 1])) / np.sqrt(2)


def subtract_charge_trails(light: np.ndarray, peaks: np.ndarray) -> Iterator[Pattern]:
    """Put back the charge that trails behind the `peaks` along the columns, in all the image.

    The readout may be at the first row, the last, or at both.
    """
    if len(peaks) < _MIN_PEAKS or not (noise := _noise(light)) > 0:
        return
    if noise < _MIN_WHITENESS * _noise(light[:, ::4]):
        return  # the image has been resampled, and its columns are no longer the detector's
    tails, ny = _Tails(light, peaks, noise), len(light)
    if len(tails.y) < _MIN_PEAKS:
        return
    rows, half = np.arange(ny), ny // 2
    # Each row's distance from the readout, negative where the trails point to lower rows
    layouts = rows / ny, rows / ny - 1, np.where(rows < half, rows, rows - ny) / half
    scores = [tails.significance(distance) for distance in layouts]
    if max(scores) < _MIN_SIGMAS:
        return
    distance = layouts[int(np.argmax(scores))].astype(np.float32)
    models = [_Traps(p, f * noise, n) for p, f, n in product(_POWERS, _FLOORS, _LENGTHS)]
    # Bright stars hardly tell the models apart, so the middling ones are preferred.
    logs = np.log([astuple(one) for one in models])
    oddness = np.sum(((logs - logs.mean(0)) / logs.std(0))[:, :2] ** 2, 1)
    traps, loss, change = models[0], 0.0, np.zeros_like(light)
    for turn in range(_MAX_ROUNDS):
        if turn:  # the neighbours' trails are now gone, which had hidden some of each one's own
            tails = _Tails(light - change, peaks, noise)
            tails.excess += loss * tails.expected(traps, distance)
        # Several models fit about as well, so their mean is surer than the best one.
        misfits = [tails.fit(tails.expected(one, distance))[2] for one in models]
        traps = _Traps(*np.exp(special.softmax(-(misfits + oddness)) @ logs))
        loss, earlier = tails.fit(tails.expected(traps, distance))[0], loss
        if not _MIN_LOSS < loss < _MAX_LOSS:
            return
        change = _trails(np.nan_to_num(light), traps, np.float32(loss) * distance)
        if abs(loss - earlier) < _SETTLED * loss:
            break
    light -= change
    yield Pattern("set of charge trails along columns")


def _trails(light: np.ndarray, traps: _Traps, losses: np.ndarray) -> np.ndarray:
    """What traps have done to an image, in whose rows they held these signed shares."""
    change = np.zeros_like(light)
    for part, way in ((losses >= 0, 1), (losses < 0, -1)):
        seen, share = light[part][::way], abs(losses[part][::way, None])
        moved = np.zeros_like(seen)
        for _ in range(3):  # the traps met the true image, not the trailed one
            moved = traps.moved(share * traps.held(seen - moved))
        change[part] = moved[::way]
    return change


def _strips(light: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The pixels in (n, m, 1) `rows` and (n, 1, k) `columns`; NaN beyond the first or last row."""
    inside = rows.clip(0, len(light) - 1)
    return np.where(rows == inside, light[inside, columns.clip(0, light.shape[1] - 1)], np.nan)


class _Tails:
    """How much more light lies after each peak than before it, at each lag beyond the core."""

    def __init__(self, light: np.ndarray, peaks: np.ndarray, noise: float) -> None:
        reach = _MAX_CORE + _LAGS
        x, y = peaks.T
        down = (y[:, None] + np.arange(-reach, reach + 1))[:, :, None]
        along = x[:, None, None] + np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)
        strips = _strips(light, down, along)
        profiles = strips.sum(2)
        after, before = profiles[:, reach:], profiles[:, reach::-1]
        lower = np.nan_to_num(np.fmin(after, before) / after[:, :1].clip(noise))
        core = max(int(np.sum(np.median(lower, 0)[: _MAX_CORE + 1] > _CORE_LEVEL)), 2)
        near = profiles[:, reach - min(core, reach) : reach + core + 1]
        # A knot on something brighter is no source of its own.
        keep = (near.max(1) < 1.2 * after[:, 0]) & (near.sum(1) > 0) & (core <= _MAX_CORE)
        self.lags, self.middle = np.arange(_LAGS) + min(core, _MAX_CORE), reach
        self.y, self.flux = y[keep], near[keep].sum(1)
        # The mean of the two sides shares no noise with their difference.
        self.strips = np.nan_to_num(strips[keep] + strips[keep, ::-1]) / 2
        self.strips[:, abs(np.arange(-reach, reach + 1)) > 2 * core + 1] = 0
        after, before = after[keep], before[keep]
        self.excess = np.nan_to_num(after - before)[:, self.lags]
        #: The same in the columns to either side, where only clouds can make any
        left, right = (_strips(light, down, along + k * (2 * core + 3)) for k in (-1, 1))
        flanks = (left + right)[keep].sum(2)
        self.beside = np.nan_to_num(flanks[:, reach + self.lags] - flanks[:, reach - self.lags]) / 2
        # A profile that rises again has met a neighbour, whose wings reach further in.
        rises = sum(one - np.fmin.accumulate(one, 1) for one in (after, before))
        white = 2 * strips.shape[2] * noise**2
        rises = ndimage.maximum_filter1d(np.nan_to_num(rises - 3 * np.sqrt(white)).clip(0), 5, 1)
        inner = np.roll(np.minimum(after, before), 1, 1)  # a steep wing moves with the centre
        variance = white + (_WING_ERROR * inner) ** 2 + (0.3 * rises) ** 2
        self.weight = np.nan_to_num(1 / (variance + (3e-4 * self.flux[:, None]) ** 2))[:, self.lags]
        # What a lopsided PSF gives, which may vary over the image; and a centre between two rows
        around = cut(light, peaks[keep], 3)[:, :, 1]
        offset = (around[:, 2] - around[:, 0]) / around[:, 1]
        place = peaks[keep] / np.flip(light.shape) - 0.5
        self.others = np.c_[np.ones(len(offset)), place, offset] * self.flux[:, None]

    def expected(self, traps: _Traps, distance: np.ndarray) -> np.ndarray:
        """The `excess` that some traps would give, if they held all of a faint, far pixel."""
        moved = traps.moved(traps.held(self.strips).sum(2).T).T
        excess = moved[:, self.middle + self.lags] - moved[:, self.middle - self.lags]
        return excess * distance[self.y, None]

    def significance(self, distance: np.ndarray) -> float:
        """Of trails that grow with the `distance`, and as the root of the flux."""
        root = np.sqrt(self.flux)
        model = np.outer(distance[self.y] * root, np.exp(-np.arange(_LAGS) / np.median(_LENGTHS)))
        # Further out, the neighbours' trails are more than its own.
        near = [one[:, : _LAGS // 2] for one in (self.excess, self.weight, model)]
        amount, error, _ = _robust_fit(near[0], near[1], near[2], self.others)
        if amount < _MIN_SIGMAS * error:
            return 0.0
        if _robust_fit(self.beside[:, : _LAGS // 2], near[1], near[2], self.others)[0] > amount / 2:
            return 0.0
        # Trails that are as strong beside the readout are not the traps'.
        growth, its_error, _ = _robust_fit(near[0], near[1], near[2], np.c_[self.others, root])
        return amount / error if growth > _MIN_GROWTH_SIGMAS * its_error else 0.0

    def fit(self, expected: np.ndarray) -> tuple[float, float, float]:
        """The multiple of an `expected` excess that fits best, its error, and the misfit."""
        return _robust_fit(self.excess, self.weight, expected, self.others)


def _robust_fit(
    data: np.ndarray, weight: np.ndarray, model: np.ndarray, others: np.ndarray
) -> tuple[float, float, float]:
    """Fit (n, lags) data with one multiple of a model, and at each lag any sum of (n, k) `others`.

    Gives the multiple, its error and the misfit, with Cauchy's loss: neighbours are outliers.
    """
    both, others = (
        np.stack([data.T, model.T], 2).astype(float),
        others / (abs(others).max(0) + 1e-30),
    )
    squares = data**2 * weight
    for _ in range(6):
        used = (weight / (1 + squares / 4)).T
        weighted = others.T * used[:, None]
        normal = weighted @ others
        normal += 1e-9 * (normal.max() + 1e-30) * np.eye(others.shape[1])
        rest, own = np.moveaxis(both - others @ np.linalg.solve(normal, weighted @ both), 2, 0)
        information = np.sum(used * own**2) + 1e-30
        amount = np.sum(used * own * rest) / information
        squares = (rest - amount * own).T ** 2 * weight
    pulls = np.sum(used * own * (rest - amount * own), 0)  # each star is one datum
    error = 1.3 * np.sqrt(max(pulls @ pulls, information)) / information
    return amount, error, float(np.log1p(squares / 4).sum())
