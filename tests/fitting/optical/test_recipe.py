import numpy as np
import pytest

from rca_astro import RCA, Optics, PSFField, RCAWarning, Stars
from rca_astro.benchmark import score
from rca_astro.benchmark.experiments.optics import optics_of
from rca_astro.fitting.optical.wavefronts import OpticalFit
from rca_astro.simulate import Telescope, simulate_stars
from rca_astro.solver.estimates import first_estimates, observations

TELESCOPE = Telescope(seed=1, band=(700, 850), strut_width=0.04, local_error=0)
OPTICS = optics_of(TELESCOPE)
NM = OPTICS.wavelengths
PLACES = np.random.default_rng(0).uniform(300, 3800, (12, 2))


def power_law(colour):
    return NM, (NM / 775) ** (2 * np.asarray(colour)[..., None])


def error(field, telescope=TELESCOPE, **spectrum):
    return score(field, telescope, PLACES, radius=5, **spectrum)["pixel"]


@pytest.fixture(scope="module")
def stars():
    drawn = simulate_stars(TELESCOPE, 40, snr=2000, stamp_size=13, colour=(-5, 5))
    return drawn.replace(coordinates=None, seds=power_law(drawn.coordinates["colour"]))


@pytest.fixture(scope="module")
def free(stars):
    return RCA(2).fit(stars)


@pytest.fixture(scope="module")
def optical(stars):
    """Given a scale that is 2% off, and struts a little turned."""
    return RCA(2, optics=OPTICS.replace(pixel_scale=0.102, rotation=-3)).fit(stars)


def test_optics_beat_the_free_form_fit(optical, free):
    outcome = optical.meta["solver"]["optics"]
    assert outcome["kept"] and outcome["chi2_gain"] > 2 * outcome["chi2_gain_error"]
    assert outcome["note"] in optical.meta["stars"]["notes"]
    found = [error(field.for_sed(power_law(0))) for field in (optical, free)]
    assert found[0] < min(0.004, found[1] / 1.5)


def test_the_wavefront_and_the_camera_are_recovered(optical):
    wavefront = optical.wavefront
    true = TELESCOPE.aberrations(*PLACES.T)[:, 4:12]
    misses = wavefront.coefficients(*PLACES.T)[:, :8] - true
    assert np.sqrt(np.mean(misses**2)) < 2.5 < np.sqrt(np.mean(true**2)) / 3
    assert 0.4 < np.sqrt(np.mean((misses / wavefront.errors[:8]) ** 2)) < 2.5
    assert wavefront.pixel_scale == pytest.approx(0.1, rel=0.005)
    assert wavefront.rotation == pytest.approx(0, abs=2)
    assert wavefront.blur == pytest.approx(0.25**2, abs=0.02)
    assert "favour this one" in wavefront.ambiguity
    assert np.nanstd(wavefront.image(2000, 2000)) == pytest.approx(wavefront.rms(2000, 2000), 0.1)


@pytest.mark.parametrize("line", [705, 845])
def test_optics_give_the_psf_at_one_wavelength(optical, line):
    assert error(optical.for_sed(([line], [1])), wavelength=line) < 0.005


def test_the_uncertainty_is_about_the_error(optical):
    found = score(optical.for_sed(([705], [1])), TELESCOPE, PLACES, radius=5, wavelength=705)
    stated = optical.uncertainty(*PLACES.T, sed=([705], [1]))["size"]
    assert 0.3 < found["size"] / np.sqrt(np.mean(stated**2)) < 2.5


def test_free_form_psf_follows_the_stars_spectra_and_warns_beyond(free):
    assert error(free.for_sed(power_law(4)), colour=4) < error(free, colour=4) / 2
    with pytest.warns(RCAWarning, match="beyond those of the stars"):
        free.psf(100, 100, sed=([845], [1]))


