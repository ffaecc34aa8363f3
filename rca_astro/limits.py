"""The largest inputs accepted. Each is checked from shapes alone, before allocating."""

MAX_IMAGE_PIXELS = 20_000**2
MAX_STAMP_SIZE = 129
MAX_OVERSAMPLING = 8
MAX_PSF_SIZE = 520  # stamp size times oversampling
MAX_STARS = 200_000
MAX_STAMP_PIXELS = 250_000_000  # of all stamps together
MAX_SOURCES_IN_A_CORE = 50  # different listed positions within one FWHM
MAX_ARTIFICIAL_STARS = 100_000
MAX_LIST_BYTES = 2**29  # of a list in text, unpacked
MAX_DRAWN_SIDE = 8192  # samples across an image of a PSF: 0.5 GiB
MAX_BINNING = 128  # detector pixels across one pixel of such an image
MAX_KERNEL_SIDE = 2049  # samples of the PSF across a kernel, or across a PSF on other pixels


def check_star_count(count: int, name: str) -> None:
    """Refuse more stars than the limit."""
    if count > MAX_STARS:
        raise ValueError(
            f"{name} has {count:,} stars, past the limit of {MAX_STARS:,}: "
            "keep the brightest unsaturated ones"
        )
