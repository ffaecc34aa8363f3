"""`Optics` by name, such as ``"webb/nircam-lw/F444W"``, and the name that a header implies."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import pupils

if TYPE_CHECKING:
    import galsim


class Camera(NamedTuple):
    """A camera whose filters are named after their wavelengths."""

    pixel_scale: float  # arcseconds
    nanometres: int  # for each unit of the number in a filter's name
    rotation: float = 0.0  # of the pupil, in degrees; the fit refines it
    throughputs: str = ""  # the prefix of the filter curves that GalSim ships


class Observatory(NamedTuple):
    """A telescope with several such cameras."""

    diameter: float  # metres
    pupil: Callable[[], np.ndarray]
    cameras: dict[str, Camera]


_OBSERVATORIES = {
    "hubble": Observatory(2.4, pupils.hubble, {
        "acs-wfc": Camera(0.05, 1, 0, "ACS_wfc"),
        "wfc3-uvis": Camera(0.0396, 1, 45, "WFC3_uvis"),
        "wfc3-ir": Camera(0.128, 10, 45, "WFC3_ir"),
        "wfpc2-pc": Camera(0.0455, 1, -45),
        "wfpc2-wf": Camera(0.0996, 1, 45),
    }),
    "webb": Observatory(pupils.WEBB_DIAMETER, pupils.webb, {
        "nircam-sw": Camera(0.031, 10),
        "nircam-lw": Camera(0.063, 10),
        "niriss": Camera(0.0656, 10),
        "miri": Camera(0.11, 10, -4.8),
    }),
}  # fmt: skip
#: The usual width of each class of filter, over its wavelength: wide, medium and narrow.
_WIDTHS = {"W": 0.25, "M": 0.1, "N": 0.01}
_FILTER = re.compile(r"F(\d{3,4})([WMN])")
#: The ends, in nm, of the wide filters whose names do not give them.
_WIDE_BANDS = {
    "F150W2": (1007, 2380), "F322W2": (2432, 4013), "F200LP": (200, 1000), "F350LP": (320, 1000),
    "F600LP": (580, 1000), "F850LP": (830, 1020), "F300X": (220, 330), "F475X": (375, 620),
}  # fmt: skip
#: What a wheel may hold that changes the pupil or the focus: masks, lenses, grisms, coronagraphs.
_OTHER_OPTICS = re.compile(r"NRM|WL[PM]\d|MASK.*|GR.*|G\d{3}L?|PR\d+L|F\d{4}C|P750L|DHS.*")
_MIN_CLEARP_NM = 2500  # NIRISS's redder filters are used with the CLEARP stop in its pupil wheel
_ROMAN_BANDS = {
    f"F{band[1:]}": band
    for band in ("R062", "Z087", "Y106", "J129", "H158", "F184", "K213", "W146")
}
_ROMAN_DETECTORS = range(1, 19)
_FORMS = "euclid-vis, roman/FILTER/DETECTOR, hubble/CAMERA/FILTER or webb/CAMERA/FILTER"
TELESCOPES = ("euclid", "euclid-vis", "roman", *_OBSERVATORIES)


def preset_arguments(name: str) -> dict[str, Any]:
    """`Optics`' arguments for a telescope, camera and filter; see docs/optics.rst."""
    telescope, *details = name.lower().split("/")
    if telescope in ("euclid", "euclid-vis") and not details:
        band = np.linspace(550, 900, 15)
        return dict(
            diameter=1.2,
            pixel_scale=0.1,
            wavelengths=band,
            pupil=pupils.euclid(),
            name="euclid-vis",
        )
    if telescope == "roman":
        return _roman(name, details)
    if telescope not in _OBSERVATORIES:
        raise ValueError(f"no optics are named {name!r}: give {_FORMS}, or an optics file")
    observatory = _OBSERVATORIES[telescope]
    if len(details) != 2 or details[0] not in observatory.cameras:
        raise ValueError(
            f"optics {name!r} need a camera and a filter, as {telescope}/CAMERA/FILTER, where the "
            f"camera is one of {', '.join(observatory.cameras)}"
        )
    camera, filter_name = observatory.cameras[details[0]], details[1].upper()
    filter_name, _, other = filter_name.partition("+")
    if other:
        raise ValueError(
            f"there is no preset for {details[0]} with {other} in the beam, which changes its "
            "pupil or its focus: leave out optics=, or give Optics with your own pupil"
        )
    band, pupil = _band(camera, filter_name), observatory.pupil()
    if details[0] == "niriss" and np.mean(band) > _MIN_CLEARP_NM:
        pupil = pupils.webb(clearp=True)
    return dict(
        diameter=observatory.diameter,
        pixel_scale=camera.pixel_scale,
        wavelengths=band,
        pupil=pupil,
        rotation=camera.rotation,
        name=f"{telescope}/{details[0]}/{filter_name}",
    )


