"""`fit_focal_plane`: from an exposure of several detectors to a validated PSF for each."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...conventions import DETECTOR
from ...diagnostics.verdict import untested
from ...exceptions import RCAWarning
from ...io.inputs import ImageSource
from ...io.psf_file import PSFSource, read_model
from ...limits import check_star_count
from ...messages import get_logger
from ...model.field import PSFField
from ...model.focal_plane import FocalPlane
from ...names import list_names
from ...numerics.parallel import one_blas_thread
from ...progress import progress
from ...stars.container import Stars
from ...stars.doubts import warn_of_doubts
from ...stars.flags import count_flags, log_star_count
from ..image import find_or_read_stars, fit_faint_psf, fit_image, make_fitter
from ..known_optics import OpticsSource, with_seds
from ..rca import RCA
from ..wings import add_wings
from . import joint
from .detectors import Detector, open_detectors, options_by_detector
from .focus import DitherRCA
from .geometry import Placement, detector_field, place
from .joint import Sample
from .verdicts import overall_verdict, validate_detectors

log = get_logger(__name__)

T = TypeVar("T")

_MIN_BOX_STARS, _BOX_MARGIN = 30, 0.25  # so many stars fill a detector to this share of their range


def fit_focal_plane(
    exposure: ImageSource | Mapping[str, ImageSource | Stars],
    *,
    detectors: Sequence[str] | None = None,
    offsets: Mapping[str, tuple[float, float]] | None = None,
    independent: bool = False,
    oversampling: int | None = None,
    n_components: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    method: str = "default",
    validate: bool = True,
    optics: OpticsSource | None = None,
    prior: PSFSource | FocalPlane | None = None,
    seds: str | None = None,
    band: tuple[float, float] | None = None,
    **options: Any,
) -> FocalPlane:
    """Fit the PSF of every detector of an exposure. No option is needed.

    The detectors share their components. The weights are smooth over the focal plane, with a
    step for each detector, so one with few stars or none borrows from the rest. Images are read
    one at a time. See :doc:`/focal_planes`.

    Parameters
    ----------
    exposure : path, HDUList or dict
        A multi-extension image or FITS_LDAC catalogue, or a mapping from each detector's name to
        its image, catalogue or `Stars`.
    detectors : list of str, optional
        The names of those to fit. By default, all.
    offsets : dict, optional
        For each name, the (x, y) of the detector's first pixel in the focal plane, in pixels.
        By default the layout is from the WCSs, or else from the DETSEC cards.
    independent : bool, optional
        Fit each detector alone, with `fit_image`. One with no stars is then left out.
    prior : FocalPlane, or anything that `read_psf` takes, optional
        A PSF for each detector, or one for all. Each is then fitted alone, from its prior.
    oversampling, n_components, max_iter, tol, method, validate, optics, seds, band, **options
        As for `fit_image`, and applied to each detector. A list of ``positions`` covers the whole
        exposure, so it needs sky coordinates or a column ``detector``.

    Returns
    -------
    FocalPlane
        A `PSFField` for each detector, with its own stars and verdict.

    Warns
    -----
    RCAWarning
        If a detector has no usable star, or a verdict is poor.

    Notes
    -----
    A detector's name is its EXTNAME without the role (``1-1.E`` for ``1-1.E.SCI``). Where those
    repeat, it is its ``CCDNAME`` or ``DETECTOR`` card, then ``SCI,2``, then the HDU's index.

    ``meta["layout"]`` has each detector's ``matrix`` and ``shift``, with
    ``plane = matrix @ pixel + shift``. Shifts are whole pixels, which keeps the stars' sub-pixel
    phases. A turned detector's stamps are turned for the fit, and its PSF is turned back.
    Independent fits need no layout, and ``meta["failed"]`` says why any detector was left out.

    With few stars, galaxies can pass for the stellar locus. So on a detector with under half the
    usual number, a source must also have a size that the other detectors' stars have.

    Only the stamps that are fitted or judged are kept. Rejected candidates stay in each
    ``field.stars`` with their flags, but have NaN for ``flux`` and ``chi2``.

    Examples
    --------
    >>> import rca_astro as rca
    >>> from rca_astro.simulate import Telescope, simulate_stars
    >>> mosaic = Telescope(shape=(512, 512)).mosaic((1, 2))
    >>> stars = {name: simulate_stars(one, 15, stamp_size=13) for name, one in mosaic.items()}
    >>> offsets = {name: one.origin for name, one in mosaic.items()}
    >>> plane = rca.fit_focal_plane(stars, offsets=offsets, oversampling=2, validate=False)
    >>> plane["DET02"].psf(100, 200).shape
    (27, 27)
    """
    if options.get("hdu") is not None:
        raise ValueError("choose the detectors with detectors=[...], or fit one with fit_image")
    if not isinstance(seds, str | None):
        raise TypeError(
            "on a focal plane seds names a column, as 'temperature=teff'; for spectra of your "
            "own, give each detector's Stars(..., seds=...)"
        )
    settings: dict[str, Any] = {
        "oversampling": oversampling,
        "n_components": n_components,
        "max_iter": max_iter,
        "tol": tol,
        "method": method,
        "optics": optics,
    }
    fitter = make_fitter(**settings)
    known = None if prior is None else read_model(prior)
    independent = independent or known is not None
    if method != "default" and not independent:
        raise ValueError(
            f"method={method!r} has no steps between detectors: use the default, or "
            "independent=True (--independent)"
        )
    source = str(exposure) if isinstance(exposure, str | os.PathLike) else "the exposure"
    meta: dict[str, Any] = {"source": source, "settings": fitter.settings}
    meta["independent"] = bool(independent)

    add_seds = partial(with_seds, seds=seds, band=band, optics=fitter.optics)
    with one_blas_thread(), open_detectors(exposure, detectors) as found:
        placements = [] if independent else place(found, offsets)
        given = options_by_detector(found, options)
        for one, own in zip(found, given, strict=True) if known is not None else ():
            own["prior"] = known.get(one.name) if isinstance(known, FocalPlane) else known
        meta["image_hdus"] = list(found[0].image_hdus)  # for the export to Source Extractor
        if independent:
            alone = partial(fit_image, **settings, validate=validate, seds=seds, band=band)
            fields, failed = _each(found, given, alone)
        else:
            samples, failed = _each(found, given, _sample_reader(add_seds))
    if independent:
        _warn_of(failed, "left out")
        return FocalPlane(fields, meta | {"failed": failed} | overall_verdict(fields, None))

    # Several that lie at one place are exposures of one detector, as fit_dithers gives them.
    dithers = len(placements) > 1 and not any(to.shift.any() or to.turned for to in placements)
    members = "exposures" if dithers else "detectors"
    samples = joint.reject_false_loci(samples, dithers)
    for name, sample in samples.items():
        if len(sample.stars):
            warn_of_doubts(sample.stars.meta)
        else:
            failed[name] = (
                f"no usable star among {len(sample.flags)} candidates "
                f"(removed: {count_flags(sample.flags)})"
            )
    if len(failed) == len(found):
        raise _nothing_to_fit(failed)
    _warn_of(failed, "given the PSF that the others imply, with no step", members)
    samples = joint.with_one_shape(samples, any(one.turned for one in placements))
    fitter = DitherRCA.like(fitter) if dithers else fitter
    with one_blas_thread():
        fields, whole = _fit_together(found, placements, samples, failed, fitter, validate)
    log_star_count(
        np.concatenate([field.stars["flags"] for field in fields.values()]),
        source,
        options.get("positions") is not None,
    )
    meta["layout"] = {
        one.name: {"matrix": to.matrix.tolist(), "shift": to.shift.tolist()}
        for one, to in zip(found, placements, strict=True)
    }
    meta |= overall_verdict(fields, whole, members) | ({"dithers": True} if dithers else {})
    if meta.get("validation", {}).get("verdict") == "poor":
        warnings.warn(meta["validation"]["summary"], RCAWarning, stacklevel=2)
    elif validate:
        log.info(meta["validation"]["summary"])
    return FocalPlane(fields, meta)


class _TooManyStars(ValueError):
    """A fault of the whole exposure, which passing over one detector would not cure."""


def _sample_reader(add_seds: Callable[[Stars], Stars]) -> Callable[..., Sample]:
    count = 0

    def read(image: ImageSource | Stars, **options: Any) -> Sample:
        nonlocal count
        found = find_or_read_stars(image, **options)
        sample = Sample.of(add_seds(found.stars), found.surroundings)
        count += len(sample.stars)
        try:
            check_star_count(count, "the focal plane so far")
        except ValueError as error:
            raise _TooManyStars(
                f"{error}, with max_stars= (--max-stars) for each detector"
            ) from None
        return sample

    return read


def _each(
    detectors: list[Detector], options: list[dict[str, Any]], work: Callable[..., T]
) -> tuple[dict[str, T], dict[str, str]]:
    """The result of `work` for each detector, and the reason for each that has none."""
    done, failed = {}, {}
    for one, given in progress(zip(detectors, options, strict=True), "Detectors", len(detectors)):
        try:
            done[one.name] = work(one.source, **given)
        except _TooManyStars:
            raise
        except ValueError as error:
            failed[one.name] = str(error)
    if not done:
        raise _nothing_to_fit(failed)
    return done, failed


def _nothing_to_fit(failed: dict[str, str]) -> ValueError:
    name, reason = next(iter(failed.items()))
    return ValueError(f"none of the {len(failed)} detectors can be fitted; {name!r}: {reason}")


def _warn_of(failed: dict[str, str], fate: str, members: str = "detectors") -> None:
    if failed:
        name, reason = next(iter(failed.items()))
        warnings.warn(
            f"{members} with no usable star are {fate}: {list_names(list(failed))} "
            f"({name!r}: {reason})",
            RCAWarning,
            stacklevel=3,
        )


def _fit_together(
    detectors: list[Detector],
    placements: list[Placement],
    samples: dict[str, Sample],
    failed: dict[str, str],
    fitter: RCA,
    validate: bool,
) -> tuple[dict[str, PSFField], dict[str, Any] | None]:
    """Each detector's field, and the verdict on all their stars together."""
    own = {i: samples[one.name] for i, one in enumerate(detectors) if one.name not in failed}
    stars = joint.join({label: (own[label].stars, placements[label]) for label in own})
    whole, solved = fit_faint_psf(fitter, stars)
    stars, without = solved.stars, solved.without
    table = whole.stars
    members = [np.flatnonzero(stars.coordinates[DETECTOR] == i) for i in range(len(detectors))]
    fields = []
    for label, (one, to) in enumerate(zip(detectors, placements, strict=True)):
        sample = samples.get(one.name)
        field = _with_origin(detector_field(whole, label, to, _box(one, sample)), one, sample)
        field = field.replace(stars=joint.own_table(table[members[label]], to))
        fields.append(add_wings(field, None if sample is None else sample.surroundings))
        if label in own and whole.brightness is not None:  # judge them as they were fitted
            faint = own[label].stars.replace(
                stamps=to.inverse().images(stars.stamps[members[label]])
            )
            own[label] = replace(own[label], stars=faint)
    verdict = None
    if validate:
        verdict = validate_detectors(whole, stars, without, fields, own, members, placements)

    named = {}
    for one, field in zip(detectors, fields, strict=True):
        if validate and "validation" not in (meta := field.meta):
            reason = failed.get(one.name, "it has too few stars to hold any out")
            meta["validation"] = untested(f"this PSF is from the other detectors ({reason})", meta)
            field = field.replace(meta=meta)
        if (sample := samples.get(one.name)) is not None:
            field = _with_every_candidate(field, sample)
        named[one.name] = field
    return named, verdict


