import bz2
import gzip
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCAWarning, limits
from rca_astro.io.contents import detector_names
from rca_astro.io.exposure import read_exposure

SHAPE = (96, 120)
NOISE = 10.0


def starlight(shape=SHAPE, sigma=1.5, peaks=(900, 2500, 5000, 1500, 700, 3500)):
    y, x = np.indices(shape)
    places = np.random.default_rng(1).uniform(0.25, 0.9, (len(peaks), 2)) * shape
    return sum(
        peak * np.exp(-((y - at[0]) ** 2 + (x - at[1]) ** 2) / (2 * sigma**2))
        for peak, at in zip(peaks, places, strict=True)
    )


IMAGE = np.round(starlight() + np.random.default_rng(0).normal(1000, NOISE, SHAPE)).astype("f4")
SIGMA = np.linspace(NOISE - 0.5, NOISE + 0.5, IMAGE.size, dtype="f4").reshape(SHAPE)


def extension(name, data, version=None, **cards):
    return fits.ImageHDU(data, fits.Header(list(cards.items())), name=name, ver=version)


def hdu_list(*extensions, **cards):
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header(list(cards.items()))), *extensions])


def with_cards(data=IMAGE, **cards):
    return fits.PrimaryHDU(data, fits.Header(list(cards.items())))


@pytest.fixture
def save(tmp_path):
    def save(hdus, name="image.fits"):
        hdus.writeto(tmp_path / name, output_verify="ignore")
        return tmp_path / name

    return save


def scaled():
    hdu = fits.PrimaryHDU(IMAGE.copy())
    hdu.scale("int16", bscale=0.5, bzero=3000)
    return hdu


@pytest.mark.parametrize(
    "make",
    [
        lambda: fits.PrimaryHDU(IMAGE),
        lambda: fits.PrimaryHDU(IMAGE.astype("f8")),
        lambda: fits.PrimaryHDU(IMAGE.astype("u2")),
        lambda: fits.PrimaryHDU(IMAGE.astype("u4")),
        lambda: fits.PrimaryHDU(IMAGE[None, None]),
        scaled,
        lambda: hdu_list(fits.BinTableHDU(), extension("CHIP", IMAGE)),
        lambda: hdu_list(fits.CompImageHDU(IMAGE.astype("u2"))),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_every_storage_gives_the_same_native_pixels(save, make, pack):
    path = save(make())
    path.write_bytes(pack(path.read_bytes()))
    exposure = read_exposure(path)
    assert_array_equal(exposure.data, IMAGE)
    assert exposure.data.dtype == np.float32
    assert not exposure.mask.any()
    assert exposure.error is exposure.wcs is exposure.saturation is None


@pytest.mark.parametrize(("dtype", "value", "blank"), [("i2", -99, -99), ("u2", 0, -32768)])
def test_blank_integers_are_masked(save, dtype, value, blank):
    data = IMAGE.astype(dtype)
    data[40, 7] = value
    exposure = read_exposure(save(with_cards(data, BLANK=blank)))
    assert np.argwhere(exposure.mask).tolist() == [[40, 7]]


@given(
    dtype=st.sampled_from([">f4", "<f4", ">f8", "<f8"]),
    exponent=st.integers(-30, 30),
    dirt=st.sampled_from([np.nan, np.inf, -np.inf]),
    transposed=st.booleans(),
)
def test_no_scale_or_byte_order_changes_the_result(dtype, exponent, dirt, transposed):
    scale = 10.0**exponent
    image = (IMAGE.astype(float) * scale).astype(dtype)
    image[3, 4] = dirt
    image = image.T if transposed else image
    before = image.copy()
    exposure = read_exposure(image, variance=(NOISE * scale) ** 2)
    assert_array_equal(exposure.mask, ~np.isfinite(image))
    assert_allclose(exposure.data[~exposure.mask], image[~exposure.mask], 1e-6)
    assert_allclose(exposure.error**2 / scale**2, NOISE**2, 1e-5)
    assert exposure.data.dtype.isnative
    assert_array_equal(image, before)


@pytest.mark.parametrize("dirt", [-1e30, 3.4e38, np.nan, 12345.0])
def test_what_lies_under_a_mask_has_no_effect(dirt):
    image, mask = IMAGE.copy(), np.zeros(SHAPE, bool)
    image[20:30, 5:9], mask[20:30, 5:9] = dirt, True
    found = read_exposure(image, mask=mask if dirt == 12345 else None)
    assert_array_equal(found.mask, mask)
    assert_array_equal(found.data, read_exposure(IMAGE, mask=mask).data)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda mask: np.ma.array(IMAGE * u.Jy, mask=mask),
        lambda mask: Masked(IMAGE * u.Jy, mask),
        lambda mask: NDData(IMAGE, mask=mask, unit="Jy", meta={"odd": [1], "é": np.nan}),
        lambda mask: Cutout2D(Masked(IMAGE * u.Jy, mask), (59.5, 47.5), SHAPE),
        lambda mask: CCDData(IMAGE, mask=mask, unit="Jy"),
    ],
)
def test_masks_and_units_of_arrays(wrap):
    mask = IMAGE > 4000
    exposure = read_exposure(wrap(mask), error=2000 * u.mJy)
    assert_array_equal(exposure.mask, mask)
    assert exposure.unit == u.Jy
    assert_allclose(exposure.error, 2)
    assert read_exposure(exposure) is exposure


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_ccddata_in_memory_and_on_disk(save, kind, power):
    ccd = CCDData(IMAGE, unit="adu", uncertainty=kind(SIGMA**power), mask=IMAGE > 4000)
    for source in (ccd, save(ccd.to_hdu())):
        exposure = read_exposure(source)
        assert_array_equal(exposure.mask, ccd.mask)
        assert_allclose(exposure.error[~ccd.mask], SIGMA[~ccd.mask], 1e-6)
    assert_allclose(read_exposure(IMAGE, error=kind(SIGMA**power)).error, SIGMA, 1e-6)


