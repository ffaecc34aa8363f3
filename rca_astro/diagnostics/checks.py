"""The errors that groups of held-out stars share.

Real stars scatter about any PSF model, so chi-square can neither acquit nor convict one. What
convicts is an error that the stars of a group share: those of one region, brightness, sub-pixel
phase or colour. Noise and star-to-star scatter average out of it.

Regions run from halves of the field down to 5 x 5. For the size, a search adds the worst strip at
any of 12 angles, the worst box, and the line across which the residuals step most: a seam that the
model has smoothed over. With few stars the limit in sigmas is Student's, on a focal plane it grows
so that all detectors together have one image's chance of a false alarm, and for what the search
finds it is about five. The faintest stars may be too large by one star's error more, because
selection cannot tell such blends from stars. The pattern comes from products of different stars'
residuals, so noise does not bias it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from astropy.table import Table
from scipy import special

from ..conventions import DETECTOR
from . import regions
from .residuals import SHAPES

#: The shared error that is let pass however well it is measured. A "step" is one in size.
TOLERANCE = {"size": 0.03, "e1": 0.015, "e2": 0.015, "pattern": 0.04, "step": 0.05, "flux": 0.03}
MAX_SIGMAS = 4.0  # a few hundred checks are made, and chance should fail none
MIN_GROUP = 8  # fewer stars give no trustworthy error bar
#: Of the stars, in a group that is sought out. Among many stars, a few blends fall by chance on one
#: of the countless thinner strips.
_MIN_GROUP_SHARE = 0.05
_MIN_STARS_PER_SIDE = 6  # of a step
_PRIOR_SCATTER = 0.01  # a larger one is believed only as far as the stars show it
_STUDENT_SCALE = 0.54  # the squared scale that Student's t with 2 degrees finds for a unit Gaussian

Group = tuple[str, str, np.ndarray]  # what it is chosen by, its name, its rows


def slices(values: np.ndarray, count: int) -> list[np.ndarray]:
    """Rows in `count` runs of rising `values`, of equal length."""
    return np.array_split(np.argsort(values, kind="stable"), count)


def cells(xy: np.ndarray, nx: int, ny: int) -> list[np.ndarray]:
    """Rows of (n, 2) positions in `nx` by `ny` cells that hold equal numbers."""
    return [rows[cell] for rows in slices(xy[:, 0], nx) for cell in slices(xy[rows, 1], ny)]


def positions(table: Table) -> np.ndarray:
    """(n, 2) x and y of a table's rows."""
    return np.c_[table["x"], table["y"]].astype(float)


def shape_residuals(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, float]:
    """`with_scatter` of a table's residuals in size, e1, e2 or flux."""
    return with_scatter(np.asarray(table[f"d{name}"]), np.asarray(table[f"d{name}_error"]))


