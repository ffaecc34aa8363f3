"""How much of each pattern stars hold, and how that grows with their flux."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ...diagnostics.bounds import MIN_TREND_SIGMAS
from ...numerics.arrays import within
from ...solver.starfit import StarFit
from .patterns import N_PATTERNS, patterns

_MIN_STARS_PER_TERM = 8  # of the smooth field that is fitted beside the trend
_MAX_DEGREE = 6
_MIN_HELD_OUT_GAIN = 10.0  # in held-out chi-square, of which four useless slopes lose 4
_MIN_CHI2 = 20.0  # of the four slopes: chance gives it to 1 linear detector in 2000
_STUDENT_DOF = 5.0  # degrees of freedom: doubles and galaxies make long tails


def unit_stars(fit: StarFit) -> np.ndarray:
    """(n, ny, nx) each star's PSF on its own pixels."""
    return (fit.model - fit.sky[:, None, None]) / fit.flux[:, None, None]


@dataclass(frozen=True)
class Amounts:
    """What each star holds of some independent mixtures of the patterns, beyond the PSF field."""

    values: np.ndarray  # (n_stars, N_PATTERNS)
    variance: np.ndarray
    mixing: np.ndarray  # (N_PATTERNS, N_PATTERNS): its columns are the mixtures

    @classmethod
    def of(cls, stamps: np.ndarray, fit: StarFit, half: int, floor: float) -> Amounts:
        """From the pixels within `half` of the middle, where the PSF is good to `floor`."""
        flux, light = fit.flux[:, None, None], within(unit_stars(fit), half)
        sigma = np.sqrt(within(fit.variance, half) / flux**2 + (floor * light) ** 2)
        # The patterns are centred on the star, and so take nothing from its position
        design = np.concatenate([patterns(light), light[:, None], np.ones_like(light)[:, None]], 1)
        design = (design / sigma[:, None]).reshape(len(light), N_PATTERNS + 2, -1)
        residual = (within(stamps - fit.model, half) / flux / sigma).reshape(len(light), -1, 1)
        normal = design @ design.mT
        covariance = np.linalg.inv(normal + (1e-9 * normal + 1e-30) * np.eye(N_PATTERNS + 2))
        values = (covariance @ (design @ residual))[:, :N_PATTERNS, 0]
        covariance = covariance[:, :N_PATTERNS, :N_PATTERNS]
        # The first mixture is the first pattern; each next is what its pattern adds to those before
        information = np.linalg.inv(covariance)
        typical = np.mean(information / information[:, :1, :1], 0)
        unmixing = np.linalg.cholesky(typical).T
        variance = np.einsum("ij,njk,ik->ni", unmixing, covariance, unmixing)
        return cls(values @ unmixing.T, variance, np.linalg.inv(unmixing))


def smooth_field(xy: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n_stars, n) orthonormal functions, which take up whatever varies with position.

    The PSF field has bent towards its brightest stars, so its own `weights` are among them.
    """
    most = max(len(xy) // _MIN_STARS_PER_TERM, 1)
    u, v = (2 * (xy - xy.min(0)) / np.ptp(xy, axis=0).clip(1) - 1).T
    degrees = np.indices((_MAX_DEGREE + 1,) * 2).sum(0).ravel()
    degree = max(d for d in range(_MAX_DEGREE + 1) if np.sum(degrees <= d) <= most)
    terms = np.c_[
        legendre.legvander2d(u, v, [_MAX_DEGREE] * 2)[:, degrees <= degree], weights[:, :most]
    ]
    basis, singular, _ = np.linalg.svd(terms / np.linalg.norm(terms, axis=0).clip(1e-300), False)
    return basis[:, singular > 1e-6]


@dataclass(frozen=True)
class Trend:
    """A straight line in flux through the `Amounts`, one for each mixture."""

    slopes: np.ndarray  # (N_PATTERNS,) per unit of flux
    errors: np.ndarray
    gain: float  # in chi-square, of stars that are each predicted from all the others
    deviation: np.ndarray  # (n_stars,) of the first mixture from its line, in sigma

    @classmethod
    def of(cls, amounts: Amounts, flux: np.ndarray, field: np.ndarray, use: np.ndarray) -> Trend:
        """Fitted to the stars that are marked `use`, beside the smooth functions `field`."""
        lines = [
            _line(values, variance, flux / flux[use].max(), field, use)
            for values, variance in zip(amounts.values.T, amounts.variance.T, strict=True)
        ]
        slopes, errors, gains, deviations = map(np.array, zip(*lines, strict=True))
        top = flux[use].max()
        return cls(slopes / top, errors / top, float(gains.sum()), deviations[0])

    @property
    def chi_square(self) -> float:
        """How far the slopes are from none."""
        return float(np.sum((self.slopes / self.errors) ** 2))

    @property
    def is_real(self) -> bool:
        """Whether held-out stars gain, and not by the luck of one or two bright ones."""
        # Whatever a detector does shows in a star's width, which is the first slope.
        in_width = abs(self.slopes[0] / self.errors[0])
        certain = self.chi_square > _MIN_CHI2 and in_width > MIN_TREND_SIGMAS
        return bool(certain and self.gain > _MIN_HELD_OUT_GAIN)

    @property
    def shrunk(self) -> np.ndarray:
        """The slopes, less the part of each that is noise."""
        return self.slopes * (1 - self.errors**2 / np.maximum(self.slopes**2, self.errors**2))


def _solve(design: np.ndarray, values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """Coefficients, their covariance, and each star's residual had it been held out."""
    normal = design.T @ (weight[:, None] * design)
    covariance = np.linalg.inv(normal + 1e-10 * np.diag(np.diag(normal) + normal.max() * 1e-6))
    coefficients = covariance @ (design.T @ (weight * values))
    leverage = weight * np.vecdot(design @ covariance, design)
    return coefficients, covariance, (values - design @ coefficients) / (1 - leverage).clip(0.02)


def _line(
    values: np.ndarray, variance: np.ndarray, flux: np.ndarray, field: np.ndarray, use: np.ndarray
) -> tuple[float, float, float, np.ndarray]:
    """One mixture's entries of a `Trend`."""
    design = np.c_[flux, field]
    scatters = np.r_[0, np.median(variance[use]) * np.geomspace(1e-3, 1e4, 30)][:, None]

    def cost(residual: np.ndarray, total: np.ndarray) -> np.ndarray:
        return (_STUDENT_DOF + 1) * np.log1p(residual**2 / (_STUDENT_DOF * total))

    # Stars differ by more than their noise, by an amount that is found along the way
    weight = use / (variance + np.median(variance[use]))
    for _ in range(5):
        coefficients, covariance, held_out = _solve(design, values, weight)
        likelihood = (cost(held_out, variance + scatters) + np.log(variance + scatters)) @ use
        total = variance + scatters[np.argmin(likelihood)]
        weight = use * (_STUDENT_DOF + 1) / (_STUDENT_DOF * total + held_out**2)
    coefficients, covariance, held_out = _solve(design, values, weight)
    without = _solve(field, values, weight)[2]
    gain = (cost(without, total) - cost(held_out, total)) @ use
    efficiency = (_STUDENT_DOF + 1) / (_STUDENT_DOF + 3)  # of Student's weights
    return coefficients[0], np.sqrt(covariance[0, 0] / efficiency), gain, held_out / np.sqrt(total)
