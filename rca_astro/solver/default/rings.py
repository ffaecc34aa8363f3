"""Band-limited images as sums of circular harmonics, and the ring wavelets built on them.

A PSF and its changes are nearly round and have few angular orders (defocus 0, coma 1,
astigmatism 2, trefoil 3), so they are far sparser in ring wavelets than in starlets.
"""

from __future__ import annotations

import numpy as np
from numpy import fft
from scipy import special
from scipy.interpolate import CubicHermiteSpline

from ...numerics.arrays import flush_to_zero
from ...numerics.sampling import pixel_kernel

MAX_ORDERS = 64  # enough for diffraction spikes across a stamp
_ORDERS_PER_RADIAN = 0.7  # of phase at the rim; higher orders live only in the corners
_RINGS_PER_CYCLE = 4  # at the band limit: twice the Nyquist rate, as products must be summed
_ATOM_SPACING = 1.7  # rings between the atoms of a scale of 1, so that neighbours overlap
_FACTOR_STEP = 0.25  # a finer one would leave the sampling matrices too many distinct lags
_MARGIN_PIXELS = 2  # pixels beyond the stamp: room for offsets and the sampling kernel
#: Band limits of the wavelet scales, as fractions of the basis' own.
SCALES = np.array([1.15, 0.95, 0.78, 0.6, 0.35, 0.15])
#: Coarser scales have an exponential spectrum, and so the r^-3 wings of diffraction.
_MAX_HALO_SCALE = 0.5
_BESSEL_STEP = 0.125  # radians: cubic pieces of this length are right to a millionth


