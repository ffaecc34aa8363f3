"""The log, warnings and errors as a user at a terminal reads them: plain lines, each said once."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..progress import write_line


class Terminal(logging.Handler):
    """Writes to standard error. A command's one `image` is not named on every line."""

    def __init__(self, image: str | None = None) -> None:
        super().__init__()
        self._prefix = f"{image}: " if image else ""
        self._said: set[str] = set()

    def say(self, text: str) -> None:
        """Write one line above any progress bar, unless it has been written already."""
        line = " ".join(text.split())
        if line not in self._said:
            self._said.add(line)
            write_line(line)

    def emit(self, record: logging.LogRecord) -> None:
        """Say a record of the log."""
        if record.levelno >= logging.WARNING:
            self.say(f"{record.levelname.lower()}: {record.getMessage()}")
        else:
            self.say(record.getMessage().removeprefix(self._prefix))

    @contextmanager
    def listening(self, level: int) -> Iterator[None]:
        """Show warnings and the package's log from `level` up, without source file or line."""
        # This imports astropy, which installs its own warning display: ours must come after.
        from ..exceptions import RCAWarning

        logger = logging.getLogger("rca_astro")
        previous = logger.level
        logger.addHandler(self)
        logger.setLevel(level)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", RCAWarning)
                warnings.showwarning = lambda message, *_, **__: self.say(f"warning: {message}")
                yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(previous)
