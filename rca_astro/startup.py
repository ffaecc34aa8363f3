"""Settings for a process that is ours alone. A library call must leave its host's as they are."""

from __future__ import annotations

import atexit
import gc
import os

_FULL_COLLECTION = 1000  # partial ones before each; Python's own number is 10
_LARGEST_REUSED = 31 << 20  # bytes: just under the most that glibc adapts to
_BLAS_SPIN = "16"  # log2 of the cycles that an idle thread spins for; OpenBLAS' own is 28


def tune_process() -> None:
    """Take off the overheads of a short run. It must come before NumPy is imported."""
    # Full collections search every imported library, which slows the start and the exit.
    gc.set_threshold(*gc.get_threshold()[:2], _FULL_COLLECTION)
    atexit.register(gc.freeze)
    # Once it has freed such a block, glibc reuses the memory of temporary arrays. Until then it
    # hands that back to the system, and every page is faulted in again.
    bytes(_LARGEST_REUSED)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)
