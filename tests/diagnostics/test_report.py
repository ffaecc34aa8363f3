import base64
import logging
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

from rca_astro import FocalPlane, PSFField, RCAWarning, StarFlag, fit_image
from rca_astro.cli import main
from rca_astro.diagnostics import plots, report
from rca_astro.diagnostics import report_facts as facts
from rca_astro.diagnostics import report_sections as sections
from rca_astro.model.preview import Preview
from rca_astro.model.wavefront import Wavefront
from rca_astro.numerics.weightmap import WeightMap
from rca_astro.stars.flags import log_star_count

MARKUP = '<script>x</script><img src="a.png"> & $\\frac$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(report, "_section", lambda *_: "")


@pytest.mark.slow
def test_page_from_the_file_alone(example_folder, monkeypatch):
    (example_folder / "exposure.fits").unlink()
    monkeypatch.setitem(sys.modules, "treecorr", None)
    assert main(["report", "psf.fits"]) == 0
    page = Page(example_folder / "psf.html")
    links = [v for _, attrs in page.tags for k, v in attrs.items() if k in ("src", "href")]
    assert len(links) >= 11
    for link in links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    field = PSFField.read("psf.fits")
    fwhm = float(field.fwhm(239.5, 239.5))
    opening = "The fit is good", f"FWHM {fwhm:.2f} pixels = {fwhm / 10:.3f} arcsec", "image and its"
    places = [page.text.index(words) for words in (*opening, "Choice of stars")]
    assert places == sorted(places)
    assert "Not drawn" not in page.text.partition("Rho statistics")[0]
    assert "pip install treecorr" in page.text


def test_names_and_header_text_stay_text(
    gaussian_field, gaussian_stars, validated, tmp_path, no_plots
):
    meta = {"stars": {"source": MARKUP, "notes": [MARKUP + "\udcff"], MARKUP: 1}}
    with pytest.warns(RCAWarning):
        field = validated(gaussian_field(size=0.2).replace(meta=meta), gaussian_stars(100))
    report.write_report(field, tmp_path / "r.html", title=MARKUP)
    page = Page(tmp_path / "r.html")
    assert not {"script", "img"} & {tag for tag, _ in page.tags}
    assert page.text.count(MARKUP) >= 5
    assert ("p", {"class": "verdict poor"}) in page.tags
    assert ("tr", {"class": "poor"}) in page.tags


