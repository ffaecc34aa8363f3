import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK5
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import WCS, Sip
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rca_astro import RCAWarning, limits
from rca_astro.io.star_list import read_star_list

XY = np.array([[12.5, 2045.75], [1234.25, 33.5], [800.125, 1500.0]])
CSV = "name,x,y,colour\nÉ 1,12.5,2045.75,-0.5\nb,1234.25,33.5,1.25\nc,800.125,1500,2\n"


def tangent():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, -0.05]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-1e-4, 1e-4], [1000, 1000]
    return wcs


SKY = tangent().pixel_to_world(*XY.T)


def positions(source, **options):
    table = read_star_list(source, tangent(), **options)
    return np.c_[table["x"], table["y"]]


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "stars.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "form", ["fits", "votable", "ascii.ecsv", "ascii.csv", "ascii.tab", "ascii.basic",
             "ascii.commented_header", "ascii.ipac", "ascii.fixed_width", "ascii.rst"]
)  # fmt: skip
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_formats_are_recognised_by_content(tmp_path, form, pack):
    path, ids = tmp_path / "stars.dat", [5853498713190525696 + n for n in range(3)]
    Table({"id": ids, "X": XY[:, 0], "Y": XY[:, 1]}).write(path, format=form)
    path.write_bytes(pack(path.read_bytes()))
    table = read_star_list(path)
    assert table.colnames == ["x", "y", "id"]
    assert_array_equal(np.c_[table["x"], table["y"]], XY)
    assert table["id"].tolist() == ids


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.encode("cp1252"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",,\r\n,,,,,\r\n"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", ";").replace(".", ",").replace("1234", "1.234").replace("1500", "1.500"),
        CSV.replace("1234.25", '"1,234.25"').replace("-", "\u2212"),
        CSV.replace("1234", "1\u202f234"),
        "Stars of field 3, night 2\n\n# columns: x, y, colour\n" + CSV,
        CSV.replace("x,y,colour\n", " X (pix) , Y [pix],colour\n,pix,pix,mag\n-,---,---,---\n"),
        CSV.replace("É 1", '"one, and\nanother"'),
        CSV.replace("b,", "name,x,y,colour\n# 5,6\nb\0,") + "Total,2046.875,3579.25,2.75\n",
    ],
)
def test_lists_as_people_save_them(save, content):
    table = read_star_list(save(content))
    assert_array_equal(np.c_[table["x"], table["y"]], XY)
    assert table["colour"].tolist() == [-0.5, 1.25, 2]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("utf-8", "\u03b1 Cen"), ("utf-8-sig", "\u03b1 Cen"), ("utf-16", "\u03b1"), ("cp1252", "É 1")],
)
def test_a_short_list_keeps_its_letters(save, encoding, name):
    assert read_star_list(save(f"name,x,y\n{name},50,60\n".encode(encoding)))["name"][0] == name


