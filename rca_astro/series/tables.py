"""From each frame's fluxes to the three tables of a series."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from .. import __version__
from ..photometry.flags import SourceFlag
from ..scene.scene import DETECTION_SNR
from .result import Series, column_name
from .scale import Points, error_factors, fit_scale, star_means
from .stages import Stages
from .store import load
from .times import barycentric

_PER_MAGNITUDE = 2.5 / np.log(10)
#: A blend or a galaxy repeats as well as any star, and so these flags are not among them.
_UNRELIABLE = int(SourceFlag.PARTIAL | SourceFlag.SATURATED | SourceFlag.SPIKE)
#: In all frames together. A fit finds a little less than the peak that the star was detected by.
_MIN_SNR = 0.8 * DETECTION_SNR
_UNITS = {"ra": u.deg, "dec": u.deg}
_FACTS = "mjd_mid", "exposure_time", "airmass", "psf_fwhm", "zero_point", "ra", "dec"


def make_series(stages: Stages, places: np.ndarray) -> Series:
    """The tables, with magnitudes by the headers' zero points if they have any."""
    frames = _frames(stages)
    stars = {"x": places[:, 0], "y": places[:, 1]}
    parts, zero_points, significant = [], {}, np.zeros(len(places), bool)
    joint = np.zeros(len(places))
    bands = list(dict.fromkeys(stages.bands[n] for n in sorted(stages.good)))
    for band in bands:
        numbers = [number for number in stages.good if stages.bands[number] == band]
        points = _on_one_scale(stages, numbers, frames)
        means = _means(points, len(places))
        snr = means.pop("snr")
        joint += snr.clip(0) ** 2
        significant |= snr > _MIN_SNR
        significant[points["id"][points["flux"] > DETECTION_SNR * points["flux_err"]]] = True
        stars |= {column_name(name, band, bands): values for name, values in means.items()}
        stated = (frames["zero_point"] - 2.5 * np.log10(frames["scale"]))[numbers]
        stated = stated[np.isfinite(stated)]
        zero_points[band] = float(np.median(stated)) if len(stated) else None
        parts.append(points)
    points = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    stars = _sky_places(points, len(places)) | stars
    _add_times(points, stars, frames)

    # The brightest star comes first.
    kept = np.flatnonzero(significant | (joint > DETECTION_SNR**2))
    fluxes = np.array([stars[column_name("flux", band, bands)] for band in bands])
    kept = kept[np.argsort(-np.nansum(fluxes, 0)[kept], kind="stable")]
    ids = np.zeros(len(places), int)
    ids[kept] = np.arange(len(kept)) + 1
    points["id"] = ids[points["id"]]
    order = np.lexsort((points["frame"], points["id"]))[np.count_nonzero(points["id"] == 0) :]

    unit = frames.pop("unit")[stages.good[0]] or None
    for name in ("ra", "dec", "time_scale", "zero_point"):
        del frames[name]
    meta = {"software": f"rca_astro {__version__}", "reference_frame": stages.reference}
    series = Series(
        Table(frames, meta=meta),
        Table({"id": ids[kept]} | {name: values[kept] for name, values in stars.items()}),
        Table({name: points.pop(name)[order] for name in list(points)}, copy=False),
    )
    for table in (series.stars, series.points):
        for name, column in table.columns.items():
            column.unit = (
                unit if name.startswith("flux") else u.deg if name in ("ra", "dec") else None
            )
    for band, zero_point in zero_points.items():
        set_zero_point(series, band, zero_point or 0.0, "none" if zero_point is None else "headers")
    return series


def set_zero_point(series: Series, band: str, zero_point: float, source: str) -> None:
    """Give the stars of a band their magnitudes."""
    flux, error, mag, mag_err, number, origin = (
        column_name(name, band, series.bands)
        for name in ("flux", "flux_err", "mag", "mag_err", "zero_point", "zero_point_source")
    )
    stars = series.stars
    positive = np.where(stars[flux].data > 0, stars[flux].data, np.nan)
    stars[mag] = (zero_point - 2.5 * np.log10(positive)) * u.mag
    stars[mag_err] = _PER_MAGNITUDE * stars[error].data / positive * u.mag
    stars.meta.update({number: zero_point, origin: source})


