"""The table of instruments: ``python docs/instruments.py > docs/instruments.csv``."""

import csv
import sys

from rca_astro.io.images.instruments import INSTRUMENTS, name_bits


def manual_rows() -> list[list[str]]:
    """The table as the manual shows it, with its heading."""
    rows = [["Instrument", "Known by", "Planes", "Bad", "Saturated", "Gain and scale", "Source"]]
    for one in INSTRUMENTS:
        scale = [f"gain from {', '.join(one.gain)}"] * bool(one.gain)
        scale += ["a whole GAIN is a dial, and is not used"] * one.gain_dial
        scale += [f"saturation from {', '.join(one.saturation)}"] * bool(one.saturation)
        scale += [f"weights are {one.weights}s"] * (one.weights != "weight")
        if point := one.zero_point:
            scale.append(f"{point.card} ({point.system}{', a second' * point.per_second})")
        if aperture := one.aperture:
            times = f"{aperture.factor} times " * (aperture.factor != 1)
            scale.append(f"calibrated for {times}the light within {aperture.radius} arcsec")
        scale += ["pixel areas from the WCS"] * (one.pixel_scales is not None)
        scale += ["saturated only if bad too"] * one.ramps
        planes = [f"{key}: {role}" for key, role in one.planes.items()]
        rows.append(
            [
                one.name,
                " or ".join(f"``{sign}``" for sign in one.signs),
                ", ".join(planes + ["flags in their own file"] * one.flag_file),
                name_bits(one.bad) or "by name",
                name_bits(one.saturated) or ", ".join(f"code {n}" for n in one.saturated_codes),
                "; ".join(filter(None, [*scale, one.remark])).replace("_ ", r"\_ "),
                one.source,
            ]
        )
    return rows


if __name__ == "__main__":
    csv.writer(sys.stdout, lineterminator="\n").writerows(manual_rows())
