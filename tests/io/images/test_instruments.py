import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCAWarning
from rca_astro.io.contents import detector_names
from rca_astro.io.exposure import read_exposure

SKY = np.random.default_rng(0).normal(100, 5, (40, 40)).astype("f4")
FLAGS = np.zeros(SKY.shape, "i4")
FLAGS[3, :16] = 2 ** np.arange(16)
ALL = set(range(16))


def bits_of(exposure):
    saturated = [] if exposure.saturated is None else np.flatnonzero(exposure.saturated[3])
    return set(np.flatnonzero(exposure.mask[3])), set(saturated)


def test_the_manual_shows_the_table():
    with (Path(__file__).parents[3] / "docs" / "instruments.csv").open() as file:
        assert (
            list(csv.reader(file))
            == runpy.run_path(str(Path(__file__).parents[3] / "docs/instruments.py"))[
                "manual_rows"
            ]()
        )


@pytest.mark.parametrize(
    ("cards", "name", "bad", "saturated"),
    [
        ({"TELESCOP": "HST", "INSTRUME": "WFPC2"}, "DQ", ALL - {10}, {3}),
        ({"TELESCOP": "HST", "INSTRUME": "ACS"}, "DQ", ALL - {4, 6}, {8, 11}),
        ({"INSTRUME": "WFC3", "DETECTOR": "UVIS"}, "DQ", ALL - {4, 6}, {8, 11}),
        ({"INSTRUME": "WFC3", "DETECTOR": "IR"}, "DQ", ALL - {4, 9, 11, 13}, {8}),
        ({"INSTRUME": "NICMOS"}, "DQ", ALL - {10, 11}, {6}),
        ({"INSTRUME": "STIS"}, "DQ", ALL, {8}),
        ({"TELESCOP": "Roman"}, "DQ", {0}, set()),  # a ramp that saturates late has a rate
        ({"INSTRUME": "DECam"}, "MSK", ALL - {5, 11, 12}, {1, 6}),
        ({"INSTRUME": "ZTF/MOSAIC"}, "MASK", {0, *range(2, 11), 12}, {8}),
        ({"PSCAMERA": "GPC1"}, "MASK", ALL - {12}, {5}),
        ({"ORIGIN": "LCOGT"}, "BPM", ALL, {1}),
        ({"TELESCOP": "JWST"}, "MASK", ALL, set()),  # not the pipeline's plane
    ],
)
def test_bits_follow_the_instrument(write, hdu, cards, name, bad, saturated):
    path = write(hdu(SKY, "SCI"), hdu(FLAGS, name), **cards)
    assert bits_of(read_exposure(path)) == (bad, saturated)


RUBIN = ["NO_DATA", "INTERPOLATED", "COSMIC_RAY", "SATURATED", "DETECTION_EDGE", "DETECTED"]
PS1 = {"DETECTOR": 1, "SAT": 32, "STARCORE": 4096, "MASK.VALUE": 8575}


@pytest.mark.parametrize(
    ("cards", "bad", "saturated"),
    [
        (
            {f"MSKN{n:04d}": name for n, name in enumerate(RUBIN)}
            | {f"MSKM{n:04d}": 1 << n for n in range(6)},
            {0, 1, 2, 3},
            {3},
        ),
        ({"MP_BAD": 2, "MP_DETECTED": 0, "MP_SAT_TEMPLATE": 1, "MP_SAT": 4}, {2, 4}, {4}),
        ({"MSK_FLAG_INVALID": 0, "MSK_FLAG_SATUR": 10, "MSK_FLAG_NLINEAR": 11}, {0}, {10}),
        (
            {f"MSKNAM{n:02d}": name for n, name in enumerate(PS1)}
            | {f"MSKVAL{n:02d}": value for n, value in enumerate(PS1.values())},
            ALL - {12},
            {5},
        ),
        (
            {
                "BIT01": (1, "CONTAINS SEXTRACTOR DETECTION"),
                "BIT05": (5, "GHOST FROM BRIGHT SOURCE"),
            }
            | {"BIT08": (8, "SATURATED"), "BIT09": "galaxy footprint"},
            ALL - {1, 9},
            {8},
        ),
        ({"HDUCLAS2": "QUALITY", "QUALMASK": 12}, {2, 3}, set()),
        ({"INSTRUME": "ACS", "BIT08": "hot pixel", "BIT02": "source"}, ALL - {2, 4, 6}, {11}),
    ],
)
def test_a_header_that_describes_its_bits_is_believed(write, hdu, cards, bad, saturated):
    assert bits_of(read_exposure(write(hdu(SKY, "SCI"), hdu(FLAGS, "DQ", **cards)))) == (
        bad,
        saturated,
    )


