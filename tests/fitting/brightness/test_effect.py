"""The change of the PSF with flux, against GalSim's model of a detector."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rca_astro import RCA, StarFlag, Stars, fit_image
from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.fitting.brightness.patterns import patterns
from rca_astro.simulate.detector import deflect

STEPS = np.arange(-9, 10)


def star(dx=0.0, dy=0.0):
    return 2 / (np.pi * 12) * (1 + ((STEPS - dx) ** 2 + (STEPS[:, None] - dy) ** 2) / 12) ** -3


def observed(detector, seed=0, count=90):
    rng = np.random.default_rng(seed)
    xy, flux = rng.uniform(0, 1000, (count, 2)), np.geomspace(2e4, 1e6, count)
    light = [detector(f * star(*(p - p.round()))) for p, f in zip(xy, flux, strict=True)]
    return Stars(rng.poisson(np.add(light, 100)) - 100.0, xy, error=10.0, gain=1.0)


def size_against(image, truth):
    return float(adaptive_moments(image).size / adaptive_moments(truth).size) ** 2 - 1


@pytest.mark.parametrize(
    "detector",
    [lambda light: deflect(light, 5e-7, np.inf), lambda light: light * (1 - 1e-6 * light)],
    ids=["brighter-fatter", "non-linear"],
)
def test_faint_and_bright_psfs_are_both_recovered(detector):
    bright, errors = detector(1e6 * star()), []
    for seed in range(4):
        stars = observed(detector, seed)
        field = fit_image(stars, oversampling=1, validate=False)
        found = field.meta["brightness"]
        assert found["modelled"] and found["flux"] < found["flux_limit"] <= 2 * found["flux"]
        faint_error = size_against(field.psf(500, 500), star())
        bright_error = size_against(field.psf(500, 500, flux=bright.sum()), bright)
        change_error = found["size_change"] / size_against(bright, star()) - 1
        errors.append([faint_error, bright_error, change_error])
    assert size_against(RCA(1).fit(stars).psf(500, 500), star()) > 0.007
    # One frame's noise is about 0.0015 in the sizes, and 7% of the change.
    np.testing.assert_array_less(np.sqrt(np.mean(np.square(errors), 0)), [0.003, 0.003, 0.12])


@pytest.mark.parametrize("seed", range(3))
def test_linear_detector_keeps_the_plain_fit(seed):
    stars = observed(lambda light: light, seed)
    field = fit_image(stars, oversampling=1, validate=False)
    found = field.meta["brightness"]
    assert field.brightness is None and found["flux_limit"] is None
    assert abs(found["size_change"]) < 3 * found["size_change_error"] < 0.01
    np.testing.assert_array_equal(field.components, RCA(1).fit(stars).components)


def test_saturation_with_no_flag_sets_the_limit():
    onset = 5e5
    stars = observed(lambda light: np.minimum(light, onset * star().max()))
    field = fit_image(stars, oversampling=1, validate=False)
    limit, table = field.meta["brightness"]["flux_limit"], field.stars
    assert 0.6 * onset < limit < 1.3 * onset
    assert all(table["flags"][table["flux"] > 1.01 * limit] & StarFlag.NONLINEAR)
    assert abs(size_against(field.psf(500, 500), star())) < 0.003


def test_few_stars_are_not_tested():
    field = fit_image(observed(lambda light: light, count=8), oversampling=1, validate=False)
    assert field.meta["brightness"]["size_change"] is None


@given(st.integers(0, 1000), st.integers(1, 3))
def test_patterns_keep_the_flux(seed, oversampling):
    images = np.random.default_rng(seed).random((2, 9, 12))
    np.testing.assert_allclose(patterns(images, oversampling).sum((2, 3)), 0, atol=1e-12)
