import galsim
import numpy as np
import pytest
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from rca_astro import RCA, RCAPSF, Stars

FLIPPED_AND_SHEARED = galsim.JacobianWCS(-0.11, 0.03, 0.015, 0.09)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_galsim_and_photutils_agree(known_field, factor):
    field = known_field(factor, colour=True).field
    profile = field.to_galsim(90.3, 29.8, colour=1.6)
    drawn = profile.drawImage(nx=15, ny=17, scale=1, method="no_pixel", offset=(0.3, -0.2))
    y, x = np.mgrid[22:39, 83:98]
    assert_allclose(drawn.array, RCAPSF(field, x_0=90.3, y_0=29.8, colour=1.6)(x, y), atol=1e-6)
    assert profile.flux == pytest.approx(1)


def test_exact_on_the_fine_grid(plain):
    wanted = plain.field.psf(7, 9)
    image = galsim.ImageD(*wanted.shape[::-1], scale=0.5)
    assert_allclose(
        plain.field.to_galsim(7, 9).drawImage(image, method="sb").array, wanted, 0, 1e-12
    )


def sky_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [30, 60], [90, 30]
    wcs.wcs.cd = FLIPPED_AND_SHEARED.getMatrix() * [[-1], [1]] / 3600  # GalSim's u points west
    return wcs


@pytest.mark.parametrize("wcs", [FLIPPED_AND_SHEARED, sky_wcs()], ids=["galsim", "astropy"])
def test_world_coordinates(plain, wcs):
    profile = plain.field.to_galsim(90, 30, wcs)
    area = FLIPPED_AND_SHEARED.pixelArea()
    for dx, dy in [(0, 0), (1.5, 1), (-2, 0.5)]:
        found = profile.xValue(*FLIPPED_AND_SHEARED.getMatrix() @ (dx, dy)) * area
        assert found == pytest.approx(plain.truth(90 + dx, 30 + dy, 90, 30), rel=1e-4)
    convolved = galsim.Convolve(profile, galsim.Gaussian(sigma=1e-4, flux=1000))
    drawn = convolved.drawImage(nx=21, ny=21, wcs=FLIPPED_AND_SHEARED, method="no_pixel").array
    y, x = np.mgrid[20:41, 80:101]
    assert_allclose(drawn, 1000 * plain.truth(x, y, 90, 30), atol=2e-3 * drawn.max())
    assert drawn.sum() == pytest.approx(1000, rel=1e-3)


def test_the_wcs_is_taken_at_the_one_based_position(plain):
    wcs = galsim.UVFunction("x**2 / 2", "y**2 / 2")  # a pixel at (x, y) has area x * y
    peak = plain.field.to_galsim(1, 2, wcs).xValue(0, 0)
    assert peak * 2 * 3 == pytest.approx(plain.truth(1, 2, 1, 2), rel=1e-5)


def test_mistakes(plain):
    with pytest.raises(TypeError, match="PixelScale"):
        plain.field.to_galsim(1, 2, 0.1)
    with pytest.raises(ValueError, match="no sky coordinates"):
        plain.field.to_galsim(1, 2, WCS(naxis=2))
    with pytest.raises(ValueError, match="x must be one finite number"):
        plain.field.to_galsim([1, 2], 2)


def test_shear_is_recovered_with_a_fitted_psf():
    """Stars and galaxies are drawn through a true PSF; only the stars tell the model of it."""
    rng = np.random.default_rng(3)
    wcs = FLIPPED_AND_SHEARED

    def true_psf(x, y):
        blur = galsim.Gaussian(fwhm=0.3 + 0.03 * y / 1000)
        return blur.shear(g1=0.1 * (x / 1000 - 0.2), g2=0.06 * (1 - y / 500))

    positions = rng.uniform(0, 1000, (100, 2))
    stamps = [
        true_psf(*xy).drawImage(nx=19, ny=19, wcs=wcs, offset=xy - xy.round()).array
        for xy in positions
    ]
    stars = Stars(rng.normal(np.multiply(stamps, 2e4), 1), positions, error=1.0)
    field = RCA(oversampling=2).fit(stars)

    def measure(x, y, psf):
        """The mean over a ring of galaxies, whose own ellipticities cancel."""
        psf_image = psf.drawImage(nx=25, ny=25, wcs=wcs, method="no_pixel")
        shapes = []
        for angle in (0, 45, 90, 135):
            galaxy = galsim.Gaussian(sigma=0.22).shear(g=0.1, beta=angle * galsim.degrees)
            seen = galsim.Convolve(galaxy.shear(g1=0.03, g2=-0.02), true_psf(x, y))
            found = galsim.hsm.EstimateShear(seen.drawImage(nx=41, ny=41, wcs=wcs), psf_image)
            e1, e2 = found.corrected_e1, found.corrected_e2
            on_sky = wcs.getMatrix() @ [[1 + e1, e2], [e2, 1 - e1]] @ wcs.getMatrix().T
            (uu, uv), (_, vv) = on_sky / np.trace(on_sky)
            shape = galsim.Shear(e1=uu - vv, e2=2 * uv)
            shapes.append((shape.g1, shape.g2))
        return np.mean(shapes, 0)

    for x, y in [(150, 200), (850, 800)]:
        assert_allclose(measure(x, y, field.to_galsim(x, y, wcs)), (0.03, -0.02), atol=1e-3)
    misplaced = measure(150, 200, field.to_galsim(850, 800, wcs))
    assert abs(misplaced - (0.03, -0.02)).max() > 1e-2