def _bessel_splines(count: int, largest: float) -> list[CubicHermiteSpline]:
    """J_m on [0, largest] for the first `count` m, which are many times faster than `special.jv`.

    Their values are the Fourier series of a plane wave.
    """
    x = np.arange(0, largest + 1, _BESSEL_STEP)
    angles = 32 * ((int(largest) + count + 40) // 32 + 1)  # a length that is quick to transform
    phase = np.outer(x, np.sin(2 * np.pi * np.arange(angles) / angles))
    series = fft.rfft(np.sqrt(2) * np.sin(phase + np.pi / 4)) / angles  # cosine plus sine
    values = (series.real - series.imag).T  # the even orders and the odd ones
    below = np.r_[-values[1:2], values]
    return [CubicHermiteSpline(x, values[m], (below[m] - values[m + 1]) / 2) for m in range(count)]


def _pixel_filter(samples: int, factor: float) -> np.ndarray:
    """The matrix that averages a fine image over one pixel along an axis."""
    lags = np.subtract.outer(np.arange(samples), np.arange(samples))
    return pixel_kernel(np.arange(samples), factor)[np.abs(lags)]


class RingBasis:
    """Fourier-Bessel functions on a disc, averaged over the pixel and drawn on a fine grid.

    Coefficients have shape (n_images, orders, 2, n_radial): a cosine and a sine for each order.
    """

    def __init__(self, stamp_shape: tuple[int, ...], band: float, pixel: bool = True) -> None:
        self.band = band  # cycles per pixel
        #: Samples in a pixel. The cost grows as its square, so it is no more than the band needs.
        self.factor = max(float(np.ceil(2 * band / _FACTOR_STEP - 1e-9)) * _FACTOR_STEP, 1.0)
        self.size = self.samples_across(max(stamp_shape))
        self.radius = np.hypot(*np.array(stamp_shape) // 2) + _MARGIN_PIXELS
        rim_phase = 2 * np.pi * band * self.radius
        self.orders = int(min(MAX_ORDERS, max(_ORDERS_PER_RADIAN * rim_phase, 4)))
        ring_width = 1 / _RINGS_PER_CYCLE / band
        self.rings = np.arange(ring_width / 2, self.radius, ring_width)

        radii = self._tabulate_angles()
        self._tabulate_radial_functions(radii, rim_phase, ring_width)
        averaging = _pixel_filter(self.size, self.factor) if pixel else np.eye(self.size)
        self._pixel = flush_to_zero(averaging).astype(np.float32)
        self._pixel_profiles = self._profiles * (self._pixel_response() if pixel else 1)
        self._known_wavelets: dict[bool, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        dy, dx = (np.arange(n) - n // 2 for n in stamp_shape)
        self._ring_shares = self._share_among_rings(np.hypot(dx, dy[:, None]).ravel(), dx, dy)

    def samples_across(self, pixels: int) -> int:
        """The odd side of the fine images that stamps of so many `pixels` a side are drawn from."""
        return 2 * int(np.ceil(self.factor * (pixels // 2 + _MARGIN_PIXELS))) + 1

    def _tabulate_angles(self) -> np.ndarray:
        """Tabulate every order's cosine and sine on the grid, and give its radii in pixels.

        One eighth of the grid has all the radii, so samples are filed by which of its eight mirror
        images they lie in, and by their point in it. A wave there mixes the two in the first.
        """
        y, x = (np.indices((self.size,) * 2) - self.size // 2).reshape(2, -1)
        far, near = np.maximum(abs(x), abs(y)), np.minimum(abs(x), abs(y))
        mirror = 4 * (abs(y) > abs(x)) + 2 * (y < 0) + (x < 0)
        first_x, first_y = np.tril_indices(self.size // 2 + 1)
        self._place = mirror * len(first_x) + far * (far + 1) // 2 + near
        order = np.arange(self.orders)[:, None]
        waves = np.exp(1j * order * np.arctan2(first_y, first_x)) / np.sqrt(np.pi)
        waves[0] /= np.sqrt(2)
        #: (orders, 2, n_points) cosines and sines in the first eighth.
        self._waves = flush_to_zero(np.stack([waves.real, waves.imag], 1)).astype(np.float32)
        # An angle t there is (quarter turns) * pi / 2 + sense * t in each mirror image.
        quarters, sense = np.array([(0, 2, 0, 2, 1, 1, 3, 3), (1, -1, -1, 1, -1, 1, 1, -1)])
        turn = 1j ** (order * quarters % 4)
        mixing = [[turn.real, -sense * turn.imag], [turn.imag, sense * turn.real]]
        #: (8, orders, 2, 2): each mirror image's cosine and sine, from those two.
        self._mirrors = np.ascontiguousarray(np.transpose(mixing, (3, 2, 0, 1)), np.float32)
        return np.hypot(first_x, first_y) / self.factor

    def _tabulate_radial_functions(
        self, radii: np.ndarray, rim_phase: float, ring_width: float
    ) -> None:
        """The Bessel functions within the band that vanish at the rim, at `radii` and the rings."""
        count = int(rim_phase / np.pi + 0.25)  # zeros of J_0, which has the most
        self.frequency = np.full((self.orders, count), np.inf)
        self._radial = np.zeros((self.orders, count, len(radii)), np.float32)
        profiles = np.zeros((self.orders, count, len(self.rings)))
        for m, bessel in enumerate(_bessel_splines(self.orders, rim_phase)):
            zeros = special.jn_zeros(m, count)
            zeros = zeros[zeros < rim_phase, None]
            norm = np.sqrt(2) / (self.radius * np.abs(bessel(zeros, 1)))
            self.frequency[m, : len(zeros)] = zeros[:, 0] / (2 * np.pi * self.radius)
            self._radial[m, : len(zeros)] = norm * bessel(zeros * (radii / self.radius).clip(0, 1))
            profiles[m, : len(zeros)] = norm * bessel(zeros * self.rings / self.radius)
        self._radial = flush_to_zero(self._radial)
        self._profiles = profiles * np.sqrt(self.rings * ring_width)

    def _pixel_response(self) -> np.ndarray:
        """(orders, n_radial, 1): the rms, over directions, that a square pixel passes of each."""
        f = np.minimum(self.frequency, self.band)[..., None]
        around = np.pi / 4 * (np.arange(4) + 0.5) / 4
        power = np.mean((np.sinc(f * np.cos(around)) * np.sinc(f * np.sin(around))) ** 2, -1)
        return np.sqrt(power)[..., None]

    def _share_among_rings(self, radii: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """(n_pixels, n_rings): a stamp's mean around each ring, counting 0 outside the stamp."""
        shares = np.exp(-2 * (radii[:, None] - self.rings) ** 2) + 1e-300
        around = 2 * np.pi * np.arange(256)[:, None] / 256
        inside = (np.abs(self.rings * np.cos(around) - dx.mean()) < len(dx) / 2) & (
            np.abs(self.rings * np.sin(around) - dy.mean()) < len(dy) / 2
        )
        return shares / shares.sum(0) * inside.mean(0)

    def zeros(self, count: int) -> np.ndarray:
        """Coefficients of `count` blank images."""
        return np.zeros((count, self.orders, 2, self.frequency.shape[1]))

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """(n_images, size, size) images; the orders after those given count as zero."""
        return self._pixel @ self.unaveraged(coefficients) @ self._pixel

    def unaveraged(self, coefficients: np.ndarray) -> np.ndarray:
        """The same images before they are averaged over the pixel."""
        count, orders, _, radial = coefficients.shape
        by_order = coefficients.transpose(1, 2, 0, 3).astype(np.float32, order="C")
        profiles = by_order.reshape(orders, 2 * count, radial) @ self._radial[:orders]
        terms = profiles.reshape(orders, 2, 1, count, -1) * self._waves[:orders, None, :, None]
        values = self._mirrors[:, :orders].reshape(8, -1) @ terms.reshape(4 * orders, -1)
        return self._on_grid(values.reshape(8, count, -1).swapaxes(0, 1))

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """Images from their (n_images, 8, n_points) values."""
        images = values.reshape(len(values), -1).take(self._place, 1)
        return images.reshape(-1, self.size, self.size)

    def harmonics(self, orders: np.ndarray, phases: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """`synthesise`, for images of one order and phase each, with (n, n_radial) `shapes`."""
        profiles = shapes[:, None].astype(np.float32) @ self._radial[orders]
        values = self._mirrors[:, orders, phases].swapaxes(0, 1) @ (profiles * self._waves[orders])
        return self._pixel @ self._on_grid(values) @ self._pixel

    def analyse(self, images: np.ndarray, orders: int) -> np.ndarray:
        """The adjoint of `synthesise`, for the first `orders` orders."""
        count = len(images)
        values = np.zeros((count, 8 * self._waves.shape[2]), np.float32)
        values[:, self._place] = (self._pixel @ images @ self._pixel).reshape(count, -1)
        values = values.reshape(count, 8, -1).swapaxes(0, 1).reshape(8, -1)
        terms = self._mirrors[:, :orders].reshape(8, -1).T @ values
        terms = terms.reshape(orders, 2, 2, count, -1)
        terms *= self._waves[:orders, None, :, None]
        profiles = terms[:, :, 0] + terms[:, :, 1]
        by_order = profiles.reshape(orders, 2 * count, -1) @ self._radial[:orders].mT
        return by_order.reshape(orders, 2, count, -1).transpose(2, 0, 1, 3).astype(float)

    def curvature(self, weight: np.ndarray, orders: int) -> np.ndarray:
        """(orders, n_radial, n_radial) Hessian of least squares with these pixel weights.

        It is exact for round weights and stars at every sub-pixel phase, which is near enough
        to propagate the noise and to precondition.
        """
        profiles = self._pixel_profiles[:orders]
        return (profiles * (weight.ravel() @ self._ring_shares)) @ profiles.mT

    def wavelets(self, smooth: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_wavelets`, made once for every prior on this basis."""
        if smooth not in self._known_wavelets:
            self._known_wavelets[smooth] = self._wavelets(smooth)
        return self._known_wavelets[smooth]

    def _wavelets(self, smooth: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Atoms (orders, n_radial, n_atoms), and each one's scale index and radius in pixels.

        An atom is one ring of one order, blurred to the band limit of its scale.
        """
        atoms, scales, radii = [], [], []
        for index, scale in enumerate(SCALES if smooth else [1.0]):
            stride = max(round(_ATOM_SPACING / scale), 2)
            rings = slice(stride // 2 - 1, None, stride)
            u = np.minimum(self.frequency / (scale * self.band), 1)[..., None]
            taper = (1 - u**2) ** 2 if smooth else 1
            if scale < _MAX_HALO_SCALE:
                taper = 1.5 * np.exp(-3 * self.frequency / (scale * self.band))[..., None]
            atoms.append(taper * self._profiles[..., rings] * np.sqrt(stride))
            radii.append(self.rings[rings])
            scales.append(np.full(len(radii[-1]), index))
        return np.concatenate(atoms, -1), np.concatenate(scales), np.concatenate(radii)
