"""The stellar locus: the one size and shape that point sources share at each place.

Sources are taken for a mixture. Stars scatter narrowly about a smooth function of position.
The rest, however many, follow whatever smooth density they show at each brightness.
The locus may bend towards larger sizes with flux, as it does on a plate or a thick CCD.

Several starts are tried, and the locus that is tightest, brightest and has least below it wins.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from astropy.table import Table
from numpy.polynomial.polynomial import polyvander

from .flags import StarFlag
from .moments import positions_of

# A source's shape is (log(size), e1 / 2, e2 / 2): all three then have the same noise.
CLIP = 3.5  # sigma: loses one star in 2000 at each side
_ELONGATION_CLIP = 1.1  # times CLIP: the same loss for two components together
_SAMPLE = 700  # sources that the mixture is fitted to; its cost is their square
WELL_MEASURED = 20.0  # signal-to-noise ratio that gives a size to about 7%
_SMOOTHING = np.array([0.07, 0.05, 0.05])  # of the other sources' density: as wide as any locus
_WIDEST = np.array([0.07, 0.04, 0.04])  # scatter of stars: a looser group is galaxies
_FIRST_SCATTER = 0.025  # about a seed, between the tightest locus and the loosest
_RAREST = 0.3  # density of other sources where none lies, so that a lone source is no locus
_PEER_RANGE = 0.6  # in log(signal-to-noise ratio): sources this alike share one population
_STARS_FOR_DEGREE = (10, 40, 120)  # for a plane, a quadratic and a cubic: 3 to 12 stars a term
_POWERS = np.array([(i, j) for i in range(4) for j in range(4 - i)]).T  # of x and y, in a cubic
_FAR = 6.0  # sigma: beyond it, one source says nothing of another
_SEEDS, _SEED_SPACING = 6, 0.07  # starts, and their least distance in log(size)
_ROUNDS = 15  # enough for a locus to spread from its seed over the frame
_CONVERGED = 0.02  # change in any source's chance of being a star
# Cosmic rays are narrower than this size in pixels, or more elongated than this.
_RAY_SIZE, _RAY_ELONGATION = 1.65, 0.15
_RESOLVED_SIZE, _RESOLVED_SNR = 2.2, 15.0  # a round source beyond both is no ray, and no noise
_OUTDONE = 8.0  # evidence: about what a lone source of the highest signal can gain
# Stars may swell as one of these powers of their flux: from a plate's roll-off to a late onset.
_BEND_POWERS = np.array([0.5, 1, 2, 4])
_NOT_LINEAR = 9.0  # chi-square by which another power must beat the first, which is the usual one
_BEND_STARS, _BEND_CHI2 = 12, 20.0  # that a bend needs: one bright galaxy must not make one
MEDIAN_CHI2 = 0.455  # the median of a squared normal deviate


def shape_flags(offsets: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """EXTENDED or SHARP for a source off in size; BLENDED for one that is only elongated."""
    size, e1, e2 = (offsets / (CLIP * sigma)).T
    reasons = [StarFlag.EXTENDED, StarFlag.SHARP, StarFlag.BLENDED]
    return np.select([size > 1, size < -1, np.hypot(e1, e2) > _ELONGATION_CLIP], reasons, 0).astype(
        np.int32
    )


@dataclass(frozen=True)
class Locus:
    """How far each source lies from the stars at its position."""

    offsets: np.ndarray  # (n, 3): in log(size), e1 / 2 and e2 / 2
    sigma: np.ndarray  # (n, 3): how far a star typically lies
    expected: np.ndarray  # (n, 3): the shape of a star of that position and flux
    swelling: np.ndarray  # (n,): the part of the expected log(size) that is due to the flux
    fwhm: float  # the Gaussian-equivalent FWHM of a typical faint star
    confusion_snr: float  # signal-to-noise ratio under which other sources flood the locus


def _gaussian(squares: np.ndarray) -> np.ndarray:
    """Of squared sigmas, which it overwrites. It has a floor: numbers that underflow are slow."""
    squares.clip(0, _FAR**2, out=squares)
    squares *= -0.5
    return np.exp(squares, out=squares)


def _span(members: np.ndarray) -> tuple[float, ...]:
    """The degree of polynomial that the `members`' positions support; their least and most x, y."""
    x, y = members.T
    return bisect(_STARS_FOR_DEGREE, len(members)), x.min(), y.min(), x.max(), y.max()


