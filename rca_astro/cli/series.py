"""``rca-astro series``: many frames of one field in, light curves and mean magnitudes out."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from .batch import add_worker_options, executor_for
from .fit import add_image_options, fit_options


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "series",
        help="measure one list of stars in many frames",
        description="Register frames of one field, fit the PSF of each, and measure the same stars "
        "in all, on one scale for each band. After an interrupt, the same command goes on.",
        epilog="example: rca-astro series night/*.fits -o night.fits --report night.html",
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the images")
    add(
        "-o", "--output", type=Path, required=True, metavar="FILE",
        help="one FITS file; or for NAME.ecsv, three tables",
    )  # fmt: skip
    add("--report", type=Path, metavar="HTML", help="also write a page of plots")
    add("--bands", nargs="+", metavar="NAME", help="each file's band (default: its header's)")
    add("--reference", metavar="FILE", help="stars with ra, dec and magnitudes, to calibrate by")
    add(
        "--reference-mag", action="append", metavar="[BAND=]COLUMN",
        help="the reference's column of magnitudes; may be repeated",
    )  # fmt: skip
    add(
        "--directory", type=Path, metavar="DIR",
        help="keep the work here (default: OUTPUT.work, which is removed at the end)",
    )  # fmt: skip
    add("--overwrite", action="store_true", help="replace existing outputs")
    add_worker_options(parser)
    add_image_options(parser)
    parser.set_defaults(run=run)


def _columns(given: list[str] | None) -> str | dict[str, str] | None:
    if not given or (len(given) == 1 and "=" not in given[0]):
        return given[0] if given else None
    if not all("=" in one for one in given):
        raise ValueError("give each of several --reference-mag as BAND=COLUMN")
    return dict(one.split("=", 1) for one in given)


def run(args: argparse.Namespace) -> None:
    """Measure the frames and write the tables."""
    from ..io.outputs import check_outputs
    from ..series.result import output_paths
    from ..series.run import measure_series
    from ..series.store import remove_if_empty, remove_steps

    reading, outputs = fit_options(args), output_paths(args.output)
    inputs = [*args.files, args.reference, *reading.values()]
    check_outputs([*outputs, args.report], inputs, args.overwrite)
    folder = (args.directory or Path(f"{args.output}.work")).expanduser()
    with ExitStack() as stack:
        if not folder.exists():
            stack.callback(remove_if_empty, folder)  # as it is after input that was refused
        series = measure_series(
            args.files, bands=args.bands, reference=args.reference,
            reference_mag=_columns(args.reference_mag), directory=folder, workers=args.workers,
            executor=executor_for(args, stack), **reading,
        )  # fmt: skip
    series.write(args.output, args.overwrite)
    if args.report:
        series.report(args.report, args.overwrite)
    if args.directory is None:
        remove_steps(folder)
    written = ", ".join(str(one) for one in (*outputs, args.report) if one)
    measured = sum(series.frames["status"] == "measured")
    print(f"Wrote {written} ({len(series.stars)} stars in {measured} of {len(args.files)} frames)")
