"""`run_benchmark`: the list of experiments, and the record of where they ran."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from astropy.table import Table

from ..messages import get_logger
from . import peers
from .experiments import (
    accuracy,
    catalogues,
    coordinates,
    cost,
    dithers,
    lensing,
    optics,
    ordinary,
    paper,
    verdicts,
    whole_psf,
)
from .folder import check_own
from .methods import Fit, Method
from .results import Result, write_summary
from .trials import QUICK, Bench, Plan

log = get_logger(__name__)

_IN_ORDER: tuple[Callable[[Bench], Result], ...] = (
    paper.reduction, paper.superresolution, paper.field, cost.timing,
    accuracy.telescopes, accuracy.counts, accuracy.oversampling, accuracy.contamination,
    accuracy.priors, accuracy.coverage, coordinates.colour, coordinates.mosaic,
    cost.frame, cost.large_stamps, cost.focal_plane,
    catalogues.catalogue, catalogues.catalogue_cost, verdicts.verdicts, dithers.dithers,
    whole_psf.wings, whole_psf.brightness, optics.optics, optics.spectra, optics.focus_steps,
    ordinary.ordinary, lensing.shear,
)  # fmt: skip
EXPERIMENTS = {experiment.__name__: experiment for experiment in _IN_ORDER}
_QUICK_EXPERIMENTS = ("reduction", "superresolution", "field", "timing")
_CURES = {
    "psfex": "apt-get install psfex",
    "source-extractor": "apt-get install source-extractor",
    "piff": "pip install piff",
}


def run_benchmark(
    folder: str | os.PathLike[str],
    *,
    quick: bool = False,
    only: str | Iterable[str] | None = None,
    methods: Mapping[str, Fit] | None = None,
) -> dict[str, Table]:
    """Run experiments, and write their tables and plots.

    Parameters
    ----------
    folder : path-like
        Gets ``<experiment>.ecsv`` with every figure, CSV summaries and PNG plots, which replace
        those of an earlier run. The peers' fits are kept in its ``peers`` folder, and reused
        while the scene, the setting and the peer's version stay the same.
    quick : bool, optional
        Use 100 stars and one tuned setting a peer, and by default run only the paper's experiments
        and the timing.
    only : str or list of str, optional
        The experiments to run, as ``rca-astro benchmark --help`` lists them.
    methods : dict of str to callable, optional
        Your own methods, by name. ``fit(stars, oversampling)`` returns a `~rca_astro.PSFField`,
        or a function of arrays ``(x, y)`` that gives centred images (n, m, m) of odd width at
        that oversampling.

    Returns
    -------
    dict of str to `astropy.table.Table`
        Each experiment's full table. A peer that is not installed, or a method that fails, has
        rows whose ``status`` says so.

    Examples
    --------
    >>> from rca_astro.benchmark import run_benchmark
    >>> tables = run_benchmark("results", quick=True, only="colour")
    >>> sorted(set(tables["colour"]["colour"].tolist()))
    ['ignored', 'used']
    """
    if only is None:
        only = _QUICK_EXPERIMENTS if quick else EXPERIMENTS
    names = list(dict.fromkeys([only] if isinstance(only, str) else only))
    for name in names:
        if name not in EXPERIMENTS:
            raise ValueError(
                f"no experiment is named {name!r}: choose from {', '.join(EXPERIMENTS)}"
            )
    extra = [_own_method(name, fit) for name, fit in (methods or {}).items()]
    bench = Bench(Path(folder), QUICK if quick else Plan(), extra)
    bench.folder.mkdir(parents=True, exist_ok=True)
    for name in names:  # before the long wait; the other files are checked as they are written
        for suffix in (".ecsv", ".csv", ".png"):
            check_own(bench.folder / f"{name}{suffix}")
    for peer, cure in _CURES.items():
        if not peers.installed(peer):
            log.warning("%s is not installed, so it is skipped (%s)", peer, cure)

    setup = {"Scenes": "quick" if quick else "full"} | _environment()
    write_summary([{"Item": k, "Value": v} for k, v in setup.items()], bench.folder / "setup.csv")
    tables, failures = {}, []
    for number, name in enumerate(names, 1):
        log.info("Experiment %d of %d: %s", number, len(names), name)
        try:
            tables[name] = EXPERIMENTS[name](bench).write(bench.folder, name, setup)
        except (ValueError, RuntimeError) as error:  # a long run should finish what it can
            log.error("%s has no new results: %s", name, error)
            failures.append(error)
    if failures:
        raise failures[0]
    return tables


def _own_method(name: str, fit: Fit) -> Method:
    if not callable(fit):
        raise TypeError(f"method {name!r} must be a function fit(stars, oversampling), not {fit!r}")
    if name.partition(" ")[0] in ("", "RCA", "Constant", "PCA", "GMRA", *peers.NAMES):
        raise ValueError(f"{name!r} could be taken for a built-in method: give yours another name")
    return Method(name, fit)


def _environment() -> dict[str, str]:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    software = ("rca_astro", "numpy", "scipy", "galsim", "photutils", *_CURES)
    return {
        "Processor": f"{processor}, {os.cpu_count()} cores",
        "System": f"{platform.system()}, Python {platform.python_version()}",
        "Software": ", ".join(f"{name} {peers.installed(name) or 'skipped'}" for name in software),
    }
