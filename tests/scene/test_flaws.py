"""Each flaw is found and taken off, against the light that was put in; clean frames have none."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from rca_astro import PSFField, Scene, find_stars, measure, read_exposure
from rca_astro.numerics.weightmap import WeightMap
from rca_astro.scene.flaws import PixelFlag
from rca_astro.scene.patterns.radon import line_sums
from rca_astro.simulate import Telescope, flaws, simulate_exposure

SIDE, SKY, NOISE = 256, 100, 10
Y, X = np.indices((SIDE, SIDE))


def star(x, y, sigma=1.3):
    return np.exp(-0.5 * (x**2 + y**2) / sigma**2) / (2 * np.pi * sigma**2)


def stars(rng, flux=(1e3, 5e4), spacing=28, jitter=6, sigma=1.3):
    """The light of stars near a lattice, their places and their fluxes."""
    axis = np.arange(16, SIDE - 12, spacing)
    xy = np.stack(np.meshgrid(axis, axis), 2).reshape(-1, 2).astype(float)
    xy += rng.uniform(-jitter, jitter, xy.shape)
    fluxes = np.exp(rng.uniform(*np.log(flux), len(xy)))
    along, down = np.exp(-0.5 * ((np.arange(SIDE) - xy.T[..., None]) / sigma) ** 2)
    return (down.T * fluxes) @ along / (2 * np.pi * sigma**2), xy, fluxes


def gaussian_field(sigma=1.3):
    image = star(*np.mgrid[-20:21, -20:21] / 2, sigma)
    return PSFField(image[None], WeightMap.constant(np.ones(1)), 2)


def trail(angle, height, sigma=1.3, bend=0.0):
    z = (X - 120 + 1j * (Y - 135)) * np.exp(1j * np.radians(angle))
    return height * np.exp(-0.5 * ((z.imag - bend * (z.real / 128) ** 2) / sigma) ** 2)


def kinds(scene):
    return sorted(one.kind for one in scene.flaws.patterns)


FLAWS = {
    "column": (30.0 * (X == 70), ["warm column"]),
    "two rows": (40.0 * (Y == 70) + 20 * (Y == 71), ["warm row"] * 2),
    "part of a column": (60.0 * (X == 200) * (Y > 100), ["warm column"]),
    "step": (20.0 * (X >= 100), ["step"]),
    "quadrants": (30.0 * (X >= 128) * (Y >= 128) + 20 * (X >= 128) + 25 * (Y >= 128), ["step"] * 2),
    "faint trail": (trail(25, 15), ["trail"]),
    "level trail": (trail(0.3, 40, 2), ["trail"]),
    "curved trail": (trail(110, 80, bend=2), ["trail"]),
    "half a trail": (trail(-20, 50) * (X < 150), ["trail"]),
    "two trails": (trail(45, 40) + trail(160, 30, 2.5), ["trail"] * 2),
    "stripes": (np.random.default_rng(1).normal(0, 8, (SIDE, 1)) + 0 * X, None),
}


@pytest.mark.parametrize("name", FLAWS)
def test_a_pattern_is_subtracted(name):
    rng, (light, expected) = np.random.default_rng(0), FLAWS[name]
    scene = Scene(rng.poisson(stars(rng)[0] + SKY + 0.1 * X + light + 40))
    assert kinds(scene) == (expected or ["set of stripes along rows"])
    left = scene.flaw_light() - light
    left -= ndimage.gaussian_filter(left, 12)  # the sky takes what is smooth
    as_star = ndimage.gaussian_filter(left, 1.3) * 2 * np.sqrt(np.pi) * 1.3 / NOISE
    assert np.quantile(abs(as_star), 0.999) < 2.5  # sigmas of a star's flux


def test_half_the_trails_under_a_row_of_stars_are_found_and_no_row_is_one():
    found = []
    for rng in map(np.random.default_rng, range(8)):
        places = 120 + 135j + np.exp(-1j * np.radians(25)) * rng.uniform(-110, 110, 8)
        light = stars(rng)[0] + SKY + sum(3e4 * star(X - one.real, Y - one.imag) for one in places)
        found.append(kinds(Scene(rng.poisson(light + trail(25, 30)))) == ["trail"])
        assert kinds(Scene(rng.poisson(light))) == []
    assert sum(found) >= 4


def clouds(rng, size=8):
    return np.exp(2.5 * size * ndimage.gaussian_filter(rng.normal(size=X.shape), size))


def test_faint_trails_through_a_cluster_are_found():
    found = []
    for rng in map(np.random.default_rng, range(8)):
        members = zip(*rng.normal(128, 14, (2, 80)), 10 ** rng.uniform(3, 4.5, 80), strict=True)
        light = stars(rng)[0] + sum(flux * star(X - x, Y - y) for x, y, flux in members)
        found.append(kinds(Scene(rng.poisson(light + SKY + trail(25, 15)))) == ["trail"])
    assert sum(found) >= 6


def test_a_lattice_of_faint_stars_has_no_trail():
    for rng in map(np.random.default_rng, range(12)):
        assert kinds(Scene(rng.poisson(stars(rng, (370, 380), 17, 1.5)[0] + SKY))) == []


def test_a_ridge_along_the_edge_is_no_trail():
    for rng in map(np.random.default_rng, range(4)):
        ridge = 60 * np.exp(-0.5 * ((Y - 0.01 * X) / 2) ** 2) * clouds(rng, 20)
        assert "trail" not in kinds(Scene(rng.poisson(stars(rng)[0] + SKY + ridge)))


def spiked(rng):
    dx, dy = X - 120, Y - 130
    arms = sum(np.exp(-0.5 * (a / 1.2) ** 2) / (1 + (b / 8) ** 2) for a, b in ((dx, dy), (dy, dx)))
    return stars(rng)[0] + 3000 * arms + 3e6 * star(dx, dy)


CLEAN = {
    "stars": lambda rng: stars(rng)[0],
    "lattice": lambda rng: stars(rng, (2e4, 3e4), 12, 0, 2)[0],
    "crowd": lambda rng: stars(rng, (2e2, 5e4), 5, 3)[0],
    "spikes": spiked,
    "edge-on galaxy": lambda _: trail(30, 300, 2.5) * np.exp(-np.hypot(X - 120, Y - 135) / 15),
    "clouds": lambda rng: 30 * clouds(rng),
    "stars on clouds": lambda rng: stars(rng)[0] + 300 * clouds(rng),
    "lopsided PSF": lambda rng: ndimage.convolve1d(
        stars(rng)[0], np.r_[np.zeros(12), 1, 0.02 * 0.85 ** np.arange(12)], 0
    ),
}


@pytest.mark.parametrize("name", CLEAN)
def test_the_sky_has_no_flaws(name):
    rng = np.random.default_rng(0)
    assert kinds(Scene(rng.poisson(CLEAN[name](rng) + SKY), saturation=np.inf)) == []


def test_line_sums_are_those_along_level_and_diagonal_lines():
    image = np.random.default_rng(0).random((20, 16))
    sums = line_sums(image, 16)
    np.testing.assert_allclose(sums[0, 16:], image.sum(1), rtol=1e-5)
    np.testing.assert_allclose(sums[15, 1:], [image.trace(-k) for k in range(-15, 20)], rtol=1e-5)


def fluxes_at(catalogue, xy):
    rows = np.c_[catalogue["x_fit"], catalogue["y_fit"]]
    return catalogue[np.linalg.norm(rows - xy[:, None], axis=2).argmin(1)]


def test_flaws_get_no_rows_and_leave_the_stars_their_fluxes():
    rng = np.random.default_rng(0)
    light, xy, flux = stars(rng, (5e3, 5e4))
    x, y = xy.round().astype(int).T
    hits = np.zeros_like(light)
    for k in range(-2, 3):
        hits[y[:20] + k, x[:20] + k + 1] = 1500
    image = rng.poisson(light + SKY + hits + trail(25, 60) + 40 * (x[40] == X)).astype(float)
    image[:, x[30] + 1] = image[y[50:55], x[50:55]] = 0
    catalogue, images = measure(image, gaussian_field(), gain=1, return_images=True)
    rows = fluxes_at(catalogue, xy)
    assert len(catalogue) <= len(xy) + 1
    assert np.max(abs(rows["flux_fit"] - flux) / rows["flux_err"]) < 4
    assert np.mean(images.mask[hits > 0] & PixelFlag.SHARP != 0) > 0.95
    assert np.mean(images.mask[:, x[30] + 1] & PixelFlag.LINE != 0) > 0.95
    whole = images.sky + images.model + images.flaws + images.residual
    np.testing.assert_allclose(whole, image, atol=0.05)


def test_the_search_can_be_turned_off():
    image = np.random.default_rng(0).poisson(SKY + 40 * (X == 50) + 3e4 * star(X - 20, Y - 20))
    image[40, 30] += 900
    for keep in (False, True):
        scene = Scene(image[:80, :80], gaussian_field(), gain=1, keep_flaws=keep)
        scene.fit()
        assert scene.flaw_light().any() == scene.flaws.bits[40, 30].any() == (not keep)


def test_the_cores_of_undersampled_stars_are_not_masked():
    rng = np.random.default_rng(0)
    image = rng.poisson(stars(rng, (1e3, 3e5), sigma=0.55)[0] + SKY)
    scene = Scene(image, gaussian_field(0.58), gain=1)
    scene.fit()
    assert np.count_nonzero(scene.flaws.bits) <= 2


@pytest.mark.parametrize("turn", [np.asarray, np.flipud, np.transpose])
def test_charge_trails_are_put_back(turn):
    rng = np.random.default_rng(0)
    light, xy, flux = stars(rng, (1e3, 1.5e5), 20, 4, 1.0)
    trailed = light + 20
    flaws.trap_charge(trailed, 20, 2.0)
    x, y = xy[(flux < 5e3) & (xy[:, 1] > 150)].round().astype(int).T
    found = turn(Scene(turn(rng.poisson(trailed))).flaw_light())

    def kept(image):
        return np.median(
            (ndimage.gaussian_filter(image, 1) / ndimage.gaussian_filter(light, 1))[y, x]
        )

    light += 1e-9
    assert kept(trailed - 20) < 0.95
    assert kept(trailed - 20 - found) == pytest.approx(1, abs=0.03)


def test_a_sky_cut_off_at_zero_dims_no_faint_star():
    rng = np.random.default_rng(0)
    light, xy, _ = stars(rng, (700, 700), 14, 1)
    image = (light + rng.normal(0, NOISE, light.shape)).clip(0)
    rows = measure(image, gaussian_field(), xy, fixed_positions=True, gain=0)
    assert np.mean(rows["flux_fit"]) == pytest.approx(700, rel=0.03)
    assert np.std(rows["flux_fit"] / rows["flux_err"]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("fill", [0, 999])
def test_cores_that_hold_a_constant_are_saturated(fill):
    rng = np.random.default_rng(0)
    image = rng.poisson(stars(rng, (1e3, 2e6))[0] + SKY).astype(float)
    saturated = read_exposure(np.where(image > 3e4, fill, image)).saturated
    assert saturated[image > 3e4].all()
    assert not saturated[image < 2.7e4].any()


def test_cores_that_pile_up_under_the_card_are_saturated():
    rng = np.random.default_rng(0)
    image = rng.poisson(stars(rng, (1e3, 5e5))[0] + SKY)
    flat = rng.normal(1.05, 0.03, image.shape)
    exposure = read_exposure(
        fits.ImageHDU(image.clip(0, 4095) / flat, fits.Header({"SATURATE": 4095}))
    )
    assert exposure.saturated[image > 4095].mean() > 0.98
    assert not exposure.saturated[image < 3300].any()


def test_warm_pixels_that_outnumber_the_stars_are_not_the_stars(real_data):
    cut = fits.getdata(real_data / "neossat_raw.fits.gz")[330:700, 330:750]
    assert find_stars(cut).meta["fwhm"] == pytest.approx(4.7, abs=0.5)


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        ({"trails": 1}, "trail"),
        ({"warm_columns": 1}, "warm column"),
        ({"amplifier_step": 20.0}, "step"),
        ({"stripes": 8.0}, "set of stripes along rows"),
    ],
)
def test_simulated_flaws_are_found(setting, kind):
    frame = simulate_exposure(Telescope.preset("seeing", shape=(200, 200)), stars=10, **setting)
    assert set(kinds(Scene(frame.data))) == {kind}
