"""How often a wrong model is called good, and a right one poor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...diagnostics.shapes import adaptive_moments
from ...fitting.image import fit_image
from ...messages import quiet
from ...model.field import PSFField
from ...progress import progress
from ..results import Result, group
from ..trials import QUICK, Bench, Row
from .verdict_frames import BENIGN, MISLEADING, Kind, MoffatFrame

WRONG = 0.05  # a model is wrong if R^2 errs by more than this on a tenth of the frame
_FRAMES = 110  # benign ones, and as many that mislead
_FIRST_SEED = 2000  # lower seeds are for development
_PROBES = 10  # positions a side at which the model meets the truth
_VERDICTS = ("good", "inconclusive", "untested", "poor")


def make_frame(kind: Kind, seed: int) -> MoffatFrame:
    """The frame of this kind and seed."""
    return kind(np.random.default_rng([seed, *kind.__name__.encode()]))


def size_error(field: PSFField, frame: MoffatFrame) -> float:
    """The error in R^2, as a fraction, that the model exceeds on a tenth of the frame."""
    axis = (np.arange(_PROBES) + 0.5) * frame.side / _PROBES
    x, y = (along.ravel() for along in np.meshgrid(axis, axis))
    factor = field.oversampling
    half = int(4 * frame.fwhm_at(0, 0) * factor)
    truth = [frame.true_psf(*at, half, factor) for at in zip(x, y, strict=True)]
    ratio = adaptive_moments(field.psf(x, y)).size / adaptive_moments(truth).size
    # A model with no moments is as wrong as can be.
    return float(np.quantile(np.nan_to_num(np.abs(ratio**2 - 1), nan=1.0), 0.9))


def trial(kind: Kind, seed: int) -> Row:
    """Fit one frame with no options, and set its verdict beside its true error."""
    frame = make_frame(kind, seed)
    row: Row = {"kind": kind.__name__.replace("_", " "), "benign": kind in BENIGN, "seed": seed}
    try:
        with quiet():
            field = fit_image(frame.observe())
    except ValueError as error:
        return row | {"model": "none", "verdict": "refused", "summary": str(error)}
    result, true_error = field.meta["validation"], size_error(field, frame)
    return row | {
        "model": "wrong" if true_error > WRONG else "right",
        "verdict": result["verdict"],
        "size_error": true_error,
        "size_bound": result.get("size_bound", np.nan),
        "summary": result["summary"],
    }


def _count(rows: Sequence[Row], **wanted: str) -> int:
    return sum(all(row[key] == value for key, value in wanted.items()) for row in rows)


def _by_model(rows: Sequence[Row]) -> list[Row]:
    return [
        {"Model": model, "Frames": _count(rows, model=model)}
        | {f"Called {word}": _count(rows, model=model, verdict=word) for word in _VERDICTS}
        for model in ("right", "wrong")
    ]


def _by_kind(rows: Sequence[Row]) -> list[Row]:
    return [
        {
            "Kind": kind + " (benign)" * benign,
            "Frames": len(own),
            "Refused": _count(own, model="none"),
            "Wrong": _count(own, model="wrong"),
            "Wrong, called good": _count(own, model="wrong", verdict="good"),
            "Right": _count(own, model="right"),
            "Right, called good": _count(own, model="right", verdict="good"),
            "Right, called poor": _count(own, model="right", verdict="poor"),
            "Error beyond the bound": sum(
                row.get("size_error", 0) > row.get("size_bound", np.inf)
                for row in own
                if row["verdict"] != "poor"
            ),
        }
        for (kind, benign), own in group(rows, "kind", "benign").items()
    ]


def verdicts(bench: Bench) -> Result:
    """Small frames of every kind, half of them benign: each verdict against the truth."""
    count = len(MISLEADING) if bench.plan == QUICK else _FRAMES
    frames = [
        (kinds[index % len(kinds)], _FIRST_SEED + index // len(kinds))
        for kinds in (BENIGN, MISLEADING)
        for index in range(count)
    ]
    rows = [trial(kind, seed) for kind, seed in progress(frames, "Frames")]
    return Result(rows, {"verdicts": _by_model(rows), "verdict_kinds": _by_kind(rows)})
