"""Simulated stars and exposures, with the true PSF at every position."""

from .exposure import SimulatedExposure, simulate_exposure, write_exposures
from .stamps import simulate_stars
from .telescope import Telescope

__all__ = [
    "SimulatedExposure",
    "Telescope",
    "simulate_exposure",
    "simulate_stars",
    "write_exposures",
]
