import sys

import numpy as np
import pytest

from rca_astro import RCAWarning
from rca_astro.diagnostics.rho import rho_statistics


def test_uniform_residuals_give_their_products(gaussian_field, gaussian_stars, validated):
    pytest.importorskip("treecorr")
    truth = {"e1": 0.1 + 0.02, "e2": 0.01, "size": 0.02}
    stars = gaussian_stars(200, 3.0, flux=1e6, change=lambda _: truth)
    with pytest.warns(RCAWarning):
        rho = rho_statistics(validated(gaussian_field(3.0, e1=0.1), stars))
    e, de, q = 0.1, 0.02 + 0.01j, 0.1 * 0.02
    for number, value in enumerate([abs(de) ** 2, e * de.real, q * q, de.real * q, e * q], 1):
        np.testing.assert_allclose(rho[f"rho{number}"], value, rtol=0.1)
    assert 0.98 < rho["n_pairs"].sum() / (50 * 49 / 2) <= 1


def test_says_what_is_missing(gaussian_field, gaussian_stars, validated, monkeypatch):
    with pytest.raises(ValueError, match="not validated"):
        rho_statistics(gaussian_field())
    with pytest.raises(ValueError, match="single star"):
        rho_statistics(validated(gaussian_field(), gaussian_stars(1)))
    monkeypatch.setitem(sys.modules, "treecorr", None)
    with pytest.raises(ImportError, match="pip install treecorr"):
        rho_statistics(validated(gaussian_field(), gaussian_stars(20)))
