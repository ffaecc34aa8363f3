"""The folder of a benchmark's results, in which a rerun replaces only what a run wrote."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..atomic import atomic_write

_RECORD = ".rca_astro_benchmark"  # a line for each file that was written: its hash and its name


def _entry(path: Path) -> str:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()} {path.name}"


def _entries(folder: Path) -> list[str]:
    record = folder / _RECORD
    return record.read_text("utf-8").splitlines() if record.is_file() else []


def check_own(path: Path) -> None:
    """Raise if a file is there that no benchmark wrote, or that has been changed since."""
    if path.is_file() and _entry(path) not in _entries(path.parent):
        raise FileExistsError(
            f"{path} is not a benchmark's own file: move it, or write to another folder"
        )


@contextmanager
def result_file(path: Path) -> Iterator[Path]:
    """`atomic_write`, for a file that a later run may replace."""
    check_own(path)
    with atomic_write(path, overwrite=True) as draft:
        yield draft
        entries = dict.fromkeys([*_entries(path.parent), _entry(draft)])
        with atomic_write(path.parent / _RECORD, overwrite=True) as record:
            record.write_text("".join(f"{entry}\n" for entry in entries), "utf-8")