@pytest.mark.parametrize(
    ("science", "noise", "power"),
    [
        ("SCI", "ERR", 1),
        ("1-1.E.SCI", "1-1.E.RMS", 1),
        ("IMAGE", "VARIANCE", 2),
        ("SCI", "WHT", -2),
        ("CCD7", "IVAR", -2),
        ("SCI_2", "ERR_2", 1),
        ("CAMERA.CCD 1.1 cal", "CAMERA.CCD 1.1 uncert", 1),
    ],
)
def test_noise_maps_by_convention(science, noise, power):
    values = SIGMA**power
    values[5, 6], values[7, 8] = 0, -1
    others = extension("VAR_POISSON", 0 * SIGMA), extension("AREA", SIGMA)
    exposure = read_exposure(hdu_list(extension(noise, values), *others, extension(science, IMAGE)))
    assert np.argwhere(exposure.mask).tolist() == [[5, 6], [7, 8]]
    assert_allclose(exposure.error[10:], SIGMA[10:], 1e-6)
    assert_array_equal(exposure.data[10:], IMAGE[10:])


def test_relative_weights_are_scaled_to_the_sky():
    exposure = read_exposure(hdu_list(extension("SCI", IMAGE), extension("WHT", 900 + 0 * IMAGE)))
    assert_allclose(exposure.error, NOISE, 0.1)
    assert "relative" in exposure.notes[-1]


@pytest.mark.parametrize(
    ("names", "cards", "options", "bad", "saturated"),
    [
        (("1-1.E.SCI", "1-1.E.FLG"), {}, {}, [0], [3]),
        (("DET11.SCI", "DET11.DQ"), {}, {}, [0], []),
        (("SCI", "DQ"), {"TELESCOP": "JWST"}, {}, [0], []),
        (("SCI", "DQ"), {"TELESCOP": "HST"}, {}, list(range(32)), [8]),
        (("IMAGE", "MASK"), {"MP_BAD": 0, "MP_SAT": 1, "MP_EDGE": 4}, {}, [0, 1], [1]),
        (("SCI", "MSK"), {}, {}, list(range(32)), []),
        (("SCI", "MSK"), {}, {"bad_bits": 2**31 + 4}, [2, 31], []),
        (("SCI", "DQ"), {}, {"mask": False}, [], []),
    ],
)
def test_each_instrument_has_its_own_bad_bits(save, names, cards, options, bad, saturated):
    flags = np.zeros(SHAPE, "u4")
    flags[2, :32] = 2 ** np.arange(32)
    path = save(hdu_list(extension(names[1], flags), extension(names[0], IMAGE), **cards))
    exposure = read_exposure(path, **options)
    assert np.flatnonzero(exposure.mask[2]).tolist() == bad
    found = [] if exposure.saturated is None else np.flatnonzero(exposure.saturated[2]).tolist()
    assert found == saturated


