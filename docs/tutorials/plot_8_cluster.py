"""
A cluster's colour-magnitude diagram
====================================

Catalogues that are made band by band lose the stars that one band misses or blends. With one list
for all frames, every star has a flux in every band.
"""

# %%
# The frames
# ----------
# Two dithered frames in each of B and V, of a main sequence and a giant branch.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from astropy.visualization import simple_norm
from photutils.psf import CircularGaussianPRF

import rca_astro as rca

rng = np.random.default_rng(2)
places, v = rng.normal(100, 42, (350, 2)), 14 + 7.5 * rng.uniform(size=350) ** 0.55
colour = np.interp(v, [14, 16.6, 17, 17.6, 19, 21.5], [1.3, 0.85, 0.5, 0.45, 0.65, 1.3])
draw, (rows, columns) = CircularGaussianPRF().evaluate, np.ogrid[:200, :200]
folder, paths = tempfile.TemporaryDirectory(), []
for k, (band, fwhm) in enumerate([("B", 3.0), ("B", 2.7), ("V", 2.3), ("V", 2.6)]):
    x, y = (places + rng.uniform(-5, 5, 2)).T
    flux = 10 ** (0.4 * (27.5 - v - colour * (band == "B")))
    light = sum(draw(columns, rows, *star, fwhm) for star in zip(flux, x, y, strict=True))
    image = rng.poisson(light + 100)
    paths.append(Path(folder.name, f"{k}.fits"))
    header = fits.Header({"FILTER": band, "GAIN": 1.0, "MAGZERO": 27.5})
    fits.writeto(paths[-1], image.astype("f4"), header)

stars = rca.measure_series(paths, workers=1).stars
folder.cleanup()
print(stars["id", "x", "y", "mag_B", "mag_V", "mag_err_V"][:5])

# %%
# The diagram
# -----------
# The zero points here are the headers'. For frames with a WCS, ``reference=`` takes them from a
# catalogue.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
left.imshow(image, norm=simple_norm(image, "asinh", percent=99), origin="lower", cmap="gray")
left.set_title("A frame in V")
right.plot(colour[np.argsort(v)], np.sort(v), color="tab:orange", label="truth")
right.plot(stars["mag_B"] - stars["mag_V"], stars["mag_V"], "k.", markersize=3, label="measured")
right.set(xlabel="B - V", ylabel="V", xlim=(0, 2), ylim=(22, 13.5))
right.legend()
plt.show()
