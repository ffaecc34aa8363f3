"""Fixtures shared by all tests. Those that the examples need too are in ../conftest.py."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from scipy.spatial import KDTree

from rca_astro import PSFField
from rca_astro.numerics.weightmap import WeightMap

settings.register_profile(
    "rca_astro",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("rca_astro")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images that RCA_ASTRO_TEST_DATA names; skips the test without it."""
    name = os.environ.get("RCA_ASTRO_TEST_DATA")
    if not name:
        pytest.skip("set RCA_ASTRO_TEST_DATA to run the tests on real images")
    if not Path(name).is_dir():
        pytest.fail(f"RCA_ASTRO_TEST_DATA is {name}, which is not a folder")
    return Path(name).resolve()


# Centre, variances and covariance of each Gaussian: no symmetry hides a swap of x and y.
GAUSSIANS = [(0, 0, 0.9, 0.7, 0.1), (0.3, -0.2, 1.9, 1.0, -0.4), (0, 0.1, 2.2, 2.6, 0.3)]


def gaussians(dx, dy, scale):
    for x, y, xx, yy, xy in GAUSSIANS:
        u, v, det = dx / scale - x, dy / scale - y, xx * yy - xy**2
        form = (yy * u**2 - 2 * xy * u * v + xx * v**2) / det
        yield np.exp(-form / 2) / (2 * np.pi * np.sqrt(det) * scale**2)


class KnownField:
    """A field of Gaussians, known in closed form, on an image of 120 x 80 pixels.

    The second Gaussian follows position, the third colour.
    """

    shape = (80, 120)

    def __init__(self, oversampling=2, *, colour=False, scale=1.0):
        self.scale, self.colour = scale, colour
        ny, nx = (int(half * scale * oversampling) for half in (10, 9))
        dy, dx = np.mgrid[-ny : ny + 1, -nx : nx + 1] / oversampling
        axes = 3 if colour else 2
        functions = WeightMap(
            np.array([[0, 0, 0], [100, 20, 0], [0, 0, 2.0]])[:, :axes],
            np.array([[0, 0, 0], [1 / 60, 1 / 45, 0], [0, 0, 1.0]])[:, :axes],
            np.diag([1, 0.8, 0.9 if colour else 0.1]),
            np.array([[-5, -5, 0], [125, 85, 2.0]])[:, :axes],
        )
        self.field = PSFField(
            np.array(list(gaussians(dx, dy, scale))),
            functions,
            oversampling,
            coordinates={"colour": 0.8} if colour else {},
            meta={"stars": {"image_shape": self.shape}},
        )

    def truth(self, x, y, x_0, y_0, colour=0.8):
        """Share of the flux of a source at (x_0, y_0) in the pixels at (x, y)."""
        by_place = 0.8 * np.exp(-(((x_0 - 100) / 60) ** 2 + ((y_0 - 20) / 45) ** 2) / 2)
        by_colour = 0.9 * np.exp(-((colour - 2) ** 2) / 2) if self.colour else 0.1
        first, second, third = gaussians(x - x_0, y - y_0, self.scale)
        return (first + by_place * second + by_colour * third) / (1 + by_place + by_colour)

    def image(self, sources):
        y, x = np.indices(self.shape)
        names = [name for name in ("x", "y", "colour") if name in sources.colnames]
        return sum(row["flux"] * self.truth(x, y, *row[names]) for row in sources)


@pytest.fixture(scope="session")
def known_field():
    return KnownField


@pytest.fixture(scope="session")
def plain():
    return KnownField()


@pytest.fixture(scope="session")
def coloured():
    return KnownField(colour=True)


class Scope:
    """A Moffat PSF of beta 3, or any `profile`. Fluxes are totals."""

    def __init__(self, fwhm=3.0, profile=None):
        a2 = fwhm**2 / 4 / (2 ** (1 / 3) - 1)
        self.profile = profile or (lambda x, y: 2 / (np.pi * a2) * (1 + (x**2 + y**2) / a2) ** -3)
        steps = np.arange(-25, 26) / 2
        image = self.profile(steps, steps[:, None])
        self.field = PSFField(4 * image[None] / image.sum(), WeightMap.constant([1.0]), 2)

    def draw(self, side, xy, flux, reach=24):
        image = np.zeros((side, side))
        for (x, y), amount in zip(xy, np.broadcast_to(flux, len(xy)), strict=True):
            i, j = (np.flatnonzero(abs(np.arange(side) - round(v)) <= reach) for v in (x, y))
            image[np.ix_(j, i)] += amount * self.profile(i - x, j[:, None] - y)
        return image

    @staticmethod
    def grid(rng, side, step):
        axis = np.arange(step, side - step + 1, step)
        xy = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        return xy + rng.uniform(-1.5, 1.5, xy.shape)

    @staticmethod
    def match(catalogue, xy, radius=1.0):
        """The row nearest each position, and whether it is within `radius`."""
        distance, rows = KDTree(np.c_[catalogue["x_fit"], catalogue["y_fit"]]).query(xy)
        return catalogue[rows], distance < radius

    @staticmethod
    def pull(rows, flux):
        """The scatter of the fluxes over their stated errors."""
        scale = np.median(rows["flux_fit"] / flux)
        return np.std((rows["flux_fit"] - scale * flux) / rows["flux_err"])


@pytest.fixture(scope="session")
def scope():
    return Scope()


@pytest.fixture
def rng():
    return np.random.default_rng(5)
