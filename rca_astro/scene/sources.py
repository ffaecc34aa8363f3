"""The sources of a fit, and the image of their light, which follows them as they change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.parallel import long_blocks
from .drawing import MIN_HALO, Painter
from .planes import Plane, nearest_pixel
from .profiles import add_profiles
from .stamps import SLOPES, draw

_MAX_BOX_OFFSET = 0.8  # pixels. A box follows its star late, so that it never goes to and fro.
_MAX_PSF_OFFSET = 1.0  # pixels, over which the PSF does not change
_SPARE_CAPACITY = 3  # times the sources: unwritten memory costs nothing, and a copy costs much


class _Rows:
    """Arrays with one entry a source. They are large, so they grow and shrink in place."""

    flux: np.ndarray

    def __len__(self) -> int:
        return len(self.flux)

    def extend(self, count: int, **values: np.ndarray | int) -> None:
        """Append so many sources. Arrays that `values` does not name get zeros, but for images."""
        first = len(self)
        for name, old in vars(self).items():
            room = old if old.base is None else old.base
            if len(room) < first + count:
                room = np.empty((_SPARE_CAPACITY * (first + count), *old.shape[1:]), old.dtype)
                room[:first] = old
            if old.ndim < 3:
                room[first : first + count] = values.get(name, 0)
            setattr(self, name, room[: first + count])

    def drop(self, gone: np.ndarray) -> None:
        """Remove the sources that are marked. The last ones take their places."""
        count = np.count_nonzero(~gone)
        holes, last = np.flatnonzero(gone[:count]), count + np.flatnonzero(~gone[count:])
        for name, values in vars(self).items():
            values[holes] = values[last]
            setattr(self, name, values[:count])


@dataclass
class Galaxies(_Rows):
    """The extended sources of a fit."""

    points: np.ndarray
    flux: np.ndarray
    profiles: np.ndarray  # as in `profiles.py`
    errors: np.ndarray  # of the logarithm of the flux, of x and of y
    snr: np.ndarray  # of its light as a whole, were its profile known
    last_step: np.ndarray  # in sigmas
    pace: np.ndarray  # the share of a step that is taken
    settled: np.ndarray


@dataclass
class Sources(_Rows):
    """The point sources of a fit."""

    points: np.ndarray  # x, y and the field's other coordinates
    start: np.ndarray  # x and y as listed or detected
    flux: np.ndarray
    listed: np.ndarray  # the row in the list, or -1 for a detected source
    centres: np.ndarray  # the middle pixel of its stamp and its box
    box: np.ndarray
    psfs: np.ndarray
    drawn_for: np.ndarray  # the x, y and flux that `psfs` belong to
    stamps: np.ndarray  # of unit flux
    slopes: np.ndarray  # of the stamp's middle, in x and y
    halo: np.ndarray  # the x, y and flux that the halo is drawn with
    damping: np.ndarray
    last_move: np.ndarray
    settled: np.ndarray

    @property
    def xy(self) -> np.ndarray:
        """(n, 2) positions."""
        return self.points[:, :2]


class Starlight:
    """Sources and their `light` in an image of a `shape`. Boxes have a side of `box` at first."""

    def __init__(self, shape: tuple[int, ...], painter: Painter, box: int, wide_box: int) -> None:
        self.shape, self.painter, self._box = shape, painter, box
        self.size = max(painter.size, wide_box)  # of a stamp
        self.light = Plane.zeros(shape)
        self.haloes = Plane.zeros(shape)  # their part of that light
        self.extended = Plane.zeros(shape)  # likewise, the galaxies'
        points, none = np.empty((0, 2 + len(painter.field.coordinates))), np.empty(0)
        profiles, errors, steps = (np.empty((0, n)) for n in (5, 3, 7))
        self.galaxies = Galaxies(
            points, none, profiles, errors, none, steps, none, none.astype(bool)
        )
        self.sources = Sources(
            points=points,
            start=np.empty((0, 2)),
            flux=np.empty(0),
            listed=np.empty(0, int),
            centres=np.empty((0, 2), np.intp),
            box=np.empty(0, int),
            psfs=np.empty((0, *painter.fine_shape), np.float32),
            drawn_for=np.empty((0, 3)),
            stamps=np.empty((0, self.size, self.size), np.float32),
            slopes=np.empty((0, 2, wide_box, wide_box), np.float32),
            halo=np.empty((0, 3)),
            damping=np.empty(0),
            last_move=np.empty((0, 2)),
            settled=np.empty(0, bool),
        )

    def add(
        self,
        xy: np.ndarray,
        flux: np.ndarray,
        listed: np.ndarray | int = -1,
        start: np.ndarray | None = None,
    ) -> None:
        """Add sources at positions, or at points with the field's other coordinates too."""
        sources, first = self.sources, len(self.sources)
        points, xy = self.painter.points(xy) if xy.shape[1] == 2 else xy, xy[:, :2]
        sources.extend(
            len(xy), points=points, start=xy if start is None else start, flux=flux, listed=listed,
            centres=nearest_pixel(xy), box=self._box, drawn_for=np.c_[xy, flux],
        )  # fmt: skip
        self.painter.psfs(sources.points[first:], flux, out=sources.psfs[first:])
        rows = np.arange(first, len(sources))
        self._draw(rows)
        sources.halo[rows, :2] = xy
        self._paint_haloes(rows)

    def add_galaxies(self, points: np.ndarray, flux: np.ndarray, profiles: np.ndarray) -> None:
        """Add extended sources."""
        first = len(self.galaxies)
        self.galaxies.extend(len(flux), points=points, flux=flux, profiles=profiles, pace=1)
        self.paint_galaxies(np.arange(first, len(self.galaxies)), 1)

    def paint_galaxies(self, rows: np.ndarray, sign: int) -> None:
        """Add the light of some galaxies, or take it off."""
        planes, own = [self.light, self.extended], self.galaxies
        add_profiles(
            planes, self.painter, own.points[rows], sign * own.flux[rows], own.profiles[rows]
        )

    def remove_galaxies(self, gone: np.ndarray) -> None:
        """Take off the galaxies that are marked."""
        self.paint_galaxies(np.flatnonzero(gone), -1)
        self.galaxies.drop(gone)

    def remove(self, gone: np.ndarray) -> None:
        """Take off the sources that are marked."""
        sources, rows = self.sources, np.flatnonzero(gone)
        if rows.size:
            self.update(rows, np.zeros(len(rows)), sources.xy[rows])
            sources.drop(gone)

    def update(self, rows: np.ndarray, flux: np.ndarray, xy: np.ndarray) -> None:
        """Give some sources new fluxes and positions."""
        sources = self.sources
        moved = (xy != sources.xy[rows]).any(1)
        astray = moved & (abs(xy - sources.centres[rows]) > _MAX_BOX_OFFSET).any(1)
        before = np.where(astray, 0, sources.flux[rows])
        self._paint(rows[~moved], (flux - before)[~moved])
        self._paint(rows[astray], -sources.flux[rows[astray]])
        sources.centres[rows[astray]] = nearest_pixel(xy[astray])
        sources.flux[rows], sources.xy[rows] = flux, xy
        self._draw(rows[moved], before[moved])
        self._paint_haloes(rows)

    def refresh(self) -> None:
        """Give a new PSF to the sources whose place or brightness has changed much."""
        sources = self.sources
        change = abs(np.c_[sources.xy, sources.flux] - sources.drawn_for)
        stale = change[:, :2].max(1, initial=0) > _MAX_PSF_OFFSET
        if (brightness := self.painter.brightness) is not None:
            held = brightness.held(np.c_[sources.flux, sources.drawn_for[:, 2]] * self.painter.unit)
            stale |= np.ptp(held, 1) > brightness.negligible
        if stale.any():
            self.redraw(np.flatnonzero(stale))

    def redraw(self, rows: np.ndarray) -> None:
        """Take the PSFs of some sources from the field again."""
        sources, flux = self.sources, self.sources.flux[rows]
        sources.psfs[rows] = self.painter.psfs(sources.points[rows], flux)
        sources.drawn_for[rows] = np.c_[sources.xy[rows], flux]
        self._draw(rows, flux)

    def _draw(self, rows: np.ndarray, painted: np.ndarray | None = None) -> None:
        """Draw some sources, in place of any old stamps, which have the flux `painted`."""
        sources, factor = self.sources, self.painter.factor
        for part in long_blocks(len(rows), self.painter.field.components[0].size):
            some = rows[part]
            psfs, offsets = sources.psfs[some], sources.xy[some] - sources.centres[some]
            stamps = draw(psfs, factor, offsets, (self.size,) * 2)[:, 0]
            light = stamps * sources.flux[some, None, None].astype(np.float32)
            if painted is not None:
                light -= sources.stamps[some] * painted[part, None, None].astype(np.float32)
            self.light.add(sources.centres[some], light)
            sources.stamps[some] = stamps
            sources.slopes[some] = draw(psfs, factor, offsets, sources.slopes.shape[2:], SLOPES)

    def _paint(self, rows: np.ndarray, flux: np.ndarray) -> None:
        for part in long_blocks(len(rows), self.size**2):
            stamps = self.sources.stamps[rows[part]]
            stamps *= flux[part, None, None].astype(np.float32)
            self.light.add(self.sources.centres[rows[part]], stamps)

    def _paint_haloes(self, rows: np.ndarray) -> None:
        """Haloes are large and faint, so only their change is drawn, and only where it shows."""
        sources, painter = self.sources, self.painter
        xy, flux, old = sources.xy[rows], sources.flux[rows], sources.halo[rows]
        # Light that falls as r**-3 changes by 3 / r of itself for each pixel that it moves.
        by_moving = abs(old[:, 2]) * np.minimum(
            3 * np.hypot(*(xy - old[:, :2]).T) / painter.wings.rim, 1
        )
        by_flux = flux - old[:, 2]
        moved, scaled = (abs(one) * painter.rim_light > MIN_HALO for one in (by_moving, by_flux))
        if not (moved | scaled).any():
            return
        new = np.c_[np.where(moved[:, None], xy, old[:, :2]), np.where(scaled, flux, old[:, 2])]
        painter.add_haloes(
            [self.light, self.haloes],
            np.r_[old[moved, :2], xy[moved], new[scaled, :2]],
            np.r_[-old[moved, 2], old[moved, 2], by_flux[scaled]],
            np.r_[by_moving[moved], by_moving[moved], by_flux[scaled]],
        )
        sources.halo[rows] = new
