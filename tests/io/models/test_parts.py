import io
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from rca_astro.model.files.encoding import json_from_hdu, json_to_hdu
from rca_astro.model.files.parts import part_from_hdus, part_to_hdus
from rca_astro.numerics.weightmap import WeightMap


@dataclass(frozen=True)
class Part:
    array: np.ndarray
    functions: WeightMap | None = None
    note: str = "added later"


def through_a_file(part, kind=Part):
    hdus, description = part_to_hdus(part, "PART")
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), json_to_hdu(description, "META"), *hdus]).writeto(stream)
    with fits.HDUList.fromstring(stream.getvalue()) as read:
        named = {hdu.name: hdu for hdu in read}
        return part_from_hdus(kind, named, "PART", json_from_hdu(named["META"]))


@given(
    arrays.arrays(
        st.sampled_from(["?", "u1", "i1", "u2", "i4", "i8", "f4", "f8"]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    ),
    st.text(max_size=5),
)
def test_any_array_and_text_come_back(array, note):
    found = through_a_file(Part(array, note=note))
    assert_array_equal(found.array, array, strict=True)
    assert (found.note, found.functions) == (note, None)


def test_a_map_with_seams_comes_back():
    bounds = [[0, 0], [10, 10]]
    functions = WeightMap([[3, 4]], [[0.1, 0.2]], [[2.0]], bounds, [[0, 1]], [[0.0], [5.0]])
    points = np.array([[3.0, 4], [8, 4]])
    found = through_a_file(Part(np.ones(1), functions)).functions(points)
    np.testing.assert_allclose(found[:, 0], [2, 2 * np.exp(-0.125) + 5])


def test_an_attribute_that_an_older_file_lacks_takes_its_default():
    @dataclass
    class Older:
        array: np.ndarray

    assert through_a_file(Older(np.ones(2))).note == "added later"
