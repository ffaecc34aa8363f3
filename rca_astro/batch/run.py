"""`fit_batch`: hand the files to an executor, and keep account of them."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table

from ..exceptions import RCAWarning
from ..fitting.rca import RCA
from ..io.input_file import split_path
from ..messages import get_logger
from ..progress import progress
from . import summary
from .execution import check_workers, run_jobs
from .plan import CALIBRATING, Job, is_stale, plan, portable_options
from .summary import Row
from .worker import fit_job

log = get_logger(__name__)


def fit_batch(
    files: Iterable[str | os.PathLike[str]],
    directory: str | os.PathLike[str],
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
    catalogs: bool = False,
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
        How many local processes; by default one a core. With 1, the work stays in this process.
    executor : `concurrent.futures.Executor`, optional
        Run on this instead, such as Dask's ``client.get_executor()``. It is left open. Its
        workers must see the files under the same paths.
    overwrite : bool, optional
        Fit again even the files whose models are up to date.
    catalogs : bool, optional
        Measure each file too, and write ``<name>_catalog.ecsv``.
    **options
        As for `fit_image`, or for `fit_focal_plane` with several detectors. With `catalogs`, also
        `measure`'s ``zero_point``, ``reference``, ``reference_mag`` and ``reference_colour``.

    Returns
    -------
    `~astropy.table.Table`
        This run's rows of the summary: for each input its ``file``, ``output``, ``status``
        (``"fitted"``, ``"kept"`` or ``"failed"``), ``verdict``, a few figures and a ``message``.

    Warns
    -----
    RCAWarning
        If a file failed, or its fit gave warnings.

    Notes
    -----
    Inputs of one name, such as ``mon/x.fits`` and ``tue/x.fits``, get outputs tagged with a hash of
    their full path, such as ``x_3fa9c2d1_psf.fits``. So does an input whose plain name is taken, by
    another input's model or by a file that no batch wrote. An input keeps its output's name from
    run to run, but one that has moved counts as new.

    Each model records in ``meta["batch"]`` what it was made from, including the files that options
    name, so a rerun needs no other state. The summary keeps the rows of earlier runs' other inputs.
    A job that is killed during a write leaves a hidden draft folder until that file is next fitted.

    Local workers share out the cores, and BLAS has one thread in each. On an `executor`,
    ``OMP_NUM_THREADS``, which Dask sets to 1, limits the cores of each worker, and files that have
    started may still finish after an interrupt.

    Examples
    --------
    >>> import rca_astro as rca
    >>> summary = rca.fit_batch(["exposure.fits"], "models", workers=1, validate=False)
    >>> print(summary["status"][0], summary["output"][0])
    fitted exposure_psf.fits
    """
    files = [files] if isinstance(files, str | os.PathLike) else list(files)
    typed, options = options, portable_options(options, CALIBRATING)
    if not catalogs and (unused := [name for name in CALIBRATING if name in options]):
        raise ValueError(f"{unused[0]} is for catalogues: give catalogs=True (--catalogs) too")
    _check(files, workers, executor, options)
    folder = Path(directory).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{directory} is a file: name a folder for the models")
    folder.mkdir(parents=True, exist_ok=True)
    earlier = summary.earlier_rows(Path(directory, summary.NAME).expanduser())
    spellings = {str(folder): os.fspath(directory)}
    for name, value in options.items():
        if value is not typed[name]:  # it names a file
            spellings[str(split_path(value)[0])] = str(split_path(typed[name])[0])

    jobs = list(progress(plan(files, folder, options, catalogs), "Checking", len(files)))
    jobs = [replace(job, finished=None) for job in jobs] if overwrite else jobs
    rows: dict[str, Row] = {job.source: {"file": job.file, "status": "pending"} for job in jobs}
    for number, job in enumerate((job for job in jobs if job.is_done), 1):
        rows[job.source] |= (job.finished or {}) | {"status": "kept"} | _outputs(job)
        log.info("[%d/%d] %s: kept %s", number, len(jobs), job.file, job.output.name)
    todo = [job for job in jobs if rows[job.source]["status"] == "pending"]

    results = run_jobs(
        partial(fit_job, options=options, spellings=spellings), todo, workers, executor
    )
    try:
        with closing(results):
            first = len(jobs) - len(todo) + 1
            for number, (job, row) in enumerate(progress(results, "Exposures", len(todo)), first):
                rows[job.source] |= _account(job, row, f"[{number}/{len(jobs)}]")
    finally:
        redone = {job.file for job in jobs} | {job.output.name for job in jobs}
        others = [row for row in earlier if (row["output"] or row["file"]) not in redone]
        path = Path(directory, summary.NAME)
        table = summary.write_summary([*others, *rows.values()], path)[len(others) :]
    _conclude(table, Path(directory, summary.NAME))
    return table


def _check(files: Sequence[Any], workers: Any, executor: Any, options: dict[str, Any]) -> None:
    """Refuse once what would otherwise fail for every file."""
    if not files:
        raise ValueError("there are no files to fit: does the pattern match any?")
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise TypeError("a batch takes the paths of files: use fit_image for an image in memory")
    check_workers(workers, executor)
    RCA(**{name: options.get(name) for name in ("oversampling", "n_components", "max_iter", "tol")})
    if options.get("method", "default") != "default":
        RCA.published(options["method"])


def _outputs(job: Job) -> Row:
    return {"output": job.output.name, "catalog": job.catalogue.name * bool(job.catalogue_print)}


def _account(job: Job, row: Row, count: str) -> Row:
    """Log the file's one line, which starts with `count`, and complete its row."""
    if row["status"] == "fitted":
        log.info("%s %s: wrote %s (verdict: %s)", count, job.file, job.output.name, row["verdict"])
        return row | _outputs(job)
    if is_stale(job):
        row = row | {"message": f"{row['message']}; {job.output.name} is from an earlier run"}
    named = job.file in row["message"]
    log.error("%s %s", count, row["message"] if named else f"{job.file}: {row['message']}")
    return row


def _conclude(table: Table, path: Path) -> None:
    failed = Counter(table["status"])["failed"]
    warned = sum(bool(message) for message in table["message"]) - failed
    counts = {"failed": failed, "gave warnings": warned}
    if said := [f"{n} of {len(table)} files {what}" for what, n in counts.items() if n]:
        warnings.warn(f"{' and '.join(said)}: see {path}", RCAWarning, stacklevel=3)
