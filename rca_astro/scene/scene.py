"""`Scene`: an exposure, and the one model of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import limits
from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource
from ..io.quantities import side_in_pixels
from ..model.field import PSFField
from ..numerics.parallel import one_blas_thread, threads
from ..progress import progress
from . import source_table
from .cutouts import OWN_RADIUS, Stamps, cut_stamps
from .drawing import Painter
from .first_estimates import first_noise, first_sky, level_and_scale
from .flaws import Flaws, PixelFlag
from .noise import NoiseSample, PSFError
from .noise_notes import noise_notes
from .patch import Patch, Settings
from .planes import Plane, pixelwise, sampled
from .profiles import LOG_RADIUS, SIDE
from .residuals import noise_sample
from .search import MAX_ROUNDS, Search
from .sky import Sky
from .source_table import Columns
from .tiles import Tile, tiles

__all__ = ["Scene"]

DETECTION_SNR = 5.0  # noise alone passes it in about one pixel of three million
_TILES_AT_ONCE = 3  # a crowded one takes some hundreds of megabytes
_TILE_MARGIN = 12  # in FWHM: by then a star's pull on its neighbours and on the sky has died away
_TILE_OVERLAP = 0.25  # in FWHM: a source this near a tile's edge goes to the tile that has it best
_NOISE_STRIDE = 16  # pixels between samples of the noise map, which is smooth
_GUESS_ERROR = PSFError(0.3, 1.0, 1.0, 1.0)  # of a PSF that is a guess


@dataclass(frozen=True)
class _Fitted:
    """What the fit of a tile leaves: its sources, and the maps' values on its seams."""

    seams: list[tuple[np.ndarray, np.ndarray]]  # a part of a map, and what it is to hold
    sky: Sky
    sources: Columns
    result: Any


