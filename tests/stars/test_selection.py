"""Frames made to mislead the choice of stars. Their sky noise is 1, and their truth is known."""

import numpy as np
import pytest
from astropy.table import Table
from scipy import special
from scipy.spatial import KDTree

from rca_astro import RCA, RCAWarning, StarFlag, Stars, find_stars, fit_image
from rca_astro.stars.flags import usable


def moffat(fwhm, beta=3.5):
    return lambda r: (1 + 4 * (2 ** (1 / beta) - 1) * (r / fwhm) ** 2) ** -beta


def draw(side, xy, peaks, profile, reach=20):
    """`profile` is a function of the radius, or a list of them."""
    light, pixels = np.zeros((side, side)), np.arange(side)
    profiles = [profile] * len(xy) if callable(profile) else profile
    for (x, y), peak, one in zip(xy, peaks, profiles, strict=True):
        columns, rows = (pixels[abs(pixels - at) < reach] for at in (x, y))
        light[np.ix_(rows, columns)] += peak * one(np.hypot(columns - x, rows[:, None] - y))
    return light


def lattice(rng, count, step, jitter):
    nodes = np.stack(np.meshgrid(*[step * (np.arange(count) + 0.5)] * 2), -1).reshape(-1, 2)
    return nodes + rng.uniform(-jitter, jitter, nodes.shape)


def flags_at(stars, xy):
    distance, rows = KDTree(stars.positions).query(xy)
    return np.where(distance < 4, stars.flags[rows], StarFlag.FAINT)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("ratio", [0.75, 1.35])
def test_a_strip_of_other_seeing_keeps_its_stars(rng, ratio):
    xy = lattice(rng, 10, 30, 4)
    widths = np.where(abs(xy[:, 0] - 135) < 45, 3 * ratio, 3)
    widths[[8, 71]] = 4.05  # galaxies among the stars, as wide as those of a poor strip
    image = rng.normal(draw(300, xy, rng.uniform(60, 600, 100), list(map(moffat, widths))))
    stars = find_stars(image)
    assert np.flatnonzero(~usable(flags_at(stars, xy))).tolist() == [8, 71]


def test_a_cluster_of_galaxies_is_no_seam(rng):
    xy = lattice(rng, 10, 30, 4)
    cluster = (xy < 120).all(1)
    widths = np.full(100, 3.0)
    widths[cluster] = rng.permutation(np.geomspace(3.6, 7, 16))
    stars = find_stars(rng.normal(draw(300, xy, [200] * 100, list(map(moffat, widths)))))
    np.testing.assert_array_equal(usable(flags_at(stars, xy)), ~cluster)


@pytest.mark.parametrize(("radius", "core"), [(7, 25), (3, 14)])
def test_faint_stars_are_found_beside_a_glow(rng, radius, core):
    xy = lattice(rng, 5, 70, 8)
    xy = xy[np.hypot(*(xy - 175).T) > 90]
    light = draw(350, xy, [11 / radius] * len(xy), lambda r: special.expit(radius - r))
    light += draw(350, [(175, 175)], [5], lambda r: 1 / (1 + (r / core) ** 2), reach=350)
    stars = find_stars(rng.normal(light))
    assert usable(flags_at(stars, xy)).mean() > 0.8
    assert not usable(flags_at(stars, [(175, 175)])).any()


def galaxy(r):
    return moffat(3.1)(r) + 0.15 * np.exp(-r / 9)


def test_a_nucleus_among_stars_is_told_by_its_halo(rng):
    xy = lattice(rng, 3, 70, 4)
    widths = [galaxy, *(moffat(w) for w in rng.uniform(3.3, 3.6, 8))]
    stars = find_stars(rng.normal(draw(210, xy, [900, *[200] * 8], widths, reach=60)))
    assert stars.flags[0] == StarFlag.EXTENDED and usable(stars.flags[1:]).all()


def test_a_galaxy_does_not_outvote_the_only_star(rng):
    light = draw(160, [(50, 55), (120, 110)], [900, 100], [galaxy, moffat(2.6)], reach=70)
    stars = find_stars(rng.normal(light))
    np.testing.assert_allclose(stars.positions[usable(stars.flags)], [(120, 110)], atol=0.1)


