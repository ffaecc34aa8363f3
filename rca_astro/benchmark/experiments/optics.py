"""What known optics and the stars' spectra gain over the free-form fit."""

from __future__ import annotations

import time
import warnings

import numpy as np

from ...exceptions import RCAWarning, ignoring_warnings
from ...fitting.focal_plane.fit import fit_focal_plane
from ...fitting.rca import RCA
from ...model.field import PSFField
from ...model.optics import Optics
from ...simulate import Telescope, simulate_stars
from ...simulate.optics import NOLL, STRUT_ANGLE
from ...solver.estimates import first_estimates, observations
from ...solver.optical import imaging, likelihood
from ...solver.optical.grid import sample
from ...solver.optical.stars import StarFits
from ...stars.container import Stars
from .. import scoring
from ..results import Result
from ..trials import Bench, Row

_WAVELENGTHS = 24
_SEEDS = 200  # from which the simulator's own prior is measured
_LIMIT_PROBES = 400


def optics_of(telescope: Telescope) -> Optics:
    """The true pupil and band of a simulated telescope."""
    blue, red = telescope.band
    middles = (np.arange(_WAVELENGTHS) + 0.5) / _WAVELENGTHS
    return Optics(
        telescope.diameter, telescope.pixel_scale, np.unique(blue + (red - blue) * middles),
        telescope.obscuration, struts=telescope.struts, strut_width=telescope.strut_width,
        strut_angle=STRUT_ANGLE + 90,  # GalSim counts from the y axis
    )  # fmt: skip


def photon_limit(telescope: Telescope, stars: Stars) -> dict[str, float]:
    """The errors of a fit that is told everything but the coefficients of a quadratic wavefront.

    It knows the camera, the terms, their polynomials and the variance of each coefficient. This is
    the Bayesian Cramer-Rao bound: the PSFs that are scored are draws from its posterior.
    """
    known, data = optics_of(telescope), observations(stars, first_estimates(stars))
    middle, count = float(known.weights @ known.wavelengths), len(data.flux)
    model = imaging.Telescope(known.aperture, known.obscuration, known.resolution, middle, 0.0)
    photons = np.tile(known.weights, (count, 1))
    drawing = likelihood.Drawing.of(
        model, known.wavelengths, photons, data.stamps.shape[1], data.fwhm, True
    )

    def phases(source: Telescope, points: np.ndarray) -> np.ndarray:
        return 2 * np.pi / middle * source.aberrations(*points.T)[:, NOLL]

    def parameters(points: np.ndarray) -> np.ndarray:
        camera = np.zeros((len(points), imaging.CAMERA))
        camera[:, imaging.BLUR] = (telescope.jitter / telescope.pixel_scale) ** 2
        return np.c_[camera, phases(telescope, points)]

    def polynomials(points: np.ndarray) -> np.ndarray:
        u, v = 2 * points.T / max(telescope.shape) - 1
        return np.c_[np.ones_like(u), u, v, u * v, 3 * u * u - 1, 3 * v * v - 1]

    fits, values = StarFits(data, np.arange(count), drawing.detail.window), parameters(data.points)
    for _ in range(3):
        likelihood.misfit(fits, drawing, values)
        fits.reweigh()
    fisher = likelihood.fisher(fits, drawing, values)[:, imaging.CAMERA :, imaging.CAMERA :]
    design, probes = polynomials(data.points), scoring.probe_positions(telescope, _LIMIT_PROBES)
    others = [phases(telescope.replace(seed=seed), probes[:12]) for seed in range(_SEEDS)]
    prior = np.mean((np.linalg.pinv(polynomials(probes[:12])) @ others) ** 2, 0).ravel()
    normal = np.einsum("ia,ib,ikl->akbl", design, design, fisher, optimize=True)
    root = np.linalg.cholesky(normal.reshape(len(prior), -1) + np.diag(1 / prior))
    noise = np.random.default_rng(0).normal(size=(len(prior), len(probes)))
    errors = np.linalg.solve(root.T, noise).reshape(design.shape[1], len(NOLL), -1)
    values = parameters(probes)
    values[:, imaging.CAMERA :] += np.einsum("ia,aki->ik", polynomials(probes), errors)

    imager, half = (
        drawing.imager(values[0]),
        scoring.default_radius(telescope) * telescope.oversampling,
    )
    rows, columns = imager.grid.waves(*[np.arange(-half, half + 1) / telescope.oversampling] * 2)
    images = sample(rows, imager.draw(values, drawing.shares[:1]), columns)
    return scoring.score(lambda x, y: images, telescope, probes)


