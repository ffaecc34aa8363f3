"""``rca-astro info``: what a model file holds."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..model.field import PSFField


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "info",
        help="describe a model file",
        description="Check a model file, and print its stars, size, settings and verdict.",
        epilog="example: rca-astro info psf.fits",
    )
    parser.add_argument("model", help="a file that `rca-astro fit` wrote")
    parser.add_argument("--detector", metavar="NAME", help="one detector of a focal plane")
    parser.set_defaults(run=run)


def _stars(field: PSFField) -> str:
    stars = field.stars
    used = stars["used"].sum() if "used" in stars.colnames else 0
    return f"{used} used of {len(stars)}"


def _fwhm(field: PSFField) -> str:
    from ..model.radial import fwhm
    from ..model.sampled import grid_axes

    x, y = grid_axes(field, 3)
    widths = fwhm(field, x, y[:, None])
    return (
        f"{widths[1, 1]:.2f} pixels at the centre, {widths.min():.2f} to {widths.max():.2f} overall"
    )


def _outcome(meta: dict[str, Any]) -> Iterator[tuple[str, str]]:
    settings = meta.get("settings", {})
    chosen = (f"{name}={'auto' if value is None else value}" for name, value in settings.items())
    yield "Settings", ", ".join(chosen) or "not recorded"
    if solver := meta.get("solver", {}):
        state = "converged" if solver.get("converged") else "NOT converged"
        yield "Solver", f"{state} after {solver.get('rounds')} rounds"
    validation = meta.get("validation", {})
    yield "Verdict", f"{validation.get('verdict', 'untested')}. {validation.get('summary', '')}"


def _describe(field: PSFField) -> Iterator[tuple[str, str]]:
    from ..names import counted
    from ..stars.flags import count_flags

    meta, stars = field.meta, field.stars
    origin = meta.get("stars", {})
    if "source" in origin:
        shape = origin.get("image_shape")
        yield (
            "Image",
            f"{origin['source']}" + (f", {shape[1]} x {shape[0]} pixels" if shape else ""),
        )
    yield "Stars", _stars(field)
    if "flags" in stars.colnames:
        yield "Left out", count_flags(stars["flags"])
    count, ny, nx = field.components.shape
    components = counted(count, "component")
    yield "Model", f"{components} of {nx} x {ny}, oversampling {field.oversampling}"
    yield "FWHM", _fwhm(field)
    for name, median in field.coordinates.items():
        yield "Coordinate", f"{name}, by default {median:.4g}"
    yield from _outcome(meta)


def run(args: argparse.Namespace) -> None:
    """Print the description."""
    from ..model.field import PSFField
    from ..model.focal_plane import read_any

    if args.detector is None:
        model = read_any(args.model)
    else:
        model = PSFField.read(args.model, detector=args.detector)
    if isinstance(model, PSFField):
        lines = list(_describe(model))
    else:
        lines = [("Focal plane", f"{len(model)} detectors"), *_outcome(model.meta)]
        lines += [(name, f"stars {_stars(one)}; FWHM {_fwhm(one)}") for name, one in model.items()]
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        # Names come from files: keep control characters away from the terminal.
        line = f"{label:{width}}  {text}".rstrip()
        print("".join(letter if letter.isprintable() else "?" for letter in line))
