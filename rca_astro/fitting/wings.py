"""The one fitter of the wings: from a scene's brightest stars, or else from the PSF image's rim.

One profile is fitted to all the rings, with the same wings on each star's neighbours. Each star's
sky may be as round as it is uneven from one direction to another, and may be a dome. The scatter
round a ring, from clouds and galaxies, enters that ring's error. A source that the other stars
predict badly, such as a galaxy's nucleus, is left out. Where the stars cannot tell, the wings are
taken to hold little more than a heavy aureole does. A rim that is brighter than any PSF's wings is
not followed, but stays in the error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..messages import get_logger
from ..model.field import PSFField
from ..model.wings import Wings
from ..model.wings.assembly import assemble
from ..model.wings.falloff import Falloff
from ..model.wings.rings import Core, Rings
from ..scene.flaws import PixelFlag
from ..scene.planes import cut
from ..scene.profiles import SIDE
from ..scene.scene import Scene
from .ring_means import ring_means
from .wing_pattern import find_pattern, spike_angles

logger = get_logger(__name__)

_MAX_STARS, _MAX_SATURATED = 64, 24  # the brightest hold nearly all that stars show of the wings
_GUESS_STARS = 16  # under a guessed PSF, fainter ones show nothing of the wings
_SAME_SOURCE = 0.5  # in FWHM: a source of the scene this near a chosen star is that star
_HIDDEN_RADIUS, _AROUND = 1.0, 10.0  # in FWHM: where a star hides companions, and where they show
_MAX_HIDDEN_SHARE = 0.05  # of its flux: a brighter one is found, or gets the star rejected


@dataclass(frozen=True)
class Surroundings:
    """What a scene shows about its brightest stars, kept so that the image itself can be let go."""

    rings: Rings
    pattern: np.ndarray  # as in `Wings`
    window: float  # sigma in pixels of a Gaussian that holds the stars' cores
    core_light: float  # what the scene's PSF has in it: the unit of flux in `rings`
    blending: float  # the share of a typical star's flux that companions may hide in its core

    @classmethod
    def of(cls, scene: Scene, stars: np.ndarray, is_guess: bool = False) -> Surroundings | None:
        """About the brightest of the (n, 2) `stars`, and about saturated sources.

        If the scene's PSF `is_guess`, the stars' neighbours are not well enough gone for a pattern.
        """
        xy, flux = scene.found["points"][:, :2], scene.found["flux"]
        saturated = (cut(scene.flaws.bits, xy, 3) & PixelFlag.SATURATED).any((1, 2)) & (flux > 0)
        distance, rows = KDTree(xy).query(stars)
        rows = np.unique(rows[distance < _SAME_SOURCE * scene.settings.fwhm])
        # The scene lists its sources from the brightest down.
        is_point = scene.found["profiles"][rows, SIDE] == 0
        rows = rows[~saturated[rows] & (flux[rows] > 0) & is_point][
            : _GUESS_STARS if is_guess else _MAX_STARS
        ]
        if not len(rows):
            return None
        blending = _blending(xy / scene.settings.fwhm, flux, rows)
        rows = np.r_[np.flatnonzero(saturated)[:_MAX_SATURATED], rows]
        core = Core(scene.painter.field)
        rings = ring_means(scene, core, rows, saturated[rows])
        pattern = np.empty((0, 0)) if is_guess else find_pattern(scene, rows, core.sigma)
        return cls(rings, pattern, core.sigma, core.light_in_window(core.sigma), blending)


def _blending(xy: np.ndarray, flux: np.ndarray, rows: np.ndarray) -> float:
    """The faint light that the stars `rows` would hide, were it as dense as around them."""
    pairs = KDTree(xy[rows]).sparse_distance_matrix(KDTree(xy), _AROUND, output_type="ndarray")
    star, other = (pairs[name][pairs["v"] > _HIDDEN_RADIUS] for name in "ij")
    shares = (flux[other] / flux[rows[star]]).clip(0, _MAX_HIDDEN_SHARE)
    area = _HIDDEN_RADIUS**2 / (_AROUND**2 - _HIDDEN_RADIUS**2)
    return area * float(np.median(np.bincount(star, shares, len(rows))))


def fit_wings(field: PSFField, seen: Surroundings | None) -> Wings:
    """The wings of `field`: fitted to what was `seen` of its image, or else extrapolated."""
    return _fitted(field, seen)[0]


def _fitted(field: PSFField, seen: Surroundings | None) -> tuple[Wings, int]:
    core = Core(field)
    if seen is None:
        return assemble(Falloff(core)), 0
    scale = core.light_in_window(seen.window) / seen.core_light
    falloff = Falloff(core, seen.rings.scaled(scale))
    return assemble(falloff, scale * seen.pattern, seen.blending), int(falloff.kept.sum())


def add_wings(field: PSFField, seen: Surroundings | None = None) -> PSFField:
    """`field` with the wings of `fit_wings`, and the record of them."""
    wings, n_stars = _fitted(field, seen)
    total, error = wings.total(*wings.extent.mean(0))
    meta = field.meta
    meta["wings"] = {
        "measured_radius": wings.measured_radius,
        "n_stars": n_stars,
        "beyond": float(1 - 1 / total),
        "beyond_error": float(error / total**2),
        "n_spikes": len(spike_angles(wings)),
        "note": wings.note,
    }
    origin = meta.setdefault("stars", {})
    origin["notes"] = [*origin.get("notes", []), wings.note]
    logger.info("%s: %s", origin.get("source", "The input"), wings.note)
    return field.replace(wings=wings, meta=meta)
