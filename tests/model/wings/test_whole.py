"""Wings that are extrapolated from a PSF image, against Moffat profiles in closed form."""

import pickle
from dataclasses import replace

import galsim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.aperture import CircularAperture
from scipy import ndimage

from rca_astro import RCAPSF, PSFField
from rca_astro.model.brightness import Brightness
from rca_astro.model.wings import wings_of
from rca_astro.numerics.weightmap import WeightMap

CORE = 2.5  # pixels
STEPS = np.arange(-24, 25) / 2


def moffat(dx, dy, beta, core=CORE):
    return (beta - 1) / (np.pi * core**2) * (1 + (dx**2 + dy**2) / core**2) ** -beta


def field_of(image, **more):
    image = 4 * image / image.sum()
    meta = {"stars": {"image_shape": (100, 100)}}
    return PSFField(image[None], WeightMap.constant([1.0]), 2, meta=meta, **more)


@pytest.fixture(scope="module")
def field():
    return field_of(moffat(STEPS, STEPS[:, None], 2))


@pytest.mark.parametrize("beta", [1.75, 2, 3, 6])
def test_extrapolated_total_is_within_its_error(beta):
    image = moffat(STEPS, STEPS[:, None], beta)
    wings = wings_of(field_of(image))
    total, error = wings.total(50, 50)
    assert abs(total - 4 / image.sum()) < 1.5 * error < 0.003 + total - 1
    assert wings.measured_radius == 0 and "extrapolated" in wings.note


def test_noise_at_the_rim_is_no_halo():
    image = np.exp(-(STEPS**2 + STEPS[:, None] ** 2) / 4)
    image += np.random.default_rng(0).normal(0, 1e-4, image.shape)
    assert wings_of(field_of(image)).total(50, 50)[0] == pytest.approx(1, abs=0.003)


def test_a_glow_in_the_psf_image_is_not_carried_on_but_stays_in_the_error():
    image = moffat(STEPS, STEPS[:, None], 3) + 5e-4
    total, error = wings_of(field_of(image)).total(50, 50)
    assert total - 1 < min(0.15, error)


def test_wide_psf_joins_the_core_and_adds_up(field):
    wide = field.draw(50, 50, size=401, wings=True)
    steps = np.arange(-200.0, 201)
    ratio = wide[200, 200:221] / moffat(steps[200:221], 0, 2)
    assert abs(np.diff(ratio)).max() < 0.06 and abs(ratio[:12] - 1).max() < 0.05
    inside = wide[np.hypot(steps, steps[:, None]) < 150].sum()
    assert field.encircled_energy(50, 50, 150, total=True) == pytest.approx(inside, abs=3e-4)
    assert field.encircled_energy(50, 50, 1e7, total=True) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("radius", [2.0, 5.0, 30.0])
def test_aperture_correction_undoes_photutils_apertures(field, radius):
    y, x = np.mgrid[:100, :100]
    model = RCAPSF(field, wings=True)
    places = 50 + np.array([(i, j) for i in (0, 1, 2) for j in (0, 1, 2)]) / 3
    sums = [
        CircularAperture(at, radius).to_mask().multiply(model.evaluate(x, y, 1.0, *at)).sum()
        for at in places
    ]
    factor, error = field.aperture_correction(50, 50, radius)
    assert factor * np.mean(sums) == pytest.approx(1, abs=1e-3)
    assert abs(factor - (1 + CORE**2 / radius**2)) < 2 * error + 0.05 * (radius < 3)


def test_aperture_needs_a_radius(field):
    with pytest.raises(ValueError, match="over 0 pixels"):
        field.aperture_correction(50, 50, 0)


@pytest.fixture(scope="module")
def swelling(field):
    wider = field_of(moffat(STEPS, STEPS[:, None], 2, 1.05 * CORE))
    change = Brightness((wider.components - field.components) / 1e5, 1e5, 10.0)
    return field.replace(brightness=change), wider


def test_flux_gives_the_bright_psf_only_on_request(field, swelling):
    changing, wider = swelling
    y, x = np.mgrid[45:56, 45:56]

    def drawn(one, flux, **options):
        return RCAPSF(one, flux=flux, x_0=50.2, y_0=49.7, **options)(x, y) / flux

    np.testing.assert_array_equal(changing.psf(50, 50), field.psf(50, 50))
    np.testing.assert_allclose(changing.psf(50, 50, flux=[1e5, 1e9]), wider.psf([50] * 2, 50))
    np.testing.assert_allclose(drawn(changing, 1e5), drawn(field, 1e5))
    np.testing.assert_allclose(drawn(changing, 1e5, brightness=True), drawn(wider, 1e5))


def test_derivatives_with_wings_and_brightness(swelling):
    model = pickle.loads(pickle.dumps(RCAPSF(swelling[0], wings=True, brightness=True)))
    y, x = np.mgrid[30:70, 30:70].reshape(2, -1)
    at = np.array([4e4, 50.21, 49.68])
    for slope, step in zip(model.fit_deriv(x, y, *at), np.diag([100, 1e-2, 1e-2]), strict=True):
        change = model.evaluate(x, y, *at + step) - model.evaluate(x, y, *at - step)
        np.testing.assert_allclose(slope, change / (2 * step.sum()), 0.02, 2e-5 * abs(slope).max())


def test_galsim_draws_the_same_wings(swelling):
    field = swelling[0]
    profile = field.to_galsim(50, 50, wings=True, flux=1e5)
    assert isinstance(profile, galsim.GSObject) and profile.flux == pytest.approx(0.998, abs=0.002)
    drawn = profile.drawImage(nx=61, ny=61, scale=1, method="no_pixel").array
    y, x = np.mgrid[20:81, 20:81]
    wanted = RCAPSF(field, wings=True, brightness=True).evaluate(x, y, 1e6, 50, 50) / 1e6
    np.testing.assert_allclose(drawn, wanted, rtol=0.01)


def test_wings_and_brightness_survive_the_file(swelling, tmp_path):
    field = swelling[0].replace(wings=wings_of(swelling[0]))
    field.write(tmp_path / "psf.fits")
    read = PSFField.read(tmp_path / "psf.fits")
    images = (one.draw(50, 50, size=61, wings=True, flux=5e4) for one in (field, read))
    np.testing.assert_array_equal(*images)


@given(st.integers(0, 2**32), st.floats(-30, 30))
def test_the_pattern_is_interpolated_as_scipy_does(seed, dy):
    rng = np.random.default_rng(seed)
    round_ = wings_of(field_of(moffat(STEPS, STEPS[:, None], 2.5)))
    wings, dx = replace(round_, pattern=rng.normal(size=(41, 41))), rng.uniform(-30, 30, 50)
    places = [np.full(50, dy + 20), dx + 20]
    wanted = ndimage.map_coordinates(wings.pattern, places, order=1, mode="grid-constant")
    added = wings.halo(50, 50, dx, dy) - round_.halo(50, 50, dx, dy)
    np.testing.assert_allclose(added, wanted, atol=1e-5)
