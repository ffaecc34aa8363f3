"""The whole algorithm, on elliptical Gaussians whose shape is known everywhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCA, PSFField, Stars
from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.solver.estimates import first_estimates, observations
from rca_astro.solver.published import VARIANTS, PublishedSteps
from rca_astro.solver.published.misfit import combine
from rca_astro.solver.published.steps import MAX_STARS

ELSEWHERE = np.random.default_rng(9).uniform(50, 950, (40, 2))


def smooth_shape(xy):
    u, v = xy.T / 500 - 1
    return 0.12 * u, 0.1 * v + 0.05 * u * v


def gaussians(e1, e2, dx, dy, sigma=0.8):
    e1, e2 = (np.reshape(e, (-1, 1, 1)) for e in (e1, e2))
    square = ((1 - e1) * dx**2 + (1 + e1) * dy**2 - 2 * e2 * dx * dy) / np.sqrt(1 - e1**2 - e2**2)
    return np.exp(-square / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def make_stars(xy, shape=None, size=(11, 11), flux=600.0, **options):
    if isinstance(xy, int):
        xy = np.random.default_rng(xy).uniform(0, 1000, (xy, 2))
    y, x = np.indices(size) - np.array(size)[:, None, None] // 2
    ox, oy = (xy - np.round(xy)).T[..., None, None]
    clean = np.reshape(flux, (-1, 1, 1)) * gaussians(*(shape or smooth_shape(xy)), x - ox, y - oy)
    return Stars(clean + np.random.default_rng(1).normal(size=clean.shape), xy, 1.0, **options)


def pixel_error(field, xy, shape=None, **coordinates):
    found = field.psf(*xy.T, **coordinates)
    size = np.array(found.shape[1:])
    y, x = (np.indices(size) - size[:, None, None] // 2) / field.oversampling
    true = gaussians(*(shape or smooth_shape(xy)), x, y)
    return np.linalg.norm(found - true) / np.linalg.norm(np.broadcast_to(true, found.shape))


@pytest.fixture(scope="module")
def stars():
    return make_stars(120)


@pytest.fixture(scope="module")
def fields(stars):
    return {variant: RCA.published(variant, 2).fit(stars) for variant in VARIANTS}


def test_analysis_leaves_under_half_the_ellipticity_error_of_a_constant_psf(fields):
    true = np.array(smooth_shape(ELSEWHERE))
    found = adaptive_moments(fields["analysis"].psf(*ELSEWHERE.T), 2)
    error = np.hypot(found.e1 - true[0], found.e2 - true[1]).mean()
    best_constant = np.hypot(*(true - true.mean(1, keepdims=True))).mean()
    assert error < 0.5 * best_constant


@pytest.mark.parametrize("variant", VARIANTS)
def test_super_resolution(fields, variant):
    assert pixel_error(fields[variant], ELSEWHERE) < 0.03


def test_the_result_is_an_ordinary_repeatable_field(fields, stars, tmp_path):
    RCA.published("analysis", 2).fit(stars).write(tmp_path / "psf.fits")
    again = PSFField.read(tmp_path / "psf.fits")
    assert_array_equal(again.psf(*ELSEWHERE.T), fields["analysis"].psf(*ELSEWHERE.T))
    assert again.meta["solver"]["notch_filters"][0][1] == 1  # the mean is a Laplacian's harmonic


def test_dimension_reduction_gains_from_the_proximity_constraint():
    xy = np.round(np.random.default_rng(3).uniform(0, 1000, (120, 2)))
    stars = make_stars(xy, flux=150.0)
    errors = {v: pixel_error(RCA.published(v, shift=False).fit(stars), xy) for v in VARIANTS}
    noise = 11 / np.linalg.norm(stars.stamps[0])
    assert max(errors.values()) < 0.3 * noise
    assert errors["direct"] < errors["lsq"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_steps_keep_the_papers_constraints(stars, variant):
    data = observations(stars, first_estimates(stars))
    steps = PublishedSteps(data, 2, variant, n_components=10)
    steps.update_components()
    psfs = combine(steps._weights, steps._components)
    assert psfs.min() > -0.01 * psfs.max()
    steps.update_weights()
    assert 3 <= len(steps._components) < 10  # null components are gone

    # Normalising A's rows has not changed SA, and the interpolation passes through it.
    psfs, solution = combine(steps._weights, steps._components), steps.solution()
    assert steps._misfit(psfs) == pytest.approx(data.stamps.size / 2, rel=0.2)
    found = combine(solution.weight_map(data.points).T, solution.components)
    assert_allclose(found, psfs, atol=1e-5 * psfs.max())


def test_masks_unequal_fluxes_and_even_oblong_stamps():
    rng = np.random.default_rng(4)
    flux, mask = np.geomspace(200, 1200, 70), rng.random((70, 10, 13)) < 0.02
    stars = make_stars(70, size=(10, 13), flux=flux, gain=1e3)
    stars = stars.replace(stamps=np.where(mask, 1e6, stars.stamps), mask=mask)
    assert pixel_error(RCA.published("analysis", 2).fit(stars), ELSEWHERE) < 0.04


def test_a_further_coordinate():
    colour = np.random.default_rng(5).uniform(0, 1e-3, 120)
    stars = make_stars(120, (300 * colour - 0.15, 0), coordinates={"colour": colour})
    field = RCA.published("analysis", 2).fit(stars)
    for value, e1 in ((1e-4, -0.12), (9e-4, 0.12)):
        assert pixel_error(field, ELSEWHERE, (e1, 0), colour=value) < 0.035


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "xy",
    [[[5, 5]], [[5, 5], [5, 5]], [[5, 5], [90, 5]], [[10 * i, 7] for i in [0, *range(12)]]],
    ids=["one", "twice", "two", "line"],
)
def test_too_few_stars_give_the_mean(variant, xy):
    stars = make_stars(np.array(xy, float), (0.1, 0), flux=3000.0)
    assert pixel_error(RCA.published(variant, 1).fit(stars), ELSEWHERE, (0.1, 0)) < 0.03


def test_refusals():
    with pytest.raises(ValueError, match=f"at most {MAX_STARS} stars, not {MAX_STARS + 1}"):
        RCA.published().fit(make_stars(MAX_STARS + 1))
    with pytest.raises(ValueError, match="at most 20,000,000 oversampled pixels"):
        RCA.published("direct", 8).fit(make_stars(200, size=(41, 41)))
    with pytest.raises(ValueError, match="no steps between detectors"):
        RCA.published().fit(make_stars(20, coordinates={"detector": np.arange(20) % 2}))
