"""``rca-astro dithers``: several exposures of one detector in, one model file out."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

from .fit import add_fit_options, fit_options


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "dithers",
        help="fit several exposures of one detector together",
        description="Fit dithered exposures of one detector together, each with its own focus or "
        "seeing. The model file has a PSF for each: choose it in other commands with --detector "
        "and the image's name, without its ending.",
        epilog="example: rca-astro dithers visit/*_flt.fits --hdu SCI,1 -o visit_psf.fits",
    )
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="two or more, in one filter")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the model file")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Fit the images and write the model."""
    from ..fitting.dithers import fit_dithers
    from ..io.outputs import check_outputs
    from ..names import list_names

    options = fit_options(args)
    check_outputs([args.output], [*args.images, *options.values()], args.overwrite)
    fields = fit_dithers(args.images, **options)
    fields.write(args.output, overwrite=args.overwrite)
    verdict = fields.meta.get("validation", {}).get("verdict", "untested")
    print(f"Wrote {args.output} (verdict: {verdict}), with a PSF for {list_names(list(fields))}")
