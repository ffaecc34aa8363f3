"""`FocalPlane`: a PSF field for each detector."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from ..names import list_names, match_name
from .field import PSFField
from .files.model_file import read_fields, write_focal_plane


class FocalPlane(Mapping[str, PSFField]):
    """A read-only mapping from each detector's name to its `PSFField`, in its own pixels.

    Get one from `fit_focal_plane` or `FocalPlane.read`.

    Parameters
    ----------
    fields : dict of str to PSFField
        In the detectors' order. A name is looked up in any case.
    meta : dict, optional
        What describes the exposure as a whole.

    Examples
    --------
    >>> from rca_astro import FocalPlane, PSFField
    >>> field = PSFField.read("psf.fits")
    >>> plane = FocalPlane({"N1": field, "N2": field})
    >>> plane
    <FocalPlane: 'N1', 'N2'>
    >>> plane["N2"].psf(100, 200).ndim
    2
    """

    def __init__(
        self, fields: Mapping[str, PSFField], meta: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(fields, Mapping) or not all(
            isinstance(field, PSFField) for field in fields.values()
        ):
            raise TypeError("a FocalPlane is made from a dict of detector names and PSFFields")
        if not fields:
            raise ValueError("a FocalPlane needs at least one detector")
        self._fields = {str(name): field for name, field in fields.items()}
        self._meta = deepcopy(dict(meta or {}))

    @property
    def meta(self) -> dict[str, Any]:
        """A copy of the source, the settings, the detectors' places and the overall verdict."""
        return deepcopy(self._meta)

    def __getitem__(self, detector: str) -> PSFField:
        name = match_name(detector, list(self._fields))
        if name is None:
            reason = self._meta.get("failed", {}).get(detector)
            raise KeyError(
                f"detector {detector!r} has no PSF: {reason}"
                if reason
                else f"there is no detector {detector!r}, only {list_names(list(self))}"
            )
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return f"<FocalPlane: {list_names(list(self))}>"

    def sample(self, n: int, seed: int | None = None) -> list[FocalPlane]:
        """`PSFField.sample` for the whole plane. After a joint fit, errors run across the gaps.

        Examples
        --------
        >>> from rca_astro import FocalPlane, PSFField
        >>> FocalPlane({"N1": PSFField.read("psf.fits")}).sample(2, seed=0)
        [<FocalPlane: 'N1'>, <FocalPlane: 'N1'>]
        """
        shared = np.random.SeedSequence(seed)
        seeds = [shared] * len(self) if "layout" in self._meta else shared.spawn(len(self))
        draws = [field.sample(n, own) for field, own in zip(self.values(), seeds, strict=True)]
        planes = (dict(zip(self, fields, strict=True)) for fields in zip(*draws, strict=True))
        return [FocalPlane(fields, self._meta) for fields in planes]

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write every detector to one FITS file, whole or not at all.

        Parameters
        ----------
        path : path-like
        overwrite : bool, optional
            Whether to replace a file that exists.

        Examples
        --------
        >>> from rca_astro import FocalPlane, PSFField
        >>> FocalPlane({"N1": PSFField.read("psf.fits")}).write("plane.fits", overwrite=True)
        >>> list(FocalPlane.read("plane.fits"))
        ['N1']
        """
        write_focal_plane(self._fields, self._meta, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> FocalPlane:
        """Read what `write` wrote. For one detector, use ``PSFField.read(path, detector=...)``.

        Examples
        --------
        >>> from rca_astro import FocalPlane, PSFField
        >>> FocalPlane({"S4": PSFField.read("psf.fits")}).write("plane.fits", overwrite=True)
        >>> FocalPlane.read("plane.fits")
        <FocalPlane: 'S4'>
        """
        model = read_any(path)
        if not isinstance(model, FocalPlane):
            raise ValueError(f"{path} holds the PSF of one image: open it with PSFField.read")
        return model


def read_any(path: str | os.PathLike[str]) -> PSFField | FocalPlane:
    """Read a model file, whether of one image or of a focal plane."""
    arguments, meta = read_fields(path)
    fields = {name: PSFField(**given) for name, given in arguments.items()}
    return fields[""] if meta is None else FocalPlane(fields, meta)
