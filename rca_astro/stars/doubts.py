"""What could make the choice of stars wrong, in clauses that a warning and the verdict quote.

Among at most three stars, one may have a halo heavier than seeing gives, or the best may have
lopsided surroundings. Beside one or two, a source as compact may have been left out. Neighbouring
stars may differ in size beyond their noise, or all be faint. A user's list settles all of these,
but not that even the stars that are used are swollen.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Row, Table
from scipy.spatial import KDTree

from ..exceptions import RCAWarning
from . import haloes
from .flags import StarFlag, usable
from .locus import WELL_MEASURED, find_locus, intrinsic_scatter
from .moments import positions_of

_MAX_SUSPECT_STARS = 3  # more that agree with each other are hardly all galaxies
_MAX_RIVAL_SIZE = 1.15  # times the stars' size: a source up to this wide might be the star instead
_MAX_SIZE_SCATTER = 0.05  # in log(size), from star to star: twice that of undersampled stars
_MAX_SWELLING = 0.025  # in log(size), or 5% in R^2: the error at which a model counts as wrong
_MIN_BEST_SNR = 15.0  # the best star's size is then known to a tenth
_ADVICE = "check the stars in the report, or list them with positions= (--positions)"


def _xy(source: Row) -> str:
    return f"({source['x']:.0f}, {source['y']:.0f})"


def _galaxy(sources: Table, stars: np.ndarray, size: float) -> str | None:
    if stars.sum() > _MAX_SUSPECT_STARS:
        return None
    if (suspects := stars & haloes.heavy(sources)).any():
        return (
            f"the source taken for a star at {_xy(sources[suspects][0])} may be a galaxy: it "
            f"has more light around it than stars have; {_ADVICE}"
        )
    best = np.flatnonzero(stars)[np.argmax(sources["snr"][stars])]
    if haloes.on_other_light(sources)[best]:
        return (
            f"the best star, at {_xy(sources[best])}, lies on the light of a galaxy, a cloud or "
            "a neighbour, which too few other stars can keep out of the PSF's wings"
        )
    rivals = np.isin(sources["flags"], [StarFlag.EXTENDED, StarFlag.SHARP])
    rivals &= np.isfinite(sources["halo"]) & (sources["snr"] > WELL_MEASURED)
    rivals &= sources["size"] < _MAX_RIVAL_SIZE * size
    if stars.sum() < _MAX_SUSPECT_STARS and rivals.any():
        return (
            f"the source taken for a star at {_xy(sources[stars][0])} may not be one: that at "
            f"{_xy(sources[rivals][0])} is as compact but differs from it; {_ADVICE}"
        )
    return None


def _disagreement(sources: Table, stars: np.ndarray) -> str | None:
    """Scatter in size that neither a seam nor a smooth change over the field explains."""
    errors = np.array(sources["size_error"])
    best = stars & (errors <= np.quantile(errors[stars], 0.5, method="higher"))
    if best.sum() < 2:
        return None
    xy, errors = positions_of(sources)[best], errors[best]
    sizes = np.array(np.log(sources["size"][best]) - sources["swelling"][best])
    nearest = KDTree(xy).query(xy, 2)[1][:, 1]
    scatter = intrinsic_scatter(sizes - sizes[nearest], np.hypot(errors, errors[nearest])) / 2**0.5
    allowed = max(_MAX_SIZE_SCATTER, 2 * np.median(errors))
    # Among few stars even the nearest is far. The first locus was of stamps with a crowd in them.
    if scatter >= allowed and (locus := find_locus(sources, stars)):
        scatter = min(scatter, intrinsic_scatter(locus.offsets[best, 0], errors))
    if scatter < allowed:
        return None
    return (
        f"the sources taken for stars differ in size by {scatter:.0%}, so some "
        f"may be galaxies; {_ADVICE}"
    )


def selection_doubts(sources: Table, size: float, *, listed: bool) -> list[str]:
    """The doubts about the usable `sources`. That `listed` ones are stars is the user's word."""
    stars = usable(sources["flags"])
    if not stars.any():
        return []
    doubts: list[str | None] = []
    if (swelling := np.median(sources["swelling"][stars])) > _MAX_SWELLING:
        doubts.append(
            "the response is not linear, as on a plate or near saturation: stars swell with their "
            f"brightness, and even the faint ones that are used are {swelling:.0%} too wide or more"
        )
    if not listed:
        doubts.append(_galaxy(sources, stars, size))
        doubts.append(_disagreement(sources, stars))
        if (best := sources["snr"][stars].max()) < _MIN_BEST_SNR:
            doubts.append(
                f"the best star has a signal-to-noise ratio of only {best:.0f}, too low to tell "
                "stars from galaxies and blends, or to show the PSF's shape"
            )
    return [doubt for doubt in doubts if doubt]


def warn_of_doubts(meta: Mapping[str, Any]) -> None:
    """Warn of the doubts in the `meta` of stars that are about to be used."""
    for doubt in meta.get("doubts", []):
        warnings.warn(f"{meta['source']}: {doubt}", RCAWarning, stacklevel=3)
