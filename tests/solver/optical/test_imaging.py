import galsim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rca_astro import Optics
from rca_astro.numerics.pupil import zernikes
from rca_astro.solver.optical import band, eigen
from rca_astro.solver.optical.grid import Grid, sample
from rca_astro.solver.optical.imaging import BLUR, CAMERA, IPC, Detail, Imager, Telescope
from rca_astro.solver.optical.steps import twin_signs

OPTICS = Optics(1.2, 0.1, [600, 800], 0.3, struts=3, strut_width=0.04, strut_angle=20)
DETAIL = Detail(OPTICS.wavelengths, 15, 1.8)
SHARES = np.array([[0.7, 0.3]])
PIXELS = np.arange(-7, 8)


def telescope(optics=OPTICS):
    return Telescope(optics.aperture, optics.obscuration, optics.resolution, 700.0, 0.0)


def aberrated(terms=12):
    parameters = np.r_[np.zeros(CAMERA), np.random.default_rng(1).normal(0, 0.15, terms)]
    parameters[BLUR] = 0.05
    return parameters


def stamp(scope, parameters, offset=(0.0, 0.0)):
    imager = Imager(scope, DETAIL, parameters)
    amplitudes = imager.draw(parameters[None], SHARES) * imager.grid.shifts(np.array([offset]))
    rows, columns = imager.grid.waves(PIXELS, PIXELS)
    return sample(rows, amplitudes, columns)[0].astype(float)


def apart(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("obscuration", [0, 0.4])
def test_zernikes_are_galsims(obscuration):
    x, y = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 30))
    true = galsim.zernike.zernikeBasis(66, x, y, R_inner=obscuration)[1:]
    np.testing.assert_allclose(zernikes(66, x, y, obscuration), true, atol=1e-9)


def test_psf_is_galsims_optical_psf():
    parameters = aberrated()
    aperture = galsim.Aperture(
        1.2, 600, obscuration=0.3, nstruts=3, strut_thick=0.04, strut_angle=-70 * galsim.degrees,
        pupil_plane_scale=1.2 / 200, pupil_plane_size=3.0,
    )  # fmt: skip
    parts = [
        galsim.OpticalPSF(
            lam=nm, diam=1.2, aper=aperture, obscuration=0.3, annular_zernike=True, flux=share,
            aberrations=np.r_[np.zeros(4), parameters[CAMERA:] / (2 * np.pi) * 700 / nm],
        )
        for nm, share in zip(OPTICS.wavelengths, SHARES[0], strict=True)
    ]  # fmt: skip
    star = galsim.Convolve(galsim.Sum(parts), galsim.Gaussian(sigma=0.1 * 0.05**0.5))
    true = star.drawImage(nx=15, ny=15, scale=0.1, offset=(0.3, -0.4)).array
    assert apart(stamp(telescope(), parameters, (0.3, -0.4)), true) < 4e-3


def test_capacitance_shares_charge_with_the_four_neighbours():
    parameters, scope = aberrated(), telescope()
    true = signal.convolve2d(stamp(scope, parameters), [[0, 2, 0], [2, 92, 2], [0, 2, 0]], "valid")
    parameters[IPC] = 0.02
    assert apart(stamp(scope, parameters)[1:-1, 1:-1], true / 100) < 1e-5


def test_derivatives_match_finite_differences():
    parameters, scope = aberrated(), telescope()
    parameters[:CAMERA] = 0.01, 0.2, 0.05, 0.01, -0.01, 0.01, 0.002, 0.001
    imager = Imager(scope, DETAIL, parameters)
    rows, columns = imager.grid.waves(PIXELS, PIXELS)
    slopes = sample(rows, imager.derivatives(parameters, SHARES[0]), columns)
    for index, step in enumerate(0.005 * np.eye(len(parameters))):
        true = (stamp(scope, parameters + step) - stamp(scope, parameters - step)) / 0.01
        # A turn also moves the points at which a cell's phase is taken, which is left out
        assert apart(slopes[index], true) < (0.15 if index == 1 else 0.01), index


@given(st.integers(0, 1000))
def test_adjoint_is_that_of_the_derivatives(seed):
    rng, detail = np.random.default_rng(seed), Detail(OPTICS.wavelengths, 5, 1.4)
    parameters = np.r_[rng.normal(0, 0.01, CAMERA), rng.normal(0, 0.3, 5)]
    parameters[1] = 0
    imager = Imager(telescope(), detail, parameters)
    rows, columns = imager.grid.waves(PIXELS[5:-5], PIXELS[5:-5])
    pixels = rng.normal(size=(5, 5)).astype(np.float32)
    true = np.tensordot(sample(rows, imager.derivatives(parameters, SHARES[0]), columns), pixels)
    found = imager.adjoint(
        imager.fields(parameters[None]), SHARES, (rows.T @ pixels @ columns.T)[None]
    )
    assert apart(found[0], true) < 1e-4


@pytest.mark.parametrize(("struts", "same"), [(4, True), (3, False)])
def test_only_an_asymmetric_pupil_tells_the_twin_apart(struts, same):
    scope, parameters = telescope(OPTICS.replace(struts=struts)), aberrated()
    twin = stamp(scope, parameters * twin_signs(len(parameters)))
    assert (apart(twin, stamp(scope, parameters)) < 1e-4) == same


@pytest.mark.parametrize("samples", [45, 48])
def test_centres_of_shifted_gaussians(samples):
    grid, true = Grid(20, samples), np.array([[0.4, -0.7], [-0.2, 0.1]])
    x, y = (grid.axis - true[:, k, None] for k in (0, 1))
    images = np.exp(-(x[:, None] ** 2 + y[..., None] ** 2) / 1.5)
    np.testing.assert_allclose(eigen.centres(grid, grid.transform(images), 0.9), true, atol=1e-4)


def test_a_few_wavelengths_stand_for_the_band():
    nm = np.linspace(550, 900, 50)
    photons = np.random.default_rng(0).random(50)
    nodes = band.gauss_nodes(nm, photons, 4)
    shares = photons @ band.interpolation(nm, nodes)
    assert shares @ (700 / nodes) ** 7 == pytest.approx(photons @ (700 / nm) ** 7, rel=1e-9)
    lines = np.array([600.0, 650, 880])
    assert np.isin(lines, band.even_nodes(lines, 9)).all()
