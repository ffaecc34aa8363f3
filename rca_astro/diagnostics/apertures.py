"""The stars' total fluxes by the PSF, set against those in a wide aperture with a local sky.

The stamps have lost the scene's sky, which was fitted along with the model's wings. An annulus
takes the sky off afresh. Each flux is a weighted sum of a stamp's pixels, so the error of the
difference of two is that of one such sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ..conventions import DETECTOR
from ..model.field import PSFField
from ..model.wings import Wings, wings_of
from ..model.wings.halo import FAR_SLOPE
from ..numerics.arrays import centred_indices
from ..numerics.parallel import blocks
from ..numerics.sampling import Sampler
from ..stars.container import Stars
from .checks import positions, robust_mean, shape_residuals, with_scatter

_APERTURE_RADIUS = 3.0  # in FWHM: a seeing disc has all but a few per cent of its light within
_MAX_APERTURE_SHARE = 0.75  # of a stamp's radius: the rest is the annulus
_FIT_SHARE = 2 / 3  # of the aperture's radius: the PSF is fitted within, and the halo seen beyond
_MAX_PIXELS, _MIN_STARS = 120_000, 24  # of stamps: the brightest tell nearly all
_MIN_CLEAN_SHARE = 0.7  # of the aperture's pixels, and of the annulus's: the rest may be masked


@dataclass(frozen=True)
class Apertures:
    """What apertures say of the model's total fluxes. Residuals are shares of the total."""

    table: Table  # a row a star: ``row``, ``x``, ``y``, ``flux``, ``dflux`` and ``dflux_error``
    mean: tuple[float, float]  # of ``dflux``, and its error
    outside: float  # the share of the model's light that the aperture, less its annulus, misses
    #: How much more light the model has than if the stars' own halo fell as slowly as diffraction
    #: allows, and the error of that. It shows a halo so flat that it passes for sky in the annulus.
    excess: tuple[float, float]


def is_joint(field: PSFField) -> bool:
    """Whether this is the fit of a whole focal plane, whose detectors each get their own wings."""
    return field.wings is None and DETECTOR in field.coordinates


def _unit_stars(field: PSFField, wings: Wings, stars: Stars, table: Table) -> np.ndarray:
    """(n, ny, nx) the model of each of the `stars`, wings and all, with a total flux of 1."""
    xy, shape = positions(table), stars.stamps.shape[1:]
    offsets, cores = xy - np.round(stars.positions), []
    for part in blocks(len(stars), field.components[0].size):
        own: dict[str, Any] = {name: stars.coordinates[name][part] for name in field.coordinates}
        if field.spectra is not None and stars.seds is not None:
            own["sed"] = stars.seds[0], stars.seds[1][part]
        if field.brightness is not None:
            own["flux"] = np.asarray(table["flux"][part]).clip(0)
        psfs = (field.psf(*xy[part].T, **own) * wings.taper).astype(np.float32)
        sampler = Sampler.at(offsets[part], shape, psfs.shape[1:], field.oversampling)
        cores.append(sampler.forward(psfs))
    dy, dx = centred_indices(shape)
    halo = np.tensordot(wings.amplitudes(*xy.T), wings.profiles(dx, dy), 1)
    return (np.concatenate(cores) + halo) / wings.total(*xy.T)[0][:, None, None]


def _chosen(table: Table, pixels: int) -> Table:
    """All of the brightest stars in `table`, and ever fewer of the rest."""
    count = min(max(_MAX_PIXELS // pixels, _MIN_STARS), len(table))
    ranks = np.arange(count) + np.linspace(0, 1, count) ** 4 * (len(table) - count)
    return table[np.argsort(-np.asarray(table["snr"]), kind="stable")[ranks.astype(int)]]


def _sum(images: np.ndarray) -> np.ndarray:
    return images.sum(1, keepdims=True)


def compare_apertures(field: PSFField, stars: Stars, held: Table, fwhm: float) -> Apertures | None:
    """Measure the `held` ones of the `stars` both ways. None if stamps leave no annulus."""
    if is_joint(field):
        return None
    shape = stars.stamps.shape[1:]
    rim = (min(shape) - 1) // 2 + 0.5
    radius = min(_APERTURE_RADIUS * fwhm, _MAX_APERTURE_SHARE * rim)
    distance = np.hypot(*centred_indices(shape)).ravel()
    seen = distance < min(rim, 2 * radius)
    distance = distance[seen]
    inside, fitted = distance <= radius, distance <= _FIT_SHARE * radius
    table = _chosen(held["row", "x", "y", "flux", "snr"], int(np.prod(shape)))
    good = ~stars.mask[table["row"]].reshape(len(table), -1)[:, seen]
    zones = fitted, inside & ~fitted, ~inside
    clean = np.all([good[:, zone].sum(1) > _MIN_CLEAN_SHARE * zone.sum() for zone in zones], 0)
    if radius < fwhm or not clean.any():
        return None
    table, good = table[clean], good[clean]
    stars = stars[np.asarray(table["row"])]

    def pixels(stamps: np.ndarray) -> np.ndarray:
        return stamps.reshape(len(table), -1)[:, seen].astype(float)

    # In units of each star's flux, so that any flux unit serves
    unit = np.asarray(table["flux"], float)[:, None]
    model = pixels(_unit_stars(field, wings_of(field), stars, table))
    data = np.where(good, pixels(stars.stamps), 0) / unit
    annulus, ring = (zone * good / _sum(zone * good) for zone in (~inside, inside & ~fitted))
    if stars.error is None:
        residual = data - model - _sum(annulus * (data - model))
        variance = _sum(annulus * residual**2) + np.zeros_like(data)
    else:
        variance = (np.where(good, pixels(stars.error), 0) / unit) ** 2
    if stars.gain is not None:
        variance += model.clip(0) / (np.reshape(stars.gain, (-1, 1)) * unit)
    variance = np.maximum(variance, 1e-18)

    def with_local_sky(weights: np.ndarray) -> np.ndarray:
        return weights - _sum(weights) * annulus

    by_psf, aperture = map(with_local_sky, (fitted * good * model / variance, inside * good))
    by_psf /= _sum(by_psf * model)
    total = _sum(by_psf * data)

    def residuals(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        error = np.sqrt(_sum((weights - by_psf) ** 2 * variance)) / np.abs(total)
        return (_sum(weights * data) / total - 1).ravel(), error.ravel()

    table["flux"] = (total * unit).ravel()
    table["dflux"], table["dflux_error"] = residuals(aperture / _sum(aperture * model))
    # The drop from the aperture's outer ring to the annulus holds no sky, and scales a power law.
    law, drop = np.maximum(distance, 1) ** -FAR_SLOPE, ring - annulus
    beyond = 2 * np.pi * radius ** (2 - FAR_SLOPE) / (FAR_SLOPE - 2)
    missed = (beyond + _sum(inside * good) * _sum(annulus * law)) / _sum(drop * law)
    most, errors = residuals(aperture + missed * drop + _sum(inside * ~good * model) * by_psf)
    measured = np.isfinite(most + errors + table["dflux"] + table["dflux_error"])
    measured &= total.ravel() > 0
    if not measured.any():
        return None
    spare, error = robust_mean(*with_scatter(most[measured], errors[measured])[:2])
    outside = 1 - np.median(_sum((inside - inside.sum() * annulus) * model))
    del table["snr"]
    table = table[measured]
    mean = robust_mean(*shape_residuals(table, "flux")[:2])
    return Apertures(table, mean, float(outside), (-spare, error))
