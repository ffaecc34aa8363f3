"""PSFEx, Piff and photutils' EPSFBuilder, each as ``fit(stars, oversampling, **settings)``.

All three lean on a centroid, which the pixel phase of an undersampled star biases. Their
``window`` setting widens the centroid's window by that factor, which users seldom do.
"""

from __future__ import annotations

import functools
import importlib.metadata
import logging
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from photutils.psf import EPSFBuilder, EPSFStar, EPSFStars

from ..conventions import FWHM_PER_SIGMA
from ..exceptions import ignoring_warnings
from ..numerics.sampling import lanczos_matrix
from ..simulate.stamps import windowed_centroids
from ..stars.container import Stars
from .scoring import Model
from .usage import Usage, run_measured

NAMES = ("PSFEx", "Piff", "EPSFBuilder")
_PROGRAMS = {"psfex": ("psfex",), "source-extractor": ("source-extractor", "sex")}
_SIGMA_PER_RADIUS = 2 / FWHM_PER_SIGMA  # Source Extractor's window, per half-light radius


def _locate(program: str) -> str | None:
    return next(filter(None, map(shutil.which, _PROGRAMS[program])), None)


@functools.cache
def installed(name: str) -> str | None:
    """The version of a program or a Python package, or None if it is absent."""
    if name in _PROGRAMS:
        path = _locate(name)
        if path is None:
            return None
        words = subprocess.run([path, "--version"], capture_output=True, text=True).stdout.split()
        return next((word for word in words if word[0].isdigit()), "unknown")
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _call(program: str, file: str, options: Mapping[str, Any], folder: Path) -> Usage:
    command = [_locate(program) or program, file]
    for key, value in options.items():
        command += [f"-{key}", str(value)]
    return run_measured(command, folder)


