"""`measure_series`: from many frames of one field to light curves and colours."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.table import Table

from ..batch.execution import check_workers
from ..batch.plan import portable_options
from ..exceptions import RCAWarning
from ..io.exposure import read_exposure
from ..io.inputs import StarListSource
from .calibration import apply_reference, read_references
from .result import Series
from .stages import Stages
from .tables import make_series

__all__ = ["measure_series"]


def measure_series(
    paths: Iterable[str | os.PathLike[str]],
    *,
    bands: Sequence[str] | None = None,
    reference: StarListSource | None = None,
    reference_mag: str | Mapping[str, str] | None = None,
    directory: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **reading: Any,
) -> Series:
    """Measure one list of stars in many frames of a field. No option is needed.

    The frames may differ in band, seeing, pointing, rotation and scale, and need no WCS. Each gets
    its own PSF, and each band's fluxes are put on one scale. See :doc:`/series`.

    Parameters
    ----------
    paths : iterable of path-like
        The images.
    bands : sequence of str, optional
        The band of each. By default the filter that its header names.
    reference : path or Table, optional
        Stars with ``ra``, ``dec`` and magnitudes, as for `measure`. They set each band's zero
        point, and correct the stars' places. At least one frame needs a WCS.
    reference_mag : str or dict, optional
        The reference's column of magnitudes, or that for each band, if its name does not tell.
    directory : path-like, optional
        A folder that keeps the work, so that the same call goes on after an interrupt. By default
        a temporary one.
    workers, executor : optional
        As for `fit_batch`. Workers on other machines must see the files and the `directory`.
    **reading
        As for `read_exposure`: ``hdu``, ``mask``, ``gain``, ``saturation`` and the rest.

    Returns
    -------
    Series

    Raises
    ------
    ValueError
        If no frame can be measured.

    Warns
    -----
    RCAWarning
        If a frame is left out. Its row in ``frames`` gives the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> import rca_astro as rca
    >>> series = rca.measure_series(sorted(Path("night").glob("*.fits")))  # doctest: +SKIP
    >>> series.write("night.fits")  # doctest: +SKIP
    """
    files = _checked_files(paths, bands)
    check_workers(workers, executor)
    if unknown := sorted(reading.keys() - inspect.signature(read_exposure).parameters.keys()):
        raise TypeError(f"unknown option {', '.join(unknown)}: see those of read_exposure")
    if reference is None and reference_mag is not None:
        raise ValueError("the reference's column is named: give reference= (--reference) too")
    place = TemporaryDirectory(prefix="series-") if directory is None else nullcontext(directory)
    with place as name:
        folder = Path(name).expanduser().resolve()
        folder.mkdir(parents=True, exist_ok=True)
        stages = Stages(files, folder, portable_options(reading), workers, executor)
        stages.look(None if bands is None else list(map(str, bands)))
        known = {} if reference is None else read_references(stages, reference, reference_mag)
        stages.register()
        stars = stages.list_stars()
        series = make_series(stages, stages.measure(stars, stages.fit(stars)))
    for band, table in known.items():
        apply_reference(series, band, table, stars.fwhm)
    _warn_of_failures(series.frames)
    return series


def _checked_files(paths: Any, bands: Sequence[str] | None) -> list[str]:
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise ValueError("there are no frames to measure: does the pattern match any?")
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise TypeError("a series takes the paths of files: write images in memory to disk first")
    if bands is not None and (isinstance(bands, str) or len(bands) != len(files)):
        raise ValueError(f"bands= (--bands) needs one name for each of the {len(files)} frames")
    return [str(file) for file in files]


def _warn_of_failures(frames: Table) -> None:
    if (failed := np.flatnonzero(frames["status"] == "failed")).size:
        first = frames[failed[0]]
        warnings.warn(
            f"{len(failed)} of {len(frames)} frames are left out, as the table of frames says. "
            f"The first is {first['file']}: {first['message']}",
            RCAWarning,
            stacklevel=3,
        )
