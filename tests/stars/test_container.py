import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import NDData, VarianceUncertainty
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCA, RCAWarning, StarFlag, Stars, limits

COUNT = 9  # as many stars as a stamp has columns, which a careless broadcast would confuse
STAMPS = np.random.default_rng(0).normal(5, 1, (COUNT, 7, 9))
XY = np.random.default_rng(1).uniform(0, 100, (COUNT, 2))
EACH = np.arange(1.0, COUNT + 1)


def full():
    return Stars(
        STAMPS, XY, EACH, STAMPS > 7, EACH, {"colour": EACH / 10},
        flags=np.arange(COUNT), columns={"name": list("abcdefghi")}, meta={"notes": ["one"]},
    )  # fmt: skip


def assert_rows(found, stars, rows):
    for name in ("stamps", "positions", "error", "mask", "gain", "flags"):
        assert_array_equal(getattr(found, name), getattr(stars, name)[rows])
        assert not getattr(found, name).flags.writeable
    assert_array_equal(found.coordinates["colour"], stars.coordinates["colour"][rows])
    assert_array_equal(found.columns["name"], stars.columns["name"][rows])
    assert found.meta == stars.meta


def test_stars_cannot_be_changed_from_inside_or_outside():
    stamps, xy = STAMPS.astype("f4"), XY.copy()
    stars = Stars(stamps, xy, coordinates={"colour": EACH}, meta={"notes": []})
    stamps[:], xy[:] = 0, 0
    stars.meta["notes"].append("changed")
    stars.coordinates.clear()
    assert_allclose(stars.stamps, STAMPS, 1e-6)
    assert_array_equal(stars.positions, XY)
    assert stars.meta == {"notes": []}
    with pytest.raises(ValueError, match="read-only"):
        stars.coordinates["colour"][0] = 1
    with pytest.raises(AttributeError, match="replace"):
        stars.flags = None


@given(st.lists(st.integers(-COUNT, COUNT - 1)) | st.slices(COUNT) | st.integers(0, COUNT - 1))
def test_indexing_keeps_each_star_together(index):
    assert_rows(full()[index], full(), np.atleast_1d(np.arange(COUNT)[index]))


def test_copies_and_replacements():
    stars = full()
    for twin in (
        pickle.loads(pickle.dumps(stars)),
        copy.deepcopy(stars),
        stars.replace(error=EACH),
    ):
        assert_rows(twin, stars, slice(None))
    changed = stars.replace(gain=None)
    assert changed.gain is None
    assert changed.stamps is stars.stamps
    with pytest.raises(TypeError, match="no 'sigma'"):
        stars.replace(sigma=1)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (2, 2),
        (EACH, EACH[:, None, None]),
        (STAMPS[0], STAMPS[0]),
        (list(STAMPS), STAMPS),
        (2000 * u.mJy, 2),
        (VarianceUncertainty(STAMPS**2), STAMPS),
    ],
)
def test_every_form_of_error(error, expected):
    stars = Stars(STAMPS * u.Jy, XY * u.pix, error)
    assert_allclose(stars.error, np.broadcast_to(expected, STAMPS.shape), 1e-6)
    assert stars.meta["unit"] == "Jy"


def test_every_kind_of_dirty_pixel_is_masked():
    stamps, error = STAMPS.copy(), np.ma.array(np.ones(STAMPS.shape))
    stamps[0, 0, :3], error[1, 0, :3], error[2, 0, 0] = (
        [np.nan, np.inf, -1e30],
        [0, -1, np.nan],
        np.ma.masked,
    )
    stars = Stars(stamps, XY, error)
    assert stars.mask.sum((1, 2)).tolist() == [3, 3, 1, 0, 0, 0, 0, 0, 0]
    assert not stars.stamps[stars.mask].any()
    assert_array_equal(np.isinf(stars.error), stars.mask)
    hidden = np.ma.masked_greater(STAMPS, 6)
    cutouts = [NDData(one.data, mask=one.mask) for one in hidden]
    for masked in (hidden, list(hidden), Masked(STAMPS * u.adu, hidden.mask), cutouts):
        assert_array_equal(Stars(masked, XY).mask, hidden.mask)


