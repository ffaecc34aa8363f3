"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# An output is drafted in a hidden folder beside it. Only a killed process leaves one behind.
_DRAFT_SUFFIX = ".partial"


def check_writable(path: str | os.PathLike[str], overwrite: bool = False) -> Path:
    """Raise now what `atomic_write` would raise later, and give the file's real path."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give a file name")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not an ordinary file: give another name")
    if target.exists() and not overwrite:
        raise _exists(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the folder {Path(path).parent} is read-only")
    try:  # permissions do not tell of a quota, a special file system or a name that it refuses
        with tempfile.TemporaryDirectory(_DRAFT_SUFFIX, _draft_prefix(target), target.parent) as d:
            Path(d, Path(path).name).touch()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a path to write to; it becomes `path` in one step if the block ends well.

    The yielded file does not exist yet and has the name of `path`, so writers that choose a
    format from the suffix work. After an error or an interrupt `path` is as it was.
    """
    draft = target = check_writable(path, overwrite)
    try:
        with tempfile.TemporaryDirectory(_DRAFT_SUFFIX, _draft_prefix(target), target.parent) as d:
            draft = Path(d, Path(path).name)
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # some file systems report a full disk only here
            _publish(draft, target, overwrite)
    except OSError as error:
        if str(error).startswith("cannot write"):  # from a nested write, perhaps of this draft
            failure = type(error)(str(error).replace(str(draft), os.fspath(path)))
        elif error.errno is None and type(error) is not OSError:
            raise  # already in words
        else:  # NumPy reports a short write without its cause
            reason = error.strerror or f"{' '.join(str(error).split())} (is the disk full?)"
            failure = type(error)(f"cannot write {path}: {reason}. Any earlier file is intact")
        failure.errno = error.errno
        raise failure from error


def remove_drafts(*paths: str | os.PathLike[str]) -> None:
    """Delete what killed writers of these `paths` left behind. No one may be writing them now."""
    targets = {Path(os.path.realpath(Path(path).expanduser())): Path(path).name for path in paths}
    for folder in {target.parent for target in targets}:
        for draft in folder.glob(f".*{_DRAFT_SUFFIX}"):
            names = {
                name
                for target, name in targets.items()
                if target.parent == folder and draft.name.startswith(_draft_prefix(target))
            }
            if names and all(file.name in names for file in draft.iterdir()):
                shutil.rmtree(draft)


def _draft_prefix(target: Path) -> str:
    return f".{target.name[:50]}."  # a long name must leave room for the rest


def _exists(path: str | os.PathLike[str]) -> FileExistsError:
    return FileExistsError(f"{path} exists: use overwrite=True (--overwrite) to replace it")


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(draft, target)  # unlike a rename, fails if another writer came first
            return
        except OSError:  # or the file system has no hard links
            if target.exists():
                raise _exists(target) from None
    elif target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)
