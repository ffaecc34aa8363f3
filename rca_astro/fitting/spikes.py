"""Diffraction spikes: straight rays that the brightest stars share."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..model.wings.rings import RING_STEP
from ..scene.planes import cut
from ..scene.scene import Scene

_STARS = 12  # the brightest hold nearly all the signal
_MAX_RADIUS = 150  # pixels
_ANGLES = 360
_LARGEST_VOTE = 3.0  # sigma: all that one ring of one star may add, as it may hold a neighbour
_DETECTED, _CONFIRMED = 6.0, 4.5  # sigma: in all the stars, and without the one that shows it best
_LEAST_RINGS = 3  # over which a ray must show: a double in radius, longer than any source
_ROUGHNESS = 0.3  # of the halo: what speckles and ellipticity add to the noise
_MOST_SPIKES = 16
_WIDEST = 2.5  # times the core's width: a ray that wants more is a neighbour's halo, or a cloud


class _Residual:
    """The samples of some stars beyond the rim, less each ring's median, in one list."""

    def __init__(self, scene: Scene, rows: np.ndarray) -> None:
        wings, parts = scene.painter.wings, []
        for number, row in enumerate(rows):
            xy, flux = scene.found["points"][[row], :2], scene.found["flux"][row]
            half = int(np.clip(scene.painter.halo_radii(flux), 2.5 * wings.rim, _MAX_RADIUS))
            maps = scene.data, scene.sky_level, scene.noise.sky_variance, scene.flaws.bits
            data, sky, variance, bits = (cut(one, xy, 2 * half + 1, 1)[0] for one in maps)
            offset = (xy - xy.round()).T[::-1, None]
            dy, dx = (np.mgrid[-half : half + 1, -half : half + 1] - offset).astype(np.float32)
            radius = np.sqrt(dx * dx + dy * dy)
            out = (radius > wings.rim) & (radius < half) & (bits == 0)
            dx, dy, radius = dx[out], dy[out], radius[out]
            halo = flux * np.interp(radius, wings.radii, wings.radial[0]).clip(0)
            # Knots on a spike are taken for sources, so those are not subtracted.
            excess = (data - sky)[out] - halo
            ring = (np.log(radius / wings.rim) / RING_STEP).astype(int)
            for members in (ring == one for one in np.flatnonzero(np.bincount(ring))):
                excess[members] -= np.median(excess[members])
            parts.append((dx, dy, halo, excess, variance[out], ring, np.full(len(dx), number)))
        self.dx, self.dy, self.halo, self.excess, self.variance, self.ring, self.star = map(
            np.concatenate, zip(*parts, strict=True)
        )


