"""FWHM and encircled energy.

The mean of a wave of frequency k around a circle of radius r is J0(2 pi k r), so both come from
the PSF's spectrum, with no rings of pixels and no error from their edges.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

if TYPE_CHECKING:
    from .field import PSFField


def _spectrum(image: np.ndarray, box: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Radial frequencies (radians per sample) and the amplitude at each, about the centre.

    The image is first averaged over a square of `box` samples.
    """
    ny, nx = image.shape
    size = fft.next_fast_len(2 * max(ny, nx))  # no circle reaches a periodic copy
    padded = np.pad(image, ((0, size - ny), (0, size - nx)))
    amplitudes = fft.fft2(np.roll(padded, (-(ny // 2), -(nx // 2)), (0, 1))).real / size**2
    steps = np.minimum(np.arange(size), size - np.arange(size))
    amplitudes *= np.outer(*[np.sinc(steps * box / size)] * 2)
    summed = np.bincount((steps[:, None] ** 2 + steps**2).ravel(), amplitudes.ravel())
    squares = np.flatnonzero(summed)
    return 2 * np.pi * np.sqrt(squares) / size, summed[squares]


def _images(
    field: PSFField, x: ArrayLike, y: ArrayLike, coordinates: Mapping[str, ArrayLike]
) -> Iterator[np.ndarray]:
    """The PSF at each point in turn, so that memory does not grow with their number."""
    for one_x, one_y, *rest in np.broadcast(x, y, *coordinates.values()):
        yield field.psf(one_x, one_y, **dict(zip(coordinates, rest, strict=True)))


def _half_maximum_radius(image: np.ndarray) -> float:
    rows, columns = np.nonzero(image > image.max() / 4)
    limit = 2 + np.hypot(rows - image.shape[0] // 2, columns - image.shape[1] // 2).max()
    frequencies, amplitudes = _spectrum(image)
    radii = np.linspace(0, limit, 48)
    profile = special.j0(radii[:, None] * frequencies) @ amplitudes
    half = profile.max() / 2
    last = np.flatnonzero(profile > half)[-1]
    if last == len(radii) - 1:
        return np.nan
    radius = np.interp(half, profile[[last + 1, last]], radii[[last + 1, last]])
    slope = -special.j1(radius * frequencies) @ (frequencies * amplitudes)
    # One step of Newton's makes the straight line between two radii exact
    return float(radius - (special.j0(radius * frequencies) @ amplitudes - half) / slope)


def fwhm(field: PSFField, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
    """Full width at half maximum of the azimuthally averaged PSF, in pixels."""
    radii = [_half_maximum_radius(image) for image in _images(field, x, y, coordinates)]
    shape = np.broadcast(x, y, *coordinates.values()).shape
    return np.reshape(radii, shape) * 2 / field.oversampling


def encircled_energy(
    field: PSFField, x: ArrayLike, y: ArrayLike, radius: ArrayLike, **coordinates: ArrayLike
) -> np.ndarray:
    """The fraction of the stamp's flux within `radius` pixels. All arguments broadcast."""
    return light_in_circles(field, x, y, radius, coordinates).clip(0, 1)[()]


def light_in_circles(
    field: PSFField,
    x: ArrayLike,
    y: ArrayLike,
    radius: ArrayLike,
    coordinates: Mapping[str, ArrayLike],
    taper: np.ndarray | float = 1.0,
    on_pixels: bool = False,
) -> np.ndarray:
    """The light of the PSF image times `taper` within `radius` pixels.

    `on_pixels` gives what aperture photometry finds, on average over a star's place in its pixel.
    It counts each pixel by its overlap with the circle, which blurs the edge by one more pixel.
    """
    if not np.all(np.asarray(radius) >= 0):
        raise ValueError(f"radius must be 0 or more, in pixels, not {radius!r}")
    factor = field.oversampling
    points = np.broadcast(x, y, *coordinates.values())
    owner, radii = np.broadcast_arrays(np.arange(points.size).reshape(points.shape), radius)
    corner = np.hypot(*field.components.shape[1:]) / 2
    radii = np.minimum(radii * factor, corner)
    light = np.empty(radii.shape)
    for number, psf in enumerate(_images(field, x, y, coordinates)):
        image, mine = psf * taper, owner == number
        light[mine] = image.sum()
        if (mine := mine & (radii < corner)).any():
            frequencies, amplitudes = _spectrum(image, factor * on_pixels)
            phase = np.maximum(radii[mine, None] * frequencies, 1e-30)
            disc_means = 2 * special.j1(phase) / phase
            light[mine] = np.pi * radii[mine] ** 2 * (disc_means @ amplitudes)
        light[owner == number] /= psf.sum()
    return light
