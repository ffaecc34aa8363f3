import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from rca_astro.solver.published import notch

POINTS = np.random.default_rng(0).uniform(0, 100, (40, 2))
DISTANCES = notch.star_distances(POINTS)


@pytest.mark.parametrize(("e", "a"), [(1, 1), (2.5, 0.25), (3, 2), (1.5, 0)])
def test_matrix_gives_the_papers_penalty_and_harmonics_diagonalise_it(e, a):
    v = np.random.default_rng(1).normal(size=40)
    penalty = sum(
        sum((a * v[k] - v[i]) / DISTANCES[k, i] ** e for i in range(40) if i != k) ** 2
        for k in range(40)
    )
    p = notch.notch_matrix(DISTANCES, e, a)
    assert_allclose(np.sum((p @ v) ** 2), penalty)

    basis, values = notch.harmonics(DISTANCES, e, a), np.linalg.eigvalsh(p.T @ p)
    assert_allclose(basis @ basis.T, np.eye(40), atol=1e-6)
    assert_allclose(basis @ p.T @ p @ basis.T, np.diag(values), atol=1e-6 * values.max())


def test_harmonics_of_a_regular_line_are_cosines():
    x = np.arange(31.0)
    basis = notch.harmonics(notch.star_distances(np.c_[x, 0 * x]), 4, 1)
    cosines = np.cos(np.pi * np.arange(8)[:, None] * (x + 0.5) / 31)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    assert np.abs(np.sum(basis[:8] * cosines, 1)).min() > 0.995


def test_harmonics_of_a_regular_grid_are_products_of_cosines():
    y, x = np.indices((9, 12)).reshape(2, -1)
    basis = notch.harmonics(notch.star_distances(np.c_[x, y]), 5, 1)
    orders = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)]
    for (i, j), harmonic in zip(orders, basis, strict=False):
        cosine = np.cos(np.pi * i * (x + 0.5) / 12) * np.cos(np.pi * j * (y + 0.5) / 9)
        assert abs(harmonic @ cosine) / np.linalg.norm(cosine) > 0.99


def test_the_graph_falls_apart_just_past_the_bound():
    distances = notch.star_distances(np.r_[POINTS, POINTS[:5] + 120])
    bound = notch.connectivity_bound(distances)
    pieces = [
        connected_components(distances**-e >= notch.WEAKEST_LINK)[0]
        for e in (0.99 * bound, 1.01 * bound)
    ]
    assert pieces == [1, 2]
    exponents = np.unique([e for e, _ in notch.parameter_grid(distances)])
    assert_allclose(np.log(exponents), np.linspace(0, np.log(bound), notch.N_EXPONENTS))


def test_greedy_choice_is_the_papers_with_one_harmonic_removed_at_a_time():
    rng = np.random.default_rng(2)
    images = np.c_[np.full(40, 9), np.sin(POINTS / 30), rng.normal(0, 0.1, (40, 4))]
    found = notch.choose_dictionary(images, POINTS, 5)

    everything = np.vstack(
        [notch.harmonics(DISTANCES, *p) for p in notch.parameter_grid(DISTANCES)]
    )
    residual = images.T
    for row, pair in zip(found.first_weights, found.parameters, strict=True):
        best = np.linalg.norm(residual @ everything.T, axis=0).max()
        assert_allclose(np.linalg.norm(residual @ row), best, rtol=1e-4)
        assert_allclose(np.abs(notch.harmonics(DISTANCES, *pair) @ row).max(), 1, rtol=1e-5)
        assert_allclose(np.abs(found.atoms @ row).max(), 1, rtol=1e-5)
        residual = residual - np.outer(residual @ row, row)
    assert found.atoms.shape == (40 * len(set(found.parameters)), 40)
    assert linalg.subspace_angles(found.first_weights.T, images[:, :3]).max() < 0.6
