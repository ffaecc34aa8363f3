"""The stars' central pixels under a PSF that is given as Fourier amplitudes.

Each star's flux, position and sky are fitted, and projected out of every derivative.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ...conventions import FWHM_PER_SIGMA
from ...numerics.arrays import central
from ..alternation import Observations
from ..first_guess import position_reach
from ..noise import (
    MAX_LEVERAGE,
    Noise,
    correlation,
    noise_sample,
    psf_correlation,
    robust_pixel_weights,
    robust_star_weights,
    sky_variance,
    star_misfit,
)
from .grid import Grid, real_product, sample

FLUX, X, Y, SKY = range(4)
_POSITION_STEPS = 3
_MAX_LINEAR_SHIFT = 0.02  # pixels rms: a step in position this short is followed to first order
_POSITION_SPREAD = 1.0  # pixels: restrains only a star that has lost its core
_DIAGONAL_LOADING = 5e-6  # added to a diagonal, so that single precision leaves the matrix positive
_NOISE_STARS = 300  # enough to learn the noise from
_SKY_STRIDE = 5  # a fifth of their faint pixels is enough
_FIRST_FLOOR = 0.06  # the accuracy that is asked of a wavefront before it has been refined


def _middle_pixels(stamps: np.ndarray, window: int) -> np.ndarray:
    """The middle `window` pixels a side of (n, ny, nx) stamps, as (n, window**2)."""
    return central(stamps, (window, window)).reshape(len(stamps), -1)


class StarFits:
    """Some of the stars, in an odd square `window`, with what belongs to each alone."""

    def __init__(self, stars: Observations, rows: np.ndarray, window: int) -> None:
        self.rows, self.window = rows, window
        self.data = _middle_pixels(stars.stamps[rows], window)
        self.sky_variance = _middle_pixels(stars.sky_variance[rows], window)
        self.inverse_gain = stars.inverse_gain[rows, None].astype(np.float32)
        self.start, self.reach = stars.offsets[rows], position_reach(stars.fwhm)
        self.first_flux, self.width = stars.flux[rows], stars.fwhm / FWHM_PER_SIGMA
        self.flux, self.offsets = self.first_flux.copy(), self.start.copy()
        self.sky, self.own_sky, self.sky_precision, self.chi2 = np.zeros((4, len(rows)))
        self.trust = np.ones(len(rows))
        #: The positions' covariances: in the last fit, and as the model has them.
        self._placing, self._centring = np.zeros((2, len(rows), 2, 2), np.float32)
        # Until there is a model, the pixels stand in for it
        self.model = np.maximum(self.data, 0)
        self.residual, self.leverage = np.zeros((2, *self.data.shape), np.float32)
        self.noise, self.sky_prior_precision = Noise(floor=_FIRST_FLOOR), 1e-12
        self.weight = 1 / self.noise.for_fitting(self.sky_variance, self.inverse_gain, self.model)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: np.ndarray) -> StarFits:
        """A copy with only some of these stars, and the same weights."""
        other = copy.copy(self)
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                setattr(other, name, values[indices])
        return other

    def information(self) -> np.ndarray:
        """Each star's squared signal-to-noise ratio."""
        return np.sum(self.weight * self.model**2, 1, dtype=float)

    def _prior_precision(self, part: slice | np.ndarray) -> np.ndarray:
        """(n, 4, 4) prior precisions of the flux, flux times a step in x and y, and the sky."""
        shift = (_POSITION_SPREAD * self.flux[part]) ** -2.0
        diagonal = np.c_[1e-6 * shift, shift, shift, np.full(len(shift), self.sky_prior_precision)]
        return diagonal[:, None] * np.eye(4)

    def _waves(self, grid: Grid, window: int) -> tuple[np.ndarray, np.ndarray]:
        pixels = np.arange(window) - window // 2
        return grid.waves(pixels, pixels)

    def _sharpening(self, part: slice, grid: Grid) -> np.ndarray:
        """The factor on each star's amplitudes that marginalises its position.

        A fitted position follows the noise, so that a star about it is sharper than the PSF, by
        the position's covariance (Cox & Snell 1968).
        """
        fx, fy = np.broadcast_arrays(grid.fx, grid.fy[:, None])
        terms = 2 * np.pi**2 * np.array([fx * fx, fx * fy, fx * fy, fy * fy], np.float32)
        return 1 + np.tensordot(self._centring[part].reshape(-1, 4), terms, 1)

    def fit(self, part: slice, grid: Grid, amplitudes: np.ndarray) -> None:
        """Fit the stars in `part` with these unit PSFs, one for each or one for all."""
        rows, columns = self._waves(grid, self.window)
        down, across = ((-2j * np.pi * f).astype(np.complex64) for f in (grid.fy, grid.fx[:, None]))
        data, weight = self.data[part], self.weight[part]
        directions = np.ones((len(data), 4, data.shape[1]), np.float32)
        sharpened = amplitudes * self._sharpening(part, grid)
        for _ in range(_POSITION_STEPS):
            moved = sharpened * grid.shifts(self.offsets[part])
            half = rows @ moved
            directions[:, FLUX] = real_product(half, columns).reshape(data.shape)
            directions[:, X] = real_product(half, columns * across).reshape(data.shape)
            directions[:, Y] = sample(rows * down, moved, columns).reshape(data.shape)
            weighted = directions * weight[:, None]
            normal = (weighted @ directions.mT).astype(float) + self._prior_precision(part)
            covariance = np.linalg.inv(normal)
            # About the last flux, so that single precision holds a bright star's residual
            known = self.flux[part, None].astype(np.float32) * directions[:, FLUX]
            best = (covariance @ (weighted @ (data - known)[..., None]))[..., 0]
            self.flux[part] = np.maximum(
                self.flux[part] + best[:, FLUX], self.first_flux[part] / 20
            )
            step = (best[:, X:SKY] / self.flux[part, None]).clip(-0.5, 0.5)
            away = self.offsets[part] + step - self.start[part]
            self.offsets[part] = self.start[part] + away.clip(-self.reach, self.reach)
            if np.average(step**2, 0, self.flux[part] ** 2).sum() < _MAX_LINEAR_SHIFT**2:
                break
        residual = data - known - (best[:, None].astype(np.float32) @ directions)[:, 0]
        self.residual[part], self.sky[part] = residual, best[:, SKY]
        self.model[part] = np.maximum(data - residual - best[:, SKY, None], 0)
        self.leverage[part] = np.sum(covariance.astype("f4") @ directions * weighted, 1).clip(
            0, MAX_LEVERAGE
        )
        self.chi2[part] = (
            np.sum(weight * residual**2, 1) + self.sky_prior_precision * best[:, SKY] ** 2
        )
        placing = covariance[:, X:SKY, X:SKY] / self.flux[part, None, None] ** 2
        # An outlier has little weight for its misfit, and is no less well placed for that
        self._placing[part] = placing * self.trust[part, None, None]
        # What the star alone says of its sky
        precision = np.maximum(1 / covariance[:, SKY, SKY] - self.sky_prior_precision, 1e-12)
        self.sky_precision[part] = precision
        self.own_sky[part] = best[:, SKY] * (1 + self.sky_prior_precision / precision)

    def gradient(self, part: slice, grid: Grid) -> np.ndarray:
        """The gradient of each fitted star's log likelihood in its PSF's amplitudes."""
        rows, columns = self._waves(grid, self.window)
        pulled = self.residual[part] * self.weight[part] * self.flux[part, None].astype(np.float32)
        spread = rows.T @ pulled.reshape(-1, self.window, self.window) @ columns.T
        return spread * self._sharpening(part, grid) * grid.shifts(self.offsets[part])

    def fisher(
        self, indices: np.ndarray, grid: Grid, window: int, psf: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """(n, n_slopes, n_slopes) Fisher matrices of stars that share a PSF and its `slopes`."""
        flat = np.zeros_like(psf)
        flat[0, 0] = 1
        own = [psf, psf * (-2j * np.pi * grid.fx), psf * (-2j * np.pi * grid.fy[:, None]), flat]
        terms = np.concatenate([np.array(own, np.complex64), slopes])
        count, (rows, columns) = len(indices), self._waves(grid, window)
        across, down = grid.ramps(self.offsets[indices])
        half = (rows * down[:, None]).reshape(count * window, -1) @ np.hstack(list(terms))
        stamps = real_product(half.reshape(count, -1, len(columns)), columns * across[..., None])
        stamps = stamps.reshape(count, window, len(terms), window).transpose(0, 2, 1, 3)
        root = np.sqrt(
            _middle_pixels(self.weight[indices].reshape(-1, self.window, self.window), window)
        )
        stamps = stamps.reshape(count, len(terms), -1) * root[:, None]
        normal = (stamps @ stamps.mT).astype(float)
        cross = normal[:, :4, 4:]
        taken = cross.mT @ np.linalg.solve(
            normal[:, :4, :4] + self._prior_precision(indices), cross
        )
        return (
            normal[:, 4:, 4:] * (1 + _DIAGONAL_LOADING * np.eye(len(slopes))) - taken
        ) * self.flux[indices, None, None] ** 2

    def reweigh(self) -> None:
        """Learn the noise from the last fit, and which pixels and stars to trust."""
        shape, self._centring = (-1, self.window, self.window), self._placing.copy()
        terms = self.sky_variance, self.inverse_gain, self.model
        some = self.take(np.arange(0, len(self), -(-len(self) // _NOISE_STARS)))
        noise = self.noise.refit(noise_sample(some, _SKY_STRIDE), with_floor=True)
        variance = noise.variance(some.sky_variance, some.inverse_gain, some.model)
        sigmas = (some.residual / np.sqrt(variance)).reshape(shape)
        self.noise = noise = replace(
            noise,
            correlation=correlation(sigmas),
            psf_correlation=psf_correlation(sigmas, self.width),
        )

        sigmas = self.residual / np.sqrt(noise.for_clipping(*terms))
        misfit, pixels = star_misfit(self, noise)
        self.trust = robust_star_weights(misfit, pixels / noise.correlation)
        trusted = robust_pixel_weights(sigmas.reshape(shape), noise.correlation).reshape(
            sigmas.shape
        )
        self.weight = (trusted * self.trust[:, None] / noise.for_fitting(*terms)).astype(np.float32)
        self.sky_prior_precision = 1 / sky_variance(self.own_sky, self.sky_precision, self.flux)
