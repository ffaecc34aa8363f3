"""The command's forks. Each case has a process of its own, since the tests' one must not fork."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from astropy.table import Table

from rca_astro import PSFField
from rca_astro.numerics.forks import map_apart, meanwhile
from rca_astro.numerics.parallel import usable_cores
from rca_astro.simulate import Telescope, simulate_exposure

needs_forks = pytest.mark.skipif(
    sys.platform != "linux" or usable_cores() < 2, reason="forks need Linux and two cores"
)
START = """
import os, signal, time
import pytest
from rca_astro.numerics.forks import map_apart, meanwhile
from rca_astro.startup import tune_process
tune_process()
"""


def python(*words, threads=2, **options):
    settings = os.environ | {"OMP_NUM_THREADS": str(threads)}
    command = [sys.executable, *words]
    return subprocess.run(
        command, env=settings, capture_output=True, text=True, timeout=200, **options
    )


def run(script):
    done = python("-c", START + textwrap.dedent(script))
    assert not done.stderr
    return done.stdout


def test_a_library_call_stays_in_its_process():
    assert list(map_apart(lambda k: (k, os.getpid()), range(3), 3)) == [
        (k, os.getpid()) for k in range(3)
    ]
    with meanwhile(os.getpid) as result:
        assert result() == os.getpid()


@needs_forks
def test_results_come_in_order_from_other_processes():
    script = """
    def job(k):
        time.sleep(0.1 * (k == 0))
        return k, os.getpid(), bytes(300_000)  # more than a pipe holds
    order, workers, _ = zip(*map_apart(job, range(7), 3))
    with meanwhile(os.getpid) as result:
        print(*order, len(set(workers) - {os.getpid()}), result() != os.getpid())
    """
    assert run(script) == "0 1 2 3 4 5 6 2 True\n"


@needs_forks
def test_no_fork_is_made_while_a_thread_works():
    script = """
    from rca_astro.numerics.parallel import threads
    def job(_):
        with meanwhile(os.getpid) as result:
            return result() == os.getpid()
    with threads() as mapper:
        print(*mapper(job, range(4)))
    """
    assert run(script) == "True True True True\n"


@needs_forks
def test_threads_leave_a_fork_its_core_until_it_is_done():
    script = """
    from threading import get_ident
    from rca_astro.solver import parallel
    parallel.usable_cores = lambda: 2
    def count_threads():
        with parallel.threads() as mapper:
            return len(set(mapper(lambda _: time.sleep(0.05) or get_ident(), range(6))))
    gate, opener = os.pipe()
    with meanwhile(lambda: os.read(gate, 1)) as result:
        during = count_threads()
        os.write(opener, b"x")
        print(during, result(), count_threads())
    """
    assert run(script) == "1 b'x' 2\n"


@needs_forks
@pytest.mark.parametrize("other_layout", [False, True])
def test_the_helper_s_peaks_are_those_of_photutils_whole(other_layout):
    script = f"""
    import sys, numpy as np
    from rca_astro.stars import peaks
    if {other_layout}:
        peaks.import_module = lambda name: __import__(name.replace("peakfinder", "gone"))
    image = np.random.default_rng(0).random((40, 50))
    with peaks.photutils_apart():
        found = peaks.local_maxima(image, 0.5, 3)
    print("photutils" in sys.modules, np.array_equal(found, peaks.local_maxima(image, 0.5, 3)))
    """
    assert run(script) == "False True\n"


@needs_forks
def test_an_error_or_a_death_reaches_the_parent_and_ends_the_others():
    script = """
    with pytest.raises(ZeroDivisionError):
        list(map_apart(lambda k: 1 / k and time.sleep(1000), [1, 0], 2))
    with pytest.raises(ChildProcessError) as caught:
        list(map_apart(lambda k: os.kill(os.getpid(), signal.SIGKILL), [1, 2], 2))
    print(caught.value)
    """
    assert "lack of memory" in run(script)


@needs_forks
def test_forks_do_not_outlive_a_killed_parent():
    # They hold its standard output, so the run ends only once they have.
    script = """
    for k in map_apart(lambda k: k, range(9), 2):
        print(k, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    """
    assert run(script) == "0\n"


@needs_forks
def test_the_commands_give_the_same_with_forks_and_without(tmp_path):
    telescope = Telescope.preset("seeing", shape=(90, 1150), seeing=0.55, aureole=0.1)  # two tiles
    simulate_exposure(telescope, stars=120, flux=(2e3, 2e6), wings=True).write(tmp_path / "a.fits")
    logs = []
    for count in (1, 2):
        fit = f"fit a.fits --crowded --n-components 2 --gain 1 -o {count}.fits"
        measure = f"photometry a.fits --psf {count}.fits -o {count}.ecsv"
        for line in (fit, measure):
            done = python("-m", "rca_astro", *line.split(), threads=count, cwd=tmp_path, check=True)
            logs.append(done.stderr)
    assert logs[:2] == logs[2:]
    alone, forked = (PSFField.read(tmp_path / f"{count}.fits") for count in (1, 2))
    assert alone.meta == forked.meta and alone.wings.measured_radius > 0
    np.testing.assert_array_equal(alone.components, forked.components)
    np.testing.assert_array_equal(alone.wings.radial, forked.wings.radial)
    first, second = (Table.read(tmp_path / f"{count}.ecsv") for count in (1, 2))
    assert len(first) > 100
    np.testing.assert_array_equal(first["flux_total"], second["flux_total"])
