"""The PSF of every detector of an exposure, fitted together and stored in one file."""

from .container import FocalPlane, read_any
from .fitting import fit_focal_plane

__all__ = ["FocalPlane", "fit_focal_plane", "read_any"]
