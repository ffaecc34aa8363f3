"""`BrightnessEffect`: a test of a fitted field's stars, which asks for a refit only if need be.

A change that is kept is taken off the stamps, which are then fitted again.
"""

from __future__ import annotations

import numpy as np
from astropy.table import Table

from ...diagnostics.shapes import round_size_squared
from ...messages import get_logger
from ...model.brightness import Brightness
from ...model.field import PSFField
from ...numerics.parallel import blocks
from ...solver.starfit import fit_stars
from ...stars.container import Stars
from ...stars.flags import StarFlag, usable
from .patterns import N_PATTERNS, patterns
from .trend import Amounts, Trend, smooth_field, unit_stars

logger = get_logger(__name__)

_MIN_STARS = 12
_TESTED_PIXELS, _TESTED_STARS = 180_000, (80, 300)  # bounds on the cost of the test
_MIN_FLUX_RATIO = 1.5  # of the fluxes, brightest over faintest
_MIN_SIZE_CHANGE = 2e-3  # dR^2/R^2 of the brightest star: less is not worth a second fit
_MAX_SIZE_CHANGE = 0.3  # and more is no longer in proportion to the flux
_MAX_NARROWING = 0.1  # no working detector makes its bright stars narrower by more
_MIN_CHI2_GAIN = 6.0  # chi-square by which one law of flux must beat another
_ONSET_SHARES = np.array([0.7, 0.5, 0.35, 0.25, 0.15, 0.1])  # of the brightest flux: those tried
_MAX_DEVIATION = 2.0  # sigma: the median deviation of swollen stars that the trend still describes
_TRUSTED_FLUX_RATIOS = 1.05, 2.0  # to the brightest star: the least and the most for a flux limit
_MIN_PIXEL_CHANGE = 1e-4  # of the PSF's peak
_UNCORRECTABLE_FLAGS = StarFlag.SATURATED | StarFlag.MASKED | StarFlag.INCOMPLETE


