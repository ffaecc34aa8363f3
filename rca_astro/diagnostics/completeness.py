"""Artificial stars: how complete, how biased and how precise a catalogue is at each magnitude."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.stats import mad_std
from astropy.table import Table
from scipy.spatial import KDTree

from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource
from ..messages import quiet
from ..model.field import PSFField
from ..model.wings import wings_of
from ..photometry.catalog import measure
from ..progress import progress
from ..scene.drawing import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_SEPARATION = 10.0  # FWHM between the stars of one round, so that they do not crowd each other
_MAX_MAG_OFFSET = 0.75  # magnitudes: a row twice as bright as the star is mostly another source
_FLUX_RANGE = np.array([40.0, 0.4])  # the default range, in units of the detection limit
_MAX_BINS, _MIN_STARS_PER_BIN = 12, 15


@dataclass(frozen=True)
class ArtificialStars:
    """What `artificial_stars` found.

    Attributes
    ----------
    bins : astropy.table.Table
        A row for each bin of true magnitude: ``mag``, ``n_injected``, ``n_found``,
        ``completeness`` and its error; and for the stars found, the median ``bias`` (measured less
        true), the robust ``scatter`` and the median ``stated_error``, all in magnitudes.
        ``meta["mag_50"]`` is where half are found.
    stars : astropy.table.Table
        A row for each star: its true ``x``, ``y`` and ``mag``; ``found``; and from its row in the
        catalogue ``x_fit``, ``y_fit``, ``mag_fit``, ``mag_err`` and ``flags``.

    Examples
    --------
    See `artificial_stars`.
    """

    bins: Table
    stars: Table

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Completeness, and each star's error with the bias and scatter, against magnitude."""
        from .plots.completeness import plot_completeness

        return plot_completeness(self.bins, self.stars, figure)


def artificial_stars(
    image: ImageSource | Exposure,
    field: PSFField,
    count: int = 1000,
    *,
    magnitudes: tuple[float, float] | None = None,
    seed: int = 0,
    **options: Any,
) -> ArtificialStars:
    """Add stars of known flux to an image, and measure it again.

    The stars are drawn with the model, its wings and photon noise. They are added in rounds, far
    enough apart not to crowd each other. They test the noise, the sky and the crowding, but not
    the PSF, which they share with the fit. See :doc:`/artificial_stars`.

    Parameters
    ----------
    image : path, HDU, `~astropy.nddata.NDData`, 2-D array or Exposure
        The image, which is not changed.
    field : PSFField
        Its PSF.
    count : int, optional
        How many stars to add in all.
    magnitudes : (float, float), optional
        The range over which they are spread evenly. By default from 4 magnitudes above the
        detection limit to 1 below. With no calibration and no ``zero_point``, that is 0.
    seed : int, optional
        Fixes their places, fluxes and noise.
    **options
        As for `measure`, but for a list of positions.

    Returns
    -------
    ArtificialStars

    Examples
    --------
    >>> import rca_astro as rca
    >>> field = rca.PSFField.read("psf.fits")
    >>> test = rca.artificial_stars("exposure.fits", field, 200, zero_point=25)
    >>> print(round(test.bins.meta["mag_50"]))
    19
    >>> figure = test.plot()
    """
    check_request(field, count, options)
    reading = options.keys() & inspect.signature(read_exposure).parameters.keys()
    exposure = read_exposure(image, **{name: options.pop(name) for name in reading})
    catalogue = measure(exposure, field, **options)
    zero_point = catalogue.meta.get("zero_point", 0.0)
    if not exposure.gain:  # the catalogue has inferred one
        exposure = replace(exposure, gain=catalogue.meta["gain"] or None)
    bright, faint = _range(magnitudes, catalogue, zero_point)

    rng, fwhm = np.random.default_rng(seed), catalogue.meta["psf_fwhm"]
    mag = rng.permutation(np.linspace(bright, faint, 2 * count + 1)[1::2])
    rounds, parts = _positions(exposure.mask, _MIN_SEPARATION * fwhm, count, rng), []
    ends = np.cumsum([len(xy) for xy in rounds])
    for xy, own in progress(zip(rounds, np.split(mag, ends), strict=False), "Rounds", len(rounds)):
        added = _with_stars(exposure, field, xy, 10 ** (0.4 * (zero_point - own)), options, rng)
        with quiet():  # the first pass has said it all
            found = measure(added, field, **options | {"zero_point": zero_point})
        parts.append(_match(xy, own, found, max(fwhm / 2, 1.0)))
    stars = Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    bins = _bins(stars, bright, faint)
    bins.meta.update(image=exposure.name, zero_point=zero_point, seed=seed)
    return ArtificialStars(bins, stars)


def check_request(field: object, count: object, options: dict[str, Any]) -> None:
    """Raise for what `artificial_stars` cannot do, before any work."""
    if not isinstance(field, PSFField):
        raise TypeError(
            f"artificial stars need the PSFField of one image, not {type(field).__name__}: "
            "choose one detector (--detector)"
        )
    if not isinstance(count, Integral) or int(count) < _MIN_STARS_PER_BIN:
        raise ValueError(f"the count of stars must be at least {_MIN_STARS_PER_BIN}, not {count!r}")
    for name in ("positions", "fixed_positions"):
        if options.get(name) is not None and options[name] is not False:
            option = f"{name}= (--{name.replace('_', '-')})"
            raise ValueError(f"artificial stars test the detection too: leave out {option}")


