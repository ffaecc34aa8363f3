"""The fit from a PSF that is nearly known: a blur of it, then free components for what is left.

A change of focus, jitter or seeing is mostly a convolution, which three numbers describe. One
bright star measures those far better than it could a whole PSF.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, optimize

from ..model.field import PSFField
from ..model.tabulated import resampled, tabulated
from ..solver.alternation import Observations, Solution
from ..solver.optical.retrieval import brightest
from .optical.colours import Fit
from .optical.drawn import Drawer
from .optical.held_out import cross_validate

_BLUR_STARS = 40  # the brightest, which hold nearly all that the stars say of the blur
_BLUR_PASSES = 2  # the second has the noise and the outliers that the first one shows
_BLUR_STEP = 1e-2  # of the stars' variance: for slopes that single precision can resolve
_BLUR_PARAMETERS = 3
_MARGIN_SAMPLES = 16  # about an image, so that the blur does not wrap round


def solve_with_prior(
    data: Observations,
    oversampling: int,
    solve: Callable[[Observations, int], Fit],
    prior: PSFField,
    free: Fit,
) -> Fit:
    """The `prior` with the departure that the stars show; or `free`, if held-out stars prefer it.

    ``info["prior"]`` says which, and by how much.
    """
    start = _on_grid(prior, data, free[0].components.shape[1:], oversampling)
    drawer = Drawer(data, None, start.components.shape[1:], oversampling)
    blur = _fit_blur(start, drawer, oversampling)
    start = _blurred(start, blur, oversampling)
    stars = drawer.fit(start, np.arange(len(data.flux)))
    fit = solve(replace(data, prior=start, flux=stars.flux, offsets=stars.offsets), oversampling)

    note = "The PSF is the prior, adjusted to the one star."
    outcome: dict[str, Any] = {"kept": True, "blur": blur.tolist(), "note": note}
    if len(data.flux) > 1:
        scores = cross_validate(drawer, {"free_form": free[0], "prior": fit[0]}, free[0])
        lead, error = scores["prior"].lead_over(scores["free_form"])
        figures = (
            f"{len(scores['prior'].chi2)} held-out stars, the prior "
            f"{'lowers' if lead > 0 else 'raises'} the chi-square by {abs(lead):.0f} ± {error:.0f}."
        )
        note = f"On {figures}" if lead > 0 else f"The prior was left out: on {figures}"
        outcome |= {"kept": lead > 0, "chi2_gain": lead, "chi2_gain_error": error, "note": note}
    solution, rounds, converged = fit if outcome["kept"] else free
    return replace(solution, info=solution.info | {"prior": outcome}), rounds, converged


def _on_grid(
    prior: PSFField, data: Observations, shape: tuple[int, ...], oversampling: int
) -> Solution:
    """The `prior` on the fit's own grid, over its own part of the field and the stars'."""
    own, xy = prior.weight_map.bounds[:, :2], data.points[:, :2]
    images = resampled(prior.components, prior.oversampling, shape, oversampling)
    bounds = np.array([np.minimum(own[0], xy.min(0)), np.maximum(own[1], xy.max(0))])
    components, weight_map = tabulated(
        images, lambda at: prior.weights(*at.T), bounds, oversampling
    )
    return Solution(components, weight_map.with_axes(data.points.shape[1]), np.ones(len(xy)))


def _transfer(blur: np.ndarray, fx: np.ndarray, fy: np.ndarray) -> np.ndarray:
    """What a Gaussian with the second moments `blur` (xx, yy, xy) leaves of each frequency.

    Where it sharpens, it at most doubles them, so that the prior's own noise stays small.
    """
    exponent = 2 * np.pi**2 * (blur[0] * fx**2 + blur[1] * fy**2 + 2 * blur[2] * fx * fy)
    return 1 + np.sign(exponent) * np.expm1(-np.abs(exponent))


def _blurred(solution: Solution, blur: np.ndarray, oversampling: int) -> Solution:
    pad = _MARGIN_SAMPLES
    images = np.pad(solution.components, ((0, 0), (pad, pad), (pad, pad)), "edge")
    ny, nx = images.shape[1:]
    fx, fy = fft.rfftfreq(nx, 1 / oversampling), fft.fftfreq(ny, 1 / oversampling)[:, None]
    images = fft.irfft2(fft.rfft2(images) * _transfer(blur, fx, fy), (ny, nx))
    return replace(solution, components=images[:, pad:-pad, pad:-pad])


def _fit_blur(start: Solution, drawer: Drawer, oversampling: int) -> np.ndarray:
    """The second moments (xx, yy, xy) that the stars have beyond `start`, in square pixels."""
    rows = brightest(drawer.data, np.arange(len(drawer.data.flux)), _BLUR_STARS)
    psfs = np.concatenate([amplitudes for _, amplitudes in drawer.psfs(start, rows)])
    blur, grid = np.zeros(_BLUR_PARAMETERS), drawer.grid
    for _ in range(_BLUR_PASSES):
        stars = drawer.fit(_blurred(start, blur, oversampling), rows)
        variance = stars.width**2

        def residuals(blur: np.ndarray, stars: Any = stars) -> np.ndarray:
            trial = stars.take(np.arange(len(rows)))
            transfer = _transfer(blur, grid.fx, grid.fy[:, None]).astype(np.float32)
            trial.fit(slice(None), grid, psfs * transfer)
            return (trial.residual * np.sqrt(trial.weight)).ravel().astype(float)

        def slopes(blur: np.ndarray, step: float = _BLUR_STEP * variance) -> np.ndarray:
            return optimize.approx_fprime(blur, residuals, step)

        found = optimize.least_squares(
            residuals, blur, slopes, bounds=(-variance, variance), ftol=1e-4, max_nfev=10
        )
        # James and Stein's shrinkage: a blur that the noise could give is none
        significance = np.sum((found.jac @ found.x) ** 2)
        blur = found.x * (1 - _BLUR_PARAMETERS / max(significance, _BLUR_PARAMETERS))
    return blur
