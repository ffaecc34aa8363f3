"""Fluxes, errors and flags against a known truth, in the situations that spoil a catalogue."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from photutils.psf import PSFPhotometry, SourceGrouper
from scipy import ndimage

from rca_astro import RCAPSF, RCAWarning, measure, read_exposure
from rca_astro.model.brightness import Brightness
from rca_astro.photometry.flags import SourceFlag
from rca_astro.scene import tiles
from rca_astro.scene.drawing import render

PLAIN = {"gain": 1.0, "keep_borders": True, "saturation": np.inf}


def flagged(rows, flag):
    return rows["flags"] & int(flag) != 0


def test_a_wrong_gain_gives_honest_errors_or_a_warning(scope, rng):
    xy = scope.grid(rng, 160, 20)
    flux = np.resize([600, 1e5], len(xy))
    image = rng.poisson(scope.draw(160, xy, flux) + 100)
    for gain in (1.0, 3.5):  # the noise that is missing then counts as the PSF's error
        rows = measure(image, scope.field, xy, **PLAIN | {"gain": gain})  # warnings are errors
        assert scope.pull(rows[1::2], 1e5) == pytest.approx(1, abs=0.35)
    with pytest.warns(RCAWarning, match="errors are probably too large"):
        measure(image, scope.field, xy, **PLAIN | {"gain": 0.3})


def test_faint_fluxes_on_a_dark_sky_are_not_low(scope, rng):
    xy = scope.grid(rng, 256, 15)
    image = rng.poisson(scope.draw(256, xy, 300) + 5)
    rows = measure(image, scope.field, xy, fixed_positions=True, **PLAIN)
    assert np.mean(rows["flux_total"]) == pytest.approx(300, rel=0.02)
    assert scope.pull(rows, 300) == pytest.approx(1, abs=0.15)


def test_errors_hold_photon_noise_with_no_gain(scope, rng):
    xy = scope.grid(rng, 240, 20)
    flux = 10 ** rng.uniform(4.7, 5.7, len(xy))
    image = rng.poisson(scope.draw(240, xy, flux) + 200) / 4
    catalogue = measure(image, scope.field, keep_borders=True)
    assert catalogue.meta["gain"] == pytest.approx(4, rel=0.2)
    assert scope.pull(scope.match(catalogue, xy)[0], flux) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("fitted_gain", [None, 12.0])
def test_the_gain_of_narrow_stars_whose_fit_takes_up_their_noise(scope, rng, fitted_gain):
    narrow = type(scope)(1.7)
    xy = narrow.grid(rng, 300, 14)
    flux = 10 ** rng.uniform(3.3, 4.7, len(xy))
    image = read_exposure(rng.poisson(narrow.draw(300, xy, flux) + 200) / 4, keep_borders=True)
    field = narrow.field.replace(meta={"stars": {"source": image.name, "gain": fitted_gain}})
    catalogue = measure(image, field)
    assert catalogue.meta["gain"] == pytest.approx(4, rel=0.15)
    assert len(catalogue) <= 1.02 * len(xy)
    assert narrow.pull(narrow.match(catalogue, xy)[0], flux) == pytest.approx(1, abs=0.15)


def test_errors_allow_for_correlated_noise(scope, rng):
    xy = scope.grid(rng, 256, 18)
    noise = ndimage.uniform_filter(rng.normal(0, 30, (256, 256)), 2)
    catalogue = measure(scope.draw(256, xy, 3000) + noise, scope.field, **PLAIN)
    assert len(catalogue) <= len(xy) + 2
    assert scope.pull(scope.match(catalogue, xy)[0], 3000) == pytest.approx(1, abs=0.2)


def test_bright_stars_errors_allow_for_resampling_with_no_gain(scope, rng):
    xy = scope.grid(rng, 256, 20)
    noise = rng.normal(0, np.sqrt(scope.draw(256, xy, 1e5) + 200))
    image = scope.draw(256, xy, 1e5) + ndimage.uniform_filter(noise, 2)
    rows = measure(image, scope.field, xy, keep_borders=True)
    assert scope.pull(rows, 1e5) == pytest.approx(1, abs=0.25)


def test_forced_fluxes_in_a_crowd_are_the_dense_solution(scope, rng):
    xy = 30 + scope.grid(rng, 44, 4)
    flux = 10 ** rng.uniform(3.3, 5, len(xy)) * (np.arange(len(xy)) % 10 > 0)
    truth = scope.draw(104, xy, flux) + 200
    image = rng.poisson(truth)
    rows = measure(image, scope.field, xy, fixed_positions=True, **PLAIN)
    stars = [scope.draw(104, [one], 1).ravel() for one in xy]
    design = np.c_[np.transpose(stars), np.ones(image.size)] / np.sqrt(truth).reshape(-1, 1)
    covariance = np.linalg.inv(design.T @ design)
    best = (covariance @ design.T @ (image / np.sqrt(truth)).ravel())[:-1]
    errors = np.sqrt(covariance.diagonal())[:-1]
    assert np.std((rows["flux_total"] - best) / errors) < 0.35
    assert_allclose(rows["flux_err"], errors, rtol=0.2)
    assert np.any(rows["flux_fit"] < 0)
    assert np.array_equal(flagged(rows, SourceFlag.NEGATIVE), rows["flux_fit"] <= 0)
    assert np.all(rows["group_size"] == len(xy))


def test_photutils_agrees_on_single_stars_and_groups(scope, rng):
    xy = np.array([[20.3, 20.6], [70.2, 25.1], [74.4, 27.3], [30.5, 70.2], [34, 72.8], [31, 76.4]])
    truth = scope.draw(100, xy, [2e4, 3e4, 1e4, 2e4, 4e4, 1.5e4]) + 100
    image = rng.poisson(truth)
    ours = measure(image, scope.field, xy, **PLAIN)
    theirs = PSFPhotometry(RCAPSF(scope.field), 13, grouper=SourceGrouper(10), aperture_radius=3)(
        image - 100.0, error=np.sqrt(truth), init_params=Table(xy, names=("x", "y"))
    )
    for name in ("flux", "x", "y"):
        difference = (ours[f"{name}_fit"] - theirs[f"{name}_fit"]) / ours[f"{name}_err"]
        assert abs(difference).max() < 0.5
        assert ours[f"{name}_err"][0] == pytest.approx(theirs[f"{name}_err"][0], rel=0.1)
    assert ours["group_size"].tolist() == theirs["group_size"].tolist()


def test_a_saturated_star_is_one_row_with_the_flux_of_its_wings(scope, rng):
    xy, flux = np.array([[50.2, 50.4], [150.3, 60.1], [100.4, 150.7]]), np.array([5e6, 2e7, 1e8])
    image = rng.poisson(scope.draw(200, xy, flux, reach=200) + 200).clip(0, 60000)
    image[135:166, 100] = 60000  # a trail of charge
    catalogue = measure(image, scope.field, **PLAIN | {"saturation": 60000})
    assert_allclose(catalogue["flux_total"][1:], flux[1::-1], rtol=0.03)
    # The brightest has little but extrapolated wings to go by, and its error says so.
    error = np.hypot(catalogue["flux_total_err"][0], 1e8 * catalogue.meta["zero_point_err"] / 1.086)
    assert abs(catalogue["flux_total"][0] - 1e8) < 2 * error < 1.5e7
    assert all("saturated" in names for names in catalogue["flag_names"])


def test_the_threshold_is_the_fitted_signal_to_noise_ratio(scope, rng):
    xy = scope.grid(rng, 256, 17)
    catalogue = measure(rng.poisson(scope.draw(256, xy, 700) + 200), scope.field, **PLAIN)
    found = scope.match(catalogue, xy, 2)[1]
    assert found.mean() > 0.95
    assert len(catalogue) - found.sum() <= 1
    assert np.all(catalogue["snr"] >= 5)
    assert_allclose(catalogue["snr"], catalogue["flux_fit"] / catalogue["flux_err"], rtol=0.01)
    assert np.mean(catalogue["flags"] != 0) < 0.02


def test_hot_pixels_and_cosmic_rays_are_left_out(scope, rng):
    xy = scope.grid(rng, 160, 40)
    light = scope.draw(160, xy, 2e4)
    light[20::40, 20::40] += rng.uniform(300, 3000, (4, 4))
    light[np.arange(96, 104), np.arange(136, 144)] += 2000
    x, y = np.round(xy[0]).astype(int)
    light[y + 3, x + 2] += 3000
    catalogue = measure(rng.poisson(light + 100), scope.field, **PLAIN)
    assert_allclose(catalogue["flux_total"], np.full(len(xy), 2e4), rtol=0.03)


def test_a_spike_is_flagged(scope, rng):
    dy, dx = np.indices((160, 160)) - 80.0
    spike = 4e4 / (dx**2 + 100) * np.exp(-0.5 * (dy / 1.3) ** 2) * (1 + 0.3 * np.cos(dx / 1.5))
    image = rng.poisson(scope.draw(160, [[80, 80], [100, 110]], [2e6, 2e3], 80) + spike + 30)
    catalogue = measure(image, scope.field, **PLAIN)
    on_spike = (abs(catalogue["y_fit"] - 80) < 2) & (abs(catalogue["x_fit"] - 80) > 3)
    assert on_spike.any()
    assert np.all(catalogue["flags"][on_spike] != 0)
    assert np.mean(flagged(catalogue[on_spike], SourceFlag.SPIKE)) > 0.7
    assert not flagged(catalogue[~on_spike], SourceFlag.SPIKE).any()


def test_a_galaxy_is_one_extended_row_and_a_pair_is_two_blends(scope, rng):
    galaxies = np.array([[30.2, 30.6], [100.4, 30.3], [100.1, 100.2]])
    pair = np.array([[29.1, 100.2], [31.2, 100.9]])
    light = scope.draw(130, pair, [6e4, 3e4])
    for place, widths, flux in zip(galaxies, [1, (1.5, 2.5), 4], [3e4, 5e4, 1e5], strict=True):
        light += ndimage.gaussian_filter(scope.draw(130, [place], flux), widths)
    catalogue = measure(rng.poisson(light + 100), scope.field, **PLAIN)
    assert len(catalogue) == 5
    wide, stars = scope.match(catalogue, galaxies)[0], scope.match(catalogue, pair)[0]
    assert flagged(wide, SourceFlag.EXTENDED).all()
    assert np.all(wide["sharpness"] < -0.2)
    assert wide["roundness"].argmax() == 1
    assert_allclose(stars["flux_total"], [6e4, 3e4], rtol=0.06)
    assert stars["flag_names"].tolist() == ["blend", "blend"]
    assert 0.1 < stars["neighbour_share"][0] < stars["neighbour_share"][1] < 0.7


@pytest.mark.parametrize("kind", ["ring", "trail"])
def test_an_odd_star_is_one_row(scope, rng, kind):
    def ring(x, y):
        return np.exp(-0.5 * (np.hypot(x, y) - 5) ** 2 / 1.2) / 86.3

    def trail(x, y):
        return np.mean([scope.profile(x - t, y - t) for t in np.linspace(-4, 4, 9)], 0)

    odd, xy = type(scope)(profile=ring if kind == "ring" else trail), scope.grid(rng, 140, 35)
    flux = np.geomspace(5e3, 5e5, len(xy))
    catalogue = measure(rng.poisson(odd.draw(140, xy, flux) + 100), odd.field, **PLAIN)
    assert_allclose(catalogue["flux_fit"], flux[::-1], rtol=0.08)


def test_the_sky_follows_a_nebula(scope, rng):
    xy, clouds = scope.grid(rng, 256, 24), ndimage.gaussian_filter(rng.normal(size=(256, 256)), 8)
    sky = 50 + 300 * np.exp(0.6 * clouds / clouds.std())
    image = rng.poisson(scope.draw(256, xy, 3000) + sky)
    catalogue, images = measure(image, scope.field, return_images=True, **PLAIN)
    rows, found = scope.match(catalogue, xy)
    assert found.all()
    assert len(catalogue) < len(xy) + 4
    assert np.std(rows["flux_total"]) < 0.09 * 3000  # the photons alone give 4%
    assert scope.pull(rows, 3000) == pytest.approx(1, abs=0.25)
    assert np.std(images.sky - sky) < 0.04 * np.std(sky)
    assert_allclose(images.sky + images.model + images.residual, image, atol=0.01)


def test_tiles_leave_no_mark(scope, rng, monkeypatch):
    xy = np.r_[scope.grid(rng, 300, 25), [[87.3, 12.2]]]  # a row and a column lie on the edges
    flux = np.r_[10 ** rng.uniform(4.3, 5, len(xy) - 1), 3e7]  # its halo lies in two tiles
    exposure = read_exposure(rng.poisson(render(scope.field, (300, 300), xy, flux) + 100), **PLAIN)
    whole = measure(exposure, scope.field)
    monkeypatch.setattr(tiles, "_MAX_SIDE", 150)
    assert len(tiles.tiles(np.s_[0:300, 0:300], 36)) == 4
    tiled = measure(exposure, scope.field)
    assert len(tiled) == len(whole) == len(xy)
    first, second = scope.match(whole, xy)[0], scope.match(tiled, xy)[0]
    assert abs((first["flux_fit"] - second["flux_fit"]) / first["flux_err"]).max() < 0.4


def test_each_star_gets_the_psf_of_its_brightness(scope, rng):
    wider = type(scope)(3.15)
    change = Brightness((wider.field.components - scope.field.components) / 1e6, 1e6, 1e3)
    field = scope.field.replace(brightness=change, meta={"brightness": {"flux_limit": 5e5}})
    xy = np.array([[25.2, 25.4], [70.3, 70.1]])
    image = rng.poisson(scope.draw(96, xy[:1], 2e4) + wider.draw(96, xy[1:], 1e6) + 100)
    rows = measure(image, field, xy, **PLAIN)
    assert rows["flag_names"].tolist() == ["", "too_bright"]
    assert rows["reduced_chi2"].max() < 1.5
    assert measure(image, scope.field, xy, **PLAIN)["reduced_chi2"][1] > 10


def test_rendered_stars_are_the_analytic_ones(scope):
    xy = np.array([[20.3, 30.7], [-2.4, 50.5], [44.5, 33.2]])
    drawn, truth = render(scope.field, (64, 64), xy, 1e5), scope.draw(64, xy, 1e5, 64)
    assert abs(drawn - truth).max() < 0.003 * truth.max()


def test_magnitudes_use_total_fluxes_and_the_pixel_area(scope, rng):
    image = rng.poisson(scope.draw(64, [[30.2, 31.4]], 1e5) + 100)
    exposure = replace(read_exposure(image, **PLAIN), pixel_area=np.full((64, 64), 1.1, "f4"))
    (row,) = catalogue = measure(exposure, scope.field, zero_point=25)
    assert row["flux_fit"] == pytest.approx(1e5, rel=0.012)
    assert row["mag"] == pytest.approx(25 - 2.5 * np.log10(1.1e5), abs=0.012)
    assert row["mag_err"] == pytest.approx(1.0857 * row["flux_total_err"] / row["flux_total"], 1e-3)
    assert catalogue.meta["zero_point"] == 25
    assert "flux_density" not in catalogue.colnames


def test_an_image_without_noise(scope):
    xy = np.array([[20.3, 30.7], [44.5, 33.2]])
    catalogue = measure(render(scope.field, (64, 70), xy, [2e4, 1e4]), scope.field, **PLAIN)
    assert_allclose(catalogue["flux_fit"], [2e4, 1e4], rtol=2e-3)


def test_blank_tiles_and_threads_change_nothing(scope, rng, monkeypatch):
    image = rng.poisson(scope.draw(300, [[30.2, 40.4], [149.5, 60]], 1e4) + 100).astype(float)
    image[100:] = np.nan
    monkeypatch.setattr(tiles, "_MAX_SIDE", 150)
    results = []
    for count in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        results.append(measure(image, scope.field, **PLAIN))
    assert_allclose(results[0]["flux_total"], [1e4, 1e4], rtol=0.04)
    assert results[0]["flux_fit"].tolist() == results[1]["flux_fit"].tolist()


@pytest.mark.parametrize("fixed", [False, True])
def test_an_awkward_list(scope, rng, fixed):
    """A star that is listed twice, a masked one, blank sky, and one that is left off the list."""
    image = rng.poisson(scope.draw(90, [[20, 20], [60, 60], [65, 60]], [2e4, 1e4, 1e5]) + 100.0)
    mask = np.zeros((90, 90), bool)
    mask[10:30, 60:80] = True
    listed = np.array([[20.0, 20], [20, 20], [70, 20], [20, 70], [60, 60], [-1.5, 40]])
    rows = measure(image, scope.field, listed, fixed_positions=fixed, mask=mask, **PLAIN)
    assert_allclose(rows["flux_total"][:2], 2e4, rtol=0.03)
    assert flagged(rows[:2], SourceFlag.BLEND).tolist() == [False, True]
    assert flagged(rows, SourceFlag.MASKED).tolist() == [0, 0, 1, 0, 0, 0]
    assert np.isnan(rows["flux_fit"][2])
    assert abs(rows["flux_fit"][3]) < 3.5 * rows["flux_err"][3]
    assert rows["flux_total"][4] == pytest.approx(1e4, rel=0.05)


def test_a_small_image_and_a_wide_box(scope, rng):
    image = rng.poisson(scope.draw(20, [[9.6, 10.2]], 3e4) + 100)
    (row,) = measure(image, scope.field, fit_size=31, **PLAIN)
    assert row["flux_total"] == pytest.approx(3e4, rel=0.04)
    assert row["n_pixels_fit"] == 400
