import gzip
import struct
import sys
import zlib

import numpy as np
import pytest
import tifffile
from astropy import units as u
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from rca_astro import RCAWarning
from rca_astro.io.contents import detector_names
from rca_astro.io.exposure import read_exposure

SKY = np.random.default_rng(0).normal(3000, 50, (40, 50)).astype("u2")
RGB = np.stack([SKY, SKY + 300, SKY + 700], -1)


@pytest.mark.parametrize(
    ("form", "dtype", "options"),
    [
        ("TIFF", "u2", {}),
        ("TIFF", ">u2", {}),
        ("TIFF", "f4", {"compression": "tiff_lzw"}),
        ("PNG", "u2", {}),
    ],
)
def test_pictures_are_read_whatever_their_name(tmp_path, form, dtype, options):
    Image.fromarray(SKY.astype(dtype)).save(tmp_path / "a.dat", form, **options)
    assert detector_names(tmp_path / "a.dat") == ["0"]
    assert_array_equal(read_exposure(tmp_path / "a.dat").data, SKY)


def deep_png():
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in RGB)
    parts = b"IHDR" + struct.pack(">II5B", 50, 40, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(rows)
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (*parts, b"IEND")))


def deep_tiff(deflate):
    pixels = RGB.astype("<u2").tobytes()
    pixels = zlib.compress(pixels) if deflate else pixels
    tags = {256: 50, 257: 40, 258: 16, 259: 8 if deflate else 1, 262: 2, 273: 122, 277: 3, 278: 40}
    entries = [struct.pack("<HHII", tag, 4, 1, n) for tag, n in (tags | {279: len(pixels)}).items()]
    return b"II*\0" + struct.pack("<IH", 8, 9) + b"".join(entries) + bytes(4) + pixels


@pytest.mark.parametrize("content", [deep_png(), deep_tiff(False), deep_tiff(True)], ids="abc")
def test_colours_keep_all_sixteen_bits(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    assert_array_equal(read_exposure(tmp_path / "a", plane=2).data, SKY + 700)
    with pytest.warns(RCAWarning, match="its green is used"):
        assert_array_equal(read_exposure(tmp_path / "a").data, SKY + 300)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["u2", "u4", "f4"])
def test_a_compressed_tiff_with_its_colours_in_planes(tmp_path, order, dtype):
    how = {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"}
    planes = np.moveaxis(RGB, -1, 0).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", planes, byteorder=order, **how)
    assert_array_equal(read_exposure(tmp_path / "a.tif", plane=2).data, SKY + 700)


def test_pages_transparency_and_eight_bits(tmp_path):
    pages = [Image.fromarray(SKY + n) for n in range(2)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    assert_array_equal(read_exposure(tmp_path / "a.tif", plane=1).data, SKY + 1)
    with pytest.raises(ValueError, match="plane from 0 to 1"):
        read_exposure(tmp_path / "a.tif")
    grey, opaque = (SKY // 20).astype("u1"), 255 * (SKY < 3100).astype("u1")
    Image.fromarray(np.stack([grey] * 3 + [opaque], -1)).save(tmp_path / "a.png")
    with pytest.warns(RCAWarning, match="stretched for display"):
        assert_array_equal(read_exposure(tmp_path / "a.png").mask, opaque == 0)


def test_npy_images_and_maps(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray([SKY, SKY + 1]))
    np.save(tmp_path / "mask.npy", SKY > 3100)
    exposure = read_exposure(tmp_path / "a.npy", plane=1, mask=tmp_path / "mask.npy")
    assert_array_equal(exposure.mask, SKY > 3100)
    assert_array_equal(exposure.data[SKY <= 3100], SKY[SKY <= 3100] + 1)
    np.save(tmp_path / "a.npy", np.array([[{}, {}]] * 2))
    with pytest.raises(OSError, match="Python objects"):
        read_exposure(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a", b"\xff\xd8\xff\xe0", "JPEG"),
        ("a", b"XISF0100", "XISF"),
        ("a", b"\x89HDF\r\n", "HDF5"),
        ("a", b"LUCAM-RECORDER", "SER"),
        ("a.nef", deep_tiff(False), "camera raw"),
        ("a", deep_png()[:900], "PNG, but is damaged"),
        ("a", b"#ASDF 1.0.0\n", "ASDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_format(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setitem(sys.modules, "asdf", None)
    (tmp_path / name).write_bytes(content + bytes(100))
    with pytest.raises(OSError, match=cause):
        read_exposure(tmp_path / name)


def test_a_packed_file_cut_in_its_pixels_is_called_truncated_and_only_that(write, hdu):
    path = write(hdu(np.tile(SKY, (3, 3)) * 1.1))
    packed = gzip.compress(path.read_bytes())
    path.write_bytes(packed[: len(packed) // 2])
    with pytest.raises(OSError, match="is truncated or damaged: copy"):
        read_exposure(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_romans_own_files(tmp_path):
    models = pytest.importorskip("roman_datamodels.datamodels")
    model = models.ImageModel.create_fake_data(shape=SKY.shape)
    model.data, model.err = SKY.astype("f4"), np.full(SKY.shape, 50, model.err.dtype)
    model.dq = np.zeros(SKY.shape, "u4")
    model.dq[3, :3] = 3, 2, 4
    model.meta.photometry.conversion_megajanskys, model.meta.photometry.pixel_area = 0.7, 2.8e-13
    model.save(tmp_path / "cal.asdf")
    exposure = read_exposure(tmp_path / "cal.asdf")
    assert_array_equal(exposure.data[4:], SKY[4:])
    assert_array_equal(exposure.error, 50)
    assert np.argwhere(exposure.mask).tolist() == [[3, 0]]
    assert np.argwhere(exposure.saturated).tolist() == [[3, 0]]
    assert exposure.calibration.jansky == pytest.approx(0.7e6 * 2.8e-13)
    wanted = model.meta.wcs.pixel_to_world_values(5, 6)
    assert_allclose(exposure.wcs.pixel_to_world_values(5, 6), wanted)

    mosaic = models.MosaicModel.create_fake_data(shape=SKY.shape)
    mosaic.data, mosaic.err = SKY.astype("f4"), np.full(SKY.shape, 50, "f4")
    mosaic.save(tmp_path / "coadd.asdf")
    assert read_exposure(tmp_path / "coadd.asdf").unit == u.MJy / u.sr
