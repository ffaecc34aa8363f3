"""Many exposures: one model a file, on local processes or any executor."""

from .run import fit_batch

__all__ = ["fit_batch"]
