"""The only code of the default solver that touches pixels: a block of stars, linearised.

Each star's flux, position and sky are projected out of every step. Plain alternation would crawl
along their degeneracy with the PSF of an undersampled image.
"""

from __future__ import annotations

import copy

import numpy as np

from ...numerics.arrays import central
from ...numerics.moments import moment_directions
from ...numerics.parallel import blocks
from ...numerics.sampling import Sampler, derivative_matrix, flat_kernel, products
from ..alternation import Observations
from ..first_guess import position_reach
from ..noise import MAX_LEVERAGE, Noise, robust_pixel_weights
from .rings import RingBasis

FLUX, X, Y, SKY = range(4)

#: A round may halve or double a flux: the linear model holds no further.
_FLUX_STEP_BOUNDS = -0.5, 1.0
_MIN_FLUX_RATIO = 0.01  # of the first estimate: a flux must stay positive


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``stack @ matrix`` as one large product, which is twice as fast as many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def star_directions(sampler: Sampler, images: np.ndarray, factor: float) -> np.ndarray:
    """(n_stars, 4, n_pixels): a unit star, its derivatives in x and y, and a unit sky."""
    count, ny = sampler.rows.shape[:2]
    down, across = (derivative_matrix(n, factor) for n in images.shape[-2:])
    directions = np.ones((count, 4, ny, sampler.columns.shape[1]), np.float32)
    rows, columns = sampler.rows @ images, images @ sampler.columns.mT
    np.matmul(rows, sampler.columns.mT, out=directions[:, FLUX])
    np.matmul(_times(rows, across.T), sampler.columns.mT, out=directions[:, X])
    np.matmul(_times(sampler.rows, down), columns, out=directions[:, Y])
    return directions.reshape(count, 4, -1)


