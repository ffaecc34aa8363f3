"""From the evidence on a fit to a verdict, in words.

A *problem* is a check that fails, and makes the verdict poor. A *doubt* keeps it from being good.
A *remark* says how far the model reaches, and changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Row, Table

from ..names import counted
from . import regions
from .apertures import Apertures
from .bounds import CONFIDENCE, MIN_TREND_SIGMAS, Bounds
from .checks import (
    MAX_SIGMAS,
    MIN_GROUP,
    TOLERANCE,
    positions,
    robust_mean,
    shape_residuals,
    worst_checks,
    worst_misses,
)
from .coverage import FRAME_SHARE, Gap
from .rejected import Sequence
from .residuals import SHAPES

MAX_MISFIT = 0.25  # a typical star's residual beyond noise, relative to the model
MAX_OUTLIER_SHARE = 1 / 3
MAX_SIZE_ERROR = 0.02  # a test with a wider error bar on the mean size shows too little
MAX_SIZE_BOUND = 0.05  # a good model's R^2 is known this well on most of the frame
MAX_FLUX_BOUND = 0.1  # and its total fluxes, if there was an image to show the wings
_MAX_FLAT_HALO = 0.05  # of the total flux: real aureoles, which fall as r**-2, hold less
_MIN_STEP_RATIO = 1.4  # to the worst group's error: a smaller step is only that group's edge
_MIN_BOX_FILLING = 0.6  # the share of its box that a gap must fill to be named by it
_MAX_FAILURE_CHANCE = 1e-3  # the chance of a sequence that fails the fit; a likelier one is a doubt
_MIN_LIMIT_SHARE = 0.75  # a check of the size that comes so near its limit is a doubt

_CAUSES = {
    "phase": ", so the detail finer than a pixel is wrong",
    "seam": ", a seam that the model does not follow",
}


@dataclass(frozen=True)
class Evidence:
    """All that was measured of a fit."""

    table: Table  # the held-out stars' residuals
    checks: Table
    outliers: float  # the share of its stars that the fit threw out
    sequences: list[Sequence]
    gap: Gap | None
    apertures: Apertures | None
    bounds: Bounds
    points: np.ndarray  # (n, 2) all over the frame
    seams: np.ndarray  # (n,) the error in size there, if a seam of the model is out of place


def _compared(size: float, error: float | None = None) -> str:
    amount = f"{abs(size):.0%}" if error is None else f"{abs(size):.1%} +/- {error:.1%}"
    return f"{amount} {'larger' if size > 0 else 'smaller'} than the model (in R^2)"


def _finding(check: Row, *, sure: bool = True) -> str:
    quantity, group, value, error = check["quantity", "group", "value", "error"]
    if quantity == "pattern":
        text = f"share a residual pattern of {value:.1%} of the PSF"
    elif quantity == "flux":
        amount = f"{abs(value):.1%} +/- {error:.1%} {'more' if value > 0 else 'less'}"
        text = f"have {amount} light in a wide aperture than the model gives them"
    elif quantity != "size":
        text = f"differ from the model by {value:+.3f} +/- {error:.3f} in {quantity} (ellipticity)"
    elif check["against"] == "seam":
        text = f"differ in size (R^2) by {value:.1%} +/- {error:.1%}"
    else:
        text = f"{'are' if sure else 'be'} {_compared(value, error)}"
    return f"{group} {text}{_CAUSES.get(check['against'], '')}" if sure else f"{group} may {text}"


def _clearest(failed: Table) -> Row:
    """Of the `failed` checks of one quantity, worst first, the one that best tells the cause."""
    overall, seam = (failed[failed["against"] == name] for name in ("all", "seam"))
    if len(overall):  # an error that all stars share shows in every group
        return overall[0]
    groups = failed[failed["against"] != "seam"]
    if not len(groups) or (
        len(seam) and seam["value"][0] > _MIN_STEP_RATIO * abs(groups["value"][0])
    ):
        return seam[0]
    return groups[0]


def _failures(checks: Table) -> dict[str, str]:
    """The worst failure, if there is one, in "size", "shape", "pattern" and "flux"."""
    fails = np.abs(checks["value"]) > checks["limit"]
    if not fails.any():
        return {}
    failed = worst_checks(checks[fails])
    kinds = {"size": ["size"], "shape": ["e1", "e2"], "pattern": ["pattern"], "flux": ["flux"]}
    by_kind = {kind: failed[np.isin(failed["quantity"], names)] for kind, names in kinds.items()}
    return {kind: _finding(_clearest(own)) for kind, own in by_kind.items() if len(own)}


def _near_misses(checks: Table) -> list[str]:
    """The check of the size that comes nearest to failing, if its error would matter."""
    size = np.abs(checks["value"]) / np.where(checks["against"] == "seam", 2, 1)
    # A strip or a box is the worst of many, so its noise is already in its value.
    size += checks["error"] * (checks["against"] != "region")
    near = (checks["quantity"] == "size") & (size > MAX_SIZE_BOUND)
    near &= np.abs(checks["value"]) > _MIN_LIMIT_SHARE * checks["limit"]
    return (
        [_finding(check, sure=False) for check in worst_checks(checks[near])[:1]]
        if near.any()
        else []
    )


def _sequence(found: Sequence) -> str:
    members = found.members
    if found.against == "position":
        where, cause = regions.place(positions(members)), "the PSF there is not the model's"
    else:
        side, limit = ("below", max) if found.against == "faint" else ("above", min)
        where = f"with fluxes {side} {limit(members['flux']):.3g}"
        cause = "the detector may not be linear, or the sources that were kept may not be stars"
    left_out = np.count_nonzero(members["rejected"])
    count = "all" if left_out == len(members) else f"{left_out} of them"
    fate = f", {count} rejected as stars," if left_out else ""
    size = f"share one size, {_compared(found.size)}"
    if abs(found.size) < TOLERANCE["size"]:
        size = "share one shape, which is not the model's"
    meaning = f"so {cause}" if found.chance < _MAX_FAILURE_CHANCE else "and may show another PSF"
    return f"{len(members)} {'sources' if left_out else 'stars'} {where}{fate} {size}, {meaning}"


def _misses(table: Table, *, loose: bool) -> list[str]:
    """Where the model misses stars that share no error. In a `loose` fit, a hint is enough."""
    misses, chance = worst_misses(table, MAX_SIZE_BOUND)
    if not len(misses) or (chance > regions.MAX_FALSE_ALARM and not loose):
        return []
    where, amount = regions.place(positions(misses)), np.median(np.abs(misses["dsize"]))
    return [f"the model misses {len(misses)} stars {where} by about {amount:.0%}, as at a seam"]


def _flat_halo(apertures: Apertures | None) -> list[str]:
    """Light in the model's far wings that the stars' own fall-off does not bear out."""
    excess, error = apertures.excess if apertures else (0.0, 0.0)
    if excess <= np.hypot(_MAX_FLAT_HALO, MAX_SIGMAS * error):
        return []
    return [f"{excess:.0%} of each flux is in a halo too flat for apertures to see, and may be sky"]


def _uncovered(gap: Gap) -> str:
    where = "between x = {} and {} and between y = {} and {}".format(*gap.box)
    box = gap.cells.any(0).sum() * gap.cells.any(1).sum()
    if gap.cells.sum() < _MIN_BOX_FILLING * box:  # its box would hold stars as well
        where = f"most of all around {regions.point(gap.farthest)}"
    return f"{gap.share:.0%} of the frame is far from any star, {where}."


def _recorded_doubts(meta: Mapping[str, Any]) -> list[str]:
    """What the stages of the fit, each in its own entry of `meta`, could not settle."""
    stages = [one for name, one in meta.items() if isinstance(one, dict) and name != "validation"]
    return list(dict.fromkeys(doubt for stage in stages for doubt in stage.get("doubts", [])))


def _brightness(evidence: Evidence, effect: Mapping[str, Any]) -> Iterator[str]:
    """How the PSF changes with flux, and up to what flux it holds. `effect` is the fit's record."""
    change, error = effect.get("size_change"), effect.get("size_change_error")
    if change is not None and error is not None:
        stars = f"The brightest stars (flux {effect['flux']:.3g})"
        amount = f"{abs(change):.1%} +/- {error:.1%} {'larger' if change > 0 else 'smaller'}"
        if effect["modelled"]:
            yield f"{stars} are {amount} than faint ones, and the model follows that."
        elif abs(change) > MIN_TREND_SIGMAS * error:
            yield f"{stars} are {amount} than faint ones, which the model leaves out."
        elif (limit := abs(change) + 2 * error) < MAX_SIZE_BOUND:
            yield f"Size changes with brightness by under {np.ceil(1000 * limit) / 1000:.1%}."
    limit, reason = effect.get("flux_limit"), ""
    for found in evidence.sequences:
        if found.swollen:
            limit = limit or found.members["flux"].min()
            reason = f": {len(found.members)} bright stars, left out, are {_compared(found.size)}"
    if limit:
        yield f"The model is not to be trusted above a flux of {limit:.3g}{reason}."


