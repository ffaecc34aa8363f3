"""The ``rca-astro`` command. Each module here adds a subcommand through its ``register``.

The modules import the library only when they run, so that ``--help`` answers at once.
"""

from __future__ import annotations

import argparse
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .. import __version__
from . import (
    batch,
    benchmark,
    demo,
    dithers,
    export,
    fit,
    info,
    photometry,
    report,
    series,
    simulate,
)
from .terminal import Terminal

_COMMANDS = (
    fit,
    photometry,
    series,
    dithers,
    batch,
    info,
    report,
    export,
    simulate,
    benchmark,
    demo,
)
_USER_ERRORS = (ValueError, OSError, TypeError, ImportError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Terminated(KeyboardInterrupt):
    """SIGTERM has come, as from a scheduler or from ``timeout``."""


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    """Have SIGTERM unwind as Ctrl-C does, so that drafts are removed and summaries written."""

    def interrupt(*_: object) -> NoReturn:
        raise _Terminated

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    try:
        if is_ours:
            signal.signal(signal.SIGTERM, interrupt)
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rca-astro",
        description="Super-resolved, spatially varying PSFs from the stars in an image.",
        epilog="example: rca-astro photometry image.fits -o catalog.ecsv",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        module.register(subparsers.add_parser)
    for command in (parser, *set(subparsers.choices.values())):
        # Suppressed defaults let these stand before or after the subcommand.
        switch: dict[str, Any] = {"action": "store_true", "default": argparse.SUPPRESS}
        command.add_argument("-q", "--quiet", help="hide the log; warnings still show", **switch)
        command.add_argument("--debug", help="log details, and show tracebacks", **switch)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``rca-astro`` with the arguments `argv`, and return its exit status."""
    debug, terminal = False, Terminal()
    try:
        args = _parser().parse_args(argv)
        debug, quiet = (vars(args).pop(name, False) for name in ("debug", "quiet"))
        level = logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO
        terminal = Terminal(getattr(args, "image", None))
        with _sigterm_interrupts(), terminal.listening(level):
            status = args.run(args)
        print(end="", flush=True)  # which, unlike sys.stdout, works if that is closed
        return status or 0
    except KeyboardInterrupt as stop:
        terminal.say("rca-astro: interrupted")
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _USER_ERRORS as error:
        if debug:
            raise
        terminal.say(f"rca-astro: error: {_describe(error)}")
        return 1
