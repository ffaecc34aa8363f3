"""RCA and its peers on simulated fields with known truth."""

from .runner import run_benchmark
from .scoring import score

__all__ = ["run_benchmark", "score"]
