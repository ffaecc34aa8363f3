"""The experiments of Ngolè et al. (2016), on a Euclid-like telescope at 600 nm."""

from __future__ import annotations

import numpy as np

from ...diagnostics.shapes import paper_errors
from ...progress import progress
from ...simulate import Telescope, simulate_stars
from .. import methods, plots, scoring
from ..methods import Method
from ..results import PAPER_MEASURES, Result, best, group, least
from ..trials import Bench, Row, StarSample

EUCLID = Telescope(seed=1)
_FINE = EUCLID.replace(pixel_scale=EUCLID.pixel_scale / 2, oversampling=1)
_PAPER_DEGREE = 4  # PSFEx's 15 components
_PLOTTED = (*PAPER_MEASURES, "pixel", "e", "size")


def undersampled(stars: int | np.ndarray, snr: float, at_stars: bool = True) -> StarSample:
    """Stars as the detector sees them, to be restored at twice its resolution."""
    return StarSample(EUCLID, simulate_stars(EUCLID, stars, snr=snr), at_stars)


def well_sampled(stars: int | np.ndarray, snr: float) -> StarSample:
    """Centred stars on pixels half as wide: the paper's M = I."""
    positions = np.round(simulate_stars(_FINE, stars, stamp_size=5).positions)
    drawn = simulate_stars(_FINE, positions, snr=snr, stamp_size=33)
    return StarSample(_FINE, drawn.replace(positions=positions), at_stars=True, radius=16)


def _denoisers(variants: tuple[str, ...]) -> list[Method]:
    ours = [methods.DEFAULT, *methods.published(variants, shift=False)]
    return [*ours, methods.PCA, methods.GMRA, methods.PSFEX]


def _claim(rows: list[Row]) -> list[Row]:
    """PSFEx's errors divided by RCA's: the paper has 10 or more."""
    summary = []
    for (snr,), members in group(rows, "SNR").items():
        named = {name: found for (name,), found in group(members, "method").items()}
        usual = named["PSFEx"]
        rivals = {"PSFEx": usual, "PSFEx tuned": usual + named["PSFEx tuned"]}
        for name in ("RCA analysis", "RCA"):
            for rival, theirs in rivals.items():
                ratios = {
                    measure: least(theirs, measure) / least(named[name], measure)
                    for measure in ("E_gamma", "E_S", "nmse", "e", "size")
                }
                summary.append({"SNR": snr, "method": name, "against": rival, **ratios})
    return summary


def _against_snr(name: str, rows: list[Row]) -> Result:
    typical = min((row["SNR"] for row in rows), key=lambda snr: abs(snr - 40))
    chosen = [row for row in rows if row["SNR"] == typical]
    summary = best(chosen, ["SNR", "method"], PAPER_MEASURES + scoring.MEASURES)
    summaries = {name: summary, f"{name}_claim": _claim(rows)}
    return Result(rows, summaries, {name: plots.curves(rows, "SNR", _PLOTTED)})


def reduction(bench: Bench) -> Result:
    """Dimension reduction against SNR."""
    degrees = (3, _PAPER_DEGREE) if bench.plan.search else (_PAPER_DEGREE,)
    everyone = [*_denoisers(methods.VARIANTS), *methods.tuned_psfex(degrees, _FINE)]
    # A model wider than the stamps' diagonal keeps their corners, which unweighted sizes need.
    everyone += methods.tuned_psfex([2] if bench.plan.search else [], _FINE, extent=49)
    everyone.append(methods.CONSTANT)
    rows = []
    for snr in bench.plan.snrs:
        rows += bench.compare(well_sampled(bench.plan.stars, snr), everyone, SNR=snr)
    return _against_snr("reduction", rows)


def superresolution(bench: Bench) -> Result:
    """Super-resolution against SNR."""
    count = bench.plan.stars
    degrees = bench.plan.degrees(count, higher=True)
    everyone = [
        *(methods.DEFAULT, *methods.published(), methods.CONSTANT),
        *(methods.PSFEX, *methods.tuned_psfex(degrees, EUCLID)),
        *(methods.PIFF, *methods.tuned_piff(degrees, EUCLID, count)),
        *(methods.EPSF, methods.TUNED_EPSF),
    ]
    rows = []
    for snr in bench.plan.snrs:
        rows += bench.compare(undersampled(count, snr), everyone, SNR=snr)
    return _against_snr("superresolution", rows)


def _uneven_field(central: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and region names: a dense middle, sparse corners and one tight cluster."""
    rng = np.random.default_rng(0)
    few = max(round(0.06 * central), 4)
    corners = np.resize([(0.08, 0.08), (0.92, 0.08), (0.08, 0.92), (0.92, 0.92)], (few, 2))
    regions = {
        "centre": rng.uniform(0.25, 0.75, (central, 2)),
        "corners": corners + rng.uniform(-0.06, 0.06, (few, 2)),
        "cluster": rng.uniform((0.86, 0.48), (0.9, 0.52), (few, 2)),
    }
    names = np.repeat(list(regions), [len(points) for points in regions.values()])
    return np.concatenate(list(regions.values())) * EUCLID.shape[::-1], names


def field(bench: Bench) -> Result:
    """The field of central, corner and clustered stars, with galleries."""
    positions, regions = _uneven_field(bench.plan.stars)
    shown = np.concatenate([np.flatnonzero(regions == name)[:2] for name in dict.fromkeys(regions)])
    resolvers = [methods.DEFAULT, *methods.published(["analysis"]), methods.PSFEX]
    resolvers += methods.tuned_psfex([3] if bench.plan.search else [], EUCLID)
    tasks = {
        "reduction": (well_sampled(positions, 40), _denoisers(("analysis",))),
        "superresolution": (undersampled(positions, 40), resolvers),
    }
    rows, figures = [], {}
    for task, (scene, everyone) in tasks.items():
        factor, true = scene.telescope.oversampling, scene.positions[shown].T
        columns = {
            "Observed": scoring.crop(scene.stars.stamps[shown], scene.reach),
            "Truth": scene.telescope.psf(*true, radius=scene.reach),
        }
        for method in progress([*everyone, *bench.extra], task):
            trial = bench.trial(scene, method)
            for region in map(str, dict.fromkeys(regions)):
                row = {"task": task, "region": region} | trial.row
                if trial.images is not None and trial.truth is not None:
                    inside = np.flatnonzero(regions == region)
                    row |= paper_errors(trial.images[inside], trial.truth[inside], factor)
                    columns[method.name] = trial.images[shown]
                rows.append(row)
        figures[f"field_{task}"] = plots.gallery(columns, list(regions[shown]))
    summary: dict[tuple[str, str], Row] = {}
    for row in best(rows, ["task", "method", "region"], ["E_gamma", "nmse"]):
        names = {"task": row["task"], "method": row["method"]}
        cells = {f"{measure} {row['region']}": row[measure] for measure in ("E_gamma", "nmse")}
        summary.setdefault((row["task"], row["method"]), names).update(cells)
    return Result(rows, {"field": list(summary.values())}, figures)
