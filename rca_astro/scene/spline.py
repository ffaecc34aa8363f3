"""Smooth images as cubic splines, and their products with pixels and with stars."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .banded import Banded, project

_BAND = np.arange(-3, 4)  # a cubic B-spline overlaps three others on either side
_RIDGE = 0.2  # added to the splines' correlations: masks and stars make the true ones differ


class Axis:
    """The B-splines along one side of an image, with knots that divide it into `cells`."""

    def __init__(self, pixels: int, cells: int) -> None:
        place = (np.arange(pixels) + 0.5) * cells / pixels
        self.first = place.astype(np.intp)  # of the four splines that reach each pixel
        t = (place - self.first)[:, None]
        self.basis = np.zeros((pixels, cells + 3), np.float32)
        values = (
            np.hstack([(1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3])
            / 6
        )
        np.put_along_axis(self.basis, self.first[:, None] + np.arange(4), values, 1)
        self.count, self.spacing = cells + 3, pixels / cells

    @cached_property
    def projector(self) -> np.ndarray:
        """(count, pixels): from pixels to their least-squares coefficients."""
        basis = self.basis.astype(float)
        gram = basis.T @ basis
        return np.linalg.solve(gram + 1e-9 * np.eye(self.count), basis.T).astype(np.float32)

    @cached_property
    def unmixing(self) -> np.ndarray:
        """(count, count): nearly the inverse of the splines' correlations with each other."""
        unit = self.basis / np.linalg.norm(self.basis, axis=0).clip(1e-30)
        return np.linalg.inv(unit.T @ unit + _RIDGE * np.eye(self.count)).astype(np.float32)

    @cached_property
    def splines(self) -> Banded:
        """(count, pixels): the transpose of `basis`."""
        return Banded(self.basis.T)

    @cached_property
    def products(self) -> Banded:
        """(count * 7, pixels): each spline times each that it overlaps."""
        padded = np.pad(self.basis, ((0, 0), (3, 3)))
        partners = padded[:, np.arange(self.count)[:, None] + _BAND + 3]
        return Banded((self.basis[:, :, None] * partners).reshape(len(padded), -1).T)

    def near(self, centres: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (n, k) and values (n, size, k) of the splines on boxes about `centres`."""
        pixels = (centres[:, None] + np.arange(size) - size // 2).clip(0, len(self.first) - 1)
        count = min(int(np.ceil((size - 1) / self.spacing)) + 4, self.count)
        numbers = np.minimum(self.first[pixels[:, :1]], self.count - count) + np.arange(count)
        return numbers, self.basis[pixels[:, :, None], numbers[:, None]]


_axis = lru_cache(32)(Axis)  # tiles are alike


@lru_cache(8)
def _bending(shape: tuple[int, int]) -> tuple[sparse.csr_array, sparse.csr_array]:
    down, along = (sparse.csr_array(np.diff(np.eye(n), 2, 0)) for n in shape)
    ny, nx = map(sparse.eye_array, shape)
    bending = sparse.vstack([sparse.kron(ny, along), sparse.kron(down, nx)], "csr", np.float32)
    return bending, (bending.T @ bending).tocsr()


class Spline:
    """Smooth images of a `shape`, with knots about `spacing` pixels apart."""

    def __init__(self, shape: tuple[int, ...], spacing: float) -> None:
        self.y, self.x = (_axis(n, max(round(n / spacing), 1)) for n in shape)
        self.shape = self.y.count, self.x.count
        self.size = self.y.count * self.x.count

    def image(self, coefficients: np.ndarray) -> np.ndarray:
        """The image that has these coefficients."""
        return self.y.basis @ coefficients.reshape(self.shape).astype(np.float32) @ self.x.basis.T

    def fit(self, image: np.ndarray) -> np.ndarray:
        """The coefficients that are nearest an image, with all pixels weighing the same."""
        return self.y.projector @ image @ self.x.projector.T

    def unmix(self, products: np.ndarray) -> np.ndarray:
        """Undo the overlap of splines of unit norm: a preconditioner for `normal`."""
        return (self.y.unmixing @ products.reshape(self.shape) @ self.x.unmixing).ravel()

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Each spline's product with an image."""
        return project(self.y.splines, image, self.x.splines).ravel()

    def normal(self, weight: np.ndarray) -> sparse.csr_array:
        """The splines' products with each other, under pixel weights."""
        ny, nx = self.shape
        values = project(self.y.products, weight, self.x.products).reshape(ny, 7, nx, 7)
        # Partners beyond the grid have a product of zero, so any column will do for them.
        y, x = ((np.arange(n)[:, None] + _BAND).clip(0, n - 1) for n in self.shape)
        columns = y[:, None, :, None] * nx + x[:, None]
        parts = values.transpose(0, 2, 1, 3).ravel(), columns.ravel(), 49 * np.arange(self.size + 1)
        return sparse.csr_array(parts, (self.size, self.size))

    @property
    def bending(self) -> sparse.csr_array:
        """(n, size) the second differences of the coefficients, along x and along y."""
        return _bending(self.shape)[0]

    @property
    def roughness(self) -> sparse.csr_array:
        """(size, size) the matrix that gives the sum of their squares."""
        return _bending(self.shape)[1]

    def products(self, centres: np.ndarray, boxes: np.ndarray) -> sparse.csr_array:
        """(n * k, size) products of the splines with (n, k, side, side) boxes about `centres`."""
        count, each, side = boxes.shape[:3]
        (x, along), (y, down) = self.x.near(centres[:, 0], side), self.y.near(centres[:, 1], side)
        values = down.mT[:, None] @ boxes @ along[:, None]
        columns = np.broadcast_to(
            (y[:, :, None] * self.x.count + x[:, None])[:, None], values.shape
        )
        starts = np.arange(count * each + 1) * (x.shape[1] * y.shape[1])
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (count * each, self.size)
        )
