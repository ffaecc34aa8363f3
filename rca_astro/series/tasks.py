"""What runs in a worker: one step on one frame, from files to a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..batch.plan import Job
from ..batch.summary import Row
from ..batch.worker import failure
from ..fitting.image import fit_image
from ..io.exposure import Exposure, read_exposure
from ..messages import get_logger, quiet
from ..model.field import PSFField
from ..numerics.parallel import one_blas_thread
from ..photometry.catalog import measure
from ..registration.look import Look
from ..registration.mapping import Mapping
from ..scene.scene import Scene
from . import frame_fit
from .stack import Stack
from .star_list import Sources
from .store import Step, load, save
from .times import pointing

log = get_logger(__name__)

_COLUMNS = "x_fit", "y_fit", "flux_total", "flux_total_err", "flags", "ra", "dec"
_FACTS = "psf_fwhm", "zero_point", "mjd_mid", "time_scale", "exposure_time", "airmass"


@dataclass(frozen=True)
class Frame:
    """What the earlier `steps` have left of a frame."""

    number: int
    look_path: Path
    steps: dict[str, Step]

    def path(self, step: str) -> Path:
        """Its own file of a step."""
        return self.steps[step].path(self.number)

    @property
    def look(self) -> Look:
        """Its detections."""
        return Look(**load(self.look_path, "look"))

    @property
    def first_mapping(self) -> Mapping:
        """Its mapping by those detections."""
        return Mapping(**load(self.steps["register"].path(self.number), "mapping"))

    @property
    def psf_path(self) -> Path:
        """Its model file."""
        return self.path("fit").with_suffix(".fits")

    @property
    def maps_path(self) -> Path:
        """Its part of the stack, which is kept only until it is added."""
        return self.steps["fit"].path(f"{self.number}_maps")


Work = Callable[[Exposure, Frame, Path], None]


def look_path(folder: Path, fingerprint: str) -> Path:
    """The file of a frame's first look, which depends on no other frame."""
    return Step(folder, "look", fingerprint).path()


def run_task(
    job: Job, work: Work, folder: Path, steps: dict[str, Step], reading: dict[str, Any]
) -> Row:
    """Do the `work` on the frame whose number is ``job.file``. A failure comes back as a row."""
    frame = Frame(int(job.file), look_path(folder, job.fingerprint), steps)
    try:
        with quiet(), one_blas_thread():
            work(read_exposure(job.source, **reading), frame, job.output)
    except Exception as error:
        log.debug("%s failed", job.source, exc_info=True)
        return failure(error)
    return {"status": "done"}


def look_at(exposure: Exposure, frame: Frame, output: Path) -> None:
    """Find the stars that the frame is registered by."""
    save(output, look=Look.at(exposure))


def fit_key(exposure: Exposure, frame: Frame, output: Path) -> None:
    """Fit and measure a key frame on its own, for the first list."""
    field = fit_image(scene := Scene(exposure), validate=False)
    save(output, sources=Sources.of_key_frame(measure(scene, field), field, frame.first_mapping))


def fit_psf(exposure: Exposure, frame: Frame, output: Path) -> None:
    """Fit the frame's PSF, and say what it shows of the first list and beside it."""
    first, mapping = frame.steps["key"].path(), frame.first_mapping
    stars = Sources(**load(first, "sources"))
    keys = [
        Frame(number, frame.look_path, frame.steps).first_mapping
        for number in load(first, "keys")["numbers"]
    ]
    field, scene, listed = frame_fit.fit_frame(exposure, frame.look, mapping, stars, keys)
    mapping = frame_fit.refined(mapping, scene, listed, stars)
    sources = frame_fit.report(scene, listed, mapping)
    scale, step = stars.scale_of(sources.flux, sources.listed), Stack.step_for(stars.fwhm)
    known = frame_fit.own_sources(scene, listed)
    save(frame.maps_path, stack=Stack.of_frame(scene, known, mapping, step, scale))
    field.replace(stars=None).write(frame.psf_path, overwrite=True)
    save(output, sources=sources, mapping=mapping)


def measure_list(exposure: Exposure, frame: Frame, output: Path) -> None:
    """Measure a flux at each place of the final list."""
    mapping = Mapping(**load(frame.path("fit"), "mapping"))
    places = load(frame.steps["measure"].path(), "list")["xy"]
    rows, xy = frame_fit.places_in(mapping, places, frame.look.fwhm)
    field = PSFField.read(frame.psf_path)
    catalogue = measure(exposure, field, xy, fixed_positions=True, refit=False)
    if exposure.wcs is None:
        catalogue["ra"] = catalogue["dec"] = np.nan
    kept = mapping.covers(places[rows]) & (catalogue["flux_total_err"] > 0)
    points = {name: np.array(catalogue[name])[kept] for name in _COLUMNS}
    facts = {name: value for name in _FACTS if (value := catalogue.meta.get(name)) is not None}
    facts["unit"] = str(exposure.unit or "")
    facts["ra"], facts["dec"] = pointing(exposure.header)
    save(output, points=points | {"star": rows[kept]}, facts=facts)
