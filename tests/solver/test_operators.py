"""The sampling operator and the ring basis, against analytic images and their own adjoints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from rca_astro.numerics.sampling import Sampler, flat_kernel, lanczos, psf_shape
from rca_astro.solver.default.rings import RingBasis
from rca_astro.solver.default.starblock import star_directions

sides, seeds = st.integers(7, 16), st.integers(0, 2**16)


def gaussian(dx, dy):
    return np.exp(-0.5 * (dx**2 / 1.2**2 + dy**2 / 1.0**2))


def fine_gaussian(shape, factor):
    y, x = (np.indices(shape) - np.array(shape)[:, None, None] // 2) / factor
    return gaussian(x, y).astype(np.float32)


@given(sides, sides, st.integers(1, 8), seeds)
def test_sampler_adjoint(ny, nx, factor, seed):
    rng = np.random.default_rng(seed)
    shape = psf_shape((ny, nx), factor)
    sampler = Sampler.at(rng.uniform(-1, 1, (3, 2)), (ny, nx), shape, factor)
    images, stamps = rng.normal(size=(3, *shape)), rng.normal(size=(3, ny, nx))
    assert shape[0] % 2 == shape[1] % 2 == 1
    assert np.vdot(sampler.forward(images), stamps) == pytest.approx(
        np.vdot(images, sampler.adjoint(stamps))
    )


@pytest.mark.parametrize(("kernel", "accuracy"), [(lanczos, 2e-3), (flat_kernel, 1e-5)])
@given(ny=st.integers(13, 16), nx=st.integers(13, 16), factor=st.integers(2, 5), seed=seeds)
def test_sampler_draws_a_shifted_gaussian_and_its_slopes(kernel, accuracy, ny, nx, factor, seed):
    x0, y0 = offset = np.random.default_rng(seed).uniform(-0.5, 0.5, 2)
    shape = psf_shape((ny, nx), factor)
    sampler = Sampler.at(offset[None], (ny, nx), shape, factor, kernel)
    found = star_directions(sampler, fine_gaussian(shape, factor)[None], factor)[0]
    dx, dy = np.meshgrid(np.arange(nx) - nx // 2 - x0, np.arange(ny) - ny // 2 - y0)
    star = gaussian(dx, dy)
    expected = np.array([star, star * dx / 1.2**2, star * dy, np.ones_like(star)])
    np.testing.assert_allclose(found[0], star.ravel(), atol=accuracy)
    np.testing.assert_allclose(found, expected.reshape(4, -1), atol=5 * accuracy)


@given(sides, sides, st.floats(0.3, 1.5), seeds)
def test_ring_basis_adjoint(ny, nx, band, seed):
    basis, rng = RingBasis((ny, nx), band), np.random.default_rng(seed)
    coefficients = rng.normal(size=basis.zeros(2).shape)
    images = rng.normal(size=(2, basis.size, basis.size))
    assert np.vdot(basis.synthesise(coefficients), images) == pytest.approx(
        np.vdot(coefficients, basis.analyse(images, basis.orders)), rel=1e-3, abs=1e-3
    )


@pytest.mark.parametrize(("order", "mode"), [(0, 0), (1, 3), (7, 5)])
def test_ring_basis_is_fourier_bessel(order, mode):
    basis = RingBasis((15, 15), 1.0, pixel=False)
    coefficients = basis.zeros(1)
    coefficients[0, order, 0, mode] = 1
    y, x = (np.indices((basis.size,) * 2) - basis.size // 2) / basis.factor
    zero = special.jn_zeros(order, mode + 1)[-1]
    wave = special.jv(order, zero * np.minimum(np.hypot(x, y) / basis.radius, 1))
    norm = np.sqrt((2 if order else 1) / np.pi) / basis.radius / abs(special.jv(order + 1, zero))
    expected = norm * wave * np.cos(order * np.arctan2(y, x))
    np.testing.assert_allclose(basis.synthesise(coefficients)[0], expected, atol=1e-4)


@pytest.mark.parametrize("factor", [1, 1.25, 1.5, 1.75, 2])
def test_a_grid_of_any_fineness_samples_a_gaussian(factor):
    offsets = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    fine, pixels = (np.arange(41) - 20) / factor, np.arange(13) - 6
    image = np.exp(-(fine**2 + fine[:, None] ** 2) / 8)
    stamps = Sampler.at(offsets, (13, 13), image.shape, factor, flat_kernel).forward(image)
    dx, dy = pixels - offsets.T[..., None]
    expected = np.exp(-(dx[:, None] ** 2 + dy[:, :, None] ** 2) / 8)
    np.testing.assert_allclose(stamps, expected, atol=2e-5)


def test_curvature_is_the_hessian_of_well_dithered_stars():
    basis, rng = RingBasis((21, 21), 1.0), np.random.default_rng(0)
    atoms, scales, radii = basis.wavelets()
    coefficients = basis.zeros(1)
    coefficients[0, 2, 0] = atoms[2] @ (rng.normal(size=len(radii)) * (radii < 5))
    image = basis.synthesise(coefficients)[0]
    offsets = np.indices((4, 4)).reshape(2, -1).T / 4 - 0.375
    stamps = Sampler.at(offsets, (21, 21), image.shape, basis.factor, flat_kernel).forward(image)
    hessian = basis.curvature(np.full((21, 21), 16.0), 3)[2]
    own = coefficients[0, 2, 0]
    assert len(np.unique(scales)) == 6
    assert own @ hessian @ own == pytest.approx(np.sum(stamps**2), rel=0.02)
