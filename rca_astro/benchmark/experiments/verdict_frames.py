"""Small frames of Moffat stars: ordinary ones, and ones made to mislead a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...conventions import FWHM_PER_SIGMA

#: A function of the position, with x and y as fractions of the frame's side.
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]
Generator = np.random.Generator

_BETA = 3.5
_REACH = 6  # FWHM out to which a source is drawn


def moffat(dx: np.ndarray, dy: np.ndarray, fwhm: float, e: complex = 0) -> np.ndarray:
    """A Moffat profile with a peak of 1 and the distortion `e`. It includes the pixel."""
    squared = (1 - e.real) * dx**2 + (1 + e.real) * dy**2 - 2 * e.imag * dx * dy
    return (1 + 4 * (2 ** (1 / _BETA) - 1) * squared / fwhm**2) ** -_BETA


@dataclass
class MoffatFrame:
    """A square image with unit sky noise, and the true PSF of a faint star in it."""

    rng: Generator
    side: int
    fwhm: Map

    def __post_init__(self) -> None:
        self.light = np.zeros((self.side, self.side))
        self.ellipticity = complex(*self.rng.normal(0, 0.03, 2))
        self.gain = 10.0
        self.noise_blur = 0.0  # sigma in pixels over which resampling has spread the noise

    def true_psf(self, x: float, y: float, half: int, oversampling: int) -> np.ndarray:
        """The PSF at a position in pixels, on ``2 * half + 1`` samples a side."""
        axis = np.arange(-half, half + 1) / oversampling
        return moffat(axis, axis[:, None], self.fwhm_at(x, y), self.ellipticity)

    def fwhm_at(self, x: float, y: float) -> float:
        """The stars' FWHM at a position in pixels."""
        return float(self.fwhm(np.array(x / self.side), np.array(y / self.side)))

    def places(self, count: int) -> np.ndarray:
        """(count, 2) random positions."""
        return self.rng.uniform(6, self.side - 7, (count, 2))

    def add(self, x: float, y: float, peak: float, widening: float = 1, e: complex = 0) -> None:
        """Draw a star, or a source that is `widening` times as wide and distorted by `e`."""
        fwhm = widening * self.fwhm_at(x, y)
        pixels = np.arange(self.side)
        columns, rows = (pixels[np.abs(pixels - at) < _REACH * fwhm + 3] for at in (x, y))
        source = moffat(columns - x, rows[:, None] - y, fwhm, self.ellipticity + e)
        self.light[np.ix_(rows, columns)] += peak * source

    def peaks(self, count: int, faintest: float = 15, brightest: float = 1500) -> np.ndarray:
        """Random peaks, in units of the sky noise, even in magnitude."""
        return faintest * (brightest / faintest) ** self.rng.random(count)

    def add_stars(
        self, xy: np.ndarray, faintest: float = 15, brightest: float = 1500
    ) -> MoffatFrame:
        """Draw stars with random peaks."""
        for (x, y), peak in zip(xy, self.peaks(len(xy), faintest, brightest), strict=True):
            self.add(x, y, peak)
        return self

    def add_galaxies(self, count: int) -> MoffatFrame:
        """Draw sources from barely resolved to twice the stars' width."""
        for (x, y), peak in zip(self.places(count), self.peaks(count, 5, 100), strict=True):
            e = self.rng.uniform(0, 0.45) * np.exp(2j * np.pi * self.rng.random())
            self.add(x, y, peak, self.rng.uniform(1.08, 2), e)
        return self

    def radii(self, x: float, y: float) -> np.ndarray:
        """Each pixel's distance from a position."""
        return np.hypot(np.arange(self.side) - x, np.arange(self.side)[:, None] - y)

    def observe(self) -> np.ndarray:
        """The image, with the noise of the sky and of the sources."""
        noise = self.rng.normal(size=self.light.shape)
        if self.noise_blur:
            noise = ndimage.gaussian_filter(noise, self.noise_blur, mode="wrap")
            noise /= noise.std()
        return self.light + noise * np.sqrt(1 + self.light / self.gain)


