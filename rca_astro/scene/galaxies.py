"""The fit of a patch's galaxies, each along with its own sky and the stars that lie on it."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..numerics.arrays import centred_indices
from ..numerics.neighbours import close_pairs, distance_to, is_near, tree
from .patch import Patch
from .planes import nearest_pixel
from .profiles import E1, LOG_INDEX, LOG_RADIUS, SIDE, above_edge, by_side, draw_profiles
from .shapes import Shapes
from .stamps import draw

_RADII = 0.1, 12.0  # half-light radii in FWHM: a smaller source is a point, and a larger one sky
_INDICES = 0.35, 20.0  # from steeper than de Vaucouleurs' profile to nearly Gaussian
_MAX_ELONGATION = 0.95
#: The usual profile, a round disc, and the spread about it where the pixels cannot tell
_USUAL_PROFILE, _PROFILE_SPREAD = np.array([0, 0, 0, np.log(1.5)]), np.array([10, 0.5, 0.5, 0.6])
_MAX_STEPS = 0.5, 0.25, 0.25, 0.5  # of those four: the light is linear in them no further
_SETTLED_SIGMAS, _SETTLED_STEP = 1.0, 0.01  # a step under either ends a fit
_SIDE_RATIO, _MAX_SIDE = 1.4, 301  # between the sizes of boxes, and the largest in pixels
_STARS_FITTED = 3  # the nearest, whose fluxes can trade with a galaxy's
_OUTLIER_SIGMAS = 4.0  # beyond which a pixel loses weight, as on a star that is not yet found
_MAX_MISFIT = 0.1  # of a galaxy's own chi-square, that may be left in its box
_MIN_HOST_RADIUS = 1.0  # in FWHM: a smaller galaxy right under a listed source is that source
NUCLEUS = 0.7  # in FWHM: a point this near a galaxy's centre is that galaxy


def make_galaxies(patch: Patch, chosen: np.ndarray, found: Shapes) -> None:
    """Turn the `chosen` point sources, which are `found` too wide, into galaxies.

    A listed one stays, and gets a host beneath it.
    """
    sources, size = patch.sources, found.size[chosen].clip(0.1, 2)
    is_host = sources.listed[chosen] >= 0
    profiles = np.tile([*_USUAL_PROFILE, 0], (len(size), 1))
    profiles[:, LOG_RADIUS] = np.log(
        patch.settings.fwhm * np.where(is_host, _MIN_HOST_RADIUS, 0.6 * np.sqrt(size))
    )
    points, flux = sources.points[chosen], sources.flux[chosen] * (~is_host + size)
    profiles[:, SIDE] = _sides(patch, flux, profiles)
    patch.remove(chosen & (sources.listed < 0))
    patch.add_galaxies(points, flux, profiles)


def fit_galaxies(patch: Patch, steps: int, least_snr: float) -> None:
    """Gauss-Newton on the galaxies that have not settled."""
    galaxies = patch.galaxies
    if galaxies.settled.all():
        return
    stars = tree(patch.sources.xy)
    for _ in range(steps):
        for rows in by_side(galaxies.profiles, np.flatnonzero(~galaxies.settled)):
            _step(patch, rows, stars)
    _prune(patch, least_snr)


def _sides(patch: Patch, flux: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Boxes that hold the galaxies until they sink into the noise."""
    fwhm, elongation = patch.settings.fwhm, np.hypot(*profiles[:, E1 : E1 + 2].T)
    radius = np.exp(profiles[:, LOG_RADIUS]) * np.sqrt(1 + elongation)
    snr = flux / (3 * (radius + fwhm))  # in the scene's units, a pixel's noise is about 1
    wanted = 2 * (1.5 * fwhm + 1 + radius * np.log(snr.clip(20, 500)))
    sides = _SIDE_RATIO ** np.ceil(np.log(wanted) / np.log(_SIDE_RATIO))
    return np.minimum(sides, min(_MAX_SIDE, 2 * max(patch.shape))).astype(int) | 1


