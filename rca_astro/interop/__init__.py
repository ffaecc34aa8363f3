"""PSF fields as photutils models and GalSim profiles."""
