"""Time and memory. Nothing here is ever taken from an earlier run."""

from __future__ import annotations

import pickle
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits

from ...model.field import PSFField
from ...model.focal_plane import FocalPlane
from ...progress import progress
from ...simulate import SimulatedExposure, Telescope, simulate_exposure, simulate_stars
from .. import methods, peers, scoring
from ..results import Result, best
from ..trials import Bench, Row, absence
from ..usage import run_measured
from . import paper

_SAMPLINGS = {"undersampled": "euclid-vis", "well sampled": "seeing"}  # the simulator's presets
_FIT_STAMPS = (
    "import pickle, rca_astro; "
    "rca_astro.RCA(2).fit(pickle.load(open('stars.pickle', 'rb'))).write('psf.fits')"
)
_FIT_FOCAL_PLANE = "import rca_astro; rca_astro.fit_focal_plane('mosaic.fits').write('psf.fits')"


def timing(bench: Bench) -> Result:
    """The time of each method's fit to one scene, and the default's against the star count."""
    count = bench.plan.stars
    scene = paper.undersampled(count, 40)
    everyone = [methods.DEFAULT, *methods.published(), methods.PSFEX, methods.PIFF, methods.EPSF]
    jobs = [(scene, method) for method in (*everyone, *bench.extra)]
    jobs += [
        (paper.undersampled(n, 40, at_stars=False), methods.DEFAULT) for n in bench.plan.scaling
    ]
    rows = [
        {"stars": len(scene.stars)} | bench.trial(scene, method, reuse=False).row
        for scene, method in progress(jobs, "Timing")
    ]
    summary = best(rows, ["stars", "method"], ["seconds"])
    reference = summary[everyone.index(methods.PSFEX)]["seconds"]
    for row in summary:
        row["PSFEx's time / this"] = reference / row["seconds"] if row["stars"] == count else np.nan
    return Result(rows, {"timing": summary})


def _busy_sky(telescope: Telescope, stars: int) -> SimulatedExposure:
    return simulate_exposure(
        telescope, stars=stars, galaxies=stars, cosmic_rays=stars, blends=0.1, flux=(1e3, 1e6)
    )


def frame(bench: Bench) -> Result:
    """One whole exposure from file to file, beside Source Extractor with PSFEx."""
    rows: list[Row] = []
    for (width, stars), kind in progress([*product(bench.plan.frames, _SAMPLINGS)], "Frames"):
        telescope = Telescope.preset(_SAMPLINGS[kind], seed=3, shape=(width, width))
        labels = {"frame": kind, "pixels": f"{width} x {width}", "stars": stars}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            _busy_sky(telescope, stars).write(folder / "frame.fits")
            command = [sys.executable, "-m", "rca_astro", "fit", "frame.fits", "-o", "psf.fits"]
            cost = run_measured(command, folder)._asdict()
            errors = scoring.score(PSFField.read(folder / "psf.fits"), telescope)
            rows.append(labels | {"method": "rca-astro fit", "status": "ok"} | cost | errors)
            row = labels | {"method": "Source Extractor + PSFEx"}
            row["status"] = absence("source-extractor", "psfex") or "ok"
            if row["status"] == "ok":
                model, usage = peers.source_extractor_psfex(
                    folder / "frame.fits", telescope.oversampling
                )
                row |= usage._asdict() | scoring.score(model, telescope)
            rows.append(row)
    columns = ("seconds", "cpu_seconds", "peak_gib", *scoring.MEASURES)
    return Result(rows, {"frame": best(rows, ["frame", "pixels", "stars", "method"], columns)})


def large_stamps(bench: Bench) -> Result:
    """Time and memory for a few stars on the largest stamps, in a process of their own."""
    telescope, size = Telescope(seed=6), bench.plan.large_stamp
    stars = simulate_stars(telescope, 60, snr=None, flux=(1e4, 1e6), stamp_size=size)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "stars.pickle").write_bytes(pickle.dumps(stars))
        usage = run_measured([sys.executable, "-c", _FIT_STAMPS], folder)
        errors = scoring.score(PSFField.read(folder / "psf.fits"), telescope)
    rows = [{"stamp": f"{size} x {size}", "stars": len(stars)} | usage._asdict() | errors]
    return Result(rows, {"large_stamps": rows})


def focal_plane(bench: Bench) -> Result:
    """Time and memory for a whole camera, from one multi-extension file."""
    side, width, stars = bench.plan.focal_plane
    detectors = Telescope(seed=4, shape=(width, width)).mosaic((side, side))
    each = -(-stars // len(detectors))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.PrimaryHDU().writeto(folder / "mosaic.fits")
        for label, detector in progress(detectors.items(), "Detectors"):
            hdu = simulate_exposure(detector, stars=each).to_hdu(label)
            fits.append(folder / "mosaic.fits", hdu.data, hdu.header)
        usage = run_measured([sys.executable, "-c", _FIT_FOCAL_PLANE], folder)
        plane = FocalPlane.read(folder / "psf.fits")
    errors = scoring.score_detectors(plane, detectors)
    labels = {
        "detectors": len(detectors),
        "pixels": f"{width} x {width}",
        "stars": each * len(detectors),
    }
    rows = [labels | usage._asdict() | errors]
    return Result(rows, {"focal_plane": rows})
