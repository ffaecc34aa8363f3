"""Super-resolved, spatially varying point spread functions from the stars in an image."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .batch import fit_batch
    from .exceptions import RCAWarning
    from .field import PSFField
    from .focal_plane import FocalPlane, fit_focal_plane
    from .interop.photutils_model import RCAPSF
    from .pipeline import fit_image
    from .rca import RCA
    from .stars.container import Stars
    from .stars.find import find_stars
    from .stars.flags import StarFlag

__version__ = version("rca_astro")
__all__ = [
    "RCA",
    "RCAPSF",
    "FocalPlane",
    "PSFField",
    "RCAWarning",
    "StarFlag",
    "Stars",
    "find_stars",
    "fit_batch",
    "fit_focal_plane",
    "fit_image",
]

# Names load on first use: photutils alone takes a second to import.
_HOMES = {
    "RCA": "rca",
    "RCAPSF": "interop.photutils_model",
    "FocalPlane": "focal_plane",
    "PSFField": "field",
    "RCAWarning": "exceptions",
    "StarFlag": "stars.flags",
    "Stars": "stars.container",
    "find_stars": "stars.find",
    "fit_batch": "batch",
    "fit_focal_plane": "focal_plane",
    "fit_image": "pipeline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
