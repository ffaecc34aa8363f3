"""The default fit on mosaics, correlated noise, large stamps and held-out stars, against truth."""

import numpy as np
import pytest
from scipy import ndimage, special

from rca_astro import RCA, RCAPSF, PSFField, RCAWarning, Stars
from rca_astro.fitting.rca import fit_psf_alone
from rca_astro.simulate import Telescope, simulate_stars
from rca_astro.solver.binning import bin_size
from rca_astro.solver.estimates import first_estimates, observations
from rca_astro.solver.phases import is_aliased
from rca_astro.solver.starfit import fit_stars


def moffat(dx, dy, fwhm, beta=3.5):
    scale = fwhm**2 / 4 / (2 ** (1 / beta) - 1)
    return (beta - 1) / (np.pi * scale) * (1 + (dx**2 + dy**2) / scale) ** -beta


def grid(side, oversampling=1):
    dy, dx = (np.indices((side, side)) - side // 2) / oversampling
    return dx, dy


def observe(rng, xy, flux, side, profile, smoothing=0.0, **options):
    """Stars in noise of sigma 1; ``profile(dx, dy, x, y)`` is the PSF at (x, y)."""
    dx, dy = grid(side)
    x, y = xy.T[:, :, None, None]
    light = np.reshape(flux, (-1, 1, 1)) * profile(dx - x + x.round(), dy - y + y.round(), x, y)
    noise = ndimage.gaussian_filter(
        rng.normal(size=light.shape), (0, smoothing, smoothing), mode="wrap"
    )
    return Stars(light + noise / noise.std(), xy, np.ones_like(light), **options)


N_SEEDS = pytest.mark.parametrize("n_seeds", [5, pytest.param(30, marks=pytest.mark.slow)])


def fit_of_widths(width, count, seed):
    """A fit to `count` stars whose FWHM is ``width(x, y)``, and their positions."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 900, (count, 2))
    stars = observe(rng, xy, np.full(count, 5e3), 13, lambda u, v, x, y: moffat(u, v, width(x, y)))
    return RCA().fit(stars), xy


def has_widths(field, width, x, y, tolerance):
    return np.allclose(field.fwhm(x, y), width(x, y), rtol=tolerance)


def strip(x, y):
    return np.where(abs(0.8 * x + 0.6 * y - 600) < 130, 3.8, 3.0)


@N_SEEDS
def test_psf_steps_at_an_oblique_strip(n_seeds):
    across = np.array([300, 430, 510, 600, 690, 770, 900])  # half a star spacing from its edges
    x, y = (across - 0.6 * 400) / 0.8, np.full(7, 400.0)
    fields = [fit_of_widths(strip, 110, seed)[0] for seed in range(n_seeds)]
    assert np.mean([field.meta["solver"]["regions"] == 3 for field in fields]) >= 0.8
    assert np.mean([has_widths(field, strip, x, y, 0.02) for field in fields]) >= 0.8


def test_seams_reach_the_file_and_photutils(tmp_path):
    fit_of_widths(strip, 110, 0)[0].write(tmp_path / "psf.fits")
    field = PSFField.read(tmp_path / "psf.fits")
    assert field.weight_map.steps is not None
    middle = RCAPSF(field).evaluate(np.array([450.0]), np.array([400.0]), 1.0, 450.0, 400.0)
    assert middle == pytest.approx(field.psf(450, 400)[6, 6], rel=1e-6)


@N_SEEDS
def test_few_stars_show_a_corner_tile(n_seeds):
    """It holds nine stars on average. Under five cannot be told from outliers."""

    def width(x, y):
        return np.where((x > 480) & (y > 480), 3.6, 3.0)

    fits = [fit_of_widths(width, 42, seed) for seed in range(n_seeds)]
    assert np.mean([has_widths(field, width, *xy.T, 0.02) for field, xy in fits]) >= (
        0.75 if n_seeds > 5 else 0.6
    )


@N_SEEDS
def test_a_steep_corner_is_neither_a_seam_nor_outliers(n_seeds):
    def width(x, y):
        return 3 + 1.2 * np.clip((x + y - 1500) / 300, 0, None)

    along = np.linspace(600, 850, 11)
    fields = [fit_of_widths(width, 400, seed)[0] for seed in range(n_seeds)]
    assert np.mean([field.meta["solver"]["regions"] == 1 for field in fields]) >= 0.8
    assert np.mean([has_widths(field, width, along, along, 0.03) for field in fields]) >= 0.8
    assert all(has_widths(field, width, along, along, 0.1) for field in fields)


@pytest.mark.parametrize(("slope", "n_components"), [(1e-3, None), (0, None), (1e-3, 1)])
def test_going_on_from_a_spoilt_trial_is_as_good_as_a_fresh_start(slope, n_components):
    def profile(dx, dy, x, y):
        return moffat(dx, dy, 2.6 + slope * x)

    rng = np.random.default_rng(3)
    stars = observe(rng, rng.uniform(0, 600, (150, 2)), np.full(150, 3e3), 15, profile)
    few = stars[:60]
    few = few.replace(stamps=few.stamps + 0.03 * np.roll(few.stamps, 5, 2))  # a neighbour each
    trial = fit_psf_alone(RCA(n_components=6, max_iter=3, tol=1.0), few)[1]
    fitter, errors = RCA(n_components=n_components), []
    for start in (None, trial):
        solved = fitter._solved(stars, start)
        assert len(solved.bare.components) <= (n_components or 48)
        offsets = grid(len(solved.bare.components[0]), solved.bare.oversampling)
        true = [profile(*offsets, x, 0) for x in (50, 550)]
        found = solved.bare.psf([50, 550], 300)
        errors.append(np.linalg.norm(found - np.array(true) * found.sum() / np.sum(true)))
    assert errors[1] < 1.1 * errors[0]
    went_on = solved.solution.steps.components.prior is trial.steps.components.prior
    assert went_on == (n_components is None)


def test_a_quiet_round_does_not_end_the_search_for_components():
    """The fourth round here drops a component and changes little; the fifth finds it again."""
    stars = simulate_stars(Telescope.preset("euclid-vis", seed=2), 50, snr=None)
    assert len(RCA(2).fit(stars).components) == len(RCA(2, tol=0.005).fit(stars).components)


def test_psf_steps_where_the_exposure_map_does():
    def width(x, y):
        return np.where(np.hypot(x - 200, y - 150) < 100, 3.3, 3.0)

    rng = np.random.default_rng(1)
    y, x = np.mgrid[:200, :200] * 2 + 0.5
    regions = {"labels": np.where(width(x, y) > 3, 7, 2), "cell": 2}
    stars = observe(
        rng, rng.uniform(0, 400, (50, 2)), np.full(50, 5e3), 15,
        lambda u, v, x, y: moffat(u, v, width(x, y)), meta={"regions": regions},
    )  # fmt: skip
    x, y = np.array([[295, 150], [305, 150], [200, 245], [200, 255]]).T
    np.testing.assert_allclose(RCA().fit(stars).fwhm(x, y), width(x, y), rtol=0.02)


@pytest.mark.parametrize(("smoothing", "seed"), [(1.8, 0), (1.8, 1), (4.0, 0)])
def test_correlated_noise_is_measured_and_not_learned(smoothing, seed):
    def gaussian(dx, dy, x, y):
        return np.exp(-0.5 * (dx**2 + dy**2) / 2.5**2)

    rng = np.random.default_rng(seed)
    xy, peaks = rng.uniform(0, 400, (14, 2)), np.r_[600, rng.uniform(12, 35, 13)]
    field = RCA().fit(observe(rng, xy, peaks, 35, gaussian, smoothing))
    expected = 4 * np.pi / (smoothing**-2 + 2.5**-2)
    assert len(field.components) == 1
    assert field.meta["solver"]["noise_correlation"] == pytest.approx(expected, rel=0.35)
    assert field.fwhm(200, 200) == pytest.approx(2.5 * 2.3548, rel=0.03)


def test_variation_that_held_out_stars_confirm_is_kept():
    rng = np.random.default_rng(2)
    xy = rng.uniform(0, 400, (16, 2))
    real = observe(rng, xy, np.full(16, 2e3), 15, lambda u, v, x, y: moffat(u, v, 3 + x / 1e3))
    assert np.diff(RCA().fit(real).fwhm([50, 350], [200, 200])) == pytest.approx(0.3, abs=0.06)


@pytest.mark.slow
def test_variation_that_held_out_stars_do_not_confirm_is_dropped(monkeypatch):
    rng = np.random.default_rng(2)
    # With the correlation hidden from the fit, only the held-out stars stand in the noise's way
    for name in ("correlation", "psf_correlation"):
        monkeypatch.setattr(f"rca_astro.solver.default.starset.{name}", lambda *_: 1.0)
    fields = [
        observe(rng, xy, np.full(16, 500), 15, lambda u, v, x, y: moffat(u, v, 3), 1.0)
        for xy in rng.uniform(0, 400, (30, 16, 2))
    ]
    with_test = sum(len(RCA().fit(stars).components) > 1 for stars in fields)
    monkeypatch.setattr("rca_astro.solver.default.cross_validation.MAX_STARS", 0)
    without_test = sum(len(RCA().fit(stars).components) > 1 for stars in fields)
    assert with_test <= 3 and with_test < without_test


def test_wide_stars_are_binned_and_drawn_on_the_detectors_pixels():
    def profile(dx, dy, x, y):
        return moffat(dx + 0.2 * dy, dy, 15.5)

    rng = np.random.default_rng(3)
    stars = observe(rng, rng.uniform(0, 900, (8, 2)), np.full(8, 1e6), 83, profile)
    mask = np.zeros(stars.stamps.shape, bool)
    mask[::2, :, 40] = True
    field = RCA().fit(stars.replace(mask=mask))
    true = profile(*grid(83), 0, 0)
    assert field.meta["solver"]["band_limit"] < 0.2
    np.testing.assert_allclose(field.psf(9, 9), true / true.sum(), atol=3e-3 * true.max())


def test_wide_stars_with_sharp_edges_are_not_binned():
    def donut(dx, dy, x, y):
        return special.ndtr((9 - np.hypot(dx, dy)) / 0.7) - special.ndtr(
            (3 - np.hypot(dx, dy)) / 0.7
        )

    rng = np.random.default_rng(4)
    stars = observe(rng, rng.uniform(0, 900, (8, 2)), np.full(8, 300), 65, donut)
    data = observations(stars, first_estimates(stars))
    assert data.fwhm > 10
    assert bin_size(data) == 1


def test_outskirts_of_large_stamps_keep_wings_and_spikes_but_no_neighbour():
    def profile(dx, dy, x, y):
        spike = 1e-2 * np.exp(-0.5 * (dy / 1.3) ** 2) / (9 + dx**2)
        return moffat(dx, dy, 3.2, 1.6) + spike

    rng = np.random.default_rng(5)
    stars = observe(rng, rng.uniform(0, 900, (12, 2)), np.full(12, 1e6), 81, profile)
    dx, dy = grid(81)
    stamps = stars.stamps.copy()
    stamps[0] += 2e4 * moffat(dx - 20, dy - 28, 3.2)
    found, true = RCA().fit(stars.replace(stamps=stamps)).psf(9, 9), profile(dx, dy, 0, 0)
    true /= true.sum()
    far = np.hypot(dx, dy) > 18
    assert found[far].sum() == pytest.approx(true[far].sum(), rel=0.03)
    assert np.linalg.norm((found - true)[far]) < 0.1 * np.linalg.norm(true[far])


def test_phases_that_follow_the_position_do_not_pass_for_a_dither():
    def profile(dx, dy, x, y):
        return moffat(dx, dy, 1.3 + x / 3e3)

    rng = np.random.default_rng(6)
    pixels = rng.integers(0, 900, (90, 2))
    stars = observe(rng, pixels + 0.6 * (pixels / 900 - 0.5), np.full(90, 2e3), 9, profile)
    with pytest.warns(RCAWarning, match="sub-pixel phases"):
        assert "phases" in RCA(3).fit(stars).meta["solver"]["doubts"][0]
    stars = observe(rng, pixels + rng.uniform(-0.5, 0.5, (90, 2)), np.full(90, 2e3), 9, profile)
    assert RCA(3).fit(stars).meta["solver"]["phase_error"] < 0.01


@pytest.mark.parametrize("rows", [[0], [3], range(1, 24, 4)])
def test_update_without_stars_predicts_them_as_a_refit_does(rows):
    rng, rows = np.random.default_rng(7), np.array(rows)
    xy, flux = rng.uniform(0, 400, (24, 2)), np.r_[2e4, np.full(23, 2e3)]
    stars = observe(rng, xy, flux, 13, lambda u, v, x, y: moffat(u, v, 3 + x / 1e3))
    solved = RCA()._solved(stars)
    field, without = solved.measured(), solved.without
    refit = RCA().fit(stars[np.setdiff1d(np.arange(24), rows)])
    inside, updated, fresh = (
        fit_stars(model, stars[rows]).chi2.sum() * 165 for model in (field, without(rows), refit)
    )
    assert updated - inside == pytest.approx(fresh - inside, rel=0.35, abs=1)
    np.testing.assert_array_equal(without(rows).components, without(rows).components)


@pytest.mark.slow
def test_many_stars_with_a_pilot_and_faint_cores(monkeypatch):
    rng = np.random.default_rng(8)
    xy, flux = rng.uniform(0, 900, (1300, 2)), 10 ** rng.uniform(2.3, 4, 1300)
    stars = observe(rng, xy, flux, 23, lambda u, v, x, y: moffat(u, v, 3.3 + x / 5e3, 5))
    fields = []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fields.append(RCA(1, n_components=3).fit(stars))
    np.testing.assert_array_equal(fields[0].components, fields[1].components)
    for x in (50, 850):
        true = moffat(*grid(23), 3.3 + x / 5e3, 5)
        found = fields[0].psf(x, 450)
        scale = np.vdot(found, true) / np.vdot(true, true)
        assert scale == pytest.approx(1, abs=0.01)  # noise in the far wings is clipped upwards
        np.testing.assert_allclose(found / scale, true, atol=3e-3 * true.max())


def test_sky_left_under_faint_stars_is_not_taken_for_wings_in_silence():
    rng = np.random.default_rng(9)
    xy = rng.uniform(0, 400, (12, 2))
    stars = observe(rng, xy, np.full(12, 500), 29, lambda u, v, x, y: moffat(u, v, 3.2))
    with pytest.warns(RCAWarning, match="flat pedestal"):
        assert RCA().fit(stars.replace(stamps=stars.stamps + 0.5)).meta["solver"]["doubts"]


def test_light_at_a_stamps_edge_is_not_taken_for_fine_detail():
    dx, dy = grid(35)
    psf = moffat(dx, dy, 8) + 1e-4 * (dx + 17)
    assert not is_aliased(psf)
    assert is_aliased(moffat(dx, dy, 2))


def test_patches_of_the_noise_map_across_which_the_psf_is_smooth_are_joined():
    rng = np.random.default_rng(1)
    regions = {"labels": np.arange(4).reshape(2, 2), "cell": 200}
    stars = observe(
        rng, rng.uniform(0, 400, (80, 2)), np.full(80, 5e3), 15,
        lambda u, v, x, y: moffat(u, v, 3 + x / 1000), meta={"regions": regions},
    )  # fmt: skip
    field = RCA().fit(stars)
    assert field.meta["solver"]["regions"] == 1
    np.testing.assert_allclose(field.fwhm([50, 350], 100), [3.05, 3.35], rtol=0.01)
