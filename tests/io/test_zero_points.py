import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from rca_astro import RCAWarning
from rca_astro.io.exposure import read_exposure
from rca_astro.io.observation import observation

SKY = np.random.default_rng(0).normal(100, 5, (40, 40)).astype("f4")
HUBBLE = {"PHOTFLAM": 7.8e-20, "PHOTPLAM": 5921.0, "EXPTIME": 100.0}
HUBBLE_AB = -2.5 * np.log10(7.8e-20) - 5 * np.log10(5921.0) - 2.408
TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL2": 70.0, "CD1_1": -3e-4}
TANGENT |= {"CD1_2": 1e-4, "CD2_2": 2e-4}


def ab(flux):
    return flux.to_value(u.ABmag)


@pytest.mark.parametrize(
    ("cards", "zero_point", "system"),
    [
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 9e-14, "PHOTMJSR": 0.4}, ab(9e-14 * u.MJy), "AB"),
        ({"BUNIT": "MJY/SR"} | TANGENT, ab(u.MJy / u.sr * (6e-8 * u.deg**2)), "AB"),
        ({"BUNIT": "uJy/arcsec2", "PIXAR_A2": 0.25}, ab(0.25 * u.uJy), "AB"),
        ({"BUNIT": "nJy", "FLUXMAG0": 1e11}, 31.4, "AB"),
        ({"BUNIT": "mJy/pixel"}, 16.4, "AB"),
        ({"BUNIT": "nanomaggies"}, 22.5, "AB"),
        ({"BUNIT": "ELECTRONS/S"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"BUNIT": "ELECTRONS"} | HUBBLE, HUBBLE_AB + 5, "AB"),
        ({"D001OUUN": "cps"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"D001OUUN": "cps", "BUNIT": "counts"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"BUNIT": "ELECTRONS S**-1"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"BUNIT": "cps"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"BUNIT": "e-/sec/pixel"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"INSTRUME": "WFPC2"} | HUBBLE, HUBBLE_AB + 5, "AB"),
        ({"BUNIT": "microJy"} | HUBBLE, 23.9, "AB"),
        ({"BUNIT": "10.0*nanoJansky"} | HUBBLE, 28.9, "AB"),
        ({"BUNIT": "7.8E-20 ERG/S/CM**2/A"} | HUBBLE, HUBBLE_AB, "AB"),
        ({"TELESCOP": "Euclid", "PHOTFNU": 1.0, "EXPTIME": 10, "BUNIT": "ELECTRON"}, 26.4, "AB"),
        ({"MAGZPT": 24.6, "EXTINCT": 0.1, "AIRMASS": 1.5, "EXPTIME": 100}, 29.55, "unknown"),
        ({"FLUXMAG0": 1e11}, 27.5, "AB"),
        ({"INSTRUME": "ZTF/MOSAIC", "MAGZP": 26.2, "EXPTIME": 30}, 26.2, "AB"),
        ({"TELESCOP": "WISE", "MAGZP": 18.0}, 18, "Vega"),
        ({"EXTNAME": "1-1.E.SCI", "MAGZEROP": "24.5", "EXPTIME": 100, "BUNIT": "ADU"}, 29.5, "AB"),
        ({"ORIGIN": "LCOGT", "L1ZP": 23.0, "EXPTIME": 10, "BUNIT": "electron"}, 25.5, "AB"),
        ({"PHOTZP": 24.0, "PHOTSYS": "VEGA"}, 24, "Vega"),
        ({"MAGZP": (20.0, "AB mag of 1 ADU/s"), "EXPTIME": 10}, 22.5, "AB"),
        ({"MAGZP": 25.0}, 25, "unknown"),
    ],
)
def test_zero_points(hdu, cards, zero_point, system):
    found = read_exposure(hdu(SKY, **cards)).calibration
    assert (found.zero_point, found.system) == (pytest.approx(zero_point, abs=1e-3), system)
    jansky = pytest.approx((zero_point * u.ABmag).to_value(u.Jy), rel=1e-3)
    assert found.jansky == (jansky if system == "AB" else None)


@pytest.mark.parametrize("cards", [{}, {"BUNIT": "Jy/beam"}, {"MAGZP": -999.0, "FLUXMAG0": 0.0}])
def test_no_calibration_is_none(hdu, cards):
    assert read_exposure(hdu(SKY, **cards)).calibration is None


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"BUNIT": "MJy/sr"}, "area of a pixel"),
        ({"BUNIT": "ELECTRONS", "PHOTFLAM": 1e-19, "PHOTPLAM": 6000.0}, "no EXPTIME"),
        ({"BUNIT": "my own"} | HUBBLE, "in 'my own'"),
        ({"NDRIZIM": 4} | HUBBLE, "no BUNIT"),
        ({"ZEROPT": 24.0, "EXPTIME": 300}, "one count a second"),
    ],
)
def test_a_calibration_in_doubt_is_none_and_says_why(hdu, cards, cause):
    with pytest.warns(RCAWarning, match=cause):
        assert read_exposure(hdu(SKY, **cards)).calibration is None


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2026-03-01T03:00:00", "MJD-OBS": 61100.12},
        {"DATE-OBS": "2026-02-28T20:00:00.000-0700"},
        {"DATE-OBS": "2026-03-01", "TIME-OBS": "03:00:00"},
        {"DATE-OBS": "2026-03-01", "JD": 2461100.625},
        {"EXPSTART": 61100.0, "EXPEND": 61100.251},
        {"MJD-OBS": 61100.0, "MJD-AVG": 61100.1255},
    ],
)
def test_the_middle_of_the_exposure(hdu, cards):
    header = hdu(SKY, EXPTIME=86.4, FILTER1="CLEAR1L", FILTER2="F814W", **cards).header
    assert observation(header) == {
        "mjd_mid": pytest.approx(61100.1255, abs=1e-8),
        "time_scale": "UTC",
        "exposure_time": 86.4,
        "filter": "F814W",
    }


def test_maps_of_area_and_exposure(write, hdu):
    slope = np.tile(np.linspace(0.9, 1.1, 40), (40, 1))
    exposure = read_exposure(
        write(hdu(SKY, "SCI"), hdu(1.05 * slope, "AREA"), hdu(600 * slope, "EXP"))
    )
    assert_allclose(exposure.pixel_area, 1.05 * slope, 1e-6)
    assert_allclose(exposure.exposure_map, slope, 1e-6)
    assert_allclose(exposure.data, SKY)
