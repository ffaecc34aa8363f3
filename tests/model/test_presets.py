import galsim.roman
import numpy as np
import pytest
from astropy.io import fits

from rca_astro import RCA, Optics
from rca_astro.fitting.known_optics import complete_optics
from rca_astro.model.presets import preset_name


def area(optics):
    return optics.aperture.mean() * optics.diameter**2


def middle(optics):
    return optics.weights @ optics.wavelengths


@pytest.mark.parametrize(
    ("name", "square_metres", "nm"),
    [
        ("euclid-vis", 0.9926, 725),
        ("hubble/acs-wfc/f814w", 3.9, 805),
        ("hubble/wfc3-ir/F110W", 3.9, 1100),
        ("webb/nircam-sw/F150W2", 25.4, 1690),
        ("webb/niriss/F444W", 0.84 * 25.4, 4440),  # CLEARP passes 84%
        ("webb/miri/F1000W", 25.4, 10_000),
    ],
)
def test_collecting_area_and_band_are_the_published_ones(name, square_metres, nm):
    optics = Optics.preset(name)
    assert area(optics) == pytest.approx(square_metres, rel=0.06)
    assert middle(optics) == pytest.approx(nm, rel=0.02)


def test_roman_has_galsims_pupil_band_and_capacitance():
    optics = Optics.preset("roman/F158/7")
    theirs = galsim.roman.getPSF(7, "H158", wavelength=1000.0)._aper
    assert area(optics) == pytest.approx(
        theirs.illuminated.sum() * theirs.pupil_plane_scale**2, 0.01
    )
    assert middle(optics) == pytest.approx(1580, rel=0.02)
    assert optics.ipc == pytest.approx(0.015, rel=0.1)


def test_webb_has_its_eight_spikes():
    light = np.abs(np.fft.fft2(Optics.preset("webb/niriss/F200W").aperture, (1024, 1024))) ** 2

    def along(degrees):
        at = np.rint(np.arange(40, 200) * np.exp(1j * np.radians(degrees)))
        return light[at.imag.astype(int), at.real.astype(int)].sum()

    assert min(map(along, (0, 30, 90, 150))) > 3 * max(map(along, (15, 45, 75, 105)))


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ({"TELESCOP": "Euclid", "INSTRUME": "VIS"}, "euclid-vis"),
        ({"TELESCOP": "Euclid", "INSTRUME": "NISP"}, None),
        ({"TELESCOP": "ROMAN", "FILTER": "F158", "DETECTOR": "WFI07"}, "roman/F158/7"),
        (
            {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER1": "CLEAR1L", "FILTER2": "F814W"},
            "hubble/acs-wfc/F814W",
        ),
        (
            {"INSTRUME": "NIRCAM", "DETECTOR": "NRCALONG", "FILTER": "F444W", "PUPIL": "F405N"},
            "webb/nircam-lw/F405N",
        ),
        ({"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER1": "F850LP"}, "hubble/acs-wfc/F850LP"),
        ({"INSTRUME": "NIRCAM", "FILTER": "F150W2", "PUPIL": "CLEAR"}, "webb/nircam-sw/F150W2"),
        ({"INSTRUME": "NIRCAM", "FILTER": "F212N", "PUPIL": "WLP8"}, "webb/nircam-sw/F212N+WLP8"),
        ({"INSTRUME": "DECam", "FILTER": "r"}, None),
    ],
)
def test_a_header_implies_a_name(cards, name):
    assert preset_name(fits.Header(cards)) == name


def test_a_telescopes_name_is_completed_from_the_header():
    meta = {"preset": "webb/nircam-lw/F444W"}
    assert complete_optics("Webb", meta).name == "webb/nircam-lw/F444W"
    assert complete_optics("webb/miri/F770W", meta).name == "webb/miri/F770W"
    with pytest.raises(ValueError, match=r"hubble/CAMERA/FILTER.*acs-wfc"):
        complete_optics("hubble", meta)


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("keck", "euclid-vis, roman"),
        ("roman/F999/3", "F062"),
        ("hubble/wfc3-uvis/FQ232N", "replace"),
        ("webb/niriss/F480M+NRM", "NRM in the beam"),
    ],
)
def test_a_wrong_name_is_refused(name, cure):
    with pytest.raises(ValueError, match=cure):
        Optics.preset(name)


def test_optics_of_the_wrong_kind_are_refused_before_the_fit():
    with pytest.raises(TypeError, match="a preset's name or a file"):
        RCA(optics=1.2)
    with pytest.raises(ValueError, match="no optics are named"):
        RCA(optics="missing.fits")
