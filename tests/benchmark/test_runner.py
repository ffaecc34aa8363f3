import dataclasses

import numpy as np
import pytest
from astropy.table import Table

from rca_astro.benchmark import demo, peers, run_benchmark, runner
from rca_astro.benchmark.experiments import paper
from rca_astro.benchmark.methods import Method
from rca_astro.benchmark.results import best, leads
from rca_astro.benchmark.trials import QUICK, Bench
from rca_astro.cli import main

TINY = dataclasses.replace(QUICK, stars=20, snrs=(40.0,), survey_stars=20, repeats=1, mosaic=(1, 2))


def truth(stars, oversampling):
    return paper.EUCLID.psf


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(runner, "QUICK", TINY)
    monkeypatch.setattr(peers, "installed", lambda name: None)


@pytest.mark.slow
def test_the_command_scores_a_users_method_and_lists_absent_peers(tiny, tmp_path, capsys):
    options = ["--quick", "--only", "superresolution", "--method", f"{__file__}:truth"]
    assert main(["benchmark", "-o", str(tmp_path), *options]) == 0
    assert "psfex is not installed" in capsys.readouterr().err
    rows = {row["method"]: row for row in Table.read(tmp_path / "superresolution.ecsv")}
    assert max(rows["truth"][measure] for measure in ("E_gamma", "E_S", "pixel", "e")) < 1e-4
    assert rows["RCA"]["pixel"] < 0.1
    assert not any(row["status"].startswith("failed") for row in rows.values())
    assert rows["Piff"]["status"] == "skipped: piff is not installed"
    assert "PSFEx (skipped),n/a" in (tmp_path / "superresolution.csv").read_text()
    assert (tmp_path / "superresolution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_uneven_field_is_scored_by_region(tiny, tmp_path):
    table = run_benchmark(tmp_path, quick=True, only="field")["field"]
    nmse = {(row["task"], row["method"], row["region"]): row["nmse"] for row in table}
    assert nmse["reduction", "RCA", "centre"] < nmse["reduction", "PCA", "centre"] / 3
    assert nmse["superresolution", "RCA", "centre"] < nmse["superresolution", "RCA", "corners"]
    assert len(list(tmp_path.glob("field_*.png"))) == 2


@pytest.mark.slow
def test_a_failing_experiment_spares_the_rest(tiny, tmp_path, monkeypatch):
    monkeypatch.setitem(runner.EXPERIMENTS, "field", lambda bench: int("broken"))
    with pytest.raises(ValueError, match="broken"):
        run_benchmark(tmp_path, quick=True, only=["field", "mosaic"])
    assert max(Table.read(tmp_path / "mosaic.ecsv")["pixel"]) < 0.1


def test_a_peers_fit_is_reused_until_the_scene_or_setting_changes(tmp_path):
    calls = []

    def fit(stars, oversampling, **settings):
        calls.append(settings)
        return lambda x, y: paper.EUCLID.psf(x, y, wavelength=650)

    def trial(snr=40, reuse=True, **settings):
        method = Method("peer", fit, settings, peer="numpy")
        return Bench(tmp_path).trial(paper.undersampled(3, snr), method, reuse=reuse).row

    first = trial()
    assert trial() == first | {"reused": True}
    assert len(calls) == 1
    assert not any(row["reused"] for row in (trial(snr=41), trial(degree=3), trial(reuse=False)))
    assert len(calls) == 4


def test_one_faint_pixel_makes_another_scene():
    scene = paper.undersampled(3, 40)
    stamps = scene.stars.stamps.copy()
    stamps[0, 0, 0] += 0.01
    other = dataclasses.replace(scene, stars=scene.stars.replace(stamps=stamps))
    assert other.fingerprint != scene.fingerprint == paper.undersampled(3, 40).fingerprint


def test_a_failing_method_is_recorded(tmp_path):
    row = Bench(tmp_path).trial(paper.undersampled(3, 40), Method("bad", lambda *_: 1 / 0)).row
    assert row["status"] == "failed: division by zero"


def test_each_measure_is_compared_with_the_best_peer_at_it():
    def row(method, *errors):
        measures = dict(zip(("pixel", "e", "size", "plain_e"), errors, strict=True))
        return {"scene": 1, "method": method, **measures}

    rows = [
        row("RCA", 1.0, 1.0, 1.0, 4.0),
        row("PSFEx tuned", 2.0, 9.0, np.nan, 9.0),
        row("PSFEx tuned", 9.0, 3.0, 9.0, 9.0),
        row("Piff", 9.0, 9.0, 5.0, 2.0),
    ]
    assert best(rows, ["scene", "method"])[1] == row("PSFEx tuned", 2.0, 3.0, 9.0, 9.0)
    assert leads(rows, "scene") == [row("RCA", "1 (2.0x)", "1 (3.0x)", "1 (5.0x)", "4 (0.5x)")]


def test_mistakes_are_named_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="choose from reduction"):
        run_benchmark(tmp_path, only="speed")
    with pytest.raises(ValueError, match="another name"):
        run_benchmark(tmp_path, methods={"PSFEx": truth})
    with pytest.raises(TypeError, match="must be a function"):
        run_benchmark(tmp_path, methods={"mine": 3})
    assert not list(tmp_path.iterdir())


def test_the_help_names_every_experiment(capsys):
    with pytest.raises(SystemExit):
        main(["benchmark", "--help"])
    assert ", ".join(runner.EXPERIMENTS) in " ".join(capsys.readouterr().out.split())


def test_the_demo_prints_small_errors(monkeypatch, capsys):
    results = {}
    run = demo.run_demo
    monkeypatch.setattr(
        demo, "run_demo", lambda seed: results.update(run(seed, 512, 70)) or results
    )
    assert main(["demo"]) == 0
    assert f"{results['pixel']:.2%}" in capsys.readouterr().out
    assert results["pixel"] < 0.03 and results["size"] < 0.03 and results["position"] < 0.05
    assert abs(results["flux_bias"]) < 0.01
    assert 0.5 < results["flux_scatter"] / results["flux_noise"] < 2.5


@pytest.mark.parametrize("name", ["setup.csv", "colour.ecsv"])
def test_a_file_that_no_benchmark_wrote_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("my own")
    with pytest.raises(FileExistsError, match=name):
        run_benchmark(tmp_path, quick=True, only="colour")
    assert (tmp_path / name).read_text() == "my own"
