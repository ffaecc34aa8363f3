"""From a table with a VIGNET column to the arguments of `Stars`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table

from ..io.file_kinds import FITS
from ..io.fits_file import number
from ..io.input_file import open_input
from ..io.inputs import FilePath
from ..io.lists import ldac
from ..io.lists.tables import as_floats, find_column, match_column, read_table, table_of
from ..io.pixels import native_float, sample, unwrap
from ..io.star_list import read_star_list
from ..messages import get_logger
from ..model.astrometry import Astrometry
from . import moments, selection
from .checks import check_stamp_shape
from .cutouts import recut
from .flags import StarFlag, count_flags, usable
from .locus import Locus, find_locus, shape_flags
from .pixels import Pixels

log = get_logger(__name__)

_EXTRACTOR_FLAGS = {
    1: StarFlag.NEIGHBOUR,
    2: StarFlag.BLENDED,
    4: StarFlag.SATURATED,
    8: StarFlag.EDGE,
    16 | 32 | 64 | 128: StarFlag.MASKED,  # incomplete data, or an overflow
}
_FAINTEST = 10.0  # signal-to-noise ratio below which stars cannot be told from galaxies
_RUNAWAY = 2.0  # pixels: a windowed centre this far from the plain one is a neighbour's
_SIZE_SLACK = 1.2  # the factor about the rough size within which the locus is sought


def catalogue_arguments(
    source: FilePath | Table,
    hdu: int | str | None,
    coordinates: str | Sequence[str] | Mapping[str, str] | None,
    stamp_size: int | None,
    select: bool,
) -> dict[str, Any]:
    """Do the work of `Stars.read`."""
    table, header, name = _read(source, hdu, stamp_size)
    values, hidden, unit = unwrap(find_column(table, "VIGNET"), "VIGNET")
    shape = ldac.square(values.shape)
    trimmed = _trimmed(shape, stamp_size)
    vignets, bad = native_float(values)
    vignets[bad if hidden is None else bad | hidden] = np.nan
    positions, shifts = _positions(table)
    stamps = recut(vignets.reshape(shape), shifts + np.array(shape[:0:-1]) // 2, trimmed)

    noise, gain = (_keyword(header, table, key) for key in ("SEXBKDEV", "SEXGAIN"))
    flags = np.zeros(len(table), np.int32)
    if select and len(table):
        if column := match_column(table.colnames, "FLAGS"):
            for bits, flag in _EXTRACTOR_FLAGS.items():
                flags[np.asarray(table[column]).astype(int) & bits != 0] |= flag
        flags |= _locus_flags(stamps, positions, usable(flags), noise, gain)
        log.info("%s: %d sources; left out: %s", name, len(table), count_flags(flags))

    if not isinstance(coordinates, Mapping):
        names = [coordinates] if isinstance(coordinates, str) else coordinates or []
        coordinates = dict(zip(names, names, strict=True))
    meta: dict[str, Any] = {"source": name, **({} if unit is None else {"unit": str(unit)})}
    if all(sides := [number(header, key) for key in ("NAXIS2", "NAXIS1")]):
        meta["image_shape"] = [int(side or 0) for side in sides]
    meta["frame"] = {"astrometry": Astrometry.from_header(header)}
    return {
        "stamps": stamps,
        "positions": positions,
        "error": noise,
        "gain": gain,
        "coordinates": {key: find_column(table, column) for key, column in coordinates.items()},
        "flags": flags,
        "columns": {
            key: column
            for key, column in table.columns.items()
            if column.ndim == 1 and hasattr(column, "dtype") and key not in coordinates
        },
        "meta": meta,
    }


def _read(
    source: FilePath | Table, hdu: int | str | None, stamp_size: int | None
) -> tuple[Table, fits.Header, str]:
    if isinstance(source, Table):
        return source, fits.Header(), "the table"
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"a catalogue is a path or a Table, not {type(source).__name__}")
    with open_input(source) as file:
        path, hdu = file.path, file.hdu if hdu is None else hdu
        if file.kind != FITS:
            table = read_table(file, lambda names: ("VIGNET",) if "VIGNET" in names else None)
            return table, fits.Header(), str(path)
        chosen = ldac.choose_catalogue(file.hdus, hdu, str(path))
        _trimmed(chosen.stamp_shape, stamp_size)
        return table_of(chosen.hdu), chosen.header, str(path) + f"[{hdu}]" * (hdu is not None)


def _trimmed(shape: tuple[int, ...], size: int | None) -> tuple[int, int]:
    if size is not None and size not in range(1, max(shape[1:]) + 1):
        raise ValueError(
            f"stamp_size must be a whole number up to the {max(shape[1:])} pixels of VIGNET, "
            f"not {size!r}"
        )
    ny, nx = (min(side, int(size or side)) for side in shape[1:])
    try:
        check_stamp_shape((shape[0], ny, nx))
    except ValueError as error:
        raise ValueError(f"{error}; stamp_size= (--stamp-size) trims VIGNET") from None
    return ny, nx


def _keyword(header: fits.Header, table: Table, key: str) -> float | None:
    value = number(header, key) or table.meta.get(key)
    return float(value) if value and value > 0 else None


def _positions(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """0-based positions, and how many whole pixels each lies from its vignette's middle."""
    if not len(table):
        return np.empty((0, 2)), np.empty((0, 2), int)
    found = {
        kind: np.c_[tuple(as_floats(table[name]) for name in names)] - 1
        for kind in ("", "WIN")
        if all(names := [match_column(table.colnames, f"{axis}{kind}_IMAGE") for axis in "XY"])
    }
    if "" not in found:
        listed = read_star_list(table)
        return np.c_[listed["x"], listed["y"]], np.zeros((len(table), 2), int)
    # X_IMAGE alone sets where a vignette is cut, by this rounding. XWIN_IMAGE is the better
    # centre, but can run away to a neighbour.
    middles = np.floor(found[""] + 0.49999)
    windowed = found.get("WIN", found[""])
    positions = np.where(
        np.hypot(*(windowed - found[""]).T)[:, None] < _RUNAWAY, windowed, found[""]
    )
    return positions, np.nan_to_num(np.round(positions) - middles).astype(int)


