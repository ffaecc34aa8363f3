"""The ``rca-astro`` command. Each module here adds a subcommand through its ``register``."""

from __future__ import annotations

import argparse
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .. import __version__
from ..startup import put_off_unused_modules, tune_process
from .terminal import Terminal

_USER_ERRORS = (ValueError, OSError, TypeError, ImportError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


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
    for found in pkgutil.iter_modules(__path__):
        module = import_module(f"{__name__}.{found.name}")
        if hasattr(module, "register"):
            module.register(subparsers)
    for command in (parser, *set(subparsers.choices.values())):
        # Suppressed defaults let these stand before or after the subcommand.
        switch: dict[str, Any] = {"action": "store_true", "default": argparse.SUPPRESS}
        command.add_argument("-q", "--quiet", help="hide the log; warnings still show", **switch)
        command.add_argument("--debug", help="log details, and show tracebacks", **switch)
        command.set_defaults(flags=list(command._option_string_actions))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``rca-astro`` with the arguments `argv`, and return its exit status."""
    if argv is None:  # the process is ours
        tune_process()
    debug, terminal = False, Terminal()
    try:
        args = _parser().parse_args(argv)
        if argv is None:
            put_off_unused_modules()
        debug, quiet = (vars(args).pop(name, False) for name in ("debug", "quiet"))
        level = logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO
        terminal = Terminal(getattr(args, "image", None), vars(args).pop("flags"))
        with terminal.listening(level):
            status = args.run(args)
        sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        terminal.say("rca-astro: interrupted")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _USER_ERRORS as error:
        if debug:
            raise
        terminal.say(f"rca-astro: error: {_describe(error)}")
        return 1
