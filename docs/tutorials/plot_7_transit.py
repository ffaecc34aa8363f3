"""
A transit
=========

A planet dims its star by 2% for an hour. Meanwhile the seeing changes, thin cloud passes, the field
drifts, and the telescope turns over at the meridian. One call gives the light curve.
"""

# %%
# The night
# ---------
# Twelve small frames with no WCS. The first star is the host.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from photutils.psf import CircularGaussianPRF

import rca_astro as rca

rng = np.random.default_rng(1)
places = np.r_[[[60, 70]], rng.uniform(0, 128, (39, 2))]
fluxes = np.r_[2e5, 10 ** rng.uniform(3, 5.4, 39)]
draw, (rows, columns) = CircularGaussianPRF().evaluate, np.ogrid[:128, :128]
folder, paths = tempfile.TemporaryDirectory(), []
for k in range(12):
    x, y = (places + 0.6 * k if k < 8 else 127 - places).T
    flux = fluxes * rng.uniform(0.7, 1)
    flux[0] *= 0.98 if 4 <= k < 8 else 1
    fwhm = rng.uniform(2.4, 3.4)
    light = sum(draw(columns, rows, *star, fwhm) for star in zip(flux, x, y, strict=True))
    cards = {"DATE-OBS": f"2026-03-01T{2 + k // 4:02}:{k % 4 * 15:02}:00", "EXPTIME": 60}
    cards |= {"RA": 150.0, "DEC": 20.0, "GAIN": 1.0}
    paths.append(Path(folder.name, f"{k:02}.fits"))
    fits.writeto(paths[-1], rng.poisson(light + 200).astype("f4"), fits.Header(cards))

series = rca.measure_series(paths, workers=1)
folder.cleanup()
print(series.frames["frame", "status", "psf_fwhm", "scale", "n_stars"])

# %%
# The light curve
# ---------------
# The host is the star whose ``chi2`` stands out. The cloud, which is far deeper than the transit,
# has gone into each frame's ``scale``.

stars = series.stars
host = stars[np.nanargmax(stars["chi2"])]
curve = series.light_curve(host["id"])
hours = (curve.time - curve.time[0]).to_value("hour")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
left.plot(hours, curve["flux"] * curve["scale"] / host["flux"], "o")
left.set(xlabel="hours", ylabel="relative flux", title="In each frame")
middle.errorbar(hours, curve["flux"] / host["flux"], curve["flux_err"] / host["flux"], fmt="o")
middle.set(xlabel="hours", title="On one scale")
right.semilogy(stars["mag"], stars["rms"], ".", host["mag"], host["rms"], "*")
right.set(xlabel="instrumental magnitude", ylabel="relative scatter", title="All stars")
plt.show()