def _locus_flags(
    stamps: np.ndarray,
    positions: np.ndarray,
    eligible: np.ndarray,
    noise: float | None,
    gain: float | None,
) -> np.ndarray:
    """Flags for what is too faint, or off the stellar locus, by the measures of `find_stars`."""
    count, ny, nx = stamps.shape
    mask, some = np.isnan(stamps), sample(stamps)
    noise = noise or max(mad_std(some[~np.isnan(some)]), 1e-6 * np.nanmax(some, initial=0)) or 1.0
    pixels = Pixels.of_stamps(stamps / noise, np.ones(stamps.shape), mask, gain and gain * noise)
    eligible = eligible & np.isfinite(positions).all(1)
    positions = np.nan_to_num(positions)
    within = positions - np.round(positions) + [nx // 2, ny // 2]
    within[:, 1] += ny * np.arange(count)

    def locus_of(sources: Table, sizes: tuple[float, float]) -> Locus | None:
        sources["x"], sources["y"] = positions.T
        return find_locus(sources, eligible & np.array(sources["snr"] >= _FAINTEST), sizes)

    flags = np.zeros(count, np.int32)
    rough = locus_of(moments.measure_any_size(pixels, within), (0, np.inf))
    if rough is None:
        return flags
    sources = moments.measure(pixels, within, moments.window_for(rough.fwhm))
    if (
        locus := locus_of(sources, (rough.fwhm / _SIZE_SLACK, rough.fwhm * _SIZE_SLACK))
    ) is not None:
        clean = eligible & np.array(sources["settled"] & ~sources["spike"])
        locus = selection.across_seams(sources, locus, clean)
        flags = shape_flags(locus.offsets, locus.sigma)
        stars = clean & (flags == 0) & np.array(sources["snr"] >= _FAINTEST)
        flags[stars & selection.too_swollen(locus, stars)] = StarFlag.NONLINEAR
    flags[sources["spike"]] = StarFlag.SHARP
    flags[sources["snr"] < max(_FAINTEST, locus.confusion_snr if locus else 0)] = StarFlag.FAINT
    return flags * eligible
