import galsim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from rca_astro.benchmark import baselines, score
from rca_astro.benchmark.scoring import crop
from rca_astro.simulate import Telescope
from rca_astro.stars.container import Stars

POSITIONS = [(100, 3000), (2000, 50)]


@given(st.floats(-0.4, 0.4), st.floats(-0.4, 0.4), st.integers(-9, 9))
def test_centre_and_flux_do_not_count(dx, dy, exponent):
    telescope, axis = Telescope(), np.arange(-18, 19) / 2

    def model(x, y):
        return 10.0**exponent * telescope.sample(x, y, axis - dx, axis - dy)

    assert max(map(abs, score(model, telescope, POSITIONS).values())) < 2e-4


def test_known_errors_of_shape_are_recovered():
    # With so little seeing, the PSF is the jitter: a Gaussian, here of sigma 2 pixels.
    telescope = Telescope(
        seeing=0.1, moffat_beta=50, seeing_variation=0, jitter=0.2, oversampling=1
    )
    variance = 4 + 1 / 12 + 1 / (8 * 48 * (2 ** (1 / 50) - 1))  # jitter, pixel and Moffat
    wrong = galsim.Gaussian(sigma=np.sqrt(1.02 * variance)).shear(e1=0.03, e2=-0.04)
    image = wrong.drawImage(nx=31, ny=31, scale=1, method="no_pixel").array
    errors = score(lambda x, y: [image] * 2, telescope, POSITIONS)
    assert errors["e"] == pytest.approx(0.05, abs=2e-4)
    assert errors["plain_e"] == pytest.approx(0.05, abs=2e-4)
    assert errors["size_bias"] == pytest.approx(0.02, abs=1e-3)


def test_pixel_error_is_the_relative_rms():
    telescope = Telescope()
    truth = telescope.psf(*np.transpose(POSITIONS), radius=8)
    noisy = np.random.default_rng(0).normal(truth, 0.03 * np.sqrt(np.mean(truth**2)))
    assert score(lambda x, y: noisy, telescope, POSITIONS)["pixel"] == pytest.approx(0.03, rel=0.05)
    assert score(lambda x, y: 0 * noisy, telescope, POSITIONS)["pixel"] == 1


def test_a_small_model_is_padded_and_an_even_one_refused():
    assert crop(np.ones((1, 1, 5)), 1).tolist() == [[[0, 0, 0], [1, 1, 1], [0, 0, 0]]]
    with pytest.raises(ValueError, match="odd size"):
        crop(np.ones((1, 4, 4)), 1)


def test_gmra_follows_a_curve_that_pca_cannot():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 400)
    clean = np.c_[np.cos(angle), np.sin(angle)] @ np.linalg.qr(rng.normal(size=(25, 2)))[0].T
    clean = clean.reshape(-1, 5, 5)
    stars = Stars(rng.normal(clean, 0.01), rng.uniform(0, 999, (400, 2)), error=0.01)

    def error(model):
        return np.sqrt(np.mean((model(*stars.positions.T) - clean) ** 2))

    assert error(baselines.pca(stars, 1, components=1)) > 0.1
    assert error(baselines.gmra(stars, 1, dimension=1)) < 0.006
    # Two of the 25 dimensions keep that share of the noise, and the fitted axes a little more.
    assert error(baselines.pca(stars, 1, components=2)) == pytest.approx(0.003, rel=0.15)


def test_a_galsim_profile_is_a_truth():
    def model(sigma):
        edges = (np.arange(-20, 21) / 2 + [[-0.5], [0.5]]) / sigma
        line = np.diff(ndtr(edges), axis=0)[0]
        return lambda x, y: np.tile(np.outer(line, line), (len(x), 1, 1))

    truth, places = galsim.Gaussian(sigma=0.3), [[5, 5], [9, 9]]
    assert score(model(1.5), truth, places, pixel_scale=0.2)["pixel"] < 1e-3
    wider = score(model(1.65), lambda x, y: truth.dilate(5), places)
    assert wider["size_bias"] == pytest.approx((1.65**2 + 1 / 12) / (1.5**2 + 1 / 12) - 1, abs=0.01)
