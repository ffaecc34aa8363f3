import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rca_astro.solver.published.interpolation import interpolate


@given(st.integers(1, 30), st.integers(2, 4), st.sampled_from([1e-3, 1, 1e5]))
def test_it_passes_through_every_star(n_stars, n_axes, extent):
    rng = np.random.default_rng(n_stars)
    points, values = rng.uniform(0, extent, (n_stars, n_axes)), rng.normal(size=(n_stars, 2))
    assert_allclose(
        interpolate(points, values, rng.uniform(1, 9, n_stars))(points), values, atol=1e-5
    )


def test_between_stars_it_follows_the_field_and_not_the_noise():
    def field(points):
        return np.sin(points[:, :1] / 300) * np.cos(points[:, 1:] / 500)

    rng = np.random.default_rng(0)
    points, elsewhere = rng.uniform(0, 2000, (2, 200, 2))
    weight_map = interpolate(points, field(points) + rng.normal(0, 0.1, (200, 1)), np.ones(200))
    assert np.std(weight_map(elsewhere) - field(elsewhere)) < 0.06
    assert np.abs(weight_map(np.array([[1e9, -1e9]]))) < 2


def test_two_stars_at_one_place_give_their_weighted_mean():
    points = np.array([[0, 0], [0, 0], [5, 0], [9, 0.0]])
    weight_map = interpolate(points, np.array([[1], [5], [0], [7.0]]), np.array([3, 1, 1, 1.0]))
    assert_allclose(weight_map(points).ravel(), [2, 2, 0, 7], atol=1e-5)