def _monomials(xy: np.ndarray, *span: float) -> np.ndarray:
    """The terms of a cubic over a `_span`, level far beyond it; 0 for those above its degree."""
    degree, (low, high) = span[0], np.reshape(span[1:], (2, 2))
    u, v = (2 * (xy - low) / (high - low + 1) - 1).clip(-1.5, 1.5).T
    i, j = _POWERS
    return (polyvander(u, 3).T[i] * polyvander(v, 3).T[j]).T * (i + j <= degree)


@dataclass(frozen=True)
class _Bend:
    """How much wider, in log(size), a star is for its flux."""

    amount: float = 0.0  # at a flux of 1
    power: float = 1.0
    faintest: float = 0.0  # the flux under which no star shows the bend: it is taken to be straight

    def __call__(self, flux: np.ndarray) -> np.ndarray:
        growth = (flux + self.faintest) ** self.power - self.faintest**self.power
        return np.minimum(self.amount * growth, 1)

    @classmethod
    def fit(cls, flux: np.ndarray, sizes: np.ndarray, terms: np.ndarray, root: np.ndarray) -> _Bend:
        """The best bend, beside the polynomial `terms`; none unless it is significant.

        `root` is the square root of each source's weight.
        """
        columns = np.c_[sizes, (flux[:, None] + flux.min()) ** _BEND_POWERS] * root
        # An error in the sky changes sizes too, but as the inverse of the flux.
        known = np.c_[terms, flux.min() / flux] * root
        columns -= known @ np.linalg.lstsq(known, columns, rcond=1e-3)[0]
        match, norm = columns[:, 0] @ columns[:, 1:], np.sum(columns[:, 1:] ** 2, 0) + 1e-30
        # Never narrower: sources that widen towards the faint end are galaxies and blends.
        chi2 = match.clip(0) ** 2 / norm
        best = np.argmax(chi2 - _NOT_LINEAR * (_BEND_POWERS != 1))
        if chi2[best] < _BEND_CHI2:
            return cls()
        return cls(match[best] / norm[best], _BEND_POWERS[best], flux.min())


@dataclass(frozen=True)
class _Fit:
    evidence: float
    gain: float  # in log-likelihood, over there being no stars
    chance: np.ndarray  # that each source is a star
    members: np.ndarray  # positions
    coefficients: np.ndarray
    scatter: np.ndarray
    bend: _Bend


