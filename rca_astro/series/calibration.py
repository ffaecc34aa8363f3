"""A series' zero points and places, from a reference catalogue."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table

from ..exceptions import RCAWarning
from ..io.inputs import StarListSource
from ..io.reference_list import read_reference
from ..photometry.reference import calibrate
from .result import Series, column_name
from .stages import Stages
from .tables import set_zero_point

_MATCH_RADIUS = 0.5  # in FWHM, and at least one pixel
_MAX_CHI2 = 3.0  # a star that varies more sets no zero point


def read_references(
    stages: Stages, source: StarListSource, columns: str | Mapping[str, str] | None
) -> dict[str, Table]:
    """The reference for each band. It is read before the long steps, so a fault shows early."""
    looks = (stages.frame(number).look for number in stages.good)
    years = [look.year for look in looks if len(look.directions)]
    if not years:
        raise ValueError("a reference catalogue needs a WCS, and none of the frames has one")
    year = next((one for one in years if np.isfinite(one)), None)
    bands = sorted({stages.bands[number] for number in stages.good})
    names = columns if isinstance(columns, Mapping) else dict.fromkeys(bands, columns)
    found = {
        band: read_reference(source, mag=names.get(band), band=band or None, year=year)
        for band in bands
    }
    if len({table["mag"].data.tobytes() for table in found.values()}) < len(bands):
        raise ValueError(
            f"the reference needs a column of magnitudes for each of the bands {bands}: name them "
            "with reference_mag={band: column} (--reference-mag BAND=COLUMN)"
        )
    return found


def apply_reference(series: Series, band: str, known: Table, fwhm: float) -> None:
    """Set a band's zero point, and correct the places. `fwhm` is in the pixels of the stars."""
    stars = series.stars
    flux, error, chi2, doubt = (
        column_name(name, band, series.bands)
        for name in ("flux", "flux_err", "chi2", "zero_point_err")
    )
    own = series.points[series.points["band"] == band]
    flagged = np.bincount(own["id"], np.where(own["flags"] == 0, -1, 1), len(stars) + 1)[1:] > 0
    measured = Table(
        {"ra": stars["ra"], "dec": stars["dec"], "flux_total": stars[flux]}
        | {"flux_total_err": stars[error], "flags": 1 * (flagged | (stars[chi2] > _MAX_CHI2))}
    )
    try:
        solution = calibrate(measured, known, max(_MATCH_RADIUS * fwhm, 1) * _pixel_scale(stars))
    except ValueError as fault:  # the light curves are still worth having
        warnings.warn(f"band {band!r} is not calibrated: {fault}", RCAWarning, stacklevel=3)
        return
    set_zero_point(series, band, solution.zero_point, "reference")
    stars.meta[doubt] = solution.zero_point_err
    stars["ra"][:], stars["dec"][:] = solution.pointing.correct(stars["ra"].data, stars["dec"].data)


def _pixel_scale(stars: Table) -> float:
    """Arcseconds in a pixel of the common plane."""
    stars = stars[np.isfinite(stars["ra"])]
    ra, dec = np.radians([stars["ra"].data, stars["dec"].data])
    angles = np.degrees(angular_separation(ra[0], dec[0], ra, dec)) * 3600
    return float(
        angles.sum() / np.hypot(stars["x"] - stars["x"][0], stars["y"] - stars["y"][0]).sum()
    )