def test_a_galaxy_alone_is_doubted(rng):
    image = rng.normal(draw(160, [(80, 70)], [900], galaxy, reach=80))
    with pytest.warns(RCAWarning, match=r"star at \(80, 70\) may be a galaxy"):
        assert len(find_stars(image).meta["doubts"]) == 1
    assert not find_stars(image, positions=[(80, 70)]).meta["doubts"]


def plate(rng):
    xy, peaks = lattice(rng, 11, 30, 3), rng.permutation(np.geomspace(6, 2000, 121))
    return rng.normal(20 * np.log1p(draw(330, xy, peaks, moffat(3.3)) / 20)), xy, peaks


def test_on_a_plate_the_faint_stars_are_used(rng):
    image, xy, peaks = plate(rng)
    with pytest.warns(RCAWarning, match="the response is not linear"):
        flags = flags_at(find_stars(image), xy)
    assert usable(flags[peaks < 20]).mean() > 0.9
    assert np.mean(flags[peaks > 80] == StarFlag.NONLINEAR) > 0.9
    assert not usable(flags[peaks > 80]).any()


def test_a_catalogue_of_a_plate_loses_its_swollen_stars(rng):
    image, xy, peaks = plate(rng)
    vignets = [image[y - 10 : y + 11, x - 10 : x + 11] for x, y in xy.round().astype(int)]
    table = Table({"VIGNET": vignets, "X_IMAGE": xy[:, 0] + 1, "Y_IMAGE": xy[:, 1] + 1})
    used = usable(Stars.read(table).flags)
    assert used[peaks < 20].mean() > 0.7 and not used[peaks > 100].any()


def test_mildly_wider_bright_stars_are_kept_for_the_fit_that_models_them(rng):
    xy, peaks = lattice(rng, 8, 30, 3), rng.permutation(np.geomspace(40, 3000, 64))
    image = rng.normal(draw(240, xy, peaks, [moffat(3 * (1 + 2e-5 * peak)) for peak in peaks]))
    flags = flags_at(find_stars(image), xy)
    assert np.all(flags[peaks > 1500] == StarFlag.NONLINEAR) and usable(flags[peaks < 500]).all()
    assert fit_image(image, validate=False).stars["used"].all()


def test_the_neighbours_that_a_grid_puts_in_every_stamp_are_subtracted(rng):
    xy = lattice(rng, 9, 12, 0.3) + 20
    stars = find_stars(rng.normal(draw(148, xy, [300] * 81, moffat(2.5))), stamp_size=31)
    inner = stars[usable(stars.flags) & (abs(stars.positions - 74) < 40).all(1)]
    assert len(inner) > 5 and not inner.mask.any()
    assert abs(inner.stamps[:, [3, 15, 15, 27], [15, 3, 27, 15]]).max() < 5
    assert inner.stamps[:, 15, 15].min() > 250


@pytest.mark.slow
def test_defocused_stars_that_fill_the_frame_are_all_found_and_kept_out_of_the_psf(rng):
    xy, peaks = lattice(rng, 6, 30, 1), rng.permutation(np.geomspace(10, 300, 36))
    image = rng.normal(draw(180, xy, peaks, lambda r: np.exp(-((r - 3.5) ** 2) / 2)))
    stars = find_stars(image)
    assert KDTree(stars.positions).query(xy)[0].max() < 1
    assert RCA().fit(stars).encircled_energy(90, 90, 10) > 0.95


def test_a_mask_that_hides_the_stars_is_named(rng):
    xy = lattice(rng, 4, 40, 3)
    light = draw(160, xy, [300] * 16, moffat(3))
    with pytest.raises(ValueError, match=r"no stars .* the mask .* covers"):
        find_stars(rng.normal(light), mask=light > 0.3)


def test_the_steps_of_a_noise_map_are_handed_on(rng):
    xy, error = lattice(rng, 4, 40, 3), np.ones((160, 160))
    error[:, 100:] = 1.3
    image = rng.normal(draw(160, xy, [300] * 16, moffat(3)), error)
    regions = find_stars(image, error=error).meta["regions"]
    labels = np.kron(regions["labels"], np.ones((regions["cell"],) * 2))
    np.testing.assert_array_equal(labels != labels[0, 0], error > 1)
    vignetted = np.ones((160, 1)) * np.linspace(1, 1.3, 160)
    assert "regions" not in find_stars(image, error=vignetted).meta
