"""Whole exposures: stars, galaxies, sky, noise and a detector's defects."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import overlap_slices
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.signal import fftconvolve

from .. import limits
from ..atomic import atomic_write
from ..numerics.arrays import plain
from ..progress import progress
from . import flaws
from .detector import deflect, spill
from .scenery import clouds, cluster_positions
from .stamps import draw_companions, draw_spectra, generator, power_law
from .telescope import Telescope

_TRUTH_GRID = 5  # true PSFs along each side of a detector, in the truth file
_SOURCES_PER_BLOCK = 200  # sources drawn at once
_MAX_STRAY = 100  # trails, and ghosts: each is drawn on the whole image
_WING_RADIUS = 256  # pixels
_MIN_WING_ELECTRONS = 0.01  # electrons in a pixel


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SimulatedExposure:
    """An image and the truth behind it, as `simulate_exposure` returns them.

    Attributes
    ----------
    data : ndarray, shape (ny, nx)
        The image in ADU, with its sky; NaN in dead columns.
    header : `astropy.io.fits.Header`
        The WCS, ``GAIN``, ``RDNOISE``, ``SATURATE`` and ``BUNIT``.
    sources : `astropy.table.Table`
        Every ``x``, ``y``, ``flux`` (ADU) and ``kind`` (``"star"``, ``"companion"`` or
        ``"galaxy"``), whether it is ``blended`` with a companion or ``saturated``, and its
        ``colour`` or ``wavelength`` if those vary.
    defects : ndarray of bool, shape (ny, nx)
        Cosmic rays, hot pixels and dead columns.
    telescope : Telescope
        Gives the true PSF.
    settings : dict
        The arguments of `simulate_exposure`, but for the telescope.

    Examples
    --------
    >>> from rca_astro.simulate import Telescope, simulate_exposure
    >>> exposure = simulate_exposure(Telescope(shape=(64, 96)), stars=3)
    >>> exposure.to_hdu().data.shape
    (64, 96)
    """

    data: np.ndarray
    header: fits.Header
    sources: Table
    defects: np.ndarray
    telescope: Telescope
    settings: dict[str, Any]

    def to_hdu(self, name: str = "SCI") -> fits.ImageHDU:
        """The image with its header."""
        return fits.ImageHDU(self.data, self.header, name=name)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        truth: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the image, and the truth if given a path for it; see `write_exposures`."""
        write_exposures({"SCI": self}, path, truth=truth, overwrite=overwrite)


