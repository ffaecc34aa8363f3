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
    sources.update(dict.fromkeys(["e1", "e2", "swelling"], np.zeros(60)))
    sources["size_error"], sources["snr"], sources["flags"] = 0.01, 100.0, 0
    sources["settled"], sources["spike"] = True, False
    sources["core_flux"] = rng.uniform(1e3, 2e3, 60)
    assert ("differ in size" in "".join(selection_doubts(sources, 3.0, listed=False))) == doubted
