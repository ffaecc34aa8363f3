import argparse
import logging
import re
import shlex
import subprocess
import sys
import warnings

import pytest

from rca_astro import RCAWarning, __version__
from rca_astro.cli import _parser, main, report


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


def test_every_help_has_an_example_that_parses():
    parser = _parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in {"": parser, **commands.choices}.items():
        examples = re.findall(r"rca-astro (.+)", command.epilog or "")
        assert examples, name
        for example in examples:
            assert example.startswith(name)
            parser.parse_args(shlex.split(example, comments=True))


def test_modules_still_work_once_put_off():
    script = (
        "from rca_astro.startup import put_off_unused_modules; put_off_unused_modules()\n"
        "import sys, numpy as np, scipy.ndimage\n"
        "print('numpy.f2py' in sys.modules, np.testing.assert_equal(1, 1))\n"
        "from numpy.testing import assert_equal\n"
        "print(np.testing is sys.modules['numpy.testing'])\n"
        "import inspect, scipy.spatial; inspect.stack()\n"
        "print(any(name.startswith('scipy.spatial.transform.') for name in sys.modules))\n"
        "from scipy.spatial.transform import Rotation\n"
        "print(scipy.spatial.transform.Rotation is Rotation, Rotation.identity().magnitude())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "None", "True", "False", "True", "0.0"], done.stderr
