"""``rca-astro photometry``: an image in, a catalogue out."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .fit import add_reading_options, fit_options

if TYPE_CHECKING:
    from astropy.io import fits

    from ..diagnostics.completeness import ArtificialStars
    from ..io.input_file import InputFile
    from ..model.field import PSFField
    from ..model.focal_plane import FocalPlane
    from ..photometry.results import Images
    from ..scene.scene import Scene

_LIST_OPTIONS = ("positions", "position_columns", "origin", "coordinates")
_MEASURING_OPTIONS = (
    "threshold",
    "fit_size",
    "fixed_positions",
    "zero_point",
    "refit",
    "reference",
    "reference_mag",
    "reference_colour",
)


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "photometry",
        help="measure the sources of an image with its PSF",
        description="Detect the sources or take them from --positions, and fit them all together "
        "with the sky, each with the PSF at its place.",
        epilog="example: rca-astro photometry image.fits -o catalog.ecsv\n"
        "example: rca-astro photometry image.fits --psf psf.fits --positions list.csv "
        "--fixed-positions -o forced.fits",
    )
    add = parser.add_argument
    add("image", help="a FITS image, or an exposure of several")
    add("--psf", metavar="FILE", help="a model, STDPSF or PSFEx file (default: fit it now)")
    add(
        "-o", "--output", type=Path, required=True, help="catalogue: .ecsv, .csv, .fits, .vot, .xml"
    )
    add("--residual", type=Path, metavar="FILE", help="write the image less sky and sources")
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--detector", metavar="NAME", help="one detector of a focal plane (default: all)")
    add("--independent", action="store_true", help="without --psf, fit each detector on its own")
    add("--threshold", type=float, default=5.0, metavar="SNR", help="for detection (default: 5)")
    add("--fit-size", type=int, metavar="PIXELS", help="side of the fitted box (default: 2.5 FWHM)")
    add("--fixed-positions", action="store_true", help="fit fluxes only: forced photometry")
    add("--template", metavar="IMAGE", help="measure only the flux that this other frame lacks")
    add_calibration_options(parser)
    add(
        "--no-refit",
        dest="refit",
        action="store_false",
        help="keep --psf even if the image's stars refute it, and flag the rows",
    )
    add(
        "--artificial-stars",
        type=int,
        metavar="N",
        help="also add N stars and find them again: writes OUTPUT_artificial, a table of "
        "completeness, bias and scatter against magnitude, and its plot",
    )
    add_reading_options(parser)
    parser.set_defaults(run=run)


def add_calibration_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that give a catalogue its magnitudes."""
    add = parser.add_argument
    add(
        "--zero-point",
        type=float,
        metavar="MAG",
        help="the magnitude of a total flux of 1 (default: the header's calibration)",
    )
    add("--reference", metavar="FILE", help="ra, dec and mag of stars: sets zero point and WCS")
    add("--reference-mag", metavar="COLUMN", help="its magnitudes, if it has several")
    add("--reference-colour", metavar="COLUMN", help="for a colour term; or two columns, as B-V")


def _image_and_model(
    args: argparse.Namespace, file: InputFile, reading: dict[str, Any]
) -> tuple[InputFile | Scene, PSFField | FocalPlane]:
    """What to measure, and the model that was named or else one fitted to the image's stars.

    One image has one scene, for both. The detectors of a focal plane are too large to keep.
    """
    from ..fitting.files import fit_file
    from ..fitting.image import fit_image
    from ..io.contents import detector_names
    from ..io.psf_file import read_model
    from ..model.field import PSFField
    from ..model.focal_plane import FocalPlane
    from ..scene.scene import Scene

    is_mosaic = len(detector_names(file)) > 1
    if is_mosaic and args.detector is not None:
        reading = {"hdu": args.detector} | reading
    if args.psf is not None:
        model = read_model(args.psf, args.detector)
        if not is_mosaic and isinstance(model, FocalPlane):
            model = _own_field(model, args)
        return Scene(file, **reading) if isinstance(model, PSFField) else file, model
    if args.detector is not None and not is_mosaic:
        raise ValueError(
            f"{args.image} has one image, and no detector {args.detector!r}: leave out --detector"
        )
    if is_mosaic and "hdu" not in reading:
        return file, fit_file(file, independent=args.independent, **reading)
    scene = Scene(file, **reading)
    return scene, fit_image(scene)


