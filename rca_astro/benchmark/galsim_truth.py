"""A user's own GalSim profiles, as a truth to score against."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

#: A ``galsim.GSObject``, or a function of one 0-based (x, y) that gives one.
Profile: TypeAlias = Any


@dataclass(frozen=True)
class GalSimTruth:
    """What `score` needs of a `~rca_astro.simulate.Telescope`."""

    profile: Profile
    pixel_scale: float
    shape: tuple[int, ...]
    oversampling: int = 2
    seed: int = 0

    def _at(self, x: float, y: float) -> Any:
        import galsim

        profile = self.profile(x, y) if callable(self.profile) else self.profile
        if not isinstance(profile, galsim.GSObject):
            raise TypeError(
                "the truth must be a Telescope, a galsim.GSObject or a function of (x, y) that "
                f"gives one, not {type(profile).__name__}"
            )
        return galsim.Convolve(profile.withFlux(1).dilate(1 / self.pixel_scale), galsim.Pixel(1))

    @property
    def fwhm(self) -> float:
        """In pixels, in the middle of the image."""
        return float(self._at(self.shape[1] / 2, self.shape[0] / 2).calculateFWHM())

    def psf(
        self, x: np.ndarray, y: np.ndarray, *, radius: int, oversampling: int, **_: Any
    ) -> np.ndarray:
        """(n, m, m) centred images out to `radius` pixels, with the pixel's response."""
        side = 2 * radius * oversampling + 1
        how = {"nx": side, "ny": side, "scale": 1 / oversampling, "method": "sb", "dtype": float}
        places = list(zip(x, y, strict=True))
        drawn = places if callable(self.profile) else places[:1]
        images = [self._at(*place).drawImage(**how).array for place in drawn]
        return np.broadcast_to(images, (len(places), side, side))
