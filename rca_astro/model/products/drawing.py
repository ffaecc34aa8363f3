"""One PSF as a plain image: any size, sampling and offset, with or without the pixel response."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from astropy import units as u
from numpy import fft
from numpy.typing import ArrayLike

from ...exceptions import RCAWarning
from ...limits import MAX_BINNING, MAX_DRAWN_SIDE, MAX_KERNEL_SIDE
from ...numerics.sampling import LANCZOS_ORDER, lanczos_matrix
from ..interpolation import interpolate
from ..sampled import require_scalars
from ..sky_coordinates import in_pixels
from ..wings.whole import wide_psf

if TYPE_CHECKING:
    from ..field import PSFField

#: The side of an image, or its (ny, nx): counts of samples, or angles.
Size: TypeAlias = "int | tuple[int, int] | u.Quantity"

_NUMBER = (int, float, np.integer, np.floating)
# A pixel's response falls to nothing at 1 cycle a pixel. Detail is restored in full up to the first
# of these frequencies, where that multiplies it by 4, and not at all beyond the second.
_MAX_RESTORED_FREQUENCY, _CUTOFF_FREQUENCY = 0.8, 0.95
_TOP_BAND = 0.8  # of the highest frequency that can be restored
_MAX_TOP_BAND_RMS = 0.05  # of the PSF, in rms: with more in the top band, over 1% lies beyond it


@dataclass(frozen=True)
class FinePSF:
    """A centred image of odd size, with `factor` samples a pixel and the pixel's response.

    A sample is the share of the flux that a pixel centred there would catch.
    """

    image: np.ndarray
    factor: int

    @classmethod
    def at(cls, field: PSFField, x: float, y: float, /, **where: Any) -> FinePSF:
        """The PSF of `field` at one point; `where` is as for `PSFField.psf`."""
        require_scalars(x=x, y=y)
        image = field.psf(x, y, **where)
        if image.ndim != 2:
            raise ValueError(f"one PSF is drawn at a time: give one {' and one '.join(where)}")
        return cls(image, field.oversampling)

    @classmethod
    def with_wings(
        cls, field: PSFField, x: float, y: float, reach: float | None, /, **where: Any
    ) -> FinePSF:
        """Likewise, in shares of the total flux, out to `reach` pixels or as far as matters."""
        require_scalars(x=x, y=y)
        return cls(wide_psf(field, x, y, reach, **where), field.oversampling)

    @property
    def reach(self) -> np.ndarray:
        """Pixels from the centre to the last sample, in y and in x."""
        return (np.array(self.image.shape) // 2) / self.factor

    def on_grid(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """(len(dy), len(dx)) values, at columns and rows so many pixels from the centre."""

        def matrix(offsets: np.ndarray, samples: int) -> np.ndarray:
            wanted = offsets * self.factor
            inside = np.abs(wanted) < samples // 2 + 1  # as far as RCAPSF is not 0
            return lanczos_matrix(wanted, samples) * inside[:, None]

        ny, nx = self.image.shape
        return matrix(dy, ny) @ self.image @ matrix(dx, nx).T

    def on_other_pixels(self, jacobian: np.ndarray, factor: int, half: int) -> FinePSF:
        """The same light out to `half` pixels of another grid, whose steps `jacobian` maps here.

        The response stays that of the old pixels, as it does when an image is interpolated.
        """
        if 2 * half * factor >= MAX_KERNEL_SIDE:
            raise ValueError(
                f"on the other pixels the PSF would be {2 * half * factor + 1:,} samples across, "
                f"past the limit of {MAX_KERNEL_SIDE:,}: check the scale of each WCS"
            )
        steps = np.arange(-half * factor, half * factor + 1) / factor
        if np.allclose(jacobian, np.eye(2), rtol=0, atol=1e-6):  # separable, so far quicker
            return FinePSF(self.on_grid(steps, steps), factor)
        dx, dy = np.tensordot(jacobian * self.factor, np.meshgrid(steps, steps), 1)
        ny, nx = self.image.shape
        values = interpolate(self.image, dx.ravel() + nx // 2, dy.ravel() + ny // 2)
        return FinePSF(values.reshape(dx.shape) * abs(np.linalg.det(jacobian)), factor)

    def spectrum(self, margin: float = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The transform, padded by `margin` pixels, and its frequencies in cycles a pixel."""
        padded = np.pad(self.image, int(np.ceil(margin * self.factor)) + LANCZOS_ORDER)
        fy, fx = (fft.fftfreq(n, 1 / self.factor) for n in padded.shape)
        return fft.fft2(padded), fx, fy[:, None]

    def without_pixel(self) -> FinePSF:
        """The light before the pixels summed it. Warns if they have destroyed too much of it."""
        spectrum, fx, fy = self.spectrum()
        spectrum *= _pixel_inverse(fx) * _pixel_inverse(fy)
        top = np.maximum(abs(fx), abs(fy)) > _TOP_BAND * min(self.factor / 2, _CUTOFF_FREQUENCY)
        detail = np.linalg.norm(spectrum[top]) / np.linalg.norm(spectrum)
        if detail > _MAX_TOP_BAND_RMS:
            warnings.warn(
                f"the pixel cannot be divided out safely: {detail:.0%} of this PSF, in rms, is "
                "detail or noise on the scale of one pixel, where the division is unstable; keep "
                "the pixel (pixel=True), and have the other program add none of its own",
                RCAWarning,
                stacklevel=4,
            )
        return FinePSF(fft.ifft2(spectrum).real, self.factor)

    def averaged_over(self, width: float) -> FinePSF:
        """The mean over a square of `width` pixels about each sample."""
        spectrum, fx, fy = self.spectrum(width / 2)
        spectrum *= np.sinc(fx * width) * np.sinc(fy * width)
        return FinePSF(fft.ifft2(spectrum).real, self.factor)