def simulate_exposure(
    telescope: Telescope,
    *,
    stars: int = 500,
    galaxies: int = 0,
    cosmic_rays: int = 0,
    hot_pixels: int = 0,
    dead_columns: int = 0,
    blends: float = 0.0,
    flux: float | tuple[float, float] = (1e3, 3e5),
    galaxy_flux: float | tuple[float, float] = (1e3, 1e5),
    colour: tuple[float, float] | None = None,
    wavelength: tuple[float, float] | None = None,
    sky: float = 100.0,
    sky_gradient: float = 0.2,
    read_noise: float = 4.0,
    gain: float = 1.0,
    saturation: float = 65_000.0,
    wings: bool = False,
    bleed: bool = False,
    charge_deflection: float = 0.0,
    flux_slope: float = 0.3,
    cluster: float = 0.0,
    nebula: float = 0.0,
    trails: int = 0,
    ghosts: int = 0,
    warm_columns: int = 0,
    fringes: float = 0.0,
    amplifier_step: float = 0.0,
    stripes: float = 0.0,
    charge_traps: float = 0.0,
    seed: int = 0,
) -> SimulatedExposure:
    """One detector's image of a random field.

    Parameters
    ----------
    telescope : Telescope
        The instrument; its ``shape`` is the image's.
    stars, galaxies, cosmic_rays, hot_pixels, dead_columns : int, optional
        How many of each. Galaxies are inclined exponential discs with half-light radii of 0.7
        to 3 times the PSF's FWHM.
    blends : float, optional
        Fraction of the stars with a companion 1 to 4 FWHM away that has 5 to 50% of their flux.
    flux, galaxy_flux : float or (float, float), optional
        In electrons: one value, or the range of a power law with many faint sources.
    colour, wavelength : (float, float), optional
        A range from which each source draws its own value (see `Telescope.psf`).
    sky, sky_gradient : float, optional
        Electrons per pixel, and the fraction by which that changes from left to right.
    read_noise : float, optional
        Electrons rms.
    gain : float, optional
        Electrons per ADU.
    saturation : float, optional
        The largest value, in ADU.
    wings : bool, optional
        Draw each source's far light too: spikes, rings and the telescope's ``aureole``.
    bleed : bool, optional
        Let the charge over `saturation` spill along its column, instead of cutting it off.
    charge_deflection : float, optional
        The brighter-fatter effect of `galsim.cdmodel.PowerLawCD`: the part of a pixel by which one
        electron moves that pixel's side. Thick CCDs have a few times 1e-7.
    flux_slope : float, optional
        The number of stars brighter than f goes as ``f ** -flux_slope``.
    cluster : float, optional
        If positive, the stars form a Plummer sphere about the middle, of this radius in pixels.
    nebula : float, optional
        The rms in electrons of bright clouds, with structure from 3 FWHM up.
    trails, ghosts, warm_columns : int, optional
        How many satellite trails, rings of stray light and warm columns there are.
    fringes, amplifier_step, stripes : float, optional
        In electrons: the height of fringes, and the rms offset of the quadrants and of the rows.
    charge_traps : float, optional
        A pixel of the last row leaves this times the root of its charge behind, as a trail.
    seed : int, optional
        Fixes the sources, the defects and the noise.

    Returns
    -------
    SimulatedExposure

    Notes
    -----
    A source is drawn out to 20 pixels, or to 8 FWHM if that is more. With `wings` it goes on
    to 256 pixels, with the PSF of the detector's middle.

    Examples
    --------
    >>> from rca_astro.simulate import Telescope, simulate_exposure
    >>> exposure = simulate_exposure(Telescope(shape=(128, 128)), stars=10, galaxies=5)
    >>> len(exposure.sources)
    15
    """
    settings = {name: value for name, value in locals().items() if name != "telescope"}
    _check(telescope, settings)
    rng = generator(telescope, seed)
    ny, nx = telescope.shape

    def place(kind: str, fluxes: np.ndarray) -> Table:
        count = len(fluxes)
        x, y = rng.uniform(0, (nx - 1, ny - 1), (count, 2)).T
        columns = {"x": x, "y": y, "flux": fluxes, "kind": np.full(count, kind)}
        columns["blended"] = np.zeros(count, bool)
        return Table(
            columns | draw_spectra(rng, count, colour=colour, wavelength=plain(wavelength, "nm"))
        )

    points = place("star", power_law(rng, stars, flux, flux_slope))
    if cluster:
        points["x"], points["y"] = cluster_positions(rng, stars, (ny, nx), cluster).T
    pairs = round(blends * stars)
    points["blended"][:pairs] = True
    offsets, ratios = draw_companions(rng, pairs, telescope.fwhm)
    companions = place("companion", points["flux"][:pairs] * ratios)
    companions["x"], companions["y"] = np.array([points["x"], points["y"]])[:, :pairs] + offsets.T
    companions["blended"] = True
    discs = place("galaxy", power_law(rng, galaxies, galaxy_flux, 0.7))
    sources = vstack([points, companions, discs])

    image = _draw_sources(rng, telescope, sources)
    if wings:
        _add_wings(image, telescope, sources)
    image += sky * (1 + sky_gradient * np.linspace(-0.5, 0.5, nx))
    if nebula:
        image += nebula * clouds(rng, (ny, nx), 3 * telescope.fwhm)
    noise = np.hypot(sky**0.5, read_noise)
    for add in [flaws.add_trail] * trails + [flaws.add_ghost] * ghosts:
        add(rng, image, telescope.fwhm, noise)
    for _ in range(warm_columns):
        flaws.add_warm_column(rng, image, noise)
    if fringes:
        flaws.add_fringes(rng, image, telescope.fwhm, fringes)
    if charge_traps:
        flaws.trap_charge(image, sky, charge_traps)
    if charge_deflection:
        image = deflect(image, charge_deflection, saturation * gain)
    for row in image:  # in place, so that a large frame needs no second copy
        row[:] = rng.poisson(row.clip(0)) + rng.normal(0, read_noise, nx)
    if bleed:
        spill(image, saturation * gain)
    defects = _add_defects(rng, image, cosmic_rays, hot_pixels, dead_columns)
    flaws.add_bias(rng, image, amplifier_step, stripes)
    image /= gain
    np.minimum(image, saturation, out=image)

    sources["flux"] /= gain
    nearest = np.round([sources["y"], sources["x"]]).astype(int)
    sources["saturated"] = image.take(np.ravel_multi_index(nearest, (ny, nx), "clip")) >= saturation
    header = telescope.wcs.to_header()
    header["BUNIT"] = "adu"
    header["GAIN"] = gain, "electrons per ADU"
    header["RDNOISE"] = read_noise, "electrons"
    header["SATURATE"] = saturation, "ADU"
    header["ORIGIN"] = "rca_astro.simulate"
    return SimulatedExposure(image, header, sources, defects, telescope, settings)


