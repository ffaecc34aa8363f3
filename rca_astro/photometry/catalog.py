"""`measure`: from an image and its PSF field to a catalogue."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.nddata import Cutout2D
from astropy.table import Table

from ..io.exposure import Exposure
from ..io.inputs import ImageSource, Number, StarListSource
from ..io.psf_file import PSFSource, read_model
from ..io.quantities import in_magnitudes
from ..io.star_list import read_star_list
from ..model.field import PSFField
from ..model.focal_plane import FocalPlane
from ..scene.scene import Scene
from .detectors import measure_detectors
from .listed import Coordinates
from .request import Request
from .template import subtract_template

if TYPE_CHECKING:
    from ..model.spectra import SEDLike

__all__ = ["measure"]


def measure(
    image: ImageSource | Exposure | Scene | Mapping[str, ImageSource | Exposure],
    field: PSFSource | FocalPlane,
    positions: StarListSource | None = None,
    *,
    fixed_positions: bool = False,
    template: ImageSource | Exposure | None = None,
    threshold: float = 5.0,
    fit_size: Number | None = None,
    coordinates: Coordinates = None,
    sed: SEDLike | None = None,
    zero_point: Number | None = None,
    reference: StarListSource | None = None,
    reference_mag: str | None = None,
    reference_colour: str | None = None,
    refit: bool = True,
    position_columns: tuple[str, str] | None = None,
    origin: int | tuple[float, float] | None = None,
    return_images: bool = False,
    **reading: Any,
) -> Any:  # a Table, or with `return_images` a pair
    """Measure the point sources of an image, all at once, with the PSF at the place of each.

    See :doc:`/catalogue` for the method, the columns and the flags.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData`, 2-D array, Exposure or Scene
        The image, with its sky. For a focal plane, a file or a dict of each detector's image. A
        `Scene` goes on from its last fit, such as `fit_image`'s, which saves time.
    field : PSFField, FocalPlane, or anything that `read_psf` takes
        The PSF. A focal plane gives one catalogue with a ``detector`` column.
    positions : path, Table, SkyCoord or (n, 2) array, optional
        Your own list, as for `fit_image`. Every row is kept, in order. By default the sources are
        detected, and the brightest comes first.
    fixed_positions : bool, optional
        Fit fluxes only: forced photometry.
    template : path, HDU, `~astropy.nddata.NDData`, 2-D array or Exposure, optional
        Another frame of the field. The fluxes are then those that it lacks at the `positions`,
        which stay fixed. See :doc:`/series`.
    threshold : float, optional
        Without a list, the least fitted signal-to-noise ratio of a row.
    fit_size : int or Quantity, optional
        The odd side in pixels of the box that each source is fitted in. By default 2.5 FWHM and at
        least 5; a bright star's wings then count out to a box of 4 FWHM. A saturated star's box
        grows to hold its wings.
    coordinates : dict, optional
        For each coordinate of the field, such as ``colour``: a column of the list, one value for
        each of its rows, or one number.
    sed : (wavelengths, photons), optional
        One spectrum for all sources, if the field was fitted with spectra.
    zero_point : float, optional
        The magnitude of a total flux of 1. By default the header's calibration, if it has one.
    reference : path or Table, optional
        Stars with ``ra``, ``dec`` and ``mag``. They set the zero point, and correct the WCS.
    reference_mag, reference_colour : str, optional
        Its column of magnitudes, by default ``mag`` or that of the header's filter; and one for a
        colour term, by default ``colour``, or two as "B-V".
    refit : bool, optional
        Whether to fit the PSF anew if the image's bright stars refute `field`. With False, the
        rows that it would make wrong are flagged.
    position_columns : optional
        How to read the list, as for `fit_image`.
    origin : {0, 1} or (float, float), optional
        The number of the list's first pixel. Or for a cutout, the (x, y) of its first pixel in the
        image that `field` is of, which a `~astropy.nddata.Cutout2D` gives by itself. Positions are
        the cutout's own.
    return_images : bool, optional
        Give the model, sky and residual images too. The residual is NaN where it is masked.
    **reading
        As for `read_exposure`: ``hdu``, ``error``, ``mask``, ``gain``, ``saturation`` and the rest.

    Returns
    -------
    catalog : astropy.table.Table
        Positions are 0-based pixels, and fluxes are in the image's unit, summed over pixels.
    images : Images
        Only with `return_images`. For a focal plane, a dict of them by detector.

    Raises
    ------
    ValueError
        If no source reaches the threshold, or none of the list lies in the image.

    Examples
    --------
    >>> import rca_astro as rca
    >>> field = rca.PSFField.read("psf.fits")
    >>> catalog = rca.measure("exposure.fits", field, zero_point=25)
    >>> good = catalog[catalog["flags"] == 0]
    >>> bool((good["mag_err"] < 0.25).all())
    True
    """
    field = read_model(field)
    options = {
        "fixed_positions": fixed_positions, "threshold": threshold, "fit_size": fit_size,
        "coordinates": coordinates, "sed": sed, "zero_point": zero_point, "reference": reference,
        "reference_mag": reference_mag, "reference_colour": reference_colour, "refit": refit,
        "origin": origin, "with_images": return_images,
    }  # fmt: skip
    if template is not None:
        if positions is None or isinstance(field, FocalPlane):
            raise ValueError(
                "a template needs positions= (--positions), and the PSF of one detector"
            )
        subtract = partial(subtract_template, template=template)
        options |= {"fixed_positions": True, "subtract": subtract}
    request = make_request(image, field, options)
    first_pixel = None if np.ndim(origin) else origin  # type: ignore[arg-type]
    listing: dict[str, Any] = {"columns": position_columns, "origin": first_pixel}
    if positions is None and (position_columns or first_pixel is not None):
        raise ValueError("position_columns and origin describe a list: give positions= too")
    result: tuple[Table, Any]
    if isinstance(field, FocalPlane):
        if isinstance(image, Scene):
            raise ValueError("a Scene is of one detector: give its own field, as plane[name]")
        result = measure_detectors(image, field, positions, request, listing, reading)
    else:
        scene, read_list = Scene.of(image, **reading), None
        exposure = scene.exposure
        if positions is not None:
            read_list = partial(read_star_list, positions, header=exposure.header, **listing)
        result = request.measure(scene, field, read_list)
        request.check_found(result[0], exposure.name, positions is not None)
    return result if return_images else result[0]


def make_request(image: object, field: PSFField | FocalPlane, options: dict[str, Any]) -> Request:
    """The `options` of `measure` that say how to measure and to calibrate."""
    request = Request(**options)
    if request.reference is None and (request.reference_mag or request.reference_colour):
        raise ValueError("the reference's columns are named: give reference= (--reference) too")
    if request.reference is not None and request.zero_point is not None:
        raise ValueError("a reference sets the zero point: leave out zero_point= (--zero-point)")
    return replace(
        request,
        zero_point=in_magnitudes(request.zero_point, "zero_point"),
        origin=_cutout_origin(image, field, request.origin),
    )


def _cutout_origin(image: object, field: PSFField | FocalPlane, given: Any) -> Any:
    """The (x, y) of a cutout's first pixel in the model's image; None if it is that image."""
    if np.ndim(given):
        origin = u.Quantity(given, u.pix).value
        if origin.shape != (2,) or not np.isfinite(origin).all() or isinstance(field, FocalPlane):
            raise ValueError(
                f"origin must be the (x, y) of a cutout's first pixel in one detector, not {given}"
            )
        return tuple(origin)
    if isinstance(image, Cutout2D) and isinstance(field, PSFField):
        own = tuple(field.meta.get("stars", {}).get("image_shape", ())) == image.shape
        return None if own else image.to_original_position((0, 0))
    return None
