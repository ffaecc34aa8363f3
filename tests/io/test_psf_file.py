"""`read_psf`, against the libraries that define each format."""

import galsim.des
import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

import rca_astro as rca

DX, DY = np.meshgrid(*[np.arange(-4, 5.0)] * 2)


def gaussian(sigma_x, sigma_y, shape=(49, 49), factors=(4, 4)):
    y, x = (np.indices(shape).T - (np.array(shape) - 1) / 2).T / np.reshape(factors, (2, 1, 1))
    return Gaussian2D(1 / (2 * np.pi * sigma_x * sigma_y), 0, 0, sigma_x, sigma_y)(x, y)


def assert_alike(field, model, x, y):
    pixels = round(x) + DX, round(y) + DY
    ours, theirs = (one.evaluate(*pixels, 1.0, x, y) for one in (rca.RCAPSF(field), model))
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * theirs.max())


@pytest.fixture(scope="module")
def gridded():
    nodes = [(x, y) for y in (0, 300) for x in (0, 150, 400)]
    images = [gaussian(1 + x / 4000, 1.1 - y * x / 1e6) for x, y in nodes]
    return GriddedPSFModel(NDData(np.array(images), meta={"grid_xypos": nodes, "oversampling": 4}))


@pytest.mark.parametrize("xy", [(0.2, 0.3), (150.4, 299.1), (260.3, 77.7), (450.1, 350.2)])
def test_a_grid_is_blended_as_photutils_does(gridded, xy):
    assert_alike(rca.read_psf(gridded), gridded, *xy)


@pytest.mark.parametrize(
    ("shape", "factors", "origin"),
    [((49, 49), (4, 4), None), ((48, 60), (4, 5), None), ((49, 49), (4, 4), (23.5, 25))],
)
def test_an_image_keeps_its_centre_and_sampling(shape, factors, origin):
    model = ImagePSF(gaussian(1, 1.2, shape, factors), oversampling=factors, origin=origin)
    assert_alike(rca.read_psf(model), model, 10.3, 20.4)


def test_files_agree_with_their_other_readers(gridded, tmp_path):
    field, path = rca.read_psf(gridded), tmp_path / "psf.fits"
    field.write(path, "stdpsf", grid=(2, 3))
    assert_alike(rca.read_psf(path), GriddedPSFModel.read(path, format="stdpsf"), 111.2, 200.4)
    field.write(path, "psfex", degree=3, overwrite=True)
    theirs = galsim.des.DES_PSFEx(str(path)).getPSFArray(galsim.PositionD(351, 41))
    np.testing.assert_allclose(rca.read_psf(path).psf(350, 40), theirs, atol=1e-4 * theirs.max())
    field.write(path, overwrite=True)
    np.testing.assert_array_equal(rca.read_psf(path).psf(350, 40), field.psf(350, 40))


def test_measure_takes_a_photutils_model(rng):
    model = ImagePSF(gaussian(1.2, 1.2), oversampling=4)
    y, x = np.indices((80, 80))
    image = rng.normal(100, 1, x.shape) + model.evaluate(x, y, 5000, 40.3, 30.6)
    assert rca.measure(image, model)["flux_fit"][0] == pytest.approx(5000, rel=0.01)


def test_other_things_are_refused(tmp_path):
    from astropy.io import fits

    fits.writeto(tmp_path / "image.fits", np.ones((9, 9)))
    with pytest.raises(ValueError, match="a STDPSF grid or a PSFEx file"):
        rca.read_psf(tmp_path / "image.fits")
    with pytest.raises(FileNotFoundError):
        rca.read_psf(tmp_path / "missing.fits")
    with pytest.raises(TypeError, match="not Gaussian2D"):
        rca.read_psf(Gaussian2D())
    with pytest.raises(ValueError, match="blank"):
        rca.read_psf(ImagePSF(np.zeros((9, 9))))
