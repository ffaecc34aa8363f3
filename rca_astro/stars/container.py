"""`Stars`: the stamps that a PSF is fitted to."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ..exceptions import RCAWarning
from ..model.spectra import SEDLike
from . import checks
from .flags import StarFlag, usable

_PIXELS = ("stamps", "error", "mask")


class Stars:
    """Sky-subtracted stamps of candidate stars, with their positions and noise.

    The arguments are copied, and the result cannot be changed: `replace` and indexing make new
    ones. No star is ever dropped. One that cannot be used is flagged, and stays in the table of
    the fitted field.

    Parameters
    ----------
    stamps : (n_stars, ny, nx) array
        In any unit; may be masked or a Quantity. Pixel ``[ny // 2, nx // 2]`` is the image pixel
        nearest the position. NaN, infinite and fill values such as -1e30 are masked.
    positions : (n_stars, 2) array or Table
        0-based (x, y) in the image, with integers at pixel centres. They are first guesses.
    error : float or array, optional
        Sigma: one value, one a star, one stamp for all, or one a pixel. A pixel whose error is
        not positive and finite is masked. By default the fit estimates the noise.
    mask : array, optional
        True where a pixel is bad, in any of the shapes of `error`.
    gain : float or (n_stars,) array, optional
        Electrons for each unit of `stamps`, which gives the stars' photon noise; 0 for none.
    coordinates : dict, optional
        What else the PSF depends on: maps a name such as ``"colour"`` to one value a star. Units
        are dropped, and a `~astropy.time.Time` becomes MJD. ``"detector"`` is a whole-number label.
    seds : tuple, optional
        Each star's spectrum: ``(wavelengths, photons)``, in nm and with the (n_stars,
        n_wavelengths) photons detected at each, or ``(list of galsim.SED, galsim.Bandpass)``. One
        spectrum may stand for all. See :ref:`spectra`.
    flags : (n_stars,) array of int, optional
        `StarFlag` bits. Flagged stars are measured, but do not shape the PSF.
    columns : dict, optional
        Any other values, one a star, to carry into the fitted field's table.
    meta : dict, optional
        Provenance, to carry into the model file. The unit of `stamps` is kept as ``"unit"``.

    Warns
    -----
    RCAWarning
        If stars lack a position, a coordinate or a spectrum. They are named, and flagged
        ``INCOMPLETE``.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro import Stars
    >>> y, x = np.mgrid[-7:8, -7:8]
    >>> stamps = [flux * np.exp(-(x**2 + y**2) / 4) for flux in (100, 250, 900)]
    >>> stars = Stars(stamps, [(20, 31), (80, 12), (55, 90)], error=1.5)
    >>> stars
    <Stars: 3 of 15 x 15 pixels, 3 usable>
    >>> stars[stars.positions[:, 0] > 50].positions.tolist()
    [[80.0, 12.0], [55.0, 90.0]]
    """

    __slots__ = ("_parts",)
    _parts: dict[str, Any]

    def __init__(
        self,
        stamps: ArrayLike,
        positions: ArrayLike,
        error: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        coordinates: Mapping[str, ArrayLike] | None = None,
        *,
        seds: SEDLike | None = None,
        flags: ArrayLike | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        data, sigma, bad, unit = checks.pixel_arrays(stamps, error, mask)
        meta = {**(meta or {}), **({} if unit is None else {"unit": str(unit)})}
        self.__setstate__(
            _describe(data, sigma, bad, positions, gain, coordinates, seds, flags, columns, meta)
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._parts

    def __setstate__(self, parts: dict[str, Any]) -> None:
        named = *parts["coordinates"].values(), *parts["columns"].values()
        for part in (*parts.values(), *named, *(parts["seds"] or ())):
            if isinstance(part, np.ndarray):
                part.flags.writeable = False
        object.__setattr__(self, "_parts", parts)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Stars cannot be changed: use stars.replace({name}=...)")

    @classmethod
    def _of(cls, parts: dict[str, Any]) -> Stars:
        stars = cls.__new__(cls)
        stars.__setstate__(parts)
        return stars

    @property
    def stamps(self) -> np.ndarray:
        """(n_stars, ny, nx) pixels, 0 where masked: float32, or float64 at extreme scales."""
        return self._parts["stamps"]

    @property
    def positions(self) -> np.ndarray:
        """(n_stars, 2) first guesses of (x, y); NaN where missing."""
        return self._parts["positions"]

    @property
    def error(self) -> np.ndarray | None:
        """Sigma of each pixel, inf where masked; None if it was not given."""
        return self._parts["error"]

    @property
    def mask(self) -> np.ndarray:
        """True for each pixel that is not used, for whatever reason."""
        return self._parts["mask"]

    @property
    def gain(self) -> np.ndarray | None:
        """(n_stars,) electrons for each unit of `stamps`, inf for no photon noise; or None."""
        return self._parts["gain"]

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each further coordinate's (n_stars,) values; NaN where missing."""
        return dict(self._parts["coordinates"])

    @property
    def seds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Wavelengths in nm, and each star's share of photons at each (NaN if missing); or None."""
        return self._parts["seds"]

    @property
    def flags(self) -> np.ndarray:
        """(n_stars,) `StarFlag` bits."""
        return self._parts["flags"]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The other values that each star carries."""
        return dict(self._parts["columns"])

    @property
    def meta(self) -> dict[str, Any]:
        """A copy of the provenance."""
        return deepcopy(self._parts["meta"])

    def __len__(self) -> int:
        return len(self.stamps)

    def __iter__(self) -> Iterator[Stars]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Stars:
        """The stars that an integer, a slice, a list of rows or a boolean array picks."""
        if isinstance(index, str | tuple) or index is None or np.ndim(index) > 1:
            raise TypeError(
                f"Stars are indexed by row, not by {type(index).__name__}: "
                "for pixels and values use stars.stamps and stars.columns"
            )
        rows = np.atleast_1d(np.arange(len(self))[index])
        parts = {
            name: part[rows] if isinstance(part, np.ndarray) else part
            for name, part in self._parts.items()
        }
        for name in ("coordinates", "columns"):
            parts[name] = {key: values[rows] for key, values in parts[name].items()}
        if self.seds is not None:
            parts["seds"] = self.seds[0], self.seds[1][rows]
        return self._of(parts)

    def __repr__(self) -> str:
        count, ny, nx = self.stamps.shape
        extra = "".join(f", with {name}" for name in self.coordinates)
        extra += "" if self.seds is None else ", with spectra"
        return f"<Stars: {count} of {nx} x {ny} pixels, {usable(self.flags).sum()} usable{extra}>"

    def replace(self, **changes: Any) -> Stars:
        """A copy with some of the constructor's arguments changed.

        The values under the mask were not kept, so a masked pixel comes back only with new
        `stamps`, `error` and `mask` together.

        Examples
        --------
        >>> import numpy as np
        >>> from rca_astro import StarFlag, Stars
        >>> stars = Stars(np.ones((2, 9, 9)), [(20, 31), (80, 12)])
        >>> stars.replace(flags=[0, StarFlag.BLENDED])
        <Stars: 2 of 9 x 9 pixels, 1 usable>
        """
        if unknown := changes.keys() - self._parts.keys():
            raise TypeError(f"Stars has no {min(unknown)!r}, only {', '.join(self._parts)}")
        parts = self._parts | changes
        if changes.keys().isdisjoint(_PIXELS):
            return self._of(_describe(**parts))
        return Stars(**parts)

    @classmethod
    def read(
        cls,
        source: str | os.PathLike | Table,
        *,
        hdu: int | str | None = None,
        coordinates: str | Sequence[str] | Mapping[str, str] | None = None,
        stamp_size: int | None = None,
        select: bool = True,
    ) -> Stars:
        """Read a Source Extractor FITS_LDAC catalogue, or any table with a VIGNET column.

        Parameters
        ----------
        source : path or Table
            Positions are X_IMAGE and Y_IMAGE (1-based), refined by XWIN_IMAGE and YWIN_IMAGE, or
            any pixel columns of a star list. The noise is from SEXBKDEV and SEXGAIN.
        hdu : int or str, optional
            The table's index or its detector's name, if the file has several.
        coordinates : str, list of str or dict, optional
            Columns that the PSF depends on, or a mapping such as ``{"colour": "BP_RP"}``.
        stamp_size : int, optional
            Trim the stamps to this many pixels a side.
        select : bool, optional
            Flag sources that Source Extractor's FLAGS rule out, or that are off the stellar
            locus. If False, every row is taken for a good star.

        Returns
        -------
        Stars
            One for each row. The table's other columns of single values are in `columns`.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy.table import Table
        >>> from rca_astro import Stars
        >>> table = Table({"VIGNET": np.ones((1, 9, 9)), "X_IMAGE": [21.2], "Y_IMAGE": [8.0]})
        >>> Stars.read(table, select=False).positions
        array([[20.2,  7. ]])
        """
        from .vignettes import catalogue_arguments

        return cls(**catalogue_arguments(source, hdu, coordinates, stamp_size, select))

    @classmethod
    def from_epsf_stars(
        cls,
        stars: Any,
        *,
        gain: ArrayLike | None = None,
        coordinates: Mapping[str, ArrayLike] | None = None,
    ) -> Stars:
        """Take the cutouts of `photutils.psf.extract_stars`, which must have no sky in them.

        Parameters
        ----------
        stars : photutils.psf.EPSFStars
            Linked stars count once for each image. Cutouts may differ in size.
        gain, coordinates : optional
            As for `Stars`, in the order of ``stars.all_stars``.

        Returns
        -------
        Stars
            ``columns["id_label"]`` matches them to the catalogue: `extract_stars` drops the
            stars at the edge.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy.nddata import NDData
        >>> from astropy.table import Table
        >>> from photutils.psf import extract_stars
        >>> from rca_astro import Stars
        >>> image = NDData(np.random.default_rng(0).normal(5, 1, (60, 60)))
        >>> cutouts = extract_stars(image, Table({"x": [20.3, 41.0], "y": [30.0, 12.8]}), size=11)
        >>> Stars.from_epsf_stars(cutouts)
        <Stars: 2 of 11 x 11 pixels, 2 usable>
        """
        from .cutouts import epsf_arguments

        return cls(**epsf_arguments(stars), gain=gain, coordinates=coordinates)


def _describe(
    stamps: np.ndarray,
    error: np.ndarray | None,
    mask: np.ndarray,
    positions: Any,
    gain: Any,
    coordinates: Any,
    seds: SEDLike | None,
    flags: Any,
    columns: Any,
    meta: Any,
) -> dict[str, Any]:
    """The parts of `Stars`, from pixel arrays that are checked and the rest that is not."""
    count = len(stamps)
    positions = checks.positions_array(positions, count)
    coordinates = checks.coordinate_arrays(coordinates, count)
    flags = checks.flags_array(flags, count)
    spectra = checks.sed_arrays(seds, count)
    needed = [("position", positions.sum(1)), *coordinates.items()]
    needed += [] if spectra is None else [("spectrum", spectra[1][:, 0])]
    for name, values in needed:
        rows = np.flatnonzero(np.isnan(values) & usable(flags))
        if rows.size:
            listed = ", ".join(map(str, rows[:8])) + ", ..." * (rows.size > 8)
            warnings.warn(
                f"{rows.size} of {count} stars have no {name} (rows {listed}): they are flagged "
                "INCOMPLETE and left out of the fit",
                RCAWarning,
                stacklevel=3,
            )
    flags &= ~int(StarFlag.INCOMPLETE)
    flags[np.isnan([values for _, values in needed]).any(0)] |= StarFlag.INCOMPLETE
    flags[mask.all((1, 2)) & usable(flags)] |= StarFlag.MASKED
    return {
        "stamps": stamps,
        "positions": positions,
        "error": error,
        "mask": mask,
        "gain": checks.gain_array(gain, count),
        "coordinates": coordinates,
        "seds": spectra,
        "flags": flags,
        "columns": checks.column_arrays(columns, count),
        "meta": deepcopy(dict(meta or {})),
    }
