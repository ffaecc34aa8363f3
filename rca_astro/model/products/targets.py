"""The PSFs that one may match to, each as a `FinePSF` on the pixels of the field to be matched."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u

from ...conventions import FWHM_PER_SIGMA
from ..sky_coordinates import distance_outside, in_pixels, jacobian, to_pixels
from .drawing import FinePSF

if TYPE_CHECKING:
    from astropy.modeling import Model

    from ..field import PSFField

#: Another field, a FWHM in pixels or on the sky, a 2-D model, or an image on detector pixels.
Target: TypeAlias = "PSFField | float | u.Quantity | Model | np.ndarray"

#: An analytic target is drawn so far, or as far as the PSF if that is more.
_RADIUS_IN_FWHM = 4
_MAX_RADIUS = 512  # pixels
_CENTRES = (("x_0", "y_0"), ("x_mean", "y_mean"))  # as astropy and photutils name them


def target_psf(
    target: Target,
    field: PSFField,
    source: FinePSF,
    x: float,
    y: float,
    beta: float | None,
    wings: bool,
    where: Mapping[str, Any],
) -> FinePSF:
    """`target` for the pixel (x, y) of `field`, whose own PSF there is `source`."""
    is_width = isinstance(target, Real) or (isinstance(target, u.Quantity) and target.isscalar)
    if beta is not None and not is_width:
        raise ValueError("beta describes a Moffat target, so the target must be its FWHM")
    if isinstance(target, type(field)):
        return _other_field(target, field, source, x, y, wings, where)
    if is_width:
        fwhm = float(in_pixels(field, target, x, y))
        return _analytic(_round_profile(fwhm, beta), fwhm, source)
    if getattr(target, "n_inputs", None) == 2:
        profile = _centred(target)
        axis = np.arange(0, _MAX_RADIUS / _RADIUS_IN_FWHM, 0.25)
        cuts = np.maximum(profile(axis, 0 * axis), profile(0 * axis, axis))
        return _analytic(profile, 2 * axis[cuts >= cuts.max() / 2].max(initial=0), source)
    if isinstance(target, np.ndarray) and target.ndim == 2:
        return _pixel_image(np.asarray(target, float), source)
    raise TypeError(
        "the target must be a PSFField, a FWHM, a 2-D astropy model or a 2-D array, not a "
        f"{type(target).__name__}"
    )


def _other_field(
    target: PSFField,
    field: PSFField,
    source: FinePSF,
    x: float,
    y: float,
    wings: bool,
    where: Mapping[str, Any],
) -> FinePSF:
    steps = np.eye(2)
    if field.wcs is not None and target.wcs is not None:
        steps = jacobian(field.wcs, target.wcs, x, y)
        there = to_pixels(target.wcs, field.wcs.pixel_to_world(x, y))
        if distance_outside(target, *there) > 1:
            raise ValueError(
                f"the target's image lies elsewhere on the sky than pixel ({x:.0f}, {y:.0f}) of "
                "this one: to match pixel for pixel, give target.with_wcs(None)"
            )
        x, y = map(float, there)
    known = [*target.coordinates, *(["sed"] if target.spectra else [])]
    shared = {name: value for name, value in where.items() if name in known}
    if wings:
        half = round(source.reach.max())
        wide = FinePSF.with_wings(target, x, y, half * np.abs(steps).sum(1).max(), **shared)
        return wide.on_other_pixels(steps, source.factor, half)
    wanted = FinePSF.at(target, x, y, **shared)
    half = int(np.ceil(wanted.reach.max() * np.abs(np.linalg.inv(steps)).sum(1).max() - 1e-6))
    return wanted.on_other_pixels(steps, source.factor, half)


def _round_profile(fwhm: float, beta: float | None) -> Callable[..., np.ndarray]:
    if not 0 < fwhm <= _MAX_RADIUS / _RADIUS_IN_FWHM:
        raise ValueError(
            f"the target's FWHM must be above 0 and at most {_MAX_RADIUS // _RADIUS_IN_FWHM} "
            f"pixels, not {fwhm:g}"
        )
    if beta is None:
        return lambda dx, dy: np.exp(-0.5 * (dx**2 + dy**2) * (FWHM_PER_SIGMA / fwhm) ** 2)
    if not 1 < beta < np.inf:
        raise ValueError(f"beta must be above 1, for the flux to be finite, not {beta}")
    return lambda dx, dy: (1 + 4 * (2 ** (1 / beta) - 1) * (dx**2 + dy**2) / fwhm**2) ** -beta


def _centred(model: Any) -> Callable[..., np.ndarray]:
    """`model` as a function of the offset from its own centre, or from (0, 0) if it names none."""
    named = (pair for pair in _CENTRES if set(pair) <= set(model.param_names))
    x_0, y_0 = [getattr(model, name).value for name in next(named, ())] or (0, 0)
    return lambda dx, dy: np.asarray(model(x_0 + dx, y_0 + dy), float)


def _analytic(profile: Callable[..., np.ndarray], fwhm: float, source: FinePSF) -> FinePSF:
    half = int(np.ceil(max(_RADIUS_IN_FWHM * fwhm, *source.reach)))
    steps = np.arange(-half * source.factor, half * source.factor + 1) / source.factor
    return FinePSF(_checked(profile(*np.meshgrid(steps, steps))), source.factor)


def _pixel_image(image: np.ndarray, source: FinePSF) -> FinePSF:
    if not all(n % 2 for n in image.shape):
        raise ValueError(
            f"a target image must be centred on its middle pixel, so of odd size, not {image.shape}"
        )
    return FinePSF(_checked(image), 1).on_other_pixels(
        np.eye(2), source.factor, max(image.shape) // 2
    )


def _checked(image: np.ndarray) -> np.ndarray:
    if not (np.isfinite(image).all() and image.sum() > 0):
        raise ValueError("the target must be finite, with a positive flux about its centre")
    return image
