"""`read_exposure`: any image, with its noise, mask, gain and saturation found by convention."""

from __future__ import annotations

import warnings
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..exceptions import RCAWarning
from ..messages import get_logger
from ..model.astrometry import WCSTable, celestial_wcs
from ..model.sky_frames import in_known_frame
from .astrometry import missing_tables
from .findings import Findings
from .fits_file import plane_index, text
from .images.bayer import balance_colours, shows_bayer_pattern
from .images.borders import mask_borders
from .images.cores import restore_filled_cores, restore_soft_cores
from .images.instruments import UNKNOWN, recognise
from .images.maps import apply_flags, area_map, either, noise_map, relative_map
from .images.noise import as_sigma, match_to_sky
from .images.raw import RawImage
from .images.samples import Samples
from .images.scaling import unwrap_counts
from .images.settings import settle_gain, settle_saturation
from .images.sources import open_image
from .images.units import image_unit
from .inputs import AnyWCS, HDUKey, ImageSource, MapSource
from .pixel_areas import areas_from_wcs
from .pixels import native_float, sample, unwrap
from .zero_points import Calibration, UnsettledCalibration, find_calibration

__all__ = ["Exposure", "read_exposure"]

log = get_logger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """One image, ready for finding stars in. `read_exposure` makes it.

    Attributes
    ----------
    data : (ny, nx) ndarray
        Native float32 (float64 at a scale whose squares would not fit), with the sky still in
        it. Masked pixels hold the median of the rest.
    error : (ny, nx) ndarray or None
        Sigma, finite and positive everywhere. It may or may not hold the sources' own noise.
    mask : (ny, nx) ndarray of bool
        True where a pixel must not be used.
    gain : float or None
        Electrons for each unit of `data`: a source adds ``flux / gain`` to the variance.
    saturation : float or None
        The level of `data` from which pixels are saturated.
    saturated : (ny, nx) ndarray of bool or None
        Pixels at that level, or flagged as saturated. They may be masked too.
    unit : astropy.units.Unit or None
    header : astropy.io.fits.Header
        The image's readable cards, and those of the primary header.
    name : str
        The source, for messages.
    notes : list of str
        Each decision that was taken, in words.
    pixel_area : (ny, nx) ndarray or None
        The file's or the user's map of each pixel's area over the nominal one. A flux measured in
        `data` is to be multiplied by it.
    exposure_map : (ny, nx) ndarray or None
        The file's map of the exposure time, over its median.
    suspects : list of str
        What may have hidden the stars, should too few be found.
    gain_is_given, error_is_given : bool
        Whether the user gave the gain (even as 0), or the noise as one number. Those stand,
        whatever the pixels show.
    keep_flaws : bool
        Whether the search for flaws is turned off.
    """

    data: np.ndarray
    error: np.ndarray | None
    mask: np.ndarray
    gain: float | None
    saturation: float | None
    saturated: np.ndarray | None
    unit: u.UnitBase | None
    header: fits.Header
    name: str
    notes: list[str]
    given_wcs: AnyWCS | None = field(default=None, kw_only=True)
    wcs_tables: tuple[WCSTable, ...] = field(default=(), kw_only=True)
    pixel_area: np.ndarray | None = field(default=None, kw_only=True)
    exposure_map: np.ndarray | None = field(default=None, kw_only=True)
    suspects: list[str] = field(default_factory=list, kw_only=True)
    gain_is_given: bool = field(default=False, kw_only=True)
    error_is_given: bool = field(default=False, kw_only=True)
    keep_flaws: bool = field(default=False, kw_only=True)

    @cached_property
    def calibration(self) -> Calibration | None:
        """The ``zero_point``, its ``system`` and ``source``, and the ``jansky`` in a unit of flux.

        None if neither the unit nor the header gives one; with a warning that says why, if the
        header has a calibration that it leaves in doubt.
        """
        try:
            return find_calibration(self)
        except UnsettledCalibration as doubt:
            warnings.warn(
                f"{self.name} gives no magnitudes, since {doubt}: give zero_point= (--zero-point) "
                "or reference= (--reference)",
                RCAWarning,
                stacklevel=3,
            )
            return None

    @cached_property
    def wcs(self) -> AnyWCS | None:
        """The celestial WCS, or None if there is none or it is broken."""
        if self.given_wcs is None:
            return celestial_wcs(self.header, self.wcs_tables)
        if not hasattr(self.given_wcs, "has_celestial"):  # not a FITS WCS, as gwcs is not
            return self.given_wcs
        if not self.given_wcs.has_celestial:
            return None
        own = self.given_wcs if self.given_wcs.naxis == 2 else self.given_wcs.celestial
        return in_known_frame(own)

    @cached_property
    def checksum(self) -> int:
        """A number from a sample of the pixels, by which a model knows its own image."""
        return zlib.crc32(sample(self.data).tobytes())

    @cached_property
    def window(self) -> tuple[slice, slice]:
        """The image without the rows and columns round its edge that are wholly masked."""
        y, x = (np.flatnonzero(~self.mask.all(axis)) for axis in (1, 0))
        return slice(y[0], y[-1] + 1), slice(x[0], x[-1] + 1)

    def areas_at(self, xy: np.ndarray) -> np.ndarray | None:
        """(n,) factors on fluxes at (n, 2) `xy`, from `pixel_area` or else from the WCS.

        None if the frame needs none.
        """
        if self.pixel_area is None:
            return areas_from_wcs(self, xy)
        x, y = np.rint(xy).clip(0, np.flip(self.data.shape) - 1).astype(int).T
        return self.pixel_area[y, x]

    def __repr__(self) -> str:
        return f"<Exposure of {self.name}: {self.data.shape[1]} x {self.data.shape[0]} pixels>"


