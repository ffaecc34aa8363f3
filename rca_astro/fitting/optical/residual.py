"""RCA's own components for what the optics leave.

The optics are taken off each star and a plain round PSF is put in their place. What the free-form
fit then finds beyond that PSF is the residual, and its priors shrink it to nothing where the stars
show none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.arrays import centred_indices
from ...numerics.weightmap import WeightMap
from ...solver.alternation import Solution
from ...solver.optical.grid import Grid, sample
from ...solver.optical.stars import StarFits
from .colours import Fit, FreeForm
from .drawn import Drawer

_MIN_PATTERN_SIGMAS = 3.5  # a few dozen figures are tried, and a false alarm only costs time
_MAX_FLOOR_CHI2 = 2.0  # for each star, from misfit that follows no simple pattern


def _round_part(grid: Grid, amplitudes: np.ndarray) -> np.ndarray:
    """The nearest PSF that is round but for the pixel's square."""
    rows, columns = grid.waves(np.zeros(1), np.zeros(1))
    pixel = np.sinc(grid.fx) * np.sinc(grid.fy[:, None]) * np.sign((rows.T * columns.T).conj())
    radius = np.hypot(grid.fx, grid.fy[:, None]) / grid.fx[1]
    below, above = radius.astype(int).ravel(), (radius % 1).ravel()

    def rings(values: np.ndarray) -> np.ndarray:
        values = values.ravel()
        return np.bincount(np.r_[below, below + 1], np.r_[values * (1 - above), values * above])

    profile = rings((amplitudes * pixel.conj()).real) / (rings(np.abs(pixel) ** 2) + 1e-3)
    return (np.interp(radius, np.arange(len(profile)), profile) * pixel).astype(np.complex64)


def leaves_a_pattern(stars: StarFits, points: np.ndarray) -> bool:
    """Whether the residuals of fitted `stars` hold anything that components could take up.

    They are stacked evenly, and with weights that follow the stars' `points`. Each stack is
    judged pixel by pixel within rings, and by each ring's sum.
    """
    pulls = stars.residual * stars.weight * stars.flux[:, None]
    variances = stars.weight * stars.flux[:, None] ** 2
    shares = stars.information() / stars.information().sum()
    centred = points - shares @ points
    x, y = centred.T[:2]
    modes = np.array([np.ones_like(x), *centred.T, x * y, x * x - y * y])
    stacks, noise = modes @ pulls, modes**2 @ variances + 1e-300
    radius = np.hypot(*centred_indices((stars.window,) * 2)).ravel()
    ring = np.log2(radius / stars.width + 1).astype(int)
    rings = ring[:, None] == np.unique(ring)
    counts = rings.sum(0)
    # The cube root of a chi-square is nearly Gaussian (Wilson & Hilferty 1931)
    pixels = (np.cbrt(stacks**2 / noise @ rings / counts) - 1) * np.sqrt(4.5 * counts)
    sums = np.abs(stacks @ rings) / np.sqrt(noise @ rings)
    floor = np.sum(stars.weight * (stars.noise.floor * stars.model) ** 2)
    return bool(
        max(pixels.max(), sums.max()) > _MIN_PATTERN_SIGMAS or floor > _MAX_FLOOR_CHI2 * len(stars)
    )


def solve_residual(
    optical: Solution, stars: StarFits, drawer: Drawer, oversampling: int, solve: FreeForm
) -> Fit:
    """The `optical` solution plus a free-form residual; all the `stars` are fitted under it."""
    data, grid, shape = drawer.data, drawer.grid, optical.components.shape[1:]
    plain = _round_part(grid, drawer.amplitudes(optical.components[0]))
    rows, columns = grid.waves(*(np.arange(n) - n // 2 for n in data.stamps.shape[:0:-1]))
    stamps = data.stamps.copy()
    for part, psfs in drawer.psfs(optical, stars.rows):
        moved = (psfs - plain) * grid.shifts(stars.offsets[part])
        stamps[part] -= stars.flux[part, None, None] * sample(rows, moved, columns)
    stamps[np.isinf(data.sky_variance)] = 0
    free, rounds, converged = solve(
        replace(data, stamps=stamps, offsets=stars.offsets), oversampling
    )

    y, x = ((np.arange(n) - n // 2) / oversampling for n in shape)
    rows, columns = grid.waves(x, y)
    image = sample(rows, plain, columns)
    window = np.exp(-0.5 * (x**2 + y[:, None] ** 2) / optical.info["centre_window"] ** 2)

    def both(optical: Solution, free: Solution) -> Solution:
        # The free-form fit's scale is arbitrary, but the same everywhere in this window
        residual = free.components * np.vdot(window, image) / np.vdot(window, free.components[0])
        residual[0] -= image
        return _sum(optical, replace(free, components=residual))

    def without(rows: np.ndarray) -> Solution:
        assert optical.without and free.without
        return both(optical.without(rows), free.without(rows))

    return replace(both(optical, free), without=without), rounds, converged


def _sum(optical: Solution, residual: Solution) -> Solution:
    """One solution from two, whose first components are both their means."""
    count, more = len(optical.components), len(residual.components) - 1
    kept = np.delete(np.eye(count + 1 + more), count, 1)

    def extended(images: np.ndarray) -> np.ndarray:
        images = np.pad(images, ((0, 0), (0, more), (0, 0), (0, 0)))
        images[0, 0] += residual.components[0]
        images[0, count:] = residual.components[1:]
        return images

    def errors(own: WeightMap | None) -> WeightMap | None:
        """The two are independent, so their draws add; the residual's to the first mode's."""
        if own is None or residual.shape_errors is None:
            return None
        first, second = own.coefficients.shape[1], residual.shape_errors.coefficients.shape[1]
        return own.beside(residual.shape_errors).mixed(np.r_[np.eye(first), np.eye(second, first)])

    parts = dict(optical.parts)
    if (spectra := parts.get("spectra")) is not None:
        changes = {"tensor": extended(spectra.tensor), "shape_errors": errors(spectra.shape_errors)}
        parts["spectra"] = replace(spectra, **changes)
    return replace(
        residual,
        components=extended(optical.components[None])[0],
        weight_map=optical.weight_map.beside(residual.weight_map).mixed(kept),
        shape_errors=errors(optical.shape_errors),
        parts=parts,
    )
