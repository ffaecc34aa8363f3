"""The mean light in rings about a scene's brightest stars, and how the sky could imitate it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..io.pixels import median
from ..model.wings.falloff import hats
from ..model.wings.halo import JOIN, ramp
from ..model.wings.rings import COMMON_KNOTS, N_RINGS, RING_STEP, Core, Rings
from ..numerics.arrays import centred_indices
from ..numerics.parallel import blocks
from ..scene.noise import variance
from ..scene.planes import cut, nearest_pixel, values_at
from ..scene.scene import Scene

_SECTORS = 12
_MAX_RADIUS = 250  # pixels
_NEIGHBOUR_ERROR = 0.3  # of the neighbours' light that is subtracted
_DISTANCES_A_RING, _ANGLES = 3, 48  # at which the way from a ring to a neighbour is tabulated
_MIN_COVER = 0.3  # of a sector's pixels that must be unmasked
_MIN_PAIRS = 3  # of opposite sectors, for a ring to count
_LOPSIDED = 0.8  # of a ring's mean: by so much may a star's own sectors differ from it
_OWN_SCATTER = 0.3  # of a ring's mean: the rms among sectors that a star's own shape may make
_FLUX_ERRORS = 0.005, 2.0  # in log flux: of a fitted star, and of a saturated one
_FREE_SKY = 1e4  # times the noise: a prior that leaves a sky's level free
#: The round part of a random sky varies by this many times the rms that the directions show.
_ROUND_SKY = 2.25
_COMMON_ERROR = 1.5  # of one star's error in a ring: what no number of stars averages away
_SHARED_MODES = 3  # of a typical star's sky, which each gets too: its own may be round by chance
#: In rims of the PSF image: the sky that fixes the level of the brightest stars, and of others
_REACHES, _FAR_REACHING = (5.0, 2.5), 20


def ring_means(scene: Scene, core: Core, rows: np.ndarray, saturated: np.ndarray) -> Rings:
    """The `Rings` of some of a scene's sources, in the rings of the `core` of its PSF.

    The light in a ring is the model's, plus the residual and the sky. So whatever the fitted sky
    has taken up of the wings is given back, and the fit of the wings must tell the two apart anew.
    The neighbours' wings are given back too, since they are the same wings.
    """
    points, flux = scene.found["points"][rows], scene.found["flux"][rows]
    drawn = scene.painter.halo_radii(flux)
    least = core.rim * np.where(np.argsort(np.argsort(-flux)) < _FAR_REACHING, *_REACHES)
    reach = np.minimum(np.maximum(1.6 * drawn, least), _MAX_RADIUS).astype(int)
    levels = _model_levels(scene, core, points)
    own = levels * _share_drawn(core, drawn) * flux[:, None]
    residual, error = _residual_levels(_sector_sums(scene, core, points[:, :2], reach), own)
    error[np.exp(core.knots) > reach[:, None]] = np.inf
    sky, modes = _sky_levels(scene, core, points[:, :2], np.isfinite(error))
    error[np.isnan(sky)] = np.inf
    neighbours, subtracted = _neighbours(scene, core, rows, reach)
    own += (subtracted @ levels[..., None])[..., 0]
    typical = _median(error.T, np.isfinite(error.T))
    common = _COMMON_ERROR * typical * hats(np.arange(N_RINGS), COMMON_KNOTS)
    scale = 1 / flux[:, None]
    return Rings(
        points[:, :2], np.nan_to_num(own + residual + sky) * scale, error * scale,
        np.tile(core.log_radius, (len(rows), 1)), np.tile(core.spread, (len(rows), 1)),
        np.where(saturated, *_FLUX_ERRORS[::-1]), modes * scale[..., None],
        neighbours * scale[..., None], common * scale[..., None],
    )  # fmt: skip


def _model_levels(scene: Scene, core: Core, points: np.ndarray) -> np.ndarray:
    """(n, N_RINGS) the light that the scene's PSF gives unit stars, halo and all."""
    painter, wings = scene.painter, scene.painter.wings
    images = painter.psfs(points, np.zeros(len(points)))
    images += painter.inner_haloes(points) * (1 - wings.taper)
    outer = np.array([np.interp(np.exp(core.knots), wings.radii, term) for term in wings.radial])
    levels = wings.amplitudes(*points[:, :2].T) @ outer
    levels[:, : core.n_inner] = core.levels(images)
    return levels


