"""Growing the rank: patterns of the residuals that are smooth over the field and significant."""

from __future__ import annotations

import numpy as np

from ...numerics.parallel import Mapper
from ..harmonics import Dictionary
from .components import Components
from .sparsity import FIRST_ORDERS

_DETECTION_FREEDOM = 25.0  # parameters of a component that is only just detected
_N_PROBES = 90  # a few times that: the rest would add only noise
_MAX_HARMONICS = 100  # of each graph: a new pattern shows in the smoothest ones
#: Relative to the best-measured pattern's weight; the stars hardly sample the rest.
_MIN_PATTERN_WEIGHT = 3e-3
#: A new component's strength, over the largest that pure noise gives. It is below 1, since a
#: false start is dropped later and a missed one is lost.
_DETECTION_THRESHOLD = 0.75


class Probes:
    """The images in which a faint new component would show best, each with unit noise."""

    def __init__(self, components: Components, pixel_weights: np.ndarray) -> None:
        basis, prior = components.basis, components.prior
        self.parameters = components.typical_parameters()
        orders = min(max([FIRST_ORDERS, *components.orders[1:][-1:]]), basis.orders)
        # The modes in which the prior expects most signal for the noise
        hessian = basis.curvature(pixel_weights, orders)
        covariance = prior.covariance(prior.variances(self.parameters, orders))
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))[:, None]
        power, modes = np.linalg.eigh(root.mT @ hessian @ root)

        # The best of them; every order but 0 has a cosine and a sine
        order, mode = np.unravel_index(np.argsort(-power, axis=None)[:_N_PROBES], power.shape)
        twice = order > 0
        phase = np.r_[np.zeros(len(order), int), np.ones(twice.sum(), int)]
        order, mode = np.r_[order, order[twice]], np.r_[mode, mode[twice]]
        keep = np.argsort(-power[order, mode], kind="stable")[:_N_PROBES]
        keep = keep[power[order, mode][keep] > 1e-10 * power.max()]
        order, mode, phase = order[keep], mode[keep], phase[keep]
        self.power = power[order, mode]
        shapes = (root @ modes)[order, :, mode] / np.sqrt(self.power)[:, None]
        self.images = basis.harmonics(order, phase, shapes)

        # Wiener gains, at the level of a component that is only just detected
        freedom = min(_DETECTION_FREEDOM, len(order) / 2)
        noises = np.geomspace(1e3 * self.power[0], 1e-3 * self.power[-1], 200)
        freedoms = np.sum(self.power / (self.power + noises[:, None]), 1)
        self.gains = self.power / (self.power + np.interp(freedom, freedoms, noises))


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and values, strongest first; only the strong ones are exact."""
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))


def propose(
    probes: Probes,
    scores: np.ndarray,
    shares: np.ndarray,
    dictionary: Dictionary,
    most: int,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """Harmonic coefficients (n_harmonics, n_new) and log variance levels of new components.

    `scores` (n_stars, n_probes) are the stars' gradients along the probes; `shares` sum to 1 and
    are the stars' parts of the noise in them.
    """
    scores = (scores - np.outer(shares, scores.sum(0))) * np.sqrt(probes.gains)
    scores, shares = dictionary.pooled(scores), dictionary.pooled(shares)
    nothing = 0.0, np.zeros((len(dictionary.harmonics), 0)), np.zeros(0)

    def on_graph(index: int) -> tuple[float, np.ndarray, np.ndarray]:
        own = np.flatnonzero(dictionary.graph_of == index)[:_MAX_HARMONICS]
        # Patterns over the field with zero mean and unit noise, from this graph alone
        means = dictionary.pooled_harmonics[own] @ shares
        harmonics = dictionary.pooled_harmonics[own] - means[:, None]
        values, vectors = np.linalg.eigh((harmonics * shares) @ harmonics.T)
        keep = values > max(_MIN_PATTERN_WEIGHT * values[-1], 1e-12)
        if not keep.any():
            return nothing
        whitening = vectors[:, keep] / np.sqrt(values[keep])
        patterns, strengths = _left_singular(whitening.T @ (harmonics @ scores))
        threshold = _DETECTION_THRESHOLD * (np.sqrt(keep.sum()) + np.sqrt(probes.gains.sum()))
        count = min(int(np.count_nonzero(strengths > threshold)), most)
        coefficients = np.zeros((len(dictionary.harmonics), count))
        coefficients[own] = whitening @ patterns[:, :count]
        coefficients[0] = -means @ coefficients[own]
        levels = probes.parameters[0] + np.log(strengths[:count] ** 2 / probes.power.sum())
        return np.sum(np.log(strengths[:count] / threshold)), coefficients, levels

    found = nothing, *mapper(on_graph, range(len(dictionary.graphs)))
    return max(found, key=lambda each: each[0])[1:]
