"""Total fluxes, magnitudes and flux densities."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from ..io.exposure import Exposure
from ..io.images.instruments import Aperture
from ..io.pixel_areas import nominal_area
from ..io.zero_points import Calibration
from ..model.field import PSFField
from ..model.wings import wings_of
from .reference import Solution

_PER_MAGNITUDE = 2.5 / np.log(10)


def add_totals(catalogue: Table, field: PSFField, exposure: Exposure, origin: np.ndarray) -> None:
    """Add the flux with the light beyond the PSF's image, and with the pixel's area allowed for."""
    xy = np.nan_to_num(np.c_[catalogue["x_fit"], catalogue["y_fit"]])
    wings, area = wings_of(field), exposure.areas_at(xy)
    total, doubt = wings.total(*(xy + origin).T)
    factor = total if area is None else total * area
    catalogue["flux_total"] = Column(catalogue["flux_fit"].data * factor, unit=exposure.unit)
    catalogue["flux_total_err"] = Column(catalogue["flux_err"].data * factor, unit=exposure.unit)
    catalogue["flux_limit"] = Column(catalogue["flux_limit"].data * factor, unit=exposure.unit)
    # An error of the wings moves all rows alike, so it is the zero point's and no row's own.
    shared = np.median(doubt / total) if len(xy) else 0.0
    catalogue.meta["zero_point_err"] = float(_PER_MAGNITUDE * shared)
    catalogue.meta["wings"] = wings.note
    catalogue.meta["pixel_area_applied"] = area is not None and bool(np.any(area != 1))


def for_totals(
    calibration: Calibration, field: PSFField, exposure: Exposure, origin: np.ndarray, wings: float
) -> Calibration:
    """A calibration as it applies to total fluxes, whose `wings` have that error in magnitudes."""
    zero_point, source, area = calibration.zero_point, calibration.source, None
    if calibration.aperture is not None and (area := nominal_area(exposure)) is not None:
        x, y = origin + (np.flip(exposure.data.shape) - 1) / 2
        share, error = _share_within(calibration.aperture, field, x, y, area[1] ** 0.5)
        zero_point, wings = zero_point - 2.5 * np.log10(share), _PER_MAGNITUDE * error
        source += f", for an aperture of {calibration.aperture.radius} arcsec"
    return Calibration(zero_point, calibration.system, source, np.hypot(calibration.error, wings))


def _share_within(
    aperture: Aperture, field: PSFField, x: float, y: float, scale: float
) -> tuple[float, float]:
    """What aperture photometry finds of a unit total flux, and the relative error of that."""
    radii = np.array([aperture.radius, *(aperture.annulus or ())]) / scale
    factors, errors = field.aperture_correction(x, y, radii)
    share = 1 / factors[0]
    if aperture.annulus:  # the star's own wings raise its sky
        share -= np.diff(1 / factors[1:])[0] * radii[0] ** 2 / np.diff(radii[1:] ** 2)[0]
    return aperture.factor * share, errors[0] / factors[0]


def add_magnitudes(catalogue: Table, calibration: Calibration) -> None:
    """Add what a `calibration` of total fluxes allows."""
    flux, error = catalogue["flux_total"].data, catalogue["flux_total_err"].data
    positive, zero_point = np.where(flux > 0, flux, np.nan), float(calibration.zero_point)
    catalogue["mag"] = Column(zero_point - 2.5 * np.log10(positive), unit=u.mag)
    catalogue["mag_err"] = Column(_PER_MAGNITUDE * error / positive, unit=u.mag)
    limit = catalogue["flux_limit"].data
    catalogue["mag_limit"] = Column(zero_point - 2.5 * np.log10(limit), unit=u.mag)
    if (jansky := calibration.jansky) is not None:
        catalogue["flux_density"] = Column(flux * jansky, unit=u.Jy)
        catalogue["flux_density_err"] = Column(error * jansky, unit=u.Jy)
    catalogue.meta.update(
        zero_point=zero_point,
        zero_point_err=float(calibration.error),
        zero_point_source=calibration.source,
        magnitude_system=calibration.system,
    )


def add_colour_term(catalogue: Table, solution: Solution, colours: np.ndarray) -> None:
    """Put the rows whose colour is known on the reference's system. Others count as typical."""
    term = solution.colour_term * np.nan_to_num(colours - solution.colour_pivot)
    catalogue["mag"] += term
    catalogue["reference_colour"] = colours
    catalogue.meta.update(colour_term=solution.colour_term, colour_pivot=solution.colour_pivot)
