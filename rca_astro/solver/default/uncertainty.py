"""How sure the model is: of the PSF's adaptive size and ellipticity, and of its far wings."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import centred_indices
from ...numerics.moments import shape_gradients
from ...numerics.weightmap import WeightMap
from .atmosphere import Turbulence
from .components import Components
from .weights import Weights

N_DRAWS = 32  # they give a sigma to about a tenth
# The posteriors leave out undetected components and the priors' own errors, which matter most for
# few stars. Widening them by these restores the coverage on simulations.
_ERROR_INFLATION, _INFLATION_STARS = 1.2, 15
_MIN_RIM_WIDTHS = 3.0  # widths from the centre, beyond which real wings are faint
_MAX_PEDESTAL_FRACTION = 0.25  # of the light; the wings of a Moffat profile of index 2 give 0.17
_PEDESTAL_RADIUS = 0.8  # of the way to the rim: the middle of the ring in which it is measured


def shape_errors(
    components: Components,
    weights: Weights,
    mixing: np.ndarray,
    shares: np.ndarray,
    turbulence: Turbulence | None = None,
) -> WeightMap:
    """Posterior draws of the error in size, e1 and e2, as (3 * n_draws) functions of position.

    The posteriors belong to the components as they were last solved for: `mixing` times those
    are the present ones. `shares` are the stars' parts of the information. With `turbulence`, its
    draws are those of the first weights.
    """
    basis, rng = components.basis, np.random.default_rng(0)
    gradients = shape_gradients(components.mean_psf(), components.window * basis.factor)
    along = basis.analyse(gradients, basis.orders)
    present = np.c_[np.eye(len(weights.coefficients), 1), weights.coefficients]
    errors = np.zeros((len(present), 3, N_DRAWS))
    for covariance, weight in zip(components.covariances, (present @ mixing).T, strict=True):
        own = along[:, : len(covariance)]
        variance = np.sum(own @ covariance * own, (1, 2, 3)).clip(0)
        errors += np.multiply.outer(weight, np.sqrt(variance)[:, None] * _signs(rng, 3))
    responses = np.tensordot(components.solved[1:], gradients, ((1, 2), (1, 2)))
    first = turbulence.count if turbulence else 0
    for regression, response in zip(weights.regressions[first:], responses[first:], strict=True):
        draws = regression.root.T @ _signs(rng, len(regression.live))
        errors[regression.live] += draws[:, None] * response[:, None]
    flat = errors.reshape(len(errors), -1)
    if turbulence is not None:  # it has what the graphs' posteriors leave out
        return turbulence.errors(flat, components, gradients)
    flat *= _ERROR_INFLATION * np.sqrt(1 + _INFLATION_STARS * np.sum(shares**2))
    return weights.dictionary.weight_map(flat)


def _signs(rng: np.random.Generator, count: int) -> np.ndarray:
    """Unit-variance draws whose mean square, unlike a Gaussian's, is exact."""
    return rng.choice([-1.0, 1.0], (count, N_DRAWS))


def pedestal_warnings(images: np.ndarray, weights: np.ndarray, width: float) -> list[str]:
    """What to tell the user if the stamps' edges are too bright for any PSF's wings.

    Among stars of like flux, sky that is left in them all cannot be told from wings. `weights`
    are the stars', and `width` is theirs in samples of the components, `images`.
    """
    if min(images.shape[1:]) / 2 < _MIN_RIM_WIDTHS * width:
        return []
    y, x = centred_indices(images.shape[1:])
    edge = (
        np.abs(np.hypot(x, y) / (min(images.shape[1:]) / 2) - _PEDESTAL_RADIUS)
        < 1 - _PEDESTAL_RADIUS
    )
    weights = weights[:: -(-len(weights) // 100)]
    shares = np.median(weights @ images[:, edge], 1) * edge.size / (weights @ images.sum((1, 2)))
    share = np.quantile(shares, 0.9)
    if share < _MAX_PEDESTAL_FRACTION:
        return []
    return [
        f"up to {min(share, 1):.0%} of the PSF's light is a flat pedestal, probably sky left in "
        "the stamps, so fluxes may be too high; use smaller stamps or brighter stars"
    ]
