"""What lensing asks of the fit, against the truth: no bias, turbulence followed, usable errors."""

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import RectBivariateSpline

from rca_astro import RCA, PSFField, Stars, fit_focal_plane
from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.numerics.weightmap import WeightMap
from rca_astro.solver.turbulence import _stiffness

SIDE = 13


def moffats(offsets, swell=0.0, shear=0.0):
    """Stamps of unit norm, about 3 pixels wide."""
    y, x = np.indices((SIDE, SIDE)) - SIDE // 2
    z = x + 1j * y - (offsets @ [1, 1j])[:, None, None]
    swell, shear = np.reshape(swell, (-1, 1, 1)), np.reshape(shear, (-1, 1, 1))
    light = (1 + abs(z - shear * z.conj()) ** 2 / (3.3 * np.exp(swell)) ** 2) ** -3.5
    return light / np.linalg.norm(light, axis=(1, 2), keepdims=True)


def shapes(images):
    """(n, 3) ln R^2, e1 and e2."""
    found = adaptive_moments(images)
    return np.c_[2 * np.log(found.size), found.e1, found.e2]


def drawn(field, xy):
    return shapes(np.array([field.draw(x, y, SIDE) for x, y in xy]))


def size_error(stamps, xy):
    field = RCA(1, n_components=1).fit(Stars(stamps, xy, 1.0))
    return (drawn(field, xy[:1]) - shapes(moffats(np.zeros((1, 2)))))[0, 0], field.meta["solver"]


def test_faint_stars_give_the_true_size(rng):
    """Centroids that follow the noise would make it 2% too small."""
    xy, noise = rng.uniform(0, 2000, (1000, 2)), rng.normal(size=(1000, SIDE, SIDE))
    errors = [size_error(11 * moffats(xy - xy.round()) + sign * noise, xy)[0] for sign in (1, -1)]
    assert abs(np.mean(errors)) < 0.006


def test_binaries_are_counted_and_do_not_swell_the_psf(rng):
    """They would make it 1.2% too large."""
    xy, noise = rng.uniform(0, 2000, (300, 2)), rng.normal(size=(300, SIDE, SIDE))
    apart = rng.uniform(0, 1.4, 300) * np.exp(2j * np.pi * rng.random(300))
    half = np.c_[apart.real, apart.imag] / 2 * (np.arange(300) < 90)[:, None]
    pairs = sum(moffats(xy - xy.round() + sign * half) for sign in (1, -1)) / 2
    error, learned = size_error(300 * pairs + noise, xy)
    assert abs(error) < 0.003
    assert learned["binary_fraction"] == pytest.approx(0.3, abs=0.1)
    assert size_error(300 * moffats(xy - xy.round()) + noise, xy)[1]["binary_fraction"] == 0


def test_the_lattice_has_whittles_covariance():
    tensor = np.array([[16.0, 5.0], [5.0, 9.0]])
    middle = np.eye(41 * 41)[20 * 41 + 20]
    covariance = np.linalg.solve(_stiffness(tensor, 41, 41).toarray(), middle).reshape(41, 41)
    for dx, dy in ((4, 0), (0, 4), (3, 3), (3, -3)):
        distance = np.sqrt([dx, dy] @ np.linalg.solve(tensor, [dx, dy]))
        expected = distance * special.k1(distance)
        assert covariance[20 + dy, 20 + dx] == pytest.approx(expected, abs=0.03)


def test_a_lattice_of_values_is_interpolated():
    x, y = np.linspace(0, 10, 21), np.linspace(-3, 3, 13)
    functions = WeightMap.through(x, y, (np.sin(x / 2) + y[:, None])[..., None])
    points = np.random.default_rng(0).uniform((0, -3), (10, 3), (200, 2))
    true = np.sin(points[:, 0] / 2) + points[:, 1]
    np.testing.assert_allclose(functions(points)[:, 0], true, atol=0.003)


@pytest.fixture(scope="module")
def camera():
    """Two chips under von Karman turbulence that is drawn out along a diagonal; and the truth."""
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(128, 32)
    spectrum = (1 + (500 * (k + k[:, None])) ** 2 / 2 + (200 * (k - k[:, None])) ** 2 / 2) ** -(
        11 / 12
    )
    maps = np.fft.ifft2(np.fft.fft2(rng.normal(size=(3, 128, 128))) * spectrum).real
    maps = [
        RectBivariateSpline(*[np.arange(128) * 32] * 2, 0.012 * one / one.std()) for one in maps
    ]

    def light(xy, offsets):
        swell, g1, g2 = (one.ev(*xy.T) for one in maps)
        return moffats(offsets, swell, g1 + 1j * g2)

    offsets, stars = {"a": (0, 0), "b": (1550, 0)}, {}
    for name, corner in offsets.items():
        xy = rng.uniform(0, 1500, (160, 2))
        stars[name] = Stars(rng.normal(200 * light(xy + corner, xy - xy.round())), xy, 1.0)
    plane = fit_focal_plane(stars, offsets=offsets, oversampling=1, validate=False)
    return plane, lambda xy: shapes(light(xy, 0 * xy))


def test_turbulence_is_followed_within_the_stated_errors(camera, rng):
    plane, truth = camera
    field, xy = plane["a"], rng.uniform(0, 1500, (150, 2))
    errors, stated = (
        drawn(field, xy) - truth(xy),
        np.transpose([*field.uncertainty(*xy.T).values()]),
    )
    assert np.all(errors.std(0) < 0.7 * truth(xy).std(0))
    assert 0.88 < np.mean(abs(errors) < 2 * stated) < 0.99
    np.testing.assert_allclose(field.meta["solver"]["outer_scales"], [500, 200], rtol=0.5)


def test_draws_scatter_as_stated_and_together(camera, tmp_path):
    plane = camera[0]
    plane["a"].write(tmp_path / "psf.fits")
    field, xy = PSFField.read(tmp_path / "psf.fits"), [(700, 700), (705, 700), (100, 1400)]
    found = np.array([drawn(one, xy) for one in field.sample(60, seed=0)])
    stated = np.transpose([*field.uncertainty(*np.transpose(xy)).values()])
    np.testing.assert_allclose(found.std(0), stated, rtol=0.3)
    near, far = np.corrcoef(found[:, :, 0].T)[0, 1:]
    assert near > 0.9
    assert abs(far) < 0.5
    np.testing.assert_array_equal(drawn(plane["a"].sample(1, seed=0)[0], xy), found[0])
    # One place, as each chip reaches it
    places = {"a": [(1525, 9)], "b": [(-25, 9)]}
    sizes = [[drawn(one[k], at)[0, 0] for k, at in places.items()] for one in plane.sample(20, 1)]
    assert np.corrcoef(np.transpose(sizes))[0, 1] > 0.8
    with pytest.raises(ValueError, match="from 1 to 1000"):
        field.sample(0)
