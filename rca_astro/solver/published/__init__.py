"""RCA as Ngolè et al. (2016) published it. See ``docs/published.rst``.

Where the paper is silent:

- Rank: by default the principal components above the noise, plus two, and at most 15. A null
  component, which is dropped, explains no more than one harmonic of pure noise would.
- Stopping: after 30 rounds, or once a round lowers the misfit by less than 5e-4 of itself.
- Notch filters: P(e, a) links two stars by their distance to the power -e, and its diagonal is a
  times the sum of a star's links. There are five logarithmic steps of e, from 1 to the largest (up
  to 8) at which links of 1% of a typical nearest neighbour's still connect the stars, and a is 0,
  1/4, 1/2, 1 or 2. The chosen pairs are kept in ``meta["solver"]["notch_filters"]``.
- The greedy search sees stars registered on the fine grid, since raw undersampled stamps differ
  mostly by their shifts.
- Component step: kappa is 3, with two reweightings of up to 40 iterations each, and mu is the
  inverse Lipschitz constant. A PSF of n samples a side has floor(log2 n) - 2 starlet scales, and
  the coarse one is not penalised.
- Weight step: step k keeps floor(sqrt(k) + 1) harmonics a component, and rho is found by
  backtracking. It stops when one more harmonic gains no more than noise would, or at 20. It does
  not impose positivity; the field clips what is left.
- Shifts are Gaussian-windowed centroids, fluxes come from one fit of the mean PSF, and the sky is
  taken as subtracted. None is refitted during the alternation.
- Noise: each star counts by the inverse variance of its core; noisier pixels count for less, and
  masked ones for nothing. The thresholds use every pixel's own variance.
- A further coordinate joins the distance, scaled to the spread of the positions.
- Between the stars, each weight is a mean, plus broad Gaussian bumps whose width and smoothing
  best predict stars left out, plus a narrow bump on each star for the remainder.
"""

from .steps import VARIANTS, PublishedSteps

__all__ = ["VARIANTS", "PublishedSteps"]
