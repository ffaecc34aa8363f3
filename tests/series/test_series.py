"""`measure_series` and its command, on small frames whose stars are known."""

import logging
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree

import rca_astro as rca
from rca_astro.cli import main
from rca_astro.registration.look import Look
from rca_astro.registration.mapping import Mapping, grid
from rca_astro.series import tasks
from rca_astro.series.frame_fit import fit_frame
from rca_astro.series.star_list import Sources

FAINT = np.arange(8, 64, 7)  # stars at about 3.5 sigma in a frame
VARIABLE, NOVA = 27, 37


@pytest.fixture(scope="module")
def night(make_sky, tmp_path_factory):
    """Six good frames, of which the last two are mirrored and turned; then three bad files."""
    sky, folder = make_sky(), tmp_path_factory.mktemp("night")
    sky.flux[FAINT], sky.flux[VARIABLE] = 175, 6e4
    sky.flux[NOVA] = 2e4
    flux, clear = np.tile(sky.flux, (6, 1)), sky.rng.uniform(0.8, 1, 6)
    flux[:, VARIABLE] *= [1, 1, 0.9, 0.9, 1, 1]
    flux[:5, NOVA] = 0
    paths, places = [], []
    for k in range(6):
        places.append(sky.pixels(sky.places, 1j if k > 3 else 1, 0.37 * k - 0.21j * k, k > 3))
        cards = {"DATE-OBS": f"2026-03-01T03:{50 - k}:00", "RA": 80.0, "DEC": 23.0, "AIRMASS": 1.2}
        light = sky.light(places[k], clear[k] * flux[k], 2.4 + 0.1 * k)
        paths.append(sky.write(folder / f"{k}.fits", light, cards))
    (folder / "text.fits").write_text("no image")
    paths += [
        sky.write(folder / "cloud.fits", np.zeros_like(light)),
        folder / "text.fits",
        paths[0],
    ]
    with pytest.warns(rca.RCAWarning, match="3 of 9 frames are left out"):
        series = rca.measure_series(paths, workers=1, directory=folder / "work")
    first = series.points[series.points["frame"] == 0]
    distance, row = KDTree(np.c_[first["x"], first["y"]]).query(places[0])
    ids = np.where(distance < 1, first["id"][row], 0)
    return SimpleNamespace(**locals())


def test_each_bad_file_has_its_cause(night):
    frames = night.series.frames
    assert list(frames["status"]) == ["measured"] * 6 + ["failed"] * 3
    assert "star" in frames["message"][6] and "text.fits" in frames["message"][7]
    assert frames["message"][8] == "it is frame 0 again"
    assert np.std(frames["scale"][:6] / night.clear) < 0.03  # each frame's wings are its own


def test_the_list_is_deeper_than_any_frame_and_holds_nothing_false(night):
    assert np.count_nonzero(night.ids[FAINT]) >= 7
    assert np.delete(night.ids, FAINT).all()
    assert len(night.series.stars) <= np.count_nonzero(night.ids) + 1


def test_curves_show_what_varies_and_errors_are_true(night):
    series, ids = night.series, night.ids
    for star in (VARIABLE, NOVA):
        curve = series.light_curve(ids[star])
        assert list(curve["frame"]) == [5, 4, 3, 2, 1, 0] and curve.time.scale == "tdb"
        true = night.flux[::-1, star] * np.max(curve["flux"]) / night.flux[:, star].max()
        assert np.all(abs(curve["flux"] - true) < 5 * curve["flux_err"])
    chi2 = series.stars["chi2"]
    assert set(np.argsort(chi2)[-2:] + 1) == {ids[VARIABLE], ids[NOVA]}
    assert 0.6 < np.median(chi2) < 1.3
    bright = np.flatnonzero((night.flux > 1e4).all(0))
    assert np.std(series.stars["flux"][ids[bright] - 1] / night.flux.mean(0)[bright]) < 0.01


@pytest.mark.parametrize("name", ["night.fits", "night.ecsv"])
def test_the_tables_come_back_from_their_files(night, tmp_path, name):
    night.series.write(tmp_path / name)
    again = rca.Series.read(tmp_path / name)
    for table in ("frames", "stars", "points"):
        for column in getattr(night.series, table).itercols():
            np.testing.assert_array_equal(getattr(again, table)[column.name], column)
    np.testing.assert_array_equal(again.light_curve(1)["mag"], night.series.light_curve(1)["mag"])
    with pytest.raises(FileExistsError):
        again.write(tmp_path / name)


