"""From the solver's solution to a field: with its star table, or with stars held out."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ..conventions import DETECTOR
from ..diagnostics.verdict import untested
from ..exceptions import RCAWarning
from ..model.field import PSFField
from ..solver.alternation import Solution
from ..solver.estimates import FirstEstimates
from ..solver.phases import phase_doubt, phase_error
from ..solver.starfit import star_table
from ..stars.container import Stars
from ..stars.flags import StarFlag, usable

_DOWNWEIGHTED, _OUTLIER = 0.5, 0.02  # a star's weight in the fit, under which it gets that flag


@dataclass(frozen=True)
class Solved:
    """The solver's last state, from which come the field and its held-out models."""

    bare: PSFField  # with no star table
    solution: Solution
    stars: Stars
    estimates: FirstEstimates
    refit: Callable[[Stars], PSFField]

    def measured(self) -> PSFField:
        """The field with every candidate measured. It warns of the solver's doubts."""
        use = usable(self.estimates.flags)
        weights, flags = np.zeros(len(use)), self.estimates.flags.copy()
        weights[use] = self.solution.star_weights
        flags[use & (weights < _OUTLIER)] |= StarFlag.OUTLIER
        flags[usable(flags) & (weights < _DOWNWEIGHTED)] |= StarFlag.DOWNWEIGHTED
        table = star_table(self.bare, self.stars, self.estimates, flags, weights)
        field = self.bare.replace(stars=table)
        # Optics or a prior determine what the phases leave open
        if field.wavefront is None and not field.meta["solver"].get("prior", {}).get("kept"):
            field = _with_phases_judged(field, table)
        for doubt in field.meta["solver"].get("doubts", []):
            warnings.warn(doubt, RCAWarning, stacklevel=3)
        return field

    def without(self, rows: np.ndarray) -> PSFField:
        """The field had some `rows` of the stars been left out: by an update, if the solver can."""
        use = np.flatnonzero(usable(self.estimates.flags))
        held_out = np.isin(use, rows)
        if held_out.all():
            raise ValueError("no usable star is left")
        if self.solution.without is None:
            return self.refit(self.stars[use[~held_out]])
        other, bare = self.solution.without(np.flatnonzero(held_out)), self.bare
        return PSFField(
            other.components, other.weight_map, bare.oversampling,
            coordinates=bare.coordinates, meta={"solver": bare.meta["solver"]}, **other.parts,
        )  # fmt: skip


def as_field(
    solution: Solution,
    stars: Stars,
    estimates: FirstEstimates,
    oversampling: int,
    meta: dict[str, Any],
) -> PSFField:
    """The solver's `solution` as a field, with no star table."""
    use = usable(estimates.flags)
    medians = {
        name: float(np.quantile(values[use], 0.5, method="lower" if name == DETECTOR else "linear"))
        for name, values in stars.coordinates.items()
    }
    frame = meta["stars"].pop("frame", {})
    return PSFField(
        solution.components, solution.weight_map, oversampling,
        coordinates=medians, shape_errors=solution.shape_errors, meta=meta, **frame,
        **solution.parts,
    )  # fmt: skip


def prior_alone(prior: PSFField, origin: Mapping[str, Any], settings: dict[str, Any]) -> PSFField:
    """The `prior` as the field of an image with no usable star, and a warning that says so."""
    note = "No star is usable, so the PSF is the prior, unchanged."
    warnings.warn(note, RCAWarning, stacklevel=3)
    origin = {name: value for name, value in origin.items() if name != "regions"}
    origin["notes"] = [*origin.get("notes", []), note]
    # The stars, the verdict, the WCS and the errors of the prior are those of another image
    frame = {"astrometry": None, "preview": None, "tables": None} | origin.pop("frame", {})
    solver = prior.meta.get("solver", {}) | {"prior": {"kept": True, "note": note}}
    meta = {"settings": settings, "solver": solver, "stars": origin}
    meta["validation"] = untested("there is no usable star, and the PSF is the prior", meta)
    return prior.replace(meta=meta, stars=None, shape_errors=None, **frame)


def _with_phases_judged(field: PSFField, table: Table) -> PSFField:
    """Record what the fitted stars' sub-pixel phases leave undetermined."""
    table, meta = table[table["used"] & np.isfinite(table["snr"])], field.meta
    xy, snr = np.c_[table["x"], table["y"]], np.asarray(table["snr"] * np.sqrt(table["weight"]))
    error = phase_error(field.components, field.oversampling, xy, snr)
    meta["solver"]["phase_error"] = error
    if doubt := phase_doubt(error, len(table)):
        meta["solver"]["doubts"] = [*meta["solver"].get("doubts", []), doubt]
    return field.replace(meta=meta)
