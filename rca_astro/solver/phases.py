"""What the stars' sub-pixel phases leave undetermined of an undersampled PSF.

That is the mixes of aliased frequencies that cancel in every star. If the PSF varies, only
differences between neighbouring stars count, since a phase that changes with the place cannot be
told from a PSF that does.
"""

from __future__ import annotations

import numpy as np
from numpy import fft
from scipy.spatial import KDTree

_HALF_WEIGHT_SNR = 30.0  # a fainter star's phase is too uncertain to count in full
#: A mix of aliases is told apart only if the phases give it this share of what evenly spread
#: ones would. Less than that comes from errors in the positions, which are fitted too.
_MIN_PHASE_COVERAGE = 0.05
_N_FREQUENCIES = 8  # along each axis of the pixels' own band, at which the aliases are compared
_N_ALIASES = 2  # on each side: further ones lie beyond the band of any PSF
#: Compared: the strongest aliases, and all with this share of the first.
_MIN_ALIASES, _MIN_ALIAS_RATIO = 4, 0.1
_N_NEIGHBOURS = 8  # stars so close that the weights cannot tell them apart
_HIGH_FREQUENCY = 0.4  # cycles a sample: the top fifth of a grid's frequencies
_MAX_HIGH_FREQUENCY_RMS = 0.015  # of the PSF, in rms; with more there, as much again may lie beyond
_MAX_PHASE_ERROR = 0.03  # of the PSF, in rms: several times the error of a good fit


def phase_error(
    components: np.ndarray, oversampling: int, xy: np.ndarray, snr: np.ndarray
) -> float:
    """The rms share of the PSF that stars at these fitted (n, 2) positions cannot determine.

    `components` are the components, the mean first.

    Pixels add up frequencies that differ by whole cycles, each turned by the star's phase. Mixes
    of them that cancel in every star are left to the prior; this is the light expected in those.
    """
    aliases = np.indices((2 * _N_ALIASES + 1,) * 2).reshape(2, -1).T - _N_ALIASES
    base = (np.indices((_N_FREQUENCIES,) * 2).reshape(2, -1).T + 0.5) / _N_FREQUENCIES - 0.5
    frequency = np.linalg.norm(base[:, None] + aliases, axis=-1)
    amplitude = np.sqrt(_round_power(components[0], oversampling, frequency))

    say = snr**2 / (snr**2 + _HALF_WEIGHT_SNR**2)
    phases = _among_neighbours(xy) if len(components) > 1 else xy
    waves = np.exp(2j * np.pi * phases @ aliases.T) * np.sqrt(say / say.sum())[:, None]
    overlap, unknown = waves.conj().T @ waves, 0.0
    for strength in amplitude:
        least = min(np.sort(strength)[-_MIN_ALIASES], _MIN_ALIAS_RATIO * strength.max())
        candidates = np.flatnonzero((strength >= least) & (strength > 0))
        if len(candidates) > 1:
            shares, mixes = np.linalg.eigh(overlap[np.ix_(candidates, candidates)])
            # In units of the prior, what is measured is known, and the rest keeps its variance
            known = np.linalg.qr(
                strength[candidates, None] * mixes[:, shares > _MIN_PHASE_COVERAGE]
            )[0]
            unknown += strength[candidates] ** 2 @ (1 - np.sum(np.abs(known) ** 2, 1))
    return float(np.sqrt(max(unknown, 0) / np.sum(amplitude**2)))


def _among_neighbours(xy: np.ndarray) -> np.ndarray:
    """Each star's phase less that of its surroundings.

    Coma moves a fitted centre smoothly over the field. Phases that differ only from place to
    place reveal nothing, since the PSF may differ there too.
    """
    nearest = KDTree(xy).query(xy, range(1, min(_N_NEIGHBOURS, len(xy)) + 1))[1]
    return xy - np.angle(np.exp(2j * np.pi * xy)[nearest].sum(1)) / (2 * np.pi)


def _power(psf: np.ndarray) -> np.ndarray:
    """The power spectrum, once the edge is tapered: light that it cuts off is no fine detail."""
    down, across = ((1 - np.linspace(-1, 1, n) ** 8) ** 2 for n in psf.shape)
    return np.abs(fft.fft2(psf * np.outer(down, across))) ** 2


def is_aliased(psf: np.ndarray) -> bool:
    """Whether so much of `psf` lies at the limit of its grid that it needs a finer one."""
    power = _power(psf)
    frequency = np.hypot(fft.fftfreq(psf.shape[0])[:, None], fft.fftfreq(psf.shape[1]))
    return bool(power[frequency > _HIGH_FREQUENCY].sum() > _MAX_HIGH_FREQUENCY_RMS**2 * power.sum())


def _round_power(psf: np.ndarray, oversampling: int, frequency: np.ndarray) -> np.ndarray:
    """The power of `psf`, averaged over directions, at `frequency` in cycles a pixel."""
    fy, fx = (fft.fftfreq(n, 1 / oversampling) for n in psf.shape)
    radius = np.hypot(fx, fy[:, None]).ravel()
    ring = np.rint(radius * min(psf.shape) / oversampling).astype(int)
    count = np.bincount(ring)
    radii, power = (
        np.bincount(ring, each)[count > 0] / count[count > 0]
        for each in (radius, _power(psf).ravel())
    )
    return np.interp(frequency, radii, power) * (frequency < oversampling / 2)


def phase_doubt(error: float, count: int) -> str | None:
    """What to tell the user, if `count` stars have left a serious `phase_error`."""
    if error < _MAX_PHASE_ERROR:
        return None
    return (
        f"the {count} usable stars cover too few sub-pixel phases for so undersampled a PSF, "
        f"which may be wrong by about {error:.0%} between pixels; use more stars, dithered ones "
        "or known optics"
    )
