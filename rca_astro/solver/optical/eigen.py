"""From a field of wavefronts to X = SA: eigen-PSFs at each wavelength, and their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.moments import shape_gradients
from ...numerics.parallel import Mapper
from ...numerics.weightmap import WeightMap
from ..harmonics import Dictionary
from .grid import Grid, sample
from .imaging import Detail, Imager
from .likelihood import Drawing, parts

_OUTER_SHARE, _OUTER_WEIGHT = 0.2, 0.05  # of the samples in the margin beyond the stars
_UNUSED_LABEL = -1e6  # a detector's label that no star has
_SAMPLES_PER_LABEL, _SAMPLES_PER_AXIS = 25, 300  # more samples
_CENTRING_STEPS = 12
_PERIOD = 1.6  # of the finished image; see `Detail`


def _even(count: int, axes: int) -> np.ndarray:
    """Evenly spread points in the unit cube: multiples of powers of a generalised golden ratio."""
    ratio = 1.5
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (axes + 1))
    return np.asarray((0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, axes + 1))) % 1)


class Samples:
    """Points that cover the stars' field, and smooth functions through values at them."""

    def __init__(
        self, stars: np.ndarray, labels: tuple[int, ...], bounds: np.ndarray, count: int
    ) -> None:
        """At least `count` points, about the `stars` and thinly out to `bounds`."""
        _, group = np.unique(stars[:, labels], axis=0, return_inverse=True)
        groups = group.max() + 1
        count += _SAMPLES_PER_LABEL * (groups - 1) + _SAMPLES_PER_AXIS * (
            stars.shape[1] - 2 - len(labels)
        )
        boxes = []
        for own in (stars[group.ravel() == g] for g in range(groups)):
            span = np.ptp(own, axis=0)
            # A few stars leave a wide rim of their detector empty
            span[:2] = max(span[:2].max(), np.ptp(stars[:, :2], axis=0).max() / groups**0.5)
            pad = span * np.clip(2.5 / len(own), 0.02, 0.5)
            low, high = np.clip([own.min(0) - pad, own.max(0) + pad], *bounds)
            boxes.append(low + (high - low) * _even(count // groups, len(low)))
        inner = np.concatenate(boxes)
        outer = bounds[0] + np.ptp(bounds, axis=0) * _even(int(_OUTER_SHARE * count), len(span))
        outer[:, labels] = _UNUSED_LABEL if groups > 1 else stars[0, labels]
        self.points, self.bounds = np.r_[inner, outer], bounds
        self.weights = np.r_[np.ones(len(inner)), np.full(len(outer), _OUTER_WEIGHT)]
        self.weights /= np.linalg.norm(self.weights)
        self._dictionary = Dictionary(self.points, labels)
        graphs = self._dictionary.graphs
        self._spatial = np.array([not graph.sharpness[2:].any() for graph in graphs], bool)
        # On a detector that had no star, the smooth part stands alone
        stepping = [i for i, graph in enumerate(graphs) if graph.sharpness[list(labels)].any()]
        self._harmonics = self._dictionary.harmonics.T.copy()
        self._harmonics[len(inner) :, np.isin(self._dictionary.graph_of, stepping)] = 0

    def choose_graphs(self, values: np.ndarray, tolerance: float) -> float:
        """Use the fewest graphs that follow (n_points, n) `values` so well; give the rms left."""
        weighted, best = values * self.weights[:, None], np.inf
        for finest in range(max(int(self._spatial.sum()), 1)):
            graphs = np.flatnonzero(~self._spatial | (np.arange(len(self._spatial)) <= finest))
            used = np.isin(self._dictionary.graph_of, np.r_[-1, graphs])
            amplitude = np.exp(np.r_[self._dictionary.expected, 0] / 2)[self._dictionary.graph_of]
            design = (self._harmonics * amplitude)[:, used] * self.weights[:, None]
            left, strengths, right = np.linalg.svd(design, full_matrices=False)
            keep = strengths > 1e-7 * strengths[0]
            left = left[:, keep]
            # Between the points, as leaving each out in turn shows
            free = np.maximum(1 - np.sum(left**2, 1, keepdims=True), 0.05)
            error = float(np.linalg.norm((weighted - left @ (left.T @ weighted)) / free))
            if error > best:
                break
            best, self._solver = error, np.zeros((len(used), len(left)))
            self._solver[used] = (amplitude[used] * right[keep] / strengths[keep, None]).T @ left.T
            if error < tolerance:
                break
        return best

    def functions(self, values: np.ndarray, constant: bool = False) -> WeightMap:
        """The functions through (n_points, n) `values`, after one that is 1 if `constant`."""
        coefficients = self._solver @ (values * self.weights[:, None])
        if constant:
            coefficients = np.c_[np.eye(len(coefficients), 1), coefficients]
        return replace(self._dictionary.weight_map(coefficients), bounds=self.bounds)


def principal(rows: np.ndarray, weights: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """(n, n_values) orthonormal patterns that leave an rms under `tolerance` in centred `rows`."""
    scaled = rows * weights[:, None].astype(rows.dtype)
    tall = len(rows) > rows.shape[1]
    power, vectors = np.linalg.eigh(
        (scaled.T @ scaled if tall else scaled @ scaled.T).astype(float)
    )
    count = min(int(np.sum(np.cumsum(power.clip(0)) > tolerance**2)), most)
    first = len(power) - count
    if tall:
        return np.asarray(vectors[:, first:].T[::-1], rows.dtype)
    return (vectors[:, first:] / np.sqrt(power[first:])).T[::-1].astype(rows.dtype) @ scaled


def centres(grid: Grid, amplitudes: np.ndarray, sigma: float) -> np.ndarray:
    """(n, 2) centroids of PSFs in a Gaussian window of `sigma` pixels."""
    window = np.exp(-2 * (np.pi * sigma) ** 2 * (grid.fx**2 + grid.fy[:, None] ** 2))
    rows, columns = grid.waves(np.zeros(1), np.zeros(1))
    smoothed = amplitudes * (window * rows.T * columns.T)
    found = np.zeros((len(amplitudes), 2))
    for _ in range(_CENTRING_STEPS):  # the centroid is where the smoothed PSF peaks
        moved = smoothed * grid.shifts(-found)
        slope = -2 * np.pi * np.c_[moved.imag.sum(1) @ grid.fx, moved.imag.sum(2) @ grid.fy]
        found += 1.3 * sigma**2 * slope / moved.real.sum((1, 2))[:, None]
    return found


@dataclass(frozen=True)
class Sketch:
    """Centred PSFs at a few wavelengths, enough to tell how they vary."""

    rows: np.ndarray  # (n, n_values), of about unit norm
    centres: np.ndarray  # (n, 2) where each PSF was before it was centred

    @classmethod
    def of(cls, drawing: Drawing, values: np.ndarray, sigma: float, mapper: Mapper) -> Sketch:
        """For (n, n_parameters) `values`; `sigma` is that of the window that centres them."""
        imager, shares = drawing.imager(values[0]), drawing.shares.mean(0).astype(np.float32)
        grid = imager.grid
        passed = np.hypot(grid.fx, grid.fy[:, None]) < grid.fx[-1]
        flat = imager.monochromatic(values[:1] * 0)[0]
        scale = 1 / np.linalg.norm(flat)

        def draw(part: slice) -> tuple[np.ndarray, np.ndarray]:
            amplitudes = imager.monochromatic(values[part])
            found = centres(grid, np.tensordot(shares, amplitudes, (0, 1)), sigma)
            amplitudes *= grid.shifts(-found)[:, None] * scale
            return amplitudes[..., passed].reshape(len(found), -1).copy().view(np.float32), found

        drawn = zip(*mapper(draw, parts(len(values), imager)), strict=True)
        return cls(*(np.concatenate(each) for each in drawn))


def tensor(
    imager: Imager,
    values: np.ndarray,
    found: np.ndarray,
    mixing: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    mapper: Mapper,
) -> np.ndarray:
    """(n_wavelengths, n_mixtures, ny, nx) images at the pixel coordinates `axes`, (x, y).

    Each is a row of `mixing` times the PSFs of `values`, moved from `found` to the centre.
    """
    grid = imager.grid

    def draw(part: slice) -> np.ndarray:
        amplitudes = imager.monochromatic(values[part]) * grid.shifts(-found[part])[:, None]
        return amplitudes.reshape(len(amplitudes), -1).view(np.float32)

    blocks, total = parts(len(values), imager), 0.0
    for first in range(0, len(blocks), 16):  # a few blocks at a time bounds the memory
        some = blocks[first : first + 16]
        drawn = np.concatenate(list(mapper(draw, some)))
        total = total + mixing[:, some[0].start : some[-1].stop].astype(np.float32) @ drawn
    mixed = np.asarray(total).view(np.complex64).reshape(len(mixing), -1, *imager.transfer.shape)
    rows, columns = grid.waves(*axes)
    return np.array([sample(rows, each, columns) for each in mixed.swapaxes(0, 1)])


def whole_detail(wavelengths: np.ndarray, stamp_shape: tuple[int, ...]) -> Detail:
    """How finely to draw the finished eigen-PSFs."""
    return Detail(wavelengths, max(stamp_shape) | 1, _PERIOD)


def shape_slopes(
    drawing: Drawing, values: np.ndarray, found: np.ndarray, sigma: float, mapper: Mapper
) -> np.ndarray:
    """(n, n_wavelengths, 3, n_parameters) derivatives of ln R^2, e1 and e2 in the parameters."""
    detail, whole = drawing.detail, drawing.imager(values[0])
    factor = int(np.ceil(2 * whole.grid.fx[-1]))
    axis = np.arange(-(detail.window // 2) * factor, detail.window // 2 * factor + 1) / factor
    rows, columns = whole.grid.waves(axis, axis)
    psf = whole.draw(values[:1], drawing.shares.mean(0)[None]) * whole.grid.shifts(-found[:1])
    kernels = shape_gradients(sample(rows, psf, columns)[0], sigma * factor).astype(np.float32)

    def at(wavelength: np.ndarray) -> np.ndarray:
        imager = Imager(drawing.telescope, replace(detail, wavelengths=wavelength), values[0])
        rows, columns = imager.grid.waves(axis, axis)
        spread = rows.T @ kernels @ columns.T

        def pull(part: slice) -> np.ndarray:
            fields, shifts = imager.fields(values[part]), imager.grid.shifts(-found[part])
            shares = np.ones((len(shifts), 1))
            return np.stack([imager.adjoint(fields, shares, each * shifts) for each in spread], 1)

        return np.concatenate(list(mapper(pull, parts(len(values), imager))))

    return np.stack([at(wavelength) for wavelength in detail.wavelengths[:, None]], 1)
