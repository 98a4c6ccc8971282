"""A unit that is stated is converted, refused or warned of, and never ignored."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs


def ramp(unit, **attrs):
    """A series that equals its axis."""
    x = np.linspace(0, 3000, 31)
    return xr.DataArray(x, {"x": ("x", x, {"units": unit, **attrs})})


def positions(value, unit):
    return xr.DataArray([value], dims="x", attrs={"units": unit})


@pytest.mark.parametrize(
    ("axis", "value", "unit", "expected"),
    [
        ("dbar", 2.0, "MPa", 200),
        ("mbar", 85.0, "kPa", 850),
        ("yr BP", 1.5, "ka BP", 1500),
        ("kyr", 0.5, "Ma", 500),
        ("nm", 1.2, "µm", 1200),
        ("km", 2.0, "Mm", 2000),
        ("K", 10.0, "degC", 283.15),
        ("months since 1960-01-01", 2.0, "years since 1960-01-01", 24),
    ],
)
def test_positions_are_converted(axis, value, unit, expected):
    assert_allclose(ramp(axis).smooth.spline(smoothing=1.0, at=positions(value, unit)), expected)


def test_units_of_different_kinds_are_refused():
    with pytest.raises(ValueError, match="at is in 'hPa'"):
        ramp("m").smooth.spline(at=positions(5.0, "hPa"))
    with pytest.raises(ValueError, match="noise is in 's'"):
        ramp("m").assign_attrs(units="K").smooth.spline(noise=ramp("m").assign_attrs(units="s") + 1)


@pytest.mark.parametrize(("axis", "unit"), [("m", "fathom"), ("league", "km"), ("", "km")])
def test_units_that_cannot_be_compared_give_a_warning(axis, unit):
    for at in positions(500.0, unit), positions(500.0, unit)[0]:
        with pytest.warns(xs.SmoothWarning, match=f"at is in '{unit}'"):
            ramp(axis).smooth.spline(smoothing=1.0, at=at)


def test_nm_is_not_taken_for_nanometres_at_sea():
    with pytest.raises(ValueError, match="nmi"):
        ramp("km").smooth.lowpass(cutoff="200nm")


def test_a_covariate_is_converted_to_the_unit_of_the_data():
    x, y, p = np.random.default_rng(2).uniform([0, 0, 700], [9, 9, 1000], (40, 3)).T
    ds = xr.Dataset({"v": ("s", p / 10), "p": ("s", p, {"units": "hPa"})})
    ds = ds.assign_coords(x=("s", x), y=("s", y))
    at = {"x": [4.0], "y": [4.0], "p": xr.DataArray([8e4], dims="x", attrs={"units": "Pa"})}
    model = xs.structure.Matern(1, 3, noise=0.1)
    assert_allclose(ds.smooth.kriging(["x", "y"], covariates="p", at=at, model=model).v, 80, 1e-3)


@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 365), ("366_day", 366), ("julian", 365.25)]
)
@pytest.mark.parametrize("decoded", [False, True])
def test_a_year_is_that_of_the_calendar(calendar, days, decoded):
    given = ramp("days since 2001-01-01", calendar=calendar).to_dataset(name="v")
    given = xr.decode_cf(given) if decoded else given
    assert given.smooth.lowpass("x", cutoff="2yr", full=True).v_cutoff == 2 * days * 86400


def test_months_are_fixed_in_a_year_of_360_days():
    given = ramp("days since 2001-01-01", calendar="360_day")
    assert_allclose(given.smooth.spline(cutoff="9 months", at="1month")[:3], [0, 30, 60], atol=1e-6)
    months = ramp("months since 2001-01-01", calendar="360_day").rename("v")
    assert_allclose(months.smooth.lowpass(cutoff="30000D", full=True).v_cutoff, 1000)


@pytest.mark.parametrize(("epsg", "is_stretched"), [(3857, True), (32631, False)])
def test_a_map_out_of_scale_is_known_by_its_grid_mapping(epsg, is_stretched):
    metres = 1e4 * np.arange(12)
    coords = {"y": ("y", 6e6 + metres, {"units": "m"}), "x": ("x", 4e5 + metres, {"units": "m"})}
    given = xr.DataArray(np.eye(12), coords, attrs={"grid_mapping": "crs"})
    given = given.assign_coords(crs=((), 0, pyproj.CRS(epsg).to_cf()))
    kept = given.smooth.lowpass(["y", "x"], cutoff="50km", geometry="flat")
    if is_stretched:
        with pytest.warns(xs.SmoothWarning, match=r'0\.6\d km.*geometry="sphere"'):
            assert_allclose(given.smooth.lowpass(["y", "x"], cutoff="50km"), kept)
    else:
        assert_allclose(given.smooth.lowpass(["y", "x"], cutoff="50km"), kept)
