"""``rca-astro fit``: an image in, a model file out."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

_COLUMNS_HELP = "the list's position columns: names, or numbers from 1; add :deg for RA and Dec"


def _group(parser: argparse.ArgumentParser, title: str) -> Callable[..., None]:
    """A function that adds options under `title`, for `fit_options` to read back."""
    group, names = parser.add_argument_group(title), parser.get_default("fit_option_names") or []
    parser.set_defaults(fit_option_names=names)
    return lambda *flags, **how: names.append(group.add_argument(*flags, default=None, **how).dest)


def add_image_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how to read an image."""
    option = _group(parser, "reading the image (default: by the file's conventions)")
    option("--hdu", help="the image's index, name, NAME,VERSION or detector")
    option("--plane", type=int, metavar="N", help="the plane of a cube, from 0")
    option("--error", metavar="MAP", help="sigma: a file, an HDU's name, a number or 'none'")
    option("--variance", metavar="MAP", help="the variance, likewise")
    option("--weight", metavar="MAP", help="a weight map, proportional to 1 / variance")
    option("--mask", metavar="MAP", help="non-zero where a pixel is bad; 'none' ignores the file's")
    option("--pixel-area", metavar="MAP", help="each pixel's relative area, for fluxes; or 'none'")
    option("--bad-bits", type=int, metavar="N", help="sum of the flag values that make a pixel bad")
    option("--gain", type=float, help="electrons per data unit; 0 for no photon noise")
    option("--saturation", type=float, metavar="LEVEL", help="in data units; inf for none")
    option(
        "--bayer",
        action=argparse.BooleanOptionalAction,
        help="whether this is a colour camera's raw mosaic",
    )
    option("--keep-borders", action="store_true", help="do not mask overscan, strips and padding")
    option("--keep-flaws", action="store_true", help="do not look for trails, hot pixels and such")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add those, and the options that say how to read a list of the image's stars."""
    add_image_options(parser)
    option = _group(parser, "your own list of stars")
    option(
        "--positions", "--stars", metavar="FILE", help="your own star list, in pixels or on the sky"
    )
    option("--position-columns", nargs=2, metavar=("X", "Y"), help=_COLUMNS_HELP)
    option("--origin", type=int, choices=(0, 1), help="the number of the list's first pixel")
    option(
        "--coordinate",
        dest="coordinates",
        action="append",
        metavar="[NAME=]COLUMN",
        help="a column that the PSF depends on too, such as colour=bp_rp; may be repeated",
    )


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `fit_image`."""
    add_reading_options(parser)
    option = _group(parser, "choosing stars (default: measured from the image)")
    option("--fwhm", type=float, metavar="PIXELS", help="the stars' rough FWHM")
    option("--threshold", type=float, metavar="SNR", help="lowest signal-to-noise ratio of a star")
    option("--stamp-size", type=int, metavar="PIXELS", help="the side of a star's stamp")
    option("--max-stars", type=int, metavar="N", help="use only the brightest N stars")
    option(
        "--no-select",
        dest="select",
        action="store_false",
        help="reject no source for its size, shape or neighbours",
    )
    option(
        "--crowded",
        action=argparse.BooleanOptionalAction,
        help="neighbours are always subtracted; --no-crowded also masks the bright ones",
    )

    option = _group(parser, "the fit (default: from the stars)")
    option("--oversampling", type=int, metavar="N", help="samples of the PSF per pixel, 1 to 8")
    option("--n-components", type=int, metavar="N", help="most components; 1 for a constant PSF")
    option("--max-iter", type=int, metavar="N", help="most rounds of the solver")
    option("--tol", type=float, help="the solver's stopping tolerance")
    option(
        "--method",
        choices=("default", "analysis", "direct", "lsq"),
        help="the default solver, or a published variant",
    )
    option(
        "--prior", metavar="FILE", help="a PSF that is nearly right: a model, STDPSF or PSFEx file"
    )
    option(
        "--no-validate", dest="validate", action="store_false", help="skip the held-out stars' test"
    )

    option = _group(parser, "optics and spectra (default: a free-form PSF, alike for all stars)")
    option(
        "--optics",
        metavar="NAME|FILE",
        help="fit a telescope's aberrations too: euclid-vis, roman, hubble, webb, or a file",
    )
    option(
        "--seds",
        metavar="KIND=COLUMN",
        help="take the listed stars for black bodies, as temperature=teff or bp-rp=bp_rp",
    )
    option(
        "--band",
        type=float,
        nargs=2,
        metavar="NM",
        help="the filter's ends, for --seds without --optics",
    )


def _map(text: str) -> str | float | bool:
    if text.lower() == "none":
        return False
    try:
        return float(text)
    except ValueError:
        return text


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `fit_image` that the user gave."""
    options = {name: getattr(args, name) for name in args.fit_option_names}
    options = {name: value for name, value in options.items() if value is not None}
    for name in options.keys() & {"error", "variance", "weight", "mask", "pixel_area"}:
        options[name] = _map(options[name])
    if "coordinates" in options:
        pairs = (text.partition("=") for text in options["coordinates"])
        options["coordinates"] = {name: column or name for name, _, column in pairs}
    return options


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "fit",
        help="fit the PSF of an image",
        description="Find the stars of an image, fit its PSF field, test the fit on held-out "
        "stars and write the model. No option is needed.",
        epilog="example: rca-astro fit image.fits -o psf.fits",
    )
    parser.add_argument("image", help="a FITS image, an exposure of several, or a FITS_LDAC file")
    parser.add_argument(
        "-o", "--output", type=Path, help="the model file (default: NAME_psf.fits, here)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument(
        "--independent", action="store_true", help="fit each of several detectors on its own"
    )
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Fit the image and write the model."""
    from ..fitting.files import fit_file, short_name
    from ..io.outputs import check_outputs

    options = fit_options(args)
    output = args.output or Path(f"{short_name(args.image)}_psf.fits")
    check_outputs([output], [args.image, *options.values()], args.overwrite)
    model = fit_file(args.image, independent=args.independent, **options)
    model.write(output, overwrite=args.overwrite)
    verdict = model.meta.get("validation", {}).get("verdict", "untested")
    print(f"Wrote {output} (verdict: {verdict})")
