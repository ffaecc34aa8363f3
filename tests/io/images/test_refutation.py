"""The pixels outrank the header."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCAWarning, find_stars
from rca_astro.cli import main
from rca_astro.io.exposure import read_exposure


@pytest.mark.parametrize(("gain", "bias"), [(1e-3, 0), (0.25, 5000), (2.0, -400), (1e4, 0)])
def test_a_true_gain_stands(electrons, hdu, gain, bias):
    data = (electrons + bias) / np.float32(gain)
    assert read_exposure(hdu(data, GAIN=gain)).gain == gain


@pytest.mark.parametrize(
    ("scale", "cards"),
    [
        (4, {"GAIN": 100.0, "OFFSET": 50.0}),  # a dial
        (4, {"GAIN": 100.0}),
        (16, {"EGAIN": 1.0}),  # 12 bits, stored as the top ones of 16
        (1 / 65535, {"EGAIN": 1.0}),
    ],
)
def test_a_gain_that_the_pixels_refute_is_not_used(electrons, hdu, scale, cards):
    with pytest.warns(RCAWarning, match="gain of .* is not used"):
        assert read_exposure(hdu(electrons * scale, **cards)).gain is None


def test_a_dial_is_no_gain_even_if_it_is_near_one(electrons, hdu):
    assert read_exposure(hdu(electrons, GAIN=2, INSTRUME="ZWO CCD ASI533MM")).gain is None
    assert read_exposure(hdu(electrons, GAIN=120, OFFSET=30, EGAIN=0.9)).gain == 0.9


def test_a_dial_and_padded_bits_are_noticed_without_bright_stars(hdu):
    sky = np.random.default_rng(0).normal(1300, 29, (64, 64)).astype("u2")
    with pytest.warns(RCAWarning, match="far too many"):
        assert read_exposure(hdu(sky, GAIN=100)).gain is None
    with pytest.warns(RCAWarning, match="steps of 16"):
        assert read_exposure(hdu(16 * sky, EGAIN=1.0)).gain is None


def test_a_detectors_gain_does_not_hide_the_stars_of_a_rate_image(light, hdu):
    rate = np.random.default_rng(0).normal(light * 2e-6, 4e-5)
    with pytest.warns(RCAWarning, match="ATODGAIN"):
        stars = find_stars(hdu(rate, ATODGAIN=7.0, EXPTIME=3.8e5))
    assert np.count_nonzero(stars.flags == 0) > 55
    with pytest.warns(RCAWarning, match="gain given, 7, is doubtful"):
        exposure = read_exposure(rate, gain=7)
    assert exposure.gain == 7
    assert "gain given, 7" in exposure.suspects[0]


@pytest.mark.parametrize("factor", [400, 1 / 400])
def test_a_noise_map_that_is_grossly_wrong_is_scaled(electrons, light, hdu, factor):
    variance = (light + 400) * factor
    planes = fits.HDUList([hdu(electrons, "DATA"), hdu(variance, "STAT")])
    for image, options in ((planes, {}), (electrons, {"variance": variance})):
        with pytest.warns(RCAWarning, match="variance, is .* the sky's scatter"):
            assert_allclose(read_exposure(image, **options).error ** 2, light + 400, 0.35)
    with pytest.warns(RCAWarning, match="leave it out"):  # a number is the user's last word
        assert_allclose(
            read_exposure(electrons, variance=400 * factor).error ** 2, 400 * factor, 1e-5
        )


def test_a_noise_map_stands_on_a_noiseless_or_rough_image(light):
    rng = np.random.default_rng(0)
    y, x = np.indices(light.shape)
    clouds = rng.normal(300 * np.sin(x / 3) * np.sin(y / 4), 1)
    for image in (light, light + 100, clouds):
        assert_array_equal(read_exposure(image, error=np.ones(light.shape)).error, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_soft_ceiling_is_saturation(light, seed):
    """Each pixel has a ceiling of its own, beyond which its counts fall again."""
    rng, scaled = np.random.default_rng(seed), light.copy()
    scaled[:32] *= np.repeat(3e5 / scaled[:32].reshape(32, 8, 32).max((0, 2)), 32)
    ceiling = rng.uniform(2.2e4, 3.2e4, light.shape)
    folded = np.minimum(scaled, ceiling * (ceiling / scaled) ** 0.2)
    exposure = read_exposure(rng.poisson(folded + 400).astype("f4"))
    assert 1.6e4 < exposure.saturation < 2.4e4
    assert exposure.saturated[scaled > 3.2e4].all() and not exposure.saturated[scaled < 1e4].any()


def test_bright_galaxies_are_no_soft_ceiling(light):
    y, x = np.indices(light.shape)
    discs = sum(2e4 * np.exp(-np.hypot(x - at, y - at) / 6) for at in (32, 96, 160, 224))
    assert read_exposure(np.random.default_rng(0).poisson(light + discs + 400)).saturation is None


def test_a_saturation_level_that_stars_rise_through_is_not_used(electrons, hdu):
    with pytest.warns(RCAWarning, match="SATURATE = 4095 is not used"):
        assert read_exposure(hdu(electrons, SATURATE=4095)).saturation is None
    assert "saturation level of 900" in read_exposure(electrons, saturation=900).suspects[0]


@pytest.mark.parametrize("stored", ["i2", "f4"])
def test_unsigned_counts_stored_as_signed_are_put_right(electrons, stored):
    counts = (3 * electrons).astype(int)
    with pytest.warns(RCAWarning, match=f"{np.sum(counts > 32767)} pixels had wrapped"):
        exposure = read_exposure(counts.astype("i2").astype(stored))
    assert_array_equal(exposure.data, counts)
    assert exposure.saturation is None


def test_negative_counts_stored_as_unsigned_are_put_right(electrons):
    counts = electrons.astype(int) - 400
    with pytest.warns(RCAWarning, match="wrapped"):
        assert_array_equal(read_exposure(counts.astype("u2")).data, counts)


def test_counts_past_the_unsigned_range_are_flagged(electrons):
    counts = (4 * electrons).astype(int)
    with pytest.warns(RCAWarning, match="past 65535"):
        exposure = read_exposure(counts.astype("u2"))
    assert exposure.saturated[counts > 65535].mean() > 0.8


def test_honest_negative_counts_and_dead_columns_are_left_alone(electrons):
    counts = (1.5 * (electrons - 400)).astype("i2")
    counts[:, 47], counts[100, 100] = -1, -32768
    assert_array_equal(read_exposure(counts).data, counts)


def test_no_stars_names_what_hid_them_as_the_command_spells_it(
    electrons, light, write, hdu, capsys
):
    image, mask = write(hdu(electrons)), write(hdu((light > 9).astype("u1")), name="mask.fits")
    for option, cause in (("--mask", mask), ("--error", 1e5)):
        assert main(["fit", str(image), "-o", f"{image}.psf", option, str(cause)]) == 1
        error = capsys.readouterr().err.splitlines()[-1]
        assert ("(--bad-bits)" if option == "--mask" else "times the sky's scatter") in error
