"""Fields drawn from a field's uncertainty."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..limits import MAX_DRAWS
from ..numerics.moments import moment_directions, shape_gradients

if TYPE_CHECKING:
    from .field import PSFField


def sample(field: PSFField, n: int, seed: int | np.random.SeedSequence | None) -> list[PSFField]:
    """Do the work of `PSFField.sample`: three more components carry each draw's errors."""
    if field.shape_errors is None:
        raise ValueError("this field has no uncertainty; fit with the default RCA to get one")
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= MAX_DRAWS:
        raise ValueError(f"n must be a whole number from 1 to {MAX_DRAWS}, not {n!r}")
    parts = _with_components(field, _unit_changes(field))
    stored = field.shape_errors.coefficients.shape[1] // 3
    # A Gaussian mix of the stored draws has their covariance, between all places and shapes
    mixes = np.random.default_rng(seed).normal(size=(n, stored, 1)) / np.sqrt(stored)
    errors = (field.shape_errors.mixed(np.kron(np.eye(3), mix)) for mix in mixes)
    bounds = field.weight_map.bounds
    return [
        field.replace(weight_map=field.weight_map.beside(one.within(bounds)), **parts)
        for one in errors
    ]


def _unit_changes(field: PSFField) -> np.ndarray:
    """(3, ny, nx) images that each add 1 to ln R^2, e1 or e2 of the mean PSF, to first order."""
    mean = field.components[0]
    changes = moment_directions(mean, field.oversampling)
    gradients = shape_gradients(mean, float(mean.sum() / (2 * np.pi * mean.max())) ** 0.5)
    return np.tensordot(
        np.linalg.inv(np.tensordot(changes, gradients, ((1, 2), (1, 2)))), changes, 1
    )


def _with_components(field: PSFField, images: np.ndarray) -> dict[str, Any]:
    """The parts of `field` that have an image for each component, with these `images` added."""
    parts: dict[str, Any] = {"components": np.r_[field.components, images]}
    if field.brightness is not None:
        own = np.r_[field.brightness.components, 0 * images]
        parts["brightness"] = replace(field.brightness, components=own)
    if field.spectra is not None:
        tensor = np.pad(field.spectra.tensor, ((0, 0), (0, len(images)), (0, 0), (0, 0)))
        tensor[0, -len(images) :] = images
        parts["spectra"] = replace(field.spectra, tensor=tensor)
    return parts
