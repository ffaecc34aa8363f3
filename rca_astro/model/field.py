"""`PSFField`: the fitted PSF, anywhere in the field."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from astropy.units import Quantity, UnitBase
from numpy.typing import ArrayLike

from ..limits import check_values
from ..numerics.arrays import read_only
from ..numerics.weightmap import WeightMap
from .astrometry import Astrometry
from .brightness import Brightness
from .draws import sample
from .files.exports import export
from .files.model_file import read_field
from .preview import Preview
from .products.convolution import match_image
from .products.drawing import Size, draw
from .products.matching import matching_kernel
from .products.targets import Target
from .radial import encircled_energy, fwhm
from .sky_coordinates import Position, in_pixels, in_unit, pixel_position, pixel_scale, warn_if_far
from .spectra import SEDLike, Spectra
from .synthesis import psf_images
from .wavefront import Wavefront
from .wings import Wings
from .wings.whole import aperture_correction, encircled_total

if TYPE_CHECKING:
    import galsim
    from astropy.nddata import NDData
    from astropy.wcs import WCS
    from photutils.psf import GriddedPSFModel, ImagePSF


class PSFField:
    """A PSF that varies across the field: the immutable result of a fit.

    Get one from `fit_image`, `RCA.fit` or `PSFField.read`; the constructor's arguments are
    internal.

    Attributes
    ----------
    components : numpy.ndarray
        (n_components, ny, nx) eigen-PSFs (the paper's S), read-only. For the default `RCA`, the
        first is the mean PSF, and the others follow in order of significance.
    oversampling : int
        Samples per detector pixel along each axis.
    coordinates : mapping
        Each coordinate besides position, such as ``"colour"``, with its default: the stars' median.
    wavefront : Wavefront or None
        The aberrations, if the fit had optics and kept them; see :doc:`/optics`.

    Notes
    -----
    Positions are 0-based ``(x, y)``, with integers at pixel centres; if the field has a `wcs`, one
    `~astropy.coordinates.SkyCoord` may stand for both. A PSF image includes the pixel
    response, has odd size, is non-negative and sums to ``oversampling**2``. With the default
    `RCA`, its middle sample is its centroid in a round Gaussian window, the same window everywhere
    in the field (``meta["solver"]["centre_window"]`` is its sigma in pixels).

    Examples
    --------
    >>> from rca_astro import PSFField
    >>> field = PSFField.read("psf.fits")
    >>> field.psf([10, 200, 300], 50).ndim
    3
    """

    components: np.ndarray
    weight_map: WeightMap
    oversampling: int
    coordinates: Mapping[str, float]
    shape_errors: WeightMap | None
    astrometry: Astrometry | None
    preview: Preview | None
    wings: Wings | None
    brightness: Brightness | None
    spectra: Spectra | None
    wavefront: Wavefront | None
    _stars: Table
    _meta: dict[str, Any]
    _tables: dict[str, Table]

    def __init__(
        self,
        components: np.ndarray,
        weight_map: WeightMap,
        oversampling: int,
        *,
        coordinates: Mapping[str, float] | None = None,
        stars: Table | None = None,
        shape_errors: WeightMap | None = None,
        astrometry: Astrometry | None = None,
        preview: Preview | None = None,
        wings: Wings | None = None,
        brightness: Brightness | None = None,
        spectra: Spectra | None = None,
        wavefront: Wavefront | None = None,
        meta: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        vars(self).update(
            components=read_only(components),
            weight_map=weight_map,
            oversampling=int(oversampling),
            coordinates=MappingProxyType(dict(coordinates or {})),
            shape_errors=shape_errors,
            astrometry=astrometry,
            preview=preview,
            wings=wings,
            brightness=brightness,
            spectra=spectra,
            wavefront=wavefront,
            _stars=Table() if stars is None else stars.copy(),
            _meta=copy.deepcopy(dict(meta or {})),
            _tables={name: table.copy() for name, table in (tables or {}).items()},
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a PSFField is immutable: {name!r} cannot be set")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a PSFField is immutable: {name!r} cannot be deleted")

    def __getstate__(self) -> dict[str, Any]:
        state = {name.lstrip("_"): value for name, value in vars(self).items()}
        return state | {"coordinates": dict(self.coordinates)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        PSFField.__init__(self, **state)

    def __deepcopy__(self, memo: dict[int, Any]) -> PSFField:
        return self

    def __repr__(self) -> str:
        count, ny, nx = self.components.shape
        return (
            f"<PSFField: {count} components of {nx}x{ny}, oversampling {self.oversampling}, "
            f"{len(self._stars)} candidate stars>"
        )

    @property
    def stars(self) -> Table:
        """A copy of the table of every candidate star; see :ref:`star-table` for its columns."""
        return self._stars.copy()

    @property
    def meta(self) -> dict[str, Any]:
        """A copy of the settings, what the solver learned, the stars' origin and the verdict."""
        return copy.deepcopy(self._meta)

    @property
    def tables(self) -> dict[str, Table]:
        """Copies of the further tables that the fit leaves for the report, by name."""
        return {name: table.copy() for name, table in self._tables.items()}

    @property
    def wcs(self) -> WCS | None:
        """The image's celestial WCS with its distortions, or None if it had none."""
        return None if self.astrometry is None else self.astrometry.wcs

    def with_wcs(self, wcs: WCS | None) -> PSFField:
        """A field like this one, with another WCS or with none.

        Use it for a fit to stamps or a model file of version 1, which have none, or when a better
        astrometric solution arrives. A WCS that FITS cannot hold, such as a gwcs, is kept as a SIP
        polynomial of degree 6, and the log says so if that errs by over 0.05 pixels.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> field = PSFField.read("psf.fits")
        >>> print(field.with_wcs(None).wcs)
        None
        """
        shape = self._meta.get("stars", {}).get("image_shape")
        return self.replace(astrometry=None if wcs is None else Astrometry.from_wcs(wcs, shape))

    def pixel_scale(self, x: Position, y: ArrayLike | None = None) -> Quantity:
        """The size of a pixel on the sky, in arcseconds: the square root of its area.

        Parameters
        ----------
        x, y : float or array-like, or one SkyCoord
            As for `psf`.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> print(PSFField.read("psf.fits").pixel_scale(100, 200).round(3))
        0.1 arcsec
        """
        return pixel_scale(self, *pixel_position(self, x, y))

    def replace(self, **changes: Any) -> PSFField:
        """A field like this one, with some attributes changed.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> field = PSFField.read("psf.fits")
        >>> field.replace(meta=field.meta | {"night": 3}).meta["night"]
        3
        """
        # Tables are slow to copy, and a field's own never change, so two fields can share them.
        shared = {f"_{name}" for name in ("stars", "tables") if name not in changes}
        state = {k: v for k, v in self.__getstate__().items() if f"_{k}" not in shared}
        other = PSFField(**(state | changes))
        vars(other).update({name: vars(self)[name] for name in shared})
        return other

    def for_sed(self, sed: SEDLike | None) -> PSFField:
        """The field that sources of one spectrum see. See :ref:`spectra`.

        Parameters
        ----------
        sed : (wavelengths, photons), (galsim.SED, galsim.Bandpass) or None
            Wavelengths in nm and the photons detected at each, on any scale. None gives this field.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> field = PSFField.read("psf.fits")
        >>> field.for_sed(None) is field
        True
        """
        return (
            self if sed is None else self.replace(**self._require_spectra().at(sed), spectra=None)
        )

    def _taking_sed(self, options: dict[str, Any]) -> PSFField:
        """The field for the spectrum among `options`, which is taken out of them."""
        return self if "sed" in self.coordinates else self.for_sed(options.pop("sed", None))

    def _require_spectra(self) -> Spectra:
        if self.spectra is None:
            raise ValueError(
                "this field does not depend on the spectrum: leave out sed, or refit with "
                "optics= or with stars that have seds="
            )
        return self.spectra

    def _unless_coordinate(self, name: str, value: Any, coordinates: dict[str, Any]) -> Any:
        """An option's `value`; or None, if it is a coordinate of that name and joins the others."""
        if value is None or name not in self.coordinates:
            return value
        coordinates[name] = value
        return None

    def _evaluate(
        self, functions: WeightMap, x: Position, y: ArrayLike | None, given: Mapping[str, ArrayLike]
    ) -> np.ndarray:
        if unknown := sorted(set(given) - set(self.coordinates)):
            raise ValueError(
                f"this field has no coordinate {unknown[0]!r} (it has: "
                f"{', '.join(self.coordinates) or 'none'}); leave it out, or refit with "
                "Stars(..., coordinates=...)"
            )
        axes = np.broadcast_arrays(
            *pixel_position(self, x, y), *{**self.coordinates, **given}.values()
        )
        points = np.stack(axes, -1).reshape(-1, len(axes)).astype(float)
        if not np.isfinite(points).all():
            bad = points[~np.isfinite(points).all(1)][0].tolist()
            raise ValueError(f"positions and coordinates must be finite, not {bad}; drop that one")
        return functions(points).reshape(*axes[0].shape, functions.coefficients.shape[1])

    def weights(
        self, x: Position, y: ArrayLike | None = None, **coordinates: ArrayLike
    ) -> np.ndarray:
        """The components' weights (the paper's A) at any positions.

        Parameters
        ----------
        x, y, **coordinates : float or array-like
            As for `psf`.

        Returns
        -------
        numpy.ndarray
            Shape (..., n_components).

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> print(PSFField.read("psf.fits").weights(100, 200)[0])
        1.0
        """
        return self._evaluate(self.weight_map, x, y, coordinates)

    def psf(
        self,
        x: Position,
        y: ArrayLike | None = None,
        *,
        flux: ArrayLike | None = None,
        sed: SEDLike | None = None,
        **coordinates: ArrayLike,
    ) -> np.ndarray:
        """The oversampled PSF at any positions.

        Parameters
        ----------
        x, y : float or array-like, or one SkyCoord
            Positions in 0-based pixels, which broadcast together; or on the sky, where one off the
            image gets a warning.
        flux : float or array-like, optional
            The source's flux within the PSF image, in the image's unit. It matters only where the
            fit found that the PSF changes with brightness; by default the source is faint.
        sed : (wavelengths, photons), optional
            The source's spectrum, as for `for_sed`, or one for each position. By default the
            stars' mean.
        **coordinates : float or array-like
            Other coordinates of the fit, such as ``colour=0.8``; the stars' median if left out.

        Returns
        -------
        numpy.ndarray
            Shape (..., ny, nx). A sample is the share of the star's flux that a pixel centred
            there would catch.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> field = PSFField.read("psf.fits")
        >>> print(round(field.psf(100, 200).sum() / field.oversampling**2, 6))
        1.0
        """
        flux = self._unless_coordinate("flux", flux, coordinates)
        sed = self._unless_coordinate("sed", sed, coordinates)
        own = weights = self.weights(x, y, **coordinates)
        count = weights.size // weights.shape[-1]
        check_values(count * self.components[0].size, f"{count} PSFs")
        if y is not None:  # a place on the sky has had its warning
            warn_if_far(self, self._meta.get("stars", {}).get("image_shape"), x, y)
        components = self.components
        if sed is not None:
            weights, components = self._require_spectra().expand(weights, sed)
        if flux is not None and self.brightness is not None:
            change = self.brightness.held(flux)[..., None] * own
            shape = np.broadcast_shapes(change.shape[:-1], weights.shape[:-1])
            terms = [np.broadcast_to(one, (*shape, one.shape[-1])) for one in (weights, change)]
            weights = np.concatenate(terms, -1)
            components = np.concatenate([components, self.brightness.components])
        elif np.ndim(flux):
            shape = np.broadcast_shapes(np.shape(flux), weights.shape[:-1])
            weights = np.broadcast_to(weights, (*shape, weights.shape[-1]))
        return psf_images(weights[..., None, :], components, self.oversampling)[..., 0, :, :]

    def draw(
        self,
        x: Position,
        y: float | None = None,
        size: Size | None = None,
        *,
        oversampling: float = 1,
        offset: ArrayLike = (0, 0),
        pixel: bool = True,
        wings: bool = False,
        **coordinates: Any,
    ) -> np.ndarray:
        """The PSF at one position as a plain image, by default on detector pixels.

        Parameters
        ----------
        x, y, **coordinates : float, or one SkyCoord
            As for `psf`. They choose the PSF, and do not move it within the image.
        size : int, (ny, nx) or Quantity, optional
            The image's side in its own samples, or as an angle. By default it holds the whole PSF.
        oversampling : float, optional
            Samples per detector pixel. Under 1, the pixels are binned.
        offset : (float, float), optional
            (dx, dy) of the star from the middle of the image, in detector pixels.
        pixel : bool, optional
            False divides out the pixel's response, for a program that adds its own.
        wings : bool, optional
            Include the light beyond the PSF image, and scale to the total flux.

        Returns
        -------
        numpy.ndarray
            (ny, nx) shares of the flux. At any oversampling they sum to 1, less what falls outside.

        Warns
        -----
        RCAWarning
            If the pixel cannot be divided out safely: over 5% of the PSF, in rms, lies in the top
            fifth of the frequencies that can be restored.

        Notes
        -----
        The middle of an even side lies between samples.

        The pixel is taken for a uniform square; charge diffusion and the like stay in the PSF. Its
        response vanishes at one cycle a pixel, so ``pixel=False`` restores detail in full up to 0.8
        cycles, and not at all beyond 0.95.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> image = PSFField.read("psf.fits").draw(100, 200, size=25, offset=(0.3, 0))
        >>> print(image.shape, f"{image.sum():.1f}")
        (25, 25) 1.0
        """
        options: dict[str, Any] = {"offset": offset, "pixel": pixel, "wings": wings, **coordinates}
        return draw(self, *pixel_position(self, x, y), size, oversampling=oversampling, **options)

    def matching_kernel(
        self,
        target: Target,
        x: Position,
        y: float | None = None,
        *,
        size: Size | None = None,
        beta: float | None = None,
        sharpen: bool = False,
        wings: bool = False,
        **coordinates: Any,
    ) -> np.ndarray:
        """The kernel that turns this PSF into a wider one, at one position. See :doc:`/matching`.

        Parameters
        ----------
        target : PSFField, float, Quantity, astropy model or 2-D array
            Another field; the FWHM of a Gaussian, in pixels or as an angle; a 2-D model in
            pixels; or a centred image on detector pixels. If two fields both have a WCS, the
            target is taken at the same place on the sky; otherwise at the same pixel.
        x, y, **coordinates : float, or one SkyCoord
            As for `psf`.
        size : int, (ny, nx) or Quantity, optional
            The kernel's odd side. By default that of the larger PSF.
        beta : float, optional
            Makes a FWHM that of a Moffat profile with this index.
        sharpen : bool, optional
            Allow a target that is narrower than this PSF.
        wings : bool, optional
            Match the far wings too, out to the kernel's edge, which is then 50 pixels by default.

        Returns
        -------
        numpy.ndarray
            On this field's detector pixels, with unit sum.

        Raises
        ------
        ValueError
            If the target is narrower in any direction, and `sharpen` is not set.

        Warns
        -----
        RCAWarning
            If the matched PSF misses the target by over 3% in rms.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> PSFField.read("psf.fits").matching_kernel(3.5, 100, 200, beta=3, size=21).shape
        (21, 21)
        """
        options = {"size": size, "beta": beta, "sharpen": sharpen, "wings": wings, **coordinates}
        return matching_kernel(self, target, *pixel_position(self, x, y), **options)

    def match_image(self, image: ArrayLike | NDData, target: Target, **options: Any) -> np.ndarray:
        """The fitted image brought to a target PSF, by a kernel that varies. Flux is kept.

        Parameters
        ----------
        image : 2-D array, HDU or `~astropy.nddata.NDData`
            With or without its sky. Masked and NaN pixels are bridged, and come back as NaN.
        target, **options
            As for `matching_kernel`, but ``wings`` is True, so that total fluxes are kept.

        Returns
        -------
        numpy.ndarray
            Of the image's shape and unit.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy.io import fits
        >>> from rca_astro import PSFField
        >>> image = fits.getdata("exposure.fits")
        >>> matched = PSFField.read("psf.fits").match_image(image, 4.0, beta=3)
        >>> print(f"{np.nanmean(matched) / np.nanmean(image):.3f}")
        1.000
        """
        return match_image(self, image, target, **options)

    def uncertainty(
        self,
        x: Position,
        y: ArrayLike | None = None,
        *,
        sed: SEDLike | None = None,
        **coordinates: ArrayLike,
    ) -> dict[str, np.ndarray]:
        """How sure the model is of the PSF's size and ellipticity, as adaptive moments give them.

        Parameters
        ----------
        x, y, sed, **coordinates : float or array-like
            As for `psf`.

        Returns
        -------
        dict of numpy.ndarray
            One-sigma errors, shaped like the positions: ``"size"`` of dR²/R², and ``"e1"`` and
            ``"e2"`` of the distortion.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> print(PSFField.read("psf.fits").uncertainty(100, 200)["size"] < 0.05)
        True
        """
        if self.shape_errors is None:
            raise ValueError("this field has no uncertainty; fit with the default RCA to get one")
        sed = self._unless_coordinate("sed", sed, coordinates)
        evaluate = partial(self._evaluate, x=x, y=y, given=coordinates)
        if sed is None:
            draws = evaluate(self.shape_errors)
        else:
            draws = self._require_spectra().error_draws(evaluate, sed)
        draws = draws.reshape(*draws.shape[:-1], 3, draws.shape[-1] // 3)
        sigma = np.moveaxis(np.sqrt(np.mean(draws**2, -1)), -1, 0)
        return dict(zip(("size", "e1", "e2"), sigma, strict=True))

    def sample(self, n: int, seed: int | np.random.SeedSequence | None = None) -> list[PSFField]:
        """Fields drawn from the model's uncertainty, to carry it into a shear or any other result.

        They differ from this one in size and ellipticity, by the `uncertainty` at each place, and
        with the errors' correlation across the field. See :doc:`/lensing`.

        Parameters
        ----------
        n : int
            How many, up to 1000.
        seed : int, optional
            The same seed gives the same draws, also from the model's file.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> draws = PSFField.read("psf.fits").sample(8, seed=0)
        >>> widths = [draw.fwhm(100, 200) for draw in draws]
        """
        return sample(self, n, seed)

    def fwhm(
        self,
        x: Position,
        y: ArrayLike | None = None,
        *,
        unit: str | UnitBase | None = None,
        **coordinates: ArrayLike,
    ) -> np.ndarray:
        """The full width at half maximum in pixels, pixel response included.

        Parameters
        ----------
        x, y, **coordinates : float or array-like
            As for `psf`.
        unit : str or Unit, optional
            Such as ``"arcsec"``: the result is then a Quantity.

        Returns
        -------
        numpy.ndarray
            Shaped like the positions.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> print(1 < PSFField.read("psf.fits").fwhm(100, 200) < 2.5)
        True
        """
        unit = self._unless_coordinate("unit", unit, coordinates)
        x, y = pixel_position(self, x, y)
        return in_unit(self, fwhm(self, x, y, **coordinates), unit, x, y)

    def encircled_energy(
        self,
        x: Position,
        y: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        *,
        total: bool = False,
        **coordinates: ArrayLike,
    ) -> np.ndarray:
        """The share of the PSF image's flux within circles about its centre.

        Parameters
        ----------
        x, y, **coordinates : float or array-like
            As for `psf`.
        radius : float, array-like or Quantity
            In pixels, or as an angle. After a SkyCoord, give it by name.
        total : bool, optional
            Give the share of all the light, with that beyond the PSF image; see :doc:`/wings`.

        Returns
        -------
        numpy.ndarray
            The arguments broadcast.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> print(PSFField.read("psf.fits").encircled_energy(100, 200, 5) > 0.9)
        True
        """
        x, y = pixel_position(self, x, y)
        if total is not False and self._unless_coordinate("total", total, coordinates):
            return encircled_total(self, x, y, self._radius(radius, x, y), **coordinates)
        return encircled_energy(self, x, y, self._radius(radius, x, y), **coordinates)

    def aperture_correction(
        self,
        x: Position,
        y: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        **coordinates: ArrayLike,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factor from a star's flux in a circular aperture to its total flux, and its error.

        Parameters
        ----------
        x, y, radius, **coordinates
            As for `encircled_energy`.

        Returns
        -------
        factor, error : numpy.ndarray
            The arguments broadcast. The aperture counts each pixel by its exact overlap, as
            photutils does by default. The error is one sigma, and common to all stars.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> factor, error = PSFField.read("psf.fits").aperture_correction(100, 200, 3)
        >>> print(f"{factor:.1f}")
        1.2
        """
        x, y = pixel_position(self, x, y)
        return aperture_correction(self, x, y, self._radius(radius, x, y), **coordinates)

    def _radius(self, radius: ArrayLike | None, x: ArrayLike, y: ArrayLike) -> ArrayLike:
        if radius is None:
            raise TypeError("a radius is needed, in pixels or as an angle")
        return in_pixels(self, radius, x, y)

    def to_galsim(
        self,
        x: Position,
        y: float | None = None,
        wcs: galsim.BaseWCS | WCS | None = None,
        *,
        gsparams: galsim.GSParams | None = None,
        **coordinates: Any,
    ) -> galsim.GSObject:
        """The PSF as a GalSim profile. Draw it with ``method="no_pixel"``.

        Parameters
        ----------
        x, y, **coordinates : float
            As for `psf`: 0-based, unlike GalSim's own positions. ``flux`` and ``sed`` choose the
            PSF, and the profile still has unit flux.
        wcs : galsim.BaseWCS or astropy.wcs.WCS, optional
            Gives the profile in local world coordinates; without it, it is in pixels.
        gsparams : galsim.GSParams, optional
            Passed on to the profile.
        wings : bool, optional
            Add the light beyond the PSF image; unit flux is then the total. The halo ends where
            0.2% of the light is left, or at 256 pixels.
        chromatic : bool, optional
            Give a ``galsim.ChromaticObject``, if the field depends on the spectrum.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> profile = PSFField.read("psf.fits").to_galsim(100, 200)
        >>> profile.drawImage(nx=15, ny=15, scale=1, method="no_pixel").array.shape
        (15, 15)
        """
        from .products.galsim_profile import to_galsim

        return to_galsim(self, *pixel_position(self, x, y), wcs, gsparams=gsparams, **coordinates)

    def to_image_psf(
        self,
        x: Position,
        y: float | None = None,
        *,
        oversampling: int | None = None,
        **coordinates: float,
    ) -> ImagePSF:
        """The PSF at one point, as a photutils ``ImagePSF``.

        Parameters
        ----------
        x, y, **coordinates : float
            As for `psf`.
        oversampling : int, optional
            Of the result; by default the field's own. See :doc:`/photutils`.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> type(PSFField.read("psf.fits").to_image_psf(100, 200)).__name__
        'ImagePSF'
        """
        from .products.photutils_psfs import to_image_psf

        field, position = self._taking_sed(coordinates), pixel_position(self, x, y)
        return to_image_psf(field, *position, oversampling=oversampling, **coordinates)

    def to_gridded_psf(
        self, shape: tuple[int, int] | None = None, **options: Any
    ) -> GriddedPSFModel:
        """The PSF on a grid of positions, as a photutils ``GriddedPSFModel``.

        Parameters
        ----------
        shape : (int, int), optional
            (ny, nx) of the image that the grid covers; by default, of the one that was fitted.
        **options
            ``grid``, the (ny, nx) count of positions, by default (9, 9); and ``oversampling`` and
            coordinates, as for `to_image_psf`.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> type(PSFField.read("psf.fits").to_gridded_psf()).__name__
        'GriddedPSFModel'
        """
        from .products.photutils_psfs import to_gridded_psf

        return to_gridded_psf(self._taking_sed(options), shape, **options)

    def write(
        self,
        path: str | os.PathLike[str],
        format: str = "rca",
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        """Write the field to a FITS file, whole or not at all.

        Parameters
        ----------
        path : path-like
            Where to write.
        format : {"rca", "psfex", "stdpsf", "cube", "image"}
            Only ``"rca"`` keeps everything and can be read back by `read`.
        overwrite : bool
            Whether an existing file may be replaced.
        **options
            For the formats of :doc:`/exports`: ``sed``, coordinates such as ``colour=0.8``, and

            - psfex: ``degree``, for which Source Extractor's limit is 40;
            - stdpsf: ``grid``, by default (9, 9);
            - cube: ``x``, ``y`` and ``oversampling``;
            - image: ``x``, ``y``, and `draw`'s ``size``, ``oversampling``, ``pixel`` and ``wings``.
              The header has ``PSF_X`` and ``PSF_Y``, and with a WCS ``PSF_RA``, ``PSF_DEC`` and
              ``PIXSCALE``.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> PSFField.read("psf.fits").write("copy.fits", overwrite=True)
        """
        export(self._taking_sed(options), path, format, overwrite, **options)

    @classmethod
    def read(cls, path: str | os.PathLike[str], detector: str | None = None) -> PSFField:
        """Read a file that `write` made.

        Parameters
        ----------
        path : path-like
            The model file.
        detector : str, optional
            Which detector to take from a file that holds a whole focal plane.

        Examples
        --------
        >>> from rca_astro import PSFField
        >>> PSFField.read("psf.fits").oversampling
        2
        """
        return cls(**read_field(path, detector))
