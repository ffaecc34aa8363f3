"""Gaussian stars and fields, whose sizes and ellipticities are known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest

from rca_astro import PSFField, Stars
from rca_astro.diagnostics.validation import validate
from rca_astro.numerics.weightmap import WeightMap


def gaussian(x, y, fwhm, size=0.0, e1=0.0, e2=0.0):
    """Unit flux, with R^2 larger by the fraction `size`, and distortion (e1, e2)."""
    variance = (fwhm / 2.3548) ** 2 * (1 + size)
    form = ((1 - e1) * x**2 + (1 + e1) * y**2 - 2 * e2 * x * y) / np.sqrt(1 - e1**2 - e2**2)
    return np.exp(-0.5 * form / variance) / (2 * np.pi * variance)


@pytest.fixture(scope="session")
def gaussian_field():
    def make(fwhm=1.6, **shape):
        y, x = np.mgrid[-22:23, -22:23] / 3
        return PSFField(gaussian(x, y, fwhm, **shape)[None], WeightMap.constant([1.0]), 3)

    return make


@pytest.fixture(scope="session")
def gaussian_stars():
    def make(count=400, fwhm=1.6, *, flux=3000.0, noise=10.0, seed=0, change=None, blends=0.0):
        """`change(star)` gives arrays of size, e1 or e2 from star.x, star.y, star.flux."""
        rng = np.random.default_rng(seed)
        xy = rng.uniform(10, 1010, (count, 2))
        flux = np.broadcast_to(flux, count)
        shape = change(SimpleNamespace(x=xy[:, 0], y=xy[:, 1], flux=flux)) if change else {}
        shape = {name: np.reshape(values, (-1, 1, 1)) for name, values in shape.items()}
        dx, dy = (xy - np.round(xy)).T[:, :, None, None]
        y, x = np.mgrid[-7:8, -7:8]
        stamps = gaussian(x - dx, y - dy, fwhm, **shape)
        far_x, far_y = rng.normal(0, fwhm, (2, count, 1, 1))
        stamps += 0.3 * (rng.random((count, 1, 1)) < blends) * gaussian(x - far_x, y - far_y, fwhm)
        return Stars(rng.normal(stamps * flux[:, None, None], noise), xy, error=noise)

    return make


@pytest.fixture(scope="session")
def validated():
    """Validate a field as though every refit gave that same field."""
    return lambda field, stars: validate(field, stars, SimpleNamespace(fit=lambda _: field))
