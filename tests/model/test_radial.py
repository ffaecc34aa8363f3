import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_astro import PSFField
from rca_astro.numerics.weightmap import WeightMap


def round_field(profile, factor):
    y, x = np.mgrid[-12 * factor : 12 * factor + 1, -14 * factor : 14 * factor + 1] / factor
    return PSFField(profile(np.hypot(x, y))[None], WeightMap.constant([1]), factor)


@pytest.mark.parametrize(("sigma", "factor"), [(1.7, 1), (0.7, 2), (0.5, 3), (2.0, 4)])
def test_gaussian(sigma, factor):
    field = round_field(lambda r: np.exp(-(r**2) / (2 * sigma**2)), factor)
    assert field.fwhm(0, 0) == pytest.approx(sigma * np.sqrt(8 * np.log(2)), rel=1e-4)
    radii = np.array([0, 0.3, 1, 2.5, 6, 17, np.inf])
    wanted = 1 - np.exp(-(radii**2) / (2 * sigma**2))
    assert_allclose(field.encircled_energy(0, 0, radii), wanted, atol=1e-4)


def test_a_defocused_star_is_as_wide_as_its_ring():
    field = round_field(lambda r: np.exp(-((r - 5) ** 2) / 2), 2)
    assert field.fwhm(0, 0) == pytest.approx(2 * (5 + np.sqrt(2 * np.log(2))), rel=1e-3)


def test_position_and_colour_broadcast(coloured):
    x, colour = np.array([5.0, 100.0]), np.array([[0.1], [1.9]])
    energy = coloured.field.encircled_energy(x, 20, np.reshape([2, 99], (2, 1, 1)), colour=colour)
    widths = coloured.field.fwhm(x, 20, colour=colour)
    angle, radius = np.linspace(0, 2 * np.pi, 40, endpoint=False), np.arange(0.005, 2, 0.01)
    dx, dy = radius[:, None] * np.cos(angle), radius[:, None] * np.sin(angle)
    for i, j in np.ndindex(2, 2):
        profile = coloured.truth(x[j] + dx, 20 + dy, x[j], 20, colour[i, 0]).mean(1)
        assert energy[0, i, j] == pytest.approx(0.02 * np.pi * radius @ profile, rel=1e-4)
        half = np.interp(-profile[0] / 2, -profile, radius)
        assert widths[i, j] == pytest.approx(2 * half, rel=1e-3)
    assert np.all(energy[1] == 1)


def test_negative_radius(plain):
    with pytest.raises(ValueError, match="radius must be 0 or more"):
        plain.field.encircled_energy(1, 1, -2)