def _figures(evidence: Evidence) -> tuple[dict[str, Any], bool]:
    """Plain values for the model file, and whether the misfit stands clear of the noise."""
    table, gap = evidence.table, evidence.gap
    residual, noise = np.asarray(table["residual"]), np.asarray(table["noise"])
    clear = noise <= np.median(noise)
    excess = np.median(residual[clear] ** 2 - noise[clear] ** 2)
    figures = {
        "chi2": float(np.median(table["chi2"])),
        "misfit": float(np.sqrt(max(excess, 0.0))),
        "outlier_fraction": evidence.outliers,
        **{f"{name}_bound": bound for name, bound in vars(evidence.bounds).items()},
        "uncovered": gap.share if gap else 0.0,
        "uncovered_box": gap.box if gap else None,
    }
    if evidence.apertures:
        figures["dflux"], figures["dflux_error"] = evidence.apertures.mean
    for name in SHAPES:
        values, errors, scatter = shape_residuals(table, name)
        mean, error = robust_mean(values, errors)
        figures |= {f"d{name}": mean, f"d{name}_error": error, f"d{name}_scatter": scatter}
    # Noise alone moves the residual power of a faint star by a good part of itself.
    return figures, bool(excess > np.median(noise[clear] ** 2))


def _weigh(evidence: Evidence, misfit: float, *, loose: bool) -> tuple[list[str], list[str]]:
    """The problems and the doubts. A fault shows in several ways, and is told by the clearest."""
    problems, doubts = _failures(evidence.checks), []
    if misfit > MAX_MISFIT:
        problems["size"] = f"a typical star differs from the model by {misfit:.0%} beyond its noise"
    for found in [one for one in evidence.sequences if not one.swollen][:1]:
        if found.chance > _MAX_FAILURE_CHANCE:
            doubts.append(_sequence(found))
        elif found.members["rejected"].any() or not problems:
            problems["size"] = _sequence(found)
    for symptom in ("flux", "pattern"):
        if len(problems) > 1:
            problems.pop(symptom, None)
    if evidence.outliers > MAX_OUTLIER_SHARE:
        problems["outliers"] = f"the fit rejected {evidence.outliers:.0%} of its stars as outliers"
    if problems:
        return list(problems.values()), []
    if evidence.gap and (lost := evidence.gap.lost_stars):
        doubts.append(f"{lost} sources were rejected where no star was kept, and may be stars")
    unplaced = evidence.seams > MAX_SIZE_BOUND
    if loose and unplaced.mean() > (1 - FRAME_SHARE) / 2:
        doubts.append(
            f"the stars do not fix where a seam runs, so {unplaced.mean():.0%} of the frame, "
            f"{regions.place(evidence.points[unplaced])}, may have the PSF of its other side"
        )
    doubts = _misses(evidence.table, loose=loose) + doubts + _near_misses(evidence.checks)
    return [], doubts[:1] + _flat_halo(evidence.apertures)


