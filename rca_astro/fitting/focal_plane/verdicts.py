"""The verdicts on a focal plane: each detector's, and the whole exposure's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...diagnostics.held_out import MAX_HELD_OUT, Without, held_out_rows, updates_cheaply
from ...diagnostics.validation import assess
from ...diagnostics.verdict import percent
from ...messages import quiet
from ...model.field import PSFField
from ...names import list_names
from ...stars.container import Stars
from .geometry import Placement, detector_field
from .joint import Sample

_MAX_HELD_OUT_IN_PLANE, _MIN_HELD_OUT_PER_DETECTOR = 4000, 100
_MAX_JUDGED_TOGETHER = 1000  # of them, behind the overall verdict, whose cost is quadratic


def validate_detectors(
    whole: PSFField,
    stars: Stars,
    without: Without,
    fields: list[PSFField],
    own: dict[int, Sample],
    members: list[np.ndarray],
    placements: list[Placement],
) -> dict[str, Any] | None:
    """Give `fields` their verdicts, in place. Each model holds out stars of every detector."""
    most = min(max(_MAX_HELD_OUT_IN_PLANE // len(own), _MIN_HELD_OUT_PER_DETECTOR), MAX_HELD_OUT)
    folds = {
        label: held_out_rows(
            fields[label], one.stars, by_update=updates_cheaply(whole), most=most,
            beside=len(stars) - len(one.stars),
        )
        for label, one in own.items()
    }  # fmt: skip
    trials, turns = [], max(map(len, folds.values()))
    for turn in range(turns):
        parts = [members[label][rows[turn]] for label, rows in folds.items() if turn < len(rows)]
        held = np.concatenate(parts)
        with quiet():
            trials.append((held[:: -(-len(held) * turns // _MAX_JUDGED_TOGETHER)], without(held)))
    for label, rows in folds.items():
        views = [detector_field(model, label, placements[label]) for _, model in trials]
        if rows:
            tests, sample = list(zip(rows, views, strict=False)), own[label]
            fields[label] = assess(
                fields[label], sample.stars, tests, sample.rejected, most, len(own)
            )
    return assess(whole, stars, trials).meta["validation"] if trials else None


def overall_verdict(
    fields: Mapping[str, PSFField], together: dict[str, Any] | None, members: str = "detectors"
) -> dict[str, Any]:
    """The exposure's entry "validation": poor if any detector's is."""
    each = {name: field.meta.get("validation", {}) for name, field in fields.items()}
    if not all(each.values()):
        return {}
    by_verdict: dict[str, list[str]] = {}
    for name, result in each.items():
        by_verdict.setdefault(result["verdict"], []).append(name)
    counts = ", ".join(f"{len(names)} {verdict}" for verdict, names in by_verdict.items())
    doubted = [name for name in by_verdict.get("inconclusive", []) if each[name].get("doubts")]
    if "poor" in by_verdict:
        first = by_verdict["poor"][0]
        verdict = "poor"
        summary = (
            f"The fit is poor on {list_names(by_verdict['poor'])}. On {first!r}, "
            f"{'; '.join(each[first]['problems'])}."
        )
    elif doubted and (not together or together["verdict"] != "poor"):
        verdict = "inconclusive"
        summary = (
            f"The fit is inconclusive on {list_names(doubted)}. On {doubted[0]!r}, "
            f"{'; '.join(each[doubted[0]]['doubts'])}."
        )
    elif together:
        verdict, summary = together["verdict"], together["summary"]
        if bounds := [one["flux_bound"] for one in each.values() if one.get("flux_bound")]:
            together = together | {"flux_bound": max(bounds)}
            summary += f" Total fluxes are right to within {percent(max(bounds))}."
    else:
        verdict = next(iter(by_verdict)) if len(by_verdict) == 1 else "inconclusive"
        summary = f"The fit is {verdict}."
    result = {"verdict": verdict, "summary": f"{summary} {members.title()}: {counts}."}
    return {"validation": {"problems": []} | (together or {}) | result}
