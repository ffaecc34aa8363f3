"""The user's own list of stars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ..io.lists.tables import find_column
from ..scene.planes import cut
from . import moments
from .moments import positions_of
from .pixels import Pixels

CoordinateSpec = str | Sequence[str] | Mapping[str, str | ArrayLike] | None
_FAR = 1e6  # pixels: off any image
_FURTHEST_MOVE = 1.5  # FWHM: a centre further from the listed position is another source's
_LEAST_SNR = 3.0  # under it, a measured centre is worse than the listed one


def _values(name: str, source: str | ArrayLike, table: Table) -> np.ndarray:
    source = find_column(table, source) if isinstance(source, str) else source
    try:
        values = np.asarray(np.ma.filled(np.ma.asarray(source).astype(float), np.nan))
    except ValueError:
        raise ValueError(f"the coordinate {name!r} must hold numbers") from None
    if values.shape not in ((), (len(table),)):
        raise ValueError(f"the coordinate {name!r} has {values.size} values for {len(table)} stars")
    return np.broadcast_to(values, len(table))


def recentre(pixels: Pixels, xy: np.ndarray, fwhm: float) -> np.ndarray:
    """Move rough positions to the centre of the brightest light within about one FWHM."""
    half = max(round(fwhm), 2)
    stamps, steps = cut(pixels.data, xy, 2 * half + 1), np.arange(-half, half + 1)
    peak = stamps.max((1, 2), keepdims=True, initial=0)
    stamps *= stamps >= peak / 2
    centres = np.c_[stamps.sum(1) @ steps, stamps.sum(2) @ steps] / stamps.sum((1, 2))[
        :, None
    ].clip(1)
    return np.where(peak[:, 0] > _LEAST_SNR, np.round(xy) + centres, xy)


def measure_listed(pixels: Pixels, xy: np.ndarray, fwhm: float) -> Table:
    """Measure the source at each position. Where none is seen, the position stands."""
    sources = moments.measure(pixels, recentre(pixels, xy, fwhm), moments.window_for(fwhm))
    moved = np.hypot(*(positions_of(sources) - xy).T)
    sources["settled"] &= moved < _FURTHEST_MOVE * max(fwhm, 2)
    lost = ~sources["settled"] | (sources["snr"] < _LEAST_SNR)
    sources["x"][lost], sources["y"][lost] = xy[lost].T
    return sources


@dataclass(frozen=True)
class StarList:
    """A table with 0-based ``x`` and ``y``, and the coordinates that the PSF depends on."""

    table: Table
    coordinates: dict[str, np.ndarray]

    @classmethod
    def of(cls, table: Table, spec: CoordinateSpec) -> StarList:
        """Take each coordinate from the column that `spec` names, or from the values it holds."""
        if not isinstance(spec, Mapping):
            spec = {name: name for name in ([spec] if isinstance(spec, str) else spec or ())}
        return cls(table, {name: _values(name, source, table) for name, source in spec.items()})

    @property
    def xy(self) -> np.ndarray:
        """(n, 2) positions, with the missing ones far off the image."""
        return np.nan_to_num(positions_of(self.table), nan=-_FAR).clip(-_FAR, _FAR)

    def columns(self, taken: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The list's other columns, renamed where a name is `taken`."""
        return {
            f"{name}_input" if name in taken else name: self.table[name]
            for name in self.table.colnames
            if name not in ("x", "y", *self.coordinates)
        }
