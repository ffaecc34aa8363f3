"""Registration, the common scale and the times, each against a known truth."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from rca_astro.registration.look import Look
from rca_astro.registration.mapping import Mapping, grid
from rca_astro.registration.matching import register
from rca_astro.series.scale import Points, error_factors, fit_scale
from rca_astro.series.times import barycentric, pointing

SIZE = np.array([400, 300])


def look_of(z, rng):
    xy = np.c_[z.real, z.imag] + SIZE / 2 + rng.normal(0, 0.05, (len(z), 2))
    xy = xy[((xy > 0) & (xy < SIZE)).all(1)]
    ones, shape = np.ones(len(xy)), np.array([2.5, 0, 0])
    return Look(SIZE, xy, ones, 50 * ones, ones > 0, ones > 0, shape, 25, np.empty((0, 3)), "")


@given(st.integers(0, 1000))
def test_a_mapping_learns_a_distortion_and_inverts_it(seed):
    rng = np.random.default_rng(seed)
    common, bend = rng.uniform(0, SIZE, (200, 2)), rng.normal(0, 2, (2, 2))
    pixels = common + (2 * common / SIZE - 1) ** 3 @ bend
    measured = pixels + rng.normal(0, 0.02, pixels.shape)
    measured[:5] += 3  # false matches
    plain = Mapping.through(grid(SIZE), grid(SIZE), SIZE)
    mapping = plain.corrected(common, measured, np.full(200, 0.02))
    assert abs(mapping.to_frame(common) - pixels).max() < 0.06
    assert np.allclose(mapping.to_common(mapping.to_frame(common)), common, atol=1e-3)


def test_frames_are_registered_at_any_turn_flip_and_scale_and_along_a_mosaic():
    rng = np.random.default_rng(0)
    z, other = rng.uniform(-1, 1, (2, 500, 2)) @ [700, 300j]
    views = [z, z * 1.4 * np.exp(2j), z.conj() * 0.8j, z - 230, z - 460]
    looks = [look_of(other, rng), *(look_of(one, rng) for one in views)]
    mappings = register(list(range(6)), looks.__getitem__)
    assert sorted(mappings) == [1, 2, 3, 4, 5]  # the first is of another field
    for number, view in enumerate(views, 1):
        common, true = (np.c_[one.real, one.imag] + SIZE / 2 for one in (z, view))
        inside = ((true > 0) & (true < SIZE)).all(1)
        assert np.median(abs(mappings[number].to_frame(common) - true)[inside]) < 0.2


def points_of(rng, gain, n_frames=12, n_stars=150, stated=1.0):
    star, frame = np.tile(np.arange(n_stars), n_frames), np.repeat(np.arange(n_frames), n_stars)
    xy = rng.uniform(0, 400, (n_stars, 2))[star] + rng.uniform(-5, 5, (n_frames, 2))[frame]
    true = 10 ** rng.uniform(4, 5.5, n_stars)[star]
    flux = true * gain(star, frame, xy)
    error = np.sqrt(flux)
    return true, Points(
        star, frame, xy, xy / 200 - 1, rng.normal(flux, error), stated * error, star >= 0
    )


def test_the_scale_removes_clouds_and_the_pixel_phase_but_not_a_variable():
    rng = np.random.default_rng(1)
    clear, slope, wave = rng.uniform(0.3, 1, 12), rng.normal(0, 0.05, 12), np.sin(np.arange(12))

    def gain(star, frame, xy):
        phase = 1 + 0.03 * np.cos(2 * np.pi * xy).sum(1)
        cloud = clear[frame] * (1 + slope[frame] * (xy[:, 0] / 200 - 1))
        return phase * cloud * (1 + 0.1 * wave[frame] * (star < 15))

    _, points = points_of(rng, gain)
    scale = fit_scale(points)[0]
    flux, error = ((one / scale).reshape(12, -1) for one in (points.flux, points.error))
    pulls = (flux - flux.mean(0)) / error
    assert pulls[:, 15:].std() == pytest.approx(1, abs=0.12)
    curve = (flux / flux.mean(0))[:, :15].mean(1)
    assert np.polyfit(wave, curve, 1)[0] == pytest.approx(0.1, rel=0.04)


@pytest.mark.parametrize("n_frames", [2, 12])
def test_errors_are_brought_to_the_scatter(n_frames):
    _, points = points_of(np.random.default_rng(2), lambda *_: 1, n_frames, 900, stated=0.5)
    assert np.median(error_factors(points)) == pytest.approx(2, rel=0.1)


def test_barycentric_times_follow_the_earth_round_its_orbit():
    """At the June solstice the Sun is at 6 h, +23.44 degrees, and 507 light seconds away."""
    time = Time("2020-06-20T21:44:00")
    late = barycentric(time.mjd, "UTC", np.array([90.0, 270]), np.array([23.44, -23.44]))
    assert (late - time.tdb.jd) * 86400 == pytest.approx([-507, 507], abs=5)
    assert np.isnan(barycentric(np.nan, "", np.zeros(1), np.zeros(1))).all()


@pytest.mark.parametrize(
    "cards", [{"RA": 31.25, "DEC": -0.5}, {"OBJCTRA": "02 05 00", "OBJCTDEC": "-00 30 00"}]
)
def test_the_target_is_read_in_degrees_or_hours(cards):
    place = SkyCoord(*pointing(fits.Header(cards)), unit="deg")
    assert place.separation(SkyCoord(31.25, -0.5, unit="deg")).arcsec < 0.01
