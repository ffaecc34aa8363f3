"""`find_stars`: the scene and the PSF are fitted in turn, until the stars' stamps are clean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.exposure import Exposure
from ..io.quantities import in_pixels, side_in_pixels
from ..io.star_list import read_star_list
from ..messages import get_logger
from ..model.field import PSFField
from ..model.wings import Wings
from ..numerics.parallel import one_blas_thread
from ..numerics.weightmap import WeightMap
from ..scene.scene import Scene
from ..solver.alternation import Solution
from ..stars.candidates import Candidates, Choices
from ..stars.container import Stars
from ..stars.doubts import selection_doubts, warn_of_doubts
from ..stars.flags import StarFlag, log_star_count, usable
from ..stars.frame_record import frame_record, scene_pictures
from ..stars.listed import CoordinateSpec, StarList
from ..stars.moments import positions_of
from .rca import RCA, fit_psf_alone
from .reselection import flag_blends, reselect
from .wings import Surroundings, fit_wings

if TYPE_CHECKING:
    from ..io.inputs import ImageSource, StarListSource

logger = get_logger(__name__)

# A trial PSF has too little freedom to learn the doubles that it is meant to expose.
TRIAL = RCA(n_components=6, max_iter=3, tol=1.0)
#: Pixels, and the fewest and most stars: they give a PSF far better than any one star's.
_TRIAL_PIXELS, _TRIAL_STARS = 100_000, (60, 250)
_TRIAL_CELLS = 8  # a side: the trial's stars are the brightest of each part of the frame
_MAX_PASSES, SEARCH_ROUNDS = 4, 3  # each pass goes on with the search where the last left it
_CROWDED_SHARE = 0.25  # of a bright star's light in neighbours: the first trial PSF then holds some
_WINGS_TOLERANCE = 0.005  # of the total flux: if the sky holds less of the wings, it is settled
_SKY_UPTAKE = 1.2  # stamps between the knots of a sky that takes up all of a change in the wings
_GUESS_BETA, _GUESS_WIDTH = 3.0, 0.9  # a Moffat profile; its FWHM over that from the moments


@dataclass(frozen=True)
class Found:
    """The stars of an image, and what the final fit can use of the way to them."""

    stars: Stars
    trial: Solution | None = None
    surroundings: Surroundings | None = None


def search(
    image: ImageSource | Exposure | Scene,
    *,
    positions: StarListSource | None = None,
    position_columns: tuple[str, str] | None = None,
    origin: int | None = None,
    coordinates: CoordinateSpec = None,
    crowded: bool | None = None,
    linear: bool = False,
    **options: Any,
) -> Found:
    """Do the work of `find_stars`. For a `linear` fit, stars that swell with flux are flagged."""
    chosen = {name: options.pop(name) for name in vars(Choices()) if name in options}
    if positions is None and (coordinates or position_columns or origin is not None):
        raise ValueError(
            "coordinates, position_columns and origin describe a list of stars: "
            "give positions= (--positions) too"
        )
    with one_blas_thread():
        scene, listed = Scene.of(image, **options), None
        for name, convert in (("fwhm", in_pixels), ("stamp_size", side_in_pixels)):
            chosen[name] = convert(chosen.get(name), scene.exposure, name)
        choices = Choices(**chosen)
        if positions is not None:
            wcs, header = scene.exposure.wcs, scene.exposure.header
            table = read_star_list(
                positions, wcs, columns=position_columns, origin=origin, header=header
            )
            listed = StarList.of(table, coordinates)
        meta = frame_record(scene)
        candidates = Candidates(scene, listed, choices)
        trial, surroundings = _alternate(candidates, meta)
        if linear:
            candidates.table["flags"][candidates.table["swollen"]] |= StarFlag.NONLINEAR
        return Found(_final_stars(candidates, meta, crowded is False), trial, surroundings)


def _alternate(
    candidates: Candidates, meta: dict[str, Any]
) -> tuple[Solution | None, Surroundings | None]:
    """Fit the scene, choose stars, fit the PSF to their stamps, and its wings to the residual."""
    scene, detections = candidates.scene, candidates.detections
    if not usable(candidates.table["flags"]).any():
        return None, None
    scene.use_psf(guess_psf(*star_shape(candidates)))
    scene.fit_sky(positions_of(detections), np.array(detections["aperture_flux"]).clip(1))
    if candidates.choices.select:
        flag_blends(candidates)

    # The first search needs the wings too, or its sky would bend to the brightest stars' haloes.
    stars = candidates.xy[usable(candidates.table["flags"])]
    solution, surroundings = None, Surroundings.of(scene, stars, is_guess=True)
    for turn in range(_MAX_PASSES):
        trial, solution, neighbours = _trial_psf(candidates, meta)
        used = fit_wings(trial, surroundings)
        if not turn:  # the sky under the guess may have taken up some of the wings
            used = max(used, fit_wings(trial, None), key=lambda wings: _total(wings)[0])
            scene.forget_sources()
        scene.use_psf(trial.replace(wings=used))
        scene.search(max_rounds=SEARCH_ROUNDS)
        before = np.count_nonzero(usable(candidates.table["flags"]))
        reselect(candidates, trial)
        candidates.drop_failed_additions()
        if not (stars := usable(candidates.table["flags"])).any():
            return None, None
        surroundings = Surroundings.of(scene, candidates.xy[stars])
        wings = fit_wings(trial, surroundings)
        (total, error), earlier = _total(wings), _total(used)[0]
        tolerance = max(_WINGS_TOLERANCE, error / 4)  # a further pass would gain no more
        # A sky takes up more of the wings that the model lacks, the looser it is.
        taken_up = min(_SKY_UPTAKE * candidates.stamp_size / scene.knot_spacing, 1) ** 2
        is_crowded = neighbours > _CROWDED_SHARE * 4**turn or stars.sum() > 2 * before
        has_grown = turn < _MAX_PASSES - 1 and candidates.grow_stamps()
        # Until a pattern is in the scene, the sky and false sources hold some of its light.
        has_new_pattern = wings.pattern.size and not used.pattern.size
        is_settled = abs(total - earlier) * taken_up < tolerance
        if is_settled and not (is_crowded or has_grown or has_new_pattern):
            break
    return solution, surroundings


def _total(wings: Wings) -> np.ndarray:
    """A typical star's total flux over that in the PSF image, and its error."""
    return np.median(wings.total_grid, (0, 1))