def _half_light_radius(stars: Stars) -> float:
    """Of the stacked stars, with each pixel's light spread evenly over it."""
    split = 5
    stack = np.kron(stars.stamps.sum(0, dtype=float), np.ones((split, split)))
    radius = np.hypot(*(np.indices(stack.shape) - len(stack) // 2)).ravel() / split
    order = np.argsort(radius)
    growth = np.cumsum(stack.ravel()[order])
    return float(radius[order][np.argmax(growth > growth[-1] / 2)])


def _offsets(stars: Stars, window: float) -> np.ndarray:
    """Each star's (x, y) from its stamp's middle pixel."""
    if window == 1:
        return stars.positions - np.round(stars.positions)
    return windowed_centroids(stars.stamps, window * _SIGMA_PER_RADIUS * _half_light_radius(stars))


def _errors(stars: Stars) -> np.ndarray:
    if stars.error is None:
        raise ValueError("the peers need the stars' errors")
    return stars.error.astype(float)


def _write_catalogue(stars: Stars, radius: float, path: Path) -> None:
    """The FITS_LDAC file that Source Extractor would have written for these stars."""
    error, width = _errors(stars), stars.stamps.shape[1]
    distance = np.hypot(*(np.indices((width, width)) - width // 2))
    aperture = (distance <= 3.5 * _half_light_radius(stars)) & ~stars.mask
    flux = np.sum(stars.stamps, (1, 2), where=aperture)
    flux_error = np.sqrt(np.sum(error**2, (1, 2), where=aperture)).astype(np.float32)
    ones = np.ones(len(stars), np.float32)
    objects = {
        "VIGNET": np.where(stars.mask, np.float32(-1e30), stars.stamps),
        "X_IMAGE": stars.positions[:, 0] + 1,
        "Y_IMAGE": stars.positions[:, 1] + 1,
        "FLUX_APER": flux,
        "FLUXERR_APER": flux_error,
        "SNR_WIN": flux / flux_error,
        "FLUX_RADIUS": radius * ones,
        "ELONGATION": ones,
        "FLAGS": np.zeros(len(stars), np.int16),
    }
    ny, nx = stars.meta["image_shape"]
    keywords = {
        **{"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": nx, "NAXIS2": ny},
        "SEXBKGND": 0.0,
        "SEXBKDEV": float(error.min()),
        "SEXGAIN": 0.0 if stars.gain is None else float(np.median(stars.gain)),
    }
    text = fits.Header(list(keywords.items())).tostring(padding=False).encode()
    # PSFEx needs the cards' trailing blanks, which astropy strips from strings but not from bytes.
    cards = np.frombuffer(text, np.uint8).reshape(1, -1, 80)
    tables = {"LDAC_IMHEAD": {"Field Header Card": cards}, "LDAC_OBJECTS": objects}
    hdus = [fits.BinTableHDU(Table(columns), name=name) for name, columns in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)


def _run_psfex(folder: Path, options: Mapping[str, Any], oversampling: int) -> tuple[Model, Usage]:
    silent = {"CHECKPLOT_TYPE": "NONE", "CHECKIMAGE_TYPE": "NONE", "WRITE_XML": "N"}
    threads = {"NTHREADS": os.environ.get("OMP_NUM_THREADS", 0)}  # 0: every core
    usage = _call("psfex", "stars.cat", silent | threads | dict(options), folder)
    table, header = fits.getdata(folder / "stars.psf", header=True, memmap=False)
    if not header["ACCEPTED"]:
        raise RuntimeError("psfex accepted no star")
    width = header["PSFAXIS1"]
    planes = np.array(table["PSF_MASK"], float).reshape(-1, width, width)
    step = header["PSF_SAMP"] * oversampling
    half = round(width // 2 * step)
    resampling = lanczos_matrix(np.arange(-half, half + 1) / step, width, 4)  # PSFEx's own kernel
    planes = resampling @ planes @ resampling.T
    degree = header.get("POLDEG1", 0)
    powers = np.array([(i, j) for j in range(degree + 1) for i in range(degree + 1 - j)])
    zero = [header.get(f"POLZERO{axis}", 0) for axis in (1, 2)]
    scale = [header.get(f"POLSCAL{axis}", 1) for axis in (1, 2)]

    def model(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        reduced = (np.c_[x, y] + 1 - zero) / scale
        return np.tensordot(np.prod(reduced[:, None] ** powers, -1), planes, 1)

    return model, usage


def psfex(
    stars: Stars, oversampling: int, *, degree: int = 2, window: float = 1, extent: int = 0
) -> Model:
    """PSFEx on the given stars, with its own selection turned off.

    It tapers its model to a circle `extent` pixels across: by default, the width of a stamp.
    """
    width = (extent or stars.stamps.shape[1]) * oversampling | 1
    options = {
        "BASIS_TYPE": "PIXEL" if oversampling > 1 else "PIXEL_AUTO",
        "PSF_SAMPLING": 1 / oversampling,
        "PSF_SIZE": f"{width},{width}",
        "PSFVAR_DEGREES": degree,
        "SAMPLE_AUTOSELECT": "N",
        "SAMPLE_FWHMRANGE": "0.1,100",
        "SAMPLE_MINSN": 1,
    }
    with tempfile.TemporaryDirectory() as folder:
        # PSFEx centres every star again, in a window that FLUX_RADIUS sets.
        _write_catalogue(stars, window * _half_light_radius(stars), Path(folder, "stars.cat"))
        return _run_psfex(Path(folder), options, oversampling)[0]


def source_extractor_psfex(path: Path, oversampling: int) -> tuple[Model, Usage]:
    """The usual chain from a whole image, with PSFEx choosing the stars and the sampling."""
    columns = ["VIGNET(25,25)", "X_IMAGE", "Y_IMAGE", "FLUX_APER(1)", "FLUXERR_APER(1)"]
    columns += ["FLUX_RADIUS", "SNR_WIN", "ELONGATION", "FLAGS"]
    options = {
        "PARAMETERS_NAME": "columns.txt",
        "CATALOG_TYPE": "FITS_LDAC",
        "CATALOG_NAME": "stars.cat",
        "DETECT_MINAREA": 3,
        "DETECT_THRESH": 4,
        "FILTER": "N",
        "PHOT_APERTURES": 9,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "columns.txt").write_text("\n".join(columns))
        finding = _call("source-extractor", str(path.resolve()), options, folder)
        # The default range of FWHM starts at 2 pixels, above an undersampled star's.
        options = {"SAMPLE_FWHMRANGE": "1,10", "PSF_SIZE": "41,41"}
        model, fitting = _run_psfex(folder, options, oversampling)
    return model, finding.then(fitting)


def piff(
    stars: Stars,
    oversampling: int,
    *,
    degree: int = 2,
    step: float = 1,
    extent: int = 17,
    window: float = 1,
    recentre: bool = True,
) -> Model:
    """Piff's PixelGrid, `extent` pixels across in steps of `step`, with a BasisPolynomial."""
    import galsim
    import piff

    wcs, middle = galsim.PixelScale(1.0), stars.stamps.shape[1] // 2
    # Pixels off the grid tell Piff nothing, and cost it memory.
    reach = min(extent // 2 + 1, middle)
    inner = (slice(middle - reach, middle + reach + 1),) * 2
    pixels = np.round(stars.positions).astype(int)
    centres = pixels + _offsets(stars, window)
    sample = []
    for stamp, error, pixel, centre in zip(
        stars.stamps, _errors(stars), pixels, centres, strict=True
    ):
        image, weight = (
            galsim.ImageD(a[inner], wcs=wcs, xmin=pixel[0] - reach, ymin=pixel[1] - reach)
            for a in (stamp, error**-2)
        )
        sample.append(piff.Star(piff.StarData(image, galsim.PositionD(*centre), weight), None))
    grid = piff.PixelGrid(step, round(extent / step) | 1, centered=recentre)
    psf = piff.SimplePSF(grid, piff.BasisPolynomial(degree, solver="cpp"), max_iter=5)
    psf.set_context({0: wcs}, None, None)
    with ignoring_warnings():
        psf.fit(sample, logger=logging.Logger("piff", logging.CRITICAL))
    width = 2 * middle * oversampling + 1

    def model(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        profiles = (psf.get_profile(*position) for position in zip(x, y, strict=True))
        size = {"nx": width, "ny": width, "scale": 1 / oversampling}
        return np.array([p.drawImage(**size, method=method).array for p, method in profiles])

    return model


def epsf(stars: Stars, oversampling: int, *, smooth: bool = True, window: float = 1) -> Model:
    """photutils' EPSFBuilder, which gives one PSF for the whole field."""
    middle = stars.stamps.shape[1] // 2
    parts = zip(stars.stamps, _errors(stars), middle + _offsets(stars, window), strict=True)
    builder = EPSFBuilder(
        oversampling=oversampling,
        smoothing_kernel="quartic" if smooth else None,
        progress_bar=False,
    )
    with ignoring_warnings():
        sample = [EPSFStar(a.astype(float), weights=1 / e, cutout_center=c) for a, e, c in parts]
        built, _ = builder(EPSFStars(sample))
    axis = np.arange(-middle * oversampling, middle * oversampling + 1) / oversampling
    image = built.evaluate(*np.meshgrid(axis, axis), 1.0, 0.0, 0.0)
    return lambda x, y: np.broadcast_to(image, (len(x), *image.shape))
