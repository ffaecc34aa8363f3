"""A second look at the candidates, against a fitted PSF: the sharpest test of what is a star.

The trial PSF is fitted to a few hundred bright stars from all over the frame. Every plausible
candidate, and every new source of the scene, is judged by the second moments that it has beyond
the PSF's. Where two stars nearby also miss the trial PSF, more is allowed.
"""

from __future__ import annotations

import numpy as np

from .. import limits
from ..model.field import PSFField
from ..scene.detection import in_crowd
from ..scene.scene import DETECTION_SNR
from ..solver.starfit import fit_stars
from ..stars import selection
from ..stars.candidates import LIFTABLE, Candidates
from ..stars.distortions import distortion_flags
from ..stars.flags import StarFlag, usable
from ..stars.locus import WELL_MEASURED, find_locus

_CORE_RADIUS, _MIN_CORE_RADIUS = 2.0, 6  # in FWHM and in pixels: beyond, a shape leaves no trace
_MIN_PSF_ERROR = 0.015  # of a star's light: a trial PSF lacks the finer variation over the field
_SUBTRACTION_ERROR = 0.2  # of a subtracted neighbour's light counts as contamination


def core_size(candidates: Candidates) -> int:
    """The side in pixels of the part of a stamp that a star is judged by."""
    radius = max(int(np.ceil(_CORE_RADIUS * candidates.size)), _MIN_CORE_RADIUS)
    return min(2 * radius + 1, limits.MAX_STAMP_SIZE)


def flag_blends(candidates: Candidates) -> None:
    """Flag the stars with much light of others close by, which a guessed PSF cannot remove."""
    table = candidates.table
    rows = np.flatnonzero(usable(table["flags"]))
    stamps = candidates.scene.stamps(candidates.xy[rows], core_size(candidates))
    share, snr = candidates.neighbour_share(rows, stamps), np.array(table["snr"][rows])
    table["flags"][rows[selection.blended(share, np.ones(len(rows), bool), snr)]] = StarFlag.BLENDED


def reselect(candidates: Candidates, trial: PSFField) -> None:
    """Flag each plausible candidate anew, by its shape and by the light of its neighbours.

    Stars that widen mildly and in proportion to their flux become usable again, since the final
    fit models that.
    """
    scene, core = candidates.scene, core_size(candidates)
    candidates.measure_again(core)
    if not candidates.choices.select:
        candidates.table["flags"][candidates.table["new"]] &= ~int(StarFlag.BLENDED)
        return
    table = candidates.table
    plausible = np.array(table["plausible"]) & usable(table["flags"] & ~LIFTABLE)
    if candidates.confusion_snr > WELL_MEASURED:  # blends may have flooded the first locus
        sizes = candidates.size / 1.5, candidates.size * 1.2
        if locus := find_locus(table, plausible, sizes):
            candidates.confusion_snr = min(candidates.confusion_snr, locus.confusion_snr)
        candidates.flag_faint()

    rows = np.flatnonzero(plausible & (table["snr"] >= min(candidates.threshold, WELL_MEASURED)))
    if not (trusted := usable(table["flags"][rows])).any():
        return
    stamps = scene.stamps(candidates.xy[rows], core)
    fit = fit_stars(trial, candidates.stars(rows, stamps, {}))
    model, sky = np.nan_to_num(fit.model), np.nan_to_num(fit.sky)[:, None, None]
    error = max(scene.noise.psf_error.core, _MIN_PSF_ERROR)
    sigma = np.sqrt(fit.variance + (error * (model - sky)) ** 2)
    residual, light, sigma = np.array([stamps.data - model, model - sky, sigma]) / scene.scale
    xy = candidates.xy[rows]
    crowded = in_crowd(xy, scene.found["points"][:, :2], scene.settings.fwhm)
    flags = distortion_flags(xy, residual, light, sigma, candidates.size, trusted, crowded)
    # Whatever else seems wrong with a source so close to another may come from that.
    share = _SUBTRACTION_ERROR * candidates.neighbour_share(rows, stamps)
    blended = selection.blended(share, flags == 0, np.array(table["snr"][rows]))
    flags[blended & (flags != StarFlag.NONLINEAR)] = StarFlag.BLENDED
    # A cosmic ray that the scene has masked leaves no shape to be judged.
    is_gone = stamps.mask[:, core // 2, core // 2] & ~(fit.flux > DETECTION_SNR * fit.flux_error)
    flags[is_gone] = StarFlag.SHARP
    if usable(flags).any():
        table["flags"][rows] = flags
        candidates.flag_faint()
