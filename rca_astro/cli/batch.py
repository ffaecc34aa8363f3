"""``rca-astro batch``: many images in, a model file for each and a summary out."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .fit import add_fit_options, fit_options
from .photometry import add_calibration_options


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "batch",
        help="fit the PSF of many images",
        description="Fit each file as `rca-astro fit` does, writing DIR/NAME_psf.fits and "
        "DIR/summary.ecsv. A rerun keeps the models that are up to date. The exit status is 1 if "
        "any file failed.",
        epilog="example: rca-astro batch night/*.fits -o models",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="images, or FITS_LDAC files")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the models"
    )
    add_worker_options(parser)
    parser.add_argument("--overwrite", action="store_true", help="refit up-to-date models too")
    parser.add_argument(
        "--independent",
        action="store_true",
        default=None,
        help="fit each of several detectors on its own",
    )
    parser.add_argument(
        "--catalogs", action="store_true", help="measure each file too: DIR/NAME_catalog.ecsv"
    )
    add_calibration_options(parser)
    add_fit_options(parser)
    parser.set_defaults(run=run)


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say where the work runs."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-j", "--workers", type=int, metavar="N", help="local processes (default: one a core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def executor_for(args: argparse.Namespace, stack: ExitStack) -> Any:
    """That of ``--scheduler``, whose client closes with the `stack`; None without that option."""
    if not args.scheduler:
        return None
    return stack.enter_context(_dask_client(args.scheduler)).get_executor()


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: is it running? ({error})") from None


def run(args: argparse.Namespace) -> int:
    """Fit the files; 1 if any failed."""
    from ..batch import fit_batch
    from ..batch.plan import CALIBRATING
    from ..batch.summary import NAME

    options = fit_options(args) | {"independent": args.independent, "catalogs": args.catalogs}
    options |= {name: getattr(args, name) for name in CALIBRATING}
    with ExitStack() as stack:
        options["executor"] = executor_for(args, stack)
        table = fit_batch(
            args.files, args.output, workers=args.workers, overwrite=args.overwrite, **options
        )
    counts = Counter(map(str, table["status"]))
    print(", ".join(f"{n} {status}" for status, n in counts.items()), f"({args.output / NAME})")
    return int("failed" in counts)
