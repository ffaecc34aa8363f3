"""The steps of the default RCA.

A component whose smooth variation explains a chi-square under 5 is dropped, and the rest are
turned to principal components. The fit stops when a round changes the model by `tol` of its own
statistical variance, or by up to twice that once the rank is settled and the changes shrink more
than fourfold a round. With 1,200 stars or more, up to five rounds on a sample come first, which
`max_iter` does not count.

To leave stars out, they are given no weight and the finished fit takes one more round; three, if
they held over 40% of the information. The noise model, the companions, the spectrum, the places of
seams and the outskirts are kept.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ...numerics.parallel import Mapper, threads
from ..alternation import Observations, Solution, alternate_until
from ..harmonics import Dictionary
from . import cross_validation
from .atmosphere import Added, Turbulence, turbulent_spectrum
from .components import Components
from .grids import Grids
from .priors import Priors
from .rank import Probes, propose
from .starset import StarSet
from .uncertainty import N_DRAWS, pedestal_warnings, shape_errors
from .weights import Weights

_MAX_COMPONENTS = 48  # only the deepest data come near it
_STARS_PER_COMPONENT = 3  # fewer cannot show even a gradient
_MAX_NEW_COMPONENTS = 8  # weaker patterns show only once the stronger are fitted
_MIN_COMPONENT_CHI2 = 5.0  # chi-square that a component's smooth variation must explain
_GROWTH_ROUNDS = 8  # after these, the rank stops growing and the priors settle
#: Share of one factor's uncertainty that the other's step allows for. All of it, as variational
#: Bayes has it, starves weak components that are real.
_UNCERTAINTY_SHARE = 0.3
_SEAM_ROUNDS = 2, 4  # once the first components are known, and again when they are sharp
_PILOT_STARS, _PILOT_SHARE = 400, 0.1  # the first rounds use at least so many, and such a share
_PILOT_ROUNDS = 5  # at most
_PILOT_TOLERANCE = 3.0  # a change after which the components keep their identities
_STALL_RATIO = 0.5  # a round that moves the model by this much of the last one is not converging
#: The usual ratio of a round's change to the last one's, which the tolerance allows for.
_CONVERGENCE_RATIO = 0.25
#: The factor on the priors' step in each stalled round, and after the growth rounds.
_PRIOR_STEP_DECAY = 0.5
#: Under priors that move by less than the first, rounds that shrink by no more than the second go
#: to and fro, as a barely seen component can. They end once they are within `_SETTLED_CHANGE`.
_FROZEN_STEP, _CYCLING_RATIO = 0.01, 0.95
_SETTLED_CHANGE = 0.3  # with more, the model's own errors would pass for binaries or turbulence
_BINARY_ROUNDS = 2  # in the first, the field still holds some of what the companions add
_MIN_ROUNDS = 3  # one for the mean, one to add components, and one to judge them
_FREEDOM_PER_STAR = 0.1  # counted in the stopping rule, so that a bare model can meet it too
#: Held-out stars with more than this share of the information have shaped the whole model, which
#: takes so many rounds to forget them.
_DOMINANT_FRACTION, _DOMINANT_ROUNDS = 0.4, 3


def _pilot_rows(flux: np.ndarray) -> np.ndarray | None:
    """The brightest stars and as many of the rest; None if that would save too little."""
    half = int(max(_PILOT_STARS, _PILOT_SHARE * len(flux))) // 2
    if len(flux) < 6 * half:
        return None
    order = np.argsort(-flux, kind="stable")
    return np.sort(np.r_[order[:half], order[half :: len(flux) // half]])


class DefaultSteps:
    """Alternating least squares under Gaussian priors whose strengths the evidence sets.

    It goes on from an `earlier` fit to stars of the same field, if that was on the same grids.
    """

    MAX_ITER = 30
    TOL = 0.05

    def __init__(
        self,
        stars: Observations,
        oversampling: int,
        n_components: int | None,
        priors: Priors,
        mapper: Mapper,
        earlier: DefaultSteps | None = None,
    ) -> None:
        self.grids: Grids = Grids(stars, oversampling, priors, earlier.grids if earlier else None)
        stars, basis = self.grids.stars, self.grids.basis
        dictionary = Dictionary(stars.points, stars.labels, stars.linear)
        if stars.regions is not None:
            dictionary = dictionary.with_patches(*stars.regions)
        self.most = min(n_components or _MAX_COMPONENTS, len(stars.flux) // _STARS_PER_COMPONENT)
        self.round, self._growing, self._added = 0, True, 0
        self._prior_step, self._last_change, self._shrinking = 1.0, np.inf, 1.0
        self._seam_rounds: set[int] = set()
        self._may_sample = True
        self._turbulence: Turbulence | None = None

        # The first rounds find the strong components, for which a sample of many stars will do
        rows = _pilot_rows(stars.flux)
        self.weights = Weights(dictionary if rows is None else dictionary.take(rows), priors)
        known, first = self.grids.known_images(), stars if rows is None else stars.take(rows)
        self.stars = StarSet(first, basis, priors, mapper, known)
        if earlier and earlier.grids.basis is basis and len(earlier.components.images) <= self.most:
            self._go_on_from(earlier)
        else:
            self.components: Components = Components(basis, stars.fwhm, priors, known)
            self.stars.start(self.components.images)
        if rows is not None:
            alternate_until(self, range(_PILOT_ROUNDS), _PILOT_TOLERANCE)
            self.weights.extend(dictionary, rows)
            pilot, self.stars = self.stars, StarSet(stars, basis, priors, mapper, known)
            self.stars.join(self.components.images, self._all_weights(), pilot)
            self.round, self._growing, self._last_change = _MIN_ROUNDS, True, np.inf
        if not stars.labels:  # a camera's detectors have steps of their own, and no seams
            self._seam_rounds = set(_SEAM_ROUNDS) if rows is None else {self.round}

    def _go_on_from(self, earlier: DefaultSteps) -> None:
        """Take up its model in place of the first rounds. Every step then solves afresh."""
        self.components = earlier.components.copy()
        self.weights.take_up(earlier.weights)
        self.stars.join(self.components.images, self._all_weights(), earlier.stars)
        self.round = _MIN_ROUNDS - 1

    def _all_weights(self) -> np.ndarray:
        return np.c_[np.ones(self.stars.count), self.weights.values]

    def _grow(self) -> None:
        """Start components from the patterns of the residuals that are smooth over the field."""
        room = min(self.most - len(self.components.images), _MAX_NEW_COMPONENTS)
        self._added = 0
        if not (self._growing and 1 <= self.round <= _GROWTH_ROUNDS and room > 0):
            return
        stars = self.stars
        probes = Probes(self.components, stars.pixel_weights(np.ones((stars.count, 1)))[0])
        (scores,) = stars.joined(lambda block: (block.scores(probes.images),))
        coefficients, levels = propose(
            probes, scores, stars.shares(), self.weights.dictionary, room, stars.mapper
        )
        self.weights.add(coefficients)
        self.components.add(levels, probes.parameters)
        self._added = len(levels)

    def update_components(self) -> None:
        """Add the components that the residuals call for, and solve for all."""
        self._grow()
        stars, weights, old = self.stars, self._all_weights(), self.components.images
        shares = stars.shares()
        self._mean_squares, uncertainty = (
            shares @ weights**2,
            np.r_[0, shares @ self.weights.variances],
        )
        hessian = stars.hessian(weights, exact=not self._may_sample)
        self.components.update(
            stars.total(lambda block: block.gradient(weights)),
            hessian,
            stars.pixel_weights(weights**2),
            _UNCERTAINTY_SHARE * uncertainty / self._mean_squares,
            self._prior_step,
            stars.mapper,
        )
        self._mean_squares += uncertainty
        self._step = self.components.images - old

    def update_weights(self) -> None:
        """Solve for the weights, and keep the components that they show to vary."""
        fisher, shares = self._solve_weights(), self.stars.shares()
        keep = self.weights.significance() > _MIN_COMPONENT_CHI2
        keep[self.most - 1 :] = False
        if self.round >= _MIN_ROUNDS and 0 < self._added <= np.count_nonzero(~keep):
            self._growing = False  # as many were dropped as added
        self._rotate(keep, fisher, shares)

    def _solve_weights(self) -> np.ndarray:
        """Solve for the weights and each star's flux, position and sky; give the Fisher matrix."""
        weights, shares, images = self._all_weights(), self.stars.shares(), self.components.images
        mapper = self.stars.mapper
        fisher, gradient = self.stars.weight_likelihood(images, self._step, weights)
        uncertainty = np.outer(shares, (self.components.freedom / self._mean_squares)[1:])
        self.weights.update(
            fisher, gradient, _UNCERTAINTY_SHARE * uncertainty, self._prior_step, mapper
        )
        if self.round in self._seam_rounds and self.weights.add_seams(mapper):
            self._seam_rounds.add(self.round + 1)
            self.weights.values = weights[:, 1:].copy()
            self.weights.update(fisher, gradient, _UNCERTAINTY_SHARE * uncertainty, 1.0, mapper)
        step = self.weights.values - weights[:, 1:]
        self.stars.each(lambda block: block.move(step))
        return fisher.sum(0)

    def _rotate(self, keep: np.ndarray, fisher: np.ndarray, shares: np.ndarray) -> None:
        """Turn the components marked `keep` to principal components, and drop the others."""
        weights = self.weights
        # Weights of zero mean and unit variance, ordered by how well the stars measure them
        shift = shares @ weights.values
        centred = (weights.values - shift)[:, keep]
        uncertainty = np.diag(shares @ weights.variances[:, keep] + 1e-12)
        root = np.linalg.cholesky((centred.T * shares) @ centred + uncertainty)
        turn = np.linalg.eigh(root.T @ fisher[keep][:, keep] @ root)[1][:, ::-1]
        if keep.all() and not self._added and self._last_change < _PILOT_TOLERANCE:
            turn = np.eye(len(turn))  # those of like strength would keep trading their priors
        pick = np.eye(len(keep))[:, keep]
        weights.transform(shift, pick @ np.linalg.solve(root.T, turn))
        self._mixing = self.components.transform(shift, (pick @ root @ turn).T)

    def update_stars(self) -> None:
        """Relinearise, and learn the noise and which pixels and stars to trust."""
        self._moved = self.stars.relinearise(self.components.images, self._all_weights())
        self.round += 1
        # Once the model moves by less than its own noise, the priors must not keep it wandering
        change = self._chi_square_moved()
        stalled = _STALL_RATIO * self._last_change < change < 1
        if stalled or self.round > _GROWTH_ROUNDS:
            self._prior_step *= _PRIOR_STEP_DECAY
        self._growing &= not stalled
        # A round that may yet add a component need not follow the trend
        has_trend = not self._growing and 0 < self._last_change < np.inf
        self._shrinking = change / self._last_change if has_trend else 1.0
        self._last_change = change

    def change(self) -> float:
        """The last round's change; as little as half of it, where the next will be far smaller."""
        if self._prior_step < _FROZEN_STEP and self._shrinking > _CYCLING_RATIO:
            return self._last_change * self.TOL / _SETTLED_CHANGE
        return self._last_change * float(np.clip(self._shrinking / _CONVERGENCE_RATIO, 0.5, 1))

    def _chi_square_moved(self) -> float:
        """The last round's change in chi-square for each parameter that the data determine."""
        freedom = self.components.freedom.sum() + self.weights.freedom()
        freedom += _FREEDOM_PER_STAR * self.stars.count
        return np.inf if self.round < _MIN_ROUNDS else self._moved / freedom

    def without(self, rows: np.ndarray) -> Solution:
        """The solution had the stars `rows` been left out, by an update of this one.

        Each step solves its problem afresh, so the stars live on only in the other factor and in
        the priors, and one round renews those too.
        """
        with threads() as mapper:
            # A spectrum belongs to the components as they are
            other = self._updated_without(rows, mapper, prune=self._turbulence is None)
        return other._model(self._turbulence and self._turbulence.without(other.weights, rows))

    def _updated_without(
        self, rows: np.ndarray, mapper: Mapper, prune: bool = True
    ) -> DefaultSteps:
        held_out = np.isin(np.arange(self.stars.count), rows)
        share = self.stars.shares()[held_out].sum()
        other = copy.copy(self)
        other.components, other.weights = self.components.copy(), self.weights.copy()
        other.stars = self.stars.without(held_out, mapper)
        other._growing, other._may_sample, other._seam_rounds = False, False, set()
        other._prior_step = 1.0
        for turn in range(_DOMINANT_ROUNDS if share > _DOMINANT_FRACTION else 1):
            if turn:
                other.stars.follow(other.components.images, other._all_weights())
            other.update_components()
            (other.update_weights if prune else other._solve_weights)()
        return other

    def _keep_validated(self) -> None:
        """Among few stars, drop the components that do not help to predict held-out ones."""
        stars, weights, count = self.stars, self._all_weights(), self.weights.values.shape[1]
        if not count or stars.count > cross_validation.MAX_STARS:
            return
        gains = np.zeros(count + 1)
        for rows in cross_validation.folds(stars.shares()):
            trial = self._updated_without(rows, stars.mapper, prune=False)
            images = trial.components.images
            fisher, gradient = stars.weight_likelihood(
                images, images - self.components.images, weights
            )
            data = gradient + np.einsum("ikl,il->ik", fisher, self.weights.values)
            gains += cross_validation.held_out_gains(
                rows, fisher, data, trial.weights, trial.stars.shares()
            )
        rank = cross_validation.validated_rank(gains)
        if rank < count:
            self.most, self._growing = rank + 1, False
            alternate_until(self, range(_MIN_ROUNDS), 0.0)

    def _allow_for_binaries(self) -> None:
        """Refit with the stars' unresolved companions in the model, if they have any."""
        for _ in range(_BINARY_ROUNDS):
            weights = self.weights
            smooth = (weights.coefficients.T @ weights.dictionary.harmonics).T
            strays = np.c_[np.zeros(len(smooth)), weights.values - smooth]
            if not self.stars.allow_for_binaries(
                self.components.images, self._all_weights(), strays
            ):
                return
            self._seam_rounds, self._growing, self._prior_step = set(), False, 1.0
            alternate_until(self, range(1), 0.0)

    def _model(self, turbulence: Turbulence | None) -> Solution:
        """The components, on the grid that was asked for, and their weights."""
        images = self.grids.draw(self.components, self.stars)
        coefficients = np.c_[np.eye(len(self.weights.coefficients), 1), self.weights.coefficients]
        weight_map = (turbulence or self.weights.dictionary).weight_map(coefficients)
        if turbulence is not None:
            count, factor = len(self.components.images), self.grids.oversampling * self.grids.bin
            images = np.insert(images, count, turbulence.added.images(images[:count], factor), 0)
        if (prior := self.grids.stars.prior) is not None and len(prior.components) > 1:
            varying = prior.weight_map.mixed(np.eye(len(prior.components))[:, 1:])
            # The prior varies over the whole field, however little of it the stars cover
            bounds = np.c_[varying.bounds[:, :2], weight_map.bounds[:, 2:]]
            weight_map = weight_map.beside(varying.within(bounds))
        return Solution(
            images * self.grids.oversampling**2 / images[0].sum(),
            weight_map,
            self.stars.gather("trust"),
        )

    def solution(self) -> Solution:
        """The model as it stands, with its uncertainty and what was learned on the way."""
        self._keep_validated()
        settled, priors = self.change() <= _SETTLED_CHANGE, self.weights.priors
        if settled and priors.robust:
            self._allow_for_binaries()
        if self.weights.drop_idle_steps():  # a noise map has patches for many other reasons
            self._seam_rounds, self._growing = set(), False
            alternate_until(self, range(1), 0.0)
        basis, noise = self.components.basis, self.stars.noise
        info: dict[str, object] = {
            "centre_window": self.components.window * self.grids.bin,
            "band_limit": basis.band / self.grids.bin,
            "accuracy_floor": noise.floor,
            "noise_scale": noise.sky**0.5,
            "noise_correlation": max(noise.correlation, noise.psf_correlation),
            "binary_fraction": self.stars.binary_fraction,
            "regions": len(np.unique(self.weights.dictionary.region)),
        }
        if settled and priors.graph_scales and (spectrum := turbulent_spectrum(self.weights)):
            added = Added.of(self.components, self.stars, self._all_weights())
            self._turbulence = Turbulence(self.weights, added, spectrum, n_draws=N_DRAWS)
            info["outer_scales"] = self._turbulence.spectrum.outer_scales()
        turbulence = self._turbulence
        shares = self.stars.shares()
        errors = shape_errors(self.components, self.weights, self._mixing, shares, turbulence)
        model, grids = self._model(turbulence), self.grids
        width = grids.stars.fwhm * grids.bin * grids.oversampling
        own = model.components[: len(self.components.images)]
        if doubts := pedestal_warnings(own, self._all_weights(), width):
            info["doubts"] = doubts
        return replace(model, shape_errors=errors, info=info, without=self.without, steps=self)
