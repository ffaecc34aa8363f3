import logging
import shutil
import subprocess
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from galsim.des import DES_PSFEx
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel

from rca_astro import RCAPSF, FocalPlane, PSFField, RCAWarning
from rca_astro.fitting.focal_plane.detectors import open_detectors
from rca_astro.model.files.exports import write_focal_plane_psfex
from rca_astro.model.spectra import Spectra
from rca_astro.numerics.weightmap import WeightMap

PLACES = [(12.3, 68.6), (105.6, 11.2), (60.5, 40.4), (101.9, 66.0)]
Y, X = np.indices((80, 120))


@pytest.fixture(scope="module")
def field():
    """A PSF that varies with position and colour, on an image of 120 x 80 pixels."""
    return PSFField.read(Path(__file__).parent / "data" / "model_v1.fits")


def star(field, x, y, **coordinates):
    return RCAPSF(field, x_0=x, y_0=y, **coordinates)(X, Y)


def test_galsim_reads_the_psfex_file(field, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rca_astro"):
        field.write(tmp_path / "a.psf", format="psfex", colour=1.5)
    header = fits.getheader(tmp_path / "a.psf", 1)
    assert header["LOSS_RMS"] < 1e-3
    assert f"degree {header['POLDEG1']} differs from the PSF by" in caplog.text
    assert fits.getval(tmp_path / "a.psf", "COVAL1") == 1.5
    model = DES_PSFEx(str(tmp_path / "a.psf"))
    for x, y in PLACES:
        position, wanted = galsim.PositionD(x + 1, y + 1), field.psf(x, y, colour=1.5)
        assert_allclose(model.getPSFArray(position), wanted, atol=3e-3 * wanted.max())
        drawn = model.getPSF(position).drawImage(
            galsim.ImageD(120, 80, scale=1), method="no_pixel", center=position
        )
        assert_allclose(drawn.array, star(field, x, y, colour=1.5), atol=0.01 * wanted.max())


def test_the_reported_loss_is_the_real_one(field, tmp_path):
    with pytest.warns(RCAWarning, match=r"degree 0 differs from the PSF by .*raise the degree"):
        field.write(tmp_path / "a.psf", format="psfex", degree=0)
    constant, header = fits.getdata(tmp_path / "a.psf", header=True)
    psfs = field.psf(X[1::4, 1::4].ravel(), Y[1::4, 1::4].ravel())
    errors = np.sqrt(((psfs - constant["PSF_MASK"][0]) ** 2).sum((1, 2)) / (psfs**2).sum((1, 2)))
    assert header["LOSS_RMS"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.05)
    assert header["LOSS_MAX"] == pytest.approx(errors.max(), rel=0.05)


def test_a_constant_psf_needs_no_polynomial(field, tmp_path):
    constant = field.replace(weight_map=WeightMap.constant([1, 0]), coordinates={}, meta={})
    constant.write(tmp_path / "a.psf", format="psfex")
    model = DES_PSFEx(str(tmp_path / "a.psf"))
    assert model.fit_order == 0
    assert_allclose(model.getPSFArray(galsim.PositionD(900, 9)), constant.psf(0, 0), atol=1e-7)


@pytest.mark.parametrize("degree", [None, 10])
def test_source_extractor_measures_with_the_psfex_file(field, tmp_path, degree):
    program = shutil.which("source-extractor") or shutil.which("sex")
    if program is None:
        pytest.skip("Source Extractor is not installed")
    field.write(tmp_path / "a.psf", format="psfex", degree=degree)
    image = 1e5 * sum(star(field, x, y) for x, y in PLACES)
    fits.writeto(tmp_path / "a.fits", np.random.default_rng(0).normal(image).astype("f4"))
    (tmp_path / "a.param").write_text("XPSF_IMAGE\nYPSF_IMAGE\nFLUX_PSF\n")
    options = (
        "-PSF_NAME a.psf -PARAMETERS_NAME a.param -FILTER N -DETECT_THRESH 20 -BACK_TYPE MANUAL"
    )
    command = [program, "a.fits", *options.split(), "-SATUR_LEVEL", "1e9"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    found = np.loadtxt(tmp_path / "test.cat")
    found = found[found[:, 0].argsort()]
    assert_allclose(found[:, :2] - 1, sorted(PLACES), atol=0.01)
    assert_allclose(found[:, 2], 1e5, rtol=0.01)


@pytest.mark.parametrize("factor", [2, 4, 5])
def test_photutils_reads_the_stdpsf_grid(field, tmp_path, factor):
    field.write(tmp_path / "cube.fits", format="cube", x=[0, 119], y=0, oversampling=factor)
    field = PSFField(
        fits.getdata(tmp_path / "cube.fits"),
        field.weight_map,
        factor,
        coordinates=field.coordinates,
        meta=field.meta,
    )
    field.write(tmp_path / "grid.fits", format="stdpsf", grid=(5, 8), colour=0.1)
    model = GriddedPSFModel.read(str(tmp_path / "grid.fits"))
    assert np.max(model.grid_xypos, 0).tolist() == [119, 79]
    assert 0 < fits.getval(tmp_path / "grid.fits", "LOSS_MAX") < 1e-3
    for x, y in PLACES:
        wanted = star(field, x, y, colour=0.1)
        assert_allclose(model.evaluate(X, Y, 1, x, y), wanted, atol=1e-3 * wanted.max())


def test_cube(field, tmp_path):
    x, y = np.transpose(PLACES)
    field.write(tmp_path / "cube.fits", format="cube", x=x, y=y, colour=[0, 0.5, 1, 2])
    cube, header = fits.getdata(tmp_path / "cube.fits", header=True)
    assert header["OVERSAMP"] == 2
    assert_allclose(cube, field.psf(x, y, colour=[0, 0.5, 1, 2]), atol=1e-7)
    assert tuple(Table.read(tmp_path / "cube.fits", "POSITIONS")[3]) == (*PLACES[3], 2)

    field.write(tmp_path / "native.fits", format="cube", x=60, y=40, oversampling=1)
    assert_allclose(
        fits.getdata(tmp_path / "native.fits")[0], star(field, 60, 40)[32:49, 53:68], 1e-6, 1e-12
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"format": "piff"}, ValueError, "choose from rca, psfex, stdpsf, cube"),
        ({"format": "rca", "colour": 1}, TypeError, "leave out colour"),
        ({"format": "psfex", "color": 1}, TypeError, "it has degree, colour"),
        ({"format": "psfex", "degree": 41}, ValueError, "from 0 to 40"),
        ({"format": "stdpsf", "grid": 6}, ValueError, "mosaic"),
        ({"format": "stdpsf", "grid": (3, 100)}, ValueError, "at most 99"),
        ({"format": "cube"}, ValueError, "give x and y"),
        ({"format": "cube", "x": [1, np.nan], "y": 1}, ValueError, "1 of 2 planes have no x"),
    ],
)
def test_mistakes(field, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        field.write(tmp_path / "out.fits", **options)
    assert not list(tmp_path.iterdir())


def test_source_extractor_reads_a_focal_plane_on_its_multi_extension_image(field, tmp_path):
    program = shutil.which("source-extractor") or shutil.which("sex")
    if program is None:
        pytest.skip("Source Extractor is not installed")
    steps = np.arange(-15, 16) ** 2
    wide = np.exp(-(steps + steps[:, None]) / 8)
    other = PSFField([wide / wide.sum()], WeightMap.constant([1]), 1)
    fields = {"A": field, "B": other}
    rng, hdus = np.random.default_rng(0), fits.HDUList([fits.PrimaryHDU()])
    for name, one in (("DEAD", None), *fields.items()):
        image = 1e5 * sum(star(one, x, y) for x, y in PLACES) if one else 0 * X
        hdus.append(fits.ImageHDU(rng.normal(image).astype("f4"), name=f"{name}.SCI"))
        hdus.append(fits.ImageHDU(np.ones(X.shape, "f4"), name=f"{name}.RMS"))
    hdus.writeto(tmp_path / "a.fits")
    with open_detectors(tmp_path / "a.fits", None) as found:
        plane = FocalPlane(fields, {"image_hdus": list(found[0].image_hdus)})
    with pytest.warns(RCAWarning, match="no PSF for 'DEAD'"):
        write_focal_plane_psfex(plane, tmp_path / "a.psf")
    (tmp_path / "a.param").write_text("EXT_NUMBER\nFLUX_PSF\n")
    options = "-PSF_NAME a.psf -PARAMETERS_NAME a.param -FILTER N -DETECT_THRESH 20"
    command = [program, "a.fits", *options.split(), "-BACK_TYPE", "MANUAL", "-SATUR_LEVEL", "1e9"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    extension, flux = np.loadtxt(tmp_path / "test.cat").T[:2]
    assert extension.tolist() == [3] * 4 + [5] * 4
    assert_allclose(flux, 1e5, rtol=0.01)


def test_a_focal_plane_of_unknown_layout_is_not_exported_in_silence(field, tmp_path):
    with pytest.warns(RCAWarning, match="does not record its file's layout"):
        write_focal_plane_psfex(FocalPlane({"A": field}), tmp_path / "a.psf")
    with pytest.raises(ValueError, match="--detector"):
        write_focal_plane_psfex(FocalPlane({"A": field}, {"failed": {"B": ""}}), tmp_path / "b.psf")


def test_exports_take_a_spectrum(plain, tmp_path):
    own = plain.field.components
    spectra = Spectra(np.r_[600, 800], np.eye(2), np.array([own, own[::-1]]), np.r_[1, 0])
    field, red = plain.field.replace(spectra=spectra), ([800], [1])
    wanted = plain.field.replace(components=own[::-1])
    field.write(tmp_path / "red.fits", "cube", x=9, y=9, sed=red)
    wanted.write(tmp_path / "wanted.fits", "cube", x=9, y=9)
    cubes = (fits.getdata(tmp_path / name) for name in ("red.fits", "wanted.fits"))
    np.testing.assert_allclose(*cubes, atol=1e-6)
    np.testing.assert_allclose(field.to_image_psf(9, 9, sed=red).data, wanted.psf(9, 9), atol=1e-6)
    grids = field.to_gridded_psf(sed=red), wanted.to_gridded_psf()
    np.testing.assert_allclose(*(grid.data for grid in grids), atol=1e-6)
