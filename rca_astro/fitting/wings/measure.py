"""`add_wings`: the recipe that measures a field's wings, and records how."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...messages import get_logger
from ...model.field import PSFField
from ...model.wings import Wings
from ...model.wings.assembly import assemble
from ...model.wings.falloff import Falloff
from ...model.wings.rings import Core
from .neighbours import Neighbours, whole_on_pixels
from .sectors import Samples, ring_means
from .spikes import find_spikes, without_spikes
from .surroundings import Surroundings

logger = get_logger(__name__)


def add_wings(field: PSFField, seen: Surroundings | None = None) -> PSFField:
    """`field` with its wings: measured on what was `seen` of its image, or else extrapolated."""
    return with_wings(field, *find_wings(field, seen))


def find_wings(field: PSFField, seen: Surroundings | None) -> tuple[Wings, int]:
    """The wings of `add_wings`, and the number of stars behind them."""
    core = Core(field)
    extrapolated = assemble(Falloff(core))
    return (extrapolated, 0) if seen is None else _measure(core, extrapolated, seen)


def with_wings(field: PSFField, wings: Wings, n_stars: int) -> PSFField:
    """`field` with these wings, and the record of them."""
    total, error = wings.total(*wings.extent.mean(0))
    meta = field.meta
    meta["wings"] = {
        "measured_radius": wings.measured_radius,
        "n_stars": n_stars,
        "beyond": float(1 - 1 / total),
        "beyond_error": float(error / total**2),
        "n_spikes": len(wings.spikes),
        "note": wings.note,
    }
    origin = meta.setdefault("stars", {})
    origin["notes"] = [*origin.get("notes", []), wings.note]
    logger.info("%s: %s", origin.get("source", "The input"), wings.note)
    return field.replace(wings=wings, meta=meta)


def _saturated_flux(core: Core, wings: Wings, seen: Surroundings) -> np.ndarray:
    """A first flux for each saturated star, from the light just outside its spoilt pixels."""
    half = int(core.rim)
    steps = np.arange(-half, half + 1)
    ring = np.hypot(steps, steps[:, None]).round().astype(int).ravel()
    inner = np.bincount(ring, whole_on_pixels(core, wings, half).ravel()) / np.bincount(ring).clip(
        1
    )
    outer = wings.radii > half
    profile = np.minimum.accumulate(np.r_[inner[: half + 1], wings.radial[0, outer]].clip(1e-12))
    radii = np.r_[steps[half:], wings.radii[outer]]
    return seen.saturated[:, 3] / np.exp(np.interp(seen.saturated[:, 2], radii, np.log(profile)))


def _measure(core: Core, wings: Wings, seen: Surroundings) -> tuple[Wings, int]:
    """Better `wings`, and the number of stars behind them.

    The neighbours' haloes and the saturated stars' fluxes come from the wings themselves, so the
    rings are measured twice where there are such stars, or spikes.
    """
    table = core.field.stars
    fitted = np.where(table["used"], table["flux"], np.nan) / seen.scale
    stars = [s for s in seen.stars if len(s.values) and (s.is_saturated or fitted[s.row] > 0)]
    if not stars:
        return wings, 0
    seen = replace(seen, stars=stars)
    rows = np.array([star.row for star in stars])
    saturated = np.array([star.is_saturated for star in stars])
    xy = np.array([star.xy for star in stars])
    xy[~saturated] = np.c_[table["x"], table["y"]][rows[~saturated]]
    centred = [replace(star, xy=place) for star, place in zip(stars, xy, strict=True)]
    flux, better = np.zeros(len(stars)), np.zeros(len(stars), bool)
    flux[~saturated] = fitted[rows[~saturated]]

    for first in (True, False):
        saturated_flux = _saturated_flux(core, wings, seen)
        saturated_flux[rows[better]] = flux[better]
        flux[saturated] = saturated_flux[rows[saturated]]
        neighbours = Neighbours(seen, core, wings, flux, saturated_flux)
        samples = []
        for star, moved, amount in zip(stars, centred, flux, strict=True):
            others, own = neighbours.about(star, amount)
            one = Samples(*moved.offsets, star.values - others, star.variance, others, own)
            samples.append(replace(one, values=without_spikes(one, amount, wings)))
        rings = ring_means(core, samples, xy, flux, saturated, seen.noise)
        falloff = Falloff(core, rings, 1 - float(np.median([one.clear.mean() for one in samples])))
        better = saturated & falloff.kept
        flux[better] *= falloff.flux[better]
        wings = assemble(falloff, wings.spikes)
        if first:
            kept = [one for one, good in zip(samples, falloff.kept, strict=True) if good]
            spikes = find_spikes(kept, flux[falloff.kept], wings, core.sigma)
            wings = replace(wings, spikes=spikes)
            if not (len(spikes) or saturated.any()):
                break
    return wings, int(falloff.kept.sum())
