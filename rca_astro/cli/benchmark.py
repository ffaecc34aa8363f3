"""``rca-astro benchmark``: compare RCA and its peers on simulations."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "benchmark",
        help="compare RCA and its peers on simulations",
        description="Compare RCA and its peers on simulations, and write tables and plots. A "
        "rerun replaces them, and reuses the peers' fits to scenes that have not changed.",
        epilog="example: rca-astro benchmark --quick -o results",
    )
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--quick", action="store_true", help="small scenes, and by default only the paper's")
    add(
        "--only",
        nargs="+",
        metavar="NAME",
        help="experiments to run: reduction, superresolution, field, timing, telescopes, counts, "
        "oversampling, contamination, priors, coverage, colour, mosaic, frame, large_stamps, "
        "focal_plane, catalogue, catalogue_cost, verdicts, dithers, wings, brightness, optics, "
        "spectra, focus_steps, ordinary, shear",
    )
    add(
        "--method",
        action="append",
        default=[],
        metavar="FILE.py:FUNCTION",
        help="add your own fit(stars, oversampling), from a file or a module; may be repeated",
    )
    parser.set_defaults(run=run)


def _load(reference: str) -> Any:
    import runpy
    from importlib import import_module

    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(f"--method takes FILE.py:FUNCTION or MODULE:FUNCTION, not {reference!r}")
    names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    if name not in names:
        raise ValueError(f"{source} has no function named {name!r}")
    return names[name]


def run(args: argparse.Namespace) -> None:
    from ..benchmark import run_benchmark

    methods = {reference.rpartition(":")[2]: _load(reference) for reference in args.method}
    if len(methods) < len(args.method):
        raise ValueError("each --method needs a function name of its own, which labels its rows")
    tables = run_benchmark(args.output, quick=args.quick, only=args.only, methods=methods)
    print(f"Wrote {', '.join(tables)} to {args.output}")
