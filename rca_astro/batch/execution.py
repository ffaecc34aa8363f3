"""Running a batch's jobs on an executor, so that a worker's death costs no other file."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any
from uuid import uuid4

from loky import ProcessPoolExecutor

from ..atomic import remove_drafts
from ..numerics.parallel import capped, usable_cores
from .plan import Job
from .summary import Row
from .worker import failure

Task = Callable[[Job], Row]
Results = Generator[tuple[Job, Row], None, None]


def check_workers(workers: Any, executor: Any) -> None:
    """Raise unless `run_jobs` can use these."""
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise ValueError(f"workers must be a whole number of at least 1, not {workers!r}")
    if executor is not None and workers is not None:
        raise ValueError("workers counts local processes: leave it out with an executor")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for Dask, pass client.get_executor()"
        )


def run_jobs(
    task: Task, jobs: Sequence[Job], workers: int | None, executor: Executor | None
) -> Results:
    """Each job's row as it is finished: on the `executor`, on local processes, or in this one."""
    if executor is not None:
        return on_executor(task, jobs, executor)
    if workers == 1 or multiprocessing.current_process().daemon:  # which may have no children
        return ((job, task(job)) for job in jobs)
    return on_local_processes(task, jobs, workers)


def on_executor(task: Task, jobs: Sequence[Job], executor: Executor) -> Results:
    """Each job's row as it is finished. Closing this cancels the jobs that have not started."""
    pending = {_submit(executor, task, job): job for job in jobs}
    try:
        lost = yield from _finished(pending)
    finally:
        for future in pending:
            future.cancel()
    for job in lost:
        yield job, _second_attempt(task, job, executor)


def on_local_processes(task: Task, jobs: Sequence[Job], workers: int | None) -> Results:
    """Likewise, on processes that share the cores. Closing this ends them."""
    count, interrupted = min(workers or usable_cores(), len(jobs)), []
    while jobs:
        with _process_pool(count, jobs) as pool:
            lost = yield from _finished({_submit(pool, task, job): job for job in jobs})
        # One death fails the whole pool. Jobs start in order, so only the first had begun.
        interrupted += lost[:count]
        jobs = lost[count:]
    for job in interrupted:
        with _process_pool(count, [job]) as pool:
            yield job, _second_attempt(task, job, pool)


@contextmanager
def _process_pool(count: int, jobs: Sequence[Job]) -> Iterator[Executor]:
    pool = ProcessPoolExecutor(
        min(count, len(jobs)),
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env={"OMP_NUM_THREADS": str(capped(max(1, usable_cores() // count)))},
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
        remove_drafts(*(job.output for job in jobs))


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the `parent` process, and fit no further if that is killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=end_with_parent, daemon=True).start()


def _finished(pending: dict[Future[Row], Job]) -> Generator[tuple[Job, Row], None, list[Job]]:
    """Yield the jobs that finish. A task returns its errors, so those left have lost a worker."""
    for future in as_completed(list(pending)):
        if not (future.cancelled() or future.exception()):
            yield pending.pop(future), future.result()
    return list(pending.values())


def _second_attempt(task: Task, job: Job, executor: Executor) -> Row:
    """Running alone tells a file that kills workers from one that was caught up in a death."""
    try:
        return _submit(executor, task, job).result()
    except Exception as error:
        remove_drafts(job.output)
        row = failure(error)
        return row | {"message": f"its worker died or could not run it, twice ({row['message']})"}


def _submit(executor: Executor, task: Task, job: Job) -> Future[Row]:
    """A future for `job`: a failed one, if the executor takes no more work."""
    try:
        # Dask answers a call that it has seen with the result that it had: make each one new.
        return executor.submit(task, replace(job, ticket=uuid4().hex))
    except RuntimeError as error:
        refused: Future[Row] = Future()
        refused.set_exception(error)
        return refused
