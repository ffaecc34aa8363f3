"""`RCA`: options in, a `PSFField` out."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import Any

import numpy as np

from ..exceptions import NoStarsError, RCAWarning
from ..io.psf_file import PSFSource, read_psf
from ..limits import MAX_OVERSAMPLING, MAX_PSF_SIZE
from ..messages import get_logger
from ..model.field import PSFField
from ..model.optics import Optics
from ..names import counted
from ..numerics.parallel import one_blas_thread, threads
from ..progress import progress
from ..solver.alternation import Observations, Solution, alternate
from ..solver.default.priors import Priors
from ..solver.default.steps import DefaultSteps
from ..solver.estimates import FirstEstimates, first_estimates, observations
from ..solver.phases import is_aliased
from ..solver.published import VARIANTS, PublishedSteps
from ..stars.container import Stars
from ..stars.flags import count_flags, usable
from .known_optics import OpticsSource, check_optics, complete_optics
from .solved import Solved, as_field, prior_alone

log = get_logger(__name__)

_SAMPLES_PER_FWHM = 2.8  # the default oversampling gives at least this many
_ENOUGH_SIZES = 20  # stars, for the sharpest twentieth of them to mean anything
_SHARPEST = 0.7  # of the typical size: below it, a size is more likely noise than better seeing


class RCA:
    """Resolved Components Analysis: fits a super-resolved PSF field to stars.

    The PSF anywhere is a weighted sum of a few wavelet-sparse components (S), whose weights (A)
    are regular on a graph over the field. No option needs setting.

    Parameters
    ----------
    oversampling : int, optional
        Samples of the PSF per pixel along each axis, 1 to 8. By default, enough for the stars'
        measured width.
    n_components : int, optional
        The most components to use, the mean included: 1 gives a constant PSF. By default, as
        many as the stars show to be significant, up to 48.
    max_iter : int, optional
        The most rounds of the alternation; 30 by default.
    tol : float, optional
        Stop once a round moves the model by less than this fraction of its own statistical
        variance, or twice that where the rounds shrink fast; 0.05 by default.
    optics : Optics, str or path, optional
        A telescope near its diffraction limit, a preset's name or a file of optics. Its
        aberrations are then fitted too, and kept if held-out stars gain. See :doc:`/optics`.
        ``meta["solver"]["optics"]`` has ``kept``, ``residual_kept``, ``chi2_gain`` with its
        error, and each model's ``held_out_chi2`` and ``held_out_residual``.
    prior : PSFField, or anything that `read_psf` takes, optional
        A PSF that is nearly right, such as a library's or the last exposure's. Only the departure
        from it is fitted, unless held-out stars do better without it. See :doc:`/priors`.

    Examples
    --------
    >>> import rca_astro as rca
    >>> stars = rca.find_stars("exposure.fits")
    >>> field = rca.RCA(oversampling=2).fit(stars)
    >>> print(round(field.psf(100, 200).sum(), 6))
    4.0
    """

    def __init__(
        self,
        oversampling: int | None = None,
        *,
        n_components: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        optics: OpticsSource | None = None,
        prior: PSFSource | None = None,
    ) -> None:
        self.oversampling = _whole("oversampling", oversampling, MAX_OVERSAMPLING)
        self.n_components = _whole("n_components", n_components)
        self.max_iter = _whole("max_iter", max_iter)
        if tol is not None and not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}; leave it out for the default")
        self.tol = tol
        self.optics = check_optics(optics)
        if prior is not None and optics is not None:
            raise ValueError("a prior and optics each say what the PSF is like: give only one")
        self.prior = None if prior is None else read_psf(prior)
        self._variant: str | None = None
        self._shift = True
        self._priors = Priors()

    @classmethod
    def published(
        cls,
        variant: str = "analysis",
        oversampling: int | None = None,
        *,
        n_components: int | None = None,
        shift: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> RCA:
        """The algorithm as published by Ngolè et al. (2016).

        It is slower and less accurate than the default, and its cost is not linear in the stars.

        Parameters
        ----------
        variant : {"analysis", "direct", "lsq"}
            Sparsity in starlets; in pixels; or in pixels with unconstrained weights.
        oversampling, n_components, max_iter, tol : optional
            As for `RCA`, but with the published algorithm's own defaults and stopping rule.
        shift : bool
            False, at oversampling 1, takes the stamps as already centred (the paper's M = I).

        Returns
        -------
        RCA

        Examples
        --------
        >>> from rca_astro import RCA
        >>> RCA.published("direct", oversampling=2).settings["method"]
        'direct'
        """
        if variant not in VARIANTS:
            raise ValueError(f"unknown variant {variant!r}: choose one of {', '.join(VARIANTS)}")
        if not shift and oversampling not in (None, 1):
            raise ValueError(f"shift=False needs oversampling 1, not {oversampling!r}")
        options: dict[str, Any] = {"n_components": n_components, "max_iter": max_iter, "tol": tol}
        fitter = cls(oversampling if shift else 1, **options)
        fitter._variant, fitter._shift = variant, shift
        return fitter

    @property
    def settings(self) -> dict[str, Any]:
        """The options as a plain dictionary; None stands for a default."""
        names = ("oversampling", "n_components", "max_iter", "tol")
        settings = {"method": self._variant or "default"} | {n: getattr(self, n) for n in names}
        if self.optics is not None:
            optics = self.optics
            settings["optics"] = optics.summary() if isinstance(optics, Optics) else optics
        if self.prior is not None:
            settings["prior"] = self.prior.meta.get("stars", {}).get("source", "a PSFField")
        return settings | ({"shift": self._shift} if self._variant else {})

    def __repr__(self) -> str:
        settings = self.settings | {"optics": self.optics}
        options = [f"{k}={v!r}" for k, v in settings.items() if k != "method" and v is not None]
        if self._variant:
            return f"RCA.published({', '.join([repr(self._variant), *options])})"
        return f"RCA({', '.join(options)})"

    def fit(self, stars: Stars) -> PSFField:
        """Fit the PSF field. The same stars always give the same result.

        Parameters
        ----------
        stars : Stars
            Candidates. Those that a flag excludes are measured, but do not shape the PSF.

        Returns
        -------
        PSFField

        Raises
        ------
        ValueError
            If no star is usable, and there is no `prior`.

        Warns
        -----
        RCAWarning
            If the fit has not converged, or the stars cannot support the oversampling; or if
            no star is usable, and the `prior` is returned.

        Examples
        --------
        >>> import rca_astro as rca
        >>> field = rca.RCA(n_components=1).fit(rca.find_stars("exposure.fits"))
        >>> len(field.components)
        1
        """
        try:
            with one_blas_thread():
                return self._solved(stars).measured()
        except NoStarsError:
            if self.prior is None:
                raise
            return prior_alone(self.prior, stars.meta, self.settings)

    def _solved(self, stars: Stars, trial: Solution | None = None) -> Solved:
        """`fit`, up to the solver's end. It may go on from a `trial` on some of the stars."""
        estimates = _checked_estimates(stars)
        solution, rounds, converged, oversampling = self._solve_stars(stars, estimates, trial)
        if not converged:
            message = f"the fit has not converged after {rounds} rounds; raise max_iter"
            warnings.warn(message, RCAWarning, stacklevel=3)
        info = {"rounds": rounds, "converged": converged, "fwhm": estimates.fwhm, **solution.info}
        info["updates"] = solution.without is not None
        count = len(solution.components)
        model = f"{count} components" if count > 1 else "a constant PSF"
        used = counted(int(usable(estimates.flags).sum()), "star")
        log.info("Fitted %s to %s, at oversampling %d.", model, used, oversampling)
        meta = {"settings": self.settings, "solver": info, "stars": dict(stars.meta)}
        meta["stars"].pop("regions", None)  # they are part of the weight map now
        note = info.get("prior", {}).get("note")
        if note := note or _optics_note(info, stars.meta.get("preset"), self.optics):
            log.info(note)
            meta["stars"]["notes"] = [*meta["stars"].get("notes", []), note]
        field = as_field(solution, stars, estimates, oversampling, meta)
        return Solved(field, solution, stars, estimates, self.fit)

    def _solve_stars(
        self, stars: Stars, estimates: FirstEstimates, trial: Solution | None = None
    ) -> tuple[Solution, int, bool, int]:
        """The solution, its rounds, whether it converged, and the oversampling that it has."""
        data, optics = observations(stars, estimates), complete_optics(self.optics, stars.meta)
        needed = int(np.ceil(_SAMPLES_PER_FWHM / _sharpest_fwhm(stars, estimates)))
        needed = min(max(needed, optics.oversampling if optics else 1), MAX_OVERSAMPLING)
        oversampling = self.oversampling or needed
        if optics is not None or stars.seds is not None:
            from .optical import solve_with_optics

            if self._variant:
                raise ValueError("the published algorithm has no spectra: use the default RCA")
            if self.prior is not None:
                raise ValueError("a prior does not depend on the spectrum: leave out it or seds")
            seds = stars.seds and (stars.seds[0], stars.seds[1][usable(estimates.flags)])
            return *solve_with_optics(
                data, oversampling, self._solve, optics, seds,
                names=list(stars.coordinates), n_components=self.n_components,
                max_iter=self.max_iter, tol=self.tol,
            ), oversampling  # fmt: skip
        solution, rounds, converged = self._solve(data, oversampling, trial)
        # The width cannot tell how sharp a PSF's features are; the fitted spectrum can
        if not (self.oversampling or self._variant) and is_aliased(solution.components[0]):
            oversampling = min(oversampling + 1, MAX_OVERSAMPLING)
            solution, rounds, converged = self._solve(data, oversampling, trial)
        if self.prior is not None:
            from .prior import solve_with_prior

            free = solution, rounds, converged
            return *solve_with_prior(
                data, oversampling, self._solve, self.prior, free
            ), oversampling
        return solution, rounds, converged, oversampling

    def _solve(
        self, data: Observations, oversampling: int, trial: Solution | None = None
    ) -> tuple[Solution, int, bool]:
        size = max(data.stamps.shape[1:])
        if size * oversampling > MAX_PSF_SIZE:
            raise ValueError(
                f"stamps of {size} pixels at oversampling {oversampling} exceed the limit of "
                f"{MAX_PSF_SIZE} samples across the PSF; use smaller stamps or less oversampling"
            )
        steps: DefaultSteps | PublishedSteps
        with threads() as mapper:
            if self._variant:
                steps = PublishedSteps(
                    data, oversampling, variant=self._variant, n_components=self.n_components,
                    shift=self._shift,
                )  # fmt: skip
            else:
                earlier = trial.steps if trial and isinstance(trial.steps, DefaultSteps) else None
                steps = DefaultSteps(
                    data, oversampling, self.n_components, self._priors, mapper, earlier
                )
            rounds = progress(range(self.max_iter or steps.MAX_ITER), "Fitting")
            return alternate(steps, rounds, self.tol or steps.TOL)


def fit_with_priors(stars: Stars, priors: Priors, oversampling: int | None = None) -> PSFField:
    """The default fit with some of its pieces left out, to measure what each buys."""
    fitter = RCA(oversampling)
    fitter._priors = priors
    return fitter.fit(stars)


def fit_psf_alone(fitter: RCA, stars: Stars) -> tuple[PSFField, Solution]:
    """`RCA.fit` for a trial, with no star table, no doubts and no messages; and its solution."""
    estimates = _checked_estimates(stars)
    solution, _, _, oversampling = fitter._solve_stars(stars, estimates)
    meta = {"solver": {"fwhm": estimates.fwhm, **solution.info}, "stars": {}}
    return as_field(solution, stars, estimates, oversampling, meta), solution


def _checked_estimates(stars: Stars) -> FirstEstimates:
    """The first estimates, or an error if they leave no star to fit."""
    if not isinstance(stars, Stars):
        raise TypeError(
            f"fit takes Stars, not {type(stars).__name__}: use find_stars(image), "
            "Stars(stamps, positions) or fit_image(image)"
        )
    estimates = first_estimates(stars) if len(stars) else None
    if estimates is None or not usable(estimates.flags).any():
        removed = count_flags(stars.flags if estimates is None else estimates.flags)
        advice = stars.meta.get("suspects") or ["give brighter, unsaturated and isolated stars"]
        raise NoStarsError(
            f"no usable star among {len(stars)} candidates (removed: {removed}); "
            + "; ".join(advice)
        )
    return estimates


def _whole(name: str, value: int | None, most: float = np.inf) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= value <= most:
        allowed = f"from 1 to {most}" if most < np.inf else "of at least 1"
        raise ValueError(
            f"{name} must be a whole number {allowed}, not {value!r}; leave it out for the default"
        )
    return int(value)


def _optics_note(info: dict[str, Any], preset: str | None, optics: OpticsSource | None) -> str:
    """What the optics gained, or which ones the image's header suggests."""
    if optics is None and preset and "+" not in preset:
        return f"This telescope's optics are known: --optics {preset} may give a better PSF."
    return str(info.get("optics", {}).get("note", ""))


def _sharpest_fwhm(stars: Stars, estimates: FirstEstimates) -> float:
    """The FWHM where the seeing is best, as far as the stars' measured sizes show it."""
    use = usable(estimates.flags)
    sizes = np.asarray(stars.columns.get("size", np.ones(len(stars))), float)[use]
    bright = sizes[(estimates.flux[use] >= np.median(estimates.flux[use])) & (sizes > 0)]
    if len(bright) < _ENOUGH_SIZES:
        return estimates.fwhm
    return estimates.fwhm * float(
        np.clip(np.quantile(bright, 0.05) / np.median(bright), _SHARPEST, 1)
    )
