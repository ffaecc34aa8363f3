"""The report's plots, as matplotlib functions.

Each takes a `~rca_astro.PSFField`, draws in an empty ``figure`` (by default a new pyplot one)
and returns it. A field that lacks what a plot needs gives a `ValueError` that says so.
"""

from .frame_plots import plot_image, plot_selection
from .model_plots import plot_components, plot_psf_grid, plot_whiskers
from .profile_plots import plot_brightness, plot_profile
from .residual_plots import plot_gallery, plot_residual_maps, plot_residuals, plot_rho
from .scene_plots import plot_flux_residuals, plot_scene
from .wavefront_plots import plot_wavefront

__all__ = [
    "plot_brightness",
    "plot_components",
    "plot_flux_residuals",
    "plot_gallery",
    "plot_image",
    "plot_profile",
    "plot_psf_grid",
    "plot_residual_maps",
    "plot_residuals",
    "plot_rho",
    "plot_scene",
    "plot_selection",
    "plot_wavefront",
    "plot_whiskers",
]