@given(st.integers(-60, 60))
def test_any_scale_is_kept_and_can_be_squared(exponent):
    scale = 10.0**exponent
    stars = Stars((STAMPS - 5) * scale, XY, scale)
    assert not stars.mask.any()
    assert_allclose(stars.stamps**2 / stars.error**2, (STAMPS - 5) ** 2, 1e-5)


def test_coordinates_of_any_kind():
    given = {"time": Time(60000 + EACH, format="mjd"), "wave": EACH * u.nm, "focus": 3}
    stars = Stars(STAMPS, Table({"X": XY[:, 0], "Y": XY[:, 1]}), gain=0, coordinates=given)
    assert_allclose(list(stars.coordinates.values()), [60000 + EACH, EACH, 3 + 0 * EACH])
    assert_array_equal(stars.positions, XY)
    assert stars.gain is None


def test_one_bad_star_is_named_flagged_and_kept_through_the_fit():
    y, x = np.mgrid[-5:6, -5:6]
    noise = np.random.default_rng(2).normal(size=(COUNT, 11, 11))
    stamps, xy = 300 * np.exp(-(x**2 + y**2) / 6) + noise, np.round(XY)
    stamps[6], xy[1, 0] = np.nan, np.inf
    colour = MaskedColumn(EACH, mask=EACH == 4)
    with pytest.warns(RCAWarning) as caught:
        stars = Stars(stamps, xy, 1, coordinates={"colour": colour})
    assert "no position (rows 1)" in str(caught[0].message)
    assert "no colour (rows 3)" in str(caught[1].message)
    flags = RCA(1, n_components=1).fit(stars).stars["flags"]
    assert flags[[1, 3, 6]].tolist() == [StarFlag.INCOMPLETE] * 2 + [StarFlag.MASKED]
    assert stars.replace(coordinates=None).flags[[1, 3]].tolist() == [StarFlag.INCOMPLETE, 0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stamps": EACH}, r"\(n_stars, ny, nx\)"),
        ({"stamps": [np.ones((7, 7)), np.ones((9, 9))]}, "differ in shape"),
        ({"stamps": np.ones((COUNT, 3, 3))}, "3 x 3"),
        ({"stamps": "stars.fits"}, "real numbers"),
        ({"positions": XY.T}, "column_stack"),
        ({"positions": XY[1:]}, r"\(9, 2\), not \(8, 2\)"),
        ({"positions": XY * u.deg}, "in pixels"),
        ({"error": np.ones(7)}, r"error has shape \(7,\)"),
        ({"error": 0}, "zero, negative or NaN"),
        ({"mask": np.ones((9, 7))}, "mask has shape"),
        ({"gain": 3 - EACH}, "-1 for star 3"),
        ({"coordinates": EACH}, "must map names"),
        ({"coordinates": {"colour": EACH[1:]}}, "'colour' has shape"),
        ({"coordinates": {"colour": np.nan}}, "missing for every star"),
        ({"coordinates": {"x": EACH}}, "is a position"),
        ({"coordinates": {"detector": EACH / 2}}, "whole numbers"),
        ({"flags": EACH}, "StarFlag"),
        ({"columns": {"name": ["a"]}}, "'name' has shape"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Stars(**{"stamps": STAMPS, "positions": XY} | changes)


@pytest.mark.parametrize(
    "shape", [(2, limits.MAX_STAMP_SIZE + 1, 9), (limits.MAX_STARS + 1, 9, 9), (100_000, 99, 99)]
)
def test_limits_are_checked_before_allocating(shape):
    tracemalloc.start()
    with pytest.raises(ValueError, match="limits"):
        Stars(np.broadcast_to(1.0, shape), np.broadcast_to(1.0, (shape[0], 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
