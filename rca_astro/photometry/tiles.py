"""A whole image in tiles that overlap, so that time and memory grow only with its area."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy.spatial import KDTree

from ..numerics.parallel import threads
from ..progress import progress
from ..stars.maps import cut
from ..stars.sky import Frame, infer_gain
from .drawing import FAINTEST_HALO, Painter
from .engine.detection import saturated_stars
from .engine.gain import lit_pixels
from .engine.isolated import fit_isolated
from .engine.rounds import Rounds
from .engine.scene import Pixels, Scene, Settings
from .engine.stamps import blocks
from .quality import Columns, describe

_TILE = 1100  # pixels a side at most, without the margins
TILES_AT_ONCE = 3  # a crowded one takes some hundreds of megabytes
_WORTH_HALVING = 20  # margins across an image: its halves then overlap by a tenth at most
_MARGIN = 12  # in FWHM: by then a star's pull on its neighbours and on the sky has died away
_DEEPEST = 5.0  # signal-to-noise ratio: such stars are fitted as neighbours, listed or not
_SHARED = 0.25  # in FWHM: a source this near a tile's edge is kept by whichever tile has it best
_BEACON_ACCURACY = 0.1  # of the PSF, in the rough fit of a very bright star
_GAIN_TILES = 2  # both halves of a small image, and enough stars of a large one
_GAIN_THRESHOLD = 20.0  # signal-to-noise ratio: fainter stars have too few photons to show a gain

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Tile:
    """The pixels that a tile answers for, and the wider ones that it fits."""

    own: Window
    fitted: Window

    @property
    def origin(self) -> np.ndarray:
        """The x and y of the first fitted pixel."""
        return np.array([part.start for part in self.fitted[::-1]])

    @property
    def inner(self) -> Window:
        """Its own pixels among the fitted ones."""
        (y, x), (x0, y0) = self.own, self.origin
        return slice(y.start - y0, y.stop - y0), slice(x.start - x0, x.stop - x0)

    def depth(self, xy: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """How far inside its own pixels positions lie. The image's edges do not count."""
        low, high = np.array([(part.start, part.stop) for part in self.own[::-1]], float).T
        low[low == 0], high[high == shape[::-1]] = -np.inf, np.inf
        return np.minimum(xy + 0.5 - low, high - 0.5 - xy).min(1)


