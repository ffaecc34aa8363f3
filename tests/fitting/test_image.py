"""fit_image on simulated exposures with a known PSF, and on real files."""

import warnings

import numpy as np
import pytest
from scipy.spatial import KDTree

from rca_astro import RCAWarning, StarFlag, Stars, find_stars, fit_image
from rca_astro.benchmark.experiments import verdict_frames
from rca_astro.benchmark.experiments.verdicts import make_frame, size_error
from rca_astro.simulate import Telescope, simulate_exposure
from rca_astro.stars.distortions import distortions
from rca_astro.stars.flags import usable


def seeing(size, **changes):
    return Telescope.preset("seeing", shape=(size, size), **{"seeing": 0.5} | changes)


def psf_error(field, telescope):
    x, y = np.transpose([(0.3, 0.3), (0.5, 0.7), (0.8, 0.4)]) * telescope.shape[0]
    true = telescope.replace(oversampling=field.oversampling).psf(x, y, radius=12)
    found = field.psf(x, y)
    trim = (found.shape[-1] - true.shape[-1]) // 2
    found = found[:, trim : found.shape[1] - trim, trim : found.shape[2] - trim]
    found = found * (true.sum() / found.sum())
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def nearest(sources, xy):
    return KDTree(np.c_[sources["x"], sources["y"]]).query(xy)


@pytest.fixture(scope="module")
def dirty():
    return simulate_exposure(
        seeing(448), stars=70, galaxies=80, cosmic_rays=100, dead_columns=1, blends=0.1,
        flux=(5e3, 2e6), gain=2.0, saturation=3e4,
    )  # fmt: skip


def test_a_dirty_exposure_with_no_header(dirty):
    field = fit_image(dirty.data)
    assert psf_error(field, dirty.telescope) < 0.03
    assert field.meta["validation"]["verdict"] == "good"
    used = field.stars[field.stars["used"]]
    distance, rows = nearest(dirty.sources, np.c_[used["x"], used["y"]])
    truth = dirty.sources[rows]
    assert len(used) > 35 and distance.max() < 0.3
    assert "galaxy" not in truth["kind"] and not truth["saturated"].any()
    assert np.median(used["flux"] / truth["flux"]) == pytest.approx(1, abs=0.02)
    assert len(field.stars) == len(find_stars(dirty.data))


def test_the_gain_is_inferred_unless_given(dirty):
    assert find_stars(dirty.data).gain[0] == pytest.approx(2, rel=0.25)
    assert find_stars(dirty.data, gain=0).gain is None


def test_a_crowd_is_subtracted():
    exposure = simulate_exposure(seeing(128, seeing_variation=0), stars=200, flux=(1e3, 3e5))
    stars = find_stars(exposure.to_hdu())
    assert np.mean(stars.flags[usable(stars.flags)] == StarFlag.NEIGHBOUR) > 0.9
    stars = stars[usable(stars.flags)]
    # The stamps' outskirts are mostly usable, and hold no more than the star's own wings.
    outer = np.hypot(*(np.indices((25, 25)) - 12)) > 8
    inside = stars[(abs(stars.positions - 63.5) < 51).all(1)]
    good = ~inside.mask & outer
    assert good.sum() > 0.85 * outer.sum() * len(inside)
    assert np.std(inside.stamps[good] / inside.error[good]) < 1.5
    assert psf_error(fit_image(stars, validate=False), exposure.telescope) < 0.025


def test_a_close_double_is_exposed_by_the_model():
    telescope = seeing(360, seeing_variation=0)
    xy = np.stack(np.meshgrid(*[np.linspace(20, 340, 9) + 0.13 * np.arange(9)] * 2), -1)
    xy = xy.reshape(-1, 2)
    light = np.zeros(telescope.shape)
    for (x, y), flux in zip([*xy, xy[40] + (0.9, 0)], [*[2e5] * len(xy), 6e4], strict=True):
        columns, rows = (round(at) + np.arange(-15, 16) for at in (x, y))
        light[np.ix_(rows, columns)] += flux * telescope.sample(x, y, columns - x, rows - y)
    stars = find_stars(np.random.default_rng(0).poisson(light + 100), gain=1)
    (left_out,) = np.flatnonzero(~usable(stars.flags))
    assert np.hypot(*(stars.positions[left_out] - xy[40])) < 0.5


def test_distortions_are_the_added_second_moments():
    def gaussian(covariance):
        at = np.indices((31, 31))[::-1].T.swapaxes(0, 1) - 15.2
        square = np.sum(at @ np.linalg.inv(covariance) * at, -1)
        return 1e4 * np.exp(-square / 2)[None] / np.linalg.det(covariance) ** 0.5

    star, extra = gaussian(9 * np.eye(2)), np.array([[0.2, -0.03], [-0.03, 0.1]])
    found, _ = distortions(gaussian(9 * np.eye(2) + extra) - star, star, np.ones_like(star))
    np.testing.assert_allclose(found[0], [0.15, 0.05, -0.03], rtol=0.1)


def test_one_star_gives_a_constant_psf():
    telescope, pixels = seeing(41, seeing=0.7, seeing_variation=0), np.arange(41) - 20.2
    light = 3e5 * telescope.sample(20.2, 20.2, pixels, pixels)
    field = fit_image(np.random.default_rng(0).poisson(light + 100))
    assert len(field.components) == 1 and field.meta["validation"]["verdict"] == "untested"
    assert psf_error(field, telescope) < 0.05


def test_no_usable_star_counts_the_cuts():
    exposure = simulate_exposure(seeing(200), stars=4, flux=1e7, saturation=2e4)
    with pytest.raises(ValueError, match=r"no usable star.*4 saturated"):
        fit_image(exposure.to_hdu())


def test_listed_stars_keep_their_rows(dirty):
    listed = dirty.sources[dirty.sources["kind"] == "star"]["x", "y", "saturated"]
    with pytest.warns(RCAWarning, match="of the 70 listed stars are left out"):
        field = fit_image(dirty.to_hdu(), positions=listed, validate=False)
    table = field.stars
    assert np.all(table["flags"][np.array(listed["saturated"])] & StarFlag.SATURATED)
    np.testing.assert_allclose(table["x"][table["used"]], listed["x"][table["used"]], atol=0.3)


def test_stamps_refuse_the_options_of_images():
    with pytest.raises(ValueError, match="leave out fwhm"):
        fit_image(Stars(np.ones((1, 9, 9)), [(0, 0)]), fwhm=2)


@pytest.mark.parametrize(
    ("name", "fwhm", "least"),
    [("jwst_nircam_cal.fits", 2.3, 5), ("kepler_ffi.fits", 1.5, 40), ("decam_psfcat.fits", 4, 60)],
)
def test_real_files(real_data, name, fwhm, least):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RCAWarning)
        field = fit_image(real_data / name, validate=False)
    used = field.stars[field.stars["used"]]
    assert len(used) >= least
    assert field.fwhm(used["x"][0], used["y"][0]) == pytest.approx(fwhm, rel=0.25)
    assert np.median(used["chi2"]) < 2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_tight_lattice_leaves_no_neighbours_in_the_psf(seed):
    frame = make_frame(verdict_frames.grid, seed)
    field = fit_image(frame.observe(), validate=False)
    assert size_error(field, frame) < 0.02
    psf = field.psf(50, 50)
    truth = frame.true_psf(50, 50, len(psf) // 2, field.oversampling)
    error = np.abs(psf / psf.max() - truth)
    assert error[truth < 0.02].max() < 0.004  # where the neighbours would be
    assert error.max() < 0.015
