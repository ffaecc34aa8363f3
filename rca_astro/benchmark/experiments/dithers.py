"""What fitting dithered exposures together gains over fitting each alone."""

from __future__ import annotations

import numpy as np

from ...exceptions import RCAWarning, ignoring_warnings
from ...fitting.dithers import fit_dithers
from ...fitting.rca import RCA
from ...simulate import Telescope, simulate_stars
from ...stars.container import Stars
from .. import scoring
from ..results import Result
from ..trials import Bench, Row

_FRAMES, _STARS, _WIDTH = 8, 10, 2048
_SMALL_DITHER = 30.0  # pixels, at most: each star stays in its own part of the detector
_FOCUS = 15.0  # nm rms of wavefront, from one exposure to the next
_SEEING = 0.12  # rms of its logarithm
_PROBES = 10  # random places in each exposure at which it is scored
_PATTERNS = {"large": True, "small": False}


def dithered_stars(
    telescope: Telescope, *, whole_frame: bool
) -> tuple[dict[str, Telescope], dict[str, Stars]]:
    """Each exposure's telescope and ten stars: near the same places, or anywhere in the frame."""
    rng = np.random.default_rng([telescope.seed, 4])
    inner = 2 * _SMALL_DITHER, np.subtract(telescope.shape[::-1], 2 * _SMALL_DITHER)
    places = rng.uniform(*inner, (_STARS, 2))
    telescopes, stars = {}, {}
    for index, change in enumerate(rng.normal(size=_FRAMES)):
        if telescope.seeing:
            own = telescope.replace(seeing=telescope.seeing * np.exp(_SEEING * change))
        else:
            own = telescope.replace(defocus=_FOCUS * change)
        shift = rng.uniform(-_SMALL_DITHER, _SMALL_DITHER, 2)
        xy = rng.uniform(*inner, (_STARS, 2)) if whole_frame else places + shift
        telescopes[str(index)] = own
        stars[str(index)] = simulate_stars(own, xy, snr=None, seed=index)
    return telescopes, stars


def _squared_errors(telescope: Telescope, whole_frame: bool) -> np.ndarray:
    """(2, 2) mean squared pixel errors: together and one by one; anywhere and at the stars."""
    telescopes, stars = dithered_stars(telescope, whole_frame=whole_frame)
    together = fit_dithers(stars, oversampling=telescope.oversampling, validate=False)
    errors = []
    for name, own in telescopes.items():
        with ignoring_warnings(RCAWarning):  # of too few phases
            alone = RCA(telescope.oversampling).fit(stars[name])
        anywhere = np.random.default_rng(int(name)).uniform(0, _WIDTH - 1, (_PROBES, 2))
        errors.append(
            [
                [scoring.score(field, own, at)["pixel"] for at in (anywhere, stars[name].positions)]
                for field in (together[name], alone)
            ]
        )
    return np.mean(np.square(errors), 0)


def dithers(bench: Bench) -> Result:
    """Eight frames of ten stars, each with its own focus or seeing: together, and one by one."""
    full = bench.plan.search
    rows: list[Row] = []
    for preset in ("infrared", "euclid", "seeing") if full else ("seeing",):
        telescopes = [
            Telescope.preset(preset, shape=(_WIDTH, _WIDTH), seed=seed)
            for seed in ((20, 21) if full else (20,))
        ]
        for pattern, whole_frame in _PATTERNS.items():
            errors = np.sqrt(np.mean([_squared_errors(t, whole_frame) for t in telescopes], 0))
            for place, (joint, alone) in zip(("anywhere", "at the stars"), errors.T, strict=True):
                labels = {"telescope": preset, "dithers": pattern, "scored": place}
                rows.append(
                    labels | {"one by one": alone, "together": joint, "gain": alone / joint}
                )
    return Result(rows, {"dithers": rows})
