"""Exposures described by a JSON file, as ``rca-astro simulate`` reads them."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..progress import progress
from .exposure import SimulatedExposure, simulate_exposure
from .telescope import Telescope

Settings = dict[str, dict[str, Any]]

_SECTIONS: dict[str, Callable[..., Any]] = {
    "telescope": Telescope,
    "exposure": simulate_exposure,
    "mosaic": Telescope.mosaic,
}


def read_settings(path: str | os.PathLike[str]) -> Settings:
    """The sections of a settings file, each of which holds a function's keyword arguments."""
    try:
        settings = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a JSON file: {error}") from None
    if not isinstance(settings, dict) or not all(isinstance(v, dict) for v in settings.values()):
        raise ValueError(f'{path} must hold sections, such as {{"exposure": {{"stars": 100}}}}')
    for section, options in settings.items():
        if section not in _SECTIONS:
            raise ValueError(f"{path} has a section {section!r}: use {', '.join(_SECTIONS)}")
        known = set(inspect.signature(_SECTIONS[section]).parameters) - {"self", "telescope"}
        known |= {"preset"} if section == "telescope" else set()
        for name, value in options.items():
            if name not in known:
                choices = ", ".join(sorted(known))
                raise ValueError(f"{path}: {section} has no setting {name!r}; it has {choices}")
            if isinstance(value, str) != (name == "preset"):
                wanted = "a name" if name == "preset" else "a number or a pair of numbers"
                raise ValueError(f"{path}: {name} must be {wanted}, not {value!r}")
    return settings


def simulate_settings(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, SimulatedExposure]:
    """The exposure that the settings describe, by detector."""
    options = dict(settings.get("telescope", {}))
    telescope = Telescope.preset(options.pop("preset", "euclid"), **options)
    mosaic = settings.get("mosaic")
    detectors = {"SCI": telescope} if mosaic is None else telescope.mosaic(**mosaic)
    return {
        name: simulate_exposure(detector, **settings.get("exposure", {}))
        for name, detector in progress(detectors.items(), "Detectors")
    }
