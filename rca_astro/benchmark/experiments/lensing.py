"""The bias that each method's PSF gives a shear, on fields with faint stars and binaries."""

from __future__ import annotations

import numpy as np
from scipy import signal, spatial

from ...diagnostics.shapes import adaptive_moments
from ...simulate import Telescope, simulate_stars
from ...stars.container import Stars
from .. import methods
from ..results import Result, group
from ..trials import Bench, Row, StarSample

#: In arcseconds, a galaxy's half-light radius and a binary's widest separation; then the stars'
#: range of flux, which gives signal-to-noise ratios from about 13 to 400.
_SCENES = {"euclid-vis": (0.25, 0.05, (500, 2e5)), "seeing": (0.45, 0.25, (1300, 2e5))}
_BINARY_FRACTION = 0.3
_SHEARS = 0.02 * np.array([1, -1, 1j, -1j])
_NEAR, _FAR = 60.0, 300.0  # arcseconds: the scales of Rubin's needs
_MEASURES = ("m", "c", "mean size", "mean e", "rms size", "rms e", "rho1 near", "rho1 far")
_NEEDS = {
    "euclid-vis": {"m": 2e-3, "c": 1.5e-4, "rms size": 1e-3, "rms e": 2e-4},
    "seeing": {"rho1 near": 2e-5, "rho1 far": 1e-7},
}


def stars_with_binaries(
    telescope: Telescope, count: int, flux: tuple[float, float], widest: float
) -> Stars:
    """A survey's stars, some of them pairs up to `widest` pixels apart."""
    stars = simulate_stars(telescope, count, snr=None, flux=flux)
    rng = np.random.default_rng([telescope.seed, 5])
    rows = np.flatnonzero(rng.random(count) < _BINARY_FRACTION)
    ratio = rng.uniform(0.1, 1, len(rows))
    apart = rng.uniform(0, widest, len(rows)) * np.exp(2j * np.pi * rng.random(len(rows)))
    x, y, total = (stars.columns[name][rows] for name in ("x_true", "y_true", "flux_true"))
    steps = np.arange(stars.stamps.shape[1]) - stars.stamps.shape[1] // 2
    dx, dy = (np.round(stars.positions[rows]) - np.c_[x, y]).T[:, :, None] + steps

    def light(share: np.ndarray, shift: np.ndarray) -> np.ndarray:
        unit = telescope.sample(x, y, dx - shift.real[:, None], dy - shift.imag[:, None])
        return (share * total)[:, None, None] * unit

    share, stamps = ratio / (1 + ratio), np.array(stars.stamps)
    stamps[rows] += light(1 - share, -share * apart) + light(share, (1 - share) * apart)
    stamps[rows] -= light(np.ones(len(rows)), 0 * apart)
    return stars.replace(stamps=stamps)


def shear_bias(psfs: np.ndarray, truth: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Each place's m and complex c, for galaxies seen through `truth` and measured with `psfs`.

    They are round exponential discs of half-light `radius` in samples, with no noise, and the
    estimator is GalSim's re-Gaussianisation.
    """
    import galsim

    side = 2 * int(6 * radius) + 1
    found = np.empty((len(psfs), len(_SHEARS)), complex)
    for k, shear in enumerate(_SHEARS):
        disc = galsim.Exponential(half_light_radius=radius).shear(g1=shear.real, g2=shear.imag)
        galaxy = disc.drawImage(nx=side, ny=side, scale=1, method="no_pixel").array
        for i, (psf, true) in enumerate(zip(psfs, truth, strict=True)):
            images = signal.fftconvolve(galaxy, true), np.ascontiguousarray(psf)
            shape = galsim.hsm.EstimateShear(*map(galsim.Image, images), strict=False)
            failed = shape.correction_status != 0
            found[i, k] = np.nan if failed else (shape.corrected_e1 + 1j * shape.corrected_e2) / 2
    return np.mean((found / _SHEARS).real, 1) - 1, found.mean(1)


def _errors(scene: StarSample, psfs: np.ndarray, truth: np.ndarray, radius: float) -> Row:
    """What the `psfs` add to the bias that the true ones leave; and their errors in shape."""
    telescope = scene.telescope
    samples = radius / telescope.pixel_scale * telescope.oversampling
    (m, c), (own_m, own_c) = (shear_bias(one, truth, samples) for one in (psfs, truth))
    ours, true = adaptive_moments(psfs), adaptive_moments(truth)
    size, shape = (ours.size / true.size) ** 2 - 1, ours.e1 - true.e1 + 1j * (ours.e2 - true.e2)
    apart = spatial.distance.pdist(scene.positions) * telescope.pixel_scale
    products = np.outer(shape, shape.conj()).real[np.triu_indices(len(shape), 1)]
    values = (
        np.mean(m - own_m), abs(np.mean(c - own_c)), size.mean(), abs(shape.mean()),
        np.sqrt(np.mean(size**2)), np.sqrt(np.mean(abs(shape) ** 2) / 2),
        products[apart < _NEAR].mean(), products[apart > _FAR].mean(),
    )  # fmt: skip
    own = {"true m": float(own_m.mean()), "true c": float(abs(own_c.mean()))}
    return dict(zip(_MEASURES, map(float, values), strict=True)) | own


def shear(bench: Bench) -> Result:
    """Shear bias, mean errors and rho statistics, on Euclid-like and ground-based fields."""
    rows: list[Row] = []
    count = bench.plan.survey_stars
    for name, (radius, widest, flux) in _SCENES.items():
        for seed in range(30, 30 + max(bench.plan.repeats // 4, 1)):
            telescope = Telescope.preset(name, seed=seed)
            stars = stars_with_binaries(telescope, count, flux, widest / telescope.pixel_scale)
            scene, degree = StarSample(telescope, stars), bench.plan.degrees(count)[:1]
            # Piff's own grid suits well-sampled stars, and the tuned one would outgrow their stamps
            undersampled = telescope.oversampling > 1
            piff = methods.tuned_piff(degree, telescope, count) if undersampled else [methods.PIFF]
            peers = [*methods.tuned_psfex(degree, telescope), *piff]
            for method in (methods.DEFAULT, *peers, *bench.extra):
                trial = bench.trial(scene, method)
                rows.append({"telescope": name, "seed": seed} | trial.row)
                if trial.images is not None and trial.truth is not None:
                    rows[-1] |= _errors(scene, trial.images, trial.truth, radius)
    return Result(rows, {"shear": _summary(rows)})


def _summary(rows: list[Row]) -> list[Row]:
    """For each telescope the survey's needs, the estimator's own bias, and each method's means."""
    summary: list[Row] = []
    for (name,), scene in group(rows, "telescope").items():

        def mean(members: list[Row], measure: str) -> float:
            return float(np.mean([row.get(measure, np.nan) for row in members]))

        by_method = group(scene, "method")
        ours = by_method[(methods.DEFAULT.name,)]
        cells = {
            "needed": _NEEDS[name],
            "True PSF": {"m": mean(ours, "true m"), "c": mean(ours, "true c")},
        } | {key[0]: {k: mean(members, k) for k in _MEASURES} for key, members in by_method.items()}
        summary += [
            {"telescope": name, "method": method} | {k: own.get(k, np.nan) for k in _MEASURES}
            for method, own in cells.items()
        ]
    return summary
