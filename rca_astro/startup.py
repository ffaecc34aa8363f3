"""Settings for a process that is ours alone. A library call must leave its host's as they are."""

from __future__ import annotations

import atexit
import gc
import os
from functools import partial
from importlib import import_module
from types import ModuleType

_COLLECTION = 100_000  # new objects before each search for garbage; Python's own number is 700
_LARGEST_REUSED = 31 << 20  # bytes: just under the most that glibc adapts to
_BLAS_SPIN = "16"  # log2 of the cycles that an idle thread spins for; OpenBLAS' own is 28

process_is_ours = False


def tune_process() -> None:
    """Take off the overheads of a short run. It must come before NumPy is imported."""
    global process_is_ours
    process_is_ours = True
    # Collections search every imported library, which slows the start and the exit.
    gc.set_threshold(_COLLECTION)
    atexit.register(gc.freeze)
    # Once it has freed such a block, glibc reuses the memory of temporary arrays. Until then it
    # hands that back to the system, and every page is faulted in again.
    bytes(_LARGEST_REUSED)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)


def put_off_numpy_tools() -> None:
    """Have NumPy's Fortran and testing tools load on first use, which a command never makes.

    SciPy fetches every name of NumPy's, and these two are a tenth of a command's start.
    """
    import numpy as np

    def from_the_real(module: str, name: str) -> object:
        return getattr(import_module(module), name)

    for tool in {"f2py", "testing"} - vars(np).keys():
        stand_in = ModuleType(f"numpy.{tool}")  # any import of the real one replaces it
        vars(stand_in)["__getattr__"] = partial(from_the_real, stand_in.__name__)
        setattr(np, tool, stand_in)
