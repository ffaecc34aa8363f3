"""What runs in a worker: fit one file, and write its model and its catalogue."""

from __future__ import annotations

import inspect
import re
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..atomic import remove_drafts
from ..exceptions import RCAWarning
from ..fitting.files import fit_file
from ..io.exposure import read_exposure
from ..io.input_file import split_path
from ..io.outputs import write_table
from ..messages import get_logger, quiet
from ..model.field import PSFField
from ..model.focal_plane import FocalPlane, read_any
from ..numerics.parallel import one_blas_thread
from ..photometry.catalog import measure
from .plan import CALIBRATING, Job, digest
from .summary import Row, describe

log = get_logger(__name__)

_FITTING = threading.Lock()  # warnings are recorded for a whole process, not for one thread


def failure(error: BaseException) -> Row:
    """The row of a file that `error` stopped."""
    explained = isinstance(error, OSError | ValueError) and str(error)
    message = str(error) if explained else f"{type(error).__name__}: {error}".rstrip(": ")
    return {"status": "failed", "message": " ".join(message.split())}


def as_typed(value: Any, spellings: Mapping[str, str]) -> Any:
    """Metadata or a message, with each full path as the user wrote it. Outputs get passed on."""
    if isinstance(value, dict):
        return {key: as_typed(one, spellings) for key, one in value.items()}
    if isinstance(value, list):
        return [as_typed(one, spellings) for one in value]
    if not isinstance(value, str) or not spellings:
        return value
    paths = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.sub(paths, lambda found: spellings[found[0]], value)


def fit_job(job: Job, options: Mapping[str, Any], spellings: Mapping[str, str]) -> Row:
    """Do `job`. Whatever is wrong with the file comes back as a row.

    `spellings` has each full path of the options and the outputs, as the user wrote it.
    """
    spellings = {**spellings, str(split_path(job.source)[0]): str(split_path(job.file)[0])}
    with _FITTING, one_blas_thread():
        start = time.perf_counter()
        try:
            row = _fit_and_write(job, options, spellings) | {"status": "fitted"}
        except Exception as error:
            log.debug("%s failed", job.file, exc_info=True)
            row = failure(error)
        return as_typed(row, spellings) | {"seconds": time.perf_counter() - start}


@contextmanager
def _recording() -> Iterator[list[str]]:
    """No one watches a worker, so its warnings go into its outputs, and to the summary."""
    said: list[str] = []
    with quiet(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        yield said
    said += dict.fromkeys(" ".join(str(one.message).split()) for one in caught)


def _fit_and_write(job: Job, options: Mapping[str, Any], spellings: Mapping[str, str]) -> Row:
    if job.catalogue_print and job.found_catalogue() == "":
        raise FileExistsError(f"{job.catalogue} is not a batch's catalogue: move it")
    model = read_any(job.output) if job.finished else _fitted(job, options, spellings)
    row = describe(model)
    if not job.finished:
        remove_drafts(job.output)  # of an attempt that was killed
        model.write(job.output, overwrite=True)
    if not job.catalogue_print and job.found_catalogue():
        stale = f"{job.catalogue.name} is of an earlier model: catalogs=True (--catalogs) renews it"
        row["message"] = " | ".join(filter(None, [row["message"], stale]))
    if job.catalogue_print:
        said = _write_catalogue(job, model, options, spellings)
        row["message"] = " | ".join(dict.fromkeys(model.meta["batch"]["warnings"] + said))
    return row


def _fitted(
    job: Job, options: Mapping[str, Any], spellings: Mapping[str, str]
) -> PSFField | FocalPlane:
    with _recording() as said:
        model = fit_file(job.source, **{k: v for k, v in options.items() if k not in CALIBRATING})
    record = {"source": job.file, "source_digest": digest(job.source), "warnings": said}
    meta = as_typed(model.meta | {"batch": record | {"fingerprint": job.fingerprint}}, spellings)
    if isinstance(model, PSFField):
        return model.replace(meta=meta)
    fields = {name: one.replace(meta=as_typed(one.meta, spellings)) for name, one in model.items()}
    return FocalPlane(fields, meta)


def _write_catalogue(
    job: Job, model: PSFField | FocalPlane, options: Mapping[str, Any], spellings: Mapping[str, str]
) -> list[str]:
    """Measure every source, and give the warnings. A list is for the PSF's fit alone."""
    names = {*inspect.signature(read_exposure).parameters, *CALIBRATING}
    with _recording() as said:
        catalogue = measure(job.source, model, **{k: options[k] for k in names & options.keys()})
    own = {"psf_file": job.output.name, "batch_fingerprint": job.catalogue_print}
    catalogue.meta = own | as_typed(dict(catalogue.meta), spellings)
    remove_drafts(job.catalogue)
    write_table(catalogue, job.catalogue, overwrite=True)
    return said
