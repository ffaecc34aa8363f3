"""`calibrate`: the zero point and the pointing of measured stars, from a reference catalogue."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree
from scipy.special import gammainc

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord

    from ..io.inputs import AnyWCS

_ARCSEC = np.degrees(1) * 3600  # in a radian
_PER_MAGNITUDE = 2.5 / np.log(10)
_MAX_OFFSET = 30  # match radii, by which a WCS may be off
_VOTERS = 200  # the brightest of the reference, which find that offset
_ROWS_PER_VOTER = (2, 20, 2000)  # the brightest rows are tried first, since few match by chance
_MAX_CHANCE = 0.01  # that unrelated lists would match so well
_CLIP_SIGMAS = 3.0
_MIN_SCATTER = 0.003  # magnitudes: no two catalogues agree better, so no star outweighs the rest
_LONE_SCATTER = 0.03  # magnitudes, taken for a reference of too few stars to show its own
_MIN_STARS = 3  # that can outvote a variable
_MIN_COLOUR_STARS = 8  # for a slope that no one star sets


@dataclass(frozen=True)
class Pointing:
    """An affine map, on the plane that touches the sky at a field, from wrong places to true."""

    axes: np.ndarray  # (3, 3) unit vectors: east, north, and to the field
    matrix: np.ndarray
    shift: np.ndarray  # arcseconds east and north

    @classmethod
    def at(cls, ra: np.ndarray, dec: np.ndarray) -> Pointing:
        """The map that changes nothing, amid some places."""
        x, y, z = middle = _vectors(ra, dec).mean(0)
        east = np.array([-np.sin(np.arctan2(y, x)), np.cos(np.arctan2(y, x)), 0])
        middle = middle / np.sqrt(x**2 + y**2 + z**2)
        return cls(np.array([east, np.cross(middle, east), middle]), np.eye(2), np.zeros(2))

    def project(self, ra: Any, dec: Any) -> np.ndarray:
        """(..., 2) arcseconds on the plane; NaN for the far side of the sky."""
        local = _vectors(ra, dec) @ self.axes.T
        return _ARCSEC * local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)

    def correct(self, ra: Any, dec: Any, inverse: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The true RA and Dec, in degrees, of places that the WCS gave; or the `inverse`."""
        plane = self.project(ra, dec)
        if inverse:
            plane = (plane - self.shift) @ np.linalg.inv(self.matrix).T
        else:
            plane = plane @ self.matrix.T + self.shift
        x, y, z = np.moveaxis(plane / _ARCSEC @ self.axes[:2] + self.axes[2], -1, 0)
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True)
class CorrectedWCS:
    """A WCS of any kind, followed by a `Pointing`."""

    wcs: AnyWCS
    pointing: Pointing

    def _through(self, sky: SkyCoord, inverse: bool) -> SkyCoord:
        from astropy.coordinates import SkyCoord

        icrs = sky.icrs
        return SkyCoord(*self.pointing.correct(icrs.ra.deg, icrs.dec.deg, inverse), unit="deg")

    def pixel_to_world(self, x: Any, y: Any) -> SkyCoord:
        """The true places of 0-based pixels."""
        return self._through(self.wcs.pixel_to_world(x, y), inverse=False)

    def world_to_pixel(self, sky: SkyCoord) -> tuple[np.ndarray, np.ndarray]:
        """The 0-based pixels of true places."""
        x, y = self.wcs.world_to_pixel(self._through(sky, inverse=True))
        return x, y


@dataclass(frozen=True)
class Solution:
    """``mag = zero_point - 2.5 log10(flux) + colour_term * (colour - colour_pivot)``."""

    zero_point: float
    zero_point_err: float
    colour_term: float  # 0 if none was fitted
    colour_pivot: float
    scatter: float  # of the stars that set it, in magnitudes
    n_stars: int
    pointing: Pointing
    position_scatter: float  # arcseconds along each axis, once corrected


