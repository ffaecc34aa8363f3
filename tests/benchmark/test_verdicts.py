import numpy as np
import pytest

from rca_astro import PSFField
from rca_astro.benchmark.experiments import verdict_frames as frames
from rca_astro.benchmark.experiments.verdicts import make_frame, size_error, trial
from rca_astro.numerics.weightmap import WeightMap


@pytest.mark.parametrize(("width", "error"), [(0.0, 0.0), (0.2, 1 - 1 / 1.2**2)])
def test_size_error_is_that_of_the_worst_tenth(width, error):
    frame = frames.MoffatFrame(np.random.default_rng(0), 100, lambda x, y: 3 + 0.6 * (x < width))
    field = PSFField(frame.true_psf(90, 50, 24, 2)[None], WeightMap.constant([1.0]), 2)
    assert size_error(field, frame) == pytest.approx(error, abs=0.005)


@pytest.mark.parametrize("kind", frames.BENIGN + frames.MISLEADING)
def test_frames_follow_their_seed(kind):
    first, again, other = (make_frame(kind, seed).observe() for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.isfinite(first).all() and not np.array_equal(first, other)


@pytest.mark.slow
@pytest.mark.parametrize("kind", frames.MISLEADING)
def test_no_wrong_model_is_called_good(kind):
    row = trial(kind, 0)
    assert (row["model"], row["verdict"]) != ("wrong", "good"), row["summary"]


@pytest.mark.parametrize("n_seeds", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_on_a_plate_the_bound_allows_for_the_swelling_of_the_stars_in_use(n_seeds):
    rows = [trial(frames.plate, seed) for seed in range(n_seeds)]
    assert ("wrong", "good") not in [(row["model"], row["verdict"]) for row in rows]
    assert sum(row["size_error"] < row["size_bound"] for row in rows) >= int(0.8 * n_seeds)
