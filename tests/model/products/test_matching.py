import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D, Moffat2D
from astropy.nddata import NDData
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from photutils.psf import MoffatPSF
from scipy.signal import convolve

from rca_astro import RCAWarning
from rca_astro.model.products.convolution import convolve as vary
from rca_astro.numerics.weightmap import WeightMap
from rca_astro.simulate import Telescope

STEPS = np.arange(-10.0, 11)


def miss(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def matched_star(field, target, x=50, y=40, offset=(0, 0), **options):
    kernel = field.matching_kernel(target, x, y, **options)
    assert all(n % 2 for n in kernel.shape)
    assert kernel.sum() == pytest.approx(1)
    return convolve(field.draw(x, y, 21, offset=offset), kernel, "same")


@pytest.mark.parametrize("offset", [(0, 0), (0.5, 0.3)])
@pytest.mark.parametrize(("own", "other"), [(3, 3), (2, 1), (3, 2)])
def test_between_fields_of_any_sampling_at_any_phase(gauss, own, other, offset):
    wider = gauss.field((1.9, 1.5), other, half=13)
    star = matched_star(gauss.field((0.6, 0.8), own), wider, offset=offset)
    assert miss(star, gauss.pixels((1.9, 1.5), STEPS - offset[0], STEPS - offset[1])) < 2e-3


def test_a_psf_matches_itself_with_a_delta(plain):
    kernel = plain.field.matching_kernel(plain.field, 50, 40, size=5)
    assert_allclose(kernel, np.pad([[1]], 2), atol=1e-6)


def test_noisy_diffraction_pattern_gives_a_quiet_kernel(gauss):
    image = Telescope().psf(100, 100)
    noisy = image + np.random.default_rng(0).normal(0, 0.005 * image.std(), image.shape)
    field = gauss.field(1, 2).replace(components=[noisy], weight_map=WeightMap.constant([1]))
    kernel = field.matching_kernel(3.5, 50, 40, beta=3)
    star = convolve(Telescope().sample(100, 100, STEPS - 0.4, STEPS + 0.2), kernel, "same")
    truth = Moffat2D(gamma=3.5 / 2 / np.sqrt(2 ** (1 / 3) - 1), alpha=3)
    truth = truth(STEPS - 0.4, STEPS[:, None] + 0.2)
    assert miss(star / star.sum(), truth / truth.sum()) < 0.01
    assert np.linalg.norm(kernel) < 0.3


MOFFAT = Moffat2D(gamma=2 / np.sqrt(2**0.25 - 1), alpha=4)
GAUSSIAN = Gaussian2D(x_stddev=4 / 2.35482, y_stddev=4 / 2.35482)


@pytest.mark.parametrize(
    ("target", "options", "truth"),
    [
        (4, {}, GAUSSIAN),
        (0.4 * u.arcsec, {}, GAUSSIAN),
        (4.0, {"beta": 4}, MOFFAT),
        (Gaussian2D(7, 25, 30, 2, 1.5, 0.4), {}, Gaussian2D(1, 0, 0, 2, 1.5, 0.4)),
        (MoffatPSF(x_0=3, alpha=MOFFAT.gamma.value, beta=4), {}, MOFFAT),
        (GAUSSIAN(STEPS, STEPS[:, None]), {}, GAUSSIAN),
    ],
)
def test_targets(gauss, target, options, truth):
    star = matched_star(gauss.field(0.8).with_wcs(gauss.wcs()), target, **options)
    image = truth(STEPS, STEPS[:, None])
    assert miss(star / star.sum(), image / image.sum()) < 2e-3


def test_target_on_other_pixels_is_taken_at_the_same_place_on_the_sky(gauss):
    own = gauss.field(0.8).with_wcs(gauss.wcs(0.1))
    other = gauss.field((1.0, 0.8), right=(1.3, 0.9)).with_wcs(gauss.wcs(0.2, 90, (40, 0)))
    there = other.wcs.world_to_pixel(own.wcs.pixel_to_world(50, 40))
    truth = other.draw(*map(float, there), 21, oversampling=2).T  # symmetric, so a turn transposes
    assert miss(matched_star(own, other), truth) < 2e-3
    with pytest.raises(ValueError, match="elsewhere on the sky"):
        own.matching_kernel(other.with_wcs(gauss.wcs(shift=(900, 0))), 50, 40)


def test_sharpens_only_when_asked(gauss):
    field, narrow_in_y = gauss.field(1.5), gauss.field((2.0, 1.3))
    with pytest.raises(ValueError, match=r"3\.1\d pixels against 3\.6\d, at 90 .*sharpen=True"):
        field.matching_kernel(narrow_in_y, 50, 40)
    star = matched_star(field, narrow_in_y, sharpen=True)
    assert miss(star, narrow_in_y.draw(50, 40, 21)) < 0.02
    with pytest.warns(RCAWarning, match="misses the target") as caught:
        field.matching_kernel(1.5, 50, 40, sharpen=True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (4, {"size": 10}, "must be odd"),
        (-1, {}, "FWHM must be"),
        (4, {"beta": 1}, "beta must be"),
        (GAUSSIAN, {"beta": 3}, "must be its FWHM"),
        (np.ones((4, 4)), {}, "odd size"),
        (np.full((5, 5), np.nan), {}, "finite"),
        ("wide.fits", {}, "must be a PSFField"),
    ],
)
def test_mistakes(plain, target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plain.field.matching_kernel(target, 50, 40, **options)


@pytest.fixture(scope="module")
def scene(gauss):
    field, xy = gauss.field(0.7, 2, 7, right=(1.3, 1.0)), [(15.2, 20.5), (60.4, 70), (104, 30.7)]
    image = np.full(gauss.shape, 500.0)
    for x, y in xy:
        image += 1e4 * field.draw(x, y, gauss.shape, offset=(x - 59.5, y - 44.5))
    return field, xy, image


def test_whole_image_gets_one_psf_and_keeps_flux_and_sky(scene):
    field, xy, image = scene
    matched = field.match_image(image, 4.0)
    rows, columns = np.indices(image.shape)
    stars = [GAUSSIAN(columns - x, rows - y) for x, y in xy]
    assert miss(matched - 500, sum(1e4 * star / star.sum() for star in stars)) < 0.005
    assert matched.sum() == pytest.approx(image.sum(), rel=1e-12)
    assert_allclose(matched[70:, :30], 500, atol=1e-3)


def test_wings_are_matched_on_request(gauss):
    def moffat(gamma, half):
        steps = np.arange(-half, half + 1.0)
        return Moffat2D(1 / np.pi / gamma**2, gamma=gamma, alpha=2)(steps, steps[:, None])

    sharp, wide = (
        gauss.field(1, 1).replace(components=[moffat(g, 10)], weight_map=WeightMap.constant([1]))
        for g in (2, 3.5)
    )
    held = {}
    for wings in (False, True):
        kernel = sharp.matching_kernel(wide, 50, 40, size=61, wings=wings)
        held[wings] = convolve(moffat(2, 60), kernel, "same")[54:67, 54:67].sum()
    errors = {wings: abs(light / moffat(3.5, 6).sum() - 1) for wings, light in held.items()}
    assert errors[True] < errors[False] / 2


def test_bad_pixels_do_not_spread(gauss):
    field, image = gauss.field(0.8, 2, 5), np.full(gauss.shape, 7, ">f4")
    image[3, 4], image[50, 60] = np.nan, 1e30
    matched = field.match_image(NDData(image, mask=image > 1e9, unit="Jy"), 2.5)
    assert (matched.unit, matched.dtype) == (u.Jy, np.float32)
    assert np.argwhere(np.isnan(matched)).tolist() == [[3, 4], [50, 60]]
    assert_allclose(matched.value[~np.isnan(matched)], 7)
    with pytest.raises(ValueError, match="match the whole image"):
        field.match_image(image[:50], 2.5)


@settings(max_examples=10)
@given(ny=st.integers(2, 40), nx=st.integers(2, 9), seed=st.integers(0, 99))
def test_varying_convolution_against_a_plain_sum(ny, nx, seed):
    rng = np.random.default_rng(seed)
    image, kernels = rng.normal(size=(ny, nx)), rng.normal(size=(2, 5, 7))
    ramp = np.add.outer(np.linspace(0, 1, 3), np.linspace(0, 2, 3))
    rows, columns = np.pad(np.arange(ny), 2, "symmetric"), np.pad(np.arange(nx), 3, "symmetric")
    truth = np.zeros_like(image)
    for y, x in np.ndindex(ny, nx):
        light = image[y, x] * (kernels[0] + (y / (ny - 1) + 2 * x / (nx - 1)) * kernels[1])
        np.add.at(truth, np.ix_(rows[y : y + 5], columns[x : x + 7]), light)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rca_astro.model.products.convolution._STRIP_PIXELS", 1)
        assert_allclose(vary(image, kernels, np.array([ramp**0, ramp])), truth, atol=1e-10)


def test_a_matched_image_keeps_total_fluxes(scope):
    # Matched to a Gaussian, even the light that lay beyond the PSF's image is in the core.
    field = type(scope)(4.5).field
    star = field.draw(70, 70, 141, wings=True)
    star[0, 0] = -1e30
    kept, lost = (
        field.match_image(star, 7.0, **how)[58:83, 58:83].sum() for how in ({}, {"wings": False})
    )
    assert kept == pytest.approx(1, abs=0.01)
    assert lost < kept - 0.015
