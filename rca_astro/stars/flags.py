"""Why a candidate star was left out of a fit, or deserves a look."""

import warnings
from enum import IntFlag

import numpy as np

from ..exceptions import RCAWarning
from ..messages import get_logger
from ..names import counted

logger = get_logger(__name__)


class StarFlag(IntFlag):
    """Bits of the ``flags`` column of `PSFField.stars <rca_astro.PSFField>`.

    A star with any bit but ``NEIGHBOUR`` or ``DOWNWEIGHTED`` is left out of the fit.

    Examples
    --------
    >>> from rca_astro import StarFlag
    >>> StarFlag(5).name
    'EDGE|SATURATED'
    """

    EDGE = 1  #: Too close to the edge of the image, or outside it.
    MASKED = 2  #: Too few usable pixels, in the core or overall.
    SATURATED = 4  #: Reaches the saturation level.
    NONLINEAR = 8  #: So bright that it leaves the stellar locus.
    EXTENDED = 16  #: Wider than the stellar locus.
    SHARP = 32  #: Narrower than the stellar locus: a cosmic ray or a hot pixel.
    BLENDED = 64  #: A double, or too close to another source.
    FAINT = 128  #: Too little signal.
    OUTLIER = 256  #: The fitted PSF does not describe it.
    INCOMPLETE = 512  #: Its position or one of its coordinates is missing.
    NEIGHBOUR = 1024  #: A neighbour was masked or subtracted.
    DOWNWEIGHTED = 2048  #: Fits worse than most, and counts for less.


ADVISORY = StarFlag.NEIGHBOUR | StarFlag.DOWNWEIGHTED


def usable(flags: np.ndarray) -> np.ndarray:
    """True for the stars that no flag excludes."""
    return (np.asarray(flags) & ~int(ADVISORY)) == 0


def flag_names(flags: np.ndarray) -> np.ndarray:
    """Each star's flags in words, such as ``"EDGE|FAINT"``; ``"OK"`` for none."""
    values, index = np.unique(flags, return_inverse=True)
    return np.array([StarFlag(int(value)).name or "OK" for value in values], dtype=str)[index]


def count_flags(flags: np.ndarray) -> str:
    """How many candidates each cut removed, in words."""
    counts = {
        flag: np.count_nonzero(flags & int(flag)) for flag in StarFlag if flag not in ADVISORY
    }
    return ", ".join(f"{n} {str(flag.name).lower()}" for flag, n in counts.items() if n) or "none"


def log_star_count(flags: np.ndarray, name: str, listed: bool) -> None:
    """Say how many candidates are stars. Leaving out any that the user listed is a warning."""
    count = np.count_nonzero(usable(flags))
    if listed and count < len(flags):
        warnings.warn(
            f"{len(flags) - count} of the {len(flags)} listed stars are left out "
            f"({count_flags(flags)}); they stay in the star table, with their flags",
            RCAWarning,
            stacklevel=3,
        )
    else:
        found = f"{counted(int(count), 'star')} among {counted(len(flags), 'candidate')}"
        logger.info("%s: %s; left out: %s", name, found, count_flags(flags))
