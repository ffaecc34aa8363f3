"""The fit from a prior PSF, against the truth that made the stars."""

import numpy as np
import pytest
from photutils.psf import ImagePSF
from scipy import ndimage

import rca_astro as rca
from rca_astro.solver.starfit import fit_stars

Y, X = (np.indices((81, 81)) - 40) / 4
#: A core with lumps about it, which few stars could not resolve.
LIBRARY = sum(
    share * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 1.4) / (1.4 * np.pi)
    for share, x, y in ((0.82, 0, 0), (0.06, 2.5, 0), (0.06, -1.3, 2.2), (0.06, -1.3, -2.2))
)
TODAY = ImagePSF(ndimage.gaussian_filter(LIBRARY, (0.8, 1.4)), oversampling=4)
PRIOR = ImagePSF(LIBRARY, oversampling=4)


def stars(count, flux=2e3):
    rng = np.random.default_rng(count)
    xy, (dy, dx) = rng.uniform(0, 500, (count, 2)), np.indices((15, 15)) - 7
    light = [TODAY.evaluate(dx, dy, flux, *offset) for offset in xy - xy.round()]
    return rca.Stars(rng.normal(light), xy, 1.0)


def error(field):
    dy, dx = (np.indices((21, 21)) - 10) / 2
    found, true = (one.evaluate(dx, dy, 1, 0, 0) for one in (rca.RCAPSF(field), TODAY))
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def test_a_few_stars_refine_a_library():
    field = rca.RCA(prior=PRIOR).fit(stars(4))
    assert error(field) < min(error(rca.read_psf(PRIOR)), error(rca.RCA().fit(stars(4)))) / 2
    blur = field.meta["solver"]["prior"]["blur"]
    np.testing.assert_allclose(blur, [0.35**2, 0.2**2, 0], atol=0.01)


def test_a_wrong_prior_does_no_harm():
    wrong = ImagePSF(LIBRARY[::-1].T, oversampling=4)
    alone, helped = (rca.RCA(prior=prior).fit(stars(12)) for prior in (None, wrong))
    dx, dy = np.meshgrid(*[np.arange(-5.0, 6)] * 2)

    def misfit(field):
        true = rca.Stars(TODAY.evaluate(dx, dy, 1e5, 0, 0)[None], [(250, 250)], 1.0)
        return fit_stars(field, true).residual[0]

    assert misfit(helped) < 1.3 * misfit(alone)


def test_with_no_star_the_prior_comes_back(rng, tmp_path):
    with pytest.warns(rca.RCAWarning, match="the PSF is the prior"):
        field = rca.fit_image(rng.normal(100, 1, (120, 120)), prior=PRIOR)
    field.write(tmp_path / "psf.fits")
    np.testing.assert_array_equal(
        rca.read_psf(tmp_path / "psf.fits").psf(3, 4), rca.read_psf(PRIOR).psf(3, 4)
    )
    assert field.meta["validation"]["verdict"] != "good"


def test_a_prior_excludes_optics():
    with pytest.raises(ValueError, match="give only one"):
        rca.RCA(prior=PRIOR, optics="webb")


def test_a_prior_serves_stars_so_wide_that_they_are_binned(rng):
    y, x = np.indices((41, 41)) - 20
    xy = rng.uniform(0, 500, (5, 2))
    dx, dy = (xy - xy.round()).T[:, :, None, None]

    def moffat(x, y, width):
        return (1 + (x**2 + 1.2 * y**2) / width**2) ** -3.5

    wide = rca.Stars(rng.normal(100 * moffat(x - dx, y - dy, 10.3)), xy, 1.0)
    field = rca.RCA(1, prior=ImagePSF(moffat(x, y, 10))).fit(wide)
    true = moffat(x, y, 10.3) / moffat(x, y, 10.3).sum()
    assert field.meta["solver"]["prior"]["kept"]
    np.testing.assert_allclose(field.psf(9, 9), true, atol=0.01 * true.max())
