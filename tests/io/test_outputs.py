import csv
import io
import os

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rca_astro.batch.plan import plan
from rca_astro.io.outputs import check_outputs, write_table

NAMES = ["#1", "=1+1", "\u03b1 Cen", "two\nlines", "-0.5", " @SUM(A1)"]


@pytest.fixture
def table():
    table = Table(meta={"image": "caf\xe9/" + "long" * 30, "settings": {"size": 7, "f": np.nan}})
    table["name"] = np.array(NAMES, object)
    table["flux"] = -np.arange(6.0) * u.electron / u.s
    table["=\u03b4"] = MaskedColumn([b"a"] * 6, mask=[0, 1, 0, 0, 0, 0], description="\u03b4")
    table["id"] = np.arange(6, dtype="u4")
    table["apertures"] = np.arange(12.0).reshape(6, 2)
    table["ragged"] = np.array([np.arange(n) for n in range(1, 7)], object)
    return table


@pytest.mark.filterwarnings("ignore:It is strongly recommended that column names")
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_any_text_survives(table, tmp_path, suffix):
    write_table(table, tmp_path / f"a.{suffix}")
    options = {} if suffix != "fits" else {"unit_parse_strict": "silent"}
    back = Table.read(tmp_path / f"a.{suffix}", **options)
    greek = "\\u03b1 Cen" if suffix == "fits" else "\u03b1 Cen"
    assert list(back["name"][:5]) == ["#1", "=1+1", greek, "two lines", "-0.5"]
    assert back["ragged"][2] == "[0, 1, 2]"
    for name in ("flux", "id", "apertures"):
        assert_array_equal(back[name], table[name])
    assert table["name"].tolist() == NAMES
    if suffix == "fits":
        assert back.meta["settings_size"] == 7
        assert back.meta["IMAGE"].endswith("long" * 30)


def test_a_csv_holds_no_formula_and_numbers_stay_numbers(table, tmp_path):
    write_table(table, tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8").splitlines()))
    expected = ["#1", "'=1+1", "\u03b1 Cen", "two lines", "-0.5", "' @SUM(A1)"]
    assert [row["name"] for row in rows] == expected
    assert (rows[2]["flux"], rows[2]["apertures_2"], rows[2]["'=\u03b4"]) == ("-2.0", "5.0", "a")


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits", "vot"])
def test_a_table_with_no_rows_is_written(table, tmp_path, suffix):
    write_table(table["name", "id"][:0], tmp_path / f"a.{suffix}")
    assert Table.read(tmp_path / f"a.{suffix}").colnames == ["name", "id"]


def test_an_input_is_refused_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = tmp_path / "frame[1].fits"
    image.write_text("pixels")
    os.link(image, "hard.fits")
    os.symlink(image, "soft.fits")
    os.symlink(tmp_path, "here")
    for output in (image, "frame[1].fits", "hard.fits", "soft.fits", "here/frame[1].fits"):
        for source in (image, f"{image}[SCI,2]", "soft.fits[1]"):
            with pytest.raises(ValueError, match="is an input"):
                check_outputs([None, output], [np.ones(3), "ERR", 2.0, source], overwrite=True)
    check_outputs(["frame.fits", "frame"], [image, "frame"])


def test_outputs_that_cannot_be_written_are_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="other output"):
        check_outputs([tmp_path / "a.fits", tmp_path / "." / "a.fits"])
    for name in ("absent/a.fits", "", "x" * 300):
        with pytest.raises(OSError, match=r"folder|too long"):
            check_outputs([tmp_path / name])
    with pytest.raises(ValueError, match=r"\.ecsv"):
        write_table(Table({"a": [1]}), tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_batch_takes_no_input_for_an_output(tmp_path):
    files = [tmp_path / "a.fits", tmp_path / "a_psf.fits"]
    for file in files:
        file.touch()  # an empty file at a model's name would otherwise be replaced
    assert not {job.output for job in plan(files, tmp_path, {}, False)} & set(files)


@given(st.lists(st.tuples(st.floats(), st.floats(width=32), st.text("a \"',\u03b1")), max_size=5))
def test_plain_rows_are_written_as_astropy_writes_them(tmp_path_factory, rows):
    table = Table(rows=rows or None, names=("x", "y", "name"), dtype=("f8", "f4", "U20"))
    table["id"], table["odd"] = np.arange(len(table)), np.arange(len(table)) % 2 == 1
    table["x"].unit, table["x"].format, table.meta["image"] = "pix", ".2f", "a.fits"
    path, wanted = tmp_path_factory.mktemp("plain") / "a.ecsv", io.StringIO()
    write_table(table, path)
    table.write(wanted, format="ascii.ecsv")
    assert path.read_text("utf-8") == wanted.getvalue()


def test_a_long_table_is_written_as_astropy_writes_it(tmp_path):
    number = np.arange(20_003)
    table = Table({"id": number, "flux": MaskedColumn(number / 7, mask=number == 15_000)})
    write_table(table, tmp_path / "ours.ecsv")
    table.write(tmp_path / "theirs.ecsv")
    assert (tmp_path / "ours.ecsv").read_text() == (tmp_path / "theirs.ecsv").read_text()
