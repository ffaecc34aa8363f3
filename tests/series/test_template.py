"""`measure(template=)`: point sources on galaxies."""

import numpy as np
import pytest

import rca_astro as rca


@pytest.mark.parametrize(
    ("fwhm", "old_fwhm", "turn"),
    [(2.3, 3.4, 0.9j), pytest.param(3.2, 2.2, 1, marks=pytest.mark.slow)],
)
def test_the_flux_is_what_the_template_lacks(make_sky, tmp_path, fwhm, old_fwhm, turn):
    sky, hosts = make_sky(3), [18, 21, 42, 45]
    new, true = sky.places[hosts] + 0.8 - 0.5j, np.array([0, 0, 4e3, 2e4])
    sky.flux[hosts] = 8e3  # the nuclei, amid clouds of faint points
    discs = (sky.places[hosts, None] + sky.rng.normal(0, 2.5, (4, 200, 2)) @ [1, 1j]).ravel()
    places, flux = np.r_[sky.places, discs], np.r_[sky.flux, np.full(800, 200)]
    old = sky.light(sky.pixels(places, turn, 2.3 - 1.6j), 1.5 * flux, old_fwhm)
    now = sky.light(sky.pixels(np.r_[places, new]), np.r_[flux, true], fwhm)
    image, template = sky.write(tmp_path / "new.fits", now), sky.write(tmp_path / "old.fits", old)
    field = rca.fit_image(image, validate=False)

    rows = rca.measure(image, field, sky.pixels(new), template=template)
    assert np.all(abs(rows["flux_total"] - true) < 3.5 * rows["flux_total_err"] + 0.02 * true)
    assert np.all(rows["flux_total_err"] < 500)
    with pytest.raises(ValueError, match="needs positions"):
        rca.measure(image, field, template=template)
    other = make_sky(4)
    elsewhere = other.light(other.rng.uniform(0, 110, (64, 2)), other.flux, 3)
    with pytest.raises(ValueError, match="same field"):
        rca.measure(image, field, sky.pixels(new), template=sky.write(template, elsewhere))
