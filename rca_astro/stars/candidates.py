"""`Candidates`: the sources of a scene that may be stars, with their flags and their stamps."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from .. import limits
from ..exceptions import NoStarsError, RCAWarning
from ..model.wings.halo import JOIN
from ..numerics.neighbours import distance_to
from ..scene.cutouts import Stamps
from ..scene.profiles import SIDE
from ..scene.scene import DETECTION_SNR, Scene
from . import detections, haloes, moments, selection
from .container import Stars
from .flags import StarFlag, usable
from .listed import StarList, measure_listed
from .moments import positions_of
from .pixels import Pixels
from .selection import CANDIDATE_SNR
from .shared_light import SharedLight

# The factors about a size within which the locus is sought: a user's is only a rough guess.
_SIZE_SLACK, _GIVEN_SIZE_SLACK = 1.2, 1.7
#: If the stars together reach no more than the first, those as faint as the second are needed.
_SCARCE_SNR, _SCARCE_CANDIDATE_SNR = 50.0, 6.0
_SKY_CELL = 5.0  # in FWHM: on clouds, the first sky is from cells that a star cannot fill
_SAME_STAR = 0.3  # pixels: listed stars that settle this close together are one
_SAME_SOURCE = 0.7  # in FWHM: a source of the scene this near a candidate is that candidate
#: In pixels, the least and the most for narrow stars: their first diffraction rings, and some sky.
#: In between it follows their joint signal-to-noise ratio, so that noise adds little to the PSF.
_NARROW_RADII, _RADIUS_PER_SNR = (6, 12), 0.025
#: In FWHM: beyond the first, an ordinary star is lost in the sky's noise. The second is for stars
#: too faint to show wings, whose wide stamps would only fill the PSF with the sky's structure.
_STAMP_RADII = 4, 2
_MIN_STAMP_GROWTH = 1.2  # a factor: less is not worth another pass
_FEW_STARS = 3  # cannot outvote the light that one of them lies on, whose wings then do not count
_MAX_CANDIDATE_PIXELS = 20_000_000  # of all stamps together, which keeps a fit near 1 GiB
_NEIGHBOUR_SIGMAS = 3.0  # a subtracted neighbour this bright earns the NEIGHBOUR flag


@dataclass(frozen=True)
class Choices:
    """What the user has set of the search for stars; None stands for a default."""

    fwhm: float | None = None
    threshold: float | None = None
    stamp_size: int | None = None
    max_stars: int | None = None
    select: bool = True

    def __post_init__(self) -> None:
        if self.max_stars is not None and self.max_stars not in range(1, limits.MAX_STARS + 1):
            raise ValueError(
                f"max_stars must be from 1 to {limits.MAX_STARS}, not {self.max_stars}"
            )
        widest = limits.MAX_STAMP_SIZE
        if self.fwhm is not None and not 0.5 <= self.fwhm <= widest / 3:
            raise ValueError(f"fwhm must be between 0.5 and {widest // 3} pixels, not {self.fwhm}")
        if self.threshold is not None and not 0 < self.threshold < np.inf:
            raise ValueError(
                f"threshold must be a positive signal-to-noise ratio, not {self.threshold}"
            )
        if self.stamp_size is not None and self.stamp_size not in range(7, widest + 1):
            raise ValueError(
                f"stamp_size must be a whole number of pixels from 7 to {widest}, "
                f"not {self.stamp_size}"
            )


class Candidates:
    """The first look at a scene that has no PSF yet: by moments, and the stellar locus.

    Attributes
    ----------
    table : a row for each candidate, with all that was measured in the scene's units.
    detections : likewise for everything in the image that may be a source of its own.
    size : the FWHM in pixels of the Gaussian with the stars' moments.
    """

    def __init__(self, scene: Scene, listed: StarList | None, choices: Choices) -> None:
        self.scene, self.listed, self.choices, self.notes = scene, listed, choices, list[str]()
        # The first look is at the unmasked window, so that a blank margin changes nothing.
        self._corner = np.array([part.start for part in scene.exposure.window[::-1]])
        pixels, given = Pixels.of(scene), choices.fwhm
        xy = listed.xy - self._corner if listed else None
        # The file's gain, in the scene's units: a measured one would move the threshold with it.
        self._gain = 1 / pixels.inverse_gain if pixels.inverse_gain else None
        size = float(given or selection.measure_star_size(pixels, xy))
        whole = pixels  # a galaxy's disc goes with the clouds, but is what tells its nucleus
        if pixels.is_cloudy():
            pixels = pixels.without_clouds(round(_SKY_CELL * size))
        self._faintest = choices.threshold or (DETECTION_SNR if listed else CANDIDATE_SNR)
        lowest = min(self._faintest, DETECTION_SNR)
        found = detections.of_one_size(pixels, size, lowest, 2 * limits.MAX_STARS)
        table = found if xy is None else measure_listed(pixels, xy, size)
        haloes.measure_haloes(whole, table, size)

        slack = _GIVEN_SIZE_SLACK if given else _SIZE_SLACK
        locus = selection.classify(pixels, table, size, slack, self._faintest, choices.select)
        joint = np.linalg.norm(
            table["snr"][(table["flags"] == 0) & (table["snr"] >= self._faintest)]
        )
        if not (choices.threshold or listed) and 0 < joint < _SCARCE_SNR:
            self._faintest = _SCARCE_CANDIDATE_SNR
            locus = selection.classify(pixels, table, size, slack, self._faintest, choices.select)
        self.size = locus.fwhm if locus else size
        self.confusion_snr = locus.confusion_snr if locus else 0.0
        if given and not given / 2 < self.size < 2 * given:
            message = (
                f"no source has a FWHM near {given:g} pixels: those near {self.size:.2f} are taken"
            )
            warnings.warn(message, RCAWarning, stacklevel=4)

        shared = SharedLight(pixels, table, self.size)
        separate = ~shared.explains(found)
        self.detections = found[separate & ~found["spike"]]
        self.table = table if listed else table[separate]
        if listed:
            twice = detections.repeats(positions_of(table), _SAME_STAR) & (table["flags"] == 0)
            table["flags"][twice] |= StarFlag.BLENDED
            table["plausible"][twice] = False
        for one in (self.table, self.detections):
            one["x"], one["y"] = (positions_of(one) + self._corner).T
        self.table["new"] = False
        self.flag_faint()
        self.stamp_size = int(choices.stamp_size or self._default_stamp_size(shared.extent()))
        self._stamps_are_for = self.size
        self._limit_rows()

    @property
    def xy(self) -> np.ndarray:
        """(n, 2) positions."""
        return positions_of(self.table)

    def flag_faint(self) -> None:
        """Set the `threshold` of signal-to-noise ratio, and flag the candidates under it."""
        choices, table = self.choices, self.table
        least, most = self._faintest, choices.max_stars or (len(table) if self.listed else None)
        if not self.listed:
            least = choices.threshold or selection.default_threshold(
                table, least, self.confusion_snr
            )
        self.threshold = selection.flag_faint(table, least, most)

    def grow_stamps(self) -> bool:
        """Enlarge the stamps if the clean stars prove much wider. Says whether they did."""
        stars = usable(self.table["flags"])
        if self.choices.stamp_size or not stars.any():
            return False
        size = float(np.median(self.table["size"][stars]))
        wanted = min(int(self.stamp_size * size / self._stamps_are_for) | 1, limits.MAX_STAMP_SIZE)
        has_room = len(self.table) * wanted**2 <= _MAX_CANDIDATE_PIXELS
        if grows := has_room and wanted > _MIN_STAMP_GROWTH * self.stamp_size:
            self.stamp_size, self._stamps_are_for = wanted, size
        return grows

    def _default_stamp_size(self, extent: float) -> int:
        """The odd side in pixels of a stamp, for stars that share light out to an `extent`."""
        stars = usable(self.table["flags"])
        if stars.sum() <= _FEW_STARS:
            stars, extent = stars & ~haloes.on_other_light(self.table), 0
        snr = float(np.linalg.norm(self.table["snr"][stars]))
        radius = _STAMP_RADII[snr < selection.ENOUGH_SNR] * self.size
        radius = max(radius, np.clip(_RADIUS_PER_SNR * snr * self.size, *_NARROW_RADII))
        if extent > JOIN * radius:
            radius = (extent + self.size) / JOIN  # beyond that share, the PSF image fades out
        return min(2 * round(radius) + 1, limits.MAX_STAMP_SIZE)

    def _limit_rows(self) -> None:
        """Keep the detections that are bright enough, as far as memory allows. Lists stay whole."""
        table, size = self.table, self.stamp_size
        if self.listed:
            if len(table) * size**2 > limits.MAX_STAMP_PIXELS:
                raise ValueError(
                    f"{len(table)} stamps of {size}x{size} are over the limit of "
                    f"{limits.MAX_STAMP_PIXELS:,} pixels: list fewer stars, or give a smaller "
                    "stamp_size= (--stamp-size)"
                )
            return
        lowest = min(self._faintest, CANDIDATE_SNR)
        rows = np.flatnonzero(table["snr"] >= lowest)
        if not len(rows):
            cure = "lower threshold= (--threshold), or give positions= (--positions)"
            raise NoStarsError(
                f"no stars in {self.scene.exposure.name}: 0 candidates reach a signal-to-noise "
                f"ratio of {lowest:g}; {'; '.join(self.scene.exposure.suspects) or cure}"
            )
        if len(rows) > (most := min(_MAX_CANDIDATE_PIXELS // size**2, limits.MAX_STARS)):
            self.notes = [
                f"Of {len(rows)} detections, {most} are kept as candidates: the stars first, "
                "then the brightest of the rest."
            ]
            order = np.lexsort((-table["snr"][rows], ~usable(table["flags"][rows])))
            rows = np.sort(rows[order[:most]])
        self.table = table[rows]

    def measure_again(self, core: int) -> None:
        """Add what the scene has found since, and measure all with their neighbours removed.

        `core` is the side of the stamps that this takes.
        """
        scene, table = self.scene, self.table
        xy, new = self.xy, np.empty((0, 2))
        if not self.listed:
            bright = (
                scene.found["flux"]
                > min(self._faintest, CANDIDATE_SNR) * scene.sky_sigma * self.size
            )
            new = scene.found["points"][bright & (scene.found["profiles"][:, SIDE] == 0), :2]
            new = new[distance_to(new, xy) > _SAME_SOURCE * self.size]
        again = np.flatnonzero(table["plausible"] & usable(table["flags"] & ~LIFTABLE))
        found = self._moments(np.r_[xy[again], new], core)
        better = np.array(found["settled"][: len(again)])
        for name in found.colnames:
            table[name][again[better]] = found[name][: len(again)][better]
        if len(new):
            added = found[len(again) :]
            added["flags"] = self._pixel_flags(new)
            added["flags"][added["flags"] == 0] = StarFlag.BLENDED  # until a look at its shape
            added["plausible"], added["swelling"] = ~added["spike"], 0.0
            added["halo"], added["halo_error"], added["swollen"] = np.nan, np.nan, False
            added["new"] = True
            self.table = vstack([table, added[added["settled"]]])
            self._limit_rows()
        self.flag_faint()

    def drop_failed_additions(self) -> None:
        """Of what `measure_again` added, keep only the stars."""
        self.table = self.table[~self.table["new"] | usable(self.table["flags"])]

    def _pixel_flags(self, xy: np.ndarray) -> np.ndarray:
        exposure = self.scene.exposure
        mask = exposure.mask[exposure.window]
        full = (
            np.zeros_like(mask)
            if exposure.saturated is None
            else exposure.saturated[exposure.window]
        )
        return selection.pixel_flags(mask, full, xy - self._corner, self.size)

    def _moments(self, xy: np.ndarray, side: int) -> Table:
        """The moments of the sources at `xy`, each in its own clean stamp."""
        scene, stamps = self.scene, self.scene.stamps(xy, side)
        data, error = stamps.data / scene.scale, stamps.error / scene.scale
        pixels = Pixels.of_stamps(data, error, stamps.mask, self._gain)
        shift = side // 2 - np.round(xy) + np.outer(np.arange(len(xy)), [0, side])
        found = moments.measure(pixels, xy + shift, moments.window_for(self.size))
        found["x"], found["y"] = (positions_of(found) - shift).T
        found["settled"] &= np.hypot(*(positions_of(found) - xy).T) < self.size / 2
        found["peak"] = data[:, *(slice(side // 2 - 1, side // 2 + 2),) * 2].max((1, 2))
        return found

    def neighbour_share(self, rows: np.ndarray, stamps: Stamps) -> np.ndarray:
        """The light that was subtracted close to some candidates, as a share of their own."""
        xy = self.xy[rows]
        near = selection.gaussians(xy - xy.round(), stamps.data.shape[-1], 1.5 * self.size + 1)
        own = np.array(self.table["aperture_flux"][rows]).clip(1e-3) * self.scene.scale
        # A plane of light, as from a wide galaxy, does no more harm than a sky.
        level = np.min(stamps.neighbours + stamps.neighbours[:, ::-1, ::-1], (1, 2)) / 2
        return np.sum(near * (stamps.neighbours - level[:, None, None]), (1, 2)) / own

    def stars(self, rows: np.ndarray, stamps: Stamps, meta: dict[str, Any]) -> Stars:
        """Some candidates as the solver takes them, with their `stamps` from the scene."""
        table, listed, scene = self.table[rows], self.listed, self.scene
        columns = {name: np.array(table[name], float) for name in ("size", "e1", "e2")}
        for name in ("peak", "aperture_flux"):
            columns[name] = np.array(table[name], float) * scene.scale
        xy, coordinates = positions_of(table), None
        if listed:
            columns |= {name: values[rows] for name, values in listed.columns(columns).items()}
            xy[np.isnan(positions_of(listed.table)[rows])] = np.nan
            coordinates = {name: values[rows] for name, values in listed.coordinates.items()}
        flags = np.array(table["flags"])
        touched = (stamps.neighbours > _NEIGHBOUR_SIGMAS * stamps.error).any((1, 2))
        flags[touched & usable(flags)] |= StarFlag.NEIGHBOUR
        return Stars(
            stamps.data, xy, stamps.error, stamps.mask, scene.gain, coordinates,
            flags=flags, columns=columns, meta=meta,
        )  # fmt: skip


#: The flags that a second look can lift
LIFTABLE = int(
    StarFlag.EXTENDED | StarFlag.SHARP | StarFlag.BLENDED | StarFlag.NONLINEAR | StarFlag.FAINT
)