def tiles(shape: tuple[int, ...], margin: int, *, halve: bool = False) -> list[Tile]:
    """Even tiles that cover an image.

    To `halve` a small one gives a second core some work. That is for rough fits: with fewer pixels
    to choose its sky by, a half often takes one too loose for the best fluxes of faint stars.
    """
    counts = [-(-n // max(_TILE, 6 * margin)) for n in shape]
    if halve and max(counts) == 1 and max(shape) >= _WORTH_HALVING * margin:
        counts[int(np.argmax(shape))] = 2
    axes = [
        [
            (slice(low, high), slice(max(low - margin, 0), min(high + margin, n)))
            for low, high in pairwise(np.linspace(0, n, count + 1).astype(int).tolist())
        ]
        for n, count in zip(shape, counts, strict=True)
    ]
    return [Tile((y[0], x[0]), (y[1], x[1])) for y, x in product(*axes)]


@dataclass(frozen=True)
class Survey:
    """The fit of every source in an image. Values are in the units of `frame`.

    `data` is the image with its sky, less `level`. `listed` holds the points of a list's rows, and
    `coordinates` those of any other source.
    """

    data: np.ndarray
    level: float
    frame: Frame
    inverse_gain: np.ndarray | float
    painter: Painter
    settings: Settings
    threshold: float
    listed: np.ndarray | None = None
    begun: Rounds | None = None  # the search of the only tile, if that has been made

    @property
    def _margin(self) -> int:
        return max(round(_MARGIN * self.settings.fwhm), self.painter.size)

    def tiles(self) -> list[Tile]:
        """The image's tiles."""
        return tiles(self.data.shape, self._margin)

    def _beacons(self) -> np.ndarray:
        """(n, 3) the x, y and rough flux of the stars whose haloes reach across a tile's margin."""
        painter, frame = self.painter, self.frame
        if painter.wings is None or len(self.tiles()) == 1:
            return np.empty((0, 3))
        halo = np.interp(self._margin, painter.wings.radii, painter.wings.radial[0])
        peak = painter.field.components[0].max()
        brightest = float(FAINTEST_HALO * peak / halo) if halo > 0 else np.inf
        xy = saturated_stars(frame.saturated | (frame.data > brightest))
        points = np.c_[xy, np.tile(list(painter.field.coordinates.values()), (len(xy), 1))]
        flux, size = np.empty(len(xy)), painter.size
        for part in blocks(len(xy), painter.field.components[0].size):
            at = xy[part]
            bad = cut(frame.mask, at, size, True) | cut(frame.saturated, at, size)
            variance = np.where(bad, np.inf, cut(frame.error, at, size, 1) ** 2)
            fit = fit_isolated(
                painter.psfs(points[part], np.zeros(len(at))), painter.factor,
                cut(frame.data, at, size), variance,
                np.zeros(len(at)), at - np.round(at), self.settings.fwhm, self.settings.reach,
                _BEACON_ACCURACY, careful=np.zeros(len(at), bool),
            )  # fmt: skip
            flux[part] = np.where(fit.flux > 10 * fit.flux_error, fit.flux, 0)
        return np.c_[xy, flux]

    def _inverse_gain(self, tile: Tile) -> np.ndarray | float:
        gain = self.inverse_gain
        return gain[tile.fitted].astype(np.float32) if isinstance(gain, np.ndarray) else gain

    def _scene(self, tile: Tile) -> Scene:
        frame, window = self.frame, tile.fitted
        data = ((self.data[window] - self.level) / frame.scale).astype(np.float32, copy=False)
        sky = frame.sky[window] - np.float32(self.level / frame.scale)
        pixels = Pixels(
            data, sky, frame.error[window] ** 2,
            frame.mask[window], frame.saturated[window], self._inverse_gain(tile),
        )  # fmt: skip
        return Scene(pixels, self.painter.at(tile.origin), self.settings)

    def _search(self, beacons: np.ndarray, tile: Tile) -> Rounds:
        scene = self._scene(tile)
        xy = beacons[:, :2] - tile.origin
        beyond = np.maximum(-xy, xy + 1 - np.flip(scene.shape)).max(1, initial=0)
        outside = beyond > self.settings.fwhm
        scene.painter.add_haloes([scene.light, scene.haloes], xy[outside], beacons[outside, 2])
        rounds = Rounds(scene, min(self.threshold, _DEEPEST))
        if self.listed is not None:
            xy, reach = self.listed[:, :2] - tile.origin, self.settings.box // 2 + 0.5
            rows = np.flatnonzero(((xy > -reach) & (xy < np.flip(scene.shape) - 1 + reach)).all(1))
            scene.add(xy[rows], np.zeros(len(rows)), rows, self.listed[rows, 2:])
        rounds.search()
        return rounds

    def searched(self) -> Survey:
        """With the sources of the only tile found. They then show the gain at no cost.

        Finding them needs only a rough gain, and the final fit takes the one that is set by then.
        """
        (tile,) = self.tiles()
        return replace(self, begun=self._search(self._beacons(), tile))

    def _fit(
        self, beacons: np.ndarray, with_images: bool, tile: Tile
    ) -> tuple[Columns, np.ndarray | None]:
        """A tile's rows, and on request the sky and the sources' light in its own pixels."""
        rounds = self.begun or self._search(beacons, tile)
        scene = rounds.scene
        scene.pixels = replace(scene.pixels, inverse_gain=self._inverse_gain(tile))
        rounds.polish()
        found = describe(scene)
        if self.listed is None:
            keep = found["snr"] >= self.threshold
            found["depth"] = tile.depth(scene.sources.xy + tile.origin, self.data.shape)
        else:
            keep = found["listed"] >= 0
            found["depth"] = tile.depth(scene.sources.start + tile.origin, self.data.shape)
        mine = keep & (found["depth"] > -_SHARED * self.settings.fwhm)
        found = {name: values[mine] for name, values in found.items()}
        for name in ("x_init", "x_fit", "y_init", "y_fit"):
            found[name] += tile.origin["xy".index(name[0])]
        if not with_images:
            return found, None
        scene.remove(~keep)
        return found, np.array([scene.sky[tile.inner], scene.light.image[tile.inner]])

    def run(self, with_images: bool) -> tuple[Columns, np.ndarray | None]:
        """The rows of all tiles, and on request the (2, ny, nx) sky and light of the sources."""
        images = np.empty((2, *self.data.shape), np.float32) if with_images else None
        every, parts = self.tiles(), []
        with threads(TILES_AT_ONCE) as mapper:
            fitted = mapper(partial(self._fit, self._beacons(), with_images), every)
            for number, (found, pictures) in enumerate(progress(fitted, "Photometry", len(every))):
                parts.append(found | {"tile": np.full(len(found["depth"]), number)})
                if images is not None:
                    images[:, *every[number].own] = pictures
        rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        once = self._once(rows, rows.pop("depth"), rows.pop("tile"))
        return {name: values[once] for name, values in rows.items()}, images

    def _once(self, rows: Columns, depth: np.ndarray, tile: np.ndarray) -> np.ndarray:
        """The rows to keep, with a source that two tiles have taken from the one it lies in."""
        order = np.argsort(-depth, kind="stable")
        if self.listed is not None:
            return order[np.unique(rows["listed"][order], return_index=True)[1]]
        xy = np.c_[rows["x_fit"], rows["y_fit"]][order]
        pairs = order[
            KDTree(xy).query_pairs(2 * _SHARED * self.settings.fwhm, output_type="ndarray")
        ]
        kept = np.delete(np.arange(len(depth)), pairs[tile[pairs[:, 0]] != tile[pairs[:, 1]], 1])
        return kept[np.argsort(-rows["flux_fit"][kept], kind="stable")]

    def inferred_gain(self) -> float | None:
        """The gain that the residuals of the bright stars imply, in the tiles that have most."""
        if self.begun:
            return infer_gain(*lit_pixels(self.begun.scene, np.s_[:, :]))

        def lit(tile: Tile) -> int:
            data, error = self.frame.data[tile.own], self.frame.error[tile.own]
            bright = (data > _GAIN_THRESHOLD * error) & ~self.frame.saturated[tile.own]
            return int(bright.sum())

        every = tiles(self.data.shape, self._margin, halve=True)
        richest = sorted(every, key=lit)[-_GAIN_TILES:]
        with threads(TILES_AT_ONCE) as mapper:
            return infer_gain(*np.hstack(list(mapper(self._of_bright_stars, richest))))

    def _of_bright_stars(self, tile: Tile) -> np.ndarray:
        rounds = Rounds(self._scene(tile), _GAIN_THRESHOLD)
        rounds.search(most_rounds=2)
        rounds.polish(tolerance=0.5)
        return lit_pixels(rounds.scene, tile.inner)
