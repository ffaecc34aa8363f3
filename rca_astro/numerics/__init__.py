"""Numerical tools that know nothing of stars: sampling, statistics and threads."""
