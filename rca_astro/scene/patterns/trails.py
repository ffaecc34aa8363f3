"""Trails of satellites and meteors: light that is long, thin and even along its length."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from ...conventions import FWHM_PER_SIGMA
from .pattern import Pattern, is_even, midmean, quantiles, spread
from .radon import Line, ridges

_MAX_TRAILS = 12  # in an image
_PIECE = 24  # pixels along a trail, whose median shows no star
_WIDTHS = 0.6, 0.9, 1.4, 2.1, 3.2, 4.8  # sigmas in pixels that are tried
_FLANK, _SKY = 3.5, (6.0, 9.0)  # in sigmas from the ridge: what it is held against, and its sky
_MIN_LENGTH, _MIN_ASPECT = 60, 40  # in pixels, and in sigmas: no galaxy is so thin
_MIN_SIGMAS = 5.0  # of a trail's median height, from the scatter of its pieces
#: Its brightest fifth over its faintest, if it ends in the image and if not: a spike fades more
_MAX_FADING = 2.5, 6.0
#: Of a plain trail: its floor over its sides' scatter, and its middle over that floor
_PLAIN_SIGMAS, _PLAIN_RISE = 1.8, 1.3
_MAX_ROUGHNESS = 3.0  # times that of the calmer stretches: single stars do not raise it so far
_OWN_SHARE = 0.2  # of a trail's height: its own wings put less than that on its sides
_MAX_HEIGHT = 30.0  # in sigmas of a pixel: a brighter ridge is not known well enough to subtract
_PROFILE_ERROR = 0.05  # of the light that is subtracted
_MAX_FITTED = 8000  # pixels, which give the path to a small part of the width


def subtract_trails(light: np.ndarray, lines: list[Line], *, oblique: bool) -> Iterator[Pattern]:
    """Each trail, the surest first. With `oblique`, none that may be a row or a column.

    `lines` are the image's `ridges`. Those that are refuted leave the list.
    """
    for _ in range(_MAX_TRAILS):
        for line in list(lines):
            if oblique and abs(line.slope) * max(light.shape) < 1.5 * line.cell:
                continue
            lines.remove(line)
            if found := _subtract(light.T if line.steep else light, line):
                yield found.transposed() if line.steep else found
                lines[:] = ridges(light)
                break
        else:
            return


@dataclass(frozen=True)
class _Band:
    """The pixels about a path that has a y at each of the columns `x`, and a Gaussian `width`."""

    image: np.ndarray
    x: np.ndarray
    y: np.ndarray
    width: float

    def cut(self, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n_columns, n) the pixels within `reach`, their rows, and how far above the path."""
        rows = np.rint(self.y).astype(int)[:, None] + np.arange(-int(reach), int(reach) + 1)
        inside = rows.clip(0, len(self.image) - 1)
        values = np.where(rows == inside, self.image[inside, self.x[:, None]], np.nan)
        return values, rows, rows - self.y[:, None]

    def without_sky(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Likewise, less a sky that runs straight from one side to the other."""
        values, rows, across = self.cut(_SKY[1] * self.width + 2)
        count = int((_SKY[1] - _SKY[0]) * self.width + 2)
        below, above = midmean(values[:, :count]), midmean(values[:, -count:])
        below, above = (
            _running(np.where(np.isnan(one), other, one), 6 * self.width + 9)[:, None]
            for one, other in ((below, above), (above, below))
        )
        slope = (above - below) / (values.shape[1] - count)
        return values - (above + below) / 2 - slope * across, rows, across

    def heights(self) -> np.ndarray:
        """(3, n_columns) the height of the Gaussian on the path, and on either side of it."""
        values, _, across = self.without_sky()
        shifts = np.array([0, -1, 1])[:, None, None] * (_FLANK * self.width + 1)
        weight = _gaussian(across - shifts, self.width) * np.isfinite(values)
        norm = np.sum(weight**2, 2)
        return np.nansum(weight * values, 2) / np.where(norm > 0.2, norm, np.nan)

    def part(self, run: slice) -> _Band:
        """Some of the columns."""
        return replace(self, x=self.x[run], y=self.y[run])


def _gaussian(across: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * np.minimum((across / width) ** 2, 60))


def _running(values: np.ndarray, length: float) -> np.ndarray:
    """The median about each value, with gaps bridged."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values))
    medians = ndimage.median_filter(values[known], min(int(length), len(known)) | 1, mode="reflect")
    return np.interp(np.arange(len(values)), known, medians)


def _pieces(values: np.ndarray, length: int) -> np.ndarray:
    """The midmeans of runs of `length` along the last axis."""
    count = values.shape[-1] // length
    return midmean(values[..., : count * length].reshape(*values.shape[:-1], count, length))


def _subtract(image: np.ndarray, line: Line) -> Pattern | None:
    """Subtract the trail near a line, if there is one."""
    whole = _locate(image, line)
    if whole is None or not _is_trail(whole, run := _extent(whole), _MIN_SIGMAS / 2):
        return None
    whole = _fit_path(whole, run)
    if not _is_trail(whole, run := _extent(whole), _MIN_SIGMAS):
        return None
    band = _fit_path(whole, run).part(run)
    if not _has_sides(*_ridge(band.heights())):
        return None
    model, excess = _model(band)
    values, rows, _ = band.without_sky()
    noise = max(spread(np.diff(values, axis=0)) / np.sqrt(2), 1e-6)
    factor = 1 + excess * model.clip(0) / model.max() + (_PROFILE_ERROR * model / noise) ** 2
    inside = np.isfinite(values)
    pixels = rows[inside], np.broadcast_to(band.x[:, None], rows.shape)[inside]
    image[pixels] -= model[inside]
    ends = band.x[0], band.y[0], band.x[-1], band.y[-1]
    return Pattern("trail", ends, pixels, factor[inside], model[inside] > _MAX_HEIGHT * noise)


def _locate(image: np.ndarray, line: Line) -> _Band | None:
    """The straight path and the width that stand out most, within a few cells of a line."""
    x = np.arange(image.shape[1])
    y = line.start + line.slope * x
    inside = (y > -line.cell) & (y < len(image) + line.cell)
    if inside.sum() < _MIN_LENGTH:
        return None
    band, slack = _Band(image, x[inside], y[inside], 1.0), 2 * line.cell + 2
    reach = slack + int(10 * _WIDTHS[-1])
    pieces = np.nan_to_num(_pieces(band.cut(reach)[0].T, max(_PIECE, 2 * line.cell)))
    along = (np.arange(pieces.shape[1]) + 0.5) * max(_PIECE, 2 * line.cell) / len(band.x)
    ends = np.mgrid[-slack : slack + 1, -slack : slack + 1].reshape(2, -1, 1)
    paths = np.rint(reach + ends[0] + (ends[1] - ends[0]) * along).astype(int)
    scores = []
    for width in _WIDTHS:
        narrow, wide = (ndimage.gaussian_filter1d(pieces, k * width, 0) for k in (1.3, 2.6))
        ridge = (narrow - wide) / (np.median(abs(narrow - wide)) + 1e-20)
        scores.append(np.arcsinh(ridge / 2)[paths, np.arange(len(along))].sum(1))
    which, best = np.unravel_index(np.argmax(scores), np.shape(scores))
    shift = np.linspace(ends[0, best, 0], ends[1, best, 0], len(band.x))
    # A bright trail stands out under any filter, but shows its width plainly.
    offsets = np.arange(slack - reach + 1, reach - slack)[:, None]
    profile = np.median(pieces[paths[best] + offsets, np.arange(len(along))], 1)
    profile, middle = profile - np.median(profile), len(profile) // 2
    top, width = profile[middle - 1 : middle + 2].max(), _WIDTHS[which]
    if top > _MIN_SIGMAS * spread(profile):
        width = max(np.sum(profile > top / 2) / FWHM_PER_SIGMA, _WIDTHS[0])
    return replace(band, y=band.y + shift, width=width)


def _ridge(heights: np.ndarray) -> tuple[np.ndarray, float]:
    """The height over the two sides at each column, and its scatter where there is no trail.

    It is NaN where a source on one side hides it.
    """
    on, below, above = heights
    error = 0.87 * spread(below - above)
    ridge = on - np.nan_to_num(below + above) / 2
    is_lopsided = abs(below - above) > 3 * error + _OWN_SHARE * abs(ridge)
    return np.where(is_lopsided | _is_crowded(*heights), np.nan, ridge), error


def _is_crowded(on: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """True in the stretches where the heights on a trail's sides are far rougher than elsewhere."""
    roughness = _running(np.fmax(abs(below), abs(above)), 2 * _PIECE)
    own = _OWN_SHARE * _running(on, 2 * _PIECE)
    return roughness > _MAX_ROUGHNESS * np.quantile(roughness, 0.3) + abs(own)


def _has_sides(ridge: np.ndarray, error: float) -> bool:
    """Whether there is sky on both sides to compare with. Along the image's edge there is none."""
    return bool(np.isfinite(ridge + error).sum() >= _PIECE)


def _extent(band: _Band) -> slice:
    """The run of columns in which the trail is likelier there than not."""
    ridge, error = _ridge(band.heights())
    run, least = slice(None), 0.4 * error
    for _ in range(2):
        votes = np.nan_to_num((ridge - least).clip(-2 * least - error / 2, 2 * least + error / 2))
        total = np.r_[0, np.cumsum(votes)]
        stop = int(np.argmax(total - np.minimum.accumulate(total)))
        start = int(total[: stop + 1].argmin())
        # Most trails cross the image, so an end needs evidence: more than a star or noise gives.
        doubt = 8 * band.width * max(least, error)
        run = slice(
            start * (-total[start] > doubt), stop if total[stop] - total[-1] > doubt else None
        )
        if np.isfinite(ridge[run]).any():
            least = float(np.clip(midmean(ridge[run]) / 2, 0.2 * error, 2 * error))
    return run


def _is_trail(whole: _Band, run: slice, sigmas: float) -> bool:
    """Whether a run is long, stands out from both its sides, and is no spike or row of stars."""
    band = whole.part(run)
    length = max(_PIECE // 2, int(4 * band.width))
    if len(band.x) < max(_MIN_LENGTH, _MIN_ASPECT * band.width):
        return False
    heights = band.heights()
    ridge, error = _ridge(heights)
    if not _has_sides(ridge, error):
        return False
    calm = ~_is_crowded(*heights)
    on, *sides = heights = heights[:, calm]
    is_clear, is_plain = np.isfinite(ridge[calm]), _is_plain(heights, band.width)
    for side in sides:
        pieces = _pieces(np.where(is_clear, on - side, np.nan), length)
        # A trail that flickers scatters more than its sides do, and is no less sure for that.
        scatter = min(spread(pieces), 2 * spread(_pieces(sides[0] - sides[1], length)))
        error = 1.1 * scatter / np.sqrt(max(np.isfinite(pieces).sum(), 1))
        if not (is_plain or midmean(pieces) > sigmas * error):
            return False
    ridge = on - np.mean(sides, 0)
    fifths = _pieces(ridge, len(on) // 5)
    # A spike fades towards its ends. A dip between brighter parts is a crowd in the sky beside it.
    fifths = np.fmin(np.fmax.accumulate(fifths), np.fmax.accumulate(fifths[::-1])[::-1])
    faintest, brightest = np.fmin.reduce(fifths), np.fmax.reduce(fifths)
    # A tumbling satellite fades too, but it is there from one side of the image to the other.
    crosses = len(band.x) == len(whole.x) and faintest > sigmas * error
    if not brightest <= _MAX_FADING[int(crosses)] * faintest + 4 * error:
        return False
    if crosses:
        heights[0] += np.median(fifths) - _running(ridge, 12 * band.width + 24)
    smooth = _smoothed(heights, band.width)
    return is_plain or is_even(smooth[0], smooth[1:], error)


def _smoothed(heights: np.ndarray, width: float) -> np.ndarray:
    return ndimage.uniform_filter1d(np.nan_to_num(heights), int(2 * width) | 1, 1)


def _is_plain(heights: np.ndarray, width: float) -> bool:
    """Whether over half of a ridge lies level and far above its sides. Stars may cover the rest."""
    on, *sides = _smoothed(heights, width)
    low, middle = quantiles(on, (0.2, 0.55)) - quantiles(np.ravel(sides), (0.2, 0.55))
    return bool(low > _PLAIN_SIGMAS * spread(np.ravel(sides)) and middle < _PLAIN_RISE * low)


def _fit_path(whole: _Band, run: slice) -> _Band:
    """The band with the parabola and the width that fit a run of it best."""
    band = whole.part(run)
    values, _, across = band.without_sky()
    ridge = _ridge(band.heights())[0]
    height = _running(ridge, 40 * band.width + 40).clip(0)[:, None] + 0 * values
    along = (whole.x - band.x.mean()) / np.ptp(band.x) * 2
    powers = np.vander(along.clip(-1.5, 1.5), 3)
    near = np.flatnonzero(np.isfinite(values) & (abs(across) < 4 * band.width + 1))
    near = near[:: len(near) // _MAX_FITTED + 1]
    terms, data = powers[run][near // values.shape[1]], values.ravel()[near]
    across, height = across.ravel()[near], height.ravel()[near]
    scale = spread(values[:, [0, -1]]) + 0.1 * np.median(height) + 1e-20

    def misfit(p: np.ndarray) -> np.ndarray:
        model = p[4] * height * _gaussian(across - terms @ p[:3], band.width * np.exp(p[3]))
        return (model - data) / scale

    bounds = np.array([*[3 * band.width + 2] * 3, 1, 10])
    best = least_squares(
        misfit, [0, 0, 0, 0, 1], bounds=(-bounds, bounds), loss="cauchy", f_scale=2, ftol=1e-4
    ).x
    return replace(
        whole, y=whole.y + powers @ best[:3], width=max(band.width * np.exp(best[3]), 0.4)
    )


def _beyond(values: np.ndarray, error: float | np.ndarray) -> np.ndarray:
    """The values, shrunk to nothing where they are within 2.5 errors of it."""
    return values * (1 - (2.5 * error) ** 2 / (values**2 + 1e-30)).clip(0)


def _model(band: _Band) -> tuple[np.ndarray, float]:
    """The trail's light in a band, and the share by which it raises the variance on its ridge."""
    (ridge, error), (values, _, across) = _ridge(band.heights()), band.without_sky()
    level = float(midmean(ridge))
    length = (24 * band.width + 24) / np.clip(level / (3 * error + 1e-20), 1, 2.5)
    wander = 1.25 * error * np.sqrt(2 * band.width / length)
    height = (level + _beyond(_running(ridge, length) - level, wander)).clip(0.1 * level)
    # What the Gaussian misses: the PSF's wings, or the flat top of a satellite out of focus
    shape = _gaussian(across, band.width)
    rest = values / height[:, None] - shape
    step = band.width / 2
    bins = np.rint(abs(across) / step).astype(int)
    members = [rest[bins == k] for k in range(int(2 * _SKY[0]))]
    sizes = np.array([len(one) for one in members])
    extra = np.nan_to_num([midmean(one) if len(one) else 0 for one in members])
    extra = _beyond(extra, 1.1 * spread(rest) * np.sqrt(2 * band.width / sizes.clip(1)))
    knots = np.flatnonzero(sizes)
    shape += np.interp(abs(across) / step, np.r_[knots, len(sizes)], np.r_[extra[knots], 0])
    low, high = quantiles(ridge - height, (0.159, 0.5))  # stars lie above the median
    return height[:, None] * shape, 1.7 * max(((high - low) / max(error, 1e-20)) ** 2 - 1, 0)
