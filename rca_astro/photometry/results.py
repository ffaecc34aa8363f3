"""What the fit of an image leaves the user: the table of its sources, and its images."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from ..scene.scene import Scene
from ..scene.source_table import Columns
from .flags import SourceFlag, flag_names

UNFITTED = SourceFlag.NO_OVERLAP | SourceFlag.MASKED | SourceFlag.TOO_FEW_PIXELS
_FITTED = (
    "x_init", "y_init", "x_fit", "y_fit", "flux_fit", "x_err", "y_err", "flux_err", "qfit",
    "reduced_chi2", "group_size", "n_pixels_fit", "flags", "saturated",
)  # fmt: skip
_QUALITY = ("snr", "sky", "sharpness", "roundness", "neighbour_share", "flux_limit")


@dataclass(frozen=True)
class Images:
    """An image taken apart by `measure`: ``sky + model + flaws + residual``, in the image's unit.

    Attributes
    ----------
    model : (ny, nx) ndarray
        The light of the catalogue's sources, with their haloes.
    sky : (ny, nx) ndarray
    residual : (ny, nx) ndarray
        NaN where the image is masked.
    header : astropy.io.fits.Header
        The image's WCS and unit, for writing any of them.
    flaws : (ny, nx) ndarray
        The columns, steps, stripes and trails that were subtracted.
    mask : (ny, nx) ndarray of uint8
        The `PixelFlag` bits of each pixel; 0 for one that was fitted.

    Examples
    --------
    >>> import rca_astro as rca
    >>> field = rca.PSFField.read("psf.fits")
    >>> catalog, images = rca.measure("exposure.fits", field, return_images=True)
    >>> images.residual.ndim
    2
    """

    model: np.ndarray
    sky: np.ndarray
    residual: np.ndarray
    header: fits.Header
    flaws: np.ndarray
    mask: np.ndarray


def _group_sizes(xy: np.ndarray, box: int) -> np.ndarray:
    """The number of sources that each is chained to, by boxes that touch."""
    placed = np.isfinite(xy).all(1)
    pairs = KDTree(xy[placed]).query_pairs(box, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(placed.sum(),) * 2)
    labels, sizes = csgraph.connected_components(links, directed=False)[1], np.zeros(len(xy), int)
    sizes[placed] = np.bincount(labels)[labels]
    return sizes


def _every_listed_row(rows: Columns, listed: np.ndarray, shape: tuple[int, ...]) -> Columns:
    """The rows in the list's order, with blank ones for the sources that no tile has."""
    whole = {}
    for name, values in rows.items():
        whole[name] = np.full(len(listed), np.nan if values.dtype.kind == "f" else 0, values.dtype)
    placed = np.isfinite(listed[:, :2]).all(1)
    whole["flags"][:] = np.where(placed, SourceFlag.NO_OVERLAP, SourceFlag.NO_POSITION)
    within = ((listed[:, :2] >= -0.5) & (listed[:, :2] < np.flip(shape) - 0.5)).all(1)
    whole["flags"][within] = SourceFlag.MASKED | SourceFlag.PARTIAL
    for name, values in rows.items():
        whole[name][rows["listed"]] = values
    return whole | {"x_init": listed[:, 0], "y_init": listed[:, 1]}


def make_rows(scene: Scene, kept: np.ndarray) -> Columns:
    """Some of a scene's described sources, under the catalogue's names."""
    rows = {name: values[kept] for name, values in scene.found.items()}
    rows["x_fit"], rows["y_fit"] = rows.pop("points")[:, :2].T
    rows["x_init"], rows["y_init"] = rows.pop("start").T
    rows["flux_fit"] = rows.pop("flux")
    del rows["profiles"]
    return rows


def make_table(rows: Columns, scene: Scene, listed: np.ndarray | None) -> Table:
    """The fitted rows in the image's unit, with their places on the sky."""
    exposure = scene.exposure
    if listed is not None:
        rows = _every_listed_row(rows, listed, scene.shape)
    flags = rows["flags"]
    unfitted = flags & int(UNFITTED) != 0
    for name, values in rows.items():
        if values.dtype.kind == "f" and not name.endswith("_init"):
            values[unfitted] = np.nan
    flags[unfitted] &= int(UNFITTED | SourceFlag.PARTIAL | SourceFlag.SATURATED)
    flags[unfitted] |= int(SourceFlag.NO_ERRORS | SourceFlag.NO_POSITION | SourceFlag.NO_FLUX)
    xy = np.c_[rows["x_fit"], rows["y_fit"]]
    flags[((xy < -0.5) | (xy > np.flip(exposure.data.shape) - 0.5)).any(1)] |= SourceFlag.OUTSIDE
    for name in ("flux_fit", "flux_err", "flux_limit", "sky"):
        rows[name] *= scene.scale
    rows["sky"] += scene.level
    if (limit := scene.painter.field.meta.get("brightness", {}).get("flux_limit")) is not None:
        flags[rows["flux_fit"] > limit] |= SourceFlag.TOO_BRIGHT
    rows["group_size"] = _group_sizes(xy, scene.settings.box)

    catalogue = Table({"id": np.arange(len(xy)) + 1} | {name: rows[name] for name in _FITTED})
    catalogue["flux_fit"].unit = catalogue["flux_err"].unit = exposure.unit
    if exposure.wcs is not None:
        sky = exposure.wcs.pixel_to_world(*xy.T).icrs
        catalogue.add_columns([sky.ra.deg, sky.dec.deg], [1, 1], ["ra", "dec"])
        catalogue["ra"].unit = catalogue["dec"].unit = "deg"
    for name in _QUALITY:
        catalogue[name] = rows[name]
    catalogue["sky"].unit = exposure.unit
    catalogue["flag_names"] = flag_names(flags)
    return catalogue


def make_images(scene: Scene, kept: np.ndarray) -> Images:
    """The images of a scene, whose model holds the sources that are `kept`."""
    exposure, model = scene.exposure, scene.render(kept)
    residual = (scene.residual() + (scene.render() - model)).astype(exposure.data.dtype, copy=False)
    wcs = exposure.wcs
    header = (
        wcs.to_header(relax=True)
        if wcs is not None and hasattr(wcs, "to_header")
        else fits.Header()
    )
    if "BUNIT" in exposure.header:
        header["BUNIT"] = exposure.header["BUNIT"]
    return Images(model, scene.sky(), residual, header, scene.flaw_light(), scene.flaws.bits)
