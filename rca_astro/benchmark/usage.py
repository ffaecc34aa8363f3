"""Time and peak memory of a command, in a process of its own."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a bare interpreter must be the parent.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss * unit / 2**30)
sys.exit(status)
"""


class Usage(NamedTuple):
    """What a job took."""

    seconds: float
    cpu_seconds: float
    peak_gib: float

    def then(self, other: Usage) -> Usage:
        """This job followed by another."""
        seconds, cpu = self.seconds + other.seconds, self.cpu_seconds + other.cpu_seconds
        return Usage(seconds, cpu, max(self.peak_gib, other.peak_gib))


def run_measured(command: Sequence[str], folder: Path) -> Usage:
    """Run a command in `folder`, and raise a RuntimeError with its last words if it fails."""
    launch = [sys.executable, "-I", "-S", "-c", _LAUNCHER, *command]
    done = subprocess.run(launch, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        last = " ".join(done.stderr.split())[-200:]
        raise RuntimeError(f"{Path(command[0]).name} ended with status {done.returncode}: {last}")
    return Usage(*map(float, done.stdout.split()))
