"""Which model file each input gets, and whether the one already there is up to date."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
import pickle
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..fitting.files import short_name
from ..fitting.focal_plane.fit import fit_focal_plane
from ..fitting.image import fit_image
from ..fitting.star_search import find_stars
from ..io.exposure import read_exposure
from ..io.input_file import split_path
from ..model.focal_plane import read_any
from .summary import Row, describe

_MAY_NAME_A_FILE = (
    "error", "variance", "weight", "mask", "pixel_area", "positions", "prior",
    "optics", "reference",
)  # fmt: skip
#: The options of `measure` that a batch passes on.
CALIBRATING = ("zero_point", "reference", "reference_mag", "reference_colour")
_MARK = re.compile(rb"batch_fingerprint: '?(\w+)")
_MAX_HEADER = 100_000  # bytes of a catalogue, before its rows


@dataclass(frozen=True)
class Job:
    """One input. Paths are absolute, since a worker may run in another folder."""

    file: str  # as the user wrote it
    source: str
    output: Path
    fingerprint: str  # of the input and the settings
    finished: Row | None  # the figures of an up-to-date model at `output`
    ticket: str = ""  # of one attempt
    catalogue_print: str = ""  # the fingerprint of the catalogue that is wanted, if one is

    @property
    def catalogue(self) -> Path:
        """Where the catalogue goes: beside the model."""
        return self.output.with_name(self.output.name.removesuffix("psf.fits") + "catalog.ecsv")

    def found_catalogue(self) -> str | None:
        """The fingerprint of the catalogue that is there; "" if no batch wrote it; or None."""
        if not os.path.lexists(self.catalogue):
            return None
        with suppress(OSError), self.catalogue.open("rb") as file:
            if mark := _MARK.search(file.read(_MAX_HEADER)):
                return mark[1].decode()
        return ""

    @property
    def is_done(self) -> bool:
        """Whether all that is wanted is there, and up to date."""
        wanted = self.catalogue_print
        return bool(self.finished) and (not wanted or wanted == self.found_catalogue())


@dataclass(frozen=True)
class _Occupant:
    """What stands at an output's name."""

    source: str | None = None  # the digest of its input's full path; None for a stranger
    fingerprint: str | None = None
    figures: Row | None = None


def absolute(source: str | os.PathLike[str]) -> str:
    """`source` from the root, with any ``[HDU]`` suffix kept."""
    path, hdu = split_path(source)
    return os.path.join(os.path.realpath(path.parent), path.name) + (
        "" if hdu is None else f"[{hdu}]"
    )


def portable_options(options: Mapping[str, Any], also: Iterable[str] = ()) -> dict[str, Any]:
    """The options that were given, with the files that they name made absolute."""
    known = {
        name
        for function in (fit_focal_plane, fit_image, find_stars, read_exposure)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    if unknown := sorted(options.keys() - known - set(also)):
        raise TypeError(f"unknown option {', '.join(unknown)}: the options are those of fit_image")
    return {
        name: absolute(value) if _names_a_file(name, value) else value
        for name, value in options.items()
        if value is not None
    }


def _names_a_file(name: str, value: object) -> bool:
    is_path = name in _MAY_NAME_A_FILE and isinstance(value, str | os.PathLike)
    return is_path and os.path.isfile(split_path(str(value))[0])


def digest(value: object) -> str:
    """A hash of settings, or of anything else that can be pickled."""

    def pickled(other: object) -> str:
        return hashlib.sha256(pickle.dumps(other, protocol=5)).hexdigest()

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=pickled).encode()).hexdigest()


def _state(source: str) -> tuple[int, int, int] | None:
    """Size and times of last change. A copy can set the first time back, but not the second."""
    try:
        found = split_path(source)[0].stat()
    except OSError:
        return None  # the fit will say why
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def settings_digest(options: Mapping[str, Any]) -> str:
    """What changes with any option, or with a file that one names."""
    return digest(
        {name: [v, _state(v)] if _names_a_file(name, v) else v for name, v in options.items()}
    )


def file_digest(source: str, settings: str) -> str:
    """What changes with an input, or with the `settings_digest`."""
    return digest([source, _state(source), settings])


def _identity(source: str | os.PathLike[str]) -> tuple[int, int] | None:
    """What all the names and links of one file have in common."""
    try:
        found = split_path(source)[0].stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _occupant(path: Path) -> _Occupant | None:
    """None if the name is free, or only a damaged model would be lost."""
    if not os.path.lexists(path):
        return None
    try:
        model = read_any(path)
    except (OSError, ValueError) as error:
        damaged = "truncated or corrupt" in str(error) or (
            path.is_file() and not path.stat().st_size
        )
        return None if damaged else _Occupant()
    record = model.meta.get("batch")
    if not record:
        return _Occupant()
    source = record.get("source_digest") or digest(record["source"])
    return _Occupant(source, record["fingerprint"], describe(model))


def is_stale(job: Job) -> bool:
    """Whether a model stands at the job's output that is not of its input and settings."""
    there = _occupant(job.output)
    return there is not None and there.fingerprint != job.fingerprint


def plan(
    files: Iterable[str | os.PathLike[str]],
    directory: Path,
    options: Mapping[str, Any],
    catalogues: bool,
) -> Iterable[Job]:
    """A job for each distinct input. No two share an output, in this run or with an earlier one."""
    given: dict[str, str] = {}
    for file in files:
        given.setdefault(absolute(file), os.fspath(file))
    # Some file systems ignore case.
    namesakes = Counter(short_name(file).casefold() for file in given.values())
    settings = settings_digest({k: v for k, v in options.items() if k not in CALIBRATING})
    every_setting = settings_digest(options)

    named = [value for name, value in options.items() if _names_a_file(name, value)]
    inputs = {_identity(one) for one in (*given, *named)} - {None}

    def occupant(path: Path) -> _Occupant | None:
        # Even a damaged file is not free to be replaced if it is an input.
        return _occupant(path) or (_Occupant() if _identity(path) in inputs else None)

    for source, file in given.items():
        name = short_name(file)
        if name.endswith("_psf") and Path(source).parent == directory:
            earlier = _occupant(Path(source))
            if earlier and earlier.source:
                continue  # the pattern that found the inputs has caught an earlier run's output
        plain = directory / f"{name}_psf.fits"
        tagged = directory / f"{name}_{digest(source)[:8]}_psf.fits"
        there = occupant(plain)
        free = there is None and namesakes[name.casefold()] == 1 and not os.path.lexists(tagged)
        output = plain if free or (there and there.source == digest(source)) else tagged
        if output == tagged:
            there = _occupant(tagged)
        fingerprint = file_digest(source, settings)
        finished = there.figures if there and there.fingerprint == fingerprint else None
        wanted = file_digest(source, every_setting) if catalogues else ""
        yield Job(file, source, output, fingerprint, finished, catalogue_print=wanted)
