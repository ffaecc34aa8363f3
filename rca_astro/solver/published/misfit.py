"""The data term, half the squared norm of Y - F(SA), and how noise passes through it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.sampling import Sampler


def combine(weights: np.ndarray, images: np.ndarray) -> np.ndarray:
    """(m, ny, nx) sums of (n, ny, nx) `images` with (n, m) `weights`: the paper's SA."""
    return np.tensordot(weights, images, (0, 0))


@dataclass(frozen=True)
class Misfit:
    """Stars scaled to unit flux, each pixel counting by its `precision`."""

    sampler: Sampler
    stamps: np.ndarray  # (n_stars, ny, nx): Y
    precision: np.ndarray  # like stamps; 0 where masked
    variance: np.ndarray  # like stamps; finite

    def residuals(self, psfs: np.ndarray) -> np.ndarray:
        """What one fine image for each star leaves of the stamps, times the root of `precision`."""
        return np.sqrt(self.precision) * (self.stamps - self.sampler.forward(psfs))

    def __call__(self, psfs: np.ndarray) -> float:
        """The misfit of those images."""
        return float(np.sum(self.residuals(psfs) ** 2, dtype=float) / 2)

    def gradient(self, psfs: np.ndarray) -> np.ndarray:
        """Its gradient with respect to those images."""
        return self.sampler.adjoint(self.precision * (self.sampler.forward(psfs) - self.stamps))

    def hessian(self, psfs: np.ndarray) -> np.ndarray:
        """Its Hessian, applied to those images."""
        return self.sampler.adjoint(self.precision * self.sampler.forward(psfs))

    def gradient_variance(self, weights: np.ndarray) -> np.ndarray:
        """The variance that the noise gives its gradient with respect to the components."""
        squared = Sampler(self.sampler.rows**2, self.sampler.columns**2)
        variance = self.precision * (self.precision * self.variance)
        return combine(weights.T**2, squared.adjoint(variance))

    def normal_equations(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G (n_stars, r, r) and b (n_stars, r): a star's misfit is a.G.a / 2 - b.a + constant."""
        root = np.sqrt(self.precision)
        design = np.stack([root * self.sampler.forward(image) for image in components], 1)
        design = design.reshape(*design.shape[:2], -1)
        data = (root * self.stamps).reshape(len(root), -1, 1)
        return (design @ design.mT).astype(float), (design @ data)[..., 0].astype(float)
