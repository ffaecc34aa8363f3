import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.physical_models import BlackBody

from rca_astro import RCAWarning, Stars
from rca_astro.fitting.known_optics import with_seds
from rca_astro.stars.blackbodies import COLOURS, seds_from_column, temperature_of

NM = np.linspace(550, 900, 8)


def test_spectra_are_astropys_black_bodies_relative_to_the_suns():
    weights = np.linspace(1, 2, 8)
    photons = seds_from_column("temperature=Teff", {"teff": np.array([3500.0])}, NM, weights)[1][0]
    ratio = BlackBody(3500 * u.K)(NM * u.nm) / BlackBody(5772 * u.K)(NM * u.nm)
    np.testing.assert_allclose(photons, weights * ratio.value, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "index", "kelvin"),
    [("b-v", 0.65, 5772), ("b-v", 1.15, 4440), ("b-v", 0.3, 7220), ("bp-rp", 1.43, 4440)],
)
def test_dwarfs_get_about_their_temperatures(kind, index, kelvin):
    assert temperature_of(index, COLOURS[kind]) == pytest.approx(kelvin, rel=0.15)


def stars_with(**columns):
    return Stars(np.ones((3, 9, 9)), np.full((3, 2), 20.0), columns=columns)


def test_a_star_with_no_colour_is_flagged():
    with pytest.warns(RCAWarning, match="1 of 3 stars have no spectrum"):
        stars = with_seds(stars_with(bp_rp=[0.5, 2.0, -999]), "bp_rp", (550, 900), None)
    blue, red, _ = stars.seds[1] @ stars.seds[0]
    assert 550 < blue < red < 900
    assert (stars.flags != 0).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("seds", "band", "cause"),
    [
        ("temperature=bp_rp", (550, 900), "no temperature in kelvin"),
        ("temperature=teff", (550, 900), "needs a column 'teff'"),
        ("colour=bp_rp", (550, 900), "the colours are"),
        ("bp-rp", None, r"band= \(--band\) or optics="),
        ("bp-rp", (900, 550), "lowest and highest"),
        (None, (550, 900), "give seds="),
    ],
)
def test_refusals(seds, band, cause):
    with pytest.raises(ValueError, match=cause):
        with_seds(stars_with(bp_rp=[0.5, 1.0, 2.0]), seds, band, None)
