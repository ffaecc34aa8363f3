"""Test a fit on stars that it did not see."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from ..conventions import FWHM_PER_SIGMA
from ..exceptions import RCAWarning
from ..messages import get_logger, quiet
from ..model.field import PSFField
from ..stars.container import Stars
from ..stars.flags import usable
from .apertures import Apertures, compare_apertures
from .bounds import error_bounds
from .checks import (
    MAX_SIGMAS,
    TOLERANCE,
    pattern_weights,
    positions,
    run_checks,
    shape_residuals,
    worst_checks,
)
from .coverage import Coverage, seam_errors
from .held_out import (
    MAX_HELD_OUT,
    Fitter,
    Trials,
    Without,
    held_out_models,
    offered_rows,
    refit_without,
    updates_cheaply,
)
from .rejected import find_sequences, rejected_rows
from .residuals import SHAPES, Core, Residuals, measure, predict
from .verdict import Evidence, judge, untested

__all__ = ["validate"]

logger = get_logger(__name__)

_TABLES = ("validation", "checks", "apertures", "gallery", "stack", "rejected", "uncovered")
_GALLERY_STARS = 10
_ERRORS = ("noise", *(f"d{name}_error" for name in SHAPES))


def _gallery(found: Residuals, table: Table) -> Table:
    """Stamps of held-out stars from the brightest to the faintest, then the two worst."""
    by_flux = np.argsort(-np.asarray(table["flux"]))
    badness = np.asarray(table["residual"] / np.hypot(table["noise"], 0.05))
    worst = np.argsort(-badness)[: 2 if len(table) > _GALLERY_STARS else 0]
    rest = by_flux[~np.isin(by_flux, worst)]
    spread = rest[np.unique(np.linspace(0, len(rest) - 1, _GALLERY_STARS - len(worst)).astype(int))]
    chosen = table["row", "x", "y", "snr", "chi2"][np.r_[spread, worst]]
    chosen["worst"] = np.isin(chosen["row"], table["row"][worst])
    fit, stamps = found.fit, []
    for row in chosen["row"]:
        i = np.argmax(found.table["row"] == row)
        star = np.where(np.isfinite(fit.variance[i]), found.stamps[i], np.nan)
        stamps.append([star - fit.sky[i], fit.model[i] - fit.sky[i], np.sqrt(fit.variance[i])])
    chosen["star"], chosen["model"], chosen["sigma"] = np.array(stamps, np.float32).swapaxes(0, 1)
    return chosen


def _record(field: PSFField, result: dict[str, Any], tables: dict[str, Table]) -> PSFField:
    others = {name: table for name, table in field.tables.items() if name not in _TABLES}
    return field.replace(meta={**field.meta, "validation": result}, tables=others | tables)


def _untested(field: PSFField, reason: str) -> PSFField:
    return _record(field, untested(reason, field.meta), {})


def _joined(first: Table, second: Table) -> Table:
    """Several times as quick as `~astropy.table.vstack`, which merges what these do not have."""
    return Table({name: np.r_[first[name].data, second[name].data] for name in first.colnames})


def _measured(table: Table) -> np.ndarray:
    needed = ["chi2", "residual", *_ERRORS, *(f"d{name}" for name in SHAPES)]
    return np.all([np.isfinite(table[name]) for name in needed], 0)


def _add_model_noise(table: Table, folds: list[np.ndarray], offered: int) -> None:
    """Widen each star's errors by the noise of the stars that predicted it.

    It matters where one star outshines the rest: they cannot predict it to its own precision.
    """
    for name in _ERRORS:
        information = 1 / np.maximum(np.asarray(table[name]), 1e-9) ** 2
        untested_stars = (offered - len(table)) * np.median(information)
        for rows in folds:
            held = np.isin(table["row"], rows)
            if others := information[~held].sum() + untested_stars:
                table[name][held] = np.sqrt(1 / information[held] + 1 / others)


def _all_sources(
    model: PSFField,
    stars: Stars,
    rejected: Stars | None,
    offered: np.ndarray,
    most: int,
    core: Core,
    found: Residuals,
    table: Table,
) -> tuple[Table, Table]:
    """Residuals of the stars that were kept, held-out ones first, and of the rejected sources."""

    def residuals(rows: np.ndarray, sources: Stars) -> Table:
        if not len(rows):
            return table[:0]
        # Their neighbours may not be masked, and would pass for correlated noise.
        theirs = measure(model, sources, core, noise=found.noise).table
        theirs["row"] = rows
        return theirs[_measured(theirs)]

    # Where refits could test only some stars, the others still show what the model lacks.
    rest = np.setdiff1d(offered, found.table["row"])
    room = most - len(table) if most > 2 * len(table) else 0
    rest = rest[np.linspace(0, len(rest) - 1, min(room, len(rest))).astype(int)]
    rows = rejected_rows(stars) if rejected is None else len(stars) + np.arange(len(rejected))
    lost = residuals(rows, stars[rows] if rejected is None else rejected)
    return _joined(table, residuals(rest, stars[rest])) if len(rest) else table, lost


def _evidence(
    field: PSFField,
    stars: Stars,
    table: Table,
    patterns: np.ndarray,
    kept: Table,
    lost: Table,
    apertures: Apertures | None,
    offer: tuple[np.ndarray, float],
    detectors: int,
) -> Evidence:
    """From the residuals of the held-out stars (`table`), of all `kept` and of the `lost`."""
    (offered, outliers), origin = offer, stars.meta
    cover = Coverage.of(stars.positions[offered], origin.get("image_shape"), origin.get("covered"))
    scatter = np.array([shape_residuals(table, name)[2] for name in SHAPES])
    sources = _joined(kept, lost)
    sources["rejected"] = np.arange(len(sources)) >= len(kept)
    unlike = np.abs(lost["dsize"]) > TOLERANCE["size"] + MAX_SIGMAS * lost["dsize_error"]
    seams = seam_errors(field, lost, cover)
    sequences = find_sequences(sources, scatter, len(kept) / len(offered))
    swollen = any(found.swollen for found in sequences)
    return Evidence(
        table=table,
        checks=run_checks(
            table, patterns, field.coordinates, detectors, apertures and apertures.table
        ),
        outliers=float(outliers),
        sequences=sequences,
        gap=cover.gap(positions(lost[unlike])),
        apertures=apertures,
        bounds=error_bounds(
            field, kept, scatter, seams, cover, apertures, n_sources=len(stars), swollen=swollen
        ),
        points=cover.points,
        seams=seams,
    )


def assess(
    field: PSFField,
    stars: Stars,
    trials: Trials,
    rejected: Stars | None = None,
    most: int = MAX_HELD_OUT,
    detectors: int = 1,
) -> PSFField:
    """`field` with its verdict, from `trials`: rows of `stars`, and a fit made without them.

    `rejected` are the sources that selection threw out, if `stars` lacks them: their rows count on
    from the last of `stars`. `most` is as for `held_out_rows`, and `detectors` as for `run_checks`.
    """
    if not trials:
        return _untested(field, "a single star leaves none to hold out, and may not be typical")
    core, folds = Core.of(field, stars), [rows for rows, _ in trials]
    psfs = np.concatenate([predict(model, stars[rows], core) for rows, model in trials])
    found = measure(field, stars[np.concatenate(folds)], core, psfs)
    found.table["row"] = np.concatenate(folds)
    if not (measured := _measured(found.table)).any():
        return _untested(field, "none of the held-out stars could be measured")
    table, patterns = found.table[measured], found.patterns[measured]
    offer = offered_rows(field, stars)
    _add_model_noise(table, folds, len(offer[0]))
    # Held-out models have no brightness if its effect was taken off the stamps beforehand.
    corrected = field.brightness is not None and trials[0][1].brightness is None
    model = field.replace(brightness=None) if corrected else field
    kept, lost = _all_sources(model, stars, rejected, offer[0], most, core, found, table)
    apertures = compare_apertures(model, stars, table, FWHM_PER_SIGMA * core.sigma)
    evidence = _evidence(field, stars, table, patterns, kept, lost, apertures, offer, detectors)

    stack = {
        "residual": [np.average(patterns, 0, pattern_weights(patterns))],
        "model": [found.model],
        "oversampling": [core.factor],
    }
    tables = {
        "validation": table,
        "checks": worst_checks(evidence.checks),
        "gallery": _gallery(found, table),
        "stack": Table(stack),
    }
    if apertures:
        tables["apertures"] = apertures.table
    if evidence.gap:
        tables["uncovered"] = Table({"cells": [evidence.gap.cells]})
    if evidence.sequences:
        tables["rejected"] = evidence.sequences[0].members["row", "x", "y", "flux", "dsize"]
    # One detector of a focal plane has the doubts of its selection only in its stars.
    result = judge(evidence, field.meta | {"selection": stars.meta})
    return _record(field, result | {"n_held_out": len(table), "n_refits": len(trials)}, tables)


def with_verdict(field: PSFField, stars: Stars, trials: Callable[[], Trials]) -> PSFField:
    """A silent `validate`, given a function that makes the held-out models."""
    try:
        made = trials()
    except ValueError as error:
        return _untested(field, f"no model could be made with stars held out ({error})")
    return assess(field, stars, made)


def announce(field: PSFField) -> None:
    """Log the verdict, or warn of a poor one."""
    result = field.meta["validation"]
    if result["verdict"] == "poor":
        warnings.warn(result["summary"], RCAWarning, stacklevel=3)
    else:
        logger.info(result["summary"])


def held_out_table(field: PSFField, name: str) -> Table:
    """One of the tables that `validate` stored, or an error that says why there is none."""
    if name in field.tables:
        return field.tables[name]
    if "validation" in field.meta:
        raise ValueError(field.meta["validation"]["summary"])
    raise ValueError("this field was not validated: fit it with fit_image, or call validate")


def validate(field: PSFField, stars: Stars, fitter: Fitter) -> PSFField:
    """Judge a fit by repeating it with stars held out, and predicting those.

    The default `~rca_astro.RCA` takes stars out of its fit by an update, so every star is tested
    in turn, up to about 500. Any other fitter is run again, once or twice, without a quarter or a
    third of the stars. The sources that selection rejected are judged too. The model itself is
    not changed: it still rests on every star.

    Parameters
    ----------
    field : `~rca_astro.PSFField`
        The result of ``fitter.fit(stars)``.
    stars : `~rca_astro.Stars`
        The stars it was fitted to.
    fitter : `~rca_astro.RCA`
        What fitted it. Any object with such a ``fit`` method will do.

    Returns
    -------
    `~rca_astro.PSFField`
        A copy of `field`. Its ``meta["validation"]`` holds the ``"verdict"`` (``"good"``,
        ``"poor"``, ``"inconclusive"`` or ``"untested"``), a ``"summary"`` in words and the
        figures; its ``tables`` hold the residuals. See :doc:`/validation`.

    Warns
    -----
    `~rca_astro.RCAWarning`
        If the verdict is ``"poor"``.

    Notes
    -----
    ``meta["validation"]`` always has ``verdict``, ``summary``, ``n_held_out``, and three lists of
    the summary's parts: ``problems``, ``doubts`` and ``remarks``. Unless the fit is untested it
    also has these. Residuals are star minus model.

    ================================  ===========================================================
    Key                               Value
    ================================  ===========================================================
    ``size_bound``, ``flux_bound``    The fractions to within which size and total flux are right
    ``shape_bound``                   Likewise, the length of the error in (e1, e2)
    ``dflux``, ``dflux_error``        The mean of aperture / PSF flux - 1, if apertures fit
    ``dsize``, ``de1``, ``de2``       The mean residuals, each with its ``_error`` and
                                      star-to-star ``_scatter``
    ``chi2``, ``misfit``              The median chi-square, and the residual beyond noise
    ``outlier_fraction``              The share of its stars that the fit rejected
    ``uncovered``, ``uncovered_box``  The largest part with no star: its share of the frame, and
                                      ``[x0, x1, y0, y1]``; or 0 and None
    ``n_refits``                      How many held-out models were made
    ================================  ===========================================================

    ==================  =========================================================================
    ``field.tables``    Contents
    ==================  =========================================================================
    ``"validation"``    One row a held-out star: its ``row`` in ``field.stars``, ``x``, ``y``,
                        ``flux``, ``snr``, ``chi2``, the core's relative ``residual`` and
                        ``noise``, and ``dsize``, ``de1``, ``de2`` with their errors
    ``"checks"``        For each quantity and kind of group, the group nearest to failing
    ``"apertures"``     ``row``, ``x``, ``y``, total ``flux``, ``dflux`` and ``dflux_error``
    ``"gallery"``       Stamps of up to ten held-out stars, with their models and noise
    ``"stack"``         The mean residual and the mean model
    ``"rejected"``      Only if sources share a size that is not the model's: their ``row``,
                        ``x``, ``y``, ``flux`` and ``dsize``
    ``"uncovered"``     Only if part of the frame is far from any star: ``cells``, a coarse map
                        of the frame that is True there
    ==================  =========================================================================

    Examples
    --------
    >>> import rca_astro as rca
    >>> from rca_astro.diagnostics.validation import validate
    >>> stars, fitter = rca.find_stars("exposure.fits"), rca.RCA()
    >>> validate(fitter.fit(stars), stars, fitter).meta["validation"]["verdict"]
    'good'
    """
    if not usable(stars.flags).any():
        raise ValueError("every star is flagged: pass the stars that the field was fitted to")
    if missing := sorted(set(field.coordinates) - set(stars.coordinates)):
        raise ValueError(
            f"the field depends on {', '.join(missing)}, which the stars lack: "
            "pass the stars that the field was fitted to"
        )
    without: Without = partial(refit_without, stars, fitter=fitter)
    by_update = False
    if updates_cheaply(field) and hasattr(fitter, "_solved"):
        with quiet():
            again = fitter._solved(stars)
        if np.array_equal(again.bare.components, field.components):
            without, by_update = again.without, True
    field = with_verdict(field, stars, partial(held_out_models, field, stars, without, by_update))
    announce(field)
    return field