def calibrate(stars: Table, reference: Table, radius: float) -> Solution:
    """Match measured stars to a reference, and fit the zero point and the error of their WCS.

    Parameters
    ----------
    stars : Table
        ``ra`` and ``dec`` in degrees, ``flux_total``, ``flux_total_err`` and ``flags``. Rows with
        flags set the zero point only if there are too few without.
    reference : Table
        As from `rca_astro.io.reference_list.read_reference`.
    radius : float
        Arcseconds within which two places are one star's, such as half of the FWHM.
    """
    stars = stars[np.isfinite(stars["ra"].data) & (stars["flux_total"].data > 0)]
    stars = stars[np.argsort(-stars["flux_total"].data)]
    known = reference[np.argsort(reference["mag"].data)]
    pointing = Pointing.at(stars["ra"].data, stars["dec"].data)
    ours, theirs = (pointing.project(one["ra"].data, one["dec"].data) for one in (stars, known))
    reach = _MAX_OFFSET * radius
    near = ((theirs > ours.min(0) - reach) & (theirs < ours.max(0) + reach)).all(1)
    known, theirs = known[near], theirs[near]
    name = reference.meta.get("name", "the reference")
    if (shift := _vote(ours, theirs[:_VOTERS], radius) if near.any() else None) is None:
        raise ValueError(
            f"the stars of {name} do not match the image's ({near.sum()} of its {len(near)} lie in "
            f"the field): check that it is of this field, and the WCS within {reach:.3g} arcsec"
        )

    matrix = np.eye(2)
    for _ in range(5):  # the matches spread outwards, as a rotation is taken up
        rows, partners = _pairs(ours @ matrix.T + shift, theirs, radius)
        matrix, shift, position_scatter = _affine(ours[rows], theirs[partners])
    fit = _zero_point(stars[rows], known[partners], name)
    return Solution(*fit, Pointing(pointing.axes, matrix, shift), position_scatter)


def counterparts(stars: Table, reference: Table, radius: float) -> np.ndarray:
    """For each of `stars`, its row of the `reference` within `radius` arcseconds, or -1."""
    ours, theirs = (_ARCSEC * _vectors(t["ra"].data, t["dec"].data) for t in (stars, reference))
    placed, found = np.flatnonzero(np.isfinite(ours).all(1)), np.full(len(ours), -1)
    if placed.size:
        rows, partners = _pairs(ours[placed], theirs, radius)
        found[placed[rows]] = partners
    return found


def _vectors(ra: Any, dec: Any) -> np.ndarray:
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1)


