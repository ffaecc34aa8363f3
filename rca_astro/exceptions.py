"""The package's warning and error, and how to ignore the warnings of others."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from astropy.utils.exceptions import AstropyUserWarning


class NoStarsError(ValueError):
    """An input has no usable star: the one failure for which a prior PSF can stand in."""


class RCAWarning(AstropyUserWarning):
    """A result was produced, but it deserves a look.

    Examples
    --------
    >>> import warnings
    >>> from rca_astro import RCAWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", RCAWarning)
    """


class _FromThisThread:
    """The message pattern of a warnings filter: any text, but only from the thread that made it."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings of a `category`, where they cannot be stopped at their source.

    `warnings.catch_warnings` saves and restores all the filters, so uses that overlap in several
    threads leave them changed, and hide each other's warnings. This adds one filter and removes it.
    """
    filters = cast(list[Any], warnings.filters)
    ignore = ("ignore", _FromThisThread(), category, None, 0)
    filters.insert(0, ignore)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(ignore)
