"""What a scene has found of its noise, in words."""

from __future__ import annotations

from ..io.exposure import Exposure
from .noise import Noise


def noise_notes(
    noise: Noise, exposure: Exposure, scale: float, sigma: float, header_gain: float
) -> list[str]:
    """Sentences on the sky's noise and the gain. `scale` is the unit of `sigma` and the maps."""
    notes, gain = [], 1 / (noise.inverse_gain * scale) if noise.inverse_gain else None
    if exposure.error is None:
        notes.append(f"The sky's noise is measured as {sigma * scale:.4g}.")
    if noise.gain_source == "measured" and header_gain:
        found = f"a gain of {gain:.3g}" if gain else "no photon noise"
        stated = 1 / (header_gain * scale)
        notes.append(f"The stars' residuals imply {found}, not the file's gain of {stated:.3g}.")
    elif gain and noise.gain_source == "measured":
        notes.append(f"The stars' residuals imply a gain of {gain:.3g}.")
    elif gain and exposure.error is not None and gain != exposure.gain:
        notes.append(f"The gain that goes with the noise map is {gain:.4g}.")
    elif not gain and noise.gain_source != "given":
        notes.append("No gain is known, and the stars show no photon noise: errors have none.")
    return notes
