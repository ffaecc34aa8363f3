"""What is known of each instrument: the one table, from which the manual's is made too.

An entry is a default. A header that describes its own planes or bits is believed first, and the
pixels outrank both. After a change, write the manual's table again:

    python docs/instruments.py > docs/instruments.csv
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from astropy.io import fits

from ..fits_file import text

ANY_BIT = -1


@dataclass(frozen=True)
class ZeroPoint:
    """A card that holds the magnitude of one unit of the data, or of one unit a second."""

    card: str
    system: str = "AB"
    per_second: bool = False


@dataclass(frozen=True)
class Aperture:
    """The light of a star that a calibration is for, if that is not all of it. In arcseconds."""

    radius: float
    annulus: tuple[float, float] | None = None  # in which the sky was measured
    factor: float = 1.0  # on the light in the aperture


@dataclass(frozen=True)
class Instrument:
    """The conventions of one instrument's files, where they go beyond the general ones."""

    name: str
    #: Any one of these identifies it. Each is "CARD=pattern", or several joined by " & ".
    signs: tuple[str, ...] = ()
    source: str = ""
    #: Roles of HDUs, by the last word of the name, or by index for those with no name.
    planes: Mapping[str | int, str] = field(default_factory=dict)
    bad: int = ANY_BIT  # the sum of the flag values that make a pixel unusable
    saturated: int = 0  # likewise
    saturated_codes: tuple[int, ...] = ()  # where flags are numbered, and are not bits
    ramps: bool = False  # a saturated pixel that is not bad has the rate of its earlier reads
    flag_file: bool = False  # the flags come in a file of their own
    weights: str = "weight"  # what the files that it calls weights hold
    gain: tuple[str, ...] = ()  # cards, one for each amplifier, in electrons a count
    gain_dial: bool = False  # GAIN is a setting of the camera, on its maker's scale
    saturation: tuple[str, ...] = ()  # cards
    zero_point: ZeroPoint | None = None
    aperture: Aperture | None = None
    #: Not None if fluxes on its frames need the pixels' areas: each DETECTOR's nominal pixel, in
    #: arcseconds. For any other it is the middle pixel.
    pixel_scales: Mapping[str, float] | None = None
    is_rate: bool | None = None  # whether a frame with no BUNIT is, unless it is drizzled
    photfnu: float = 1.0  # janskys in the unit of PHOTFNU
    remark: str = ""  # for the manual: what the general rules do with its scaling and calibration


_HUBBLE: dict[str | int, str] = {"SCI": "science", "ERR": "sigma", "DQ": "flags"}
_HSTCAL = "spacetelescope/hstcal, "
_LEGACYPIPE = "legacysurvey/legacypipe, "
_DECAM_MASKS = "community.lsst.org/t/decam-data-quality-masks/133"

