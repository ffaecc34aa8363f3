"""From a fitted fall-off to the `Wings` that join a field's PSF images.

The PSF image fades into the halo over the outer quarter of its radius. From about 1.5 FWHM out,
the halo also puts right the mean of each of the image's rings, which stamps cannot tell from their
sky.
"""

from __future__ import annotations

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from ...names import counted
from .falloff import Falloff, hats
from .halo import JOIN, Wings, cumulative, ramp
from .rings import N_RINGS, RING_STEP, Core

if TYPE_CHECKING:
    from ..field import PSFField

_RADII_A_RING = 10  # in the table: linear interpolation is then right to 0.1%
_MOST_TERMS, _TOLERANCE = 5, 0.01  # of the halo's variation across the field
_BLEND = 1.4  # the correction of the PSF image is whole at this many times the first radius
UNSEEN_ERROR = 0.4  # of light that no star showed: a slope of -2.7 or -3.7 for -3 makes this much
_SEEN_ERROR = 0.02  # of light that stars did show: what neighbours and the sky leave in it
_SHARED_NOISE = 2.0  # on the fit's own error: rings share the sky and the faint sources in it
_FOREIGN_ERROR = 1.3  # times the light of a disc as bright as the rim: such light slopes inwards
_USUAL_WINGS = 0.03  # of the light: what real PSFs have beyond the rim, if the stars cannot tell
# Times half-light radius over rim: what lies beyond if a whole PSF, core and all, falls as r**-3
_HEAVIEST = 0.6
_LEAST_ERROR = 0.001  # of the total: the PSF image's own light is known no better

_extrapolated: WeakKeyDictionary[PSFField, Wings] = WeakKeyDictionary()


def wings_of(field: PSFField) -> Wings:
    """The wings that `field` has, or else those that the rim of its PSF image implies."""
    if field.wings is not None:
        return field.wings
    if field not in _extrapolated:
        _extrapolated[field] = assemble(Falloff(Core(field)))
    return _extrapolated[field]


def assemble(falloff: Falloff, pattern: np.ndarray | None = None, blending: float = 0.0) -> Wings:
    """Tabulate a fall-off over the field, less the light that the PSF images already hold.

    `blending`, the share of the stars' light that may be their companions', adds to the error.
    """
    core = falloff.core
    radii = core.first * np.exp(np.arange(N_RINGS * _RADII_A_RING + 1) * RING_STEP / _RADII_A_RING)
    fitted = falloff.light(core.xy, radii)
    light = fitted if falloff.measured_radius else _plausible(core, radii, fitted)
    outer = ramp(radii, JOIN * core.rim, core.rim)
    # Only stars can put right the PSF image's own rings
    inner, shortfall = (1 - outer) * falloff.kept.any(), _shortfall(falloff, radii, light)
    # Within the first ring the image keeps its shape, and loses the sky that lay under the stamps.
    pedestal = shortfall[:, _RADII_A_RING : 3 * _RADII_A_RING].mean(1, keepdims=True)
    corrected = inner * ramp(radii, core.first, _BLEND * core.first)
    halo = light * outer + corrected * shortfall + (inner - corrected) * pedestal
    amplitudes, radial = _few_terms(halo, np.maximum(light, abs(halo)).mean(0))

    within, beyond = cumulative(radii, amplitudes @ radial)
    total = core.tapered + within[:, -1] + beyond
    parts = 2 * np.pi * radii**2 * fitted * (outer + inner) * RING_STEP / _RADII_A_RING
    error = np.hypot(_error(falloff, radii, parts, outer, beyond), blending)
    return Wings(
        radii, radial, core.extent, core.as_grid(amplitudes), core.as_grid(np.c_[total, error]),
        core.taper, core.rim, np.empty((0, 0)) if pattern is None else pattern,
        falloff.measured_radius, _note(falloff, np.median(total), np.median(error)),
    )  # fmt: skip


