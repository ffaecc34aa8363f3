"""The one list of stars: begun on a few key frames, and then corrected by all."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ..model.field import PSFField
from ..numerics.neighbours import close_pairs, distance_to
from ..photometry.flags import SourceFlag
from ..registration.mapping import Mapping
from ..scene.scene import DETECTION_SNR

_SAME_STAR = 0.75  # in FWHM: a frame's source this near a listed star is that star
_MIN_SEPARATION = 0.35  # in FWHM: stars that end up closer are one
_MIN_POSITION_ERROR = 0.02  # in FWHM: what is left of a frame's distortion
_SCALE_STARS = 100  # the brightest, whose median gives a frame's rough scale
_ALONE_SNR = 15.0  # from which a clean source is believed on the word of one frame
_CONFIRMED_SNR = 3.0  # in the other frames together, for any other source


@dataclass(frozen=True)
class Sources:
    """Sources in the common plane: those of a frame, or the list itself."""

    xy: np.ndarray
    flux: np.ndarray  # on a scale that is only roughly the same for all
    snr: np.ndarray
    clean: np.ndarray  # of a frame's: it has no flag. Of the list's: it may shape the PSF.
    listed: np.ndarray  # the row in the list, or -1
    fwhm: float  # of the frame, in the common plane

    @classmethod
    def of_key_frame(cls, catalogue: Table, field: PSFField, mapping: Mapping) -> Sources:
        """From a frame that was fitted and measured on its own."""
        rows = catalogue[catalogue["flags"] & int(SourceFlag.SPIKE) == 0]
        rows = rows[np.isfinite(rows["flux_fit"])]
        xy, fwhm = np.c_[rows["x_fit"], rows["y_fit"]], catalogue.meta["psf_fwhm"]
        used = field.stars[field.stars["used"]]
        return cls(
            mapping.to_common(xy), np.array(rows["flux_fit"]), np.array(rows["snr"]),
            distance_to(xy, np.c_[used["x"], used["y"]]) < fwhm / 2, np.full(len(xy), -1),
            fwhm / mapping.scale,
        )  # fmt: skip

    def nearest(self, other: Sources) -> np.ndarray:
        """The row here of each of the `other` sources, or -1."""
        distance, row = KDTree(self.xy).query(other.xy)
        return np.where(distance < _SAME_STAR * max(other.fwhm, self.fwhm), row, -1)

    def scale_of(self, flux: np.ndarray, rows: np.ndarray) -> float:
        """The typical ratio of a frame's fluxes to those of their `rows` here (-1 for none)."""
        both = np.flatnonzero((rows >= 0) & (flux > 0))
        both = both[np.argsort(-self.flux[rows[both]])[:_SCALE_STARS]]
        return float(np.median(flux[both] / self.flux[rows[both]])) if both.size else 1.0

    def joined(self, other: Sources) -> Sources:
        """With those of the `other` sources that are new."""
        rows = self.nearest(other)
        new, clean = rows < 0, self.clean.copy()
        clean[rows[~new & other.clean]] = True  # a star may be bright enough in one band only
        return Sources(
            np.r_[self.xy, other.xy[new]],
            np.r_[self.flux, other.flux[new] / self.scale_of(other.flux, rows)],
            np.r_[self.snr, other.snr[new]], np.r_[clean, other.clean[new]],
            np.r_[self.listed, other.listed[new]], self.fwhm,
        )  # fmt: skip


def agreed_places(first: Sources, frames: Iterable[Sources]) -> np.ndarray:
    """(n, 2) the mean places of the stars that the `frames` bear out: listed `first`, or new."""
    stars, sums = first, np.zeros((len(first.xy), 5))
    best, believed = np.zeros(len(first.xy)), np.zeros(len(first.xy), bool)
    for frame in frames:
        rows = frame.listed.copy()
        unlisted = rows < 0
        near = stars.nearest(frame)
        new = unlisted & (near < 0)
        # A source beside a star of the first list was fitted along with it, so it is another.
        rows[unlisted] = np.where(near >= len(first.xy), near, -1)[unlisted]
        rows[new] = len(stars.xy) + np.arange(new.sum())
        stars = stars.joined(Sources(**{
            name: value if name == "fwhm" else value[new] for name, value in vars(frame).items()
        }))  # fmt: skip
        sums = np.pad(sums, ((0, new.sum()), (0, 0)))
        best, believed = np.pad(best, (0, new.sum())), np.pad(believed, (0, new.sum()))

        known = rows >= 0
        rows, xy, snr = rows[known], frame.xy[known], frame.snr[known].clip(0)
        weight = snr**2 / (1 + (_MIN_POSITION_ERROR * snr) ** 2) / frame.fwhm**2
        np.add.at(sums, rows, np.c_[weight[:, None] * xy, weight, snr**2, np.ones(len(snr))])
        np.maximum.at(best, rows, snr)
        believed[rows[frame.clean[known] & (snr > _ALONE_SNR)]] = True

    weight, squares, count = sums[:, 2], sums[:, 3], sums[:, 4]
    # A cosmic ray, or a fault of one frame's PSF, is in no other frame. Noise adds 1 in each.
    confirmed = squares - best**2 - (count - 1) > _CONFIRMED_SNR**2
    unrivalled = (count < 3) & (best > DETECTION_SNR) & (np.arange(len(best)) < len(first.xy))
    kept = (confirmed | believed | unrivalled) & (weight > 0)
    xy = sums[kept, :2] / weight[kept, None]
    return np.delete(xy, close_pairs(xy, squares[kept], _MIN_SEPARATION * first.fwhm)[0], 0)
