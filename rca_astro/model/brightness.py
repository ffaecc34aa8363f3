"""`Brightness`: how the PSF changes with a star's own flux."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import freeze_arrays


@dataclass(frozen=True, eq=False)
class Brightness:
    """The change in a field's components per unit of flux: brighter-fatter, and non-linearity.

    The PSF of a star is ``weights @ (field.components + held(flux) * components)``, with the
    field's own weights. Fluxes are in the image's unit, as ``flux_fit``.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro.model.brightness import Brightness
    >>> Brightness(np.zeros((1, 9, 9)), highest=5e5, negligible=1e3).held([-3, 1e4, 1e7]).tolist()
    [0.0, 10000.0, 500000.0]
    """

    components: np.ndarray  #: Shaped like the field's. Each sums to 0.
    highest: float  #: Beyond this flux nothing is known, and the PSF changes no further.
    negligible: float  #: Under this flux the change is less than 1e-4 of the PSF's peak.

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def held(self, flux: ArrayLike) -> np.ndarray:
        """`flux`, kept within the range in which the change is known."""
        if np.isnan(flux := np.asarray(flux, float)).any():
            raise ValueError("flux must be a number, not NaN; leave it out for a faint source")
        return flux.clip(0, self.highest)

    def expand(
        self, weights: np.ndarray, components: np.ndarray, flux: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """A field's (n, k) `weights` and `components`, lengthened to give the PSFs at `flux`."""
        extra = self.held(flux)[..., None] * weights
        return np.concatenate([weights, extra], -1), np.concatenate([components, self.components])