@given(
    rows=st.lists(st.tuples(*[st.floats(-50, 20000)] * 2), min_size=1, max_size=6),
    delimiter=st.sampled_from([",", ";", "\t", "   ", " | "]),
    mark=st.sampled_from(".,"),
    style=st.sampled_from([".2f", ".4f", ".7e"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_dialect_round_trips(tmp_path_factory, rows, delimiter, mark, style, encoding):
    quote = '"' * (mark == delimiter)
    cells = [[quote + format(v, style).replace(".", mark) + quote for v in row] for row in rows]
    path = tmp_path_factory.mktemp("dialect") / "stars"
    path.write_text("\n".join(map(delimiter.join, [["x", "y"], *cells])), encoding)
    assert_allclose(positions(path), rows, atol=0.0051)


def test_source_extractor_counts_from_one(save):
    head = "#   1 NUMBER  Running number\n#   2 X_IMAGE  Along x [pixel]\n#   3 Y_IMAGE  Along y\n"
    path = save(head + "".join(f" 1 {x + 1} {y + 1}\n" for x, y in XY))
    assert_array_equal(positions(path), XY)
    assert_array_equal(positions(path, origin=0), XY + 1)
    assert_array_equal(positions(XY + 1, origin=1), XY)
    assert_array_equal(positions({"x_centroid": XY[:, 0], "y_centroid": XY[:, 1]}), XY)


@pytest.mark.parametrize(
    "source",
    [
        SKY,
        SKY.galactic,
        Table({"position": SKY}),
        QTable({"RA_ICRS": SKY.ra.to(u.rad), "DE_ICRS": SKY.dec.to(u.rad)}),
        {"ALPHAWIN_J2000": SKY.ra.deg, "DELTAWIN_J2000": SKY.dec.deg},
        {"X_WORLD": SKY.ra.deg, "Y_WORLD": SKY.dec.deg},
        {"GLON": SKY.galactic.l.deg, "GLAT": SKY.galactic.b.deg},
        {"RA (hours)": SKY.ra.hour, "Dec": SKY.dec.deg},
        {"ra": SKY.ra.to_string(u.hour, sep=":"), "dec": SKY.dec.to_string(sep=" ")},
        np.c_[SKY.ra.deg, SKY.dec.deg] * u.deg,
    ],
)
def test_sky_coordinates(source):
    assert_allclose(positions(source), XY, atol=1e-3)
    with pytest.raises(ValueError, match="no usable celestial WCS"):
        read_star_list(source)


def test_sky_coordinates_beat_the_pixels_of_another_image():
    def both(shift):
        return Table([*(XY + shift).T, SKY.ra.deg, SKY.dec.deg], names=("x", "y", "ra", "dec"))

    assert_array_equal(positions(both(0)), XY)
    assert_array_equal(positions(both(1)), XY)
    for shift in (0.3, 2, 40):
        assert_allclose(positions(both(shift)), XY, atol=1e-6)
    rounded = both(0)
    rounded.round({"ra": 3, "dec": 3})
    assert_array_equal(positions(rounded), XY)
    assert_allclose(positions(both(40), columns=("RA", "DEC")), XY, atol=1e-6)
    assert_array_equal(positions(both(40), columns=("x", "y")), XY + 40)


def test_a_distant_star_is_not_folded_into_the_image():
    wcs = tangent()
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(
        *[np.array([[0, 0, 1e-5], [0, 0, 0], [1e-5, 0, 0]])] * 2, None, None, [1000, 1000]
    )
    near = wcs.pixel_to_world(*XY[0])
    table = read_star_list({"ra": [near.ra.deg, 170, 330], "dec": [near.dec.deg, -20, 0]}, wcs)
    assert_allclose(table["x"], [XY[0, 0], np.nan, np.nan], atol=1e-2)


def test_rows_without_a_position_are_kept_and_the_source_is_unchanged(save):
    assert_array_equal(
        positions(save("x,y\nnan,nan\n,4\n5,6\n")), [[np.nan] * 2, [np.nan, 4], [5, 6]]
    )
    table = Table({"X": MaskedColumn([1, 2], mask=[True, False]), "Y": [3, 4]})
    assert_array_equal(positions(table), [[np.nan, 3], [2, 4]])
    assert table.colnames == ["X", "Y"]


def test_two_bare_columns_are_pixels_with_a_warning(tmp_path):
    np.savetxt(tmp_path / "bare", XY)
    with pytest.warns(RCAWarning, match="no header"):
        assert_array_equal(positions(tmp_path / "bare"), XY)
    assert_array_equal(positions(tmp_path / "bare", origin=1), XY - 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y\n1,2\nabout 3,4\n", "line 3 .* x = 'about 3', which is not a number"),
        ("ra,dec\n150,0\n#DIV/0!,0\n", "line 3 .* not an angle"),
        ("ra,dec\n0,150\n", "line 2 .* latitude"),
        ('x,y\n"1,234",7\n', "decimals or thousands"),
        ("x,y\n12,5,33,25\n", "line 2 .* 4 values for 2 columns"),
        ("x,y\n1,2\n3", "line 3 .* 1 values"),
        ("x,x,y\n1,2,3\n", "two columns named 'x'"),
        ("x,y\n1,\n2,\n", "'y' .* is empty"),
        ("x,y\n", "no rows"),
        ("col,row,mag\n1,2,3\n", "starts 'col,row,mag'.*--position-columns"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nx y\n", "ECSV, but is damaged"),
        ("<VOTABLE><RESOURCE><TAB", "VOTABLE, but is damaged"),
        (b"PK\x03\x04...", "spreadsheet"),
        (b"\x89PNG" + bytes(600), "not a table"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_a_list_that_cannot_be_read_names_the_cause(save, content, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        positions(save(content))


def test_columns_of_any_name(save):
    assert_array_equal(positions(save("Col,Row,mag\n1,2,3\n"), columns=("col", "row")), [[1, 2]])


def test_other_wrong_sources(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.ones((4, 4)))
    for source, cause in (
        (tmp_path / "image.fits", "no table"),
        (XY.T, "column_stack"),
        (np.zeros((limits.MAX_STARS + 1, 2)), "past the limit"),
    ):
        with pytest.raises(ValueError, match=cause):
            positions(source)


def test_real_catalogue_in_galactic_coordinates(real_data):
    wcs = WCS(fits.getheader(real_data / "spitzer_irac.fits"))
    table = read_star_list(real_data / "spitzer_irac_catalog.xml", wcs)
    assert_allclose([table["x"], table["y"]], wcs.world_to_pixel_values(table["l"], table["b"]))


def test_proper_motions_lead_to_the_images_date():
    east, north = [900.0, -400, np.nan], [-700.0, 300, np.nan]
    listed = Table({"ra": SKY.ra, "dec": SKY.dec, "pmra": east, "pmdec": north})
    listed["ref_epoch"] = 2016.0
    moved = positions(listed, header=fits.Header({"DATE-OBS": "2026-01-01"}))
    assert_allclose(moved - XY, np.nan_to_num(np.c_[east, north]) * [-1, 1] / 36, atol=0.01)
    with pytest.warns(RCAWarning, match="no DATE-OBS"):
        positions(listed)


@pytest.mark.parametrize(
    ("note", "frame"),
    [("(B1950)", "fk4"), ("[deg, J2000]", "icrs"), ("(ICRS, Ep=2016)", "icrs"),
     ("(J2025.5)", FK5(equinox="J2025.5"))],
)  # fmt: skip
def test_an_equinox_in_brackets(note, frame):
    sky = SKY.transform_to(frame)
    listed = {f"RA {note}": sky.ra.deg, f"Dec {note}": sky.dec.deg}
    assert_allclose(positions(listed), XY, atol=1e-3)


@pytest.mark.parametrize(("note", "first"), [("(1-based)", 1), ("[origin 1]", 1), ("(from 0)", 0)])
def test_an_origin_in_brackets(note, first):
    x, y = (XY + first).T
    assert_allclose(positions({f"x {note}": x, f"y {note}": y}), XY)


def test_physical_regions_follow_a_cut_and_a_binning(tmp_path):
    header = fits.Header({"LTV1": -12.0, "LTV2": 0.25, "LTM1_1": 0.5, "LTM2_2": 0.5})
    points = [f"point({x},{y})" for x, y in 2 * (XY + 1 - [-12, 0.25])]
    (tmp_path / "a.reg").write_text("\n".join(["physical", *points]))
    assert_allclose(positions(tmp_path / "a.reg", header=header), XY)


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_ditto_mark_repeats_the_cell_above(tmp_path, delimiter):
    text = 'name,x,y,band\nA,10,20,V\nB,30,",R\nC,50,60,"\nD,70,80,"\n'
    (tmp_path / "a.csv").write_text(text.replace(",", delimiter))
    table = read_star_list(tmp_path / "a.csv")
    assert table["y"].tolist() == [20, 20, 60, 80]
    assert "".join(table["band"]) == "VRRR"


def test_names_and_identifiers_stay_as_typed(tmp_path):
    rows = ["name,source_id,x,y,a,b", '1.10,4295806720123456789,1,2,"c\nd","e\nf"', "007,,3,4,,"]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    table = read_star_list(tmp_path / "a.csv")
    assert table["name"].tolist() == ["1.10", "007"]
    assert table["source_id"].tolist() == [4295806720123456789, None]
    assert table["b"][0] == "e f"
    (tmp_path / "a.csv").write_text("name,x,y\nA,1,2\n#C1,3,4\n")
    with pytest.warns(RCAWarning, match="line 3.*'#C1'"):
        read_star_list(tmp_path / "a.csv")
