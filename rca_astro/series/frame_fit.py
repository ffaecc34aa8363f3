"""A frame's own PSF, from stars that the list has already placed and judged."""

from __future__ import annotations

import numpy as np

from ..fitting.image import fit_faint_psf
from ..fitting.rca import RCA, fit_psf_alone
from ..fitting.star_search import SEARCH_ROUNDS, TRIAL, guess_psf, trial_rows
from ..fitting.wings import Surroundings, add_wings, fit_wings
from ..io.exposure import Exposure
from ..model.field import PSFField
from ..numerics.neighbours import distance_to
from ..photometry.flags import SourceFlag
from ..photometry.quality import describe
from ..registration.look import Look
from ..registration.mapping import Mapping
from ..scene.scene import Scene
from ..stars.container import Stars
from ..stars.frame_record import frame_record
from .star_list import Sources

_MARGIN = 1.0  # in FWHM: a star this far beyond the edge still lights the frame
_MAX_PSF_STARS = 1000  # the brightest: the rest add time, and next to no signal
_SAME_STAR = 0.5  # in FWHM
_MIN_PSF_SNR = 10.0  # fainter stars follow their noise, which makes the PSF too small
_MIN_POSITION_SNR = 10.0  # of a star that the mapping is fitted to
#: From this signal-to-noise ratio a frame places an unlisted source well on its own. Fainter ones
#: are left to the sum of all frames.
_OWN_SNR = 12.0


def places_in(mapping: Mapping, xy: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the common places that light a frame, and their pixels."""
    rows = np.flatnonzero(mapping.covers(xy, _MARGIN * fwhm))
    return rows, mapping.to_frame(xy[rows])


def fit_frame(
    exposure: Exposure, look: Look, mapping: Mapping, stars: Sources, keys: list[Mapping]
) -> tuple[PSFField, Scene, np.ndarray]:
    """The PSF; the scene that its stars came from; and each source's row in `stars`, or -1.

    This is one pass of `fit_image`, with no choice of stars: the `keys` have made that.
    """
    scene = Scene(exposure)
    rows, xy = places_in(mapping, stars.xy, look.fwhm)
    chosen = _psf_stars(look, mapping, xy[stars.clean[rows]], keys)
    scene.use_psf(guess_psf(*look.shape))
    scene.fit_sky(look.xy, look.flux)
    meta = frame_record(scene)
    del meta["frame"]  # the picture and the WCS stay in the image

    few = chosen[trial_rows(look.xy[chosen], look.flux[chosen], look.stamp_size)]
    trial, solution = fit_psf_alone(TRIAL, _cut(scene, look, few, meta))
    scene.use_psf(trial.replace(wings=fit_wings(trial, None)))
    scene.use_list(xy)
    scene.search(describe=describe, max_rounds=SEARCH_ROUNDS)
    scene.found["flags"] &= ~int(SourceFlag.UNCONVERGED)  # a search fits only roughly

    field = fit_faint_psf(RCA(), _cut(scene, look, chosen, meta), solution)[0]
    field = add_wings(field, Surroundings.of(scene, look.xy[chosen]))
    return field, scene, np.append(rows, -1)[scene.found["listed"]]


def _psf_stars(look: Look, mapping: Mapping, vetted: np.ndarray, keys: list[Mapping]) -> np.ndarray:
    """Rows of the `look`: the key frames' stars, and beyond those frames its own."""
    common = mapping.to_common(look.xy)
    judged = np.any([key.covers(common) for key in keys], 0)
    agreed = (distance_to(look.xy, vetted) < _SAME_STAR * look.fwhm) & (look.snr > _MIN_PSF_SNR)
    # The look's own word on shapes would keep undersampled stars of only some pixel phases.
    chosen = np.where(judged, agreed & look.is_whole, look.is_star)
    return np.flatnonzero(chosen if chosen.any() else look.is_star)[:_MAX_PSF_STARS]


def _cut(scene: Scene, look: Look, rows: np.ndarray, meta: dict) -> Stars:
    stamps = scene.stamps(look.xy[rows], look.stamp_size)
    return Stars(stamps.data, look.xy[rows], stamps.error, stamps.mask, scene.gain, meta=meta)


def own_sources(scene: Scene, listed: np.ndarray) -> np.ndarray:
    """Which of a fitted scene's sources it reports: the listed ones, and clear new ones."""
    found = scene.found
    is_clear = (found["snr"] > _OWN_SNR) & (found["flags"] & int(SourceFlag.SPIKE) == 0)
    return ((listed >= 0) | is_clear) & np.isfinite(found["snr"])


def refined(mapping: Mapping, scene: Scene, listed: np.ndarray, stars: Sources) -> Mapping:
    """The mapping fitted to the places that the frame's own PSF gives the stars."""
    found = scene.found
    good = (listed >= 0) & (found["snr"] > _MIN_POSITION_SNR) & (found["flags"] == 0)
    if not good.any():
        return mapping
    error = np.hypot(found["x_err"], found["y_err"])[good]
    return mapping.corrected(stars.xy[listed[good]], found["points"][good, :2], error)


def report(scene: Scene, listed: np.ndarray, mapping: Mapping) -> Sources:
    """The frame's `own_sources` in the common plane."""
    found, own = scene.found, own_sources(scene, listed)
    return Sources(
        mapping.to_common(found["points"][own, :2]), found["flux"][own], found["snr"][own],
        found["flags"][own] == 0, listed[own], scene.settings.fwhm / mapping.scale,
    )  # fmt: skip
