"""The largest inputs accepted. Each is checked from shapes alone, before allocating."""

MAX_IMAGE_PIXELS = 20_000**2
MAX_STAMP_SIZE = 129
MAX_DRAWS = 1000  # of a field at once, which are all held in memory
MAX_OVERSAMPLING = 8
MAX_PSF_SIZE = 520  # stamp size times oversampling
MAX_STARS = 200_000
MAX_STAMP_PIXELS = 250_000_000  # of all stamps together
MAX_SOURCES_IN_A_CORE = 50  # different listed positions within one FWHM
MAX_ARTIFICIAL_STARS = 100_000
MAX_LIST_BYTES = 2**29  # of a list in text, unpacked
MAX_DRAWN_SIDE = 8192  # samples across an image of a PSF: 0.5 GiB
MAX_WINGS_SIDE = 4200  # likewise with its wings, which take several such images to draw
MAX_VALUES = 2**29  # of all the images that one call gives: 2 GiB in a file
MIN_THRESHOLD = 1.0  # a signal-to-noise ratio, under which the noise itself is all sources
MAX_BINNING = 128  # detector pixels across one pixel of such an image
MAX_KERNEL_SIDE = 2049  # samples of the PSF across a kernel, or across a PSF on other pixels


def check_star_count(count: int, name: str) -> None:
    """Refuse more stars than the limit."""
    if count > MAX_STARS:
        raise ValueError(
            f"{name} has {count:,} stars, past the limit of {MAX_STARS:,}: "
            "keep the brightest unsaturated ones"
        )


def check_values(count: float, what: str) -> None:
    """Refuse images, described in words as `what`, that would hold more values than the limit."""
    if count > MAX_VALUES:
        raise ValueError(f"{what} would hold over {MAX_VALUES:,} values, the limit: ask for fewer")