def _band(camera: Camera, name: str) -> np.ndarray | galsim.Bandpass:
    """GalSim's curve for a filter if it has one, or else the flat band that its name implies."""
    if camera.throughputs:
        import galsim

        curve = Path(galsim.meta_data.share_dir, "bandpasses", f"{camera.throughputs}_{name}.dat")
        if curve.is_file():
            return galsim.Bandpass(str(curve), "nm").truncate(relative_throughput=0.02)
    if name in _WIDE_BANDS:
        return np.linspace(*_WIDE_BANDS[name], 15)
    if not (match := _FILTER.fullmatch(name)):
        raise ValueError(
            f"the band of filter {name!r} does not follow from its name, as that of F444W does: "
            "take the preset of another filter, and give it .replace(wavelengths=...)"
        )
    width = _WIDTHS[match[2]]
    return int(match[1]) * camera.nanometres * np.linspace(1 - width / 2, 1 + width / 2, 11)


def _roman(name: str, details: list[str]) -> dict[str, Any]:
    import galsim.roman

    filter_name = f"F{details[0][1:]}" if details else ""
    number = re.fullmatch(r"(?:wfi|sca)?(\d+)", details[1]) if len(details) == 2 else None
    if filter_name not in _ROMAN_BANDS or not number or int(number[1]) not in _ROMAN_DETECTORS:
        raise ValueError(
            f"optics {name!r} need a filter and a detector, as roman/F158/7: the filters are "
            f"{', '.join(_ROMAN_BANDS)}, and the detectors 1 to {_ROMAN_DETECTORS[-1]}"
        )
    band, detector = _ROMAN_BANDS[filter_name], int(number[1])
    kernel = galsim.roman.ipc_kernel.array
    bandpass = galsim.roman.getBandpasses(AB_zeropoint=False)[band]
    return dict(
        diameter=galsim.roman.diameter,
        pixel_scale=galsim.roman.pixel_scale,
        wavelengths=bandpass.truncate(relative_throughput=0.02),
        pupil=pupils.roman(detector, band),
        ipc=float(kernel.ravel()[1::2].mean() / kernel.sum()),
        name=f"roman/{filter_name}/{detector}",
    )


def preset_name(header: Mapping[str, object]) -> str | None:
    """The full name of the preset for an image with this header, if there is one.

    What else is in the beam follows a "+", and `preset_arguments` refuses such a name.
    """

    def card(key: str) -> str:
        return str(header.get(key, "")).strip().upper()

    telescope, instrument, detector = card("TELESCOP"), card("INSTRUME"), card("DETECTOR")
    if telescope == "EUCLID" and instrument.startswith("VIS"):
        return "euclid-vis"
    if telescope == "ROMAN":
        band, number = f"F{card('FILTER')[1:]}", re.search(r"\d+", detector or card("SCA_NUM"))
        return f"roman/{band}/{int(number[0])}" if band in _ROMAN_BANDS and number else None
    camera = {
        "ACS": f"acs-{detector.lower()}",
        "WFC3": f"wfc3-{detector.lower()}",
        "WFPC2": "wfpc2-pc" if detector == "1" else "wfpc2-wf",
        "NIRCAM": "nircam-lw" if card("CHANNEL") == "LONG" or "LONG" in detector else "nircam-sw",
    }.get(instrument, instrument.lower())
    # A second wheel, such as Webb's pupil wheel, may hold a narrower filter
    wheels = ("FILTER", "FILTER1", "FILTER2", "FILTNAM1", "FILTNAM2", "PUPIL")
    slots = [card(key) for key in wheels]
    widths = {one: _WIDTHS[match[2]] for one in slots if (match := _FILTER.fullmatch(one))}
    widths |= {one: 1.0 for one in slots if one in _WIDE_BANDS}
    others = [one for one in slots if _OTHER_OPTICS.fullmatch(one)]
    for name, observatory in _OBSERVATORIES.items():
        if (widths or others) and camera in observatory.cameras:
            narrowest = min(widths, key=widths.__getitem__, default="")
            return "+".join([f"{name}/{camera}/{narrowest}", *others])
    return None
