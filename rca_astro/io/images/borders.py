"""Parts of a frame that never saw the sky: overscan, covered strips and padding."""

from __future__ import annotations

import re

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from numpy.lib.stride_tricks import sliding_window_view

from ..fits_file import text
from ..pixels import median, sample

_MIN_RUN = 15  # equal pixels in a line that noise does not produce
_MIN_STEP_SIGMAS = 5.0  # in units of a pixel's noise


def mask_borders(data: np.ndarray, mask: np.ndarray, header: fits.Header, notes: list[str]) -> None:
    """Add to `mask`, in place, what is not sky."""
    _mask_outside_section(mask, header, notes)
    _mask_padding(data, mask, notes)
    sides = {
        ("first", "row"): (data, mask),
        ("last", "row"): (data[::-1], mask[::-1]),
        ("first", "column"): (data.T, mask.T),
        ("last", "column"): (data.T[::-1], mask.T[::-1]),
    }
    for (end, line), (lines, masked) in sides.items():
        if width := _dark_lines(lines, masked):
            masked[:width] = True
            which = f"{line} is" if width == 1 else f"{width} {line}s are"
            notes.append(f"The {end} {which} masked, being darker than the sky.")


def _mask_outside_section(mask: np.ndarray, header: fits.Header, notes: list[str]) -> None:
    for key in ("TRIMSEC", "DATASEC"):
        match = re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", text(header, key).replace(" ", ""))
        if not match:
            continue
        bounds = [int(value) for value in match.groups()]
        (x0, x1), (y0, y1) = sorted(bounds[:2]), sorted(bounds[2:])
        fits_inside = min(x0, y0) >= 1 and y1 <= mask.shape[0] and x1 <= mask.shape[1]
        # Otherwise the card predates a trim, or describes one amplifier of several.
        if fits_inside and mask.size / 2 < (x1 - x0 + 1) * (y1 - y0 + 1) < mask.size:
            mask[: y0 - 1] = mask[y1:] = mask[:, : x0 - 1] = mask[:, x1:] = True
            notes.append(f"Pixels outside {key} = {match[0]} are masked.")
            return


def _mask_padding(data: np.ndarray, mask: np.ndarray, notes: list[str]) -> None:
    """Mask the constant that fills a mosaic or a rotated frame out to its rectangle."""
    edges = (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1])
    values, counts = np.unique(
        np.concatenate([data[edge][~mask[edge]] for edge in edges]), return_counts=True
    )
    if counts.max(initial=0) < _MIN_RUN:
        return
    value = values[counts.argmax()]
    equal = (data == value) & ~mask
    rest = sample(data)[~(sample(equal) | sample(mask))].astype(float)
    if _share_in_runs(equal) < 0.5 or rest.size < _MIN_RUN:
        return  # only a common value of the noise
    # Padding lies far from the sky or, once that is subtracted, amid its noise. The floor of a
    # noiseless or photon-starved image does neither, and is real.
    noise = mad_std(rest)
    far = abs(np.median(rest) - value) > _MIN_STEP_SIGMAS * noise
    if noise > 0 and (far or 0.25 < np.mean(rest < value) < 0.75):
        mask |= equal
        notes.append(f"{np.count_nonzero(equal):,} pixels of padding, all {value:g}, are masked.")


def _share_in_runs(equal: np.ndarray) -> float:
    """The share of the true pixels that lie in a long run of them, along a row or a column."""
    y, x = np.divmod(sample(np.flatnonzero(equal), 2000), equal.shape[1])
    reach = np.arange(1 - _MIN_RUN, _MIN_RUN)[:, None]
    along_row = equal[y, (x + reach).clip(0, equal.shape[1] - 1)]
    along_column = equal[(y + reach).clip(0, equal.shape[0] - 1), x]
    windows = sliding_window_view(np.array([along_row, along_column]), _MIN_RUN, axis=1)
    return float(np.mean(np.any(windows.all(-1), (0, 1))))


def _dark_lines(lines: np.ndarray, masked: np.ndarray) -> int:
    """How many leading lines lie before an abrupt step up to the sky."""
    inside = 8
    reach = len(lines) // 5
    if len(lines) < 4 * inside:
        return 0
    # An odd stride, so that both colours of a Bayer row are seen.
    part = np.s_[: reach + inside + 2, :: lines.shape[1] // 256 | 1]
    strip = np.where(masked[part], np.nan, lines[part])
    seen = np.flatnonzero(np.isfinite(np.diff(strip)).sum(1) >= 8)
    if len(seen) <= inside + 2:
        return 0
    level = median(strip[seen])
    noise = median(np.abs(np.diff(strip[seen]))) / (0.6745 * np.sqrt(2))
    rise = level[2:] - level[:-2]  # over two lines, since the one between may be half lit
    for last in np.flatnonzero(rise[: -inside + 1] > _MIN_STEP_SIGMAS * np.median(noise[-inside:]))[
        ::-1
    ]:
        sky = slice(last + 2, last + 2 + inside)
        floor = np.median(level[sky]) - _MIN_STEP_SIGMAS * np.median(noise[sky])
        abrupt = rise[last] > 0.5 * (np.median(level[sky]) - np.median(level[: last + 1]))
        # Without the sky's photons a strip is quieter too, unlike an amplifier's offset.
        quiet = np.median(noise[: last + 1]) < 0.95 * np.median(noise[sky]) or last < inside
        if abrupt and quiet and level[: last + 1].max() < floor and np.median(noise[sky]) > 0:
            return int(seen[last + 1 if level[last + 1] < floor else last]) + 1
    return 0