def _frames(stages: Stages) -> dict[str, Any]:
    """The columns of the table of frames, and what else their headers gave."""
    count = len(stages.files)
    facts = [
        load(stages.frame(number).path("measure"), "facts") if number not in stages.failures else {}
        for number in range(count)
    ]
    return {
        "frame": np.arange(count),
        "file": stages.files,
        "status": ["measured" if one else "failed" for one in facts],
        "band": stages.bands,
        **{name: np.array([one.get(name, np.nan) for one in facts]) for name in _FACTS},
        **{name: [one.get(name, "") for one in facts] for name in ("unit", "time_scale")},
        "scale": np.full(count, np.nan),
        "error_factor": np.full(count, np.nan),
        "n_stars": np.zeros(count, int),
        "message": [stages.failures.get(number, "") for number in range(count)],
    }  # fmt: skip


def _on_one_scale(stages: Stages, numbers: list[int], frames: dict[str, Any]) -> dict[str, Any]:
    """The points of one band's frames, of which the best is first. Fills in their `frames`."""
    parts = [load(stages.frame(number).path("measure"), "points") for number in numbers]
    index = np.repeat(np.arange(len(parts)), [len(part["star"]) for part in parts])
    found = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    sizes = np.array([stages.frame(number).first_mapping.size for number in numbers])
    xy = np.c_[found["x_fit"], found["y_fit"]]
    points = Points(
        found["star"], index, xy, 2 * xy / sizes[index] - 1, found["flux_total"],
        found["flux_total_err"], found["flags"] & _UNRELIABLE == 0,
    )  # fmt: skip
    scale, doubt = fit_scale(points)
    flux = points.flux / scale
    error = np.hypot(points.error / scale, doubt * flux)
    factor = error_factors(replace(points, flux=flux, error=error))
    for number, rows in zip(numbers, points.by_frame(), strict=True):
        frames["scale"][number] = np.median(scale[rows])
        frames["error_factor"][number] = np.median(factor[rows])
        frames["n_stars"][number] = rows.stop - rows.start
    return {
        "id": points.star, "frame": np.array(numbers)[index], "x": xy[:, 0], "y": xy[:, 1],
        "flux": flux, "flux_err": error * factor, "flags": found["flags"], "scale": scale,
        "ra": found["ra"], "dec": found["dec"],
    }  # fmt: skip


def _means(points: dict[str, Any], n_stars: int) -> dict[str, np.ndarray]:
    """Each star's mean flux in a band, and how much it varies."""
    star, flux, error = points["id"], points["flux"], points["flux_err"]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(star, values, n_stars)

    # Unreliable points count only for a star that has no others.
    usable = points["flags"] & _UNRELIABLE == 0
    usable |= (total(usable) == 0)[star]
    weight, count = usable / error**2, total(usable)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.where(count > 1, count - 1, np.nan)
        chi2 = total(weight * (flux - star_means(star, flux, weight)) ** 2) / freedom
        variance, snr = count / total(weight), total(weight * flux) / np.sqrt(total(weight))
        # A variable's faint points have the smaller errors, which would pull its mean down.
        weight = usable / (error**2 + (np.fmax(chi2 - 1, 0) * variance)[star])
        mean = total(weight * flux) / total(weight)
        return {
            "flux": mean,
            "flux_err": total(weight) ** -0.5 * np.where(count, 1, np.nan),
            "n_points": count.astype(int),
            "rms": np.sqrt(chi2 * variance) / np.where(mean > 0, mean, np.nan),
            "chi2": chi2,
            "snr": np.nan_to_num(snr),
        }


def _sky_places(points: dict[str, Any], n_stars: int) -> dict[str, np.ndarray]:
    """Each star's RA and Dec in the best frame that has a WCS; nothing if none has."""
    ra, dec = points.pop("ra"), points.pop("dec")
    known = np.flatnonzero(np.isfinite(ra))
    stars, first = np.unique(points["id"][known], return_index=True)
    places = np.full((2, n_stars), np.nan)
    places[:, stars] = ra[known[first]], dec[known[first]]
    return {"ra": places[0], "dec": places[1]} if known.size else {}


def _add_times(points: dict[str, Any], stars: dict[str, Any], frames: dict[str, Any]) -> None:
    """Give each point its frame's band, time and airmass, and its own barycentric time."""
    frame = points["frame"]
    points |= {name: np.array(frames[name])[frame] for name in ("band", "mjd_mid", "airmass")}
    points["bjd_tdb"] = np.empty(len(frame))
    for rows in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1):
        number, place = frame[rows[0]], []
        for name in ("ra", "dec"):
            own = stars[name][points["id"][rows]] if name in stars else np.full(len(rows), np.nan)
            place.append(np.where(np.isfinite(own), own, frames[name][number]))
        mjd, scale = frames["mjd_mid"][number], frames["time_scale"][number]
        points["bjd_tdb"][rows] = barycentric(mjd, scale, *place)
