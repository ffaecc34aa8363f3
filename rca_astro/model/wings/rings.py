"""Mean light in rings about stars, and in the same rings of a field's own PSF images."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from ..sampled import extent
from .halo import JOIN, on_grid, ramp

if TYPE_CHECKING:
    from ..field import PSFField

RING_STEP = np.log(1.25)  # in the logarithm of the radius: light halves from ring to ring
N_RINGS = 26  # out to 330 times the first radius
COMMON_KNOTS = np.array([0, 3, 6, 10, 16])  # the rings at which each of the common modes peaks
_GRID = 13  # positions along each axis of the field at which the wings are tabulated
_FIRST_RING = 2.5  # half-light radii. Further in, the PSF image needs no help.
_IMAGE_ACCURACY = 0.08  # of a ring's mean in a PSF image: neighbours' haloes leave this much
_OPTICS_ACCURACY = 0.3  # of the light that a pupil diffracts into a ring: real mirrors scatter too
_IMAGE_DOUBT = 25.0  # times that error, beside the stars' own rings
_HEAVY_WINGS = 0.035  # of the light in an e-fold of radius at the rim, as a heavy aureole has
_CLEAR_SKY = 3.0  # the correlation of the noise that resampling alone may explain
#: Light over so many times its ring's median, and such a share of the peak, is a lobe or a tail.
_LOBE_CONTRAST, _MIN_LOBE = 4.0, 0.002
_PEDESTAL = 0.7  # of the light at the rim: how much of it the stamps' skies may have taken


@dataclass(frozen=True)
class Rings:
    """Ring means about some stars, each over a first estimate of that star's flux."""

    xy: np.ndarray  # (n_stars, 2)
    light: np.ndarray  # (n_stars, N_RINGS), as are the next three
    error: np.ndarray  # inf for a ring with no data
    log_radius: np.ndarray  # the mean over the pixels used
    spread: np.ndarray  # the variance of the logarithm of their radii
    flux_error: np.ndarray  # (n_stars,) prior sigma of log flux
    #: (n_stars, N_RINGS, n_modes) ring means that the sky may add, in Gaussian amounts of sigma 1
    sky_modes: np.ndarray
    #: (n_stars, N_RINGS, N_RINGS) from a unit star's rings to what its neighbours add to them
    neighbours: np.ndarray
    #: (n_stars, N_RINGS, len(COMMON_KNOTS)) like `sky_modes`, but with one amount for all stars
    common_modes: np.ndarray

    def __len__(self) -> int:
        return len(self.xy)

    def __add__(self, other: Rings) -> Rings:
        modes = max(one.sky_modes.shape[2] for one in (self, other))
        both = (
            replace(one, sky_modes=np.pad(one.sky_modes, ((0, 0), (0, 0), (0, modes - count))))
            for one, count in ((one, one.sky_modes.shape[2]) for one in (self, other))
        )
        return Rings(*map(np.concatenate, zip(*(vars(one).values() for one in both), strict=True)))

    def scaled(self, factor: float) -> Rings:
        """For fluxes in another unit, in which each star has `factor` times the light."""
        names = "light", "error", "sky_modes", "common_modes"
        return replace(self, **{name: getattr(self, name) * factor for name in names})


