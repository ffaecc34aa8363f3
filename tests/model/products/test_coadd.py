import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from rca_astro import PSFField, coadd_psf

SIGMAS = (0.7, 1.0), (1.2, 0.8), (0.9, 0.9)
WEIGHTS = 1.0, 3.0, 0.5


def star_in(gauss, sigma, wcs, place):
    x, y = wcs.world_to_pixel(place)
    return gauss.pixels(sigma, np.arange(gauss.shape[1]) - x, np.arange(gauss.shape[0]) - y)


def reprojected(image, wcs, out, columns, rows, resampling):
    """Surface brightness at output pixels, by SciPy's interpolation or by counting points."""
    within = (np.arange(6) - 2.5) / 6 if resampling == "area" else np.zeros(1)
    x, y = np.meshgrid(*(np.add.outer(axis, within).ravel() for axis in (columns, rows)))
    x, y = wcs.wcs_world2pix(*out.wcs_pix2world(x, y, 0), 0)
    order = {"bilinear": 1, "spline": 3}.get(resampling, 0)
    values = ndimage.map_coordinates(image, [y, x], order=order)
    ratio = out.proj_plane_pixel_area() / wcs.proj_plane_pixel_area()
    return values.reshape(len(rows), len(within), len(columns), -1).mean((1, 3)) * ratio.value


def stack_error(gauss, inputs, out, resampling, told=None, count=16):
    """The mean residual of stars in a stack, relative to the stars, in rms."""
    fields = [gauss.field(s, half=6).with_wcs(w) for s, w in zip(SIGMAS, inputs, strict=True)]
    residuals = []
    for x, y in np.random.default_rng(1).uniform((35, 25), (85, 65), (count, 2)):
        place, window = out.pixel_to_world(x, y), np.arange(-6, 7)
        stamps = [
            reprojected(
                star_in(gauss, s, w, place),
                w,
                out,
                round(x) + window,
                round(y) + window,
                resampling,
            )
            for s, w in zip(SIGMAS, inputs, strict=True)
        ]
        star = np.average(stamps, 0, WEIGHTS)
        if not residuals:
            psf = coadd_psf(fields, out, place, resampling=told or resampling, weights=WEIGHTS)
        residuals.append(star - psf.draw(x, y, 13, offset=(x - round(x), y - round(y))))
    return np.linalg.norm(np.mean(residuals, 0)) / np.linalg.norm(star)


@pytest.mark.parametrize("resampling", ["bilinear", "spline", "area"])
def test_against_stars_in_a_turned_and_scaled_stack(gauss, resampling):
    inputs = gauss.wcs(0.1, 20), gauss.wcs(0.12, -55, (3.3, 1.2)), gauss.wcs(0.1, 130, flip=-1)
    # Enough stars that their sub-pixel phases average out, whichever are drawn
    assert stack_error(gauss, inputs, gauss.wcs(0.113), resampling, count=100) < 0.007


@pytest.mark.parametrize("resampling", ["bilinear", "spline", "area"])
def test_a_point_source_is_right_star_by_star(gauss, resampling):
    inputs, out = (gauss.wcs(0.1, 20), gauss.wcs(0.12, -55, flip=-1)), gauss.wcs(0.09)
    pairs, window = list(zip(SIGMAS, inputs, strict=False)), np.arange(-6, 7)
    place = out.pixel_to_world(50.3, 39.6)
    stamps = [
        reprojected(star_in(gauss, s, w, place), w, out, 50 + window, 40 + window, resampling)
        for s, w in pairs
    ]
    fields = [gauss.field(s, half=6).with_wcs(w) for s, w in pairs]
    psf = coadd_psf(fields, out, place, resampling=resampling, weights=[3, 1], point_source=True)
    star = np.average(stamps, 0, [3, 1])
    star /= star.sum()  # interpolation does not quite keep a star's flux
    # A PSFField clips negative ripples, and counting points finds an overlap only roughly.
    tolerance = (0.02 if resampling == "area" else 0.005) * star.max()
    assert_allclose(psf.draw(place, size=13, offset=(0.3, -0.4)), star, atol=tolerance)


def test_shifted_inputs_keep_their_own_phase(gauss):
    inputs = [gauss.wcs(shift=shift) for shift in ((0.5, 0.2), (3, -2), (0.3, 0.9))]
    assert stack_error(gauss, inputs, gauss.wcs(), "bilinear") < 0.001
    assert stack_error(gauss, inputs, gauss.wcs(), "bilinear", told="lanczos3") > 0.01


def test_small_drops_add_only_the_output_pixel(gauss):
    field = gauss.field(1.0).with_wcs(gauss.wcs(0.1, 33))

    def variance(**options):
        psf = coadd_psf([field], gauss.wcs(0.1), 60, 45, resampling="area", **options)
        return psf.draw(0, 0, 17).sum(0) @ np.arange(-8, 9) ** 2

    assert variance() == pytest.approx(1 + 3 / 12, abs=0.01)
    assert variance(pixfrac=0.5) == pytest.approx(1 + 2.25 / 12, abs=0.015)


def test_only_inputs_that_cover_the_place_count(gauss, tmp_path):
    out, hole = gauss.wcs(), np.full(gauss.shape, 2.0)
    hole[:20] = 0
    fields = [gauss.field(0.8).with_wcs(out), gauss.field(1.5).with_wcs(gauss.wcs(shift=(-50, 0)))]

    def at(x, y):
        return coadd_psf(fields, out, x, y, resampling="nearest", weights=[hole, 6])

    assert at(100, 50).meta["coadd"]["shares"] == [0.25, 0.75]
    assert at(100, 10).meta["coadd"]["shares"] == [0, 1]
    at(20, 50).write(tmp_path / "psf.fits")
    alone = PSFField.read(tmp_path / "psf.fits")
    assert_allclose(alone.draw(out.pixel_to_world(20, 50)), fields[0].draw(20, 50), atol=1e-5)
    with pytest.raises(ValueError, match="none of the 2 inputs covers"):
        at(20, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": "cubic"}, "unknown resampling"),
        ({"weights": [1, 2]}, "1 fields but 2 weights"),
        ({"weights": [-1]}, "0 or more"),
        ({"weights": [np.ones((5, 5))]}, "input's own pixels"),
        ({"pixfrac": 0.5}, "'area' only"),
    ],
)
def test_mistakes(gauss, options, message):
    field = gauss.field(1).with_wcs(gauss.wcs())
    with pytest.raises(ValueError, match=message):
        coadd_psf([field], field.wcs, 5, 6, **{"resampling": "bilinear"} | options)
    with pytest.raises(ValueError, match="input 0 of a co-add needs a WCS"):
        coadd_psf([field.with_wcs(None)], field.wcs, 5, 6, resampling="bilinear")
