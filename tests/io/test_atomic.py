import errno
import os
import stat

import pytest

from rca_astro.atomic import atomic_write, remove_drafts


def write(path, text, overwrite=False):
    with atomic_write(path, overwrite) as draft:
        draft.write_text(text)


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


@pytest.mark.parametrize("hard_links", [True, False])
def test_replaces_only_when_asked(tmp_path, monkeypatch, hard_links):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "no hard links here")

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    name = "é [1] " + "long" * 60
    write(tmp_path / name, "first")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write(tmp_path / name, "second")
    assert contents(tmp_path) == {name: "first"}
    write(tmp_path / name, "third", overwrite=True)
    assert contents(tmp_path) == {name: "third"}


def test_a_writer_that_finishes_first_is_not_overwritten(tmp_path):
    with pytest.raises(FileExistsError, match="exists"), atomic_write(tmp_path / "a") as draft:
        draft.write_text("slow")
        write(tmp_path / "a", "quick")
    assert contents(tmp_path) == {"a": "quick"}


@pytest.mark.parametrize("before", [{}, {"a": "old"}])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_changes_nothing(tmp_path, before, failure):
    for name, text in before.items():
        write(tmp_path / name, text)
    with pytest.raises(type(failure)) as caught, atomic_write(tmp_path / "a", True) as draft:
        draft.write_text("half")
        raise failure
    assert contents(tmp_path) == before
    if isinstance(failure, OSError):
        assert f"cannot write {tmp_path / 'a'}: No space left" in str(caught.value)


def test_links_and_permissions_survive(tmp_path):
    write(tmp_path / "real", "old")
    (tmp_path / "ordinary").touch()
    assert (tmp_path / "real").stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    write(tmp_path / "link", "new", overwrite=True)
    assert (tmp_path / "real").read_text() == "new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o640


def test_impossible_targets(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [(".", "is a folder"), ("no/a", "no folder"), ("pipe", "not an ordinary")]:
        with pytest.raises(OSError, match=message):
            write(tmp_path / name, "text", overwrite=True)


def test_only_the_drafts_of_one_output_are_removed(tmp_path):
    writers = [atomic_write(tmp_path / name) for name in ("a.fits", "a.fits.gz")]
    drafts = [writer.__enter__() for writer in writers]  # as if killed here
    for draft in drafts:
        draft.touch()
    remove_drafts(tmp_path / "a.fits")
    assert list(tmp_path.iterdir()) == [drafts[1].parent]
