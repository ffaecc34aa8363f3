"""Threads, and what overlapping calls leave behind in their host."""

import warnings
from concurrent.futures import ThreadPoolExecutor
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


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_calls_that_end_in_any_order_leave_the_host_as_it_was(order):
    with one_blas_thread():  # loads SciPy's BLAS
        pass
    with threadpool_limits(2, "blas"):
        before = blas_threads(), list(warnings.filters)
        calls = [(one_blas_thread(), ignoring_warnings()) for _ in order]
        for limit, ignore in calls:
            limit.__enter__(), ignore.__enter__()
        for k in order:
            assert blas_threads() <= {1}
            for context in calls[k]:
                context.__exit__(None, None, None)
        assert (blas_threads(), warnings.filters) == before


def test_only_this_threads_warnings_of_that_category_are_ignored():
    with ignoring_warnings(RuntimeWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", RuntimeWarning, stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("another category", UserWarning, stacklevel=1)
        with pytest.raises(RuntimeWarning):
            pool.submit(warnings.warn, "another thread", RuntimeWarning).result()
