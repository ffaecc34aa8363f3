"""Local worker processes that share the cores, die one at a time, and end with their parent.

A worker imports this module first, so it imports nothing slow: the worker then answers to its
parent, and has its thread limit, before NumPy loads.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import Connection, wait
from typing import Any

from tqdm import tqdm

from ..numerics.parallel import capped, usable_cores

WRITING = threading.Lock()  # a worker that is told to stop first finishes the file it is writing


def _start_worker(threads: int, lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which an abrupt end would leak
    os.environ["OMP_NUM_THREADS"] = str(capped(threads))

    def end_with_parent() -> None:
        wait([lifeline])
        with WRITING:
            os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()


class LocalProcesses(ThreadPoolExecutor):
    """An executor whose threads each hand their work to a process of their own.

    One `ProcessPoolExecutor` for all would fail every task when any one process is killed.
    """

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self._own = threading.local()
        self._pools: list[ProcessPoolExecutor] = []
        self._threads_each = max(1, usable_cores() // workers)
        # Nothing is ever sent: the workers wait for this end to close, as it does if we are killed.
        self._lifeline, self._parent_end = multiprocessing.Pipe(duplex=False)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run `function` in a worker process."""
        return super().submit(self._in_process, function, *args, **kwargs)

    def _in_process(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if getattr(self._own, "pool", None) is None:
            context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
            start = (self._threads_each, self._lifeline)
            self._own.pool = ProcessPoolExecutor(1, context, _start_worker, start)
            self._pools.append(self._own.pool)
        try:
            return self._own.pool.submit(function, *args, **kwargs).result()
        except BrokenExecutor:
            self._own.pool = None
            raise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End the workers now, whatever they are fitting."""
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        self._parent_end.close()
        super().shutdown(wait=wait)
        for pool in self._pools:
            pool.shutdown(wait=wait)
        self._lifeline.close()
