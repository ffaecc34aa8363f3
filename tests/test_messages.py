"""Silencing the package for one caller."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import rca_astro
from rca_astro import RCAWarning
from rca_astro.messages import get_logger, quiet
from rca_astro.numerics.parallel import threads

logger = get_logger("rca_astro.example")


def speak(text):
    logger.warning(text)
    warnings.warn(text, RCAWarning, stacklevel=1)


def test_quiet_silences_its_caller_and_no_other_thread(caplog):
    with pytest.warns(RCAWarning) as caught, ThreadPoolExecutor(1) as pool:
        pool.submit(speak, "before").result()
        with quiet():
            speak("hidden")
            pool.submit(speak, "beside").result()
            assert logging.getLogger("rca_astro").level == logging.NOTSET
        speak("after")
    assert caplog.messages == [str(one.message) for one in caught] == ["before", "beside", "after"]


def test_quiet_reaches_the_log_of_the_callers_workers(caplog, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with quiet(), threads() as each:
        list(each(logger.warning, ["one", "two"]))
    assert not caplog.messages


def test_every_module_logs_through_get_logger():
    modules = Path(rca_astro.__file__).parent.rglob("*.py")
    assert not [path for path in modules if "getLogger(__name__)" in path.read_text("utf-8")]
