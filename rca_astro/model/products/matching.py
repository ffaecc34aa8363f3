"""The kernel that turns one PSF into another.

photutils divides the target's transform T by the source's S. That alone would be right only for a
star at the centre of a pixel, if the PSF is undersampled, and would follow the noise wherever S is
small. So it is given the two sides of the least-squares problem over all sub-pixel positions,

    K = (<T S*> + r G) / (<S S*> + r),

where <> sums the frequencies that alias, r is the power of the model's noise, and G is the Gaussian
kernel between the two widths. The sums are the PSFs' correlations, taken at whole pixels.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft, ndimage

from ...conventions import FWHM_PER_SIGMA
from ...exceptions import RCAWarning
from ...limits import MAX_KERNEL_SIDE
from .drawing import FinePSF, Size, image_shape
from .targets import Target, target_psf

if TYPE_CHECKING:
    from ..field import PSFField

_MODEL_NOISE = 0.005  # of a fitted PSF, in rms: weaker frequencies tell nothing
_SHARPENING_NOISE = 0.03  # a floor in its place that keeps the image's noise within bounds
_MIN_WIDTH_RATIO = 0.97  # two fits of one PSF may differ by this ratio along some direction
_MAX_MATCH_ERROR = 0.03  # of the target, in rms
_WING_RADIUS = 50  # pixels, by default: little differs between two PSFs beyond
_ANGLES = np.radians(np.arange(0, 180, 15))


@dataclass(frozen=True)
class Match:
    """A kernel, and the rms by which its result misses the target, relative to the target's."""

    kernel: np.ndarray
    error: float


def widths(psf: FinePSF) -> np.ndarray:
    """The FWHM in pixels along each of `_ANGLES`."""
    rows, columns = np.nonzero(psf.image > psf.image.max() / 2)
    middle = np.array(psf.image.shape) // 2
    limit = 1.5 + np.hypot(rows - middle[0], columns - middle[1]).max()
    # A spline needs more samples across the core than a fitted PSF has.
    steps = np.linspace(-limit, limit, 41) / psf.factor
    core = psf.on_grid(steps, steps)
    along = np.linspace(-20, 20, 81)
    points = [20 + np.outer(axis(_ANGLES), along) for axis in (np.sin, np.cos)]
    excess = ndimage.map_coordinates(core, points, order=3) - core.max() / 2
    # The length of each cut that is above half the maximum, with its two ends interpolated.
    low, high = np.sort([excess[:, :-1], excess[:, 1:]], 0)
    above = np.clip(high / np.maximum(high - low, 1e-300), 0, 1)
    return above.sum(1) * (steps[1] - steps[0]) / 2


def _refuse_sharpening(own: np.ndarray, wanted: np.ndarray, x: float, y: float) -> None:
    worst = np.argmin(wanted / own)
    raise ValueError(
        f"the target is narrower than the PSF at ({x:.0f}, {y:.0f}): its FWHM is "
        f"{wanted[worst]:.2f} pixels against {own[worst]:.2f}, at {np.degrees(_ANGLES[worst]):.0f} "
        "degrees from the x axis. Sharpening raises the noise and makes rings: match both to a "
        "wider target, or pass sharpen=True"
    )


