"""Threads over blocks of stars. BLAS' own threads only slow products this small."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Protocol, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK_SAMPLES = 320_000  # fine samples in a block: they stay in the cache
_MOST_THREADS = 8  # beyond these, the steps that run on one thread take most of the time

_others: list[Callable[[], bool]] = []  # for each other process of ours: whether it works now


class Mapper(Protocol):
    """A `map` that may use threads, and keeps the order."""

    def __call__(self, job: Callable[[Item], Result], items: Iterable[Item], /) -> Iterable[Result]:
        """The results of `job` on each item."""


def blocks(count: int, samples_each: int) -> list[slice]:
    """Even blocks of stars. They do not depend on the cores, so neither does the result."""
    parts = -(-count * samples_each // _BLOCK_SAMPLES)
    size = max(-(-count // max(parts + parts % 2 * (parts > 1), 1)), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def usable_cores() -> int:
    """The cores that this process may run on, which a queueing system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def capped(count: int) -> int:
    """`count` threads, or as many as ``OMP_NUM_THREADS`` allows."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(count, int(asked)), 1) if asked.isdigit() else count


@cache
def _libraries() -> ThreadpoolController:
    """NumPy's and SciPy's BLAS. Searching for them takes as long as a small fit's round."""
    import scipy.linalg  # noqa: F401  (it must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS' threads asleep: once woken they spin for a while, on the cores that ours need."""
    return _libraries().limit(limits=1, user_api="blas")


@contextmanager
def beside(works: Callable[[], bool]) -> Iterator[None]:
    """Leave a core to another process whenever it `works`."""
    _others.append(works)
    try:
        yield
    finally:
        _others.remove(works)


def _shared_map(
    helpers: ThreadPoolExecutor, job: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """The caller works too, and never waits for a helper to wake: that can outlast a small job."""
    if _others and sum(works() for works in _others) >= usable_cores() - 1:
        yield from map(job, items)  # a helper that waits for a core would hold up the caller
        return
    waiting = list(items)
    futures = [Future(), *(helpers.submit(job, item) for item in waiting[1:])]
    unclaimed = (k for k, future in enumerate(futures) if future.cancel())
    own: dict[int, Result] = {}
    try:
        for turn, future in enumerate(futures[: len(waiting)]):
            while not future.done() and (k := next(unclaimed, None)) is not None:
                own[k] = job(waiting[k])
            yield own.pop(turn) if turn in own else future.result()
    finally:
        for future in futures:
            future.cancel()


def thread_count() -> int:
    """How many jobs to run at once."""
    return capped(min(usable_cores(), _MOST_THREADS))


@contextmanager
def threads(most: int = _MOST_THREADS) -> Iterator[Mapper]:
    """An ordered `map` on the cores that this process may use, or on at `most` so many."""
    count = min(thread_count(), most)
    with one_blas_thread(), ThreadPoolExecutor(max(count - 1, 1)) as helpers:
        yield partial(_shared_map, helpers) if count > 1 else map
