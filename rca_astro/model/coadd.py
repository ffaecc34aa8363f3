"""`coadd_psf`: the PSF of a weighted mean of resampled images."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..limits import MAX_BINNING, MAX_KERNEL_SIDE, MAX_OVERSAMPLING
from ..numerics.sampling import lanczos
from ..numerics.weightmap import WeightMap
from .field import PSFField
from .products.drawing import FinePSF
from .resampling import RESAMPLINGS, Resampling
from .sampled import fitted_shape, require_scalars
from .sky_coordinates import (
    Position,
    distance_outside,
    jacobian,
    pixel_position,
    require_wcs,
    to_pixels,
)

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["coadd_psf"]

_BLUR_RADIUS = 7  # output pixels from a place, over which the resampling's blur is averaged
_SAMPLING_TOLERANCE = 0.05  # samples a pixel: a distortion so slight calls for no finer grid


@dataclass(frozen=True)
class _Input:
    """One image that covers the place."""

    psf: FinePSF
    place: np.ndarray  # (x, y) in its own pixels
    wcs: WCS
    resampling: Resampling
    weight: float

    def pixels_of(self, wcs: WCS, x: float, y: float, half: int) -> np.ndarray:
        """(n, 2) where the co-add's pixels within `half` of (x, y) lie in it, row by row."""
        steps = np.arange(-half, half + 1)
        sky = wcs.pixel_to_world(*np.meshgrid(round(x) + steps, round(y) + steps))
        return np.stack(to_pixels(self.wcs, sky), -1).reshape(-1, 2)


def coadd_psf(
    fields: Sequence[PSFField] | Mapping[str, PSFField],
    wcs: WCS,
    x: Position,
    y: float | None = None,
    *,
    resampling: str,
    weights: Sequence[ArrayLike] | Mapping[str, ArrayLike] | None = None,
    pixfrac: float = 1.0,
    point_source: bool = False,
    **coordinates: Any,
) -> PSFField:
    """The PSF at one place in a co-add, from the models of the images that went into it.

    Each input that covers the place gives its PSF there, blurred by the resampling and carried to
    the co-add's pixels. The result is their weighted mean. See :ref:`coadds`.

    Parameters
    ----------
    fields : list of PSFField, or FocalPlane
        One for each input, with its WCS.
    wcs : astropy.wcs.WCS
        The co-add's.
    x, y : float, or one SkyCoord
        The place: a 0-based pixel of the co-add, or a position on the sky.
    resampling : {"bilinear", "area", "lanczos3", "spline", "nearest"}
        How the inputs were resampled. ``reproject_interp`` is "bilinear" by default, and SWarp
        "lanczos3"; ``reproject_exact`` and drizzle are "area".
    weights : list of float or of 2-D arrays, optional
        Each input's weight in the mean, once all are on one flux scale: a number, or a map on the
        input's own pixels. By default they are equal. For named fields, a dict will do.
    pixfrac : float, optional
        For "area": drizzle's shrinking of the input pixels, from 0 to 1.
    point_source : bool, optional
        Give the image of a star at exactly this place, with the accidents of how it fell on each
        input's pixels. By default those are averaged out, as suits a galaxy.
    **coordinates
        As for `PSFField.psf`.

    Returns
    -------
    PSFField
        A constant PSF on the co-add's pixels, with its WCS, that holds for this place only.
        ``meta["coadd"]["shares"]`` has each input's share in it.

    Raises
    ------
    ValueError
        If no input covers the place.

    Examples
    --------
    >>> import rca_astro as rca
    >>> field = rca.PSFField.read("psf.fits")
    >>> turned = field.wcs.deepcopy()
    >>> turned.wcs.pc = turned.wcs.get_pc() @ [[0.8, -0.6], [0.6, 0.8]]
    >>> place = field.wcs.pixel_to_world(100, 200)
    >>> psf = rca.coadd_psf([field], turned, place, resampling="bilinear")
    >>> print(f"{field.fwhm(place):.1f} {psf.fwhm(place):.1f}")
    1.5 1.8
    """
    models = list(fields.values() if isinstance(fields, Mapping) else fields)
    if isinstance(weights, Mapping):
        names = list(fields) if isinstance(fields, Mapping) else []
        if set(names) != set(weights):
            raise ValueError(f"weights by name need fields of the same names, not {list(weights)}")
        weights = [weights[name] for name in names]
    _check(models, resampling, weights, pixfrac)
    blank = PSFField(np.ones((1, 1, 1)), WeightMap.constant(np.ones(1)), 1).with_wcs(wcs)
    wcs = require_wcs(blank, "a co-add")
    column, row = pixel_position(blank, x, y)
    require_scalars(x=column, y=row)
    at = float(column), float(row)

    shares, inputs = np.zeros(len(models)), []
    for index, field in enumerate(models):
        own_wcs = require_wcs(field, f"input {index} of a co-add")
        place = np.array(to_pixels(own_wcs, wcs.pixel_to_world(*at)))
        if distance_outside(field, *place) == 0:
            shares[index] = _weight(1 if weights is None else weights[index], place, field)
        if shares[index]:
            how = Resampling(resampling, jacobian(wcs, own_wcs, *at), pixfrac)
            psf = FinePSF.at(field, *place, **coordinates)
            inputs.append(_Input(psf, place, own_wcs, how, shares[index]))
    if not inputs:
        raise ValueError(
            f"none of the {len(models)} inputs covers pixel ({column:.0f}, {row:.0f}) of the "
            "co-add with a weight above 0: check the position and the WCS"
        )
    mean = _mean(inputs, wcs, *at, least_factor=2 if point_source else 1)
    if point_source:
        mean = _through_star(mean, inputs, wcs, *at)
    record = {"x": at[0], "y": at[1], "resampling": resampling, "point_source": point_source}
    meta = {"coadd": record | {"shares": (shares / shares.sum()).tolist()}}
    return blank.replace(components=mean.image[None], oversampling=mean.factor, meta=meta)


