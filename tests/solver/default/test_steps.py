"""The pieces of the default solver, against dense solves and known truths."""

import galsim
import numpy as np
import pytest

from rca_astro.numerics.moments import shape_gradients
from rca_astro.solver.alternation import Observations
from rca_astro.solver.default.components import _refine
from rca_astro.solver.default.priors import Priors
from rca_astro.solver.default.rings import RingBasis
from rca_astro.solver.default.sparsity import WaveletPrior
from rca_astro.solver.default.starblock import StarBlock
from rca_astro.solver.default.starset import faint_stars
from rca_astro.solver.default.weights import Weights
from rca_astro.solver.harmonics import Dictionary
from rca_astro.solver.noise import Noise, correlation, sky_variance
from rca_astro.solver.regression import Regression


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_conjugate_gradients_match_a_dense_solve(rng):
    a, b = rng.normal(size=(2, 12, 30))
    inverse, extra, right = np.linalg.inv(a @ a.T), b @ b.T, rng.normal(size=12)
    solution = np.zeros(12)
    _refine(solution, right, lambda x: x @ extra, inverse, 1e-20)
    np.testing.assert_allclose(solution, np.linalg.solve(a @ a.T + extra, right), atol=1e-8)


def test_block_hessian_is_least_squares_with_each_stars_parameters_free(rng):
    basis = RingBasis((9, 9), 1.0)
    stamps = rng.normal(size=(2, 9, 9)).astype(np.float32)
    variance = rng.uniform(1, 2, stamps.shape).astype(np.float32)
    offsets, flux = rng.uniform(-0.5, 0.5, (2, 2)), np.array([30.0, 50.0])
    stars = Observations(stamps, variance, np.zeros(2), offsets, flux, 2.0, offsets)
    y, x = (np.indices((basis.size,) * 2) - basis.size // 2) / 2
    block = StarBlock(stars, slice(None), basis)
    block.evaluate(np.exp(-(x * x + y * y) / 2)[None].astype(np.float32), np.ones((2, 1)))
    block.weigh(Noise(floor=0.0), False, np.full(4, 1e-9))
    change = rng.normal(size=(1, basis.size, basis.size)).astype(np.float32)

    expected = 0.0
    for i, drawn in enumerate(block.sampler.forward(change[0])):
        sigma = np.sqrt(variance[i].ravel())
        own = (block.directions[i] / sigma).T.astype(float)
        expected += np.linalg.lstsq(own, flux[i] * drawn.ravel() / sigma)[1][0]
    found = np.vdot(change, block.hessian(change, np.ones((2, 1))))
    assert found == pytest.approx(expected, rel=1e-4)


def test_reweighting_keeps_a_sparse_signal_and_removes_the_noise(rng):
    basis = RingBasis((15, 15), 1.0)
    prior = WaveletPrior(basis, 1.6, Priors(), mean=False)
    _, scales, radii = basis.wavelets()
    truth = basis.zeros(1)[0, :9]
    truth[2, 0] = 200 * prior.atoms[2][:, (scales == 3) & (radii < 2)].sum(1)
    data = truth + rng.normal(size=truth.shape)
    hessian = np.tile(np.eye(truth.shape[-1]), (9, 1, 1))
    parameters = centre = np.zeros(len(prior.spread))
    for _ in range(8):
        parameters, posterior = prior.reweight(parameters, centre, hessian, data, 0 * hessian, 1)
    assert np.sum((posterior.mean - truth) ** 2) < 0.2 * np.sum((data - truth) ** 2)
    assert np.vdot(posterior.mean, truth) / np.vdot(truth, truth) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("depth", [1e-2, 1, 1e4])
def test_the_modes_that_reweighting_leaves_out_do_not_matter(rng, depth):
    basis = RingBasis((25, 25), 1.0)
    prior = WaveletPrior(basis, 1.6, Priors(), mean=False)
    hessian = basis.curvature(depth * rng.uniform(0.5, 1, (25, 25)), 9)
    parameters = np.zeros(len(prior.spread))
    covariance = prior.covariance(prior.variances(parameters, 9))
    values, vectors = np.linalg.eigh(hessian @ covariance @ hessian + hessian)
    data = rng.normal(size=(9, 2, len(values[0]))) * np.sqrt(values.clip(0))[:, None] @ vectors.mT
    _, found = prior.reweight(parameters, parameters, hessian, data, 0 * hessian, 0)

    damping = np.linalg.inv(np.eye(len(values[0])) + hessian @ covariance)
    error = found.mean - data @ (covariance @ damping)
    assert np.vdot(error, error @ hessian) < 0.1  # chi-square
    assert np.linalg.matrix_rank(found.covariance).max() < len(values[0])


def test_a_few_very_bright_sources_leave_the_other_stamps_whole():
    def trimmed(flux):
        stamps, xy = np.ones((len(flux), 25, 25), np.float32), np.zeros((len(flux), 2))
        return faint_stars(Observations(stamps, stamps, 0 * flux, xy, flux, 2.0, xy))[0].sum()

    assert trimmed(np.r_[np.full(3, 1e6), np.full(200, 1e3)]) == 0
    assert trimmed(np.r_[np.full(30, 1e6), np.full(200, 1e3)]) == 200


def test_harmonics_reproduce_their_graphs_and_extend_to_any_point(rng):
    points = np.c_[rng.uniform(0, 3000, 300), rng.uniform(0, 1000, 300), rng.normal(size=300)]
    dictionary = Dictionary(points)
    for graph in dictionary.graphs:
        distance = (points[:, None] - points) * graph.sharpness
        kernel = np.exp(-0.5 * np.sum(distance**2, -1))
        np.testing.assert_allclose(graph.harmonics @ graph.harmonics.T, kernel, atol=0.05)
    coefficients = rng.normal(size=(len(dictionary.harmonics), 2))
    found = dictionary.weight_map(coefficients)(points)
    np.testing.assert_allclose(found, dictionary.harmonics.T @ coefficients, atol=1e-6)


def test_regression_is_a_gaussian_process(rng):
    dictionary = Dictionary(rng.uniform(0, 1, (60, 2)))
    levels = np.r_[np.zeros(len(dictionary.graphs)), -2.0]
    precision, measured = rng.uniform(5, 20, 60), rng.normal(size=60)
    regression = Regression(dictionary, levels, precision)
    harmonics = dictionary.harmonics[regression.live]
    kernel = harmonics.T @ harmonics
    expected = kernel @ np.linalg.solve(kernel + np.diag(1 / precision + np.exp(-2)), measured)
    np.testing.assert_allclose(regression.solve(measured)[1], expected, atol=1e-8)


@pytest.mark.parametrize("ripple", [0.0, 0.5])
def test_weights_tell_fine_structure_from_scatter(rng, ripple):
    points = rng.uniform(0, 1, (500, 2))
    truth = points[:, 0] + ripple * np.sin(12 * points[:, 0]) * np.cos(9 * points[:, 1])
    measured = truth + rng.normal(0, 0.2, 500)  # twenty times the stated noise
    weights = Weights(Dictionary(points), Priors())
    weights.add(np.zeros((len(weights.coefficients), 1)))
    fisher = np.full((500, 1, 1), 1e4)
    for _ in range(6):
        weights.update(fisher, 1e4 * (measured[:, None] - weights.values), np.zeros((500, 1)), 1)
    smooth = weights.dictionary.harmonics.T @ weights.coefficients[:, 0]
    assert np.std(smooth - truth) < (0.09 if ripple else 0.03)
    assert np.exp(weights.levels[0, -1] / 2) == pytest.approx(0.2, rel=0.1)


def test_noise_terms_are_recovered_among_outliers(rng):
    model, sky = np.exp(rng.uniform(-3, 9, 40_000)), np.ones(40_000)
    squares = rng.normal(size=model.size) ** 2 * (2.0 + 0.5 * model + (0.03 * model) ** 2)
    squares[::100] *= 1e4
    noise = Noise().refit(np.array([squares, sky, 0.2 * sky, model]), True)
    assert (noise.sky, noise.photons, noise.floor) == pytest.approx((2.0, 0.3, 0.03), rel=0.1)


def test_correlation_of_resampled_noise(rng):
    white = rng.normal(size=(200, 21, 22))
    assert correlation(white) == pytest.approx(1, abs=0.05)
    assert correlation(white[..., 1:] + white[..., :-1]) == pytest.approx(5 / 3, rel=0.06)


def test_sky_variance_leaves_out_the_wings(rng):
    flux, precision = rng.uniform(1, 100, 1000), np.full(1000, 100.0)
    sky = 0.05 * flux + rng.normal(0, 0.1, 1000)
    assert sky_variance(sky, precision, flux) < 2e-3
    assert 0.5 < sky_variance(sky + rng.normal(size=1000), precision, flux) < 2


def test_shape_gradients_match_galsim():
    def draw(profile):
        return profile.drawImage(nx=61, ny=61, scale=1).array.astype(float)

    def shape(image):
        found = galsim.Image(image, scale=1).FindAdaptiveMom()
        return np.array([2 * np.log(found.moments_sigma), found.observed_e1, found.observed_e2])

    moffat = galsim.Moffat(beta=2.5, fwhm=6)
    before, after = draw(moffat), draw(moffat.dilate(1.004).shear(e1=0.01, e2=-0.005))
    found = np.sum(shape_gradients(before, 3.0) * (after - before), (1, 2))
    np.testing.assert_allclose(found, shape(after) - shape(before), rtol=0.03)
