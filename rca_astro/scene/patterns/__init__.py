"""Flaws that are tied to rows and columns, or long and thin. They are found without a PSF.

Each finder takes an image less its first sky, with NaN for the pixels that must not count. It
subtracts what it finds in place, and yields a `Pattern` for each.
"""
