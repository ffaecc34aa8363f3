"""The folder in which a series keeps each step's outcome, so that memory holds none for long."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write


def save(path: Path, **records: Any) -> None:
    """Write dataclasses or dicts of arrays, numbers and text, whole or not at all."""
    arrays = {
        f"{record}.{name}": value
        for record, values in records.items()
        for name, value in (values if isinstance(values, dict) else vars(values)).items()
    }
    with atomic_write(path, overwrite=True) as draft:
        np.savez(draft, **arrays)


def load(path: Path, record: str) -> dict[str, Any]:
    """One of the records that `save` wrote."""
    with np.load(path) as file:
        found = {
            key.removeprefix(f"{record}."): file[key]
            for key in file
            if key.startswith(f"{record}.")
        }
    return {name: value if value.ndim else value.item() for name, value in found.items()}


@dataclass(frozen=True)
class Step:
    """The files of one step. Its `key` changes with whatever its outcome depends on."""

    folder: Path
    name: str
    key: str

    def path(self, part: object = "all") -> Path:
        """The file of a frame, by its number, or of another part of the step."""
        return self.folder / f"{self.name}_{self.key[:16]}_{part}.npz"


def remove_steps(folder: Path) -> None:
    """Delete the files of every `Step`, and then the folder unless it holds anything else."""
    for path in folder.iterdir():
        if re.fullmatch(r"[a-z]+_[0-9a-f]{16}_\w+\.(npz|fits)", path.name):
            path.unlink()
    remove_if_empty(folder)


def remove_if_empty(folder: Path) -> None:
    """Delete a folder that holds nothing."""
    with suppress(OSError):
        folder.rmdir()
