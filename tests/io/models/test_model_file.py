import gzip
import json
import signal
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from rca_astro import PSFField
from rca_astro.model.astrometry import Astrometry
from rca_astro.model.brightness import Brightness
from rca_astro.model.files.encoding import json_to_hdu
from rca_astro.model.preview import Preview
from rca_astro.model.spectra import Spectra
from rca_astro.model.wavefront import Wavefront
from rca_astro.model.wings import Wings
from rca_astro.numerics.weightmap import WeightMap

VERSION_1 = Path(__file__).parent / "data" / "model_v1.fits"
VERSION_2 = VERSION_1.with_name("model_v2.fits.gz")
VERSION_3 = VERSION_1.with_name("model_v3.fits.gz")
PARTS = ("astrometry", "preview", "wings", "brightness", "spectra", "wavefront")


def reference_field():
    """What VERSION_1 holds. Neither may ever change."""
    y, x = np.mgrid[-16:17, -14:15] / 2
    components = [np.exp(-(x**2 / xx + (y - x / 5) ** 2 / yy)) for xx, yy in [(2, 1.6), (3, 4)]]
    centres = np.array([[0, 0, 0], [100, 20, 0], [0, 0, 2.0]])
    sharpness = np.array([[0, 0, 0], [1 / 60, 1 / 45, 0], [0, 0, 1]])
    bounds = np.array([[-5, -5, 0], [125, 85, 2.0]])
    stars = Table({"x": [1.5, 70.25], "y": [8.0, 9.0], "flags": [0, 5], "used": [True, False]})
    stars["flux"] = Column([1e3, np.nan], unit="electron / s", description="débit", format=".1f")
    stars["X"] = MaskedColumn([1, 2], mask=[False, True], dtype=np.uint16)
    stars["星 name"] = ["α Cen ", ""]  # noqa: RUF001
    return PSFField(
        np.array(components),
        WeightMap(centres, sharpness, np.array([[1, 0], [0, 0.3], [0, 0.4]]), bounds),
        2,
        coordinates={"colour": 0.8},
        stars=stars,
        shape_errors=WeightMap(centres, sharpness, np.arange(18.0).reshape(3, 6) / 1e3, bounds),
        meta={
            "settings": {"method": "default", "tol": None},
            "stars": {"source": "données/étoiles.fits", "image_shape": (80, 120)},
            "odd": {1: [np.nan, -np.inf], "$tuple": np.arange(3), "time": 5 * u.min},
        },
        tables={"résidus": Table({"stamp": np.arange(12, dtype="f4").reshape(2, 2, 3) * u.adu})},
    )