def _check(telescope: Telescope, settings: Mapping[str, Any]) -> None:
    if telescope.shape[0] * telescope.shape[1] > limits.MAX_IMAGE_PIXELS:
        raise ValueError(
            f"a {telescope.shape} image has over {limits.MAX_IMAGE_PIXELS:,} pixels: use a mosaic"
        )
    counts = dict.fromkeys(
        ("stars", "galaxies", "cosmic_rays", "hot_pixels", "dead_columns", "warm_columns"),
        limits.MAX_STARS,
    )
    for name, most in (counts | {"trails": _MAX_STRAY, "ghosts": _MAX_STRAY}).items():
        value = settings[name]
        if not (isinstance(value, int | np.integer) and 0 <= value <= most):
            raise ValueError(f"{name} must be a count from 0 to {most}, not {value!r}")
    for name, holds, wanted in (
        ("blends", 0 <= settings["blends"] <= 1, "from 0 to 1"),
        ("sky", settings["sky"] >= 0, "zero or more"),
        ("flux_slope", settings["flux_slope"] > 0, "positive"),
        ("cluster", settings["cluster"] >= 0, "zero or more"),
        ("nebula", settings["nebula"] >= 0, "zero or more"),
        *((n, settings[n] >= 0, "zero or more") for n in ("fringes", "amplifier_step", "stripes")),
        ("charge_traps", 0 <= settings["charge_traps"] <= 10, "from 0 to 10"),
        ("read_noise", settings["read_noise"] >= 0, "zero or more"),
        ("charge_deflection", 0 <= settings["charge_deflection"] < 1e-4, "from 0 to 1e-4"),
        ("gain", settings["gain"] > 0, "positive"),
        ("saturation", 0 < settings["saturation"] < np.inf, "positive and finite"),
    ):
        if not holds:
            raise ValueError(f"{name} must be {wanted}, not {settings[name]!r}")


def _stamp_reach(telescope: Telescope) -> int:
    return max(20, round(8 * telescope.fwhm))


def _add_wings(image: np.ndarray, telescope: Telescope, sources: Table) -> None:
    """Add the light beyond each source's stamp, as far as it matters."""
    (ny, nx), inner = image.shape, _stamp_reach(telescope)
    half = max(min(_WING_RADIUS, max(ny, nx)), inner)
    far = telescope.psf(nx / 2, ny / 2, radius=half + 1, oversampling=1).astype(np.float32)
    beyond = np.maximum.accumulate(np.maximum(far.max(0), far.max(1))[: half + 1])[::-1]
    for x, y, flux in sources.iterrows("x", "y", "flux"):
        column, row = round(x), round(y)
        if (reach := np.count_nonzero(flux * beyond > _MIN_WING_ELECTRONS) - 1) <= inner:
            continue
        around = slice(half - reach, half + reach + 3)
        light = ndimage.shift(far[around, around], (y - row, x - column), order=1)[1:-1, 1:-1]
        light[reach - inner : reach + inner + 1, reach - inner : reach + inner + 1] = 0
        large, small = overlap_slices(image.shape, light.shape, (row, column), "partial")
        image[large] += flux * light[small]


def _draw_sources(rng: np.random.Generator, telescope: Telescope, sources: Table) -> np.ndarray:
    half = _stamp_reach(telescope)
    axis = np.arange(-half, half + 1)
    margin = 2 * half  # a companion may lie off the detector
    canvas = np.zeros(np.add(telescope.shape, 2 * margin), np.float32)
    for start in progress(range(0, len(sources), _SOURCES_PER_BLOCK), "Drawing sources"):
        block = sources[start : start + _SOURCES_PER_BLOCK]
        x, y = np.array(block["x"]), np.array(block["y"])
        columns, rows = (np.round(a).astype(int)[:, None] + axis for a in (x, y))
        spectra = {name: block[name] for name in ("colour", "wavelength") if name in block.columns}
        stamps = telescope.sample(x, y, columns - x[:, None], rows - y[:, None], **spectra)
        for source, stamp, i, j in zip(block, stamps, rows + margin, columns + margin, strict=True):
            if source["kind"] == "galaxy":
                stamp = fftconvolve(stamp, _galaxy(rng, telescope.fwhm, axis.size), "same")
            canvas[np.ix_(i, j)] += source["flux"] * stamp
    return canvas[margin:-margin, margin:-margin].copy()


