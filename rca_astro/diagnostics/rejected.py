"""Sources that selection threw out, but that may be the stars of their place or brightness.

Galaxies and doubles come in every size, and lie among the stars. Sources that all share one
size, in a region or a range of flux that has next to no star of the model's size, are stars
that the model does not describe.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ..stars.container import Stars
from ..stars.flags import ADVISORY, StarFlag
from . import regions
from .checks import positions
from .residuals import SHAPES

_SHAPE_FLAGS = StarFlag.EXTENDED | StarFlag.SHARP | StarFlag.BLENDED | StarFlag.NONLINEAR
_MAX_SOURCES = 300
_MIN_FWHM = 1.1  # Gaussian FWHM in pixels: hot pixels share a size, but a smaller one
_MAX_FWHM_RATIO = 2.5  # times the stars' size: wider sources are not compact
_MAX_SIZE_RESIDUAL = 1.6  # a first-order size residual beyond this says no more than its sign
_MAX_SEEDS = 40
_MIN_SIZE_OFFSET = 0.06  # in R^2: the checks of held-out stars see to smaller ones
_RELATIVE_SPREAD = (
    0.12  # of their offset from the model: how much the stars of one sequence may differ
)
_MAX_SPREAD = 0.04  # in ln R^2: stars differ by no more, however far from the model
_MAX_SIZE_NOISE = 0.15  # in ln R^2: noisier sources would seem to share any size
_MIN_REGION_WIDTH = 0.03  # of the frame: a few sources on a line fill no region
_PURITY = 0.85  # share of a region's stars that are of its own sequence, given its rough outline
_MAX_CHI2 = 14.0  # chi-square, on three degrees, that a source exceeds three times in a thousand


@dataclass(frozen=True)
class Sequence:
    """Sources that share a size and shape other than the model's."""

    members: Table
    against: str  # "position", "faint" or "bright": what sets them apart from the other stars
    size: float  # their R^2 relative to the model's, less one
    chance: float  # that sources of this size would gather so by accident

    @property
    def swollen(self) -> bool:
        """Whether these are bright stars that grow, which leaves a faint source's PSF right."""
        return self.against == "bright" and self.size > 0


