"""The scene's operators against dense algebra and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.interpolate import BSpline

from rca_astro.numerics.sampling import Sampler
from rca_astro.scene import detection, equations
from rca_astro.scene.planes import Plane, pixelwise
from rca_astro.scene.spline import Spline
from rca_astro.scene.stamps import SLOPES, draw
from rca_astro.scene.tiles import tiles

pytestmark = pytest.mark.parametrize("seed", range(3))


def test_stamps_are_the_solvers_and_slopes_their_differences(seed):
    rng, factor = np.random.default_rng(seed), seed + 1
    psfs = ndimage.gaussian_filter(rng.random((4, 21, 17)), (0, factor, factor)).astype("f4")
    offsets = rng.uniform(-1, 1, (4, 2))

    def exact(shift):
        return Sampler.at(offsets + shift, (5, 4), (21, 17), factor).forward(psfs)

    drawn = draw(psfs, factor, offsets, (5, 4), ((0, 0), *SLOPES))
    assert_allclose(drawn[:, 0], exact(0), atol=1e-4)
    for slope, step in zip(drawn.swapaxes(0, 1)[1:], 0.01 * np.eye(2), strict=True):
        assert_allclose(slope, (exact(step) - exact(-step)) / 0.02, atol=2e-3)


@pytest.mark.parametrize("side", [5, 41])
def test_stamps_add_up_where_they_overlap_or_leave_the_image(seed, side):
    rng = np.random.default_rng(seed)
    centres, stamps = rng.integers(-30, 60, (25, 2)), rng.random((25, side, side))
    plane, wider = Plane(np.zeros((28, 33))), np.zeros((200, 200))
    plane.add(centres, stamps)
    for (x, y), stamp in zip(centres + 70 - side // 2, stamps, strict=True):
        wider[y : y + side, x : x + side] += stamp
    assert_allclose(plane.image, wider[70:98, 70:103])
    assert plane.flat[-1] == 0


def test_strips_give_what_the_whole_images_do(seed):
    first, second = np.random.default_rng(seed).random((2, 170 * seed, 301))
    assert_allclose(pixelwise(np.hypot, first, 0.3), np.hypot(first, 0.3))
    expected = first - second
    assert pixelwise(np.subtract, first, second, out=first) is first
    assert_allclose(first, expected)


def test_the_filter_is_a_correlation(seed):
    rng = np.random.default_rng(seed)
    image, (down, along) = rng.random(rng.integers(3, 90, 2)), rng.normal(size=(2, 7))
    expected = ndimage.correlate(image, np.outer(down, along), mode="constant")
    assert_allclose(detection.correlate(image, down, along), expected, atol=1e-4)


def test_the_joint_solution_and_its_errors_are_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    shape, count = (30, 41), 9
    weight = Plane(rng.uniform(0.5, 2, shape).astype("f4"))
    centres = rng.integers(-1, 20, (count, 2))  # some boxes overlap, and some leave the image
    index, directions = weight.index(centres, 7), rng.random((count, 3, 7, 7), "f4")
    stars = np.zeros((count, 3, weight.flat.size))
    np.put_along_axis(stars, index.reshape(count, 1, -1), directions.reshape(count, 3, -1), 2)
    stars = stars.reshape(3 * count, -1)[:, :-1]
    down, along = (
        BSpline.design_matrix((np.arange(n) + 0.5) * k / n, np.arange(-3, k + 4), 3).toarray()
        for n, k in zip(shape, (2, 3), strict=True)
    )
    design, w = np.r_[stars, np.kron(down, along).T], weight.flat[:-1]
    truth = rng.normal(0, 100, len(design))
    data = truth @ design

    spline, boxes = Spline(shape, 14), equations.Boxes(np.arange(count), index, directions)
    normal = equations.normal_matrix([boxes], weight.flat)
    cross = spline.products(centres, directions * weight.flat[index][:, None])
    gradient = spline.adjoint((w * data).reshape(shape))
    sky = equations.SkyEquations(spline.normal(weight.image), cross, gradient, spline.unmix)
    step = np.concatenate(equations.solve(normal, np.zeros(3 * count), stars @ (w * data), 0, sky))
    assert np.std(step @ design - data) < 2e-3 * np.std(data)
    expected = np.linalg.inv(stars * w @ stars.T).diagonal().reshape(count, 3)
    assert_allclose(equations.variances(normal, np.zeros((count, 3)), 14), expected, rtol=0.03)


def test_the_cores_and_seams_of_tiles_cover_each_pixel_once(seed):
    rng = np.random.default_rng(seed)
    start, stop = rng.integers(0, 50, 2), rng.integers(1200, 2600, 2)
    window, count = tuple(map(slice, start, stop)), np.zeros(stop, np.int8)
    for tile in tiles(window, rng.integers(10, 150)):
        for part in (tile.core, *tile.seams):
            count[tile.fitted][part] += 1
    assert np.all(count[window] == 1)
    assert count.sum() == np.prod(stop - start)
