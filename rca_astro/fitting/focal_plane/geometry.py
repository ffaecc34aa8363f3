"""Where each detector lies in the focal plane, and the way from its pixels to there and back."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...conventions import DETECTOR
from ...exceptions import RCAWarning
from ...io.fits_file import lenient, text
from ...model.field import PSFField
from ...model.wavefront import Wavefront
from ...names import list_names, match_name
from ...numerics.pupil import FOCUS, cell_centres, zernikes
from ...numerics.weightmap import WeightMap, bumps
from .detectors import Detector

_MAX_SKEW = 0.15  # what a quarter turn or a flip may leave of a detector's rotation and scale
_PUPIL_SAMPLES = 48  # across the pupil: enough to tell every Zernike term from the others


@dataclass(frozen=True)
class Placement:
    """``plane = matrix @ pixel + shift``, in whole pixels so that sub-pixel phases are kept."""

    matrix: np.ndarray  # (2, 2): a flip, a quarter turn, both or neither
    shift: np.ndarray  # (2,)

    @property
    def turned(self) -> bool:
        """Whether the detector's axes differ from the plane's."""
        return not np.array_equal(self.matrix, np.eye(2))

    def inverse(self) -> Placement:
        """The way from the plane to the detector."""
        return Placement(self.matrix.T, -self.matrix.T @ self.shift)

    def points(self, xy: np.ndarray) -> np.ndarray:
        """Move (n, 2) positions."""
        return xy @ self.matrix.T + self.shift

    def images(self, images: np.ndarray) -> np.ndarray:
        """Turn (..., ny, nx) images about their middle."""
        along_x, along_y = self.matrix.sum(1).astype(int)
        return (images if self.matrix[0, 0] else images.mT)[..., ::along_y, ::along_x]

    def functions(self, functions: WeightMap) -> WeightMap:
        """The same functions, of moved positions."""
        centres, sharpness, bounds = map(
            np.array, (functions.centres, functions.sharpness, functions.bounds)
        )
        order = np.abs(self.matrix).argmax(1)
        centres[:, :2] = self.points(centres[:, :2])
        sharpness[:, :2] = sharpness[:, order]
        bounds[:, :2] = np.sort(bounds[:, order] * self.matrix.sum(1) + self.shift, 0)
        return WeightMap(centres, sharpness, functions.coefficients, bounds)


def _at_label(functions: WeightMap, axis: int, label: int) -> WeightMap:
    """The functions of the other axes that are left when one axis is held at `label`."""
    held = np.clip([[label]], *functions.bounds[:, axis])
    share = bumps(held, functions.centres[:, [axis]], functions.sharpness[:, [axis]])[0]
    keep = share > 1e-15  # the other detectors' steps
    return WeightMap(
        np.delete(functions.centres[keep], axis, 1),
        np.delete(functions.sharpness[keep], axis, 1),
        functions.coefficients[keep] * share[keep, None],
        np.delete(functions.bounds, axis, 1),
    )


def _turned_zernikes(wavefront: Wavefront, back: Placement) -> np.ndarray:
    """The matrix that takes Zernike coefficients to those of the same wavefront on other axes."""
    x, y = np.meshgrid(*[cell_centres(_PUPIL_SAMPLES)] * 2)
    terms = zernikes(wavefront.noll[-1], x, y, wavefront.obscuration)[FOCUS - 1 :]
    inside = np.hypot(x, y) < 1
    return np.linalg.lstsq(terms[:, inside].T, back.images(terms)[:, inside].T)[0].T


def detector_field(
    joint: PSFField, label: int, placement: Placement, box: np.ndarray | None = None
) -> PSFField:
    """One detector's part of a field over the whole plane, in its own pixels.

    Fine structure is kept only for its `box`: the lowest and the highest (x, y) of those.
    """
    axis, back = 2 + list(joint.coordinates).index(DETECTOR), placement.inverse()
    coordinates = {name: value for name, value in joint.coordinates.items() if name != DETECTOR}

    def own(functions: WeightMap) -> WeightMap:
        functions = back.functions(_at_label(functions, axis, label))
        return functions if box is None else functions.near(box)

    def own_errors(functions: WeightMap, modes: int = 1) -> WeightMap:
        """A quarter turn or a flip changes the sign of e1, e2 or both."""
        signs = [1, 1 if back.matrix[0, 0] else -1, np.prod(back.matrix.sum(1))]
        draws = functions.coefficients.shape[1] // (3 * modes)
        return own(functions).mixed(np.diag(np.tile(np.repeat(signs, draws), modes)))

    spectra, wavefront = joint.spectra, joint.wavefront
    if spectra is not None:
        errors = spectra.shape_errors and own_errors(spectra.shape_errors, len(spectra.tensor))
        spectra = replace(spectra, tensor=back.images(spectra.tensor), shape_errors=errors)
    brightness = joint.brightness
    if brightness is not None:
        brightness = replace(brightness, components=back.images(brightness.components))
    if wavefront is not None:
        mixing = _turned_zernikes(wavefront, back)
        wavefront = replace(
            wavefront,
            zernikes=own(wavefront.zernikes).mixed(mixing),
            errors=np.sqrt(wavefront.errors**2 @ mixing**2),
            pupil=back.images(wavefront.pupil),
            defaults=coordinates,
        )
    return PSFField(
        back.images(joint.components),
        own(joint.weight_map),
        joint.oversampling,
        coordinates=coordinates,
        shape_errors=joint.shape_errors and own_errors(joint.shape_errors),
        brightness=brightness,
        spectra=spectra,
        wavefront=wavefront,
        meta=joint.meta,
    )


def place(detectors: list[Detector], offsets: Mapping[str, Any] | None) -> list[Placement]:
    """Each detector's placement: from `offsets`, or else the WCSs, or else the DETSEC cards."""
    if offsets is not None:
        return [_from_offset(offsets, one.name) for one in detectors]
    if len(detectors) == 1:
        return [Placement(np.eye(2), np.zeros(2))]
    choices = []
    if all(one.wcs is not None and one.shape for one in detectors):
        choices.append(_from_wcs(detectors))
    if all(sections := [_from_section(one) for one in detectors]):
        choices.append([section for section in sections if section])
    if not choices:
        lacking = [one.name for one in detectors if one.wcs is None or not one.shape]
        raise ValueError(
            f"nothing says where {list_names(lacking)} lie in the focal plane (no WCS or DETSEC): "
            "give offsets={name: (x, y)}, or fit each alone with independent=True (--independent)"
        )
    for placements in choices:
        if not _overlap(detectors, placements):
            return placements
    warnings.warn(
        "the headers put detectors on top of one another, so their PSFs are taken to vary alike; "
        "if that is wrong, give offsets= or use independent=True (--independent)",
        RCAWarning,
        stacklevel=3,
    )
    return choices[0]


