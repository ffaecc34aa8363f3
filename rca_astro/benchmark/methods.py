"""The methods compared, and the settings at which the peers are tried."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..fitting.rca import RCA, VARIANTS
from ..model.field import PSFField
from ..simulate import Telescope
from ..stars.container import Stars
from . import baselines, peers
from .scoring import Model

#: ``fit(stars, oversampling)``: all that a method must provide.
Fit = Callable[..., PSFField | Model]

_WINDOW_FACTOR = 2  # times the usual centroid window: wider adds noise, and narrower adds bias
_PIFF_MAX_STARS = 2000  # it keeps about 2 MB for each


@dataclasses.dataclass(frozen=True)
class Method:
    """A method at one setting. Those that share a name are summed up by their best figures."""

    name: str
    fit: Fit
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    peer: str | None = None  # the program or package that it needs

    @property
    def setting(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.settings.items()) or "default"


def fit_default(stars: Stars, oversampling: int, **options: Any) -> PSFField:
    return RCA(oversampling, **options).fit(stars)


def _published(stars: Stars, oversampling: int, variant: str, **options: Any) -> PSFField:
    return RCA.published(variant, oversampling, **options).fit(stars)


DEFAULT = Method("RCA", fit_default)
CONSTANT = Method("Constant PSF", fit_default, {"n_components": 1})
PCA = Method("PCA", baselines.pca)
GMRA = Method("GMRA", baselines.gmra)
PSFEX = Method("PSFEx", peers.psfex, peer="psfex")
PIFF = Method("Piff", peers.piff, peer="piff")
EPSF = Method("EPSFBuilder", peers.epsf, peer="photutils")
TUNED_EPSF = Method(
    "EPSFBuilder tuned", peers.epsf, {"smooth": False, "window": _WINDOW_FACTOR}, "photutils"
)


def published(variants: Iterable[str] = VARIANTS, **options: Any) -> list[Method]:
    """The paper's algorithm in each variant."""
    return [Method(f"RCA {name}", _published, {"variant": name, **options}) for name in variants]


def _window(telescope: Telescope) -> int:
    return _WINDOW_FACTOR if telescope.oversampling > 1 else 1


def tuned_psfex(degrees: Iterable[int], telescope: Telescope, **more: Any) -> list[Method]:
    """PSFEx at each polynomial degree, with a wide centroid window if stars are undersampled."""
    settings = {"window": _window(telescope), **more}
    return [Method("PSFEx tuned", peers.psfex, {"degree": d, **settings}, "psfex") for d in degrees]


def tuned_piff(degrees: Iterable[int], telescope: Telescope, stars: int) -> list[Method]:
    """Piff on the coarsest grid that resolves the PSF, and fixed centroids if undersampled."""
    if stars > _PIFF_MAX_STARS:
        return []
    step, window = min(round(1.2 / telescope.oversampling, 2), 1), _window(telescope)
    grid = {"step": step, "extent": int(22 * step) | 1, "window": window, "recentre": window == 1}
    return [Method("Piff tuned", peers.piff, {"degree": d, **grid}, "piff") for d in degrees]