def _distance_along(rng: Generator) -> Map:
    """The distance from the frame's middle in a random direction, often along an axis."""
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, 2 * np.pi)])
    return lambda x, y: (x - 0.5) * np.cos(angle) + (y - 0.5) * np.sin(angle)


def _smooth(rng: Generator, fwhm: float, change: float = 0.0) -> Map:
    """A FWHM with a slope and a curvature, each of up to `change` across the frame."""
    along, (slope, bowl) = _distance_along(rng), rng.uniform(-change, change, 2)
    return lambda x, y: (
        fwhm * (1 + slope * along(x, y) + 2 * bowl * np.hypot(x - 0.5, y - 0.5) ** 2)
    )


def _ordinary(rng: Generator, count: int, fwhm: Map, side: int = 320) -> MoffatFrame:
    frame = MoffatFrame(rng, side, fwhm)
    return frame.add_stars(frame.places(count)).add_galaxies(count // 8)


def _seeing(rng: Generator) -> float:
    return rng.uniform(2.3, 3.1)


# Benign frames


def constant(rng: Generator) -> MoffatFrame:
    """One PSF everywhere."""
    return _ordinary(rng, int(rng.integers(25, 60)), _smooth(rng, _seeing(rng)))


def varying(rng: Generator) -> MoffatFrame:
    """The FWHM changes smoothly, by up to a tenth."""
    return _ordinary(rng, int(rng.integers(45, 70)), _smooth(rng, _seeing(rng), 0.1))


def undersampled(rng: Generator) -> MoffatFrame:
    """A FWHM of under two pixels."""
    frame = MoffatFrame(rng, 220, _smooth(rng, rng.uniform(1.5, 1.9), 0.03))
    return frame.add_stars(frame.places(50), 30, 1500).add_galaxies(5)


def cluttered(rng: Generator) -> MoffatFrame:
    """As many galaxies as stars, with doubles and hot pixels."""
    frame = _ordinary(rng, 35, _smooth(rng, _seeing(rng), 0.03), 360).add_galaxies(35)
    for (x, y), peak in zip(frame.places(6), frame.peaks(6), strict=True):
        dx, dy = rng.normal(0, 1.5, 2)
        frame.add(x, y, peak)
        frame.add(x + dx, y + dy, peak * rng.uniform(0.2, 1))
    frame.light[*frame.places(20).astype(int).T] += frame.peaks(20, 30, 100)
    return frame


def few_stars(rng: Generator) -> MoffatFrame:
    """Four to fifteen stars."""
    return _ordinary(rng, int(rng.integers(4, 16)), _smooth(rng, _seeing(rng), 0.01), 200)


# Frames that mislead


def strip(rng: Generator) -> MoffatFrame:
    """A mosaic with a strip of other seeing."""
    along, fwhm, step = _distance_along(rng), _seeing(rng), rng.uniform(0.05, 0.35)
    middle, half = rng.uniform(-0.25, 0.25), rng.uniform(0.08, 0.18)
    return _ordinary(rng, 60, lambda x, y: fwhm * (1 + step * (abs(along(x, y) - middle) < half)))


def tile(rng: Generator) -> MoffatFrame:
    """A mosaic with better or worse seeing in one corner."""
    fwhm, ratio = _seeing(rng), rng.uniform(1.05, 1.3) ** rng.choice([-1, 1])
    left, low = rng.uniform(0.4, 0.62, 2)
    return _ordinary(rng, 60, lambda x, y: fwhm * ratio ** ((x > left) & (y > low)))


def correlated_noise(rng: Generator) -> MoffatFrame:
    """A dozen stars, most of them faint, in noise as wide as the PSF."""
    fwhm = rng.uniform(3, 4)
    frame = MoffatFrame(rng, 200, _smooth(rng, fwhm))
    frame.noise_blur = fwhm / FWHM_PER_SIGMA * rng.uniform(0.5, 0.8)
    frame.add_stars(frame.places(1), 50, 600)
    return frame.add_stars(frame.places(int(rng.integers(10, 18))), 12, 45)


def glow(rng: Generator) -> MoffatFrame:
    """Faint wide stars about the glow of a cluster."""
    frame = MoffatFrame(rng, 260, _smooth(rng, rng.uniform(4.5, 6)))
    frame.light += rng.uniform(4, 12) / (1 + (frame.radii(130, 130) / rng.uniform(10, 18)) ** 2)
    return frame.add_stars(frame.places(20), 3, 8)


def galaxy(rng: Generator) -> MoffatFrame:
    """One to three stars beside brighter galaxies with nuclei nearly as narrow."""
    frame = MoffatFrame(rng, 160, _smooth(rng, _seeing(rng)))
    for x, y in frame.places(int(rng.integers(1, 4))):
        frame.add(x, y, rng.uniform(150, 400), rng.uniform(1, 1.15))
        frame.light += rng.uniform(20, 50) * np.exp(-frame.radii(x, y) / rng.uniform(5, 12))
    return frame.add_stars(frame.places(int(rng.integers(1, 4))), 30, 100)


def plate(rng: Generator) -> MoffatFrame:
    """A response that rolls off, so that all but the faintest stars swell."""
    frame = MoffatFrame(rng, 300, _smooth(rng, _seeing(rng)))
    knee, frame.gain = rng.uniform(15, 60), np.inf
    frame.add_stars(frame.places(60), 6, 500)
    frame.light = knee * np.log1p(frame.light / knee)
    return frame


def brighter_fatter(rng: Generator) -> MoffatFrame:
    """The brightest stars are 3 to 10% wider."""
    frame, growth = MoffatFrame(rng, 300, _smooth(rng, _seeing(rng))), rng.uniform(0.03, 0.1)
    for (x, y), peak in zip(frame.places(60), frame.peaks(60, 20, 2000), strict=True):
        frame.add(x, y, peak, 1 + growth * peak / 2000)
    return frame


def grid(rng: Generator) -> MoffatFrame:
    """Stars on a lattice so tight that every stamp holds the same neighbours."""
    fwhm = _seeing(rng)
    axis = np.arange(10, 100, rng.uniform(3.2, 4.2) * fwhm)
    xy = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    return MoffatFrame(rng, 106, _smooth(rng, fwhm)).add_stars(rng.normal(xy, 0.4), 60, 600)


def one_phase(rng: Generator) -> MoffatFrame:
    """Undersampled stars that all fall on the same part of a pixel."""
    frame = MoffatFrame(rng, 200, _smooth(rng, rng.uniform(1.1, 1.5)))
    phase = rng.choice([0, 1]) * rng.uniform(-0.5, 0.5, 2)
    return frame.add_stars(frame.places(35).round() + phase, 30, 1500)


def part_empty(rng: Generator) -> MoffatFrame:
    """The PSF varies, and a third to a half of the frame has no star."""
    frame = MoffatFrame(rng, 300, _smooth(rng, _seeing(rng), 0.15))
    xy = frame.places(60)
    return frame.add_stars(xy[_distance_along(rng)(*xy.T / frame.side) < rng.uniform(0, 0.17)])


def sparse(rng: Generator) -> MoffatFrame:
    """The PSF varies more than its few, faint stars can show."""
    frame = MoffatFrame(rng, 200, _smooth(rng, _seeing(rng), 0.12))
    return frame.add_stars(frame.places(int(rng.integers(10, 25))), 10, 80)


Kind = Callable[[Generator], MoffatFrame]
BENIGN: tuple[Kind, ...] = (constant, varying, undersampled, cluttered, few_stars)
MISLEADING: tuple[Kind, ...] = (
    strip, tile, correlated_noise, glow, galaxy, plate, brighter_fatter, grid, one_phase,
    part_empty, sparse,
)  # fmt: skip
