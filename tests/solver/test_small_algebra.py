"""The quick forms of order statistics, non-negative fits and bumps, against the plain ones."""

import numpy as np
import pytest
from astropy.stats import mad_std
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from rca_astro.numerics.medians import lower_quantile, median, nan_median, robust_sigma
from rca_astro.numerics.nonnegative import nonnegative_fit
from rca_astro.numerics.weightmap import bumps
from rca_astro.solver.default.sparsity import Features

seeds = st.integers(0, 2**16)


@given(st.integers(1, 40), st.floats(0, 1), seeds)
def test_order_statistics(count, share, seed):
    values = np.random.default_rng(seed).normal(size=(3, count)).round(1)  # with ties
    before = values.copy()
    assert_allclose(median(values), np.median(values, 1))
    assert_array_equal(lower_quantile(values, share), np.quantile(values, share, 1, method="lower"))
    assert robust_sigma(values) == pytest.approx(mad_std(values))
    assert_array_equal(values, before)


@given(st.integers(1, 12), seeds)
def test_medians_without_nan(count, seed):
    values = np.random.default_rng(seed).normal(size=(2, 5, count))
    values[values > 0.3] = np.nan
    assert_allclose(nan_median(values), np.ma.median(np.ma.masked_invalid(values), 2).filled(0))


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


@given(st.integers(1, 4), st.booleans(), seeds)
def test_nonnegative_fit(count, with_blank, seed):
    rng = np.random.default_rng(seed)
    terms = rng.normal(size=(count, 12)) * 10.0 ** rng.integers(-6, 7, (count, 1))
    terms[0] *= not with_blank
    target = rng.normal(size=12)
    found = nonnegative_fit(terms, target)
    assert found.min() >= 0
    assert_allclose(found @ terms, nnls(terms.T, target)[0] @ terms, atol=1e-6)


@given(st.integers(0, 4), seeds)
def test_bumps_are_gaussians(axes, seed):
    rng = np.random.default_rng(seed)
    centres, sharpness = rng.integers(0, 3, (2, 20, axes)) * 0.7  # shared, as on a lattice
    points = rng.normal(size=(5, axes))
    squares = np.sum(((points[:, None] - centres) * sharpness) ** 2, -1)
    assert_allclose(bumps(points, centres, sharpness), np.exp(-squares / 2), atol=1e-14)
