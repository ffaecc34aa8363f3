"""`fit_image`: from one image to a validated PSF field."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..diagnostics import validation
from ..diagnostics.held_out import held_out_models, updates_cheaply
from ..exceptions import NoStarsError
from ..io.input_file import open_if_path
from ..io.inputs import ImageSource
from ..io.lists.ldac import is_star_catalogue
from ..io.psf_file import PSFSource
from ..messages import get_logger
from ..model.field import PSFField
from ..model.spectra import SEDLike
from ..numerics.parallel import one_blas_thread
from ..scene.scene import Scene
from ..solver.alternation import Solution
from ..stars.container import Stars
from ..stars.doubts import warn_of_doubts
from ..stars.flags import log_star_count
from .brightness import BrightnessEffect
from .known_optics import OpticsSource, with_seds
from .rca import RCA
from .solved import Solved, prior_alone
from .star_search import Found, search
from .wings import add_wings

__all__ = ["fit_image"]

logger = get_logger(__name__)

_CATALOGUE_OPTIONS = ("hdu", "coordinates", "stamp_size", "select")


def make_fitter(oversampling: int | None = None, method: str = "default", **settings: Any) -> RCA:
    """The default solver, or a published variant."""
    if method == "default":
        return RCA(oversampling, **settings)
    for name, lacking in (("optics", "optical model"), ("prior", "prior")):
        if settings.pop(name, None) is not None:
            raise ValueError(f"method={method!r} has no {lacking}: leave out either it or {name}=")
    return RCA.published(method, oversampling, **settings)


def find_or_read_stars(image: ImageSource | Scene | Stars, **options: Any) -> Found:
    """The stars for a final fit: found in the image's scene, unless it already holds stamps."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(image, Scene) or not (isinstance(image, Stars) or is_star_catalogue(image)):
        return search(image, **options)
    ready = isinstance(image, Stars)
    if not options.get("crowded"):
        options.pop("crowded", None)
    if unused := [name for name in options if ready or name not in _CATALOGUE_OPTIONS]:
        raise ValueError(f"the input holds stamps, not an image: leave out {', '.join(unused)}")
    return Found(image if isinstance(image, Stars) else Stars.read(image, **options))


def fit_faint_psf(
    fitter: RCA, stars: Stars, trial: Solution | None = None
) -> tuple[PSFField, Solved]:
    """The fit, done again if the PSF changes with brightness; and the solver's last state."""
    solved = fitter._solved(stars, trial)
    effect = BrightnessEffect(field := solved.measured(), stars)
    if effect.needs_refit:
        logger.info("Bright stars differ from faint ones, so the faint PSF is fitted anew.")
        solved = fitter._solved(effect.faint_stars())
        field = solved.measured()
    return effect.recorded_in(field), solved


def fit_image(
    image: ImageSource | Scene | Stars,
    *,
    oversampling: int | None = None,
    n_components: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    method: str = "default",
    crowded: bool | None = None,
    validate: bool = True,
    optics: OpticsSource | None = None,
    prior: PSFSource | None = None,
    seds: SEDLike | str | None = None,
    band: tuple[float, float] | None = None,
    **options: Any,
) -> PSFField:
    """Fit the PSF field of an image. No option is needed.

    The image's `Scene` and the PSF are fitted in turn, so that the stars are cut from a frame with
    the sky and all else removed. The final fit is tested on held-out stars. See :doc:`/stars`.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData`, 2-D array or Scene
        The image. A `Scene` is left fitted, so that `measure` can go on from it. A FITS_LDAC
        catalogue or `Stars` is fitted as it is.
    oversampling, n_components, max_iter, tol : optional
        As for `RCA`.
    method : {"default", "analysis", "direct", "lsq"}, optional
        The default solver, or a variant of `RCA.published`, for the final fit.
    crowded : bool, optional
        Neighbours are always subtracted. False also masks the pixels in which they outshine the
        star and the noise.
    validate : bool, optional
        False skips the test on held-out stars, and its verdict.
    optics : Optics, str or path, optional
        As for `RCA`. A telescope's name, such as ``"webb"``, is completed from the header.
    prior : PSFField, or anything that `read_psf` takes, optional
        As for `RCA`. If no star is usable it is returned, with a warning.
    seds : (wavelengths, photons) or str, optional
        A spectrum for each of the listed ``positions``, as for `Stars`; or the list's column for
        black bodies, as ``"temperature=teff"`` or ``"bp-rp=bp_rp"``. See :ref:`spectra`.
    band : (float, float), optional
        The filter's ends in nm, for black bodies. By default the band of `optics`.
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
    fitter = make_fitter(
        oversampling, method, n_components=n_components, max_iter=max_iter, tol=tol, optics=optics,
        prior=prior,
    )  # fmt: skip
    listed = options.get("positions") is not None
    with one_blas_thread():
        origin: Mapping[str, Any] = {}
        try:
            with open_if_path(image) as source:
                found = find_or_read_stars(source, crowded=crowded, **options)
            stars = with_seds(found.stars, seds, band, fitter.optics)
            origin = stars.meta
            warn_of_doubts(origin)
            field, solved = fit_faint_psf(fitter, stars, found.trial)
        except NoStarsError:
            if fitter.prior is None:
                raise
            return prior_alone(fitter.prior, origin, fitter.settings)
        field = add_wings(field, found.surroundings)
        if validate:
            trials = partial(
                held_out_models, field, solved.stars, solved.without, updates_cheaply(field)
            )
            field = validation.with_verdict(field, solved.stars, trials)
    log_star_count(np.array(field.stars["flags"]), stars.meta.get("source", "The input"), listed)
    if validate:
        validation.announce(field)
    return field
