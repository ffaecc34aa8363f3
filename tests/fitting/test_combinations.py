"""Features that must work together, from an image to fluxes that are held to the truth."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

import rca_astro as rca
from rca_astro.benchmark.experiments.dithers import dithered_stars
from rca_astro.benchmark.experiments.optics import optics_of
from rca_astro.benchmark.scoring import probe_positions, score
from rca_astro.simulate import Telescope, simulate_exposure, simulate_stars

pytestmark = pytest.mark.slow


def flux_ratios(catalog, sources, turned=False):
    """Measured over true total fluxes of the stars that have no flag, and the true ones."""
    xy = np.c_[sources["x"], sources["y"]][:, :: -1 if turned else 1]
    distance, rows = KDTree(np.c_[catalog["x_fit"], catalog["y_fit"]]).query(xy)
    good = (distance < 1) & (catalog["flags"][rows] == 0)
    return np.array(catalog["flux_total"][rows] / sources["flux"])[good], sources["flux"][good]


def mosaic_file(frames):
    """The second detector is mounted mirrored and on its side."""
    hdus = [one.to_hdu(name) for name, one in frames.items()]
    wcs = WCS(hdus[1].header)
    wcs.wcs.pc, wcs.wcs.crpix = wcs.wcs.pc[:, ::-1], wcs.wcs.crpix[::-1]
    hdus[1].header.update(wcs.to_header())
    hdus[1].data = hdus[1].data.T.copy()
    return fits.HDUList([fits.PrimaryHDU(), *hdus])


def test_a_focal_plane_has_wings_and_a_change_with_brightness():
    telescope = Telescope.preset("seeing", shape=(700, 700), pixel_scale=0.27, aureole=0.1)
    settings = {"stars": 200, "flux": (5e3, 7e5), "wings": True, "charge_deflection": 3e-7}
    detectors = telescope.mosaic((1, 2))
    frames = {name: simulate_exposure(one, **settings) for name, one in detectors.items()}
    plane = rca.fit_focal_plane(mosaic_file(frames))
    catalog = rca.measure(mosaic_file(frames), plane)
    assert plane.meta["validation"]["verdict"] == "good"
    assert abs(score(plane["DET01"], detectors["DET01"])["size_bias"]) < 0.005
    for name, frame in frames.items():
        own = catalog[catalog["detector"] == name]
        ratio, flux = flux_ratios(own, frame.sources, turned=name == "DET02")
        assert plane[name].meta["brightness"]["modelled"]
        assert np.median(ratio) == pytest.approx(1, abs=0.015)
        assert np.median(ratio[flux > 2e5]) == pytest.approx(
            np.median(ratio[flux < 3e4]), abs=0.004
        )


def test_a_focal_plane_with_optics_has_the_wavefront_in_each_detectors_axes():
    detectors = Telescope(seed=2, shape=(400, 400), local_error=0).mosaic((1, 2), focus_step=15)
    settings = {"stars": 25, "flux": (2e4, 1e5), "wings": True}
    frames = {name: simulate_exposure(one, **settings) for name, one in detectors.items()}
    plane = rca.fit_focal_plane(mosaic_file(frames), optics=optics_of(detectors["DET01"]))
    catalog = rca.measure(mosaic_file(frames), plane)
    for name, frame in frames.items():
        turned, true = name == "DET02", detectors[name].aberrations(150, 150)
        coma = plane[name].wavefront.coefficients(150, 150)[3:5]
        np.testing.assert_allclose(coma[::-1] if turned else coma, true[7:9], atol=3)
        ratio, _ = flux_ratios(catalog[catalog["detector"] == name], frame.sources, turned)
        assert np.median(ratio) == pytest.approx(1, abs=0.015)


def test_optics_predict_the_wings_of_stamps():
    telescope = Telescope(seed=1, local_error=0)
    stars = simulate_stars(telescope, 40, snr=100, stamp_size=15)
    field = rca.fit_image(stars, optics=optics_of(telescope), oversampling=2, validate=False)
    inside = telescope.psf(2000, 2000, radius=7.5).sum() / 4
    assert field.meta["wings"]["beyond"] == pytest.approx(1 - inside, abs=0.012)


def test_optics_help_dithers():
    telescopes, stars = dithered_stars(Telescope(seed=3, local_error=0), whole_frame=True)
    errors = []
    for optics in (None, optics_of(telescopes["0"])):
        fields = rca.fit_dithers(stars, oversampling=2, optics=optics, validate=False)
        pixel = [score(fields[n], t, probe_positions(t, 5))["pixel"] for n, t in telescopes.items()]
        errors.append(np.linalg.norm(pixel))
    assert errors[1] < 0.7 * errors[0]


def test_red_stars_are_measured_with_their_own_spectrum():
    telescope = Telescope.preset("euclid-vis", shape=(400, 400), local_error=0)
    optics = optics_of(telescope)
    nm = optics.wavelengths
    mixed = simulate_exposure(telescope, stars=50, flux=(3e4, 2e5), colour=(-2, 2), wings=True)
    photons = (nm / nm.mean()) ** (2 * np.array(mixed.sources["colour"])[:, None])
    listed = np.c_[mixed.sources["x"], mixed.sources["y"]]
    with pytest.warns(rca.RCAWarning, match="listed"):
        field = rca.fit_image(mixed.to_hdu(), positions=listed, seds=(nm, photons), optics=optics)
    assert field.meta["validation"]["verdict"] == "good"

    red = simulate_exposure(
        telescope, stars=30, flux=1e5, wavelength=(870, 871), wings=True, seed=1
    )
    own = flux_ratios(rca.measure(red.to_hdu(), field, sed=([870], [1])), red.sources)[0]
    with pytest.warns(rca.RCAWarning, match="the PSF this image's|misses the bright stars"):
        mean = flux_ratios(rca.measure(red.to_hdu(), field, refit=False), red.sources)[0]
    assert np.median(own) == pytest.approx(1, abs=0.015)
    assert len(own) > 20
    assert len(mean) < 5  # with the stars' mean spectrum they fit badly, and are flagged