def test_several_science_images_are_named_and_keep_their_own_maps(save):
    chips = [extension("SCI", IMAGE + n, n) for n in (1, 2)]
    path = save(hdu_list(*chips, *(extension("ERR", SIGMA * n, n) for n in (2, 1))))
    assert detector_names(path) == ["SCI,1", "SCI,2"]
    with pytest.raises(ValueError, match=r"2 science images \('SCI,1', 'SCI,2'\).*fit_focal_plane"):
        read_exposure(path)
    for key in ("SCI", "CCD9", 0, 17):
        with pytest.raises(ValueError, match=r"choose from '1: SCI,1', '2: SCI,2'"):
            read_exposure(path, hdu=key)
    found = [read_exposure(path, hdu=key) for key in (2, "2", "sci, 2", ("SCI", 2))]
    for exposure in [*found, read_exposure(f"{path}[SCI,2]", error="ERR")]:
        assert_array_equal(exposure.data, IMAGE + 2)
        assert_array_equal(exposure.error, SIGMA * 2)


def test_maps_from_another_file_are_matched_by_detector(save):
    path = save(hdu_list(extension("A.SCI", IMAGE), extension("B.SCI", IMAGE)))
    maps = save(hdu_list(extension("B", SIGMA**2), extension("A", 4 * SIGMA**2)), "variance.fits")
    assert_allclose(read_exposure(path, hdu="B", variance=maps).error, SIGMA, 1e-6)
    assert_allclose(read_exposure(IMAGE, variance=f"{maps}[A]").error, 2 * SIGMA, 1e-6)
    with pytest.raises(ValueError, match="name one"):
        read_exposure(IMAGE, variance=maps)


def test_a_cube_needs_a_plane(save):
    cube, errors = np.array([IMAGE, IMAGE + 5]), np.array([SIGMA, 2 * SIGMA])
    path = save(hdu_list(extension("SCI", cube), extension("ERR", errors)))
    for source in (path, NDData(cube, StdDevUncertainty(errors))):
        with pytest.raises(ValueError, match="plane from 0 to 1"):
            read_exposure(source)
        exposure = read_exposure(source, plane=1)
        assert_array_equal([exposure.data, exposure.error], [cube[1], errors[1]])


def test_a_map_of_another_shape_is_named_and_can_be_ignored():
    hdus = hdu_list(extension("SCI", IMAGE), extension("ERR", SIGMA[1:]))
    with pytest.raises(ValueError, match=r"HDU 2 \(ERR\).*\(95, 120\).*error=False"):
        read_exposure(hdus)
    assert read_exposure(hdus, error=False).error is None


@pytest.mark.parametrize(
    ("cards", "unit", "gain"),
    [
        ({"GAIN": 2.5}, None, 2.5),
        ({"GAIN": "2.5", "BUNIT": "ADU"}, u.adu, 2.5),
        ({"GAIN": 100, "EGAIN": 0.8}, None, 0.8),
        ({"GAINA": 4.0, "GAINB": 3.0, "BUNIT": "counts"}, u.count, 3.5),
        ({"GAIN": 2.5, "BUNIT": "electrons"}, u.electron, 1),
        ({"CCDGAIN": 2.5, "BUNIT": "ELECTRONS/S", "EXPTIME": 300}, u.electron / u.s, 300),
        ({"GAIN": 2, "BUNIT": "DN/s", "EXPTIME": 30}, u.adu / u.s, 60),
        ({"GAIN": 3.7, "BUNIT": "MJy/sr"}, u.MJy / u.sr, None),
        ({"GAIN": 0}, None, None),
        ({"GAIN": "high"}, None, None),
    ],
)
def test_the_gain_follows_the_unit(cards, unit, gain):
    exposure = read_exposure(with_cards(**cards))
    assert (exposure.unit, exposure.gain) == (unit, gain)
    assert read_exposure(with_cards(**cards), gain=7).gain == 7


def test_a_unit_that_nobody_knows_is_kept():
    assert str(read_exposure(with_cards(BUNIT="nanomaggies per beam")).unit).startswith("nanomag")


def test_saturation_from_the_header_the_type_and_the_pixels():
    assert_array_equal(read_exposure(with_cards(SATURATE=4000)).saturated, IMAGE >= 4000)
    assert read_exposure(with_cards(SATURATE=5)).saturation is None
    bright = IMAGE + starlight(peaks=(2e5,))
    assert read_exposure(bright.clip(0, 65535).astype("u2")).saturation == 65535
    flat_field = np.random.default_rng(2).normal(1, 0.01, SHAPE)
    clipped = with_cards(bright.clip(0, 30000) * flat_field, SATURATE=65535)
    assert read_exposure(clipped).saturated[bright > 30000].all()
    assert 27000 < read_exposure(clipped).saturation < 30000
    assert not read_exposure(clipped, saturation=np.inf).saturated.any()


