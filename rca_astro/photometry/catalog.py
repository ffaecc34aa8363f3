"""`measure`: from an image and its PSF field to a catalogue."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import __version__
from ..exceptions import RCAWarning
from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource, StarListSource
from ..io.psf_file import PSFSource, read_model
from ..messages import get_logger
from ..model.field import PSFField
from ..model.focal_plane import FocalPlane
from ..model.source_list import choose_coordinates
from ..numerics.parallel import one_blas_thread
from ..scene.scene import DETECTION_SNR, Scene
from .flags import SourceFlag
from .magnitudes import add_magnitudes, add_totals
from .quality import describe, error_doubts
from .results import Images, make_images, make_rows, make_table

if TYPE_CHECKING:
    from ..model.spectra import SEDLike

__all__ = ["Images", "measure"]

logger = get_logger(__name__)

Coordinates: TypeAlias = "str | Sequence[str] | Mapping[str, str | ArrayLike] | None"


def measure(
    image: ImageSource | Exposure | Mapping[str, ImageSource | Exposure],
    field: PSFSource | FocalPlane,
    positions: StarListSource | None = None,
    *,
    fixed_positions: bool = False,
    threshold: float = 5.0,
    fit_size: int | None = None,
    coordinates: Coordinates = None,
    sed: SEDLike | None = None,
    zero_point: float | None = None,
    position_columns: tuple[str, str] | None = None,
    origin: int | None = None,
    return_images: bool = False,
    **reading: Any,
) -> Any:  # a Table, or with `return_images` a pair
    """Measure the point sources of an image, all at once, with the PSF at the place of each.

    See :doc:`/catalogue` for the method, the columns and the flags.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData`, 2-D array or Exposure
        The image, with its sky. For a focal plane, a file or a dict of each detector's image.
    field : PSFField, FocalPlane, or anything that `read_psf` takes
        The PSF. A focal plane gives one catalogue with a ``detector`` column.
    positions : path, Table, SkyCoord or (n, 2) array, optional
        Your own list, as for `fit_image`. Every row is kept, in order. By default the sources are
        detected, and the brightest comes first.
    fixed_positions : bool, optional
        Fit fluxes only: forced photometry.
    threshold : float, optional
        Without a list, the least fitted signal-to-noise ratio of a row.
    fit_size : int, optional
        The odd side in pixels of the box that each source is fitted in. By default 2.5 FWHM, and
        more for a star whose light stands above the noise beyond that.
    coordinates : dict, optional
        For each coordinate of the field, such as ``colour``: a column of the list, one value for
        each of its rows, or one number.
    sed : (wavelengths, photons), optional
        One spectrum for all sources, if the field was fitted with spectra.
    zero_point : float, optional
        The magnitude of a total flux of 1. By default the header's calibration, if it has one.
    position_columns, origin : optional
        How to read the list, as for `fit_image`.
    return_images : bool, optional
        Give the model, sky and residual images too.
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
    check_options(threshold, fit_size, zero_point)
    request = Request(
        fixed_positions, threshold, fit_size, coordinates, sed, zero_point, return_images,
    )  # fmt: skip
    listing: dict[str, Any] = {"columns": position_columns, "origin": origin}
    if positions is None and (position_columns or origin is not None):
        raise ValueError("position_columns and origin describe a list: give positions= too")
    result: tuple[Table, Any]
    if isinstance(field, FocalPlane):
        from .detectors import measure_detectors

        result = measure_detectors(image, field, positions, request, listing, reading)
    else:
        exposure, sources = read_exposure(image, **reading), None
        if positions is not None:
            from ..io.star_list import read_star_list

            sources = read_star_list(positions, exposure.wcs, **listing)
        result = request.measure(exposure, field, sources)
        request.check_found(result[0], exposure.name, sources is not None)
    return result if return_images else result[0]


def check_options(threshold: float, fit_size: int | None, zero_point: float | None) -> None:
    """Raise for a value that `measure` cannot use."""
    if fit_size is not None and not (
        isinstance(fit_size, Integral) and fit_size >= 3 and fit_size % 2
    ):
        raise ValueError(f"the fit size must be odd and at least 3 pixels, not {fit_size}")
    if not threshold > 0:
        raise ValueError(f"the threshold is a signal-to-noise ratio above 0, not {threshold}")
    if zero_point is not None and not (isinstance(zero_point, Real) and np.isfinite(zero_point)):
        raise ValueError(f"the zero point must be one finite magnitude, not {zero_point!r}")


@dataclass(frozen=True)
class Request:
    """The options of `measure`."""

    fixed_positions: bool
    threshold: float
    fit_size: int | None
    coordinates: Coordinates
    sed: SEDLike | None
    zero_point: float | None
    with_images: bool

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

    def measure(
        self, exposure: Exposure, field: PSFField, sources: Table | None
    ) -> tuple[Table, Images | None]:
        """The catalogue of one image. `sources` has 0-based x and y."""
        _check_shape(exposure, field)
        if self.sed is not None:
            field = field.for_sed(self.sed)
        chosen, doubts = _coordinates(field, self.coordinates, sources)
        common = {name: float(value) for name, value in chosen.items() if not np.ndim(value)}
        field = field.replace(coordinates={**field.coordinates, **common}) if common else field
        listed = None
        if sources is not None:
            values = (np.broadcast_to(value, len(sources)) for value in chosen.values())
            listed = np.column_stack([sources["x"], sources["y"], *values])
        with one_blas_thread():
            scene = self._fitted_scene(exposure, field, listed)
        found = scene.found
        kept = found["snr"] >= self.threshold if listed is None else found["listed"] >= 0
        rows = make_rows(scene, kept)
        if sources is None and self.fixed_positions:  # they stay where they were found
            rows |= {f"{axis}_init": rows[f"{axis}_fit"] for axis in "xy"}
            rows |= {f"{axis}_err": np.full_like(rows["x_fit"], np.nan) for axis in "xy"}
        for doubt in [*doubts, *error_doubts(rows, exposure.name)] if len(rows["flags"]) else ():
            warnings.warn(doubt, RCAWarning, stacklevel=3)

        catalogue = make_table(rows, scene, listed)
        for name, values in chosen.items():
            catalogue[name] = np.broadcast_to(values, len(catalogue))
        add_totals(catalogue, field, exposure)
        add_magnitudes(catalogue, exposure, self.zero_point)
        catalogue.meta.update(self._meta(scene, listed is not None))
        for name, column in ({} if sources is None else sources.columns).items():
            if name not in ("x", "y"):
                while name.lower() in map(str.lower, catalogue.colnames):
                    name += "_input"
                catalogue[name] = column
        return catalogue, make_images(scene, kept) if self.with_images else None

    def _fitted_scene(
        self, exposure: Exposure, field: PSFField, listed: np.ndarray | None
    ) -> Scene:
        # Stars under a high threshold are still fitted, as the neighbours of those above it.
        scene, deepest = Scene(exposure), min(self.threshold, DETECTION_SNR)
        scene.use_psf(field, self.fit_size, self.fixed_positions)
        if listed is not None:
            scene.use_list(listed)
        scene.search(deepest)
        scene.polish(deepest, describe)
        for note in scene.notes():
            logger.info("%s: %s", exposure.name, note)
        return scene

    def _meta(self, scene: Scene, listed: bool) -> dict[str, Any]:
        model = scene.painter.field.meta
        return {
            "software": f"rca_astro {__version__}",
            "image": scene.exposure.name,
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


def _check_shape(exposure: Exposure, field: PSFField) -> None:
    ny, nx = exposure.data.shape
    fitted = field.meta.get("stars", {}).get("image_shape", (ny, nx))
    if tuple(fitted) != (ny, nx):
        warnings.warn(
            f"the model is of an image of {fitted[1]} x {fitted[0]} pixels, but "
            f"{exposure.name} has {nx} x {ny}: check that they belong together",
            RCAWarning,
            stacklevel=4,
        )


def _coordinates(
    field: PSFField, given: Coordinates, sources: Table | None
) -> tuple[dict[str, Any], list[str]]:
    """Each coordinate of the field, as one number or one for each listed source; and warnings."""
    if not isinstance(given, Mapping):
        given = {name: name for name in ([given] if isinstance(given, str) else given or ())}
    texts = {name: value if isinstance(value, str) else "0" for name, value in given.items()}
    chosen, doubts = choose_coordinates(field, texts, sources), []
    for name, value in given.items():
        if not isinstance(value, str):
            chosen[name] = np.ma.filled(np.ma.asarray(value, float), np.nan)
            if chosen[name].shape not in ((), () if sources is None else (len(sources),)):
                raise ValueError(f"give {name} as one number, or as one for each row of positions=")
    for name, median in field.coordinates.items():
        if name not in chosen:
            message = (
                f"every source gets the stars' median {name}, {median:.4g}: use --coordinate "
                f"{name}=COLUMN for each source's own, or {name}=NUMBER for one value"
            )
        elif missing := np.count_nonzero(~np.isfinite(chosen[name])):
            message = (
                f"{missing} of {np.size(chosen[name])} sources have no {name}, and take the model's"
            )
        else:
            continue
        doubts.append(message)
        chosen[name] = np.where(
            np.isfinite(chosen.get(name, median)), chosen.get(name, median), median
        )
    return {name: chosen[name] for name in field.coordinates}, doubts
