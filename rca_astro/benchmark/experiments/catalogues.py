"""The catalogue against the truth, on easy and hard frames; and what a large one costs."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from photutils.background import LocalBackground
from photutils.psf import PSFPhotometry, SourceGrouper
from scipy import ndimage
from scipy.spatial import KDTree

from ...exceptions import ignoring_warnings
from ...fitting.image import fit_image
from ...interop.photutils_model import RCAPSF
from ...model.field import PSFField
from ...photometry.catalog import measure
from ...progress import progress
from ...simulate import Telescope, simulate_exposure
from ..results import Result
from ..trials import Bench, Row
from ..usage import run_measured

GROUND = Telescope.preset("seeing", seed=5, pixel_scale=0.27)  # a FWHM of 3 pixels
_SKY = 100.0
_SPARSE: dict[str, Any] = {"flux": (300, 3e5), "sky": _SKY, "wings": True}
#: Each scene's pixels to a star, and its settings.
_SCENES: dict[str, tuple[int, dict[str, Any]]] = {
    "sparse": (900, _SPARSE),
    "dark sky": (900, _SPARSE | {"flux": (100, 1e5), "sky": 3.0, "read_noise": 1.0}),
    "no gain card": (900, _SPARSE | {"gain": 3.0}),
    "resampled": (900, _SPARSE),
    "nebula": (900, _SPARSE | {"nebula": 200.0}),
    "cluster": (70, _SPARSE | {"flux_slope": 0.6}),
}
_COMPLETE_SNR, _ZERO_POINT_SNR = 20.0, 100.0  # signal-to-noise ratios that a star would have alone


def _frame(scene: str, width: int) -> tuple[fits.PrimaryHDU, Table]:
    """An image, and its stars with the signal-to-noise ratio that each would have alone."""
    area, settings = _SCENES[scene]
    settings = settings | ({"cluster": width / 4} if scene == "cluster" else {})
    telescope = GROUND.replace(shape=(width, width))
    exposure = simulate_exposure(telescope, stars=width**2 // area, **settings)
    hdu, stars = fits.PrimaryHDU(exposure.data, exposure.header), exposure.sources
    if scene == "no gain card":
        del hdu.header["GAIN"], hdu.header["RDNOISE"]
    if scene == "resampled":
        hdu.data = ndimage.shift(hdu.data, (0.5, 0.5), order=1, mode="nearest")
        stars["x"], stars["y"] = stars["x"] + 0.5, stars["y"] + 0.5
    psf = telescope.psf(width / 2, width / 2, radius=8, oversampling=1).ravel()
    light = np.outer(stars["flux"] * exposure.settings["gain"], psf)
    background = exposure.settings["sky"] + exposure.settings["read_noise"] ** 2
    stars["snr"] = np.sqrt(np.sum(light**2 / (background + light), 1))
    return hdu, stars


def _scored(found: Table, stars: Table) -> Row:
    """The figures of docs/benchmarks/catalogues.rst, in percent but for the errors' ratio."""
    true, fitted = np.c_[stars["x"], stars["y"]], np.c_[found["x_fit"], found["y_fit"]]
    placed = np.isfinite(fitted).all(1)
    distance, rows = KDTree(fitted[placed]).query(true)
    row, snr = found[placed][rows], np.array(stars["snr"])
    matched = (distance < 1) & (snr > _COMPLETE_SNR / 2)
    ratio = np.array(row["flux_total"] / stars["flux"])
    zero_point = np.median(ratio[matched & (snr > _ZERO_POINT_SNR)])
    misses = ratio / zero_point - 1
    pulls = misses / (ratio / zero_point) / np.array(row["flux_err"] / row["flux_fit"])
    faint = matched & (snr < 2 * _COMPLETE_SNR)
    return {
        "zero point": 100 * (zero_point - 1),
        "faint bias": 100 * np.median(misses[faint]),
        "faint scatter": 100 * mad_std(misses[faint]),
        "scatter / error": mad_std(pulls[matched], ignore_nan=True),
        "lost": 100 * np.mean(~(matched & (abs(misses) < 0.2))[snr > _COMPLETE_SNR]),
        "false": 100 * np.mean(KDTree(true).query(fitted[placed])[0] > 2),
    }


def _photutils(hdu: fits.PrimaryHDU, field: PSFField, ours: Table) -> Table:
    """One pass of photutils with a local sky, given our PSF and started from our catalogue."""
    data, fwhm = hdu.data - np.median(hdu.data), GROUND.fwhm
    noise = mad_std(np.diff(data)) / np.sqrt(2)
    error = np.sqrt(noise**2 + data.clip(0) / hdu.header.get("GAIN", np.inf))
    sky = LocalBackground(3 * fwhm, 5 * fwhm)
    photometry = PSFPhotometry(
        RCAPSF(field), 7, grouper=SourceGrouper(fwhm), local_bkg_estimator=sky, xy_bounds=2
    )
    ours = ours[np.isfinite(ours["flux_fit"])]
    start = Table({name: ours[f"{name}_fit"].data for name in ("x", "y", "flux")})
    found = photometry(data, error=error, init_params=start)
    found["flux_total"] = found["flux_fit"] * (ours["flux_total"] / ours["flux_fit"]).data
    return found


def catalogue(bench: Bench) -> Result:
    """`measure` and photutils, with one fitted PSF, on each kind of frame."""
    rows: list[Row] = []
    for scene in progress(_SCENES, "Catalogues"):
        hdu, stars = _frame(scene, bench.plan.catalogue_width // (2 if scene == "cluster" else 1))
        with ignoring_warnings():
            field = fit_image(hdu, validate=False)
            times = [time.perf_counter()]
            ours = measure(hdu, field)
            times.append(time.perf_counter())
            theirs = _photutils(hdu, field, ours)
            times.append(time.perf_counter())
        methods = {"rca.measure": ours, "photutils": theirs}
        for (method, found), seconds in zip(methods.items(), np.diff(times), strict=True):
            labels = {"scene": scene, "method": method}
            rows.append(labels | _scored(found, stars) | {"seconds": seconds})
    return Result(rows, {"catalogue": rows})


def catalogue_cost(bench: Bench) -> Result:
    """``rca-astro photometry`` on a large frame, in a process of its own."""
    rows: list[Row] = []
    for width, count in progress(bench.plan.catalogues, "Catalogues"):
        telescope = GROUND.replace(shape=(width, width))
        settings: dict[str, Any] = _SPARSE | {"flux": (1e3, 3e5), "flux_slope": 0.6}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            simulate_exposure(telescope, stars=count, **settings).write(folder / "frame.fits")
            words = "-m rca_astro fit frame.fits -o psf.fits"
            run_measured([sys.executable, *words.split()], folder)
            words = "-m rca_astro photometry frame.fits --psf psf.fits -o catalog.fits"
            usage = run_measured([sys.executable, *words.split()], folder)
            found = len(fits.getdata(folder / "catalog.fits"))
        labels = {"pixels": f"{width} x {width}", "stars": count, "rows": found}
        rows.append(labels | usage._asdict())
    return Result(rows, {"catalogue_cost": rows})
