"""``rca-astro simulate``: write a simulated exposure and its truth."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

_DEFAULTS: dict[str, dict[str, Any]] = {
    "telescope": {"preset": "euclid-vis", "shape": (2048, 2048)},
    "exposure": {
        "stars": 500,
        "galaxies": 300,
        "cosmic_rays": 200,
        "hot_pixels": 100,
        "dead_columns": 1,
        "blends": 0.05,
    },
}


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "simulate",
        help="write a simulated exposure and its truth",
        description="Write a simulated exposure and its truth. By default it is Euclid-like and "
        "2048 pixels wide, with 500 stars, 300 galaxies and a detector's defects.",
        epilog="example: rca-astro simulate -o frame.fits --size 512 --stars 80",
    )
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FITS", help="the image to write")
    add("--truth", type=Path, metavar="FITS", help="sources and true PSFs (<output>_truth.fits)")
    add("--settings", type=Path, metavar="JSON", help="all settings; the options below override it")
    add("--telescope", metavar="NAME", help="euclid, euclid-vis, infrared, unobstructed or seeing")
    add("--size", type=int, metavar="PIXELS", help="width of a detector")
    add("--stars", type=int, metavar="N", help="stars on a detector")
    add("--galaxies", type=int, metavar="N", help="galaxies on a detector")
    add("--cosmic-rays", type=int, metavar="N", help="cosmic rays on a detector")
    add("--mosaic", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="several detectors")
    add("--seed", type=int, help="fixes the optics, the sources and the noise")
    add("--overwrite", action="store_true", help="replace existing files")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..io.outputs import check_outputs
    from ..simulate import write_exposures
    from ..simulate.settings import read_settings, simulate_settings

    truth = args.truth or args.output.with_name(f"{args.output.stem}_truth.fits")
    check_outputs([args.output, truth], [args.settings], args.overwrite)
    settings = read_settings(args.settings) if args.settings else dict(_DEFAULTS)
    shape = None if args.size is None else (args.size, args.size)
    changes = {
        "telescope": {"preset": args.telescope, "shape": shape, "seed": args.seed},
        "exposure": {name: getattr(args, name) for name in ("stars", "galaxies", "cosmic_rays")},
        "mosaic": {"layout": args.mosaic},
    }
    for section, options in changes.items():
        if given := {name: value for name, value in options.items() if value is not None}:
            settings[section] = settings.get(section, {}) | given
    exposures = simulate_settings(settings)
    write_exposures(exposures, args.output, truth=truth, overwrite=args.overwrite)
    sources = sum(len(exposure.sources) for exposure in exposures.values())
    print(f"Wrote {args.output} with {sources} sources, and their truth to {truth}")
