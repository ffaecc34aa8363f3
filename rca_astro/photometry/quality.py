"""The fitted sources of a scene as rows: their errors, the quality of each fit, and the flags."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..conventions import FWHM_PER_SIGMA
from ..numerics.neighbours import is_near
from ..scene.flaws import PixelFlag
from ..scene.galaxies import NUCLEUS
from ..scene.noise import variance
from ..scene.patch import Patch
from ..scene.planes import Plane, middle, nearest_pixel, pick, values_at
from ..scene.profiles import E1, LOG_RADIUS
from ..scene.shapes import Shapes, shapes
from ..scene.source_table import Columns
from .flags import SourceFlag

_FLAG_SIGMAS = 4.0  # sigmas, from which a misfit or a shape is flagged
_MAX_MISFIT = 0.03  # of a star's light in a pixel: a misfit that leaves its flux usable
_MAX_NEIGHBOUR_SHARE = 0.8  # of the light: under more, a source may be the error of others' wings
_BLEND_RADIUS = 0.8  # in FWHM: a neighbour this near trades flux with a star, however faint it is
_HIDDEN_SNR = 5.0  # a companion of up to so many times a flux's error can hide in the star's core
_DENSITY_RADIUS = 8.0  # in FWHM: the radius within which the density of sources is counted
#: Of the PSF's variance. A flux is off by about half as much.
_MAX_WIDENING, _MAX_NARROWING = 0.1, 0.15
# The accuracy of wings: close to a saturated core, and further out in the halo.
_MEASURED_WINGS, _GUESSED_WINGS = (0.02, 0.05), (0.06, 0.4)
# Pixels, times the PSF's amplitude at the corner of the pixels' band, where stars alias: one frame
# cannot quite tell a PSF's shape from a shift that follows the pixel phase.
_PHASE_ERROR = 0.06
_SPIKE_CONTRAST = 300  # a star's flux over that of a piece of its spike, at least
_SPIKE_LEVEL = 0.35  # of a source's own peak, that a spike keeps on both sides of it
_BRIGHT_SNR = 20.0  # signal-to-noise ratio from which a star's own photons may matter
_BRIGHT_SHARE = 0.25  # of those stars: the brightest, in which they matter most
_MIN_CHI2 = 0.1  # the faintest stars' reduced chi-square: less is from a simulation without noise
_MIN_STARS = 10  # for a median that no few galaxies or doubles can move
_VARIANCE_TOLERANCE = 2.0  # a factor: the errors are then wrong by 40%


def describe(patch: Patch) -> Columns:
    """One row for each source of a fitted patch, in the scene's units."""
    sources, settings = patch.sources, patch.settings
    errors = patch.errors(28 if settings.fixed else 14)
    errors[~patch.free, 1:] = np.nan
    found = shapes(patch)
    rows = _residuals(patch)
    saturated = np.asarray(patch.saturated.cut(sources.centres, settings.box).any((1, 2)))
    of_core = _size_error(patch) * _flux_per_size(patch) * sources.flux
    of_wings, of_haloes = _wing_errors(patch, saturated)
    of_phase = _PHASE_ERROR * np.exp(-((np.pi * settings.fwhm / FWHM_PER_SIGMA) ** 2))
    # The errors that scale with the flux have no bearing on whether a source is there.
    hidden = _confusion(patch, errors[:, 0])
    chance = np.linalg.norm([errors[:, 0], of_haloes, hidden], axis=0)
    # Such companions pull the centre towards them, and their rms offset is half the blend's radius.
    of_blends = _BLEND_RADIUS / 2 * settings.fwhm * hidden / abs(sources.flux).clip(1e-9)
    of_place = np.hypot(of_phase, of_blends)
    rows |= {
        "x_err": np.hypot(errors[:, 1], of_place),
        "y_err": np.hypot(errors[:, 2], of_place),
        "flux_err": np.linalg.norm([chance, of_core, of_wings], axis=0),
        "snr": patch.significance(chance),
        "faint_flux_err": _faint_flux_error(patch),
        "saturated": saturated,
        "sky": patch.at(patch.sky_level).astype(float),
        "sharpness": -found.size,
        "roundness": abs(found.stretch),
    }
    rows["flags"] = _flags(patch, rows, found)
    wide = _galaxy_rows(patch)
    blank = np.full(len(patch.galaxies), np.nan)
    return {name: np.r_[values, wide.get(name, blank)] for name, values in rows.items()}