def _plausible(core: Core, radii: np.ndarray, light: np.ndarray) -> np.ndarray:
    """`light`, made to fall faster beyond the rim if it holds more there than any PSF does.

    A bright rim that no star bears out is more likely a galaxy's or a cluster's. The error of the
    total still allows for all of it.
    """
    steeper = np.maximum(radii / core.rim, 1) ** -np.linspace(0, 8, 81)[:, None]
    summed, beyond = cumulative(radii, steeper * light.mean(0) * (radii > core.rim))
    allowed = summed[:, -1] + beyond <= _HEAVIEST * core.half_light / core.rim
    return light * steeper[np.argmax(allowed) if allowed.any() else -1]


def _error(
    falloff: Falloff, radii: np.ndarray, parts: np.ndarray, outer: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """The error of the total flux, whose `parts` at the `radii`, and `beyond`, are from the fit."""
    core = falloff.core
    far = radii > falloff.seen_radius if falloff.kept.any() else outer
    seen, unseen = parts * (1 - far), parts @ far + beyond
    # No fit can tell a cloud or a crowd that lies evenly about the stars from their own light
    as_the_rim = np.pi * core.rim**2 * core.light[:, -1]
    foreign = _FOREIGN_ERROR * (1 - 1 / falloff.cloudiness) * as_the_rim
    fitted = _SHARED_NOISE * falloff.error_of(core.xy, radii, seen)
    terms = [fitted, _SEEN_ERROR * seen.sum(1), UNSEEN_ERROR * unseen, foreign]
    if not falloff.measured_radius:
        hidden = _SHARED_NOISE * falloff.hidden_light() if falloff.kept.any() else 0.0
        terms.append(np.full(len(seen), min(max(core.hidden_light(), hidden), _USUAL_WINGS)))
    return np.linalg.norm(terms, axis=0).clip(_LEAST_ERROR)


def _shortfall(falloff: Falloff, radii: np.ndarray, light: np.ndarray) -> np.ndarray:
    """(n_points, n_radii) how much of the fitted `light` the PSF images lack."""
    core = falloff.core
    log_radius, spread = core.log_radius[: core.n_inner], core.spread[: core.n_inner]
    fitted = falloff.ring_means(
        falloff.design(core.predictors(core.xy)[:, None], log_radius), spread
    )
    held = np.where(core.has_ring, core.light, fitted)
    between = hats(np.log(radii), log_radius).T
    # A modest error follows the profile from ring to ring. A gross one is sky, which does not.
    modest = np.minimum(held, 2 * fitted)
    return light * ((1 - modest / (fitted + 1e-300)) @ between) - (held - modest) @ between


def _few_terms(halo: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Amplitudes and profiles whose product is `halo`, to a small part of `scale`."""
    mean, scale = halo.mean(0), scale + 1e-300
    relative = (halo - mean) / scale
    strongest = len(halo) - _MOST_TERMS + 1, len(halo) - 1
    directions = linalg.eigh(relative @ relative.T, subset_by_index=strongest)[1]
    amplitudes = directions[:, ::-1] * np.sqrt(len(halo))
    profiles = amplitudes.T @ relative / len(halo)
    needed = abs(profiles).max(1) > _TOLERANCE
    return np.c_[np.ones(len(halo)), amplitudes[:, needed]], np.r_[[mean], profiles[needed] * scale]


def _note(falloff: Falloff, total: float, error: float) -> str:
    amount = f"They add {max(total - 1, 0):.1%} +- {error:.1%} to the flux in the PSF image."
    if total < 1 - _LEAST_ERROR:
        amount = (
            f"The total flux is {1 - total:.1%} +- {error:.1%} less than that in the PSF image, "
            "whose rim holds some of the sky's or the neighbours' light."
        )
    if falloff.cloudiness > 2:
        amount += " A crowd or a structured sky adds to that error."
    if falloff.measured_radius:
        return (
            f"The wings are measured out to {falloff.measured_radius:.0f} pixels, on "
            f"{counted(falloff.kept.sum(), 'bright star')}. {amount}"
        )
    cause = (
        "no star shows light beyond it"
        if len(falloff.kept)
        else "no wider view of a star was at hand"
    )
    return f"The wings are extrapolated from the rim of the PSF image: {cause}. {amount}"
