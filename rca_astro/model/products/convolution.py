"""A whole image brought to a target PSF, with a kernel that varies across it.

The kernels on a grid are split into their mean and a few modes of zero sum. Each pixel's light is
then spread by the kernel of its own place: the image is weighted by a mode's amplitude before it is
convolved with that mode, so no flux is made or lost, and there are no tiles to leave seams.
"""

from __future__ import annotations

import warnings
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.interpolate import make_interp_spline

from ...conventions import MIN_FILL_VALUE
from ...exceptions import RCAWarning
from ...messages import get_logger
from ...progress import progress
from ..sampled import fitted_shape
from .drawing import FinePSF
from .matching import Match, match, warn_if_poor
from .targets import Target

if TYPE_CHECKING:
    from astropy.nddata import NDData

    from ..field import PSFField

logger = get_logger(__name__)

_GRIDS = (3, 5, 9, 17, 33)  # kernels a side; each grid holds the one before
_TOLERANCE = 0.002  # of the matched PSF, in rms: well under the error of a fitted model
#: Each grid errs at least so many times less than the one before, which it tests.
_GRID_ERROR_RATIO = 4
_MAX_GRID_ERROR = 0.02  # an error that is worth a warning, if the finest grid leaves it
_STRIP_PIXELS = 2**22  # convolved at once, which bounds the memory


def _spline(count: int, places: np.ndarray) -> np.ndarray:
    """(len(places), count) weights of equally spaced nodes, at `places` between 0 and 1."""
    return make_interp_spline(np.linspace(0, 1, count), np.eye(count), min(count - 1, 3))(places)


