"""``rca-astro export``: a model in a format that other programs read."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.units import Quantity

    from ..model.field import PSFField

_FORMAT_OPTIONS = ("degree", "grid", "oversampling", "size", "pixel", "wings")


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "export",
        help="write a model for other programs",
        description="Write one PSF as a plain image, or the whole model as a PSFEx .psf file, a "
        "STDPSF grid or a cube of images.",
        epilog="example: rca-astro export psf.fits --sky 150.012 2.003 --size 41 -o star.fits",
    )
    add = parser.add_argument
    add("model", help="a file that `rca-astro fit` wrote")
    add("-o", "--output", type=Path, required=True, help="the file to write")
    add(
        "--format",
        choices=("image", "psfex", "stdpsf", "cube"),
        help="default: psfex for a name in .psf, and image for one position",
    )
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--detector", metavar="NAME", help="one detector of a focal plane, or one of the dithers")
    add(
        "--coordinate",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="such as colour=0.8, or for a cube a column of --positions; may be repeated",
    )

    places = parser.add_argument_group("where (image and cube)").add_mutually_exclusive_group()
    places.add_argument(
        "--at",
        type=float,
        nargs=2,
        action="append",
        metavar=("X", "Y"),
        help="a 0-based pixel; for a cube, may be repeated",
    )
    places.add_argument(
        "--sky",
        nargs="+",
        action="append",
        metavar=("RA", "DEC"),
        help="ICRS degrees, or in one pair of quotes '10:00:02.9 -02:00:11'; likewise",
    )
    places.add_argument("--positions", metavar="FILE", help="cube: a list, in pixels or on the sky")

    add = parser.add_argument_group("each format's own").add_argument
    add("--size", metavar="N", help="image: its odd side in samples, or an angle such as 4arcsec")
    add("--oversampling", type=int, metavar="N", help="image, cube: samples per pixel")
    add(
        "--no-pixel",
        dest="pixel",
        action="store_false",
        default=None,
        help="image: divide out the pixel's response, for a program that adds its own",
    )
    add("--wings", action="store_true", default=None, help="image: include the far wings")
    add("--degree", type=int, metavar="N", help="psfex: the polynomial's (default: as needed)")
    add("--grid", type=int, nargs=2, metavar=("NY", "NX"), help="stdpsf: PSFs (default: 9 9)")
    parser.set_defaults(run=run)


def _format(args: argparse.Namespace) -> str:
    one_place = len(args.at or args.sky or []) == 1
    implied = "psfex" if args.output.suffix == ".psf" else "image" if one_place else None
    chosen = args.format or implied
    if chosen is None:
        raise ValueError(
            "choose --format psfex, stdpsf or cube; or for one PSF, give --at X Y or --sky RA DEC"
        )
    placed = bool(args.positions or args.at or args.sky)
    if chosen == "image" and not one_place:
        raise ValueError("--format image takes one --at X Y or --sky RA DEC; a cube takes several")
    if chosen == "cube" and not placed:
        raise ValueError("--format cube needs --sky RA DEC, --positions FILE or --at X Y")
    if chosen in ("psfex", "stdpsf") and placed:
        raise ValueError(f"--format {chosen} covers the whole image, so it takes no position")
    return chosen


def _sky_position(words: list[str]) -> SkyCoord:
    """Two numbers are degrees. In any other spelling, a right ascension with no unit is hours."""
    from astropy.coordinates import SkyCoord

    text = " ".join(words).replace(",", " ")
    in_degrees = len(text.split()) == 2 and ":" not in text
    try:
        return SkyCoord(text, unit=("deg" if in_degrees else "hourangle", "deg"))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"--sky {text} is no position: give RA and Dec in degrees, or as '10:00:02.9 -02:00:11'"
        ) from error


def _size(text: str) -> int | Quantity:
    from astropy.units import Quantity

    try:
        return int(text) if text.isdecimal() else Quantity(text).to("arcsec")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"--size must be a whole number, or an angle such as 4arcsec, not {text}"
        ) from error


def _options(args: argparse.Namespace, field: PSFField, chosen: str) -> dict[str, Any]:
    """The arguments of `PSFField.write`."""
    from ..io.star_list import read_star_list
    from ..model.sky_coordinates import pixel_position
    from ..model.source_list import choose_coordinates

    options = {name: vars(args)[name] for name in _FORMAT_OPTIONS if vars(args)[name] is not None}
    if "size" in options:
        options["size"] = _size(options["size"])
    listed = read_star_list(args.positions, field.wcs) if args.positions else None
    points = args.at or [pixel_position(field, _sky_position(one), None) for one in args.sky or []]
    if listed is not None:
        options |= {"x": listed["x"], "y": listed["y"]}
    elif points:
        options["x"], options["y"] = points[0] if chosen == "image" else zip(*points, strict=True)
    pairs = (text.partition("=") for text in args.coordinate)
    given = {name: value or name for name, _, value in pairs}
    return options | choose_coordinates(field, given, listed)


def run(args: argparse.Namespace) -> None:
    """Write the file."""
    from ..io.outputs import check_outputs
    from ..model.field import PSFField
    from ..model.files.exports import write_focal_plane_psfex
    from ..model.focal_plane import read_any

    chosen = _format(args)
    check_outputs([args.output], [args.model, args.positions], args.overwrite)
    whole = chosen == "psfex" and args.detector is None
    model = read_any(args.model) if whole else PSFField.read(args.model, detector=args.detector)
    if isinstance(model, PSFField):
        model.write(args.output, chosen, overwrite=args.overwrite, **_options(args, model, chosen))
    else:
        options = _options(args, next(iter(model.values())), chosen)
        write_focal_plane_psfex(model, args.output, args.overwrite, **options)
    print(f"Wrote {args.output}")
