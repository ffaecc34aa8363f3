"""Names, reruns and bad files, all in this process."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

import rca_astro as rca
from rca_astro.cli import main

QUICK = {"validate": False, "n_components": 1, "stamp_size": 13, "crowded": False}
batch = partial(rca.fit_batch, directory="out", workers=1, **QUICK)


def statuses(*files, **options):
    return list(batch(files, **options)["status"])


def test_the_model_is_that_of_fit_image_and_the_summary_describes_it(image):
    table = rca.fit_batch([image("a.fits.gz", 3.2)], "deep/out", workers=1)
    assert sorted(os.listdir("deep/out")) == ["a_psf.fits", "summary.ecsv"]
    field, wanted = rca.PSFField.read("deep/out/a_psf.fits"), rca.fit_image("a.fits.gz")
    assert_allclose(field.psf(30, 90), wanted.psf(30, 90), atol=1e-6)
    for (row,) in (table, Table.read("deep/out/summary.ecsv")):
        assert tuple(row["file", "output", "status"]) == ("a.fits.gz", "a_psf.fits", "fitted")
        assert row["verdict"] == wanted.meta["validation"]["verdict"]
        assert row["n_stars"] == 16
        assert row["fwhm"] == pytest.approx(3.2, rel=0.02)


def test_bad_files_are_recorded_and_the_rest_go_on(image, capsys):
    Path("text.fits").write_text("not an image")
    Path("cut.fits").write_bytes(Path(image("good.fits")).read_bytes()[:9000])
    fits.writeto("blank.fits", np.zeros((64, 64)))
    files = ["text.fits", "cut.fits", "gone.fits", "blank.fits", "good.fits"]
    assert main(["batch", *files, "-o", "out", "-j", "1", "--no-validate"]) == 1

    table, printed = Table.read("out/summary.ecsv"), capsys.readouterr()
    assert list(table["status"]) == ["failed"] * 4 + ["fitted"]
    for row, cause in zip(table, ["not a FITS", "truncated", "no file"], strict=False):
        assert cause in row["message"]
        assert row["message"] in printed.err
    assert list(table["n_stars"].mask) == [True] * 4 + [False]
    assert "4 failed, 1 fitted" in printed.out
    assert sorted(os.listdir("out")) == ["good_psf.fits", "summary.ecsv"]
    assert main(["batch", "good.fits", "-o", "out", "--no-validate"]) == 0
    assert "1 kept" in capsys.readouterr().out


def test_a_rerun_redoes_only_what_changed(image):
    first = batch([image("a.fits"), image("b.fits")])
    written = os.stat("out/a_psf.fits").st_mtime_ns
    image("b.fits", 3.6)
    second = batch(["./a.fits", "b.fits", "a.fits"], oversampling=None)
    assert list(second["status"]) == ["kept", "fitted"]
    assert_allclose(second["fwhm"], [first["fwhm"][0], 3.6], rtol=0.02)
    assert os.stat("out/a_psf.fits").st_mtime_ns == written

    os.truncate("out/a_psf.fits", 10_000)
    assert statuses("a.fits", "b.fits") == ["fitted", "kept"]
    assert statuses("a.fits", overwrite=True) == ["fitted"]
    assert statuses("a.fits", stamp_size=15) == ["fitted"]

    Path("a.fits").write_text("spoilt")
    with pytest.warns(rca.RCAWarning, match="1 of 1 files failed"):
        (row,) = batch(["a.fits"])
    assert "a_psf.fits is from an earlier run" in row["message"]


@pytest.mark.parametrize("in_file", [True, False])
def test_a_changed_mask_is_a_changed_setting(image, in_file):
    mask = np.zeros((128, 128), np.uint8)
    fits.writeto("mask.fits", mask)
    option = "mask.fits" if in_file else mask
    assert statuses(image("a.fits"), mask=option) == ["fitted"]
    assert statuses("a.fits", mask=option) == ["kept"]
    mask[0, 0] = 1
    fits.writeto("mask.fits", mask, overwrite=True)
    assert statuses("a.fits", mask=option) == ["fitted"]


def test_namesakes_never_overwrite_each_other(image):
    widths = {"mon/x.fits": 2.8, "tue/x.fits": 3.2, "wed/X.fits.gz": 3.6}
    files = [image(*pair) for pair in widths.items()]
    assert batch(files[:1])["output"][0] == "x_psf.fits"
    batch(files[1:2])  # alone, but its plain name is taken
    table = batch(files[::-1])[::-1]
    assert list(table["status"]) == ["kept", "kept", "fitted"]
    assert len({name.lower() for name in table["output"]}) == 3
    found = [rca.PSFField.read(Path("out", name)).fwhm(60, 60) for name in table["output"]]
    assert_allclose(found, list(widths.values()), rtol=0.02)


def test_files_that_no_batch_wrote_are_left_alone(image):
    files = [image("a.fits"), image("a_psf.fits")]  # the second is an image
    before = Path("a_psf.fits").read_bytes()
    assert statuses(*files, directory=".", overwrite=True) == ["fitted", "fitted"]
    assert Path("a_psf.fits").read_bytes() == before
    assert statuses(*Path().glob("*.fits"), directory=".") == ["kept", "kept"]

    Path("summary.ecsv").write_text("my own notes")
    with pytest.raises(FileExistsError, match="not a batch's summary"):
        batch(files, directory=".")


def test_a_file_of_several_detectors_is_a_focal_plane(image):
    (row,) = batch([image("mosaic.fits", detectors=2)])
    assert tuple(row["status", "n_detectors", "n_stars"]) == ("fitted", 2, 32)
    assert list(rca.FocalPlane.read("out/mosaic_psf.fits")) == ["CCD0", "CCD1"]
    assert statuses("mosaic.fits") == ["kept"]
    assert batch(["mosaic.fits"], detectors=["CCD1"])["n_stars"][0] == 16
    assert list(batch(["mosaic.fits[CCD0]", "mosaic.fits[CCD1]"])["n_stars"]) == [16, 16]


def test_a_fits_warnings_reach_the_summary_of_every_run(image):
    image("a.fits")
    for status in ("fitted", "kept"):
        with pytest.warns(rca.RCAWarning, match="1 of 1 files gave warnings"):
            (row,) = batch(["a.fits"], max_iter=1, tol=1e-9)
        assert row["status"] == status
        assert "not converged" in row["message"]


def test_any_executor_will_do_and_is_left_open(image):
    files = [image("a.fits"), image("b.fits")]
    with ThreadPoolExecutor(2) as pool:
        assert statuses(*files, workers=None, executor=pool) == ["fitted", "fitted"]
        assert pool.submit(int).result() == 0
    with pytest.warns(rca.RCAWarning, match="2 of 2 files failed"):
        table = batch(files, workers=None, executor=pool, overwrite=True)
    assert "shutdown" in table["message"][0]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"files": []}, ValueError, "no files"),
        ({"files": [np.ones((9, 9))]}, TypeError, "paths of files"),
        ({"workers": 0}, ValueError, "at least 1"),
        ({"executor": object()}, ValueError, "leave it out"),
        ({"executor": object(), "workers": None}, TypeError, "get_executor"),
        ({"oversample": 2}, TypeError, "unknown option oversample"),
        ({"oversampling": 99}, ValueError, "from 1 to 8"),
        ({"method": "wavelet"}, ValueError, "unknown variant"),
        ({"directory": "a.fits"}, NotADirectoryError, "name a folder"),
    ],
)
def test_mistakes_are_refused_before_any_work(image, arguments, error, words):
    with pytest.raises(error, match=words):
        batch(**{"files": [image("a.fits")]} | arguments)
    assert os.listdir() == ["a.fits"]


def test_catalogues_follow_their_settings_and_name_no_folder(image, tmp_path):
    assert statuses(image("a.fits")) == ["fitted"]
    written = os.stat("out/a_psf.fits").st_mtime_ns
    for zero_point, status in ((25, "fitted"), (25, "kept"), (20, "fitted")):
        assert statuses("a.fits", catalogs=True, zero_point=zero_point) == [status]
        rows = Table.read("out/a_catalog.ecsv")
        assert len(rows) == 16
        assert_allclose(rows["mag"], zero_point - 2.5 * np.log10(rows["flux_total"]))
    assert os.stat("out/a_psf.fits").st_mtime_ns == written

    Path("out/b_catalog.ecsv").write_text("my own")
    with pytest.warns(rca.RCAWarning, match="1 of 1 files failed"):
        assert statuses(image("b.fits"), catalogs=True) == ["failed"]
    assert Path("out/b_catalog.ecsv").read_text() == "my own"
    assert Table.read("out/summary.ecsv")["file"].tolist() == ["a.fits", "b.fits"]
    assert not any(os.fsencode(tmp_path) in path.read_bytes() for path in Path("out").iterdir())
