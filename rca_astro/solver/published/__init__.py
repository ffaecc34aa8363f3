"""RCA as Ngolè et al. (2016) published it. See ``docs/published.rst``."""

from .steps import VARIANTS, PublishedSteps

__all__ = ["VARIANTS", "PublishedSteps"]