class Core:
    """What the wings need to know of a field's PSF images, on a grid of positions.

    Attributes
    ----------
    xy : (n_points, 2) the grid, row by row.
    first, rim : the inner radius of the first ring, and that of the image, in pixels.
    sigma : of the Gaussian with the same noise-equivalent area as the `middle` PSF, in pixels.
    half_light : the radius that holds half of that PSF's light, in pixels.
    knots : (N_RINGS,) the logarithm of each ring's middle radius.
    log_radius, spread : (N_RINGS,) the mean and the variance of that over a ring's samples.
    light : (n_points, n_inner) means in the rings that lie in the image, where it `has_ring`.
    tapered : (n_points,) the light of each image under the taper.
    """

    def __init__(self, field: PSFField) -> None:
        self.field, self.extent = field, extent(field)
        axes = np.linspace(self.extent[0], self.extent[1], _GRID).T
        self.xy = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        shape, factor = field.components.shape[1:], field.oversampling
        dy, dx = ((np.arange(n) - n // 2) / factor for n in shape)
        self._radius = radius = np.hypot(dx, dy[:, None]).ravel()
        self.rim = float(min(dx[-1], dy[-1]))
        self.taper = 1 - ramp(radius, JOIN * self.rim, self.rim).reshape(shape)

        self.middle = field.psf(*self.extent.mean(0))
        self.sigma = float(factor / np.sqrt(4 * np.pi * np.sum(self.middle**2)))
        order = np.argsort(radius)
        half_light = np.interp(factor**2 / 2, self.middle.ravel()[order].cumsum(), radius[order])
        self.half_light = float(half_light)
        # A whole number of rings ends at the rim. Rings under 2.5 pixels hold too few of them.
        wanted = np.log(self.rim / max(_FIRST_RING * half_light, 2.5)) / RING_STEP
        self.n_inner = int(np.clip(round(wanted), 3, N_RINGS - 10))
        self.first = self.rim * float(np.exp(-self.n_inner * RING_STEP))
        self.knots = np.log(self.first) + (np.arange(N_RINGS) + 0.5) * RING_STEP

        log_radius = np.log(radius.clip(self.first / 2))
        members = self.ring_of(log_radius) == np.arange(self.n_inner)[:, None]
        members &= ~self._lobes(members)
        self._count = members.sum(1)
        self.has_ring = self._count > 0
        self._average = members.T / self._count.clip(1)
        self.log_radius, self.spread = self.knots.copy(), np.zeros(N_RINGS)
        inner = np.flatnonzero(self.has_ring)
        self.log_radius[inner] = (log_radius @ self._average)[inner]
        self.spread[inner] = (log_radius**2 @ self._average)[inner] - self.log_radius[inner] ** 2

        rows = [self._summarise(row) for row in np.split(self.xy, _GRID)]
        self.light, self.tapered, log_size = map(np.concatenate, zip(*rows, strict=True))
        self._log_size = (log_size - log_size.mean()).reshape(_GRID, _GRID, 1)

    def _lobes(self, members: np.ndarray) -> np.ndarray:
        """The samples that stand far above their ring. A round halo must leave them alone."""
        image = self.middle.ravel()
        level = [np.median(image[ring]) if ring.any() else 0 for ring in members] @ members
        lobes = members.any(0) & (image > _LOBE_CONTRAST * level + _MIN_LOBE * image.max())
        skirt = 2 * round(2 * self.sigma * self.field.oversampling) + 1
        lobes = ndimage.maximum_filter(lobes.reshape(self.middle.shape), skirt).ravel()
        # A ring that is mostly lobes has no other level.
        return lobes & (np.sum(members & lobes, 1) < 0.75 * members.sum(1))[:, None]

    def levels(self, images: np.ndarray) -> np.ndarray:
        """(n, n_inner) the means in the rings of images that are shaped like the PSF's."""
        return images.reshape(len(images), -1) @ self._average

    def light_in_window(self, sigma: float) -> float:
        """The `middle` PSF's light under a Gaussian of unit height and `sigma` pixels."""
        window = np.exp(-0.5 * (self._radius / sigma) ** 2)
        return float(self.middle.ravel() @ window) / self.field.oversampling**2

    def _summarise(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        images = self.field.psf(*xy.T).reshape(len(xy), -1)
        tapered = images @ self.taper.ravel() / self.field.oversampling**2
        return images @ self._average, tapered, -0.5 * np.log(np.vecdot(images, images))

    def ring_of(self, log_radius: np.ndarray) -> np.ndarray:
        """The number of the ring that each radius is in; negative inside the first."""
        return np.floor((log_radius - float(np.log(self.first))) / float(RING_STEP)).astype(np.intp)

    def as_grid(self, values: np.ndarray) -> np.ndarray:
        """(n_points, n) `values` as (ny, nx, n)."""
        return values.reshape(_GRID, _GRID, -1)

    def predictors(self, xy: np.ndarray) -> np.ndarray:
        """(n, 7) what the wings may vary with: core size and position, to second order."""
        size = on_grid(self._log_size, self.extent, *xy.T)[:, 0]
        half = np.maximum(np.ptp(self.extent, axis=0) / 2, 1)
        u, v = ((xy - self.extent.mean(0)) / half).clip(-1, 1).T
        return np.stack([size, size**2, u, v, u * u - 1 / 3, u * v, v * v - 1 / 3], 1)

    def hidden_light(self) -> float:
        """The share of the flux that the outer PSF image could lack, for all its stars can tell.

        The solver smooths away what they do not show, so the image's own scatter says too little.
        """
        table = self.field.stars
        if not {"snr", "used"} <= set(table.colnames):
            return 0.0
        snr = np.sqrt(np.nansum(np.asarray(table["snr"], float)[table["used"]] ** 2))
        return float(self.rim / (2 * self.sigma) / max(snr, 1))

    @property
    def cloudiness(self) -> float:
        """By how many times the sky under the stamps is less sure than a clear one.

        In a crowd, or on clouds, which correlate the noise, the PSF image's rim may be all sky.
        """
        correlation = self.field.meta.get("solver", {}).get("noise_correlation", 1.0)
        return float(np.clip(correlation / _CLEAR_SKY, 1, 8))

    def rings(self, beside_stars: bool = False) -> Rings:
        """The PSF images at nine places, as if they were stars.

        Beyond the rim they go on as the optics predict, if the field has any. They count for little
        `beside_stars`, whose light they came from.
        """
        doubt = _IMAGE_DOUBT if beside_stars else 1.0
        xy = self.as_grid(self.xy)[2::4, 2::4].reshape(-1, 2)
        # Before negative values are cut off, which would turn the rim's noise into a halo
        components = self.field.components.reshape(len(self.field.components), -1)
        images = self.field.weights(*xy.T) @ components
        images *= self.field.oversampling**2 / images.clip(0).sum(1, keepdims=True)
        light = images @ self._average
        scatter = images[:, (self._radius > JOIN * self.rim) & (self._radius <= self.rim)].std(1)
        pixels = self._count.clip(1) / self.field.oversampling**2
        # The nine share their noise, and must not average it away
        noise = np.maximum(scatter[:, None] * np.sqrt(len(xy) / pixels), 1e-9 * self.middle.max())
        error = np.where(self._count, np.hypot(_IMAGE_ACCURACY * light, noise), np.inf)
        pedestal = doubt * self.cloudiness * np.hypot(_PEDESTAL * light[:, -1], noise[:, -1])
        within = np.arange(N_RINGS) < self.n_inner
        bowl = (1 - 1 / (doubt * self.cloudiness)) * np.exp(2 * self.log_radius) / self.rim**2
        predicted, its_error = self._predicted(len(xy), beside_stars)
        whole, errors = np.tile(predicted, (len(xy), 1)), np.tile(its_error, (len(xy), 1))
        whole[:, within], errors[:, within] = light, doubt * error
        return Rings(
            xy, whole, errors, np.tile(self.log_radius, (len(xy), 1)),
            np.tile(self.spread, (len(xy), 1)), np.full(len(xy), 0.01),
            pedestal[:, None, None] * np.c_[within, within * bowl],
            np.zeros((len(xy), N_RINGS, N_RINGS)), np.zeros((len(xy), N_RINGS, len(COMMON_KNOTS))),
        )  # fmt: skip

    def _predicted(self, copies: int, bounded: bool) -> tuple[np.ndarray, np.ndarray]:
        """The light that known optics put in each ring, and its error in each of so many copies.

        Without optics it is none, and `bounded` by what heavy wings have. Otherwise the stars'
        skies, which shallow wings resemble, could put any amount of light there.
        """
        if self.field.wavefront is None:
            radius = np.exp(self.knots)
            heavy = _HEAVY_WINGS * (self.rim / radius) ** 0.4 / (2 * np.pi * radius**2)
            return np.zeros(N_RINGS), np.sqrt(copies) * heavy * (1 if bounded else np.inf)
        edges = self.first * np.exp(np.arange(N_RINGS + 1) * RING_STEP)
        within = self.field.wavefront.optics.encircled_energy(edges)
        light = np.diff(within) / np.diff(np.pi * edges**2) / within[self.n_inner]
        return light, np.where(light > 0, _OPTICS_ACCURACY * np.sqrt(copies) * light, np.inf)
