"""Threads over blocks of stars. BLAS' own threads only slow products this small."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
_BLOCK_SAMPLES = 320_000  # fine samples in a block: they stay in the cache
_MOST_THREADS = 8


def blocks(count: int, samples_each: int) -> list[slice]:
    """Even blocks of stars. They do not depend on the cores, so neither does the result."""
    parts = -(-count * samples_each // _BLOCK_SAMPLES)
    size = max(-(-count // max(parts + parts % 2 * (parts > 1), 1)), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


@contextmanager
def threads() -> Iterator[Mapper]:
    """An ordered `map` on the cores that this process may use; ``OMP_NUM_THREADS`` caps them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    count = min(cores or 1, _MOST_THREADS, int(asked) if asked.isdigit() else _MOST_THREADS)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(max(count, 1)) as pool:
        yield pool.map if count > 1 else map