def _own_field(plane: FocalPlane, args: argparse.Namespace) -> PSFField:
    """Of a model of several exposures, that of the one image which is to be measured."""
    from ..fitting.files import short_name
    from ..names import list_names, match_name

    if (name := match_name(short_name(args.image), list(plane))) is not None:
        return plane[name]
    if len(plane) > 1:
        raise ValueError(
            f"{args.image} has one image, and {args.psf} has PSFs for {list_names(list(plane))}: "
            "choose one with --detector"
        )
    return next(iter(plane.values()))


def _residual_hdus(images: Images | dict[str, Images]) -> list[fits.PrimaryHDU | fits.ImageHDU]:
    from astropy.io import fits

    if not isinstance(images, dict):
        mask = fits.ImageHDU(images.mask, images.header, "MASK")
        return [fits.PrimaryHDU(images.residual, images.header), mask]
    planes = (fits.ImageHDU(one.residual, one.header, name) for name, one in images.items())
    masks = (fits.ImageHDU(one.mask, one.header, f"{name}.MASK") for name, one in images.items())
    return [fits.PrimaryHDU(), *planes, *masks]


def _artificial_outputs(args: argparse.Namespace) -> list[Path]:
    """The table and the plot of ``--artificial-stars``, beside the catalogue."""
    table = args.output.with_stem(f"{args.output.stem}_artificial")
    return [] if args.artificial_stars is None else [table, table.with_suffix(".png")]


def _write_artificial(test: ArtificialStars, table: Path, plot: Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    from ..atomic import atomic_write
    from ..io.outputs import write_table

    write_table(test.bins, table, overwrite)
    with atomic_write(plot, overwrite) as draft:
        test.plot(figure=Figure()).savefig(draft, dpi=100)
    half = test.bins.meta["mag_50"]
    limit = f" (half are found at magnitude {half:.2f})" if math.isfinite(half) else ""
    print(f"Wrote {table} and {plot}{limit}")


def run(args: argparse.Namespace) -> None:
    """Measure the sources and write the results."""
    from ..atomic import atomic_write
    from ..io.input_file import open_input
    from ..io.outputs import check_outputs, table_format, write_table
    from ..model.field import PSFField
    from ..model.files.model_file import write_fits
    from ..photometry import artificial
    from ..photometry.catalog import measure
    from ..photometry.flags import summary
    from ..photometry.request import check_options
    from ..scene.scene import Scene

    options = fit_options(args)
    table_format(args.output)
    if args.template and (args.residual or args.artificial_stars is not None):
        raise ValueError(
            "--template gives only fluxes: leave out --residual and --artificial-stars"
        )
    inputs = [args.image, args.psf, args.reference, args.template, *options.values()]
    check_outputs([args.output, args.residual, *_artificial_outputs(args)], inputs, args.overwrite)
    check_options(args.threshold, args.fit_size, args.zero_point)
    # A list holds what is to be measured, which need not be stars: the PSF's fit does not get it.
    reading = {name: options.pop(name) for name in list(options) if name not in _LIST_OPTIONS}
    options |= {name: getattr(args, name) for name in _MEASURING_OPTIONS}
    with open_input(args.image) as file:
        image, field = _image_and_model(args, file, reading)
        if image is file:
            options |= reading
        if args.artificial_stars is not None:
            artificial.check_request(field, args.artificial_stars, options)
        result = measure(
            image, field, template=args.template, return_images=bool(args.residual), **options
        )
    catalogue, images = result if args.residual else (result, None)
    catalogue.meta["psf_file"] = args.psf or "none: fitted to the image"
    # Nested, so that a failure to write either file leaves both as they were.
    with atomic_write(args.output, args.overwrite) as draft:
        write_table(catalogue, draft)
        if images is not None:
            write_fits(_residual_hdus(images), args.residual, args.overwrite)
    print(f"Wrote {args.output} ({summary(catalogue['flags'].data)})")
    if args.artificial_stars is not None:
        assert isinstance(field, PSFField)  # as check_request has seen to
        pixels = image.exposure if isinstance(image, Scene) else image
        test = artificial.artificial_stars(pixels, field, args.artificial_stars, **options)
        table, plot = _artificial_outputs(args)
        _write_artificial(test, table, plot, args.overwrite)
