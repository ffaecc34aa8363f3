import logging
import os
import shlex
import signal
import subprocess
import sys
import warnings

import pytest

from rca_astro import RCAWarning, __version__
from rca_astro.cli import _COMMANDS, _parser, main, report


@pytest.fixture
def command(monkeypatch):
    """Run ``rca-astro report`` with another body."""

    def run(body, *options):
        monkeypatch.setattr(report, "run", lambda args: body())
        return main(["report", "psf.fits", *options])

    return run


def raising(error):
    def body():
        raise error

    return body


def chatter():
    logging.getLogger("rca_astro.x").info("found %d stars", 3)
    warnings.warn("look\n  at this", RCAWarning, stacklevel=1)


def test_log_and_warnings_are_plain_lines(command, capsys):
    assert command(chatter) == 0
    assert capsys.readouterr().err == "found 3 stars\nwarning: look at this\n"
    assert command(chatter, "--quiet") == 0
    assert capsys.readouterr().err == "warning: look at this\n"
    assert not logging.getLogger("rca_astro").handlers


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (ValueError("two\nlines"), 1, "error: two lines"),
        (OSError(28, "No space left on device", "a"), 1, "error: a: No space left on device"),
        (MemoryError(), 1, "error: MemoryError"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_mistakes_give_one_line(command, capsys, error, status, line):
    assert command(raising(error)) == status
    assert capsys.readouterr().err == f"rca-astro: {line}\n"


def test_debug_shows_the_traceback(command):
    with pytest.raises(ValueError, match="bad"):
        command(raising(ValueError("bad")), "--debug")


def test_status_is_passed_on(command):
    assert command(lambda: 3) == 3


@pytest.mark.parametrize("argv", [[], ["nonsense"], ["report"], ["report", "a", "--nonsense"]])
def test_bad_arguments_give_one_line(argv, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_runs_as_a_module_and_starts_without_heavy_imports():
    command = [sys.executable, "-X", "importtime", "-m", "rca_astro", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"rca-astro {__version__}\n"
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert not imported & {"astropy", "galsim", "matplotlib", "photutils", "scipy"}


@pytest.mark.parametrize("name", ["", *(module.__name__.split(".")[-1] for module in _COMMANDS)])
def test_every_help_has_an_example_that_parses(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit, match="0"):
        main([*name.split(), "--help"])
    examples = capsys.readouterr().out.split("example: rca-astro ")[1:]
    assert examples
    for example in examples:
        assert example.startswith(name)
        _parser().parse_args(shlex.split(example, comments=True))


def test_sigterm_ends_a_command_as_ctrl_c_does(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    words = ["simulate", "-o", str(tmp_path / "a.fits"), "--size", "64"]
    assert main(words) == 128 + signal.SIGTERM
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
