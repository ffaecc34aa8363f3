"""find_stars on images drawn here from pixel-integrated Gaussians, whose truth is known."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.special import erf

from rca_astro import RCAWarning, StarFlag, find_stars
from rca_astro.numerics.arrays import central
from rca_astro.scene.planes import cut
from rca_astro.stars.flags import usable

SKY = 100.0


def add(image, x, y, flux, fwhm, fwhm_y=None):
    def profile(count, centre, width):
        return np.diff(erf((np.arange(count + 1) - 0.5 - centre) / (width / 2.3548 * 2**0.5))) / 2

    image += flux * np.outer(profile(len(image), y, fwhm_y or fwhm), profile(len(image.T), x, fwhm))


def grid(rng, count, step):
    nodes = np.stack(np.meshgrid(*[step * (np.arange(count) + 0.5)] * 2), -1).reshape(-1, 2)
    return nodes + rng.uniform(-0.5, 0.5, nodes.shape)


def star_field(fwhm=3.0, count=6, step=40, flux=(1e4, 1e5)):
    """Light without sky or noise, and its stars' positions and fluxes."""
    rng = np.random.default_rng(1)
    light, xy = np.zeros((count * step,) * 2), rng.permutation(grid(rng, count, step))
    fluxes = np.geomspace(*flux, len(xy))
    for (x, y), one in zip(xy, fluxes, strict=True):
        add(light, x, y, one, fwhm)
    return light, xy, fluxes


def observe(light):
    return np.random.default_rng(2).poisson(light + SKY).astype(np.float32)


def rows_at(stars, xy):
    distance, rows = KDTree(stars.positions).query(xy)
    assert np.max(distance) < 3.5
    return rows


@pytest.mark.parametrize(("fwhm", "step", "size"), [(1.3, 30, 25), (2.5, 30, 25), (12, 110, 97)])
def test_scales_are_measured(fwhm, step, size):
    light, xy, flux = star_field(fwhm, 4, step, (1e4 * fwhm, 1e5 * fwhm))
    stars = find_stars(observe(light))
    assert len(stars) == len(xy) and not (stars.flags & ~StarFlag.NEIGHBOUR).any()
    assert stars.meta["fwhm"] == pytest.approx(np.hypot(fwhm, 2.3548 / 12**0.5), rel=0.02)
    assert stars.stamps.shape[1:] == (size, size)
    rows = rows_at(stars, xy)
    np.testing.assert_allclose(stars.positions[rows], xy, atol=0.04 * fwhm)
    np.testing.assert_allclose(stars.columns["aperture_flux"][rows], flux, rtol=0.04)
    assert np.median(stars.error) == pytest.approx(SKY**0.5, rel=0.04)


@settings(max_examples=6)
@given(st.integers(-25, 25), st.sampled_from([0.0, -SKY, 3000.0]))
def test_unit_and_offset_do_not_matter(power, offset):
    image = observe(star_field(count=3)[0]).astype(float)
    plain, scaled = find_stars(image), find_stars((image + offset) * 10.0**power)
    np.testing.assert_array_equal(scaled.flags, plain.flags)
    np.testing.assert_allclose(scaled.positions, plain.positions, atol=1e-3)
    np.testing.assert_allclose(scaled.stamps / 10.0**power, plain.stamps, rtol=1e-4, atol=0.2)


@pytest.mark.parametrize(("fwhm", "count"), [(1.5, 5), (1.5, 30), (3.5, 5), (3.5, 30)])
def test_stars_outnumbered_by_galaxies_and_cosmic_rays(fwhm, count):
    rng = np.random.default_rng(count)
    light, places = np.zeros((480, 480)), rng.permutation(grid(rng, 20, 24))
    stars_xy, galaxies, rays = places[:count], places[count:200], places[200:]
    for x, y in stars_xy:
        add(light, x, y, 10 ** rng.uniform(4, 5.3), fwhm)
    for x, y in galaxies:
        widths = np.hypot(fwhm, fwhm * rng.uniform(0.7, 2) * rng.uniform(0.6, 1.2, 2))
        add(light, x, y, 10 ** rng.uniform(3.5, 4.8), *widths)
    image = observe(light)
    for x, y in rays:
        track = x + 1j * y + np.arange(rng.integers(1, 5)) * np.exp(2j * np.pi * rng.random())
        image[track.imag.astype(int), track.real.astype(int)] += rng.uniform(500, 5000)

    stars = find_stars(image, gain=1)
    assert usable(stars.flags[rows_at(stars, stars_xy)]).all()
    assert usable(stars.flags).sum() < count + 0.03 * len(galaxies)
    assert np.mean(stars.flags[rows_at(stars, galaxies)] & StarFlag.EXTENDED > 0) > 0.9
    assert np.all(stars.flags[rows_at(stars, rays)] & StarFlag.SHARP)


