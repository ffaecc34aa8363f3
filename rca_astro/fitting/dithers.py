"""`fit_dithers`: several exposures of one detector, fitted together."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from ..exceptions import RCAWarning
from ..io.fits_file import text
from ..io.images.layout import HDUKey
from ..io.input_file import split_path
from ..io.inputs import ImageSource
from ..model.focal_plane import FocalPlane
from ..stars.container import Stars
from .focal_plane.detectors import Detector, open_detectors
from .focal_plane.fit import fit_focal_plane

__all__ = ["fit_dithers"]

_MAX_SCALE_OFFSET = 0.02  # pixels that differ more on the sky belong to another camera or binning
_SETUP_KEYWORDS = ("INSTRUME", "DETECTOR", "CCDCHIP", "FILTER", "FILTER1", "FILTER2", "PUPIL")


def fit_dithers(
    exposures: Sequence[ImageSource | Stars] | Mapping[str, ImageSource | Stars],
    *,
    hdu: HDUKey | None = None,
    **options: Any,
) -> FocalPlane:
    """Fit several exposures of one detector together, each with its own focus or seeing.

    They share the PSF's components and their change across the detector, so each gains from the
    others' stars and sub-pixel phases. The images must be as the detector gave them: not aligned,
    and not resampled. See :doc:`/focal_planes`.

    Parameters
    ----------
    exposures : list or dict
        Images, FITS_LDAC catalogues or `Stars`, in one filter. In a list, a file is named by its
        stem, and anything else by its index.
    hdu : int or str, optional
        The detector, if each file holds several.
    **options
        As for `fit_image`, and applied to each exposure. A list of ``positions`` must be on the
        sky, or name each star's exposure in a column ``detector``.

    Returns
    -------
    FocalPlane
        A `PSFField` for each exposure, by name, with its own WCS, stars and verdict.

    Raises
    ------
    ValueError
        If the images differ in shape or pixel scale, a header records a resampling, or a file is
        given twice.

    Warns
    -----
    RCAWarning
        If the headers name different filters or detectors, or an exposure has no usable star. That
        one gets the others' mean PSF.

    Examples
    --------
    >>> import rca_astro as rca
    >>> from rca_astro.simulate import Telescope, simulate_stars
    >>> frames = [Telescope(defocus=nm) for nm in (-10, 15)]
    >>> stars = [simulate_stars(one, 8, stamp_size=11, seed=i) for i, one in enumerate(frames)]
    >>> list(rca.fit_dithers(stars, oversampling=2, validate=False))
    ['0', '1']
    """
    if unknown := options.keys() & {"detectors", "offsets", "independent"}:
        raise TypeError(f"{min(unknown)} is an option of fit_focal_plane, not of fit_dithers")
    named = _named(exposures)
    if hdu is not None:
        named = {name: _with_hdu(source, hdu) for name, source in named.items()}
    with open_detectors(named, None) as found:
        _require_one_detector(found)
    # An exposure is to the others as a detector is to its neighbours: the same optics, but for a
    # step in the weights.
    return fit_focal_plane(named, offsets=dict.fromkeys(named, (0, 0)), **options)


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _named(exposures: Any) -> dict[str, Any]:
    """Each exposure by a name that tells it from the others."""
    if isinstance(exposures, Mapping):
        named = {str(name): source for name, source in exposures.items()}
    elif _is_path(exposures) or not isinstance(exposures, Sequence | np.ndarray):
        raise TypeError(
            f"exposures must be a list or a dict, not a {type(exposures).__name__}: "
            "for one image use fit_image"
        )
    else:
        stems = [_stem(one) if _is_path(one) else str(i) for i, one in enumerate(exposures)]
        counts = Counter(stem.upper() for stem in stems)  # names are matched in any case
        names = [s if counts[s.upper()] == 1 else f"{s}_{i}" for i, s in enumerate(stems)]
        named = dict(zip(names, exposures, strict=True))
    if len(named) < 2:
        raise ValueError(f"dithers are two exposures or more, not {len(named)}: use fit_image")
    files = [split_path(source) for source in named.values() if _is_path(source)]
    for (path, _), count in Counter((path.resolve(), key) for path, key in files).items():
        if count > 1:
            raise ValueError(f"{path} is given twice, so its stars would count twice: drop one")
    return named


def _stem(source: str | os.PathLike[str]) -> str:
    path = split_path(source)[0]
    while path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip", ".fz"):
        path = path.with_suffix("")
    return path.stem


def _with_hdu(source: object, hdu: HDUKey) -> str:
    if not isinstance(source, str | os.PathLike) or split_path(source)[1] is not None:
        raise ValueError(
            "hdu= (--hdu) applies to plain file names: leave it out, and give each HDU"
        )
    return f"{os.fspath(source)}[{','.join(map(str, hdu)) if isinstance(hdu, tuple) else hdu}]"


def _require_one_detector(exposures: list[Detector]) -> None:
    """Refuse images that cannot be of one detector, and warn if their headers say they are not."""
    shapes = {one.name: one.shape[::-1] for one in exposures if one.shape}
    if len(set(shapes.values())) > 1:
        raise _not_one_detector("shapes", {k: " x ".join(map(str, v)) for k, v in shapes.items()})
    scales = {
        one.name: 3600 * abs(np.linalg.det(one.wcs.pixel_scale_matrix)) ** 0.5
        for one in exposures
        if hasattr(one.wcs, "pixel_scale_matrix")
    }
    if scales and max(scales.values()) > (1 + _MAX_SCALE_OFFSET) * min(scales.values()):
        raise _not_one_detector("pixel scales", {k: f"{v:.3g} arcsec" for k, v in scales.items()})
    if resampled := [one.name for one in exposures if _is_resampled(one.header)]:
        raise ValueError(
            f"dithers share a detector's pixels, but {resampled[0]!r} has been resampled: give the "
            "frames as they were read out, or fit each with fit_image"
        )
    for keyword in _SETUP_KEYWORDS:
        values = {one.name: text(one.header, keyword) for one in exposures}
        if len(set(values.values()) - {""}) > 1:
            warnings.warn(
                f"the exposures differ in {keyword} ({_examples(values)}), so their PSFs may have "
                "little in common; fit each detector and filter on its own",
                RCAWarning,
                stacklevel=3,
            )


def _is_resampled(header: fits.Header) -> bool:
    """By the record of drizzle, of SWarp or of Webb's pipeline."""
    cards = ("NDRIZIM", "D001OUUN", "RESAMPT1")
    return any(card in header for card in cards) or text(header, "S_RESAMP") == "COMPLETE"


def _examples(values: dict[str, str]) -> str:
    """The first exposure to have each value."""
    first = {value: name for name, value in reversed(values.items()) if value}
    return ", ".join(f"{name!r} has {value}" for value, name in sorted(first.items())[:3])


def _not_one_detector(what: str, values: dict[str, str]) -> ValueError:
    return ValueError(
        f"dithers are of one detector, but these have different {what} ({_examples(values)}): "
        "give the frames as they were read out, or fit each with fit_image"
    )
