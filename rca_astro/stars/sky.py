"""The sky level, the noise and the gain of an image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from ..io.exposure import Exposure
from ..numerics.medians import median
from ..numerics.parallel import blocks, threads
from .filters import block_sums, dilate, smooth
from .maps import Map, SmoothMap, coarser, cut, in_strips

_SKY_PIXELS = 2_000_000  # larger images are sampled: the sky's error is negligible by then
_CLIP, _CLIP_ROUNDS = 3.0, 10  # sigma from a box's median; it has settled well before the last
_FAIR_SHARE = 0.25  # of the sky that a typical box holds: a box with less takes its neighbour's
_SMALLEST_BOX, _BOX_FWHM = 64, 10  # pixels and FWHM: a star then fills little of a box
_SOURCE_LEVEL = 1.5  # times the noise, in a mean of 3x3 pixels: 4.5 sigma
_SOURCE_MARGIN = 4  # pixels: takes in the wings that lie under that level
_LEAST_SKY = 0.1  # of the pixels: with fewer free of sources, clipping alone must do
_LEAST_NOISE = 0.1  # of the typical noise: a flat patch must not get all the weight
_NOISE_FLOOR = 1e-5  # of the brightest pixels: lets an image with no noise through
_BRIGHT, _LIT = 10, 2  # times the sky's noise: where photons show in a map, and are taken out
_LEAST_PHOTON_SHARE = 0.05  # of the sky's variance: less on bright pixels means no photons
_PHOTONS_MATTER = 0.2  # of the variance at some brightness: less gives no gain worth having


@dataclass(frozen=True)
class Frame:
    """An image without its sky, in units of its typical noise, so that no flux unit matters."""

    data: np.ndarray  # float32; masked pixels are interpolated from those around them
    error: Map  # sigma, without the sources' own photons; finite everywhere
    mask: np.ndarray
    saturated: np.ndarray
    scale: float  # the image's units in one of ours
    gain: float | None  # electrons in one of our units
    sky: Map  # what was taken off: the image is (data + sky) * scale

    def in_image_unit(self, values: np.ndarray) -> np.ndarray:
        """`values` times `scale`, in float64 if float32 could not hold their squares."""
        return values * (np.float32 if 1e-12 < self.scale < 1e12 else np.float64)(self.scale)

    def binned(self, factor: int) -> Frame:
        """A coarser copy, again in units of its noise. Bad pixels are taken as filled in."""
        data = block_sums(self.data, factor, factor)
        clear, gain = np.zeros(data.shape, bool), self.gain and factor * self.gain
        error, sky = coarser(self.error, factor), coarser(self.sky, factor, factor)
        return Frame(data, error, clear, clear, factor * self.scale, gain, sky)

    def bad_pixels(self, xy: np.ndarray, size: int) -> np.ndarray:
        """(n, size, size) stamps that are True where masked, saturated or beyond the image."""
        return cut(self.mask, xy, size, True) | cut(self.saturated, xy, size)

    def variance(self, error: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Variance of pixels that hold `light` above the sky."""
        return error**2 + (light.clip(0) / np.float32(self.gain) if self.gain else 0)


def sky_box(fwhm: float | None) -> int:
    """The side in pixels of the boxes that the sky is measured in."""
    return max(_SMALLEST_BOX, int(_BOX_FWHM * (fwhm or 0)))


