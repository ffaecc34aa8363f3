"""The stars' likelihood in their own wavefronts: exact gradients, and shared curvature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.parallel import Mapper, blocks
from .band import gauss_nodes, interpolation, node_count
from .imaging import Detail, Imager, Telescope
from .stars import StarFits

#: The arguments of `node_count`; the window in lambda / D, and its fewest pixels; `Detail.period`.
_FINE, _ROUGH = (2, 8.0, 18, 15, 1.8), (1, 3.5, 11, 9, 1.4)
_MAX_GROUP_RMS = 0.05  # radians rms: wavefronts this close share their derivatives
_MAX_GROUPS = 128
_MIN_GROUP_SIZE = 3
_FWHM_IN_FOCUS = 2.0  # lambda / D: wider stars need a wider window


@dataclass(frozen=True)
class Drawing:
    """One way to draw the stars: how finely, and each one's share of every wavelength."""

    telescope: Telescope
    detail: Detail
    shares: np.ndarray  # (n_stars, n_wavelengths)

    @classmethod
    def of(
        cls,
        telescope: Telescope,
        wavelengths: np.ndarray,
        photons: np.ndarray,
        largest: int,
        fwhm: float,
        fine: bool,
    ) -> Drawing:
        """For (n_stars, n_wavelengths) `photons`, in a window of at most `largest` pixels.

        The rough drawing finds the minimum and gives the curvature; the fine one finishes the fit.
        """
        fewest_nodes, density, spots, fewest, period = _FINE if fine else _ROUGH
        count = node_count(wavelengths, fewest_nodes, density)
        nodes = gauss_nodes(wavelengths, np.abs(photons).mean(0), count)
        spot = max(telescope.spot, fwhm / _FWHM_IN_FOCUS)
        window = min(max(int(spots * spot), fewest), largest - 1) | 1
        shares = photons @ interpolation(wavelengths, nodes)
        return cls(telescope, Detail(nodes, window, period), shares)

    def imager(self, parameters: np.ndarray) -> Imager:
        """What draws with the camera of these `parameters`."""
        return Imager(self.telescope, self.detail, parameters)


def parts(count: int, imager: Imager) -> list[slice]:
    """Blocks of PSFs to draw at once."""
    return blocks(count, 2 * imager.grid.samples**2 * len(imager.wavenumbers))  # complex samples


def misfit(stars: StarFits, drawing: Drawing, values: np.ndarray, mapper: Mapper = map) -> float:
    """Fit the stars under (n_stars, n_parameters) `values`; give the chi-square."""
    imager, shares = drawing.imager(values[0]), drawing.shares[stars.rows]

    def fit(part: slice) -> None:
        stars.fit(part, imager.grid, imager.draw(values[part], shares[part]))

    list(mapper(fit, parts(len(stars), imager)))
    return float(stars.chi2.sum())


def gradients(
    stars: StarFits, drawing: Drawing, values: np.ndarray, mapper: Mapper = map
) -> np.ndarray:
    """Fit the stars likewise; give the gradient of each one's log likelihood in its `values`."""
    imager, shares = drawing.imager(values[0]), drawing.shares[stars.rows]

    def pull(part: slice) -> np.ndarray:
        fields = imager.fields(values[part])
        stars.fit(part, imager.grid, imager.detect(imager.light(fields, shares[part])))
        return imager.adjoint(fields, shares[part], stars.gradient(part, imager.grid))

    return np.concatenate(list(mapper(pull, parts(len(stars), imager)))).astype(float)


def fisher(
    stars: StarFits, drawing: Drawing, values: np.ndarray, mapper: Mapper = map
) -> np.ndarray:
    """(n_stars, n_parameters, n_parameters) Fisher matrices.

    The derivatives are the costly part, so stars with like wavefronts share them. That changes
    the way to the minimum, but not the minimum.
    """
    imager, shares = drawing.imager(values[0]), drawing.shares[stars.rows]
    information = stars.information() + 1e-30
    result = np.empty((*values.shape, values.shape[1]), np.float32)

    def fill(group: np.ndarray) -> None:
        middle, sed = (np.average(a[group], 0, information[group]) for a in (values, shares))
        psf, slopes = imager.draw(middle[None], sed[None])[0], imager.derivatives(middle, sed)
        for part in parts(len(group), imager):
            rows = group[part]
            result[rows] = stars.fisher(rows, imager.grid, drawing.detail.window, psf, slopes)

    list(mapper(fill, _groups(values, information)))
    return result


def _groups(values: np.ndarray, information: np.ndarray) -> list[np.ndarray]:
    """Stars with like wavefronts: the group that loses the most by sharing is split, in turn."""

    def loss(rows: np.ndarray) -> float:
        centred = values[rows] - np.average(values[rows], 0, information[rows])
        return float(information[rows] @ np.sum(centred**2, 1))

    groups = [np.arange(len(values))]
    losses = [loss(groups[0])]
    most = min(_MAX_GROUPS, max(len(values) // _MIN_GROUP_SIZE, 16))
    while len(groups) < most and sum(losses) > _MAX_GROUP_RMS**2 * information.sum():
        worst = int(np.argmax(losses))
        rows, _ = groups.pop(worst), losses.pop(worst)
        centred = values[rows] - values[rows].mean(0)
        side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        groups += [rows[side], rows[~side]]
        losses += [loss(rows[side]), loss(rows[~side])]
    return groups
