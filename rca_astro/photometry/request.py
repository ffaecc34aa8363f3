"""`Request`: the way from one exposure and its model to a calibrated catalogue."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from .. import __version__, limits
from ..exceptions import RCAWarning
from ..io import observation
from ..io.exposure import Exposure
from ..io.inputs import AnyWCS, StarListSource
from ..io.lists.names import match_column
from ..io.lists.tables import as_floats
from ..io.quantities import arcseconds_a_pixel, side_in_pixels
from ..io.reference_list import read_reference
from ..io.zero_points import Calibration
from ..messages import get_logger, quiet
from ..model.field import PSFField
from ..numerics.parallel import one_blas_thread
from ..scene.scene import DETECTION_SNR, Scene
from ..scene.source_table import Columns
from .flags import SourceFlag, flag_names
from .listed import Coordinates, check_density, distinct, source_coordinates
from .magnitudes import add_colour_term, add_magnitudes, add_totals, for_totals
from .model_check import Misfit, check_model
from .quality import describe, error_doubts
from .reference import CorrectedWCS, Solution, calibrate, counterparts
from .results import UNFITTED, Images, make_images, make_rows, make_table

if TYPE_CHECKING:
    from ..model.spectra import SEDLike

logger = get_logger(__name__)

#: Reads a list of sources, as a table with 0-based x and y, through a WCS.
Listing: TypeAlias = "Callable[[AnyWCS | None], Table]"

_MATCH_RADIUS = 0.5  # in FWHM, between a row and its star in the reference; at least a pixel
_SAME_STAR = 0.2  # in FWHM: no fit could share the light between listed positions this close
_MAX_ZERO_POINT_ERROR = 0.05  # mag: twice this is a tenth of the flux, which no user expects
_MAX_FLUX_MISFIT = 0.02  # of a flux, from a wrong PSF: a row with more is flagged


def check_options(threshold: float, fit_size: int | None, zero_point: float | None) -> None:
    """Raise for a value that `measure` cannot use."""
    if fit_size is not None and not (
        isinstance(fit_size, Integral) and fit_size >= 3 and fit_size % 2
    ):
        raise ValueError(f"the fit size must be odd and at least 3 pixels, not {fit_size}")
    if fit_size is not None and fit_size > limits.MAX_STAMP_SIZE:
        raise ValueError(
            f"fit_size= (--fit-size) is {fit_size}, past the limit of {limits.MAX_STAMP_SIZE} "
            "pixels: leave it out, and the box suits the PSF"
        )
    if not threshold >= limits.MIN_THRESHOLD:
        raise ValueError(
            f"the threshold is a signal-to-noise ratio of {limits.MIN_THRESHOLD:g} or more, "
            f"not {threshold}"
        )
    if zero_point is not None and not (isinstance(zero_point, Real) and np.isfinite(zero_point)):
        raise ValueError(f"the zero point must be one finite magnitude, not {zero_point!r}")


@dataclass(frozen=True)
class Request:
    """The options of `measure`."""

    fixed_positions: bool = False
    threshold: float = DETECTION_SNR
    fit_size: Any = None
    coordinates: Coordinates = None
    sed: SEDLike | None = None
    zero_point: float | None = None
    with_images: bool = False
    reference: StarListSource | None = None
    reference_mag: str | None = None
    reference_colour: str | None = None
    refit: bool = True
    origin: tuple[float, float] | None = None  # of a cutout, in the image that the model is of
    #: Changes the rows of a fitted scene to what a template lacks of them
    subtract: Callable[[Scene, Columns], None] | None = None

    @property
    def corner(self) -> np.ndarray:
        """The (x, y) of the first pixel, for the model."""
        return np.array(self.origin or (0, 0), float)

    def check_found(self, catalogue: Table, name: str, listed: bool) -> None:
        """Raise if nothing was measured."""
        if not listed and not len(catalogue):
            raise ValueError(
                f"no source in {name} reaches a signal-to-noise ratio of {self.threshold:g}"
            )
        unplaced = SourceFlag.NO_OVERLAP | SourceFlag.NO_POSITION
        if (
            listed
            and np.all(catalogue["flags"] & int(unplaced))
            and not np.any(catalogue["flags"] & int(SourceFlag.MASKED))
        ):
            raise ValueError(f"none of the {len(catalogue)} listed sources lies in {name}")

    def checked(self, scene: Scene, field: PSFField) -> tuple[Request, PSFField, Misfit | None]:
        """The request in this scene's pixels, the model that suits them, and its misfit."""
        exposure = scene.exposure
        own = replace(self, fit_size=side_in_pixels(self.fit_size, exposure, "fit_size"))
        check_options(own.threshold, own.fit_size, own.zero_point)
        _check_shape(exposure, field, self.origin is not None)
        # A new fit would know nothing of the sources' colours or spectra.
        may_refit = self.refit and not field.coordinates and self.sed is None
        tested = field if self.sed is None else field.for_sed(self.sed)
        with one_blas_thread():
            used, misfit = check_model(scene, tested, self.corner, may_refit)
        used = field if used is tested else used
        return own if used is field else replace(own, origin=None), used, misfit

    def measure(
        self, scene: Scene, field: PSFField, listing: Listing | None
    ) -> tuple[Table, Images | None]:
        """The catalogue of one image."""
        exposure = scene.exposure
        sources = None if listing is None else listing(exposure.wcs)
        known = self.read_reference(exposure)
        own, used, misfit = self.checked(scene, field)
        solution = None
        if known is not None and listing is not None and sources is not None:
            # The list need hold no star of the reference, and its places need the corrected WCS.
            with quiet():
                search = Request(fit_size=own.fit_size, origin=own.origin)
                solution = _solve(search.fluxes(scene, used, None, misfit)[0], known, exposure)
                if not _is_in_pixels(listing, sources):
                    sources = listing(CorrectedWCS(exposure.wcs, solution.pointing))
        catalogue, images = own.fluxes(scene, used, sources, misfit)
        catalogue.meta["psf_refitted"] = used is not field
        own.calibrate(catalogue, exposure, used, known, solution, sources)
        for name, column in ({} if sources is None else sources.columns).items():
            if name not in ("x", "y"):
                while name.lower() in map(str.lower, catalogue.colnames):
                    name += "_input"
                catalogue[name] = column
        return catalogue, images

    def fluxes(
        self, scene: Scene, field: PSFField, sources: Table | None, misfit: Misfit | None
    ) -> tuple[Table, Images | None]:
        """The catalogue up to its total fluxes. `sources` has 0-based x and y."""
        exposure = scene.exposure
        if self.sed is not None:
            field = field.for_sed(self.sed)
        chosen, doubts = source_coordinates(field, self.coordinates, sources)
        common = {name: float(value) for name, value in chosen.items() if not np.ndim(value)}
        field = field.replace(coordinates={**field.coordinates, **common}) if common else field
        listed = places = None
        if sources is not None:
            values = (np.broadcast_to(value, len(sources)) for value in chosen.values())
            radius = _SAME_STAR * float(field.fwhm(*field.weight_map.bounds.mean(0)[:2]))
            listed, places = distinct(
                np.column_stack([sources["x"], sources["y"], *values]), radius
            )
        with one_blas_thread():
            self._fit(scene, field, listed)
        found = scene.found
        kept = found["listed"] >= 0
        if listed is None:
            kept = (abs(found["snr"]) >= self.threshold) & (found["flags"] & int(UNFITTED) == 0)
        rows = make_rows(scene, kept)
        rows["flux_limit"] = self.threshold * rows.pop("faint_flux_err")
        if sources is None and self.fixed_positions:  # they stay where they were found
            rows |= {f"{axis}_init": rows[f"{axis}_fit"] for axis in "xy"}
            rows |= {f"{axis}_err": np.full_like(rows["x_fit"], np.nan) for axis in "xy"}
        for doubt in [*doubts, *error_doubts(rows, exposure.name)] if len(rows["flags"]) else ():
            warnings.warn(doubt, RCAWarning, stacklevel=4)
        if self.subtract is not None:
            self.subtract(scene, rows)
            rows["flux_limit"] = self.threshold * rows["flux_err"]
        if misfit is not None and len(rows["flags"]):
            error = misfit.at(np.c_[rows["x_fit"], rows["y_fit"]])
            rows["flux_err"] = np.hypot(rows["flux_err"], error * rows["flux_fit"])
            rows["flags"][error > _MAX_FLUX_MISFIT] |= SourceFlag.WRONG_PSF

        catalogue = make_table(rows, scene, listed)
        if sources is not None and places is not None:
            catalogue, again = catalogue[places], np.ones(len(places), bool)
            again[np.unique(places, return_index=True)[1]] = False
            catalogue["flags"][again] |= SourceFlag.BLEND  # it has the flux of an earlier row
            catalogue["flag_names"] = flag_names(catalogue["flags"].data)
            catalogue["id"] = np.arange(len(sources)) + 1
            catalogue["x_init"], catalogue["y_init"] = sources["x"].data, sources["y"].data
        for name, values in chosen.items():
            catalogue[name] = np.broadcast_to(values, len(catalogue))
        add_totals(catalogue, field, exposure, self.corner)
        catalogue.meta.update(self._meta(scene, listed is not None))
        return catalogue, make_images(scene, kept) if self.with_images else None

    def calibrate(
        self,
        catalogue: Table,
        exposure: Exposure,
        field: PSFField,
        known: Table | None = None,
        solution: Solution | None = None,
        sources: Table | None = None,
    ) -> None:
        """Add magnitudes: from the `known` stars, the zero point that was given, or the header."""
        wings = catalogue.meta["zero_point_err"]
        if known is None and wings > _MAX_ZERO_POINT_ERROR:
            warnings.warn(
                f"{exposure.name}: the stars show too little of their wings, so all total fluxes "
                f"share an error of {wings:.2f} mag; reference= (--reference) removes it",
                RCAWarning,
                stacklevel=4,
            )
        if known is not None and len(catalogue):
            solution = solution or _solve(catalogue, known, exposure)
            _apply_reference(catalogue, exposure, known, solution, sources)
        elif self.zero_point is not None:
            add_magnitudes(catalogue, Calibration(self.zero_point, "unknown", "given", wings))
        elif (stated := exposure.calibration) is not None:
            add_magnitudes(catalogue, for_totals(stated, field, exposure, self.corner, wings))

    def read_reference(self, exposure: Exposure) -> Table | None:
        if self.reference is None:
            return None
        arcseconds_a_pixel(exposure, "a reference catalogue")
        return read_reference(
            self.reference,
            mag=self.reference_mag,
            colour=self.reference_colour,
            band=observation.filter_name(exposure.header),
            year=observation.epoch(exposure.header),
        )

    def _fit(self, scene: Scene, field: PSFField, listed: np.ndarray | None) -> None:
        # Stars under a high threshold are still fitted, as the neighbours of those above it.
        deepest = min(self.threshold, DETECTION_SNR)
        scene.use_psf(field, self.fit_size, self.fixed_positions, self.corner)
        if listed is not None:
            check_density(listed[:, :2], scene)
            scene.use_list(listed)
        elif np.any(scene.found["listed"] >= 0):  # an earlier list is not this catalogue's
            scene.forget_sources()
        scene.search(deepest)
        scene.polish(deepest, describe)
        for note in scene.notes():
            logger.info("%s: %s", scene.exposure.name, note)

    def _meta(self, scene: Scene, listed: bool) -> dict[str, Any]:
        model = scene.painter.field.meta
        return {
            "software": f"rca_astro {__version__}",
            "image": scene.exposure.name,
            **observation.observation(scene.exposure.header),
            "psf_fitted_to": str(model.get("stars", {}).get("source", "unknown")),
            "psf_verdict": model.get("validation", {}).get("verdict", "untested"),
            "psf_fwhm": scene.settings.fwhm,
            "detected": not listed,
            "threshold": float(self.threshold),
            "fixed_positions": bool(self.fixed_positions),
            "fit_size": int(scene.settings.box),
            "gain": scene.gain or 0.0,
            "own_spectrum": self.sed is not None,
        }


