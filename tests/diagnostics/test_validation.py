import json
import logging
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import rca_astro as rca
from rca_astro import RCAWarning, StarFlag
from rca_astro.diagnostics.checks import robust_mean, robust_means
from rca_astro.diagnostics.validation import validate
from rca_astro.simulate import Telescope, simulate_stars

FLUXES = np.geomspace(1500, 60000, 400)


def verdict(field):
    return field.meta["validation"]["verdict"]


def test_right_model_is_good_and_unchanged(gaussian_field, gaussian_stars, validated, caplog):
    field = gaussian_field()
    with caplog.at_level(logging.INFO, "rca_astro"):
        checked = validated(field, gaussian_stars())
    result = checked.meta["validation"]
    assert (result["verdict"], result["n_held_out"], result["n_refits"]) == ("good", 100, 1)
    assert result["chi2"] == pytest.approx(1, abs=0.05)
    assert result["summary"] in caplog.text
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    np.testing.assert_array_equal(checked.components, field.components)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: {"size": 0.06}, "the stars are .* larger than the model"),
        (lambda s: {"e2": -0.04}, r"the stars differ from the model by -0\.0[34]\d .* in e2"),
        (lambda s: {"e1": (s.x - 510) / 7000}, "stars around .* in e1"),
        (
            lambda s: {"size": 0.15 * ((s.x > 680) & (s.y > 680))},
            r"stars around \([789]\d\d, [789]",
        ),
    ],
)
def test_catches_errors_that_chi_square_misses(
    gaussian_field, gaussian_stars, validated, change, words
):
    with pytest.warns(RCAWarning, match=words):
        field = validated(gaussian_field(), gaussian_stars(change=change))
    assert verdict(field) == "poor"
    assert field.meta["validation"]["chi2"] < 1.1


