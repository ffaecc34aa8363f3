"""Constants that every stage must agree on."""

import math

#: The FWHM of a Gaussian, in units of its sigma.
FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
#: The coordinate that labels a star's detector. Unlike the others, it measures nothing.
DETECTOR = "detector"
#: Source Extractor writes -1e30 for "no data", and others the largest float.
MIN_FILL_VALUE = 1e29
