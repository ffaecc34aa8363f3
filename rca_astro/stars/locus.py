"""The stellar locus: the one size and shape that point sources share at each place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .detect import positions_of
from .flags import StarFlag

CLIP = 3.5  # sigma
NARROWEST_STAR = 0.8  # windowed FWHM in pixels: no optics put light into fewer pixels
_SEED_SOURCES = 1500


@dataclass(frozen=True)
class Locus:
    """How far each source lies from the stars at its position."""

    offsets: np.ndarray  # (n, 3): in log(size), e1 / 2 and e2 / 2
    tolerance: np.ndarray  # (n, 3): how far a star may lie
    fwhm: float

    def flags(self) -> np.ndarray:
        """EXTENDED or SHARP by size; BLENDED for a source that is only elongated."""
        size, e1, e2 = (self.offsets / self.tolerance).T
        reasons = [StarFlag.EXTENDED, StarFlag.SHARP, StarFlag.BLENDED]
        return np.select([size > 1, size < -1, np.hypot(e1, e2) > 1.1], reasons, 0).astype("i4")


def _densest(shapes: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """The shape at which sources crowd most, against the sizes just below and above.

    Galaxies and cosmic rays may be many more, but they come in all sizes and orientations.
    """
    weight = np.log10(np.clip(snr, 6, 1000) / 5) ** 2
    size, e1, e2 = (column[:, None] - column for column in shapes.T.astype("f4"))
    best = np.zeros(len(shapes))
    for width in (0.02, 0.04, 0.08):
        alike = np.exp(-0.5 * (e1**2 + e2**2) / width**2)
        here, below, above = (
            (alike * np.exp(-0.5 * (size / width - shift) ** 2)) @ weight for shift in (0, 4, -4)
        )
        around = (below + above) / 2
        best = np.maximum(best, (here - weight / 2 - around) / np.sqrt(here + 3 * around + 1))
    return shapes[best.argmax()]


def _monomials(xy: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Polynomial terms, as many as the members support, held level beyond the members."""
    degree = int(np.searchsorted([12, 40, 120], members.sum(), "right"))
    low, high = xy[members].min(0), xy[members].max(0)
    u, v = (2 * (xy - low) / (high - low + 1) - 1).clip(-1.5, 1.5).T
    return np.stack([u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)], 1)


def intrinsic_scatter(offsets: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each column, the scatter that must be added to `errors` to explain most `offsets`."""
    return np.sqrt(np.median(offsets**2 / 0.455 - errors**2, 0).clip(0))


def find_locus(sources: Table, eligible: np.ndarray, fwhm: float | None = None) -> Locus | None:
    """Find the locus among the `eligible` sources, near `fwhm` if given; None if there are none."""
    shapes = np.c_[np.log(sources["size"]), sources["e1"] / 2, sources["e2"] / 2]
    errors, snr = np.array(sources["size_error"])[:, None], np.array(sources["snr"])
    eligible = eligible & sources["settled"] & (sources["width"] > NARROWEST_STAR)
    if fwhm is not None:
        eligible &= abs(shapes[:, 0] - np.log(fwhm)) < np.log(1.6)
    if not eligible.any():
        return None
    # Faint sources are measured too poorly to tell stars by, unless there are no others.
    eligible &= snr >= min(20, np.sort(snr[eligible])[-10:][0])
    seeds = np.flatnonzero(eligible)[np.argsort(-snr[eligible])[:_SEED_SOURCES]]
    expected = np.broadcast_to(_densest(shapes[seeds], snr[seeds]), shapes.shape)

    xy, scatter = positions_of(sources), np.full(3, 0.04)
    members = eligible & (abs(shapes - expected) < CLIP * scatter).all(1)
    for _ in range(12):
        terms, weight = _monomials(xy, members), 1 / np.hypot(errors[members], scatter.mean())
        fit = np.linalg.lstsq(terms[members] * weight, shapes[members] * weight, rcond=1e-2)[0]
        expected = terms @ fit
        offsets = shapes - expected
        sure = members & (snr >= np.median(snr[members]))
        # A few stars cannot show how much the PSF varies.
        least = 0.01 + 0.15 / members.sum() ** 0.7
        scatter = intrinsic_scatter(offsets[sure], errors[sure]).clip(min(least, 0.06), 0.08)
        tolerance = CLIP * np.hypot(errors, scatter)
        # Members are held closer than stars are, or the locus would creep into the galaxies.
        closer = eligible & (abs(offsets) < 0.8 * np.minimum(tolerance, 0.3)).all(1)
        members = closer if closer.any() else members
    return Locus(offsets, tolerance, float(np.exp(np.median(expected[members, 0]))))


def nonlinear(peak: np.ndarray, swollen: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """True for the sources above the peak value from which most stars are `swollen`.

    Those of them that look `normal` are included: their peak is as high, so they suffer too.
    """
    order = np.flatnonzero(swollen | normal)
    order = order[np.argsort(-peak[order], kind="stable")]
    votes = np.cumsum(np.where(swollen[order], 1, -1))
    affected = np.zeros(len(peak), bool)
    if len(order) and votes.max() >= 2:
        top = order[: votes.argmax() + 1]
        if 2 * normal[top].sum() < normal.sum():
            affected[top] = True
    return affected
