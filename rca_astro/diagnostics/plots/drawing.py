"""What the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ...conventions import DETECTOR
from ...model.field import PSFField
from ...model.sampled import fitted_shape
from ...numerics.arrays import centred_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

WIDTH = 11.0  # inches
PANELS_PER_ROW = 6
_MIN_VISIBLE_LIGHT = 0.004  # of the peak: fainter light is black in `show_light`


def canvas(figure: Figure | None, height: float, layout: Any = "constrained") -> Figure:
    """The caller's figure, or a new one from pyplot, sized for a plot."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(WIDTH, height)
    figure.set_layout_engine(layout)
    return figure


def has_stars(table: Table) -> bool:
    """Whether this is a table of candidates as a fit leaves it. A user may have replaced it."""
    return bool(len(table)) and {"x", "y", "flags"} <= set(table.colnames)


def extent(field: PSFField) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of the image, or else of the stars."""
    shape = fitted_shape(field)
    if shape and DETECTOR not in field.coordinates:
        return -0.5, shape[1] - 0.5, -0.5, shape[0] - 0.5
    points = field.weight_map.bounds[:, :2]
    if has_stars(field.stars):
        points = np.c_[field.stars["x"], field.stars["y"]]
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    margin = 0.03 * np.max(high - low) + 10
    return low[0] - margin, high[0] + margin, low[1] - margin, high[1] + margin


def grid(field: PSFField, nx: int = 12, ny: int = 12) -> dict[str, Any]:
    """The middles of ny by nx cells over the field, as arguments for `PSFField.psf`."""
    left, right, bottom, top = extent(field)
    x, y = np.meshgrid(
        np.linspace(left, right, 2 * nx + 1)[1::2], np.linspace(bottom, top, 2 * ny + 1)[1::2]
    )
    where = {"x": x, "y": y}
    if DETECTOR in field.coordinates and DETECTOR in field.stars.colnames:
        stars = field.stars[np.isfinite(field.stars["x"] + field.stars["y"])]
        nearest = KDTree(np.c_[stars["x"], stars["y"]]).query(np.stack([x, y], -1))[1]
        where[DETECTOR] = np.asarray(stars[DETECTOR])[nearest]
    return where


def centre(field: PSFField) -> dict[str, Any]:
    """The middle of the field, as arguments for `PSFField.psf`."""
    return {name: float(value[0, 0]) for name, value in grid(field, 1, 1).items()}


def is_constant(field: PSFField) -> bool:
    """Whether the PSF is the same all over the field."""
    weights = field.weights(**grid(field))
    return bool(np.ptp(weights, axis=(0, 1)).max() <= 1e-9 * np.abs(weights).max())


def visible_radius(images: np.ndarray) -> int:
    """The samples either side of the middle of (..., ny, nx) PSFs in which their light shows."""
    ny, nx = images.shape[-2:]
    images = images.reshape(-1, ny, nx)
    mean = np.mean(images / images.max((1, 2), keepdims=True), 0)
    rings = np.hypot(*centred_indices((ny, nx))).round().astype(int).ravel()
    profile = np.bincount(rings, mean.ravel()) / np.bincount(rings)
    return max(round(1.15 * np.flatnonzero(profile > _MIN_VISIBLE_LIGHT).max(initial=0)) + 1, 4)


def field_map(
    axes: Axes, field: PSFField, values: np.ndarray, title: str, least_span: float
) -> AxesImage:
    """`values` on a `grid`. Its colours span at least so much, or rounding would look real."""
    low, high = np.nanmin(values), np.nanmax(values)
    margin = max(least_span - (high - low), 0) / 2
    style: dict[str, Any] = {"origin": "lower", "extent": extent(field), "aspect": "auto"}
    drawn = axes.imshow(values, vmin=low - margin, vmax=high + margin, **style)
    field_axes(axes, field, title)
    return drawn


def aspect(field: PSFField) -> float:
    """The height of a map of the field over its width, short of a sliver."""
    left, right, bottom, top = extent(field)
    return float(np.clip((top - bottom) / (right - left), 0.25, 4))


def field_axes(axes: Axes, field: PSFField, title: str) -> None:
    """Label `axes` as a map of the field."""
    left, right, bottom, top = extent(field)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x [pixel]", ylabel="y [pixel]")
    axes.set_title(title)
    axes.set_box_aspect(aspect(field))


def _bare(axes: Axes) -> None:
    axes.set(xticks=[], yticks=[], facecolor="0.6")  # the grey shows through masked pixels


def show_light(axes: Axes, image: np.ndarray, peak: float) -> Any:
    """A star or a PSF, stretched to show its wings."""
    from matplotlib.colors import AsinhNorm

    peak = peak if peak > 0 else 1.0
    _bare(axes)
    norm = AsinhNorm(0.01 * peak, vmin=0, vmax=peak)
    return axes.imshow(image, origin="lower", cmap="magma", norm=norm, interpolation="nearest")


def show_signed(axes: Axes, image: np.ndarray, limit: float | None = None, **options: Any) -> Any:
    """A difference: red where positive, blue where negative."""
    limit = limit or float(np.nanmax(np.abs(image))) or 1.0
    _bare(axes)
    style: dict[str, Any] = {"origin": "lower", "cmap": "RdBu_r", "interpolation": "nearest"}
    return axes.imshow(image, vmin=-limit, vmax=limit, **style, **options)


def whiskers(axes: Axes, x: np.ndarray, y: np.ndarray, e: np.ndarray, spacing: float) -> str:
    """Sticks along the major axes of distortions `e` (complex). Gives their scale in words."""
    longest = np.abs(e).max()
    stick = np.abs(e) * np.exp(0.5j * np.angle(e))
    style: dict[str, Any] = {"headwidth": 0, "headlength": 0, "headaxislength": 0, "width": 0.006}
    scale = max(longest, 1e-3) / spacing
    axes.quiver(x, y, stick.real, stick.imag, pivot="middle", scale=scale, **style)
    return f"longest {longest:.2g}"
