"""The shear bias, against the first-order formula of Paulin-Henriksson et al. (2008)."""

import galsim
import numpy as np
import pytest

from rca_astro.benchmark.experiments.lensing import shear_bias


def gaussian(xx, yy):
    y, x = np.indices((41, 41)) - 20
    image = np.exp(-0.5 * (x**2 / xx + y**2 / yy))[None]
    return image / image.sum()


def test_errors_of_size_and_shape_give_m_and_c():
    true = gaussian(4, 4)
    own_m, own_c = shear_bias(true, true, 4.0)
    assert abs(own_m) < 0.05
    assert abs(own_c) < 1e-5
    m = shear_bias(gaussian(4.04, 4.04), true, 4.0)[0] - own_m
    c = shear_bias(gaussian(4.04, 3.96), true, 4.0)[1]
    disc = galsim.Exponential(half_light_radius=4).drawImage(scale=1).FindAdaptiveMom()
    ratio = 4 / disc.moments_sigma**2
    assert m == pytest.approx(0.01 * ratio, rel=0.3)
    assert c.real == pytest.approx(-0.01 / 2 * ratio, rel=0.3)
