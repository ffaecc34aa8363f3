"""The passes over the frames of a series, each of which can be taken up after an interrupt."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..batch.execution import run_jobs
from ..batch.plan import Job, absolute, digest, file_digest, settings_digest
from ..messages import get_logger
from ..numerics.parallel import one_blas_thread
from ..progress import progress
from ..registration.mapping import Mapping
from ..registration.matching import covered_share, register
from . import tasks
from .stack import Stack
from .star_list import Sources, agreed_places
from .store import Step, load, save
from .tasks import Frame

log = get_logger(__name__)

_MIN_COVERED = 0.5  # of a frame, by the key frames: the PSF stars in the rest are its own choice
_SAVE_INTERVAL = 60.0  # seconds between copies of the stack, after which the frames' maps go


class Stages:
    """The frames of a series on their way through the passes.

    Attributes
    ----------
    good : the numbers of the frames that have not failed, the best first.
    failures : the cause for each of the others.
    bands : each frame's band.
    reference : the number of the frame whose pixels are the common plane.
    """

    def __init__(
        self,
        files: list[str],
        folder: Path,
        reading: dict[str, Any],
        workers: int | None,
        executor: Executor | None,
    ) -> None:
        self.files, self.folder, self.reading = files, folder, reading
        self.workers, self.executor = workers, executor
        settings = digest([__version__, settings_digest(reading)])
        self.sources = [absolute(file) for file in files]
        self.prints = [file_digest(source, settings) for source in self.sources]
        self.good, self.failures = list(range(len(files))), dict[int, str]()
        self.bands, self.steps = [""] * len(files), dict[str, Step]()
        seen: dict[str, int] = {}
        for number, source in enumerate(self.sources):
            if (first := seen.setdefault(source, number)) < number:
                self._fail(number, f"it is frame {first} again")

    def frame(self, number: int) -> Frame:
        """What is known of one frame."""
        return Frame(number, tasks.look_path(self.folder, self.prints[number]), self.steps)

    def _fail(self, number: int, cause: str) -> None:
        log.info("%s is left out: %s", self.files[number], cause)
        self.failures[number] = cause
        self.good.remove(number)
        if not self.good:
            first = min(self.failures)
            raise ValueError(
                f"none of the {len(self.files)} frames can be measured. "
                f"{self.files[first]}: {self.failures[first]}"
            )

    def _begin(self, name: str) -> Step:
        """A step that depends on those before it, and on the frames that are left."""
        frames = [(number, self.prints[number], self.bands[number]) for number in self.good]
        earlier = [step.key for step in self.steps.values()]
        self.steps[name] = Step(self.folder, name, digest([frames, earlier]))
        return self.steps[name]

    def _run(self, work: tasks.Work, outputs: dict[int, Path], label: str) -> Iterator[int]:
        """Do the `work` for the frames that lack their output, and yield each that succeeds."""
        jobs = [
            Job(str(number), self.sources[number], path, self.prints[number], None)
            for number, path in outputs.items()
            if not path.exists()
        ]
        task = partial(
            tasks.run_task, work=work, folder=self.folder, steps=self.steps, reading=self.reading
        )
        log.info("%s: %d frames, and %d done before.", label, len(jobs), len(outputs) - len(jobs))
        workers = 1 if len(jobs) == 1 else self.workers
        with closing(run_jobs(task, jobs, workers, self.executor)) as results:
            for job, row in progress(results, label, len(jobs)):
                if row["status"] == "failed":
                    self._fail(int(job.file), row["message"])
                else:
                    yield int(job.file)

    def look(self, bands: list[str] | None) -> None:
        """Find each frame's bright stars, and rank the frames."""
        list(self._run(tasks.look_at, {n: self.frame(n).look_path for n in self.good}, "Reading"))
        merit = {}
        for number in self.good:
            look = self.frame(number).look
            merit[number], self.bands[number] = look.merit, look.band
        self.bands = bands or self.bands
        self.good.sort(key=lambda number: -merit[number])

    def register(self) -> None:
        """Map a common plane to each frame."""
        step = self._begin("register")
        if not step.path().exists():
            with one_blas_thread():
                mappings = register(self.good, lambda number: self.frame(number).look)
            for number, mapping in mappings.items():
                save(step.path(number), mapping=mapping)
            save(step.path(), frames={"numbers": list(mappings)})
        registered = load(step.path(), "frames")["numbers"].tolist()
        self.reference = registered[0]
        for number in sorted(set(self.good) - set(registered)):
            self._fail(number, "no other frame has its stars: is it trailed, or of another field?")

    def _key_frames(self) -> list[int]:
        """The best frame of each band, and of each part of the sky."""
        keys: dict[int, Mapping] = {}
        for number in self.good:
            mapping = self.frame(number).first_mapping
            own = [one for key, one in keys.items() if self.bands[key] == self.bands[number]]
            if not own or covered_share(mapping, own) < _MIN_COVERED:
                keys[number] = mapping
        return list(keys)

    def list_stars(self) -> Sources:
        """The first list, from the key frames."""
        step, keys = self._begin("key"), list[int]()
        while keys != (keys := self._key_frames()):  # another takes the place of one that fails
            list(self._run(tasks.fit_key, {n: step.path(n) for n in keys}, "Listing stars"))
        lists = [Sources(**load(step.path(number), "sources")) for number in keys]
        stars = reduce(Sources.joined, sorted(lists, key=lambda one: one.fwhm))
        save(step.path(), sources=stars, keys={"numbers": keys})
        return stars

    def fit(self, stars: Sources) -> dict[str, Stack]:
        """Fit each frame's PSF. Gives each band's stack."""
        step, bands = self._begin("fit"), sorted({self.bands[number] for number in self.good})
        names = {band: f"band{k}" for k, band in enumerate(bands)}
        if step.path().exists():
            added = load(step.path(), "frames")["numbers"].tolist()
            stacks = {band: Stack(**load(step.path(), name)) for band, name in names.items()}
        else:
            mappings = [self.frame(number).first_mapping for number in self.good]
            added = []
            stacks = {band: Stack.empty(mappings, Stack.step_for(stars.fwhm)) for band in bands}

        def keep() -> float:
            records = {names[band]: stack for band, stack in stacks.items()}
            save(step.path(), frames={"numbers": np.array(added, int)}, **records)
            for number in added:
                self.frame(number).maps_path.unlink(missing_ok=True)
            return time.monotonic()

        def add(number: int) -> None:
            stacks[self.bands[number]].add(Stack(**load(self.frame(number).maps_path, "stack")))
            added.append(number)

        for number in self.good:
            if number not in added and step.path(number).exists():
                add(number)
        kept = time.monotonic()
        for number in self._run(tasks.fit_psf, {n: step.path(n) for n in self.good}, "PSFs"):
            add(number)
            if time.monotonic() - kept > _SAVE_INTERVAL:
                kept = keep()
        keep()
        return stacks

    def measure(self, stars: Sources, stacks: dict[str, Stack]) -> np.ndarray:
        """Make the final list, and measure it in each frame. Gives its (n, 2) places."""
        step = self._begin("measure")
        if not step.path().exists():
            reports = (Sources(**load(self.frame(n).path("fit"), "sources")) for n in self.good)
            xy, each = agreed_places(stars, reports), list(stacks.values())
            if len(each) > 1:  # a star may show only in all bands together, or only in one
                each.insert(
                    0,
                    Stack(each[0].step, each[0].corner, reduce(np.add, (one.maps for one in each))),
                )
            for stack in each:
                xy = np.r_[xy, stack.new_stars(xy, stars.fwhm)]
            save(step.path(), list={"xy": xy})
        list(self._run(tasks.measure_list, {n: step.path(n) for n in self.good}, "Photometry"))
        return np.asarray(load(step.path(), "list")["xy"])
