"""How much of the frame the stars vouch for, and how well."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from scipy import ndimage, special
from scipy.spatial import KDTree

from ..model.field import PSFField
from .checks import positions, robust_weights
from .shapes import round_size_squared

FRAME_SHARE = 0.9  # on which the bound on the size holds; a gap is named if it takes the rest
CONFIDENCE = 0.95  # with which the bound holds
MIN_TREND_SIGMAS = 3.0  # from which a change of size with brightness is called real
_CELLS_PER_SIDE = 32  # along the frame's longer side
#: R^2 is taken to change by so much across the frame, and from a faint star to the brightest,
#: until the stars show otherwise.
_PRIOR_FIELD_CHANGE, _PRIOR_FLUX_CHANGE = 0.12, 0.02
_NONLINEAR_SHARE = 0.12  # of a modelled change with flux: how far a bend may move the faint PSF
_MAX_SHAPE_OFFSET = 0.1  # in size and distortion: a source so near a region's PSF may be its star
_MAX_DISTANCE_RATIO = 1.5  # to the nearest star's: a seam may pass on either side of the point
_TESTED_SPACINGS = 0.7  # four in five random stars have a neighbour within so many mean spacings
_MIN_STARS_FOR_SCATTER = 20  # fewer cannot tell their own from a PSF that changes between them
#: A gap is at least so many mean spacings in radius, which random stars seldom leave ...
_MIN_GAP_SPACINGS = 1.8
_GAP_RADIUS_RANGE = 0.08, 0.3  # ... but within these fractions of the frame's size
#: The excess of rejected sources that puts a gap in doubt. A gap is rare, so a hint is enough.
_MIN_EXCESS_SIGMAS, _MIN_REJECTED = 1.5, 3


@dataclass(frozen=True)
class Gap:
    """The largest part of the frame that has no star."""

    share: float  # of the frame
    box: list[int]  # its lowest and highest x, then y
    farthest: np.ndarray  # (x, y) of its point that is farthest from a star
    cells: np.ndarray  # (ny, nx) over the frame: True inside it
    lost_stars: int  # the rejected sources in it, if they are denser than elsewhere; else 0


@dataclass(frozen=True)
class Coverage:
    """Points all over the frame's data, and the stars that shaped the model."""

    stars: np.ndarray  # (n_stars, 2)
    points: np.ndarray  # (n_points, 2): the stars again, if the frame's shape is unknown
    size: float  # the side of a square with the frame's area, in pixels
    cells: np.ndarray | None = None  # (ny, nx): True for each of the grid's points that is kept

    @classmethod
    def of(
        cls, stars: np.ndarray, shape: list[int] | None, covered: list | None = None
    ) -> Coverage:
        """For a frame of this (ny, nx) `shape`. `covered` is a coarse map of where it has data."""
        if shape is None:
            return cls(stars, stars, max(float(np.ptp(stars, axis=0).mean()), 1.0))
        rows, columns = (max(round(_CELLS_PER_SIDE * n / max(shape)), 1) for n in shape)
        u, v = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (columns, rows)))
        data = np.array(covered if np.any(covered) else [[1]], bool)
        cells = data[(v * data.shape[0]).astype(int), (u * data.shape[1]).astype(int)]
        cells = cells if cells.any() else ~cells
        points = np.c_[u[cells], v[cells]] * shape[::-1] - 0.5
        return cls(stars, points, float(np.sqrt(np.prod(shape) * cells.mean())), cells)

    @property
    def spacing(self) -> float:
        """How far from a star the held-out ones test the model, as a fraction of the frame."""
        return _TESTED_SPACINGS / float(np.sqrt(len(self.stars)))

    def distances(self) -> np.ndarray:
        """From each point to the nearest star, as a fraction of the frame's size."""
        return KDTree(self.stars).query(self.points)[0] / self.size

    def gap(self, rejected: np.ndarray) -> Gap | None:
        """The largest gap, if it takes a tenth of the frame. `rejected` are (n, 2) positions."""
        radius = np.clip(_MIN_GAP_SPACINGS / np.sqrt(len(self.stars)), *_GAP_RADIUS_RANGE)
        centres = self.points[self.distances() > radius]
        if self.cells is None or not len(centres):
            return None
        empty = np.zeros_like(self.cells)
        reach = max(radius - self.spacing, 1e-9) * self.size
        empty[self.cells] = KDTree(centres).query(self.points)[0] < reach
        labels = ndimage.label(empty)[0]
        largest = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
        inside = largest[self.cells]
        share = float(inside.mean())
        if share < 1 - FRAME_SHARE:
            return None
        low, high = self.points[inside].min(0), self.points[inside].max(0)
        half = self.size / np.sqrt(len(self.points)) / 2
        box = np.c_[low - half + 0.5, high + half - 0.5].clip(0).round().astype(int)
        count = int(inside[KDTree(self.points).query(rejected)[1]].sum())
        expected = share * len(rejected)
        dense = count >= max(
            expected + _MIN_EXCESS_SIGMAS * np.sqrt(expected * (1 - share)), _MIN_REJECTED
        )
        farthest = self.points[np.argmax(self.distances() * inside)]
        return Gap(share, box.ravel().tolist(), farthest, largest, count * bool(dense))


