from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from rca_astro.solver.published import components
from rca_astro.solver.published.misfit import combine
from rca_astro.solver.published.starlet import Starlet


@given(st.tuples(st.integers(3, 6), st.integers(3, 6)), st.integers(1, 3), st.integers(0, 9))
def test_misfit_agrees_with_dense_matrices(small_problem, dense_operator, stamp, factor, seed):
    misfit, weights, shape = small_problem(4, stamp, factor, seed)
    images = np.random.default_rng(seed).normal(size=(2, *shape))
    matrix, precision = dense_operator(misfit.sampler, weights), misfit.precision.ravel()
    psfs, model = combine(weights, images), matrix @ images.ravel()
    residual = model - misfit.stamps.ravel()

    assert_allclose(misfit(psfs), precision @ residual**2 / 2, rtol=1e-5)
    for found, wanted in [
        (combine(weights.T, misfit.gradient(psfs)), (precision * residual) @ matrix),
        (combine(weights.T, misfit.hessian(psfs)), (precision * model) @ matrix),
        (misfit.gradient_variance(weights), precision**2 * misfit.variance.ravel() @ matrix**2),
    ]:
        assert_allclose(found.ravel(), wanted, atol=1e-4)

    gram, target = misfit.normal_equations(images)
    quadratic = np.einsum("ik,kij,jk", weights, gram, weights) / 2 - np.sum(target.T * weights)
    assert_allclose(quadratic + misfit(0 * psfs), misfit(psfs), rtol=1e-5)


# Through the starlet the paper takes the fine pixels for independent, which is exact for M = I.
@pytest.mark.parametrize(("factor", "n_scales", "rtol"), [(2, 0, 0.1), (1, 2, 0.1), (2, 2, 0.2)])
def test_propagated_noise_against_monte_carlo(small_problem, factor, n_scales, rtol):
    misfit, weights, shape = small_problem(60, (7, 7), factor)
    if factor == 1:
        identity = np.broadcast_to(np.eye(7, dtype=np.float32), (60, 7, 7))
        misfit = replace(misfit, sampler=replace(misfit.sampler, rows=identity, columns=identity))
    starlet = Starlet(shape, n_scales) if n_scales else None
    rng, draws = np.random.default_rng(0), []
    for _ in range(1000):
        noise = np.sqrt(misfit.variance) * rng.standard_normal(misfit.stamps.shape, np.float32)
        gradient = combine(weights.T, misfit.sampler.adjoint(misfit.precision * noise))
        draws.append(starlet.forward(gradient) if starlet else gradient)
    ratio = components.propagated_noise(misfit, weights, starlet) / np.std(draws, 0)
    assert np.median(ratio) == pytest.approx(1, abs=rtol / 3)
    assert_allclose(ratio, 1, rtol=rtol)


@pytest.mark.parametrize("n_scales", [0, 1])
def test_condat_vu_against_a_quadratic_programme(small_problem, dense_operator, n_scales):
    misfit, weights, shape = small_problem(16, (3, 2), 3, seed=3)
    starlet = Starlet(shape, n_scales) if n_scales else None
    thresholds = 0.5 * components.propagated_noise(misfit, weights, starlet)
    start = np.zeros((2, *shape), np.float32)
    found = components.CondatVu(misfit, weights, starlet, start).solve(thresholds, 4000, 1e-7)

    # The same problem for SLSQP, with a slack t >= |Phi s| for each coefficient.
    size, root = start[0].size, np.sqrt(misfit.precision.ravel())
    design, data = (
        root[:, None] * dense_operator(misfit.sampler, weights),
        root * misfit.stamps.ravel(),
    )
    phi = np.eye(size)
    if starlet:
        phi = starlet.forward(phi.reshape(size, *shape)).reshape(size, -1).T
    phi, w, n = np.kron(np.eye(2), phi), thresholds.ravel().astype(float), 2 * size
    # A PSF is linear in the second weight, so the two extreme stars stand for all.
    positive = np.kron(weights.T[[weights[1].argmin(), weights[1].argmax()]], np.eye(size))
    rows = np.block([[phi, np.eye(n)], [-phi, np.eye(n)], [positive, np.zeros((n, n))]])

    def cost(z):
        residual = design @ z[:n] - data
        return residual @ residual / 2 + w @ z[n:], np.r_[residual @ design, w]

    wanted = optimize.minimize(
        cost,
        np.zeros(2 * n),
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(rows, 0),
        options={"maxiter": 500, "ftol": 1e-9},
    )
    s = wanted.x[:n]
    assert np.any(np.abs(phi @ s) < 1e-6), "the l1 term must bite"
    assert np.any((np.abs(positive @ s) < 1e-6) & np.tile(s[:size] > 1e-3, 2))
    assert_allclose(found.ravel(), s, atol=2e-3 * s.max())
    assert combine(weights, found).min() > -1e-4 * s.max()


def test_reweighting_lessens_the_bias_and_keeps_noise_out(small_problem, monkeypatch):
    misfit, weights, shape = small_problem(60, (7, 7))
    start = np.zeros((2, *shape), np.float32)
    reweighted = components.solve_components(misfit, weights, None, start)[0]
    monkeypatch.setattr(components, "REWEIGHTINGS", 0)
    plain = components.solve_components(misfit, weights, None, start)[0]
    true_flux = 30 * 3 * np.pi
    assert abs(reweighted.sum() - true_flux) < 0.6 * abs(plain.sum() - true_flux)
    assert np.mean(reweighted[:2] == 0) > 0.9
