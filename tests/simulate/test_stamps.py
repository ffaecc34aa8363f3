import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.simulate import Telescope, simulate_stars

TELESCOPE = Telescope(shape=(300, 900))


def noiseless(stars, telescope=TELESCOPE):
    width, columns = stars.stamps.shape[1], stars.columns
    x, y = columns["x_true"], columns["y_true"]
    pixels = np.round(stars.positions).T[:, :, None] + np.arange(width) - width // 2
    unit = telescope.sample(x, y, *(pixels - np.array([x, y])[:, :, None]), **stars.coordinates)
    return unit * columns["flux_true"][:, None, None]


@pytest.mark.parametrize("width", [14, 21])
def test_stamps_have_the_papers_snr_about_the_nearest_pixel(width):
    stars = simulate_stars(TELESCOPE, 100, snr=25, stamp_size=width, wavelength=(600, 880))
    clean = noiseless(stars)
    assert np.mean(clean**2) / np.var(stars.stamps - clean) == pytest.approx(25, rel=0.03)
    assert np.std((stars.stamps - clean) / stars.error) == pytest.approx(1, abs=0.02)
    assert_allclose(stars.positions.T, [stars.columns[k] for k in ("x_true", "y_true")], atol=0.2)
    assert 800 < stars.positions[:, 0].max() < 900 and stars.positions[:, 1].max() < 300


def test_a_survey_has_many_faint_stars_and_photon_noise():
    stars = simulate_stars(TELESCOPE, 200, snr=None, sky=50)
    flux, clean = stars.columns["flux_true"], noiseless(stars)
    assert flux.min() >= 1e3 and np.median(flux) < 1e4 and flux.max() > 1e5
    pulls = (stars.stamps - clean) / np.sqrt(clean + 50)
    assert pulls.std() == pytest.approx(1, abs=0.02)
    assert pulls[clean > 500].std() == pytest.approx(1, abs=0.1)


def test_only_the_blended_stars_have_companions():
    stars = simulate_stars(TELESCOPE, 40, snr=1e9, blends=0.125)
    excess = (stars.stamps - noiseless(stars)).sum((1, 2)) / 1e4
    blended = stars.columns["blended"]
    assert blended.sum() == 5
    assert np.all((excess[blended] > 0.04) & (excess[blended] < 0.5))
    assert_allclose(excess[~blended], 0, atol=1e-4)


def test_scatter_changes_each_stars_shape():
    telescope = Telescope.preset("seeing", seeing_variation=0)
    spreads = [
        adaptive_moments(simulate_stars(telescope, 60, snr=1e9, scatter=s).stamps).e1.std()
        for s in (0, 0.04)
    ]
    assert spreads[0] < 1e-3
    assert spreads[1] == pytest.approx(0.04 / np.sqrt(2), rel=0.3)


def test_the_seed_fixes_everything():
    first, again, other = (simulate_stars(TELESCOPE, 3, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.stamps, again.stamps)
    assert not np.allclose(first.positions, other.positions)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stars": 0}, "number of stars"),
        ({"stars": 10**9}, "number of stars"),
        ({"stars": [1, 2, 3]}, "shape"),
        ({"snr": 0}, "snr"),
        ({"flux": -1}, "flux"),
        ({"blends": 2}, "blends"),
        ({"stamp_size": 1000}, "stamp_size"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        simulate_stars(TELESCOPE, **options)