class Scene:
    """An image taken apart into its sky, its sources, its flaws and its noise.

    `fit_image` cuts its stars from a scene, and `measure` makes its catalogue from one. See
    :doc:`/scene`.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData`, 2-D array or Exposure
        The image, with its sky.
    field : PSFField, optional
        The PSF. Without one, the scene has only first estimates of the sky and the noise.
    **reading
        As for `read_exposure`: ``hdu``, ``error``, ``mask``, ``gain``, ``saturation`` and the rest.

    Examples
    --------
    >>> import rca_astro as rca
    >>> scene = rca.Scene("exposure.fits", rca.PSFField.read("psf.fits"))
    >>> scene.fit()
    >>> scene.sources.colnames
    ['x', 'y', 'flux', 'radius']
    >>> scene.residual().shape == scene.sky().shape == scene.render().shape
    True
    """

    @one_blas_thread()
    def __init__(
        self, image: ImageSource | Exposure, field: PSFField | None = None, **reading: Any
    ) -> None:
        self.exposure = exposure = read_exposure(image, **reading)
        self.shape = exposure.data.shape
        # The maps are (image - level) / scale, so that single precision serves for any flux unit.
        self.level, self.scale, floor = level_and_scale(exposure)
        self.data = self._scaled_image()
        self.sky_level = first_sky(self.data, exposure)
        self.flaws = Flaws.of(exposure)
        if self.flaws.subtract_patterns(self.data, self.sky_level):
            self.sky_level = first_sky(self.data, exposure)
        self.noise = first_noise(exposure, self.data - self.sky_level, self.scale, floor)
        self.flaws.add_noise(self.noise.sky_variance)
        self._header_gain = self.noise.inverse_gain
        self._skies: dict[tuple[int, ...], Sky] = {}  # of each tile
        self._painter: Painter | None = None
        self._light: np.ndarray | None = None
        self.found: Columns = source_table.point_sources(np.empty((0, 2)), np.empty(0))
        if field is not None:
            self.use_psf(field)

    @classmethod
    def of(cls, image: ImageSource | Exposure | Scene, **reading: Any) -> Scene:
        """The scene of an image; or the one that is given, to go on with."""
        if not isinstance(image, Scene):
            return cls(image, **reading)
        if any(value is not None and value is not False for value in reading.values()):
            raise ValueError(
                f"{image.exposure.name} has been read already: give its options to Scene"
            )
        return image

    def _scaled_image(self) -> np.ndarray:
        image, scaled = self.exposure.data, np.empty(self.shape, np.float32)
        return pixelwise(lambda values: (values - self.level) / self.scale, image, out=scaled)

    def __repr__(self) -> str:
        return f"<Scene of {self.exposure.name}: {len(self.found['flux'])} sources>"

    # The PSF and the sources

    @property
    def painter(self) -> Painter:
        """What draws the scene's stars."""
        if self._painter is None:
            raise ValueError("this scene has no PSF: make it with a field, or call use_psf")
        return self._painter

    def use_psf(
        self,
        field: PSFField,
        fit_size: int | None = None,
        fixed: bool = False,
        origin: ArrayLike = (0, 0),
    ) -> None:
        """Take another PSF. The sky and the sources stay, as the start of the next fit.

        Parameters
        ----------
        field : PSFField
        fit_size : int, optional
            As for `measure`.
        fixed : bool, optional
            Whether listed sources keep their positions.
        origin : (float, float), optional
            For a cutout, the (x, y) of its first pixel in the image that `field` is of.
        """
        self._painter = Painter(field, self.scale).at(np.asarray(origin))
        fwhm = float(field.fwhm(*self._painter.origin + np.flip(self.shape) / 2))
        self.settings = Settings.of(
            fwhm, side_in_pixels(fit_size, self.exposure, "fit_size"), fixed
        )
        meta = field.meta
        floor = meta.get("solver", {}).get("accuracy_floor", 0.0)
        self.noise.psf_error = PSFError(*(max(usual, floor) for usual in PSFError()))
        self._take_gain(meta.get("stars", {}))
        self.flaws.bits &= ~np.uint8(PixelFlag.SHARP)  # they were judged by the last PSF
        self.found["points"] = self.painter.points(self.found["points"][:, :2])
        self._light = None

    def _take_gain(self, origin: dict[str, Any]) -> None:
        """Keep to the gain that a PSF's fit has found in these very pixels, if none is stated."""
        is_open = origin.get("gain") and not self._header_gain and self.noise.gain_source != "given"
        self.noise.gain_is_final = bool(
            is_open and origin.get("checksum") == self.exposure.checksum
        )
        if self.noise.gain_is_final:
            self.noise.inverse_gain = 1 / (origin["gain"] * self.scale)
            self.noise.gain_source = "measured"

    def _set_sources(self, points: np.ndarray, flux: np.ndarray, listed: bool = False) -> None:
        self.found, self._light = source_table.point_sources(points, flux, listed), None

    def use_list(self, points: ArrayLike) -> None:
        """Start again from listed sources, which every fit then keeps.

        Parameters
        ----------
        points : (n, 2) or (n, 2 + n_coordinates) array
            0-based x and y, and any value for each of the field's other coordinates.
        """
        points = np.asarray(points, float)
        points = self.painter.points(points) if points.shape[1] == 2 else points
        self._set_sources(points, np.zeros(len(points)), listed=True)

    # Fitting

    def fit(self, threshold: float = DETECTION_SNR) -> None:
        """Find the sources down to a signal-to-noise ratio of `threshold`, and fit all of them."""
        self.search(threshold)
        self.polish(threshold)

    def fit_sky(self, xy: np.ndarray, flux: np.ndarray) -> None:
        """Fit the sky and its noise among these sources, under a PSF that is only a guess."""
        self.noise.psf_error = _GUESS_ERROR
        self._set_sources(self.painter.points(xy), flux)
        self._fit_tiles(Search.fit_sky, DETECTION_SNR, "Fitting the sky")

    def search(
        self,
        threshold: float = DETECTION_SNR,
        describe: Callable[[Patch], Columns] | None = None,
        max_rounds: int = MAX_ROUNDS,
    ) -> None:
        """The first half of `fit`: detect in the residual, fit roughly, and measure the noise."""

        def job(search: Search) -> NoiseSample:
            search.run(max_rounds)
            return noise_sample(search.patch)

        samples = self._fit_tiles(job, threshold, "Finding sources", describe)
        self.noise = self.noise.calibrated(NoiseSample.joined(samples), self._header_gain)

    def polish(
        self, threshold: float = DETECTION_SNR, describe: Callable[[Patch], Columns] | None = None
    ) -> None:
        """The second half of `fit`. What `describe` says of each source is kept with it."""
        self._fit_tiles(Search.polish, threshold, "Photometry", describe)

    def _fit_tiles(
        self,
        job: Callable[[Search], Any],
        threshold: float,
        label: str,
        describe: Callable[[Patch], Columns] | None = None,
    ) -> list[Any]:
        """Run a `job` on each tile, and take up the outcome. Gives the job's own results."""
        margin = max(self.painter.size, round(_TILE_MARGIN * self.settings.fwhm))
        every = tiles(self.exposure.window, margin)
        with threads(_TILES_AT_ONCE) as mapper:
            work = mapper(partial(self._fit_tile, job, threshold, describe), every)
            fitted = list(progress(work, label, len(every)))
        for tile, one in zip(every, fitted, strict=True):
            self._skies[_key(tile)] = one.sky
            for part, values in one.seams:
                part[...] = values
        radius = 2 * _TILE_OVERLAP * self.settings.fwhm
        self.found, self._light = source_table.joined([one.sources for one in fitted], radius), None
        return [one.result for one in fitted]

    @staticmethod
    def _maps(model: Scene | Patch) -> list[np.ndarray]:
        return [model.sky_level, model.noise.sky_variance, model.flaws.bits]

    def _fit_tile(
        self,
        job: Callable[[Search], Any],
        threshold: float,
        describe: Callable[[Patch], Columns] | None,
        tile: Tile,
    ) -> _Fitted:
        patch = self._patch(tile)
        result = job(Search(patch, threshold, self._header_gain, abs(self.level) < self.scale))
        sources = source_table.sources_of(patch, tile.origin)
        is_listed = sources["listed"][:, None] >= 0
        place = np.where(is_listed, sources["start"], sources["points"][:, :2])
        sources |= {"depth": tile.depth(place)} | (describe(patch) if describe else {})
        own = sources["depth"] > -_TILE_OVERLAP * self.settings.fwhm
        seams = []  # these wait, so that no tile's fit depends on which others have finished
        for whole, new in zip(self._maps(self), self._maps(patch), strict=True):
            old = whole[tile.fitted]
            old[tile.core] = new[tile.core]
            seams += [(old[seam], new[seam].copy()) for seam in tile.seams]
        return _Fitted(seams, patch.sky, {name: one[own] for name, one in sources.items()}, result)

    def _patch(self, tile: Tile) -> Patch:
        """A tile as the scene now has it."""
        window, settings = tile.fitted, self.settings
        data, painter = self.data[window], self.painter.at(tile.origin)
        patch = Patch(
            data, self.sky_level[window],
            self._skies.get(_key(tile)) or Sky.stiffest(data.shape, settings.fwhm),
            self.noise.part(window), self.flaws.part(window), painter, settings,
        )  # fmt: skip
        source_table.fill(patch, self.found, tile.origin)
        return patch

    # Results, in the image's unit

    @property
    def _unit(self) -> np.floating:
        """The scale, in double precision if single could not hold the squares of the pixels."""
        return (np.float32 if 1e-12 < self.scale < 1e12 else np.float64)(self.scale)

    def in_image_unit(self, values: np.ndarray) -> np.ndarray:
        """Values of the maps times their scale."""
        return values * self._unit

    @property
    def sources(self) -> Table:
        """The 0-based ``x`` and ``y`` of every source, its ``flux`` and its ``radius``.

        That is a galaxy's half-light radius in pixels, before the PSF; and 0 for a point.
        """
        (x, y), profiles = self.found["points"][:, :2].T, self.found["profiles"]
        radius = np.exp(profiles[:, LOG_RADIUS]) * (profiles[:, SIDE] > 0)
        return Table({"x": x, "y": y, "flux": self.found["flux"] * self.scale, "radius": radius})

    @property
    def gain(self) -> float | None:
        """Electrons in a unit of the image; None if the stars show no photon noise."""
        inverse = float(self.noise.inverse_gain * self.scale)
        return 1 / inverse if inverse else None

    @property
    def sky_sigma(self) -> float:
        """The median noise of the sky in a pixel, in the units of the maps."""
        window = self.exposure.window
        variance, masked = (
            sampled(one[window], _NOISE_STRIDE)
            for one in (self.noise.sky_variance, self.exposure.mask)
        )
        return float(np.sqrt(np.median(variance if masked.all() else variance[~masked])))

    @property
    def knot_spacing(self) -> float:
        """The median distance in pixels between the knots of the sky's spline."""
        return float(np.median([sky.spline.x.spacing for sky in self._skies.values()]))

    @property
    def light(self) -> np.ndarray:
        """The map of the light of all sources."""
        if self._light is None:
            self._light = self._draw(slice(None))
        return self._light

    def _draw(self, rows: np.ndarray | slice) -> np.ndarray:
        plane = Plane.zeros(self.shape)
        if self.found["flux"][rows].any():
            source_table.add_light(plane, self.painter, self.found, rows)
        return plane.image

    def render(self, rows: np.ndarray | None = None) -> np.ndarray:
        """(ny, nx) the light of all `sources`, or of some `rows` of them, with their haloes."""
        return self.in_image_unit(self.light if rows is None else self._draw(rows))

    def sky(self) -> np.ndarray:
        """(ny, nx) the sky."""
        return self.in_image_unit(self.sky_level) + self.exposure.data.dtype.type(self.level)

    def flaw_light(self) -> np.ndarray:
        """(ny, nx) the columns, steps, stripes and trails that were subtracted."""
        return self.in_image_unit(np.nan_to_num(self._scaled_image() - self.data))

    def residual(self) -> np.ndarray:
        """(ny, nx) the image less sky, flaws and sources; NaN where the image is masked."""
        residual = self.in_image_unit(self.data - self.sky_level - self.light)
        residual[self.exposure.mask] = np.nan
        return residual

    def stamps(self, positions: ArrayLike, size: int) -> Stamps:
        """Cut stamps with all else removed: the sky, and every source over one FWHM away.

        Parameters
        ----------
        positions : (n, 2) array
            0-based x and y. The pixel that holds each is ``[size // 2, size // 2]`` of its stamp.
        size : int
            The side in pixels.

        Returns
        -------
        Stamps
            ``data``, ``error`` and ``mask``, as `Stars` takes them, and the ``neighbours``.
        """
        xy, size = np.asarray(positions, float), side_in_pixels(size, self.exposure, "size")
        limits.check_values(len(xy) * size**2, f"{len(xy)} stamps of {size} pixels")

        def own_light(at: np.ndarray) -> np.ndarray:
            if not len(self.found["flux"]):
                return np.zeros((len(at), size, size), np.float32)
            radius = OWN_RADIUS * self.settings.fwhm
            return source_table.light_at(self.painter, self.found, at, radius, size)

        maps = self.data, self.sky_level, self.light, self.flaws.bits
        return cut_stamps(xy, size, maps, self.noise, own_light, self._unit)

    def forget_sources(self) -> None:
        """Drop every source, so that the next search starts afresh on the same sky."""
        self._set_sources(self.found["points"][:0], np.empty(0))

    def notes(self) -> list[str]:
        """What the scene has found of the flaws and the noise, in words."""
        return [
            *self.flaws.notes(),
            *noise_notes(self.noise, self.exposure, self.scale, self.sky_sigma, self._header_gain),
        ]


def _key(tile: Tile) -> tuple[int, ...]:
    return tuple(end for part in tile.fitted for end in (part.start, part.stop))