def _box(detector: Detector, sample: Sample | None) -> np.ndarray | None:
    """The lowest and the highest (x, y) at which a detector's PSF may be wanted, if known."""
    if detector.shape:
        return np.array([(0, 0), detector.shape[::-1]], float)
    if sample is None or len(sample.stars) < _MIN_BOX_STARS:
        return None
    xy = sample.stars.positions
    return np.array([xy.min(0), xy.max(0)]) + np.outer([-1, 1], _BOX_MARGIN * np.ptp(xy, axis=0))


def _with_origin(field: PSFField, detector: Detector, sample: Sample | None) -> PSFField:
    """A detector's part of the joint fit, with what is known of its own image."""
    meta = field.meta
    origin: dict[str, Any] = {DETECTOR: detector.name} | (
        {"image_shape": list(detector.shape)} if detector.shape else {}
    )
    origin |= {} if sample is None else sample.stars.meta
    origin.pop("regions", None)  # a joint fit steps only between detectors
    if notes := meta["stars"].get("notes"):
        origin["notes"] = [*origin.get("notes", []), *notes]
    frame = origin.pop("frame", {})
    return field.replace(meta=meta | {"stars": origin}, **frame)


def _with_every_candidate(field: PSFField, sample: Sample) -> PSFField:
    """`field` with tables whose rows are the detector's candidates, not just its fitted stars."""
    tables = field.tables
    for held_out in tables.values():
        if "row" in held_out.colnames:
            held_out["row"] = np.r_[sample.rows, sample.rejected_rows][held_out["row"]]
    return field.replace(stars=joint.candidate_table(field.stars, sample), tables=tables)
