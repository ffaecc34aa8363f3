"""What runs in a worker: fit one file and write its model."""

from __future__ import annotations

import threading
import time
import warnings
from collections.abc import Mapping
from typing import Any

from ..atomic import remove_drafts
from ..exceptions import RCAWarning
from ..fitting.files import fit_file
from ..messages import get_logger, quiet
from ..model.focal_plane import FocalPlane
from ..numerics.parallel import one_blas_thread
from .plan import Job
from .summary import Row, describe

log = get_logger(__name__)

_FITTING = threading.Lock()  # warnings are recorded for a whole process, not for one thread


def failure(error: BaseException) -> Row:
    """The row of a file that `error` stopped."""
    explained = isinstance(error, OSError | ValueError) and str(error)
    message = str(error) if explained else f"{type(error).__name__}: {error}".rstrip(": ")
    return {"status": "failed", "message": " ".join(message.split())}


def fit_job(job: Job, options: Mapping[str, Any]) -> Row:
    """Do `job`. Whatever is wrong with the file comes back as a row."""
    with _FITTING, one_blas_thread():
        start = time.perf_counter()
        try:
            row = _fit_and_write(job, options) | {"status": "fitted"}
        except Exception as error:
            log.debug("%s failed", job.file, exc_info=True)
            row = failure(error)
        return row | {"seconds": time.perf_counter() - start}


def _fit_and_write(job: Job, options: Mapping[str, Any]) -> Row:
    # No one watches a worker, so its warnings go into the model, and from there to the summary.
    # The log's notes are in the model already, and the batch gives each file one line.
    with quiet(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        model = fit_file(job.source, **options)
    said = list(dict.fromkeys(" ".join(str(one.message).split()) for one in caught))
    record = {"source": job.source, "fingerprint": job.fingerprint, "warnings": said}
    meta = model.meta | {"batch": record}
    model = FocalPlane(model, meta) if isinstance(model, FocalPlane) else model.replace(meta=meta)
    row = describe(model)
    remove_drafts(job.output)  # of an attempt that was killed
    model.write(job.output, overwrite=True)
    return row
