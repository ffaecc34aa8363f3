import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rca_astro.diagnostics.checks import run_checks
from rca_astro.diagnostics.residuals import Core, measure
from rca_astro.diagnostics.shapes import adaptive_moments

SMALL = st.floats(-0.04, 0.04)


def residuals(field, stars):
    return measure(field, stars, Core.of(field, stars))


@given(fwhm=st.floats(1.3, 3.5), size=SMALL, e1=SMALL, e2=SMALL)
def test_recovers_known_distortion_at_every_phase(
    gaussian_field, gaussian_stars, fwhm, size, e1, e2
):
    truth = {"size": size, "e1": e1, "e2": e2}
    stars = gaussian_stars(12, fwhm, flux=1e6, noise=1.0, change=lambda _: truth)
    table = residuals(gaussian_field(fwhm), stars).table
    for name, value in truth.items():
        np.testing.assert_allclose(table[f"d{name}"], value, atol=0.005)


def test_works_where_native_adaptive_moments_fail(gaussian_field, gaussian_stars):
    stars = gaussian_stars(30, 1.3, flux=1e6, noise=1.0, change=lambda _: {"e1": 0.05})
    assert np.mean(np.abs(adaptive_moments(stars.stamps).e1 - 0.05) < 0.02) < 0.5
    np.testing.assert_allclose(residuals(gaussian_field(1.3), stars).table["de1"], 0.05, atol=0.005)


def test_equals_adaptive_moments_on_well_sampled_noisy_stars(gaussian_field, gaussian_stars):
    stars = gaussian_stars(400, 3.5, flux=6000.0)
    table, native = residuals(gaussian_field(3.5), stars).table, adaptive_moments(stars.stamps)
    assert np.std(table["de2"]) > 0.01
    assert np.mean(np.abs(table["de2"] - native.e2) < 0.004) > 0.99
    size = native.size**2 / (2 * (3.5 / 2.3548) ** 2) - 1
    # Sizes differ by the noise of the sky level, which adaptive moments take as known.
    assert np.std(table["dsize"] - size) < 0.5 * np.std(size)
    assert abs(np.mean(table["dsize"] - size)) < 0.003


def test_errors_match_the_scatter(gaussian_field, gaussian_stars):
    table = residuals(gaussian_field(), gaussian_stars(600)).table
    for name in ("dsize", "de1", "de2"):
        assert np.std(table[name] / table[f"{name}_error"]) == pytest.approx(1, abs=0.12)


def test_what_lies_under_a_mask_has_no_effect(gaussian_field, gaussian_stars):
    stars = gaussian_stars(10, 3.0, flux=1e6, noise=1.0, change=lambda _: {"size": 0.03})
    mask = np.zeros(stars.stamps.shape, bool)
    mask[:, 7, 8] = True
    dirty = stars.replace(stamps=np.where(mask, 1e9, stars.stamps), mask=mask)
    table = residuals(gaussian_field(3.0), dirty).table
    np.testing.assert_allclose(table["dsize"], 0.03, atol=0.002)


@pytest.mark.parametrize("fwhm", [1.6, 3.5])
def test_shared_pattern_is_the_relative_pixel_error(gaussian_field, gaussian_stars, fwhm):
    model, truth = (gaussian_field(fwhm, e1=e1).psf(0, 0) for e1 in (0.0, 0.15))
    stars = gaussian_stars(200, fwhm, change=lambda _: {"e1": 0.15})
    found = residuals(gaussian_field(fwhm), stars)
    checks = run_checks(found.table, found.patterns, [])
    (value,) = checks["value"][(checks["quantity"] == "pattern") & (checks["against"] == "all")]
    assert value == pytest.approx(np.linalg.norm(truth - model) / np.linalg.norm(model), rel=0.12)
