"""How the light falls off with radius, fitted to ring means.

The logarithm of the light is piecewise linear in that of the radius. Its slope has a Gaussian
prior that drifts towards -3, so one fit follows the data where there are any, carries their
fall-off on beyond them, and knows how unsure that is. Each star brings a flux and a sky of
its own, which are fitted along with the wings: those scale with its flux, and the sky does not.
Nor does what all stars' surroundings have in common, such as the faint sources that a star hides.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from .halo import FAR_SLOPE
from .rings import COMMON_KNOTS, N_RINGS, RING_STEP, Core, Rings

_SLOPE_MEMORY = 1.5  # e-folds of radius over which the slope forgets its value
_WIGGLE = 0.15, 0.03  # of single rings about the trend: within the rim (Airy rings), and beyond
_ACCURACY = 0.025, 0.06  # to which one star follows the model: within the rim, and beyond
#: Of the neighbours' wings in a ring. The ring's mean shuns the sectors that hold them, so it does
#: not measure them.
_NEIGHBOUR_ACCURACY = 0.3
# Wings grow as the seeing to the power 5/3 if they are turbulence, and 0 to 1 if they are not.
_SIZE_POWER = 1.3
_VARIATION = 1.0, 2.0, 0.06, 0.06, 0.03, 0.03, 0.03  # prior sigma for each of `Core.predictors`
_ZONE_MEMORY = 3.5  # e-folds of radius over which that variation is alike
_SHALLOWEST = 2.0, 2.6  # slopes where stars show the halo, and beyond: 2 would never add up
_STEPS, _SETTLED = 12, 0.01
_OUTLIER = 3.0  # chi-square per ring, over the typical star's, of a source that is no star
_SEEN = 3.0  # signal-to-noise ratio of a ring that counts as measured


def hats(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(..., n_nodes) weights that interpolate linearly between `nodes`, and hold beyond them."""
    return np.stack([np.interp(values, nodes, one) for one in np.eye(len(nodes))], -1)


def _zone_knots(core: Core) -> np.ndarray:
    """The log radii between which the wings' variation over the field is interpolated.

    They are closest where the core gives way to the wings, which grow far less with the seeing.
    """
    return np.log([core.first, core.first**0.6 * core.rim**0.4, core.rim, 4 * core.rim])


