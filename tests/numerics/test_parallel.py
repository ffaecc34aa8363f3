"""Threads, and what overlapping calls leave behind in their host."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rca_astro.exceptions import ignoring_warnings
from rca_astro.numerics.parallel import one_blas_thread, threads


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def test_the_map_keeps_the_order_and_raises_a_jobs_error(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threads() as mapper:
        assert list(mapper(abs, range(0, -50, -1))) == list(range(50))
        with pytest.raises(ZeroDivisionError):
            list(mapper(lambda k: 1 / k, [1, 0, 2]))


@pytest.fixture
def two_blas_threads():
    """Set by a thread that then ends, since threadpoolctl obeys one living thread alone."""
    with one_blas_thread():  # loads SciPy's BLAS
        pass
    with ThreadPoolExecutor(1) as thread:
        limit = thread.submit(threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limit.restore_original_limits).result()


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_calls_that_end_in_any_order_leave_the_host_as_it_was(order, two_blas_threads):
    before = blas_threads(), list(warnings.filters)
    with ExitStack() as stack:
        calls = [(stack.enter_context(ThreadPoolExecutor(1)), ExitStack()) for _ in order]
        for thread, call in calls:
            for context in (one_blas_thread(), ignoring_warnings()):
                thread.submit(call.enter_context, context).result()
        assert blas_threads() <= {1}
        for thread, call in (calls[k] for k in order):
            thread.submit(call.close).result()
    assert (blas_threads(), warnings.filters) == before


def test_only_this_threads_warnings_of_that_category_are_ignored():
    with ignoring_warnings(RuntimeWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", RuntimeWarning, stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("another category", UserWarning, stacklevel=1)
        with pytest.raises(RuntimeWarning):
            pool.submit(warnings.warn, "another thread", RuntimeWarning).result()
