"""Super-resolved, spatially varying point spread functions from the stars in an image."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .batch import fit_batch
    from .exceptions import RCAWarning
    from .fitting.dithers import fit_dithers
    from .fitting.focal_plane.fit import fit_focal_plane
    from .fitting.image import fit_image
    from .fitting.rca import RCA
    from .fitting.star_search import find_stars
    from .interop.photutils_model import RCAPSF
    from .io.exposure import read_exposure
    from .io.optics_file import read_optics, write_optics
    from .io.psf_file import read_psf
    from .model.coadd import coadd_psf
    from .model.field import PSFField
    from .model.focal_plane import FocalPlane
    from .model.optics import Optics
    from .photometry.artificial import artificial_stars
    from .photometry.catalog import measure
    from .scene.scene import Scene
    from .series.result import Series
    from .series.run import measure_series
    from .stars.container import Stars
    from .stars.flags import StarFlag

__version__ = version("rca_astro")
__all__ = [
    "RCA",
    "RCAPSF",
    "FocalPlane",
    "Optics",
    "PSFField",
    "RCAWarning",
    "Scene",
    "Series",
    "StarFlag",
    "Stars",
    "artificial_stars",
    "coadd_psf",
    "find_stars",
    "fit_batch",
    "fit_dithers",
    "fit_focal_plane",
    "fit_image",
    "measure",
    "measure_series",
    "read_exposure",
    "read_optics",
    "read_psf",
    "write_optics",
]

# Names load on first use: photutils alone takes a second to import.
_HOMES = {
    "RCA": "fitting.rca",
    "RCAPSF": "interop.photutils_model",
    "FocalPlane": "model.focal_plane",
    "Optics": "model.optics",
    "PSFField": "model.field",
    "RCAWarning": "exceptions",
    "Scene": "scene.scene",
    "Series": "series.result",
    "StarFlag": "stars.flags",
    "Stars": "stars.container",
    "artificial_stars": "photometry.artificial",
    "coadd_psf": "model.coadd",
    "find_stars": "fitting.star_search",
    "fit_batch": "batch",
    "fit_dithers": "fitting.dithers",
    "fit_focal_plane": "fitting.focal_plane.fit",
    "fit_image": "fitting.image",
    "measure": "photometry.catalog",
    "measure_series": "series.run",
    "read_exposure": "io.exposure",
    "read_optics": "io.optics_file",
    "read_psf": "io.psf_file",
    "write_optics": "io.optics_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