def test_the_command_goes_on_from_the_work_that_is_kept(night, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks.frame_fit, "fit_frame", None)  # no PSF is fitted again
    output, page = tmp_path / "out.fits", tmp_path / "out.html"
    options = ["-o", output, "--report", page, "-j", 1, "--directory", night.folder / "work"]
    assert not main(["series", *map(str, [*night.paths, *options])])
    np.testing.assert_array_equal(
        rca.Series.read(output).points["flux"], night.series.points["flux"]
    )
    assert page.read_text().count("<img") == 2


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ([], {}, "no frames"),
        ([np.zeros((9, 9))], {}, "paths of files"),
        (["a.fits", "b.fits"], {"bands": "BV"}, "one name for each"),
        (["a.fits"], {"fwhm": 3}, "unknown option fwhm"),
        (["a.fits"], {}, "none of the 1 frames can be measured. a.fits"),
    ],
)
def test_bad_input_is_refused_with_its_cause(paths, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rca.measure_series(paths, **options)


def test_a_refused_command_leaves_nothing(tmp_path):
    assert main(["series", str(tmp_path / "none.fits"), "-o", str(tmp_path / "out.fits")]) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_bands_are_calibrated_by_a_reference_after_an_interrupt(
    make_sky, tmp_path, monkeypatch, caplog
):
    sky = make_sky(1)
    true = {"B": sky.flux * sky.rng.uniform(0.4, 1, 64), "V": sky.flux}
    paths = []
    for k, band in enumerate("BVBV"):
        light = sky.light(sky.pixels(sky.places, shift=1.3 * k), true[band] / (1 + k / 4), 2.7)
        cards = {"FILTER": band, **sky.wcs(1.3 * k + 2j).to_header()}  # two pixels off
        paths.append(sky.write(tmp_path / f"{k}.fits", light, cards))
    places = sky.wcs().pixel_to_world(*sky.pixels(sky.places).T)
    mags = {band: 25 - 2.5 * np.log10(flux) for band, flux in true.items()}
    reference = Table({"ra": places.ra.deg, "dec": places.dec.deg, **mags})[::2]
    options = {
        "reference": reference,
        "reference_mag": {"B": "B", "V": "V"},
        "directory": tmp_path / "work",
    }

    fits, fit_frame = iter(range(2)), tasks.frame_fit.fit_frame

    def interrupted(*arguments):
        if next(fits, None) is None:
            raise KeyboardInterrupt
        return fit_frame(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tasks.frame_fit, "fit_frame", interrupted)
        rca.measure_series(paths, workers=1, **options)
    with caplog.at_level(logging.INFO, "rca_astro"), ThreadPoolExecutor(1) as executor:
        stars = rca.measure_series(paths, executor=executor, **options).stars
    assert "PSFs: 2 frames, and 2 done before" in caplog.text

    found = type(places)(stars["ra"], stars["dec"])
    row, distance, _ = places.match_to_catalog_sky(found)
    assert distance.arcsec.max() < 0.1
    for band, mag in mags.items():
        miss = stars[f"mag_{band}"][row] - mag
        assert (
            abs(np.median(miss)) < 0.005
            and 0.6 < np.std(miss / stars[f"mag_err_{band}"][row]) < 1.6
        )


def test_undersampled_stars_of_every_pixel_phase_shape_a_frames_psf(make_sky, tmp_path):
    """Their moments differ so much that a choice by shape would keep only some phases."""
    sky, flux = make_sky(), np.full(64, 3e4)
    xy = sky.pixels(sky.places)
    light = sky.light(xy, 2 * flux, 0.7) + sky.light(xy, flux, 1.6)
    exposure = rca.read_exposure(sky.write(tmp_path / "frame.fits", light))
    look = Look.at(exposure)
    same = Mapping.through(grid(look.size), grid(look.size), look.size)
    stars = Sources(xy, 3 * flux, flux**0.5, flux > 0, np.arange(64), look.fwhm)
    field = fit_frame(exposure, look, same, stars, [same])[0]
    assert len(field.stars) > 55 > look.is_star.sum()
    assert np.std(rca.measure(exposure, field, xy, refit=False)["flux_total"] / (3 * flux)) < 0.01
