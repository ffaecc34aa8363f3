"""Total fluxes, magnitudes and flux densities."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from ..io.exposure import Exposure
from ..model.field import PSFField
from ..model.wings import wings_of
from ..scene.planes import values_at

_PER_MAGNITUDE = 2.5 / np.log(10)


def add_totals(catalogue: Table, field: PSFField, exposure: Exposure) -> None:
    """Add the flux with the light beyond the PSF's image, and with the pixel's area allowed for."""
    xy = np.nan_to_num(np.c_[catalogue["x_fit"], catalogue["y_fit"]])
    flux, error = catalogue["flux_fit"].data, catalogue["flux_err"].data
    wings = wings_of(field)
    total, doubt = wings.total(*xy.T)
    area = 1.0 if exposure.pixel_area is None else values_at(exposure.pixel_area, xy)
    catalogue["flux_total"] = Column(flux * total * area, unit=exposure.unit)
    catalogue["flux_total_err"] = Column(error * total * area, unit=exposure.unit)
    # An error of the wings moves all rows alike, so it is the zero point's and no row's own.
    shared = np.median(doubt / total) if len(xy) else 0.0
    catalogue.meta["zero_point_err"] = float(_PER_MAGNITUDE * shared)
    catalogue.meta["wings"] = wings.note
    catalogue.meta["pixel_area_applied"] = exposure.pixel_area is not None


def add_magnitudes(catalogue: Table, exposure: Exposure, zero_point: float | None) -> None:
    """Add what a `zero_point` or else the image's own calibration allows."""
    calibration, jansky = exposure.calibration, None
    if zero_point is not None:
        system, source = "unknown", "given"
    elif calibration is not None:
        zero_point, jansky = calibration.zero_point, calibration.jansky
        system, source = calibration.system, calibration.source
    else:
        return
    flux, error = catalogue["flux_total"].data, catalogue["flux_total_err"].data
    positive = np.where(flux > 0, flux, np.nan)
    catalogue["mag"] = Column(zero_point - 2.5 * np.log10(positive), unit=u.mag)
    catalogue["mag_err"] = Column(_PER_MAGNITUDE * error / positive, unit=u.mag)
    if jansky is not None:
        catalogue["flux_density"] = Column(flux * jansky, unit=u.Jy)
        catalogue["flux_density_err"] = Column(error * jansky, unit=u.Jy)
    catalogue.meta.update(
        zero_point=float(zero_point), zero_point_source=source, magnitude_system=system
    )
