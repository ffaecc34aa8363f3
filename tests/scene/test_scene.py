"""A scene alone, and as the fit and the catalogue share it, against a known truth."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import extract_array
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.aperture import CircularAperture

from rca_astro import Scene, fit_image, measure
from rca_astro.scene.noise import Noise, NoiseSample
from rca_astro.scene.planes import binned, cut


@given(st.integers(-3, 22), st.integers(-3, 13), st.sampled_from([7, 8, 13, 14, 37, 40]))
def test_cut_agrees_with_astropy(x, y, size):
    image = np.arange(240.0).reshape(12, 20)
    wanted = extract_array(image, (size, size), (y, x), fill_value=-1)
    assert_array_equal(cut(image, np.array([[x + 0.3, y - 0.3]]), size, -1)[0], wanted)


@given(st.integers(1, 5), st.integers(5, 23), st.integers(5, 23))
def test_binning_is_a_sum_over_blocks(factor, ny, nx):
    image = np.random.default_rng(0).random((ny, nx))
    whole = image[: ny - ny % factor, : nx - nx % factor]
    assert_allclose(
        binned(image, factor), whole.reshape(ny // factor, factor, -1, factor).sum((1, 3))
    )


@pytest.mark.parametrize("shape", [(200, 333), (30, 400)])
def test_first_sky_and_noise_follow_gradients(shape):
    sky, noise = np.linspace(0, 2, shape[1]), np.linspace(1, 1.5, shape[1])
    scene = Scene(np.random.default_rng(0).normal(sky, noise, shape), keep_borders=True)
    assert abs(scene.sky() - sky).max() < 0.15
    assert abs(np.sqrt(scene.noise.sky_variance) * scene.scale / noise - 1).max() < 0.12


@pytest.mark.parametrize(
    ("gain", "stated", "error"),
    [(0.5, 0, 0), (4, 0, 0), (2, 0, 0.01), (2, 2.2, 0), (2, 9, 0), (0, 0, 0)],
)
def test_gain_and_psf_error_from_residuals(gain, stated, error):
    rng, count = np.random.default_rng(0), 50_000
    light, ones = 10 ** rng.uniform(0, 4.5, count), np.ones(count)
    variance = 25 + (light / gain if gain else 0) + (error * light) ** 2
    squares = rng.normal(0, np.sqrt(variance)) ** 2
    sample = NoiseSample(squares, 25 * ones, light, light, ones, np.zeros(count, int), 1.0)
    header = 1 / stated if stated else 0
    found = Noise(ones, 1.0, header).calibrated(sample, header)
    expected = header if stated == 2.2 else 1 / gain if gain else 0  # a header nearly right stands
    assert found.inverse_gain == pytest.approx(expected, rel=0.08)
    assert found.psf_error.core == pytest.approx(error, abs=0.002)


def test_a_scene_takes_an_image_apart(scope, rng):
    xy = np.r_[scope.grid(rng, 160, 32), [[39.3, 35.2]]]
    flux = np.r_[np.geomspace(2e4, 2e5, len(xy) - 1), 5e4]
    sky = 300 - 2e-3 * np.sum((np.indices((160, 160)) - 70.0) ** 2, 0)
    image = rng.poisson(scope.draw(160, xy, flux) + sky)
    scene = Scene(image, scope.field, gain=1)
    scene.fit()
    assert_allclose(scene.sources["flux"], np.sort(flux)[::-1], rtol=0.03)
    assert abs(scene.sky() - sky).mean() < 0.7
    assert_allclose(scene.sky() + scene.render() + scene.residual(), image, atol=0.02)

    stamps = scene.stamps(xy[:1], 25)
    x, y = xy[0].round().astype(int)
    alone = scope.draw(160, xy[:1], flux[0])[y - 12 : y + 13, x - 12 : x + 13]
    assert stamps.neighbours.sum() > 0.8 * flux[-1]
    assert np.std((stamps.data[0] - alone) / np.sqrt(stamps.error[0] ** 2 + alone)) < 1.1


def test_a_scene_with_no_psf_says_how_to_give_one():
    with pytest.raises(ValueError, match="use_psf"):
        Scene(np.random.default_rng(0).normal(size=(40, 40))).fit()


def test_the_fit_and_the_catalogue_find_one_gain_and_refute_the_header(scope, rng):
    xy = scope.grid(rng, 200, 20)
    image = rng.poisson(scope.draw(200, xy, 10 ** rng.uniform(3.7, 5.6, len(xy))) + 200) / 4
    hdu = fits.PrimaryHDU(image, fits.Header({"GAIN": 1.0}))
    field = fit_image(hdu, validate=False)
    gains = field.meta["stars"]["gain"], measure(hdu, field).meta["gain"]
    assert_allclose(gains, 4, rtol=0.2)
    assert gains[0] == pytest.approx(gains[1], rel=0.1)
    # Nothing passes from the fit to the catalogue of another array.
    assert measure(image / 100, field).meta["gain"] == pytest.approx(400, rel=0.2)
    field = fit_image(image, validate=False)
    assert measure(image, field).meta["gain"] == pytest.approx(field.meta["stars"]["gain"])


def test_the_catalogue_goes_on_from_the_scene_of_the_fit(scope, rng):
    xy = scope.grid(rng, 200, 20)
    flux = 10 ** rng.uniform(3.3, 5.3, len(xy))
    image = rng.poisson(scope.draw(200, xy, flux) + 200)
    scene = Scene(image, gain=1)
    field = fit_image(scene, validate=False)
    assert len(scene.sources) >= len(xy)
    for positions in (xy[::2], None):  # a list leaves no trace in the next catalogue
        again, fresh = measure(scene, field, positions), measure(image, field, positions, gain=1)
        assert len(again) == len(fresh) == len(xy if positions is None else positions)
        assert np.all(abs(again["flux_fit"] - fresh["flux_fit"]) < 0.5 * fresh["flux_err"])
    with pytest.raises(ValueError, match="give its options to Scene"):
        measure(scene, field, gain=2)


def test_a_masked_margin_changes_no_flux_and_its_listed_rows_say_masked(scope, rng):
    xy = scope.grid(rng, 160, 20)
    image = rng.poisson(scope.draw(160, xy, 5e3) + np.linspace(100, 300, 160)).astype(float)
    plain = measure(image, scope.field, xy, gain=1)
    padded = np.pad(image, 37, constant_values=np.nan)
    rows = measure(padded, scope.field, np.r_[xy + 37, [[9, 9]]], gain=1, origin=(-37, -37))
    assert np.all(abs(rows["flux_fit"][:-1] - plain["flux_fit"]) < 0.05 * plain["flux_err"])
    assert "masked" in rows["flag_names"][-1] and np.isnan(rows["flux_fit"][-1])


def test_a_confused_field_is_searched_as_deep_at_its_edges(scope, rng):
    xy, flux = rng.uniform(0, 199, (1500, 2)), 300 * rng.uniform(0.002, 1, 1500) ** -1.1
    scene = Scene(rng.poisson(scope.draw(200, xy, flux) + 20), scope.field, gain=1)
    scene.search()
    found = np.c_[scene.sources["x"], scene.sources["y"]]
    outer, true = (np.mean(abs(one - 99.5).max(1) > 70) for one in (found, xy))
    assert outer == pytest.approx(true, abs=0.04) and len(found) > 600


def test_bright_stars_whose_width_scatters_do_nearly_as_well_as_in_an_aperture(scope, rng):
    """With the sky's weights, their fluxes would scatter by 3%, as their widths do."""
    xy, widths = scope.grid(rng, 330, 33), [type(scope)(2.91), type(scope)(3.09)]
    light = rng.poisson(sum(one.draw(330, xy[k::2], 1e6) for k, one in enumerate(widths)) + 1e4)
    rows = measure(light, scope.field, xy, gain=1)
    sums = [mask.get_values(light - 1e4).sum() for mask in CircularAperture(xy, 6).to_mask()]
    assert np.std(rows["flux_fit"]) < 1.5 * np.std(sums)
