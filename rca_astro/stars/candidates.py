"""From flagged sources to `Stars`: which get a stamp, how large, and with what masked."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.table import Table

from .. import limits
from . import detect, haloes, neighbours
from .container import Stars
from .flags import StarFlag, usable
from .listed import StarList
from .maps import cut
from .sky import Frame

SMALLEST_STAMP = 25  # pixels: holds the first rings of an undersampled PSF, and some sky
_STAMP_RADIUS = 4  # FWHM: beyond it, an ordinary star is lost in the sky's noise
# Stars that together fall short of this signal-to-noise ratio show no wings: a wide stamp would
# only fill the PSF with the sky's noise and structure.
_WINGS_SNR, _FAINT_STAMP_RADIUS = 100.0, 2
_FEW_STARS = 3  # cannot outvote the light that one of them lies on, whose wings then do not count
_CANDIDATE_PIXELS = 20_000_000  # of all stamps together, which keeps a fit near 1 GiB
ROUGH_TOLERANCE = 1.0  # the median of other stars is so rough that only twice its light is foreign
# The flags that a second look can lift
LIFTABLE = int(
    StarFlag.EXTENDED | StarFlag.SHARP | StarFlag.BLENDED | StarFlag.NONLINEAR | StarFlag.NEIGHBOUR
)


def places_and_fluxes(sources: Table) -> np.ndarray:
    """(n, 3) x, y and flux of a table's rows."""
    return np.c_[detect.positions_of(sources), sources["aperture_flux"]]


def deserve_second_look(sources: Table) -> np.ndarray:
    """True for the stars, and the sources near the locus that only their shape rules out."""
    flags = np.array(sources["flags"])
    return usable(flags) | (np.array(sources["plausible"]) & (flags & ~LIFTABLE == 0))


def default_stamp_size(fwhm: float, sources: Table) -> int:
    """The odd side in pixels of the stamps for the stars among `sources`, of this size."""
    stars = usable(sources["flags"])
    if stars.sum() <= _FEW_STARS:
        stars &= ~haloes.on_other_light(sources)
    snr = np.linalg.norm(sources["snr"][stars])
    radius = _FAINT_STAMP_RADIUS if snr < _WINGS_SNR else _STAMP_RADIUS
    return min(max(2 * round(radius * fwhm) + 1, SMALLEST_STAMP), limits.MAX_STAMP_SIZE)


def candidate_rows(sources: Table, size: int, threshold: float, notes: list[str]) -> np.ndarray:
    """Rows of the detections that get a stamp: all above `threshold`, as far as memory allows."""
    rows = np.flatnonzero(sources["snr"] >= threshold)
    most = min(_CANDIDATE_PIXELS // size**2, limits.MAX_STARS)
    if len(rows) > most:
        notes.append(
            f"Of {len(rows)} detections, {most} are kept as candidates: the stars first, "
            "then the brightest of the rest."
        )
        order = np.lexsort((-sources["snr"][rows], ~usable(sources["flags"][rows])))
        rows = np.sort(rows[order[:most]])
    return rows


def _cut_stamps(
    frame: Frame, sources: Table, detections: Table, size: int, fwhm: float, select: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stamps, errors and masks, with the neighbours of likely stars masked and flagged."""
    xy, flags = detect.positions_of(sources), sources["flags"]
    stamps, error = cut(frame.data, xy, size), cut(frame.error, xy, size, 1)
    mask = frame.bad_pixels(xy, size)
    if not usable(flags).any():
        return stamps, error, mask
    rows = np.flatnonzero(deserve_second_look(sources))
    stars, trusted = places_and_fluxes(sources)[rows], usable(flags[rows])
    sizes, others = np.array(sources["expected_size"])[rows], places_and_fluxes(detections)
    model = neighbours.typical_stars(stamps[rows], mask[rows], stars, sizes, trusted, others)
    residual = stamps[rows] - model
    sigma = np.where(mask[rows], np.inf, np.sqrt(frame.variance(error[rows], model)))
    foreign = neighbours.foreign_light(residual, sigma, model, fwhm, ROUGH_TOLERANCE)
    mask[rows] |= foreign
    flags[rows[trusted & foreign.any((1, 2))]] |= StarFlag.NEIGHBOUR
    if select:
        offsets = xy[rows] - np.round(xy[rows])
        share = neighbours.contamination(residual * foreign, model, offsets, fwhm)
        blended = neighbours.blended(share, trusted, np.array(sources["snr"])[rows])
        flags[rows[trusted & blended]] |= StarFlag.BLENDED
    return stamps, error, mask


def as_stars(
    frame: Frame,
    sources: Table,
    detections: Table,
    listed: StarList | None,
    select: bool,
    meta: dict[str, Any],
) -> Stars:
    """Cut the stamps, and go back to the image's unit."""
    size = meta["stamp_size"]
    if len(sources) * size**2 > limits.MAX_STAMP_PIXELS:
        raise ValueError(
            f"{len(sources)} stamps of {size}x{size} are over the limit of "
            f"{limits.MAX_STAMP_PIXELS:,} pixels: list fewer stars, or give a smaller stamp_size"
        )
    stamps, error, mask = _cut_stamps(frame, sources, detections, size, meta["fwhm"], select)
    columns = {name: np.array(sources[name], float) for name in ("size", "e1", "e2")}
    for name in ("peak", "aperture_flux"):
        columns[name] = np.array(sources[name], float) * frame.scale
    xy = detect.positions_of(sources)
    if listed:
        columns |= listed.columns(columns)
        xy[np.isnan(detect.positions_of(listed.table))] = np.nan
    return Stars(
        frame.in_image_unit(stamps),
        xy,
        frame.in_image_unit(error),
        mask,
        frame.gain / frame.scale if frame.gain else None,
        listed.coordinates if listed else None,
        flags=np.array(sources["flags"]),
        columns=columns,
        meta=meta,
    )
