"""The quick forms of features and bumps, against the plain ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rca_astro.numerics.weightmap import bumps
from rca_astro.solver.default.sparsity import Features

seeds = st.integers(0, 2**16)


@given(st.integers(1, 5), seeds)
def test_separable_features_are_their_full_table(orders, seed):
    rng = np.random.default_rng(seed)
    by_order, by_atom = rng.normal(size=(6, 5)), rng.normal(size=(3, 7))[rng.integers(0, 3, 6)]
    features = Features(list(zip(by_order, by_atom, strict=True)))
    table = (by_order[:, :orders, None] * by_atom[:, None]).reshape(6, -1)
    amounts, weight = rng.normal(size=6), rng.random((orders, 7))
    assert_allclose(features.combined(amounts, orders).ravel(), amounts @ table, atol=1e-12)
    assert_allclose(features.sums(weight), table @ weight.ravel(), atol=1e-12)
    assert_allclose(features.products(weight), table * weight.ravel() @ table.T, atol=1e-3)


@given(st.integers(0, 4), seeds)
def test_bumps_are_gaussians(axes, seed):
    rng = np.random.default_rng(seed)
    centres, sharpness = rng.integers(0, 3, (2, 20, axes)) * 0.7  # shared, as on a lattice
    points = rng.normal(size=(5, axes))
    squares = np.sum(((points[:, None] - centres) * sharpness) ** 2, -1)
    assert_allclose(bumps(points, centres, sharpness), np.exp(-squares / 2), atol=1e-14)
