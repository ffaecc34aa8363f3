import numpy as np
import pytest
from astropy.table import Table

from rca_astro.stars.doubts import selection_doubts


@pytest.mark.parametrize(
    ("change", "doubted"),
    [
        (lambda x, rng: 0.4 * x / 1000, False),
        (lambda x, rng: 0.3 * (x > 500), False),
        (lambda x, rng: rng.uniform(0, 0.5, len(x)), True),
    ],
    ids=["gradient", "seam", "galaxies"],
)
def test_only_sizes_that_differ_from_star_to_star_are_doubted(change, doubted):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 60))
    sources = Table({"x": x, "y": y, "size": 3 * np.exp(rng.normal(change(x, rng), 0.01))})
    for name, value in {"size_error": 0.01, "swelling": 0.0, "snr": 100.0, "flags": 0}.items():
        sources[name] = value
    assert ("differ in size" in "".join(selection_doubts(sources, 3.0, listed=False))) == doubted
