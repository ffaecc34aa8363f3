"""How the default carries over: other telescopes, star counts, factors and dirty stars."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...fitting.rca import fit_with_priors
from ...model.field import PSFField
from ...progress import progress
from ...simulate import Telescope, simulate_stars
from ...solver.default.priors import Priors
from ...stars.container import Stars
from .. import methods, plots, scoring
from ..methods import Method
from ..results import Result, best, group, leads, least
from ..trials import Bench, Row, StarSample
from .paper import EUCLID

_DIRT: dict[str, dict[str, Any]] = {
    "clean": {},
    "scatter": {"scatter": 0.03},
    "blends": {"blends": 0.125},
    "both": {"scatter": 0.03, "blends": 0.125},
}
_GAUSSIAN_SHARES = {1: 0.683, 2: 0.954}


def survey(count: int, preset: str = "euclid-vis", seed: int = 2, **options: Any) -> StarSample:
    """Many faint stars and a few bright ones, with photon noise."""
    telescope = Telescope.preset(preset, seed=seed)
    width = 2 * scoring.default_radius(telescope) + 5
    return StarSample(
        telescope, simulate_stars(telescope, count, snr=None, stamp_size=width, **options)
    )


def _against_peers(bench: Bench, scene: StarSample, **labels: Any) -> list[Row]:
    count = len(scene.stars)
    degrees = bench.plan.degrees(count)
    everyone = [methods.DEFAULT, *methods.tuned_psfex(degrees, scene.telescope)]
    # On a survey's stars, a higher degree helps Piff but not PSFEx.
    everyone += methods.tuned_piff(bench.plan.degrees(count, higher=True), scene.telescope, count)
    if 2 in degrees and scene.telescope.oversampling > 1:  # the usual window can suit e better
        everyone.append(methods.PSFEX)
    if 0 in degrees:  # a constant PSF can only compete on few stars
        everyone.append(methods.TUNED_EPSF)
    return bench.compare(scene, everyone, **labels)


def telescopes(bench: Bench) -> Result:
    """Four telescopes, against the best peer."""
    rows = []
    for name in ("euclid-vis", "infrared", "unobstructed", "seeing"):
        rows += _against_peers(bench, survey(bench.plan.survey_stars, name), telescope=name)
    return Result(rows, {"telescopes": leads(rows, "telescope")})


def counts(bench: Bench) -> Result:
    """From a handful of stars to thousands, against the best peer."""
    rows = []
    for count in bench.plan.counts:
        rows += _against_peers(bench, survey(count), stars=count)
    figure = plots.curves(rows, "stars", scoring.MEASURES)
    return Result(rows, {"counts": leads(rows, "stars")}, {"counts": figure})


def oversampling(bench: Bench) -> Result:
    """Asking for four or five samples a pixel where two would do."""
    rows = []
    for count in sorted({min(50, bench.plan.survey_stars), bench.plan.survey_stars}):
        scene = survey(count)
        for factor in (2, 4, 5):
            finer = StarSample(scene.telescope.replace(oversampling=factor), scene.stars)
            rows += bench.compare(finer, [methods.DEFAULT], stars=count, oversampling=factor)
    return Result(rows, {"oversampling": best(rows, ["stars", "oversampling", "method"])})


def contamination(bench: Bench) -> Result:
    """Star-to-star scatter and blends, which must not be learned as variation of the field."""
    degrees = bench.plan.degrees(bench.plan.survey_stars)
    everyone = [methods.DEFAULT, methods.CONSTANT, *methods.tuned_psfex(degrees, EUCLID)]
    rows = []
    for name, dirt in _DIRT.items():
        rows += bench.compare(survey(bench.plan.survey_stars, **dirt), everyone, stars=name)
    return Result(rows, {"contamination": best(rows, ["stars", "method"])})


def _without(stars: Stars, oversampling: int, **switches: bool) -> PSFField:
    return fit_with_priors(stars, Priors(**switches), oversampling)


def priors(bench: Bench) -> Result:
    """What each prior of the default buys."""
    count = bench.plan.survey_stars
    scenes = {
        "SNR 40": StarSample(EUCLID, simulate_stars(EUCLID, bench.plan.stars)),
        "survey": survey(count),
        "sparse": survey(min(50, count)),
        "dirty": survey(count, **_DIRT["both"]),
    }
    names = [switch.name for switch in dataclasses.fields(Priors)]
    everyone = [methods.DEFAULT, *(Method(name, _without, {name: False}) for name in names)]
    rows = []
    for title, scene in scenes.items():
        rows += [{"scene": title} | bench.trial(scene, m).row for m in progress(everyone, title)]
    found = group(rows, "method", "scene")
    summary = []
    for name in names:
        cells = {"left out": name}
        for title in scenes:
            without, full = found[name, title], found[methods.DEFAULT.name, title]
            ratios = (least(without, m) / least(full, m) for m in scoring.MEASURES)
            cells[title] = " / ".join(f"{ratio:.2f}" for ratio in ratios)
        summary.append(cells)
    return Result(rows, {"priors": summary})


def coverage(bench: Bench) -> Result:
    """How often the stated uncertainty holds the true error."""
    count, rows = bench.plan.survey_stars, []
    seeds = range(10, 10 + bench.plan.repeats)
    scenes = {
        "SNR 40": (
            StarSample(telescope, simulate_stars(telescope, count))
            for telescope in (EUCLID.replace(seed=seed) for seed in seeds)
        ),
        "survey": (survey(count, seed=seed) for seed in seeds),
        "sparse": (survey(min(50, count), seed=seed) for seed in seeds),
    }
    for title, series in scenes.items():
        pulls = [_pulls(scene) for scene in progress(series, title, len(seeds))]
        for quantity in pulls[0]:
            values = np.abs([pull[quantity] for pull in pulls])
            shares = {
                f"within {n} sigma ({100 * share:.0f}%)": 100 * float(np.mean(values <= n))
                for n, share in _GAUSSIAN_SHARES.items()
            }
            spread = float(np.sqrt(np.mean(values**2)))
            rows.append({"scene": title, "of": quantity, **shares, "rms error / sigma": spread})
    return Result(rows, {"coverage": rows})


def _pulls(scene: StarSample) -> dict[str, np.ndarray]:
    """True errors in units of the stated ones."""
    field = methods.fit_default(scene.stars, scene.telescope.oversampling)
    x, y = scene.positions.T
    pair = scoring.align(
        field.psf(x, y), scene.telescope, scene.positions, field.oversampling, scene.reach
    )
    sigma = field.uncertainty(x, y)
    return {name: error / sigma[name] for name, error in scoring.shape_errors(*pair).items()}
