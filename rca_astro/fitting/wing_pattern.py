"""What is not round in the wings: the spikes and speckles that the brightest stars share.

The stars are stacked in two halves. Light is kept only where both halves show it, so a neighbour of
one star never enters. Spikes are sought first, along rays, and there a star's opposite side may
bear them out too. What the rays leave is sought at the scale of the PSF's core.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from ..io.pixels import median
from ..model.wings.halo import FAR_SLOPE, JOIN, Wings, annuli, ramp
from ..numerics.arrays import central, centred_indices
from ..scene.detection import correlate
from ..scene.planes import Plane, values_at
from ..scene.scene import Scene
from ..scene.source_table import add_light

Smoothing = Callable[[np.ndarray], np.ndarray]

_MAX_STARS = 24  # the brightest hold nearly all the signal
_MAX_RADIUS = 150  # pixels
_MIN_REACH = 2.0  # in rims of the PSF image: stars that are lost in the noise by then show nothing
_SPIKE_CONTRAST = 10.0  # the light of a spike or a knot over the halo's
_ROUGHNESS = 0.5  # of the halo: by so much it differs from star to star, pixel by pixel
_SKY_SCALE = 16.0  # in FWHM: finer structure in the fitted sky may be the stars' own
_ANGLES, _RADIAL_STEP = 720, 0.1  # of the polar grid; the second in the logarithm of the radius
_RAY_LENGTH, _RAY_WIDTH = 2.5, 1.0  # Gaussian sigmas, in that grid's steps
_MIN_SIGMAS = 2.5  # in each half: noise passes in one place of 13,000
_SURE_SIGMAS = 4.5  # likewise: noise passes nowhere
_SIGMA_PER_MAD = 1.483
_MIN_SPIKE_CONTRAST = 0.3  # over the halo and along a ray, for it to be counted


def find_pattern(scene: Scene, rows: np.ndarray, width: float) -> np.ndarray:
    """`Wings.pattern`, from some of a scene's sources. `width` is the core's Gaussian sigma."""
    rows, wings = np.sort(rows)[:_MAX_STARS], scene.painter.wings
    reach = scene.painter.halo_radii(_SPIKE_CONTRAST * scene.found["flux"][rows])
    reach = reach.clip(max=_MAX_RADIUS).astype(int)
    if reach[0] < _MIN_REACH * wings.rim:
        return np.empty((0, 0))
    radius = np.hypot(*centred_indices((2 * reach[0] + 1,) * 2))
    halo = np.interp(radius.clip(wings.rim), wings.radii, wings.radial[0]).clip(1e-30)
    halo *= (wings.rim / radius.clip(JOIN * wings.rim, wings.rim)) ** FAR_SLOPE
    weight, light = _stacks(scene, rows, reach, halo) * (radius > JOIN * wings.rim)
    # From here on, light is in units of the round halo, whose own misfit is no part of the pattern.
    weight, contrast, rings = weight * halo**2, light / halo, annuli(len(halo))
    for one, valid in zip(contrast, weight > 0, strict=True):
        one -= _ring_medians(one, rings, valid)

    along_rays = partial(_smooth_along_rays, cells=_polar_cells(len(halo), wings.rim))
    in_cores = partial(ndimage.gaussian_filter, sigma=width / 2)
    # Each of these is the contrast that is found, and its significance.
    rays = _shared(weight, contrast, along_rays, rings, _SPIKE_CONTRAST)
    total = weight.sum(0)
    left = np.sum(weight * (contrast - rays[0]), 0) / total.clip(1e-30)
    total, left = (np.array([one, one[::-1, ::-1]]) for one in (total, left))
    opposed = _shared(total, left, along_rays, rings, _SPIKE_CONTRAST)
    knots = _shared(weight, contrast - rays[0] - opposed[0], in_cores, rings, _ROUGHNESS)
    found, sigmas = np.swapaxes([rays, opposed, knots], 0, 1)
    found = found.sum(0).clip(-1) * ramp(radius, JOIN * wings.rim, wings.rim)
    # It ends with the last ring in which it surely stands out, and adds no light to any ring.
    is_sure = (found > _ROUGHNESS) & (sigmas.max(0) > _SURE_SIGMAS)
    last = min(rings[is_sure].max(initial=0), reach[0])
    if not last:
        return np.empty((0, 0))
    pattern, rings = (central(one, (2 * last + 1,) * 2) for one in (found * halo, rings))
    pattern -= (np.bincount(rings.ravel(), pattern.ravel()) / np.bincount(rings.ravel()))[rings]
    return pattern * (rings <= last)


def _stacks(scene: Scene, rows: np.ndarray, reach: np.ndarray, halo: np.ndarray) -> np.ndarray:
    """(2, 2, m, m) for each half of the stars, the weight and the mean light beyond the `halo`."""
    sums, painter = np.zeros((2, 2, *halo.shape)), scene.painter
    box = int(_SKY_SCALE * scene.settings.fwhm) | 1
    first, last = np.array([(part.start, part.stop - 1) for part in scene.exposure.window]).T[
        ..., None
    ]
    for rank, (row, half) in enumerate(zip(rows, reach, strict=True)):
        if half < _MIN_REACH * painter.wings.rim:
            break
        xy, flux, side = scene.found["points"][[row], :2], scene.found["flux"][row], 2 * half + 1
        stamp = scene.stamps(xy, side)
        data, error, others = (
            one[0] / scene.scale for one in (stamp.data, stamp.error, stamp.neighbours)
        )
        pixels = np.rint(xy[0, ::-1, None] + np.arange(-half, half + 1)).astype(int)
        sky = scene.sky_level[np.ix_(*pixels.clip(first, last))]
        own = flux * central(halo, data.shape)
        light = data + _knots(scene, xy, own) + sky - ndimage.uniform_filter(sky, box)
        weight = ~stamp.mask[0] * flux**2 / (error**2 + _ROUGHNESS**2 * (others**2 + own**2))
        weight *= central(halo, data.shape) > halo[len(halo) // 2, len(halo) // 2 - half]
        weight, light = (_centred(one, (xy - xy.round())[0]) for one in (weight, weight * light))
        central(sums[:, rank % 2], data.shape)[...] += weight, (light - weight * own) / flux
    return np.array([sums[0], sums[1] / sums[0].clip(1e-30)])


def _knots(scene: Scene, xy: np.ndarray, halo: np.ndarray) -> np.ndarray:
    """The light of the sources faint enough to be knots in the `halo` of a star at `xy`."""
    corner, points = np.rint(xy[0]) - len(halo) // 2, scene.found["points"].copy()
    points[:, :2] -= corner
    rows = np.flatnonzero(((points[:, :2] > 0) & (points[:, :2] < len(halo) - 1)).all(1))
    peaks = scene.found["flux"][rows] * scene.painter.centred(xy, 1).item()
    rows = rows[peaks < _SPIKE_CONTRAST * values_at(halo, points[rows, :2])]
    plane = Plane.zeros(halo.shape)
    add_light(plane, scene.painter.at(corner), scene.found | {"points": points}, rows)
    return plane.image


def _centred(stamp: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """A stamp whose star lies (x, y) from its middle, shifted by linear interpolation."""
    along, down = (1 - abs(offset[:, None] - np.arange(-1, 2))).clip(0)
    return correlate(stamp, down, along)


def _ring_medians(image: np.ndarray, rings: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each pixel, the median of the `valid` ones in its ring."""
    values, labels = image[valid], rings[valid].astype(np.int16)
    ranked = np.split(values[np.argsort(labels, kind="stable")], np.bincount(labels).cumsum())
    medians = np.array([median(one) if len(one) else 0.0 for one in ranked])
    return medians.take(rings, mode="clip")


