"""A coordinate is followed along the right dimension, and each time keeps its own map."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import computes

DOWN = {"positive": "down", "units": "m"}
DAYS = pd.date_range("2021", periods=4)


def profiles(dims, attrs=DOWN, **coords):
    """Four profiles of 12 levels. Each is a straight line in depth, of slope 2."""
    depth = np.outer([1, 1.4, 1.1, 1.7], np.arange(1.0, 13))
    values = 2 * depth + np.array([[0], [50], [-30], [9]])
    return xr.DataArray(values, {"d": (dims, depth, attrs), **coords}, dims, name="v")


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        profiles(("time", "cell")),
        profiles(("ping", "cell"), time=("ping", DAYS)),
        profiles(("obs", "cell"), {"units": "dbar"}, stamp=("obs", DAYS)),
        profiles(("node", "k"), lon=("node", np.arange(4.0))),
        profiles(("a", "k"), k=("k", np.arange(12), {"axis": "Z"})),
        profiles(("N_PROF", "N_LEVELS"), {"standard_name": "sea_water_pressure"}),
        profiles(("trajectory", "time"), {}),
    ],
)
def test_a_column_is_followed_whatever_the_order_of_storage(given, flip):
    lazy = (given.T if flip else given).chunk()
    with computes(0):
        slope = lazy.smooth.spline("d", smoothing=1.0, derivative=1)
    assert_allclose(slope, 2, atol=1e-6)


def test_dates_are_not_followed_across_a_map():
    hours = np.arange(12)[:, None] * 24 + np.arange(4)
    coords = {"seen": (("pass", "pixel"), DAYS.values[0] + hours.astype("m8[h]"))}
    given = xr.DataArray(hours + np.array([0, 90, 0, 40.0]), coords, ("pass", "pixel"))
    given = given.assign_coords(lat=("pixel", np.arange(4.0)))
    assert_allclose(given.smooth.spline("seen", smoothing=1.0, derivative=1), 1 / 3600, rtol=1e-5)


def test_an_open_choice_is_kept_and_named():
    with pytest.warns(xs.SmoothWarning, match=r"dim=\{'b': 'd'\}"):
        assert_allclose(profiles(("a", "b")).smooth.spline("d", smoothing=1.0, derivative=1), 2)


@pytest.mark.parametrize("dims", [("issue_time", "lead"), ("level", "station")])
def test_a_name_alone_does_not_turn_a_coordinate(dims):
    given = profiles(dims, {"units": "days" if "lead" in dims else "km"})
    if "lead" in dims:
        given.d.attrs["standard_name"] = "time"
    with pytest.warns(xs.SmoothWarning, match=f"followed along '{dims[1]}'"):
        assert_allclose(given.smooth.spline("d", smoothing=1.0, derivative=1), 2)


def test_a_mapping_says_it_outright():
    given, dim = profiles(("time", "gate"), {}), {"gate": "d"}
    levels = given.smooth.spline(dim, smoothing=1.0, at=[3.0, 8.0])
    assert_allclose(levels.transpose("time", "d")[1], [56, 66])
    assert_allclose(given.smooth.lowpass(dim, cutoff=5), given, atol=1e-6)
    assert_allclose(given.smooth(dim, smoothing=1.0), given, atol=1e-6)
    assert_allclose(given.smooth.kriging(dim, model=xs.structure.Power(1, 1), noise=1e-6), given)
    assert not given.smooth.flag_spikes(dim, threshold=50).any()
    assert given.smooth.validate(dim, smoothing=1.0).rms_error.max() < 1e-6
    assert_allclose(given.smooth.structure_function(dim, bins=[0.9, 1.05]), 4, rtol=0.5)


@pytest.mark.parametrize(
    ("method", "dim"),
    [("spline", {"v": "d"}), ("kriging", {"a": "d", "b": "d"}), ("dct", {"b": "d"})],
)
def test_a_mapping_that_cannot_apply_is_refused(method, dim):
    with pytest.raises(ValueError, match="dim="):
        getattr(xs, method)(profiles(("a", "b")), dim)


def stations():
    lon, lat = np.random.default_rng(1).uniform(0, 3, (2, 30))
    one = xr.DataArray(lon - lat, {"lon": ("site", lon), "lat": ("site", lat)}, "site", name="v")
    return xr.concat([one + 10 * k for k in range(4)], pd.Index(DAYS, name="time"), coords="all")


@pytest.mark.parametrize("lazy", [False, True])
def test_concatenated_stations_are_one_map_for_each_time(lazy):
    given = stations()
    absent = (given.time == DAYS[0]) & (given.site == 3)
    given = given.where(~absent).assign_coords(lon=given.lon.where(~absent).variable)
    given, at = given.chunk(time=1) if lazy else given, {"lon": [1.5], "lat": [1.5]}
    model = xs.structure.Matern(4, "900km", noise=0.01)
    for fit in (
        given.smooth.lowpass(["lon", "lat"], cutoff="200km", at=at),
        given.smooth.kriging(["lon", "lat"], model=model, at=at),
    ):
        assert_allclose(fit.squeeze(), [0, 10, 20, 30], atol=0.2)


def test_members_of_an_ensemble_stay_apart():
    given = stations().drop_vars("time").rename(time="member")
    assert_allclose(given.smooth.lowpass(["lon", "lat"], cutoff="200km"), given, atol=0.1)


def test_targets_may_repeat_along_time_too():
    fit = stations().smooth.lowpass(["lon", "lat"], cutoff="200km", at=stations()[:, :9])
    assert_allclose(fit, stations()[:, :9], atol=0.1)


def test_a_grid_with_positions_for_each_time_is_not_smoothed_in_time():
    _, j, i = np.indices((3, 6, 7))
    dims, values = ("Time", "j", "i"), np.ones((3, 6, 7)) * [[[0]], [[9]], [[0]]]
    given = xr.DataArray(values, {"lat": (dims, j + 0.1 * i), "lon": (dims, i - 0.1 * j)}, dims)
    assert_allclose(given.smooth.dct(["lat", "lon"], smoothing=10.0), given, atol=1e-6)


def test_times_that_must_be_merged_are_pointed_out():
    given = stations()
    with pytest.warns(xs.SmoothWarning, match="repeat at several values of 'time'"):
        given.stack(row=[...]).reset_index("row").smooth.lowpass(["lon", "lat"], cutoff="200km")
    moving = given.assign_coords(lon=given.lon + 0.01 * given.time.dt.day)
    with pytest.warns(xs.SmoothWarning, match="change along 'time'"):
        moving.smooth.lowpass(["lon", "lat"], cutoff="200km")


def test_the_bare_call_names_the_right_one_for_stations():
    given = stations().isel(time=0, drop=True)
    for each in given, given.to_dataset().reset_coords(), given.expand_dims(time=DAYS):
        with pytest.warns(xs.SmoothWarning, match=r"kriging\(\['lon', 'lat'\]\)"):
            each.smooth(smoothing=1.0)
    given.smooth("site", smoothing=1.0)
    given.assign_coords(site=("site", np.arange(30), {"units": "km"})).smooth(smoothing=1.0)
