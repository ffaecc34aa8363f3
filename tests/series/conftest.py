"""Small frames of one field, whose stars are known."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.special import erf


class Sky:
    """Stars at complex places about 0, on a jittered lattice that keeps them apart."""

    size = 110

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        steps = np.arange(-49, 50, 14)
        self.places = (steps + 1j * steps[:, None]).ravel() + self.rng.uniform(-3, 3, (64, 2)) @ [
            1,
            1j,
        ]
        self.flux = 10 ** self.rng.uniform(3.5, 5, 64)

    def pixels(self, places, turn=1, shift=0, flip=False):
        z = (np.conj(places) if flip else places) * turn + shift + self.size * (0.5 + 0.5j)
        return np.c_[z.real, z.imag]

    def light(self, xy, flux, fwhm):
        edges = np.arange(self.size + 1) - 0.5
        x, y = np.diff(erf((edges - xy.T[..., None]) * 1.665 / fwhm)) / 2
        return (y.T * flux) @ x

    def wcs(self, shift=0):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [80, 23]
        wcs.wcs.crpix, wcs.wcs.cdelt = self.pixels(np.zeros(1), shift=shift)[0] + 1, [-2e-4, 2e-4]
        return wcs

    def write(self, path, light, cards=()):
        header = fits.Header({"GAIN": 1.0, **dict(cards)})
        fits.writeto(path, self.rng.poisson(light + 100).astype("f4"), header, overwrite=True)
        return path


@pytest.fixture(scope="session")
def make_sky():
    return Sky
