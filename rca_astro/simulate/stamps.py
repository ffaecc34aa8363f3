"""Noisy stamps of stars, as a catalogue would hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..numerics.arrays import plain
from ..stars.container import Stars
from .telescope import Telescope


def generator(telescope: Telescope, seed: int) -> np.random.Generator:
    """Random numbers that differ between seeds, telescopes and the detectors of a mosaic."""
    return np.random.default_rng([telescope.seed, 1, seed, *np.abs(telescope.origin).astype(int)])


def power_law(
    rng: np.random.Generator, count: int, flux: float | tuple[float, float], slope: float
) -> np.ndarray:
    """Fluxes within a range, with the number brighter than f going as ``f ** -slope``."""
    bounds = np.asarray(flux, float)
    if bounds.shape not in ((), (2,)) or not np.all(bounds > 0):
        raise ValueError(f"a flux must be positive: one value or (faintest, brightest), not {flux}")
    return rng.uniform(bounds.max() ** -slope, bounds.min() ** -slope, count) ** (-1 / slope)


def draw_spectra(
    rng: np.random.Generator, count: int, **ranges: tuple[float, float] | None
) -> dict[str, np.ndarray]:
    """Uniform values for each of ``colour`` and ``wavelength`` that has a range."""
    return {name: rng.uniform(*span, count) for name, span in ranges.items() if span is not None}


def draw_companions(
    rng: np.random.Generator, count: int, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (count, 2) of 1 to 4 FWHM, and flux ratios of 0.05 to 0.5."""
    offset = fwhm * rng.uniform(1, 4, count) * np.exp(2j * np.pi * rng.random(count))
    return np.c_[offset.real, offset.imag], 0.5 * 10 ** -rng.random(count)


def windowed_centroids(stamps: np.ndarray, window: float) -> np.ndarray:
    """(x, y) from the middle pixel, in a Gaussian window of sigma `window` that follows them."""
    axis = np.arange(stamps.shape[-1]) - stamps.shape[-1] // 2
    centres = np.zeros((len(stamps), 2))
    for _ in range(40):
        offsets = axis - centres[:, :, None]
        weights = np.exp(-0.5 * (offsets / window) ** 2)
        pair = np.stack([weights, weights * offsets], -1)
        sums = pair[:, 1].swapaxes(1, 2) @ stamps @ pair[:, 0]
        moves = np.c_[sums[:, 0, 1], sums[:, 1, 0]] / np.abs(sums[:, 0, :1])
        centres = np.clip(centres + moves, -1.49, 1.49)
    return centres


