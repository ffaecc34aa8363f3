"""What a model keeps of the image that its stars came from."""

from __future__ import annotations

from ..io.exposure import Exposure
from ..messages import get_logger
from ..model.astrometry import Astrometry
from ..model.preview import Preview

logger = get_logger(__name__)


def frame_record(exposure: Exposure) -> dict[str, Astrometry | Preview | None]:
    """The parts of a `PSFField` that describe `exposure`, by their names there."""
    return {"astrometry": _astrometry(exposure), "preview": Preview.of(exposure.data)}


def _astrometry(exposure: Exposure) -> Astrometry | None:
    if exposure.given_wcs is None:
        return Astrometry.from_header(exposure.header, exposure.wcs_tables)
    try:
        return Astrometry.from_wcs(exposure.given_wcs, exposure.data.shape)
    except (ValueError, TypeError) as error:  # the PSF can be fitted without it
        logger.info("%s: The model keeps no WCS, since %s", exposure.name, error)
        return None
