import numpy as np
import pytest

from rca_astro.numerics.sampling import Sampler, psf_shape
from rca_astro.solver.published.misfit import Misfit


@pytest.fixture(scope="session")
def small_problem():
    """Makes a misfit of shifted, decimated, noisy and partly masked blobs, and their weights."""

    def make(n_stars=12, stamp_shape=(5, 3), factor=2, seed=0):
        rng = np.random.default_rng(seed)
        shape = psf_shape(stamp_shape, factor)
        sampler = Sampler.at(rng.uniform(-0.5, 0.5, (n_stars, 2)), stamp_shape, shape, factor)
        y, x = np.indices(shape) - np.array(shape)[:, None, None] // 2
        blob = 30 * np.exp(-(x**2 + y**2) / 3)
        weights = np.stack([np.ones(n_stars), rng.uniform(-1, 1, n_stars)])
        clean = sampler.forward(np.tensordot(weights, [blob, 0.3 * x * blob], (0, 0)))
        variance = rng.uniform(0.5, 2, clean.shape)
        stamps = clean + np.sqrt(variance) * rng.normal(size=clean.shape)
        precision = rng.uniform(0.5, 1, clean.shape) * (rng.random(clean.shape) > 0.05)
        arrays = (array.astype(np.float32) for array in (stamps, precision, variance))
        return Misfit(sampler, *arrays), weights.astype(np.float32), shape

    return make


@pytest.fixture(scope="session")
def dense_operator():
    """Makes the matrix that takes flat components to all the stars' pixels."""

    def make(sampler, weights):
        stars = zip(weights.T, sampler.rows, sampler.columns, strict=True)
        blocks = [np.kron(a, np.kron(rows, columns)) for a, rows, columns in stars]
        return np.vstack(blocks).astype(float)

    return make
