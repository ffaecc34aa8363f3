"""The package's loggers, and a way to silence it for one caller without touching the host."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .exceptions import RCAWarning, ignoring_warnings

_silenced = ContextVar("silenced", default=False)


def _is_shown(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or not _silenced.get()


def get_logger(name: str) -> logging.Logger:
    """The logger of one of the package's modules, which obeys `quiet`."""
    logger = logging.getLogger(name)
    logger.addFilter(_is_shown)
    return logger


@contextmanager
def quiet() -> Iterator[None]:
    """Hide this caller's log and `RCAWarning`, as for a model that the user never gets."""
    token = _silenced.set(True)
    try:
        with ignoring_warnings(RCAWarning):
            yield
    finally:
        _silenced.reset(token)
