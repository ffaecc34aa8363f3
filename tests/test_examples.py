"""Runs the examples that doctest does not: the README's, and the manual's shell sessions."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from rca_astro.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.rst"))]


def commands(page):
    """The lines that start with a ``$`` prompt."""
    return re.findall(r"^ *\$ (.+)$", re.sub(r"\\\n", " ", page.read_text("utf-8")), re.MULTILINE)


@pytest.mark.shell
@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda page: page.name)
def test_shell_session(page, example_folder, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for command in commands(page):
        program, *arguments = shlex.split(command, comments=True)
        if program == "rca-astro" and not set(command) & set("*|>&;"):
            assert main(arguments) == 0, command
        else:
            subprocess.run(command, shell=True, check=True)


def test_readme_example(example_folder):
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    assert names["field"].meta["validation"]["verdict"] == "good"
    assert len(code.replace("\n\n", "\n").splitlines()) == 5
    written, stars = Table.read("stars.ecsv"), names["field"].stars
    brightest = stars["flux"][stars["used"]].max()
    wanted = 25 - 2.5 * np.log10(brightest) - 0.05  # the wings hold about a twentieth of the light
    assert np.nanmin(abs(written["mag"].data - wanted)) < 0.03


def test_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/(\w+)\.rst\)", PAGES[0].read_text("utf-8")))
    assert linked == {page.stem for page in PAGES[1:]} - {"index", "changes"}


def test_the_readme_has_the_figures_of_the_manual():
    refreshed = runpy.run_path(str(ROOT / "docs" / "refresh.py"))["with_current_tables"]
    readme = PAGES[0].read_text("utf-8")
    assert refreshed(readme) == readme
    assert refreshed(readme.replace("| PSFEx as users run it |", "| typed by hand |")) == readme
