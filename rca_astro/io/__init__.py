"""Exposures and catalogues in; the model file and exports out."""
