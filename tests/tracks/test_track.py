"""Tracks on the Earth."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import rms
from tests.tracks.layouts import contiguous

GEOD = pyproj.Geod(ellps="WGS84")


def along_geodesic(lon, lat, azimuth, speed, hours):
    seconds = 3600.0 * np.asarray(hours)
    lons, lats, back = GEOD.fwd(*np.broadcast_arrays(lon, lat, azimuth, speed * seconds))
    time = np.datetime64("2020-01-01", "s") + np.rint(seconds).astype("m8[s]")
    ds = xr.Dataset({"lon": ("time", lons), "lat": ("time", lats)}, {"time": time})
    return ds, -speed * np.sin(np.radians(back)), -speed * np.cos(np.radians(back))


def distances(a, b):
    return GEOD.inv(a.lon.values, a.lat.values, b.lon.values, b.lat.values)[2]


@pytest.mark.parametrize(
    ("lon", "lat", "azimuth", "speed"),
    [(179.0, 40, 80, 1.0), (20, 88, 0, 1.0), (0, 10, 70, 60.0)],
    ids=["over the dateline", "over the pole", "twice around the globe"],
)
def test_positions_and_true_velocities(lon, lat, azimuth, speed):
    truth, ve, vn = along_geodesic(lon, lat, azimuth, speed, np.arange(0, 400, 0.5))
    result = truth.isel(time=slice(None, None, 2)).smooth.track(at="30min", full=True)
    inner = slice(20, 780)
    assert distances(result.isel(time=inner), truth.isel(time=inner)).max() < 2
    assert_allclose(result.ve[inner], ve[inner], atol=1e-3)
    assert_allclose(result.vn[inner], vn[inner], atol=1e-3)
    assert np.hypot(result.ae, result.an)[inner].max() < 1e-7
    assert not result.smooth_n_outliers


def test_the_truth_is_recovered_with_honest_errors():
    ds = xs.synthetic.drifters(10, 500, seed=3)
    result = ds.smooth.track(full=True)
    truth = xr.Dataset({"lon": ds.lon_true, "lat": ds.lat_true})
    assert rms(distances(result, truth)) < 100 < rms(distances(ds, truth)) / 10
    assert rms(result.ve - ds.ve_true) < 0.02
    assert (abs(result.vn - ds.vn_true) < 1.96 * result.vn_stderr).mean() > 0.93
    assert (result.outlier != ds.outlier_true).mean() < 0.005
    assert_allclose(result.smooth_noise, 100, rtol=0.15)


@given(st.floats(-360, 360), st.integers(0, 100))
def test_a_shift_of_all_longitudes_shifts_the_result(shift, seed):
    ds = contiguous((80, 50), seed)
    base = ds.smooth.track()
    moved = ds.assign(lon=(ds.lon + shift) % 360).smooth.track()
    assert_allclose((moved.lon - base.lon - shift + 180) % 360, 180, atol=1e-7)
    assert_allclose(moved.ve, base.ve, atol=1e-5)


def test_longitudes_keep_their_convention():
    ds = along_geodesic(-0.3, 0, 90, 1.0, np.arange(20))[0]
    assert ds.smooth.track().lon.min() < 0
    assert ds.assign(lon=ds.lon % 360).smooth.track().lon.min() > 0
    declared = ds.assign(lon=ds.lon.assign_attrs(valid_range=[0, 360]))
    assert declared.smooth.track().lon.max() > 359
    wrapped = (ds.lon % 360).smooth.spline("time", smoothing=1e15)
    assert_allclose(wrapped, ds.lon % 360, atol=1e-9)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
def test_projected_coordinates_give_true_velocities(units, metres):
    ds = along_geodesic(40, 80, 30, 0.5, np.arange(50))[0]
    ds["lat"] += np.random.default_rng(0).normal(0, 1e-3, 50)
    project = pyproj.Transformer.from_crs(4326, 3413, always_xy=True).transform

    def on_map(ds):
        pairs = zip("xy", project(ds.lon.values, ds.lat.values), strict=True)
        return xr.Dataset({k: ("time", v / metres, {"units": units}) for k, v in pairs}, ds.coords)

    expected, result = ds.smooth.track(), on_map(ds).smooth.track(x="x", y="y", crs="EPSG:3413")
    assert_allclose(result.x, on_map(expected).x, atol=1e-2 / metres)
    assert_allclose(result.ve, expected.ve, atol=1e-6)


def test_mean_derivative_draws_the_acceleration():
    ds = along_geodesic(10, 50, 0, 0.1, np.arange(10))[0]
    result = ds.smooth.track(smoothing=1e25, mean_derivative=(1e-6, -2e-6), robust=False, full=True)
    assert_allclose([result.ae[5], result.an[5]], [1e-6, -2e-6], rtol=1e-3)


def test_one_fix_stamped_23_years_early():
    ds = contiguous((200,), outliers=0.0)
    time = ds.time.values.copy()
    time[100] -= np.timedelta64(23 * 365, "D")
    options = {"at": "1h", "max_gap": "1D"}
    result = (
        ds.assign_coords(time=("obs", time)).smooth.track(**options).dropna("obs", subset=["lon"])
    )
    clean = ds.assign(lon=ds.lon.where(ds.obs != 100)).smooth.track(**options)
    assert distances(result, clean).max() < 30


def test_two_noisy_fixes_a_second_apart_before_a_gap():
    hours = np.r_[np.arange(48), 47 + 1 / 3600, 95 + np.arange(48)]
    ds = along_geodesic(0, 30, 45, 0.3, hours)[0]
    ds["lat"] += np.random.default_rng(0).normal(0, 20 / 111e3, len(hours))
    result = ds.smooth.track(at="1h", full=True)
    assert distances(result, along_geodesic(0, 30, 45, 0.3, np.arange(143))[0]).max() < 200
    assert result.gap.max() == 48 * 3600 - 1
    assert result.stderr_east[70] > result.stderr_east[20]


def test_also_takes_options_of_its_own():
    ds = contiguous()
    result = ds.smooth.track(at="1h", also={"sst": {"cutoff": "12h", "robust": False}}, full=True)
    assert_allclose(result.sst, ds.smooth.spline("time", at="1h", cutoff="12h").sst)
    assert result.sst_stderr.units == "degC"


def test_argos_models():
    ds = contiguous((60,), outliers=0.0)
    ds["lc"] = ("obs", np.where(np.arange(60) == 30, "B", "3"))
    ds["lat"][30] += 0.05
    by_name = ds.smooth.track(noise=xs.noise.argos("lc"), full=True)
    assert abs(by_name.lat[30] - ds.lat[30]) > 0.045
    assert not by_name.outlier[30]
    lazy = ds.chunk(obs=20)
    assert_allclose(lazy.smooth.track(noise=xs.noise.argos(lazy.lc)).lat, by_name.lat)
    ellipse = xs.noise.argos_ellipse([300.0, np.nan], [400.0, np.nan])
    assert_allclose(ellipse.scale, [250 / 2**0.5, xs.noise.argos([-2]).scale[0]])


def test_a_tree_is_smoothed_node_by_node():
    ds, notes = contiguous(), xr.Dataset({"depth": ("sensor", [15.0])})
    tree = xr.DataTree.from_dict({"atlantic": ds, "notes": notes}).smooth(at="1h")
    xr.testing.assert_identical(tree["atlantic"].to_dataset(), ds.smooth.track(at="1h"))
    xr.testing.assert_identical(tree["notes"].to_dataset(), notes)


@pytest.mark.parametrize(
    ("lon", "lat", "time"),
    [
        ("LONGITUDE", "LATITUDE", "JULD"),
        (" Longitude", "Latitude (deg)", "date"),
        ("location-long", "location-lat", "timestamp"),
    ],
)
def test_names_as_people_have_them(lon, lat, time):
    ds = along_geodesic(0, 0, 30, 1.0, np.arange(10))[0]
    frame = pd.DataFrame(
        {lon: ds.lon, lat: ds.lat, time: ds.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ")}
    )
    assert_allclose(frame.to_xarray().smooth.track()[lat], ds.smooth.track().lat)


@pytest.mark.parametrize(
    ("lon", "lat"), [(181.0, 91.0), (999.9999, 0.0), (9.969209968386869e36, 0.0)]
)
def test_impossible_positions_are_missing(lon, lat):
    ds = contiguous((30,))
    expected = ds.assign(lon=ds.lon.where(ds.obs != 9)).smooth.track()
    ds.lon[9], ds.lat[9] = lon, lat
    with pytest.warns(UserWarning, match="1 sample of"):
        result = ds.smooth.track()
    assert_allclose(result.lon, expected.lon)
    assert result.smooth_status[0] & xs.Status.INVALID_VALUES
