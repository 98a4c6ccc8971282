"""Axes as files and xarray have them, and cutoffs that go back in."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.helpers import assert_saves
from tests.reading.cases import METHODS, along, fleet, hourly, noisy
from tests.tracks.layouts import contiguous, padded


def on(values, **attrs):
    return xr.DataArray(noisy(len(values)), {"t": ("t", values, attrs)}, name="y")


@pytest.mark.parametrize("method", METHODS)
def test_the_year_zero(method):
    hours = 366 + 730.485 * np.arange(24)
    given, smooth = on(hours, units="hour since 0000-01-01 00:00:00"), along("t", "180D")[method]
    assert_allclose(smooth(given), smooth(on(hours, units="hours since 2000-01-01")))
    if method != "dct":
        fit = smooth(given, at="30D")
        assert_allclose(fit.t[:2], [720, 1440])
        assert fit.t.units == given.t.units


@pytest.mark.parametrize("method", METHODS)
def test_months_since(method, tmp_path):
    given = on(np.arange(48) + 0.5, units="months since 1960-01-01", calendar="360_day")
    fit = along("t", "1yr")[method](given, full=True, derivative=1)
    assert_allclose(fit.y, along("t", 12)[method](on(given.t.values), derivative=1))
    assert fit.y.units == "month-1"
    fit.to_netcdf(tmp_path / "out.nc")
    assert all(each.dtype.kind in "fib" for each in xr.load_dataset(tmp_path / "out.nc").values())


@pytest.mark.parametrize("method", METHODS)
def test_packed_pint_and_binned_axes(method):
    smooth, kilometres = along("t", "6000m")[method], np.arange(30) / 2 + 10.25
    plain = on(kilometres, units="km")
    packed = on(np.arange(30, dtype="i2"), units="km", scale_factor=0.5, add_offset=10.25)
    assert_allclose(smooth(packed), smooth(plain))
    quantity = xr.Variable(
        "t", pint.UnitRegistry(force_ndarray_like=True).Quantity(kilometres, "km")
    )
    with_pint = plain.drop_vars("t").assign_coords(xr.Coordinates({"t": quantity}, indexes={}))
    assert_allclose(smooth(with_pint), smooth(plain))
    binned = plain.groupby_bins("t", np.arange(31) / 2 + 10).mean().rename(t_bins="t")
    assert_allclose(along("t", 6)[method](binned), smooth(plain))
    assert along("t", 6)[method](binned).t.equals(binned.t)


def test_bins_and_periods_of_time():
    daily = hourly(noisy(240)).groupby_bins("time", pd.date_range("2020", periods=11)).mean()
    noons = xr.DataArray(daily.values, {"time": pd.date_range("2020-01-01 12:00", periods=10)})
    periods = noons.assign_coords(time=pd.period_range("2020", periods=10, freq="D"))
    for given in daily, periods:
        assert_allclose(
            given.smooth.spline(cutoff="5D", at="1D"), noons.smooth.spline(cutoff="5D", at="1D")
        )


def test_targets_in_another_unit():
    profile, at = on(np.arange(20.0), units="km"), xr.DataArray([2500.0], attrs={"units": "m"})
    assert_allclose(
        profile.smooth.spline(cutoff=5, at=at), profile.smooth.spline(cutoff=5, at=[2.5])
    )


@pytest.mark.parametrize(
    "pattern", ["%H:%M:%S{} %d-%b-%Y", "%d/%m/%Y %H:%M:%S{}", "%b %d %Y %I:%M:%S{} %p"]
)
@pytest.mark.parametrize("fractions", [[0], [2], [0, 1, 2, 4]])
def test_dates_with_and_without_fractions_of_a_second(pattern, fractions):
    dates = pd.date_range("2016-09-21", periods=5, freq="7h") + pd.to_timedelta(
        np.isin(range(5), fractions) * 560, "ms"
    )
    texts = [date.strftime(pattern.format(".56" if date.microsecond else "")) for date in dates]
    found = on(texts).smooth.spline(smoothing=0, derivative=1)
    assert_allclose(found, on(dates).smooth.spline(smoothing=0, derivative=1), rtol=1e-9)


def test_midnight_may_be_written_as_a_bare_date():
    texts = ["21/09/2016 12:00", "22/09/2016", "22/09/2016 12:00:30", "23/09/2016"]
    assert on(texts).smooth.spline(smoothing=0).notnull().all()


def test_epoch_seconds_take_durations():
    table = fleet(1).drop(columns="who")
    seconds = table.drop(columns="time").assign(epoch=table.time.astype("M8[s]").astype(int))
    with pytest.warns(xs.SmoothWarning, match="taken as seconds"):
        found = xs.track(seconds, at="2h", max_gap="3h", cutoff="9h")
    assert_allclose(found.ve, xs.track(table, at="2h", max_gap="3h", cutoff="9h").ve)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("step", ["MS", "1MS", "3MS", "ME", "QS-DEC", "YS"])
def test_steps_of_the_calendar(step, calendar):
    dates = xr.date_range("2019-02-10", periods=120, freq="7D", calendar=calendar)
    every = xr.date_range("2019", periods=60, freq=step, calendar=calendar)
    wanted = every[(every >= dates[0]) & (every <= dates[-1])]
    found = on(dates).smooth.spline(cutoff="90D", at=step)
    assert_array_equal(found.t, wanted)
    assert_allclose(found, on(dates).smooth.spline(cutoff="90D", at=wanted))


def test_each_track_has_its_own_months(tmp_path):
    ds = contiguous((70, 0, 40), step="1D")
    fit = ds.chunk(obs=30).smooth.track(cutoff="9D", at="MS")
    assert fit.rowsize.values.tolist() == [2, 0, 1]
    assert fit.time.dt.month.values.tolist() == [2, 3, 2]
    assert padded(ds).smooth.track(cutoff="9D", at="MS").time.count("obs").values.tolist() == [
        2,
        0,
        1,
    ]
    assert_saves(fit, tmp_path)


@pytest.mark.parametrize("source", ["spline", "lowpass", "dct"])
@pytest.mark.parametrize("target", ["spline", "lowpass", "dct"])
def test_a_reported_cutoff_goes_into_every_method(source, target):
    raw = xr.concat([hourly(noisy(seed=seed)) for seed in range(2)], "site")
    reported = along("time", "1D")[source](raw, full=True).y_cutoff
    expected = along("time", "1D")[target](raw)
    for cutoff in reported, reported[0], reported[0].item(), {"time": reported}, reported.chunk():
        assert_allclose(along("time", cutoff)[target](raw), expected, atol=1e-9)


@pytest.mark.parametrize("way", ["dct", "grid", "points"])
@pytest.mark.parametrize("cutoff", ["9km", {"y": "9km", "x": "20km"}], ids=str)
def test_a_reported_cutoff_goes_back_over_several_axes(way, cutoff):
    axes = {
        "y": ("y", np.arange(8.0), {"units": "km"}),
        "x": ("x", np.arange(12) * 3.0, {"units": "km"}),
    }
    raw = xr.DataArray(noisy().reshape(8, 12), axes, name="v")
    raw = raw.stack(p=["y", "x"]).reset_index("p") if way == "points" else raw
    method = xs.dct if way == "dct" else xs.lowpass
    fit = method(raw, ["y", "x"], cutoff=cutoff, full=True)
    assert_allclose(method(raw, ["y", "x"], cutoff=fit.v_cutoff), fit.v, atol=1e-9)
    if not isinstance(cutoff, str):
        each = {dim: fit[f"v_cutoff_{dim}"] for dim in "yx"}
        assert_allclose(method(raw, ["y", "x"], cutoff=each), fit.v, atol=1e-9)


@pytest.mark.parametrize("epoch", ["2000-01-01", "0000-01-01"])
def test_a_bare_cutoff_on_undecoded_times(epoch):
    given = on(np.arange(30.0), units=f"days since {epoch}")
    fit = given.smooth.spline(cutoff="6D", full=True)
    assert_allclose(given.smooth.spline(cutoff=6), fit.y)
    assert_allclose(given.smooth.spline(cutoff=fit.y_cutoff), fit.y)
    with pytest.warns(xs.SmoothWarning, match="counts days.*report seconds"):
        given.smooth.spline(cutoff=fit.y_cutoff.item())


@pytest.mark.parametrize(
    "pattern", ["%m/%d/%y %H:%M", "%Y-%m-%d_%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y"]
)
def test_dates_that_only_later_chunks_settle(pattern):
    dates = pd.date_range("2020", periods=20)
    given = (
        on(dates).drop_vars("t").assign_coords(date=("t", dates.strftime(pattern).to_numpy(str)))
    )
    found = given.chunk(5).smooth.spline("date", cutoff="6D")
    assert_allclose(found, on(dates).smooth.spline(cutoff="6D"))


def test_dates_with_their_hour_in_another_column():
    table = fleet(1).drop(columns="who")
    table = table.assign(date=table.time.dt.normalize(), hour=table.time.dt.hour)
    with pytest.warns(xs.SmoothWarning, match="'hour' is their time of day"):
        xs.spline(table.drop(columns="time"), "date", smoothing=1)
    xs.spline(table, "time", smoothing=1)


def test_a_step_of_months_is_explained():
    with pytest.raises(ValueError, match='give "MS"'):
        hourly(noisy()).smooth.spline(at="1M")
    with pytest.raises(ValueError, match="1 on an axis that counts months"):
        on(np.arange(9.0), units="months since 1960-01-01").smooth.spline(at="MS")
