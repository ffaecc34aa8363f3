import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import LevMarLSQFitter, TRFLSQFitter
from astropy.nddata import Cutout2D
from astropy.table import QTable, Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.detection import DAOStarFinder
from photutils.psf import IterativePSFPhotometry, PSFPhotometry, SourceGrouper

from rca_astro import RCAPSF, RCAWarning

try:
    from photutils.simulation import make_image
except ImportError:  # before photutils 3.2
    from photutils.datasets import make_model_image as make_image

GROUPERS = pytest.mark.parametrize("grouper", [None, SourceGrouper(7)], ids=["single", "grouped"])


def sources(paired):
    table = Table(
        rows=[(15.3, 60.6, 1000, 0.1), (100.5, 20.0, 1000, 1.9), (60.8, 41.2, 1000, 1.3)],
        names=("x", "y", "flux", "colour"),
        dtype=[float] * 4,
    )
    if paired:
        table.add_row((18.4, 62.1, 600, 1.8))
        table.add_row((97.9, 17.3, 2500, 0.2))
    return table


def guesses(table):
    start = table.copy()
    start["x"] += 0.3
    start["y"] -= 0.2
    start["flux"] *= 0.7
    return start


def assert_recovered(found, table):
    assert_allclose(u.Quantity(found["flux_fit"]).value, table["flux"], rtol=1e-3)
    assert_allclose(found["x_fit"], table["x"], atol=1e-3)
    assert_allclose(found["y_fit"], table["y"], atol=1e-3)


@given(st.integers(2, 5), st.floats(0, 119), st.floats(0, 79), st.sampled_from([0, 0.37]))
def test_values_are_the_true_ones(known_field, factor, x_0, y_0, between):
    known = known_field(factor)
    y, x = np.mgrid[-13:14, -12:13] + np.round([[[y_0]], [[x_0]]]) + between
    wanted = 1000 * known.truth(x, y, x_0, y_0)
    found = RCAPSF(known.field, flux=1000, x_0=x_0, y_0=y_0)(x, y)
    assert_allclose(found, wanted, atol=1e-3 * wanted.max())
    assert found.sum() == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize("factor", [1, 2, 3, 4, 8])