def test_the_locus_follows_the_psf_across_the_field():
    rng = np.random.default_rng(3)
    light, xy = np.zeros((360, 360)), grid(rng, 10, 36)
    widths = 2.5 + 1.2 * xy / 360
    widths[11] *= 1.2  # a galaxy here, though smaller than the stars of the far corner
    for at, width in zip(xy, widths, strict=True):
        add(light, *at, 10 ** rng.uniform(4.3, 5.3), *width)
    stars = find_stars(observe(light), gain=1)
    flags = stars.flags[rows_at(stars, xy)]
    assert np.flatnonzero(~usable(flags)).tolist() == [11]
    assert flags[11] == StarFlag.EXTENDED


def test_each_fault_gets_its_flag():
    light, xy, flux = star_field()
    add(light, *xy[20] + (3.5, 0), 0.6 * flux[20], 3)
    add(light, 2.2, 80, 3e4, 3)
    add(light, 120, 120, 700, 3)
    add(light, *xy[7], 1e6, 3)
    image = observe(light).clip(None, 4e4)
    x, y = np.round(xy[9]).astype(int)
    image[y, x - 2 : x + 3] = np.nan
    stars = find_stars(image, saturation=4e4)
    double, edge, faint, full, masked = stars.flags[
        rows_at(stars, [xy[20], (2.2, 80), (120, 120), xy[7], xy[9]])
    ]
    assert double & (StarFlag.BLENDED | StarFlag.EXTENDED)
    assert (edge, faint) == (StarFlag.EDGE, StarFlag.FAINT)
    assert (full, masked) == (StarFlag.SATURATED, StarFlag.MASKED)
    assert usable(stars.flags).sum() == len(xy) - 3


@pytest.mark.parametrize("hard", [True, False])
def test_saturation_that_no_header_states(hard):
    light, xy, flux = star_field(flux=(1e4, 1e6))
    squeezed = np.where(light > 2e4, 2e4 + 2e4 * np.tanh(light / 2e4 - 1), light)
    stars = find_stars(observe(light).clip(None, 3e4) if hard else observe(squeezed))
    flags, peak = stars.flags[rows_at(stars, xy)], flux / 10.9
    assert np.all(flags[peak > 5e4] == (StarFlag.SATURATED if hard else StarFlag.NONLINEAR))
    assert usable(flags[peak < 2e4]).all()


def test_neighbours_are_subtracted_but_diffraction_spots_are_not():
    light, xy, flux = star_field(flux=(1e5, 1e6))
    for at, one in zip(xy, flux, strict=True):
        add(light, at[0] - 7, at[1], 0.02 * one, 3)
    add(light, *xy[30] + (9, 9), 0.02 * flux[30], 3)
    stars = find_stars(observe(light), gain=1, positions=xy)
    assert usable(stars.flags).all()
    stamps = central(stars.stamps, (25, 25))
    spots = stamps[:, 9:16, 2:9].sum((1, 2))
    true = cut(light, xy, 25)[:, 9:16, 2:9].sum((1, 2))  # the spot, and its star's wing
    np.testing.assert_allclose(spots, true, rtol=0.15)
    assert abs(stamps[30, 18:25, 18:25].sum()) < 0.002 * flux[30]
    assert stars.flags[30] == StarFlag.NEIGHBOUR


@pytest.mark.parametrize("junk", [np.nan, np.inf, -1e30, 1e9])
def test_what_lies_under_a_mask_has_no_effect(junk):
    image = observe(star_field(count=3)[0])
    mask = np.random.default_rng(0).random(image.shape) < 0.01
    clean, dirty = (find_stars(data, mask=mask) for data in (image, np.where(mask, junk, image)))
    np.testing.assert_array_equal(dirty.stamps, clean.stamps)
    np.testing.assert_array_equal(dirty.flags, clean.flags)


def test_a_sloping_sky_is_removed_out_to_the_edges():
    light, xy, _ = star_field()
    stars = find_stars(observe(light) + np.linspace(0, 60, len(light)))
    corners = stars.stamps[rows_at(stars, xy)][:, :5]
    assert abs(corners.mean((1, 2))).max() < 3.5
    assert abs(corners.mean()) < 0.5