def _step(patch: Patch, rows: np.ndarray, stars: KDTree) -> None:
    """One step for galaxies that have one box. `stars` has the point sources.

    Each takes all the light above a plane, so that it wins back what the sky had taken up of it.
    """
    galaxies, fwhm = patch.galaxies, patch.settings.fwhm
    points, flux, profiles = galaxies.points[rows], galaxies.flux[rows], galaxies.profiles[rows]
    side, centres = int(profiles[0, SIDE]), nearest_pixel(points[:, :2])
    index = patch.light.index(centres, side)
    own = draw_profiles(patch.painter, points, profiles, slopes=True)
    own *= flux[:, None, None, None].astype(np.float32)
    plane = np.r_[np.ones((1, side, side)), centred_indices((side, side)) / side].astype("f4")
    terms = (
        own,
        np.broadcast_to(plane, (len(rows), *plane.shape)),
        _stars_on(patch, stars, centres, side),
    )
    design = np.concatenate(terms, 1).reshape(len(rows), -1, side**2)

    weight = patch.precision(index)
    misfit = patch.residual_at(index) ** 2 * weight / _OUTLIER_SIGMAS**2
    # While the profile is far off, its own pixels are no outliers.
    typical = np.sum(misfit * own[:, 0] ** 2, (1, 2)) / (np.sum(own[:, 0] ** 2, (1, 2)) + 1e-30)
    weight /= np.maximum(misfit / np.maximum(4 * typical, 1)[:, None, None], 1)
    weighted = design * weight.reshape(len(rows), 1, -1)
    data = patch.data.take(index, mode="clip") - patch.light.flat.take(index)
    data += above_edge(own[:, 0]) - own[:, 0]
    data -= np.median(data[:, 0] + data[:, -1], 1)[:, None, None] / 2  # for single precision's sake
    normal, pull = (weighted @ design.mT).astype(float), (weighted @ data.reshape(len(rows), -1, 1))
    prior = np.r_[1e-2, [fwhm**-2] * 2, _PROFILE_SPREAD**-2.0, np.full(design.shape[1] - 7, 1e-12)]
    normal += (1e-5 * normal + prior) * np.eye(len(prior))
    pull[:, 3:7, 0] += prior[3:7] * (_USUAL_PROFILE - profiles[:, :SIDE])
    covariance = np.linalg.inv(normal)
    flux_and_sky = np.ix_(range(len(rows)), [0, 7], [0, 7])
    galaxies.snr[rows] = abs(np.linalg.inv(normal[flux_and_sky])[:, 0, 0]) ** -0.5
    step = (covariance @ pull)[..., 0]
    # A cloud has a peak too, but no profile fits its surroundings.
    left = data.reshape(len(rows), -1) - (step[:, None].astype("f4") @ design)[:, 0]
    count = np.count_nonzero(weight, (1, 2))
    misfit = np.vecdot(left**2, weight.reshape(len(rows), -1)) - count - 3 * np.sqrt(2 * count)
    galaxies.snr[rows] *= misfit < _MAX_MISFIT * galaxies.snr[rows] ** 2
    step = step[:, :7]
    errors = np.sqrt(abs(np.diagonal(covariance, 0, 1, 2)[:, :7]))

    # A galaxy that turns back is held more firmly, as when two share their light.
    turned = np.sum(step / errors * galaxies.last_step[rows], 1) < 0
    galaxies.pace[rows] = np.minimum(galaxies.pace[rows] * np.where(turned, 0.6, 1.2), 1)
    longest = np.r_[0.7, [0.5 * fwhm] * 2, _MAX_STEPS]
    step *= (galaxies.pace[rows] / np.maximum(abs(step) / longest, 1).max(1))[:, None]
    patch.paint_galaxies(rows, -1)
    galaxies.flux[rows] *= np.exp(step[:, 0])
    galaxies.points[rows, :2] += step[:, 1:3]
    galaxies.profiles[rows] = _bounded(patch, rows, step[:, 3:])
    patch.paint_galaxies(rows, 1)
    step[:, 3:] = (galaxies.profiles[rows] - profiles)[:, :SIDE]
    galaxies.last_step[rows], galaxies.errors[rows] = step / errors, errors[:, :3]
    galaxies.settled[rows] = (abs(step) < np.maximum(_SETTLED_SIGMAS * errors, _SETTLED_STEP)).all(
        1
    )