def _pixel_inverse(frequencies: np.ndarray) -> np.ndarray:
    fade = np.clip(
        (np.abs(frequencies) - _MAX_RESTORED_FREQUENCY)
        / (_CUTOFF_FREQUENCY - _MAX_RESTORED_FREQUENCY),
        0,
        1,
    )
    return np.where(fade < 1, np.cos(np.pi / 2 * fade) ** 2 / np.sinc(frequencies), 0)


def image_shape(
    field: PSFField, size: Size, x: float, y: float, oversampling: float = 1
) -> tuple[int, int]:
    """(ny, nx) in samples. A length, in pixels or on the sky, gives the odd count that spans it."""
    sides: list[Any] = list(size) if np.iterable(size) else [size, size]
    if len(sides) != 2:
        raise ValueError(f"size must be one side or (ny, nx), not {size}")
    counts = []
    for side in sides:
        if isinstance(side, u.Quantity):
            side = np.ceil(in_pixels(field, side, x, y) * oversampling - 1e-6) // 2 * 2 + 1
        if not (isinstance(side, _NUMBER) and 1 <= side <= MAX_DRAWN_SIDE and side % 1 == 0):
            raise ValueError(
                f"size must be a whole number of samples from 1 to {MAX_DRAWN_SIDE}, or an angle "
                f"such as 3 * u.arcsec, not {size}"
            )
        counts.append(int(side))
    return counts[0], counts[1]


def draw(
    field: PSFField,
    x: float,
    y: float,
    size: Size | None = None,
    *,
    oversampling: float = 1,
    offset: ArrayLike = (0, 0),
    pixel: bool = True,
    wings: bool = False,
    **where: Any,
) -> np.ndarray:
    """Do the work of `PSFField.draw`."""
    if not (isinstance(oversampling, _NUMBER) and 0 < oversampling < np.inf):
        raise ValueError(f"oversampling must be a positive number, not {oversampling!r}")
    if oversampling < 1 / MAX_BINNING:
        raise ValueError(f"oversampling={oversampling:g} is past the limit of 1/{MAX_BINNING}")
    require_scalars(x=x, y=y)
    shift = np.asarray(in_pixels(field, offset, x, y), float)
    if shift.shape != (2,) or not np.isfinite(shift).all():
        raise ValueError(f"offset must be (dx, dy) in detector pixels, not {offset!r}")
    shape = None if size is None else image_shape(field, size, x, y, oversampling)
    if wings:
        # The margin keeps the interpolation clear of the wide image's edge.
        reach = shape and (max(shape) + 1) / 2 / oversampling + abs(shift).max() + LANCZOS_ORDER
        fine = FinePSF.with_wings(field, x, y, reach or None, **where)
    else:
        fine = FinePSF.at(field, x, y, **where)
    if shape is None:
        ny, nx = 2 * np.ceil((fine.reach + np.abs(shift[::-1])) * oversampling - 1e-6) + 1
        shape = image_shape(field, (int(ny), int(nx)), x, y)
    if not pixel:
        fine = fine.without_pixel()
    elif oversampling < 1:
        fine = _binned(fine, 1 / oversampling)
    dy, dx = ((np.arange(n) - (n - 1) / 2) / oversampling for n in shape)
    return fine.on_grid(dx - shift[0], dy - shift[1]) / oversampling**2


def _binned(fine: FinePSF, width: float) -> FinePSF:
    """With the response of pixels that are `width` times as wide."""
    if abs(width - round(width)) > 1e-6:
        return fine.without_pixel().averaged_over(width)
    # Whole pixels are simply added, which needs no division.
    spectrum, fx, fy = fine.spectrum(width / 2)
    members = np.arange(round(width)) - (round(width) - 1) / 2
    for frequencies in (fx, fy):
        spectrum *= np.cos(2 * np.pi * frequencies[..., None] * members).mean(-1)
    return FinePSF(fft.ifft2(spectrum).real, fine.factor)
