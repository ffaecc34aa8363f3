"""Total fluxes of Gaussian stars, under wings that are right or hold a known wrong light."""

import dataclasses

import numpy as np
import pytest

from rca_astro import RCAWarning
from rca_astro.model.wings import wings_of

FWHM = 1.6  # of the fixtures' stars


def with_halo(field, share, inner, outer):
    """`field` with a `share` of its total flux spread evenly between two radii."""
    wings, extra = wings_of(field), share / (1 - share)
    ring = (wings.radii > inner) & (wings.radii < outer)
    radial = wings.radial.copy()
    radial[0] += extra * ring / (np.pi * (outer**2 - inner**2))
    total = wings.total_grid + np.array([extra, 0])
    return field.replace(wings=dataclasses.replace(wings, radial=radial, total_grid=total))


@pytest.mark.parametrize("unit", [1.0, 1e-17])
def test_right_fluxes_agree_on_any_sky(gaussian_field, gaussian_stars, validated, unit):
    stars = gaussian_stars(400, flux=3e4)
    sky = np.random.default_rng(1).uniform(-30, 30, (400, 1, 1))
    field = validated(
        gaussian_field(), stars.replace(stamps=(stars.stamps + sky) * unit, error=10 * unit)
    )
    table, result = field.tables["apertures"], field.meta["validation"]
    np.testing.assert_allclose(table["flux"] / unit, 3e4, rtol=0.01)
    assert np.std(table["dflux"] / table["dflux_error"]) == pytest.approx(1, abs=0.2)
    assert abs(result["dflux"]) < 0.002 and result["flux_bound"] < 0.03
    assert result["verdict"] == "good"
    assert "the ellipticity to 0.01 and total fluxes to " in result["summary"]


def test_light_that_the_apertures_lack_is_poor(gaussian_field, gaussian_stars, validated):
    field = with_halo(gaussian_field(), 0.1, 2 * FWHM, 2.7 * FWHM)
    with pytest.warns(RCAWarning, match="less light in a wide aperture"):
        result = validated(field, gaussian_stars(100, flux=3e4)).meta["validation"]
    assert result["dflux"] == pytest.approx(-0.1, abs=0.015)


def test_sky_in_the_wings_is_doubted_and_bounded(gaussian_field, gaussian_stars, validated):
    field = with_halo(gaussian_field(), 0.2, 0, 40)
    result = validated(field, gaussian_stars(100, flux=3e4)).meta["validation"]
    assert result["verdict"] == "inconclusive"
    assert result["doubts"][0].startswith("20% of each flux is in a halo too flat")
    assert result["flux_bound"] > 0.25


def test_masked_stars_give_no_apertures(gaussian_field, gaussian_stars, validated):
    stars = gaussian_stars(40, flux=3e4)
    rim = np.hypot(*np.mgrid[-7:8, -7:8]) > 5
    field = validated(gaussian_field(), stars.replace(mask=np.broadcast_to(rim, (40, 15, 15))))
    assert "apertures" not in field.tables and "dflux" not in field.meta["validation"]
