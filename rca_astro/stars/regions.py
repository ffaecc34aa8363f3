"""The parts of a frame: where it has data, and where a mosaic's depth steps.

The fit is offered the borders at which the exposure map, or else the noise map, steps in depth.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_COVER_CELLS = 16  # a side: fine enough to leave out a mosaic's blank corners
_MAX_CELLS, _MIN_CELL_SIZE = 256, 4  # a side, and pixels: seams are placed to about a star's width
_SAMPLES = 4  # along each side of a cell, whose median ignores stars and bad columns
_MIN_DEPTH_STEP = 0.08  # in log(depth) between cells: one exposure in twelve, and no vignetting
_MIN_REGION_SHARE = 0.01  # of the frame: a smaller patch holds too few stars to show a step
_MAX_REGIONS = 60


def _cell_samples(image: np.ndarray, counts: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(rows, columns, samples) pixels of `image`, spread over cells that have these `sides`."""
    rows, columns = (
        ((np.arange(count * _SAMPLES) + 0.5) * side / _SAMPLES).astype(int).clip(0, n - 1)
        for count, side, n in zip(counts, sides, image.shape, strict=True)
    )
    samples = image[np.ix_(rows, columns)].reshape(counts[0], _SAMPLES, counts[1], _SAMPLES)
    return samples.swapaxes(1, 2).reshape(*counts, -1)


def covered_cells(mask: np.ndarray) -> list[list[int]]:
    """A coarse grid over the frame, with 1 where most of a cell's pixels hold data."""
    counts = np.full(2, _COVER_CELLS)
    return (_cell_samples(mask, counts, mask.shape / counts).mean(2) < 0.5).astype(int).tolist()


def depth_regions(depth: np.ndarray, power: float = 1) -> dict[str, np.ndarray | int] | None:
    """The patches between the steps of ``depth**power``; None if there is only one.

    ``labels[j, i]`` is the patch of the square of ``cell`` pixels a side in row j and column i.
    Each border is a place where the PSF may step too.
    """
    cell = max(-(-max(depth.shape) // _MAX_CELLS), _MIN_CELL_SIZE)
    samples = _cell_samples(depth, -(-np.array(depth.shape) // cell), np.full(2, cell))
    level = power * np.log(np.sort(samples)[..., _SAMPLES**2 // 2].clip(1e-30))
    level = ndimage.median_filter(level, 3)
    patches, _ = ndimage.label(ndimage.morphological_gradient(level, 3) < _MIN_DEPTH_STEP)
    areas = np.bincount(patches.ravel())[1:]
    largest = np.argsort(-areas, kind="stable")[:_MAX_REGIONS]
    largest = largest[areas[largest] > _MIN_REGION_SHARE * level.size]
    if len(largest) < 2:
        return None
    number = np.full(len(areas) + 1, -1)
    number[largest + 1] = np.arange(len(largest))
    labels = number[patches]
    # The borders and the small patches go to the nearest large one.
    nearest = ndimage.distance_transform_edt(labels < 0, None, False, True)
    return {"labels": labels[*nearest].astype(np.uint8), "cell": cell}
