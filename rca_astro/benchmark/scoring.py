"""Errors of a PSF model against a simulated telescope's truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike
from scipy import fft

from ..diagnostics.shapes import adaptive_moments, paper_errors
from ..model.field import PSFField
from ..model.sampled import fitted_shape
from ..simulate import Telescope
from .galsim_truth import GalSimTruth, Profile

#: Gives centred images (n, m, m), of any odd width and any flux, for arrays of x and y.
Model = Callable[..., np.ndarray]

MEASURES = ("pixel", "e", "size", "plain_e")
_MARGIN = 4  # pixels of truth beyond those scored, which keep a shift's ringing out


def probe_positions(telescope: Telescope | GalSimTruth, count: int = 100) -> np.ndarray:
    """Random (x, y) all over the detector, unrelated to any simulated star."""
    fractions = np.random.default_rng([telescope.seed, 2]).uniform(0.02, 0.98, (count, 2))
    return fractions * telescope.shape[::-1]


def default_radius(telescope: Telescope | GalSimTruth) -> int:
    """How far from its centre a PSF is scored, in pixels."""
    return max(8, round(2.5 * telescope.fwhm))


def crop(images: np.ndarray, half: int) -> np.ndarray:
    """The middle ``2 * half + 1`` samples of each image, with zeros where it is smaller."""
    if images.ndim != 3 or not all(n % 2 for n in images.shape[1:]):
        raise ValueError(f"a model must give images (n, ny, nx) of odd size, not {images.shape}")
    grow = [max(half - n // 2, 0) for n in images.shape[1:]]
    padded = np.pad(images, [(0, 0), *((n, n) for n in grow)])
    rows, columns = (slice(n // 2 - half, n // 2 + half + 1) for n in padded.shape[1:])
    return padded[:, rows, columns]


def align(
    images: np.ndarray,
    telescope: Telescope | GalSimTruth,
    positions: np.ndarray,
    oversampling: int,
    radius: int,
    **spectrum: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The images and the truth with one size, centre and flux, so that no convention counts.

    It is the truth that is shifted: it is band-limited and known beyond the edge, so that
    errs by only about 1e-4, and the model is scored on its own samples.
    """
    half = radius * oversampling
    images = crop(np.asarray(images, float), half)
    finer = -(-telescope.oversampling // oversampling)
    wide = telescope.psf(
        *positions.T, radius=radius + _MARGIN, oversampling=finer * oversampling, **spectrum
    )
    n, edge = wide.shape[1], _MARGIN * finer * oversampling
    keep = slice(edge, n - edge, finer)
    transform = fft.rfft2(wide)
    fx, fy = -2j * np.pi * fft.rfftfreq(n), -2j * np.pi * fft.fftfreq(n)[:, None]

    def draw(spectra: np.ndarray) -> np.ndarray:
        return fft.irfft2(spectra, (n, n))[:, keep, keep]

    truth = draw(transform)
    data = np.nan_to_num(images).reshape(len(images), -1, 1)
    for _ in range(4):
        slopes = [draw(transform * f) for f in (fx, fy)]
        design = np.stack([truth, *slopes], 1).reshape(len(truth), 3, -1)
        flux, *moves = np.linalg.solve(design @ design.swapaxes(1, 2), design @ data).swapaxes(0, 1)
        dx, dy = np.clip(moves / np.where(flux > 0, flux, np.inf), -finer, finer)[..., None]
        transform = transform * np.exp(fx * dx) * np.exp(fy * dy)
        truth = draw(transform)
    power = np.sum(images**2, (1, 2), keepdims=True)
    overlap = np.sum(images * truth, (1, 2), keepdims=True)
    return images * overlap / np.where(power > 0, power, np.inf), truth


def shape_errors(images: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """Signed errors of each image's adaptive moments: ``e1``, ``e2`` and dR^2 / R^2."""
    found, true = adaptive_moments(images), adaptive_moments(truth)
    size = (found.size / true.size) ** 2 - 1
    return {"size": size, "e1": found.e1 - true.e1, "e2": found.e2 - true.e2}


def measure(images: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The figures of `score`, for aligned images."""
    paper, errors = paper_errors(images, truth), shape_errors(images, truth)
    return {
        "pixel": paper["nmse"] ** 0.5,
        "e": float(np.mean(np.hypot(errors["e1"], errors["e2"]))),
        "size": float(np.sqrt(np.mean(errors["size"] ** 2))),
        "plain_e": paper["E_gamma"],
        "size_bias": float(np.mean(errors["size"])),
    }


def score(
    model: PSFField | Model,
    telescope: Telescope | Profile,
    positions: ArrayLike | None = None,
    *,
    radius: int | None = None,
    pixel_scale: float | u.Quantity = 1.0,
    **spectrum: Any,
) -> dict[str, float]:
    """Compare a PSF model with the truth, once centre and flux have been matched.

    Parameters
    ----------
    model : PSFField or callable
        A fitted field, or a function of arrays ``(x, y)`` that gives centred images
        (n, m, m) of odd width at the telescope's oversampling.
    telescope : `rca_astro.simulate.Telescope`, galsim.GSObject or callable
        The truth: a telescope; or your own profile, before the pixel, or a function of one
        ``(x, y)`` that gives such a profile. A callable `model` must then have 2 samples a pixel.
    positions : array_like of shape (n, 2), optional
        Where to compare; by default at 100 random positions.
    radius : int, optional
        Half-width of the square compared, in pixels: by default 8, or 2.5 FWHM if more.
    pixel_scale : float or Quantity, optional
        For your own profile: arcseconds to a pixel. By default it is in pixels.
    **spectrum
        ``colour`` or ``wavelength`` of the true PSF. A field gets those that it was fitted with.

    Returns
    -------
    dict
        ``pixel``, the rms error of the samples relative to their rms; ``e``, the mean length of
        the error in (e1, e2), and ``size`` and ``size_bias``, the rms and the mean of
        dR^2 / R^2, all from adaptive moments; ``plain_e``, as ``e`` from unweighted moments.
        A figure is NaN if any image lacks the moments for it.

    Examples
    --------
    >>> from rca_astro.benchmark import score
    >>> from rca_astro.simulate import Telescope
    >>> telescope = Telescope()
    >>> score(telescope.psf, telescope)["pixel"] < 1e-4
    True

    A method takes the `~rca_astro.Stars` and the oversampling. This one stacks the stars:

    >>> import numpy as np
    >>> from scipy.ndimage import zoom
    >>> def stack(stars, oversampling):
    ...     mean = stars.stamps.mean(0)
    ...     image = zoom(mean, ((len(mean) - 1) * oversampling + 1) / len(mean))
    ...     return lambda x, y: np.broadcast_to(image, (len(x), *image.shape))
    >>> from rca_astro.benchmark import score
    >>> from rca_astro.simulate import Telescope, simulate_stars
    >>> telescope = Telescope()
    >>> errors = score(stack(simulate_stars(telescope, 100), 2), telescope)
    >>> errors["pixel"] > 0.1
    True
    """
    if not isinstance(telescope, Telescope):
        shape = fitted_shape(model) if isinstance(model, PSFField) else None
        if shape is None and positions is None and callable(telescope):
            raise ValueError("this model knows no image to be scored over: give positions")
        scale = float(u.Quantity(pixel_scale, u.arcsec).value)
        telescope = GalSimTruth(telescope, scale, shape or (1, 1))
    points = probe_positions(telescope) if positions is None else np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"positions must have shape (n, 2), not {points.shape}")
    if isinstance(model, PSFField):
        known = {name: value for name, value in spectrum.items() if name in model.coordinates}
        images, oversampling = model.psf(*points.T, **known), model.oversampling
    else:
        images, oversampling = model(*points.T), telescope.oversampling
    radius = radius or default_radius(telescope)
    return measure(*align(images, telescope, points, oversampling, radius, **spectrum))


def score_detectors(
    fields: Mapping[str, PSFField], detectors: Mapping[str, Telescope]
) -> dict[str, float]:
    """The rms over a mosaic's detectors of each one's `score`."""
    scores = [score(fields[name], t, probe_positions(t, 25)) for name, t in detectors.items()]
    return {m: float(np.sqrt(np.mean([one[m] ** 2 for one in scores]))) for m in MEASURES}
