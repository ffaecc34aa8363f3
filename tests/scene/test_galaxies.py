"""Galaxies in the scene, against GalSim's images of them."""

import galsim
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from rca_astro import RCAWarning, Scene, measure
from rca_astro.scene.drawing import Painter
from rca_astro.scene.planes import Plane
from rca_astro.scene.profiles import add_profiles, draw_profiles

PLAIN = {"gain": 1.0, "keep_borders": True, "saturation": np.inf}


def galaxy_image(scope, side, x, y, profile):
    blurred = galsim.Convolve(profile, scope.field.to_galsim(x, y))
    image = galsim.ImageD(side, side, xmin=0, ymin=0, scale=1.0)
    return blurred.drawImage(image, center=(x, y), method="no_pixel").array


def test_the_slopes_of_a_profile_are_its_finite_differences(scope, rng):
    painter = Scene(rng.normal(size=(64, 64)), scope.field, **PLAIN).painter
    points, profile = painter.points(np.array([[30.2, 31.3]])), np.array([[1, 0.2, -0.1, 0.3, 41]])
    slopes = draw_profiles(painter, points, profile, slopes=True)[0, 3:]
    for step, slope in zip(0.01 * np.eye(4, 5), slopes, strict=True):
        above, below = (draw_profiles(painter, points, profile + s)[0, 0] for s in (step, -step))
        assert_allclose((above - below) / 0.02, slope, atol=0.01 * abs(slope).max())


@pytest.mark.parametrize(("index", "radius"), [(1, 3), (1, 6), (3, 4)])
def test_a_supernova_beside_its_host_gets_its_own_flux(scope, rng, index, radius):
    host = galsim.Sersic(index, half_light_radius=radius, flux=2e5).shear(e1=0.3, e2=0.2)
    xy = np.array([[66.4, 63.2]])
    light = galaxy_image(scope, 128, 60.3, 60.6, host) + scope.draw(128, xy, 2e4)
    catalogue = measure(rng.poisson(light + 200), scope.field, **PLAIN)
    (star, galaxy), found = scope.match(catalogue, [*xy, (60.3, 60.6)])
    assert found.all()
    assert star["flux_total"] == pytest.approx(2e4, rel=0.05)
    assert "extended" in galaxy["flag_names"]
    assert galaxy["flux_total"] == pytest.approx(2e5, rel=0.2)


def test_a_galaxy_larger_than_its_box_leaves_no_step_at_the_border(scope):
    plane, painter = Plane(np.zeros((120, 120), np.float32)), Painter(scope.field, 1.0)
    profile = np.array([[np.log(30), 0.3, 0, 0, 61]])
    add_profiles([plane], painter, np.array([[60.0, 60.0]]), np.array([1e6]), profile)
    steps = abs(np.diff(plane.image[60]))
    assert plane.image.max() > 100 and steps[[29, 90]].max() <= steps[31:89].max() / 10


@pytest.mark.parametrize("seed", range(3))
def test_listed_sources_on_small_hosts_get_their_own_fluxes(scope, seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((200, 200))
    xy = scope.grid(rng, 200, 45)
    centres = xy @ [1, 1j] + 4 * np.exp(2j * np.pi * rng.random(len(xy)))
    discs = sum(500 * np.exp(-abs(x + 1j * y - one) / 4) for one in centres)
    light = fftconvolve(discs, scope.profile(*np.mgrid[-20:21, -20:21]), "same").clip(0)
    image = rng.poisson(light + scope.draw(200, xy, 5e3) + 200)
    rows = measure(image, scope.field, xy, fixed_positions=True, gain=1)
    assert np.mean(rows["flux_total"]) == pytest.approx(5e3, rel=0.04)


def test_a_listed_compact_galaxy_keeps_its_light_and_is_flagged(scope, rng):
    xy = scope.grid(rng, 120, 40)
    image = rng.poisson(gaussian_filter(scope.draw(120, xy, 3e4), 1.0) + 200)
    with pytest.warns(RCAWarning, match="misses the bright stars"):
        rows = measure(image, scope.field, xy, gain=1, refit=False)
    assert all("extended" in names for names in rows["flag_names"])
    assert np.all(rows["flux_total"] > 2.1e4)
