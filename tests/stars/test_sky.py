import numpy as np
import pytest
from astropy.nddata import extract_array
from hypothesis import given
from hypothesis import strategies as st

from rca_astro import read_exposure
from rca_astro.stars.maps import cut
from rca_astro.stars.sky import infer_gain, make_frame


@given(st.integers(-3, 22), st.integers(-3, 13), st.integers(7, 12))
def test_cut_agrees_with_astropy(x, y, size):
    image = np.arange(240.0).reshape(12, 20)
    wanted = extract_array(image, (size, size), (y, x), fill_value=-1)
    np.testing.assert_array_equal(cut(image, np.array([[x + 0.3, y - 0.3]]), size, -1)[0], wanted)


@pytest.mark.parametrize("shape", [(200, 333), (30, 400)])
def test_sky_and_noise_follow_gradients(shape):
    sky, noise = np.linspace(0, 2, shape[1]), np.linspace(1, 1.5, shape[1])
    image = np.random.default_rng(0).normal(sky, noise, shape).astype(np.float32)
    frame = make_frame(read_exposure(image, keep_borders=True), None, [])
    found, scatter = frame.sky[:] * frame.scale, frame.error[:] * frame.scale
    np.testing.assert_allclose(frame.data * frame.scale + found, image, atol=1e-5)
    assert abs(found - sky).max() < 0.12
    assert abs(scatter / noise - 1).max() < 0.08


@pytest.mark.parametrize(("gain", "accuracy"), [(0.5, 0), (4, 0), (2, 0.01), (None, 0)])
def test_gain_from_residuals(gain, accuracy):
    rng = np.random.default_rng(0)
    light, error = 10 ** rng.uniform(0, 4.5, 50_000), np.full(50_000, 5.0)
    variance = error**2 + (light / gain if gain else 0) + (accuracy * light) ** 2
    found = infer_gain(rng.normal(0, np.sqrt(variance)), light, error)
    assert found == (gain and pytest.approx(gain, rel=0.06))
