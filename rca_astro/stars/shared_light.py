"""What all the bright stars have about them belongs to the PSF: spots, tails, or a second image.

Until there is a model that holds such light, it must not be taken for neighbours.
"""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from scipy import ndimage
from scipy.spatial import KDTree

from .. import limits
from ..conventions import FWHM_PER_SIGMA
from ..scene.planes import cut, nearest_pixel
from .detections import repeats
from .flags import usable
from .moments import positions_of
from .pixels import Pixels

_STARS = 9  # the brightest: their median ignores neighbours, and fainter ones only add noise
_REACH, _MIN_REACH = 12, 30  # in FWHM and in pixels: how far from a star to look
_MAX_SCATTER = (
    0.25  # of the light at an offset, for most stars: neighbours on a lattice differ more
)
_MIN_SIGMAS = 3.0  # of a typical star's noise
_MAX_FLUX_RATIO = 0.75  # a part of a star is fainter than this; a brighter one is another star
_MIN_LOBE = 0.005  # of the peak: fainter light far out is left to the wings


class SharedLight:
    """The light at each offset from a star, as a share of its peak, where the stars agree on it."""

    def __init__(self, pixels: Pixels, sources: Table, fwhm: float) -> None:
        self._pixels, self._sigma = pixels, fwhm / FWHM_PER_SIGMA
        self.reach = int(min(max(_REACH * fwhm, _MIN_REACH), limits.MAX_STAMP_SIZE // 2))
        self.pattern = np.zeros((2 * self.reach + 1,) * 2)
        stars = sources[usable(sources["flags"])]
        stars = stars[np.argsort(-stars["snr"], kind="stable")[: 4 * _STARS]]
        # A second image of the brightest star may be bright too, but it lies beside that one.
        stars = stars[np.argsort(repeats(positions_of(stars), self.reach), kind="stable")[:_STARS]]
        if not len(stars):
            return
        light = cut(pixels.data, positions_of(stars), len(self.pattern))
        light = ndimage.gaussian_filter(light, self._sigma, axes=(1, 2))
        light -= np.median(light, (1, 2), keepdims=True)
        light /= light[:, self.reach, self.reach, None, None].clip(1e-3)
        if len(light) < 3:  # too few to outvote a neighbour, which at least has no twin opposite
            light = np.minimum(light, light[:, ::-1, ::-1])
        typical = np.median(light, 0)
        noise = 1 / np.median(stars["snr"])
        agreed = np.quantile(abs(light - typical), 0.75, 0) < _MAX_SCATTER * typical + noise
        pattern = typical * (agreed & (typical > _MIN_SIGMAS * noise))
        steps = np.arange(-self.reach, self.reach + 1)
        self._radius = np.hypot(steps, steps[:, None])
        if pattern[self._radius > 2 * fwhm].max(initial=0) < _MAX_FLUX_RATIO:
            self.pattern = pattern

    def extent(self) -> float:
        """How far from a star, in pixels, the shared light is still bright."""
        lobes = self.pattern > _MIN_LOBE
        if not lobes.any():
            return 0.0
        # Specks, in which a few stars' neighbours agree by chance, are smaller than any star.
        labels = ndimage.label(lobes)[0]
        large = np.bincount(labels.ravel())[labels] > 4 * np.pi * self._sigma**2
        return float(self._radius[lobes & large].max(initial=0))

    def explains(self, sources: Table) -> np.ndarray:
        """True for the sources that are mostly this light of a brighter one."""
        xy, half = positions_of(sources), int(3 * self._sigma) + 1
        window = np.exp(-0.5 * (np.arange(-half, half + 1) / self._sigma) ** 2)
        flux = window @ cut(self._pixels.data, xy, len(window)) @ window
        pairs = KDTree(xy).query_pairs(self.reach - 1, p=np.inf, output_type="ndarray")
        part, star = np.take_along_axis(pairs, np.argsort(flux[pairs], 1, kind="stable"), 1).T
        dx, dy = nearest_pixel(xy[part] - xy[star]).T + self.reach
        expected = flux[star] * ndimage.maximum_filter(self.pattern, 3)[dy, dx]
        explained = (expected / 2 < flux[part]) & (flux[part] < 2 * expected)
        explained &= flux[part] < _MAX_FLUX_RATIO * flux[star]
        return np.isin(np.arange(len(xy)), part[explained])