def _prior(core: Core) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the inverse covariance of the parameters; the latter with the common modes."""
    between = (core.knots[1:] + core.knots[:-1]) / 2
    nearness = core.first / np.exp(between)  # near the core, slopes are steeper and more varied
    slope, sigma = -FAR_SLOPE - 1.5 * nearness, 0.35 + 3 * nearness
    slopes = np.outer(sigma, sigma) * np.exp(-abs(between - between[:, None]) / _SLOPE_MEMORY)
    summing = RING_STEP * np.tri(N_RINGS, N_RINGS - 1, -1)
    wiggle = np.where(np.arange(N_RINGS) < core.n_inner, *_WIGGLE)
    profile = summing @ slopes @ summing.T + np.diag(wiggle**2) + 10.0**2  # of any level
    zones = _zone_knots(core)
    along_radius = np.exp(-abs(zones - zones[:, None]) / _ZONE_MEMORY)
    variation = np.kron(np.diag(np.square(_VARIATION)), along_radius)
    mean = np.r_[summing @ slope - 6, np.full(len(zones), _SIZE_POWER)]
    mean = np.r_[mean, np.zeros(len(variation) - len(zones))]
    return mean, np.linalg.inv(block_diag(profile, variation, np.eye(len(COMMON_KNOTS))))


class Falloff:
    """The light of a unit star at any radius and position, fitted to a core and some stars.

    Attributes
    ----------
    kept : (n_stars,) whether a star follows the others, and so is used.
    cloudiness : as in `Core`; 1 if the stars have shown their own skies.
    seen_radius : in pixels, how far out the light is known to a third of itself.
    measured_radius : in pixels, how far out the stars show light; 0 if not beyond the rim.
    """

    def __init__(self, core: Core, stars: Rings | None = None) -> None:
        self.core = core
        self.cloudiness = core.cloudiness if stars is None else 1.0
        rings = core.rings(beside_stars=stars is not None)
        self._n_models = len(rings)
        self._rings = rings = rings if stars is None else rings + stars
        self._mean, self._precision = _prior(core)
        self._design = self.design(core.predictors(rings.xy)[:, None], rings.log_radius)
        self._log_flux, self._trust = np.zeros(len(rings)), np.ones(rings.light.shape)
        self._kept, self._common = np.ones(len(rings), bool), np.zeros(len(COMMON_KNOTS))

        self.parameters = self._first_guess()
        self._solve()
        for _ in range(4 if stars else 0):
            if not self._reject():
                break
            self._solve()
        self.kept = self._kept[self._n_models :]
        self.seen_radius = self._seen_radius()
        self.measured_radius = self.seen_radius if self.seen_radius > 1.01 * core.rim else 0.0

    def design(self, predictors: np.ndarray, log_radius: np.ndarray) -> np.ndarray:
        """(..., n_parameters) derivatives of the logarithm of the light."""
        knots = self.core.knots
        place = (log_radius - knots[0]) / RING_STEP
        lower = np.clip(np.floor(place), 0, N_RINGS - 2)[..., None]
        step, number = place[..., None] - lower, np.arange(N_RINGS)
        profile = (number == lower) * (1 - step) + (number == lower + 1) * step
        zones = hats(log_radius, _zone_knots(self.core))
        variation = predictors[..., None] * zones[..., None, :]
        shape = variation.shape[:-2]
        profile = np.broadcast_to(profile, (*shape, N_RINGS))
        return np.concatenate([profile, variation.reshape(*shape, -1)], -1)

    def ring_means(self, design: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The mean light in the first rings, whose pixels lie at a `spread` of radii."""
        slope = np.gradient(self.parameters[:N_RINGS], RING_STEP)[: spread.shape[-1]]
        return np.exp(design @ self.parameters + np.minimum(0.5 * spread * slope**2, 1))

    def _first_guess(self) -> np.ndarray:
        inner, rings, start = self.core.n_inner, self.core.rings(), self._mean.copy()
        light, noise = rings.light[:, :inner], rings.error[:, :inner]
        light = np.maximum(light, np.where(np.isfinite(noise), noise, 0)).mean(0)
        start[:inner] = np.log(np.maximum(light, light[light > 0].min(initial=1)))
        start[inner:N_RINGS] += start[inner - 1] - self._mean[inner - 1]
        return start

    def _linearise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whitened derivatives and residuals, less what each star's own parameters can explain.

        The third result is the step in log flux: as things stand, then per unit of each parameter.
        """
        rings = self._rings
        unit = self.ring_means(self._design, rings.spread)
        model, others = np.exp(self._log_flux)[:, None] * unit, rings.neighbours * unit[:, None]
        accuracy = np.where(np.arange(N_RINGS) < self.core.n_inner, *_ACCURACY)
        doubt = np.hypot(accuracy * model, _NEIGHBOUR_ACCURACY * others.sum(2))
        self._weight = np.sqrt(self._trust) / np.hypot(rings.error, doubt)
        self._signal = model * self._weight
        own = np.concatenate([model[..., None], rings.sky_modes], -1) * self._weight[..., None]
        # The priors are further rows of data
        priors = np.tile(np.eye(own.shape[2]), (len(rings), 1, 1))
        priors[:, 0] /= rings.flux_error[:, None]
        own = np.concatenate([own, priors], 1)
        both = np.zeros((*own.shape[:2], 1 + len(self._precision)))
        both[:, :N_RINGS, 0] = (
            rings.light - model - others.sum(2) - rings.common_modes @ self._common
        )
        both[:, N_RINGS, 0] = -self._log_flux / rings.flux_error
        slopes = self._design * model[..., None] + others @ self._design
        both[:, :N_RINGS, 1:] = np.concatenate([slopes, rings.common_modes], -1)
        both[:, :N_RINGS] *= self._weight[..., None]
        basis, triangle = np.linalg.qr(own)
        explained = basis.mT @ both
        both -= basis @ explained
        return both[..., 1:], both[..., 0], (np.linalg.inv(triangle)[:, :1] @ explained)[:, 0]

    def _normal_equations(
        self, slopes: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        flat = slopes[self._kept].reshape(-1, slopes.shape[-1])
        pull = self._precision @ np.r_[self._mean - self.parameters, -self._common]
        return flat.T @ flat + self._precision, flat.T @ residual[self._kept].ravel() + pull

    def _solve(self) -> None:
        """Gauss-Newton, with Student's weights on the rings."""
        count = len(self.parameters)
        for _ in range(_STEPS):
            slopes, residual, flux_step = self._linearise()
            normal, target = self._normal_equations(slopes, residual)
            step = np.linalg.solve(normal, target)
            step /= max(abs(step[:N_RINGS]).max(), 1)  # a logarithm is linear only so far
            self.parameters = self.parameters + step[:count]
            self._common += step[count:]
            moved = (flux_step[:, 0] - flux_step[:, 1:] @ step).clip(-0.7, 0.7)
            self._log_flux += moved
            squares = (residual - slopes @ step)[:, :N_RINGS] ** 2 / self._trust
            self._trust = np.minimum(7 / (5 + squares), 1)
            if max(abs(step[: N_RINGS // 2]).max(), np.median(abs(moved))) < _SETTLED:
                break
        self.covariance = np.linalg.inv(normal)[:count, :count]

    def _reject(self) -> bool:
        """Drop the stars that the others predict worst, if badly. Says whether there were any.

        A galaxy that is the brightest source bends the fit to itself: only leaving it out shows it.
        """
        slopes, residual, _ = self._linearise()
        normal, target = self._normal_equations(slopes, residual)
        rows = np.flatnonzero(self._kept)[self._n_models :]
        if not len(rows):
            return False
        residual = residual[rows] - slopes[rows] @ np.linalg.solve(normal, target)
        leverage = slopes[rows] @ np.linalg.inv(normal) @ slopes[rows].mT
        # Student's weights would hide what is looked for
        residual[:, :N_RINGS] /= np.sqrt(self._trust[rows])
        unseen = np.linalg.solve(np.eye(leverage.shape[1]) - leverage, residual[..., None])[..., 0]
        count = np.isfinite(self._rings.error[rows]).sum(1)
        misfit = np.vecdot(residual, unseen) / np.maximum(count - 2, 3)
        typical = np.clip(np.median(misfit), 1, 3)
        bad = misfit > max(_OUTLIER * typical, misfit.max() / 4)
        self._kept[rows[bad]] = False
        return bool(bad.any())

    def _seen_radius(self) -> float:
        signal = self._signal[self._n_models :][self.kept]
        sure = np.sqrt(np.diag(self.covariance)[:N_RINGS]) < 1 / _SEEN
        seen = sure & (np.sum(signal**2, 0) > _SEEN**2)
        # Dark rings of a diffraction pattern do not end it, and the PSF image needs no stars.
        inner = self.core.n_inner
        start = int(np.max(np.flatnonzero(seen[:inner]) + 1, initial=0)) if len(signal) else inner
        count = start + int(np.argmin(np.r_[seen[start:], False]))
        return self.core.first * float(np.exp(count * RING_STEP))

    def hidden_light(self) -> float:
        """The share of the flux in a usual halo that the stars' noise and skies could hide.

        The fit's own error is in proportion to the light that it finds, which may be none.
        """
        first, slopes = self.core.first, self._linearise()[0][self._kept]
        slopes = slopes.reshape(-1, slopes.shape[-1])
        halo = (first / np.exp(self.core.knots)) ** FAR_SLOPE / (2 * np.pi * first**2)  # unit flux
        response = slopes[:, :N_RINGS] @ (halo * np.exp(-self.parameters[:N_RINGS]))
        terms = np.c_[response, slopes[:, len(self.parameters) :]]
        prior = np.diag(np.r_[0, np.ones(len(self._common))])
        return float(np.sqrt(np.linalg.inv(terms.T @ terms + prior)[0, 0]))

    def light(self, xy: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(n, n_radii) light in a pixel of unit stars at `xy`, for rising `radii`."""
        log_radius, rim = np.log(radii), self.core.rim
        profile = self.design(np.zeros(len(_VARIATION)), log_radius) @ self.parameters
        steepness = np.where(radii[1:] <= self.measured_radius, *_SHALLOWEST)
        excess = (np.diff(profile) + steepness * np.diff(log_radius)).clip(0)
        profile[1:] -= np.cumsum(excess * (radii[1:] > max(rim, self.measured_radius / 2)))
        zones = hats(log_radius, _zone_knots(self.core))
        variation = self.core.predictors(xy) @ self.parameters[N_RINGS:].reshape(-1, zones.shape[1])
        return np.exp(profile + variation @ zones.T)

    def error_of(self, xy: np.ndarray, radii: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The error of the sums of (n, n_radii) `parts`, which are in proportion to `light`."""
        basis = self.design(np.ones(len(_VARIATION)), np.log(radii))
        slopes = parts @ basis
        slopes[:, N_RINGS:] *= np.repeat(self.core.predictors(xy), len(_zone_knots(self.core)), 1)
        return np.sqrt(np.vecdot(slopes @ self.covariance, slopes))