def _galaxy_rows(patch: Patch) -> Columns:
    """The same for the galaxies, as far as it applies to them. They are judged by their cores."""
    galaxies, settings, noise = patch.galaxies, patch.settings, patch.noise
    xy, flux, (relative, x_err, y_err) = galaxies.points[:, :2], galaxies.flux, galaxies.errors.T
    index = patch.light.index(nearest_pixel(xy), settings.box)
    good, residual, light = (
        patch.good.flat[index],
        patch.residual_at(index),
        patch.light.flat[index],
    )
    pixels = good.sum((1, 2))
    expected = variance(pick(noise.sky_variance, index), light, noise.photons(index), 0)
    chi2 = np.sum(residual**2 * good / expected, (1, 2)) / np.maximum(pixels - 3, 1)
    # A disc's second moment along one axis is about the square of its half-light radius.
    size = (np.exp(galaxies.profiles[:, LOG_RADIUS]) * FWHM_PER_SIGMA / settings.fwhm) ** 2
    own = np.sum(patch.extended.flat[index] * good, (1, 2)) / np.sum(light * good + 1e-30, (1, 2))
    return {
        "qfit": np.sum(abs(residual) * good, (1, 2)) / flux,
        "reduced_chi2": chi2,
        "floored_chi2": chi2,
        "neighbour_share": (1 - own).clip(0, 1),
        "n_pixels_fit": pixels,
        "x_err": x_err,
        "y_err": y_err,
        "flux_err": relative * flux,
        "snr": galaxies.snr,
        "faint_flux_err": np.sqrt(values_at(patch.flux_variance, xy) / patch.sky.response)
        / np.linalg.norm(patch.painter.centred(xy, settings.box), axis=(1, 2)),
        "saturated": patch.saturated.flat[index].any((1, 2)),
        "sky": values_at(patch.sky_level, xy).astype(float),
        "sharpness": -size,
        "roundness": size * np.hypot(*galaxies.profiles[:, E1 : E1 + 2].T),
        "flags": int(SourceFlag.EXTENDED) + int(SourceFlag.PARTIAL) * (pixels < settings.box**2),
    }


def error_doubts(rows: Columns, name: str) -> list[str]:
    """What to warn of if the bright stars' residuals belie their errors."""
    single = rows["flags"] & ~int(SourceFlag.BAD_FIT) == 0
    bright = np.count_nonzero(rows["snr"][single] > _BRIGHT_SNR)
    if bright < _MIN_STARS:
        return []
    count = max(int(_BRIGHT_SHARE * bright), _MIN_STARS)
    order = np.flatnonzero(single)[np.argsort(rows["flux_fit"][single])]
    # Each way, the measure that errs towards silence
    least, most = (np.median(rows[key][order[-count:]]) for key in ("floored_chi2", "reduced_chi2"))
    is_noisy = np.median(rows["reduced_chi2"][order[:count]]) > _MIN_CHI2
    if least > _VARIANCE_TOLERANCE:
        ratio, fault = least, "small: check that the gain is not too high, and the PSF this image's"
    elif most < 1 / _VARIANCE_TOLERANCE and is_noisy:
        ratio, fault = most, "large: check that the gain is not too low, nor the noise map too high"
    else:
        return []
    return [
        f"{name}: the {count} brightest stars leave {ratio:.2g} times the expected variance, so "
        f"their errors are probably too {fault}"
    ]


def _size_error(patch: Patch) -> np.ndarray:
    """The model's own error in dR^2/R^2 at each source."""
    field, sources = patch.painter.field, patch.sources
    if field.shape_errors is None:
        return np.zeros(len(sources))
    return field.uncertainty(**patch.painter.arguments(sources.points))["size"]