def _fit(stars: Stars, telescope: Telescope, known: Optics | None) -> tuple[PSFField, Row]:
    start = time.process_time()
    with ignoring_warnings(RCAWarning):  # the row says whether the optics were kept
        field = RCA(telescope.oversampling, optics=known).fit(stars)
    outcome = field.meta["solver"].get("optics", {})
    kept = (
        "both" if outcome.get("residual_kept") else "optics" if outcome.get("kept") else "free-form"
    )
    return field, {"kept": kept, "cpu_seconds": time.process_time() - start}


def optics(bench: Bench) -> Result:
    """The free-form fit, the optics and the photon limit; and a pupil that is wrong."""
    scenes = {
        "SNR 40": (Telescope(local_error=0), bench.plan.stars, 40),
        "sparse": (Telescope.preset("euclid-vis", seed=1, local_error=0), 50, None),
        "infrared": (
            Telescope.preset("infrared", seed=2, local_error=0),
            bench.plan.survey_stars,
            None,
        ),
    }
    rows: list[Row] = []
    for scene, (telescope, count, snr) in scenes.items():
        stars, true = simulate_stars(telescope, count, snr=snr), optics_of(telescope)
        given = {"free-form": None, "optics": true}
        if scene == "infrared":
            given["wrong pupil"] = true.replace(obscuration=0.1, struts=0)
        labels = {"scene": scene, "stars": count}
        for name, known in given.items():
            field, outcome = _fit(stars, telescope, known)
            rows.append(labels | {"fit": name} | scoring.score(field, telescope) | outcome)
        rows.append(labels | {"fit": "photon limit"} | photon_limit(telescope, stars))
    shown = "scene", "stars", "fit", "kept", "pixel", "e", "size", "cpu_seconds"
    return Result(rows, {"optics": [{k: row[k] for k in shown if k in row} for row in rows]})


def spectra(bench: Bench) -> Result:
    """The PSF of a red star and of single wavelengths, from stars with a range of spectra."""
    telescope = Telescope.preset("euclid-vis", seed=3)
    stars, known = (
        simulate_stars(telescope, bench.plan.stars, snr=100, colour=(-2, 2)),
        optics_of(telescope),
    )
    nm, colours = known.wavelengths, stars.coordinates["colour"]
    plain = stars.replace(coordinates=None)
    chromatic = plain.replace(seds=(nm, (nm / nm.mean()) ** (2 * colours[:, None])))
    fits = {
        "no spectra": (plain, None),
        "spectra": (chromatic, None),
        "spectra and optics": (chromatic, known),
    }
    targets = {"red star": ((nm, (nm / nm.mean()) ** 3.6), {"colour": 1.8})} | {
        f"{line} nm": (([line], [1]), {"wavelength": line}) for line in (575, 725, 875)
    }
    rows: list[Row] = []
    for name, (given, prior) in fits.items():
        field = _fit(given, telescope, prior)[0]
        for target, (sed, truth) in targets.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RCAWarning)
                own = field.for_sed(None if field.spectra is None else sed)
            found = scoring.score(own, telescope, **truth)
            labels = {"fit": name, "spectrum": target, "warns": "yes" if caught else "no"}
            rows.append(labels | {measure: found[measure] for measure in ("pixel", "e", "size")})
    return Result(rows, {"spectra": rows})


def focus_steps(bench: Bench) -> Result:
    """Detectors with steps in focus and 40 stars each: one by one, together, and with optics."""
    detectors = Telescope(shape=(2048, 2048)).mosaic(bench.plan.mosaic)
    offsets = {name: detector.origin for name, detector in detectors.items()}
    first = next(iter(detectors.values()))
    rows: list[Row] = []
    for scene, snr in (("SNR 40", 40), ("survey", None)):
        stars = {name: simulate_stars(one, 40, snr=snr) for name, one in detectors.items()}
        planes = {"independent": {n: RCA(first.oversampling).fit(own) for n, own in stars.items()}}
        for name, known in (("joint", None), ("joint, optics", optics_of(first))):
            planes[name] = dict(
                fit_focal_plane(
                    stars,
                    offsets=offsets,
                    oversampling=first.oversampling,
                    optics=known,
                    validate=False,
                )
            )
        for name, fields in planes.items():
            rows.append({"scene": scene, "fit": name} | scoring.score_detectors(fields, detectors))
    return Result(rows, {"focus_steps": rows})