def reference_field_3():
    """What VERSION_3 holds: every part, and a seam. Neither may ever change."""
    field = reference_field()
    own, functions = field.components, field.weight_map
    radii = np.geomspace(1, 300, 40)
    wings = Wings(
        radii, 0.05 * (radii / (radii + 6))[None] ** 8 / radii**3, np.array([[0, 0], [119, 79.0]]),
        np.ones((2, 2, 1)), np.tile([1.03, 0.004], (2, 2, 1)), np.ones(own.shape[1:]), 7.0,
        1e-6 * np.diag(np.arange(21.0)), 60.0, "The wings are made up.",
    )  # fmt: skip
    wavefront = Wavefront(
        WeightMap.constant([20.0, -5.0, 8.0], 3), np.ones(3), 0.3, np.ones((16, 16)), 1.2, 0.1,
        2.0, 0.05, 0.0, np.r_[600.0, 800], np.r_[0.5, 0.5], {"colour": 0.8}, 3.0,
    )  # fmt: skip
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    cards |= {"CRPIX1": 61.0, "CRPIX2": 41.0, "CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600}
    tensor = np.array([own, own[::-1]]).round(5)
    return field.replace(
        weight_map=replace(functions, regions=[[0, 1]], steps=[[0, 0], [0, 0.5]]),
        astrometry=Astrometry(fits.Header(cards).tostring()),
        preview=Preview(np.arange(6, dtype=np.uint8).reshape(2, 3), 40),
        wings=wings,
        brightness=Brightness(1e-7 * (own[::-1] - own).round(5), 5e5, 1e3),
        spectra=Spectra(np.r_[600.0, 800], np.eye(2), tensor, np.r_[1.0, 0]),
        wavefront=wavefront,
    )


def assert_same_table(found, wanted):
    assert (type(found), found.colnames) == (type(wanted), wanted.colnames)
    assert_equal(dict(found.meta), dict(wanted.meta))
    for one, other in zip(found.itercols(), wanted.itercols(), strict=True):
        assert (type(one), one.dtype) == (type(other), other.dtype.newbyteorder("="))
        for detail in ("unit", "description", "format", "meta"):
            assert (getattr(one.info, detail) or None) == (getattr(other.info, detail) or None)
        assert_array_equal(np.asarray(one), np.asarray(other))
        assert_array_equal(np.ma.getmask(one), np.ma.getmask(other))


def assert_same_field(found, wanted):
    assert_allclose(found.components, wanted.components, rtol=1e-14)
    assert (found.oversampling, found.coordinates) == (wanted.oversampling, wanted.coordinates)
    assert_equal(vars(found.weight_map), vars(wanted.weight_map))
    assert_equal(*(field.shape_errors and vars(field.shape_errors) for field in (found, wanted)))
    for part in PARTS:
        one, other = getattr(found, part), getattr(wanted, part)
        assert type(one) is type(other)
        for name in (attribute.name for attribute in (fields(other) if other else ())):
            pair = getattr(one, name), getattr(other, name)
            if isinstance(pair[1], np.ndarray):
                assert_allclose(*pair, rtol=1e-6, strict=True)
            else:
                assert_equal(*(vars(v) if isinstance(v, WeightMap) else v for v in pair))
    assert repr(found.meta) == repr(wanted.meta)
    assert list(found.tables) == list(wanted.tables)
    for pair in [(found.stars, wanted.stars), *zip(found.tables.values(), wanted.tables.values())]:  # noqa: B905
        assert_same_table(*pair)


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "psf.fits"
    bare = PSFField(np.ones((1, 3, 3)), WeightMap.constant([1]), 1)

    def check(**changes):
        field = bare.replace(**changes)
        field.write(path, overwrite=True)
        assert_same_field(PSFField.read(path), field)

    return check


def test_version_1_still_opens_whole():
    assert_same_field(PSFField.read(VERSION_1), reference_field())


def test_version_2_still_opens_whole():
    """It is VERSION_3 with a straight spike, whose light is as release 0.2.0 drew it."""
    field, later = PSFField.read(VERSION_2), reference_field_3()
    halo = field.wings.halo(5, 5, [18, 18, 35, -20, 105], [10, 11, 19, 0, 57])
    assert_allclose(
        halo, [2.10035e-06, 1.32891e-06, 2.06547e-06, 7.44124e-07, 1.20431e-06], rtol=0.01
    )
    assert_same_field(field.replace(wings=replace(field.wings, pattern=later.wings.pattern)), later)


def test_version_3_still_opens_whole():
    field = PSFField.read(VERSION_3)
    assert_same_field(field, reference_field_3())
    assert field.wcs.pixel_to_world(60, 40).ra.deg == pytest.approx(150)
    assert field.wings.total(5, 5) == pytest.approx((1.03, 0.004))
    assert field.wavefront.rms(5, 5) == pytest.approx(np.sqrt(489))
    assert field.weights(100, 20)[1] == pytest.approx(reference_field().weights(100, 20)[1] + 0.5)


@pytest.mark.parametrize("name", ["psf.fits", "psf.fits.gz"])
def test_round_trip_in_plain_fits(tmp_path, name):
    field = reference_field()
    field.write(tmp_path / name)
    assert_same_field(PSFField.read(tmp_path / name), field)
    with fits.open(tmp_path / name, checksum=True) as hdus:
        hdus.verify("exception")
        assert_array_equal(hdus["COMPONENTS"].data, field.components)
        assert hdus["STARS"].data["x"].tolist() == [1.5, 70.25]
        contents = json.loads(hdus["META"].data.tobytes(), parse_constant=pytest.fail)
    assert contents["meta"]["settings"] == field.meta["settings"]
    with pytest.raises(FileExistsError):
        field.write(tmp_path / name)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
KEYS = st.text(max_size=3) | st.integers() | st.just("$float")


@given(
    st.recursive(
        LEAVES, lambda s: st.lists(s) | st.tuples(s) | st.dictionaries(KEYS, s), max_leaves=6
    )
)
def test_any_meta(round_trip, value):
    round_trip(meta={"value": value})


DTYPES = (
    arrays.boolean_dtypes()
    | arrays.integer_dtypes()
    | arrays.unsigned_integer_dtypes()
    | arrays.floating_dtypes()
    | arrays.complex_number_dtypes()
    | arrays.unicode_string_dtypes(max_len=4)
    | arrays.byte_string_dtypes(max_len=4)
)


@given(st.data(), st.integers(0, 3), st.lists(st.text(min_size=1), max_size=4, unique=True))
def test_any_table(round_trip, data, rows, names):
    table = Table()
    for name in names:
        shape = (
            rows,
            *data.draw(arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=2)),
        )
        values, mask = (data.draw(arrays.arrays(kind, shape)) for kind in (DTYPES, bool))
        table[name] = MaskedColumn(values, mask=mask) if mask.any() else values
    round_trip(stars=table)