def _clipped_statistics(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sigma-clipped mean and scatter of each row. NaN is skipped, and no row is all NaN."""
    values, each = np.sort(boxes), np.arange(len(boxes))
    low, high = np.zeros(len(values), int), np.count_nonzero(~np.isnan(values), 1)
    level = values[each, high // 2]
    values -= level[:, None]
    # Clipping keeps a run of the sorted values, whose sums are differences of running sums.
    sums, squares = np.zeros((2, len(values), values.shape[1] + 1))
    np.cumsum(values, 1, float, sums[:, 1:])
    np.cumsum(np.square(values, dtype=float), 1, out=squares[:, 1:])
    mean, scatter = np.zeros((2, len(values)))
    for _ in range(_CLIP_ROUNDS + 1):  # `each` holds the rows that still change
        first, last = low[each], high[each]
        mean[each] = (sums[each, last] - sums[each, first]) / (last - first)
        square = (squares[each, last] - squares[each, first]) / (last - first)
        scatter[each] = np.sqrt((square - mean[each] ** 2).clip(0))
        middle, rows = values[each, (first + last) // 2, None], values[each]
        reach = (_CLIP * scatter[each, None]).astype(values.dtype)
        low[each] = np.maximum(first, np.count_nonzero(rows < middle - reach, 1))
        high[each] = np.minimum(last, np.count_nonzero(rows <= middle + reach, 1))
        each = each[(low[each] != first) | (high[each] != last)]
    return mean + level, scatter


class _Boxes:
    """The boxes that the sky is measured in, on a regular sample of an image's pixels."""

    def __init__(self, shape: tuple[int, ...], box: int) -> None:
        wanted = int(np.ceil(np.sqrt(np.prod(shape) / _SKY_PIXELS)))
        # An odd stride, so that patterns of period two are sampled evenly.
        self.stride = min(wanted | 1, box // 16 | 1, min(shape) // 16 | 1)
        self.shape, self.sampled_shape = shape, tuple(n // self.stride for n in shape)
        count = np.maximum(np.round(np.divide(shape, box)), 1)
        self.sides = np.ceil(self.sampled_shape / count).astype(int)  # in samples

    def sample(self, image: np.ndarray) -> np.ndarray:
        """The middle pixel of each square of `stride` pixels a side."""
        (ny, nx), middle = self.sampled_shape, self.stride // 2
        return image[middle :: self.stride, middle :: self.stride][:ny, :nx]

    def measure(self, sample: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Meshes of the clipped mean and scatter of the samples that are not `hidden`."""
        (ny, nx), (high, wide) = sample.shape, self.sides
        rows, columns = -(-ny // high), -(-nx // wide)
        padded = np.full((rows * high, columns * wide), np.nan, np.float32)
        np.copyto(padded[:ny, :nx], sample, where=~hidden)
        boxes = padded.reshape(rows, high, columns, wide).swapaxes(1, 2).reshape(rows, columns, -1)
        count = np.count_nonzero(~np.isnan(boxes), 2)
        fair = count > _FAIR_SHARE * count.mean()
        meshes = np.zeros((2, rows, columns))
        if fair.any():
            boxes = boxes[fair]
            with threads() as mapper:
                parts = mapper(_clipped_statistics, (boxes[part] for part in blocks(*boxes.shape)))
                meshes[:, fair] = np.concatenate(list(parts), 1)
            nearest = ndimage.distance_transform_edt(~fair, None, False, True)
            meshes = meshes[:, *nearest]
        return meshes[0], meshes[1]

    def enlarge(self, mesh: np.ndarray, *, sampled: bool = False) -> SmoothMap:
        """Median-filter a mesh and interpolate it, keeping gradients out to the edges."""
        if sampled:
            return SmoothMap(_filtered(mesh), self.sampled_shape, self.sides.tolist())
        return SmoothMap(_filtered(mesh), self.shape, (self.sides * self.stride).tolist())

    def enlarge_noise(self, mesh: np.ndarray, least: float) -> SmoothMap:
        """Like `enlarge`, but never beyond the mesh's own range, nor under `least`."""
        nodes = _filtered(mesh).clip(max(mesh.min(), least), max(mesh.max(), least))
        return SmoothMap(nodes, self.shape, (self.sides * self.stride).tolist())

    def near_sources(self, data: np.ndarray, sky: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The samples on or near a source, whose wings would lift the meshes `sky` and `noise`."""
        if self.stride == 1:
            local = smooth(data, np.full(3, 1 / 3))
        else:
            local = block_sums(data, self.stride, self.stride**2)
        lit = local > self.enlarge(sky + _SOURCE_LEVEL * noise, sampled=True)[:]
        return dilate(lit, max(round(_SOURCE_MARGIN / self.stride), 1))


def _filtered(mesh: np.ndarray) -> np.ndarray:
    """A mesh without its odd boxes, and with one more beyond each edge."""
    return ndimage.median_filter(np.pad(mesh, 2, "reflect", reflect_type="odd"), 3)[1:-1, 1:-1]


def _without_photons(
    error: np.ndarray, data: np.ndarray, mask: np.ndarray, box: int
) -> tuple[np.ndarray, float | None]:
    """Take the sources' photons out of a noise map, and give the gain that they imply.

    Weights made from the noisy pixels themselves would bias the fit towards low pixels.
    """
    boxes = _Boxes(data.shape, box)
    levels = boxes.enlarge(boxes.measure(boxes.sample(error), boxes.sample(mask))[0])

    def lit_pixels(rows: slice) -> np.ndarray:
        return np.flatnonzero(data[rows] > _LIT * levels[rows]) + rows.start * data.shape[1]

    lit = np.divmod(np.concatenate(in_strips(lit_pixels, data.shape)), data.shape[1])
    light, variance, level = data[lit], error[lit] ** 2, levels.at(*lit)
    bright = ~mask[lit] & (light > _BRIGHT * level)
    extra = (variance - level**2)[bright]
    if len(extra) < 10 or np.median(extra / level[bright] ** 2) < _LEAST_PHOTON_SHARE:
        return error, None
    slope = np.median(extra / light[bright])
    error[lit] = np.sqrt(np.maximum(variance - slope * light, np.minimum(variance, level**2)))
    return error, float(1 / slope)


def _level_and_scale(exposure: Exposure) -> tuple[float, float, float]:
    """The image's median, its typical noise, and the least noise that any part may have."""
    data, mask = exposure.data, exposure.mask
    step = (mask.size - np.count_nonzero(mask)) // 100_000 | 1
    sample = data.ravel()[::step][~mask.ravel()[::step]]
    sample = sample if len(sample) else data[~mask]
    middle = float(np.median(sample))
    # The tenth brightest pixel, so that no few hot ones can set the floor.
    brightest = np.sort(data[np.argsort(data.max(1))[-10:]], None)[-10:][0]
    floor = _NOISE_FLOOR * (float(brightest) - middle)
    distance = abs(sample - middle)
    if np.mean(distance == 0) > 0.5 and distance.any():  # whole counts, and a sky of under one
        floor = max(floor, min(0.5 * float(distance[distance > 0].min()), 5e3 * floor))
    return middle, max(float(np.percentile(distance, 68)), floor) or float(np.ptp(data)), floor


def _fill_masked(data: np.ndarray, mask: np.ndarray) -> None:
    """Give the masked pixels, which hold zero, the mean of the good ones around them."""
    if mask.any():
        good = ~mask
        rows, columns = np.divmod(np.flatnonzero(mask & dilate(good, 1)), mask.shape[1])
        xy = np.c_[columns, rows]
        data[rows, columns] = cut(data, xy, 3).sum((1, 2)) / cut(good, xy, 3).sum((1, 2))


def make_frame(exposure: Exposure, fwhm: float | None, notes: list[str]) -> Frame:
    """Subtract the sky and settle the noise, adding what was decided to `notes`."""
    mask, box = exposure.mask, sky_box(fwhm)
    middle, scale, floor = _level_and_scale(exposure)
    data = np.empty(mask.shape, np.float32)

    def rescale(rows: slice) -> None:
        np.divide(exposure.data[rows] - middle, scale, out=data[rows])

    in_strips(rescale, data.shape)
    boxes = _Boxes(data.shape, box)
    sample, bad = boxes.sample(data), boxes.sample(mask)
    sky_mesh, noise_mesh = boxes.measure(sample, bad)
    hidden = bad | boxes.near_sources(data, sky_mesh, noise_mesh)
    if np.count_nonzero(~hidden) > _LEAST_SKY * np.count_nonzero(~bad):
        sky_mesh, noise_mesh = boxes.measure(sample, hidden)
    varying, sky = boxes.enlarge(sky_mesh), boxes.enlarge(sky_mesh + middle / scale)

    def take_off_sky(rows: slice) -> None:
        data[rows] -= varying[rows]
        data[rows][mask[rows]] = 0

    in_strips(take_off_sky, data.shape)

    noise: Map
    gain = exposure.gain * scale if exposure.gain else None
    if exposure.error is None:
        typical = float(np.median(noise_mesh))
        least = max(floor / scale, _LEAST_NOISE * typical, 1e-3)
        noise = boxes.enlarge_noise(noise_mesh, least)
        notes.append(f"The sky's noise is measured as {max(typical, least) * scale:.4g}.")
    else:
        given = (exposure.error / scale).astype(np.float32, copy=False)
        noise, implied = _without_photons(given, data, mask, box)
        if implied:
            gain = implied
            notes.append(f"The noise map holds the stars' photons, at gain {gain / scale:.4g}.")

    _fill_masked(data, mask)
    saturated = np.zeros(mask.shape, bool) if exposure.saturated is None else exposure.saturated
    return Frame(data, noise, mask, saturated, scale, gain, sky)


def infer_gain(residual: np.ndarray, light: np.ndarray, error: np.ndarray) -> float | None:
    """The gain that explains how the residuals of fitted stars grow with their light.

    The variance is ``error**2 + light / gain + (accuracy * light)**2``, times a constant that
    absorbs a misjudged sky noise. None if the stars show no photon noise.
    """
    keep = light > 0
    residual, light, error = residual[keep] / error[keep], light[keep], error[keep]
    # Bins of half an octave in brightness: 20 pixels give a median, and five bins three terms.
    level = np.floor(2 * np.log2((light / error).clip(1))).astype(int)
    bins = [level == k for k in np.flatnonzero(np.bincount(level) >= 20)]
    if len(bins) < 5:
        return None
    variance = np.array([median(residual[part] ** 2) / 0.455 for part in bins])
    if not variance.all():
        return None
    terms = np.stack([np.ones_like(light), light / error**2, (light / error) ** 2])
    design = np.array([median(terms[:, part]) for part in bins]) / variance[:, None]
    # A median's variance, and 5% for what the three terms leave out
    weight = np.array([(5 / part.sum() + 0.05**2) ** -0.5 for part in bins])
    solution = nnls(design * weight[:, None], weight)[0]
    photon_share = (design[:, 1] * solution[1]).max()
    return float(1 / solution[1]) if photon_share > _PHOTONS_MATTER else None