def _share_drawn(core: Core, drawn: np.ndarray) -> np.ndarray:
    """(n, N_RINGS) how much of that the scene holds, for haloes that are `drawn` so far."""
    edges = np.exp(core.knots[:, None] + RING_STEP * np.linspace(-0.4, 0.4, 5))
    without_halo = 1 - ramp(edges, JOIN * core.rim, core.rim).mean(1)
    return np.maximum(np.exp(core.knots) < drawn[:, None], without_halo)


def _neighbours(
    scene: Scene, core: Core, rows: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, N_RINGS, N_RINGS) from the rings of a unit star to the light of all others in each ring.

    The second result counts only the light that the scene has subtracted.
    """
    xy, flux = scene.found["points"][:, :2], scene.found["flux"]
    step, count = RING_STEP / _DISTANCES_A_RING, N_RINGS * _DISTANCES_A_RING
    distances = core.first * np.exp((np.arange(count) + 0.5) * step)
    turns = np.exp(1j * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    apart = abs(np.exp(core.knots)[:, None] * turns - distances[:, None, None])
    # [neighbour's distance, own ring, its ring]: the share of the one that lies in the other
    ring, pair = core.ring_of(np.log(apart)), np.arange(count * N_RINGS).reshape(count, -1, 1)
    cells = (pair * N_RINGS + ring)[(ring >= 0) & (ring < N_RINGS)]
    overlap = (
        np.bincount(cells, minlength=pair.size * N_RINGS).reshape(count, N_RINGS, -1) / _ANGLES
    )

    near = KDTree(xy).query_ball_point(xy[rows], 2 * reach)
    star, other = np.repeat(np.arange(len(rows)), list(map(len, near))), np.concatenate(near)
    star, other = (one[other != rows[star]] for one in (star, other))
    distance = np.hypot(*(xy[other] - xy[rows[star]]).T).clip(core.first)
    place = np.minimum(np.log(distance / core.first) / step, count - 1).astype(int)
    radii, group = np.unique(scene.painter.halo_radii(flux[other]), return_inverse=True)
    fluxes = np.zeros((len(radii), len(rows), count))
    np.add.at(fluxes, (group, star, place), flux[other])
    response = np.tensordot(fluxes, overlap, 1)
    return response.sum(0), np.sum(response * _share_drawn(core, radii)[:, None, None], 0)


def _sector_sums(scene: Scene, core: Core, xy: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(6, n, N_RINGS, _SECTORS) counts of all pixels and of good ones, and sums over those.

    The sums are of the weight; and under it of the residual, the model's light and the variance.
    """
    sums = np.empty((6, len(xy), N_RINGS * _SECTORS))
    maps = scene.data, scene.sky_level, scene.light, scene.noise.sky_variance, scene.flaws.bits
    for half in np.unique(reach):
        side, stars = 2 * half + 1, np.flatnonzero(reach == half)
        members = _sector_members(core, side)
        sums[0, stars] = members.sum(1)
        for part in blocks(len(stars), side**2):
            data, sky, light, noise, bits = (cut(one, xy[stars[part]], side, 1) for one in maps)
            noise, good = variance(noise, light, scene.noise.inverse_gain, 0), bits == 0
            weight = good / (noise + (_NEIGHBOUR_ERROR * light) ** 2)
            terms = good, weight, weight * (data - sky - light), weight * light, weight**2 * noise
            for k, term in enumerate(terms, 1):
                sums[k, stars[part]] = (members @ term.reshape(len(term), -1).T).T
    return sums.reshape(6, len(xy), N_RINGS, _SECTORS)


def _sector_members(core: Core, side: int) -> sparse.csr_array:
    """(N_RINGS * _SECTORS, side**2) which pixels of a stamp lie in each sector of each ring."""
    dy, dx = centred_indices((side, side)).reshape(2, -1).astype(np.float32)
    ring = core.ring_of(0.5 * np.log(np.maximum(dx**2 + dy**2, 0.01)))
    sector = (np.arctan2(dy, dx) * (_SECTORS / (2 * np.pi)) + (_SECTORS + 0.5)).astype(int)
    pixels = np.flatnonzero((ring >= 0) & (ring < N_RINGS))
    places = (ring * _SECTORS + sector % _SECTORS)[pixels], pixels
    return sparse.csr_array((np.ones(len(pixels), "f4"), places), (N_RINGS * _SECTORS, side**2))


