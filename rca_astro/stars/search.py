"""`find_stars`: from an image to flagged stamps, step by step."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np
from astropy.table import Table

from .. import limits
from ..exceptions import RCAWarning
from ..io.exposure import Exposure, read_exposure
from ..io.star_list import read_star_list
from ..messages import get_logger
from ..model.presets import preset_name
from . import candidates, detect, moments, selection
from .container import Stars
from .doubts import selection_doubts
from .flags import StarFlag, log_star_count
from .frame_record import frame_record
from .listed import CoordinateSpec, StarList
from .regions import covered_cells, depth_regions
from .sky import Frame, make_frame, sky_box

if TYPE_CHECKING:
    from ..io.inputs import ImageSource, StarListSource

logger = get_logger(__name__)
_Options = ParamSpec("_Options")

# The factors about a size within which the locus is sought: a user's is only a rough guess.
_SLACK_MEASURED, _SLACK_GIVEN = 1.2, 1.7
_SKY_BOX_SLACK = 1.5  # wide stars that need a box larger by this factor get a new sky
_SAME_STAR = 0.3  # pixels: listed stars that settle this close together are one


@dataclass(frozen=True)
class Search:
    """The stars of an image, with what a second look at them needs."""

    stars: Stars
    frame: Frame
    fwhm: float  # the stars' windowed size, in pixels
    select: bool
    sources: Table  # a row for each candidate, with all that was measured in the frame's units
    detections: np.ndarray  # (n, 2): everything in the image that may be a point source


def _check_options(
    fwhm: float | None, threshold: float | None, stamp_size: int | None, max_stars: int | None
) -> None:
    if max_stars is not None and max_stars not in range(1, limits.MAX_STARS + 1):
        raise ValueError(f"max_stars must be from 1 to {limits.MAX_STARS}, not {max_stars}")
    if fwhm is not None and not 0.5 <= fwhm <= limits.MAX_STAMP_SIZE / 3:
        raise ValueError(
            f"fwhm must be between 0.5 and {limits.MAX_STAMP_SIZE // 3} pixels, not {fwhm}"
        )
    if threshold is not None and not 0 < threshold < np.inf:
        raise ValueError(f"threshold must be a positive signal-to-noise ratio, not {threshold}")
    if stamp_size is not None and stamp_size not in range(7, limits.MAX_STAMP_SIZE + 1):
        raise ValueError(
            f"stamp_size must be a whole number of pixels from 7 to {limits.MAX_STAMP_SIZE}, "
            f"not {stamp_size}"
        )


def _frame_and_size(
    exposure: Exposure, listed: StarList | None, fwhm: float | None
) -> tuple[Frame, float, list[str]]:
    """The image without its sky, the stars' rough size, and notes on what was decided."""
    notes: list[str] = []
    frame = make_frame(exposure, fwhm, notes)
    size = float(fwhm or selection.measure_star_size(frame, listed))
    if fwhm is None and sky_box(size) > _SKY_BOX_SLACK * sky_box(None):
        frame = make_frame(exposure, size, notes := [])
    return frame, size, notes


def _describe_frame(exposure: Exposure, frame: Frame) -> dict[str, Any]:
    """What the stars carry along of their image, for the solver, the verdict and the model."""
    meta = {
        "source": exposure.name,
        "image_shape": list(frame.data.shape),
        "covered": covered_cells(frame.mask),
        "gain": frame.gain / frame.scale if frame.gain else None,
        "preset": preset_name(exposure.header),
        "frame": frame_record(exposure),
    }
    if exposure.suspects:  # what may have hidden stars, should none be usable
        meta["suspects"] = exposure.suspects
    regions = None
    if exposure.exposure_map is not None:
        regions = depth_regions(exposure.exposure_map)
    elif exposure.error is not None:
        regions = depth_regions(frame.error[:], power=-2)
    return meta | ({"regions": regions} if regions else {})