class BrightnessEffect:
    """What the `stars` that a `field` was fitted to say of its change with flux.

    If it `needs_refit`, fit the `faint_stars`. Either way, it is `recorded_in` the result.

    Attributes
    ----------
    modelled : bool
        Whether held-out stars gain by a PSF that changes with flux.
    """

    def __init__(self, field: PSFField, stars: Stars) -> None:
        self._field, self._stars, table = field, stars, field.stars
        self._flux = flux = np.nan_to_num(np.array(table["flux"], float))
        self._flags = np.array(table["flags"])
        is_swollen = (self._flags & ~int(StarFlag.NEIGHBOUR)) == StarFlag.NONLINEAR
        swollen = np.flatnonzero(is_swollen & (flux > 0))
        self._used = used = _tested(
            np.flatnonzero(table["used"] & (flux > 0)), flux, stars.stamps[0].size
        )
        self._brightest = float(flux[used].max(initial=0))
        self.modelled, self._all_follow, self._onset = False, False, np.inf
        self._figures: dict[str, float | None] = {"size_change": None, "size_change_error": None}
        if len(used) >= _MIN_STARS and self._brightest > _MIN_FLUX_RATIO * flux[used].min():
            self._test(np.r_[used, swollen[: _TESTED_STARS[0]]])

        self._limit = min(_saturation(table, self._brightest), self._onset)
        # A lone wide source among the bright stars is a galaxy or a double, and sets no limit
        if not self._all_follow and np.sum(flux[swollen] > self._brightest):
            self._limit = min(max(flux[swollen].min(), self._brightest), self._limit)
        if self.modelled:
            self._limit = min(self._limit, _TRUSTED_FLUX_RATIOS[1] * self._brightest)

    def _test(self, rows: np.ndarray) -> None:
        """Fit the trend to these stars: the used ones, then any swollen ones."""
        fit, solver = fit_stars(self._field, stars := self._stars[rows]), self._field.meta["solver"]
        half = int(np.ceil(2 * solver["fwhm"])) + 1
        amounts = Amounts.of(stars.stamps, fit, half, solver.get("accuracy_floor", 0.0))
        smooth = smooth_field(stars.positions, _weights(self._field, stars))
        flux, use, mixing = self._flux[rows], np.arange(len(rows)) < len(self._used), amounts.mixing
        trend = Trend.of(amounts, flux, smooth, use)
        sizes = _size_responses(self._field) @ mixing
        if trend.is_real and trend.slopes[0] > 0:
            self._onset = _onset(amounts, flux, smooth, use, trend)
            mild = _MAX_SIZE_CHANGE / max(abs(sizes @ trend.shrunk), 1e-300)
            if mild < min(self._onset, flux[use].max()):
                self._onset = max(mild, float(np.sort(flux[use])[_MIN_STARS - 1]))
        if self._onset < np.inf:
            trend = Trend.of(amounts, flux, smooth, use := use & (flux <= self._onset))
        elif not use.all():
            # The swollen stars were left out for being wide, as the trend may well make them
            whole = Trend.of(amounts, flux, smooth, np.ones_like(use))
            is_mild = abs(sizes @ whole.shrunk) * flux.max() < _MAX_SIZE_CHANGE
            if is_mild and _holds_for_all(whole, trend, ~use):
                trend, use, self._all_follow = whole, np.ones_like(use), True
        self._brightest = float(flux[use].max())
        self._strengths = mixing @ trend.shrunk
        sizes *= self._brightest
        self.modelled = bool(
            trend.is_real and _MIN_SIZE_CHANGE < abs(sizes @ trend.shrunk) < 1.5 * _MAX_SIZE_CHANGE
        )
        if self.modelled and trend.slopes[0] < 0:
            # Faint galaxies among the stars make the bright end narrower too, but not in a line
            curved = Trend.of(amounts, np.log(flux / flux.min()), smooth, use)
            straight = trend.gain > curved.gain + _MIN_CHI2_GAIN
            self.modelled = bool(straight and sizes @ trend.shrunk > -_MAX_NARROWING)
        self._figures = {
            "size_change": float(sizes @ (trend.shrunk if self.modelled else trend.slopes)),
            "size_change_error": float(np.linalg.norm(sizes * trend.errors)),
            "held_out_gain": trend.gain,
        }

    @property
    def needs_refit(self) -> bool:
        """Whether `faint_stars` differ from the stars that were fitted."""
        return self.modelled or bool(self._onset < np.inf)

    def _brightness(self, field: PSFField) -> Brightness:
        # The strengths are for the first PSF. A faint one is sharper, and so would swell more.
        first, now = (_size_responses(one) @ self._strengths for one in (self._field, field))
        strengths = self._strengths * np.clip(first / now, 0.5, 2)
        return _as_components(field, self._stars[self._used], strengths, self._limit)

    def faint_stars(self) -> Stars:
        """The stars as a linear detector would have seen them, less any that are beyond help."""
        too_bright = usable(self._stars.flags) & (self._flux > self._onset)
        flags = self._stars.flags | np.where(too_bright, int(StarFlag.NONLINEAR), 0)
        if not self.modelled:
            return self._stars.replace(flags=flags)
        changed = self._flux > self._brightness(self._field).negligible
        rows = np.flatnonzero(changed & ((self._flags & int(_UNCORRECTABLE_FLAGS)) == 0))
        stamps = np.array(self._stars.stamps)
        fit = fit_stars(self._field, self._stars[rows])
        light, flux = np.nan_to_num(unit_stars(fit)), np.nan_to_num(fit.flux)
        for part in blocks(len(rows), N_PATTERNS * stamps[0].size):
            amount = flux[part] * flux[part].clip(0, self._limit)
            change = np.tensordot(patterns(light[part]), self._strengths, (1, 0))
            stamps[rows[part]] -= amount[:, None, None] * change
        return self._stars.replace(stamps=stamps, flags=flags)

    def recorded_in(self, field: PSFField) -> PSFField:
        """The final `field`, with ``meta["brightness"]`` and, if it is modelled, the change."""
        limit = float(self._limit) if self._limit < np.inf else None
        record = {"modelled": self.modelled, "flux": self._brightest, "flux_limit": limit}
        meta = field.meta
        meta["brightness"] = record | self._figures
        if not self.modelled:
            return field.replace(meta=meta)
        note = (
            f"The PSF changes with brightness, by {self._figures['size_change']:+.1%} in R^2 at a "
            f"flux of {self._brightest:.3g}. That is modelled, and the PSF is a faint source's."
        )
        meta["stars"]["notes"] = [*meta["stars"].get("notes", []), note]
        logger.info("%s: %s", meta["stars"].get("source", "The input"), note)
        return field.replace(meta=meta, brightness=self._brightness(field))


