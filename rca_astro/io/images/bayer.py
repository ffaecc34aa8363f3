"""Raw frames of colour cameras, whose pixels take turns behind red, green and blue filters."""

from __future__ import annotations

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from ..pixels import median, robust_sigma

_PHASES = tuple(np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1))


def shows_bayer_pattern(data: np.ndarray, mask: np.ndarray) -> bool:
    """Whether the sky repeats every two pixels, with the two greens on a diagonal."""
    middle = tuple(slice(max(0, n // 2 - 256), n // 2 + 256) for n in data.shape)
    patch, good = data[middle].astype(float), ~mask[middle]
    # This kernel passes a gradient and removes a period of two, so the pattern alone is left.
    smooth = np.pad(patch, 1, "reflect")
    for _ in range(2):
        smooth = ((smooth[:-2] + 2 * smooth[1:-1] + smooth[2:]) / 4).T
    ripple = patch - smooth
    phases = [ripple[phase][good[phase]] for phase in _PHASES]
    if min(map(len, phases)) < 200:
        return False
    levels = np.array([median(phase) for phase in phases])
    noise = np.mean([robust_sigma(phase) for phase in phases])
    greens = min(abs(levels[0] - levels[3]), abs(levels[1] - levels[2]))
    return bool(np.ptp(levels) > noise > 0 and greens < 0.15 * np.ptp(levels))


def balance_colours(data: np.ndarray, unusable: np.ndarray) -> np.ndarray:
    """Give the four phases one sky and one response to a typical star, in place.

    Returns the factor that each pixel of a 2 x 2 cell was multiplied by.
    """
    ny, nx = (n // 2 for n in data.shape)
    skies = np.array([np.median(data[phase][~unusable[phase]]) for phase in _PHASES])
    planes = np.array([data[phase][:ny, :nx] for phase in _PHASES]) - skies[:, None, None]
    spoiled = np.any([unusable[phase][:ny, :nx] for phase in _PHASES], 0)
    # Sums over 10 x 10 pixels hold a whole star, wherever in its cell it falls.
    sums = ndimage.uniform_filter(planes, (1, 5, 5))
    total = sums.mean(0)
    stars = (total == ndimage.maximum_filter(total, 5)) & (total > 10 * mad_std(total))
    stars &= ~ndimage.maximum_filter(spoiled, 7)
    response = np.median(sums[:, stars] / total[stars], 1) if stars.any() else np.zeros(4)
    if response.min() <= 0:
        raise ValueError(
            "the image is a Bayer mosaic with no star bright enough to balance its colours: pass "
            "one colour, such as data[::2, ::2], or use it as it is with bayer=False (--no-bayer)"
        )
    factors = response.max() / response
    for phase, sky, factor in zip(_PHASES, skies, factors, strict=True):
        data[phase] = (data[phase] - sky) * factor + skies[response.argmax()]
    return factors.reshape(2, 2)