class StarBlock:
    """Some of the stars, with the current estimates of what belongs to each alone.

    With `trim`, so many pixels are left off each edge of their stamps. `known` are the fine images
    of the stars' prior, if they have one.
    """

    def __init__(
        self,
        stars: Observations,
        part: np.ndarray | slice,
        basis: RingBasis,
        trim: int = 0,
        known: np.ndarray | None = None,
    ) -> None:
        self.part, self.basis, self._trim = part, basis, trim
        self.shape = tuple(n - 2 * trim for n in stars.stamps.shape[1:])
        self._fine_shape = (basis.samples_across(max(self.shape)),) * 2
        count = len(stars.flux[part])
        self.data = central(stars.stamps, self.shape)[part].reshape(count, -1)
        self.sky_variance = central(stars.sky_variance, self.shape)[part].reshape(count, -1)
        self.inverse_gain = stars.inverse_gain[part, None].astype(np.float32)
        self.start = stars.offsets[part]
        self.reach = position_reach(stars.fwhm)
        self.first_flux = stars.flux[part]
        self.flux, self.offsets = self.first_flux.copy(), self.start.copy()
        self.sky = np.zeros(count)
        self.trust, self.kept = np.ones(count), np.ones(count, bool)
        self._known = np.zeros((0, basis.size, basis.size), np.float32) if known is None else known
        self._known_weights = (
            stars.prior.weight_map(stars.points[part]) if stars.prior else np.zeros((count, 0))
        )
        #: Second moments, as for `moment_directions`: a companion's, and the position's error's.
        self.companion, self._centring = np.zeros((2, count, 3))
        self._last_slopes: np.ndarray | None = None
        self.leverage = self.weight = self.residual = np.zeros_like(self.data)

    def without(self, held_out: np.ndarray) -> StarBlock:
        """A copy in which the stars marked `held_out` have no say."""
        other, kept = copy.copy(self), ~held_out[self.part]
        if not kept.all():
            other.kept, other.information = kept, self.information * kept
            other.weight, other._whitening, other._sky_pull = (
                a * kept[:, None] for a in (self.weight, self._whitening, self._sky_pull)
            )
        return other

    def sample(self, drawn: np.ndarray) -> StarBlock:
        """The stars marked `drawn`, with no more than `hessian` needs."""
        other, own = copy.copy(self), drawn[self.part]
        for name in ("part", "flux", "_whitening", "_projector", "_columns"):
            setattr(other, name, getattr(self, name)[own])
        other.sampler = Sampler(self.sampler.rows[own], self.sampler.columns[own])
        return other

    def _scaled(self, weights: np.ndarray) -> np.ndarray:
        return (weights[self.part] * self.flux[:, None]).astype(np.float32)

    def _images(self, weights: np.ndarray, components: np.ndarray) -> np.ndarray:
        components = central(components, self._fine_shape)
        images = weights @ components.reshape(len(components), -1)
        return images.reshape(-1, *components.shape[1:])

    def _moment_directions(self, components: np.ndarray) -> np.ndarray:
        return moment_directions(components[0] + self._known[:1].sum(0), self.basis.factor)

    def evaluate(self, components: np.ndarray, weights: np.ndarray) -> float:
        """Draw the model at the current offsets; give the chi-square by which it has moved."""
        factor = self.basis.factor
        self.sampler = Sampler.at(self.offsets, self.shape, self._fine_shape, factor, flat_kernel)
        self._columns = np.ascontiguousarray(self.sampler.columns.mT)
        # A fitted position follows the noise, so that a star about it is sharper than the PSF, by
        # the position's covariance. To model that is to marginalise it (Cox & Snell 1968).
        moments = self.companion - self._centring
        amounts = np.c_[weights[self.part], self._known_weights, moments] * self.flux[:, None]
        terms = np.concatenate([components, self._known, self._moment_directions(components)])
        images = self._images(amounts.astype(np.float32), terms)
        self.directions = star_directions(self.sampler, images, factor)
        self.model = self.directions[:, FLUX].clip(0, np.inf)
        before = self.residual
        self.residual = self.data - self.directions[:, FLUX] - self.sky[:, None].astype(np.float32)
        return float(np.sum(self.weight * (self.residual - before) ** 2))

    def sigmas(self, noise: Noise) -> np.ndarray:
        """(n_stars, ny, nx) residuals in units of the expected noise; 0 where masked."""
        variance = noise.variance(self.sky_variance, self.inverse_gain, self.model)
        return (self.residual / np.sqrt(variance)).reshape(-1, *self.shape)

    def weigh(self, noise: Noise, robust: bool, prior_precision: np.ndarray) -> None:
        """Set the pixels' weights, and the projector that frees each star's own parameters.

        `prior_precision` holds the inverse variances of a step in flux, x and y, and of the sky.
        """
        weight = 1 / noise.for_fitting(self.sky_variance, self.inverse_gain, self.model)
        if robust:
            lenient = noise.for_clipping(self.sky_variance, self.inverse_gain, self.model)
            sigmas = self.residual / np.sqrt(lenient)
            weight *= robust_pixel_weights(
                sigmas.reshape(-1, *self.shape), noise.correlation
            ).reshape(weight.shape)
        self.weight = weight * (self.trust * self.kept)[:, None].astype(np.float32)
        self._whitening = np.sqrt(self.weight)
        whitened = self.directions * self._whitening[:, None]
        normal = products(whitened, whitened)
        free_sky = np.diag(np.r_[prior_precision[:SKY], 1e-12])
        self.sky_precision = 1 / np.linalg.inv(normal + free_sky)[:, SKY, SKY]
        self._sky_prior_precision = prior_precision[SKY]
        self._root = np.linalg.inv(np.linalg.cholesky(normal + np.diag(prior_precision)))
        self._projector = self._root.astype(np.float32) @ whitened
        leverage = np.einsum("iap,iap->ip", self._projector, self._projector)
        self.leverage = leverage.clip(0, MAX_LEVERAGE, out=leverage)
        self._sky_pull = (self._root[:, :, SKY] * self.sky[:, None] * -prior_precision[SKY]).astype(
            "f4"
        )
        self.information = normal[:, FLUX, FLUX]
        # An outlier has little weight for its misfit, and is no less well placed for that
        (xx, xy), (_, yy) = (self._root.mT @ self._root)[:, X:SKY, X:SKY].transpose(1, 2, 0)
        self._centring = np.c_[xx + yy, xx - yy, 2 * xy] * (self.trust * self.kept)[:, None] / 2

    def _project(self, stamps: np.ndarray, pull: np.ndarray | float = 0.0) -> np.ndarray:
        """Weighted `stamps`, less what the stars' own parameters can take up."""
        whitened = stamps * self._whitening
        along = (self._projector @ whitened[:, :, None])[:, :, 0] + pull
        whitened -= (along[:, None] @ self._projector)[:, 0]
        whitened *= self._whitening
        return whitened

    def _spread(self, stamps: np.ndarray) -> np.ndarray:
        return self.sampler.adjoint(stamps.reshape(-1, *self.shape)).reshape(len(stamps), -1)

    def _draw(self, weights: np.ndarray, components: np.ndarray) -> np.ndarray:
        stamps = self.sampler.rows @ self._images(weights, components) @ self._columns
        return stamps.reshape(len(stamps), -1)

    def _padded(self, images: np.ndarray) -> np.ndarray:
        """Flat fine images of this block, on the whole grid."""
        if self._fine_shape[0] == self.basis.size:
            return images.reshape(-1, *self._fine_shape)
        whole = np.zeros((len(images), self.basis.size, self.basis.size), np.float32)
        central(whole, self._fine_shape)[:] = images.reshape(-1, *self._fine_shape)
        return whole

    def _slopes(self) -> np.ndarray:
        """(n_stars, n_samples) gradient of each star's log likelihood in its own fine PSF."""
        pulled = self._project(self.residual, self._sky_pull)
        return self._spread(pulled * self.flux[:, None].astype(np.float32))

    def scores(self, images: np.ndarray) -> np.ndarray:
        """(n_stars, n_images) gradient of each star's log likelihood along each fine image."""
        self._last_slopes = self._slopes()  # the gradient is asked for next
        return self._last_slopes @ central(images, self._fine_shape).reshape(len(images), -1).T

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of the log likelihood in the components."""
        slopes = self._slopes() if self._last_slopes is None else self._last_slopes
        self._last_slopes = None
        return self._padded(weights[self.part].T.astype(np.float32) @ slopes)

    def hessian(self, components: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The least-squares Hessian in the components, applied to `components`."""
        scaled = self._scaled(weights)
        return self._padded(scaled.T @ self._spread(self._project(self._draw(scaled, components))))

    def pixel_weights(self, squares: np.ndarray) -> np.ndarray:
        """The stamps' weights, summed with each column of `squares`, on the untrimmed stamp."""
        sums = (squares[self.part].T * self.flux**2).astype(np.float32) @ self.weight
        edges = (0, 0), (self._trim,) * 2, (self._trim,) * 2
        return np.pad(sums.reshape(-1, *self.shape).astype(float), edges)

    def weight_likelihood(
        self, components: np.ndarray, step: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each star's Fisher matrix and gradient in its weights, after a `step` in components."""
        components = central(components, self._fine_shape)
        count, n = len(self.data), len(components) - 1
        left = (self.residual - self._draw(self._scaled(weights), step)) * self._whitening
        # With the components side by side, each star's products are few and large
        (ny, nx), samples = self.shape, components.shape[-1]
        beside = components[1:].swapaxes(0, 1).reshape(samples, -1)
        whitening = self._whitening.reshape(count, 1, ny, nx)
        along, gram = np.empty((count, 4, n + 1)), np.empty((count, n + 1, n + 1))
        for part in blocks(count, (n + 1) * ny * samples):
            rows = _times(self.sampler.rows[part], beside)
            drawn = rows.reshape(len(rows), ny * n, samples) @ self._columns[part]
            design = np.empty((len(rows), n + 1, ny, nx), np.float32)
            drawn = drawn.reshape(len(rows), ny, n, nx).swapaxes(1, 2)
            np.multiply(drawn, whitening[part], out=design[:, :n])
            flat = design.reshape(len(rows), n + 1, -1)
            flat[:, n] = left[part]
            along[part], gram[part] = products(self._projector[part], flat), products(flat, flat)
        scale = np.c_[np.tile(self.flux[:, None], n), np.ones(count)]
        self._along = along * scale[:, None]
        self._along[:, :, n] += self._sky_pull
        gram = gram * scale[:, None] * scale[:, :, None] - self._along.mT @ self._along
        return gram[:, :n, :n], gram[:, :n, n]

    def residual_moments(
        self, components: np.ndarray, strays: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(n_stars, 3) second moments beyond the smooth field's, and their variances.

        `strays` are the stars' weights less those of that field.
        """
        directions = np.r_[components[:1], self._moment_directions(components)]
        fisher, gradient = self.weight_likelihood(directions, components, -strays)
        ridge = 1e-6 * np.einsum("ikk->i", fisher) + 1e-6  # a masked star may lack a direction
        covariance = np.linalg.inv(fisher + ridge[:, None, None] * np.eye(3))
        moments = self.companion + (covariance @ gradient[..., None])[..., 0]
        return moments, np.einsum("ikk->ik", covariance)

    def move(self, weight_step: np.ndarray) -> None:
        """Take the step in flux, position and sky that goes with a step in the weights."""
        left = self._along @ np.c_[-weight_step[self.part], np.ones(len(self.data))][:, :, None]
        self._take_step(left)

    def refit_alone(self) -> None:
        """Take a step in flux, position and sky under the model as it is."""
        whitened = self.residual * self._whitening
        self._take_step(self._projector @ whitened[:, :, None] + self._sky_pull[:, :, None])

    def _take_step(self, left: np.ndarray) -> None:
        step = (self._root.mT @ left)[:, :, 0]
        self.flux = np.maximum(
            self.flux * (1 + step[:, FLUX].clip(*_FLUX_STEP_BOUNDS)),
            _MIN_FLUX_RATIO * self.first_flux,
        )
        moved = self.offsets + step[:, [X, Y]].clip(-self.reach / 3, self.reach / 3)
        self.offsets = np.clip(moved, self.start - self.reach, self.start + self.reach)
        self.sky = self.sky + step[:, SKY]
        self.own_sky = self.sky * (
            1 + self._sky_prior_precision / self.sky_precision
        )  # with no prior
