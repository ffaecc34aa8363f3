"""Fourier optics for many stars at once, on GalSim's pupils and Zernike polynomials.

Light is computed on a grid fine enough to hold all its frequencies. Jitter, the pixel response,
the shift and the decimation are then one exact matrix along each axis. The result is that of
`galsim.OpticalPSF`, without its FFT of the whole pupil plane for each star.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..numerics.arrays import phasor

NOLL = np.arange(4, 23)  # defocus to secondary spherical aberration
STRUT_ANGLE = 20.0  # degrees, so that no spike lies along a row or a column
SAMPLES_PER_CYCLE = 2.5  # of the light's highest frequency
_MASK_SAMPLES = 512  # across the mirror


@lru_cache(maxsize=8)
def _mask(obscuration: float, struts: int, strut_width: float) -> tuple[np.ndarray, np.ndarray]:
    """GalSim's pupil mask, and its axis in diameters."""
    import galsim

    aperture = galsim.Aperture(
        diam=1.0,
        lam=500.0,
        obscuration=obscuration,
        nstruts=struts,
        strut_thick=strut_width,
        strut_angle=STRUT_ANGLE * galsim.degrees,
        pupil_plane_scale=1 / _MASK_SAMPLES,
        pupil_plane_size=2.0,
    )
    inside = np.abs(aperture.u[0]) <= 0.5
    return aperture.illuminated[np.ix_(inside, inside)].astype(float), aperture.u[0][inside]


@lru_cache(maxsize=8)
def _pupil(
    obscuration: float, struts: int, strut_width: float, samples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Axis, amplitude and Zernike basis of the pupil, with `samples` steps across the mirror."""
    from galsim.zernike import zernikeBasis

    mask, fine = _mask(obscuration, struts, strut_width)
    axis = np.arange(-1, samples + 2) / samples - 0.5
    # The transpose of cubic interpolation: a sum over these nodes is then the integral over the
    # sharp mask, thin struts included, of any smooth wave.
    t = np.minimum(samples * np.abs(axis[:, None] - fine), 2)
    binning = (1 - t) * (2 - t) * np.where(t < 1, (1 + t) / 2, (3 - t) / 6)
    amplitude = binning @ mask @ binning.T / (_MASK_SAMPLES * np.sqrt(mask.sum()))
    basis = zernikeBasis(NOLL[-1], *np.meshgrid(2 * axis, 2 * axis), R_inner=obscuration)
    return axis, amplitude.astype(np.float32), basis[NOLL].astype(np.float32)


def diffract(
    pupil: tuple[float, int, float], waves: np.ndarray, resolution: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Unit-flux surface brightness (n, len(grid), len(grid)) behind a pupil.

    `pupil` is (obscuration, struts, strut width), `waves` holds (n, len(NOLL)) Zernike
    coefficients in wavelengths, and `resolution` is lambda / D in the unit of `grid`, for each
    star or, with length 1, for all.
    """
    # A sampled pupil repeats the image every `samples` lambda / D: keep the copies far away.
    samples = 16 * int(np.ceil(max(3 * grid[-1] / resolution.min(), 64) / 16))
    axis, amplitude, basis = _pupil(*pupil, samples)
    angles = (grid / resolution[:, None])[:, :, None]
    f = angles / samples
    response = np.sinc(f) ** 4 * (1 + (2 * np.pi * f) ** 2 / 6)  # of the binning in `_pupil`
    gain = 1 / (response * resolution[:, None, None] ** 0.5)
    transform = phasor(2 * np.pi * (angles * axis)) * gain.astype(np.float32)
    wave = amplitude * phasor(2 * np.pi * np.tensordot(waves.astype(np.float32), basis, 1))
    focused = transform @ wave @ transform.swapaxes(1, 2)
    return focused.real**2 + focused.imag**2


def moffat(fwhm: np.ndarray, beta: float, shear: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Unit-flux Moffat profiles (n, len(grid), len(grid)), with complex reduced shears."""
    radius = (fwhm / (2 * np.sqrt(2 ** (1 / beta) - 1)))[:, None, None]
    z, g = grid + 1j * grid[:, None], shear[:, None, None]
    squared = np.abs(z - g * z.conj()) ** 2 / ((1 - np.abs(g) ** 2) * radius**2)
    return (beta - 1) / (np.pi * radius**2) * (1 + squared) ** -beta


def aureole(fwhm: float, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """A unit halo that falls as r**-3, in pixels at (n, nx) `dx` and (n, ny) `dy`."""
    radius = fwhm / (2 * np.sqrt(2 ** (2 / 3) - 1))
    return radius / (2 * np.pi) * (radius**2 + dx[:, None] ** 2 + dy[..., None] ** 2) ** -1.5


@lru_cache(maxsize=8)
def _response(step: float, jitter: float) -> tuple[np.ndarray, np.ndarray]:
    """A table of the pixel and the jitter along one axis, cut off where the grid's aliases lie."""
    per_step, length = 256, 2**18
    f = np.fft.rfftfreq(length, 1 / per_step)  # cycles per step
    edge = 1 / SAMPLES_PER_CYCLE
    taper = np.cos(np.pi / 2 * np.clip((f - edge) / (1 - 2 * edge), 0, 1)) ** 2
    transfer = taper * np.sinc(f / step) * np.exp(-2 * (np.pi * jitter * f / step) ** 2)
    kernel = np.fft.irfft(transfer)[: length // 2] * per_step
    return np.arange(length // 2) * step / per_step, kernel


def detect(
    light: np.ndarray, grid: np.ndarray, jitter: float, dx: np.ndarray, dy: np.ndarray
) -> np.ndarray:
    """The flux in pixels centred at (n, nx) `dx` and (n, ny) `dy`; lengths are in pixels."""
    table = _response(round(grid[1] - grid[0], 12), jitter)
    columns, rows = (np.interp(np.abs(d[:, :, None] - grid), *table) for d in (dx, dy))
    return rows @ light @ columns.swapaxes(1, 2)