class KernelGrid:
    """Kernels on a grid over an image, fine enough for a spline to follow them."""

    def __init__(
        self, field: PSFField, target: Target, shape: tuple[int, ...], options: dict[str, Any]
    ) -> None:
        middle = (shape[1] - 1) / 2, (shape[0] - 1) / 2
        central = match(field, target, *middle, **options)
        options = options | {"size": central.kernel.shape}
        found: dict[tuple[float, float], Match] = {(0.5, 0.5): central}
        self._psf = FinePSF.at(field, *middle)
        self._scale = np.linalg.norm(self.effect(central.kernel))

        def kernels_on(count: int) -> np.ndarray:
            nodes = list(product(np.linspace(0, 1, count).tolist(), repeat=2))
            for up, across in progress([node for node in nodes if node not in found], "Kernels"):
                x, y = across * (shape[1] - 1), up * (shape[0] - 1)
                found[up, across] = match(field, target, x, y, **options)
            return np.reshape([found[node].kernel for node in nodes], (count, count, -1))

        self.shape = central.kernel.shape
        self.kernels = kernels_on(_GRIDS[0])
        for count in _GRIDS[1:]:
            weights = _spline(len(self.kernels), np.linspace(0, 1, count))
            predicted = np.einsum("ai,bj,ijk->abk", weights, weights, self.kernels, optimize=True)
            self.kernels = kernels_on(count)
            miss = self._misses(predicted - self.kernels).max()
            if miss < _GRID_ERROR_RATIO * _TOLERANCE:
                break
        if miss > _MAX_GRID_ERROR:
            warnings.warn(
                f"the PSF changes abruptly, as at a seam, and the kernels do not follow: within "
                f"{2 * max(shape) // count} pixels of such a place the match errs by up to "
                f"{miss:.0%}; there, use matching_kernel on a cutout",
                RCAWarning,
                stacklevel=4,
            )
        self.error = max(one.error for one in found.values())

    def effect(self, kernels: np.ndarray) -> np.ndarray:
        """The spectra of a star after (..., ny, nx) `kernels`: a kernel's noise shows only so."""
        dy, dx = (np.arange(n) - n // 2 for n in kernels.shape[-2:])
        return fft.fft2(kernels) * fft.fft2(self._psf.on_grid(dx, dy))

    def _misses(self, differences: np.ndarray) -> np.ndarray:
        effects = self.effect(differences.reshape(-1, *self.shape))
        return np.linalg.norm(effects, axis=(1, 2)) / self._scale

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """(n, ny, nx) kernels, the mean first, and (n, count, count) amplitudes at the nodes."""
        count = len(self.kernels)
        flat = self.kernels.reshape(count**2, -1)
        changes = flat - flat.mean(0)
        effects = self.effect(changes.reshape(-1, *self.shape)).reshape(count**2, -1) / self._scale
        amplitudes, strengths, _ = np.linalg.svd(np.c_[effects.real, effects.imag], False)
        # For each number of modes, the error that the others would mend at the worst node.
        left_out = np.sqrt(np.cumsum((amplitudes * strengths)[:, ::-1] ** 2, 1).max(0))
        amplitudes = amplitudes[:, : np.count_nonzero(left_out > _TOLERANCE)].T
        kernels = np.r_[[flat.mean(0)], amplitudes @ changes].reshape(-1, *self.shape)
        return kernels, np.r_[np.ones((1, count**2)), amplitudes].reshape(-1, count, count)


def convolve(image: np.ndarray, kernels: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Spread each pixel by its own sum of `kernels`. The edges mirror the light back."""
    (ny, nx), (ky, kx) = image.shape, kernels.shape[1:]
    down, across = (_spline(amplitudes.shape[1], np.linspace(0, 1, n)) for n in (ny, nx))
    rows = min(max(_STRIP_PIXELS // nx, 4 * ky), ny)
    padded = fft.next_fast_len(rows + ky - 1, True), fft.next_fast_len(nx + kx - 1, True)
    full = np.zeros((ny + ky - 1, nx + kx - 1))
    for start in progress(range(0, ny, rows), "Convolving"):
        strip, spectrum = image[start : start + rows], 0
        for kernel, nodes in zip(kernels, amplitudes, strict=True):
            weighted = strip * (down[start : start + rows] @ nodes @ across.T)
            spectrum = spectrum + fft.rfft2(weighted, padded) * fft.rfft2(kernel, padded)
        height = len(strip) + ky - 1
        full[start : start + height] += fft.irfft2(spectrum, padded)[:height, : nx + kx - 1]
    return _mirror_back(_mirror_back(full, ky // 2).T, kx // 2).T


def _mirror_back(full: np.ndarray, margin: int) -> np.ndarray:
    """`full` less `margin` rows at each end, whose light is added to their mirror images."""
    inner = full[margin : len(full) - margin]
    mirrored = np.pad(np.arange(len(inner)), margin, mode="symmetric")
    outside = np.r_[:margin, len(full) - margin : len(full)]
    np.add.at(inner, mirrored[outside], full[outside])
    return inner


def _fill(values: np.ndarray, bad: np.ndarray) -> None:
    """Give each bad pixel the mean of its good neighbours, or 0 if it has none."""
    values[bad] = 0
    share = ndimage.uniform_filter((~bad).astype(np.float32), 3)[bad]
    values[bad] = ndimage.uniform_filter(values, 3)[bad] / np.maximum(share, 0.1)


def match_image(
    field: PSFField, image: ArrayLike | NDData, target: Target, **options: Any
) -> np.ndarray:
    """Do the work of `PSFField.match_image`."""
    pixels = image if isinstance(image, np.ndarray) else getattr(image, "data", image)
    pixels = getattr(pixels, "array", pixels)  # of a galsim.Image
    if np.ndim(pixels) != 2 or np.asarray(pixels).dtype.kind not in "iuf":
        raise ValueError(
            f"the image must be a 2-D array of numbers, not a {type(image).__name__} of shape "
            f"{np.shape(pixels)}; from a file, read it with astropy.io.fits.getdata"
        )
    values = np.array(pixels, float)
    fitted = fitted_shape(field)
    if fitted is not None and fitted != values.shape:
        raise ValueError(
            f"the image has shape {values.shape}, but the PSF was fitted to one of "
            f"{fitted}: match the whole image, and cut it afterwards"
        )
    bad = ~(abs(values) < MIN_FILL_VALUE)
    bad = bad if bad.mean() < 0.9 else ~np.isfinite(values)  # such are its true values
    if (mask := getattr(image, "mask", None)) is not None:
        bad |= np.asarray(mask, bool)
    if bad.all():
        raise ValueError("the image has no usable pixel: all are masked or NaN")

    grid = KernelGrid(field, target, values.shape, {"wings": True} | options)
    warn_if_poor(grid.error)
    kernels, amplitudes = grid.modes()
    logger.info("Matching with %d kernels in %d modes", amplitudes[0].size, len(kernels))
    # Kernels that vary would shuffle the sky's light too, and leave a pattern in it.
    sky = np.median(values[~bad][:: max(values.size // 10**6, 1)])
    values -= sky
    if bad.any():
        _fill(values, bad)
    matched = convolve(values, kernels, amplitudes) + sky
    matched[bad] = np.nan
    matched = matched.astype(np.result_type(np.asarray(pixels).dtype.type, np.float32))
    if unit := getattr(image, "unit", None):
        return matched << u.Unit(unit)
    return np.ma.masked_array(matched, bad) if np.ma.isMaskedArray(image) else matched
