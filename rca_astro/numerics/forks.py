"""Copies of the command's process, for work that threads cannot share.

Imports and the many small products of a tile hold Python's lock or BLAS' own, so a second thread
gains little on them. A library call never forks: its host may have threads, windows or MPI.
"""

from __future__ import annotations

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from mmap import mmap
from multiprocessing.connection import Connection, wait
from threading import Lock, current_thread
from threading import enumerate as live_threads
from traceback import format_exc
from typing import Any, Generic

from .. import startup
from .parallel import Item, Result, beside, one_blas_thread, thread_count, threads


def can_fork() -> bool:
    """Whether a fork is safe here, and would have a core. The libraries of macOS do not bear it."""
    is_ours = startup.process_is_ours and multiprocessing.parent_process() is None
    # A fork would copy the locks of a thread at work. A progress bar's daemon takes none of ours.
    is_alone = all(one is current_thread() or one.daemon for one in live_threads())
    return is_ours and is_alone and sys.platform == "linux" and thread_count() > 1


def _serve(
    job: Callable[..., object], prepare: Callable[[], object], own: Connection, parents: Connection
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    parents.close()  # so that the pipe breaks if the parent is killed
    with suppress(Exception):  # the job itself then meets the fault, and reports it
        prepare()
    with suppress(EOFError, ConnectionError):
        while True:
            arguments = own.recv()
            try:
                answer: tuple[object, Exception | None] = job(*arguments), None
            except Exception as error:
                error.add_note(format_exc())
                answer = None, error
            own.send(answer)


class Fork(Generic[Result]):
    """A process that runs `job` on request, once it has run `prepare`.

    It shares this one's memory as of now, so only the arguments and the results are copied.
    """

    def __init__(self, job: Callable[..., Result], prepare: Callable[[], object] = tuple) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(job, prepare, theirs, self.pipe), daemon=True
        )
        with closing(theirs):
            self._process.start()
        self._turn = Lock()

    def ask(self, *arguments: Any) -> None:
        """Start the job."""
        with suppress(ConnectionError):  # `answer` says why
            self.pipe.send(arguments)

    def answer(self) -> Result:
        """Wait for the job's result, or raise its error."""
        try:
            result, error = self.pipe.recv()
        except (EOFError, ConnectionError):
            raise ChildProcessError(
                "a helper process was killed, probably for lack of memory: free some, or set "
                "OMP_NUM_THREADS=1 to work in one process"
            ) from None
        if error is not None:
            raise error
        return result

    def __call__(self, *arguments: Any) -> Result:
        """The job's result."""
        with self._turn:
            self.ask(*arguments)
            return self.answer()

    def close(self) -> None:
        """End the process now, whatever it is doing."""
        self._process.kill()  # multiprocessing reaps it later: freeing its memory takes a while
        self.pipe.close()


@contextmanager
def meanwhile(job: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """A function that gives the result of `job`: begun now in a fork, or else when it is called."""
    if not can_fork():
        yield job
        return
    parent_waits, is_done = mmap(-1, 1), mmap(-1, 1)  # a byte each, which both processes see

    def work() -> Result:
        with beside(lambda: not parent_waits[0]):
            result = job()
        is_done[0] = True
        return result

    def answer() -> Result:
        parent_waits[0] = True
        return fork.answer()

    with closing(Fork(work)) as fork, beside(lambda: not is_done[0]):
        fork.ask()
        yield answer


def map_apart(job: Callable[[Item], Result], items: Sequence[Item], most: int) -> Iterator[Result]:
    """An ordered `map` of long jobs that change nothing shared, at `most` so many at once.

    They run in forks where there may be any, and otherwise on threads.
    """
    if len(items) < 2 or not can_fork():
        with threads(most) as mapper:
            yield from mapper(job, items)
        return
    with one_blas_thread(), ExitStack() as stack:
        idle = [
            stack.enter_context(closing(Fork(lambda k: job(items[k]))))
            for _ in range(min(thread_count(), most, len(items)))
        ]
        waiting = list(range(len(items)))[::-1]
        busy: dict[Any, tuple[Fork[Result], int]] = {}
        done: dict[int, Result] = {}
        for turn in range(len(items)):
            while turn not in done:
                while idle and waiting:
                    fork = idle.pop()
                    fork.ask(waiting[-1])
                    busy[fork.pipe] = fork, waiting.pop()
                for pipe in wait(list(busy)):
                    fork, k = busy.pop(pipe)
                    done[k] = fork.answer()
                    idle.append(fork)
            yield done.pop(turn)
