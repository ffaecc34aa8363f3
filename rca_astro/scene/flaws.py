"""`Flaws`: the pixels that a fit must not trust, with a bit for each cause."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from ..io.exposure import Exposure
from .planes import Window


class PixelFlag(IntFlag):
    """Why a pixel is left out."""

    MASKED = 1  #: By the file or the user, or it holds no number.
    SATURATED = 2
    BLEED = 4  #: At the end of a column of saturated pixels, and so part full of their charge.
    SHARP = 8  #: Sharper than the PSF: a hot pixel or a cosmic ray.


@dataclass
class Flaws:
    """The `PixelFlag` bits of every pixel."""

    bits: np.ndarray

    @classmethod
    def of(cls, exposure: Exposure) -> Flaws:
        """What the file itself says of its pixels."""
        bits = exposure.mask * np.uint8(PixelFlag.MASKED)
        if (saturated := exposure.saturated) is not None:
            bits[1:][saturated[:-1] & ~saturated[1:]] |= np.uint8(PixelFlag.BLEED)
            bits[:-1][saturated[1:] & ~saturated[:-1]] |= np.uint8(PixelFlag.BLEED)
            bits[saturated] |= np.uint8(PixelFlag.SATURATED)
        return cls(bits)

    def marked(self, causes: PixelFlag) -> np.ndarray:
        """True where a pixel has any of these `causes`."""
        return self.bits & np.uint8(causes) != 0

    def part(self, window: Window) -> Flaws:
        """A copy for some of the pixels."""
        return Flaws(self.bits[window].copy())