def read_exposure(
    image: ImageSource,
    *,
    hdu: HDUKey | None = None,
    plane: int | None = None,
    error: MapSource | None = None,
    variance: MapSource | None = None,
    weight: MapSource | None = None,
    mask: MapSource | None = None,
    bad_bits: int | None = None,
    gain: float | None = None,
    saturation: float | None = None,
    bayer: bool | None = None,
    keep_borders: bool = False,
    keep_flaws: bool = False,
    pixel_area: MapSource | None = None,
) -> Exposure:
    """Read an image, with its noise, mask, gain and saturation.

    No option is needed for a file that follows a common convention. The gain, the noise map and
    the saturation level are tested against the pixels, which win with a warning.

    Parameters
    ----------
    image : path, HDUList, HDU, NDData, 2-D array or Exposure
        A FITS file may be gzipped or tile-compressed, and its path may end in an HDU, as
        ``"a.fits[SCI,2]"``. A file may also be TIFF, PNG, ``.npy`` or ASDF.
        An array may be masked or a Quantity. The image itself is never changed.
    hdu : int, str or (str, int), optional
        Index, detector name, EXTNAME or (EXTNAME, EXTVER), if there are several science images.
    plane : int, optional
        The plane of a cube, or the page or colour of a picture, from 0.
    error, variance, weight : array, float, path or str, optional
        At most one noise map, to replace the file's: sigma, its square, or a weight that is
        proportional to the inverse variance. Text names a file or an HDU of the image's file.
        ``error=False`` ignores the file's map.
    mask : array, path or str, optional
        Non-zero where a pixel is bad; added to the file's own flags. False ignores those.
    bad_bits : int, optional
        The sum of the flag values that make a pixel bad. The default follows the instrument.
    gain : float, optional
        Electrons for each unit of the data; 0 for no photon noise. The default is the header's.
    saturation : float, optional
        In the data's unit; ``inf`` for none. The default is from the header or the pixels.
    bayer : bool, optional
        Whether this is a colour camera's raw mosaic. By default that is recognised.
    keep_borders : bool, optional
        Do not look for overscan, covered strips and padding.
    keep_flaws : bool, optional
        Do not look for trails, bad columns, hot pixels and the other :doc:`flaws </flaws>`.
    pixel_area : array, path or str, optional
        Each pixel's area over the nominal one, in place of the file's map or the WCS's. False if
        the fluxes allow for the areas already.

    Returns
    -------
    Exposure

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.io.exposure import read_exposure
    >>> image = np.random.default_rng(0).normal(100, 3, (64, 64))
    >>> image[5, 7] = np.nan
    >>> exposure = read_exposure(image, variance=9.0)
    >>> int(exposure.mask.sum()), float(exposure.error[0, 0])
    (1, 3.0)
    """
    noise_options = {"error": error, "variance": variance, "weight": weight}
    given = {option: value for option, value in noise_options.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"give one noise map, not {' and '.join(given)}")
    if bad_bits is not None and not (isinstance(bad_bits, Integral) and abs(bad_bits) < 2**63):
        raise ValueError(f"bad_bits must be a sum of flag values, such as 1 + 8, not {bad_bits!r}")
    if isinstance(image, Exposure):
        others = hdu, plane, mask, bad_bits, gain, saturation, bayer, pixel_area
        if not (given or keep_borders) and all(option is None for option in others):
            return replace(image, keep_flaws=True) if keep_flaws else image
        raise ValueError(f"{image.name} has been read already: give its options to read_exposure")

    with open_image(image, hdu, plane) as raw:
        findings = Findings(list(raw.notes))
        data, bad, unit, ceiling = _science_pixels(raw, findings)
        saturated = unwrap_counts(data, bad, findings)
        if ceiling == np.iinfo(np.int16).max and data.max() > ceiling:
            ceiling = 2 * ceiling + 1  # the counts were unsigned after all
        # The maps are judged on the stars that they would hide, so before they are applied.
        unmasked = Samples(data, bad.copy())
        saturated = apply_flags(raw, mask, bad_bits, unmasked, bad, saturated, findings)
        noise, sigma = noise_map(raw, given, unit), None
        if noise:
            sigma, missing = as_sigma(noise, unmasked, unit, findings)
            bad |= missing
        area = area_map(raw, pixel_area, bad, findings)
        depth = relative_map(raw.own_map(("exposure",)), bad, findings)
    header, name, wcs, tables = raw.header, raw.name, raw.wcs, raw.wcs_tables
    del raw, unmasked
    if bad.all():
        raise ValueError(f"every pixel of {name} is masked")

    if not keep_borders:
        mask_borders(data, bad, header, findings.notes)
    sky = _fill(data, bad)
    if np.ptp(sample(data)) == 0 and data.min() == data.max():
        raise ValueError(f"{name} is blank: every usable pixel is {sky:g}")
    if noise and sigma is not None:
        findings.notes.append(f"The noise is from {noise.label}, read as {noise.role}.")
        _fill(sigma, bad)

    pixels = Samples(data, bad)
    level = settle_saturation(saturation, unit, header, ceiling, pixels, findings)
    if level is not None:
        saturated = either(saturated, data >= level)
    if level != np.inf:
        saturated = either(saturated, restore_filled_cores(pixels, findings))
    is_unmarked = saturation is None and (saturated is None or not saturated.any())
    if is_unmarked and (soft := restore_soft_cores(pixels, findings)):
        level, saturated = soft[0], soft[1] | (data >= soft[0])
    unusable = bad if saturated is None else bad | saturated
    if bayer or (bayer is None and (text(header, "BAYERPAT") or shows_bayer_pattern(data, bad))):
        _balance(data, sigma, unusable, findings)
        _fill(data, bad)
        level = None  # it now differs by colour; the map stands
        pixels = Samples(data, bad)
    if saturated is not None and saturated.any() and not unusable.all():
        pixels = Samples(data, unusable)
    if noise and sigma is not None:
        match_to_sky(noise, sigma, pixels, findings)
    gain_is_given = gain is not None
    gain = settle_gain(gain, unit, header, pixels, findings)

    for note in findings.notes:
        if note not in findings.warnings.values():
            log.info("%s: %s", name, note)
    for clause in findings.warnings:
        warnings.warn(f"{name}: {clause}", RCAWarning, stacklevel=2)
    return Exposure(
        *(data, sigma, bad, gain, level, saturated, unit, header, name, findings.notes),
        given_wcs=wcs,
        wcs_tables=tables,
        pixel_area=area,
        exposure_map=depth,
        suspects=findings.suspects,
        gain_is_given=gain_is_given,
        error_is_given=noise is not None and noise.is_one_number,
        keep_flaws=keep_flaws,
    )


