"""Right models on Gaussian stars, except for one known fault each."""

import dataclasses
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from rca_astro import PSFField, RCAWarning, StarFlag
from rca_astro.diagnostics.residuals import Core, measure
from rca_astro.numerics.weightmap import WeightMap

FRAME = {"image_shape": [1020, 1020]}


def result(field):
    return field.meta["validation"]


def flagged(stars, which, flag=StarFlag.EXTENDED):
    return stars.replace(flags=np.where(which, flag, 0), meta=FRAME)


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.parametrize(
    ("inside", "size", "flag"),
    [
        (lambda x, y: abs(x - 450) < 130, 0.7, StarFlag.EXTENDED),
        (lambda x, y: abs(x - y) < 90, 0.25, StarFlag.EXTENDED),
        (lambda x, y: (x > 650) & (y < 400), -0.25, StarFlag.SHARP),
    ],
)
def test_region_rejected_at_one_size_is_poor(
    gaussian_field, gaussian_stars, validated, inside, size, flag
):
    stars = gaussian_stars(120, 2.7, flux=3e4, change=lambda s: {"size": size * inside(s.x, s.y)})
    lost = inside(*stars.positions.T)
    with pytest.warns(RCAWarning, match="all rejected as stars, share one size") as caught:
        field = validated(gaussian_field(2.7), flagged(stars, lost, flag))
    said = re.search(r"(\d+)% (larger|smaller)", str(caught[0].message))
    assert int(said[1]) == pytest.approx(100 * abs(size), rel=0.15)
    assert (said[2] == "larger") == (size > 0)
    assert set(field.tables["rejected"]["row"]) == set(np.flatnonzero(lost))
    assert len(result(field)["problems"]) == 1


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_galaxies_among_the_stars_seldom_alarm(gaussian_field, gaussian_stars, validated, spread):
    """Even if they are all alike, and outnumber the stars. About 1 frame in 15 does."""
    passed = 0
    for seed in range(8):
        rng = np.random.default_rng(seed + 100)
        galaxy = rng.random(150) < 0.6
        shapes = {
            "size": galaxy * (0.3 + spread * rng.uniform(-0.2, 1.5, 150)),
            "e1": galaxy * spread * rng.normal(0, 0.1, 150),
        }
        stars = gaussian_stars(
            150, 2.7, flux=rng.uniform(1e4, 5e4, 150), seed=seed, change=lambda _, s=shapes: s
        )
        field = validated(gaussian_field(2.7), flagged(stars, galaxy))
        passed += result(field)["verdict"] == "good" and "rejected" not in field.tables
    assert passed >= 6


def test_faint_stars_rejected_as_sharp_are_poor(gaussian_field, gaussian_stars, validated):
    flux = np.geomspace(5e3, 1e5, 80)
    stars = gaussian_stars(80, 3.0, flux=flux, change=lambda s: {"size": -0.35 * (s.flux < 1e4)})
    with pytest.warns(RCAWarning, match="fluxes below .* smaller .* may not be linear"):
        validated(gaussian_field(3.0), flagged(stars, flux < 1e4, StarFlag.SHARP))


def test_bright_stars_left_out_set_a_limit(gaussian_field, gaussian_stars, validated):
    flux = np.geomspace(1e4, 2e5, 80)
    stars = gaussian_stars(80, 3.0, flux=flux, change=lambda s: {"size": 0.12 * (s.flux > 1.4e5)})
    found = result(validated(gaussian_field(3.0), flagged(stars, flux > 1.4e5, StarFlag.NONLINEAR)))
    assert found["verdict"] == "good"
    said = re.search(r"above a flux of (\S+): .* (\d+)% larger", found["summary"])
    assert float(said[1]) == pytest.approx(1.4e5, rel=0.1)
    assert int(said[2]) == pytest.approx(12, abs=1)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ({"modelled": True}, "are 2.6% +/- 0.2% larger than faint ones, and the model follows"),
        ({}, "are 2.6% +/- 0.2% larger than faint ones, which the model leaves out"),
        ({"size_change": 0.0011}, "changes with brightness by under 0.6%"),
        ({"size_change": None, "flux_limit": 8e4}, "not to be trusted above a flux of 8e+04"),
    ],
)
def test_change_with_brightness_is_stated(gaussian_field, gaussian_stars, validated, record, words):
    effect = {"modelled": False, "size_change": 0.026, "size_change_error": 0.002, "flux": 7e4}
    field = gaussian_field().replace(meta={"brightness": effect | record})
    assert words in result(validated(field, gaussian_stars(10)))["summary"]


def test_smoothed_seam_is_named(gaussian_field, gaussian_stars, validated):
    def left_by_a_smooth_model(star):
        across = star.y - 600
        return {"size": 0.07 * np.sign(across) * np.exp(-abs(across) / 70)}

    stars = gaussian_stars(400, 2.7, flux=3e4, change=left_by_a_smooth_model)
    with pytest.warns(RCAWarning, match="a seam that the model does not follow"):
        field = validated(gaussian_field(2.7), stars)
    _, y0, _, y1 = numbers(result(field)["problems"][0])[:4]
    assert [y0, y1] == pytest.approx([600, 600], abs=25)


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_stars_missed_either_way_are_placed(gaussian_field, gaussian_stars, validated):
    def alternate(star):
        left = star.x < 450
        turn = np.argsort(np.argsort(star.y + 2000 * left))
        return {"size": left * np.take([0.1, -0.2, 0.3, -0.1, 0.2, -0.3], turn, mode="wrap")}

    frames = [gaussian_stars(46, 2.7, flux=3e4, seed=seed, change=alternate) for seed in range(10)]
    found = [result(validated(gaussian_field(2.7), one.replace(meta=FRAME))) for one in frames]
    assert "good" not in [one["verdict"] for one in found]
    # In one frame of four, stars of one size happen to gather, and the fit is poor.
    doubts = [one["doubts"][0] for one in found if one["verdict"] == "inconclusive"]
    assert len(doubts) >= 4
    for doubt in doubts:
        assert 17 <= int(re.search(r"by about (\d+)%, as at a seam", doubt)[1]) <= 23
        ends = re.findall(r"\((\d+), \d+\)", doubt)
        assert ends and all(int(x) < 450 for x in ends)


