"""What the stars, and then the model, keep of the image that they came from."""

from __future__ import annotations

from typing import Any

from ..io.exposure import Exposure
from ..messages import get_logger
from ..model.astrometry import Astrometry
from ..model.presets import preset_name
from ..model.preview import Preview
from ..scene.scene import Scene
from .regions import covered_cells, depth_regions

logger = get_logger(__name__)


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
    regions = None
    if exposure.exposure_map is not None:
        regions = depth_regions(exposure.exposure_map)
    elif exposure.error is not None:
        regions = depth_regions(scene.noise.sky_variance, power=-1)
    return meta | ({"regions": regions} if regions else {})


def _astrometry(exposure: Exposure) -> Astrometry | None:
    if exposure.given_wcs is None:
        return Astrometry.from_header(exposure.header, exposure.wcs_tables)
    try:
        return Astrometry.from_wcs(exposure.given_wcs, exposure.data.shape)
    except (ValueError, TypeError) as error:  # the PSF can be fitted without it
        logger.info("%s: The model keeps no WCS, since %s", exposure.name, error)
        return None