def test_unusual_tables(round_trip):
    mixed = Table(
        {
            "when": np.array(["2020-01-02", "NaT"], "M8[s]"),
            "object": np.array(["text", None], object),
            "big": np.array([0, 2**64 - 1], np.uint64),
            "small": np.array([-128, 127], np.int8),
            "unknown": Column([1, 2], unit=u.Unit("ELECTRONS/S", parse_strict="silent")),
        },
        meta={"é": np.nan},
    )
    round_trip(tables={"mixed": mixed, "units": QTable({"m": [1.0] * u.ABmag}), "": Table()})


@pytest.mark.parametrize(
    "changes", [{"meta": {"a": object()}}, {"stars": Table({"t": Time([5e4], format="mjd")})}]
)
def test_what_cannot_be_stored_is_refused(tmp_path, changes):
    with pytest.raises(TypeError, match="a model file cannot hold"):
        reference_field().replace(**changes).write(tmp_path / "psf.fits")
    assert not list(tmp_path.iterdir())


def test_every_truncation_is_noticed(tmp_path):
    whole = VERSION_1.read_bytes()
    for size in [*range(2880, len(whole), 2880), 3000, len(whole) - 2000]:
        (tmp_path / "cut.fits").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            PSFField.read(tmp_path / "cut.fits")
    (tmp_path / "cut.fits.gz").write_bytes(gzip.compress(whole)[:-400])
    with pytest.raises(ValueError, match=r"truncated or corrupt|damaged"):
        PSFField.read(tmp_path / "cut.fits.gz")


@given(st.integers(0, 31), st.integers(0, 900), st.integers(0, 7))
def test_any_flipped_bit_is_noticed(tmp_path_factory, block, byte, bit):
    damaged = bytearray(VERSION_1.read_bytes())
    damaged[(2880 * block + byte) % len(damaged)] ^= 1 << bit
    path = tmp_path_factory.getbasetemp() / "flipped.fits"
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=r"corrupt|damaged|RCAFMT"):
        PSFField.read(path)


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "file.fits"
    with pytest.raises(FileNotFoundError, match="there is no file"):
        PSFField.read(path)
    for text in ("", "x,y\n1,2\n"):
        path.write_text(text)
        with pytest.raises(ValueError, match="not FITS"):
            PSFField.read(path)
    fits.writeto(path, np.ones((4, 4)), overwrite=True)
    with pytest.raises(ValueError, match=r"not an rca_astro PSF model.*rca-astro fit"):
        PSFField.read(path)
    with fits.open(VERSION_1) as hdus:
        hdus["META"] = json_to_hdu({}, "META")
        hdus.writeto(path, overwrite=True, checksum=True)
        with pytest.raises(ValueError, match="corrupt"):
            PSFField.read(path)
        hdus[0].header["RCAFMT"] = 99
        hdus.writeto(path, overwrite=True, checksum=True)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        PSFField.read(path)


def test_running_out_of_room_leaves_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "psf.fits"
    path.write_text("old")
    field, limits = reference_field(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*psf\.fits.*(disk full|too large)"):
            field.write(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
