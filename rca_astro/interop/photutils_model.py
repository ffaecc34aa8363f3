"""`RCAPSF`: a PSF field as an astropy model, for photutils."""

from __future__ import annotations

import copy
import itertools
import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy.modeling import Fittable2DModel, Parameter
from astropy.table import Table
from numpy.typing import ArrayLike

from ..exceptions import RCAWarning
from ..model.evaluator import Evaluator
from ..model.field import PSFField
from ..model.sky_coordinates import in_pixels
from ..model.source_list import SourceList
from ..model.wings import wings_of
from ..model.wings.evaluator import WingedEvaluator
from ..numerics.arrays import plain

_serial_numbers = itertools.count(1)
_FLOATS = {float, np.float64}


class RCAPSF(Fittable2DModel):
    """A photutils PSF model that gives each source the PSF at its own position.

    Parameters
    ----------
    field : `~rca_astro.PSFField`
        The fitted PSF.
    flux : float or `~astropy.units.Quantity`, optional
        The source's flux inside the PSF's stamp, or with `wings` its total flux.
    x_0, y_0 : float, optional
        The source's position, in 0-based pixels of the image being measured.
    origin : (float, float), optional
        For a cutout, the (x, y) of its pixel ``[0, 0]`` in the image that `field` was fitted to:
        ``Cutout2D.origin_original``.
    sources : `~astropy.table.Table`, optional
        Each source's own colour or other coordinates, in columns named as in
        ``field.coordinates``, beside ``x`` and ``y``. Usually the table given as ``init_params``.
    match_radius : float, optional
        A source takes the coordinates of the nearest row of `sources` within this many pixels.
        By default the PSF's FWHM, and at least 2.
    wings : bool, optional
        Include the light beyond the PSF's stamp. See :doc:`/wings`.
    brightness : bool, optional
        Give each source the PSF of its own flux, if the fit found that it depends on that. The
        image must be in the unit of the one that was fitted. By default, all get the faint PSF.
    sed : tuple, optional
        One spectrum for every source, as for `PSFField.psf <rca_astro.PSFField.psf>`.
    **kwargs
        Coordinates, such as ``colour=0.8``, for every source that `sources` does not give one.
        Left out, each is the median of the fitted stars. Other keywords go to
        `~astropy.modeling.Model`.

    Notes
    -----
    The value is flux per detector pixel, with the pixel response included. Without `wings`, it is 0
    outside the bounding box. The model has analytic derivatives, and can be pickled. Copies share
    the field's arrays, so memory does not grow with the number of sources.

    Each coordinate of the field is a fixed parameter of the model. photutils does not read fixed
    parameters from ``init_params``: give that table as `sources` too.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_astro import PSFField, RCAPSF
    >>> model = RCAPSF(PSFField.read("psf.fits"), flux=1000, x_0=40.3, y_0=25.8)
    >>> y, x = np.mgrid[:60, :80]
    >>> print(round(model(x, y).sum(), -1))
    1000.0
    """

    flux = Parameter(default=1.0, description="Flux inside the stamp")
    x_0 = Parameter(default=0.0, description="Position in x, 0-based pixels")
    y_0 = Parameter(default=0.0, description="Position in y, 0-based pixels")
    input_units = return_units = None  # or astropy takes evaluate's annotations for units
    _brightest: Evaluator | None = None  # the PSF at the highest flux, if it follows the flux

    def __new__(cls, field: PSFField, **options: Any) -> RCAPSF:
        if not isinstance(field, PSFField):
            raise TypeError(
                f"RCAPSF needs a PSFField, not a {type(field).__name__}: "
                "use PSFField.read(path), or one detector of a focal plane"
            )
        return _instance_of_own_class(vars(cls).get("_family", cls), field.coordinates)

    def __init__(
        self,
        field: PSFField,
        *,
        flux: Any = 1.0,
        x_0: float = 0.0,
        y_0: float = 0.0,
        origin: tuple[float, float] = (0, 0),
        sources: Table | None = None,
        match_radius: float | None = None,
        wings: bool | None = None,
        brightness: bool | None = None,
        sed: Any = None,
        **kwargs: Any,
    ) -> None:
        origin = plain(origin, "pix")
        if np.shape(origin) != (2,) or not np.isfinite(origin).all():
            raise ValueError(f"origin must be the (x, y) of the cutout's first pixel, not {origin}")
        names = list(field.coordinates)
        options = {"wings": wings, "brightness": brightness, "sed": sed}
        for name in options.keys() & names:  # a coordinate of that name has the first claim
            if (value := options.pop(name)) is not None:
                kwargs[name] = value
        if options.get("sed") is not None:
            field = field.for_sed(sed)
        for name, value in kwargs.items():
            if name not in (*names, "name", "meta", *self.parameter_constraints):
                known = ", ".join(names) or "none but x and y"
                raise TypeError(f"this field has no coordinate {name!r}; it has {known}")
            if name in names and (np.ndim(value) or not np.isfinite(value)):
                raise ValueError(f"{name} must be one number; for one a source, use sources=table")
        kind = WingedEvaluator if options.get("wings") else Evaluator
        self._evaluator = kind(field, (float(origin[0]), float(origin[1])))
        if options.get("brightness") and (change := field.brightness) is not None:
            components = field.components + change.highest * change.components
            halo = wings_of(field) if kind is WingedEvaluator else None
            self._brightest = kind(field.replace(components=components, wings=halo), self.origin)
        self._sources = None
        if sources is not None:
            middle = field.weight_map.bounds.mean(0)[:2]
            if match_radius is None:
                match_radius = max(2.0, float(field.fwhm(*middle)))
            self._sources = SourceList(sources, names, in_pixels(field, match_radius, *middle))
        listed = self._sources.names if self._sources else []
        self._left_out = [name for name in names if name not in (*kwargs, *listed)]
        super().__init__(flux=flux, x_0=x_0, y_0=y_0, **kwargs)

    @property
    def field(self) -> PSFField:
        """The `~rca_astro.PSFField` that this model evaluates."""
        return self._evaluator.field

    @property
    def origin(self) -> tuple[float, float]:
        """The (x, y) in the field of this model's pixel (0, 0)."""
        return self._evaluator.origin

    @property
    def fixed(self) -> Mapping[str, bool]:
        """Which parameters a fit leaves alone."""
        # photutils reads this before it fits, and never to draw: the moment to warn.
        fixed = super().fixed
        if self._left_out:
            self._warn_of_medians(fixed)
        return fixed

    def _warn_of_medians(self, fixed: Mapping[str, bool]) -> None:
        names, self._left_out = self._left_out, []
        for name in names:
            median = self.field.coordinates[name]
            if fixed[name] and getattr(self, name).value == median:
                warnings.warn(
                    f"every source gets the stars' median {name}, {median:.4g}: photutils ignores "
                    f"a {name} column in init_params. Use RCAPSF(field, sources=table) for each "
                    f"source's own, or RCAPSF(field, {name}=value) for one value",
                    RCAWarning,
                    stacklevel=3,
                )

    def bounding_box(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """``((y_min, y_max), (x_min, x_max))``, which holds all the light but the far wings'."""
        x, y, (dx, dy) = self.x_0.value, self.y_0.value, self._evaluator.reach
        return (y - dy, y + dy), (x - dx, x + dx)

    def evaluate(
        self, x: ArrayLike, y: ArrayLike, flux: Any, x_0: Any, y_0: Any, *coordinates: Any
    ) -> np.ndarray:
        """Flux in the pixels centred on `x` and `y`, for the given parameter values.

        Coordinates follow in the order of ``field.coordinates``; left out, they are the model's.
        """
        point = x_0, y_0, *coordinates
        values = self._apply(partial(self._values, self._evaluator), x, y, point)
        if self._brightest:
            bright = self._apply(partial(self._values, self._brightest), x, y, point)
            values = values + self._brightness(flux).clip(0, 1) * (bright - values)
        return values * flux

    def fit_deriv(
        self, x: ArrayLike, y: ArrayLike, flux: Any, x_0: Any, y_0: Any, *coordinates: Any
    ) -> list[np.ndarray]:
        """Derivatives of `evaluate` by each parameter, with the PSF's own variation included."""
        point = x_0, y_0, *coordinates
        values, *slopes = faint = self._apply(partial(self._slopes, self._evaluator), x, y, point)
        if self._brightest:
            bright = self._apply(partial(self._slopes, self._brightest), x, y, point)
            part = self._brightness(flux)
            values, *slopes = faint + part.clip(0, 1) * (bright - faint)
            values = values + np.where((part > 0) & (part < 1), part, 0) * (bright[0] - faint[0])
        return [values] + [slope * flux for slope in slopes]

    def _brightness(self, flux: Any) -> np.ndarray:
        """`flux` over the highest at which the PSF is known."""
        assert self.field.brightness
        return np.asarray(flux, float) / (
            self.field.brightness.highest * self._evaluator.flux_scale
        )

    def _apply(self, function: Any, x: ArrayLike, y: ArrayLike, point: tuple[Any, ...]) -> Any:
        """`function` for scalar parameters, as in a fit, or arrays of them, as in a call."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        if x.shape != y.shape:
            x, y = np.broadcast_arrays(x, y)
        for name in self.param_names[len(point) + 1 :]:
            point += (getattr(self, name).value,)
        if _FLOATS.issuperset(map(type, point)):
            return function(x, y, tuple(map(float, point)))
        if all(np.size(value) == 1 for value in point):
            return function(x, y, tuple(np.asarray(value, float).item() for value in point))
        x, y, *axes = np.broadcast_arrays(x, y, *point)
        points, index = np.unique(np.stack(axes, -1).reshape(x.size, -1), True, True, axis=0)[::2]
        parts = [
            function(x.ravel()[index == n], y.ravel()[index == n], tuple(map(float, one)))
            for n, one in enumerate(points)
        ]
        values = np.concatenate(parts, -1)[..., np.argsort(np.argsort(index, kind="stable"))]
        return values.reshape(*values.shape[:-1], *x.shape)

    def _values(
        self, evaluator: Evaluator, x: np.ndarray, y: np.ndarray, point: tuple[float, ...]
    ) -> np.ndarray:
        if not math.isfinite(sum(point)):
            return np.full(x.shape, np.nan)
        return evaluator.values(x, y, self._listed(point) if self._sources else point)

    def _slopes(
        self, evaluator: Evaluator, x: np.ndarray, y: np.ndarray, point: tuple[float, ...]
    ) -> np.ndarray:
        if not math.isfinite(sum(point)):
            return np.full((len(point) + 1, *x.shape), np.nan)
        if not self._sources:
            return evaluator.slopes(x, y, point)
        slopes = evaluator.slopes(x, y, self._listed(point))
        for axis, own in enumerate(self._sources.lookup(point[0], point[1]), 3):
            if own is not None:
                slopes[axis] = 0  # the table has the say, not the parameter
        return slopes

    def _listed(self, point: tuple[float, ...]) -> tuple[float, ...]:
        """`point`, with the coordinates that `sources` gives for its position."""
        assert self._sources
        pairs = zip(self._sources.lookup(point[0], point[1]), point[2:], strict=True)
        return *point[:2], *[common if own is None else own for own, common in pairs]

    def _parameter_units_for_data_units(self, inputs: Any, outputs: Any) -> dict[str, Any]:
        return {"flux": outputs[self.outputs[0]]}

    def __deepcopy__(self, memo: dict[int, Any]) -> RCAPSF:
        # photutils copies the model for every source, and a new class each time would be slow.
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _instance_of_own_class, (self._family, dict(self.field.coordinates)), vars(self)


def _instance_of_own_class(family: type[RCAPSF], coordinates: Mapping[str, float]) -> RCAPSF:
    """A blank model of a new subclass, which has a fixed parameter for each coordinate.

    astropy's parameters belong to the class. Its name is unique, since photutils 3.0 keeps the PSF
    that it fits to groups by that name.
    """
    for name in coordinates:
        if hasattr(family, name) or name in ("sources", "match_radius"):
            raise ValueError(f"a coordinate cannot be called {name!r} in RCAPSF: rename it")
    members = {
        "__doc__": family.__doc__,
        "__init__": family.__init__,  # or astropy writes one that takes parameters only
        "_family": family,
    }
    parameters = {name: Parameter(default=value, fixed=True) for name, value in coordinates.items()}
    name = f"{family.__name__}_{next(_serial_numbers)}"
    return object.__new__(type(name, (family,), members | parameters))