def _directions(residual: _Residual, rim: float, width: float) -> np.ndarray:
    """The angles along which several rings have more light than beside them."""
    turn = np.arctan2(residual.dy, residual.dx) * (_ANGLES / (2 * np.pi))
    shape = residual.star.max() + 1, residual.ring.max() + 1, _ANGLES
    cell = np.ravel_multi_index(
        (residual.star, residual.ring, turn.round().astype(int)), shape, "wrap"
    )
    count, excess, variance, halo = sums = np.array([
        np.bincount(cell, term, np.prod(shape)).reshape(shape)
        for term in (None, residual.excess, residual.variance, residual.halo)
    ], float)  # fmt: skip
    for ring in range(shape[1]):
        degrees = 2 * width / (rim * np.exp((ring + 0.5) * RING_STEP)) * _ANGLES / (2 * np.pi)
        sums[:, :, ring] = ndimage.convolve1d(
            sums[:, :, ring], np.ones(int(degrees) | 1), mode="wrap"
        )
        # A ray stands above its flanks, which the long axis of an elliptical halo does not
        mean = excess[:, ring] / count[:, ring].clip(1)
        flanks = [np.roll(mean, way * (int(1.5 * degrees) + 2), -1) for way in (1, -1)]
        excess[:, ring] -= count[:, ring] * np.mean(flanks, 0)
    noise = np.sqrt(1.5 * variance + (_ROUGHNESS * halo) ** 2).clip(1e-30)
    # Clouds scatter a ring by more than its noise
    votes = excess / noise
    votes /= np.maximum(1.48 * np.median(abs(votes), -1, keepdims=True), 1)
    votes = votes.clip(-_LARGEST_VOTE, _LARGEST_VOTE)
    weight = np.minimum(halo / noise, 0.5) * (count > 0)
    by_ring = np.sum(weight * votes, 0) / np.sqrt(np.sum(weight**2, 0)).clip(1e-30)
    overall = np.sum(weight * votes, (0, 1)) / np.sqrt(np.sum(weight**2, (0, 1))).clip(1e-30)
    found = (overall > _DETECTED) & (np.sum(by_ring > 2.5, 0) >= _LEAST_RINGS)
    # Neighbours may lie in a row from one star, but not from several, nor on both sides of it
    by_star = np.sum(weight * votes, 1)
    others = np.arange(shape[0])[:, None] != by_star.argmax(0)
    noise = np.sqrt(np.sum(np.sum(weight**2, 1) * others, 0)).clip(1e-30)
    opposite = np.roll(ndimage.maximum_filter1d(found, 5, mode="wrap"), _ANGLES // 2)
    found &= opposite | (np.sum(by_star * others, 0) > _CONFIRMED * noise)
    smooth = ndimage.gaussian_filter1d(overall, 1.5, mode="wrap")
    peaks = np.flatnonzero(found & (smooth == ndimage.maximum_filter1d(smooth, 15, mode="wrap")))
    return peaks[np.argsort(-overall[peaks])[:_MOST_SPIKES]] * (2 * np.pi / _ANGLES)


def _fit_ray(residual: _Residual, rim: float, angle: float, width: float) -> np.ndarray:
    """One row of `Wings.spikes`, from the samples near a ray."""
    from scipy.optimize import least_squares

    along = residual.dx * np.cos(angle) + residual.dy * np.sin(angle)
    across = residual.dy * np.cos(angle) - residual.dx * np.sin(angle)
    near = (along > 0) & (abs(across) < 3 * width + 0.04 * along)
    along, across, halo, excess = (
        along[near],
        across[near],
        residual.halo[near],
        residual.excess[near],
    )
    sigma = np.sqrt(residual.variance[near] + halo**2)
    log_radius = np.log(np.hypot(along, across) / rim)

    def misfit(p: np.ndarray) -> np.ndarray:
        ray = np.sqrt(2 * np.pi) * rim / p[3] * np.exp(-0.5 * ((across - p[0] * along) / p[3]) ** 2)
        model = halo * p[1] * np.exp((p[2] + 1) * log_radius) * ray
        return np.r_[(model - excess) / sigma, p[2] / 0.3]

    bounds = [-0.05, 0, -1, width / 2], [0.05, 1, 1, _WIDEST * width]
    found = least_squares(
        misfit, [0, 0.05, 0, width], bounds=bounds, loss="soft_l1",
        x_scale=[0.01, 0.05, 0.3, width], ftol=1e-3, max_nfev=15,
    ).x  # fmt: skip
    return np.r_[(angle + found[0]) % (2 * np.pi), found[1:]]


def find_spikes(scene: Scene, rows: np.ndarray, width: float) -> np.ndarray:
    """`Wings.spikes`, from some of a scene's sources. `width` is the core's Gaussian sigma."""
    rows = np.sort(rows)[:_STARS]
    # A spike is some ten times brighter than the halo at its radius.
    if (
        not scene.painter.halo_radii(10 * scene.found["flux"][rows[0]])
        > 2 * scene.painter.wings.rim
    ):
        return np.empty((0, 4))
    residual, rim = _Residual(scene, rows), scene.painter.wings.rim
    angles = _directions(residual, rim, width) if len(residual.dx) else np.empty(0)
    rays = np.reshape([_fit_ray(residual, rim, angle, width) for angle in angles], (-1, 4))
    return rays[rays[:, 3] < 0.9 * _WIDEST * width]
