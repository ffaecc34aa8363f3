"""The default fit against simulated truth, on good input and bad."""

import numpy as np
import pytest

from rca_astro import RCA, RCAWarning, StarFlag, Stars
from rca_astro.benchmark import score
from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.simulate import Telescope, simulate_stars
from rca_astro.solver.starfit import fit_stars

EUCLID = Telescope.preset("euclid-vis", seed=21)
STEADY = EUCLID.replace(smooth_error=0, local_error=0)
few_phases = pytest.mark.filterwarnings("ignore:.*sub-pixel phases")


@pytest.fixture(scope="module")
def stars():
    return simulate_stars(EUCLID, 150, snr=100, stamp_size=17)


@pytest.fixture(scope="module")
def field(stars):
    return RCA().fit(stars)


def difference(a, b):
    x, y = np.meshgrid([500, 3500], [500, 3500])
    return np.abs(a.psf(x, y) - b.psf(x, y)).max() / b.psf(x, y).max()


def test_recovers_a_varying_psf(stars, field):
    errors, constant = score(field, EUCLID), score(RCA(n_components=1).fit(stars), EUCLID)
    assert field.oversampling == 2
    assert errors["pixel"] < min(0.011, constant["pixel"] / 2)
    assert errors["e"] < constant["e"] / 2
    assert errors["size"] < 0.01