def test_exact_on_the_fine_grid(known_field, factor):
    field = known_field(factor).field
    ny, nx = field.components.shape[1:]
    dy, dx = np.mgrid[-(ny // 2) : ny // 2 + 1, -(nx // 2) : nx // 2 + 1] / factor
    model = RCAPSF(field)
    for x_0, y_0 in [(33.21, 70.9), (40 + 1 / factor, 12 - 1 / factor)]:
        image = field.psf(x_0, y_0)
        assert_allclose(model.evaluate(x_0 + dx, y_0 + dy, 1, x_0, y_0), image, atol=1e-13)
    x, y = np.round(x_0 + dx, 9), np.round(y_0 + dy, 9)
    whole = (x % 1 == 0) & (y % 1 == 0)
    assert_allclose(model.evaluate(x[whole], y[whole], 1, x_0, y_0), image[whole], atol=1e-13)


@pytest.fixture(scope="module")
def rough(known_field):
    """Fields with light out to the edge of the stamp, and samples that are clipped at 0."""

    def make(factor):
        field = known_field(factor, colour=True).field
        noise = np.random.default_rng(factor).normal(0, 3e-3, field.components.shape)
        return field.replace(components=field.components + noise)

    return {factor: make(factor) for factor in (1, 2, 3, 4)}


@given(st.integers(1, 4), st.floats(-20, 140), st.floats(-20, 100), st.integers(-16, 12))
def test_whole_pixels_agree_with_any_points(rough, factor, x_0, y_0, corner):
    model = RCAPSF(rough[factor], x_0=x_0, y_0=y_0)
    y, x = np.mgrid[-14:15, corner : corner + 9].reshape(2, -1) + np.round([[y_0], [x_0]])
    general = model(np.r_[x, 0.5], np.r_[y, 0.5])[:-1]
    assert_allclose(model(x, y), general, atol=2e-5)
    (y_min, y_max), (x_min, x_max) = model.bounding_box.bounding_box()
    outside = (x < x_min - 1e-3) | (x > x_max + 1e-3) | (y < y_min - 1e-3) | (y > y_max + 1e-3)
    assert not model(x, y)[outside].any()
    assert not general[outside].any()


@pytest.mark.parametrize("between", [0, 0.25])
@pytest.mark.parametrize("parameters", [(900, 61.32, 40.87, 1.1), (5, 140.2, 40.4, 2.5)])
def test_derivatives(coloured, between, parameters):
    model = RCAPSF(coloured.field)
    y, x = np.mgrid[36:46, -5:6].reshape(2, -1) + np.array([[0], [parameters[1] // 1]]) + between
    for step, slope in zip(1e-3 * np.eye(4), model.fit_deriv(x, y, *parameters), strict=True):
        up, down = (model.evaluate(x, y, *(parameters + sign * step)) for sign in (1, -1))
        assert_allclose(slope, (up - down) / 2e-3, atol=5e-4 * abs(slope).max() + 1e-9)


def test_values_do_not_depend_on_earlier_calls(plain):
    y, x = np.mgrid[17:24, 27:34].reshape(2, -1)
    used = RCAPSF(plain.field)
    used.fit_deriv(x, y, 1.0, 30.10001, 20.0)[0][:] = 0
    assert_array_equal(*(m.evaluate(x, y, 1, 30.1, 20) for m in (used, RCAPSF(plain.field))))


def test_arrays_of_parameters_and_odd_inputs(plain):
    model = RCAPSF(plain.field)
    x_0 = np.array([[90.2], [10.4], [90.2]])
    x = np.round(x_0) + np.arange(-2, 3)
    assert_allclose(model.evaluate(x, 30, 1, x_0, 30.5), plain.truth(x, 30, x_0, 30.5), atol=1e-4)
    assert model(0, 0) == pytest.approx(plain.truth(0, 0, 0, 0), rel=1e-6)
    assert model(np.zeros(0), np.zeros(0)).shape == (0,)
    assert np.isnan(model.evaluate(1, 1, 1, np.nan, 0))
    assert model.evaluate(1, 1, 1, 1e15, -1e15) == 0


@GROUPERS
@pytest.mark.parametrize("unit", [1, u.electron])
def test_photometry_and_residual(plain, grouper, unit):
    table = sources(grouper)
    start = QTable(guesses(table))
    start["flux"] = start["flux"] * unit
    image = plain.image(table) * unit
    photometry = PSFPhotometry(RCAPSF(plain.field), 7, grouper=grouper)
    found = photometry(image, init_params=start)
    assert_recovered(found, table)
    assert not found["flags"].any()
    assert len(found.meta["psf_model"]) < 60
    assert np.all(abs(photometry.make_residual_image(image)) < 1e-3 * image.max())


@pytest.mark.parametrize("fitter", [TRFLSQFitter, LevMarLSQFitter])
def test_astropy_fitters_with_units(plain, fitter):
    y, x = np.mgrid[17:24, 27:34]
    model = RCAPSF(plain.field, flux=1 * u.mJy, x_0=30, y_0=20)
    fitted = fitter()(model, x, y, 0.002 * plain.truth(x, y, 30.3, 19.6) * u.Jy)
    assert fitted.flux.quantity.to_value(u.mJy) == pytest.approx(2, rel=1e-3)


@GROUPERS
def test_cutout(plain, grouper):
    table = sources(grouper)
    cutout = Cutout2D(plain.image(table), (98, 22), (31, 35))
    table = table[table["x"] > 90]
    table["x"], table["y"] = cutout.to_cutout_position((table["x"], table["y"]))
    model = RCAPSF(plain.field, origin=cutout.origin_original)
    found = PSFPhotometry(model, 7, grouper=grouper)(cutout.data, init_params=guesses(table))
    assert_recovered(found, table)


def test_model_images(coloured):
    table = sources(True)
    wanted = coloured.image(table)
    table.rename_columns(["x", "y"], ["x_0", "y_0"])
    table.add_row((-500, 900, 1, 1))
    found = make_image(coloured.shape, RCAPSF(coloured.field), table)
    assert_allclose(found, wanted, atol=1e-3 * wanted.max())
    drawn = Table({"x_0": [30.2, 61.7, 90.5], "y_0": [25.1, 50.9, 33.4], "flux": [5.0, 7, 9]})
    image = make_image((80, 120), RCAPSF(coloured.field), drawn)  # at the model's own colour
    assert image.sum() == pytest.approx(drawn["flux"].sum(), rel=1e-3)


@GROUPERS
def test_each_source_gets_its_own_colour(coloured, grouper):
    table = sources(grouper)
    image, start = coloured.image(table), guesses(table)
    model = pickle.loads(pickle.dumps(RCAPSF(coloured.field, sources=start)))
    photometry = PSFPhotometry(model, 7, grouper=grouper)
    assert_recovered(photometry(image, init_params=start), table)
    assert abs(photometry.make_residual_image(image)).max() < 1e-3 * image.max()


@pytest.mark.parametrize("mode", ["new", "all"])
def test_iterative_photometry_keeps_colours_and_finds_the_unlisted(coloured, mode):
    table = sources(True)
    start = guesses(table)
    table.add_row((40.2, 15.7, 400, 1.5))
    image = coloured.image(table)
    photometry = IterativePSFPhotometry(
        RCAPSF(coloured.field, sources=start, colour=1.5),
        7,
        DAOStarFinder(5, 2.5),
        grouper=SourceGrouper(7),
        aperture_radius=3,
        mode=mode,
    )
    assert_recovered(photometry(image, init_params=start), table)
    assert abs(photometry.make_residual_image(image)).max() < 1e-3 * image.max()


def test_a_colour_is_never_dropped_silently(coloured):
    table = sources(False)
    with pytest.warns(RCAWarning, match="median colour, 0.8: photutils ignores a colour column"):
        photometry = PSFPhotometry(RCAPSF(coloured.field), 7)
    table["colour"] = 0.8
    assert_recovered(photometry(coloured.image(table), init_params=guesses(table)), table)

    table["colour"] = np.ma.array([1.0, np.nan, 1.0], mask=[True, False, False])
    with pytest.warns(RCAWarning, match="2 of 3 sources have no colour"):
        model = RCAPSF(coloured.field, sources=table, colour=0.3)
    for (x, y), colour in zip(table["x", "y"], (0.3, 0.3, 1.0), strict=True):
        assert model.evaluate(x, y, 1, x, y) == pytest.approx(coloured.truth(x, y, x, y, colour))


def test_a_colour_is_fitted_when_asked(coloured):
    table = sources(False)
    model = RCAPSF(coloured.field, fixed={"colour": False})
    found = PSFPhotometry(model, 9)(coloured.image(table), init_params=table["x", "y", "flux"])
    assert_allclose(found["colour_fit"], table["colour"], atol=0.03)


def test_models_never_mix_in_groups(known_field, plain):
    table, wide = sources(True), known_field(scale=1.3)
    first = RCAPSF(plain.field)
    forced = RCAPSF(plain.field, fixed={"x_0": True, "y_0": True})
    cases = [(plain, forced), (plain, first), (wide, RCAPSF(wide.field)), (plain, first)]
    gc.disable()  # photutils 3.0 keeps a group's wrapper until the next collection
    try:
        for known, model in cases:
            start = table if model is forced else guesses(table)
            photometry = PSFPhotometry(model, 7, grouper=SourceGrouper(7))
            found = photometry(known.image(table), init_params=start)
            assert_allclose(found["flux_fit"], table["flux"], rtol=1e-3)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "duplicate", [RCAPSF.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_copies_are_equal_and_independent(coloured, duplicate):
    model = RCAPSF(coloured.field, flux=3, x_0=5, y_0=6, colour=1.4, origin=(50, 9), name="one")
    model.x_0.bounds = (0, 9)
    model.meta["seen"] = []
    twin = duplicate(model)
    assert isinstance(twin, RCAPSF)
    assert (twin(5, 7), twin.name, twin.bounds) == (model(5, 7), "one", model.bounds)
    twin.flux, twin.x_0, twin.y_0.fixed = 8, 1, True
    twin.meta["seen"].append(1)
    assert model.parameters.tolist() == [3, 5, 6, 1.4]
    assert twin.parameters.tolist() == [8, 1, 6, 1.4]
    assert (model.fixed["y_0"], twin.fixed["y_0"], model.meta["seen"]) == (False, True, [])


@pytest.mark.slow
def test_memory_is_flat(known_field):
    model = RCAPSF(known_field(4).field)
    assert copy.deepcopy(model).field.components is model.field.components
    y, x = np.mgrid[-3:4, -3:4].reshape(2, -1)
    held = []
    tracemalloc.start()
    for count in range(1, 601):
        model.copy().evaluate(x + count, y, 1.0, count + 0.1, 0.2)
        if count % 300 == 0:
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < 1.05 * held[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"color": 1}, TypeError, "no coordinate 'color'; it has colour"),
        ({"colour": [1, 2]}, ValueError, "use sources=table"),
        ({"origin": 3}, ValueError, "origin must be"),
        ({"sources": Table({"x": [1], "y": [1]})}, ValueError, "no column for a coordinate"),
        ({"sources": Table({"colour": [1]})}, ValueError, "needs columns x and y"),
        ({"sources": Table({"x": [1], "y": [1], "colour": ["red"]})}, ValueError, "numbers"),
        ({"sources": sources(False), "match_radius": 0}, ValueError, "must be positive"),
    ],
)
def test_mistakes(coloured, options, error, message):
    with pytest.raises(error, match=message):
        RCAPSF(coloured.field, **options)


def test_needs_a_field_with_usable_names(coloured):
    with pytest.raises(TypeError, match=r"PSFField\.read"):
        RCAPSF("psf.fits")
    with pytest.raises(ValueError, match="cannot be called 'flux'"):
        RCAPSF(coloured.field.replace(coordinates={"flux": 1}))
    model = RCAPSF(coloured.field.replace(coordinates={"bp-rp": 1}), **{"bp-rp": 0.2})
    assert model(0, 0) == pytest.approx(coloured.truth(0, 0, 0, 0, 0.2))
