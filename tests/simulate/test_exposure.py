import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro.cli import main
from rca_astro.diagnostics.shapes import adaptive_moments
from rca_astro.simulate import Telescope, simulate_exposure

TELESCOPE = Telescope(shape=(90, 150))
DATA = Path(__file__).parents[2] / "data"


def test_the_image_is_the_listed_sources_and_noise():
    exposure = simulate_exposure(
        TELESCOPE, stars=8, blends=0.25, flux=2e4, sky_gradient=0, gain=2.5, wavelength=(600, 800)
    )
    model = np.full(TELESCOPE.shape, 100 / 2.5)
    for x, y, flux, nm in exposure.sources.iterrows("x", "y", "flux", "wavelength"):
        columns, rows = (np.flatnonzero(abs(np.arange(n) - a) < 20) for n, a in ((150, x), (90, y)))
        star = TELESCOPE.sample(x, y, columns - x, rows - y, wavelength=nm)
        model[np.ix_(rows, columns)] += flux * star
    pulls = (exposure.data - model) * 2.5 / np.sqrt(2.5 * model + 4**2)
    assert list(exposure.sources["kind"]).count("companion") == 2
    assert pulls.std() == pytest.approx(1, abs=0.03)
    assert abs(pulls[model > 50]).max() < 4


def test_a_galaxy_has_its_flux_and_is_wider_than_a_star():
    exposure = simulate_exposure(
        TELESCOPE, stars=0, galaxies=1, galaxy_flux=1e5, sky=0, read_noise=0, seed=3
    )
    x, y = (round(exposure.sources[axis][0]) for axis in "xy")
    cutout = np.pad(exposure.data, 10)[y : y + 21, x : x + 21]
    assert exposure.data.sum() == pytest.approx(1e5, rel=0.05)
    assert adaptive_moments(cutout).size > 1.2 * adaptive_moments(TELESCOPE.psf(x, y), 2).size


def test_defects_and_saturation_are_recorded():
    spoiled = simulate_exposure(TELESCOPE, stars=0, cosmic_rays=5, hot_pixels=5, dead_columns=2)
    assert_array_equal(spoiled.defects, ~(spoiled.data < 200))
    assert np.isnan(spoiled.data).all(0).sum() == 2
    bright = simulate_exposure(TELESCOPE, stars=2, flux=1e6, saturation=5e4)
    assert bright.data.max() == bright.header["SATURATE"] == 5e4
    assert bright.sources["saturated"].all()


def test_the_sample_is_what_its_settings_make(tmp_path):
    made = tmp_path / "made.fits"
    assert main(["simulate", "--settings", str(DATA / "exposure.json"), "-o", str(made)]) == 0
    assert (DATA / "exposure.fits").stat().st_size < 1e6
    sample = fits.getdata(DATA / "exposure.fits")
    # Another platform's rounding may redraw the noise, but not move a source.
    pulls = (fits.getdata(made) - sample) / np.sqrt(2 * (sample + 16))
    stars = Table.read(tmp_path / "made_truth.fits", "SCI.SOURCES")["y", "x"][:110]
    rows, columns = (np.round(stars[axis]).astype(int) for axis in "yx")
    assert np.nanpercentile(abs(pulls[rows, columns]), 95) < 3


def test_the_truth_file_remakes_each_detector(tmp_path):
    image, truth = tmp_path / "a.fits", tmp_path / "t.fits"
    options = "--size 64 --stars 3 --galaxies 1 --cosmic-rays 0 --mosaic 1 2 --telescope infrared"
    assert main(["simulate", "-o", str(image), "--truth", str(truth), *options.split()]) == 0
    grid = Table.read(truth, "DET02.PSF")
    settings = json.loads(grid.meta["SETTINGS"])
    telescope = Telescope(**settings["telescope"])
    assert grid.meta["OVERSAMP"] == 3
    assert_allclose(grid["psf"], telescope.psf(grid["x"], grid["y"]), rtol=1e-6)
    data, header = fits.getdata(image, "DET02", header=True)
    assert_array_equal(data, simulate_exposure(telescope, **settings["exposure"]).data)
    assert_allclose(WCS(header).all_pix2world(3, 4, 0), telescope.wcs.all_pix2world(3, 4, 0))


def test_neither_file_is_written_if_one_exists(tmp_path):
    (tmp_path / "truth.fits").write_text("mine")
    exposure = simulate_exposure(TELESCOPE, stars=0)
    with pytest.raises(OSError, match="exists"):
        exposure.write(tmp_path / "image.fits", truth=tmp_path / "truth.fits")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{stars: 3}", "not a JSON file"),
        ('{"stars": 3}', "must hold sections"),
        ('{"optics": {}}', "use telescope, exposure, mosaic"),
        ('{"exposure": {"star": 3}}', "no setting 'star'"),
        ('{"exposure": {"sky": "dark"}}', "sky must be a number"),
        ('{"exposure": {"stars": -1}}', "stars must be a count"),
        ('{"telescope": {"shape": [90000, 90000]}}', "use a mosaic"),
    ],
)
def test_bad_settings_give_one_line(tmp_path, capsys, text, words):
    (tmp_path / "s.json").write_text(text)
    assert main(["simulate", "--settings", str(tmp_path / "s.json"), "-o", str(tmp_path / "a")])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
