"""The whole PSF: total fluxes, and the brighter-fatter effect."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ...diagnostics.shapes import adaptive_moments
from ...fitting.image import fit_image
from ...fitting.rca import RCA
from ...fitting.star_search import find_stars
from ...messages import quiet
from ...model.field import PSFField
from ...model.sampled import images_at
from ...model.wings import wings_of
from ...photometry.catalog import measure
from ...simulate import SimulatedExposure, Telescope, simulate_exposure
from .. import scoring
from ..results import Result
from ..trials import Bench, Row

_PIXELS_A_STAR = 2500
_MIN_SEPARATION = 10  # pixels from any other star
_MAX_ZERO_POINT_ERROR = 0.01  # relative error of a star that sets the zero point
_SEEING = Telescope.preset("seeing", seeing=0.65, seeing_variation=0.08, aureole=0.1)
_WINGS = {
    "aureole": (_SEEING, 3e7),
    "aureole, faint stars only": (_SEEING, 3e4),
    "no aureole": (_SEEING.replace(aureole=0.0), 3e7),
    "diffraction": (Telescope.preset("euclid"), 1e7),
}
_DEFLECTIONS = (0.0, 1e-7, 3e-7, 6e-7)


def _expose(
    bench: Bench, telescope: Telescope, brightest: float, **more: float
) -> SimulatedExposure:
    width = bench.plan.catalogue_width
    return simulate_exposure(
        telescope.replace(shape=(width, width)), stars=width**2 // _PIXELS_A_STAR,
        flux=(3e3, brightest), wings=True, bleed=True, **more,  # type: ignore[arg-type]
    )  # fmt: skip


def _ratios(exposure: SimulatedExposure, field: PSFField) -> dict[str, np.ndarray]:
    """For each star that stands alone: its measured fluxes over the true one, and what it is."""
    truth = exposure.sources
    xy = np.c_[truth["x"], truth["y"]]
    rows: Table = measure(exposure.to_hdu(), field, xy)
    columns = {
        "fit": rows["flux_fit"] / truth["flux"],
        "total": rows["flux_total"] / truth["flux"],
        "error": rows["flux_err"] / truth["flux"],
        "flux": truth["flux"],
        "saturated": truth["saturated"],
    }
    alone = KDTree(xy).query(xy, 2)[0][:, 1] > _MIN_SEPARATION
    return {name: np.array(column)[alone] for name, column in columns.items()}


def _off(ratios: np.ndarray) -> float:
    """The median's distance from 1, in per cent."""
    return 100 * (float(np.nanmedian(ratios)) - 1) if len(ratios) else np.nan


def wings(bench: Bench) -> Result:
    """Total fluxes with no wings, with wings extrapolated from the rim, and with measured ones."""
    rows: list[Row] = []
    for scene, (telescope, brightest) in _WINGS.items():
        exposure = _expose(bench, telescope, brightest)
        with quiet():
            field = fit_image(exposure.to_hdu(), validate=False)
            stars = _ratios(exposure, field)
        middle = np.divide(exposure.data.shape, 2)
        bright = ~stars["saturated"] & (
            stars["error"] < max(_MAX_ZERO_POINT_ERROR, np.nanmedian(stars["error"]))
        )
        extrapolated = wings_of(field.replace(wings=None)).total(*middle)[0]
        deviation = abs(stars["total"][stars["saturated"]] - 1)
        rows.append({
            "scene": scene,
            "flux_fit (%)": _off(stars["fit"][bright]),
            "extrapolated (%)": _off(stars["fit"][bright] * extrapolated),
            "flux_total (%)": _off(stars["total"][bright]),
            "stated error (%)": 100 * float(wings_of(field).total(*middle)[1]),
            "saturated stars (%)": _off(1 + deviation),
            "measured to (pixels)": float(wings_of(field).measured_radius),
            "spikes": field.meta["wings"]["n_spikes"],
        })  # fmt: skip
    return Result(rows, {"wings": rows})


def _size_error(field: PSFField, telescope: Telescope) -> float:
    """The mean of dR^2/R^2 over the frame, in per cent."""

    x, y = scoring.probe_positions(telescope).T
    images = images_at(field, x, y, 2, {}), telescope.psf(x, y, oversampling=2)
    ours, true = (adaptive_moments(one, 2).size for one in images)
    return 100 * (float(np.mean((ours / true) ** 2)) - 1)


def brightness(bench: Bench) -> Result:
    """The faint PSF's size and the fluxes' linearity under charge deflection, modelled or not."""
    rows: list[Row] = []
    for deflection in _DEFLECTIONS:
        exposure = _expose(bench, _SEEING, 7e5, charge_deflection=deflection)
        with quiet():
            field = fit_image(exposure.to_hdu(), validate=False)
            candidates = find_stars(exposure.to_hdu())
            plain = RCA().fit(candidates).replace(wings=field.wings)
            found = field.meta["brightness"]
            row: Row = {
                "deflection": deflection,
                "modelled": found["modelled"],
                "brightest star's size (%)": 100 * found["size_change"],
            }
            for name, model in (("ignored", plain), ("ours", field)):
                stars = _ratios(exposure, model)
                top = stars["total"][(stars["flux"] > 2e5) & ~stars["saturated"]]
                low = np.nanmedian(stars["total"][stars["flux"] < 5e4])
                row[f"faint size, {name} (%)"] = _size_error(model, exposure.telescope)
                row[f"bright flux, {name} (%)"] = _off(top / low)
        rows.append(row)
    return Result(rows, {"brightness": rows})