#: The first entry that fits is taken, so the particular stand before the general.
INSTRUMENTS = (
    # Rubin's pipelines also process other cameras' frames, and then these conventions hold.
    Instrument(
        "Rubin, newer files",
        ("MSKN0000=.+",),
        "lsst/images, _mask.py",
        {"IMAGE": "science", "MASK": "flags", "VARIANCE": "variance"},
        bad=0,
        remark="bits named in MSKN and MSKM cards; fluxes by BUNIT",
    ),
    Instrument(
        "Rubin and HSC, older files",
        ("MP_BAD=.+", "MP_SAT=.+", "MP_DETECTED=.+", "FLUXMAG0=.+ & EXTTYPE=IMAGE", "AR_HDU=.+"),
        f"lsst/images, _mask.py; {_LEGACYPIPE}hsc.py",
        {"MASK": "flags", 1: "science", 2: "flags", 3: "variance"},
        bad=0,
        gain=("T_GAIN1", "T_GAIN2", "T_GAIN3", "T_GAIN4"),
        remark="planes named by EXTTYPE, bits in MP_ cards; FLUXMAG0",
    ),
    Instrument(
        "Hubble WFPC2",
        ("INSTRUME=WFPC2",),
        "stsci.edu/hst/wfpc2/analysis/WFPC2_flags.html; WFPC2 Data Handbook, 5.1",
        _HUBBLE,
        bad=~1024,  # a warm pixel that has been repaired
        saturated=8,
        flag_file=True,
        gain=("ATODGAIN",),
        aperture=Aperture(0.5, factor=1.096),
        pixel_scales={},
        is_rate=False,
        remark="PHOTFLAM",
    ),
    Instrument(
        "Hubble ACS",
        ("INSTRUME=ACS",),
        f"{_HSTCAL}acsdq.h",
        _HUBBLE,
        bad=~(16 | 64),  # stable hot pixels and warm ones, whose dark current is subtracted
        saturated=256 | 2048,
        pixel_scales={"WFC": 0.05, "HRC": 0.025, "SBC": 0.025},
        remark="PHOTFLAM",
    ),
    Instrument(
        "Hubble WFC3/IR",
        ("INSTRUME=WFC3 & DETECTOR=IR",),
        f"{_HSTCAL}wf3dq.h",
        _HUBBLE | {"TIME": "exposure"},
        # A stable hot pixel, a blob, signal in the zeroth read, and a cosmic ray that was left out
        bad=~(16 | 512 | 2048 | 8192),
        saturated=256,
        pixel_scales={"IR": 0.12825},
        remark="PHOTFLAM",
    ),
    Instrument(
        "Hubble WFC3/UVIS",
        ("INSTRUME=WFC3",),
        f"{_HSTCAL}wf3dq.h",
        _HUBBLE,
        bad=~(16 | 64),
        saturated=256 | 2048,
        pixel_scales={"UVIS": 0.03962},
        remark="PHOTFLAM",
    ),
    Instrument(
        "Hubble NICMOS",
        ("INSTRUME=NICMOS",),
        "spacetelescope/stsdas_stripped, calnic.h",
        _HUBBLE | {"TIME": "exposure"},
        bad=~(1024 | 2048),  # a source, and signal in the zeroth read
        saturated=64,
        pixel_scales={},
        remark="PHOTFLAM",
    ),
    Instrument(
        "Hubble STIS, and any other",
        ("INSTRUME=STIS", "TELESCOP=HST"),
        f"{_HSTCAL}stisdq.h",
        _HUBBLE,
        saturated=256,
        remark="PHOTFLAM",
    ),
    Instrument(
        "Webb",
        ("TELESCOP=JWST",),
        "spacetelescope/stcal, constants.py; spacetelescope/jwst, photom/main.rst",
        _HUBBLE | {"AREA": "area"},
        bad=1,
        saturated=2,
        ramps=True,
        remark="MJy/sr with PIXAR_SR",
    ),
    Instrument(
        "Roman",
        ("TELESCOP=ROMAN",),
        "roman_datamodels, dqflags.py; rad, the schemas wfi_image and photometry",
        {"DATA": "science", "ERR": "sigma", "DQ": "flags"},
        bad=1,
        saturated=2,
        ramps=True,
        pixel_scales={},
        remark="ASDF, in DN/s or MJy/sr; meta.photometry",
    ),
    Instrument(
        "Euclid VIS",
        ("EXTNAME=.*FLG", r"EXTNAME=\d-\d(\.[E-H])?\.SCI", "TELESCOP=Euclid & INSTRUME=VIS.*"),
        f"Euclid Data Product Description, Vis Flag Map; {_LEGACYPIPE}euclid.py",
        {"SCI": "science", "RMS": "sigma", "FLG": "flags"},
        bad=1,
        saturated=8,
        zero_point=ZeroPoint("MAGZEROP", per_second=True),
    ),
    Instrument(
        "Euclid NISP",
        (r"EXTNAME=DET\d\d\.(SCI|DQ)", "TELESCOP=Euclid"),
        f"{_LEGACYPIPE}euclid.py",
        {"SCI": "science", "RMS": "sigma", "DQ": "flags"},
        bad=1,
        zero_point=ZeroPoint("ZPAB"),
        photfnu=1e-6,
        remark="bits, saturation among them, named in MSK_FLAG_ cards",
    ),
    Instrument(
        "DECam, Community Pipeline from 3.5",
        (r"INSTRUME=DECam & PLVER=V?(3\.([5-9]|\d\d)|[4-9]|\d\d).*",),
        _DECAM_MASKS,
        {"DQMASK": "flags"},
        saturated_codes=(3, 4),
        flag_file=True,
        gain=("GAINA", "GAINB"),
        saturation=("SATURATA", "SATURATB"),
        zero_point=ZeroPoint("MAGZERO"),
    ),
    Instrument(
        "DECam, DES and earlier Community Pipeline",
        ("INSTRUME=DECam",),
        _DECAM_MASKS,
        {"SCI": "science", "MSK": "flags", "WGT": "weight"},
        bad=~(32 | 2048 | 4096),  # a bright star, a usable if imperfect pixel, and a repaired one
        saturated=2 | 64,
        flag_file=True,
        gain=("GAINA", "GAINB"),
        saturation=("SATURATA", "SATURATB"),
        zero_point=ZeroPoint("MAGZERO"),
    ),
    Instrument(
        "ZTF",
        ("INSTRUME=ZTF.*", "ORIGIN=Zwicky.*"),
        "MickaelRigault/ztfimg, science.py",
        {"MASK": "flags"},
        bad=6141,  # 2 and 2048 mark sources
        saturated=256,
        flag_file=True,
        zero_point=ZeroPoint("MAGZP"),
        remark="bits described in BITnn cards",
    ),
    Instrument(
        "Pan-STARRS",
        (r"PSCAMERA=GPC\d", r"FPA.TELESCOPE=PS\d"),
        f"PS1 archive, Pixel flags in Image Table Data; {_LEGACYPIPE}panstarrs.py",
        {"MASK": "flags"},
        bad=~4096,  # the core of a bright star
        saturated=32,
        flag_file=True,
        weights="variance",
        gain=("CELL.GAIN",),
        saturation=("CELL.SATURATION",),
        zero_point=ZeroPoint("FPA.ZP", per_second=True),
        remark="asinh scaling by BSOFTEN and BOFFSET; bits named in MSKNAM cards",
    ),
    Instrument(
        "SDSS",
        ("ORIGIN=SDSS", "TELESCOP=2.5m & CAMCOL=.+", "NMGY=.+"),
        "SDSS data model, frame",
        {0: "science", 2: "other"},  # the sky, in coarse pixels
        remark="nanomaggies",
    ),
    Instrument(
        "LCO",
        ("ORIGIN=LCO(GT)?", "L1IDMASK=.*"),
        "LCOGT/banzai, bpm.py and photometry.py",
        {"SCI": "science", "BPM": "flags", "ERR": "sigma"},
        saturated=2,
        zero_point=ZeroPoint("L1ZP", per_second=True),
    ),
    Instrument(
        "ESO",
        ("ORIGIN=ESO.*", "HDUCLASS=ESO"),
        "ashleythomasbarnes/ESOArchive_phase3, Imaging_Products.md",
        {"DATA": "science", "STAT": "variance", "DQ": "flags"},
        gain=("ESO DET OUT1 CONAD",),
        remark="planes described by HDUCLAS2, HDUCLAS3, ERRDATA and QUALDATA; PHOTZP",
    ),
    Instrument(
        "Spitzer IRAC",
        ("INSTRUME=IRAC",),
        "IRAC Instrument Handbook, 4.3 and 4.7",
        aperture=Aperture(12.2, (14.6, 24.4)),  # 10, 12 and 20 of its own pixels
        remark="MJy/sr",
    ),
    Instrument(
        "WISE and 2MASS",
        ("TELESCOP=WISE", "ORIGIN=2MASS"),
        "temuller/hostphot, photometry.rst",
        zero_point=ZeroPoint("MAGZP", "Vega"),
    ),
    Instrument(
        "Amateur cameras",
        (
            r"OFFSET=\d+(\.0*)? & GAIN=\d+(\.0*)?",
            r"INSTRUME=.*(ZWO|ASI ?\d|QHY|SVBONY|Toup|Altair|Player ?One|Seestar).*",
        ),
        "indilib/indi-3rdparty, addFITSKeywords of each driver",
        gain_dial=True,
    ),
)
UNKNOWN = Instrument("any instrument")


def recognise(*headers: fits.Header) -> Instrument:
    """The instrument that wrote a header and those that it inherits from, or `UNKNOWN`."""

    keys = [{key.upper() for key in header} for header in headers]  # a header's own search is slow

    def holds(condition: str) -> bool:
        card, _, pattern = condition.partition("=")
        for header, own in zip(headers, keys, strict=True):
            if card in own:
                return bool(re.fullmatch(pattern, text(header, card), re.IGNORECASE))
        return False

    for instrument in INSTRUMENTS:
        if any(all(map(holds, sign.split(" & "))) for sign in instrument.signs):
            return instrument
    return UNKNOWN


def name_bits(bits: int) -> str:
    """A sum of flag values in words: "1, 8", "any", or "any but 1024"."""
    if bits < 0:
        return "any" if bits == ANY_BIT else f"any but {name_bits(~bits)}"
    return ", ".join(str(1 << bit) for bit in range(bits.bit_length()) if bits >> bit & 1)