def _science_pixels(
    raw: RawImage, findings: Findings
) -> tuple[np.ndarray, np.ndarray, u.UnitBase | None, float]:
    """A copy of the pixels, those that have no value, their unit, and their type's ceiling."""
    stored, hidden, unit = unwrap(raw.pixels, raw.name)
    plane_index(stored.shape, raw.name, None)
    data, bad = native_float(stored.reshape(stored.shape[-2:]))
    if bad.all():
        raise ValueError(f"{raw.name} has no finite pixel: it is all NaN or fill values")
    if hidden is not None:
        bad |= hidden.reshape(bad.shape)
    if bad.all():
        raise ValueError(f"every pixel of {raw.name} is masked")
    _fill(data, bad)
    if (instrument := recognise(raw.header)) is not UNKNOWN:
        findings.notes.append(f"The conventions are those of {instrument.name}.")
    if raw.wcs is None and (lost := missing_tables(raw.header, raw.wcs_tables)):
        findings.notes.append(f"The WCS lacks its distortion in {' and '.join(lost)}.")
    for clause in raw.warnings:
        findings.warn(clause)
    ceiling = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else np.inf
    return data, bad, image_unit(raw.header, unit or raw.unit), ceiling


def _fill(values: np.ndarray, bad: np.ndarray) -> float:
    """Put the median of the good pixels into the bad ones, so that they can have no effect."""
    middle = Samples(values, bad).sky
    if bad.any():
        np.copyto(values, middle, where=bad)
    return middle


def _balance(
    data: np.ndarray, sigma: np.ndarray | None, unusable: np.ndarray, findings: Findings
) -> None:
    factors = balance_colours(data, unusable)
    if sigma is not None:
        for row, column in np.ndindex(2, 2):
            sigma[row::2, column::2] *= factors[row, column]
    scales = ", ".join(f"{factor:.2f}" for factor in factors.flat)
    findings.warn(
        f"it is a Bayer mosaic. Its colours were balanced on the stars, by factors of {scales}, "
        "so the PSF is their mean; bayer=False (--no-bayer) leaves the pixels as they are"
    )
