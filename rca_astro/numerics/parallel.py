"""Threads over blocks of stars. BLAS' own threads only slow products this small."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain
from typing import Protocol, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK_SAMPLES = 320_000  # values in a block, which then stay in the cache
_LONG_BLOCK = 4  # ordinary blocks, which still fit the cache that the cores share
_MAX_THREADS = 8  # beyond these, the steps that run on one thread take most of the time

_blas_turn = threading.RLock()  # held by the thread that has limited BLAS
_is_limited = ContextVar("is_limited", default=False)  # by this call; its own workers share that


class Mapper(Protocol):
    """A `map` that may use threads, and keeps the order."""

    def __call__(self, job: Callable[[Item], Result], items: Iterable[Item], /) -> Iterable[Result]:
        """The results of `job` on each item."""


def blocks(count: int, samples_each: int) -> list[slice]:
    """Even blocks of `count` items that fit the cache. No result depends on the number of cores."""
    parts = -(-count * samples_each // _BLOCK_SAMPLES)
    size = max(-(-count // max(parts + parts % 2 * (parts > 1), 1)), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def long_blocks(count: int, samples_each: int) -> list[slice]:
    """Larger `blocks`, for work within a thread: threads gain nothing on brief calls to NumPy."""
    return blocks(count, -(-samples_each // _LONG_BLOCK))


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


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS' threads asleep: once woken they spin for a while, on the cores that ours need.

    The limit holds for the whole process, and only the thread that set it can lift it. So calls
    from several threads take turns, unless the host has limited BLAS itself.
    """
    with ExitStack() as stack:
        if not _is_limited.get():
            with ExitStack() as turn:
                turn.enter_context(_blas_turn)
                blas = _libraries().select(user_api="blas")
                if any(one["num_threads"] > 1 for one in blas.info()):
                    turn.enter_context(blas.limit(limits=1))
                    stack.push(turn.pop_all())
            stack.callback(_is_limited.reset, _is_limited.set(True))
        yield


@contextmanager
def threads(most: int = _MAX_THREADS) -> Iterator[Mapper]:
    """An ordered `map` on the cores that this process may use, or on at `most` so many."""
    count = capped(min(usable_cores(), _MAX_THREADS, most))
    pool = ThreadPoolExecutor(max(count - 1, 1))

    def on_threads(job: Callable[[Item], Result], items: Iterable[Item]) -> Iterable[Result]:
        listed = list(items)
        if count == 1 or len(listed) < 2:
            return map(job, listed)
        # The workers start from the last item and the caller from the first, so that it never
        # waits for one to wake. A caller that is quiet has quiet workers.
        later = [pool.submit(copy_context().run, job, item) for item in listed[:0:-1]][::-1]
        rest = zip(listed[1:], later, strict=True)
        results = (job(item) if future.cancel() else future.result() for item, future in rest)
        return chain(map(job, listed[:1]), results)

    with one_blas_thread():
        try:
            yield on_threads
        finally:
            pool.shutdown(cancel_futures=True)