def _range(
    magnitudes: tuple[float, float] | None, catalogue: Table, zero_point: float
) -> tuple[float, float]:
    if magnitudes is None:
        faint = np.argsort(catalogue["flux_total"])[: max(len(catalogue) // 5, 1)]
        limit = catalogue.meta["threshold"] * np.nanmedian(catalogue["flux_total_err"][faint].data)
        bright, faintest = zero_point - 2.5 * np.log10(limit * _FLUX_RANGE)
        return bright, faintest
    ends = np.sort(u.Quantity(magnitudes, u.mag).value, axis=None)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError(f"magnitudes must be the two ends of a range, not {magnitudes}")
    return ends[0], ends[1]


def _positions(
    mask: np.ndarray, spacing: float, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each round's (n, 2) positions on unmasked pixels: some nodes of a shifted, shaken grid."""
    rounds: list[np.ndarray] = []
    while (left := count - sum(map(len, rounds))) > 0:
        axes = (np.arange(rng.uniform(-spacing, 0), n + spacing, spacing) for n in mask.shape[::-1])
        xy = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        xy += rng.uniform(-0.1, 0.1, xy.shape) * spacing
        xy = xy[((xy > -0.5) & (xy < np.flip(mask.shape) - 0.5)).all(1)]
        xy = xy[~mask[tuple(np.rint(xy).astype(int).T[::-1])]]
        rounds += [rng.permutation(xy)[:left]] if len(xy) else []
    return rounds


def _with_stars(
    exposure: Exposure,
    field: PSFField,
    xy: np.ndarray,
    total_flux: np.ndarray,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> Exposure:
    """The exposure as it would be with these stars in it."""
    pixels = tuple(np.rint(xy).astype(int).T[::-1])
    area = 1.0 if exposure.pixel_area is None else exposure.pixel_area[pixels]
    flux = total_flux / area / wings_of(field).total(*xy.T)[0]
    coordinates = {name: float(v) for name, v in (options.get("coordinates") or {}).items()}
    shape, sed = exposure.mask.shape, options.get("sed")
    light = render(field, (shape[0], shape[1]), xy, flux, coordinates=coordinates, sed=sed)
    if exposure.gain:
        gain = exposure.gain * (1.0 if exposure.exposure_map is None else exposure.exposure_map)
        light = rng.poisson(light.clip(0) * gain) / gain
    data = exposure.data + light.astype(exposure.data.dtype)
    if exposure.saturation is None:
        return replace(exposure, data=data)
    before = np.zeros(shape, bool) if exposure.saturated is None else exposure.saturated
    full = data >= exposure.saturation
    data[full & ~before] = exposure.saturation
    return replace(exposure, data=data, saturated=before | full)


def _match(xy: np.ndarray, mag: np.ndarray, found: Table, radius: float) -> dict[str, np.ndarray]:
    distance, nearest = KDTree(np.nan_to_num(np.c_[found["x_fit"], found["y_fit"]])).query(xy)
    rows = found[nearest]
    same = (distance < radius) & (np.abs(rows["mag"].data - mag) < _MAX_MAG_OFFSET)
    names = {"x_fit": "x_fit", "y_fit": "y_fit", "mag_fit": "mag", "mag_err": "mag_err"}
    measured = {name: np.where(same, rows[column].data, np.nan) for name, column in names.items()}
    true = {"x": xy[:, 0], "y": xy[:, 1], "mag": mag, "found": same}
    return true | measured | {"flags": np.where(same, rows["flags"].data, 0)}


def _bins(stars: Table, bright: float, faint: float) -> Table:
    edges = np.linspace(bright, faint, min(len(stars) // _MIN_STARS_PER_BIN, _MAX_BINS) + 1)
    index, rows = np.digitize(stars["mag"], edges) - 1, []
    for number, middle in enumerate((edges[1:] + edges[:-1]) / 2):
        injected = np.count_nonzero(index == number)
        found = stars[(index == number) & stars["found"]]
        errors = np.array(found["mag_fit"] - found["mag"])
        likely = (len(found) + 1) / (injected + 2)  # Laplace's rule: never certain from few stars
        shares = len(found) / injected, np.sqrt(likely * (1 - likely) / injected)
        figures = (np.nan,) * 3
        if len(found) >= 3:
            figures = np.median(errors), mad_std(errors), np.median(found["mag_err"].data)
        rows.append((middle, injected, len(found), *shares, *figures))
    counts = ("n_injected", "n_found", "completeness", "completeness_err")
    figure_names = ("bias", "scatter", "stated_error")
    units = dict.fromkeys(("mag", *figure_names), u.mag)
    bins = Table(rows=rows, names=("mag", *counts, *figure_names), units=units)
    bins.meta["mag_50"] = _half_complete(bins["mag"].data, bins["completeness"].data)
    return bins


def _half_complete(mag: np.ndarray, completeness: np.ndarray) -> float:
    """Where the completeness first falls through a half; NaN if it never does."""
    (falls,) = np.nonzero((completeness[:-1] >= 0.5) & (completeness[1:] < 0.5))
    if not len(falls):
        return np.nan
    pair = [falls[0] + 1, falls[0]]
    return float(np.interp(0.5, completeness[pair], mag[pair]))
