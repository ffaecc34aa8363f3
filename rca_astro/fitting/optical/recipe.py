"""The free-form fit, the optics, or both together: held-out stars decide.

Each model predicts stars that were left out of it, a fifth at a time, until the outcome is clear.
The components are kept, and then the optics, only if they lead by half a standard error of the
chi-square.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...exceptions import RCAWarning
from ...messages import get_logger
from ...model.optics import Optics
from ...solver.alternation import Observations
from .colours import Fit, FreeForm, SEDs, solve_with_colours
from .drawn import Drawer
from .held_out import Score, cross_validate
from .residual import leaves_a_pattern, solve_residual
from .wavefronts import EigenPSFs, OpticalFit

log = get_logger(__name__)

_MIN_STARS = 3  # to hold one out
_MIN_LEAD_SIGMAS = 0.5  # by which a model that assumes more, or is larger, must lead
_MAX_OUT_OF_BAND = 0.2  # share of the stars' photons: more must be a mistake
_TRIMMED_PHOTON_SHARE = 1e-4  # at either end of the stars' spectra


def solve_with_optics(
    data: Observations,
    oversampling: int,
    solve: FreeForm,
    optics: Optics | None,
    seds: SEDs | None,
    *,
    names: list[str],
    n_components: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
) -> Fit:
    """Fit stars that come with `optics`, `seds` or both.

    `solve` is the free-form fit, and `names` are those of the coordinates besides position. The
    solution's ``parts`` hold the field's spectra and wavefront, and ``info["optics"]`` what the
    optics gained.
    """
    if seds is not None:
        seds = _trimmed(seds, optics)
    free = (
        solve(data, oversampling)
        if seds is None
        else solve_with_colours(data, oversampling, solve, seds)
    )
    if optics is None:
        return free
    if len(data.flux) < _MIN_STARS:
        reason = f"The optics were left out: testing them needs {_MIN_STARS} usable stars."
        return _reported(free, {"kept": False, "residual_kept": False, "note": reason})

    typical = optics.wavelengths, np.tile(optics.weights, (len(data.flux), 1))
    fit = OpticalFit(
        data, optics, seds or _trimmed(typical, None), free[0].star_weights, max_iter, tol
    )
    info = free[0].info
    eigen_psfs = EigenPSFs(fit, info["centre_window"], n_components)
    optical = eigen_psfs.solution(oversampling, info, names), fit.rounds, fit.converged
    log.debug("Drew %d eigen-PSFs", len(optical[0].components))

    drawer = Drawer(data, seds, optical[0].components.shape[1:], oversampling)
    fits = {"free_form": free, "optics": optical}
    stars = drawer.fit(optical[0], np.arange(len(data.flux)))
    if leaves_a_pattern(stars, data.points):
        fits["both"] = solve_residual(optical[0], stars, drawer, oversampling, solve)
        log.debug("Fitted the residual")
    scores = cross_validate(drawer, {name: each[0] for name, each in fits.items()}, free[0])
    best = "both" if "both" in scores and _leads(scores["both"], scores["optics"]) else "optics"
    kept = _leads(scores[best], scores["free_form"])
    return _reported(fits[best] if kept else free, _outcome(scores, best, kept))


def _trimmed(seds: SEDs, optics: Optics | None) -> SEDs:
    """The spectra in order of wavelength, without their dark ends, and checked against `optics`."""
    order = np.argsort(seds[0], kind="stable")
    wavelengths, photons = seds[0][order], seds[1][:, order]
    light = np.cumsum(np.abs(photons), 1)
    keep = (light.max(0) > _TRIMMED_PHOTON_SHARE) & (
        (light[:, -1:] - light + np.abs(photons)).max(0) > _TRIMMED_PHOTON_SHARE
    )
    wavelengths, photons = wavelengths[keep], photons[:, keep]
    photons = photons / photons.sum(1, keepdims=True)
    if optics is not None and len(optics.wavelengths) > 1:
        low, high = optics.wavelengths.min(), optics.wavelengths.max()
        step = (high - low) / (len(optics.wavelengths) - 1)  # each stands for the band around it
        stray = photons.mean(0) @ ((wavelengths < low - step) | (wavelengths > high + step))
        if stray > _MAX_OUT_OF_BAND:
            raise ValueError(
                f"{stray:.0%} of the stars' photons lie outside the optics' band, {low:.0f} to "
                f"{high:.0f} nm: give the photons detected, with the filter applied"
            )
    return wavelengths, photons


def _leads(score: Score, other: Score) -> bool:
    lead, error = score.lead_over(other)
    return lead > _MIN_LEAD_SIGMAS * error


def _outcome(scores: dict[str, Score], best: str, kept: bool) -> dict[str, Any]:
    """The figures for the model's record, with a sentence on them."""
    lead, error = scores[best].lead_over(scores["free_form"])
    model = "optics" if best == "optics" else "optics with free-form components for what they leave"
    figures = (
        f"{len(scores[best].chi2)} held-out stars, the {model} "
        f"{'lower' if lead > 0 else 'raise'} the chi-square by {abs(lead):.0f} ± {error:.0f} and "
        f"leave a residual of {scores[best].residual:.2%}, against "
        f"{scores['free_form'].residual:.2%} for the free-form fit (noise included)."
    )
    return {
        "kept": kept,
        "residual_kept": kept and best == "both",
        "chi2_gain": lead,
        "chi2_gain_error": error,
        "held_out_chi2": {name: float(score.chi2.sum()) for name, score in scores.items()},
        "held_out_residual": {name: score.residual for name, score in scores.items()},
        "note": f"On {figures}" if kept else f"The optics were left out: on {figures}",
    }


def _reported(fit: Fit, outcome: dict[str, Any]) -> Fit:
    if not outcome["kept"]:
        advice = "Check the pupil, the band and the pixel scale."
        warnings.warn(f"{outcome['note']} {advice}", RCAWarning, stacklevel=4)
    return replace(fit[0], info=fit[0].info | {"optics": outcome}), *fit[1:]
