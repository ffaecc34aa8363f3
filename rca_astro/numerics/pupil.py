"""The pupil plane: apertures and Zernike polynomials, on a square as wide as the diameter."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

PUPIL_SAMPLES = 256  # across an aperture: more than the fit uses, so that it can turn the image
FOCUS = 4  # Noll's index of the first aberration that changes the PSF's shape


def cell_centres(samples: int) -> np.ndarray:
    """Coordinates along one side of the square, in units of the pupil's radius."""
    return (2 * np.arange(samples) + 1) / samples - 1


def noll_orders(last: int) -> tuple[np.ndarray, np.ndarray]:
    """Radial order n and azimuthal order m (negative for a sine) of Noll's terms 1 to `last`."""
    index = np.arange(1, last + 1)
    n = ((np.sqrt(8 * index - 7) - 1) // 2).astype(int)
    place = index - n * (n + 1) // 2  # from 1 within the radial order
    m = np.where(n % 2, 2 * ((place - 1) // 2) + 1, 2 * (place // 2))
    return n, np.where(index % 2, -m, m)


def last_of_order(order: int) -> int:
    """Noll's index of the last term of a radial order."""
    return (order + 1) * (order + 2) // 2


@lru_cache(16)
def _radial_series(highest: int, inner: float) -> list[np.ndarray]:
    """For each m, Legendre series in r^2 that are orthonormal on the annulus when times r^m."""
    nodes, weights = legendre.leggauss(highest + 1)
    squares = inner + (1 - inner) * (nodes + 1) / 2  # r^2, which is uniform in area
    series = []
    for order in range(highest + 1):
        measure = np.sqrt(weights / 2 * squares**order / (2 if order else 1))
        root = np.linalg.qr(measure[:, None] * legendre.legvander(nodes, (highest - order) // 2)).R
        series.append(np.linalg.inv(root) * np.sign(root.diagonal()))
    return series


def zernikes(last: int, x: np.ndarray, y: np.ndarray, obscuration: float) -> np.ndarray:
    """(last, *x.shape) Zernike polynomials of unit rms on an annulus (Mahajan 1981)."""
    n, m = noll_orders(last)
    inner = obscuration**2
    powers = legendre.legvander(2 * (x * x + y * y - inner) / (1 - inner) - 1, n.max() // 2)
    terms = np.empty((last, *x.shape))
    wave = np.ones(x.shape, complex)  # r^m exp(i m angle)
    for order, series in enumerate(_radial_series(int(n.max()), inner)):
        radial = powers[..., : len(series)] @ series
        for j in np.flatnonzero(abs(m) == order):
            terms[j] = radial[..., (n[j] - order) // 2] * (wave.imag if m[j] < 0 else wave.real)
        wave = wave * (x + 1j * y)
    return terms


def draw_aperture(
    samples: int, obscuration: float, strut_angles: np.ndarray, strut_width: float
) -> np.ndarray:
    """The open share of each cell of an annulus with radial struts; angles are in radians."""
    x, y = np.meshgrid(*[cell_centres(samples)] * 2)

    def inside(distance: np.ndarray) -> np.ndarray:
        return np.clip(distance * samples / 2 + 0.5, 0, 1)

    radius = np.hypot(x, y)
    clear = inside(1 - radius) * (inside(radius - obscuration) if obscuration else 1)
    for angle in strut_angles:
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        clear *= 1 - inside(along) * (inside(across + strut_width) - inside(across - strut_width))
    return clear


def rebinning(samples: int, count: int) -> np.ndarray:
    """The (count, samples) matrix that averages cells into `count` others, by their overlap."""
    old, new = np.arange(samples + 1) / samples, np.arange(count + 1)[:, None] / count
    return count * (np.minimum(old[1:], new[1:]) - np.maximum(old[:-1], new[:-1])).clip(0)


def turned(aperture: np.ndarray, angle: float) -> np.ndarray:
    """The aperture turned by `angle` radians, from +x towards +y."""
    if angle == 0:
        return aperture
    return ndimage.rotate(
        aperture, -np.degrees(angle), reshape=False, order=1, mode="grid-constant"
    )


def central_obscuration(aperture: np.ndarray) -> float:
    """The radius within which the aperture is mostly dark, as a share of its outer radius."""
    samples = len(aperture)
    ring = (np.hypot(*np.meshgrid(*[cell_centres(samples)] * 2)) * samples / 2).astype(int).ravel()
    profile = np.bincount(ring, aperture.ravel()) / np.maximum(np.bincount(ring), 1)
    return min(float(np.argmax(profile > profile.max() / 2)) * 2 / samples, 0.9)
