"""`artificial_stars`: add stars of known flux to an image, and measure it again."""

from __future__ import annotations

import inspect
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .. import limits
from ..diagnostics.completeness import MIN_STARS_PER_BIN, ArtificialStars, in_bins
from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource
from ..io.quantities import in_magnitudes
from ..io.zero_points import Calibration
from ..messages import quiet
from ..model.field import PSFField
from ..model.wings import wings_of
from ..progress import progress
from ..scene.drawing import render
from ..scene.scene import Scene
from .catalog import make_request
from .magnitudes import add_magnitudes
from .request import Request

_MIN_SEPARATION = 10.0  # FWHM between the stars of one round, so that they do not crowd each other
_MAX_MAG_OFFSET = 0.75  # magnitudes: a row twice as bright as the star is mostly another source
_FLUX_RANGE = np.array([40.0, 0.4])  # the default range, in units of the detection limit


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

    Notes
    -----
    The stars have the model's change with brightness, and saturate as the image does. They get
    photon noise if a gain is known or inferred.

    They lie on a shaken grid, ten FWHM apart, in as many rounds as that takes. Each round costs one
    `measure`. No star is centred on a masked pixel, so the completeness is that of the usable area.

    A star is found if a row lies within half a FWHM (at least a pixel) and 0.75 magnitudes of it.
    Flagged rows count: ``stars["flags"]`` lets you apply your own cuts.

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
    options = {name: value for name, value in options.items() if value is not None}
    reading = options.keys() & inspect.signature(read_exposure).parameters.keys()
    exposure = read_exposure(image, **{name: options.pop(name) for name in reading})
    request = make_request(image, field, options)
    request, field, _ = request.checked(scene := Scene(exposure), field)
    catalogue = request.fluxes(scene, field, None, None)[0]
    request.calibrate(catalogue, exposure, field, request.read_reference(exposure))
    zero_point = catalogue.meta.get("zero_point", 0.0)
    if not exposure.gain:  # the catalogue has inferred one
        exposure = replace(exposure, gain=catalogue.meta["gain"] or None)
    bright, faint = _range(magnitudes, catalogue, zero_point)

    rng, fwhm = np.random.default_rng(seed), catalogue.meta["psf_fwhm"]
    mag = rng.permutation(np.linspace(bright, faint, 2 * count + 1)[1::2])
    rounds, parts = _positions(exposure.mask, _MIN_SEPARATION * fwhm, count, rng), []
    ends = np.cumsum([len(xy) for xy in rounds])
    for xy, own in progress(zip(rounds, np.split(mag, ends), strict=False), "Rounds", len(rounds)):
        added = _with_stars(exposure, field, xy, 10 ** (0.4 * (zero_point - own)), request, rng)
        with quiet():  # the first pass has said it all
            found = request.fluxes(Scene(added), field, None, None)[0]
        add_magnitudes(found, Calibration(zero_point, "unknown", "given"))
        parts.append(_match(xy, own, found, max(fwhm / 2, 1.0)))
    stars = Table({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    bins = in_bins(stars, bright, faint)
    bins.meta.update(image=exposure.name, zero_point=zero_point, seed=seed)
    return ArtificialStars(bins, stars)


def check_request(field: object, count: object, options: dict[str, Any]) -> None:
    """Raise for what `artificial_stars` cannot do, before any work."""
    if not isinstance(field, PSFField):
        raise TypeError(
            f"artificial stars need the PSFField of one image, not {type(field).__name__}: "
            "choose one detector (--detector)"
        )
    if not isinstance(count, Integral) or int(count) < MIN_STARS_PER_BIN:
        raise ValueError(f"the count of stars must be at least {MIN_STARS_PER_BIN}, not {count!r}")
    if int(count) > limits.MAX_ARTIFICIAL_STARS:
        raise ValueError(
            f"{count:,} artificial stars are past the limit of {limits.MAX_ARTIFICIAL_STARS:,}"
        )
    for name in ("positions", "fixed_positions"):
        if options.get(name) is not None and options[name] is not False:
            option = f"{name}= (--{name.replace('_', '-')})"
            raise ValueError(f"artificial stars test the detection too: leave out {option}")


def _range(
    magnitudes: tuple[float, float] | None, catalogue: Table, zero_point: float
) -> tuple[float, float]:
    if magnitudes is None:
        if not len(catalogue):
            raise ValueError("the image shows no source to set the range by: give magnitudes=")
        limit = np.nanmedian(catalogue["flux_limit"].data)
        bright, faintest = zero_point - 2.5 * np.log10(limit * _FLUX_RANGE)
        return bright, faintest
    ends = np.sort(np.array([in_magnitudes(one, "magnitudes") for one in magnitudes], float))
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
    request: Request,
    rng: np.random.Generator,
) -> Exposure:
    """The exposure as it would be with these stars in it."""
    area, places = exposure.areas_at(xy), xy + request.corner
    flux = total_flux / (1 if area is None else area) / wings_of(field).total(*places.T)[0]
    given: Any = request.coordinates or {}
    coordinates = {name: float(value) for name, value in given.items()}
    shape = exposure.mask.shape
    light = render(
        field,
        (shape[0], shape[1]),
        xy,
        flux,
        coordinates=coordinates,
        sed=request.sed,
        origin=request.corner,
    )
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
