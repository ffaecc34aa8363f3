"""``rca-astro report``: one HTML page on a fit."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "report",
        help="write an HTML page on a fit",
        description="Write the verdict on a PSF model, and its plots, to one self-contained page.",
        epilog="example: rca-astro report psf.fits -o psf.html",
    )
    parser.add_argument("model", type=Path, help="a model file from `rca-astro fit`")
    parser.add_argument(
        "-o", "--output", type=Path, help="the page to write (default: MODEL's name, as .html)"
    )
    parser.add_argument(
        "--detector",
        metavar="NAME",
        help="one detector of a focal plane, or one of the dithers (default: an overview)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing page")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Read the model and write its page."""
    from ..diagnostics.report import write_report
    from ..io.outputs import check_outputs
    from ..model.field import PSFField
    from ..model.focal_plane import read_any

    output = args.output or args.model.with_suffix(".html")
    check_outputs([output], [args.model], args.overwrite)
    if args.detector is None:
        model, name = read_any(args.model), args.model.name
    else:
        model = PSFField.read(args.model, args.detector)
        name = f"{args.model.name}, detector {args.detector}"
    write_report(model, output, overwrite=args.overwrite, title=f"PSF report: {name}")
    print(f"Wrote {output}")
