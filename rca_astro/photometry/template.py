"""The flux at given places that a template frame lacks, as of a supernova on its host.

About each place, whatever the two frames share is a fine lattice of point sources. Each frame sees
the lattice through its own PSF and on its own pixels, and only the image has the further source
(Holtzman et al. 2008). So nothing is resampled or convolved, either frame may be the sharper, and
the error holds the noise of both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..fitting.image import fit_image
from ..io.exposure import Exposure, read_exposure
from ..io.inputs import ImageSource
from ..messages import quiet
from ..numerics.neighbours import distance_to
from ..registration.look import Look
from ..registration.mapping import Mapping
from ..registration.matching import Anchor
from ..scene.flaws import PixelFlag
from ..scene.noise import variance
from ..scene.planes import cut, nearest_pixel
from ..scene.scene import Scene
from ..scene.source_table import Columns
from ..scene.stamps import draw
from .flags import SourceFlag
from .quality import describe

_FIT_RADIUS, _LATTICE_RADIUS = 2.5, 3.5  # in FWHM of the wider PSF
_LATTICE_STEP = 0.45  # in FWHM of the sharper: such nodes can stand for a star between them
_MAX_NODES_A_RADIUS = 20  # which keeps a fit under a second where the seeings differ greatly
_PSF_ERROR = 0.01  # of the light in a pixel, at least
_SCALE_STARS, _MIN_STARS = 40, 3  # the nearest clean stars, which give the ratio of the fluxes
_MIN_SNR = 15.0  # of such a star
_MISFIT_SIGMAS = 4.0


@dataclass(frozen=True)
class _Cutout:
    """A frame's usable pixels about a place, in its scene's units."""

    data: np.ndarray
    sigma: np.ndarray
    stars: np.ndarray  # (pixels, n) the light of unit sources
    bits: np.ndarray  # the flaws of all pixels within one FWHM

    @classmethod
    def of(cls, scene: Scene, points: np.ndarray, radius: float) -> _Cutout:
        """About the first of the `points`."""
        side, centre = 2 * int(radius + 1) + 1, nearest_pixel(points[:1, :2])
        offsets = np.arange(side) - side // 2 - (points[0, :2] - centre[0])[:, None]
        distance = np.hypot(offsets[0], offsets[1][:, None])
        bits = cut(scene.flaws.bits, centre, side, PixelFlag.MASKED)[0]
        good, noise = (bits == 0) & (distance < radius), scene.noise
        maps = scene.data, scene.sky_level, noise.sky_variance
        data, sky, sky_variance = (cut(one, centre, side)[0][good] for one in maps)
        # The sky's spline follows a galaxy, each frame's in its own way: only a level is removed.
        data = data - (np.min(sky) if good.any() else 0)
        total = variance(
            sky_variance, data, noise.inverse_gain, max(noise.psf_error.core, _PSF_ERROR)
        )
        centres, painter = np.repeat(centre, len(points), 0), scene.painter
        psfs = painter.psfs(points, np.zeros(len(points)))
        stars = draw(psfs, painter.factor, points[:, :2] - centres, (side, side))[:, 0]
        stars += painter.haloes(points[:, :2], centres, side)
        return cls(data, np.sqrt(total), stars[:, good].T, bits[distance < scene.settings.fwhm])


class Template:
    """An image and its template, each with its scene, and the mapping between them."""

    def __init__(self, scene: Scene, template: ImageSource | Exposure) -> None:
        exposure = read_exposure(template)
        with quiet():
            mapping = Anchor.first(Look.at(scene.exposure)).match(Look.at(exposure))
            if mapping is None:
                raise ValueError(
                    f"the stars of the template {exposure.name} do not match those of "
                    f"{scene.exposure.name}: check that both show the same field"
                )
            self.scene, self.other = scene, Scene(exposure)
            self.other.use_psf(fit_image(self.other, validate=False))
            self.other.search()
            self.other.polish(describe=describe)
        self.mapping = self._match_stars(mapping)

    def _match_stars(self, mapping: Mapping) -> Mapping:
        """Keep the stars that are clean in both frames, and give the mapping that fits them."""
        ours, theirs = (_clean_stars(one) for one in (self.scene, self.other))
        distance, row = KDTree(theirs[:, :2]).query(mapping.to_frame(ours[:, :2]))
        close = distance < self.other.settings.fwhm / 2
        if close.sum() < _MIN_STARS:
            raise ValueError(
                f"only {close.sum()} clean stars are in both the image and the template, and "
                f"{_MIN_STARS} are needed to put them on one scale"
            )
        ours, theirs = ours[close], theirs[row[close]]
        self._xy, self._ratios = ours[:, :2], theirs[:, 2] / ours[:, 2]
        self._errors = np.hypot(ours[:, 3], theirs[:, 3])
        error = np.hypot(ours[:, 4] * mapping.scale, theirs[:, 4])
        return mapping.corrected(ours[:, :2], theirs[:, :2], error)

    def _ratio(self, xy: np.ndarray) -> tuple[float, float]:
        """The template's flux for a unit of the image's near a place, and its relative error."""
        rows = np.argsort(distance_to(self._xy, xy[None]))[:_SCALE_STARS]
        ratios, error = self._ratios[rows], np.hypot(self._errors[rows], _PSF_ERROR / 3)
        pulls = (ratios / np.median(ratios) - 1) / error
        spread = max(1.48 * float(np.median(abs(pulls))), 1)
        weight = (abs(pulls) <= 3 * spread) / error**2
        return float(np.average(ratios, weights=weight)), spread / np.sqrt(weight.sum())

    def excess(self, point: np.ndarray) -> tuple[float, float, float, int]:
        """The flux that the template lacks at a point, its error, the reduced chi2 and flags."""
        scale, (ratio, ratio_error) = self.mapping.scale, self._ratio(point[:2])
        sharp, wide = sorted([self.scene.settings.fwhm, self.other.settings.fwhm / scale])
        wide = max(wide, 2.0)
        step = max(_LATTICE_STEP * sharp, _LATTICE_RADIUS * wide / _MAX_NODES_A_RADIUS)
        reach = int(_LATTICE_RADIUS * wide / step)
        nodes = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        nodes = point[:2] + step * np.r_[[[0, 0]], nodes[np.hypot(*nodes.T) <= reach]]
        radius, there = _FIT_RADIUS * wide, self.other.painter.points(self.mapping.to_frame(nodes))
        new = _Cutout.of(self.scene, np.r_[[point], self.scene.painter.points(nodes[1:])], radius)
        old = _Cutout.of(self.other, there, radius * scale)
        bits = np.r_[new.bits, old.bits]
        flags = int(SourceFlag.PARTIAL) * bool(bits.any())
        flags |= int(SourceFlag.SATURATED) * bool((bits & PixelFlag.SATURATED).any())
        if new.bits.all() or old.bits.all():
            return np.nan, np.nan, np.nan, flags | SourceFlag.NO_FLUX | SourceFlag.NO_ERRORS

        # The columns: the new source, the ratio's error, each frame's level, and the lattice
        count, data, sigma = len(new.data), np.r_[new.data, old.data], np.r_[new.sigma, old.sigma]
        design = np.zeros((len(data), 3 + len(nodes)))
        design[:count, 0], design[count:, 1] = new.stars[:, 0], old.data
        design[:count, 2] = design[count:, 3] = 1
        design[:, 4:] = np.r_[new.stars, ratio * old.stars][:, 1:]
        design /= sigma[:, None]
        # Any node may hold as much as the template's brightest star here would.
        most = (abs(old.data).max() + old.sigma.max()) / old.stars.max() / ratio
        prior = np.r_[0, ratio_error**-2, 0, 1e-6, np.full(len(nodes) - 1, most**-2)]
        inverse = linalg.inv(design.T @ design + np.diag(prior))
        amounts = inverse @ (design.T @ (data / sigma))
        freedom = max(len(data) - np.sum(1 - inverse.diagonal() * prior), 1)
        chi2 = np.sum((data / sigma - design @ amounts) ** 2) / freedom
        flags |= int(SourceFlag.BAD_FIT) * bool(chi2 > 1 + _MISFIT_SIGMAS * np.sqrt(2 / freedom))
        flags |= int(SourceFlag.NEGATIVE) * bool(amounts[0] <= 0)
        return amounts[0], np.sqrt(inverse[0, 0] * max(chi2, 1)), chi2, flags


def _clean_stars(scene: Scene) -> np.ndarray:
    """(n, 5) x, y, flux, its relative error, and the error of the place."""
    found = scene.found
    found = {
        name: one[(found["flags"] == 0) & (found["snr"] > _MIN_SNR)] for name, one in found.items()
    }
    error = scene.settings.fwhm / found["snr"]
    return np.c_[found["points"][:, :2], found["flux"], found["flux_err"] / found["flux"], error]


def subtract_template(scene: Scene, rows: Columns, template: ImageSource | Exposure) -> None:
    """Change the `rows` of a fitted scene's listed sources to what the `template` lacks of them."""
    pair = Template(scene, template)
    listed = scene.found["listed"]
    points = dict(zip(listed, scene.found["points"], strict=True))
    names = "flux_fit", "flux_err", "reduced_chi2", "flags"
    for row, number in enumerate(rows["listed"]):
        for name, value in zip(names, pair.excess(points[number]), strict=True):
            rows[name][row] = value
    rows["snr"] = rows["flux_fit"] / rows["flux_err"]
