"""Settings for a process that is ours alone. A library call must leave its host's as they are."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from importlib import import_module
from types import ModuleType

_COLLECTION = 100_000  # new objects before each search for garbage; Python's own number is 700
_LARGEST_REUSED = 31 << 20  # bytes: just under the most that glibc adapts to
_BLAS_SPIN = "16"  # log2 of the cycles that an idle thread spins for; OpenBLAS' own is 28
_ROTATIONS = "scipy.spatial.transform"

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


def _stand_in(name: str) -> ModuleType:
    """A module that has the real one of this name loaded when anything is asked of it."""

    def from_the_real(attribute: str) -> object:
        if attribute == "__file__":  # `inspect` asks that of every module
            raise AttributeError(attribute)
        if sys.modules.get(name) is module:
            del sys.modules[name]
        return getattr(import_module(name), attribute)

    module = ModuleType(name)
    vars(module)["__getattr__"] = from_the_real
    return module


def put_off_unused_modules() -> None:
    """Have what SciPy imports in passing load on first use, which a command never makes.

    It fetches every name of NumPy's, the Fortran and testing tools too, and its trees come with
    its rotations. Those three are a sixth of a command's start.
    """
    import numpy as np

    for tool in {"f2py", "testing"} - vars(np).keys():
        setattr(np, tool, _stand_in(f"numpy.{tool}"))  # any import of the real one replaces it
    sys.modules.setdefault(_ROTATIONS, _stand_in(_ROTATIONS))
