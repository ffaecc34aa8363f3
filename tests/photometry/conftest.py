"""Frames drawn from an analytic PSF, and a field that holds the same PSF without any fit."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from rca_astro import PSFField
from rca_astro.numerics.weightmap import WeightMap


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
