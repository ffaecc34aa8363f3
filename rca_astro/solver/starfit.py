"""Stars under a fixed PSF field: their fluxes, positions and residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from astropy.table import Table

from ..model.field import PSFField
from ..model.synthesis import psf_images
from ..numerics.arrays import central
from ..numerics.parallel import blocks, threads
from ..stars.container import Stars
from ..stars.flags import StarFlag, flag_names, usable
from .estimates import FirstEstimates, first_estimates
from .first_guess import position_reach
from .isolated import fit_isolated

#: Candidates that only these flags exclude have nothing of their own to show beyond their cores.
_CORE_IS_ENOUGH = StarFlag.FAINT | StarFlag.SHARP | StarFlag.BLENDED
_CORE_RADIUS, _LEAST_CORE_RADIUS = 2.5, 6  # in FWHM and in pixels: the star, and sky around it


@dataclass(frozen=True)
class StarFit:
    """One entry a star, in the stars' own units; NaN where a star has too few pixels to fit."""

    flux: np.ndarray
    flux_error: np.ndarray
    positions: np.ndarray  # (n_stars, 2)
    sky: np.ndarray
    chi2: np.ndarray  # reduced
    residual: np.ndarray  # rms, relative to the star
    model: np.ndarray  # (n_stars, ny, nx): flux * PSF + sky
    variance: np.ndarray  # (n_stars, ny, nx); inf where masked


def _fit_blocks(
    field: PSFField,
    stars: Stars,
    estimates: FirstEstimates,
    careful: np.ndarray,
    rows: np.ndarray,
    given: np.ndarray | None = None,
    trim: int = 0,
) -> Iterator[StarFit]:
    """Some `rows`, block by block, with `trim` pixels left off each edge of their stamps.

    Models and variances stay in the unit of `estimates`.
    """
    shape = tuple(n - 2 * trim for n in stars.stamps.shape[1:])
    stamps, variances = central(estimates.stamps, shape), central(estimates.sky_variance, shape)
    floor = field.meta.get("solver", {}).get("accuracy_floor", 0.0)
    positions = np.nan_to_num(stars.positions, posinf=0, neginf=0)
    known = {
        name: np.where(np.isfinite(stars.coordinates[name]), stars.coordinates[name], default)
        for name, default in field.coordinates.items()
        if name in stars.coordinates
    }

    components = field.components.astype(np.float32)

    def psfs_of(part: np.ndarray) -> np.ndarray:
        if given is not None:
            return given[part]
        where: dict[str, Any] = {name: values[part] for name, values in known.items()}
        if stars.seds is not None and field.spectra is not None:
            wavelengths, photons = stars.seds
            known_sed = np.isfinite(photons[part]).all(1, keepdims=True)
            where["sed"] = wavelengths, np.where(known_sed, photons[part], np.nanmean(photons, 0))
            return field.psf(*positions[part].T, **where)
        weights = field.weights(*positions[part].T, **where).astype(np.float32)
        return psf_images(weights[:, None], components, field.oversampling)[:, 0]

    def fit(part: np.ndarray) -> StarFit:
        data, unit = stamps[part], estimates.unit
        found = fit_isolated(
            psfs_of(part).astype(np.float32, copy=False), field.oversampling, data, variances[part],
            estimates.inverse_gain[part], estimates.offsets[part], estimates.fwhm,
            position_reach(estimates.fwhm), floor, careful[part],
        )  # fmt: skip
        good = np.isfinite(found.variance)
        pixels = good.sum((1, 2))
        blank = np.where(pixels > 4, 1.0, np.nan)
        squares = (data - found.model) ** 2 * good
        light = np.sum((data - found.sky[:, None, None].astype(np.float32)) ** 2 * good, (1, 2))
        return StarFit(
            found.flux * unit * blank,
            found.flux_error * unit * blank,
            np.round(stars.positions[part]) + found.offsets * blank[:, None],
            found.sky * unit * blank,
            np.sum(squares / found.variance, (1, 2)) / np.maximum(pixels - 4, 1) * blank,
            np.sqrt(squares.sum((1, 2)) / np.maximum(light, 1e-30)) * blank,
            found.model,
            found.variance,
        )

    with threads() as mapper:
        parts = blocks(len(rows), field.components[0].size)
        yield from mapper(fit, [rows[part] for part in parts])


def fit_stars(field: PSFField, stars: Stars, psfs: np.ndarray | None = None) -> StarFit:
    """Fit the flux, position and sky of every star, flagged or not, with the field's PSF.

    `psfs`, (n_stars, ny, nx) of any odd shape at the field's oversampling, take its place.
    """
    fwhm = field.meta.get("solver", {}).get("fwhm")
    careful, estimates = np.ones(len(stars), bool), first_estimates(stars, fwhm)
    parts = list(_fit_blocks(field, stars, estimates, careful, np.arange(len(stars)), psfs))
    fit = StarFit(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(StarFit)))
    unit = np.float64(estimates.unit)
    return replace(fit, model=fit.model * unit, variance=fit.variance * unit**2)


def star_table(
    field: PSFField, stars: Stars, estimates: FirstEstimates, flags: np.ndarray, weights: np.ndarray
) -> Table:
    """The table of every candidate that `PSFField.stars` holds."""
    used, measured = usable(flags), np.empty((len(stars), 7))
    in_core = ~used & usable(flags & ~int(_CORE_IS_ENOUGH))
    half = max(round(_CORE_RADIUS * estimates.fwhm), _LEAST_CORE_RADIUS)
    for chosen, trim in ((~in_core, 0), (in_core, (min(stars.stamps.shape[1:]) - 1) // 2 - half)):
        if chosen.any():
            fits = _fit_blocks(
                field, stars, estimates, used, np.flatnonzero(chosen), trim=max(trim, 0)
            )
            measured[chosen] = np.concatenate(
                [np.c_[p.positions, p.flux, p.flux_error, p.sky, p.chi2, p.residual] for p in fits]
            )
    x, y, flux, error, sky, chi2, residual = measured.T
    own = {
        "id": np.arange(len(stars)),
        "x": x,
        "y": y,
        "x_init": stars.positions[:, 0],
        "y_init": stars.positions[:, 1],
        "flux": flux,
        "flux_error": error,
        "snr": flux / np.where(error > 0, error, np.nan),
        "sky": sky,
        "chi2": chi2,
        "residual": residual,
        "weight": weights,
        "flags": flags,
        "flag_names": flag_names(flags),
        "used": used,
    }
    given = {**stars.columns, **stars.coordinates}
    return Table(own | {f"{k}_input" if k in own else k: v for k, v in given.items()})