def _wing_errors(patch: Patch, saturated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors of a flux from its own wings, if half its light is lost, and from others'."""
    sources, wings, lost = patch.sources, patch.painter.wings, np.zeros(len(saturated))
    measured = wings.measured_radius > 0
    own, others = _MEASURED_WINGS if measured else _GUESSED_WINGS
    lost[saturated] = patch.lost_light(np.flatnonzero(saturated))
    cores = middle(sources.stamps, patch.settings.box)
    under = patch.at(patch.haloes.image) / np.sum(cores**2, (1, 2))
    return own * (2 * lost - 1).clip(0) ** 2 * sources.flux, others * under


def _faint_flux_error(patch: Patch) -> np.ndarray:
    """The error that the flux of a very faint star would have at each source's place."""
    cores = middle(patch.sources.stamps, patch.settings.box)
    return np.sqrt(patch.at(patch.flux_variance) / np.sum(cores**2, (1, 2)) / patch.sky.response)


def _confusion(patch: Patch, flux_error: np.ndarray) -> np.ndarray:
    """The flux that each source is expected to hold of companions too close to be found.

    They are taken to be as dense as the sources that were detected around it.
    """
    sources, settings = patch.sources, patch.settings
    detected = sources.flux * (sources.listed < 0)
    most = np.minimum(_HIDDEN_SNR * flux_error, abs(sources.flux) / 3)
    radius = _DENSITY_RADIUS * settings.fwhm
    first, second = KDTree(sources.xy).query_pairs(radius, output_type="ndarray").T
    own, other = np.r_[first, second], np.r_[second, first]
    around = np.bincount(own, np.minimum(detected[other], most[own]), len(sources))
    return around * (_BLEND_RADIUS / _DENSITY_RADIUS) ** 2


def _residuals(patch: Patch) -> Columns:
    """What each source's box shows: photutils' measures, the neighbours' light, and a misfit."""
    sources, settings, noise = patch.sources, patch.settings, patch.noise
    count, light = len(sources), patch.light.image
    names = "qfit", "reduced_chi2", "floored_chi2", "neighbour_share", "misfit"
    rows = {name: np.full(count, np.nan) for name in names}
    rows |= {name: np.zeros(count, int) for name in ("n_pixels_fit", "inside")}
    lost = patch.saturated.cut(sources.centres, settings.box).any((1, 2))
    for one in patch.boxes(np.arange(count), np.where(lost, sources.box, settings.box)):
        good, residual = patch.good.flat.take(one.index), patch.residual_at(one.index)
        flux, pixels = sources.flux[one.rows], good.sum((1, 2))
        star = one.directions[:, 0].clip(0) * good
        own = np.sum(star**2, (1, 2)) * flux
        others = (np.sum(star * patch.light.flat.take(one.index), (1, 2)) - own).clip(0)
        freedom = np.maximum(pixels - 1 - 2 * patch.free[one.rows], 1)
        terms = (
            pick(noise.sky_variance, one.index),
            pick(light, one.index),
            noise.photons(one.index),
        )
        plain = good / variance(*terms, 0)
        in_wings = patch.wing_variance.flat.take(one.index)
        floored = good / (variance(*terms, noise.psf_error.core) + in_wings)
        lenient = patch.precision(one.index, 2, _MAX_MISFIT)
        chi2, floored_chi2, misfit = (
            np.sum(residual**2 * weight, (1, 2)) / freedom for weight in (plain, floored, lenient)
        )
        values = {
            "qfit": np.sum(abs(residual) * good, (1, 2)) / np.where(flux == 0, np.nan, flux),
            "reduced_chi2": chi2,
            "floored_chi2": floored_chi2,  # allows for the PSF's accuracy, as the errors do
            "misfit": (np.cbrt(misfit) - 1) / np.sqrt(2 / (9 * freedom)),  # Wilson and Hilferty
            "neighbour_share": others / np.maximum(others + abs(own), 1e-30),
            "n_pixels_fit": pixels,
            "inside": np.sum(one.index < light.size, (1, 2)),
        }
        for name, value in values.items():
            rows[name][one.rows] = value
    return rows


def _flux_per_size(patch: Patch) -> np.ndarray:
    """The relative change of each fitted flux with the PSF's size, dR^2/R^2."""
    sources, side = patch.sources, patch.settings.wide_box
    star, (along, down) = middle(sources.stamps, side), np.moveaxis(sources.slopes, 1, 0)
    dx, dy = np.arange(side) - side // 2 - (sources.xy - sources.centres).T[..., None]
    widening = (dx[:, None] * along + dy[:, :, None] * down) / 2 - star
    weighted = star * patch.weight.cut(sources.centres, side)
    change = np.sum(weighted * widening, (1, 2)) / (np.sum(weighted * star, (1, 2)) + 1e-30)
    return abs(change).clip(max=0.5)


def _on_spike(patch: Patch) -> np.ndarray:
    """Sources on a ridge of light that points at a far brighter star."""
    sources, fwhm = patch.sources, patch.settings.fwhm
    flux, result = sources.flux.clip(0), np.zeros(len(sources), bool)
    bright = np.argsort(-flux)[:30]
    offsets = (sources.xy @ [1, 1j])[:, None] - sources.xy[bright] @ [1, 1j]
    distance = abs(offsets) / fwhm
    # A spike holds about a per cent of the light, and fades as the square of the distance.
    strength = flux[bright] / np.maximum(_SPIKE_CONTRAST, 3 * distance**2) * (distance > 2)
    rows = np.flatnonzero((strength.max(1, initial=0) > flux) & (flux > 0))
    if not rows.size:
        return result
    outwards = offsets[rows, strength[rows].argmax(1)]
    outwards /= abs(outwards)
    # Each ridge against its two flanks: at the source, and one and two steps either way.
    steps = 1.25 * fwhm * (np.arange(-2, 3)[:, None] + 1j * np.arange(-1, 2))
    places = (sources.xy[rows] @ [1, 1j])[:, None, None] + outwards[:, None, None] * steps
    pixels = nearest_pixel(np.c_[places.real.ravel(), places.imag.ravel()])
    index = patch.light.index(pixels, int(fwhm) | 1)
    values = patch.starlight.flat.take(index) * patch.good.flat.take(index)
    values = values.mean((1, 2)).reshape(places.shape)
    ridge = values[..., 1] - values[..., [0, 2]].mean(2)
    sides = np.minimum(ridge[:, :2].mean(1), ridge[:, 3:].mean(1))
    result[rows] = (ridge[:, 2] > 0) & (sides > _SPIKE_LEVEL * ridge[:, 2])
    return result


def _partial(patch: Patch) -> np.ndarray:
    """Boxes that lack pixels. A hot pixel that the fit has masked counts only in the core."""
    sources, side = patch.sources, patch.settings.box
    given = Plane(patch.flaws.marked(PixelFlag.MASKED | PixelFlag.SATURATED), True).cut(
        sources.centres, side
    )
    hidden = middle(sources.stamps, side) * ~patch.good.cut(sources.centres, side)
    return given.any((1, 2)) | (hidden.sum((1, 2)) > _MAX_MISFIT)


def _flags(patch: Patch, rows: Columns, found: Shapes) -> np.ndarray:
    sources, settings = patch.sources, patch.settings
    pixels, inside, misfit = (
        rows["n_pixels_fit"],
        *map(rows.pop, ("inside", "misfit")),
    )
    moved = abs(sources.xy - sources.start).max(1, initial=0)
    nearest = KDTree(sources.xy).query(sources.xy, [2])[0][:, 0]
    whole = ~rows["saturated"]  # a shape needs the core
    is_nucleus = is_near(sources.xy, patch.galaxies.points[:, :2], NUCLEUS * settings.fwhm)
    causes = {
        SourceFlag.PARTIAL: _partial(patch),
        SourceFlag.NEGATIVE: sources.flux <= 0,
        SourceFlag.UNCONVERGED: ~sources.settled,
        SourceFlag.AT_BOUND: (sources.listed >= 0) & (moved > 0.999 * settings.reach),
        SourceFlag.NO_OVERLAP: inside == 0,
        SourceFlag.MASKED: (inside > 0) & (pixels == 0),
        SourceFlag.TOO_FEW_PIXELS: (pixels > 0) & (pixels < 1 + 2 * patch.free),
        SourceFlag.BAD_FIT: misfit > _FLAG_SIGMAS,
        SourceFlag.BLEND: (rows["neighbour_share"] > _MAX_NEIGHBOUR_SHARE)
        | (nearest < _BLEND_RADIUS * settings.fwhm),
        SourceFlag.SATURATED: rows["saturated"],
        SourceFlag.SPIKE: _on_spike(patch)
        | whole & (-found.narrowest > np.maximum(_FLAG_SIGMAS * found.error, _MAX_NARROWING)),
        SourceFlag.EXTENDED: is_nucleus
        | whole & (found.size > np.maximum(_FLAG_SIGMAS * found.size_error, _MAX_WIDENING)),
    }
    return np.sum([int(flag) * marked for flag, marked in causes.items()], 0)
