"""Registering frames: by their WCS, or by their stars at any rotation, flip and scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammainc

from .look import Look
from .mapping import Mapping, grid

_MATCHED_STARS, _VOTING_STARS = 500, 100  # the brightest of each frame
_PATTERN_STARS = 40, 200  # in turn: for most frames, and for those that overlap little
_NEIGHBOURS = 6  # of a star, that form its triangles
_SHAPE_TOLERANCE, _VOTE_TOLERANCE = 0.02, 0.03  # of a triangle's side, and of the frame's
_SURE_SHARE = 0.6  # of the overlap's stars: a guess that matches so many ends the search
_MATCH_RADIUS, _MIN_MATCH_RADIUS = 0.6, 1.5  # in FWHM, and in pixels
_MAX_CHANCE = 1e-7  # that unrelated stars give so many matches; thousands of guesses are tried
_MIN_MATCHED_SHARE = 0.25  # of the overlap's stars: with less, only a part of the frame fits
_MIN_COVERED = 0.6  # of a frame: one with more new sky becomes an anchor for those beyond it
_MAX_REFERENCES = 3  # that are tried, in case the best frame is of another field


@dataclass(frozen=True)
class Anchor:
    """A frame that is registered, and that others are matched with."""

    look: Look
    mapping: Mapping

    @classmethod
    def first(cls, look: Look) -> Anchor:
        """The frame whose pixels are the common plane."""
        return cls(look, Mapping.through(grid(look.size), grid(look.size), look.size))

    def match(self, look: Look) -> Mapping | None:
        """The mapping of another frame; None if it does not show this one's stars."""
        stars = self.mapping.to_common(self.look.xy[:_MATCHED_STARS])
        best, most = None, _MIN_MATCHED_SHARE
        for guess in self._guesses(look, stars):
            mapping, share = _verified(guess, stars, look)
            if share > most:
                best, most = mapping, share
            if most > _SURE_SHARE:
                break
        return best

    def _guesses(self, look: Look, stars: np.ndarray) -> Iterator[Mapping]:
        """The cheap ones come first."""
        if (guess := self._by_wcs(look)) is not None:
            yield guess
            yield _shifted_by_vote(guess, stars, look)
        yield _shifted_by_vote(replace(self.mapping, size=look.size), stars, look)
        yield from _by_triangles(stars, look)

    def _by_wcs(self, look: Look) -> Mapping | None:
        if not (len(look.directions) and len(self.look.directions)):
            return None
        own, size = self.look.directions, self.look.size
        axes = np.linalg.svd(own, full_matrices=False)[2]  # the first points at the frame's middle
        own, other = own @ axes.T, look.directions @ axes.T
        if (other[:, 0] * own[0, 0] <= 0).any():  # the far side of the sky
            return None
        tangent = Mapping.exact(own[:, 1:] / own[:, :1], grid(size), size)
        common = self.mapping.to_common(tangent.to_frame(other[:, 1:] / other[:, :1]))
        return Mapping.exact(common, grid(look.size), look.size)


def _radius(look: Look) -> float:
    return max(_MATCH_RADIUS * look.fwhm, _MIN_MATCH_RADIUS)


def _shifted_by_vote(guess: Mapping, stars: np.ndarray, look: Look) -> Mapping:
    """Each pair of bright stars votes for the shift between them."""
    steps = (look.xy[:_VOTING_STARS, None] - guess.to_frame(stars[:_VOTING_STARS])).reshape(-1, 2)
    votes = KDTree(steps).query_ball_point(steps, _radius(look), return_length=True)
    return guess.shifted(steps[votes.argmax()])


def _triangles(xy: np.ndarray) -> np.ndarray:
    """(n, 3) complex corners: each star with two of its neighbours, the further one first."""
    near = KDTree(xy).query(xy, min(_NEIGHBOURS + 1, len(xy)))[1]
    closer, further = np.triu_indices(near.shape[1] - 1, 1)
    corners = np.stack([near[:, 0 * closer], near[:, 1 + further], near[:, 1 + closer]], -1)
    corners = (xy @ [1, 1j])[corners.reshape(-1, 3)]
    return corners[corners[:, 0] != corners[:, 1]]


def _plane(z: np.ndarray) -> np.ndarray:
    return np.stack([z.real, z.imag], -1)