def _from_offset(offsets: Mapping[str, Any], name: str) -> Placement:
    if not isinstance(offsets, Mapping):
        raise TypeError("offsets must map each detector's name to the (x, y) of its first pixel")
    given = {str(key): value for key, value in offsets.items()}
    key = match_name(name, list(given))
    if key is None:
        raise ValueError(f"offsets has no detector {name!r}, only {list_names(list(given))}")
    shift = np.asarray(given[key], float)
    if shift.shape != (2,) or not np.isfinite(shift).all():
        raise ValueError(f"the offset of {name!r} must be (x, y) in pixels, not {given[key]!r}")
    return Placement(np.eye(2), np.round(shift))


def _from_section(detector: Detector) -> Placement | None:
    ends = np.array(re.findall(r"\d+", text(detector.header, "DETSEC")), float)
    if ends.size != 4 or not detector.shape:
        return None
    first, last = ends.reshape(2, 2).T
    # DETSEC counts unbinned pixels, and the image may have overscan besides.
    binning = np.maximum(np.round((np.abs(last - first) + 1) / detector.shape[::-1]), 1)
    return Placement(np.diag(np.where(last < first, -1.0, 1.0)), np.round((first - 1) / binning))


def _middle(detector: Detector) -> np.ndarray:
    return (np.array(detector.shape[::-1]) - 1) / 2


def _from_wcs(detectors: list[Detector]) -> list[Placement]:
    with lenient():
        probes = [_middle(one) + np.array([[0, 0], [1, 0], [0, 1]]) for one in detectors]
        rays = np.array(
            [
                one.wcs.pixel_to_world(*at.T).icrs.cartesian.xyz.value.T
                for one, at in zip(detectors, probes, strict=True)
            ]
        )
    # Project on the plane that touches the sky amid the detectors, in the first one's pixels.
    axis = rays[:, 0].mean(0)
    flat = rays / (rays @ axis)[..., None]
    at = (flat - flat[0, 0]) @ np.linalg.pinv(flat[0, 1:] - flat[0, 0]) + _middle(detectors[0])
    placements = []
    for one, points in zip(detectors, at, strict=True):
        jacobian = (points[1:] - points[0]).T
        matrix = np.round(jacobian) + 0.0
        square = np.array_equal(matrix @ matrix.T, np.eye(2))
        if not square or np.abs(jacobian - matrix).max() > _MAX_SKEW:
            raise ValueError(
                f"the pixels of {one.name!r} differ in size or angle from those of "
                f"{detectors[0].name!r}, so they cannot share components: fit each alone with "
                "independent=True (--independent), or choose some with detectors="
            )
        placements.append(Placement(matrix, np.round(points[0] - matrix @ _middle(one))))
    return placements


def _overlap(detectors: list[Detector], placements: list[Placement]) -> bool:
    """Whether the middles of two detectors are closer than a quarter of a side."""
    middles = np.array(
        [place.points(_middle(one)) for one, place in zip(detectors, placements, strict=True)]
    )
    apart = np.abs(middles[:, None] - middles).max(-1)[np.triu_indices(len(middles), 1)]
    return bool(apart.min() < min(min(one.shape) for one in detectors) / 4)
