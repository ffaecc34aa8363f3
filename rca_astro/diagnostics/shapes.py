"""Ellipticity and size of PSF images, and the errors between two sets of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Shapes", "adaptive_moments", "paper_errors", "plain_moments"]


class Shapes(NamedTuple):
    """Second moments of images, one value an image.

    Attributes
    ----------
    e1, e2 : ndarray
        Distortion as GalSim defines it: ``e1`` is positive along x (the columns), and ``e2`` along
        the diagonal x = y. Ngolè et al. take the row index first, which flips the sign of ``e1``.
    size : ndarray
        The rms radius R in detector pixels: ``sqrt(2) * sigma`` for a round Gaussian.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.diagnostics.shapes import plain_moments
    >>> e1, e2, size = plain_moments(np.ones((1, 3)))
    >>> float(e1)
    1.0
    """

    e1: np.ndarray
    e2: np.ndarray
    size: np.ndarray


def _as_images(images: ArrayLike, oversampling: float) -> np.ndarray:
    array = np.asarray(images, dtype=float)
    if array.ndim < 2:
        raise ValueError(f"images must have shape (..., ny, nx), not {array.shape}")
    if not oversampling > 0:
        raise ValueError(f"oversampling must be positive, not {oversampling}")
    return array


def plain_moments(images: ArrayLike, oversampling: float = 1) -> Shapes:
    """Unweighted moments, the measure of Ngolè et al. (2016).

    They weigh the wings heavily, so they depend on the size of the image and on its noise.

    Parameters
    ----------
    images : array_like, shape (..., ny, nx)
        PSF images.
    oversampling : float, optional
        Samples per detector pixel.

    Returns
    -------
    Shapes
        Arrays of shape (...). NaN where the flux or the squared size is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.diagnostics.shapes import plain_moments
    >>> y, x = np.mgrid[-20:21, -20:21]
    >>> shapes = plain_moments(np.exp(-(x**2 / 18 + y**2 / 8)), oversampling=2)
    >>> print(f"{shapes.e1:.3f} {shapes.size:.3f}")
    0.385 1.803
    """
    array = _as_images(images, oversampling)
    y, x = (np.arange(n) / oversampling for n in array.shape[-2:])
    columns, rows = array.sum(-2), array.sum(-1)
    flux = rows.sum(-1)
    flux = np.where(flux > 0, flux, np.nan)
    dx, dy = x - (columns @ x / flux)[..., None], y - (rows @ y / flux)[..., None]
    xx, yy = (columns * dx**2).sum(-1) / flux, (rows * dy**2).sum(-1) / flux
    xy = np.einsum("...i,...ij,...j->...", dy, array, dx) / flux
    trace = np.where(xx + yy > 0, xx + yy, np.nan)
    return Shapes((xx - yy) / trace, 2 * xy / trace, np.sqrt(trace))


def adaptive_moments(images: ArrayLike, oversampling: float = 1) -> Shapes:
    """GalSim's adaptive moments: those of the elliptical Gaussian that fits best.

    Pass oversampled images. Below a FWHM of about three samples the result depends on the
    sub-pixel phase, and below two it often fails.

    Parameters
    ----------
    images : array_like, shape (..., ny, nx)
        PSF images, each centred to within a few samples.
    oversampling : float, optional
        Samples per detector pixel.

    Returns
    -------
    Shapes
        Arrays of shape (...), with ``size`` equal to ``sqrt(2) * moments_sigma`` in detector
        pixels. NaN where GalSim finds no solution.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.diagnostics.shapes import adaptive_moments
    >>> y, x = np.mgrid[-20:21, -20:21]
    >>> shapes = adaptive_moments(np.exp(-(x**2 / 18 + y**2 / 8)), oversampling=2)
    >>> print(f"{shapes.e1:.3f} {shapes.size:.3f}")
    0.385 1.732
    """
    import galsim

    array = _as_images(images, oversampling)
    found = np.full((3, *array.shape[:-2]), np.nan)
    for index in np.ndindex(array.shape[:-2]):
        image = array[index]
        if not (np.isfinite(image).all() and image.max() > 0):
            continue
        image = np.ascontiguousarray(image / image.max())
        # A Gaussian has 2 pi ln(2) sigma^2 samples above half its peak.
        guess = max(np.sqrt(np.count_nonzero(image > 0.5) / (2 * np.pi * np.log(2))), 1.0)
        fit = galsim.Image(image, scale=1).FindAdaptiveMom(guess_sig=guess, strict=False)
        if fit.moments_status == 0:
            size = np.sqrt(2) * fit.moments_sigma / oversampling
            found[(slice(None), *index)] = fit.observed_shape.e1, fit.observed_shape.e2, size
    return Shapes(*found)


def round_size_squared(psfs: np.ndarray, oversampling: int) -> np.ndarray:
    """R^2 in pixels of (n, ny, nx) centred `psfs`, by adaptive moments in a round window.

    Unlike `adaptive_moments` it is smooth in the pixels, and has a value however narrow they are.
    """
    y2, x2 = ((np.arange(n) - n // 2) ** 2.0 for n in psfs.shape[1:])
    size = psfs.sum((1, 2), dtype=float) / psfs.max((1, 2)) / np.pi
    for _ in range(12):
        window = np.maximum(size, 2.0)[:, None]  # a sigma under one sample would collapse
        weighted = psfs * np.exp(-y2 / window)[:, :, None] * np.exp(-x2 / window)[:, None]
        seen = (weighted.sum(2) @ y2 + weighted.sum(1) @ x2) / weighted.sum((1, 2))
        # Exact for a Gaussian, whose inverse R^2 adds to the window's.
        share = (seen / window[:, 0]).clip(0.01, 0.99)
        size = window[:, 0] * share / (1 - share)
    return size / oversampling**2


def paper_errors(images: ArrayLike, truth: ArrayLike, oversampling: float = 1) -> dict[str, float]:
    """The five quality measures of Ngolè et al. (2016), from unweighted moments.

    Parameters
    ----------
    images, truth : array_like, shape (n, ny, nx)
        Estimated and true PSFs, with the same centre and flux.
    oversampling : float, optional
        Samples per detector pixel.

    Returns
    -------
    dict
        ``E_gamma``, the mean length of the error in (e1, e2); ``B_gamma``, the nuclear norm of
        the 2 x n matrix of those errors; ``E_S`` and ``sigma_S``, the mean absolute error of the
        size and the error's standard deviation, in detector pixels; ``nmse``, the mean of each
        image's squared error divided by its squared norm. The first four are NaN if an image has
        no moments.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.diagnostics.shapes import paper_errors
    >>> truth = np.ones((4, 5, 5))
    >>> round(paper_errors(1.1 * truth, truth)["nmse"], 6)
    0.01
    """
    found, true = _as_images(images, oversampling), _as_images(truth, oversampling)
    if found.shape != true.shape or found.ndim != 3:
        raise ValueError(
            f"images and truth must share one shape (n, ny, nx), not {found.shape} and {true.shape}"
        )
    errors = np.subtract(plain_moments(found, oversampling), plain_moments(true, oversampling))
    gamma, size = errors[:2], errors[2]
    return {
        "E_gamma": float(np.hypot(*gamma).mean()),
        "B_gamma": float(np.linalg.norm(gamma, "nuc")) if np.isfinite(gamma).all() else np.nan,
        "E_S": float(np.abs(size).mean()),
        "sigma_S": float(size.std()),
        "nmse": float(np.mean(((found - true) ** 2).sum((1, 2)) / (true**2).sum((1, 2)))),
    }
