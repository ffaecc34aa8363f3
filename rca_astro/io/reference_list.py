"""`read_reference`: a catalogue of stars whose places and magnitudes are known."""

from __future__ import annotations

import os
import re

import numpy as np
from astropy.table import Table

from ..names import list_names
from .inputs import StarListSource
from .lists.names import match_column, plain_name
from .lists.sky import sky_positions
from .lists.tables import numbers
from .star_list import load_table, sky_columns

#: What catalogues call the magnitude in a band, and its error: "Vmag" and "e_Vmag".
_BAND_FORMS = ("{}mag", "mag_{}", "{}", "{}MeanPSFMag", "phot_{}_mean_mag", "{}_m")
_ERROR_FORMS = ("{}_err", "e_{}", "{}_error", "err_{}")
_MAX_MAGNITUDE = 50.0  # 99 and -999 stand for "not measured"


def read_reference(
    source: StarListSource,
    *,
    mag: str | None = None,
    colour: str | None = None,
    band: str | None = None,
    year: float | None = None,
) -> Table:
    """Columns ``ra`` and ``dec`` (ICRS degrees in a Julian `year`), ``mag`` and ``mag_err``.

    `mag` and `colour` name the source's columns, and a colour may be a difference, as "B-V".
    Without `mag`, the image's `band` chooses among several. A ``colour`` column is added if one is
    named, or if the source has one of that name.
    """
    name = str(source) if isinstance(source, str | os.PathLike) else "the reference"
    table = load_table(source, None)
    if not len(table) or (pair := sky_columns(table, None, name)) is None:
        raise ValueError(
            f"{name} gives no places on the sky: a reference needs rows with ra, dec and mag, and "
            f"its columns are {list_names(table.colnames, 30)}"
        )
    sky = sky_positions(table, pair, name, None, year).icrs
    column = _named(table, mag, name) if mag else _magnitude_column(table, band, name)
    known = Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "mag": _magnitudes(table, column, name)})
    errors = (match_column(table.colnames, form.format(column)) for form in _ERROR_FORMS)
    error = next(filter(None, errors), None)
    known["mag_err"] = abs(np.nan_to_num(_magnitudes(table, error, name))) if error else 0.0
    colour = colour or match_column(table.colnames, "colour")
    if colour := colour or match_column(table.colnames, "color"):
        terms = [colour] if match_column(table.colnames, colour) else colour.split("-", 1)
        values = [_magnitudes(table, _named(table, term, name), name) for term in terms]
        known["colour"] = values[0] - sum(values[1:])
    known.meta.update(name=name, mag=column, colour=colour)
    return known[np.isfinite(known["ra"] + known["dec"])]


def _named(table: Table, wanted: str, name: str) -> str:
    if (column := match_column(table.colnames, wanted.strip())) is None:
        raise ValueError(f"{name} has no column {wanted!r}, only {list_names(table.colnames, 30)}")
    return column


def _magnitudes(table: Table, column: str, name: str) -> np.ndarray:
    values = numbers(table, column, name)
    return np.where(abs(values) < _MAX_MAGNITUDE, values, np.nan)


def _magnitude_column(table: Table, band: str | None, name: str) -> str:
    """The column called "mag"; or that of the image's `band`; or the only one of magnitudes."""
    names = table.colnames
    if column := match_column(names, "mag") or match_column(names, "magnitude"):
        return column
    # The case counts here: Gaia's G is not Sloan's g, nor is R the same as r.
    if band and (own := [form.format(band) for form in _BAND_FORMS if form.format(band) in names]):
        return own[0]
    likely = [one for one in names if "mag" in plain_name(one).replace("image", "")]
    likely = [one for one in likely if not re.search(r"^e_|err", one, re.IGNORECASE)]
    if len(likely) == 1:
        return likely[0]
    raise ValueError(
        f"say which column of {name} has the magnitudes in the image's band, with reference_mag= "
        f"(--reference-mag): it has {list_names(likely or names, 30)}"
    )
