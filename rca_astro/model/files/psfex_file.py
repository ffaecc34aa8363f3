"""PSFEx's .psf format, in which the PSF is a polynomial of position."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from ...exceptions import RCAWarning
from ...messages import get_logger
from ..radial import fwhm
from ..sampled import extent, require_scalars

if TYPE_CHECKING:
    from ..field import PSFField

logger = get_logger(__name__)

MAX_DEGREE = 40  # Source Extractor's limit
_TRIED_DEGREES = (*range(11), 12, 15, 20)  # the file's single precision gains nothing from more
_TARGET_LOSS = 1e-3  # rms loss at which the search for a degree stops
_MAX_QUIET_LOSS = 1e-2
_NODES = 32  # along each axis, at least
_MIN_SINGULAR_VALUE = 1e-6  # weaker sums of terms would drown in the rounding of the others


def _region(field: PSFField) -> tuple[np.ndarray, np.ndarray]:
    """The centre and width, as (x, y), of the region where the polynomial must hold."""
    low, high = extent(field)
    return (low + high) / 2, high - low + 1


def monomials(u: np.ndarray, v: np.ndarray, degree: int) -> np.ndarray:
    """(..., n_terms) terms in PSFEx's order: 1, u, u^2, v, uv, v^2 for degree 2."""
    return np.stack([u**i * v**j for j in range(degree + 1) for i in range(degree + 1 - j)], -1)


def _refit(field: PSFField, degree: int, coordinates: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """The polynomial's planes, and its relative rms error at each of many other positions."""
    centre, width = _region(field)

    def rows_of_psfs(nodes: np.ndarray) -> Any:
        x, y = centre[:, None] + width[:, None] * nodes
        return (field.psf(x, one_y, **coordinates) for one_y in y)  # a row at a time, for memory

    edges = np.linspace(-0.5, 0.5, max(_NODES, 2 * degree))
    terms = monomials(*np.meshgrid(edges, edges), degree)
    largest = terms[-1, -1]
    solver = np.linalg.pinv(terms.reshape(len(edges) ** 2, -1) / largest, _MIN_SINGULAR_VALUE)
    solver = solver.T.reshape(terms.shape) / largest
    pairs = zip(solver, rows_of_psfs(edges), strict=True)
    planes = np.asarray(sum(np.tensordot(row.T, psfs, 1) for row, psfs in pairs), np.float32)

    between = (edges[1:] + edges[:-1]) / 2
    terms = monomials(*np.meshgrid(between, between), degree)
    loss = [
        np.linalg.norm(np.tensordot(row, planes, 1) - psfs, axis=(1, 2))
        / np.linalg.norm(psfs, axis=(1, 2))
        for row, psfs in zip(terms, rows_of_psfs(between), strict=True)
    ]
    return planes, np.ravel(loss)


def psfex_hdus(field: PSFField, *, degree: int | None = None, **coordinates: Any) -> list[Any]:
    """A .psf file; by default of the lowest degree that loses under 0.1% rms, if any does."""
    require_scalars(**coordinates)
    if degree is not None and not (isinstance(degree, Integral) and 0 <= degree <= MAX_DEGREE):
        raise ValueError(f"degree must be a whole number from 0 to {MAX_DEGREE}, not {degree}")
    for used in _TRIED_DEGREES if degree is None else [degree]:
        planes, loss = _refit(field, used, coordinates)
        if (rms := float(np.sqrt(np.mean(loss**2)))) < _TARGET_LOSS:
            break
    report = (
        f"a polynomial of degree {used} differs from the PSF by {rms:.2%} rms over the field, "
        f"and by {loss.max():.2%} at worst"
    )
    if rms > _MAX_QUIET_LOSS:
        cure = "raise the degree" if used < _TRIED_DEGREES[-1] else "a stdpsf grid may lose less"
        warnings.warn(f"{report}: {cure}", RCAWarning, stacklevel=5)
    else:
        logger.info(report)

    centre, width = _region(field)
    n_terms, ny, nx = planes.shape
    column = fits.Column(
        "PSF_MASK", f"{planes.size}E", dim=f"({nx},{ny},{n_terms})", array=[planes]
    )
    hdu = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    header, stars = hdu.header, field.stars
    header["LOADED"] = len(stars), "candidate stars"
    header["ACCEPTED"] = int(np.sum(stars["used"])) if "used" in stars.colnames else 0, "stars used"
    header["POLNAXIS"] = 2
    for axis, name in enumerate(("X_IMAGE", "Y_IMAGE")):
        header[f"POLGRP{axis + 1}"] = 1
        header[f"POLNAME{axis + 1}"] = name
        header[f"POLZERO{axis + 1}"] = centre[axis] + 1, "1-based pixels"
        header[f"POLSCAL{axis + 1}"] = width[axis]
    header["POLNGRP"] = 1
    header["POLDEG1"] = int(used)
    header["PSF_FWHM"] = float(fwhm(field, centre[0], centre[1], **coordinates)), "pixels"
    header["PSF_SAMP"] = 1 / field.oversampling, "pixels per sample"
    header["PSFNAXIS"] = 3
    header["PSFAXIS1"], header["PSFAXIS2"], header["PSFAXIS3"] = nx, ny, n_terms
    header["LOSS_RMS"] = rms, "relative pixel error of the polynomial, rms"
    header["LOSS_MAX"] = float(loss.max()), "the same, at the worst position"
    return [fits.PrimaryHDU(), hdu]
