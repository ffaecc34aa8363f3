"""From the parts of an older model file to those of today's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics.arrays import centred_indices
from ..wings.halo import JOIN, ramp

_SPIKE_RADIUS = 256  # pixels: as far as the wide PSF is drawn by default
_MAX_SPIKE_SHARE = 0.9  # of a ring's light


def current_parts(contents: dict[str, Any], named: dict[str, Any]) -> dict[str, Any]:
    """The description of each part, from a file's META and its extensions by name."""
    if "parts" not in contents:  # version 1 has the weights, and perhaps the uncertainty
        names = ["weight_map", "shape_errors"] if "ERROR_CENTRES" in named else ["weight_map"]
        arrays = ["centres", "sharpness", "coefficients", "bounds"]
        return {name: {"arrays": arrays} for name in names}
    parts: dict[str, Any] = contents["parts"]
    wings = parts.get("wings", {"arrays": [], "values": {}})
    if "spikes" in wings["values"]:  # version 2, with none
        del wings["values"]["spikes"]
        wings["values"]["pattern"] = np.empty((0, 0))
    if "spikes" in wings["arrays"]:
        wings["arrays"].remove("spikes")
        spikes, radii, radial = (
            named[f"WINGS_{one}"].data for one in ("SPIKES", "RADII", "RADIAL")
        )
        wings["values"]["pattern"] = _pattern(spikes, wings["values"]["rim"], radii, radial[0])
    return parts


def _pattern(spikes: np.ndarray, rim: float, radii: np.ndarray, halo: np.ndarray) -> np.ndarray:
    """`Wings.pattern` of version 2's straight spikes on a round `halo`.

    A row is the angle; the share of a ring's light at the rim; the power of the radius with which
    that share grows; and the Gaussian sigma across.
    """
    dy, dx = centred_indices((2 * _SPIKE_RADIUS + 1,) * 2)
    radius = np.maximum(np.hypot(dx, dy), JOIN * rim)
    contrast, in_spikes = np.zeros((2, *radius.shape))
    for angle, strength, slope, width in spikes:
        turned = (dx + 1j * dy) * np.exp(-1j * angle)
        ray = np.sqrt(2 * np.pi) * radius / width * np.exp(-0.5 * (turned.imag / width) ** 2)
        share = strength * (radius / rim) ** slope
        contrast += share * (ray * (turned.real > 0) - 1)
        in_spikes += share
    contrast *= ramp(radius, JOIN * rim, rim) / np.maximum(in_spikes / _MAX_SPIKE_SHARE, 1)
    return contrast * np.interp(radius, radii, halo).clip(0) * (radius < _SPIKE_RADIUS)
