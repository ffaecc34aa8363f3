"""`PSFField` on components and weights made by hand."""

import copy
import pickle

import numpy as np
import pytest
from astropy.table import Table

from rca_astro import PSFField, RCAWarning
from rca_astro.numerics.weightmap import WeightMap

Y, X = np.indices((15, 17)) - np.array([7, 8])[:, None, None]
MEAN = np.exp(-(X**2 + Y**2) / 8)
STRETCH = MEAN * (X**2 - Y**2) / 20


@pytest.fixture
def field():
    weights = WeightMap(
        centres=np.array([[0.0, 0, 0], [100, 50, 1]]),
        sharpness=np.array([[0.0, 0, 0], [0.01, 0.02, 0.5]]),
        coefficients=np.eye(2),
        bounds=np.array([[0.0, 0, -5], [200, 100, 5]]),
    )
    stars = Table({"x": [1.0]})
    return PSFField([MEAN, STRETCH], weights, 2, coordinates={"colour": 1.0}, stars=stars)


def test_psf_is_the_weighted_sum_made_non_negative_and_normalised(field):
    raw = MEAN + np.exp(-0.5 * (0.3**2 + 0.2**2 + 0.1**2)) * STRETCH
    expected = raw.clip(0)
    assert raw.min() < 0
    np.testing.assert_allclose(field.psf(130, 60, colour=0.8), 4 * expected / expected.sum())


def test_positions_broadcast_and_coordinates_have_defaults(field):
    cube = field.psf([[10], [20]], [1, 2, 3])
    assert cube.shape == (2, 3, 15, 17)
    assert field.psf([], []).shape == (0, 15, 17)
    np.testing.assert_allclose(cube[1, 2], field.psf(20, 3, colour=1.0))
    np.testing.assert_array_equal(field.weights(1e9, -1e9), field.weights(200, 0))


def test_immutable(field):
    with pytest.raises(AttributeError, match="immutable"):
        field.oversampling = 3
    for array in (field.components, field.weight_map.coefficients):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    field.stars["x"][0] = field.meta["new"] = 5
    assert (field.stars["x"][0], field.meta) == (1, {})


def test_copies_and_pickles(field):
    assert copy.deepcopy(field) is field
    back = pickle.loads(pickle.dumps(field))
    np.testing.assert_array_equal(back.psf(5, 5, colour=2), field.psf(5, 5, colour=2))


def test_mistakes_are_named(field):
    with pytest.raises(ValueError, match=r"no coordinate 'color' \(it has: colour"):
        field.psf(1, 1, color=0.5)
    with pytest.raises(ValueError, match="must be finite"):
        field.psf([1, np.nan], 1)
    with pytest.raises(ValueError, match="default RCA"):
        field.uncertainty(1, 1)


def test_only_positions_far_outside_the_image_are_warned_of(plain):
    field = plain.field.replace(meta={"stars": {"image_shape": [100, 400]}})
    field.psf([-50, 450], 150)
    field.replace(meta={}).psf(1e6, 0)
    with pytest.warns(RCAWarning, match=r"1 of 2 .* 400 x 100 pixels, such as \(10, 300\)"):
        field.psf([300, 10], [10, 300])