def test_catches_brighter_fatter(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(flux=FLUXES, change=lambda s: {"size": s.flux / 8e5})
    with pytest.warns(RCAWarning, match="bright stars are .* larger"):
        validated(gaussian_field(), stars)


def test_catches_a_pattern_with_no_second_moments(gaussian_field, gaussian_stars, validated):
    field = gaussian_field(3.0)
    y, x = np.mgrid[-22:23, -22:23] / 3
    trefoil = 1 + 0.15 * np.cos(3 * np.arctan2(y, x)) * np.tanh(x**2 + y**2)
    with pytest.warns(RCAWarning, match="poor: the stars share a residual pattern"):
        validated(field.replace(components=field.components * trefoil), gaussian_stars(fwhm=3.0))


def test_inflated_errors_hide_nothing(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(change=lambda _: {"size": 0.06}).replace(error=100.0)
    with pytest.warns(RCAWarning, match="larger than the model"):
        assert validated(gaussian_field(), stars).meta["validation"]["chi2"] < 0.02


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_scatter_and_blends_seldom_raise_an_alarm(gaussian_field, gaussian_stars, validated):
    """Over many seeds, about 85% are good and 2% poor."""
    verdicts = []
    for seed in range(12):
        rng = np.random.default_rng(seed + 100)
        scatter = {"size": rng.normal(0, 0.06, 400), "e1": rng.normal(0, 0.03, 400)}
        flux = 30 * FLUXES if seed % 2 else 1e6
        stars = gaussian_stars(flux=flux, seed=seed, change=lambda _, s=scatter: s, blends=1 / 8)
        result = validated(gaussian_field(), stars).meta["validation"]
        verdicts.append(result["verdict"])
        assert result["chi2"] > 20
        assert result["dsize_scatter"] == pytest.approx(0.06, rel=0.5)
    assert verdicts.count("good") >= 7 and verdicts.count("poor") <= 1


def test_error_bar_of_the_robust_mean_is_honest():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 3, 40)
    pulls = [np.divide(*robust_mean(rng.normal(0, errors), errors)) for _ in range(400)]
    assert 0.8 < np.std(pulls) < 1.1


def test_groups_together_have_the_means_that_each_has_alone():
    rng = np.random.default_rng(0)
    values, errors = rng.standard_t(2, 50), rng.uniform(0.2, 1, 50)
    groups = [rng.permutation(50)[:count] for count in (1, 8, 9, 50)]
    alone = [robust_mean(values[rows], errors[rows]) for rows in groups]
    np.testing.assert_allclose(robust_means(values, errors, groups), alone)


@pytest.mark.parametrize(("count", "refits"), [(2, 1), (3, 2), (13, 2), (47, 1), (200, 1)])
def test_no_star_predicts_itself(gaussian_field, gaussian_stars, count, refits):
    field, stars, seen = gaussian_field(), gaussian_stars(count + 1), []
    stars = stars.replace(flags=np.r_[np.zeros(count, int), StarFlag.SATURATED])

    def fit(given):
        seen.append(np.flatnonzero(np.isin(stars.positions[:, 0], given.positions[:, 0])))
        warnings.warn("about a refit", RCAWarning, stacklevel=1)
        return field

    held_out = validate(field, stars, SimpleNamespace(fit=fit)).tables["validation"]["row"]
    assert len(seen) == refits
    left_out = np.concatenate([np.setdiff1d(np.arange(count), rows) for rows in seen])
    np.testing.assert_array_equal(held_out, left_out)
    assert all(count not in rows for rows in seen)


def test_default_fit_tests_every_star_without_a_trace_of_it(gaussian_stars):
    """One of nine stars is 20% larger. It pulls the fit, but not the model that it is tested on."""
    larger = np.arange(9) == 4
    stars = gaussian_stars(9, 3.0, flux=3e4, change=lambda _: {"size": 0.2 * larger})
    fitter = rca.RCA(n_components=1)
    field = validate(fitter.fit(stars), stars, fitter)
    table = field.tables["validation"]
    assert sorted(table["row"]) == list(range(9))
    assert field.meta["validation"]["n_refits"] == 9
    assert table["dsize"][table["row"] == 4][0] == pytest.approx(np.log(1.2), abs=0.015)


def test_few_or_faint_stars_prove_nothing(gaussian_field, gaussian_stars, validated):
    field = gaussian_field()
    assert verdict(validated(field, gaussian_stars(6))) == "inconclusive"
    assert verdict(validated(field, gaussian_stars(30, flux=250.0))) == "inconclusive"
    single = validated(validated(field, gaussian_stars(20)), gaussian_stars(1))
    assert verdict(single) == "untested"
    assert not single.tables


def test_few_stars_still_show_a_gross_error(gaussian_field, gaussian_stars, validated):
    with pytest.warns(RCAWarning, match="a typical star differs"):
        validated(gaussian_field(1.6), gaussian_stars(4, 3.5, flux=3e4))


def test_failed_refit_is_reported(gaussian_field, gaussian_stars):
    def fit(stars):
        raise ValueError("no usable star")

    field = validate(gaussian_field(), gaussian_stars(5), SimpleNamespace(fit=fit))
    assert verdict(field) == "untested"
    assert "no usable star" in field.meta["validation"]["summary"]


def test_many_outliers_are_a_failure(gaussian_field, gaussian_stars, validated):
    flags = np.where(np.arange(60) % 2, StarFlag.OUTLIER, 0)
    field = gaussian_field()
    table = field.stars
    table["flags"] = flags
    with pytest.warns(RCAWarning, match="rejected 50% of its stars"):
        validated(field.replace(stars=table), gaussian_stars(60))


def test_other_stars_are_refused(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(5)
    with pytest.raises(ValueError, match="every star is flagged"):
        validated(gaussian_field(), stars.replace(flags=np.ones(5, int)))


def test_real_fits_of_a_varying_psf():
    stars = simulate_stars(Telescope(seed=1), 300, snr=100, stamp_size=15)
    fitter = rca.RCA()
    assert verdict(validate(fitter.fit(stars), stars, fitter)) == "good"
    constant = rca.RCA(n_components=1)
    with pytest.warns(RCAWarning, match="poor: .*stars around"):
        validate(constant.fit(stars), stars, constant)


def test_no_false_alarm_on_decam(real_data):
    stars, fitter = rca.Stars.read(real_data / "decam_psfcat.fits"), rca.RCA()
    assert verdict(validate(fitter.fit(stars), stars, fitter)) == "good"


@pytest.mark.slow
def test_blends_among_many_faint_stars_raise_no_alarm(real_data):
    """A crowded frame whose model gives fluxes that repeat from one exposure to the next."""
    assert verdict(rca.fit_image(real_data / "hatp32" / "HATP-32171220030612.FITS")) != "poor"