def _log_sizes(field: PSFField, xy: np.ndarray) -> np.ndarray:
    return np.log(round_size_squared(field.psf(*xy.T), field.oversampling))


def _model_slope(field: PSFField, cover: Coverage) -> float:
    """The rms change of the model's R^2 between stars, for a distance of one frame."""
    xy = cover.stars[:: -(-len(cover.stars) // 40)]
    apart = np.sqrt(xy.var(0).sum()) / cover.size
    return float(np.std(_log_sizes(field, xy)) / max(apart, 0.1))


def _brightness_error(field: PSFField, *, swollen: bool) -> float:
    """How far the change of R^2 with flux may have moved the model from a faint source's PSF."""
    effect = field.meta.get("brightness", {})
    change, error = abs(effect.get("size_change") or 0.0), effect.get("size_change_error") or 0.0
    if effect.get("modelled"):
        return _NONLINEAR_SHARE * change
    # A change that is left out puts the model about halfway to the brightest stars. Where brighter
    # ones still are `swollen`, it is real however poorly the stars in use show it.
    return (
        float(np.hypot(change, error)) / 2 if swollen or change > MIN_TREND_SIGMAS * error else 0.0
    )


def seam_errors(field: PSFField, rejected: Table, cover: Coverage) -> np.ndarray:
    """At each point, the step in ln R^2 to its nearest stars, if the model has a seam between.

    The stars place a seam only as well as they crowd it, and holding some out does not move it.
    A `rejected` source with the shape that the model has elsewhere may be a star on the wrong side.
    """
    if field.weight_map.regions is None:
        return np.zeros(len(cover.points))
    others = list(field.coordinates.values())
    xy = np.r_[cover.stars, positions(rejected), cover.points]
    steps = field.weight_map.step(np.c_[xy, np.tile(others, (len(xy), 1))])
    _, first, region = np.unique(steps, axis=0, return_index=True, return_inverse=True)
    # One size a region: the smooth change within it is allowed for elsewhere.
    levels = _log_sizes(field, xy[first])
    stars, sources, points = np.split(levels[region], np.cumsum([len(cover.stars), len(rejected)]))

    sources = sources + np.asarray(rejected["dsize"])
    apart = np.abs(sources[:, None] - levels)
    alike = np.maximum(apart.min(1), np.hypot(rejected["de1"], rejected["de2"])) < _MAX_SHAPE_OFFSET
    alike &= rejected["dsize_error"] < _MAX_SHAPE_OFFSET
    known = np.r_[stars, levels[apart.argmin(1)][alike]]
    tree = KDTree(np.r_[cover.stars, positions(rejected)[alike]])
    distance, nearest = tree.query(cover.points, np.arange(min(len(known), 4)) + 1)
    as_near = distance <= _MAX_DISTANCE_RATIO * distance[:, :1]
    return np.max(np.abs(known[nearest] - points[:, None]) * as_near, 1)


def size_bound(
    field: PSFField,
    table: Table,
    scatter: float,
    seams: np.ndarray,
    cover: Coverage,
    *,
    swollen: bool,
) -> float:
    """The error in R^2 within which the stars in `table` put most of the frame.

    `scatter` must be that of held-out stars: a model may follow its own stars too closely.
    `seams` is from `seam_errors`. `swollen` says the brightest stars were left out as too wide.
    """
    values = np.asarray(table["dsize"])
    errors = np.maximum(np.hypot(np.asarray(table["dsize_error"]), scatter), 1e-9)
    xy, weights = positions(table), robust_weights(values, errors)
    flux = np.asarray(table["flux"] / table["flux"].max())
    # A plane through the residuals is least sure where the frame reaches beyond the stars. Bright
    # stars weigh most, so it also slopes with flux, and is read off for the faintest tenth.
    design, probes = (
        np.c_[np.ones(len(at)), (at - xy.mean(0)) / cover.size, np.broadcast_to(level, len(at))]
        for at, level in ((xy, flux), (cover.points, np.quantile(flux, 0.1)))
    )
    prior = np.diag([0, _PRIOR_FIELD_CHANGE**-2, _PRIOR_FIELD_CHANGE**-2, _PRIOR_FLUX_CHANGE**-2])
    covariance = np.linalg.pinv(design.T * weights @ design + prior, 1e-18, hermitian=True)
    plane = probes @ covariance @ (design.T * weights @ values)
    variance = np.sum(probes @ covariance * probes, 1)
    if field.shape_errors is not None:
        variance = np.maximum(variance, field.uncertainty(*cover.points.T)["size"] ** 2)

    # Beyond where it is tested, the PSF may go on changing.
    slope = max(_model_slope(field, cover), _PRIOR_FIELD_CHANGE)
    variance += (slope * (cover.distances() - cover.spacing).clip(0)) ** 2
    variance += (scatter * min(_MIN_STARS_FOR_SCATTER / len(cover.stars), 1)) ** 2
    variance += _brightness_error(field, swollen=swollen) ** 2
    margin = special.ndtri(CONFIDENCE) * np.sqrt(variance) + seams
    return float(np.quantile(np.abs(plane) + margin, FRAME_SHARE))