def _bounded(patch: Patch, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Some galaxies' profiles after a `step`, kept within their bounds, in boxes that suit them."""
    galaxies = patch.galaxies
    profiles = galaxies.profiles[rows] + np.c_[step, np.zeros(len(rows))]
    radii = np.multiply(_RADII, patch.settings.fwhm) * [0.9, 1]
    profiles[:, LOG_RADIUS] = profiles[:, LOG_RADIUS].clip(*np.log(radii))
    profiles[:, LOG_INDEX] = profiles[:, LOG_INDEX].clip(*np.log(_INDICES))
    elongation = profiles[:, E1 : E1 + 2]
    elongation /= np.maximum(np.hypot(*elongation.T) / _MAX_ELONGATION, 1)[:, None]
    wanted = _sides(patch, galaxies.flux[rows], profiles)
    # A box shrinks late, so that it never goes to and fro.
    keep = (wanted < profiles[:, SIDE]) & (profiles[:, SIDE] < 1.1 * _SIDE_RATIO * wanted)
    profiles[:, SIDE] = np.where(keep, profiles[:, SIDE], wanted)
    return profiles


def _stars_on(patch: Patch, places: KDTree, centres: np.ndarray, side: int) -> np.ndarray:
    """(n, _STARS_FITTED, side, side) the nearest unit stars in boxes; zeros if there are none."""
    sources = patch.sources
    stars = np.zeros((len(centres), _STARS_FITTED, side, side), np.float32)
    nearest = places.query(centres, _STARS_FITTED, distance_upper_bound=side / 2)[1]
    box, slot = np.nonzero(nearest < len(sources))
    if len(rows := nearest[box, slot]):
        offsets = sources.xy[rows] - centres[box]
        stars[box, slot] = draw(sources.psfs[rows], patch.painter.factor, offsets, (side, side))[
            :, 0
        ]
    return stars


def _prune(patch: Patch, least_snr: float) -> None:
    """Drop the galaxies that have faded or met another, and make points of the smallest."""
    galaxies, sources, fwhm = patch.galaxies, patch.sources, patch.settings.fwhm
    xy, radius = galaxies.points[:, :2], np.exp(galaxies.profiles[:, LOG_RADIUS])
    weak, strong = close_pairs(xy, galaxies.flux, max(fwhm, radius.max() / 2))
    distance = np.hypot(*(xy[weak] - xy[strong]).T)
    gone = galaxies.snr < least_snr
    gone |= ((xy < -fwhm) | (xy > np.flip(patch.shape) + fwhm)).any(1)
    # A small galaxy on a large one is its own; two of a size at one place are one.
    gone[weak[distance < np.maximum(fwhm, np.minimum(radius[weak], radius[strong]))]] = True
    is_under = is_near(xy, sources.xy[sources.listed >= 0], NUCLEUS * fwhm)
    gone |= is_under & (radius < _MIN_HOST_RADIUS * fwhm)
    shrunk = ~gone & (radius < _RADII[0] * fwhm)
    points, flux = galaxies.points[shrunk], galaxies.flux[shrunk]
    galaxies.settled[distance_to(xy, xy[gone]) < 2 * radius + fwhm] = False
    patch.remove_galaxies(gone | shrunk)
    nuclei = is_near(sources.xy, galaxies.points[:, :2], NUCLEUS * fwhm) & (sources.listed < 0)
    galaxies.settled[is_near(galaxies.points[:, :2], sources.xy[nuclei], fwhm)] = False
    patch.remove(nuclei)
    patch.add(points, flux)