def search(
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
) -> Search:
    """Do the work of `find_stars`. This signature is the one declaration of its options."""
    _check_options(fwhm, threshold, stamp_size, max_stars)
    if positions is None and (coordinates or position_columns or origin is not None):
        raise ValueError(
            "coordinates, position_columns and origin describe a list of stars: "
            "give positions (--positions) too"
        )
    exposure = read_exposure(image, **reading)
    listed = None
    if positions is not None:
        table = read_star_list(positions, exposure.wcs, columns=position_columns, origin=origin)
        listed = StarList.of(table, coordinates)

    # Sky and noise, then detection
    frame, width, notes = _frame_and_size(exposure, listed, fwhm)
    name, suspects, read = exposure.name, exposure.suspects, exposure.notes
    meta = _describe_frame(exposure, frame)
    del exposure  # its memory serves the detection
    faintest = threshold or (detect.DETECTION_SIGMA if listed else selection.CANDIDATE_SNR)
    detections = moments.detect_and_measure(frame, width, faintest, 2 * limits.MAX_STARS)
    sources = listed.measure(frame, width) if listed else detections

    # The locus
    slack = _SLACK_GIVEN if fwhm else _SLACK_MEASURED
    locus = selection.classify(frame, sources, width, slack, faintest, select)
    width = locus.fwhm if locus else width
    if fwhm and not fwhm / 2 < width < 2 * fwhm:
        message = f"no source has a FWHM near {fwhm:g} pixels: those of size {width:.2f} are taken"
        warnings.warn(message, RCAWarning, stacklevel=3)

    # The faint end. A list is never shortened.
    lowest = min(faintest, selection.CANDIDATE_SNR)
    if listed:
        twice = detect.repeats(detect.positions_of(sources), _SAME_STAR)
        sources["flags"][(sources["flags"] == 0) & twice] |= StarFlag.BLENDED
        threshold = selection.flag_faint(sources, faintest, max_stars or len(sources))
    else:
        threshold = threshold or selection.default_threshold(sources, locus)
        threshold = selection.flag_faint(sources, threshold, max_stars)
    size = int(stamp_size or candidates.default_stamp_size(width, sources))
    if not listed:
        sources = sources[candidates.candidate_rows(sources, size, lowest, notes)]
    if not len(sources):
        raise ValueError(
            f"no stars in {name}: 0 candidates reach a signal-to-noise ratio of "
            f"{lowest:g}; {'; '.join(suspects) or 'lower threshold=, or give positions='}"
        )

    # Stamps, with their neighbours masked
    notes.append(
        f"The stars' windowed size is {width:.2f} pixels, stamps are {size}x{size}, and stars "
        f"need a signal-to-noise ratio of {threshold:.3g}."
    )
    for note in notes:
        logger.info("%s: %s", name, note)
    meta |= {"fwhm": width, "threshold": threshold, "stamp_size": size, "notes": [*read, *notes]}
    point_like = detections[~detections["spike"]]
    stars = candidates.as_stars(frame, sources, point_like, listed, select, meta)
    doubts = selection_doubts(sources, width, listed=bool(listed)) if select else []
    for doubt in doubts:
        warnings.warn(f"{name}: {doubt}", RCAWarning, stacklevel=3)
    stars = stars.replace(meta=stars.meta | {"doubts": doubts})
    return Search(stars, frame, width, select, sources, detect.positions_of(point_like))


def _with_options_of(
    source: Callable[_Options, Search],
) -> Callable[[Callable[..., Stars]], Callable[_Options, Stars]]:
    """Show the parameters of `source` to `help`, editors and type checkers."""

    def decorate(function: Callable[..., Stars]) -> Callable[_Options, Stars]:
        signature = inspect.signature(source).replace(return_annotation="Stars")
        function.__signature__ = signature  # type: ignore[attr-defined]
        return function

    return decorate


@_with_options_of(search)
def find_stars(image: ImageSource | Exposure, **options: Any) -> Stars:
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
        The rough FWHM of the stars in pixels. By default it is measured.
    threshold : float, optional
        The lowest signal-to-noise ratio of a star. By default 20, or down to 10 where stars are
        few, and 5 for listed stars.
    stamp_size : int, optional
        The side of a stamp in pixels. By default eight times the stars' size (four if all
        are faint), and at least 25.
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
        Every candidate, with `StarFlag` bits on those that are not clean stars. The sky is
        subtracted and neighbours are masked. ``columns`` has ``peak`` and ``aperture_flux`` in
        the image's unit, ``size`` (the FWHM in pixels of the Gaussian with the same windowed
        moments), ``e1`` and ``e2``. ``meta["notes"]`` says what was decided.

    Examples
    --------
    >>> import rca_astro as rca
    >>> stars = rca.find_stars("exposure.fits")
    >>> stars.stamps.shape[1:]
    (25, 25)
    >>> clean = stars[stars.flags == 0]
    """
    stars = search(image, **options).stars
    log_star_count(stars.flags, stars.meta["source"], options.get("positions") is not None)
    return stars
