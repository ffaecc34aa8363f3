"""The whole PSF, wings and all: as an image, and as the light that apertures hold."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...limits import MAX_WINGS_SIDE
from ..radial import light_in_circles
from .assembly import UNSEEN_ERROR, wings_of
from .halo import Wings

if TYPE_CHECKING:
    from ..field import PSFField

_LEFT_OUT = 0.002  # of the light, beyond an image of the default size
_WIDEST = 256  # pixels from the centre, by default: GalSim's transforms grow with it


def default_reach(wings: Wings) -> int:
    """How far from a star, in pixels, an image must go to hold nearly all its light."""
    x, y = wings.extent.mean(0)
    radii = wings.radii[wings.radii >= wings.rim]
    beyond = wings.light_within(x, y, np.inf) - wings.light_within(x, y, radii)
    enough = radii[np.argmax(beyond < _LEFT_OUT)] if beyond[-1] < _LEFT_OUT else np.inf
    return int(np.ceil(max(min(enough, _WIDEST), wings.rim)))


def wide_psf(
    field: PSFField, x: float, y: float, reach: float | None = None, **where: Any
) -> np.ndarray:
    """Like `PSFField.psf` at one point, but in shares of the total flux, out to `reach` pixels.

    The image is never smaller than the PSF's own.
    """
    wings, factor = wings_of(field), field.oversampling
    core = field.psf(x, y, **where)
    if core.ndim != 2:
        raise ValueError(
            "the wide PSF is drawn one at a time: give one position and one of the rest"
        )
    half = int(np.ceil((default_reach(wings) if reach is None else reach) * factor))
    if 2 * half > MAX_WINGS_SIDE:
        raise ValueError(
            f"a PSF with wings out to {reach:g} pixels would be over {MAX_WINGS_SIDE} samples "
            "across: ask for a smaller image"
        )
    image = np.pad(core * wings.taper, [(max(half - n // 2, 0),) * 2 for n in core.shape])
    dy, dx = ((np.arange(n) - n // 2) / factor for n in image.shape)
    return (image + wings.halo(x, y, dx, dy[:, None])).clip(0) / wings.total(x, y)[0]


def encircled_total(
    field: PSFField,
    x: ArrayLike,
    y: ArrayLike,
    radius: ArrayLike,
    on_pixels: bool = False,
    /,
    **where: Any,
) -> np.ndarray:
    """The share of the total flux within `radius` pixels. All arguments broadcast."""
    wings = wings_of(field)

    def light(radius: ArrayLike) -> np.ndarray:
        core = light_in_circles(field, x, y, radius, where, wings.taper, on_pixels)
        return core + wings.light_within(x, y, radius)

    return (light(radius) / light(np.inf)).clip(0, 1)[()]


def aperture_correction(
    field: PSFField, x: ArrayLike, y: ArrayLike, radius: ArrayLike, /, **where: Any
) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies the sum in a circular aperture to give the total flux, and its error."""
    if not np.all(np.asarray(radius) > 0):
        raise ValueError(f"an aperture's radius must be over 0 pixels, not {radius!r}")
    share = encircled_total(field, x, y, radius, True, **where)
    total, error = wings_of(field).total(x, y)
    # A wide aperture holds much of the light that is unsure
    error = np.minimum(error / total, UNSEEN_ERROR * (1 - share))
    if field.shape_errors is not None:
        # A PSF that is wider by some part loses what an aperture smaller by that part does
        step = 0.01
        smaller = encircled_total(field, x, y, np.multiply(radius, 1 - step), True, **where)
        at = {name: value for name, value in where.items() if name in field.coordinates}
        width_error = field.uncertainty(x, y, **at)["size"] / 2
        error = np.hypot(error, (1 - smaller / share) / step * width_error)
    return 1 / share, error / share
