"""`fit_batch`: hand the files to an executor, and keep account of them."""

from __future__ import annotations

import logging
import multiprocessing
import os
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any
from uuid import uuid4

from astropy.table import Table

from ..atomic import remove_drafts
from ..exceptions import RCAWarning
from ..fitting.rca import RCA
from ..numerics.parallel import usable_cores
from ..progress import progress
from . import summary
from .plan import Job, plan, portable_options
from .processes import LocalProcesses
from .summary import Row
from .worker import failure, fit_job

log = logging.getLogger(__name__)


def fit_batch(
    files: Iterable[str | os.PathLike[str]],
    directory: str | os.PathLike[str],
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Table:
    """Fit many exposures, writing ``<name>_psf.fits`` for each, and ``summary.ecsv``.

    A bad file is recorded and the rest go on. A rerun keeps the models whose input and options
    have not changed. Inputs of one name get distinct outputs. See :doc:`/batch`.

    Parameters
    ----------
    files : iterable of path-like
        Images, exposures of several detectors, or FITS_LDAC catalogues.
    directory : path-like
        Where to write; it is made if need be.
    workers : int, optional
        How many local processes; by default one a core. They import the calling script, which
        therefore needs ``if __name__ == "__main__":``. With 1, the work stays in this process.
    executor : `concurrent.futures.Executor`, optional
        Run on this instead, such as Dask's ``client.get_executor()``. It is left open. Its
        workers must see the files under the same paths.
    overwrite : bool, optional
        Fit again even the files whose models are up to date.
    **options
        As for `fit_image`, or for `fit_focal_plane` with several detectors.

    Returns
    -------
    `~astropy.table.Table`
        The summary: for each input its ``file``, ``output``, ``status`` (``"fitted"``, ``"kept"``
        or ``"failed"``), ``verdict``, a few figures and a ``message``.

    Warns
    -----
    RCAWarning
        If a file failed, or its fit gave warnings.

    Examples
    --------
    >>> import rca_astro as rca
    >>> summary = rca.fit_batch(["exposure.fits"], "models", workers=1, validate=False)
    >>> print(summary["status"][0], summary["output"][0])
    fitted exposure_psf.fits
    """
    files = [files] if isinstance(files, str | os.PathLike) else list(files)
    options = portable_options(options)
    _check(files, workers, executor, options)
    folder = Path(directory).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{directory} is a file: name a folder for the models")
    folder.mkdir(parents=True, exist_ok=True)
    summary.check_replaceable(folder / summary.NAME)

    jobs = list(progress(plan(files, folder, options), "Checking", len(files)))
    rows: dict[str, Row] = {job.source: {"file": job.file, "status": "pending"} for job in jobs}
    for number, job in enumerate((job for job in jobs if job.finished and not overwrite), 1):
        rows[job.source] |= (job.finished or {}) | {"status": "kept", "output": job.output.name}
        log.info("[%d/%d] %s: kept %s", number, len(jobs), job.file, job.output.name)
    todo = [job for job in jobs if rows[job.source]["status"] == "pending"]

    task = partial(fit_job, options=options, caller=os.getpid())
    try:
        with ExitStack() as stack:
            if todo and executor is None and workers != 1:
                count = min(workers or usable_cores(), len(todo))
                executor = stack.enter_context(LocalProcesses(count))
            results = stack.enter_context(closing(_results(task, todo, executor)))
            kept = len(jobs) - len(todo)
            for number, (job, row) in enumerate(
                progress(results, "Exposures", len(todo)), kept + 1
            ):
                rows[job.source] |= _account(job, row, f"[{number}/{len(jobs)}]")
    finally:
        table = summary.write_summary(list(rows.values()), folder / summary.NAME)
    _conclude(table, Path(directory, summary.NAME))
    return table


def _check(files: Sequence[Any], workers: Any, executor: Any, options: dict[str, Any]) -> None:
    """Refuse once what would otherwise fail for every file."""
    if not files:
        raise ValueError("there are no files to fit: does the pattern match any?")
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise TypeError("a batch takes the paths of files: use fit_image for an image in memory")
    if workers is not None and not (isinstance(workers, Integral) and int(workers) >= 1):
        raise ValueError(f"workers must be a whole number of at least 1, not {workers!r}")
    if executor is not None and workers is not None:
        raise ValueError("workers counts local processes: leave it out with an executor")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for Dask, pass client.get_executor()"
        )
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise RuntimeError('call fit_batch under `if __name__ == "__main__":` in a script')
    RCA(**{name: options.get(name) for name in ("oversampling", "n_components", "max_iter", "tol")})
    if options.get("method", "default") != "default":
        RCA.published(options["method"])


def _results(
    task: Callable[[Job], Row], jobs: Sequence[Job], executor: Executor | None
) -> Generator[tuple[Job, Row], None, None]:
    """Each job's row as it is finished. Closing this cancels the jobs that have not started."""
    if executor is None:
        yield from ((job, task(job)) for job in jobs)
        return
    futures: dict[Future[Row], Job] = {}
    try:
        for job in jobs:
            futures[_submit(executor, task, job)] = job
        lost = []
        for future in as_completed(list(futures)):
            if future.cancelled() or future.exception():
                lost.append(futures[future])
            else:
                yield futures[future], future.result()
        # A task returns its own errors, so these lost their worker. Trying each again alone tells
        # a file that kills workers from one that was caught up in a death.
        for job in lost:
            futures[again := _submit(executor, task, job)] = job
            try:
                row = again.result()
            except Exception as error:
                remove_drafts(job.output)
                row = failure(error)
                row["message"] = f"its worker died or could not run it, twice ({row['message']})"
            yield job, row
    finally:
        for future in futures:
            future.cancel()


def _submit(executor: Executor, task: Callable[[Job], Row], job: Job) -> Future[Row]:
    """A future for `job`: a failed one, if the executor takes no more work."""
    try:
        # Dask answers a call that it has seen with the result that it had: make each one new.
        return executor.submit(task, replace(job, ticket=uuid4().hex))
    except RuntimeError as error:
        refused: Future[Row] = Future()
        refused.set_exception(error)
        return refused


def _account(job: Job, row: Row, count: str) -> Row:
    """Log the file's one line, which starts with `count`, and complete its row."""
    if row["status"] == "fitted":
        log.info("%s %s: wrote %s (verdict: %s)", count, job.file, job.output.name, row["verdict"])
        return row | {"output": job.output.name}
    if os.path.exists(job.output):
        row = row | {"message": f"{row['message']}; {job.output.name} is from an earlier run"}
    named = job.source in row["message"]
    log.error("%s %s", count, row["message"] if named else f"{job.file}: {row['message']}")
    return row


def _conclude(table: Table, path: Path) -> None:
    failed = Counter(table["status"])["failed"]
    warned = sum(bool(message) for message in table["message"]) - failed
    counts = {"failed": failed, "gave warnings": warned}
    if said := [f"{n} of {len(table)} files {what}" for what, n in counts.items() if n]:
        warnings.warn(f"{' and '.join(said)}: see {path}", RCAWarning, stacklevel=3)
