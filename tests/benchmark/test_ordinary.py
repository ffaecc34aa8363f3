"""The judge of random frames, on catalogues that are made from the truth."""

import numpy as np
from astropy.table import Table, vstack

from rca_astro.benchmark.experiments.ordinary import faults, make_frame


def test_each_fault_of_a_catalogue_is_named():
    frame, rng = make_frame(3), np.random.default_rng(0)
    truth = frame.sources
    flux = truth["flux"] * rng.normal(1, 0.01, len(truth))
    right = Table({"x_fit": truth["x"], "y_fit": truth["y"], "flux_fit": flux, "flux_total": flux})
    right["flux_err"], right["flags"] = 0.01 * flux, 0
    assert faults(frame, right) == []
    assert faults(frame, right[::2]) == ["stars lost"]

    shifted, bright = right.copy(), right.copy()
    shifted["x_fit"] += 20
    bright["flux_total"] *= 1.05
    assert faults(frame, vstack([right, shifted])) == ["false rows"]
    assert faults(frame, bright) == ["flux scale"]
