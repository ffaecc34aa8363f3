"""Where the model of the sources is unsure: on bright stars' wings, on haloes and on galaxies."""

from __future__ import annotations

import numpy as np

from ..model.wings.halo import ramp
from ..numerics.parallel import long_blocks
from .noise import MAX_PSF_ERROR, PSFError
from .planes import Plane
from .sources import Starlight

#: In FWHM, where the core, near and far errors of the PSF hold: in a search; and in the final fit,
#: whose fluxes need the core's law, and no other, all over a star's box.
_ERROR_RADII = (0.9, 1.7, 3.0), (1.7, 2.4, 3.0)
_JOIN_ERROR = 0.3  # of the light where the PSF image gives way to the halo, which is round
_BLEED_ERROR = 0.05  # of the light beside a wholly saturated core, whose charge spills over
PROFILE_ERROR = 0.05  # of a galaxy's light, which no simple profile has right
_RING_WIDTH, _RING_STARS = 1.5, 50  # in pixels; and the stars that give the rings' mean light


def paint_errors(
    variance: Plane,
    model: Starlight,
    bright: np.ndarray,
    lost: np.ndarray,
    error: PSFError,
    fwhm: float,
    coherence: float | None,
) -> None:
    """Set the `variance` that the `model` has beyond ``(error.core * light)**2``.

    `lost` is the share of the light of each of the `bright` stars that is saturated. The final fit
    gives the `coherence` by which the core's errors add up in a flux; a search gives None.
    """
    sources, steps = model.sources, np.arange(model.size) - model.size // 2
    squares = np.square(error)
    *by_radius, in_halo = np.sqrt(squares - squares[0])
    np.square(model.haloes.flat * np.float32(in_halo), out=variance.flat)
    if len(model.galaxies):
        variance.flat += np.square(model.extended.flat * np.float32(PROFILE_ERROR))
    if not bright.size:
        return
    radius, rim = np.hypot(steps, steps[:, None]), model.painter.wings.rim
    outer = np.interp(radius / fwhm, _ERROR_RADII[coherence is not None], by_radius)
    outer = np.maximum(outer, _JOIN_ERROR * ramp(radius, 0.5 * rim, rim)).astype(np.float32)
    # Where the model dips below the mean of its ring, its error does not.
    rings = np.rint(radius / _RING_WIDTH).astype(int).ravel()
    typical = sources.stamps[bright[:_RING_STARS]].mean(0).ravel()
    means = np.bincount(rings, typical) / np.bincount(rings)
    least = means[rings].reshape(radius.shape).astype(np.float32)
    in_box = np.maximum(abs(steps), abs(steps[:, None])) <= sources.slopes.shape[-1] // 2
    in_box &= coherence is not None
    for part in long_blocks(len(bright), model.size**2):
        rows = bright[part]
        stamps = sources.stamps[rows].clip(0)
        share = np.maximum(outer, _BLEED_ERROR * lost[part, None, None])
        peaks = (coherence or 1) ** 2 * stamps.max((1, 2), keepdims=True)
        in_core = error.core * np.sqrt(stamps * (peaks - stamps))
        in_core = np.where(in_box, in_core, in_core.clip(max=MAX_PSF_ERROR * stamps))
        errors = np.maximum(share * np.maximum(stamps, least), in_core)
        errors *= sources.flux[rows, None, None].astype(np.float32)
        variance.add(sources.centres[rows], errors**2)
