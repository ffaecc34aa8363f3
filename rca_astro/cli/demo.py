"""``rca-astro demo``: simulate, fit and measure an exposure, and print the errors."""

from __future__ import annotations

import argparse
from collections.abc import Callable

_REPORT = """\
Fitted {components} components to {used} stars at oversampling {oversampling}.

PSF errors against the truth, at 100 positions with no star
  pixels (relative rms)      {pixel:.2%}
  ellipticity (mean)         {e:.4f}
  size (rms of dR^2 / R^2)   {size:.2%}

PSF photometry of {measured} isolated stars against the truth
  flux bias                  {flux_bias:+.2%}  (within the PSF image: {enclosed:.1%} of the light)
  flux scatter               {flux_scatter:.2%}  (noise alone: {flux_noise:.2%})
  position error (median)    {position:.3f} pixels

Next, on your own image:  rca-astro fit IMAGE -o psf.fits"""


def register(add_command: Callable[..., argparse.ArgumentParser]) -> None:
    """Add the subcommand."""
    parser = add_command(
        "demo",
        help="simulate, fit and measure an exposure",
        description="Simulate a Euclid-like exposure, fit its PSF, run PSF photometry, and print "
        "the errors against the truth. It needs no file and no network, and writes nothing.",
        epilog="example: rca-astro demo --seed 2",
    )
    parser.add_argument("--seed", type=int, default=1, help="fixes the optics and the field")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..benchmark.demo import run_demo

    print(_REPORT.format(**run_demo(args.seed)))
