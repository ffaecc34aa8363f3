"""The flags of a catalogue's rows."""

from __future__ import annotations

from enum import IntFlag

import numpy as np

from ..names import counted


class SourceFlag(IntFlag):
    """Why a row needs care. The bits up to 2048 are those of photutils' ``decode_psf_flags``."""

    PARTIAL = 1  # some pixels of the box are masked, saturated or off the image
    OUTSIDE = 2
    NEGATIVE = 4
    UNCONVERGED = 8
    NO_ERRORS = 16
    AT_BOUND = 32
    NO_OVERLAP = 64
    MASKED = 128
    TOO_FEW_PIXELS = 256
    NO_POSITION = 512
    NO_FLUX = 1024
    BAD_FIT = 4096
    BLEND = 8192
    SATURATED = 16384
    SPIKE = 32768  # a hot pixel, a cosmic ray, or a piece of a bright star's spike
    EXTENDED = 65536
    TOO_BRIGHT = 131072  # above the flux up to which the model is trusted
    WRONG_PSF = 262144  # the bright stars nearby show that the model is not this frame's


def flag_names(flags: np.ndarray) -> np.ndarray:
    """Each row's flags in words, such as ``"blend,bad_fit"``."""
    values, inverse = np.unique(flags, return_inverse=True)
    words = [",".join(str(one.name).lower() for one in SourceFlag(int(bits))) for bits in values]
    return np.array(words, str)[inverse]


def summary(flags: np.ndarray) -> str:
    """How many rows there are, and how many have each flag."""
    counts = {str(one.name).lower(): np.count_nonzero(flags & int(one)) for one in SourceFlag}
    causes = sorted((item for item in counts.items() if item[1]), key=lambda item: -item[1])
    listed = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in causes)
    sources, flagged = counted(len(flags), "source"), np.count_nonzero(flags)
    return f"{sources}, {flagged} with flags" + (f": {listed}" if flagged else "")
