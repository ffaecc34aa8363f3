"""Frames on which the sky, the PSF and the sources are easily taken for one another."""

import warnings

import numpy as np
import pytest
from astropy.stats import mad_std
from scipy import ndimage

from rca_astro import RCAPSF, RCAWarning, fit_image, measure

PLAIN = {"gain": 1.0, "keep_borders": True, "saturation": np.inf}


def test_vignetting_stays_out_of_total_fluxes(scope, rng):
    xy = scope.grid(rng, 240, 26)
    flux = 10 ** rng.uniform(3.7, 5.2, len(xy))
    y, x = np.mgrid[:240, :240] / 240 - 0.5
    flat, totals = rng.poisson(scope.draw(240, xy, flux) + 3000), []
    for image in (flat, flat - 360 * (x**2 + y**2)):  # with the same noise
        catalogue = measure(image, fit_image(image, **PLAIN), **PLAIN)
        totals.append(np.median(scope.match(catalogue, xy)[0]["flux_total"] / flux))
    assert totals[1] == pytest.approx(totals[0], abs=0.02)
    assert totals[1] == pytest.approx(1, abs=max(0.02, 2 * catalogue.meta["zero_point_err"]))


def test_faint_stars_on_bright_clouds_give_the_psf(scope):
    """The clouds are twenty times the noise, and as bright as the stars' peaks."""
    errors = []
    for rng in map(np.random.default_rng, range(6)):
        clouds = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 14)
        light = scope.draw(256, scope.grid(rng, 256, 30), 4e3) + 200 * clouds / clouds.std()
        with warnings.catch_warnings(action="ignore", category=RCAWarning):
            field = fit_image(rng.normal(light, 10), gain=0, validate=False)
        peak = RCAPSF(field).evaluate(128.0, 128.0, 1.0, 128, 128)
        errors.append(abs(peak / scope.profile(0, 0) - 1))
    assert np.sum(np.array(errors) < 0.1) >= 5


def test_a_ghost_beside_every_star_is_part_of_the_psf(scope, rng):
    xy = scope.grid(rng, 250, 45) + rng.uniform(-6, 6, (16, 2))
    flux = 10 ** rng.uniform(4.2, 5.2, len(xy))
    light = scope.draw(250, xy, 0.75 * flux) + scope.draw(250, xy + np.array([9, -10]), 0.25 * flux)
    image = rng.poisson(light + 200)
    catalogue = measure(image, fit_image(image, **PLAIN), **PLAIN)
    assert np.sum(catalogue["flags"] == 0) <= len(xy) + 1
    assert np.median(scope.match(catalogue, xy)[0]["flux_total"] / flux) == pytest.approx(1, 0.03)


def test_a_faded_neighbour_in_a_difference_takes_no_flux(scope, rng):
    xy = scope.grid(rng, 200, 40)
    light = scope.draw(200, xy, 4e3) - scope.draw(200, xy + np.array([3, 3]), 8e3)
    rows = measure(rng.normal(light, 15), scope.field, xy, fixed_positions=True, error=15, gain=0)
    assert np.median(rows["flux_total"][: len(xy)]) == pytest.approx(4e3, rel=0.04)


def test_a_star_listed_twice_has_its_flux_in_both_rows(scope, rng):
    xy = scope.grid(rng, 120, 40)
    image = rng.poisson(scope.draw(120, xy, 5e4) + 200)
    rows = measure(image, scope.field, np.r_[xy, xy[:1] + 0.1], **PLAIN)
    assert np.allclose(rows["flux_total"], 5e4, rtol=0.03)
    assert "blend" in rows["flag_names"][-1]


def test_a_mirror_or_a_margin_changes_no_flux(scope, rng):
    xy = rng.uniform(8, 172, (70, 2))
    image = rng.poisson(scope.draw(180, xy, 10 ** rng.uniform(3.5, 5, 70)) + 200).astype(float)
    plain = measure(image, scope.field, **PLAIN)
    plain = plain[plain["flags"] == 0]
    places = np.c_[plain["x_fit"], plain["y_fit"]]
    for other, there in [
        (image[:, ::-1], [179, 0] + [-1, 1] * places),
        (np.pad(image, 21, constant_values=np.nan), places + 21),
    ]:
        rows, found = scope.match(measure(other, scope.field, **PLAIN), there)
        assert found.all()
        assert np.all(abs(rows["flux_total"] - plain["flux_total"]) < plain["flux_total_err"])


@pytest.mark.parametrize("seed", range(2))
def test_a_second_image_beyond_the_fitted_core_is_part_of_the_psf(scope, seed):
    rng = np.random.default_rng(seed)
    xy = scope.grid(rng, 330, 50) + rng.uniform(-10, 10, (25, 2))
    flux = 10 ** rng.uniform(4, 5.2, len(xy))
    light = 0.8 * scope.draw(330, xy, flux) + 0.2 * scope.draw(330, np.add(xy, (20, 14)), flux)
    image = rng.poisson(light + 200)
    catalogue = measure(image, fit_image(image, gain=1, validate=False), gain=1)
    assert len(catalogue) <= len(xy) + 1
    rows = scope.match(catalogue, xy, 8)[0]
    assert np.median(rows["flux_total"] / flux) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_blends_do_not_widen_the_psf_of_a_shallow_crowd(scope):
    """One star in four square FWHM, and none above a signal-to-noise ratio of 60."""
    errors = []
    for rng in map(np.random.default_rng, range(5)):
        flux = 1 / (rng.uniform(size=2000) ** 1.2 / 500 + 1 / 8000)
        image = rng.poisson(scope.draw(270, rng.uniform(0, 269, (2000, 2)), flux) + 200)
        field = fit_image(image, gain=1, validate=False)
        errors.append((field.fwhm(135, 135) / scope.field.fwhm(0, 0)) ** 2 - 1)
    assert np.sum(np.abs(errors) < 0.06) >= 4


def test_errors_in_a_crowd_are_honest_and_flags_are_rare(scope, rng):
    xy, flux = rng.uniform(0, 199, (800, 2)), 400 * rng.uniform(1e-3, 1, 800) ** -1.0
    catalogue = measure(rng.poisson(scope.draw(200, xy, flux) + 200), scope.field, gain=1)
    rows, found = scope.match(catalogue, xy[flux > 2000])
    pulls = ((rows["x_fit"].value - xy[flux > 2000, 0]) / rows["x_err"].value)[found]
    assert mad_std(pulls) == pytest.approx(1, abs=0.25)
    assert np.mean(catalogue["flags"] != 0) < 0.2
