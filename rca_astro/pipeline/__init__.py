"""`fit_image`: from one image to a validated PSF field."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ..diagnostics import validation
from ..field import PSFField
from ..io.ldac import is_star_catalogue
from ..rca import RCA
from ..stars.container import Stars
from ..stars.find import report, search
from .review import review

__all__ = ["fit_image"]

_CATALOGUE_OPTIONS = ("hdu", "coordinates", "stamp_size")


def _catalogue(source: Any, options: Mapping[str, Any]) -> Stars | None:
    """The stars of a `source` that holds stamps; None for an image."""
    is_file = isinstance(source, str | os.PathLike) and is_star_catalogue(source)
    if not is_file and not isinstance(source, Stars):
        return None
    if unused := [name for name in options if not (is_file and name in _CATALOGUE_OPTIONS)]:
        raise ValueError(
            f"{source if is_file else 'a Stars object'} holds stamps, not an image: leave out "
            + ", ".join(unused)
        )
    return Stars.read(source, **options) if is_file else source


def fit_image(
    image: Any,
    *,
    oversampling: int | None = None,
    n_components: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    method: str = "default",
    crowded: bool | None = None,
    validate: bool = True,
    **options: Any,
) -> PSFField:
    """Fit the PSF field of an image. No option is needed.

    The stars are found and fitted, every plausible candidate is cleaned and judged again with
    that PSF, and the final fit is tested on held-out stars. See :doc:`/stars`.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData` or 2-D array
        The image. A FITS_LDAC catalogue or `Stars` is fitted as it is.
    oversampling, n_components, max_iter, tol : optional
        As for `RCA`.
    method : {"default", "analysis", "direct", "lsq"}, optional
        The default solver, or a variant of `RCA.published`, for the final fit.
    crowded : bool, optional
        Whether to subtract neighbours, not only mask them. By default, if masks would take much
        of the stamps.
    validate : bool, optional
        False skips the test on held-out stars, and its verdict.
    **options
        As for `find_stars`: ``positions``, ``coordinates``, ``fwhm``, ``threshold``,
        ``stamp_size``, ``hdu``, ``error``, ``mask``, ``gain``, ``saturation`` and the rest.

    Returns
    -------
    PSFField
        Its ``stars`` table has every candidate with its flags, ``meta["stars"]["notes"]`` says
        what was decided, and ``meta["validation"]`` holds the verdict.

    Raises
    ------
    ValueError
        If no star is usable. The message says how many candidates each cut removed.

    Warns
    -----
    RCAWarning
        If the verdict is poor, the fit has not converged, or listed stars were left out.

    Examples
    --------
    >>> import rca_astro as rca
    >>> field = rca.fit_image("exposure.fits")
    >>> field.meta["validation"]["verdict"]
    'good'
    >>> psf = field.psf(100, 200)
    """
    settings: dict[str, Any] = {"n_components": n_components, "max_iter": max_iter, "tol": tol}
    if method == "default":
        fitter = RCA(oversampling, **settings)
    else:
        fitter = RCA.published(method, oversampling, **settings)
    options = {name: value for name, value in options.items() if value is not None}

    stars = _catalogue(image, options | ({"crowded": crowded} if crowded else {}))
    if stars is None:
        stars = review(search(image, **options), crowded, find_gain="gain" not in options)
    field = fitter.fit(stars)
    report(field.stars["flags"], stars.meta.get("source", "stars"), "positions" in options)
    return validation.validate(field, stars, fitter) if validate else field
