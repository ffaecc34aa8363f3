"""Star lists that astropy does not read: DS9's regions, and stand-alone DAOPHOT's files."""

from __future__ import annotations

import re

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..fits_file import lenient

_CENTRED = r"(?:\w+ +)?point|circle|ellipse|box|annulus"  # "cross point" is an older spelling
_STARTS_AS_REGIONS = re.compile(
    rf"# *Region file|(#.*\n|global .*\n)*((\w+)\s*[;\n]\s*)?({_CENTRED})\s*[( ]\s*[-+\d]\S*[ ,]",
    re.IGNORECASE,
)
_LABEL = re.compile(r"""text\s*=\s*(?:\{(.*?)\}|"(.*?)"|'(.*?)')""")
_DAOPHOT_APERTURES = 2  # the NL of a file with two lines a star


def is_regions(text: str) -> bool:
    """Whether a text, without blank lines, is a DS9 region file."""
    return bool(_STARTS_AS_REGIONS.match(text))


def read_regions(lines: list[str], name: str) -> Table:
    """The centres of the regions, with their labels as ``name``. Pixels count from 1."""
    from regions import Regions  # slow to import, since it loads matplotlib

    system, rows = "physical", []  # DS9's default
    for number, line in enumerate(lines, 1):
        commands = line.lower().partition("#")[0]
        label = "".join(next(iter(_LABEL.findall(line)), ""))
        for command in filter(None, map(str.strip, commands.split(";"))):
            if command.startswith("global"):
                break
            if command.isalnum():
                system = command
                continue
            # Only the centre is wanted, so a size that is missing or zero does no harm.
            point, centred = re.subn(rf"^\+?\s*(?:{_CENTRED})", "point", command)
            read_as = system.replace("physical", "image")
            try:
                with lenient():
                    (region,) = Regions.parse(f"{read_as}\n{point}" * centred, format="ds9")
            except (ValueError, TypeError):
                raise ValueError(
                    f"line {number} of the DS9 region file {name} has {command[:40]!r}, which "
                    "marks no star: keep points and circles, in image or sky coordinates"
                ) from None
            rows.append((system, region.center, label))
    if not rows:
        raise ValueError(f"the DS9 region file {name} has no region: it lists no star")
    systems, centres, labels = zip(*rows, strict=True)
    if len(set(systems)) > 1:
        raise ValueError(
            f"the DS9 region file {name} mixes {' and '.join(sorted(set(systems)))} coordinates: "
            "save it in one system"
        )
    if isinstance(centres[0], SkyCoord):
        sky = SkyCoord(list(centres)).icrs
        table = Table({"ra": sky.ra.deg, "dec": sky.dec.deg})
    else:
        xy = np.array([centre.xy for centre in centres]) + 1
        table = Table(xy, names=("x", "y"), meta={"first_pixel": 1})
        table.meta["physical"] = systems[0] == "physical"
    if any(labels):
        table["name"] = list(labels)
    return table


def is_daophot(text: str) -> bool:
    """Whether a text is a file of stand-alone DAOPHOT or ALLSTAR."""
    return bool(re.match(r"NL\s+NX\s+NY\b", text))


def read_daophot(lines: list[str], name: str) -> Table:
    """Columns ``id``, ``x``, ``y`` and ``mag`` of a .coo, .lst, .ap or .als file, from 1."""
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    two_lines = filled[1:] and filled[1][1].split()[0] == str(_DAOPHOT_APERTURES)
    stars, rows = filled[2 :: 2 if two_lines else 1], []
    for number, line in stars:
        # A minus sign may touch the field before it, and a field that overflows is all stars.
        cells = re.findall(r"\*+|[-+]?[^\s*-]+", line)
        try:
            identifier, x, y, *rest = (np.nan if "*" in cell else float(cell) for cell in cells[:4])
            rows.append((int(identifier), x, y, rest[0] if rest else np.nan))
        except ValueError:
            raise ValueError(
                f"line {number} of the DAOPHOT file {name} is not a star's number, x and y: "
                f"{line.strip()[:60]!r}"
            ) from None
    meta = {"lines": [number for number, _ in stars], "first_pixel": 1}
    return Table(rows=rows or None, names=("id", "x", "y", "mag"), meta=meta)
