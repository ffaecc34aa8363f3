"""`PSFField`: the fitted PSF, anywhere in the field."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .solver.weightmap import WeightMap


class PSFField:
    """A PSF that varies across the field."""

    def __init__(
        self,
        components: np.ndarray,
        weight_map: WeightMap,
        oversampling: int,
        *,
        coordinates: Mapping[str, float] | None = None,
        stars: Table | None = None,
        shape_errors: WeightMap | None = None,
        meta: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        self.components = np.array(components, dtype=float)
        self.weight_map = weight_map
        self.oversampling = oversampling
        self.coordinates = dict(coordinates or {})  # name -> default, in the map's axis order
        self.stars = Table() if stars is None else stars
        self.shape_errors = shape_errors
        self.meta = dict(meta or {})
        self.tables = dict(tables or {})

    def replace(self, **changes: Any) -> PSFField:
        """A copy with some of the constructor's arguments changed."""
        return PSFField(**(vars(self) | changes))

    def _evaluate(
        self, functions: WeightMap, x: ArrayLike, y: ArrayLike, given: Mapping[str, ArrayLike]
    ) -> np.ndarray:
        axes = np.broadcast_arrays(x, y, *(self.coordinates | dict(given)).values())
        values = functions(np.stack(axes, -1).reshape(-1, len(axes)).astype(float))
        return values.reshape(*axes[0].shape, -1)

    def weights(self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
        """Weights of the components, with shape (..., n_components)."""
        return self._evaluate(self.weight_map, x, y, coordinates)

    def psf(self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike) -> np.ndarray:
        """The oversampled PSF: non-negative, summing to ``oversampling**2``."""
        images = np.tensordot(self.weights(x, y, **coordinates), self.components, 1).clip(0)
        return images * (self.oversampling**2 / images.sum((-2, -1), keepdims=True))

    def uncertainty(
        self, x: ArrayLike, y: ArrayLike, **coordinates: ArrayLike
    ) -> dict[str, np.ndarray]:
        """One-sigma errors of the adaptive-moment ``size`` (dR^2 / R^2), ``e1`` and ``e2``."""
        if self.shape_errors is None:
            raise ValueError("this field has no uncertainty: only the default RCA estimates it")
        draws = self._evaluate(self.shape_errors, x, y, coordinates)
        sigma = np.sqrt(np.mean(draws.reshape(*draws.shape[:-1], 3, -1) ** 2, -1))
        return dict(zip(("size", "e1", "e2"), np.moveaxis(sigma, -1, 0), strict=True))
