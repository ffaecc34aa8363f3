"""The optional parts of a field, such as its wings, as FITS extensions.

A part is a frozen dataclass. Its arrays become images, its weight maps parts of their own, and
its other attributes JSON. An attribute that a file lacks takes its default, so parts can grow.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from astropy.io import fits

from ...numerics.weightmap import WeightMap

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part")
_IMAGE_TYPES = ("u1", "i2", "i4", "i8", "f4", "f8")  # those that FITS holds as they are


def _fits_an_image(value: object) -> bool:
    is_array = type(value) is np.ndarray and value.ndim > 0 and value.size > 0
    return is_array and np.asarray(value).dtype.str[1:] in _IMAGE_TYPES


def part_to_hdus(
    part: DataclassInstance, prefix: str
) -> tuple[list[fits.ImageHDU], dict[str, Any]]:
    """The extensions ``PREFIX_ATTRIBUTE`` of a part, and its description for the metadata."""
    hdus = []
    description: dict[str, Any] = {"arrays": [], "maps": {}, "values": {}}
    for name in (field.name for field in fields(part) if field.init):
        value = getattr(part, name)
        if isinstance(value, WeightMap):
            own, description["maps"][name] = part_to_hdus(value, f"{prefix}_{name}")
            hdus += own
        elif _fits_an_image(value):
            hdus.append(fits.ImageHDU(np.array(value), name=f"{prefix}_{name}"))
            description["arrays"].append(name)
        else:
            description["values"][name] = value
    return hdus, description


def part_from_hdus(
    kind: type[Part], named: Mapping[str, fits.ImageHDU], prefix: str, description: Mapping
) -> Part:
    """The part that `part_to_hdus` wrote, from extensions by name."""
    attributes = dict(description.get("values", {}))
    for name in description["arrays"]:
        data = named[f"{prefix}_{name}".upper()].data
        attributes[name] = data.astype(data.dtype.newbyteorder("="))
    for name, own in description.get("maps", {}).items():
        attributes[name] = part_from_hdus(WeightMap, named, f"{prefix}_{name}", own)
    return kind(**attributes)