def test_field_without_stars_or_validation(gaussian_field, tmp_path):
    report.write_report(gaussian_field(), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "The fit is untested" in page.text
    assert "no table of stars" in page.text
    assert "one PSF for the whole field" in page.text
    pictures = [attrs["alt"] for tag, attrs in page.tags if tag == "img"]
    assert pictures == ["The PSF", "Radial profile and encircled energy"]


def test_a_table_of_stars_that_lacks_columns(gaussian_field):
    field = gaussian_field().replace(stars=Table({"x": [1.0], "y": [2.0], "flags": [0]}))
    with pytest.raises(ValueError, match="neither their sizes"):
        plots.plot_selection(field, figure=Figure())
    assert "Stars" not in dict(facts.summary(field.replace(stars=Table({"name": ["Vega"]}))))


def test_overwrites_nothing_unasked(gaussian_field, tmp_path, capsys, no_plots):
    model, page = tmp_path / "psf.fits", tmp_path / "psf.html"
    gaussian_field().write(model)
    page.write_text("mine")
    assert main(["report", str(model)]) == 1
    assert page.read_text() == "mine"
    assert main(["report", str(model), "-o", str(model), "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert main(["report", str(model), "--overwrite"]) == 0
    assert "psf.fits" in Page(page).text


@pytest.mark.parametrize(("shape", "angle"), [({"e1": -0.1}, 90), ({"e2": 0.1}, 45)])
def test_whiskers_follow_the_major_axis(gaussian_field, shape, angle):
    (sticks,) = plots.plot_whiskers(gaussian_field(**shape), figure=Figure()).axes[0].collections
    np.testing.assert_allclose(np.degrees(np.arctan2(sticks.V, sticks.U)) % 180, angle, atol=0.1)
    np.testing.assert_allclose(np.hypot(sticks.U, sticks.V), 0.1, atol=1e-3)


def test_counts_are_those_of_the_log(gaussian_field, caplog):
    flags = [0, StarFlag.NEIGHBOUR, StarFlag.SHARP | StarFlag.FAINT]
    columns = {"aperture_flux": [100.0, 10.0, 1.0], "size": [1.0, 1.1, 0.3], "flags": flags}
    stars = Table(columns | {"x": [1.0, 2.0, 3.0], "y": [1.0, 2.0, 3.0]})
    locus = plots.plot_selection(gaussian_field().replace(stars=stars), figure=Figure()).axes[0]
    assert {line.get_label(): line.get_xydata().tolist() for line in locus.lines} == {
        "used (2)": [[-5.0, 1.0], [-2.5, 1.1]],
        "sharp (1)": [[0.0, 0.3]],
        "faint (1)": [[0.0, 0.3]],
    }
    summary = dict(facts.summary(gaussian_field().replace(stars=stars)))
    assert summary["Stars"].startswith("2 of 3")
    with caplog.at_level(logging.INFO, "rca_astro"):
        log_star_count(np.array(flags), "image", listed=False)
    assert "2 stars among 3 candidates; left out: 1 sharp, 1 faint" in caplog.text
    assert summary["Left out"].startswith("1 sharp, 1 faint (")


def test_image_has_its_stars_and_the_verdicts_places_marked(gaussian_field):
    image = np.random.default_rng(0).normal(size=(400, 900))
    image[301, 700] = 1e4
    field = gaussian_field().replace(
        stars=Table({"x": [700.0], "y": [301.0], "flags": [0]}),
        preview=Preview.of(image),
        meta={"stars": {"image_shape": image.shape}},
        tables={"rejected": Table({"x": [20.0], "y": [30.0]})},
    )
    (axes,) = plots.plot_image(field, figure=Figure()).axes
    star, rejected = (line.get_xydata().tolist() for line in axes.lines)
    assert rejected == [[20, 30]]
    x, y = axes.transData.transform(star[0])
    assert axes.images[0].get_cursor_data(SimpleNamespace(x=x, y=y)) == 255

    field = field.replace(tables={"uncovered": Table({"cells": [[[True, False]]]})})
    shade = plots.plot_image(field, figure=Figure()).axes[0].images[1]
    assert (shade.get_array()[..., 3] > 0).tolist() == [[True, False]]
    assert shade.get_extent() == [-0.5, 899.5, -0.5, 399.5]


def test_profile_and_encircled_energy_of_a_gaussian(gaussian_field):
    profile, energy = plots.plot_profile(gaussian_field(3.0), figure=Figure()).axes
    radii, means = profile.lines[0].get_data()
    variance = (3.0 / 2.3548) ** 2
    falloff = np.exp(-(radii**2) / 2 / variance)
    np.testing.assert_allclose(np.nan_to_num(means), falloff / (2 * np.pi * variance), atol=3e-4)
    np.testing.assert_allclose(energy.lines[0].get_ydata(), 1 - falloff, atol=3e-3)


def test_psf_fills_its_panel(gaussian_field):
    drawn = plots.plot_psf_grid(gaussian_field(1.2), figure=Figure()).axes[0].images[0].get_array()
    assert drawn[len(drawn) // 2, len(drawn) // 2] == 1
    assert np.mean(drawn > 0.004) > 0.25
    assert drawn[0].max() < 0.004


def test_brightness_puts_the_modelled_change_back(gaussian_field, gaussian_stars, validated):
    field = validated(gaussian_field(), gaussian_stars(40, flux=np.geomspace(1e4, 1e5, 40)))
    found = {"modelled": True, "size_change": 0.05, "size_change_error": 0.002, "flux": 1e5}
    field = field.replace(meta=field.meta | {"brightness": found})
    (section,) = (one for one in sections.of_model(field) if "brightness" in one.title)
    assert "5.0% \N{PLUS-MINUS SIGN} 0.2% larger" in section.caption
    flux, size = section.plot(field, figure=Figure()).axes[0].lines[0].get_data()
    np.testing.assert_allclose(size, 0.05 * flux / 1e5, atol=0.015)


def test_wavefront_and_its_ambiguity(gaussian_field):
    wavefront = Wavefront(
        zernikes=WeightMap.constant([30.0, 0, -40, 0, 0]), errors=np.ones(5), obscuration=0.0,
        pupil=np.ones((16, 16)), diameter=1.0, pixel_scale=0.1, rotation=0.0, blur=0.0, ipc=0.0,
        wavelengths=np.array([600.0]), weights=np.ones(1), defaults={}, sign_odds=0.0,
    )  # fmt: skip
    field = gaussian_field().replace(wavefront=wavefront)
    (section,) = (one for one in sections.of_model(field) if "wavefront" in one.title)
    assert "either sign" in section.caption
    assert "50 nm rms" in section.plot(field, figure=Figure()).axes[0].get_title()


def test_residual_plots_with_one_held_out_star(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(2)
    field = validated(gaussian_field(), stars)
    (row,) = field.tables["validation"]
    image = plots.plot_gallery(field, figure=Figure()).axes[0].images[0].get_array()
    np.testing.assert_allclose(image, stars.stamps[row["row"]], atol=3)
    dots = plots.plot_residuals(field, figure=Figure()).axes[0].lines[1]
    assert dots.get_xydata().tolist() == [[row["x"], row["dsize"]]]
    (marks,) = plots.plot_residual_maps(field, figure=Figure()).axes[1].collections
    assert marks.get_array().tolist() == [pytest.approx(row["dsize"])]


def test_focal_plane(gaussian_field, gaussian_stars, validated, tmp_path, monkeypatch):
    with pytest.warns(RCAWarning):
        poor = validated(gaussian_field(size=0.2), gaussian_stars(100))
    monkeypatch.chdir(tmp_path)
    FocalPlane({"N1": poor, MARKUP: gaussian_field()}).write("psf.fits")
    assert main(["report", "psf.fits"]) == 0
    page = Page(tmp_path / "psf.html")
    assert sum(tag == "img" for tag, _ in page.tags) == 1
    assert all(words in page.text for words in (MARKUP, "smaller than the model", "untested"))

    monkeypatch.setattr(report, "_section", lambda *_: "")
    assert main(["report", "psf.fits", "--detector", "N1", "-o", "n1.html"]) == 0
    assert ("p", {"class": "verdict poor"}) in Page(tmp_path / "n1.html").tags
    assert main(["report", "psf.fits", "--detector", "S9", "-o", "s9.html"]) == 1


def test_model_file_keeps_the_sky_and_the_subtracted_image(tmp_path):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:160, :200]
    image = rng.normal(500 + 0.2 * x, 3)
    for i, j in np.mgrid[25:200:37, 25:160:37].reshape(2, -1).T + rng.uniform(-4, 4, (20, 2)):
        image += 600 * np.exp(-((x - i) ** 2 + (y - j) ** 2) / 4)
    fit_image(image).write(tmp_path / "psf.fits")
    field = PSFField.read(tmp_path / "psf.fits")
    residual, sky = (one.images[0] for one in plots.plot_scene(field, figure=Figure()).axes[:2])
    assert np.std(residual.get_array()) == pytest.approx(3, rel=0.1)
    left, right = sky.get_extent()[:2]
    middles = np.linspace(left, right, 2 * sky.get_array().shape[1] + 1)[1::2]
    np.testing.assert_allclose(sky.get_array().mean(0), 500 + 0.2 * middles, atol=0.5)
    flux, ratio = plots.plot_flux_residuals(field, figure=Figure()).axes[0].lines[1].get_data()
    np.testing.assert_allclose(10**flux, 600 * 4 * np.pi, rtol=0.03)
    assert np.abs(ratio).max() < 0.03
