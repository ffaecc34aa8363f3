"""GalSim configuration types: the input ``rca_psf`` and the profile ``RCAPSF``.

List ``rca_astro.interop.galsim_config`` under ``modules`` to register them.
"""

from __future__ import annotations

import os
from typing import Any

import galsim
from galsim import config as galsim_config

from ..model.field import PSFField


class _Model:
    """A model file as an input. Worker processes see it by proxy, so it has methods only."""

    def __init__(self, file_name: str, dir: str = "", detector: str | None = None) -> None:
        self._field = PSFField.read(os.path.join(dir, file_name), detector=detector)

    def coordinate_names(self) -> list[str]:
        return list(self._field.coordinates)

    def profile(self, x: float, y: float, **options: Any) -> galsim.GSObject:
        return self._field.to_galsim(x, y, **options)


class _Loader(galsim_config.InputLoader):
    def getKwargs(self, config: dict, base: dict, logger: Any) -> tuple[dict, bool]:
        optional = {"dir": str, "detector": str}
        return galsim_config.GetAllParams(config, base, req={"file_name": str}, opt=optional)


def _build(
    config: dict, base: dict, ignore: list[str], gsparams: dict, logger: Any
) -> tuple[galsim.GSObject, bool]:
    """The PSF at the current object's position, and False since the next one's will differ."""
    model = galsim_config.GetInputObj("rca_psf", config, base, "RCAPSF")
    names = model.coordinate_names()
    optional = {"num": int, "flux": float, "image_pos": galsim.PositionD}
    given, _ = galsim_config.GetAllParams(
        config, base, opt=optional | dict.fromkeys(names, float), ignore=ignore
    )
    stamp = base.get("stamp", {})
    # It may be a list, a catalogue's column or an expression. GalSim keeps each object's value.
    evaluated = "draw_method" in stamp and galsim_config.ParseValue(stamp, "draw_method", base, str)
    if (evaluated[0] if evaluated else "auto") in ("auto", "fft", "real_space", "phot"):
        raise galsim.GalSimConfigError(
            "RCAPSF includes the pixel response, which this draw_method would add again: "
            "set stamp.draw_method to no_pixel"
        )
    # An object that was given no position has no stamp_center, and a made-up image_pos.
    position = given.get("image_pos", base.get("stamp_center") and base["image_pos"])
    if position is None:
        raise galsim.GalSimConfigError("RCAPSF needs a position: set image.image_pos or its own")
    first = base.get("image_origin", galsim.PositionI(1, 1))
    profile = model.profile(
        position.x - first.x,
        position.y - first.y,
        gsparams=galsim.GSParams(**gsparams) if gsparams else None,
        **{name: given[name] for name in names if name in given},
    )
    # The PSF is in pixels of the image being drawn, so it takes the WCS of the place it is drawn.
    profile = base["wcs"].toWorld(profile, image_pos=base.get("image_pos", position))
    return profile * given.get("flux", 1.0), False


galsim_config.RegisterInputType("rca_psf", _Loader(_Model))
galsim_config.RegisterObjectType("RCAPSF", _build, input_type="rca_psf")