def test_misplaced_seam_is_not_good(gaussian_field, gaussian_stars, validated):
    """The model steps at x = 510. The stars between there and the true seam were rejected."""
    narrow, wide = (gaussian_field(2.7, size=size) for size in (0.0, 0.4))
    steps = dataclasses.replace(
        WeightMap.constant([1.0, 0.0]),
        bounds=np.array([[0, 0], [1020, 1020]]),
        regions=np.array([[0, 1]], np.uint8),
        steps=np.array([[0.0, 0.0], [-1.0, 1.0]]),
    )
    field = PSFField(np.r_[narrow.components, wide.components], steps, 3)
    stars = gaussian_stars(150, 2.7, flux=3e4, change=lambda s: {"size": 0.4 * (s.x > 510)})
    assert result(validated(field, stars.replace(meta=FRAME)))["verdict"] == "good"

    stars = gaussian_stars(60, 2.7, flux=3e4, change=lambda s: {"size": 0.4 * (s.x > 340)})
    between = np.abs(stars.positions[:, 0] - 425) < 85
    # Three are too few to show a sequence of their own.
    kept = ~between | (np.cumsum(between) <= 3)
    found = result(validated(field, flagged(stars[kept], between[kept])))
    assert found["verdict"] == "inconclusive"
    assert found["size_bound"] > 0.3
    assert "do not fix where a seam runs" in found["doubts"][0]


def test_empty_part_of_the_frame_is_named(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(200, 2.7, flux=3e4).replace(meta=FRAME)
    whole = result(validated(gaussian_field(2.7), stars))
    assert (whole["verdict"], whole["uncovered_box"]) == ("good", None)

    left = stars[stars.positions[:, 0] < 500]
    half = result(validated(gaussian_field(2.7), left))
    assert half["verdict"] == "inconclusive"
    assert half["uncovered"] == pytest.approx(0.45, abs=0.06)
    assert half["uncovered_box"] == pytest.approx([500, 1019, 0, 1019], abs=100)
    assert f"{half['uncovered']:.0%} of the frame is far from any star, between" in half["summary"]

    blank_right = left.replace(meta=FRAME | {"covered": [[1, 0]]})
    assert result(validated(gaussian_field(2.7), blank_right))["verdict"] == "good"


@pytest.mark.parametrize("stage", ["stars", "solver"])
@pytest.mark.parametrize(("count", "verdict"), [(1, "untested"), (60, "inconclusive")])
def test_recorded_doubts_reach_the_verdict(
    gaussian_field, gaussian_stars, validated, stage, count, verdict
):
    field = gaussian_field().replace(meta={stage: {"doubts": ["the star may be a galaxy"]}})
    found = result(validated(validated(field, gaussian_stars(20)), gaussian_stars(count, flux=3e4)))
    assert (found["verdict"], found["doubts"]) == (verdict, ["the star may be a galaxy"])
    assert found["summary"].count("the star may be a galaxy") == 1


def test_few_stars_give_a_bound_that_holds(gaussian_field, gaussian_stars, validated):
    held = []
    for seed in range(6):
        stars = gaussian_stars(6, 2.7, flux=8e3, seed=seed, change=lambda _: {"size": 0.03})
        found = result(validated(gaussian_field(2.7), stars))
        assert found["verdict"] == "inconclusive"
        assert re.search(f"within .*{np.ceil(100 * found['size_bound']):.0f}%", found["summary"])
        held.append(found["size_bound"])
    assert 0.03 < min(held) < np.median(held) < 0.09


def test_errors_allow_for_correlated_noise(gaussian_field, gaussian_stars):
    field, clean = gaussian_field(2.5), gaussian_stars(300, 2.5, flux=1e4, noise=1e-3)
    white = np.random.default_rng(2).normal(size=(300, 25, 25))
    noise = ndimage.gaussian_filter(white, (0, 0.9, 0.9))[:, 5:-5, 5:-5]
    stars = clean.replace(stamps=clean.stamps + 10 * noise / noise.std(), error=10.0)
    table = measure(field, stars, Core.of(field, stars)).table
    for name in ("dsize", "de1"):
        assert np.std(table[name] / table[f"{name}_error"]) == pytest.approx(1, abs=0.2)


def test_bounds_hold_a_curved_error_in_size_and_shape(gaussian_field, gaussian_stars, validated):
    def curved(star):
        place = (star.x - 510 + 1j * (star.y - 510)) / 1020
        return {"size": 0.04 * abs(place) ** 2, "e1": 0.03 * (place**2).real}

    x, y = np.mgrid[0:1020:30, 0:1020:30]
    size, shape = (np.quantile(abs(one), 0.9) for one in curved(SimpleNamespace(x=x, y=y)).values())
    for seed in range(4):
        stars = gaussian_stars(36, 2.7, flux=2e4, seed=seed, change=curved).replace(meta=FRAME)
        found = result(validated(gaussian_field(2.7), stars))
        assert found["verdict"] == "good"
        assert size < found["size_bound"] and shape < found["shape_bound"] < 0.03
