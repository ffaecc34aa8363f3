"""The whole job on one simulated exposure, held against its truth."""

from __future__ import annotations

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from photutils.background import LocalBackground
from photutils.psf import PSFPhotometry
from scipy.spatial import KDTree

from ..fitting.image import fit_image
from ..interop.photutils_model import RCAPSF
from ..messages import get_logger
from ..model.field import PSFField
from ..simulate import SimulatedExposure, Telescope, simulate_exposure
from .scoring import score

log = get_logger(__name__)

_MIN_SEPARATION = 15  # pixels to the nearest source or edge, for a star to count as isolated


def run_demo(seed: int, width: int = 1024, stars: int = 300) -> dict[str, float]:
    """Simulate, fit and measure; return the counts and the errors."""
    log.info("Simulating a Euclid-like exposure with %d stars, galaxies and cosmic rays", stars)
    telescope = Telescope.preset("euclid-vis", seed=seed, shape=(width, width))
    exposure = simulate_exposure(
        telescope,
        stars=stars,
        galaxies=stars // 2,
        cosmic_rays=stars // 3,
        blends=0.05,
        flux=(3e3, 3e5),
    )
    field = fit_image(exposure.to_hdu())
    log.info("Running PSF photometry with photutils")
    counts = {
        "components": len(field.components),
        "used": int(np.sum(field.stars["used"])),
        "oversampling": field.oversampling,
    }
    return counts | score(field, telescope) | _photometry(field, exposure)


def _photometry(field: PSFField, exposure: SimulatedExposure) -> dict[str, float]:
    sources, data = exposure.sources, exposure.data
    xy = np.c_[sources["x"], sources["y"]]
    alone = KDTree(xy).query(xy, [2])[0][:, 0] > _MIN_SEPARATION
    inside = np.all((xy > _MIN_SEPARATION) & (xy < np.array(data.shape[::-1]) - _MIN_SEPARATION), 1)
    true = sources[alone & inside & (sources["kind"] == "star") & ~sources["saturated"]]
    photometry = PSFPhotometry(
        RCAPSF(field),
        7,
        aperture_radius=3,
        local_bkg_estimator=LocalBackground(10, _MIN_SEPARATION),
    )
    found = photometry(
        data,
        error=np.sqrt(data + exposure.header["RDNOISE"] ** 2),
        mask=exposure.defects,
        init_params=Table({"x": np.round(true["x"]), "y": np.round(true["y"])}),
    )
    # The model sums to one over its own image, so its flux leaves out the light beyond that.
    factor = field.oversampling
    axis = (np.arange(field.components.shape[-1]) - field.components.shape[-1] // 2) / factor
    enclosed = exposure.telescope.sample(true["x"], true["y"], axis, axis).sum((1, 2)) / factor**2
    error = np.array(found["flux_fit"] / (true["flux"] * enclosed) - 1)
    noise = np.random.default_rng(0).normal(
        0, found["flux_err"] / found["flux_fit"], (100, len(true))
    )
    offsets = np.hypot(found["x_fit"] - true["x"], found["y_fit"] - true["y"])
    return {
        "measured": len(true),
        "enclosed": float(enclosed.mean()),
        "flux_bias": float(np.median(error)),
        "flux_scatter": float(mad_std(error)),
        "flux_noise": float(mad_std(noise)),
        "position": float(np.median(offsets)),
    }
