import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

from rca_astro.solver.published.starlet import Starlet

shapes = st.tuples(st.integers(5, 24), st.integers(5, 24))
scales = st.integers(1, 3)


def smooth(image, scale):
    taps = np.zeros(4 * 2**scale + 1)
    taps[:: 2**scale] = np.array([1, 4, 6, 4, 1]) / 16
    padded = np.pad(image, len(taps), mode="symmetric")
    inside = slice(len(taps), -len(taps))
    return ndimage.convolve(padded, np.outer(taps, taps))[inside, inside]


@given(shapes, scales)
def test_reconstruction_is_exact(shape, n_scales):
    image = np.random.default_rng(0).normal(size=shape)
    details = Starlet(shape, n_scales).forward(image[None])[0]
    rebuilt = image
    for scale in range(n_scales):
        rebuilt = smooth(rebuilt, scale)
    # The second generation's synthesis smooths once more; the first's would only add.
    for scale in reversed(range(n_scales)):
        rebuilt = smooth(rebuilt, scale) + details[scale]
    assert_allclose(rebuilt, image, atol=1e-6)


@given(shapes, scales)
def test_adjoint(shape, n_scales):
    rng, starlet = np.random.default_rng(1), Starlet(shape, n_scales)
    images, coefficients = rng.normal(size=(2, *shape)), rng.normal(size=(2, n_scales, *shape))
    assert_allclose(
        np.vdot(starlet.forward(images), coefficients),
        np.vdot(images, starlet.adjoint(coefficients)),
        atol=1e-9,
    )


def test_the_coarse_scale_is_left_out():
    assert_allclose(Starlet((9, 12), 2).forward(np.ones((1, 9, 12))), 0, atol=1e-6)


def test_variance_is_that_of_the_squared_matrix():
    starlet, variance = Starlet((7, 10), 2), np.random.default_rng(2).uniform(0, 3, (1, 7, 10))
    matrix = starlet.forward(np.eye(70).reshape(70, 7, 10)).reshape(70, -1)
    assert_allclose(starlet.variance(variance).ravel(), variance.ravel() @ matrix**2, atol=1e-6)
