"""
Optics and spectra for Euclid
=============================

In a broad band a red source is wider than a blue one, so no star has a galaxy's PSF. If we tell the
fit what the telescope is and what each star's spectrum is, it finds the wavefront. That gives the
PSF of any spectrum, and a more accurate one.
"""

# %%
# Stars of many colours
# ---------------------
# The simulator's spectra are power laws across the band. For real stars you would give GalSim SEDs,
# or :ref:`a colour from a catalogue <spectra>`.

import matplotlib.pyplot as plt
import numpy as np

import rca_astro as rca
from rca_astro.benchmark import score
from rca_astro.diagnostics import plots
from rca_astro.simulate import Telescope, simulate_stars

telescope = Telescope.preset("euclid-vis")
stars = simulate_stars(telescope, 250, snr=60, colour=(-1.5, 1.5))
nm = np.linspace(560, 890, 12)
photons = (nm / 725) ** (2 * stars.coordinates["colour"][:, None])
stars = stars.replace(coordinates=None)

# %%
# With and without the optics
# ---------------------------
# For the real Euclid, ``optics="euclid-vis"`` would do. Here we describe the simulator's pupil.

optics = rca.Optics(
    diameter=1.2,
    pixel_scale=0.1,
    wavelengths=nm,
    obscuration=telescope.obscuration,
    struts=telescope.struts,
    strut_width=telescope.strut_width,
)
free_form = rca.RCA(oversampling=2).fit(stars)
optical = rca.RCA(oversampling=2, optics=optics).fit(stars.replace(seds=(nm, photons)))
print(*optical.meta["stars"]["notes"])

# %%
# The wavefront
# -------------
# The aberrations are a result in their own right.

plots.plot_wavefront(optical)
print(f"Wavefront error at the centre: {optical.wavefront.rms(2048, 2048):.0f} nm rms")
print(f"True: {np.linalg.norm(telescope.aberrations(2048, 2048)):.0f} nm rms")

# %%
# The PSF of an emission line
# ---------------------------
# No star is as narrow in wavelength as a line. The free-form fit offers only the stars' mean PSF.

lines = (600.0, 725.0, 850.0)
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
print("line [nm]   pixel error: free-form   with optics and spectra")
for axes, line in zip(panels, lines, strict=True):
    at_line = optical.for_sed(([line], [1]))
    plain, best = (score(one, telescope, wavelength=line)["pixel"] for one in (free_form, at_line))
    print(f"{line:9.0f}{plain:25.2%}{best:26.2%}")
    image = at_line.draw(2048, 2048, size=61, oversampling=5)
    axes.imshow(image.clip(1e-9), norm="log", vmin=2e-6, vmax=0.02, origin="lower")
    axes.set(title=f"{line:.0f} nm: FWHM {at_line.fwhm(2048, 2048):.2f} px", xticks=[], yticks=[])
plt.show()