@given(sigma=st.floats(0.5, 6), noise=st.sampled_from([0, 0.01, 5]), count=st.integers(1, 5))
def test_a_clean_image_has_no_saturation_border_or_bayer_pattern(sigma, noise, count):
    image = starlight(sigma=sigma, peaks=(3000,) * count).astype("f4")
    exposure = read_exposure(image + np.random.default_rng(3).normal(0, noise, SHAPE))
    assert exposure.notes == []


@pytest.mark.parametrize("turns", range(4))
def test_overscan_is_masked_on_any_side(turns):
    image, border = IMAGE.copy(), np.zeros(SHAPE, bool)
    border[:, :14] = border[:3] = True
    image[border] = np.random.default_rng(4).normal(300, 4, border.sum())
    assert_array_equal(read_exposure(np.rot90(image, turns)).mask, np.rot90(border, turns))
    assert not read_exposure(image, keep_borders=True).mask.any()


@pytest.mark.parametrize("sky", [0, 1000])
def test_the_padding_of_a_rotated_frame_is_masked(sky):
    y, x = np.indices(SHAPE)
    padding = (x + y < 50) | (x - y > 80)
    assert_array_equal(read_exposure(np.where(padding, 0, IMAGE - 999.5 + sky)).mask, padding)


def test_real_structure_is_not_a_border():
    x = np.arange(SHAPE[1])
    photon_starved = np.random.default_rng(5).poisson(0.02 + starlight() / 100)
    for image in (IMAGE + 30 * x, IMAGE * (1 - 0.5 * np.exp(-x / 8)), photon_starved):
        assert not read_exposure(image).mask.any()


def test_datasec_is_used_unless_it_predates_a_trim():
    assert read_exposure(with_cards(DATASEC="[5:120,1:90]")).mask.sum() == 96 * 120 - 116 * 90
    assert not read_exposure(with_cards(DATASEC="[5:124,1:96]")).mask.any()


def test_a_bayer_mosaic_is_balanced_and_says_so():
    response = np.tile([[0.5, 1], [1, 0.7]], (48, 60))
    noise = np.random.default_rng(6).normal(0, 3, SHAPE)
    raw = 2000 + (starlight() + 200) * response + noise
    with pytest.warns(RCAWarning, match="Bayer"):
        exposure = read_exposure(raw, error=3)
    assert_allclose(exposure.data, 2200 + starlight(), 0.01, 30)
    assert_allclose(exposure.error, 3 / response, 0.02)
    assert_allclose(read_exposure(raw, bayer=False).data, raw, 1e-6)
    assert read_exposure(IMAGE + 50 * (np.arange(120) % 2)).notes == []  # odd and even columns


def test_headers_that_break_the_standard_and_broken_wcs(save):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [9, 8], [1e-4, 1e-4]
    cards = dict(wcs.to_header()) | {"GAIN": 2.0, "JUNK": 12345, "NOTE": "caf?", "DATE-OBS": "?"}
    path = save(with_cards(**cards, EXTNAME="CCD"))
    raw = path.read_bytes().replace(b"'CCD     '", b"CCD       ")
    raw = raw.replace(b"12345", b"1 2'x").replace(b"caf?", b"caf\xe9")
    path.write_bytes(raw.replace(b"GAIN ", b"gain "))
    exposure = read_exposure(path)
    assert exposure.gain == 2
    assert_allclose(exposure.wcs.pixel_to_world_values(5, 6), wcs.pixel_to_world_values(5, 6))
    for broken in ({"CTYPE2": "RA---TAN"}, {"CTYPE1": "RA---XYZ"}, {"CDELT1": 0.0}):
        assert read_exposure(with_cards(**cards | broken)).wcs is None


@given(share=st.floats(0.001, 0.97), tiled=st.booleans(), packed=st.booleans())
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, share, tiled, packed):
    path = tmp_path_factory.mktemp("cut") / "image.fits"
    kind = fits.CompImageHDU if tiled else fits.ImageHDU
    hdu_list(kind(IMAGE, name="SCI"), kind(IMAGE / 100, name="ERR")).writeto(path)
    raw = gzip.compress(path.read_bytes()) if packed else path.read_bytes()
    path.write_bytes(raw[: int(share * len(raw))])
    with pytest.raises(OSError, match="truncated"):
        read_exposure(path)


