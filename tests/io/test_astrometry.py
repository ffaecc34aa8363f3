import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS, DistortionLookupTable
from numpy.testing import assert_allclose

from rca_astro.io.exposure import read_exposure

SKY = np.random.default_rng(0).normal(100, 5, (60, 60))
X, Y = np.array([3.0, 55, 30]), np.array([8.0, 50, 4])


def tangent():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [9, 8], [-1e-4, 1e-4]
    return wcs


def assert_follows(found, wanted):
    sky = wanted.pixel_to_world(X, Y)
    assert tangent().pixel_to_world(X, Y).separation(sky).deg.max() > 2e-5  # it is distorted
    assert_allclose(found.world_to_pixel(sky), [X, Y], atol=1e-3)


def test_a_polynomial_in_the_header_is_kept():
    header = tangent().to_header()
    for axis in (1, 2):
        header[f"CQDIS{axis}"] = "TPD"
        for record in ("NAXES: 2", "AXIS.1: 1", "AXIS.2: 2", "TPD.FWD.4: 2e-4"):
            header.append((f"DQ{axis}", record))
    assert_follows(read_exposure(fits.PrimaryHDU(SKY, header)).wcs, WCS(header))


def test_look_up_tables_are_kept_and_their_loss_is_noted(tmp_path):
    wcs = tangent()
    table = np.linspace(0, 0.8, 16, dtype="f4").reshape(4, 4)
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2 = (
        DistortionLookupTable(table * sign, (1, 1), (1, 1), (20, 20)) for sign in (1, -1, 0.5, 0.2)
    )
    hdus = wcs.to_fits()
    hdus[0].data = SKY
    hdus.writeto(tmp_path / "a.fits")
    assert_follows(read_exposure(tmp_path / "a.fits").wcs, wcs)
    alone = read_exposure(hdus[0])
    assert "lacks its distortion in D2IMARR and WCSDVARR" in alone.notes[0]
    assert_allclose(alone.wcs.pixel_to_world_values(X, Y), tangent().pixel_to_world_values(X, Y))


@pytest.mark.parametrize("axes", [("GLON-TAN", "GLAT-TAN"), ("DEC--TAN", "RA---TAN")])
def test_galsim_takes_any_celestial_wcs(plain, axes):
    wcs = tangent()
    wcs.wcs.ctype = axes
    # West and north, in arcseconds, of a step in x and in y.
    jacobian = (0.36, 0, 0, 0.36) if axes[0][0] == "G" else (0, -0.36, -0.36, 0)
    how = {"nx": 15, "ny": 15, "method": "no_pixel"}
    drawn = plain.field.to_galsim(20, 30, wcs).drawImage(wcs=galsim.JacobianWCS(*jacobian), **how)
    wanted = plain.field.to_galsim(20, 30).drawImage(scale=1, **how).array
    assert_allclose(drawn.array, wanted, atol=1e-3 * wanted.max())


@pytest.mark.parametrize("projection", ["TAN", "CAR"])
@pytest.mark.parametrize(
    ("axes", "cards", "frame"),
    [
        (("ELON", "ELAT"), {}, "barycentricmeanecliptic"),
        (("SLON", "SLAT"), {}, "supergalactic"),
        (("GLON", "GLAT"), {}, "galactic"),
        (("RA--", "DEC-"), {"RADESYS": "J2000"}, "fk5"),
        (("RA--", "DEC-"), {"RADESYS": "B1950"}, "fk4"),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_any_frame_gives_icrs_from_a_file_or_its_ccddata(tmp_path, projection, axes, cards, frame):
    header = tangent().to_header()
    header.update({f"CTYPE{n}": f"{axis}-{projection}" for n, axis in enumerate(axes, 1)})
    del header["RADESYS"], header["LONPOLE"], header["LATPOLE"]
    header.update(cards)
    fits.writeto(path := tmp_path / "a.fits", SKY, header)
    wanted = SkyCoord(*WCS(header).pixel_to_world_values(X, Y), unit="deg", frame=frame).icrs
    for image in (path, CCDData.read(path, unit="adu")):
        assert (
            read_exposure(image).wcs.pixel_to_world(X, Y).icrs.separation(wanted).deg.max() < 1e-7
        )


def test_apparent_places(hdu):
    # Meeus, Astronomical Algorithms, example 23.a: theta Persei, with its proper motion applied
    cards = {"RADESYS": "GAPPT", "MJD-OBS": 62088.19, "CRVAL1": 41.5599646, "CRVAL2": 49.3520685}
    cards |= {"CRPIX1": 1.0, "CRPIX2": 1.0}
    found = read_exposure(hdu(SKY, **dict(tangent().to_header()) | cards)).wcs.pixel_to_world(0, 0)
    assert found.separation(SkyCoord(41.054063, 49.227750, unit="deg")).arcsec < 0.3


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_an_extension_keeps_its_own_frame(write, hdu):
    cards = dict(tangent().to_header())
    del cards["RADESYS"]
    path = write(hdu(SKY, "SCI", **cards), EPOCH=2019.4)
    for image in (path, CCDData.read(path, unit="adu")):
        found = read_exposure(image).wcs.pixel_to_world(X, Y).icrs
        assert found.separation(tangent().pixel_to_world(X, Y)).deg.max() < 1e-8


def test_each_plane_of_a_cube_has_the_cards_of_its_row():
    header = tangent().to_header()
    header["PHOTFLAM"] = 1.0
    groups = fits.table_to_hdu(Table({"CRVAL1": [9.0, 9.5], "PHOTFLAM": [1.0, 2.0]}))
    exposure = read_exposure(fits.HDUList([fits.PrimaryHDU([SKY, SKY], header), groups]), plane=1)
    assert (exposure.wcs.wcs.crval[0], exposure.header["PHOTFLAM"]) == (9.5, 2)


def test_degrees_spelt_out(hdu):
    cards = dict(tangent().to_header()) | {"CUNIT1": "degrees", "CUNIT2": "DEGREE"}
    found = read_exposure(hdu(SKY, **cards)).wcs
    assert_allclose(found.pixel_to_world_values(X, Y), tangent().pixel_to_world_values(X, Y))
