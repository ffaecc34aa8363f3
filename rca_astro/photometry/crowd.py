"""Subtracting neighbours in a crowded frame, by fitting every point source at once."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..model.field import PSFField
from ..numerics.parallel import threads
from ..progress import progress
from ..stars.maps import cut
from ..stars.sky import Frame
from .drawing import Painter
from .engine.rounds import Rounds
from .engine.scene import Pixels, Scene, Settings
from .engine.stamps import blocks, draw, nearest_pixel
from .tiles import TILES_AT_ONCE, Tile, tiles

ACCURACY = 0.05  # how well a subtracted source is taken to be known, pixel by pixel
_THRESHOLD = 4.0  # signal-to-noise ratio of a neighbour that is worth subtracting
_SAME_SOURCE = 0.8  # in FWHM: a detection this near a star is that star


class Crowd:
    """Some `stars`, and the `others` around them, under a trial PSF.

    Fluxes are in the units of `frame`. The stars stay the first rows of `xy` and `flux`.
    """

    def __init__(
        self, stars: np.ndarray, others: np.ndarray, frame: Frame, fwhm: float, size: int
    ) -> None:
        self.frame, self.size, self.n_stars = frame, size, len(stars)
        box = Settings.boxes(fwhm)[0]
        self.settings = Settings(fwhm, box, box, ACCURACY)
        self.xy = np.r_[stars, others[KDTree(stars).query(others)[0] > _SAME_SOURCE * fwhm]]
        self.flux = np.full(len(self.xy), np.nan)
        self.light = np.zeros_like(frame.data)
        self.sky = np.zeros_like(frame.data)  # a crowd lifts the measured sky: its correction

    def _fit(self, tile: Tile, painter: Painter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (n, 4) row, x, y and flux of a tile's sources; its light and its sky."""
        frame, window = self.frame, tile.fitted
        pixels = Pixels(
            frame.data[window], self.sky[window], frame.error[window] ** 2, frame.mask[window],
            frame.saturated[window], 1 / frame.gain if frame.gain else 0.0,
        )  # fmt: skip
        scene = Scene(pixels, painter.at(tile.origin), self.settings)
        # The sky must not take up the wings that the next PSF is to learn from the stamps.
        scene.skies[1:] = [sky for sky in scene.skies[1:] if sky.x.spacing > self.size]
        rounds, xy = Rounds(scene, _THRESHOLD), self.xy - tile.origin
        rows = np.flatnonzero(((xy > -1) & (xy < np.flip(scene.shape))).all(1))
        flux = np.where(np.isnan(self.flux[rows]), rounds.first_flux(xy[rows]), self.flux[rows])
        scene.add(xy[rows], flux, np.where(rows < self.n_stars, rows, -1))
        rounds.touch_up()
        found = scene.sources
        places = np.where(found.listed[:, None] < 0, found.xy, found.start) + tile.origin
        own = tile.depth(places, frame.data.shape) >= 0
        table = np.c_[found.listed, found.xy + tile.origin, found.flux][own]
        return table, scene.light.image[tile.inner], scene.sky[tile.inner]

    def fit(self, field: PSFField) -> None:
        """Refit every source with the PSF of `field`, and add those that others were hiding."""
        painter, shape = Painter(field, None, self.frame.scale), self.frame.data.shape
        stars = self.xy[: self.n_stars]
        every = tiles(shape, self.size, halve=True)
        every = [one for one in every if one.depth(stars, shape).max() > -self.size]
        with threads(TILES_AT_ONCE) as mapper:
            results = mapper(lambda tile: self._fit(tile, painter), every)
            found = list(progress(results, "Fitting neighbours", len(every)))
        for tile, (_, light, sky) in zip(every, found, strict=True):
            self.light[tile.own], self.sky[tile.own] = light, sky
        table = np.concatenate([one[0] for one in found])
        listed = table[:, 0] >= 0
        sources = np.r_[np.c_[stars, np.zeros(len(stars))], table[~listed, 1:]]
        sources[table[listed, 0].astype(int)] = table[listed, 1:]
        self.xy, self.flux = sources[:, :2], sources[:, 2]

    def neighbours(self, field: PSFField, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each star, the others' light and the sky's correction in a stamp about `centres`."""
        painter, light = Painter(field, None, self.frame.scale), cut(self.light, centres, self.size)
        defaults = np.tile(list(field.coordinates.values()), (self.n_stars, 1))
        points, flux = np.c_[self.xy[: self.n_stars], defaults], self.flux[: self.n_stars]
        for part in blocks(self.n_stars, field.components[0].size):
            offsets = points[part, :2] - nearest_pixel(centres[part])
            psfs = painter.psfs(points[part], flux[part])
            own = draw(psfs, painter.factor, offsets, light.shape[1:])[:, 0]
            light[part] -= own * flux[part, None, None]
        return light, cut(self.sky, centres, self.size)
