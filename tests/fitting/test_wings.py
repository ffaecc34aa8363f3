"""Wings measured on simulated frames, against the simulator's own."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from rca_astro import RCA, fit_image, measure
from rca_astro.fitting.star_search import search
from rca_astro.fitting.wing_pattern import spike_angles
from rca_astro.fitting.wings import add_wings
from rca_astro.simulate import Telescope, simulate_exposure, simulate_stars

SEEING = Telescope.preset("seeing", shape=(360, 360), seeing=0.65, seeing_variation=0.01)
FROM_MIDDLE = np.hypot(*(np.indices(SEEING.shape) - 180.3))


def fitted(telescope, extra=None, unit=1.0, **settings):
    """The field, and the relative error of the brighter stars' total fluxes."""
    frame = simulate_exposure(telescope, wings=True, **{"stars": 50, "flux": (5e3, 3e7)} | settings)
    data = frame.data if extra is None else frame.data + np.random.default_rng(0).poisson(extra)
    image = np.minimum(data, 65000) * unit
    found = search(image, gain=1 / unit, saturation=64999 * unit)
    field = add_wings(RCA(n_components=2).fit(found.stars), found.surroundings)
    used, truth = field.stars[field.stars["used"]], frame.sources
    used = used[used["snr"] > np.median(used["snr"])]
    rows = KDTree(np.c_[truth["x"], truth["y"]]).query(np.c_[used["x"], used["y"]])[1]
    total = used["flux"] * field.wings.total(used["x"], used["y"])[0] / unit
    return field, np.median(total / truth["flux"][rows]) - 1


def test_aureole_is_measured_beside_bleed_trails_in_any_unit():
    telescope = SEEING.replace(aureole=0.15)
    field, bias = fitted(telescope, unit=1e-17, bleed=True)
    found = field.meta["wings"]
    assert found["beyond"] > 0.02 and abs(bias) < min(0.008, 2.5 * found["beyond_error"])
    assert found["measured_radius"] > 2 * field.wings.rim and not field.wings.pattern.size
    assert found["note"] in field.meta["stars"]["notes"]
    radius = np.hypot(*np.mgrid[-45:46, -45:46])
    images = field.draw(180, 180, 91, wings=True), telescope.psf(180, 180, radius=45)
    ours, true = (np.histogram(radius, [5, 8, 12, 20, 45], weights=one)[0] for one in images)
    np.testing.assert_allclose(ours, true, rtol=0.08)


@pytest.mark.parametrize(
    ("extra", "brightest"),
    [(1000 / (1 + (FROM_MIDDLE / 50) ** 2), 3e7), (3e5 * np.exp(-FROM_MIDDLE / 4), 3e5)],
    ids=["a cluster's glow", "a saturated galaxy"],
)
def test_other_light_is_no_halo(extra, brightest):
    field, bias = fitted(SEEING, extra, flux=(5e3, brightest))
    found = field.meta["wings"]
    assert found["beyond"] < 2.5 * found["beyond_error"] and abs(bias) < 0.01


@pytest.mark.slow
def test_spikes_lie_across_the_struts():
    field, bias = fitted(Telescope(shape=(300, 300), smooth_error=0, local_error=0), stars=40)
    np.testing.assert_allclose(spike_angles(field.wings), 20 + 60 * np.arange(6), atol=1.5)
    assert abs(bias) < 2.5 * field.meta["wings"]["beyond_error"] < 0.03


def test_a_one_sided_ray_and_a_far_knot_belong_to_the_wings():
    """Both lie beyond the PSF image, and stand out on the saturated stars only."""
    rng, (y, x) = np.random.default_rng(3), np.indices((400, 400))
    xy = np.indices((7, 7)).reshape(2, -1).T * 54 + 38 + rng.uniform(-8, 8, (49, 2))
    flux = rng.permutation(np.r_[np.geomspace(3e6, 2e7, 10), np.geomspace(5e3, 1e5, 39)])

    def extra(dx, dy):
        along, across = 0.8 * dx + 0.6 * dy, 0.8 * dy - 0.6 * dx
        ray = 2e-3 * np.exp(-0.5 * (across / 1.5) ** 2) / (along**2 + 100) * (along > 0)
        return ray + 1e-5 * np.exp(-((dx + 20) ** 2 + (dy - 9) ** 2) / 8)

    def star(dx, dy):
        return 1.2 / (np.pi * 9) * (1 + (dx**2 + dy**2) / 9) ** -2.2 + extra(dx, dy)

    light = sum(f * star(x - a, y - b) for (a, b), f in zip(xy, flux, strict=True))
    image = rng.poisson(light + 100).clip(max=6e4).astype(float)
    field = fit_image(image, gain=1, saturation=6e4, stamp_size=25, validate=False)
    drawn = field.draw(200, 200, 81, wings=True)
    dx, dy = np.array([(16, 12), (24, 18), (-20, 9), (-16, -12), (20, -9)]).T
    np.testing.assert_allclose(drawn[40 + dy, 40 + dx], star(dx, dy), rtol=0.3)
    assert spike_angles(field.wings) == pytest.approx([37], abs=2)
    catalog = measure(image, field, gain=1, saturation=6e4)
    false = KDTree(xy).query(np.c_[catalog["x_fit"], catalog["y_fit"]])[0] > 2
    assert false.sum() <= 2


def test_faint_stars_admit_that_they_show_no_wings():
    field = add_wings(RCA().fit(simulate_stars(SEEING.replace(aureole=0.1), 3, snr=0.5)))
    assert field.meta["wings"]["beyond_error"] > 0.02


def test_stamps_alone_say_that_the_wings_are_extrapolated():
    field = fit_image(simulate_stars(SEEING.replace(aureole=0.1), 20, snr=400), validate=False)
    found = field.meta["wings"]
    assert "extrapolated" in found["note"] and found["measured_radius"] == 0
    assert found["beyond_error"] > 0.3 * found["beyond"] > 0


@pytest.mark.slow
def test_the_total_follows_the_seeing_across_the_field():
    """Saturated stars must not hold the wings to the fluxes that the scene first gave them."""
    telescope = Telescope.preset("seeing", shape=(700, 700), seeing_variation=0.15, aureole=0.1)
    frame = simulate_exposure(telescope, stars=250, flux=(2e3, 3e7), wings=True)
    rows, truth = measure(frame.to_hdu(), fit_image(frame.to_hdu(), validate=False)), frame.sources
    rows = rows[(rows["flags"] == 0) & (rows["snr"] > 100)]
    true = truth[
        KDTree(np.c_[truth["x"], truth["y"]]).query(np.c_[rows["x_fit"], rows["y_fit"]])[1]
    ]
    width = np.array([np.sum(telescope.psf(x, y) ** 2) for x, y in true["x", "y"]]) ** -0.5
    ratio, is_wide = np.array(rows["flux_total"] / true["flux"]), width > np.median(width)
    assert np.median(ratio[is_wide]) == pytest.approx(np.median(ratio[~is_wide]), abs=0.003)
