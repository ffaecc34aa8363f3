"""The package's warning. Errors are built-in types."""

from astropy.utils.exceptions import AstropyUserWarning


class RCAWarning(AstropyUserWarning):
    """A result was produced, but it deserves a look.

    Examples
    --------
    >>> import warnings
    >>> from rca_astro import RCAWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", RCAWarning)
    """