def percent(bound: float) -> str:
    """A bound in words, rounded up."""
    return f"{np.ceil(100 * bound):.0f}%"


def _known(bounds: Bounds) -> str:
    """The bounds in one clause."""
    size = f"the size (R^2) is right to within {percent(bounds.size)}"
    shape = f"the ellipticity to {np.ceil(100 * bounds.shape) / 100:.2f}"
    flux = "" if bounds.flux is None else f" and total fluxes to {percent(bounds.flux)}"
    return f"{size}{',' if flux else ' and'} {shape}{flux}, with {CONFIDENCE:.0%} confidence"


def _further(doubts: list[str]) -> str:
    return f" Besides, {'; '.join(doubts)}." if doubts else ""


def untested(reason: str, meta: Mapping[str, Any]) -> dict[str, Any]:
    """The record of a fit that no held-out star could test. `meta` is the field's."""
    doubts = _recorded_doubts(meta)
    summary = f"The fit is untested: {reason}.{_further(doubts)}"
    words = {"summary": summary, "problems": [], "doubts": doubts, "remarks": []}
    return {"verdict": "untested", **words, "n_held_out": 0}


def judge(evidence: Evidence, meta: Mapping[str, Any]) -> dict[str, Any]:
    """The verdict and its figures, as plain values for the model file. `meta` is the field's."""
    figures, measurable = _figures(evidence)
    loose = figures["dsize_error"] > MAX_SIZE_ERROR or evidence.bounds.size > MAX_SIZE_BOUND
    problems, doubts = _weigh(evidence, figures["misfit"] if measurable else 0.0, loose=loose)
    doubts = _recorded_doubts(meta) + doubts
    remarks = list(_brightness(evidence, meta.get("brightness", {})))
    if evidence.gap:
        remarks.append(_uncovered(evidence.gap))

    count = len(evidence.table)
    tested = counted(count, "held-out star")
    known, verdict = _known(evidence.bounds), "inconclusive"
    saw_wings = bool(meta.get("wings", {}).get("n_stars"))
    loose |= saw_wings and (evidence.bounds.flux or 0.0) > MAX_FLUX_BOUND
    if problems:
        verdict, text = "poor", f"{'; '.join(problems)}.{_further(doubts)}"
    elif doubts:
        text = f"{'; '.join(doubts)}. That aside, {tested} show that {known}."
    elif count < MIN_GROUP:
        text = f"{tested} cannot rule out every error, but {known}."
    elif loose:
        text = f"no check fails, but {tested} show only that {known}."
        if (scatter := figures["dsize_scatter"]) > TOLERANCE["size"]:
            text += f" They scatter by {scatter:.0%}, so the PSF may change between them."
    else:
        verdict, text = "good", f"{tested} pass every check: {known}."
    summary = " ".join([f"The fit is {verdict}: {text}", *remarks])
    words = {"summary": summary, "problems": problems, "doubts": doubts, "remarks": remarks}
    return {"verdict": verdict, **words, **figures}
