"""Magnitudes and places on the sky, from a header or a reference, against a known truth."""

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy.ndimage import uniform_filter

from rca_astro import RCAWarning, find_stars, measure, read_exposure
from rca_astro.io.reference_list import read_reference
from rca_astro.photometry.flags import SourceFlag
from rca_astro.photometry.reference import calibrate

SIDE, SCALE = 150, 0.2
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 359.999, "CRVAL2": 70.0}
CARDS |= {"CRPIX1": 75.5, "CRPIX2": 75.5, "CDELT1": -SCALE / 3600, "CDELT2": SCALE / 3600}
CARDS |= {"GAIN": 1.0}
SKY = WCS(CARDS)


@pytest.fixture
def stars(scope, rng):
    xy = scope.grid(rng, SIDE, 25)
    return xy, rng.uniform(3e4, 2e5, len(xy))


@pytest.fixture
def frame(scope, rng, stars):
    def make(factor=1.0, scope=scope, **cards):
        pixels = rng.poisson(scope.draw(SIDE, stars[0], stars[1] * factor) + 100).astype("f4")
        return fits.PrimaryHDU(pixels, fits.Header(CARDS | cards))

    return make


def test_a_reference_sets_zero_point_colour_term_and_pointing(scope, rng, stars, frame):
    xy, flux = stars
    colour = rng.uniform(0, 2, len(xy))
    true = 24 - 2.5 * np.log10(flux) + 0.1 * colour
    turn = np.radians(0.3)
    moved = xy @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] + [4, -3]
    ra, dec = SKY.pixel_to_world_values(*moved.T)
    listed = true + rng.normal(0, 0.005, len(xy)) + 0.7 * (np.arange(len(xy)) % 8 == 0)
    known = Table({"RAJ2000": ra, "DEJ2000": dec, "Bmag": listed + colour, "Vmag": listed})
    image, how = frame(FILTER="V"), {"reference": known, "reference_colour": "Bmag-Vmag"}
    catalogue = measure(image, scope.field, **how)
    rows = scope.match(catalogue, xy)[0]
    assert_allclose(rows["mag"], true, atol=0.025)
    assert_allclose(rows["dec"], dec, atol=0.1 * SCALE / 3600)
    assert catalogue.meta["colour_term"] == pytest.approx(0.1, abs=0.015)
    assert 0 < catalogue.meta["zero_point_err"] < 0.005

    (one,) = measure(
        image, scope.field, known["RAJ2000", "DEJ2000"][:1], fixed_positions=True, **how
    )
    assert one["mag"] == pytest.approx(true[0], abs=0.025)


def rows_at(ra, dec, flux):
    columns = {"ra": ra, "dec": dec, "flux_total": flux, "flux_total_err": 0.01 * flux}
    return Table(columns | {"flags": np.zeros(len(ra), int)})


@pytest.mark.parametrize("count", [3, 30, 3000])
def test_a_reference_of_any_depth_is_matched_and_an_unrelated_one_is_refused(rng, count):
    places, flux = rng.uniform(0, 0.2, (2, 3000)), 10 ** rng.uniform(3, 6, 3000)
    known = Table({"ra": places[0] + 0.002, "dec": places[1], "mag": 25 - 2.5 * np.log10(flux)})
    found = calibrate(rows_at(*places, flux), read_reference(known[:count]), 0.5)
    assert found.zero_point == pytest.approx(25, abs=1e-3)
    assert_allclose(found.pointing.shift, [7.2, 0], atol=0.01)
    known["dec"] = rng.permutation(known["dec"])
    with pytest.raises(ValueError, match="do not match"):
        calibrate(rows_at(*places, flux), read_reference(known[:count]), 0.5)


def test_a_reference_of_several_bands_needs_a_choice():
    with pytest.raises(ValueError, match=r"reference_mag=.*gmag.*rmag"):
        read_reference({"ra": [1.0], "dec": [2.0], "gmag": [9.0], "rmag": [8.0]}, band="G")


