"""A scene's sources as columns, whichever tile has fitted them; and their light."""

from __future__ import annotations

import numpy as np

from ..numerics.neighbours import close_pairs, tree
from .drawing import Painter
from .patch import Patch
from .planes import Plane, nearest_pixel
from .profiles import SIDE, add_profiles, profile_stamps

#: ``points``, ``start``, ``flux``, ``listed`` and ``profiles`` as in `Sources` and `Galaxies`, and
#: whatever else has been said of each source
Columns = dict[str, np.ndarray]


def point_sources(points: np.ndarray, flux: np.ndarray, listed: bool = False) -> Columns:
    """The columns of stars that have not been fitted."""
    return {
        "points": points,
        "start": points[:, :2],
        "flux": flux,
        "listed": np.arange(len(flux)) if listed else np.full(len(flux), -1),
        "profiles": np.zeros((len(flux), SIDE + 1)),
    }


def fill(patch: Patch, found: Columns, origin: np.ndarray) -> None:
    """Give a patch at `origin` its sources. Those beyond it give their light, but stay fixed."""
    points, start, painter = found["points"].copy(), found["start"] - origin, patch.painter
    points[:, :2] -= origin
    beyond = np.maximum(-points[:, :2], points[:, :2] + 1 - np.flip(patch.shape)).max(1)
    inside = beyond < patch.settings.box // 2 + 0.5
    flux, profiles, side = found["flux"], found["profiles"], found["profiles"][:, SIDE]
    rows = inside & (side == 0)
    patch.add(points[rows], flux[rows], found["listed"][rows], start[rows])
    rows = inside & (side > 0)
    patch.add_galaxies(points[rows], flux[rows], profiles[rows])
    rows = ~inside & (side == 0) & (flux != 0)
    painter.add_haloes([patch.light, patch.haloes], points[rows, :2], flux[rows])
    rows = ~inside & (side > 2 * beyond)
    add_profiles([patch.light, patch.extended], painter, points[rows], flux[rows], profiles[rows])


def sources_of(patch: Patch, origin: np.ndarray) -> Columns:
    """The stars and then the galaxies of a patch at `origin`."""
    stars, galaxies = patch.sources, patch.galaxies
    points = np.r_[stars.points, galaxies.points]
    points[:, :2] += origin
    return {
        "points": points,
        "start": np.r_[stars.start, galaxies.points[:, :2]] + origin,
        "flux": np.r_[stars.flux, galaxies.flux],
        "listed": np.r_[stars.listed, np.full(len(galaxies), -1)],
        "profiles": np.r_[np.zeros((len(stars), SIDE + 1)), galaxies.profiles],
    }


def joined(parts: list[Columns], radius: float) -> Columns:
    """The sources of all tiles, the brightest first. Each part has their ``depth`` in its tile.

    Of two from different tiles within `radius`, the one that lies deeper is kept.
    """
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tile = np.repeat(np.arange(len(parts)), [len(part["flux"]) for part in parts])
    depth, listed = found.pop("depth"), found["listed"]
    outer, inner = close_pairs(found["points"][:, :2], depth, radius)
    keep = np.where(listed >= 0, depth >= 0, True)
    keep[outer[(tile[outer] != tile[inner]) & (listed[outer] < 0)]] = False
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(-found["flux"][rows], kind="stable")]
    return {name: values[rows] for name, values in found.items()}


def add_light(plane: Plane, painter: Painter, found: Columns, rows: np.ndarray | slice) -> None:
    """Add some of the sources to an image."""
    points, flux, profiles = (found[name][rows] for name in ("points", "flux", "profiles"))
    stars, wide = (profiles[:, SIDE] == 0) & (flux != 0), profiles[:, SIDE] > 0
    painter.add_stars(plane, points[stars], flux[stars])
    add_profiles([plane], painter, points[wide], flux[wide], profiles[wide])


def light_at(
    painter: Painter, found: Columns, xy: np.ndarray, radius: float, size: int
) -> np.ndarray:
    """(n, size, size) the light of the sources that lie within `radius` of each place."""
    light, sources = np.zeros((len(xy), size, size), np.float32), tree(found["points"][:, :2])
    pairs = tree(xy).sparse_distance_matrix(sources, radius, output_type="ndarray")
    points, flux, profiles = (found[name][pairs["j"]] for name in ("points", "flux", "profiles"))
    centres, wide = nearest_pixel(xy[pairs["i"]]), profiles[:, SIDE] > 0
    own = painter.stamps(points, flux, centres, size)
    galaxies = profile_stamps(painter, points[wide], profiles[wide], centres[wide], size)
    own[wide] = flux[wide, None, None] * galaxies
    for place, stamp in zip(pairs["i"], own, strict=True):
        light[place] += stamp
    return light