def simulate_stars(
    telescope: Telescope,
    stars: int | ArrayLike = 500,
    *,
    snr: float | None = 40.0,
    flux: float | tuple[float, float] | None = None,
    sky: float = 100.0,
    stamp_size: int = 21,
    scatter: float = 0.0,
    blends: float = 0.0,
    colour: tuple[float, float] | None = None,
    wavelength: tuple[float, float] | None = None,
    seed: int = 0,
) -> Stars:
    """Sky-subtracted stamps of stars seen through a telescope.

    Parameters
    ----------
    telescope : Telescope
        The instrument.
    stars : int or array_like of shape (n, 2), optional
        How many stars to place at random, or their (x, y).
    snr : float or None, optional
        White noise at the SNR of Ngolè et al. (2016): the mean square of the stamps' pixels over
        the noise variance. None gives a survey's stars, with the photon noise of star and sky
        at a gain of 1, and an error map that is made from the noisy pixels.
    flux : float or (float, float), optional
        In electrons: one value, or the range of a power law with many faint stars. By default
        1e4, or 1e3 to 2e5 for a survey.
    sky : float, optional
        Electrons per pixel, for a survey.
    stamp_size : int, optional
        Width of the stamps in pixels.
    scatter : float, optional
        Star-to-star scatter that no field can predict: the rms relative error of each pixel,
        and of each star's second moments along x and along y.
    blends : float, optional
        Fraction of the stars with a companion 1 to 4 FWHM away that has 5 to 50% of their flux.
    colour, wavelength : (float, float), optional
        A range from which each star draws its own value (see `Telescope.psf`), which becomes a
        coordinate of the stars.
    seed : int, optional
        Fixes positions, fluxes and noise.

    Returns
    -------
    Stars
        The positions are windowed centroids of the noisy stamps, with the bias that such have.
        ``columns`` holds ``x_true``, ``y_true``, ``flux_true`` and ``blended``.

    Examples
    --------
    >>> from rca_astro.simulate import Telescope, simulate_stars
    >>> simulate_stars(Telescope(), 50, snr=40).stamps.shape
    (50, 21, 21)
    """
    if snr is not None and not 0 < snr < np.inf:
        raise ValueError(f"snr must be positive and finite, or None for a survey, not {snr}")
    if not (0 <= blends <= 1 and 0 <= scatter <= 0.5 and sky > 0):
        raise ValueError(
            f"blends must be 0 to 1, scatter 0 to 0.5 and sky positive, not {blends}, "
            f"{scatter} and {sky}"
        )
    if stamp_size not in range(5, limits.MAX_STAMP_SIZE + 1):
        raise ValueError(f"stamp_size must be 5 to {limits.MAX_STAMP_SIZE}, not {stamp_size}")
    rng = generator(telescope, seed)
    true = _positions(rng, telescope, stars, stamp_size)
    count = len(true)
    if flux is None:
        flux = (1e3, 2e5) if snr is None else 1e4
    fluxes = power_law(rng, count, flux, 0.4)
    spectra = draw_spectra(rng, count, colour=colour, wavelength=plain(wavelength, "nm"))
    blended = rng.permutation(count) < round(blends * count)

    # One pixel more all round, since the stamp is cut about the measured position.
    width = stamp_size + 2
    pixels = np.round(true)[:, :, None] + np.arange(width) - width // 2 - true[:, :, None]
    stretch = np.exp(rng.normal(0, scatter / 2, (count, 2, 1)))
    clean = _draw(telescope, true, pixels / stretch, spectra) / stretch.prod(1)[:, None]
    offsets, ratios = draw_companions(rng, count, telescope.fwhm)
    others = _draw(telescope, true, pixels - offsets[:, :, None], spectra, blended)
    clean[blended] += ratios[blended, None, None] * others
    clean *= fluxes[:, None, None] * rng.normal(1, scatter, clean.shape)

    if snr is None:
        noisy = rng.poisson(clean.clip(0) + sky) - float(sky)
        error = np.sqrt(sky + noisy.clip(0))
    else:
        error = np.full(clean.shape, np.sqrt(np.mean(clean[:, 1:-1, 1:-1] ** 2) / snr))
        noisy = rng.normal(clean, error)

    measured = np.round(true) + windowed_centroids(noisy, 0.8 * telescope.fwhm)
    keep = (np.round(measured) - np.round(true)).astype(int)[:, :, None] + np.arange(1, width - 1)
    cut = np.arange(count)[:, None, None], keep[:, 1, :, None], keep[:, 0, None, :]
    return Stars(
        noisy[cut],
        measured,
        error=error[cut],
        gain=1.0 if snr is None else None,
        coordinates=spectra,
        columns={
            "x_true": true[:, 0],
            "y_true": true[:, 1],
            "flux_true": fluxes,
            "blended": blended,
        },
        meta={"source": "simulation", "image_shape": list(telescope.shape)},
    )


def _positions(
    rng: np.random.Generator, telescope: Telescope, stars: Any, stamp_size: int
) -> np.ndarray:
    given = None if np.ndim(stars) == 0 else np.array(stars, float)
    if given is not None and (given.ndim != 2 or given.shape[1] != 2):
        raise ValueError(f"stars must be a count or positions of shape (n, 2), not {given.shape}")
    count = stars if given is None else len(given)
    most = min(limits.MAX_STARS, limits.MAX_STAMP_PIXELS // stamp_size**2)
    if count not in range(1, most + 1):
        raise ValueError(f"the number of stars must be 1 to {most}, not {count}")
    if given is not None:
        return given
    if min(telescope.shape) <= stamp_size:
        raise ValueError(f"stamps of {stamp_size} pixels do not fit a {telescope.shape} detector")
    edge = stamp_size / 2
    return rng.uniform(edge, np.array(telescope.shape[::-1]) - edge, (int(count), 2))


def _draw(
    telescope: Telescope,
    positions: np.ndarray,
    pixels: np.ndarray,
    spectra: Mapping[str, np.ndarray],
    which: Any = slice(None),
) -> np.ndarray:
    chosen = {name: values[which] for name, values in spectra.items()}
    return telescope.sample(*positions[which].T, *pixels[which].swapaxes(0, 1), **chosen)
