"""Pictures show the numbers that they are given."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.fields.reference import weather
from tests.spline.dense import wave
from tests.tracks.layouts import LAYOUTS, contiguous


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_series():
    y = wave(200).assign_attrs(long_name="height", units="m")
    y[50] += 5
    result = y.smooth.spline(robust=True, full=True)
    ax = xs.plot.series(y, result)
    assert ax.get_ylabel() == "height [m]"
    assert_allclose(lines(ax)["fit"][:, 1], result.y)
    assert_allclose(lines(ax)["outliers"], [[y.x[50], y[50]]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), (result.y + 1.96 * result.y_stderr).max())
    assert xs.plot.series(y, y.smooth.spline(at=0.5), ax=ax) is ax
    with pytest.raises(ValueError, match="select one series"):
        xs.plot.series(y.expand_dims(depth=2), result)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tracks_across_the_dateline(layout):
    ds = LAYOUTS[layout](contiguous((80, 90), release=(180, 10)))
    result = ds.smooth.track(full=True)
    drawn = lines(xs.plot.tracks(ds, result))
    assert len(drawn["outliers"]) == result.outlier.sum() > 0
    assert np.nanmax(abs(np.diff(drawn["fit"], axis=0))) < 0.05
    assert np.isfinite(lines(xs.plot.tracks(ds, ds.smooth.track(at="1h")))["fit"][:, 0]).sum() == 83


def test_grid():
    field = xs.synthetic.anomalies(1, step=15, outliers=0.03).anomaly
    result = field.smooth.dct(robust=True, full=True)
    before, after, residual = (ax.collections[0].get_array() for ax in xs.plot.grid(field, result))
    assert_allclose(after, result.anomaly[0])
    assert_allclose(residual.filled(np.nan), (before - after).filled(np.nan))


@pytest.mark.parametrize(
    ("method", "options"),
    [("spline", {"order": 3}), ("lowpass", {"order": 1}), ("dct", {"tension": 0.5})],
)
def test_response_is_the_gain_that_the_method_has(method, options):
    x = np.arange(1200) + 0.5
    y = xr.DataArray(np.cos(2 * np.pi * x / 60), {"x": x}, name="y")
    result = y.smooth("x", method, cutoff=40, full=True, **options)
    curve = xs.plot.response(result).lines[0].get_xydata()
    assert_allclose(np.interp(60, *curve.T), result.y[600] / y[600], atol=0.005)


def test_structure():
    found = contiguous((300, 300), outliers=0.0).smooth.structure_function("time", bins="2h").lat
    drawn = lines(xs.plot.structure(found, xs.structure.Power(2.0, 1.5)))
    assert_allclose(drawn["data"][:, 1], found)
    assert_allclose(drawn["model"][:, 1], 2 * drawn["model"][:, 0] ** 1.5)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"xsmooth\[plot\]"):
        xs.plot.response("30D")


def test_tracks_against_time():
    ds = contiguous((80, 90), release=(180, 10), noise=5)
    result = ds.smooth.track(full=True)
    lon, lat, speed = xs.plot.tracks(ds, result, against="time")
    assert_allclose(lines(lat)["outliers"][:, 1], ds.lat[result.outlier])
    assert_allclose(np.delete(lines(speed)["fit"][:, 1], 80), np.hypot(result.ve, result.vn))
    assert np.ptp(lon.get_ylim()) < 5
    assert (
        abs(
            np.median(lines(speed)["between fixes"][:, 1]) / np.hypot(result.ve, result.vn).median()
            - 1
        )
        < 0.2
    )
    assert lat.collections
    assert not xs.plot.tracks(ds, result, against="time", errors=False)[1].collections


def test_circles_in_a_long_gap_do_not_flood_the_map():
    ds = contiguous((300,), outliers=0.0)
    ds = ds.assign(lon=ds.lon.where(abs(np.arange(300) - 150) > 120))
    result = ds.smooth.track(full=True)
    filled, outlined = xs.plot.tracks(ds, result).collections
    assert max(np.ptp(each.vertices[:, 1]) for each in filled.get_paths()) < 0.07 * max(
        np.ptp(result.lon.values), np.ptp(result.lat.values)
    )
    assert 0 < len(outlined.get_paths()) <= 12
    assert not xs.plot.tracks(ds, result, errors=False).collections


def test_cartopy_axes_get_their_own_coordinates():
    from cartopy import crs
    from matplotlib import pyplot

    projection = crs.NorthPolarStereo()
    axes = pyplot.subplots(1, 4, subplot_kw={"projection": projection})[1]
    ds = contiguous((80,), release=(180, 80))
    result = ds.smooth.track(full=True)
    expected = projection.transform_points(crs.PlateCarree(), result.lon.values, result.lat.values)
    assert_allclose(
        lines(xs.plot.tracks(ds, result, ax=axes[0]))["fit"], expected[:, :2], atol=1e-3
    )
    field = xs.synthetic.anomalies(1, step=30).anomaly
    mesh = xs.plot.grid(field, field.smooth.dct(), ax=axes[1:])[1].collections[0]
    assert_allclose(
        axes[2].transData.inverted().transform(mesh.get_transform().transform([[180, 80]])),
        projection.transform_points(crs.PlateCarree(), *np.array([[180], [80]]))[:, :2],
        atol=1,
    )


def test_tracks_that_came_with_flags_can_be_resampled():
    ds = contiguous((80,))
    ds["outlier"] = ds.smooth.flag_positions()
    drawn = lines(xs.plot.tracks(ds, ds.smooth.track(at="1h")))
    assert_allclose(drawn["data"][:, 1], ds.lat)


def test_many_curves_have_one_entry_in_the_legend():
    found = weather((2, 8, 8)).smooth.structure_function(["lat", "lon"])
    ax = xs.plot.structure(
        found, xs.structure.Matern(xr.DataArray([1.0, 2.0, 3.0], dims="time"), "100km")
    )
    assert [each.get_text() for each in ax.get_legend().texts] == ["data", "model"]


def test_speeds_on_a_map_are_those_on_the_ground():
    time = pd.date_range("2020", periods=50, freq="h", tz="CET")
    table = pd.DataFrame({"time": time, "x": 1e6 + 1000.0 * np.arange(50), "y": 2e5})
    fit = xs.track(table, crs=2263, full=True)
    speed = xs.plot.tracks(table, fit, crs=2263, against="time")[2]
    assert_allclose(lines(speed)["between fixes"][:, 1], 304.8 / 3600, rtol=1e-3)
    assert fit.time[0] == np.datetime64("2019-12-31T23")


def test_a_rotated_grid_and_a_seam_on_cartopy_axes():
    from cartopy import crs
    from matplotlib import pyplot

    axes = pyplot.subplots(1, 4, subplot_kw={"projection": crs.PlateCarree()})[1]
    ds = contiguous((200,), release=(180, 10), noise=3000, outliers=0.0)
    filled, _ = xs.plot.tracks(ds, ds.smooth.track(full=True), ax=axes[0]).collections
    assert max(np.ptp(each.vertices[:, 0]) for each in filled.get_paths()) < 1

    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    lines = {
        name: (name, np.arange(-5.0, 6), {"standard_name": f"grid_{full}", "units": "degrees"})
        for name, full in (("rlat", "latitude"), ("rlon", "longitude"))
    }
    ds = xr.Dataset({"t": (list(lines), np.eye(11), {"grid_mapping": "pole"})}, lines)
    ds["pole"] = (), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}
    mesh = xs.plot.grid(ds, ds.smooth.dct(smoothing=1), ax=axes[1:])[1].collections[0]
    assert_allclose(mesh.get_coordinates()[5:7, 5:7].mean(axis=(0, 1)), [18, 50.75], atol=0.02)
