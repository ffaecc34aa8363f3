"""`Series`: the tables that many frames of one field give."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries

from ..atomic import atomic_write
from ..io.fits_file import lenient
from ..io.outputs import fits_safe, table_format, write_table

__all__ = ["Series"]

_TABLES = "frames", "stars", "points"


def column_name(name: str, band: str, bands: list[str]) -> str:
    """That of a band's column among the stars: with the band only where there are several."""
    return f"{name}_{band}" if len(bands) > 1 and band else name


def output_paths(path: str | os.PathLike[str]) -> list[Path]:
    """The files of a series: one FITS file, or one for each table."""
    path = Path(path)
    if table_format(path) == "fits":
        return [path]
    return [path.with_stem(f"{path.stem}_{name}") for name in _TABLES]


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """What `measure_series` gives. :doc:`/series` lists the columns.

    Attributes
    ----------
    frames : `~astropy.table.Table`
        A row for each file, in order, with the cause if it failed.
    stars : `~astropy.table.Table`
        A row for each star, the brightest first: its place, and its mean and scatter in each band.
    points : `~astropy.table.Table`
        A row for each star in each frame that shows it. Each band's fluxes are on one scale.

    Examples
    --------
    >>> import rca_astro as rca
    >>> series = rca.measure_series(["exposure.fits"])  # doctest: +SKIP
    >>> series.light_curve(1)["time", "flux", "flux_err"]  # doctest: +SKIP
    """

    frames: Table
    stars: Table
    points: Table

    def __repr__(self) -> str:
        measured = np.count_nonzero(self.frames["status"] == "measured")
        return f"<Series: {len(self.stars)} stars in {measured} of {len(self.frames)} frames>"

    @property
    def bands(self) -> list[str]:
        """The bands of the measured frames, in order of appearance."""
        measured = self.frames[self.frames["status"] == "measured"]
        return list(dict.fromkeys(map(str, measured["band"])))

    def light_curve(self, star: int, band: str | None = None) -> TimeSeries:
        """One star's points, in order of time.

        Parameters
        ----------
        star : int
            Its ``id``.
        band : str, optional
            By default all bands.

        Returns
        -------
        `~astropy.timeseries.TimeSeries`
            The star's rows of `points`, with ``mag`` and ``mag_err``. The time is barycentric, in
            TDB, if every point has such a time, as ``meta["barycentric"]`` says.
        """
        rows = self.points[self.points["id"] == star]
        rows = rows if band is None else rows[rows["band"] == band]
        if not len(rows):
            raise ValueError(
                f"there is no point of star {star}{'' if band is None else f' in band {band!r}'}: "
                f"the ids run from 1 to {len(self.stars)}, and the bands are {self.bands}"
            )
        if not np.isfinite(rows["mjd_mid"]).all():
            raise ValueError(
                "some frames' headers give no time (DATE-OBS or MJD-OBS): take the star's rows "
                f"with series.points[series.points['id'] == {star}]"
            )
        rows.sort("mjd_mid")
        bands, flux = self.bands, np.where(rows["flux"].data > 0, rows["flux"].data, np.nan)
        zero = [self.stars.meta[column_name("zero_point", one, bands)] for one in rows["band"]]
        rows["mag"] = zero - 2.5 * np.log10(flux)
        rows["mag_err"] = 2.5 / np.log(10) * rows["flux_err"].data / flux
        rows["mag"].unit = rows["mag_err"].unit = "mag"
        rows.meta["barycentric"] = bool(np.isfinite(rows["bjd_tdb"]).all())
        if rows.meta["barycentric"]:
            return TimeSeries(rows, time=Time(rows["bjd_tdb"].data, format="jd", scale="tdb"))
        return TimeSeries(rows, time=Time(rows["mjd_mid"].data, format="mjd"))

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write one FITS file; or for ``NAME.ecsv``, ``NAME_frames.ecsv`` and the other two.

        Parameters
        ----------
        path : path-like
        overwrite : bool, optional
        """
        tables = [getattr(self, name) for name in _TABLES]
        with ExitStack() as stack, lenient():
            drafts = [
                stack.enter_context(atomic_write(one, overwrite)) for one in output_paths(path)
            ]
            if len(drafts) > 1:
                for table, draft in zip(tables, drafts, strict=True):
                    write_table(table, draft)
                return
            hdus = [fits.table_to_hdu(fits_safe(table)) for table in tables]
            for hdu, name in zip(hdus, _TABLES, strict=True):
                hdu.name = name
            fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(drafts[0])

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Series:
        """Read what `write` made of `path`, as FITS or ECSV."""
        if len(paths := output_paths(path)) > 1:
            tables = [Table.read(one) for one in paths]
        else:
            options = {"mask_invalid": False, "character_as_bytes": False}
            tables = [Table.read(path, hdu=name.upper(), **options) for name in _TABLES]
        return cls(*(table.filled("") if table.has_masked_values else table for table in tables))

    def report(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a web page with light curves, their scatter, and a colour-magnitude diagram.

        Parameters
        ----------
        path : path-like
        overwrite : bool, optional
        """
        from .report import page

        with atomic_write(path, overwrite) as draft:
            draft.write_text(page(self.frames, self.points, self._by_band()), "utf-8", "replace")

    def _by_band(self) -> dict[str, Table]:
        names, bands = ["mag", "mag_err", "rms", "chi2", "flux", "n_points"], self.bands
        return {
            band: Table(
                {"id": self.stars["id"]}
                | {name: self.stars[column_name(name, band, bands)] for name in names}
            )
            for band in bands
        }
