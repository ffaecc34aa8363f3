"""Stars with a stamp and a sky each, whose normal equations fall apart into blocks of four."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.sampling import products
from ..scene import noise
from ..scene.stamps import SLOPES, draw

FLUX, X, Y, SKY = range(4)
_STEPS = 12
_SETTLED = 2e-3  # pixels
#: FWHM, over the root of the signal-to-noise ratio: the linear model of a step this short is
#: right to a twentieth of the star's noise.
_LINEAR = 0.1


@dataclass(frozen=True)
class StampFit:
    """Arrays with one entry a star."""

    flux: np.ndarray
    flux_error: np.ndarray
    offsets: np.ndarray
    sky: np.ndarray
    model: np.ndarray
    variance: np.ndarray


def fit_isolated(
    psfs: np.ndarray,
    oversampling: int,
    stamps: np.ndarray,
    sky_variance: np.ndarray,
    inverse_gain: np.ndarray,
    start: np.ndarray,
    fwhm: float,
    reach: float,
    floor: float,
    careful: np.ndarray,
) -> StampFit:
    """Gauss-Newton from offsets `start`, which move by at most `reach` pixels.

    `floor` is the relative accuracy of the PSF. It enters the weights, not the variance returned.
    Stars that are not marked `careful` get two steps at most.
    """
    count, shape = len(stamps), stamps.shape[1:]
    data, sky_variance = stamps.reshape(count, -1), sky_variance.reshape(count, -1)
    gain = inverse_gain[:, None].astype(np.float32)
    offsets, found, error = start.copy(), np.zeros((count, 4)), np.zeros(count)
    model = np.zeros_like(data)
    todo = np.arange(count)
    for step in range(_STEPS):
        directions = np.ones((len(todo), 4, *shape), np.float32)
        draw(
            psfs[todo] if step else psfs,
            oversampling,
            offsets[todo],
            shape,
            ((0, 0), *SLOPES),
            directions[:, :SKY],
        )
        directions = directions.reshape(len(todo), 4, -1)
        if step == 0:  # a rough flux is enough to weigh the pixels by
            matched = directions[:, FLUX] / sky_variance
            information = np.vecdot(matched, directions[:, FLUX])
            found[:, FLUX] = np.vecdot(matched, data) / (information + 1e-30)
        star = directions[:, FLUX] * found[todo, FLUX, None].astype(np.float32)
        variance = noise.variance(sky_variance[todo], star, gain[todo], floor)
        weighted = directions / variance[:, None]
        normal = products(weighted, directions)
        inverse = np.linalg.inv(normal + (1e-7 * normal + 1e-30) * np.eye(4))
        found[todo] = (inverse @ (weighted @ data[todo, :, None]))[:, :, 0]
        error[todo] = np.sqrt(inverse[:, FLUX, FLUX].clip(0))
        model[todo] = (found[todo, None].astype(np.float32) @ directions)[:, 0]
        flux = np.maximum(found[todo, FLUX], 3 * error[todo])[:, None]
        move = (found[todo][:, [X, Y]] / flux).clip(-reach / 3, reach / 3)
        moved = np.clip(offsets[todo] + move, start[todo] - reach, start[todo] + reach)
        short = np.maximum(_LINEAR * fwhm * np.sqrt(error[todo] / flux[:, 0]), _SETTLED)
        settled = np.abs(moved - offsets[todo]).max(1) < short
        offsets[todo] = moved
        todo = todo[~settled & (careful[todo] | (step == 0))]
        if not todo.size:
            break
    star = model - found[:, SKY, None].astype(np.float32)
    variance = noise.variance(sky_variance, star, gain, 0).reshape(stamps.shape)
    return StampFit(
        found[:, FLUX], error, offsets, found[:, SKY], model.reshape(stamps.shape), variance
    )
