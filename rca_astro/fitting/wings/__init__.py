"""Measuring the light beyond the stamps, from the brightest stars of an image."""

from .measure import add_wings, find_wings, with_wings
from .surroundings import Surroundings

__all__ = ["Surroundings", "add_wings", "find_wings", "with_wings"]
