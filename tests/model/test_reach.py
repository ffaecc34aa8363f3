import numpy as np
import pytest

from rca_astro import RCAWarning
from rca_astro.model.reach import warn_if_far


def test_only_positions_far_outside_the_image_are_warned_of():
    warn_if_far((100, 400), np.array([-50, 450]), 150)
    warn_if_far(None, 1e6, 0)
    warn_if_far((100, 400), 1e6, 0, lambda: False)
    with pytest.warns(RCAWarning, match=r"1 of 2 .* 400 x 100 pixels, such as \(10, 300\)"):
        warn_if_far((100, 400), [300, 10], [10, 300])
