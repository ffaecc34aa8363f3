"""A field's PSF as a GalSim profile."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import galsim
import numpy as np
from astropy.wcs import WCS

from ...numerics.sampling import LANCZOS_ORDER
from ..sampled import require_scalars
from ..sky_coordinates import sky_jacobian
from ..wings import Wings, wings_of
from ..wings.whole import default_reach

if TYPE_CHECKING:
    from ..field import PSFField

_OPTIONS = {"wings", "flux", "sed", "chromatic"}  # unless a coordinate has the name


def to_galsim(
    field: PSFField,
    x: float,
    y: float,
    wcs: Any = None,
    *,
    gsparams: galsim.GSParams | None = None,
    **where: Any,
) -> galsim.GSObject | galsim.ChromaticObject:
    """The PSF at 0-based (x, y), of unit flux. Draw it with ``method="no_pixel"``.

    Its unit is the pixel, or with a GalSim or astropy `wcs` that WCS's (arcsec on the sky).
    `where` holds coordinates, and the other options of `PSFField.to_galsim`.
    """
    options = {name: where.pop(name) for name in (_OPTIONS - set(field.coordinates)) & set(where)}
    if options.get("flux") is not None:
        where["flux"] = options["flux"]
    require_scalars(x=x, y=y, **where)
    local = None if wcs is None else _local_wcs(wcs, x, y)
    wings = wings_of(field) if options.get("wings") else None
    halo = None if wings is None else _halo(wings, x, y, gsparams)

    def profile(sed: Any) -> galsim.GSObject:
        psf = (field if sed is None else field.for_sed(sed)).psf(x, y, **where)
        whole = galsim.InterpolatedImage(
            galsim.Image(psf if wings is None else psf * wings.taper, scale=1 / field.oversampling),
            normalization="sb",
            x_interpolant=galsim.Lanczos(LANCZOS_ORDER, conserve_dc=False, gsparams=gsparams),
            gsparams=gsparams,
        )
        if wings is not None:
            whole = (whole + halo) / float(wings.total(x, y)[0])
        return whole if local is None else local.toWorld(whole)

    if not options.get("chromatic"):
        return profile(options.get("sed"))
    if options.get("sed") is not None:
        raise ValueError("a chromatic PSF takes its spectrum from the source: leave out sed")
    if field.spectra is None:
        raise ValueError(
            "this field knows no spectra, so it has no chromatic PSF: fit it to "
            "Stars(..., seds=...), or with optics"
        )
    nodes = field.spectra.monochromatic()
    return galsim.ChromaticSum(
        [profile(([nm], [1])) * _share_of(nodes, number) for number, nm in enumerate(nodes)]
    )


def _halo(wings: Wings, x: float, y: float, gsparams: galsim.GSParams | None) -> galsim.GSObject:
    """The halo alone. It is smooth, so one sample a pixel holds it."""
    steps = np.arange(-(reach := default_reach(wings)), reach + 1.0)
    image = galsim.Image(wings.halo(x, y, steps, steps[:, None]), scale=1)
    # GalSim sizes a profile by its own flux, of which a halo that corrects the core may have none
    return galsim.InterpolatedImage(
        image, calculate_stepk=False, calculate_maxk=False, gsparams=gsparams
    )


def _share_of(nodes: np.ndarray, number: int) -> galsim.SED:
    """The weight of one of the wavelengths `nodes` in a linear interpolation, held beyond them."""
    weights = np.eye(len(nodes))[number]
    table = galsim.LookupTable(
        np.r_[nodes[0] / 100, nodes, nodes[-1] * 100],
        np.pad(weights, 1, "edge"),
        interpolant="linear",
    )
    return galsim.SED(table, "nm", "1")


def _local_wcs(wcs: Any, x: float, y: float) -> galsim.BaseWCS:
    """The linear map from pixels to arcseconds at 0-based (x, y), for any celestial WCS.

    As in GalSim, u points west and v north, in the WCS's own frame.
    """
    if isinstance(wcs, galsim.BaseWCS):
        return wcs.local(galsim.PositionD(x + 1, y + 1))
    if not hasattr(wcs, "pixel_to_world"):
        raise TypeError(
            f"wcs must be a GalSim or astropy WCS, not {wcs!r}: "
            "for a plain scale, use galsim.PixelScale(arcsec)"
        )
    if isinstance(wcs, WCS):
        if not wcs.has_celestial:
            raise ValueError("this WCS has no sky coordinates: leave it out, and work in pixels")
        wcs = wcs if wcs.naxis == 2 else wcs.celestial
    # galsim.AstropyWCS knows only axes of RA and Dec, in that order.
    return galsim.JacobianWCS(*sky_jacobian(wcs, x, y).ravel())
