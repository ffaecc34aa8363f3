"""Which pixels a map of flags calls bad or saturated."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from ..findings import Findings
from ..fits_file import number, text
from ..pixels import sample
from .instruments import ANY_BIT, UNKNOWN, name_bits, recognise
from .raw import Map
from .samples import Samples

# The meanings of a bit, from the name that its header gives it. Any other name is a defect.
_SUMMARY = re.compile(r"DO.?NOT.?USE|INVALID")  # the pipeline's own verdict on all its other bits
_SATURATED = re.compile(r"(?<![A-Z])SAT(UR[A-Z]*|PIX(EL)?)?(?![A-Z]|_TEMPLATE)")
_ARTEFACT = re.compile(r"GHOST|HALO|BLEED|SPIKE|COSMIC|(?<![A-Z])(CR|BAD|HOT|DEAD)(?![A-Z])")
_SOURCE = re.compile(r"DETECT(ED|ION)|SOURCE|OBJECT|STAR|GALAX|FOOTPRINT|SEGM|DEBLEND|INJECT|FAKE")
_ADVISORY = re.compile(  # the pixel's value is good, or has been put right
    r"EDGE|SUSPECT|CROSSTALK|CLIPPED|REJECTED|INEXACT|VIGNETTED|TEMPLATE|HIGH_VARIANCE|ITL_DIP"
)
_UNUSED = re.compile(r"RESERVED|UNUSED|NOT USED|^$")

_MIN_PEAKS = 5  # that can show a bit to follow the sources
_MIN_SOURCE_SHARE = 0.8  # the share of them on which no defect falls, not even saturation
_MAX_MASKED_SHARE = (
    0.5  # the share of the stars, or of the image, whose loss may explain a failed fit
)


@dataclass(frozen=True)
class _Rule:
    """How to read a map of flags."""

    origin: str  # for the notes
    bad: int = ANY_BIT
    saturated: int = 0
    saturated_codes: tuple[int, ...] = ()
    ramps: bool = False  # as an Instrument's
    guessed: int = 0  # bits that are taken for bad only because nothing describes them


def _named_bits(header: fits.Header) -> Iterator[tuple[str, float | None]]:
    """The name and the value of each bit that a header describes, in any pipeline's manner."""
    for key in header:
        place = number(header, key) if re.match(r"MP_|MSK_FLAG_|BIT", key, re.IGNORECASE) else None
        if found := re.fullmatch(r"(?:MP|MSK_FLAG)_(.+)", key, re.IGNORECASE):
            yield found[1], 2**place if place is not None and 0 <= place < 64 else None
        elif found := re.fullmatch(r"MSKNAM(\d+)", key):
            yield text(header, key), number(header, f"MSKVAL{found[1]}")
        elif found := re.fullmatch(r"MSKN(\d+)", key):
            yield text(header, key), number(header, f"MSKM{found[1]}")
        elif found := re.fullmatch(r"(?:M|MASK|DQ|FLAG)?BIT_?(\d\d?)", key):
            yield text(header, key) if place is None else header.comments[key], 2 ** int(found[1])


def _rule(flags: Map) -> _Rule:
    """The header's own description of the bits, and for the rest the instrument's."""
    described = defects = summary = saturated = 0
    for name, value in _named_bits(flags.header):
        name, bit = name.upper(), int(value or 0)
        if bit.bit_count() != 1 or _UNUSED.search(name):  # some names stand for sums of bits
            continue
        described |= bit
        summary |= bit * bool(_SUMMARY.fullmatch(name))
        if _SATURATED.search(name):
            saturated |= bit
            defects |= bit
        elif _ARTEFACT.search(name) or not (_SOURCE.search(name) or _ADVISORY.search(name)):
            defects |= bit
    # A map that describes its bits is a pipeline's own, whatever it is called.
    instrument = (
        recognise(flags.header) if described and flags.instrument is UNKNOWN else flags.instrument
    )
    saturated |= instrument.saturated & ~described
    if (stated := number(flags.header, "QUALMASK")) is not None:
        return _Rule("by QUALMASK", int(stated), saturated)
    if summary:
        return _Rule("by its header", summary, saturated, ramps=instrument.ramps)
    known = instrument.saturated or instrument.saturated_codes or instrument.bad != ANY_BIT
    return _Rule(
        "by its header" if described else f"as for {instrument.name}",
        defects | instrument.bad & ~described,
        saturated,
        () if described else instrument.saturated_codes,
        instrument.ramps,
        guessed=0 if known else ~described,
    )


def _has(values: np.ndarray, bits: int) -> np.ndarray:
    return (values & np.array(bits & 2**64 - 1, np.uint64).astype(values.dtype)) != 0


def _source_bits(values: np.ndarray, candidates: int, pixels: Samples) -> int:
    """Those of the `candidates` that lie on nearly every star, and on little of the sky."""
    on_peaks, anywhere = values[pixels.peaks], sample(values)
    if len(on_peaks) < _MIN_PEAKS:
        return 0
    bits = (1 << place for place in range(8 * values.itemsize) if candidates >> place & 1)
    return sum(
        bit
        for bit in bits
        if _has(on_peaks, bit).mean() >= _MIN_SOURCE_SHARE
        and _has(anywhere, bit).mean() < _MAX_MASKED_SHARE
    )


def _as_integers(values: np.ndarray) -> np.ndarray:
    """Flags that were saved as floats, as integers again. Any other floats stay as they are."""
    if values.dtype.kind != "f":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values


def read_flags(
    flags: Map, bad_bits: int | None, pixels: Samples, findings: Findings
) -> tuple[np.ndarray, np.ndarray | None]:
    """The pixels that a map calls bad, and those that it calls saturated if it can say."""
    values = _as_integers(flags.unwrap(pixels.data.shape)[0])
    saturated = None
    if text(flags.header, "HDUCLAS3").upper() == "MASKONE":
        flagged, how = values == 0, "1 is good, by HDUCLAS3"
    elif values.dtype.kind not in "iu":
        flagged, how = values != 0, "any value"
    else:
        rule = _rule(flags)
        if bad_bits is not None:
            rule = replace(rule, origin="as given", bad=int(bad_bits), guessed=0)
        bits = rule.bad
        # A map of one value that the user gives is no set of planes: it is meant as it is.
        plain = flags.given and not np.any((values != 0) & (values != values.max()))
        if rule.guessed and not plain and (marks := _source_bits(values, rule.guessed, pixels)):
            bits &= ~marks
            findings.warn(
                f"in {flags.label}, flag {name_bits(marks)} lies on nearly every star, so it is "
                "taken to mark sources and not defects; bad_bits= (--bad-bits) names the bad flags"
            )
        flagged, how = _has(values, bits), f"bad flags: {name_bits(bits) or 'none'}; {rule.origin}"
        if rule.saturated_codes:
            saturated = np.isin(values, rule.saturated_codes)
        elif rule.saturated:
            saturated = _has(values, rule.saturated) & (flagged if rule.ramps else True)

    count = np.count_nonzero(flagged)
    findings.notes.append(f"{count:,} pixels are masked by {flags.label} ({how}).")
    if (
        count
        and max(stars := pixels.share_of_peaks(flagged), count / flagged.size) > _MAX_MASKED_SHARE
    ):
        cure = (
            "it must be non-zero only where a pixel is bad"
            if flags.given
            else "try mask=False (--mask none)"
        )
        findings.suspects.append(
            f"the mask ({flags.label}) covers {stars:.0%} of the bright sources and "
            f"{count / flagged.size:.0%} of the image: {cure}, or choose its flags with "
            "bad_bits= (--bad-bits)"
        )
    return flagged, saturated
