import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from rca_astro.solver.published.weights import hard_thresholding, least_squares

N_STARS = 64
ATOMS = np.vstack([fft.dct(np.eye(N_STARS), norm="ortho", axis=0), np.eye(N_STARS)])


def normal_equations(weights, noise):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(N_STARS, 30, len(weights))) / np.sqrt(30)
    data = np.einsum("kpi,ik->kp", design, weights) + rng.normal(0, noise, (N_STARS, 30))
    return design, data, design.mT @ design, np.einsum("kpi,kp->ki", design, data)


def test_least_squares_fits_each_star_alone_even_a_degenerate_one():
    design, data, *_ = normal_equations(np.ones((3, N_STARS)), 1)
    design[0, :, 2] = design[0, :, 1]
    found = least_squares(design.mT @ design, np.einsum("kpi,kp->ki", design, data))
    wanted = [np.linalg.lstsq(a, b)[0] for a, b in zip(design, data, strict=True)]
    assert_allclose(found.T, wanted, atol=1e-9)


def test_sparse_codes_are_recovered_from_a_redundant_dictionary():
    codes = np.zeros((2, len(ATOMS)))
    codes[0, [0, 3, 70]], codes[1, [1, 2, 5]] = (900, -60, 40), (80, 50, -30)
    _, _, gram, target = normal_equations(codes @ ATOMS, 1)
    found = hard_thresholding(gram, target, ATOMS, tol=10)
    assert_allclose(found, codes, atol=4)
    assert np.count_nonzero(found, axis=1).max() <= 5  # it stopped when only noise was left

    def error(weights):
        return np.linalg.norm(weights - codes @ ATOMS)

    assert error(found @ ATOMS) < 0.6 * error(least_squares(gram, target))


@pytest.mark.parametrize("k", [0, 1, 3, 4, 15, 16, 50])
def test_the_support_grows_as_the_root_of_the_step(k):
    _, _, gram, target = normal_equations(np.zeros((2, N_STARS)), 1)
    codes = hard_thresholding(gram, target, ATOMS, tol=0, max_steps=k + 1)
    assert_array_equal(np.count_nonzero(codes, axis=1), int(np.sqrt(k) + 1))