def _check(
    models: list[PSFField], resampling: str, weights: Sequence[ArrayLike] | None, pixfrac: float
) -> None:
    if not models or not all(isinstance(field, PSFField) for field in models):
        raise TypeError("fields must be a list of PSFFields, one for each input of the co-add")
    if resampling not in RESAMPLINGS:
        raise ValueError(f"unknown resampling {resampling!r}: choose from {', '.join(RESAMPLINGS)}")
    if not 0 <= pixfrac <= 1 or (pixfrac != 1 and resampling != "area"):
        raise ValueError(f"pixfrac is from 0 to 1, for resampling='area' only, not {pixfrac}")
    if weights is not None and len(weights) != len(models):
        raise ValueError(
            f"there are {len(models)} fields but {len(weights)} weights: give one each"
        )


def _weight(given: ArrayLike, point: np.ndarray, field: PSFField) -> float:
    """An input's weight at (x, y): a number, or the median of a map over the star's core."""
    values = np.asarray(given)
    if values.ndim:
        shape = fitted_shape(field) or values.shape
        if values.ndim != 2 or values.shape != shape:
            raise ValueError(
                f"a weight map must be on its input's own pixels, of shape {shape}, "
                f"not {values.shape}"
            )
        x, y = np.round(point).astype(int)
        values = values[max(y - 1, 0) : max(y + 2, 0), max(x - 1, 0) : max(x + 2, 0)]
        values = np.median(np.nan_to_num(values)) if values.size else np.zeros(())
    if not 0 <= values < np.inf:
        raise ValueError(f"weights must be finite, and 0 or more, not {values}")
    return float(values)


def _mean(inputs: list[_Input], wcs: WCS, x: float, y: float, least_factor: int) -> FinePSF:
    """The weighted mean of the blurred PSFs, on the co-add's pixels."""
    # As finely sampled as the finest input, and as large as the largest.
    scales = [np.linalg.svd(one.resampling.jacobian, compute_uv=False) for one in inputs]
    finest = max(one.psf.factor * scale.max() for one, scale in zip(inputs, scales, strict=True))
    widest = max(one.psf.reach.max() / s.min() for one, s in zip(inputs, scales, strict=True))
    factor = int(np.clip(np.ceil(finest - _SAMPLING_TOLERANCE), least_factor, MAX_OVERSAMPLING))
    if 2 * widest * factor >= MAX_KERNEL_SIDE:
        raise ValueError(
            f"on the co-add's pixels the PSF would be {2 * widest:,.0f} across, past the limit of "
            f"{MAX_KERNEL_SIDE // factor:,}: check the scale of each WCS"
        )
    if max(scale.max() for scale in scales) > MAX_BINNING:
        raise ValueError(
            f"the co-add's pixels are past the limit of {MAX_BINNING} times an input's: check the "
            "scale of each WCS"
        )
    # The pixels' shares fade, or the few phases at a sharp border would move the PSF.
    fade = np.hanning(2 * _BLUR_RADIUS + 3)[1:-1]
    images = []
    for one in inputs:
        centres = one.pixels_of(wcs, x, y, _BLUR_RADIUS)
        blurred = one.resampling.blur(one.psf, centres, np.outer(fade, fade).ravel())
        images.append(blurred.on_other_pixels(one.resampling.jacobian, factor, round(widest)).image)
    return FinePSF(np.average(images, 0, [one.weight for one in inputs]), factor)


def _through_star(mean: FinePSF, inputs: list[_Input], wcs: WCS, x: float, y: float) -> FinePSF:
    """`mean`, changed smoothly so that a star at (x, y) has just the pixels that it gets."""
    half = int(mean.reach.max())
    dx, dy = (np.arange(-half, half + 1) + round(value) - value for value in (x, y))
    stars = np.ma.masked_invalid(
        [one.resampling.star(one.psf, one.place, one.pixels_of(wcs, x, y, half)) for one in inputs]
    )
    star = np.ma.average(stars, 0, [one.weight for one in inputs]).reshape(len(dy), len(dx))
    excess = (star - mean.on_grid(dx, dy)).filled(0)
    samples = (np.arange(len(mean.image)) - len(mean.image) // 2)[:, None] / mean.factor
    change = lanczos(samples - dy) @ excess @ lanczos(samples - dx).T
    return FinePSF(mean.image + change, mean.factor)
