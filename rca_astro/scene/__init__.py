"""One model of a frame, which the fit of the PSF and the catalogue share.

    pixels = sky + stars * PSF (core and wings) + flaws + noise

Start at `scene.py`. Inside this package, pixel values are in units of the frame's typical noise.
"""
