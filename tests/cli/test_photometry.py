from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from rca_astro import RCAPSF, FocalPlane, PSFField
from rca_astro.cli import main
from rca_astro.io.images import sources

X, Y, COLOUR = [20.3, 64.6, 101.2], [61.8, 15.1, 44.4], [0.1, 1.9, 1.0]


@pytest.fixture
def wcs(tmp_path, monkeypatch):
    """Write psf.fits, and image.fits with three stars of flux 1e5; give the image's WCS."""
    monkeypatch.chdir(tmp_path)
    field = PSFField.read(Path(__file__).parents[1] / "io" / "models" / "data" / "model_v1.fits")
    field.write("psf.fits")
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [18, 5]
    wcs.wcs.cdelt = [-1e-4, 1e-4]
    y, x = np.indices((80, 120))
    light = sum(RCAPSF(field).evaluate(x, y, 1e5, *one) for one in zip(X, Y, COLOUR, strict=True))
    image = np.random.default_rng(0).normal(light + 500, 3)
    image[70, 90] = np.nan
    fits.writeto("image.fits", image, fits.Header([*wcs.to_header().cards, ("BUNIT", "adu")]))
    return wcs


def photometry(arguments):
    return main(["photometry", *arguments.split()])


@pytest.mark.parametrize("output", ["found.ecsv", "found.fits", "found.vot", "found.csv"])
def test_a_sky_list_with_colours(wcs, output):
    sky = wcs.pixel_to_world(X, Y).icrs
    Table({"ra": sky.ra.deg + 2e-5, "dec": sky.dec.deg, "bp_rp": COLOUR}).write("list.csv")
    options = "--positions list.csv --coordinate colour=bp_rp --residual left.fits"
    assert photometry(f"image.fits --psf psf.fits -o {output} {options}") == 0
    found = Table.read(output)
    assert_allclose(found["flux_fit"], 1e5, rtol=1e-3)
    assert found["flux_fit"].unit == (
        None if output.endswith("csv") and "ecsv" not in output else "adu"
    )
    assert_allclose([found["ra"], found["dec"]], [sky.ra.deg, sky.dec.deg], 0, 3e-7)
    left, header = fits.getdata("left.fits", header=True)
    assert np.argwhere(np.isnan(left)).tolist() == [[70, 90]]
    assert np.nanmax(abs(left)) < 15
    assert WCS(header).wcs.crval.tolist() == [18, 5]


def test_one_detector_with_no_list_and_no_wcs(wcs, capsys):
    field, image = PSFField.read("psf.fits"), fits.getdata("image.fits")
    FocalPlane({"A": field, "B": field}, {}).write("plane.fits")
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(image[::-1], name="A"), fits.ImageHDU(image, name="B")]
    fits.HDUList(hdus).writeto("mosaic.fits")
    assert photometry("mosaic.fits --psf plane.fits --detector B -o found.ecsv") == 0
    assert "warning: every source gets the stars' median colour" in capsys.readouterr().err
    found = Table.read("found.ecsv")
    found.sort("flux_fit")
    assert_allclose(sorted(found["y_fit"][-3:]), sorted(Y), atol=0.02)
    assert "ra" not in found.colnames


def test_a_focal_plane_gives_one_catalogue(wcs, capsys):
    field, (image, header) = PSFField.read("psf.fits"), fits.getdata("image.fits", header=True)
    FocalPlane({"A": field, "B": field}, {}).write("plane.fits")
    hdus = [fits.ImageHDU(image * gain, header, name) for name, gain in (("A", 1), ("B", 2))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("mosaic.fits")
    Table({"x": X, "y": Y, "colour": COLOUR, "detector": list("BAB")}).write("list.csv")
    options = "--positions list.csv --residual left.fits --zero-point 25 --gain 0"
    assert photometry(f"mosaic.fits --psf plane.fits -o found.fits {options}") == 0
    assert "(3 sources, 0 with flags)" in capsys.readouterr().out
    found = Table.read("found.fits")
    assert found["detector"].tolist() == list("BAB")
    assert_allclose(found["flux_fit"], [2e5, 1e5, 2e5], rtol=2e-3)
    assert_allclose(found["mag"], 25 - 2.5 * np.log10(found["flux_total"].data))
    assert fits.getdata("left.fits", "B").shape == image.shape


def test_a_calibrated_image_gives_flux_densities(wcs):
    fits.setval("image.fits", "BUNIT", value="MJy/sr")
    Table({"x": X, "y": Y, "colour": COLOUR}).write("list.csv")
    assert photometry("image.fits --psf psf.fits -o found.ecsv --positions list.csv") == 0
    found = Table.read("found.ecsv")
    jansky = found["flux_total"].data * 1e6 * np.radians(1e-4) ** 2
    assert_allclose(found["flux_density"], jansky, rtol=1e-5)
    assert_allclose(found["mag"], -2.5 * np.log10(jansky / 3631), atol=1e-3)
    assert (found.meta["image"], found.meta["psf_file"]) == ("image.fits", "psf.fits")


def recording(function, calls):
    return lambda first, *args, **kwargs: calls.append(first) or function(first, *args, **kwargs)


def test_the_psf_is_fitted_if_none_is_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, (y, x) = np.random.default_rng(2), np.indices((200, 200))
    places = 25 + 30 * np.argwhere(np.ones((6, 6))) + rng.uniform(-3, 3, (36, 2))
    light = sum(np.exp(-((x - u) ** 2 + (y - v) ** 2) / 4.5) for u, v in places) / (4.5 * np.pi)
    image = rng.poisson(5e4 * light + 100).astype("f4")
    image[round(places[0, 1]), round(places[0, 0]) + 2] = np.nan
    fits.writeto("image.fits", image, fits.Header({"GAIN": 1}))
    opened, read = [], []
    for owner, name, calls in ((Path, "open", opened), (sources, "read_pixels", read)):
        monkeypatch.setattr(owner, name, recording(getattr(owner, name), calls))
    assert photometry("image.fits -o found.ecsv") == 0
    assert (opened.count(Path("image.fits")), len(read)) == (1, 1)
    assert "(36 sources, 1 with flags: 1 partial)" in capsys.readouterr().out
    assert_allclose(Table.read("found.ecsv")["flux_total"], 5e4, rtol=0.02)
    assert photometry("image.fits -o quiet.ecsv --gain 0") == 0  # it reaches the catalogue too
    assert Table.read("quiet.ecsv").meta["gain"] == 0


def test_the_sample_exposure(example_folder):
    assert photometry("exposure.fits --psf psf.fits -o found.ecsv --threshold 100") == 0
    found, stars = Table.read("found.ecsv"), PSFField.read("psf.fits").stars
    stars = stars[stars["used"] & (stars["snr"] > 200)]
    apart = np.hypot(*(np.subtract.outer(stars[k], found[f"{k}_fit"]) for k in "xy"))
    assert np.median(apart.min(1)) < 0.01
    assert np.median(found["flux_fit"][apart.argmin(1)] / stars["flux"]) == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o found.doc", "end the name"),
        ("-o image.fits --overwrite", "is an input"),
        ("-o a.fits --residual a.fits", "the other output"),
        ("-o a.ecsv --residual no/left.fits", "no folder"),
    ],
)
def test_mistakes(wcs, capsys, tmp_path, arguments, message):
    assert photometry(f"image.fits --psf psf.fits {arguments}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(file.name for file in tmp_path.iterdir()) == ["image.fits", "psf.fits"]