class _Mixture:
    """Stars and other sources, fitted by expectation and maximisation."""

    def __init__(self, xy: np.ndarray, shapes: np.ndarray, errors: np.ndarray, snr: np.ndarray):
        self.xy, self.shapes, self.errors = xy, shapes, errors
        self._terms = cache(partial(_monomials, xy))  # a locus soon stops spreading
        # Bright sources count for more, since stars stand out at the bright end.
        self.vote = np.log10(snr.clip(6, 1000) / 5) ** 2
        is_round = np.hypot(*shapes[:, 1:].T) < _RAY_ELONGATION
        self.celestial = (shapes[:, 0] > np.log(_RAY_SIZE)) & is_round
        self.resolved = (shapes[:, 0] > np.log(_RESOLVED_SIZE)) & is_round & (snr > _RESOLVED_SNR)
        self.apart = [column[:, None] - column for column in shapes.T.astype(np.float32)]
        # `peers` averages over the sources of like brightness, and `alike` over those of like
        # shape too: times any share of each source, it gives that population's density.
        level = np.log(snr.clip(5, 1000)).astype(np.float32)
        self.peers = _gaussian(((level[:, None] - level) / _PEER_RANGE) ** 2)
        np.fill_diagonal(self.peers, 0)  # no source is evidence for itself
        self.peers /= self.peers.sum(1, keepdims=True) + 1
        distance = sum((d / float(w)) ** 2 for d, w in zip(self.apart, _SMOOTHING, strict=True))
        volume = float((2 * np.pi) ** 1.5 * _SMOOTHING.prod())
        self.alike = self.peers * _gaussian(np.asarray(distance)) / volume

    def seeds(self, allowed: np.ndarray) -> list[int]:
        """`allowed` sources at which others crowd, more than at the sizes just below and above."""
        size, e1, e2 = self.apart
        contrast = np.zeros(len(size))
        turned = e1**2 + e2**2
        for width in (0.02, 0.05):  # a tight locus, and one that varies over the frame
            votes, apart = _gaussian(turned / width**2) * self.vote.astype(np.float32), size / width
            here, below, above = (
                np.vecdot(_gaussian((apart - shift) ** 2), votes) for shift in (0, 4, -4)
            )
            here -= 0.75 * self.vote  # a source is little company for itself
            ratio = here / (np.maximum(below, above) + 0.5)
            contrast = np.maximum(contrast, np.log1p(ratio) * here**0.25 * allowed)
        seeds: list[int] = []
        while len(seeds) < _SEEDS and contrast.any():
            seeds.append(int(contrast.argmax()))
            contrast[abs(size[seeds[-1]]) < _SEED_SPACING] = 0
        # A handful of stars makes no crowd, but they are the narrowest of the bright sources.
        bright = np.flatnonzero(allowed & (self.vote >= np.percentile(self.vote[allowed], 75)))
        return [*seeds, *bright[np.argsort(self.shapes[bright, 0])[:3]].tolist()]

    def best_fit(self, allowed: np.ndarray, flux: np.ndarray) -> _Fit:
        """The most star-like of the loci that grow from `allowed` sources, bent if need be."""
        seeds = list(dict.fromkeys(self.seeds(allowed)))
        squares = np.sum((self.shapes - self.shapes[seeds, None]) ** 2, 2)
        chance = _gaussian(squares / (self.errors.T**2 + _FIRST_SCATTER**2))
        fits = self._grow(chance, np.full((len(seeds), 3), _FIRST_SCATTER))
        straight = max(fits, key=lambda fit: fit.evidence)
        if straight.chance.sum() < _BEND_STARS:
            return straight
        (bent,) = self._grow(straight.chance[None], straight.scatter[None], flux)
        return bent if bent.bend.amount and bent.gain > straight.gain else straight

    def _grow(
        self, chance: np.ndarray, scatter: np.ndarray, flux: np.ndarray | None = None
    ) -> Iterator[_Fit]:
        """The loci that grow side by side from (n_loci, n) guesses of their members, as they end.

        With `flux`, a single one may bend.
        """
        bend, shapes, noise = _Bend(), self.shapes.copy(), self.errors.T**2
        without_stars = self.alike.sum(1) + _RAREST
        for rounds_left in reversed(range(_ROUNDS)):
            # Maximisation: the stars' shape over the frame, and their scatter about it
            members = [self.xy[one >= 0.7 * one.max()] for one in chance]
            terms = np.array([self._terms(*_span(xy)) for xy in members])
            weight = chance / (noise + scatter.mean(1, keepdims=True) ** 2)
            if flux is not None:
                bend = _Bend.fit(flux, self.shapes[:, 0], terms[0], np.sqrt(weight.T))
                shapes[:, 0] = self.shapes[:, 0] - bend(flux)
            weighted = terms.mT * weight[:, None]
            inverse = np.linalg.pinv(weighted @ terms, 1e-4, hermitian=True)
            coefficients = inverse @ (weighted @ shapes)
            offsets = shapes.T - coefficients.mT @ terms.mT
            scatter = self._scatter(offsets, chance, scatter)
            # Expectation: the density of stars and of the rest at each source
            variance = noise + scatter[..., None] ** 2
            star = np.exp(-0.5 * np.sum(offsets**2 / variance, 1))
            star /= np.sqrt((2 * np.pi) ** 3 * variance.prod(1))
            known = chance.astype(np.float32)
            star *= known @ self.peers.T + 0.01
            other = (1 - known) @ self.alike.T + _RAREST
            chance = star / (star + other) + 1e-12
            ended = (abs(chance - known).max(1) < _CONVERGED) | (not rounds_left)
            for k in np.flatnonzero(ended):
                gain = self.vote @ np.log((star[k] + other[k]) / without_stars)
                size_sigmas = offsets[k, 0] / np.sqrt(variance[k, 0])
                evidence = self._evidence(gain, chance[k], scatter[k], size_sigmas)
                yield _Fit(evidence, gain, chance[k], members[k], coefficients[k], scatter[k], bend)
            if ended.all():
                return
            chance, scatter = chance[~ended], scatter[~ended]

    def _scatter(self, offsets: np.ndarray, chance: np.ndarray, last: np.ndarray) -> np.ndarray:
        """(n_loci, 3) the stars' scatter about each locus, beyond their noise."""
        noise, count = self.errors.T**2, chance.sum(1, keepdims=True)
        weight = chance[:, None] / (noise + last[..., None] ** 2) ** 2
        excess = np.maximum(np.vecdot(weight, offsets**2 - noise) / weight.sum(2), 0)
        # A few stars cannot show how much the PSF varies: 4% is allowed for one, 1% for 100.
        excess *= count / (count + 1)
        least = 0.005 + 0.05 / (count + 1) ** 0.5
        return np.sqrt(excess + least**2).clip(0, _WIDEST)

    def _evidence(
        self, gain: float, chance: np.ndarray, scatter: np.ndarray, size_sigmas: np.ndarray
    ) -> float:
        """How much a locus looks like the stars', from its `gain` in log-likelihood."""
        looseness = (scatter / _WIDEST) ** 2
        elongation = np.hypot(*np.average(self.shapes[:, 1:], 0, chance))
        narrower = self.vote * (size_sigmas < -CLIP)
        # Galaxies can gain a little each, and are many; stars gain much each.
        evidence = gain * (1 - looseness[0] / 2) / np.sqrt(1 + self.vote @ chance)
        # Stars are alike, and seldom far from round.
        evidence -= looseness.sum() + 3 * elongation
        # Nothing from the sky is narrower than they are, though cosmic rays may be.
        evidence -= 0.3 * np.log1p(narrower.sum()) + np.log1p(narrower @ self.celestial)
        # A source or two make a tight locus whatever they are, so there that decides.
        rivals = np.count_nonzero(narrower * self.resolved)
        return evidence - _OUTDONE * np.log1p(rivals) / max(chance.sum(), 1)