def star_shape(candidates: Candidates) -> tuple[float, float, float]:
    """The stars' size, e1 and e2, from their moments."""
    stars = candidates.table[usable(candidates.table["flags"])]
    e1, e2 = (np.clip(np.median(stars[name]), -0.6, 0.6) for name in ("e1", "e2"))
    return candidates.size, e1, e2


def guess_psf(size: float, e1: float, e2: float) -> PSFField:
    """A Moffat PSF with the stars' size and elongation."""
    fwhm = max(_GUESS_WIDTH * size, 1.2)
    factor = 2 if fwhm < 3 else 1
    half = max(int(3 * fwhm), 6) * factor
    y, x = np.mgrid[-half : half + 1, -half : half + 1] / (factor * fwhm)
    squares = ((1 - e1) * x**2 + (1 + e1) * y**2 - 2 * e2 * x * y) / (1 - e1**2 - e2**2)
    image = (1 + 4 * (2 ** (1 / _GUESS_BETA) - 1) * squares) ** -_GUESS_BETA
    return PSFField(image[None] * factor**2 / image.sum(), WeightMap.constant(np.ones(1)), factor)


def _trial_psf(candidates: Candidates, meta: dict[str, Any]) -> tuple[PSFField, Solution, float]:
    """A quick fit to the best stars; and the share of a typical one's light in its neighbours."""
    table, size = candidates.table, candidates.stamp_size
    rows = np.flatnonzero(usable(table["flags"]))
    flux = np.array(table["aperture_flux"])
    rows = rows[trial_rows(candidates.xy[rows], flux[rows], size)]
    stamps = candidates.scene.stamps(candidates.xy[rows], size)
    stars = candidates.stars(rows, stamps, {"regions": meta.get("regions")})
    bright = flux[rows] >= np.quantile(flux[rows], 0.75)
    shares = stamps.neighbours.sum((1, 2)) / (flux[rows] * candidates.scene.scale)
    return *fit_psf_alone(TRIAL, stars), float(np.median(shares[bright]))


