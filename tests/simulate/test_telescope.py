import galsim
import numpy as np
import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.simulate import Telescope


def draw(profile, telescope, oversampling, radius=6):
    parts = [profile, galsim.Pixel(telescope.pixel_scale)]
    parts += [galsim.Gaussian(sigma=telescope.jitter)] if telescope.jitter else []
    n, scale = 2 * radius * oversampling + 1, telescope.pixel_scale / oversampling
    image = galsim.Convolve(parts).drawImage(nx=n, ny=n, scale=scale, method="no_pixel")
    return image.array * oversampling**2


def test_psf_is_galsims_optical_psf():
    telescope, nm = Telescope(seed=4), 600
    optics = galsim.OpticalPSF(
        lam=nm,
        diam=telescope.diameter,
        obscuration=telescope.obscuration,
        nstruts=telescope.struts,
        strut_thick=telescope.strut_width,
        strut_angle=20 * galsim.degrees,
        aberrations=telescope.aberrations(300, 3000) / nm,
        annular_zernike=True,
        pupil_plane_scale=telescope.diameter / 512,
        pupil_plane_size=3 * telescope.diameter,
        interpolant="lanczos15",
    )
    expected = draw(optics, telescope, telescope.oversampling)
    found = telescope.psf(300, 3000, radius=6, wavelength=nm)
    assert_allclose(found, expected, atol=1e-4 * expected.max())


def test_seeing_is_galsims_moffat():
    telescope = Telescope.preset("seeing", seeing_variation=0)
    expected = draw(galsim.Moffat(3, fwhm=0.8).withGSParams(maxk_threshold=1e-6), telescope, 1)
    assert_allclose(telescope.psf(5, 5, radius=6), expected, atol=1e-4 * expected.max())


def test_a_band_is_the_integral_over_the_stars_spectrum():
    telescope = Telescope.preset("euclid-vis")
    nm = 550 + 350 * (np.arange(70) + 0.5) / 70
    lines = telescope.psf(10, 20, wavelength=nm)
    for colour in (-1, 1):
        expected = np.average(lines, 0, nm ** (2.0 * colour))
        assert_allclose(telescope.psf(10, 20, colour=colour), expected, atol=1e-4 * expected.max())


@given(st.integers(-3, 3), st.integers(-3, 3), st.integers(3, 16))
def test_any_grid_samples_the_same_psf(right, up, radius):
    telescope = Telescope()
    fine = telescope.psf(900, 40, radius=radius, oversampling=4)
    steps = np.arange(-2, 3)
    found = telescope.sample(900, 40, steps + right / 4, steps[1:] + up / 4)
    expected = fine[np.ix_(4 * (radius + steps[1:]) + up, 4 * (radius + steps) + right)]
    assert_allclose(found, expected, atol=3e-5 * fine.max())


@pytest.mark.parametrize("term", ["static_error", "smooth_error", "local_error"])
def test_wavefront_errors_have_the_stated_rms(term):
    errors = {"static_error": 0, "smooth_error": 0, "local_error": 0, term: 25}
    telescope = Telescope(local_scale=0.05, **errors)
    coefficients = telescope.aberrations(*np.random.default_rng(0).uniform(0, 4096, (2, 3000)))
    assert np.sqrt(np.mean(np.sum(coefficients**2, 1))) == pytest.approx(25, rel=0.05)


@pytest.mark.parametrize("name", ["euclid", "infrared", "unobstructed", "seeing"])
def test_presets_vary_with_position_and_seed_only(name):
    telescope = Telescope.preset(name)
    x, y = [100, 4000], [100, 4000]
    images = telescope.psf(x, y)
    assert_array_equal(images, Telescope.preset(name).psf(x, y))
    assert np.abs(images[0] - images[1]).max() > 0.003 * images.max()
    assert np.abs(images - telescope.replace(seed=1).psf(x, y)).max() > 0.003 * images.max()
    fwhm = 1.665 * adaptive_moments(images, telescope.oversampling).size
    assert_allclose(fwhm, telescope.fwhm, rtol=0.25)


def test_a_mosaic_shares_optics_and_sky_and_steps_in_focus():
    first, right, _, above, *_ = Telescope(shape=(100, 200)).mosaic((2, 3), gap=10).values()
    for other, (x, y) in ((right, (210, 0)), (above, (0, 110))):
        step = other.aberrations(5, 7) - first.aberrations(x + 5, y + 7)
        assert_allclose(step, np.eye(23)[4] * (other.defocus - first.defocus), atol=1e-9)
        assert other.defocus != first.defocus
        here, there = other.wcs.pixel_to_world(5, 7), first.wcs.pixel_to_world(x + 5, y + 7)
        assert here.separation(there).arcsec < 1e-6


@pytest.mark.parametrize(
    "setting",
    [{"diameter": 0}, {"band": (900, 550)}, {"shape": 5}, {"shape": (1.5, 2)}, {"jitter": np.nan}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Telescope(**setting)


def test_bad_names_and_positions_are_refused():
    with pytest.raises(ValueError, match="choose from euclid"):
        Telescope.preset("hubble")
    with pytest.raises(ValueError, match="finite"):
        Telescope().psf(np.nan, 1)


def test_quantities_are_the_same_settings():
    plain = Telescope(diameter=2.0, pixel_scale=0.06, band=(700.0, 800.0))
    united = Telescope(diameter=200 * u.cm, pixel_scale=60 * u.mas, band=(0.7, 0.8) * u.um)
    wanted = plain.psf(5, 5, radius=3, wavelength=750)
    np.testing.assert_allclose(united.psf(5, 5, radius=3, wavelength=0.75 * u.um), wanted, 1e-5)
    with pytest.raises(ValueError, match="past the limit"):
        plain.psf(5, 5, wavelength=0.75)