def test_recovers_the_stars(stars, field):
    table = field.stars
    ratio = table["flux"] / table["flux_true"]
    assert 1 < np.mean(ratio) / 0.93 < 1.07  # the rest is beyond the stamp
    assert np.std(ratio) < 0.012
    assert np.std(table["x"] - table["x_true"]) < 0.03
    assert np.median(table["chi2"]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(fit_stars(field, stars).flux, table["flux"], rtol=1e-3)


def test_centre_is_the_windowed_centroid_everywhere(field):
    psfs = field.psf([0, 2000, 4000], [4000, 2000, 0])
    y, x = (np.indices(psfs.shape[1:]) - psfs.shape[1] // 2) / field.oversampling
    light = psfs * np.exp(-0.5 * (x * x + y * y) / field.meta["solver"]["centre_window"] ** 2)
    for axis in (x, y):
        assert np.abs(np.sum(light * axis, (1, 2)) / light.sum((1, 2))).max() < 3e-4


def test_result_does_not_depend_on_the_threads(stars, field, monkeypatch):
    for count in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        np.testing.assert_array_equal(RCA().fit(stars).components, field.components)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_flux_unit_does_not_matter(stars, field, scale):
    scaled = RCA().fit(stars.replace(stamps=stars.stamps * scale, error=stars.error * scale))
    assert difference(scaled, field) < 1e-3
    np.testing.assert_allclose(scaled.stars["flux"] / scale, field.stars["flux"], rtol=1e-3)


@pytest.mark.parametrize("factor", [None, 0.2, 5])
def test_missing_or_wrong_noise_map(stars, field, factor):
    error = None if factor is None else stars.error * factor
    assert difference(RCA().fit(stars.replace(error=error)), field) < 0.01


def test_what_lies_under_a_mask_has_no_effect(stars):
    mask = np.random.default_rng(0).random(stars.stamps.shape) < 0.05
    clean = RCA(2).fit(stars.replace(mask=mask))
    dirty = RCA(2).fit(stars.replace(mask=mask, stamps=np.where(mask, 1e20, stars.stamps)))
    np.testing.assert_array_equal(dirty.components, clean.components)
    assert score(clean, EUCLID)["pixel"] < 0.012


def test_cosmic_rays_left_over_sky_and_bad_stars_do_not_bend_the_fit(stars):
    rng, stamps, mask = np.random.default_rng(0), stars.stamps.copy(), stars.mask.copy()
    peak = stamps.max()
    stamps[np.arange(40, 80), rng.integers(17, size=40), rng.integers(17, size=40)] += peak
    sky = rng.normal(0, 2, (150, 1, 1))
    stamps += (sky - sky[4:].mean()) * stars.error  # on equal stars, a common sky is a wing
    stamps[0] = 0
    stamps[1] = 10 * (stamps[1] + np.roll(stamps[1], 2, 1))
    mask[2, 6:11, 6:11] = mask[3] = True
    field = RCA(2).fit(stars.replace(stamps=stamps, mask=mask))
    assert list(field.stars["flag_names"][:4]) == ["FAINT", "OUTLIER", "MASKED", "MASKED"]
    assert score(field, EUCLID)["pixel"] < 0.016


def test_scatter_and_blends_are_not_learned_as_variation():
    dirty = simulate_stars(STEADY, 200, snr=None, scatter=0.03, blends=0.125, stamp_size=17)
    field = RCA().fit(dirty)
    x, y = np.random.default_rng(0).uniform(0, 4096, (2, 30))
    shapes = adaptive_moments(field.psf(x, y), field.oversampling)
    assert max(shapes.e1.std(), shapes.e2.std(), (shapes.size / shapes.size.mean()).std()) < 0.004
    assert score(field, STEADY)["pixel"] < 0.008


@pytest.mark.parametrize(("preset", "factor"), [("infrared", 3), ("seeing", 1)])
@pytest.mark.slow
def test_other_telescopes_choose_their_oversampling(preset, factor):
    telescope = Telescope.preset(preset, seed=22)
    field = RCA().fit(simulate_stars(telescope, 120, snr=100))
    assert field.oversampling == factor
    assert score(field, telescope)["pixel"] < 0.02


@pytest.mark.parametrize("factor", [3, 5, 8])
@pytest.mark.slow
def test_needless_oversampling_costs_little(stars, field, factor):
    finer = RCA(factor).fit(stars)
    assert finer.psf(0, 0).sum() == pytest.approx(factor**2)
    found = score(finer, EUCLID.replace(oversampling=factor))["pixel"]
    assert found < 1.15 * score(field, EUCLID)["pixel"]


def test_even_and_oblong_stamps_give_the_same_psf():
    whole = simulate_stars(STEADY, 60, snr=3000, stamp_size=19)
    cut = Stars(whole.stamps[:, :18, 2:17], whole.positions, whole.error[:, :18, 2:17])
    a, b = RCA(2).fit(whole).psf(9, 9)[2:-2, 4:-4], RCA(2).fit(cut).psf(9, 9)
    assert b.shape == (35, 31)
    np.testing.assert_allclose(a / a.max(), b / b.max(), atol=4e-3)


@few_phases
@pytest.mark.parametrize(("count", "error"), [(1, 0.12), (2, 0.1), (13, 0.025)])
def test_few_stars(count, error):
    field = RCA(2).fit(simulate_stars(STEADY, count, snr=100))
    assert len(field.components) <= 1 + count // 10
    assert score(field, STEADY)["pixel"] < error


def test_one_phase_warns_and_stays_smooth():
    xy = np.round(np.random.default_rng(0).uniform(50, 4000, (40, 2)))
    with pytest.warns(RCAWarning, match="sub-pixel phases"):
        field = RCA(4).fit(simulate_stars(STEADY, xy, snr=100))
    assert score(field, STEADY.replace(oversampling=4))["pixel"] < 0.15


@pytest.mark.parametrize("layout", ["line", "twice", "point"])
def test_degenerate_layouts_stay_bounded(layout):
    rng = np.random.default_rng(0)
    xy = rng.uniform(50, 4000, (60, 2))
    if layout == "line":
        xy[:, 1] = 2000 + rng.uniform(-0.5, 0.5, 60)
    stars = simulate_stars(EUCLID, np.r_[xy[:30], xy[:30]] if layout == "twice" else xy, snr=100)
    if layout == "point":
        stars = stars.replace(positions=stars.positions - np.round(stars.positions))
    field = RCA(2).fit(stars)
    with pytest.warns(RCAWarning, match="far outside"):
        far = field.psf([-1e6, 1e6, 0], [1e9, -1e6, 4096])
    near = field.psf(2000, 2000)
    assert np.abs(far - near).max() < 0.25 * near.max()


@pytest.mark.slow
def test_colour_is_learned_and_an_idle_coordinate_is_harmless(stars, field):
    coloured = RCA(2).fit(simulate_stars(EUCLID, 750, snr=40, wavelength=(600, 880)))
    for nm in (600, 880):
        assert score(coloured, EUCLID, wavelength=nm)["size"] < 0.015
    idle = stars.replace(coordinates={"time": np.random.default_rng(0).normal(size=150)})
    assert score(RCA().fit(idle), EUCLID)["pixel"] < 1.1 * score(field, EUCLID)["pixel"]


@pytest.mark.slow
def test_uncertainty_covers_the_true_error():
    pulls = []
    for seed in range(8):
        telescope = EUCLID.replace(seed=30 + seed)
        field = RCA(2).fit(simulate_stars(telescope, 120, snr=60, stamp_size=17))
        x, y = np.random.default_rng(seed).uniform(100, 4000, (2, 25))
        found, true = (adaptive_moments(p, 2) for p in (field.psf(x, y), telescope.psf(x, y)))
        errors = [(found.size / true.size) ** 2 - 1, found.e1 - true.e1, found.e2 - true.e2]
        pulls.append(np.abs(errors) / list(field.uncertainty(x, y).values()))
    assert np.mean(np.less(pulls, 1)) == pytest.approx(0.68, abs=0.1)
    assert np.mean(np.less(pulls, 2)) == pytest.approx(0.95, abs=0.05)


def test_warns_when_not_converged(stars):
    with pytest.warns(RCAWarning, match="not converged after 2 rounds"):
        assert not RCA(2, max_iter=2).fit(stars).meta["solver"]["converged"]


def test_no_usable_star_says_what_removed_them(stars):
    flags = np.r_[np.full(100, StarFlag.SATURATED), np.zeros(50, int)]
    with pytest.raises(ValueError, match=r"150 candidates \(removed: 100 saturated, 50 faint"):
        RCA().fit(stars.replace(flags=flags, stamps=np.zeros_like(stars.stamps)))


@pytest.mark.parametrize(
    "options",
    [{"oversampling": 9}, {"oversampling": 1.5}, {"n_components": 0}, {"max_iter": -1}, {"tol": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RCA(**options)


def test_bad_calls_are_named():
    with pytest.raises(TypeError, match="find_stars"):
        RCA().fit(np.zeros((9, 9)))
    with pytest.raises(ValueError, match="analysis, direct, lsq"):
        RCA.published("synthesis")
    with pytest.raises(ValueError, match="smaller stamps"):
        RCA(8).fit(simulate_stars(STEADY, 3, stamp_size=71))


def test_a_rejected_source_is_measured_on_its_core(stars, field):
    flags = np.zeros(len(stars), int)
    flags[:20], stamps = StarFlag.BLENDED, stars.stamps.copy()
    stamps[:20, 0] += stamps.max()  # a neighbour's light, at the edge
    found, clean = RCA().fit(stars.replace(stamps=stamps, flags=flags)).stars[:20], field.stars[:20]
    assert np.abs((found["flux"] - clean["flux"]) / clean["flux_error"]).max() < 1.5
    assert np.abs(found["x"] - clean["x"]).max() < 0.01 and not found["used"].any()