def trial_rows(xy: np.ndarray, flux: np.ndarray, stamp_size: int) -> np.ndarray:
    """The rows of enough bright stars for a trial, taken in turn from each part of the frame."""
    count = int(np.clip(_TRIAL_PIXELS // stamp_size**2, *_TRIAL_STARS))
    column, row = (_TRIAL_CELLS * (xy - xy.min(0)) / (np.ptp(xy, axis=0) + 1e-6)).astype(int).T
    cell = row * _TRIAL_CELLS + column
    order = np.lexsort((-flux, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return np.sort(order[np.lexsort((-flux[order], rank))[:count]])


def _final_stars(candidates: Candidates, meta: dict[str, Any], mask_neighbours: bool) -> Stars:
    """Every candidate with its stamp, and the record of what was decided."""
    scene, size, name = candidates.scene, candidates.stamp_size, meta["source"]
    notes = [
        *scene.notes(),
        *candidates.notes,
        f"The stars' Gaussian-equivalent FWHM is {candidates.size:.2f} pixels, stamps are "
        f"{size}x{size}, and stars need a signal-to-noise ratio of {candidates.threshold:.3g}.",
    ]
    for note in notes:
        logger.info("%s: %s", name, note)
    doubts = []
    if candidates.choices.select:
        doubts = selection_doubts(candidates.table, candidates.size, listed=bool(candidates.listed))
    meta |= {"gain": scene.gain, "fwhm": candidates.size, "threshold": candidates.threshold}
    meta |= {"stamp_size": size, "notes": [*scene.exposure.notes, *notes], "doubts": doubts}
    meta["frame"]["tables"] = scene_pictures(scene)
    stamps = scene.stamps(candidates.xy, size)
    if mask_neighbours:
        outshone = stamps.neighbours > np.maximum(stamps.error, stamps.data)
        stamps = replace(stamps, mask=stamps.mask | outshone)
    return candidates.stars(np.arange(len(candidates.table)), stamps, meta)


def find_stars(
    image: ImageSource | Exposure,
    *,
    positions: StarListSource | None = None,
    position_columns: tuple[str, str] | None = None,
    origin: int | None = None,
    coordinates: CoordinateSpec = None,
    fwhm: float | None = None,
    threshold: float | None = None,
    stamp_size: int | None = None,
    max_stars: int | None = None,
    select: bool = True,
    **reading: Any,
) -> Stars:
    """Find the stars of an image, and cut their stamps.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData` or 2-D array
        The image, in any flux unit, with or without its sky.
    positions : path, `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or array, optional
        Your own stars, in sky or 0-based pixel coordinates, good to about one FWHM. The result
        has one row for each, in the same order, and a warning counts any that are flagged.
    position_columns : (str, str), optional
        The list's position columns, if they do not have usual names.
    origin : {0, 1}, optional
        The number of the first pixel in the list, if it is not what its format implies.
    coordinates : str, list of str or dict, optional
        What the PSF depends on besides position: columns of `positions`, or a mapping from a name
        such as ``"colour"`` to a column's name or to one value a star.
    fwhm : float, optional
        The rough FWHM of the stars in pixels: they are sought within a factor of 1.7 of it. By
        default it is measured.
    threshold : float, optional
        The lowest signal-to-noise ratio of a star. By default 20, which falls as far as 10 to get
        30 stars, and rises to where galaxies or blends start to outnumber the stars of their size.
        It is 10 if all stars swell with their flux, 6 if all the stars together are under 50, and
        5 for listed stars. Fainter detections are candidates down to 10.
    stamp_size : int, optional
        The side of a stamp in pixels. By default eight times the stars' size, and at least 13 to
        25, as far as the stars stand out of the noise. It is four sizes if all together are under
        a signal-to-noise ratio of 100, or the only ones lie on a galaxy; and more if they share
        light further out, such as a tail.
    max_stars : int, optional
        Raise the threshold so as to use no more stars than this. By default 5000, or every
        listed star.
    select : bool, optional
        If False, no source is rejected for its size, shape or neighbours.
    **reading
        How to read the image: ``hdu``, ``error``, ``mask``, ``gain``, ``saturation`` and the
        other options in :doc:`/inputs`.

    Returns
    -------
    Stars
        Every candidate, with `StarFlag` bits on those that are not clean stars. The sky and
        the neighbours are subtracted. ``columns`` has ``peak`` and ``aperture_flux`` in
        the image's unit, ``size`` (the FWHM in pixels of the Gaussian with the same weighted
        moments), ``e1`` and ``e2``. ``meta["notes"]`` says what was decided.

    Examples
    --------
    >>> import rca_astro as rca
    >>> stars = rca.find_stars("exposure.fits")
    >>> stars.stamps.shape[1:]
    (25, 25)
    >>> clean = stars[stars.flags == 0]
    """
    stars = search(
        image, positions=positions, position_columns=position_columns, origin=origin,
        coordinates=coordinates, fwhm=fwhm, threshold=threshold, stamp_size=stamp_size,
        max_stars=max_stars, select=select, linear=True, **reading,
    ).stars  # fmt: skip
    warn_of_doubts(stars.meta)
    log_star_count(stars.flags, stars.meta["source"], positions is not None)
    return stars
