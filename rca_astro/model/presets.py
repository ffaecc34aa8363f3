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
        "miri": Camera(0.11, 10, 5),
    }),
}  # fmt: skip
#: The usual width of each class of filter, over its wavelength: wide, medium and narrow.
_WIDTHS = {"W": 0.25, "M": 0.1, "N": 0.01}
_FILTER = re.compile(r"F(\d{3,4})([WMN])")
_ROMAN_BANDS = {
    f"F{band[1:]}": band
    for band in ("R062", "Z087", "Y106", "J129", "H158", "F184", "K213", "W146")
}
_ROMAN_DETECTORS = range(1, 19)
_FORMS = "euclid-vis, roman/FILTER/DETECTOR, hubble/CAMERA/FILTER or webb/CAMERA/FILTER"
TELESCOPES = ("euclid", "euclid-vis", "roman", *_OBSERVATORIES)


def preset_arguments(name: str) -> dict[str, Any]:
    """`Optics`' arguments for a telescope, camera and filter; see docs/telescopes.rst."""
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
    return dict(
        diameter=observatory.diameter,
        pixel_scale=camera.pixel_scale,
        wavelengths=_band(camera, filter_name),
        pupil=observatory.pupil(),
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
    """The full name of the preset for an image with this header, if there is one."""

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
    filters = [match for key in wheels if (match := _FILTER.fullmatch(card(key)))]
    for name, observatory in _OBSERVATORIES.items():
        if filters and camera in observatory.cameras:
            return f"{name}/{camera}/{min(filters, key=lambda one: _WIDTHS[one[2]])[0]}"
    return None