def test_fluxes_allow_for_the_pixel_areas_of_a_distorted_frame(scope, stars, frame):
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    cards |= {"A_2_0": 5e-4, "INSTRUME": "ACS", "IDCSCALE": 0.19}
    area = (SCALE / 0.19) ** 2 * (1 + 1e-3 * (stars[0][:, 0] - 74.5))
    image = frame(1 / area, **cards)
    rows = scope.match(measure(image, scope.field), stars[0])[0]
    assert_allclose(rows["flux_total"], stars[1], rtol=0.025)
    given = read_exposure(image, pixel_area=np.full((SIDE, SIDE), 0.9))
    assert_allclose(given.areas_at(stars[0]), 0.9, 1e-6)
    image.header["NDRIZIM"] = 4
    assert read_exposure(image).areas_at(stars[0]) is None


def test_a_zero_point_for_an_aperture_is_applied_to_the_light_in_it(scope, stars, frame):
    image = frame(INSTRUME="WFPC2", PHOTFNU=1e-6, EXPTIME=1.0, BUNIT="COUNTS")
    rows = scope.match(measure(image, scope.field), stars[0])[0]
    steps = np.arange(-400, 401) / 50
    inside = np.hypot(steps, steps[:, None]) < 0.5 / SCALE
    share = np.sum(scope.profile(steps, steps[:, None]) * uniform_filter(1.0 * inside, 50)) / 2500
    assert np.median(rows["flux_density"] / stars[1]) == pytest.approx(1.096e-6 * share, rel=0.015)


def test_the_limit_is_the_threshold_times_the_scatter_at_blank_places(scope, rng):
    blank = rng.poisson(200, (300, 300))
    how = {"fixed_positions": True, "zero_point": 25 * u.ABmag, "gain": 1}
    rows = measure(blank, scope.field, scope.grid(rng, 300, 15), **how)
    wanted = 25 - 2.5 * np.log10(5 * np.std(rows["flux_total"]))
    assert np.median(rows["mag_limit"]) == pytest.approx(wanted, abs=0.12)


@pytest.mark.parametrize("fwhm", [pytest.param(2.6, marks=pytest.mark.slow), 4.2])
def test_another_exposures_psf_is_fitted_anew_or_flagged(scope, stars, frame, fwhm):
    image = frame(scope=type(scope)(fwhm))
    with pytest.warns(RCAWarning, match="fitted anew"):
        catalogue = measure(image, scope.field)
    rows = scope.match(catalogue, stars[0])[0]
    assert np.median(rows["flux_total"] / stars[1]) == pytest.approx(1, abs=0.02)
    with pytest.warns(RCAWarning):
        kept = measure(image, scope.field, stars[0], refit=False)
    assert np.all(kept["flags"] & SourceFlag.WRONG_PSF)


def test_a_cutout_gets_the_psf_of_its_place(plain, rng):
    sources = Table({"x": [98.3], "y": [21.6], "flux": [1e6]})
    cut = Cutout2D(rng.poisson(plain.image(sources) + 100.0), (98, 22), 35)
    for image, origin in ((cut, None), (cut.data, cut.origin_original)):
        (row,) = measure(image, plain.field, origin=origin, gain=1)
        assert row["flux_fit"] == pytest.approx(1e6, rel=0.005)
        assert row["x_fit"] == pytest.approx(98.3 - cut.origin_original[0], abs=0.02)


def test_rows_at_one_place_are_one_source_and_a_knot_is_refused(scope, rng, stars, frame):
    image, (xy, flux) = frame(), stars
    rows = measure(image, scope.field, np.r_[xy, np.tile(xy[3], (3000, 1))])
    assert_allclose(rows["flux_total"], np.r_[flux, [flux[3]] * 3000], rtol=0.025)
    with pytest.raises(ValueError, match="limit of 50 different positions"):
        measure(image, scope.field, 9 + 0.65 * np.indices((50, 50)).reshape(2, -1).T)


def test_galsim_images_and_angles(frame):
    hdu = frame()
    image = galsim.Image(hdu.data, wcs=galsim.GSFitsWCS(header=SKY.to_header()))
    assert (
        read_exposure(image).wcs.pixel_to_world(9, 5).separation(SKY.pixel_to_world(9, 5)).deg
        < 1e-8
    )
    found = find_stars(image, fwhm=0.6 * u.arcsec, stamp_size=3 * u.arcsec)
    assert found.stamps.shape == (25, 15, 15)