def _pairs(ours: np.ndarray, theirs: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of two lists that are each other's nearest, within `radius`."""
    distance, partners = KDTree(theirs).query(ours)
    mutual = KDTree(ours).query(theirs[partners])[1] == np.arange(len(ours))
    rows = np.flatnonzero(mutual & (distance < radius))
    return rows, partners[rows]


def _vote(ours: np.ndarray, theirs: np.ndarray, radius: float) -> np.ndarray | None:
    """The offset that most pairs of stars share, unless chance could give as many."""
    area = np.prod(np.ptp(np.r_[ours, theirs], axis=0) + _MAX_OFFSET * radius)
    for factor in _ROWS_PER_VOTER:
        some = ours[: factor * len(theirs)]
        pairs = KDTree(some).sparse_distance_matrix(
            KDTree(theirs), _MAX_OFFSET * radius, output_type="ndarray"
        )
        if not len(pairs):
            continue
        offsets = theirs[pairs["j"]] - some[pairs["i"]]
        tree = KDTree(offsets)
        votes = tree.query_ball_point(offsets, radius, return_length=True)
        # Clustered stars pair up more often than uniform ones.
        rate = max(len(some) * len(theirs) * np.pi * radius**2 / area, len(pairs) / _MAX_OFFSET**2)
        # Poisson's tail, times the number of smaller offsets, any of which might have won
        chance = gammainc(votes, rate) * (1 + np.sum(offsets**2, 1) / radius**2)
        best = np.lexsort([-votes, chance])[0]
        if chance[best] < _MAX_CHANCE:
            return np.median(offsets[tree.query_ball_point(offsets[best], radius)], 0)
    return None


def _affine(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The matrix and the shift between pairs, with only the freedom that they show; and the rms."""
    (x, y), one, zero = ours.T, np.ones(len(ours)), np.zeros(len(ours))
    # Each term's move east and north: a shift, a scale and a rotation, and the two shears
    terms = np.array([(one, zero), (zero, one), (x, y), (-y, x), (x, -y), (y, x)]).T
    moves, kept = theirs - ours, np.ones(len(ours), bool)
    for _ in range(4):
        fits, count = [], 2 * kept.sum()
        for size in (size for size in (2, 4, 6) if size == 2 or count >= 3 * size):
            design = terms[kept, :, :size].reshape(count, size)
            amounts = np.linalg.lstsq(design, moves[kept].ravel(), rcond=None)[0]
            left = np.hypot(*(moves - terms[..., :size] @ amounts).T)
            # Schwarz's criterion
            score = count * np.log(np.mean(left[kept] ** 2) + 1e-12) + size * np.log(count)
            fits.append((score, np.pad(amounts, (0, 6 - size)), left))
        _, amounts, left = min(fits, key=lambda fit: fit[0])
        scatter = float(np.median(left) / np.sqrt(2 * np.log(2)))  # of a round Gaussian
        kept = left <= _CLIP_SIGMAS * scatter
    scale, turn, plus, cross = amounts[2:]
    matrix = np.array([[1 + scale + plus, cross - turn], [cross + turn, 1 + scale - plus]])
    return matrix, amounts[:2], scatter


def _zero_point(
    stars: Table, known: Table, name: str
) -> tuple[float, float, float, float, float, int]:
    """The first six attributes of a `Solution`, from matched rows."""
    flux = stars["flux_total"].data
    offset = known["mag"].data + 2.5 * np.log10(flux)
    error = np.hypot(_PER_MAGNITUDE * stars["flux_total_err"].data / flux, known["mag_err"].data)
    usable = np.isfinite(offset + error)
    if not usable.any():
        raise ValueError(f"none of the {len(flux)} stars that match {name} has a magnitude in it")
    clean = usable & (stars["flags"].data == 0)
    usable = clean if clean.sum() >= min(_MIN_STARS, usable.sum() / 2) else usable
    colour = known["colour"].data if "colour" in known.colnames else np.full(len(flux), np.nan)
    design, pivot = np.ones((len(flux), 1)), 0.0
    if len(np.unique(colour[usable & np.isfinite(colour)])) >= _MIN_COLOUR_STARS:
        usable &= np.isfinite(colour)
        pivot = float(np.median(colour[usable]))
        design = np.c_[design, colour - pivot]
    design, offset, error = design[usable], offset[usable], error[usable]

    # From the median, leave out variables and mismatches; stated errors are only a lower bound.
    left, trials = offset - np.median(offset), np.geomspace(_MIN_SCATTER, 3, 60)[:, None]
    for _ in range(6):
        typical = np.median(abs(left) / np.hypot(error, trials), 1)
        extra = trials[np.argmax(typical < 0.6745) if typical[-1] < 0.6745 else -1, 0]
        sigma = np.hypot(error, extra if len(offset) >= _MIN_STARS else max(extra, _LONE_SCATTER))
        kept = abs(left) < _CLIP_SIGMAS * sigma
        weighted = design[kept] / sigma[kept, None]
        covariance = np.linalg.pinv(weighted.T @ weighted)
        amounts = covariance @ weighted.T @ (offset / sigma)[kept]
        left = offset - design @ amounts
    misfit = np.sum((left / sigma)[kept] ** 2) / max(kept.sum() - len(amounts), 1)
    doubt = np.sqrt(covariance[0, 0] * max(misfit, 1))
    slope, scatter = amounts[1:].sum(), np.sqrt(np.mean(left[kept] ** 2))
    return float(amounts[0]), float(doubt), float(slope), pivot, float(scatter), int(kept.sum())
