"""Runs each example of the docs and docstrings in a folder with an exposure and its model."""

import os
import shutil
import sys
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def sample_files(tmp_path_factory):
    """A folder, not to be changed, with the sample ``exposure.fits`` and its ``psf.fits``."""
    from rca_astro import fit_image

    folder = tmp_path_factory.mktemp("sample")
    shutil.copy(Path(__file__).parent / "data" / "exposure.fits", folder)
    fit_image(folder / "exposure.fits").write(folder / "psf.fits")
    return folder


@pytest.fixture
def example_folder(sample_files, tmp_path, monkeypatch):
    """Work in a fresh copy of `sample_files`."""
    shutil.copytree(sample_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def _examples_run_in_their_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("example_folder")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
