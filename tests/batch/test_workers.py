"""Real worker processes, local and Dask's, some of them killed as they write."""

import multiprocessing
import os
import signal
import sys

import pytest
from astropy.table import Table
from numpy.testing import assert_array_equal

import rca_astro as rca
from rca_astro.cli import main
from rca_astro.numerics.parallel import usable_cores

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the mishaps are POSIX signals")


def assert_same_as_serial(files, names):
    rca.fit_batch(files, "serial", workers=1, validate=False)
    assert sorted(os.listdir("out")) == sorted([*names, "summary.ecsv"])  # and no drafts
    for name in names:
        ours, serial = (rca.PSFField.read(f"{folder}/{name}") for folder in ("out", "serial"))
        assert_array_equal(ours.psf([5, 99], 70), serial.psf([5, 99], 70))


@pytest.mark.slow
def test_a_file_that_kills_local_workers_takes_no_other_with_it(image, mishaps, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    files = [image("always.fits"), *(image(f"{name}.fits", 3.4) for name in "bcd")]
    with pytest.warns(rca.RCAWarning, match="1 of 4 files failed"):
        table = rca.fit_batch(files, "out", workers=2, validate=False)
    assert list(table["status"]) == ["failed", "fitted", "fitted", "fitted"]
    assert "worker died" in table["message"][0]
    assert not multiprocessing.active_children()
    assert set((mishaps / "threads").read_text().splitlines()) == {f"{usable_cores() // 2 or 1} 1"}
    assert_same_as_serial(files[1:], [f"{name}_psf.fits" for name in "bcd"])


@pytest.mark.slow
def test_an_interrupt_leaves_whole_files_and_a_summary(image, mishaps, monkeypatch, capfd):
    monkeypatch.setattr("rca_astro.batch.execution.usable_cores", lambda: 1)
    files = [image(name) for name in ("a.fits", "interrupt.fits", *(f"{n}.fits" for n in range(6)))]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["batch", *files, "-o", "out", "--no-validate"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert "Traceback" not in capfd.readouterr().err
    assert not multiprocessing.active_children()
    assert sorted(os.listdir("out")) == ["a_psf.fits", "summary.ecsv"]
    assert list(Table.read("out/summary.ecsv")["status"]) == ["fitted"] + ["pending"] * 7
    rerun = rca.fit_batch(files[:3], "out", workers=1, validate=False)
    assert list(rerun["status"]) == ["kept", "fitted", "fitted"]


@pytest.mark.slow
def test_dask_gives_the_serial_models_though_a_worker_is_killed(image, mishaps, tmp_path):
    distributed = pytest.importorskip("distributed")
    files = [image("once.fits", 2.8), image("b.fits", 3.2), image("c.fits", 3.6)]
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
    ) as cluster:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        options = ["-o", "out", "--no-validate", "--scheduler", cluster.scheduler_address]
        assert main(["batch", *files, *options]) == 0
    assert (mishaps / "once_psf.fits").exists()  # the mark of the worker that was killed
    assert set((mishaps / "threads").read_text().splitlines()) == {"1 1"}
    assert list(Table.read("out/summary.ecsv")["status"]) == ["fitted"] * 3
    assert_same_as_serial(files, ["once_psf.fits", "b_psf.fits", "c_psf.fits"])


def test_a_scheduler_without_dask_names_the_extra(image, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["batch", image("a.fits"), "-o", "out", "--scheduler", "unused"]) == 1
    assert "dask[distributed]" in capsys.readouterr().err
