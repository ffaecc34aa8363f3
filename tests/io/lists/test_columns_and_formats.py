import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from rca_astro import RCAWarning, Stars
from rca_astro.io.lists import ldac
from rca_astro.io.star_list import read_star_list

WORLD = WCS(naxis=2)
WORLD.wcs.ctype, WORLD.wcs.crval = ["RA---TAN", "DEC--TAN"], [210, -12]
WORLD.wcs.cdelt = [-1e-4, 1e-4]
XY = np.array([[40.0, 250.5], [310.25, 17.0]])
SKY = WORLD.pixel_to_world(*XY.T)


def rows(template, first, second):
    return "".join(template.format(*pair) + "\n" for pair in zip(first, second, strict=True))


def pixels(template, origin=0):
    return rows(template, *(XY + origin).T)


def degrees(template):
    return rows(template, SKY.ra.deg, SKY.dec.deg)


def sexagesimal(template, sky=SKY):
    return rows(template, sky.ra.to_string(u.hour, sep=":"), sky.dec.to_string(sep=":"))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "list").write_text(text)
        return read_star_list(tmp_path / "list", WORLD, **options)

    return read


GALACTIC = SKY.galactic.l.deg, SKY.galactic.b.deg
DAOPHOT = " NL    NX    NY  LOWBAD HIGHBAD\n  {}   480   480    50.0 65000.0\n\n"
LISTS = {
    "y band": ("g,z,y,X,Y\n" + pixels("15,15,14.5,{},{}"), None),
    "Y band": ("Y,x,y\n" + pixels("14.5,{},{}"), None),
    "airmass and band": ("X,y,xpos,ypos\n" + pixels("1.2,14.5,{},{}"), None),
    "millimetres": ("x (mm),y (mm),x (pix),y (pix)\n" + pixels("1.2,3.3,{},{}"), None),
    "row of units": ("x,y,X_IMAGE,Y_IMAGE\nmm,mm,pix,pix\n" + pixels("1,2,{},{}", 1), None),
    "suffix": ("ra_1,dec_1\n" + degrees("{},{}"), ("ra_1", "dec_1")),
    "camel case": ("raStack,decStack\n" + degrees("{},{}"), ("raStack", "decStack")),
    "stated unit": ("a,b\n" + degrees("{},{}"), ("a:deg", "b:deg")),
    "model": ("XMODEL_IMAGE YMODEL_IMAGE\n" + pixels("{} {}", 1), None),
    "any image column": ("XMIN_IMAGE YMIN_IMAGE\n" + pixels("{} {}", 1), (1, 2)),
    "numbered under a title": ("Night 2\nid;col;row\n" + pixels("a;{};{}"), ("2", "3")),
    "bare sky": (degrees("{} {}"), ("ra", "dec")),
    "bare numbered sky": (sexagesimal("star {} {} 12.5"), ("2:deg", "col3:deg")),
    "TST": ("stars\nx_col: 0\n\nx\ty\n-\t-\n" + pixels("{}\t{}") + "[EOD]\n", None),
    "DS9": (
        "# Region file format: DS9\nglobal color=green\nimage\n" + pixels("circle({},{},5)", 1),
        None,
    ),
    "DS9 points": (pixels("physical; point({},{}) # point=x text={{a;b}}", 1), None),
    "DS9 by hand": (pixels("box {} {} 4 4", 1), None),
    "DS9 annuli": ("image\n" + pixels("annulus({},{},0,2,4)", 1), None),
    "DS9 sky": ("fk5\n" + sexagesimal('circle({},{},2")', SKY.fk5), None),
    "DS9 galactic": ("galactic\n" + rows("box point {}d {}d", *GALACTIC), None),
    "coo": (DAOPHOT.format(1) + pixels("  7 {:8.3f} {:8.3f}-13.123 0.5", 1), None),
    "ap": (
        DAOPHOT.format(2) + pixels("\n  7 {} {} 15.1 15.0\n   200.1 5.2 0.1 0.01 0.01", 1),
        None,
    ),
}


@pytest.mark.parametrize("kind", LISTS)
def test_the_right_pair_is_read(read, kind):
    text, columns = LISTS[kind]
    table = read(text, columns=columns)
    assert_allclose(np.c_[table["x"], table["y"]], XY, atol=2e-3)
    assert not table.meta