def with_scatter(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each star's residual, its error with the star-to-star scatter added, and that scatter.

    The scatter is the likeliest under Student's t, so that it rests on the stars that are bright
    enough to show it, and a few blends do not set it.
    """
    trials = np.r_[0, np.geomspace(1e-3, 1, 61)]
    scale = _STUDENT_SCALE * (errors**2 + trials[:, None] ** 2) + 1e-18
    squares = (values - robust_mean(values, np.maximum(errors, 1e-9))[0]) ** 2
    misfit = np.sum(np.log(scale) + 3 * np.log1p(squares / (2 * scale)), 1)
    scatter = trials[np.argmin(misfit + 2 * np.log1p(trials / _PRIOR_SCATTER))]
    return values, np.maximum(np.hypot(errors, scatter), 1e-9), float(scatter)


def _run_medians(values: np.ndarray, run: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The median of each run of `values`. `run` numbers them from 0 upwards."""
    order = np.argsort(values)
    ranked, first = values[order[np.argsort(run[order], kind="stable")]], lengths.cumsum() - lengths
    return (ranked[first + (lengths - 1) // 2] + ranked[first + lengths // 2]) / 2


def robust_weights(
    values: np.ndarray, errors: np.ndarray, lengths: np.ndarray | None = None
) -> np.ndarray:
    """Inverse variances that give little say to blends and other strays.

    With `lengths`, the values are so many runs, end to end, each with a mean of its own.
    """
    lengths = np.array([len(values)]) if lengths is None else lengths
    run = np.repeat(np.arange(len(lengths), dtype=np.int16), lengths)
    first = lengths.cumsum() - lengths
    mean = _run_medians(values, run, lengths)
    # The group may scatter more than `errors` say; Student's t with 4 degrees does the rest.
    pulls = np.abs(values - mean.repeat(lengths)) / errors
    excess = _run_medians(pulls, run, lengths) / special.ndtri(0.75)
    variance = (errors * np.maximum(excess, 1.0).repeat(lengths)) ** 2
    for _ in range(8):
        weights = 1 / (variance + (values - mean.repeat(lengths)) ** 2 / 4)
        mean = np.add.reduceat(weights * values, first) / np.add.reduceat(weights, first)
    return weights


def robust_means(values: np.ndarray, errors: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """(n_groups, 2) the `robust_mean` of each group of rows, and its standard error."""
    if not groups:
        return np.empty((0, 2))
    rows, lengths = np.concatenate(groups), np.array([len(group) for group in groups])
    weights, first = robust_weights(values[rows], errors[rows], lengths), lengths.cumsum() - lengths
    total = np.add.reduceat(weights, first)
    return np.c_[np.add.reduceat(weights * values[rows], first) / total, total**-0.5]


def robust_mean(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The weighted mean, blends and other strays aside, and its standard error."""
    weights = robust_weights(values, errors)
    return float(weights @ values / weights.sum()), float(weights.sum() ** -0.5)


def pattern_weights(patterns: np.ndarray) -> np.ndarray:
    """Weights that let neither a faint star nor an odd one dominate a stack of residuals."""
    power = np.sum(patterns.astype(float) ** 2, (1, 2))
    return 1 / (power + np.quantile(power, 0.25) + 1e-18)


def _regions(xy: np.ndarray) -> Iterator[Group]:
    for nx, ny in ((2, 1), (1, 2), (2, 2), (3, 3), (5, 5)):
        if len(xy) < nx * ny * (MIN_GROUP - 1):
            break
        for rows in cells(xy, nx, ny):
            yield "position", f"stars around {regions.point(np.median(xy[rows], 0))}", rows
    radius = np.hypot(*((v - np.median(v)) / (np.ptp(v) or 1) for v in xy.T))
    inner, _, outer = slices(radius, 3)
    yield "position", "stars in the middle of the field", inner
    yield "position", "stars at the edge of the field", outer


def _groups(table: Table, coordinates: Iterable[str]) -> Iterator[Group]:
    xy = positions(table)
    yield "all", "the stars", np.arange(len(table))
    yield from _regions(xy)
    phase = np.hypot(*(xy - np.round(xy)).T)
    ranked = {"phase": (phase, "stars near a pixel's centre", "stars near a pixel's corner")}
    # Among stars of like brightness, the fitted flux would only sort them by their misfit.
    if np.quantile(table["flux"], 0.9) > 2 * np.quantile(table["flux"], 0.1):
        ranked["flux"] = table["flux"], "faint stars", "bright stars"
    for name in coordinates:
        if name == DETECTOR:
            for label in np.unique(table[name]):
                yield name, f"stars of detector {label:g}", np.flatnonzero(table[name] == label)
        else:
            ranked[name] = table[name], f"stars of low {name}", f"stars of high {name}"
    for against, (values, low, high) in ranked.items():
        for count in (2, 4, 10):
            runs = slices(np.asarray(values), count)
            yield against, low, runs[0]
            yield against, high, runs[-1]


def _run_means(
    values: np.ndarray, errors: np.ndarray, sweeps: np.ndarray, shortest: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For runs of rising length: the mean and its variance, by sweep and by first row."""
    # Clipped, so that the search is not drawn to a single blend.
    reach = np.hypot(2 * TOLERANCE["size"], 2 * errors)
    weights = regions.running_sums(errors[sweeps] ** -2)
    running = regions.running_sums((values.clip(-reach, reach) / errors**2)[sweeps])
    length = shortest
    while 2 * length <= len(values):
        weight = np.maximum(weights[:, length:] - weights[:, :-length], 1e-9)
        yield length, (running[:, length:] - running[:, :-length]) / weight, 1 / weight
        length += length // 2


def _worst_regions(xy: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Iterator[Group]:
    """Of each number of stars, the strip and the box whose size is furthest off."""
    shortest = max(MIN_GROUP, int(_MIN_GROUP_SHARE * len(values)))
    for sweeps, from_start in regions.searches(xy):
        for length, mean, variance in _run_means(values, errors, sweeps, shortest):
            excess = mean**2 / (TOLERANCE["size"] ** 2 + MAX_SIGMAS**2 * variance)
            excess = excess[:, :1] if from_start else excess
            sweep, first = np.unravel_index(excess.argmax(), excess.shape)
            rows = sweeps[sweep, first : first + length]
            yield "region", f"stars {regions.place(xy[rows])}", rows


def _worst_steps(
    xy: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Of each number of stars, the line across which the size steps most, and its two sides.

    A smooth model that meets a seam is too large on one side and too small on the other.
    """
    sweeps = regions.straight_sweeps(xy)
    shortest = max(_MIN_STARS_PER_SIDE, int(_MIN_GROUP_SHARE * len(values)))
    for length, mean, variance in _run_means(values, errors, sweeps, shortest):
        step = mean[:, length:] - mean[:, :-length]
        noise = variance[:, length:] + variance[:, :-length]
        excess = step**2 / (TOLERANCE["step"] ** 2 + MAX_SIGMAS**2 * noise)
        sweep, first = np.unravel_index(excess.argmax(), excess.shape)
        before, after = sweeps[sweep, first : first + 2 * length].reshape(2, length)
        dx, dy = regions.DIRECTIONS[sweep]
        through = (xy[before[-1]] + xy[after[0]]) / 2
        ends = regions.line(xy[np.r_[before, after]], through, np.array([-dy, dx]))
        yield f"stars on the two sides of the line {ends}", before, after


def _flux_checks(fluxes: Table, sigmas: float) -> Iterator[tuple]:
    """Apertures are too noisy to sort by flux or phase, and hold the hosts of faint sources."""
    groups = [("all", "the stars", np.arange(len(fluxes))), *_regions(positions(fluxes))]
    groups = [group for group in groups if len(group[2]) >= MIN_GROUP]
    means = robust_means(*shape_residuals(fluxes, "flux")[:2], [group[2] for group in groups])
    for (against, group, members), (value, error) in zip(groups, means, strict=True):
        limit = np.hypot(TOLERANCE["flux"], sigmas * error)
        yield "flux", against, group, len(members), value, error, limit


def run_checks(
    table: Table,
    patterns: np.ndarray,
    coordinates: Iterable[str],
    detectors: int = 1,
    fluxes: Table | None = None,
) -> Table:
    """One row for each quantity in each group: the shared error, and the limit it is held to.

    `fluxes` is the table of `Apertures`. So many `detectors` together get the chance of a false
    alarm that one image has.
    """
    shapes = {name: shape_residuals(table, name)[:2] for name in SHAPES}
    weights = pattern_weights(patterns)
    weighted = patterns.reshape(len(table), -1) * weights[:, None]
    # Products of two different stars' residuals hold no noise bias.
    products = weighted @ weighted.T
    np.fill_diagonal(products, 0)
    # The error bars are themselves measured on these stars. A group that is sought out is the
    # worst of every sweep, each of which has its own chance of a false alarm.
    chances = special.ndtr(-MAX_SIGMAS) / detectors / np.array([1, regions.N_SWEEPS])
    sigmas, sought_sigmas = -special.stdtrit(max(len(table) - 1, 1), chances)

    def shared(name: str, groups: Iterable[tuple], part: int = 2) -> np.ndarray:
        return robust_means(*shapes[name], [group[part] for group in groups])

    def shared_pattern(members: np.ndarray) -> tuple[float, float, float]:
        pairs = products[np.ix_(members, members)]
        total = weights[members].sum() ** 2 - np.sum(weights[members] ** 2)
        power, spread = max(pairs.sum() / total, 0.0), np.sqrt(2 * np.sum(pairs**2)) / total
        value, error = np.sqrt(power), np.sqrt(power + spread) - np.sqrt(power)
        return value, error, np.sqrt(TOLERANCE["pattern"] ** 2 + sigmas * spread)

    rows = [] if fluxes is None else list(_flux_checks(fluxes, sigmas))
    groups = [group for group in _groups(table, coordinates) if len(group[2]) >= MIN_GROUP]
    means = {name: shared(name, groups) for name in SHAPES}
    for index, (against, group, members) in enumerate(groups):
        label = (against, group, len(members))
        for name in SHAPES:
            value, error = means[name][index]
            limit = np.hypot(TOLERANCE[name], sigmas * error)
            if (name, group) == ("size", "faint stars") and value > 0:
                # Selection cannot tell blends and galaxies that are within a star's own error
                limit = np.hypot(limit, np.median(shapes[name][1][members]))
            rows.append((name, *label, value, error, limit))
        rows.append(("pattern", *label, *shared_pattern(members)))
    xy = positions(table)
    groups = list(_worst_regions(xy, *shapes["size"]))
    for (against, group, members), (value, error) in zip(
        groups, shared("size", groups), strict=True
    ):
        limit = np.hypot(TOLERANCE["size"], sought_sigmas * error)
        rows.append(("size", against, group, len(members), value, error, limit))
    lines = list(_worst_steps(xy, *shapes["size"]))
    sides = shared("size", lines, 1), shared("size", lines, 2)
    for (group, before, _), low, high in zip(lines, *sides, strict=True):
        step, error = abs(high[0] - low[0]), np.hypot(low[1], high[1])
        limit = np.hypot(TOLERANCE["step"], sought_sigmas * error)
        rows.append(("size", "seam", group, 2 * len(before), step, error, limit))
    names = "quantity", "against", "group", "n_stars", "value", "error", "limit"
    return Table(rows=rows or None, names=names, dtype=(str,) * 3 + (int,) + (float,) * 3)


def worst_misses(table: Table, allowed: float) -> tuple[Table, float]:
    """The stars of the strip or box where most are off in size by over `allowed`, either way.

    Along a seam their errors cancel, so that no group shows them. There is no row unless they
    stand out from the stars elsewhere. The second result is the chance that they would by accident.
    """
    size, error = np.abs(np.asarray(table["dsize"])), np.asarray(table["dsize_error"])
    miss, agree = size > allowed + 2 * error, size + error < allowed
    xy, gains = positions(table), 1.0 * miss - agree
    runs = [regions.best_run(gains, *search) for search in regions.searches(xy)]
    run = max(runs, key=lambda run: gains[run].sum())
    fewest = max(regions.MIN_CLUSTER, _MIN_GROUP_SHARE * np.count_nonzero(gains))
    if gains[run].sum() < max(gains.sum(), 0) + fewest:
        return table[:0], 1.0
    chance = regions.chance(miss[run].sum(), agree[run].sum(), miss.sum(), agree.sum())
    return table[run[miss[run]]], chance * len(regions.DIRECTIONS) * np.count_nonzero(gains)


def worst_checks(checks: Table) -> Table:
    """For each quantity and way of grouping, the check that comes nearest to failing."""
    order = np.argsort(-np.abs(checks["value"].data) / checks["limit"].data, kind="stable")
    keys = np.char.add(checks["quantity"].data, checks["against"].data)[order]
    return checks[order[np.sort(np.unique(keys, return_index=True)[1])]]
