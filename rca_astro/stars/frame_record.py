"""What the stars, and then the model, keep of the image that they came from."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.table import Table

from ..io.exposure import Exposure
from ..messages import get_logger
from ..model.astrometry import Astrometry
from ..model.presets import preset_name
from ..model.preview import Preview, block_means, block_size
from ..scene.planes import binned_formula
from ..scene.scene import Scene
from .regions import covered_cells, depth_regions

logger = get_logger(__name__)

_SKY_BLOCKS = 64  # along the longer side of the sky's picture, which is smooth
_STEPS_PER_SIGMA = 100  # of the residual's picture, which 16 bits then hold to 300 sigma


class _Pictures(dict[str, Table]):
    """Tables that never change, so that every selection of the stars can share them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> _Pictures:
        return self


def frame_record(scene: Scene) -> dict[str, Any]:
    """The entries of ``Stars.meta`` for the solver, the verdict and the model."""
    exposure = scene.exposure
    meta = {
        "source": exposure.name,
        "image_shape": list(scene.shape),
        "checksum": exposure.checksum,
        "covered": covered_cells(exposure.mask),
        "preset": preset_name(exposure.header),
        "frame": {"astrometry": _astrometry(exposure), "preview": Preview.of(exposure.data)},
    }
    if exposure.suspects:  # what may have hidden stars, should none be usable
        meta["suspects"] = exposure.suspects
    if lines := scene.flaws.lines():
        meta["flaws"] = lines
    regions = None
    if exposure.exposure_map is not None:
        regions = depth_regions(exposure.exposure_map)
    elif exposure.error is not None:
        regions = depth_regions(scene.noise.sky_variance, power=-1)
    return meta | ({"regions": regions} if regions else {})


def scene_pictures(scene: Scene) -> dict[str, Table]:
    """The model's tables of the fitted scene: its residual and its sky, binned for the report."""
    maps = scene.data, scene.sky_level, scene.light, scene.exposure.mask
    binning = block_size(scene.shape)
    sums = binned_formula(lambda data, sky, light, bad: (data - sky - light) * ~bad, binning, *maps)
    blocks = sums / binning**2
    sigma = scene.sky_sigma / binning
    steps = np.clip(blocks / sigma * _STEPS_PER_SIGMA, -32767, 32767).round().astype(np.int16)
    sigma *= scene.scale
    sky, sky_binning = block_means(scene.sky_level, _SKY_BLOCKS)
    picture = {"pixels": [steps], "binning": [binning], "step": [sigma / _STEPS_PER_SIGMA]}
    return _Pictures(
        residual=Table(picture | {"sigma": [sigma]}),
        sky=Table({"pixels": [sky * scene.scale + scene.level], "binning": [sky_binning]}),
    )


def _astrometry(exposure: Exposure) -> Astrometry | None:
    if exposure.given_wcs is None:
        return Astrometry.from_header(exposure.header, exposure.wcs_tables)
    try:
        return Astrometry.from_wcs(exposure.given_wcs, exposure.data.shape)
    except (ValueError, TypeError) as error:  # the PSF can be fitted without it
        logger.info("%s: The model keeps no WCS, since %s", exposure.name, error)
        return None