def test_a_cut_within_a_later_header_is_noticed_and_lost_padding_is_harmless(save):
    path = save(fits.HDUList([fits.PrimaryHDU(IMAGE[1:]), extension("ERR", SIGMA[1:])]))
    raw = path.read_bytes()
    path.write_bytes(raw[:-100])
    assert_array_equal(read_exposure(path).error, SIGMA[1:])
    for pack in (bytes, gzip.compress):
        path.write_bytes(pack(raw[: raw.index(b"XTENSION") + 500]))
        with pytest.raises(OSError, match="truncated"):
            read_exposure(path)


def test_files_that_are_no_image(tmp_path, save):
    (tmp_path / "page.fits").write_text("<html>Not found</html>" * 500)
    (tmp_path / "empty.fits").touch()
    save(hdu_list(fits.BinTableHDU(name="EVENTS")), "table.fits")
    for name, cause in {
        "page.fits": "not a FITS file",
        "empty.fits": "0 bytes",
        "table.fits": "no 2-D image.*EVENTS",
        "absent.fits": "no file",
        "": "folder",
    }.items():
        with pytest.raises((OSError, ValueError), match=cause):
            read_exposure(tmp_path / name)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.zeros(SHAPE), {}, "blank"),
        (np.where(IMAGE > 2000, np.nan, 7), {}, "blank"),
        (np.full(SHAPE, np.nan), {}, "all NaN"),
        (IMAGE[0], {}, "two axes"),
        (IMAGE, {"mask": np.ones(SHAPE)}, "masks every pixel"),
        (IMAGE, {"error": 0}, "zero, negative or NaN"),
        (IMAGE, {"error": 1, "weight": 1}, "one noise map"),
        (IMAGE * u.Jy, {"error": 1 * u.m}, "does not convert"),
        (IMAGE, {"bad_bits": 0.5}, "sum of flag values"),
        (IMAGE, {"gain": -1}, "gain must be positive"),
        (IMAGE, {"saturation": 10}, "not above the sky"),
        (IMAGE, {"hdu": 1}, "needs a FITS file"),
        (NDData(IMAGE, UnknownUncertainty(SIGMA)), {}, "StdDevUncertainty"),
        (IMAGE * 1j, {}, "real numbers"),
        (None, {}, "FITS path"),
    ],
)
def test_bad_input_is_named(image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        read_exposure(image, **options)


def test_an_image_past_the_limit_is_refused_before_allocating(tmp_path):
    side = int(limits.MAX_IMAGE_PIXELS**0.5) + 1
    header = fits.PrimaryHDU(IMAGE).header
    header["NAXIS1"] = header["NAXIS2"] = side
    header.tofile(tmp_path / "huge.fits")
    tracemalloc.start()
    for image in (tmp_path / "huge.fits", np.broadcast_to(np.float32(1), (side, side))):
        with pytest.raises(ValueError, match="past the limit"):
            read_exposure(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_real_files(real_data):
    path = real_data / "jwst_nircam_cal.fits"
    jwst = read_exposure(path)
    assert_array_equal(jwst.mask, np.isnan(fits.getdata(path, "SCI")))
    assert_array_equal(jwst.error[~jwst.mask], fits.getdata(path, "ERR")[~jwst.mask])
    assert not jwst.saturated.any()

    kepler = read_exposure(real_data / "kepler_ffi.fits")
    assert kepler.mask[:20].all() and kepler.mask[:, :12].all() and not kepler.mask[20:, 12:].any()

    spitzer = read_exposure(real_data / "spitzer_irac.fits")
    assert (
        spitzer.gain is None and 2000 < spitzer.saturation < 2800
    )  # its brightest stars are rings
    assert spitzer.mask.sum() == 3

    with pytest.warns(RCAWarning, match="Bayer"):
        camera = read_exposure(real_data / "panoptes.fits.fz")
    assert camera.saturated[fits.getdata(real_data / "panoptes.fits.fz") == 13583].all()
    with pytest.raises(ValueError, match=r"Stars\.read"):
        read_exposure(real_data / "decam_psfcat.fits")


def test_reading_on_threads_leaves_the_warnings_filters_alone(write, hdu):
    path = write(hdu(np.random.default_rng(0).normal(100, 3, (64, 64))))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(one.data.shape == (64, 64) for one in pool.map(read_exposure, [path] * 40))
    assert warnings.filters == before
