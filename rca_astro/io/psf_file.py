"""`read_psf`: a PSF that another program made, as a `PSFField`."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy.io import fits
from scipy.interpolate import RegularGridInterpolator

from ..exceptions import ignoring_warnings
from ..model.field import PSFField
from ..model.files.psfex_file import monomials
from ..model.focal_plane import FocalPlane, read_any
from ..model.tabulated import resampled, tabulated

if TYPE_CHECKING:
    from photutils.psf import GriddedPSFModel, ImagePSF

PSFSource: TypeAlias = "PSFField | ImagePSF | GriddedPSFModel | str | os.PathLike[str]"

_POLYNOMIAL_REACH = 0.75  # of the range of PSFEx's stars, from its middle: then it is held
_STEP_TOLERANCE = 1e-3  # samples a pixel: PSF_SAMP is written to a few digits


def read_psf(source: PSFSource, detector: str | int | None = None) -> PSFField:
    """A PSF from a library or another program, to measure with or to give as a ``prior``.

    Parameters
    ----------
    source : path, `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
        A file may be a STDPSF grid, PSFEx's ``.psf``, or a model of this package. The PSF must
        include the pixel's response, as all of those do.
    detector : str or int, optional
        Where a file holds several: for STDPSF photutils' ``detector_id``, for PSFEx the number of
        the extension from 1, and for a focal plane the name.

    Returns
    -------
    PSFField
        It keeps the source's centre, and is normalised over its image, with negative samples set to
        zero. A grid is blended as photutils blends it. It has no stars, no uncertainty and no
        verdict.

    Examples
    --------
    >>> import rca_astro as rca
    >>> rca.PSFField.read("psf.fits").write("grid.fits", "stdpsf", overwrite=True, grid=3)
    >>> rca.read_psf("grid.fits").oversampling
    4
    """
    model = read_model(source, detector)
    # PSFField.read takes a lone detector, and otherwise names those to choose from
    if isinstance(model, FocalPlane):
        if not isinstance(source, str | os.PathLike):
            raise TypeError("this is a FocalPlane: choose one detector, as plane[name]")
        return PSFField.read(source)
    return model


def read_model(
    source: PSFSource | FocalPlane, detector: str | int | None = None
) -> PSFField | FocalPlane:
    """`read_psf`, but a focal plane stays whole unless a `detector` is named."""
    if isinstance(source, FocalPlane):
        return source if detector is None else source[str(detector)]
    if isinstance(source, PSFField):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_photutils(source, type(source).__name__)
    path = Path(source).expanduser()
    try:
        with ignoring_warnings(), fits.open(path) as hdus:
            keys = set(hdus[0].header)
            tables = [hdu.copy() for hdu in hdus if hdu.name == "PSF_DATA"]
    except (OSError, TypeError, ValueError):
        return read_any(source)  # which says what is wrong with the file
    if "NXPSFS" in keys:
        return _from_stdpsf(path, detector)
    if tables:
        return _from_psfex(tables, detector, str(source))
    if "RCAFMT" not in keys:
        raise ValueError(
            f"{source} is not an rca_astro PSF model, a STDPSF grid or a PSFEx file: "
            "make a model from an image with `rca-astro fit`"
        )
    return read_any(source) if detector is None else PSFField.read(source, str(detector))


def _from_stdpsf(path: Path, detector: str | int | None) -> PSFField:
    from photutils.psf import GriddedPSFModel

    try:
        number = None if detector is None else int(detector)
        model = GriddedPSFModel.read(str(path), format="stdpsf", detector_id=number)
    except (ValueError, KeyError, TypeError) as error:
        cause = str(error).replace("detector_id", "detector= (--detector)")
        raise ValueError(f"{path} cannot be read as a STDPSF grid: {cause}") from error
    return _from_photutils(model, str(path))


def _from_photutils(model: Any, name: str) -> PSFField:
    from photutils.psf import GriddedPSFModel, ImagePSF

    if isinstance(getattr(model, "field", None), PSFField):  # an RCAPSF
        return model.field
    if not isinstance(model, (ImagePSF, GriddedPSFModel)):
        raise TypeError(
            f"a PSF must be a PSFField, a FocalPlane, a file, or photutils' ImagePSF or "
            f"GriddedPSFModel, not {type(model).__name__}: get one from fit_image(image)"
        )
    images = np.asarray(model.data, float).reshape(-1, *model.data.shape[-2:])
    factors, centre = np.asarray(model.oversampling, float), np.asarray(model.origin)[1::-1]
    if len(images) == 1:
        return _field(images, factors, centre, lambda xy: np.ones((len(xy), 1)), None, name)
    (x, column), (y, row) = (
        np.unique(one, return_inverse=True) for one in np.array(model.grid_xypos, float).T
    )
    nodes = np.zeros((len(x), len(y), len(images)))
    nodes[column, row, np.arange(len(images))] = 1
    bounds = np.array([(x[0], y[0]), (x[-1], y[-1])])
    return _field(images, factors, centre, RegularGridInterpolator((x, y), nodes), bounds, name)


def _from_psfex(tables: list[fits.BinTableHDU], detector: str | int | None, name: str) -> PSFField:
    numbers = [str(number + 1) for number in range(len(tables))]
    if (detector is not None or len(tables) > 1) and str(detector) not in numbers:
        raise ValueError(
            f"{name} holds the PSFs of {len(tables)} extensions: choose one with detector= "
            f"(--detector), from 1 to {len(tables)}"
        )
    table = tables[int(detector or 1) - 1]
    header = table.header
    shape = header["PSFAXIS2"], header["PSFAXIS1"]
    images = np.array(table.data["PSF_MASK"], float).reshape(-1, *shape)
    sampling = np.full(2, 1 / header["PSF_SAMP"]), np.array(shape) // 2
    if len(images) == 1:
        return _field(images, *sampling, lambda xy: np.ones((len(xy), 1)), None, name)
    names = [str(header[f"POLNAME{axis + 1}"]) for axis in range(header["POLNAXIS"])]
    in_pixels = [one[0] for one in names if one.endswith("_IMAGE")] == ["X", "Y"]
    if not in_pixels or len(names) != 2 or header["POLNGRP"] != 1:
        raise ValueError(
            f"the PSF in {name} varies with {', '.join(names)}, and only one polynomial of the "
            "pixel position can be read: run PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE"
        )
    middle = np.array([header["POLZERO1"], header["POLZERO2"]]) - 1  # PSFEx counts from 1
    scale = np.array([header["POLSCAL1"], header["POLSCAL2"]])

    def terms(xy: np.ndarray) -> np.ndarray:
        u, v = ((xy - middle) / scale).T
        return monomials(u, v, header["POLDEG1"])

    bounds = middle + np.outer([-1, 1], _POLYNOMIAL_REACH * scale)
    return _field(images, *sampling, terms, bounds, name)


def _field(
    images: np.ndarray,
    factors: np.ndarray,
    centre: np.ndarray,
    weights: Callable[[np.ndarray], np.ndarray],
    bounds: np.ndarray | None,
    name: str,
) -> PSFField:
    """The field ``weights(xy) @ images``; `factors` and `centre` are along y and x."""
    bounds = np.zeros((2, 2)) if bounds is None else bounds
    middle = np.tensordot(weights(bounds.mean(0)[None])[0], images, 1)
    if not (np.isfinite(images).all() and middle.sum() > 0):
        raise ValueError(f"the PSF in {name} is blank, or has values that are not finite")
    oversampling = int(np.ceil(factors.max() - _STEP_TOLERANCE))
    reach = np.minimum(centre, np.array(images.shape[1:]) - 1 - centre) / factors
    shape = 2 * np.floor(reach * oversampling + 0.5).astype(int) + 1
    images = resampled(images, factors, tuple(shape), oversampling, centre)
    components, weight_map = tabulated(images, weights, bounds, oversampling)
    return PSFField(components, weight_map, oversampling, meta={"stars": {"source": name}})
