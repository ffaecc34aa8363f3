"""photutils' search for maxima. It takes as long to import as all else that a fit needs."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec

import numpy as np

from ..numerics.forks import Fork, can_fork

_helpers: list[Fork[np.ndarray]] = []


def _find_peaks(image: np.ndarray, level: float, box: int) -> np.ndarray:
    from photutils.detection import find_peaks
    from photutils.utils.exceptions import NoDetectionsWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        peaks = find_peaks(image, level, box_size=box)
    if peaks is None:
        return np.empty((0, 2), int)
    return np.column_stack([np.array(peaks["x_peak"]), np.array(peaks["y_peak"])])


def _load_peak_finder_alone() -> None:
    """Its two packages would also import astropy's WCS, coordinates and models, in vain."""
    folders = getattr(find_spec("photutils"), "submodule_search_locations", None)
    for name in ("photutils.utils", "photutils.detection"):
        if (spec := PathFinder.find_spec(name, folders)) is not None:
            sys.modules.setdefault(name, module_from_spec(spec))  # there, but not run
    finder = import_module("photutils.detection.peakfinder")
    vars(sys.modules["photutils.detection"])["find_peaks"] = finder.find_peaks


def _load_photutils() -> None:
    """For a process that does nothing else."""
    # Its tables note the versions of these, and it would import them for that alone.
    for unneeded in ("gwcs", "matplotlib", "skimage"):
        sys.modules.setdefault(unneeded, None)  # type: ignore[arg-type]
    try:
        _load_peak_finder_alone()
        _find_peaks(np.eye(3), 0.5, 3)
    except Exception:  # a release with another layout is imported whole, to the same effect
        for name in [name for name in sys.modules if name.partition(".")[0] == "photutils"]:
            del sys.modules[name]
        import_module("photutils.detection")


def local_maxima(image: np.ndarray, level: float, box: int) -> np.ndarray:
    """(n, 2) x and y of the pixels over `level` that are the highest in a square of side `box`."""
    return (_helpers[-1] if _helpers else _find_peaks)(image, level, box)


@contextmanager
def photutils_apart() -> Iterator[None]:
    """Where forks are allowed, let one import and run photutils while this process goes on."""
    if not can_fork():
        yield
        return
    import_module("scipy.ndimage")  # both need it
    with closing(Fork(_find_peaks, _load_photutils)) as helper:
        _helpers.append(helper)
        try:
            yield
        finally:
            _helpers.pop()