def _median(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept; 0 where nothing is valid."""
    return np.nan_to_num(median(np.where(valid, values, np.nan)))[..., None]


def _residual_levels(sums: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, N_RINGS) the residual's robust mean in each ring, and its error; inf if it has none.

    Opposite sectors are averaged first, so that a slope of the sky and an error of the centre
    cancel. The scatter of those pairs then tells what galaxies and clouds add to the noise.
    """
    every, good, weights, residual, light, noise = sums
    weights, own = weights.clip(1e-30), own.clip(0)[..., None]
    noise = noise / weights**2 + (_NEIGHBOUR_ERROR * (light / weights - own).clip(0)) ** 2
    half, covered = _SECTORS // 2, good > _MIN_COVER * every
    residual, noise = (
        (one[..., :half] + one[..., half:]) / 2 for one in (residual / weights, noise)
    )
    noise, valid = noise / 2, covered[..., :half] & covered[..., half:]

    deviation = abs(residual - _median(residual, valid))
    valid &= (
        deviation <= 4 * np.maximum(np.sqrt(noise), _median(deviation, valid)) + _LOPSIDED * own
    )
    # Equal weights, but for the sectors that a neighbour or a mask makes much the worse
    weight = valid / np.maximum(noise, 2 * _median(noise, valid)).clip(1e-30)
    weight /= weight.sum(-1, keepdims=True).clip(1e-300)
    pairs, mean = valid.sum(-1), np.vecdot(weight, residual)
    scatter = np.vecdot(weight, (residual - mean[..., None]) ** 2) / (pairs - 1).clip(1)
    used, noise = pairs >= _MIN_PAIRS, np.vecdot(weight**2, noise)
    # Clouds do not average away round a ring. One star's sectors may agree by chance, so it has at
    # least the clouds of a typical star.
    clouds = (scatter - 2 * noise) * pairs - (_OWN_SCATTER * own[..., 0]) ** 2
    clouds = np.maximum(clouds, _median(clouds.T, used.T).T).clip(0)
    return mean, np.where(used, np.sqrt(np.maximum(noise, scatter) + clouds), np.inf)


def _sky_levels(
    scene: Scene, core: Core, xy: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n, N_RINGS) the fitted sky in each ring, less that in the middle; and its modes.

    The (n, N_RINGS, n_modes) modes, each with a Gaussian amount of sigma 1, give the ring means
    that the true sky may have. Its round part cannot be told from wings, so they are the rest:
    how it differs from one direction to another. A dome, which is round everywhere, is added.
    """
    last, turns = np.flip(scene.shape) - 1, np.exp(2j * np.pi * np.arange(_SECTORS // 2) / _SECTORS)
    radius = np.exp(core.knots)
    steps = radius[:, None] * turns
    steps = nearest_pixel(np.stack([steps.real, steps.imag], -1))
    # Only pairs of opposite pixels count, so that a slope cancels beside the image's edge too.
    ends = nearest_pixel(xy).clip(0, last)[:, None, None] + np.array([steps, -steps])[:, None]
    x, y = np.moveaxis(ends.clip(0, last), -1, 0)
    inside = ((ends >= 0) & (ends <= last)).all(-1) & ~scene.exposure.mask[y, x]
    inside = inside.all(0) & used[..., None]
    pairs = scene.sky_level[y, x].mean(0) - values_at(scene.sky_level, xy)[:, None, None]
    count = inside.sum(-1)
    sky = np.sum(pairs * inside, -1) / count.clip(1)
    own = (pairs - sky[..., None]) * inside * (_ROUND_SKY / np.sqrt(count.clip(1)))[..., None]

    outermost = np.argmax(np.cumsum(count > 0, 1), 1)
    dome = (sky[np.arange(len(xy)), outermost] / radius[outermost] ** 2)[:, None] * radius**2
    modes = [np.full(sky.shape, _FREE_SKY), _ROUND_SKY * dome * used]
    modes += [one * used for one in _typical_modes(own, count > 1)]
    return np.where(count > 0, sky, np.nan), np.concatenate([np.stack(modes, -1), own], -1)


def _typical_modes(modes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(_SHARED_MODES, N_RINGS) the leading ones of all stars' modes, at the median star's size."""
    size = np.linalg.norm(modes, axis=2)
    typical = _median(size.T, known.T)[:, 0]
    unit = (modes / size[..., None].clip(1e-30)).mT.reshape(-1, N_RINGS)
    unit /= np.linalg.norm(unit, axis=0).clip(1e-30)
    strengths, vectors = np.linalg.eigh(unit.T @ unit)
    return (vectors * np.sqrt(strengths.clip(0))).T[-_SHARED_MODES:] * typical
