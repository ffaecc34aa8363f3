"""From a wavefront to the light on the detector, with derivatives (Fraunhofer, by matrix DFT).

One row of parameters describes one PSF. It starts with those of the camera, which all stars
share, and goes on with Zernike coefficients from focus on, in radians at the band's middle.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from ...numerics.arrays import phasor
from ...numerics.pupil import FOCUS, cell_centres, rebinning, turned, zernikes
from .grid import Grid

#: The log of D / lambda, the pupil's angle, the blur's variance and its two ellipticities, and
#: the inter-pixel capacitance: its mean, its difference between the axes, and that to the corners.
SCALE, ROTATION, BLUR, BLUR_PLUS, BLUR_CROSS, IPC, IPC_PLUS, IPC_CORNER = range(8)
CAMERA = 8

_MARGIN_PIXELS = 3  # pixels around a window: room for a star's offset
_MIN_CELLS = 28  # across the pupil, for polynomials up to order 10
_COARSE_SAMPLES = 96
_MIN_ASYMMETRY = 0.05  # rms change in a cell's transmission per radian, below which there is none


@dataclass(frozen=True)
class Cells:
    """The pupil on a coarse grid."""

    amplitude: np.ndarray  # (n, n), scaled so that the whole PSF has unit flux
    turning: np.ndarray  # (n, n), its derivative in the pupil's angle
    zernikes: np.ndarray  # (n_terms, n * n), at the centre of each cell's open part


class Telescope:
    """What is known beforehand. Wavelengths are in any one unit."""

    def __init__(
        self, aperture: np.ndarray, obscuration: float, resolution: float, middle: float, ipc: float
    ) -> None:
        self.aperture, self.obscuration, self.ipc = aperture, obscuration, ipc
        self.resolution = resolution  # the wavelength at which lambda / D is one pixel
        self.middle = middle  # the wavelength at which coefficients are in radians
        self.spot = middle / resolution  # lambda / D in pixels
        self.cells = lru_cache(4)(self._cells)

    def coarse(self) -> Telescope:
        """The same with fewer samples of the aperture, which is then quicker to turn."""
        cells = rebinning(len(self.aperture), _COARSE_SAMPLES)
        aperture = cells @ self.aperture @ cells.T
        return Telescope(aperture, self.obscuration, self.resolution, self.middle, self.ipc)

    @property
    def is_round(self) -> bool:
        """Whether turning the pupil changes nothing."""
        return not self.cells(0.0, _MIN_CELLS, 1).turning.any()

    def _cells(self, angle: float, count: int, terms: int) -> Cells:
        fine = turned(self.aperture, angle)
        axis, average = cell_centres(len(fine)), rebinning(len(fine), count)
        across = average @ fine
        amplitude = across @ average.T
        lit = amplitude > 1e-6
        x, y = (
            np.divide(moment, amplitude, out=np.zeros_like(amplitude), where=lit)
            for moment in (across * axis @ average.T, average * axis @ fine @ average.T)
        )
        down, right = (g[1:-1, 1:-1] for g in np.gradient(np.pad(fine, 1), 2 / len(fine)))
        turning = average @ (axis[:, None] * right - axis * down) @ average.T
        turning *= turning.std() > _MIN_ASYMMETRY * count / _MIN_CELLS
        norm = np.sqrt(amplitude.sum())
        basis = zernikes(FOCUS - 1 + terms, x.ravel(), y.ravel(), self.obscuration)[FOCUS - 1 :]
        return Cells(*(a.astype(np.float32) for a in (amplitude / norm, turning / norm, basis)))


@dataclass(frozen=True)
class Detail:
    """How finely to draw."""

    wavelengths: np.ndarray
    window: int  # pixels across
    #: A sampled pupil repeats the PSF; this is the distance to the next one, in windows.
    period: float


class Imager:
    """Draws PSFs with one set of the camera's parameters, as amplitudes on `grid`."""

    def __init__(self, telescope: Telescope, detail: Detail, parameters: np.ndarray) -> None:
        cutoffs = telescope.resolution / detail.wavelengths  # cycles a pixel
        width = detail.window + 2 * _MARGIN_PIXELS
        self.grid = grid = Grid(width, fft.next_fast_len(int(2 * cutoffs.max() * width) + 1, True))
        count = 4 * int(np.ceil(max(detail.period * width * cutoffs.max(), _MIN_CELLS) / 4))
        self.cells = telescope.cells(float(parameters[ROTATION]), count, len(parameters) - CAMERA)
        self.wavenumbers = (telescope.middle / detail.wavelengths).astype(np.float32)

        cutoffs = cutoffs[:, None, None] * np.exp(parameters[SCALE])
        angles = cutoffs * grid.axis[:, None]  # in lambda / D
        # Averaging the pupil over cells dims the far field by this sinc, which is undone
        gain = np.sqrt(cutoffs / count) / np.sinc(angles / count)
        # The sign is a convention, here that of GalSim
        self.dft = (gain * np.exp(1j * np.pi * angles * cell_centres(count))).astype(np.complex64)
        self.transfer, self.transfer_slopes = _detector(grid, parameters, telescope.ipc)

    def _phase(self, parameters: np.ndarray) -> np.ndarray:
        phase = parameters[:, CAMERA:].astype(np.float32) @ self.cells.zernikes
        return phase.reshape(-1, *self.cells.amplitude.shape)

    def _propagate(self, node: int, pupils: np.ndarray) -> np.ndarray:
        dft = self.dft[node]
        return dft @ (pupils.reshape(-1, dft.shape[1]) @ dft.T).reshape(len(pupils), -1, len(dft))

    def fields(self, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """At each wavelength, the phase factors in the pupil and the fields on the detector."""
        phase = self._phase(parameters)
        waves = [phasor(k * phase) for k in self.wavenumbers]
        return [(w, self._propagate(i, w * self.cells.amplitude)) for i, w in enumerate(waves)]

    def light(self, fields: list[tuple[np.ndarray, np.ndarray]], shares: np.ndarray) -> np.ndarray:
        """Intensities before the detector, for spectra of (n, n_wavelengths) `shares`."""
        weights = shares.T.astype(np.float32)[..., None, None]
        parts = (w * (f.real**2 + f.imag**2) for w, (_, f) in zip(weights, fields, strict=True))
        return np.asarray(sum(parts))

    def detect(self, light: np.ndarray) -> np.ndarray:
        """The amplitudes of what pixels record of that `light`."""
        return self.grid.transform(light) * self.transfer

    def draw(self, parameters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The amplitudes of unit stars."""
        return self.detect(self.light(self.fields(parameters), shares))

    def monochromatic(self, parameters: np.ndarray) -> np.ndarray:
        """(n, n_wavelengths, ...) amplitudes of unit stars at each wavelength alone."""
        fields = self.fields(parameters)
        return self.detect(np.stack([f.real**2 + f.imag**2 for _, f in fields], 1))

    def derivatives(self, parameters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(n_parameters, ...) derivatives of one star's amplitudes: the tied components."""
        cells, fields = self.cells, self.fields(parameters[None])
        terms = cells.zernikes.reshape(-1, *cells.amplitude.shape)
        changes = np.concatenate([cells.turning[None], terms * cells.amplitude])
        slopes = np.zeros((len(changes), self.grid.samples, self.grid.samples), np.float32)
        for node, (wave, field) in enumerate(fields):
            moved = self._propagate(node, changes * wave)
            moved *= field.conj() * np.float32(2 * shares[node])
            slopes[0] += moved[0].real
            slopes[1:] -= self.wavenumbers[node] * moved[1:].imag
        light = self.light(fields, shares[None])
        optical = self.detect(np.concatenate([self.grid.stretch(light), slopes]))
        blurred = self.grid.transform(light) * self.transfer_slopes
        return np.concatenate([optical[:BLUR], blurred, optical[BLUR:]])

    def adjoint(
        self, fields: list[tuple[np.ndarray, np.ndarray]], shares: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """(n, n_parameters) gradients of ``sum(gradient * amplitudes).real``, star by star."""
        cells, count = self.cells, len(gradient)
        light = self.light(fields, shares)
        in_light = self.grid.transform_adjoint(gradient * self.transfer)
        in_phase, in_amplitude = np.zeros((2, count, *cells.amplitude.shape), np.float32)
        for node, (wave, field) in enumerate(fields):
            dft = self.dft[node]
            source = field.conj() * (in_light * (2 * shares[:, node, None, None]).astype("f4"))
            back = wave * (
                dft.T @ (source.reshape(-1, len(dft)) @ dft).reshape(count, len(dft), -1)
            )
            in_phase -= self.wavenumbers[node] * back.imag
            in_amplitude += back.real
        in_transfer = (gradient * self.grid.transform(light)).real
        return np.column_stack(
            [
                np.sum(in_light * self.grid.stretch(light), (1, 2)),
                np.tensordot(in_amplitude, cells.turning),
                np.tensordot(in_transfer, self.transfer_slopes, ((1, 2), (1, 2))),
                (in_phase * cells.amplitude).reshape(count, -1) @ cells.zernikes.T,
            ]
        )


def _detector(grid: Grid, parameters: np.ndarray, ipc: float) -> tuple[np.ndarray, np.ndarray]:
    """The transfer function of pixel, blur and capacitance, and its slopes from `BLUR` on."""
    fx, fy = np.meshgrid(grid.fx, grid.fy)
    spreads = -2 * np.pi**2 * np.array([fx**2 + fy**2, fx**2 - fy**2, 2 * fx * fy])
    cx, cy = np.cos(2 * np.pi * fx), np.cos(2 * np.pi * fy)
    leaks = 2 * np.array([cx + cy - 2, cx - cy, 2 * (cx * cy - 1)])
    blurred = np.sinc(fx) * np.sinc(fy) * np.exp(np.tensordot(parameters[BLUR:IPC], spreads, 1))
    transfer = blurred * (1 + np.tensordot(parameters[IPC:CAMERA] + np.r_[ipc, 0, 0], leaks, 1))
    slopes = np.concatenate([transfer * spreads, blurred * leaks])
    return transfer.astype(np.float32), slopes.astype(np.float32)
