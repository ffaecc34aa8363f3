"""The grid on which the fit runs, and the way from it to the one that was asked for."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...numerics.arrays import central
from ...numerics.sampling import flat_kernel, lanczos_matrix, pixel_kernel, psf_shape
from ..alternation import Observations
from ..binning import bin_size, binned
from ..outskirts import Outskirts, cores, stack_outskirts
from .components import Components
from .priors import Priors
from .rings import RingBasis
from .starset import StarSet

_BAND_FWHM = 1.8  # cycles per FWHM: diffraction ends at 1, and seeing has next to nothing left
_MAX_FULL_BAND_CYCLES = 40  # across a stamp: up to here, the pixels' whole band costs little
_FWHM_TOLERANCE = 0.05  # such a change of the FWHM hardly moves the band or the priors
_PRIOR_MARGIN = 6  # pixels for which a prior's edge goes on: a step there would ring

_basis = lru_cache(2)(RingBasis)  # a trial, the final fit and the next detector often share one


def band_limit(fwhm: float, stamp_shape: tuple[int, ...], oversampling: int) -> float:
    """The highest frequency considered, in cycles a pixel; the prior learns the real limit."""
    return min(
        oversampling / 2, max(_BAND_FWHM / fwhm, min(0.5, _MAX_FULL_BAND_CYCLES / max(stamp_shape)))
    )


def _alike(fwhm: float, other: float) -> bool:
    return abs(fwhm / other - 1) < _FWHM_TOLERANCE


class Grids:
    """Holds `stars` as they are fitted (binned, or cut to their cores), and the basis for them.

    That is the basis of the `earlier` grids, if it suits these stars as well.
    """

    def __init__(
        self, stars: Observations, oversampling: int, priors: Priors, earlier: Grids | None = None
    ) -> None:
        self._given, self.oversampling = stars, oversampling
        self.bin = bin_size(stars) if priors.band_limit else 1
        self.stars = binned(stars, self.bin) if self.bin > 1 else cores(stars)
        shape = self.stars.stamps.shape[1:]
        band = band_limit(self.stars.fwhm, shape, oversampling)
        self._kind = shape, self.bin, oversampling, priors
        self.basis: RingBasis
        if earlier and earlier._kind == self._kind and _alike(earlier.stars.fwhm, self.stars.fwhm):
            self.basis = earlier.basis
        else:
            band = band if priors.band_limit else oversampling / 2
            self.basis = _basis(shape, band, priors.band_limit)
        self._outskirts: Outskirts | None = None

        # The matrices that resample the fit's images along y and x
        drawn = psf_shape(stars.stamps.shape[1:] if self.bin > 1 else shape, oversampling)
        samples = np.arange(self.basis.size) - self.basis.size // 2
        pixel = self.basis.factor / self.bin  # one of the detector's, in those samples
        lags = [(np.arange(n)[:, None] - n // 2) * pixel / oversampling - samples for n in drawn]
        self._rows, self._columns = (
            pixel_kernel(t, pixel) if self.bin > 1 else flat_kernel(t) for t in lags
        )

    def known_images(self) -> np.ndarray:
        """The components of the stars' prior on the fit's grid; none if they have no prior."""
        size, prior = self.basis.size, self._given.prior
        if prior is None:
            return np.zeros((0, size, size), np.float32)
        places = (np.arange(size) - size // 2) * self.bin / self.basis.factor  # in pixels
        within_bin = np.arange(self.bin) - (self.bin - 1) / 2
        pad = int(np.ceil(self.oversampling * _PRIOR_MARGIN * self.bin))
        images = np.pad(prior.components, ((0, 0), (pad, pad), (pad, pad)), "edge")
        rows, columns = (
            sum(lanczos_matrix((places + shift) * self.oversampling, n) for shift in within_bin)
            for n in images.shape[1:]
        )
        return (rows @ images @ np.transpose(columns)).astype(np.float32)

    def draw(self, components: Components, stars: StarSet) -> np.ndarray:
        """The components over the whole stamp, averaged over the detector's own pixel.

        The mean of any prior is in the first, and its other components come last.
        """
        fine = self.basis.unaveraged(components.coefficients) if self.bin > 1 else components.images
        images = self._rows @ fine @ self._columns.T
        if self._given.prior is not None:
            known = central(self._given.prior.components, images.shape[1:])
            known = known * self.bin**2  # as the fit's images, which hold the light of a bin
            images = np.r_[images[:1] + known[:1], images[1:], known[1:]]
        if self.bin > 1 or self.stars is self._given:
            return images
        if self._outskirts is None:
            flux, offsets, sky, trust = map(stars.gather, ("flux", "offsets", "sky", "trust"))
            stamps = self._given.stamps - sky[:, None, None].astype(np.float32)
            whole = replace(self._given, stamps=stamps, flux=flux, offsets=offsets)
            self._outskirts = stack_outskirts(
                whole, trust, stars.noise, images[0], self.oversampling, stars.mapper
            )
        return self._outskirts.around(images)