def test_bare_pixels_by_number(read):
    with pytest.warns(RCAWarning, match="counted from 0"):
        assert_allclose(read(pixels("{} {} 15.2"), columns=("1", "2"))["y"], XY[:, 1])
    table = read("first,,\n" + pixels("b,{},{}", 1), columns=(2, 3), origin=1)
    assert_allclose(table["x"], [np.nan, *XY[:, 0]])


@pytest.mark.parametrize(
    ("text", "columns", "question"),
    [
        (pixels("1 {} {}"), None, "3 columns .* by number from 1"),
        (pixels("{} {} 3"), (0, 1), "numbered from 1 to 3"),
        (degrees("{} {}"), None, "if they are degrees"),
        ("a,b\n" + degrees("{},{}"), ("a", "b"), "a:deg b:deg"),
        ("ra,dec\n" + degrees("{},{}"), ("dec", "ra"), "longitude comes first"),
        ("x (old),y (old),x (new),y (new)\n1,2,3,4\n", None, "could be 'x .old.' and .* or "),
        ("x [arcsec],y [arcsec]\n1,2\n", None, "in arcsec, which is neither"),
        ("x,y\nmm,mm\n1,2\n", ("x", "y"), "in mm"),
        ("image\ncircle(1,2,3)\npolygon(1,2,3,4,5,6)\n", None, "line 3 .* marks no star"),
        ("image\ncircle(1,2,3)\nfk5\ncircle(1,2,3)\n", None, "mixes fk5 and image"),
        (DAOPHOT.format(1) + " 1 2\n", None, "line 4 of the DAOPHOT file"),
    ],
)
def test_a_doubt_is_a_question(read, text, columns, question):
    with pytest.raises(ValueError, match=question):
        read(text, columns=columns)


def test_two_pairs_that_differ_only_in_case_are_pointed_out(read):
    with pytest.warns(RCAWarning, match="could be 'X' and 'Y' or 'x' and 'y'"):
        assert read("X,Y,x,y\n1,2,3,4\n")["x"][0] == 3


def test_a_quantity_is_never_taken_for_pixels():
    for source in (XY * u.mm, XY * u.arcsec, QTable(XY * u.kpc, names=("x", "y"))):
        with pytest.raises(ValueError, match="neither pixels"):
            read_star_list(source, WORLD)
    assert_allclose(read_star_list(XY * u.pix, WORLD)["x"], XY[:, 0])
    wrong = QTable(XY * u.mm, names=("x", "y"))
    assert_allclose(read_star_list(wrong, columns=("x:pix", "y:pix"))["x"], XY[:, 0])
    assert wrong["x"].unit == u.mm


def test_no_row_is_dropped(read):
    table = read("name,x,y\nTarget,,\n#2,122,332\n# a remark\nCheck,,\n")
    assert table["name"].tolist() == ["Target", "#2", "Check"]
    assert read("id,x,y\n1,5,6\n#2,122,332\n")["id"].tolist() == [1]  # commented out
    assert read("image\npoint(1,2) # text={007}\n")["name"].tolist() == ["007"]


def test_a_tables_naxis_is_not_an_images_shape(tmp_path):
    table = Table({"X_IMAGE": [900.0], "Y_IMAGE": [1800.0], "VIGNET": np.ones((1, 9, 9))})
    table.write(tmp_path / "cat.fits")
    assert "image_shape" not in Stars.read(tmp_path / "cat.fits", select=False).meta
    cards = {"XTENSION": "BINTABLE", "NAXIS1": 8, "NAXIS2": 40, "ZNAXIS1": 2048, "ZNAXIS2": 4096}
    text = fits.Header(cards).tostring(padding=False)
    head = fits.BinTableHDU(Table({"Field Header Card": [text]}), name="LDAC_IMHEAD")
    (one,) = ldac.catalogues(
        fits.HDUList([fits.PrimaryHDU(), head, fits.BinTableHDU(table)])
    ).values()
    assert (one.header["NAXIS1"], one.header["NAXIS2"]) == (2048, 4096)
