"""Warm and dead columns, and steps between amplifiers: edges that are one pixel sharp, and long."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ...numerics.parallel import blocks
from .pattern import Pattern, is_even, midmean, quantiles, spread

_BLOCK = 16  # rows that are summed before edges are sought
_MIN_LENGTH = 64  # pixels: a shorter edge may be a source's
_CLIP_SIGMAS = 2.0  # of the difference of two pixels: no star can then make an edge
_MIN_SIGMAS = 5.0  # of an edge, of an offset, and of a change along a column
_MIN_OFFSET = 0.25  # of a pixel's noise: less makes no source, and moves no flux by its error
_FLANK = 5  # columns on either side that give the sky; edges nearer than this are fitted together
_MAX_WIDTH = 24  # columns: a wider group of edges is left to the search for stripes
_MIN_SHARPNESS = 0.5  # of the depth of a group of columns: its highest edge has at least that
_MAX_SKEW = 3.0  # the scatter above a median over that below: stars in a line give more
_MAX_DEFICIT = 3.0  # of a pixel's noise: a darker column has lost its stars' light too
_NOISE_RANGE = 0.6, 2.0  # a column's scatter over its neighbours': beyond, it is stuck or erratic


def subtract_columns(light: np.ndarray) -> Iterator[Pattern]:
    """Offsets of single columns, and of all from one on. Each may change once along its length."""
    if len(light) < _MIN_LENGTH or light.shape[1] < 4 * _FLANK:
        return
    noise = spread(np.diff(light[:: len(light) // 32])) / np.sqrt(2)
    if not noise > 0:
        return
    edges = _edges(light, noise)
    for group in np.split(edges, np.flatnonzero(np.diff(edges) > _FLANK) + 1):
        if len(group) and np.ptp(group) <= _MAX_WIDTH:
            yield from _subtract_group(light, group[0], group[-1], noise)


def _edges(light: np.ndarray, noise: float) -> np.ndarray:
    """The columns that differ from the one before, along a run from either end of the image."""
    count, limit = len(light) // _BLOCK, np.float32(_CLIP_SIGMAS * np.sqrt(2) * noise)
    sums = np.empty((count, light.shape[1] - 1), np.float32)
    for part in blocks(count, _BLOCK * light.shape[1]):
        steps = np.diff(light[: count * _BLOCK][part.start * _BLOCK : part.stop * _BLOCK])
        steps[np.isnan(steps)] = 0
        sums[part] = steps.clip(-limit, limit, out=steps).reshape(-1, _BLOCK, steps.shape[1]).sum(1)
    lengths = np.unique(np.geomspace(_MIN_LENGTH // _BLOCK, count, 5).round().astype(int))
    runs = np.concatenate([np.cumsum(way, 0)[lengths - 1] for way in (sums, sums[::-1])])
    runs -= ndimage.median_filter(runs, (1, 2 * _FLANK + 1), mode="mirror")  # the sky's slope
    white = noise * np.sqrt(1.8 * _BLOCK * np.tile(lengths, 2))
    errors = np.maximum(white, [spread(run) for run in runs])
    return np.flatnonzero((abs(runs) > _MIN_SIGMAS * errors[:, None]).any(0)) + 1


def _subtract_group(light: np.ndarray, first: int, last: int, noise: float) -> Iterator[Pattern]:
    """Fit a step across the edges from `first` to `last`, and then the columns between them."""
    ny, nx = light.shape
    # The other edge of a faint column may have been missed.
    inner = np.arange(first - 1, last + 1)
    left, right = (
        np.arange(max(first - _FLANK, 0), first - 1),
        np.arange(last + 1, nx)[: _FLANK - 1],
    )
    left, right = (side[np.isfinite(light[:, side]).mean(0) > 0.3] for side in (left, right))
    rises = np.nan_to_num(midmean(np.diff(light[:, inner]).T))
    if last - first > 2 and abs(rises).max() < _MIN_SHARPNESS * np.ptp(np.cumsum(np.r_[0, rises])):
        return  # a trail that happens to run along the columns
    if min(len(left), len(right)) > 1 and (step := _step(light, inner, left, right, noise)).any():
        at = first + int((rises * step.mean()).argmax())
        light[:, at:] -= _aligned(light, at, step)[:, None]
        yield Pattern("step", (at - 0.5, 0, at - 0.5, ny - 1))
    # The nearest columns give the sky: further ones would add the curvature of stars and clouds.
    flanks = np.r_[left[-2:], right[:2]]
    if len(flanks) < 2:
        return
    beside = light[:, flanks[0]] - light[:, flanks[1]]
    for x in inner.tolist():
        sides = [light[:, side].mean(1) for side in (left[-2:], right[:2]) if len(side)]
        share = (x - first + 2.5) / (last - first + 4)
        sky = (1 - share) * sides[0] + share * sides[-1]
        offset = _offsets(light[:, x] - sky, 0.8 * beside, noise)
        if not len(rows := np.flatnonzero(offset)):
            continue
        if len(sides) == 1:  # at the image's edge, where the sky's slope leads is the other side
            sides.append(sky + beside * (x - flanks.mean()) / (flanks[0] - flanks[1]))
        # It must differ from both sides, or it is only the brink of something wider.
        if min(midmean((light[:, x] - side)[rows] / offset[rows]) for side in sides) > 0.5:
            light[:, x] -= offset
            yield _column(light, x, rows, flanks, offset[rows] / noise)


def _step(
    light: np.ndarray, inner: np.ndarray, left: np.ndarray, right: np.ndarray, noise: float
) -> np.ndarray:
    """At each row, how much higher the image is after the `inner` columns than before them."""
    slopes = np.array([(light[:, s[-1]] - light[:, s[0]]) / np.ptp(s) for s in (left, right)])
    near = light[:, inner[-1]] - light[:, inner[0]] - midmean(slopes).mean() * np.ptp(inner)
    step = _offsets(near, near - _running(near), noise)
    if not len(rows := np.flatnonzero(step)):
        return step
    # Unlike a column's edge or a cloud's flank, a step is just as high between further columns.
    far = light[rows, right[0]] - light[rows, left[-1]]
    far -= midmean(slopes[:, rows]).mean() * (right[0] - left[-1])
    return step * bool(0.55 < midmean(far / step[rows]) < 1.8)


def _column(
    light: np.ndarray, x: int, rows: np.ndarray, flanks: np.ndarray, sigmas: np.ndarray
) -> Pattern:
    """What is left of a column, once its offset of so many `sigmas` has been subtracted."""
    own, others = (spread(np.diff(light[rows][:, at], axis=0)) for at in (x, flanks))
    ratio = own / others if others > 0 else 1.0
    lost = (sigmas < -_MAX_DEFICIT) | (not _NOISE_RANGE[0] < ratio < _NOISE_RANGE[1])
    kind = "bad column" if lost.any() else "warm column" if sigmas.mean() > 0 else "cool column"
    ends = x, rows[0], x, rows[-1]
    return Pattern(kind, ends, (rows, np.full(len(rows), x)), max(1.0, ratio) ** 2, lost)


def _running(values: np.ndarray) -> np.ndarray:
    """The median of the values about each."""
    return ndimage.median_filter(np.nan_to_num(values), _MIN_LENGTH // 2 + 1, mode="mirror")


def _offsets(values: np.ndarray, blank: np.ndarray, noise: float) -> np.ndarray:
    """The level of `values` along a column, in one or two runs; 0 where it is not sure.

    `blank` are like values with no flaw in them.
    """
    result, scatter = np.zeros(len(values), np.float32), max(spread(blank), noise)
    for run in _runs(values, scatter):
        some = values[run][np.isfinite(values[run])]
        if len(some) < _MIN_LENGTH / 2:
            continue
        level = float(midmean(some))
        # Clouds and crowds make neighbouring rows alike, so pieces of the run give the error too.
        pieces = midmean(some[: len(some) // 8 * 8].reshape(8, -1))
        local = max(scatter, spread(blank[run]))  # on a bright cloud, the pixels are noisier
        error = max(1.1 * local / np.sqrt(len(some)), spread(pieces) / np.sqrt(8))
        if abs(level) > max(_MIN_SIGMAS * error, _MIN_OFFSET * noise):
            matched = blank * min(spread(some) / scatter, 2)
            low, middle, high = quantiles(some, (0.15, 0.5, 0.85))
            is_offset = high - middle < _MAX_SKEW * (middle - low) + 2 * noise
            result[run] = level * (is_offset and is_even(some, matched, error))
    return result


def _runs(values: np.ndarray, scatter: float) -> list[slice]:
    """The whole column, or its two parts if their levels surely differ."""
    count, ends = len(values), _MIN_LENGTH // 2
    smooth = _running(values)
    # Each value is held near the running median, so that stars do not count but a change does.
    held = smooth + np.nan_to_num(values - smooth).clip(-2 * scatter, 2 * scatter)
    before = np.arange(1, count)
    change = abs(np.cumsum(held - held.mean())[:-1]) / np.sqrt(before * (1 - before / count))
    at = ends + int(change[ends - 1 : count - ends].argmax())
    gap = abs(midmean(values[:at]) - midmean(values[at:]))
    if gap * np.sqrt(at * (1 - at / count)) > 1.2 * _MIN_SIGMAS * scatter:
        return [slice(at), slice(at, None)]
    return [slice(None)]


def _aligned(light: np.ndarray, x: int, step: np.ndarray) -> np.ndarray:
    """A `step` at column `x`, whose height changes where quadrants meet, or else gradually."""
    if step[0] == step[-1]:
        return step
    row, rows = int(np.argmax(step != step[0])), np.arange(len(step))
    first, reach = max(row - _MIN_LENGTH // 2, 0), 4 * _MIN_LENGTH
    rises = np.diff(light[first : row + _MIN_LENGTH // 2], axis=0)
    across = midmean(rises[:, x : x + reach]) - midmean(rises[:, :x][:, -reach:])
    across = np.nan_to_num(across / (step[-1] - step[0]))
    if across.max() > max(0.5, 4 * spread(across)):
        return np.where(rows <= first + across.argmax(), step[0], step[-1])
    return np.interp(rows, [row / 2, (row + len(step)) / 2], step[[0, -1]]).astype(np.float32)
