"""How each source differs from the PSF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..conventions import FWHM_PER_SIGMA
from ..numerics.parallel import long_blocks
from .patch import Patch
from .stamps import SLOPES, draw

_ORDERS = ((2, 0), (0, 2), (1, 1), (0, 0), *SLOPES)
_MIN_SCATTER = 0.004  # of the PSF's variance: no model has a star's moments better than this


@dataclass(frozen=True)
class Shapes:
    """Second moments that sources have beyond the PSF's, as shares of the PSF's variance."""

    size: np.ndarray  # (xx + yy) / 2
    stretch: np.ndarray  # (xx - yy) / 2 + i xy
    size_error: np.ndarray
    stretch_error: np.ndarray  # of either part

    @property
    def narrowest(self) -> np.ndarray:
        """The moment across the long axis. A pair of stars has none there, but a galaxy has."""
        return self.size - abs(self.stretch)

    @property
    def error(self) -> np.ndarray:
        """Of the moment along any one axis."""
        return np.hypot(self.size_error, self.stretch_error)


def shapes(patch: Patch) -> Shapes:
    """Fit the residual in each box with the PSF's second derivatives.

    A slightly extended source is the PSF plus those derivatives times half its own moments.
    """
    sources, settings = patch.sources, patch.settings
    side = settings.box
    moments, errors = np.empty((2, len(sources), 3))
    for part in long_blocks(len(sources), 6 * side**2):
        centres = sources.centres[part]
        offsets, index = sources.xy[part] - centres, patch.light.index(centres, side)
        terms = draw(sources.psfs[part], patch.painter.factor, offsets, (side, side), _ORDERS)
        terms[:, 0], terms[:, 1] = (terms[:, 0] + terms[:, 1]) / 2, (terms[:, 0] - terms[:, 1]) / 2
        root = np.sqrt(patch.precision(index))
        design = (terms * root[:, None]).reshape(len(terms), 6, -1).astype(float)
        normal = design @ design.mT
        covariance = np.linalg.inv(normal + (1e-7 * normal + 1e-30) * np.eye(6))
        scaled = (patch.residual_at(index) * root).reshape(len(terms), -1, 1)
        moments[part] = (covariance @ (design @ scaled))[:, :3, 0]
        errors[part] = np.sqrt(abs(np.diagonal(covariance, 0, 1, 2)[:, :3]))
    flux = np.where(sources.flux == 0, np.nan, sources.flux)[:, None]
    unit = flux * (settings.fwhm / FWHM_PER_SIGMA) ** 2
    moments /= unit
    errors = np.hypot(errors / unit, np.hypot(_MIN_SCATTER, patch.noise.psf_error.core))
    return Shapes(
        moments[:, 0], moments[:, 1] + 1j * moments[:, 2], errors[:, 0], errors[:, 1:].max(1)
    )
