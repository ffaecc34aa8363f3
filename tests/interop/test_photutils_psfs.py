import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_astro.numerics.weightmap import WeightMap


@pytest.mark.parametrize(
    ("own", "asked", "error"), [(2, None, 3e-3), (3, None, 1e-3), (2, 5, 1e-3)]
)
def test_image_psf(known_field, own, asked, error):
    known = known_field(own, colour=True)
    model = known.field.to_image_psf(90.3, 30.6, colour=1.7, oversampling=asked)
    y, x = np.mgrid[20:42, 80:102]
    wanted = known.truth(x, y, 90.3, 30.6, 1.7)
    assert_allclose(model(x, y), wanted, atol=error * wanted.max())
    assert model(x, y).sum() == pytest.approx(1, abs=1e-3)


def test_gridded_psf(coloured):
    model = coloured.field.to_gridded_psf(grid=(7, 11), oversampling=4, colour=0.2)
    assert model.data.shape[0] == 77
    y, x = np.indices(coloured.shape)
    for x_0, y_0 in [(3.3, 76.1), (110.6, 8.2), (55.5, 44.4)]:
        wanted = coloured.truth(x, y, x_0, y_0, 0.2)
        assert_allclose(model.evaluate(x, y, 1, x_0, y_0), wanted, atol=2e-3 * wanted.max())


def test_the_grid_spans_the_image(plain):
    def corners(model):
        return [np.min(model.grid_xypos, 0).tolist(), np.max(model.grid_xypos, 0).tolist()]

    assert corners(plain.field.to_gridded_psf()) == [[0, 0], [119, 79]]
    assert corners(plain.field.to_gridded_psf((30, 50))) == [[0, 0], [49, 29]]
    assert corners(plain.field.replace(meta={}).to_gridded_psf()) == [[-5, -5], [125, 85]]
    constant = plain.field.replace(meta={}, weight_map=WeightMap.constant([1, 0, 0]))
    assert corners(constant.to_gridded_psf(grid=3)) == [[0, 0], [2, 2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 1}, "at least 2"),
        ({"grid": 2.5}, "at least 2"),
        ({"grid": 3000}, "ask for fewer"),
        ({"shape": 100}, r"image's \(ny, nx\)"),
        ({"oversampling": 0}, "whole number"),
        ({"colour": [1, 2]}, "one finite number"),
    ],
)
def test_mistakes(coloured, options, message):
    with pytest.raises(ValueError, match=message):
        coloured.field.to_gridded_psf(**options)
