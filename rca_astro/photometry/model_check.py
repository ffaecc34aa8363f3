"""Whether a model is this frame's PSF, by the frame's brightest stars; and one that is."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std
from scipy.spatial import KDTree

from ..exceptions import RCAWarning
from ..fitting.image import fit_image
from ..io.exposure import Exposure
from ..io.images.samples import Samples
from ..messages import quiet
from ..model.field import PSFField
from ..numerics.neighbours import close_pairs
from ..scene.planes import nearest_pixel, values_at
from ..scene.scene import Scene

_MIN_STARS, _MAX_STARS = 3, 150
_MIN_REFIT_STARS = 5  # fewer could all be galaxies
_NEAREST = 7  # stars, whose median is the misfit at a place
_CORE, _APERTURE = 1.25, 2.0  # radii in FWHM: of the fit, and of the sum that tests it
#: Of a flux: less is within what any model leaves; or, among a few stars, what blends do.
_MIN_MISFIT = 0.01, 0.04
_SIGMAS = 4.0
_MAX_LOPSIDED = 0.1  # of a star's peak, in the rms about it
_MEDIAN_ERROR = 1.25  # of a median, over that of a mean
#: A change of elongation moves a flux far less than one of size, but makes stars look double.
_FLUX_PER_STRETCH = 0.3
_SAME_FWHM = 0.03  # a new fit that is this near the model bears it out


@dataclass(frozen=True)
class Misfit:
    """How far a model is from the stars at (n, 2) `xy`, as shares of their fluxes."""

    xy: np.ndarray
    values: np.ndarray  # (n, 3): the light that the fit leaves, and the two parts of the stretch
    noise: float  # the typical error of the first, from the sky alone

    def at(self, xy: np.ndarray) -> np.ndarray:
        """The relative error of a flux at each place; 0 where the stars show none."""
        count, tree = len(self.xy), KDTree(self.xy)
        nearest = tree.query(self.xy, [2])[1][:, 0]
        scatter = _MEDIAN_ERROR * mad_std(self.values - self.values[nearest], 0) / np.sqrt(2)
        scatter = np.maximum(scatter, _MEDIAN_ERROR * mad_std(self.values, 0) / 2)
        scatter = np.maximum(scatter, _MEDIAN_ERROR * self.noise)
        some = min(_NEAREST, count)
        local = np.median(self.values[tree.query(np.nan_to_num(xy), some)[1]], 1)
        common = np.median(self.values, 0)
        common *= abs(common) > _SIGMAS * scatter / np.sqrt(count)
        found = np.where(abs(local - common) > _SIGMAS * scatter / np.sqrt(some), local, common)
        error = np.maximum(abs(found[:, 0]), np.hypot(*found[:, 1:].T))
        return np.where(error > _MIN_MISFIT[count < _MIN_REFIT_STARS], error, 0)

    @property
    def typical(self) -> float:
        """The error that a quarter of the stars exceed."""
        return float(np.quantile(self.at(self.xy), 0.75))


def _misfit(scene: Scene) -> Misfit | None:
    """Fit the brightest unsaturated peaks one by one, in a scene that has no sources yet."""
    exposure, painter, fwhm = scene.exposure, scene.painter, scene.settings.fwhm
    bad = exposure.mask if exposure.saturated is None else exposure.mask | exposure.saturated
    xy = np.transpose(Samples(exposure.data, bad).peaks[::-1]).astype(float)
    heights = values_at(scene.data, xy) - values_at(scene.sky_level, xy)
    order = np.argsort(-heights)[: 10 * _MAX_STARS]
    lesser = close_pairs(xy[order], heights[order], 2 * _APERTURE * fwhm)[0]
    xy = xy[np.delete(order, lesser)[:_MAX_STARS]]
    if len(xy) < _MIN_STARS:
        return None
    outer = np.sqrt(2) * _APERTURE * fwhm  # an annulus of equal area has as many neighbours
    side, centres = 2 * int(outer + 1) + 1, nearest_pixel(xy)
    stamps = scene.stamps(xy, side)
    data, good = stamps.data / scene.scale, ~stamps.mask
    steps = np.arange(side) - side // 2
    radius = np.hypot(steps, steps[:, None]) / fwhm
    core, ring = good & (radius < _CORE + 0.5 / fwhm), good & (radius >= _APERTURE)
    ring &= radius < outer / fwhm

    flux, level = np.sum(data * core, (1, 2)).clip(1), np.zeros((len(xy), 1, 1))
    for _ in range(5):
        star = painter.stamps(painter.points(xy), flux, centres, side)
        down, along = np.gradient(star, axis=(1, 2))
        design = (np.stack([star, -along, -down], 1) * core[:, None]).reshape(len(xy), 3, -1)
        left = (data - star - level).reshape(len(xy), -1, 1)
        step = (np.linalg.pinv((design @ design.mT).astype(float)) @ (design @ left))[..., 0]
        flux = flux * (1 + step[:, 0].clip(-0.5, 1))
        xy = (xy + (0.8 * step[:, 1:]).clip(-1, 1)).clip(centres - fwhm / 2, centres + fwhm / 2)
        left = data - star * (1 + step[:, :1, None])
        level = (np.sum(left * ring, (1, 2)) / ring.sum((1, 2)).clip(1))[:, None, None]

    left = (left - level) * good
    dx, dy = (steps - (xy - centres).T[..., None]) / fwhm
    place = dx[:, None] + 1j * dy[:, :, None]
    window = np.exp(-2 * abs(place) ** 2) * place**2
    stretch = np.sum(left * window, (1, 2)) / np.sum(star * abs(window), (1, 2))
    stretch *= _FLUX_PER_STRETCH
    values = np.c_[np.sum(left * (radius < _APERTURE), (1, 2)) / flux, stretch.real, stretch.imag]
    # Half a turn leaves a star as it is, however wide; but not a blend, or a knot in a nebula.
    lopsided = (data - data[:, ::-1, ::-1]) * (ring & ring[:, ::-1, ::-1])
    lopsided = np.sqrt(np.sum(lopsided**2, (1, 2)) / ring.sum((1, 2)).clip(1))
    values[lopsided > _MAX_LOPSIDED * (data - level)[:, side // 2, side // 2]] = np.nan
    whole = (good | (radius > 1)).all((1, 2)) & np.isfinite(values).all(1)
    if whole.sum() < _MIN_STARS:
        return None
    noise = np.sqrt(2 * np.sum((stamps.error / scene.scale) ** 2 * ring, (1, 2))) / flux
    return Misfit(xy[whole], values[whole], float(np.median(noise[whole])))


def _refitted(exposure: Exposure) -> PSFField | None:
    try:
        with quiet():  # its verdict is told by the caller
            return fit_image(exposure)
    except ValueError:  # no usable star
        return None


def _verdict(field: PSFField) -> str:
    return str(field.meta.get("validation", {}).get("verdict", "untested"))


def check_model(
    scene: Scene, field: PSFField, origin: np.ndarray, may_refit: bool
) -> tuple[PSFField, Misfit | None]:
    """The model to measure with, which is `field` unless a new fit is better; and its misfit.

    `origin` is the place of the exposure's first pixel in the image that `field` is of.
    """
    exposure, is_poor = scene.exposure, _verdict(field) == "poor"
    if field.meta.get("stars", {}).get("checksum") == exposure.checksum and not is_poor:
        return field, None  # its own fit has tested it on these pixels
    scene.forget_sources()
    scene.use_psf(field, origin=origin)
    misfit, fwhm = _misfit(scene), scene.settings.fwhm
    model = "the model, whose verdict is poor," if is_poor else "the model"
    if misfit is None or not misfit.typical:
        if is_poor:
            _warn(exposure, f"{model} is used: see its report before you trust the fluxes")
        return field, misfit
    fault = f"{model} misses the bright stars by {misfit.typical:.0%} of their light"
    may_refit &= len(misfit.xy) >= _MIN_REFIT_STARS
    if may_refit and (own := _refitted(exposure)) is not None:
        scene.use_psf(own)
        left = _misfit(scene)
        if left is not None and left.typical < misfit.typical / 2:
            _warn(
                exposure,
                f"{fault}, so the PSF is fitted anew (verdict: {_verdict(own)}); refit=False "
                "(--no-refit) keeps the model",
            )
            return own, left
        if abs(scene.settings.fwhm / fwhm - 1) < _SAME_FWHM and _verdict(own) != "poor":
            return field, None  # the bright sources are galaxies, or blends
    _warn(exposure, f"{fault}: the errors allow for that, and the worst rows are flagged")
    return field, misfit


def _warn(exposure: Exposure, clause: str) -> None:
    warnings.warn(f"{exposure.name}: {clause}", RCAWarning, stacklevel=5)