def _apply_reference(
    catalogue: Table,
    exposure: Exposure,
    known: Table,
    solution: Solution,
    sources: Table | None,
) -> None:
    """Correct the places on the sky, and add magnitudes on the reference's system."""
    ra, dec = catalogue["ra"], catalogue["dec"]
    ra[:], dec[:] = solution.pointing.correct(ra.data, dec.data)
    source = f"{known.meta['mag']} of {solution.n_stars} stars in {known.meta['name']}"
    # The wings' error is in the reference stars' fluxes too, and cancels.
    found = Calibration(solution.zero_point, "reference", source, solution.zero_point_err)
    add_magnitudes(catalogue, found)
    partners = counterparts(catalogue, known, _match_radius(catalogue, exposure))
    theirs = {name: np.r_[known[name].data, np.nan][partners] for name in known.colnames}
    catalogue["reference_mag"] = Column(theirs["mag"], unit=u.mag)
    if solution.colour_term:
        colours = theirs["colour"]
        if sources is not None and (own := match_column(sources.colnames, known.meta["colour"])):
            listed = as_floats(sources[own])
            colours = np.where(np.isnan(listed), colours, listed)
        add_colour_term(catalogue, solution, colours)
    catalogue.meta.update(
        reference_scatter=solution.scatter,
        wcs_offset=solution.pointing.shift.tolist(),
        wcs_scatter=solution.position_scatter,
    )
    logger.info(
        "%s: The zero point is %.3f +- %.3f, from %s. The WCS was %.2g arcsec off.",
        *(exposure.name, found.zero_point, found.error, source),
        np.hypot(*solution.pointing.shift),
    )


