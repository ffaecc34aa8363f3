"""The stars of all detectors as one set, and each detector's share of the result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Table

from ...conventions import DETECTOR
from ...diagnostics.rejected import rejected_rows
from ...stars.checks import check_stamp_shape
from ...stars.container import Stars
from ...stars.cutouts import recut
from ...stars.flags import StarFlag, flag_names, usable
from ..wings import Surroundings
from .geometry import Placement

_SIZE_MARGIN = 0.1  # of the FWHM: more than a step in focus makes
_SEEING_MARGIN = 0.4  # likewise, between exposures


@dataclass(frozen=True)
class Sample:
    """One detector's candidates. Only those that are fitted or judged keep their stamps."""

    stars: Stars  # the usable ones
    rows: np.ndarray  # their places among the candidates
    positions: np.ndarray  # of every candidate, as are the next two
    flags: np.ndarray
    columns: dict[str, np.ndarray]  # the coordinates too
    rejected: Stars  # those that the verdict looks at again
    rejected_rows: np.ndarray
    surroundings: Surroundings | None  # what the wings need of the image

    @classmethod
    def of(cls, candidates: Stars, surroundings: Surroundings | None = None) -> Sample:
        """Keep what is needed of a detector's `candidates`."""
        if DETECTOR in candidates.coordinates:
            raise ValueError(f"leave out the coordinate {DETECTOR!r}: fit_focal_plane adds it")
        rows = np.flatnonzero(usable(candidates.flags))
        columns = candidates.columns | candidates.coordinates
        judged = rejected_rows(candidates)
        everyone = candidates.positions, candidates.flags, columns
        return cls(candidates[rows], rows, *everyone, candidates[judged], judged, surroundings)


def reject_false_loci(samples: dict[str, Sample], dithers: bool = False) -> dict[str, Sample]:
    """Flag the sources of star-poor detectors whose size no star of the other detectors has.

    With no stars to show the stellar locus, galaxies or cosmic rays are taken for it, and that
    detector's step would then fit them.
    """
    sizes = {
        name: sample.stars.columns["size"]
        for name, sample in samples.items()
        if len(sample.stars) and "size" in sample.columns and "fwhm" in sample.stars.meta
    }
    if not sizes:
        return samples
    enough = np.quantile([len(size) for size in sizes.values()], 0.75) / 2
    sure = np.concatenate([size for size in sizes.values() if len(size) >= enough])
    margin = _SEEING_MARGIN if dithers else _SIZE_MARGIN
    low, high = np.quantile(sure, [0.05, 0.95]) * [1 - margin, 1 + margin]
    checked = dict(samples)
    for name, size in sizes.items():
        if len(size) < enough:
            sample, flags = samples[name], samples[name].flags.copy()
            flags[sample.rows[size > high]] |= StarFlag.EXTENDED
            flags[sample.rows[size < low]] |= StarFlag.SHARP
            keep = usable(flags[sample.rows])
            checked[name] = replace(
                sample, stars=sample.stars[keep], rows=sample.rows[keep], flags=flags
            )
    return checked


def with_one_shape(samples: dict[str, Sample], odd_square: bool) -> dict[str, Sample]:
    """Trim or pad the stamps to the shape that most stars have."""
    shapes = [sample.stars.stamps.shape[1:] for sample in samples.values()]
    counts = [len(sample.stars) for sample in samples.values()]
    ny, nx = np.quantile(np.repeat(shapes, counts, 0), 0.5, 0, method="lower").astype(int).tolist()
    shape = ((min(ny, nx) - 1) | 1,) * 2 if odd_square else (ny, nx)
    check_stamp_shape((sum(counts), *shape))

    def reshaped(stars: Stars) -> Stars:
        if stars.stamps.shape[1:] == shape or not len(stars):
            return stars
        middles = np.tile(np.array(stars.stamps.shape[:0:-1]) // 2, (len(stars), 1))
        return stars.replace(
            stamps=recut(np.where(stars.mask, np.nan, stars.stamps), middles, shape),
            error=None if stars.error is None else recut(stars.error, middles, shape),
            mask=None,
        )

    return {
        name: replace(one, stars=reshaped(one.stars), rejected=reshaped(one.rejected))
        for name, one in samples.items()
    }


def join(parts: dict[int, tuple[Stars, Placement]]) -> Stars:
    """One set of stars in the plane's pixels, from each label's stars and placement."""
    sets = [stars for stars, _ in parts.values()]
    if len({(stars.error is None, *sorted(stars.coordinates)) for stars in sets}) > 1:
        raise ValueError(
            "the detectors' stars differ in their coordinates, or in whether they have errors: "
            "give all the same, or use independent=True (--independent)"
        )

    def pixels(name: str) -> np.ndarray:
        return np.concatenate([to.images(getattr(stars, name)) for stars, to in parts.values()])

    def moved(xy: np.ndarray, to: Placement) -> np.ndarray:
        # On a pixel's very edge, a position might otherwise round to the other side.
        return to.points(np.round(xy) + np.clip(xy - np.round(xy), -0.499999, 0.499999))

    coordinates = {
        name: np.concatenate([stars.coordinates[name] for stars in sets])
        for name in sets[0].coordinates
    }
    return Stars(
        pixels("stamps"),
        np.concatenate([moved(stars.positions, to) for stars, to in parts.values()]),
        None if sets[0].error is None else pixels("error"),
        pixels("mask"),
        np.concatenate([np.zeros(len(one)) if one.gain is None else one.gain for one in sets]),
        coordinates | {DETECTOR: np.repeat(list(parts), [len(stars) for stars in sets])},
        flags=np.concatenate([stars.flags for stars in sets]),
        seds=_joined_seds(sets),
        meta=_telescope_meta(sets[0]),
    )


def _joined_seds(sets: list[Stars]) -> tuple[np.ndarray, np.ndarray] | None:
    spectra = [stars.seds for stars in sets if stars.seds is not None]
    if not spectra:
        return None
    nm = spectra[0][0]
    if len(spectra) < len(sets) or not all(np.array_equal(own, nm) for own, _ in spectra):
        raise ValueError(
            "the detectors' stars differ in whether they have spectra, or in the wavelengths of "
            "those: give all the same, or use independent=True (--independent)"
        )
    return nm, np.concatenate([photons for _, photons in spectra])


def _telescope_meta(stars: Stars) -> dict[str, Any]:
    """What completes the name of a preset, from the detector whose axes the plane has."""
    return {key: stars.meta[key] for key in ("preset", "frame") if key in stars.meta}


def own_table(fitted: Table, placement: Placement) -> Table:
    """A detector's rows of the joint star table, in its own pixels."""
    table = fitted.copy()
    table.remove_column(DETECTOR)
    for x, y in (("x", "y"), ("x_init", "y_init")):
        table[x], table[y] = placement.inverse().points(np.c_[table[x], table[y]]).T
    return table


def candidate_table(fitted: Table, sample: Sample) -> Table:
    """A row for every candidate, from those of the `fitted` ones. The rest were not measured."""
    count, table = len(sample.flags), Table()
    x, y = sample.positions.T
    known = {"x": x, "y": y, "x_init": x, "y_init": y, "flags": sample.flags, "weight": 0.0}
    for name, column in fitted.columns.items():
        if name not in sample.stars.coordinates:
            blank = known.get(name, np.nan if column.dtype.kind == "f" else 0)
            table[name] = np.full(count, blank, column.dtype)
            table[name][sample.rows] = column
    table["id"], table["flag_names"] = np.arange(count), flag_names(table["flags"])
    for name, values in sample.columns.items():
        table[f"{name}_input" if name in table.colnames else name] = values
    return table
