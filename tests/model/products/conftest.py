"""Gaussian fields, whose pixels, convolutions and resamplings are known in closed form."""

import numpy as np
import pytest
from astropy.wcs import WCS
from scipy.special import erf

from rca_astro import PSFField
from rca_astro.numerics.weightmap import WeightMap


class Gaussians:
    shape = (90, 120)

    @staticmethod
    def pixels(sigma, dx, dy, width=1.0):
        """The share of a Gaussian, of one `sigma` or (x, y), in pixels at these offsets."""
        across, up = (
            (erf((d + width / 2) / s / 2**0.5) - erf((d - width / 2) / s / 2**0.5)) / 2
            for d, s in zip((dx, dy), np.broadcast_to(sigma, 2), strict=True)
        )
        return up[:, None] * across

    def field(self, sigma, factor=3, half=10, right=None):
        """With `right`, a second Gaussian takes over towards the image's right edge."""
        steps = np.arange(-half * factor, half * factor + 1) / factor
        images = [self.pixels(s, steps, steps) for s in (sigma, sigma if right is None else right)]
        weights = WeightMap(
            np.array([[0, 0], [130, 30]]),
            np.array([[0, 0], [1 / 50, 1 / 80]]),
            np.array([[1, 0], [-1, 1]]),
            np.array([[0, 0], [119, 89]]),
        )
        return PSFField(images, weights, factor, meta={"stars": {"image_shape": self.shape}})

    def wcs(self, scale=0.1, angle=0.0, shift=(0, 0), flip=1):
        wcs = WCS(naxis=2)
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [30.0, -60.0]
        wcs.wcs.crpix = np.add((61, 46), shift)
        wcs.wcs.cd = scale / 3600 * np.array([[-cos, sin], [sin, cos]]) * [flip, 1]
        return wcs


@pytest.fixture(scope="session")
def gauss():
    return Gaussians()