def _transform(psf: FinePSF, side: int) -> np.ndarray:
    """The transform at unit flux, centred on the origin of a square of `side` pixels."""
    samples, (ny, nx) = side * psf.factor, psf.image.shape
    padded = np.pad(psf.image / psf.image.sum(), ((0, samples - ny), (0, samples - nx)))
    return fft.fft2(np.roll(padded, (-(ny // 2), -(nx // 2)), (0, 1)))


def _fold(spectrum: np.ndarray, side: int) -> np.ndarray:
    """The sum of the frequencies that look alike on whole pixels."""
    factor = len(spectrum) // side
    return spectrum.reshape(factor, side, factor, side).sum((0, 2))


def _image(spectrum: np.ndarray) -> np.ndarray:
    return fft.fftshift(fft.ifft2(spectrum).real)


def solve(
    source: FinePSF, target: FinePSF, shape: tuple[int, int], broadening: float, noise: float
) -> Match:
    """The kernel of `shape`. `broadening` is the variance in pixels^2 that it must roughly add."""
    from photutils.psf_matching import make_kernel

    # Twice the largest of the three: no correlation wraps around.
    side = 2 * int(max(*source.reach, *target.reach, *np.divide(shape, 2)) + 1) * 2 + 1
    own, wanted = _transform(source, side), _transform(target, side)
    power, cross = _fold(abs(own) ** 2, side), _fold(wanted * own.conj(), side)
    floor = noise**2 * power.mean()
    waves = np.exp(-2 * np.pi**2 * broadening * fft.fftfreq(side) ** 2)
    gaussian = np.outer(waves, waves)
    whole = make_kernel(_image(power + floor), _image(cross + floor * gaussian), regularization=0)

    inner = tuple(slice(side // 2 - n // 2, side // 2 + n // 2 + 1) for n in shape)
    kernel = whole[inner]
    # What the crop loses or gains is in the far wings. Scaling would move it into the core.
    kernel = kernel + (1 - kernel.sum()) / kernel.size
    cropped = np.zeros_like(whole)
    cropped[inner] = kernel
    transfer = np.tile(fft.fft2(fft.ifftshift(cropped)), (source.factor,) * 2)
    error = np.linalg.norm(own * transfer - wanted) / np.linalg.norm(wanted)
    return Match(kernel, float(error))


def match(
    field: PSFField,
    target: Target,
    x: float,
    y: float,
    *,
    size: Size | None = None,
    beta: float | None = None,
    sharpen: bool = False,
    wings: bool = False,
    **where: Any,
) -> Match:
    """The match at one point. The arguments are those of `PSFField.matching_kernel`."""
    most = MAX_KERNEL_SIDE // field.oversampling
    if size is not None and max(image_shape(field, size, x, y)) > most:
        raise ValueError(f"a kernel of size {size} is past the limit of {most} pixels for this PSF")
    if wings:
        reach = _WING_RADIUS if size is None else max(image_shape(field, size, x, y)) // 2
        source = FinePSF.with_wings(field, x, y, reach, **where)
    else:
        source = FinePSF.at(field, x, y, **where)
    wanted = target_psf(target, field, source, x, y, beta, wings, where)
    if size is None:
        size = 2 * int(max(*source.reach, *wanted.reach)) + 1
    shape = image_shape(field, size, x, y)
    if not all(n % 2 for n in shape):
        raise ValueError(f"a kernel's size must be odd, or it would shift the image, not {size}")
    own_widths, wanted_widths = widths(source), widths(wanted)
    narrower = bool(np.any(wanted_widths < _MIN_WIDTH_RATIO * own_widths))
    if narrower and not sharpen:
        _refuse_sharpening(own_widths, wanted_widths, x, y)
    broadening = max(np.mean(wanted_widths**2 - own_widths**2), 0) / FWHM_PER_SIGMA**2
    return solve(source, wanted, shape, broadening, _SHARPENING_NOISE if narrower else _MODEL_NOISE)


def warn_if_poor(error: float) -> None:
    """Say so if a matched PSF misses its target by an rms of `error`, and that is much."""
    if error > _MAX_MATCH_ERROR:
        warnings.warn(
            f"the matched PSF misses the target by {error:.1%} in rms: the target has detail that "
            "this PSF's pixels do not hold, or the kernel is too small; choose a wider target, or "
            "a larger size",
            RCAWarning,
            stacklevel=4,
        )


def matching_kernel(
    field: PSFField, target: Target, x: float, y: float, **options: Any
) -> np.ndarray:
    """Do the work of `PSFField.matching_kernel`."""
    found = match(field, target, x, y, **options)
    warn_if_poor(found.error)
    return found.kernel