def _match_radius(catalogue: Table, exposure: Exposure) -> float:
    pixels = max(_MATCH_RADIUS * catalogue.meta["psf_fwhm"], 1)
    return float(pixels * arcseconds_a_pixel(exposure, "a reference catalogue"))


def _solve(catalogue: Table, known: Table, exposure: Exposure) -> Solution:
    if not np.any(catalogue["flux_total"].data > 0):
        raise ValueError(f"{exposure.name} shows no star to match with {known.meta['name']}")
    return calibrate(catalogue, known, _match_radius(catalogue, exposure))


def _is_in_pixels(listing: Listing, sources: Table) -> bool:
    """Whether the `sources` are at a list's own pixels, from whatever origin, and need no WCS."""
    try:
        offsets = listing(None)["x"].data - sources["x"].data
    except ValueError:  # it has none
        return False
    return not np.any(abs(offsets - np.round(offsets)) > 1e-9)


def _check_shape(exposure: Exposure, field: PSFField, is_cutout: bool) -> None:
    ny, nx = exposure.data.shape
    fitted = field.meta.get("stars", {}).get("image_shape", (ny, nx))
    if tuple(fitted) != (ny, nx) and not is_cutout:
        warnings.warn(
            f"the model is of an image of {fitted[1]} x {fitted[0]} pixels, but "
            f"{exposure.name} has {nx} x {ny}: check that they belong together, and for a "
            "cutout give origin=(x, y)",
            RCAWarning,
            stacklevel=4,
        )
