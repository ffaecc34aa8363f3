"""How often a random frame, given no option, comes out right, and how often wrong in silence."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from scipy.spatial import KDTree

from ...exceptions import RCAWarning
from ...fitting.image import fit_image
from ...photometry.catalog import measure
from ...progress import progress
from ...simulate import SimulatedExposure, Telescope, simulate_exposure
from ..results import Result
from ..trials import QUICK, Bench, Row

OUTCOMES = "right", "right, with an alarm", "wrong and said", "wrong in silence"
_FRAMES, _QUICK_FRAMES = 50, 2
_FIRST_SEED = 1000  # lower seeds are for development
_SIDE = 300  # pixels
_CHANCE = 0.2  # of each flaw
_MAX_SCALE_ERROR, _MAX_LOST, _MAX_FALSE = 0.03, 0.05, 0.02  # of the fluxes, stars and rows
_PULLS = 0.5, 1.7  # the scatter of fluxes over their errors

#: For each argument of `simulate_exposure`, a value from one in 0 to 1 and the sky's noise
_FLAWS: dict[str, Callable[[float, float], float]] = {
    "cosmic_rays": lambda u, _: int(10 * 10**u),
    "hot_pixels": lambda u, _: int(10 * 20**u),
    "warm_columns": lambda u, _: int(1 + 3 * u),
    "trails": lambda u, _: int(1 + 1.3 * u),
    "ghosts": lambda *_: 1,
    "amplifier_step": lambda u, noise: 0.5 * 6**u * noise,
    "stripes": lambda u, noise: 0.2 * 5**u * noise,
    "fringes": lambda u, noise: 0.3 * 5**u * noise,
    "nebula": lambda u, noise: 5**u * noise,
    "charge_traps": lambda u, _: 0.5 + 1.5 * u,
}


def make_frame(seed: int) -> SimulatedExposure:
    """Stars of any width from 2 to 6 pixels, on any sky, with each flaw by chance."""
    rng = np.random.default_rng(seed)
    fwhm, sky = 2 * 3 ** rng.random(), 20 * 100 ** rng.random()
    telescope = Telescope.preset("seeing", seeing=0.2 * fwhm, shape=(_SIDE, _SIDE), seed=seed)
    flaws: dict[str, Any] = {
        name: value(rng.random(), sky**0.5)
        for name, value in _FLAWS.items()
        if rng.random() < _CHANCE
    }
    unit = 1.7 * fwhm * sky**0.5  # about the flux of a signal-to-noise ratio of 1
    stars = int(40 + 600 * rng.random() / fwhm)
    return simulate_exposure(
        telescope, stars=stars, flux=(5 * unit, 1500 * unit), sky=sky, saturation=1e9, **flaws
    )


def faults(frame: SimulatedExposure, catalogue: Table) -> list[str]:
    """What is wrong with a frame's catalogue."""
    xy, flux = np.c_[frame.sources["x"], frame.sources["y"]], np.array(frame.sources["flux"])
    rows, fwhm = np.c_[catalogue["x_fit"], catalogue["y_fit"]], frame.telescope.fwhm
    stars, clean = KDTree(xy), np.array(catalogue["flags"] == 0)
    distance, row = KDTree(rows).query(xy)
    alone = np.array([flux[near].sum() for near in stars.query_ball_point(xy, 3 * fwhm)])
    alone = (alone < 1.3 * flux) & (abs(xy - _SIDE / 2).max(1) < _SIDE / 2 - 2 * fwhm)
    alone &= flux > 4 * frame.settings["flux"][0]
    found = alone & (distance < fwhm)
    ratio = np.array(catalogue["flux_total"])[row] / flux
    scale = np.median(ratio[found][np.argsort(flux[found])[-12:]]) if found.any() else np.nan
    error = np.array(catalogue["flux_err"] / catalogue["flux_fit"])[row]
    pulls = ((1 - scale / ratio) / error)[found & clean[row]]
    false = np.sum(clean & (stars.query(rows)[0] > fwhm))
    tests = {
        "flux scale": not abs(scale - 1) < _MAX_SCALE_ERROR,
        "stars lost": np.sum(alone & ~found) > 1 + _MAX_LOST * alone.sum(),
        "false rows": false > 3 + _MAX_FALSE * clean.sum(),
        "errors": len(pulls) >= 30 and not _PULLS[0] < mad_std(pulls) < _PULLS[1],
    }
    return [name for name, fails in tests.items() if fails]


def trial(seed: int) -> Row:
    """Fit and measure one frame with no options, and judge the outcome by the truth."""
    frame = make_frame(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        try:
            field = fit_image(frame.to_hdu())
            wrong = faults(frame, measure(frame.to_hdu(), field))
            said = field.meta["validation"]["verdict"] == "poor"
        except ValueError:
            wrong, said = ["refused"], True
    said |= any(issubclass(one.category, RCAWarning) for one in caught)
    return {
        "seed": seed,
        "flaws": " ".join(name for name in _FLAWS if frame.settings[name]),
        "outcome": OUTCOMES[3 - said if wrong else int(said)],
        "faults": ", ".join(wrong),
    }


def _counts(name: str, rows: Sequence[Row]) -> Row:
    outcomes = [row["outcome"] for row in rows]
    counts = {outcome.capitalize(): outcomes.count(outcome) for outcome in OUTCOMES}
    return {"Frames with": name.replace("_", " "), "Frames": len(rows)} | counts


def ordinary(bench: Bench) -> Result:
    """Random frames with common flaws: each catalogue against the truth."""
    seeds = _FIRST_SEED + np.arange(_QUICK_FRAMES if bench.plan == QUICK else _FRAMES)
    rows = [trial(seed) for seed in progress(seeds.tolist(), "Frames")]
    by_flaw = [_counts(name, [row for row in rows if name in row["flaws"]]) for name in _FLAWS]
    return Result(rows, {"ordinary": [_counts("anything", rows), *by_flaw]})
