"""The quick filters, against those of SciPy, astropy and photutils."""

import numpy as np
import pytest
from astropy.nddata import block_reduce
from astropy.stats import sigma_clipped_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.detection import find_peaks
from scipy import ndimage

from rca_astro.stars import detect, filters
from rca_astro.stars.maps import cut
from rca_astro.stars.peaks import local_maxima
from rca_astro.stars.sky import _Boxes

sides = st.integers(4, 70)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@settings(max_examples=20)
@given(sides, sides, st.floats(0.6, 2.4), st.integers(1, 4))
def test_filters_agree_with_the_libraries(ny, nx, sigma, n):
    image = noise(ny, nx)
    smoothed = filters.smooth(image, filters.gaussian_kernel(sigma))
    wanted = ndimage.gaussian_filter(image, sigma, truncate=3)
    np.testing.assert_allclose(smoothed, wanted, atol=1e-5)
    np.testing.assert_allclose(filters.block_sums(image, n), block_reduce(image, n), atol=1e-5)
    np.testing.assert_array_equal(
        filters.dilate(image, n), ndimage.maximum_filter(image, 2 * n + 1)
    )

    stamps = noise(2, nx, nx)
    wanted = ndimage.gaussian_filter(stamps, sigma, mode="constant", truncate=3, axes=(1, 2))
    np.testing.assert_allclose(filters.smooth_stamps(stamps, sigma), wanted, atol=1e-5)


def test_the_lit_tiles_hold_every_peak_of_the_whole_image():
    image = noise(90, 131)
    image.ravel()[::97] += 30
    score = ndimage.gaussian_filter(image, 1.0, truncate=3)
    score -= ndimage.uniform_filter(score, 7)
    peaks = find_peaks(score, 5 * detect.robust_sigma(score), box_size=3)
    found = detect.detect(image, np.ones_like(image), 1.0, 5)
    assert len(peaks) > 100
    assert set(map(tuple, found)) == set(zip(peaks["x_peak"], peaks["y_peak"], strict=True))


@pytest.mark.parametrize("box", [3, 5])
def test_the_first_pass_has_the_maxima_of_photutils(box):
    image = noise(40, 57)
    found = detect._plain_maxima(image, 0.5, box)
    assert len(found) > 50
    np.testing.assert_array_equal(found, local_maxima(image, 0.5, box))


def test_the_sky_of_one_box_is_the_clipped_mean():
    image = noise(60, 60) + 20 * (noise(60, 60).T > 1.5)
    mask = noise(60, 60)[::-1] > 1
    mean, _, scatter = sigma_clipped_stats(image, mask, maxiters=10)
    sky, sigma = _Boxes(image.shape, 64).measure(image, mask)
    assert (sky.item(), sigma.item()) == pytest.approx((mean, scatter), abs=1e-4)


def test_threads_do_not_change_the_result(monkeypatch):
    image, kernel, results = noise(200, 150), filters.gaussian_kernel(1.3), []
    for count in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        results.append(filters.smooth(image, kernel))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("seed", range(4))
def test_patches_are_those_of_scipy(seed):
    marked = np.random.default_rng(seed).random((17, 9)) < 0.1 * seed
    x, y, patch = filters.patches(marked)
    labels, count = ndimage.label(marked, np.ones((3, 3)))
    assert len(x) == marked.sum()
    assert len(set(patch)) == len(set(zip(patch, labels[y, x], strict=True))) == count


@pytest.mark.parametrize("size", [1, 4, 7, 15])
def test_stamps_are_slices_of_the_padded_image(size):
    rng = np.random.default_rng(size)
    image, xy = rng.random((12, 20)), rng.uniform(-9, 29, (200, 2))
    padded = np.pad(image, 30, constant_values=-1)
    corners = np.round(xy).astype(int) + 30 - size // 2
    expected = [padded[y : y + size, x : x + size] for x, y in corners]
    np.testing.assert_array_equal(cut(image, xy, size, -1), expected)