def _tested(rows: np.ndarray, flux: np.ndarray, pixels: int) -> np.ndarray:
    """Some of `rows`: all of the brightest, which show a change, and ever fewer of the rest."""
    count = min(int(np.clip(_TESTED_PIXELS // pixels, *_TESTED_STARS)), len(rows))
    ranks = np.arange(count) + np.linspace(0, 1, count) ** 5 * (len(rows) - count)
    return rows[np.argsort(-flux[rows], kind="stable")[ranks.astype(int)]]


def _weights(field: PSFField, stars: Stars) -> np.ndarray:
    known = {name: stars.coordinates[name] for name in field.coordinates}
    return field.weights(*stars.positions.T, **known)


def _onset(
    amounts: Amounts, flux: np.ndarray, smooth: np.ndarray, use: np.ndarray, trend: Trend
) -> float:
    """The flux at which the change sets in, if it does so suddenly; otherwise inf.

    That is saturation with no flag. A straight `trend` through it would spoil the fainter stars.
    """
    onsets = [
        onset for onset in _ONSET_SHARES * flux[use].max()
        if np.sum(use & (flux <= onset)) >= max(use.sum() / 2, _MIN_STARS)
    ]  # fmt: skip
    fits = [Trend.of(amounts, (flux - onset).clip(0), smooth, use).chi_square for onset in onsets]
    # With much signal, a slight bend is certain, and harmless
    if max(fits, default=0) < trend.chi_square + max(_MIN_CHI2_GAIN, 0.25 * trend.chi_square):
        return np.inf
    return float(onsets[np.argmax(fits)])


def _holds_for_all(whole: Trend, part: Trend, added: np.ndarray) -> bool:
    """Whether the `added` stars, which make the `part` the `whole`, lie on the same line."""
    agrees = abs(whole.slopes[0] - part.slopes[0]) < 3 * part.errors[0] + 0.2 * abs(part.slopes[0])
    close = np.median(abs(whole.deviation[added])) < _MAX_DEVIATION
    return bool(agrees and close and whole.is_real)


def _size_responses(field: PSFField) -> np.ndarray:
    """dR^2/R^2 per unit of each pattern, by adaptive moments with a round window, mid-field."""
    psf = field.psf(*field.weight_map.bounds.mean(0)[:2])
    changes = patterns(psf[None], field.oversampling)[0]
    steps = 1e-3 * np.linalg.norm(psf) / np.linalg.norm(changes, axis=(1, 2)).clip(1e-300)
    images = np.r_[[psf], psf + steps[:, None, None] * changes]
    size = round_size_squared(images, field.oversampling)
    return (size[1:] / size[0] - 1) / steps


def _saturation(table: Table, brightest: float) -> float:
    """The flux at which even the widest stars saturate; inf if no star does."""
    saturated = np.array(table["flags"]) & int(StarFlag.SATURATED) > 0
    if not saturated.any():
        return np.inf
    limit = _TRUSTED_FLUX_RATIOS[0] * brightest
    if "peak" in table.colnames:
        peak, flux = np.array(table["peak"], float), np.array(table["flux"], float)
        bright = table["used"] & (peak > 0) & (flux >= np.median(flux[table["used"]]))
        if bright.any() and np.isfinite(peak[saturated]).any():
            limit = max(
                limit, np.nanmax(peak[saturated]) * np.quantile(flux[bright] / peak[bright], 0.95)
            )
    return float(limit)


def _as_components(
    field: PSFField, stars: Stars, strengths: np.ndarray, highest: float
) -> Brightness:
    """The patterns of the PSF at these `stars`, as a linear function of the field's weights."""
    weights, factor = _weights(field, stars), field.oversampling
    scale = np.linalg.norm(weights, axis=0).clip(1e-300)
    solver = np.linalg.pinv(weights / scale, 1e-3) / scale[:, None]
    components = np.zeros_like(field.components)
    for part in blocks(len(weights), N_PATTERNS * components[0].size):
        images = np.tensordot(weights[part], field.components, 1).clip(0)
        norm = images.sum((1, 2), keepdims=True) / factor**2
        change = np.tensordot(patterns(images / norm, factor), strengths, (1, 0)) * norm
        components += np.tensordot(solver[:, part], change, 1)
    change, psf = (np.tensordot(weights.mean(0), one, 1) for one in (components, field.components))
    return Brightness(
        components, float(highest), float(_MIN_PIXEL_CHANGE * psf.max() / abs(change).max())
    )
