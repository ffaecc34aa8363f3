"""The last weight step, where the PSF varies on every scale, as under the atmosphere."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...numerics.moments import moment_directions
from ...numerics.weightmap import WeightMap
from ..spectrum import Spectrum, learn_spectrum
from ..turbulence import Functions, Lattice
from .components import Components
from .starset import StarSet
from .weights import Weights

_MIN_STARS = 60  # fewer cannot show a spectrum
#: Parameters that the data determine in the fine graphs, and in the scatter that those cannot
#: follow. Turbulence fills both; with fewer, the spectrum is not worth its time.
_MIN_FINE_FREEDOM, _MIN_SCATTER_FREEDOM = 4.0, 12.0
_CHANCE_FREEDOM = 0.75  # times the root of the number of stars: noise puts that much in the scatter
_MIN_SCATTER = 1e-3  # of a weight's variance: very bright stars show less even in a smooth field
_MAX_COMPONENTS = 6  # turbulence changes the size, the ellipticity and little else
_MIN_NEW_SHARE = 0.1  # of a change in the moments that the components must lack, for it to be added


@dataclass(frozen=True)
class Added:
    """The changes of size and ellipticity that the components lack, as further components.

    Turbulence drives all three, but a pattern so fine may have escaped the search for components.
    """

    mixing: np.ndarray  # (n_added, n_components + 3): of those after the mean, and of the moments
    estimates: np.ndarray  # (n_stars, n_added) each star's own, of their weights
    precision: np.ndarray  # likewise

    @classmethod
    def of(cls, components: Components, stars: StarSet, weights: np.ndarray) -> Added:
        """Those that a finished fit lacks; a unit of each is as strong as its weakest component."""
        images, count = components.images, len(components.images) - 1
        moments = moment_directions(components.mean_psf(), components.basis.factor)
        fisher, gradient = stars.weight_likelihood(np.r_[images, moments], 0 * images, weights)
        total = fisher.sum(0)
        spanned = np.linalg.solve(total[:count, :count], total[:count, count:])
        rest = np.r_[-spanned, np.eye(3)]
        shares, turn = linalg.eigh(rest.T @ total @ rest, total[count:, count:])
        new = shares > _MIN_NEW_SHARE
        mixing = rest @ turn[:, new] * np.sqrt(total.diagonal()[:count].min() / shares[new])
        precision = np.sum(fisher @ mixing * mixing, 1).clip(1e-12)
        return cls(mixing.T, gradient @ mixing / precision, precision)

    def images(self, components: np.ndarray, factor: float) -> np.ndarray:
        """Their images, from the mean and the other `components` on any grid."""
        terms = np.r_[components[1:], moment_directions(components[0], factor)]
        return np.tensordot(self.mixing, terms, 1)


class Turbulence:
    """The first of the `weights` and those `added`, each solved with draws of its error."""

    def __init__(
        self, weights: Weights, added: Added, spectrum: Spectrum, n_draws: int = 0
    ) -> None:
        levels, measured, precision = _strongest(weights)
        #: How many of the fit's own components it has solved for.
        self.count, self.added = len(levels), added
        levels = np.r_[levels, np.tile(weights.typical_levels(), (len(added.mixing), 1))]
        measured, precision = np.c_[measured, added.estimates], np.c_[precision, added.precision]
        if len(spectrum.levels) < len(levels):  # it does not know of those added yet
            spectrum = learn_spectrum(weights.dictionary, levels, measured, precision, spectrum)
        self.spectrum = spectrum
        self._lattice, rng = Lattice(weights.dictionary, self.spectrum), np.random.default_rng(1)
        self._solved = [
            self._lattice.solve(k, levels[k], measured[:, k], precision[:, k], rng, n_draws)
            for k in range(len(levels))
        ]

    def without(self, weights: Weights, rows: np.ndarray) -> Turbulence:
        """Under the same spectrum, for `weights` in which the stars `rows` had no say."""
        precision = self.added.precision.copy()
        precision[rows] = 0
        return Turbulence(weights, replace(self.added, precision=precision), self.spectrum)

    def weight_map(self, coefficients: np.ndarray) -> WeightMap:
        """The weights with these `coefficients`, the mean's first; but with its own, and more."""
        given = coefficients.shape[1]
        coefficients = np.pad(coefficients, ((0, 0), (0, len(self.added.mixing))))
        values = np.zeros((len(self._solved[0].values), coefficients.shape[1]))
        columns = np.r_[1 : self.count + 1, given : coefficients.shape[1]]
        for k, own in zip(columns, self._solved, strict=True):
            coefficients[:, k], values[:, k] = own.coefficients[:, 0], own.values[:, 0]
        return self._lattice.weight_map(Functions(coefficients, values))

    def errors(
        self, coefficients: np.ndarray, components: Components, gradients: np.ndarray
    ) -> WeightMap:
        """Draws of the errors in the shapes that have these `gradients`, with its own added."""
        images = np.r_[[components.mean_psf()], components.images[1:]]
        images = np.r_[
            images[1 : self.count + 1], self.added.images(images, components.basis.factor)
        ]
        responses = np.tensordot(images, gradients, ((1, 2), (1, 2)))
        values = np.zeros((len(self._solved[0].values), coefficients.shape[1]))
        for own, response in zip(self._solved, responses, strict=True):
            coefficients = coefficients + np.kron(response, own.coefficients[:, 1:])
            values += np.kron(response, own.values[:, 1:])
        return self._lattice.weight_map(Functions(coefficients, values))


def _strongest(weights: Weights) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first components' levels, and each star's own estimates with their precisions."""
    first = slice(_MAX_COMPONENTS)
    return (
        weights.levels[first],
        weights.estimates[:, first],
        1 / weights.estimate_variances[:, first],
    )


def turbulent_spectrum(weights: Weights) -> Spectrum | None:
    """The spectrum of the strongest components' weights, if it beats the graphs."""
    if len(weights.values) < _MIN_STARS or not weights.values.size:
        return None
    fine = np.r_[weights.dictionary.kinds()[1], False][weights.dictionary.graph_of]
    strongest = weights.regressions[:_MAX_COMPONENTS]
    resolved = max(one.freedom[fine].sum() for one in strongest)
    unresolved = max(
        one.scatter * one.precision.sum() * (one.scatter > _MIN_SCATTER) for one in strongest
    )
    least = max(_MIN_SCATTER_FREEDOM, _CHANCE_FREEDOM * np.sqrt(len(weights.values)))
    if resolved < _MIN_FINE_FREEDOM or unresolved < least:
        return None
    spectrum = learn_spectrum(weights.dictionary, *_strongest(weights))
    return spectrum if spectrum.gain > 0 else None
