import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import PSFField, RCAWarning
from rca_astro.fitting.focal_plane.detectors import Detector
from rca_astro.fitting.focal_plane.geometry import Placement, detector_field, place
from rca_astro.numerics.weightmap import WeightMap

MOUNTINGS = [
    np.diag([x, y]) @ swap for x in (1, -1) for y in (1, -1) for swap in (np.eye(2), 1 - np.eye(2))
]


def mounted(name, matrix, shift, pointing=(0.01, 89.99)):
    """A detector whose pixel p sees what a north-up one sees at matrix @ p + shift."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], pointing
    wcs.wcs.cd = np.diag([-1e-4, 1e-4]) @ matrix
    wcs.wcs.crpix = 1 - np.linalg.solve(matrix, shift)
    return Detector(name, None, shape=(300, 200), wcs=wcs)


@given(st.sampled_from(MOUNTINGS), st.integers(600, 5000), st.integers(-5000, 5000))
def test_the_layout_is_recovered_from_the_wcs_even_at_the_pole(matrix, x, y):
    first, second = place([mounted("a", np.eye(2), [0, 0]), mounted("b", matrix, [x, y])], None)
    assert not first.turned
    assert_array_equal(second.matrix, matrix)
    assert_allclose(second.shift - first.shift, [x, y], atol=1)


@pytest.mark.parametrize("matrix", MOUNTINGS)
@pytest.mark.parametrize("label", [0, 1, 7])
def test_a_detectors_field_is_the_joint_one_seen_from_its_pixels(matrix, label):
    rng = np.random.default_rng(0)
    centres = np.c_[rng.uniform(0, 900, (6, 2)), rng.random(6), [0, 0, 0, 0, 0, 1]]
    sharpness = np.c_[rng.uniform(1e-3, 5e-3, (6, 2)), rng.random(6), [0, 0, 0, 0, 10, 10]]
    bounds = np.array([[100, 250, 0, -1e30], [800, 700, 1, 1e30]])
    weights = WeightMap(centres, sharpness, rng.random((6, 3)), bounds)
    joint = PSFField(
        rng.random((3, 9, 9)), weights, 2, coordinates={"colour": 0.5, "detector": 0},
        shape_errors=weights,
    )  # fmt: skip
    shift = np.array([400, 500])
    own = detector_field(joint, label, Placement(matrix, shift))
    assert list(own.coordinates) == ["colour"]

    samples = np.indices((9, 9))[::-1].reshape(2, -1) - 4
    column, row = (matrix @ samples).astype(int) + 4
    for pixel in rng.uniform(-500, 500, (5, 2)):
        x, y = matrix @ pixel + shift
        expected = joint.psf(x, y, colour=0.2, detector=label)[row, column]
        assert_allclose(own.psf(*pixel, colour=0.2).ravel(), expected)
        size = joint.uncertainty(x, y, detector=label)["size"]
        assert_allclose(own.uncertainty(*pixel)["size"], size)


def with_section(name, section, wcs=None):
    return Detector(name, None, None, fits.Header([("DETSEC", section)]), (300, 200), wcs)


def test_detsec_serves_where_the_wcs_is_missing_or_the_same_for_all():
    for wcs in (None, mounted("a", np.eye(2), [0, 0]).wcs):
        binned = [
            with_section("a", "[1:400,1:600]", wcs),
            with_section("b", "[801:401,1:600]", wcs),
        ]
        second = place(binned, None)[1]
        assert second.points(np.array([[0, 0], [199, 299]])).tolist() == [[400, 0], [201, 299]]


def test_layouts_that_cannot_be_used():
    first = mounted("a", np.eye(2), [0, 0])
    for matrix in (2 * np.eye(2), np.array([[0.87, -0.5], [0.5, 0.87]])):
        with pytest.raises(ValueError, match=r"differ in size or angle.*independent=True"):
            place([first, mounted("b", matrix, [900, 0])], None)
    with pytest.raises(ValueError, match=r"where 'b' lie.*offsets="):
        place([first, Detector("b", None)], None)
    with pytest.raises(ValueError, match="offsets has no detector 'a'"):
        place([first], {"b": (0, 0)})
    with pytest.warns(RCAWarning, match="on top of one another"):
        place([first, first], None)
