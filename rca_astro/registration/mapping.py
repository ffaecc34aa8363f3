"""`Mapping`: from the plane that the frames share to the pixels of one of them, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_MAX_DEGREE = 5  # of the distortion; that of Hubble's cameras has 4
_STARS_PER_TERM = 3  # at least, so that a false match shows
_HELD_BEYOND = 1.2  # half sides from the frame's middle: a polynomial would fold back further out
_MIN_ERROR = 0.02  # pixels: seeing moves even the brightest star so much
_OUTLIER_SIGMAS = 4.0


def monomials(uv: np.ndarray, degree: int) -> np.ndarray:
    """(n, terms) the products of powers of (n, 2) coordinates, by rising degree."""
    u, v = uv.T
    return np.stack([u ** (d - k) * v**k for d in range(degree + 1) for k in range(d + 1)], 1)


def _n_terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def grid(size: np.ndarray, count: int = 11) -> np.ndarray:
    """(count**2, 2) places from corner to corner of a frame of `size` (nx, ny)."""
    return np.stack(np.meshgrid(*np.linspace(0, size - 1, count).T), -1).reshape(-1, 2)


@dataclass(frozen=True)
class Mapping:
    """An affine map, and a polynomial distortion on top of it."""

    size: np.ndarray  # nx and ny of the frame
    affine: np.ndarray  # (3, 2): pixels = [1, x, y] @ affine
    distortion: np.ndarray  # (terms, 2) in pixels

    @classmethod
    def through(cls, common: np.ndarray, pixels: np.ndarray, size: np.ndarray) -> Mapping:
        """The affine map that takes (n, 2) places nearest to their `pixels`."""
        affine = np.linalg.lstsq(monomials(common, 1), pixels)[0]
        return cls(size, affine, np.zeros((_n_terms(_MAX_DEGREE), 2)))

    @classmethod
    def exact(cls, common: np.ndarray, pixels: np.ndarray, size: np.ndarray) -> Mapping:
        """The map through a `grid` of places that are free of noise, with all its distortion."""
        plain = cls.through(common, pixels, size)
        linear = plain.to_frame(common)
        return replace(plain, distortion=np.linalg.lstsq(plain._terms(linear), pixels - linear)[0])

    @property
    def scale(self) -> float:
        """The frame's pixels in one unit of the common plane."""
        return float(abs(np.linalg.det(self.affine[1:])) ** 0.5)

    def _terms(self, linear: np.ndarray) -> np.ndarray:
        return monomials(
            (2 * linear / self.size - 1).clip(-_HELD_BEYOND, _HELD_BEYOND), _MAX_DEGREE
        )

    def to_frame(self, common: np.ndarray) -> np.ndarray:
        """(n, 2) pixels."""
        linear = monomials(common, 1) @ self.affine
        return linear + self._terms(linear) @ self.distortion

    def to_common(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse of `to_frame`."""
        linear = pixels
        for _ in range(8):  # each step gains the slope of the distortion, a tenth at worst
            linear = pixels - self._terms(linear) @ self.distortion
        return (linear - self.affine[0]) @ np.linalg.inv(self.affine[1:])

    def covers(self, common: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which places lie in the frame, or within `margin` pixels of it."""
        return (abs(self.to_frame(common) - (self.size - 1) / 2) <= self.size / 2 + margin).all(1)

    def outline(self) -> np.ndarray:
        """The frame's `grid` in the common plane."""
        return self.to_common(grid(self.size))

    def shifted(self, step: np.ndarray) -> Mapping:
        """The same, with every place moved by `step` pixels."""
        return replace(self, affine=self.affine + np.outer([1, 0, 0], step))

    def corrected(self, common: np.ndarray, pixels: np.ndarray, error: np.ndarray) -> Mapping:
        """Fitted to stars, by a polynomial of the degree that Schwarz's criterion prefers."""
        terms = self._terms(monomials(common, 1) @ self.affine)
        offsets, sigma = pixels - self.to_frame(common), np.hypot(error, _MIN_ERROR)[:, None]
        counts = [_n_terms(degree) for degree in range(_MAX_DEGREE + 1)]
        counts = [1] + [count for count in counts[1:] if count * _STARS_PER_TERM <= len(common)]
        kept = np.ones(len(common), bool)
        for _ in range(4):
            design, target, n = (terms / sigma)[kept], (offsets / sigma)[kept], 2 * kept.sum()
            fits = [np.linalg.lstsq(design[:, :count], target)[0] for count in counts]
            misfits = [np.sum((target - design[:, : len(fit)] @ fit) ** 2) for fit in fits]
            best = fits[
                np.argmin(n * np.log(np.add(misfits, 1e-9)) + np.log(n) * 2 * np.r_[counts])
            ]
            miss = np.hypot(*((offsets - terms[:, : len(best)] @ best) / sigma).T)
            kept = miss <= _OUTLIER_SIGMAS * np.median(miss) + 1e-9
        distortion = self.distortion.copy()
        distortion[: len(best)] += best
        return replace(self, distortion=distortion)
