"""Threads, and what overlapping calls leave behind in their host."""

import warnings
from concurrent.futures import ThreadPoolExecutor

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


def test_calls_from_many_threads_leave_the_host_as_it_was(two_blas_threads):
    before = blas_threads(), list(warnings.filters)

    def nested(_):
        with one_blas_thread():
            return blas_threads()

    def call(_):
        with one_blas_thread(), ignoring_warnings(), threads() as mapper:
            return set().union(*mapper(nested, range(3)))

    with ThreadPoolExecutor(3) as pool:
        assert set().union(*pool.map(call, range(9))) <= {1}
    assert (blas_threads(), warnings.filters) == before


def test_calls_overlap_if_the_host_has_limited_blas_itself():
    def call():
        with one_blas_thread():
            return True

    with ThreadPoolExecutor(1) as thread:
        limit = thread.submit(threadpool_limits, 1, "blas").result()
        with one_blas_thread():
            assert thread.submit(call).result(timeout=10)
        thread.submit(limit.restore_original_limits).result()


def test_only_this_threads_warnings_of_that_category_are_ignored():
    with ignoring_warnings(RuntimeWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", RuntimeWarning, stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("another category", UserWarning, stacklevel=1)
        with pytest.raises(RuntimeWarning):
            pool.submit(warnings.warn, "another thread", RuntimeWarning).result()
