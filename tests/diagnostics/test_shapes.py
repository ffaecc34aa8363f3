import galsim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rca_astro.diagnostics.shapes import adaptive_moments, paper_errors, plain_moments


def gaussian(e1=0.0, e2=0.0, sigma=1.0, oversampling=3):
    profile = galsim.Gaussian(sigma=sigma).shear(e1=e1, e2=e2).shift(0.2, -0.1)
    size = {"nx": 21 * oversampling, "ny": 19 * oversampling, "scale": 1 / oversampling}
    return profile.drawImage(**size, method="no_pixel", dtype=float).array


@given(st.floats(-0.3, 0.3), st.floats(-0.3, 0.3), st.integers(2, 4), st.integers(-12, 12))
def test_moments_of_a_gaussian_have_galsims_signs(e1, e2, oversampling, exponent):
    image = 10.0**exponent * gaussian(e1, e2, 1.2, oversampling)
    size = 1.2 * np.sqrt(2)
    assert_allclose(adaptive_moments(image, oversampling), (e1, e2, size), atol=1e-5)
    stretched = size / (1 - e1**2 - e2**2) ** 0.25
    assert_allclose(plain_moments(image, oversampling), (e1, e2, stretched), atol=1e-5)


@pytest.mark.parametrize("moments", [plain_moments, adaptive_moments])
def test_an_image_without_moments_gives_nan_and_spares_the_rest(moments):
    good = gaussian(0.1)
    e1 = moments([[good, 0 * good], [-good, np.nan * good]]).e1
    assert_allclose(e1, [[0.1, np.nan], [np.nan, np.nan]], atol=1e-5)


def test_paper_errors_match_their_definitions():
    truth = np.array([gaussian()] * 4)
    found = np.array([gaussian(0.03), gaussian(0, 0.04), gaussian(sigma=1.1), gaussian(sigma=0.9)])
    errors = paper_errors(found, truth, 3)
    assert errors["E_gamma"] == pytest.approx(0.07 / 4, abs=1e-6)
    assert errors["B_gamma"] == pytest.approx(0.07, abs=1e-6)  # orthogonal errors add up
    assert errors["E_S"] == pytest.approx(0.2 * np.sqrt(2) / 4, abs=5e-4)
    assert errors["sigma_S"] == pytest.approx(0.1, abs=5e-4)
    assert paper_errors(0.8 * truth, truth)["nmse"] == pytest.approx(0.04)
    assert np.isnan(paper_errors(0 * truth, truth)["B_gamma"])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="ny, nx"):
        plain_moments([1, 2])
    with pytest.raises(ValueError, match="oversampling"):
        adaptive_moments(gaussian(), 0)
    with pytest.raises(ValueError, match="one shape"):
        paper_errors(np.ones((2, 3, 3)), np.ones((2, 5, 5)))