@pytest.mark.parametrize("name", ["free", "optical"])
def test_the_psf_is_linear_in_the_spectrum(name, request, stars):
    field = request.getfixturevalue(name)
    np.testing.assert_allclose(
        field.psf(9, 9, sed=(NM, stars.seds[1].mean(0))), field.psf(9, 9), atol=1e-6
    )
    photons = stars.seds[1][:2]
    each = field.psf([50, 50], 3000, sed=(NM, photons))
    np.testing.assert_allclose(each[1], field.for_sed((NM, photons[1])).psf(50, 3000), atol=1e-6)
    np.testing.assert_allclose(
        field.psf(50, 3000, sed=(NM, photons.sum(0))), each.mean(0), atol=1e-4
    )
    with pytest.raises(ValueError, match="outside this model's band"):
        field.psf(9, 9, sed=([500, 800], [1, 1]))


def test_the_model_file_keeps_spectra_and_wavefront(optical, tmp_path):
    optical.write(tmp_path / "psf.fits")
    other, sed = PSFField.read(tmp_path / "psf.fits"), ([800], [1])
    np.testing.assert_array_equal(other.psf(5, 7, sed=sed), optical.psf(5, 7, sed=sed))
    assert other.uncertainty(5, 7, sed=sed) == optical.uncertainty(5, 7, sed=sed)
    np.testing.assert_array_equal(other.wavefront.image(5, 7), optical.wavefront.image(5, 7))


def test_spectra_outside_the_band_are_refused(stars):
    with pytest.raises(ValueError, match="outside the optics' band"):
        RCA(optics=OPTICS.replace(wavelengths=[1000, 1050, 1100])).fit(stars)


@pytest.mark.slow
def test_struts_are_found_at_any_angle_which_leaves_the_sign_open(stars):
    data = observations(stars[:12], first_estimates(stars[:12]))
    fit = OpticalFit(data, OPTICS.replace(rotation=-25), stars[:12].seds, np.ones(12))
    wavefront = fit.wavefront([])
    assert (wavefront.rotation + 30) % 60 == pytest.approx(30, abs=2)
    assert "either sign" in wavefront.ambiguity


def test_two_stars_cannot_test_the_optics(stars):
    with pytest.warns(RCAWarning) as caught:
        field = RCA(1, optics=OPTICS).fit(stars[:2])
    assert field.wavefront is None and any("needs 3" in str(each.message) for each in caught)


@pytest.mark.slow
def test_optics_that_do_not_suit_the_stars_cost_nothing():
    seeing = Telescope.preset("seeing")
    stars = simulate_stars(seeing, 30, snr=3000, stamp_size=17)
    with pytest.warns(RCAWarning, match="optics were left out"):
        field = RCA(1, optics=Optics(0.3, 0.2, [600], 0.5)).fit(stars)
    assert field.wavefront is None
    np.testing.assert_array_equal(field.components, RCA(1).fit(stars).components)


@pytest.mark.slow
def test_free_form_components_fit_a_ghost_and_outliers_are_shut_out():
    telescope = Telescope(seed=2, band=(750, 750), local_error=0)
    stars = simulate_stars(telescope, 60, snr=1000, stamp_size=17, blends=0.1)
    stamps = stars.stamps + 0.02 * np.roll(stars.stamps, (2, 5), (1, 2))
    stamps[::7, 6, 10] += 3000  # cosmic rays
    stars = Stars(stamps, stars.positions, stars.error)
    fields = [RCA(2, optics=optics).fit(stars) for optics in (optics_of(telescope), None)]
    assert fields[0].meta["solver"]["optics"]["residual_kept"]

    def ghostless(field):
        return lambda x, y: field.psf(x, y) - 0.02 * np.roll(field.psf(x, y), (4, 10), (1, 2))

    both, free = (score(ghostless(field), telescope, radius=6) for field in fields)
    assert both["pixel"] < min(1.1 * free["pixel"], 0.01)  # the ghost is 0.02
    assert both["size"] < free["size"]
