"""The pixels of a fitted scene that show its gain: their residuals grow with the stars' light."""

from __future__ import annotations

import numpy as np

from ...numerics.sampling import products
from .scene import Scene
from .stamps import Plane

_RESAMPLED = 0.35  # correlation of neighbouring pixels: more than faint stars give
_CORE = 1.5  # in FWHM: the side of the pixels that settle a flux and a position
_LIT = 0.1  # of the sky's noise: a pixel with less light is sky
_MOST_LEVERAGE = 0.9  # a pixel that fixes its star's flux alone has no residual to speak of


def _leverage(scene: Scene) -> np.ndarray:
    """The share of each pixel's variance that the stars' fluxes and positions have taken up."""
    sources, total = scene.sources, Plane(np.zeros(scene.shape, np.float32))
    for one in scene.boxes(np.arange(len(sources))):
        design = one.directions * np.sqrt(scene.weight.flat.take(one.index))[:, None]
        design = design.reshape(*design.shape[:2], -1)
        normal = products(design, design)
        normal += (1e-6 * normal + scene.prior(len(design))[:, None]) * np.eye(3)
        own = np.einsum("nkp,nkp->np", design, np.linalg.solve(normal, design)).astype(np.float32)
        total.add(sources.centres[one.rows], own.reshape(one.index.shape))
    return total.image


def lit_pixels(scene: Scene, window: tuple[slice, slice]) -> np.ndarray:
    """(3, n) the noise, the light and the sky's sigma in the stars' pixels within a `window`.

    The noise is the residual with what the fit took up given back: in the core of a narrow star
    that is most of it.
    """
    light, sigma, residual = scene.light.image, np.sqrt(scene.pixel_variance), scene.residual()
    leverage = _leverage(scene)
    use = Plane(scene.good.image & (light > _LIT * sigma) & (leverage < _MOST_LEVERAGE))
    # From signs, so that no source or defect can sway it
    agreement = np.mean(np.sign(residual[:, 1:]) * np.sign(residual[:, :-1]))
    if np.sin(np.pi / 2 * agreement) > _RESAMPLED:
        # A core then has so few independent pixels that the fit takes up more than its leverage.
        core = int(_CORE * scene.settings.fwhm) | 1
        use.flat[use.index(scene.sources.centres, core)] = False
    residual, leverage, light, sigma = (
        image[window][use.image[window]] for image in (residual, leverage, light, sigma)
    )
    return np.array([residual / np.sqrt(1 - leverage), light, sigma])
