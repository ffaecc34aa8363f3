from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from rca_astro import RCAPSF, PSFField, RCAWarning
from rca_astro.io.exposure import read_exposure
from rca_astro.photometry.catalog import measure

SHAPE = (80, 120)


@pytest.fixture(scope="module")
def field():
    return PSFField.read(Path(__file__).parents[1] / "io" / "models" / "data" / "model_v1.fits")


def observe(field, sources, unit=1.0, **options):
    model, (y, x) = RCAPSF(field), np.indices(SHAPE)
    colours = (
        sources["colour"] if "colour" in sources.colnames else [model.colour.value] * len(sources)
    )
    light = sum(
        model.evaluate(x, y, row["flux"], row["x"], row["y"], colour)
        for row, colour in zip(sources, colours, strict=True)
        if np.isfinite(row["x"])
    )
    image = np.random.default_rng(1).poisson(light.clip(0) + 100.0) * unit
    return read_exposure(image, gain=1 / unit, keep_borders=True, **options)


def assert_within_errors(found, flux):
    pulls = (found["flux_fit"] - flux) / found["flux_err"]
    assert abs(pulls).max() < 3.5
    assert np.all(found["flux_err"] < 3 * np.sqrt(flux + 2000) + 0.02 * flux * found["saturated"])


@pytest.mark.parametrize("fixed", [False, True])
def test_a_long_chain_is_one_group(field, fixed):
    steps = np.arange(14)
    sources = Table({"x": 20 + 3.4 * steps + steps**2 / 25, "y": 40.3 + steps % 2})
    sources["flux"] = np.where(steps % 3, 2e4, 3e5)
    sources["colour"] = 1.9 * (steps % 2)
    exposure = observe(field, sources)
    found, images = measure(exposure, field, sources, fixed_positions=fixed, return_images=True)
    assert found["group_size"].max() == 14
    assert_allclose(found["flux_fit"], sources["flux"], rtol=0.04)
    assert_allclose(found["x_fit"], sources["x"], atol=1e-9 if fixed else 0.06)
    assert_allclose(found["colour"], sources["colour"])
    assert np.all(found["flux"] == sources["flux"])
    assert abs(images.residual / np.sqrt(exposure.data)).max() < 5


@pytest.mark.parametrize("unit", [1.0, 1e-15])
def test_detection(field, unit):
    sources = Table({"x": [15.2, 60.7, 66.1, 100.5], "y": [60.1, 30.4, 33.9, 12.5]})
    sources["flux"] = [900.0, 4e5, 3e3, 2e4]
    exposure = observe(field, sources, unit)
    found = measure(exposure, field, coordinates={"colour": "0.8"})
    found.sort("x_fit")
    for name in ("flux_fit", "flux_err"):
        found[name] /= unit
    assert_within_errors(found, sources["flux"])
    assert_allclose(found["y_fit"], sources["y"], atol=0.3)


def test_no_listed_source_is_lost(field):
    sources = Table({"x": [20.2, np.nan, -400, 90.4], "y": [20.6, 5, 9, 50.1], "flux": [1e4] * 4})
    sources["flux"][3], sources["id"] = 3e5, list("abcd")
    exposure = observe(field, sources, saturation=2e4)
    with pytest.warns(RCAWarning, match="median colour"):
        found = measure(exposure, field, sources)
    assert found["id_input"].tolist() == list("abcd")
    assert found["saturated"].tolist() == [False, False, False, True]
    assert (found["flags"] & (512 | 64)).tolist() == [0, 512, 64 | 512, 0]
    assert_within_errors(found[[0, 3]], sources["flux"][[0, 3]])


def test_a_model_of_another_image_warns(field):
    exposure = observe(field, Table({"x": [20], "y": [20], "flux": [1e4]}))
    other = field.replace(meta={"stars": {"image_shape": [50, 60]}})
    with pytest.warns(RCAWarning, match="60 x 50 pixels"):
        measure(exposure, other, coordinates={"colour": "1"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1e6}, "no source in"),
        ({"positions": Table({"x": [900.0], "y": [1.0]})}, "none of the 1 listed"),
        ({"fit_size": 6}, "must be odd"),
        ({"coordinates": {"focus": "1"}}, "no coordinate 'focus'; it has colour"),
        ({"coordinates": {"colour": "bp_rp"}}, "neither a number nor a column"),
    ],
)
def test_mistakes(field, options, message):
    exposure = observe(field, Table({"x": [20], "y": [20], "flux": [1e4]}))
    with pytest.raises(ValueError, match=message):
        measure(exposure, field, **options)
