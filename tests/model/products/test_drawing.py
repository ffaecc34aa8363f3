import galsim
import numpy as np
import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rca_astro import RCAPSF, RCAWarning
from rca_astro.model.wings import wings_of
from rca_astro.numerics.weightmap import WeightMap

SIGMA = (0.8, 1.1)


def axis(count, oversampling=1, offset=0):
    return (np.arange(count) - (count - 1) / 2) / oversampling - offset


@given(
    ny=st.integers(4, 30),
    nx=st.integers(4, 30),
    oversampling=st.sampled_from([1, 1.5, 2, 5]),
    offset=st.tuples(st.floats(-2, 2), st.floats(-2, 2)),
)
def test_any_size_sampling_and_offset(gauss, ny, nx, oversampling, offset):
    image = gauss.field(SIGMA).draw(5, 6, (ny, nx), oversampling=oversampling, offset=offset)
    truth = gauss.pixels(
        SIGMA, axis(nx, oversampling, offset[0]), axis(ny, oversampling, offset[1])
    )
    assert_allclose(image * oversampling**2, truth, atol=2e-4)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_default_is_centred_on_detector_pixels(gauss, factor):
    image = gauss.field(SIGMA, factor).draw(5.4, 6.3)
    assert_allclose(image, gauss.pixels(SIGMA, axis(21), axis(21)), atol=1e-9)


def test_agrees_with_the_photutils_model(coloured):
    y, x = np.mgrid[25:36, 45:56]
    model = RCAPSF(coloured.field, x_0=50.3, y_0=29.6, colour=1.5)
    drawn = coloured.field.draw(50.3, 29.6, 11, offset=(0.3, -0.4), colour=1.5)
    assert_allclose(drawn, model(x, y), atol=1e-6)


@pytest.mark.parametrize("oversampling", [1 / 2, 1 / 3, 0.4])
def test_binned_pixels(gauss, oversampling):
    image = gauss.field(SIGMA).draw(5, 6, 7, oversampling=oversampling)
    steps = axis(7, oversampling)
    assert_allclose(image, gauss.pixels(SIGMA, steps, steps, 1 / oversampling), atol=3e-4)


@pytest.mark.parametrize(("sigma", "factor"), [(0.65, 2), (0.8, 3), (1.4, 1)])
def test_a_program_that_adds_its_own_pixel_gets_the_star(gauss, sigma, factor):
    field = gauss.field(sigma, factor)
    bare = field.draw(5, 6, 61, oversampling=4, pixel=False)
    truth = galsim.Gaussian(sigma=sigma).drawImage(nx=61, ny=61, scale=1 / 4, method="no_pixel")
    assert_allclose(bare, truth.array, atol=0.005 * bare.max())
    profile = galsim.InterpolatedImage(galsim.Image(bare, scale=1 / 4))
    star = profile.drawImage(nx=11, ny=11, scale=1).array
    assert_allclose(star, gauss.pixels(sigma, axis(11), axis(11)), atol=0.003 * star.max())


@pytest.mark.parametrize(("sigma", "factor"), [(0.3, 4), (0.6, 1)])
def test_warns_where_the_pixel_cannot_be_divided_out(gauss, sigma, factor):
    with pytest.warns(RCAWarning, match="cannot be divided out safely") as caught:
        image = gauss.field(sigma, factor).draw(5, 6, oversampling=4, pixel=False)
    assert caught[0].filename == __file__
    assert image.sum() == pytest.approx(1, abs=0.01)


def test_wings_fill_the_image_and_scale_it_to_the_total_flux(gauss):
    truth = galsim.Moffat(beta=2, fwhm=3).drawImage(nx=61, ny=61, scale=1).array
    stamp = truth[None, 18:-18, 18:-18]
    field = gauss.field(1, 1).replace(components=stamp, weight_map=WeightMap.constant([1]))
    image = field.draw(5, 6, 61, wings=True)
    total, error = wings_of(field).total(5, 6)
    assert image.max() == pytest.approx(field.draw(5, 6).max() / total, rel=1e-3)
    assert image.max() == pytest.approx(truth.max(), rel=error)
    assert image[30, 50] == pytest.approx(truth[30, 50], rel=0.4)
    assert field.draw(5, 6, 61)[30, 50] == 0


def test_sizes_on_the_sky(gauss):
    field = gauss.field(SIGMA).with_wcs(gauss.wcs(0.2))
    place = field.wcs.pixel_to_world(5, 6)
    assert field.draw(place, size=3 * u.arcsec).shape == (15, 15)
    assert field.draw(place, size=[2, 3] * u.arcsec, oversampling=2).shape == (21, 31)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be"),
        ({"size": 7.5}, "size must be"),
        ({"size": 10**6}, "size must be"),
        ({"size": (3, 3, 3)}, "size must be"),
        ({"size": 3 * u.arcsec}, "needs a WCS"),
        ({"oversampling": 0}, "oversampling must be"),
        ({"offset": 0.5}, "offset must be"),
        ({"x": [1, 2]}, "one finite number"),
        ({"colour": [0, 1]}, "one PSF is drawn at a time"),
    ],
)
def test_mistakes(coloured, arguments, message):
    with pytest.raises(ValueError, match=message):
        coloured.field.draw(**{"x": 5, "y": 6} | arguments)


@pytest.mark.parametrize(
    "request_",
    [
        lambda field: field.draw(5, 5, oversampling=1e-5),
        lambda field: field.draw(5, 5, 8000, wings=True),
        lambda field: field.matching_kernel(6.0, 5, 5, size=8191),
        lambda field: field.to_gridded_psf(grid=(10**9, 2)),
    ],
)
def test_huge_requests_are_refused(plain, request_):
    with pytest.raises(ValueError, match=r"limit|would be over"):
        request_(plain.field)
