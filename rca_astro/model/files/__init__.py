"""Model files, and exports for other programs."""
