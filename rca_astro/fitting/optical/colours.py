"""The free-form fit of stars with spectra.

The PSF is smooth in wavelength, so a spectrum acts through its first few moments. The ways in
which those differ between the stars enter the fit as coordinates, in which the weights are
linear.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from ...model.spectra import Spectra
from ...numerics.weightmap import WeightMap, bumps
from ...solver.alternation import Observations, Solution
from ...solver.harmonics import Dictionary
from ...solver.optical.eigen import Samples, principal

#: Wavelengths in nm, and each usable star's (n_stars, n_wavelengths) share of photons.
SEDs: TypeAlias = tuple[np.ndarray, np.ndarray]
#: A solution, the rounds that it took, and whether it settled.
Fit: TypeAlias = tuple[Solution, int, bool]
FreeForm: TypeAlias = Callable[[Observations, int], Fit]

_BAND_STEPS = 128  # between them, the response is linear to 0.5% of its finest mode
#: About how much the PSF changes, in relative rms, for a unit of each Legendre moment over a band
#: whose ends differ by a factor e. Each order is weaker by another power of the band's width.
_MOMENT_EFFECTS = np.array([0.5, 0.4, 0.3])
_MIN_PSF_CHANGE = 1.5e-3  # relative rms change of the PSF between the stars
_MAX_COLOURS = 2
_MIN_STARS_PER_COLOUR = 5
_MAX_EXTRAPOLATION = 0.1  # share of the stars' range by which a spectrum may lie beyond it, and
_MAX_EXTRAPOLATED_CHANGE = 5e-3  # relative change of the PSF by which it may, without a warning
_MAX_TRUNCATION_ERROR = 2e-4  # relative rms of what the eigen-PSFs leave out
_FIELD_SAMPLES = 600


def wavelength_table(seds: SEDs, band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths that fill a `band` and hold the stars' own; and the stars' mean photons there."""
    wavelengths, photons = seds
    mean = photons.mean(0)
    lit = (wavelengths >= band.min()) & (wavelengths <= band.max())
    table = np.union1d(np.linspace(band.min(), band.max(), _BAND_STEPS + 1), wavelengths[lit])
    shares = np.bincount(np.searchsorted(table, wavelengths[lit]), mean[lit], len(table))
    return table, shares / shares.sum()


def solve_with_colours(data: Observations, oversampling: int, solve: FreeForm, seds: SEDs) -> Fit:
    """The free-form fit, with a PSF that is linear in the spectrum."""
    wavelengths, photons = seds
    band = wavelengths[np.abs(photons).max(0) > 0]
    table, mean = wavelength_table(seds, band)
    width = np.log(band.max() / band.min())

    def moments(nm: np.ndarray) -> np.ndarray:
        unit = 2 * np.log(nm / band.min()) / (width or 1) - 1
        orders = np.arange(1, len(_MOMENT_EFFECTS) + 1)
        return legendre.legvander(unit, orders[-1])[:, 1:] * _MOMENT_EFFECTS * width**orders

    centre = mean @ moments(table)
    own = photons @ moments(wavelengths) - centre
    variances, axes = np.linalg.eigh(own.T @ own / len(own))
    count = min(
        int(np.sum(variances > _MIN_PSF_CHANGE**2)), _MAX_COLOURS, len(own) // _MIN_STARS_PER_COLOUR
    )
    span, scores = (moments(table) - centre) @ axes[:, ::-1], own @ axes[:, ::-1]
    slack = _MAX_EXTRAPOLATION * np.ptp(scores, axis=0) + _MAX_EXTRAPOLATED_CHANGE
    limits = np.array([scores.min(0) - slack, scores.max(0) + slack])
    spreads = scores[:, :count].std(0)
    colours, response = (
        scores[:, :count] / spreads,
        np.c_[np.ones(len(table)), span[:, :count] / spreads],
    )

    bounds = Dictionary(data.points, data.labels).bounds
    samples = Samples(data.points, data.labels, bounds, _FIELD_SAMPLES)

    def chromatic(solution: Solution) -> Solution:
        tensor, weight_map = _tensor(solution, colours, samples)
        errors, at_mean = None, None
        if solution.shape_errors is not None:
            errors = _linear(solution.shape_errors, colours)
            draws = solution.shape_errors.coefficients.shape[1]
            at_mean = errors.mixed(np.eye(errors.coefficients.shape[1], draws))
        spectra = Spectra(table, response, tensor, mean, span, limits, errors)
        without = solution.without
        return replace(
            solution,
            components=tensor[0],
            weight_map=weight_map,
            shape_errors=at_mean,
            without=None if without is None else lambda rows: chromatic(without(rows)),
            parts=solution.parts | {"spectra": spectra},
        )

    linear = tuple(data.points.shape[1] + k for k in range(count))
    coloured = replace(data, points=np.c_[data.points, colours], linear=linear)
    solution, rounds, converged = solve(coloured, oversampling)
    return chromatic(solution), rounds, converged


def _linear(functions: WeightMap, colours: np.ndarray) -> WeightMap:
    """Over the other axes: the functions at the mean colour, then their slopes in each colour.

    A bump is a product over its axes, so its factor in the last ones, the stars' `colours`, can be
    replaced by the plane through it.
    """
    axes, modes = functions.centres.shape[1] - colours.shape[1], 1 + colours.shape[1]
    factors = bumps(colours, functions.centres[:, axes:], functions.sharpness[:, axes:])
    planes = np.linalg.lstsq(np.c_[np.ones(len(colours)), colours], factors, rcond=None)[0]
    places = np.c_[functions.centres[:, :axes], functions.sharpness[:, :axes]]
    places, place = np.unique(places, axis=0, return_inverse=True)
    coefficients = np.zeros((len(places), modes, functions.coefficients.shape[1]))
    np.add.at(coefficients, place.ravel(), planes.T[..., None] * functions.coefficients[:, None])
    steps = functions.steps
    return replace(
        functions,
        centres=places[:, :axes],
        sharpness=places[:, axes:],
        coefficients=coefficients.reshape(len(places), -1),
        bounds=functions.bounds[:, :axes],
        steps=None if steps is None else np.pad(steps, ((0, 0), (0, (modes - 1) * steps.shape[1]))),
    )


def _tensor(
    solution: Solution, colours: np.ndarray, samples: Samples
) -> tuple[np.ndarray, WeightMap]:
    """(n_modes, n_components, ny, nx) eigen-PSFs, and the weights that all the modes share."""
    functions, images = _linear(solution.weight_map, colours), solution.components
    flat, modes = images.reshape(len(images), -1), 1 + colours.shape[1]
    values = functions(samples.points)
    mean = samples.weights**2 @ values
    # Lengths are those of the images that the weights give
    root = np.kron(np.eye(modes), np.linalg.qr(flat.T).R.T) / np.linalg.norm(flat[0])
    patterns = principal((values - mean) @ root, samples.weights, _MAX_TRUNCATION_ERROR, len(mean))
    to_weights = root @ patterns.T
    to_weights /= np.linalg.norm((values - mean) @ to_weights * samples.weights[:, None], axis=0)
    # The first function is the constant 1, which takes off the mean
    one = np.eye(len(mean), 1)
    mixing = np.c_[one, to_weights - one * (mean @ to_weights)]
    amplitudes = (values @ mixing).T * samples.weights**2 @ values
    tensor = np.tensordot(amplitudes.reshape(-1, modes, len(images)).swapaxes(0, 1), images, 1)
    return tensor, functions.mixed(mixing)
