"""Running one method on one scene, and keeping the slow peers' answers for the next run."""

from __future__ import annotations

import dataclasses
import hashlib
import time
import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..diagnostics.shapes import paper_errors
from ..exceptions import RCAWarning
from ..messages import get_logger
from ..model.field import PSFField
from ..progress import progress
from ..simulate import Telescope
from ..stars.container import Stars
from . import peers, scoring
from .methods import Method

log = get_logger(__name__)

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Plan:
    """How large the experiments are."""

    stars: int = 500
    snrs: tuple[float, ...] = (10.0, 40.0, 160.0)
    survey_stars: int = 300
    counts: tuple[int, ...] = (13, 50, 300, 2000, 10_000)
    scaling: tuple[int, ...] = (1000, 10_000)  # star counts at which the default is timed
    search: bool = True  # whether a tuned peer is tried at more than one degree
    repeats: int = 8  # fields over which the coverage is counted
    mosaic: tuple[int, int] = (3, 3)
    frames: tuple[tuple[int, int], ...] = ((4096, 2000),)  # width, stars
    focal_plane: tuple[int, int, int] = (6, 2048, 20_000)  # detectors a side, width, stars
    large_stamp: int = 129  # pixels a side
    catalogue_width: int = 768
    catalogues: tuple[tuple[int, int], ...] = ((4096, 10_000), (4096, 100_000))  # width, stars

    def degrees(self, stars: int, *, higher: bool = False) -> tuple[int, ...]:
        """The polynomial degrees worth trying on this many stars, and if `higher`, one more."""
        choices = {20: (0, 1), 70: (1, 0, 2), 1000: (2, 3)}
        degrees = next((found for most, found in choices.items() if stars <= most), (3,))
        degrees += (max(degrees) + 1,) if higher else ()
        return degrees if self.search else degrees[:1]


QUICK = Plan(
    stars=100,
    snrs=(10.0, 40.0),
    survey_stars=100,
    counts=(13, 100),
    scaling=(1000,),
    search=False,
    repeats=2,
    mosaic=(2, 2),
    frames=((1024, 150),),
    focal_plane=(2, 1024, 600),
    large_stamp=65,
    catalogue_width=384,
    catalogues=((1024, 1000),),
)


@dataclasses.dataclass(frozen=True, eq=False)
class StarSample:
    """Stars, the telescope behind them, and where a model of them is scored."""

    telescope: Telescope
    stars: Stars
    at_stars: bool = False  # at the stars too, as the paper does
    radius: int | None = None

    @property
    def reach(self) -> int:
        return self.radius or scoring.default_radius(self.telescope)

    @cached_property
    def positions(self) -> np.ndarray:
        """The stars' positions if they are scored, then those that have no star."""
        probes = scoring.probe_positions(self.telescope)
        return np.r_[self.stars.positions, probes] if self.at_stars else probes

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that a method is given and asked for."""
        digest = hashlib.sha256(repr((self.telescope, self.reach)).encode())
        for array in (self.stars.stamps, self.stars.error, self.stars.positions, self.positions):
            digest.update(np.asarray(array, np.float32).tobytes())
        return digest.hexdigest()


@dataclasses.dataclass
class Trial:
    """What a method made of a scene: a table row and, unless it failed, aligned images."""

    row: Row
    images: np.ndarray | None = None
    truth: np.ndarray | None = None


@dataclasses.dataclass
class Bench:
    """One run of the benchmark."""

    folder: Path
    plan: Plan = dataclasses.field(default_factory=Plan)
    extra: Sequence[Method] = ()  # the user's own

    def compare(self, scene: StarSample, methods: Iterable[Method], **labels: Any) -> list[Row]:
        """A row for each method and each of the user's, which starts with `labels`."""
        title = ", ".join(f"{name} {value}" for name, value in labels.items())
        everyone = [*methods, *self.extra]
        return [labels | self.trial(scene, method).row for method in progress(everyone, title)]

    def trial(self, scene: StarSample, method: Method, *, reuse: bool = True) -> Trial:
        """Fit and score. A method that is absent or fails gets a row that says so."""
        row: Row = {"method": method.name, "setting": method.setting, "status": "ok"}
        if method.peer and (status := absence(method.peer)):
            return Trial(row | {"status": status})
        kept = self._store(scene, method) if reuse and method.peer else None
        row["reused"] = bool(kept and kept.exists())
        oversampling = scene.telescope.oversampling
        if kept and row["reused"]:
            with np.load(kept) as saved:
                images, row["seconds"] = saved["images"], float(saved["seconds"])
        else:
            try:
                images, oversampling = _fit(scene, method, row)
            except Exception as error:  # one method's failure must not cost the others' results
                log.warning("%s (%s) failed: %s", method.name, method.setting, error)
                log.debug("The failure's traceback", exc_info=True)
                return Trial(row | {"status": f"failed: {' '.join(str(error).split())}"})
            if kept:
                kept.parent.mkdir(exist_ok=True)
                with atomic_write(kept, True) as path:
                    np.savez(path, images=images, seconds=row["seconds"])
        images, truth = scoring.align(
            images, scene.telescope, scene.positions, oversampling, scene.reach
        )
        count = len(scene.stars) if scene.at_stars else 0
        if count:
            row |= paper_errors(images[:count], truth[:count], oversampling)
        return Trial(row | scoring.measure(images[count:], truth[count:]), images, truth)

    def _store(self, scene: StarSample, method: Method) -> Path:
        version = peers.installed(str(method.peer))
        key = repr((scene.fingerprint, method.name, method.setting, version))
        return (
            self.folder
            / "peers"
            / f"{method.peer}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npz"
        )


def absence(*names: str) -> str | None:
    """The status of a method that needs these programs or packages, if one is not installed."""
    missing = [name for name in names if not peers.installed(name)]
    return f"skipped: {missing[0]} is not installed" if missing else None


def _fit(scene: StarSample, method: Method, row: Row) -> tuple[np.ndarray, int]:
    """The method's images and their oversampling; its time and warnings go into `row`."""
    oversampling = scene.telescope.oversampling
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        start = time.perf_counter()
        model = method.fit(scene.stars, oversampling, **method.settings)
        row["seconds"] = time.perf_counter() - start
    if caught:
        row["status"] = f"warned: {' '.join(str(caught[0].message).split())}"
    if isinstance(model, PSFField):
        oversampling, model = model.oversampling, model.psf
    images = scoring.crop(np.asarray(model(*scene.positions.T)), scene.reach * oversampling)
    if len(images) != len(scene.positions):
        raise ValueError(f"it gave {len(images)} images for {len(scene.positions)} positions")
    return images.astype(np.float32), oversampling
