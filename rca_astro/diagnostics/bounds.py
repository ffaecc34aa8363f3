"""How far the model's size, shape and total fluxes can be from the truth.

Size and shape start from a quadratic through the stars' residuals, and its error. To that are
added: far from any star, as much change as the model shows elsewhere; with few stars or in a crowd,
their scatter; beside a seam, the whole step; and part of any change with brightness. The bound on
flux holds the error of the wings, the companions, and any difference from the apertures.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy import special

from ..model.field import PSFField
from ..model.wings import wings_of
from ..model.wings.assembly import UNSEEN_ERROR
from .apertures import Apertures, is_joint
from .checks import positions, robust_weights
from .coverage import FRAME_SHARE, Coverage, log_sizes
from .residuals import SHAPES

CONFIDENCE = 0.95  # with which each bound holds
_SHAPE_SIGMAS = 2.0  # for a length in two dimensions: 2.4 about no offset, 1.6 about a large one
MIN_TREND_SIGMAS = 3.0  # from which a change of size with brightness is called real
#: Until the stars show otherwise, a residual is taken to change by so much: evenly across the
#: frame, with the square of the distance, and from a faint star to the brightest.
_PRIOR_CHANGES = {"size": (0.12, 0.04, 0.02), "e1": (0.06, 0.03, 0.005), "e2": (0.06, 0.03, 0.005)}
_NONLINEAR_SHARE = 0.12  # of a modelled change with flux: how far a bend may move the faint PSF
_MIN_STARS_FOR_SCATTER = 20  # fewer cannot tell their own from a PSF that changes between them
_SLOPE_PROBES = 16  # stars at which the model is drawn, to see how fast it changes
_BLEND_RADIUS = 2.0  # in FWHM: where most stars have a source so near, many have a hidden one too
#: Hidden companions only ever add to a star, so they move the mean by more than its robust scatter.
_BLEND_BIAS = 1.5
_BLEND_LIGHT = 0.7  # the share of a star's flux that a companion adds, over its share of R^2
_MAX_UNTESTED_ERROR = 0.02  # of the total flux: heavier wings are bright enough to be fitted well
_MAX_EXCESS = 0.9  # of the model's flux over the true one: it keeps the bound finite


@dataclass(frozen=True)
class Bounds:
    """The errors that the model is within, with a `CONFIDENCE`, on most of the frame."""

    size: float  # in R^2, as a fraction
    shape: float  # the length of the error in (e1, e2)
    flux: float | None  # as a fraction; None for a joint fit, whose detectors each have one


def _model_slope(field: PSFField, cover: Coverage) -> float:
    """The rms change of the model's R^2 between stars, for a distance of one frame."""
    xy = cover.stars[:: -(-len(cover.stars) // _SLOPE_PROBES)]
    apart = np.sqrt(xy.var(0).sum()) / cover.size
    return float(np.std(log_sizes(field, xy)) / max(apart, 0.1))


def _brightness_error(effect: dict, *, swollen: bool) -> float:
    """How far the change of R^2 with flux may have moved the model from a faint source's PSF."""
    change, error = abs(effect.get("size_change") or 0.0), effect.get("size_change_error") or 0.0
    if effect.get("modelled"):
        return _NONLINEAR_SHARE * change
    # A change that is left out puts the model about halfway to the brightest stars. Where brighter
    # ones still are `swollen`, it is real however poorly the stars in use show it.
    return (
        float(np.hypot(change, error)) / 2 if swollen or change > MIN_TREND_SIGMAS * error else 0.0
    )


def _surface(table: Table, name: str, scatter: float, cover: Coverage) -> np.ndarray:
    """(2, n_points) a quadratic through the stars' residuals, and its variance.

    It is least sure where the frame reaches beyond the stars. Bright stars weigh most, so it also
    slopes with flux, and is read off for the faintest tenth.
    """
    values = np.asarray(table[f"d{name}"])
    errors = np.maximum(np.hypot(np.asarray(table[f"d{name}_error"]), scatter), 1e-9)
    weights, flux = robust_weights(values, errors), np.asarray(table["flux"])
    flux = flux / flux.max()

    def terms(xy: np.ndarray, level: np.ndarray) -> np.ndarray:
        x, y = ((xy - cover.points.mean(0)) / cover.size).T
        return np.column_stack(np.broadcast_arrays(1, x, y, x * x, y * y, 2**0.5 * x * y, level))

    design, probes = terms(positions(table), flux), terms(cover.points, np.quantile(flux, 0.1))
    prior = np.diag(np.r_[0, np.repeat(_PRIOR_CHANGES[name], [2, 3, 1]) ** -2.0])
    covariance = np.linalg.pinv(design.T * weights @ design + prior, 1e-18, hermitian=True)
    fitted = probes @ (covariance @ (design.T * weights @ values))
    return np.array([fitted, np.sum(probes @ covariance * probes, 1)])


def _flux_bound(field: PSFField, cover: Coverage, found: Apertures | None, blends: float) -> float:
    """`blends` is the error that hidden companions leave in R^2."""
    total, error = wings_of(field).total(*cover.points.T)
    sigmas = special.ndtri((1 + CONFIDENCE) / 2)
    sigma, offset = np.quantile(error / total, FRAME_SHARE), 0.0
    if found is not None:
        # No aperture tests the light outside it, however sure the fit of the wings is.
        untested = min(UNSEEN_ERROR * found.outside, _MAX_UNTESTED_ERROR)
        sigma = np.hypot(max(sigma, untested), found.mean[1])
        # Both are shares of the model's flux, and the bound is one of the true flux.
        excess = np.clip(found.excess[0] - sigmas * found.excess[1], 0, _MAX_EXCESS)
        offset = max(abs(1 / (1 + max(found.mean[0], -_MAX_EXCESS)) - 1), 1 / (1 - excess) - 1)
    return float(offset + sigmas * np.hypot(sigma, _BLEND_LIGHT * blends))


def error_bounds(
    field: PSFField,
    table: Table,
    scatter: np.ndarray,
    seams: np.ndarray,
    cover: Coverage,
    apertures: Apertures | None,
    *,
    n_sources: int,
    swollen: bool,
) -> Bounds:
    """The errors within which the stars in `table` put most of the frame.

    `scatter`, in each of `SHAPES`, must be that of held-out stars: a model may follow its own stars
    too closely. `seams` is from `seam_errors`. `swollen` says the brightest stars were left out as
    too wide. `n_sources` counts all candidates.
    """
    meta = field.meta
    # Stars that come as stamps do not tell how crowded their frame was.
    disc = np.pi * (_BLEND_RADIUS * meta.get("stars", {}).get("fwhm", 0.0)) ** 2
    crowding = min(n_sources * disc / cover.size**2, 1)
    # A companion adds as much to the ellipticity as to R^2, so either scatter may show it.
    blends = _BLEND_BIAS * crowding * max(scatter[0], np.hypot(*scatter[1:]))
    shared = scatter * np.clip(_MIN_STARS_FOR_SCATTER / len(cover.stars), crowding, 1)
    shared[0] = max(shared[0], blends)
    surfaces = [_surface(table, *each, cover) for each in zip(SHAPES, scatter, strict=True)]
    fitted, variance = np.stack(surfaces, 1)
    variance += shared[:, None] ** 2

    # Beyond where it is tested, the PSF may go on changing.
    slopes = np.array([_PRIOR_CHANGES[name][0] for name in SHAPES])
    slopes[0] = max(_model_slope(field, cover), slopes[0])
    variance += np.outer(slopes, (cover.distances() - cover.spacing).clip(0)) ** 2
    variance[0] += _brightness_error(meta.get("brightness", {}), swollen=swollen) ** 2
    sigmas = special.ndtri(CONFIDENCE)
    size = np.abs(fitted[0]) + sigmas * np.sqrt(variance[0]) + seams
    shape = np.hypot(*fitted[1:]) + _SHAPE_SIGMAS * np.sqrt(variance[1:].mean(0))
    size, shape = np.quantile([size, shape], FRAME_SHARE, 1).tolist()
    flux = None if is_joint(field) else _flux_bound(field, cover, apertures, blends)
    return Bounds(size, shape, flux)