def _polar_cells(side: int, rim: float) -> np.ndarray:
    """(side, side) each pixel's flat place on a grid of radii by `_ANGLES` directions."""
    dy, dx = centred_indices((side, side))
    step = np.log(np.maximum(np.hypot(dx, dy) / (JOIN * rim), 1)) / _RADIAL_STEP
    turn = np.rint(np.arctan2(dy, dx) * (_ANGLES / (2 * np.pi))).astype(np.intp) % _ANGLES
    return step.astype(np.intp) * _ANGLES + turn


def _smooth_along_rays(image: np.ndarray, cells: np.ndarray) -> np.ndarray:
    size = (cells.max() // _ANGLES + 1) * _ANGLES
    polar = np.bincount(cells.ravel(), image.ravel(), size).reshape(-1, _ANGLES)
    smooth = ndimage.gaussian_filter(polar, (_RAY_LENGTH, _RAY_WIDTH), mode=("constant", "wrap"))
    return smooth.take(cells)


def _shared(
    weight: np.ndarray, values: np.ndarray, smooth: Smoothing, rings: np.ndarray, usual: float
) -> np.ndarray:
    """(2, m, m) the smoothed mean of two maps, as far as each shows it; and the lesser sigmas.

    Their difference gives the noise. Where that exceeds the `usual` values, little is believed.
    """
    information = np.array([smooth(one) for one in weight]).clip(1e-30)
    means = np.array([smooth(one) for one in weight * values]) / information
    both = weight.min(0) > 0
    gap = abs(means[0] - means[1]) / np.sqrt(np.sum(1 / information, 0))
    noise = _SIGMA_PER_MAD * _ring_medians(gap, rings // 4, both)
    sigmas = means * np.sqrt(information) / np.where(noise > 0, noise, np.inf)
    least = np.where(sigmas[0] * sigmas[1] > 0, abs(sigmas).min(0), 0).clip(_MIN_SIGMAS)
    belief = 1 / (1 + (noise / usual) ** 2 / information.sum(0))
    belief *= 1 - (_MIN_SIGMAS / least) ** 2
    return np.array([belief * np.average(means, 0, information), least])


def spike_angles(wings: Wings) -> np.ndarray:
    """The directions, in degrees from +x to +y, of the rays that stand out of the halo."""
    angles = np.arange(360)
    places = np.geomspace(1.2, 3, 30)[:, None] * wings.rim * np.exp(1j * np.radians(angles))
    light = wings.profiles(places.real, places.imag, 1)[0]
    contrast = np.median(light / light.mean(1, keepdims=True).clip(1e-30), 0) - 1
    contrast = ndimage.gaussian_filter1d(contrast, 1.5, mode="wrap")
    is_peak = contrast == ndimage.maximum_filter1d(contrast, 15, mode="wrap")
    return angles[is_peak & (contrast > _MIN_SPIKE_CONTRAST)]
