import numpy as np
import pytest

from rca_astro import FocalPlane, PSFField, fit_image
from rca_astro.cli import main
from rca_astro.simulate import Telescope, simulate_exposure, write_exposures

TELESCOPE = Telescope.preset("seeing", shape=(200, 200), seeing=0.55)


@pytest.fixture
def exposure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = simulate_exposure(TELESCOPE, stars=12, flux=(2e4, 2e5), colour=(0, 2))
    made.write("frame.fits")
    return made


def test_the_command_gives_the_function_s_model(exposure, capsys):
    assert main(["fit", "frame.fits"]) == 0
    out, err = capsys.readouterr()
    assert "Wrote frame_psf.fits (verdict: " in out
    assert "Gaussian-equivalent FWHM is" in err and "stars among" in err
    wanted = fit_image("frame.fits", validate=False).psf(50, 60)
    np.testing.assert_allclose(PSFField.read("frame_psf.fits").psf(50, 60), wanted, atol=1e-6)


def test_a_star_list_with_a_colour_and_other_options(exposure):
    table = exposure.sources["x", "y", "colour"]
    table.rename_columns(table.colnames, ["a", "b", "bp_rp"])
    table["a"], table["b"] = table["a"] + 1, table["b"] + 1
    table.write("list.csv")
    command = (
        "fit frame.fits -o psf.fits --positions list.csv --position-columns a b --origin 1 "
        "--coordinate colour=bp_rp --oversampling 3 --stamp-size 15 --error 11 --no-validate"
    )
    assert main(command.split()) == 0
    field = PSFField.read("psf.fits")
    assert field.psf(1, 1, colour=0.5).shape == (45, 45) and "validation" not in field.meta
    np.testing.assert_allclose(field.stars["colour"], table["bp_rp"])
    used = field.stars["used"]
    np.testing.assert_allclose(field.stars["x"][used], exposure.sources["x"][used], atol=0.1)


def test_an_existing_output_is_refused_before_the_work(exposure, tmp_path, capsys):
    (tmp_path / "psf.fits").write_text("precious")
    assert main(["fit", "frame.fits", "-o", "psf.fits"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "exists" in line and (tmp_path / "psf.fits").read_text() == "precious"

    assert main(["fit", "frame.fits", "-o", "frame.fits", "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err


def test_a_failed_fit_leaves_the_old_output(exposure, tmp_path, capsys):
    (tmp_path / "psf.fits").write_text("precious")
    assert main(["fit", "frame.fits", "-o", "psf.fits", "--overwrite", "--threshold", "1e9"]) == 1
    assert "faint" in capsys.readouterr().err.splitlines()[-1]
    assert (tmp_path / "psf.fits").read_text() == "precious"


def test_several_detectors_make_a_focal_plane(tmp_path):
    detectors = TELESCOPE.mosaic((1, 2))
    images = {k: simulate_exposure(t, stars=10, flux=(2e4, 2e5)) for k, t in detectors.items()}
    write_exposures(images, tmp_path / "pair.fits")
    assert main(["fit", str(tmp_path / "pair.fits"), "-o", str(tmp_path / "psf.fits")]) == 0
    assert list(FocalPlane.read(tmp_path / "psf.fits")) == list(detectors)