def find_locus(
    sources: Table, eligible: np.ndarray, sizes: tuple[float, float] = (0, np.inf)
) -> Locus | None:
    """Find the locus among the `eligible` sources, within `sizes`; None if there is no source."""
    shapes = np.c_[np.log(sources["size"]), sources["e1"] / 2, sources["e2"] / 2].astype(float)
    errors, snr = np.array(sources["size_error"], float)[:, None], np.array(sources["snr"])
    eligible = eligible & sources["settled"] & ~sources["spike"]
    near = np.array((sources["size"] > sizes[0]) & (sources["size"] < sizes[1]))
    if not (eligible & near).any():
        return None
    # Faint sources are measured too poorly to tell stars by, unless there are no others.
    eligible &= snr >= min(WELL_MEASURED, np.sort(snr[eligible & near])[-10:][0])
    leader = np.flatnonzero(eligible & near)[snr[eligible & near].argmax()]
    rows = np.flatnonzero(eligible)[np.argsort(-snr[eligible], kind="stable")]
    if len(rows) > _SAMPLE:  # all the brightest, and ever fewer of the rest
        ramp = np.linspace(0, 1, _SAMPLE)
        rows = rows[np.arange(_SAMPLE) + (ramp**4 * (len(rows) - _SAMPLE)).astype(int)]
        rows = rows if leader in rows else np.r_[leader, rows]
    xy = positions_of(sources)
    mixture = _Mixture(xy[rows], shapes[rows], errors[rows], snr[rows])
    flux = np.array(sources["core_flux"], float) / sources["core_flux"][leader]
    best = mixture.best_fit(near[rows], flux[rows])

    expected = _monomials(xy, *_span(best.members)) @ best.coefficients
    swelling = best.bend(flux)
    faint = np.average(expected[rows, 0], weights=best.chance)
    faint += swelling[rows][best.chance >= 0.5 * best.chance.max()].min()
    expected[:, 0] += swelling
    offsets, sigma = shapes - expected, np.hypot(errors, best.scatter)
    on_locus = shape_flags(offsets[rows], sigma[rows]) == 0
    confusion = _confusion_snr(snr[rows], np.where(on_locus, best.chance - 0.5, 0))
    return Locus(offsets, sigma, expected, swelling, float(np.exp(faint)), confusion)


def _confusion_snr(snr: np.ndarray, star_surplus: np.ndarray) -> float:
    """Going fainter, where others start to outnumber the stars on the locus; 0 if nowhere."""
    surplus = np.cumsum(star_surplus)
    flooded = surplus.max() > max(surplus[-1] + 2, 0)  # by more than chance would
    return float(snr[surplus.argmax()]) if flooded else 0.0


def intrinsic_scatter(offsets: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each column, the scatter that must be added to `errors` to explain most `offsets`."""
    return np.sqrt(np.median(offsets**2 / MEDIAN_CHI2 - errors**2, 0).clip(0))


def nonlinear(flux: np.ndarray, swollen: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """True for the sources above the flux from which most stars are `swollen`.

    Those of them that look `normal` are included: they are as bright, so they suffer too.
    """
    order = np.flatnonzero(swollen | normal)
    order = order[np.argsort(-flux[order], kind="stable")]
    votes = np.cumsum(np.where(swollen[order], 1, -1))
    affected = np.zeros(len(flux), bool)
    # One or two may be galaxies, and so may more beside a mere handful of stars.
    if normal.sum() >= 5 and votes.max() >= 3:
        top = order[: votes.argmax() + 1]
        if 3 * normal[top].sum() < normal.sum():  # most stars must remain
            affected[top] = True
    return affected
