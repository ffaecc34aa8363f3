"""Fixtures shared by all tests. Those that the examples need too are in ../conftest.py."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "rca_astro",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("rca_astro")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images that RCA_ASTRO_TEST_DATA names; skips the test without it."""
    name = os.environ.get("RCA_ASTRO_TEST_DATA")
    if not name:
        pytest.skip("set RCA_ASTRO_TEST_DATA to run the tests on real images")
    if not Path(name).is_dir():
        pytest.fail(f"RCA_ASTRO_TEST_DATA is {name}, which is not a folder")
    return Path(name).resolve()