def _by_triangles(stars: np.ndarray, look: Look) -> Iterator[Mapping]:
    """Each pair of similar triangles votes for its turn, scale and shift (Valdes et al. 1995)."""
    if min(len(stars), len(look.xy)) < 3:
        return
    for count, mirrored in product(_PATTERN_STARS, (False, True)):
        known, own = _triangles(stars[:count]), _triangles(look.xy[:count])
        seen = known.conj() if mirrored else known
        shapes = [KDTree(_plane((t[:, 2] - t[:, 0]) / (t[:, 1] - t[:, 0]))) for t in (seen, own)]
        pairs = shapes[0].sparse_distance_matrix(shapes[1], _SHAPE_TOLERANCE, output_type="ndarray")
        if not len(pairs):
            continue
        known, seen, own = known[pairs["i"]], seen[pairs["i"]], own[pairs["j"]]
        turn = (own[:, 1] - own[:, 0]) / (seen[:, 1] - seen[:, 0])
        # A vote is where two corners of the frame lie among the known stars, in the frame's sides.
        corners = seen[:, :1] + (np.array([0, look.size @ [1, 1j]]) - own[:, :1]) / turn[:, None]
        side = look.size.max() / abs(turn)
        votes = KDTree(_plane(corners).reshape(-1, 4))
        agreeing = votes.query_ball_point(votes.data, _VOTE_TOLERANCE * side, return_length=True)
        best = agreeing.argmax()
        rows = votes.query_ball_point(votes.data[best], _VOTE_TOLERANCE * side[best])
        miss = abs(own[best, 0] + turn[best] * (seen[rows] - seen[best, 0]) - own[rows]).max(1)
        rows = np.array(rows)[miss <= 2 * np.median(miss) + _radius(look)]
        yield Mapping.through(_plane(known[rows].ravel()), _plane(own[rows].ravel()), look.size)


def _verified(guess: Mapping, stars: np.ndarray, look: Look) -> tuple[Mapping, float]:
    """The `guess` fitted to the stars that it matches, and their share: 0 if chance may give it."""
    own, radius, mapping = look.xy[:_MATCHED_STARS], _radius(look), guess
    tree, count = KDTree(own), 0
    while True:  # each fit reaches stars further from those that it was made on
        distance, row = tree.query(mapping.to_frame(stars))
        close = np.flatnonzero(distance < radius)
        close = close[np.unique(row[close], return_index=True)[1]]
        if len(close) <= count:
            break
        count, row = len(close), row[close]
        mapping = guess.corrected(stars[close], own[row], look.fwhm / look.snr[row].clip(1))
    inside = stars[mapping.covers(stars)]
    if count < 2 or len(inside) < 2:
        return mapping, 0.0
    places = mapping.to_frame(inside)
    low, high = places.min(0) - radius, places.max(0) + radius
    rivals = np.count_nonzero(((own > low) & (own < high)).all(1))
    by_chance = len(inside) * rivals * np.pi * radius**2 / np.prod(high - low)
    # In a cluster, chance does better: as well as in a ring of 8 times the area about each star.
    near, around = tree.count_neighbors(KDTree(places), [radius, 3 * radius])
    by_chance = max(by_chance, (around - near) / 8)
    is_real = gammainc(count, by_chance) < _MAX_CHANCE  # Poisson's tail
    return mapping, float(is_real * count / max(min(len(inside), int(rivals)), 1))


def covered_share(mapping: Mapping, others: list[Mapping]) -> float:
    """The share of a frame that some of the `others` show too."""
    places = mapping.outline()
    return float(np.any([one.covers(places, 1) for one in others], 0).mean())


def register(frames: list[int], look_of: Callable[[int], Look]) -> dict[int, Mapping]:
    """The mappings of the largest group of `frames` that hang together. The best come first."""
    best: dict[int, Mapping] = {}
    for _ in range(_MAX_REFERENCES):
        if len(frames) <= len(best):
            break
        group = _group(frames, look_of)
        best, frames = max(best, group, key=len), [one for one in frames if one not in group]
    return best


def _group(frames: list[int], look_of: Callable[[int], Look]) -> dict[int, Mapping]:
    """The first frame, and all that a chain of overlaps joins to it."""
    anchors = [frames[0]]
    mappings = {frames[0]: Anchor.first(look_of(frames[0])).mapping}
    for number in anchors:  # which grows
        anchor = Anchor(look_of(number), mappings[number])
        for frame in frames:
            if frame not in mappings and (mapping := anchor.match(look_of(frame))) is not None:
                mappings[frame] = mapping
                if covered_share(mapping, [mappings[one] for one in anchors]) < _MIN_COVERED:
                    anchors.append(frame)
    return mappings
