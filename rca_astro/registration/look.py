"""The first look at a frame, before it has a PSF: its stars, their shape, and where it points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..fitting.star_search import star_shape
from ..io.exposure import Exposure
from ..io.observation import epoch, filter_name
from ..numerics.neighbours import distance_to
from ..scene.scene import Scene
from ..stars.candidates import Candidates, Choices
from ..stars.flags import StarFlag, count_flags, usable
from ..stars.moments import positions_of
from .mapping import grid

_OF_SHAPE = int(StarFlag.EXTENDED | StarFlag.SHARP | StarFlag.BLENDED)


@dataclass(frozen=True)
class Look:
    """A frame's detections, the brightest first."""

    size: np.ndarray  # nx and ny
    xy: np.ndarray
    flux: np.ndarray  # in the scene's units
    snr: np.ndarray
    is_star: np.ndarray  # whether each is clean enough to shape the PSF
    is_whole: np.ndarray  # whether only its shape, if anything, speaks against that
    shape: np.ndarray  # the stars' FWHM, e1 and e2
    stamp_size: int
    directions: np.ndarray  # (n, 3) ICRS unit vectors of the frame's `grid`; none without a WCS
    band: str
    year: float = np.nan

    @classmethod
    def at(cls, exposure: Exposure) -> Look:
        """Raises a ValueError if the frame shows no star."""
        try:
            candidates = Candidates(Scene(exposure), None, Choices())
        except ValueError as error:  # whose cure is an option that a series does not have
            raise ValueError(str(error).partition("; lower threshold")[0]) from None
        stars = usable(candidates.table["flags"])
        if not stars.any():
            removed = count_flags(np.array(candidates.table["flags"]))
            raise ValueError(f"no clean star among {len(stars)} sources ({removed})")
        found = candidates.detections
        found = found[np.argsort(-found["aperture_flux"], kind="stable")]
        xy, size = positions_of(found), np.flip(exposure.data.shape)
        is_star, is_whole = (
            distance_to(xy, candidates.xy[chosen]) < candidates.size / 2
            for chosen in (stars, usable(candidates.table["flags"] & ~_OF_SHAPE))
        )
        directions = np.empty((0, 3))
        if exposure.wcs is not None:
            sky = exposure.wcs.pixel_to_world(*grid(size).T).icrs
            directions = sky.represent_as("unitspherical").to_cartesian().xyz.value.T
        return cls(
            size, xy, np.array(found["aperture_flux"]).clip(1), np.array(found["snr"]),
            is_star, is_whole,
            np.array(star_shape(candidates)), candidates.stamp_size,
            directions if np.isfinite(directions).all() else directions[:0],
            filter_name(exposure.header) or "", epoch(exposure.header) or np.nan,
        )  # fmt: skip

    @property
    def fwhm(self) -> float:
        """In pixels."""
        return float(self.shape[0])

    @property
    def merit(self) -> float:
        """High for a deep frame with many sharp, round stars."""
        roundness = 1 - np.hypot(*self.shape[1:])
        return float(np.sum(np.log1p(self.snr[self.is_star].clip(0))) * roundness / self.fwhm)