def _galaxy(rng: np.random.Generator, fwhm: float, width: int) -> np.ndarray:
    import galsim

    disc = galsim.Exponential(half_light_radius=fwhm * 0.7 * (3 / 0.7) ** rng.random())
    disc = disc.shear(q=rng.uniform(0.3, 1), beta=rng.uniform(0, np.pi) * galsim.radians)
    image = disc.drawImage(nx=width, ny=width, scale=1, method="no_pixel").array
    return image / image.sum()


def _add_defects(
    rng: np.random.Generator, image: np.ndarray, rays: int, hot: int, columns: int
) -> np.ndarray:
    """Spoil `image` in place, and return where. A hot pixel is a track of length one."""
    ny, nx = image.shape
    defects = np.zeros(image.shape, bool)
    for length in np.r_[rng.integers(2, 10, rays), np.ones(hot, int)]:
        track = np.arange(length) * np.exp(2j * np.pi * rng.random())
        track += complex(*rng.uniform(0, (nx, ny)))
        hit = track.imag.astype(int).clip(0, ny - 1), track.real.astype(int).clip(0, nx - 1)
        image[hit] += 10 ** rng.uniform(2.5, 3.7) * rng.uniform(0.6, 1.4, length)
        defects[hit] = True
    dead = rng.permutation(nx)[:columns]
    image[:, dead], defects[:, dead] = np.nan, True
    return defects


def write_exposures(
    exposures: Mapping[str, SimulatedExposure],
    path: str | os.PathLike[str],
    *,
    truth: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the detectors of one exposure to a FITS file, and their truth to another.

    Parameters
    ----------
    exposures : dict of str to SimulatedExposure
        By detector name. A single detector goes in the primary HDU; several get an extension each.
    path : path-like
        The image file.
    truth : path-like, optional
        A file with two tables for each detector. ``<name>.SOURCES`` is its ``sources``.
        ``<name>.PSF`` holds ``x``, ``y`` and the true ``psf`` on a 5 x 5 grid, and in its header
        ``OVERSAMP`` and ``SETTINGS``: the JSON from which ``rca-astro simulate`` or `Telescope`
        makes the same detector again.
    overwrite : bool, optional
        Whether to replace existing files.

    Examples
    --------
    >>> from rca_astro.simulate import Telescope, simulate_exposure, write_exposures
    >>> detectors = Telescope(shape=(64, 64)).mosaic((1, 2))
    >>> images = {name: simulate_exposure(t, stars=3) for name, t in detectors.items()}
    >>> write_exposures(images, "pair.fits", overwrite=True)
    """
    if not exposures:
        raise ValueError("there is no exposure to write")
    if truth is not None and Path(truth).resolve() == Path(path).resolve():
        raise ValueError(f"the image and its truth need two files, but both are {path}")
    if len(exposures) == 1:
        (only,) = exposures.values()
        images = [fits.PrimaryHDU(only.data, only.header)]
    else:
        images = [fits.PrimaryHDU(), *(one.to_hdu(name) for name, one in exposures.items())]
    with atomic_write(path, overwrite) as image_file:
        fits.HDUList(images).writeto(image_file, overwrite=True)
        if truth is not None:
            with atomic_write(truth, overwrite) as truth_file:
                tables = [hdu for item in exposures.items() for hdu in _truth_hdus(*item)]
                fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(truth_file, overwrite=True)


def _truth_hdus(name: str, exposure: SimulatedExposure) -> list[fits.BinTableHDU]:
    telescope = exposure.telescope
    axes = (np.linspace(0, n - 1, _TRUTH_GRID) for n in telescope.shape[::-1])
    x, y = (axis.ravel() for axis in np.meshgrid(*axes))
    grid = Table({"x": x, "y": y, "psf": telescope.psf(x, y).astype(np.float32)})
    psfs = fits.BinTableHDU(grid, name=f"{name}.PSF")
    psfs.header["OVERSAMP"] = telescope.oversampling
    settings = {"telescope": dataclasses.asdict(telescope), "exposure": exposure.settings}
    psfs.header["SETTINGS"] = json.dumps(settings, default=lambda value: value.tolist())
    return [fits.BinTableHDU(exposure.sources, name=f"{name}.SOURCES"), psfs]
