"""`Flaws`: light that is neither sky nor a source, and the pixels that a fit must not trust."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import IntFlag
from typing import Any

import numpy as np

from ..io.exposure import Exposure
from .patterns.charge import peaks_of, subtract_charge_trails
from .patterns.floor import restore_floor
from .patterns.lines import subtract_columns
from .patterns.pattern import Pattern
from .patterns.radon import ridges
from .patterns.stripes import subtract_stripes
from .patterns.trails import subtract_trails
from .planes import Window, pixelwise

_MAX_RECORDED = 200  # lines in a model file


class PixelFlag(IntFlag):
    """Why a pixel is left out.

    Examples
    --------
    >>> from rca_astro.scene.flaws import PixelFlag
    >>> PixelFlag(8).name
    'SHARP'
    """

    MASKED = 1  #: By the file or the user, or it holds no number.
    SATURATED = 2
    BLEED = 4  #: At the end of a column of saturated pixels, and so part full of their charge.
    SHARP = 8  #: Sharper than the PSF: a hot or dead pixel, or a cosmic ray.
    LINE = 16  #: In a column or row that is dead or erratic.
    TRAIL = 32  #: On a trail that is too bright to be subtracted.


@dataclass
class Flaws:
    """The `PixelFlag` bits of every pixel, and the flaws that were subtracted."""

    bits: np.ndarray
    sought: bool = True  # if not, there is only what the file says
    patterns: list[Pattern] = field(default_factory=list)
    _window: Window = field(default_factory=lambda: np.s_[0:, 0:])  # in which they are sought

    @classmethod
    def of(cls, exposure: Exposure) -> Flaws:
        """What the file itself says of its pixels."""
        bits = exposure.mask * np.uint8(PixelFlag.MASKED)
        if (saturated := exposure.saturated) is not None:
            bits[1:][saturated[:-1] & ~saturated[1:]] |= np.uint8(PixelFlag.BLEED)
            bits[:-1][saturated[1:] & ~saturated[:-1]] |= np.uint8(PixelFlag.BLEED)
            bits[saturated] |= np.uint8(PixelFlag.SATURATED)
        return cls(bits, not exposure.keep_flaws, _window=exposure.window)

    def subtract_patterns(self, data: np.ndarray, sky: np.ndarray) -> bool:
        """Take all that `patterns` can find off `data`. Says whether there were any."""
        if not self.sought:
            return False
        window = self._window
        data, sky, bits = data[window], sky[window], self.bits[window]
        rest = data - sky
        rest[bits != 0] = np.nan
        found = list(restore_floor(rest, data))
        # A bright trail has edges of its own, but a warm column would pass for a trail.
        lines = ridges(rest)
        found += subtract_trails(rest, lines, oblique=True)
        along_axes = [*subtract_columns(rest), *map(Pattern.transposed, subtract_columns(rest.T))]
        along_axes += [*subtract_stripes(rest), *map(Pattern.transposed, subtract_stripes(rest.T))]
        found += along_axes
        found += subtract_trails(rest, ridges(rest) if along_axes else lines, oblique=False)
        peaks = peaks_of(rest)
        found += subtract_charge_trails(rest, peaks)
        found += map(Pattern.transposed, subtract_charge_trails(rest.T, peaks[:, ::-1]))
        if not found:
            return False
        self.patterns = found
        pixelwise(
            lambda old, sky, new: old - np.nan_to_num(old - sky - new), data, sky, rest, out=data
        )
        for one in found:
            if one.pixels is not None:
                cause = PixelFlag.TRAIL if one.kind == "trail" else PixelFlag.LINE
                bits[one.pixels] |= np.uint8(cause) * np.asarray(one.lost)
        return True

    def add_noise(self, variance: np.ndarray) -> None:
        """Raise a map of the sky's variance by the noise that the patterns have left."""
        for one in self.patterns:
            if one.pixels is not None:
                variance[self._window][one.pixels] *= one.noise

    def lines(self) -> list[dict[str, Any]]:
        """The ``kind`` and the ``ends`` (x, y, x, y) of the flaws that are lines, for a report."""
        lines = [(one.kind, one.ends) for one in self.patterns if one.ends][:_MAX_RECORDED]
        origin = [part.start for part in self._window[::-1]] * 2
        return [
            {"kind": kind, "ends": np.add(ends, origin).round(1).tolist()} for kind, ends in lines
        ]

    def notes(self) -> list[str]:
        """What was found, in words."""
        kinds = Counter(one.kind for one in self.patterns)
        found = [f"{count} {kind}{'s' * (count > 1)}" for kind, count in kinds.items()]
        if sharp := int(np.count_nonzero(self.marked(PixelFlag.SHARP))):
            found.append(f"{sharp:,} pixel{'s' * (sharp > 1)} sharper than the PSF")
        return [f"Flaws that are subtracted or masked: {', '.join(found)}."] if found else []

    def marked(self, causes: PixelFlag) -> np.ndarray:
        """True where a pixel has any of these `causes`."""
        return self.bits & np.uint8(causes) != 0

    def part(self, window: Window) -> Flaws:
        """A copy for some of the pixels."""
        return Flaws(self.bits[window].copy(), self.sought)