def test_photons_are_taken_out_of_a_noise_map():
    image = observe(star_field()[0])
    stars = find_stars(image / 4, error=np.sqrt(image) / 4)
    assert stars.gain[0] == pytest.approx(4, rel=0.01)
    assert np.median(stars.error[:, 12, 12]) == pytest.approx(SKY**0.5 / 4, rel=0.1)


def test_an_image_without_noise():
    light, xy, _ = star_field(count=3)
    stars = find_stars(light)
    assert usable(stars.flags).sum() == len(xy)
    np.testing.assert_allclose(stars.positions[rows_at(stars, xy)], xy, atol=1e-3)


def test_a_sky_of_less_than_one_count():
    light, xy, _ = star_field(count=3)
    stars = find_stars(np.random.default_rng(0).poisson(light / 30 + 0.02))
    assert usable(stars.flags[rows_at(stars, xy)]).all() and len(stars) == len(xy)


def test_a_wrong_fwhm_is_not_taken_on_trust():
    with pytest.warns(RCAWarning, match=r"no source has a FWHM near 9 pixels"):
        stars = find_stars(observe(star_field(count=3)[0]), fwhm=9)
    assert stars.meta["fwhm"] == pytest.approx(3.08, rel=0.05)


def test_options_are_obeyed():
    light, xy, _ = star_field()
    stars = find_stars(observe(light), stamp_size=16, max_stars=5, fwhm=2.5)
    assert stars.stamps.shape == (len(xy), 16, 16)
    assert set(np.flatnonzero(usable(stars.flags))) == set(rows_at(stars, xy[-5:]))
    assert np.all(np.delete(stars.flags, rows_at(stars, xy[-5:])) == StarFlag.FAINT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "0 candidates reach"),
        ({"fwhm": -1}, "fwhm must be"),
        ({"threshold": 0}, "threshold must be"),
        ({"stamp_size": 1001}, "stamp_size must be"),
        ({"max_stars": 0}, "max_stars must be"),
        ({"coordinates": "colour"}, "give positions"),
        ({"positions": [(5, 5)], "coordinates": "colour"}, "colour"),
        ({"positions": [(5, 5)], "coordinates": {"colour": [1, 2]}}, "2 values for 1 stars"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        find_stars(observe(np.zeros((64, 64))), **options)


def test_a_list_keeps_its_rows_and_says_what_is_left_out():
    light, xy, _ = star_field()
    add(light, 80, 80, 5e4, 6)
    rough = np.r_[np.add(xy, (1.2, -0.9)), [(80, 80), (120, 120), (-50, 10)], xy[:1]]
    table = Table({"x": rough[:, 0], "y": rough[:, 1], "name": [f"s{k}" for k in range(40)]})
    table["BP_RP"] = np.linspace(0, 2, 40)
    with pytest.warns(RCAWarning, match="4 of the 40 listed stars are left out"):
        stars = find_stars(observe(light), positions=table, coordinates={"colour": "bp_rp"})
    np.testing.assert_allclose(stars.positions[:36], xy, atol=0.1)
    np.testing.assert_array_equal(stars.coordinates["colour"], table["BP_RP"])
    assert list(stars.columns["name"]) == list(table["name"])
    reasons = [StarFlag.EXTENDED, StarFlag.FAINT, StarFlag.EDGE, StarFlag.BLENDED]
    assert np.all(stars.flags[36:] & reasons)

    stars = find_stars(observe(light), positions=table[:37], select=False)
    assert usable(stars.flags).all()


def test_a_listed_star_without_a_colour_is_flagged():
    light, xy, _ = star_field(count=3)
    table = Table({"x": xy[:, 0], "y": xy[:, 1]})
    table["colour"] = MaskedColumn(np.ones(9), mask=np.arange(9) == 4)
    with pytest.warns(RCAWarning):
        stars = find_stars(observe(light), positions=table, coordinates="colour")
    assert np.flatnonzero(stars.flags & StarFlag.INCOMPLETE).tolist() == [4]


def test_a_list_on_the_sky():
    light, xy, _ = star_field(count=3)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [10, -30]
    wcs.wcs.cd = [[-1e-4, 2e-5], [2e-5, 1e-4]]
    hdu = fits.PrimaryHDU(observe(light), wcs.to_header())
    stars = find_stars(hdu, positions=SkyCoord.from_pixel(*xy.T, wcs).galactic)
    np.testing.assert_allclose(stars.positions, xy, atol=0.1)
