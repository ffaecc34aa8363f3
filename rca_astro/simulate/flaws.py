"""Light that is neither sky nor a source, and what the readout does to an image."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from ..conventions import FWHM_PER_SIGMA

_TRAIL_LENGTH = 8.0  # pixels, in which trapped charge is released


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """x + i y of every pixel."""
    y, x = np.indices(shape, np.float32, sparse=True)
    return x + 1j * y


def _somewhere(rng: np.random.Generator, shape: tuple[int, ...]) -> complex:
    return complex(*rng.uniform(0.2, 0.8, 2) * shape[::-1])


def add_trail(rng: np.random.Generator, image: np.ndarray, fwhm: float, noise: float) -> None:
    """A satellite's trail across the image, 1 to 30 times the `noise` high."""
    turn = np.exp(2j * np.pi * rng.random())
    across = ((_places(image.shape) - _somewhere(rng, image.shape)) * turn).real
    image += noise * 30 ** rng.random() * np.exp(-0.5 * (FWHM_PER_SIGMA * across / fwhm) ** 2)


def add_ghost(rng: np.random.Generator, image: np.ndarray, fwhm: float, noise: float) -> None:
    """An image of the pupil: a ring 5 to 15 FWHM in radius, 0.5 to 3 times the `noise` high."""
    distance = abs(_places(image.shape) - _somewhere(rng, image.shape))
    radius = fwhm * rng.uniform(5, 15)
    ring = ((distance < radius) & (distance > 0.35 * radius)).astype(np.float32)
    image += noise * rng.uniform(0.5, 3) * ndimage.gaussian_filter(ring, fwhm / FWHM_PER_SIGMA)


def add_fringes(rng: np.random.Generator, image: np.ndarray, fwhm: float, height: float) -> None:
    """Curved waves of this `height`, 10 to 25 FWHM apart."""
    centre = _somewhere(rng, image.shape) + max(image.shape) * np.exp(2j * np.pi * rng.random())
    phase = abs(_places(image.shape) - centre) / (fwhm * rng.uniform(10, 25))
    image += height * np.sin(2 * np.pi * phase)


def add_warm_column(rng: np.random.Generator, image: np.ndarray, noise: float) -> None:
    """A column that is 2 to 10 times the `noise` high: all of it, or from some row on."""
    start = rng.integers(len(image) // 2 + 1) * rng.integers(2)
    image[start:, rng.integers(image.shape[1])] += noise * rng.uniform(2, 10)


def trap_charge(image: np.ndarray, sky: float, traps: float) -> None:
    """Delay charge on its way to row 0. A pixel of the last row loses ``traps * sqrt(charge)``."""
    distance = np.arange(len(image))[:, None] / len(image)
    held = traps * distance * (np.sqrt(image.clip(0)) - np.sqrt(sky))
    kept = np.exp(-1 / _TRAIL_LENGTH)
    image += signal.lfilter([0, 1 - kept], [1, -kept], held, axis=0) - held


def add_bias(rng: np.random.Generator, image: np.ndarray, step: float, stripes: float) -> None:
    """Offsets of the four quadrants, whose rms is `step`, and of each row, with rms `stripes`."""
    ny, nx = image.shape
    if step:
        levels = step * rng.permutation([-1.5, -0.5, 0.5, 1.5]).reshape(2, 2) / 1.25**0.5
        image += levels[np.ix_(2 * np.arange(ny) // ny, 2 * np.arange(nx) // nx)]
    if stripes:
        image += rng.normal(0, stripes, (ny, 1))