def rejected_rows(stars: Stars) -> np.ndarray:
    """Rows of compact sources that were rejected for their shape: the bright, and some others."""
    flags = stars.flags & ~int(ADVISORY)
    chosen = (flags != 0) & (flags & ~int(_SHAPE_FLAGS) == 0) & ~stars.mask.all((1, 2))
    if "size" in stars.columns and (flags == 0).any():
        size = stars.columns["size"]
        typical = np.median(size[flags == 0])
        chosen &= ~((size < min(_MIN_FWHM, 0.8 * typical)) | (size > _MAX_FWHM_RATIO * typical))
    rows = np.flatnonzero(chosen)
    ny, nx = stars.stamps.shape[1:]
    rows = rows[np.argsort(-stars.stamps[rows, ny // 2, nx // 2], kind="stable")]
    if len(rows) > _MAX_SOURCES:
        half = _MAX_SOURCES // 2
        rows = rows[np.r_[:half, np.linspace(half, len(rows) - 1, half).astype(int)]]
    return np.sort(rows)


def _sequences(sources: Table, scatter: np.ndarray, tested_share: float) -> Iterator[Sequence]:
    """For each of several sources, the best gathering of others that are like it."""
    shapes = np.column_stack([sources[f"d{name}"] for name in SHAPES])
    noise = np.column_stack([sources[f"d{name}_error"] for name in SHAPES]) ** 2 + scatter**2
    # The first-order measure saturates. This makes it ln R^2 for a Gaussian of any size.
    halved = shapes[:, 0].clip(-_MAX_SIZE_RESIDUAL, _MAX_SIZE_RESIDUAL) / 2
    shapes[:, 0], noise[:, 0] = 2 * np.arctanh(halved), noise[:, 0] / (1 - halved**2) ** 2
    precise = noise[:, 0] < _MAX_SIZE_NOISE**2
    from_model = np.sum(shapes**2 / noise, 1)
    offset = np.linalg.norm(shapes, axis=1)
    seeds = np.flatnonzero((from_model > 2 * _MAX_CHI2) & (offset > _MIN_SIZE_OFFSET) & precise)
    if not len(seeds):
        return
    seeds = seeds[np.argsort(noise[seeds, 0] / offset[seeds] ** 2, kind="stable")]

    xy, by_flux = positions(sources), np.argsort(sources["flux"], kind="stable")[None]
    rejected = np.asarray(sources["rejected"])
    thinnest = _MIN_REGION_WIDTH * np.ptp(xy, axis=0).min()
    searches = (
        *(("position", *search) for search in regions.searches(xy)),
        ("faint", by_flux, True),
        ("bright", by_flux[:, ::-1], True),
    )
    for tried in range(1, _MAX_SEEDS + 1):
        if not len(seeds):
            return
        seed, centre = seeds[0], shapes[seeds[0]]
        spread = min(_RELATIVE_SPREAD * offset[seed], _MAX_SPREAD)
        variance = noise + (spread * np.array([1, 0.5, 0.5])) ** 2
        for doubt in (noise[seed], 0):  # the seed's own noise leaves once the centre is a mean
            alike = np.sum((shapes - centre) ** 2 / (variance + doubt), 1) < np.minimum(
                from_model, _MAX_CHI2
            )
            centre = np.average(shapes[alike], 0, 1 / variance[alike]) if alike.any() else centre
        from_centre = np.sum((shapes - centre) ** 2 / variance, 1)
        seeds = seeds[1:][from_centre[seeds[1:]] > _MAX_CHI2 / 4]
        # A source counts for one side if it is ten times likelier there, and otherwise not at all.
        margin = 2 * np.log(10)
        match = precise & (from_centre < _MAX_CHI2) & (from_model > from_centre + margin)
        star = (from_model < _MAX_CHI2) & (from_centre > from_model + margin)
        if match.sum() < regions.MIN_CLUSTER or not star.any():
            continue
        rival = precise & (from_centre >= _MAX_CHI2) & (from_model >= _MAX_CHI2)
        share = min(match.sum() / (match | star).sum(), _PURITY - 0.1)
        gains = match * np.log(_PURITY / share) + star * np.log((1 - _PURITY) / (1 - share))
        # Galaxies of quite another size may lie anywhere, but kept stars of one may not.
        near = ~rejected | (np.linalg.norm(shapes - centre, axis=1) < np.linalg.norm(centre))
        for against, sweeps, from_start in searches:
            run = regions.best_run(gains, sweeps, from_start)
            matches, stars = int(match[run].sum()), int(star[run].sum())
            if matches < max(
                regions.MIN_CLUSTER, 2 * stars / tested_share, (rival & near)[run].sum()
            ):
                continue
            members = run[match[run]]
            # A fitted flux sorts kept stars by their misfit: their own checks allow for that.
            if against != "position" and rejected[members].mean() < 0.5:
                continue
            if against == "position" and regions.extent(xy[members])[0] < thinnest:
                continue
            if (
                against == "faint" and centre[0] > -_MIN_SIZE_OFFSET
            ):  # wide faint sources are galaxies
                continue
            trials = tried * len(sweeps) * (1 if from_start else (match | star).sum())
            chance = trials * regions.chance(matches, stars, int(match.sum()), int(star.sum()))
            if chance < regions.MAX_FALSE_ALARM:
                own = run[(precise & ~rival & ~star)[run]]
                size = np.average(shapes[own, 0], weights=1 / variance[own, 0])
                yield Sequence(sources[members], against, float(np.expm1(size)), chance)


def find_sequences(sources: Table, scatter: np.ndarray, tested_share: float) -> list[Sequence]:
    """The clearest sequence by position, and at each end of the range of flux, if there is one.

    `sources` has the residuals of the held-out stars, which are `tested_share` of all stars, and
    of the rejected sources. `scatter` is the stars' own, in each of `SHAPES`.
    """
    best: dict[str, Sequence] = {}
    for found in _sequences(sources, scatter, tested_share):
        if found.against not in best or found.chance < best[found.against].chance:
            best[found.against] = found
    ranked = sorted(best.values(), key=lambda found: found.chance)
    # The stars of another seeing may happen to be the brightest too.
    return ranked[:1] + [
        found
        for found in ranked[1:]
        if np.isin(found.members["row"], ranked[0].members["row"]).mean() < 0.5
    ]
