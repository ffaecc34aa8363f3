import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable, Sip
from astropy.wcs.wcsapi import HighLevelWCSWrapper
from numpy.testing import assert_allclose

from rca_astro import PSFField, RCAWarning
from rca_astro.model.astrometry import Astrometry
from rca_astro.model.preview import Preview

X, Y = np.array([[0, 119, 30.5, 100], [0, 79, 60.25, 10]])


def tangent(kind="TAN", axes=("RA--", "DEC-")):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = [f"{axis}-{kind}" for axis in axes], [359.999, 70]
    wcs.wcs.crpix, wcs.wcs.cd = [50, 40], np.array([[-0.16, 0.12], [0.12, 0.16]]) / 3600
    return wcs


def with_sip():
    wcs, (a, b) = tangent("TAN-SIP"), np.zeros((2, 3, 3))
    a[2, 0], b[1, 1] = 4e-4, -2e-4
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return wcs


def with_tables():
    wcs, tables = with_sip(), np.random.default_rng(0).normal(0, 0.3, (4, 5, 7)).astype("f4")
    lookups = [DistortionLookupTable(table, (1, 1), (1, 1), (20, 20)) for table in tables]
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2 = lookups
    return wcs


def with_tpv():
    header = tangent().to_header()
    header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV", PV1_1=1.0, PV2_1=1.0, PV1_4=5.0)
    return WCS(header)


@pytest.mark.parametrize(
    "make", [tangent, with_sip, with_tables, with_tpv, lambda: tangent(axes=("GLON", "GLAT"))]
)
def test_the_file_keeps_every_distortion(plain, tmp_path, make):
    wcs = make()
    plain.field.with_wcs(wcs).write(tmp_path / "psf.fits")
    field = pickle.loads(pickle.dumps(PSFField.read(tmp_path / "psf.fits")))
    sky = wcs.pixel_to_world(X, Y)
    assert field.wcs.pixel_to_world(X, Y).separation(sky).arcsec.max() < 1e-6
    assert_allclose(field.psf(sky.fk4), field.psf(X, Y), atol=1e-6)


def test_a_wcs_that_is_not_fits_becomes_a_polynomial(plain):
    other = HighLevelWCSWrapper(with_tpv())
    kept = plain.field.with_wcs(other).wcs
    assert kept.pixel_to_world(X, Y).separation(other.pixel_to_world(X, Y)).arcsec.max() < 1e-4


def test_sizes_in_arcseconds_follow_the_distortion(plain):
    field = plain.field.with_wcs(with_sip())
    scale = 0.2 * np.sqrt((1 + 8e-4 * (X - 49)) * (1 - 2e-4 * (X - 49))) * u.arcsec
    sky = field.wcs.pixel_to_world(X, Y)
    assert u.allclose(field.pixel_scale(sky), scale, 1e-5)
    assert u.allclose(field.fwhm(sky, unit="mas"), field.fwhm(X, Y) * scale, 1e-5)
    within = field.encircled_energy(sky, radius=2 * scale.to(u.deg))
    assert_allclose(within, field.encircled_energy(X, Y, 2), 1e-5)


def test_positions_that_are_wrong(plain):
    field = plain.field.with_wcs(tangent())
    with pytest.warns(RCAWarning, match=r"1 of 1 sky positions lie outside.*\(300, 5\)"):
        field.psf(field.wcs.pixel_to_world(300, 5))
    for one in (field, field.with_wcs(with_sip())):
        with pytest.raises(ValueError, match="too far from this image"):
            one.psf(SkyCoord(180, -60, unit="deg"))
    with pytest.raises(ValueError, match="give one SkyCoord"):
        field.psf(359.999 * u.deg, 70 * u.deg)
    with pytest.raises(ValueError, match="needs a WCS"):
        plain.field.psf(SkyCoord(0, 70, unit="deg"))
    with pytest.raises(TypeError, match="by name"):
        field.draw(SkyCoord(0, 70, unit="deg"), 21)
    with pytest.raises(TypeError, match="y is missing"):
        field.psf(3)


def test_broken_or_absent_cards_give_no_wcs():
    assert Astrometry.from_header(fits.Header({"GAIN": 2})) is None
    for change in ({"CTYPE1": "RA---XYZ"}, {"CTYPE1": "PIXEL", "CTYPE2": "PIXEL"}):
        header = tangent().to_header()
        header.update(change)
        assert Astrometry.from_header(header).wcs is None


def test_a_fit_keeps_the_images_wcs_and_picture(sample_files):
    field = PSFField.read(sample_files / "psf.fits")
    image, header = fits.getdata(sample_files / "exposure.fits", header=True)
    assert_allclose(field.wcs.all_pix2world(X, Y, 0), WCS(header).all_pix2world(X, Y, 0), 1e-13)
    assert_allclose(field.preview.extent[1::2], image.shape[::-1], atol=field.preview.binning)


def test_keeping_the_cards_does_not_import_the_parser():
    code = (
        "import sys; from astropy.io.fits import Header; import rca_astro.model.field as f;"
        "assert f.Astrometry.from_header(Header({'CTYPE1': 'RA---TAN'}));"
        "assert not {'astropy.wcs', 'astropy.coordinates'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("shape", [(700, 1001), (3, 2000), (40, 30)])
def test_preview_is_small_and_shows_a_star_in_its_place(shape):
    image = np.random.default_rng(0).normal(1e-9, 1e-11, shape).astype("f4")
    image[2, 21] = 1e-7
    preview = Preview.of(image)
    assert preview.pixels.nbytes <= 320**2
    brightest = np.unravel_index(preview.pixels.argmax(), preview.pixels.shape)
    assert brightest == (2 // preview.binning, 21 // preview.binning)
