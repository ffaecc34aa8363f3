import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rca_astro.io.pixels import native_float


@pytest.mark.parametrize("shape", [(7, 9), (301, 140), (40, 25, 25)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_native_copy_and_its_missing_values_at_any_size(shape, order):
    rng = np.random.default_rng(0)
    array = rng.normal(100, 5, shape).astype(">f8", order=order)
    spoilt = [0, array.size // 3, array.size // 2, array.size - 1]
    array.flat[spoilt] = np.nan, -1e30, np.inf, 1e300
    copy, bad = native_float(array)
    assert copy.dtype == np.float32
    assert copy.flags.c_contiguous
    assert_array_equal(np.flatnonzero(bad), spoilt)
    assert_array_equal(copy[~bad], array[~bad].astype(np.float32))
