"""Detection in all frames together: the sum of each one's likelihood of a further star.

Only those maps are interpolated, never the pixels. The sum is the best detector of a steady point
source, whatever the frames' seeings (Zackay & Ofek 2017).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..numerics.neighbours import distance_to
from ..registration.mapping import Mapping
from ..scene.detection import MatchedFilter
from ..scene.noise import variance
from ..scene.planes import enlarge, values_at
from ..scene.scene import DETECTION_SNR, Scene
from ..scene.sky import excess_of

_SAMPLES_PER_FWHM = 2.0  # of the sharpest frame; the maps are wider than its stars by a root of 2
_PSF_ERROR = 0.05  # of the light in a pixel
#: Of the other stars' light at a place. The PSF's errors repeat in every frame, so they do not
#: average out as the noise does.
_MIN_CONTRAST = 0.3
_MIN_SEPARATION = 1.0  # in FWHM, from a listed star: nearer light is its own misfit
_LEVEL_WIDTH, _LEVEL_CLIP = 2.0, 3.0  # sigma in FWHM of the local mean, and the peaks that it omits
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Stack:
    """Maps of the common plane, whose sample [j, i] lies at ``step * (corner + (i, j))``."""

    step: float
    corner: np.ndarray
    #: (3, ny, nx): a further star's flux, the listed stars' light as such a flux, and 1; each
    #: times the inverse variance of that flux.
    maps: np.ndarray

    @classmethod
    def empty(cls, mappings: list[Mapping], step: float) -> Stack:
        """One that holds these frames."""
        places = np.concatenate([one.outline() for one in mappings]) / step
        low, high = np.floor(places.min(0)).astype(int), np.ceil(places.max(0)).astype(int)
        return cls(step, low, np.zeros((3, *np.flip(high - low + 1)), np.float32))

    @staticmethod
    def step_for(fwhm: float) -> float:
        """The step for stars of this FWHM in the common plane."""
        return fwhm / _SAMPLES_PER_FWHM

    @classmethod
    def of_frame(
        cls, scene: Scene, known: np.ndarray, mapping: Mapping, step: float, scale: float
    ) -> Stack:
        """What a frame shows beside its `known` sources. Its fluxes are `scale` of the list's."""
        noise, light = scene.noise, scene.light - (scene.render(~known) / scene.scale).astype("f4")
        weight = (scene.flaws.bits == 0) / variance(
            noise.sky_variance, light, noise.photons(), _PSF_ERROR
        )
        star = scene.painter.centred(np.flip(scene.shape)[None] / 2, scene.settings.box + 2)[0]
        matched = MatchedFilter(star)
        score, error = matched(scene.data - scene.sky_level - light, weight)
        sharpness = scale / error
        maps = score * sharpness, matched(light, weight)[0] * sharpness, sharpness**2
        splines = [ndimage.spline_filter(one, 2, np.float32, "mirror") for one in maps]

        stack = cls.empty([mapping], step)
        ny, nx = stack.maps.shape[1:]
        for top in range(0, ny, _ROWS_AT_ONCE):
            samples = np.mgrid[top : min(top + _ROWS_AT_ONCE, ny), :nx][::-1].reshape(2, -1).T
            pixels = mapping.to_frame(step * (stack.corner + samples)).T[::-1]
            for target, one in zip(stack.maps, splines, strict=True):
                values = ndimage.map_coordinates(one, pixels, order=2, prefilter=False)
                target[top : top + _ROWS_AT_ONCE] = values.reshape(-1, nx)
        return stack

    def add(self, other: Stack) -> None:
        """Add the part of the `other` that lies here."""
        shift = np.flip(other.corner - self.corner)
        low = shift.clip(0)
        high = np.minimum(shift + other.maps.shape[1:], self.maps.shape[1:])
        here, there = (tuple(map(slice, low - by, high - by)) for by in (0, shift))
        self.maps[:, *here] += other.maps[:, *there]

    def new_stars(self, listed: np.ndarray, fwhm: float) -> np.ndarray:
        """(n, 2) the places of the stars that the sum shows, beside those `listed`."""
        signal, light, information = self.maps
        seen, width = information > 1e-6 * information.max(), fwhm / self.step
        score = np.where(seen, signal / np.sqrt(np.where(seen, information, 1)), 0)
        # Errors of the sky and of the wings add up from frame to frame, but they are smooth.
        level = np.zeros_like(score)
        for _ in range(3):
            quiet = seen * (score - level < _LEVEL_CLIP).astype(np.float32)
            share = ndimage.gaussian_filter(quiet, _LEVEL_WIDTH * width).clip(1e-6)
            level = ndimage.gaussian_filter(score * quiet, _LEVEL_WIDTH * width) / share
        score -= level
        # Clouds of gas, and stars too faint even for the sum, raise its scatter.
        score /= np.sqrt(enlarge(excess_of(score, seen, width), score.shape).clip(1))
        score[~seen] = 0
        steps = np.arange(-int(2 * width), int(2 * width) + 1) / width
        star = 0.5 ** (4 * (steps**2 + steps[:, None] ** 2))
        peaks = MatchedFilter(star).peaks(score, DETECTION_SNR)
        peaks = peaks[values_at(signal, peaks) > _MIN_CONTRAST * values_at(light, peaks)]
        xy = self.step * (self.corner + peaks)
        return xy[distance_to(xy, listed) > _MIN_SEPARATION * fwhm]