def test_a_separate_mask_follows_its_own_header_and_not_the_images(write, hdu):
    image = write(hdu(SKY), INSTRUME="ZTF/MOSAIC")
    pipeline = write(hdu(FLAGS), name="mskimg.fits", INSTRUME="ZTF/MOSAIC")
    assert not {1, 11} & bits_of(read_exposure(image, mask=pipeline))[0]
    assert bits_of(read_exposure(image, mask=write(hdu(FLAGS), name="mine.fits")))[0] == ALL
    codes = np.zeros_like(FLAGS)
    codes[3, :8] = np.arange(8)
    decam = write(hdu(codes), name="ood.fits", INSTRUME="DECam", PLVER="V4.8.2")
    assert bits_of(read_exposure(SKY, mask=decam)) == (set(range(1, 8)), {3, 4})


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_plane_that_marks_sources_is_no_defect_on_any_instrument(electrons, light, hdu, dtype):
    flags = np.where(light > 50, 16, 0)
    flags[:, 40] |= 1
    flags[light > 12000] |= 4
    planes = fits.HDUList([hdu(electrons, "SCI"), hdu(flags.astype(dtype), "FLAGS")])
    with pytest.warns(RCAWarning, match="flag 16 lies on nearly every star"):
        assert_array_equal(read_exposure(planes).mask, flags & 5 > 0)
    assert_array_equal(read_exposure(planes, bad_bits=16).mask, light > 50)
    meant = read_exposure(electrons, mask=(light > 50).astype("u1"))
    assert "covers 100% of the bright sources" in meant.suspects[0]


def test_cosmic_rays_are_not_taken_for_sources(hdu):
    rays = np.zeros((100, 100), "i2")
    rays[10:90:9, 10:90:9] = rays[11:90:9, 10:90:9] = 8
    image = np.random.default_rng(1).normal(100 + 500.0 * rays, 5)
    assert_array_equal(read_exposure(fits.HDUList([hdu(image), hdu(rays, "DQ")])).mask, rays > 0)


@pytest.mark.parametrize(
    ("science", "noise", "flags", "power"),
    [
        ({"EXTTYPE": "IMAGE"}, {"EXTTYPE": "VARIANCE"}, {"EXTTYPE": "MASK"}, 2),
        ({"DES_EXT": "IMAGE"}, {"DES_EXT": "WEIGHT"}, {"DES_EXT": "MASK"}, -2),
        ({"name": "SCI"}, {"name": "ERR", "HDUCLAS3": "MSE"}, {"name": "DQ"}, 2),
        ({"name": "SCI", "BUNIT": "nJy"}, {"name": "ERR", "BUNIT": "nJy2"}, {"name": "DQ"}, 2),
        (
            {"name": "A", "HDUCLAS2": "DATA", "ERRDATA": "B", "QUALDATA": "C"},
            {"name": "B", "HDUCLAS2": "ERROR", "HDUCLAS3": "INVRMSE"},
            {"name": "C", "HDUCLAS2": "QUALITY"},
            -1,
        ),
    ],
)
def test_a_header_that_describes_its_planes_is_believed(write, hdu, science, noise, flags, power):
    path = write(hdu(SKY, **science), hdu(FLAGS, **flags), hdu(0 * SKY + 5.0**power, **noise))
    assert len(detector_names(path)) == 1
    exposure = read_exposure(path)
    assert_allclose(exposure.error, 5, 1e-6)
    assert_array_equal(exposure.mask, FLAGS > 0)


def test_a_mask_in_which_one_is_good(write, hdu):
    good = hdu((FLAGS == 0).astype("u1"), "QUAL", HDUCLAS3="MASKONE")
    assert_array_equal(read_exposure(write(hdu(SKY, "SCI"), good)).mask, FLAGS > 0)


def test_the_sky_of_an_sdss_frame_is_no_detector(hdu):
    frame = hdu(SKY, kind=fits.PrimaryHDU, ORIGIN="SDSS", BUNIT="nanomaggy")
    exposure = read_exposure(fits.HDUList([frame, hdu(SKY[0]), hdu(SKY[:5, :5])]))
    assert_array_equal(exposure.data, SKY)
    assert exposure.calibration.zero_point == 22.5


def test_panstarrs_pixels_and_variances_are_made_linear(electrons, write, hdu):
    def stored(linear, name):
        values = 2.5 / np.log(10) * np.arcsinh((linear - 7.0) / 60)
        return write(hdu(values, BSOFTEN=30.0, BOFFSET=7.0, PSCAMERA="GPC1"), name=name)

    exposure = read_exposure(stored(electrons, "a.fits"), weight=stored(electrons, "a.wt.fits"))
    assert_allclose([exposure.data, exposure.error**2], [electrons] * 2, 1e-5)
    assert "BSOFTEN" not in exposure.header
    already = hdu(electrons, BSOFTEN=30.0, BOFFSET=7.0)
    assert_array_equal(read_exposure(already).data, electrons)


def test_real_files(real_data):
    hsc = read_exposure(real_data / "hsc_calexp.fits")
    assert_allclose(hsc.error**2, fits.getdata(real_data / "hsc_calexp.fits", 3), 1e-6)
    assert not hsc.mask.any()  # though its sources are marked
    with pytest.warns(RCAWarning, match="ATODGAIN, is not used"):
        hubble = read_exposure(real_data / "wfpc2_hdfs.fits")
    assert hubble.gain is None
    assert hubble.calibration.zero_point == pytest.approx(23.0, abs=0.03)
    with pytest.warns(RCAWarning, match=r"STAT.* times the sky's scatter"):
        read_exposure(real_data / "muse_image.fits")
    stack = read_exposure(real_data / "panstarrs.fits")
    assert stack.calibration.zero_point == pytest.approx(25 + 2.5 * np.log10(720))
